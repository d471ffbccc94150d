"""What a run found: a summary and tables, in memory or in a folder."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mosaik_ev.errors import InputError
from mosaik_ev.results import files
from mosaik_ev.results.folder import SUMMARY, whole_folder
from mosaik_ev.results.headline import key_figures, verdict_sentence

if TYPE_CHECKING:
    from mosaik_ev.results.recording import Recording

Blocks = Callable[[], Iterator[pd.DataFrame]]
"""Makes a table, in one or more pieces."""

_INPUTS = "inputs.json"


@dataclass(eq=False, repr=False)
class Results:
    """Each table is also an attribute, such as `results.steps`, and is made when first used."""

    summary: dict[str, Any]
    inputs: dict[str, Any]
    sources: Mapping[str, Blocks]
    recording: "Recording | None" = None  # the simulators' raw output; a folder does not keep it
    folder: Path | None = None
    _made: dict[str, pd.DataFrame] = field(default_factory=dict, init=False)

    @classmethod
    def load(cls, folder: str | Path) -> "Results":
        """Open a folder that a run wrote."""
        folder = Path(folder).absolute()
        summary = files.read_json(folder / SUMMARY)
        if not summary.keys() >= {"verdict", "timezone", "tables"}:
            raise InputError(f"{folder} does not hold the results of a single run.")
        suffix = "parquet" if (folder / "steps.parquet").exists() else "csv"
        sources: dict[str, Blocks] = {
            name: partial(files.read_blocks, folder / f"{name}.{suffix}", summary["timezone"])
            for name in summary["tables"]
            if name.isidentifier()
        }
        return cls(summary, files.read_json(folder / _INPUTS), sources, folder=folder)

    def write(
        self,
        folder: str | Path,
        table_format: str = "csv",
        extra: Callable[[Path], object] | None = None,
    ) -> Path:
        """Write a folder, whole or not at all. `extra` may add files before it appears."""
        check_table_format(table_format)
        with whole_folder(folder) as staging:
            for name in self.table_names:
                files.write_table(self.blocks(name), staging / f"{name}.{table_format}")
            files.write_json(self.inputs, staging / _INPUTS)
            files.write_json(self.summary | {"tables": self.table_names}, staging / SUMMARY)
            if extra is not None:
                extra(staging)
        self.folder = Path(folder).absolute()
        if self.recording is None:  # the files that it was loaded from may just have been replaced
            self.sources = Results.load(folder).sources
        return self.folder

    @property
    def passed(self) -> bool:
        return bool(self.summary["verdict"] == "pass")

    @property
    def table_names(self) -> list[str]:
        return list(self.sources)

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._made:
            self._made[name] = files.joined(self.blocks(name))
        return self._made[name]

    def blocks(self, name: str) -> Iterator[pd.DataFrame]:
        """A table piece by piece, so that a long one never has to fit in memory."""
        if name not in self.sources:
            raise InputError(f"There is no table {name!r}. Choose from {', '.join(self.sources)}.")
        return self.sources[name]()

    @property
    def figures(self) -> dict[str, Any]:
        """The report's plotly figures, by name."""
        from mosaik_ev import report

        return report.figures(self)

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name in self.__dict__.get("sources", ()):
            return self.table(name)
        raise AttributeError(f"Results has no attribute or table {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.sources]

    def __repr__(self) -> str:
        title = f"{self.summary['name']}, {self.summary['strategy']}"
        figures = (f"  {label}: {text}" for label, text in key_figures(self.summary))
        return "\n".join([f"{title}. {verdict_sentence(self.summary)}", *figures])

    def _repr_html_(self) -> str:
        from mosaik_ev import report

        return report.notebook_summary(self)


def check_table_format(table_format: str) -> None:
    if table_format not in files.TABLE_FORMATS:
        raise InputError(f"Tables are written as csv or parquet, not as {table_format!r}.")
