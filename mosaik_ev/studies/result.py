"""What every study returns: a summary, tidy tables, and the runs that it keeps in full."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.files import sha256_of
from mosaik_ev.io.folder import REPORT, SUMMARY, output_folder
from mosaik_ev.results.files import FORMAT, as_json, read_json, read_table, write_json, write_table
from mosaik_ev.results.provenance import describe_inputs, input_hashes, versions
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.input_files import input_files
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.bundle import unpack


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of a study.

    Attributes
    ----------
    summary
        The contents of summary.json. Every study has `headline`, `settings`, `scenario`,
        `overrides` (None for a removed key), `run_count`, `error_count`, `versions` and
        `input_hashes`. `warnings` counts the runs that did not finish or whose solver stopped
        early. It and `not_checked` quote the runs' first ten sentences.
    tables
        The pandas DataFrames by name. `study[name]` gives one, and the first answers the study's
        question. Each is written as NAME.csv.
    runs
        The `Results` of the runs that are kept in full, which are written as subfolders. These, the
        runs of `compare` and the reported runs of `reinforce` are checked again with
        `pandapower.runpp`.
    files
        The contents of other files, such as a scenario to run, by their path in the folder.
    experiments
        The `Results` or `Study` of each experiment of `reproduce`, by its subfolder.
    """

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    runs: dict[str, Results] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    input_files: frozenset[Path] = frozenset()  # which `write` never replaces
    experiments: dict[str, "Results | Study"] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        kind: str,
        scenario: Scenario,
        summary: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        runs: Mapping[str, Results] | None = None,
        files: Mapping[str, bytes] | None = None,
    ) -> "Study":
        """Add what all summaries have to a study's own `summary`."""
        inputs = describe_inputs(scenario)
        settings, source = summary.get("settings"), scenario.source
        named = input_files(replace(source, document={}, files={}), settings)  # as by a variant
        more = {str(file): sha256_of(file) for file in sorted(named - source.files.keys())}
        whole = {
            "format": FORMAT,
            "study": kind,
            "name": scenario.name,
            "currency": scenario.currency,
            "timezone": scenario.clock.timezone,
            "start": scenario.clock.start.isoformat(),
            "step_minutes": scenario.clock.step_seconds / 60,
            "seed": scenario.seed,
            "run_count": 0,
            "error_count": 0,
            "warnings": [],
            "not_checked": [],
            "overrides": inputs["overrides"],
            "scenario": inputs["document"],
            **summary,
            "tables": list(tables),
            "runs": list(runs or {}),
            "files": list(files or {}),
            "versions": versions(),
            "input_hashes": input_hashes(scenario, more),
        }
        read = input_files(source, settings)
        return cls(as_json(whole), dict(tables), dict(runs or {}), dict(files or {}), read)

    @classmethod
    def load(cls, folder: str | Path) -> "Study":
        """Open a folder that a study wrote. Raises `InputError` if it holds no complete study."""
        folder = Path(folder)
        summary = read_json(folder / SUMMARY)
        if "study" not in summary:
            raise InputError(f"{folder} holds a single run, not a study. Use Results.load.")
        try:
            tables = {
                name: read_table(_inside(folder, f"{name}.csv"), summary["timezone"])
                for name in summary["tables"]
            }
            runs = {name: Results.load(_inside(folder, name)) for name in summary["runs"]}
            files = {name: _inside(folder, name).read_bytes() for name in summary["files"]}
            parts = {name: _inside(folder, name) for name in summary.get("experiments", ())}
            experiments = {name: load_either(part) for name, part in parts.items() if part.exists()}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder} does not hold a whole study ({type(error).__name__}: {error}). "
                "Name a folder that a study has written."
            ) from None
        return cls(summary, tables, runs, files, experiments=experiments)

    @property
    def kind(self) -> str:
        """The name of the study, such as "monte_carlo"."""
        return str(self.summary["study"])

    def __getitem__(self, table: str) -> pd.DataFrame:
        if table not in self.tables:
            raise KeyError(f"{self.kind} has no table {table!r}, but {', '.join(self.tables)}")
        return self.tables[table]

    def __repr__(self) -> str:
        return f"<{self.kind}: {self.summary['headline']} Tables: {', '.join(self.tables)}>"

    def _repr_html_(self) -> str:
        from mosaik_ev.report import study_notebook_summary

        return study_notebook_summary(self.summary, self.tables, self.runs)

    @property
    def figures(self) -> dict[str, Any]:
        """The report's charts, as a dict of plotly figures by name."""
        from mosaik_ev.report import study_figures

        return study_figures(self.summary, self.tables, self.runs)

    def write(self, folder: str | Path, report: bool = True) -> Path:
        """Write the folder that the study's command writes, and return its absolute path.

        `report` adds report.html. An input file is never replaced. Raises `OutputError` if the
        folder cannot be written.
        """
        with output_folder(self, folder) as staging:
            self.write_files(staging, report)
        self.moved_to(folder)
        return Path(folder).absolute()

    def moved_to(self, folder: str | Path) -> None:
        """Read tables from the new copy, since it may have replaced the loaded files."""
        for name, part in (self.runs | self.experiments).items():
            part.moved_to(Path(folder, name))

    def write_files(self, folder: Path, report: bool = False) -> None:
        """Write into a folder that is being staged."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in self.tables.items():
            write_table(table, folder / f"{name}.csv")
        for name, part in (self.runs | self.experiments).items():
            part.write_files(folder / name)
        unpack(self.files, folder)
        if report:
            from mosaik_ev.report import study_page

            (folder / REPORT).write_bytes(study_page(self.summary, self.tables, self.runs).encode())
        write_json(self.summary, folder / SUMMARY)


def load_either(folder: str | Path) -> Results | Study:
    """Open the folder of a study or of a single run."""
    is_study = "study" in read_json(Path(folder, SUMMARY))
    return Study.load(folder) if is_study else Results.load(folder)


def _inside(folder: Path, name: str) -> Path:
    if not (folder / name).resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"{name} lies outside it")
    return folder / name
