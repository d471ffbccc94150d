"""What a run found: a summary and tables, in memory or in a folder."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.folder import SUMMARY
from mosaik_ev.results import files
from mosaik_ev.results.headline import (
    LASTING_NOT_CHECKED,
    REST_NOT_CHECKED,
    key_figures,
    verdict_sentence,
)

if TYPE_CHECKING:
    from mosaik_ev.results.recording import Recording

Blocks = Callable[[], Iterator[pd.DataFrame]]
"""Makes a table, in one or more pieces."""

INPUTS = "inputs.json"


@dataclass(eq=False, repr=False)
class RunTables:
    """Each table is also an attribute, such as `results.steps`, and is made when first used."""

    summary: dict[str, Any]
    inputs: dict[str, Any]
    sources: Mapping[str, Blocks]
    recording: "Recording | None" = None  # the simulators' raw output; a folder does not keep it
    input_files: frozenset[Path] = frozenset()  # which `write` never replaces
    _made: dict[str, pd.DataFrame] = field(default_factory=dict, init=False)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a folder that a run wrote, and return its results.

        Each table is read when it is first used. Raises `InputError` if the folder holds no run or
        has a newer format, and later if another run has replaced it.
        """
        folder = Path(folder).absolute()
        summary = files.read_json(folder / SUMMARY)
        if "study" in summary:
            raise InputError(f"{folder} holds a study, not a single run. Use Study.load.")
        if not summary.keys() >= {"verdict", "timezone", "tables"}:
            raise InputError(f"{folder} does not hold the results of a run.")
        suffix = "parquet" if (folder / "steps.parquet").exists() else "csv"
        sources: dict[str, Blocks] = {
            name: partial(_stored, folder / f"{name}.{suffix}", summary["timezone"], written)
            for written in [_written_at(folder)]
            for name in summary["tables"]
            if name.isidentifier()
        }
        return cls(summary, files.read_json(folder / INPUTS), sources)

    @property
    def passed(self) -> bool:
        """Whether the verdict is a pass."""
        return bool(self.summary["verdict"] == "pass")

    @property
    def lasts(self) -> bool | None:
        """Whether the run passed without draining its batteries, so that it could be repeated.

        It is None where a pass cannot show that: if `not_checked` has the charging after the end,
        for a timetable on a horizon that is not whole days, and for results of release 1.0.
        """
        drained_kwh = self.summary.get("drained_kwh")
        if not self.passed or drained_kwh:
            return False
        is_open = {LASTING_NOT_CHECKED, REST_NOT_CHECKED} & set(self.summary["not_checked"])
        return None if drained_kwh is None or is_open else True

    @property
    def table_names(self) -> list[str]:
        """The names of all tables, as a list."""
        return list(self.sources)

    def table(self, name: str) -> pd.DataFrame:
        """Return the named table as a DataFrame. Raises `InputError` if there is none."""
        if name not in self._made:
            self._made[name] = files.joined(self.blocks(name))
        return self._made[name]

    def blocks(self, name: str) -> Iterator[pd.DataFrame]:
        """Yield a table in blocks of rows, so that a long one never has to fit in memory."""
        if name not in self.sources:
            raise InputError(f"There is no table {name!r}. Choose from {', '.join(self.sources)}.")
        return self.sources[name]()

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


def _stored(path: Path, timezone: str, written: int | None) -> Iterator[pd.DataFrame]:
    """Read a table on demand. One from a newer run must not appear beside the older summary."""
    if _written_at(path.parent) not in (written, None):
        raise InputError(f"{path.parent} has been rewritten since it was loaded. Load it again.")
    return files.read_blocks(path, timezone)


def _written_at(folder: Path) -> int | None:
    try:
        return (folder / SUMMARY).stat().st_mtime_ns
    except OSError:
        return None
