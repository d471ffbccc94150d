"""The results as users get them: a run's tables, joined with their report."""

from pathlib import Path
from typing import Any, Self

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.folder import REPORT, SUMMARY, output_folder
from mosaik_ev.results import files
from mosaik_ev.results.run_tables import INPUTS, RunTables

_HELD_BY_REPORT = ("steps", "sessions", "customers", "buses", "branches")  # so made only once


class Results(RunTables):
    """The results of one run, as `run` returns them.

    Each table is an attribute, such as `results.steps`, and is a pandas DataFrame. Printing the
    object shows the verdict and the key figures. The manual's page "Results" explains every key and
    column.

    Attributes
    ----------
    summary
        The contents of summary.json, as a dict.
    inputs
        The contents of inputs.json: the scenario, and how its inputs were read.
    """

    # The report is imported only when it is asked for, because plotly loads slowly.

    @classmethod
    def of(cls, run: RunTables) -> Self:
        return cls(run.summary, run.inputs, run.sources, run.recording, run.input_files)

    def write(self, folder: str | Path, report: bool = True, table_format: str = "csv") -> Path:
        """Write the same folder as `mosaik-ev run`.

        The files are moved into place only when all are on the disk, so an interruption leaves
        either the earlier or the new results. A killed process may leave a folder
        `.mosaik-ev-partial-*`, which is safe to delete.

        Parameters
        ----------
        folder
            A new or empty folder, or one with earlier results. These are replaced, and your own
            files are kept.
        report
            Whether to write report.html.
        table_format
            Either "csv", with nine decimals, or "parquet".

        Returns
        -------
        The folder's absolute path.

        Raises
        ------
        OutputError
            If the folder cannot be written, holds other files but no results, or an input or edited
            file would be replaced.
        """
        with output_folder(self, folder) as staging:
            self.write_files(staging, report, table_format)
        self.moved_to(folder)
        return Path(folder).absolute()

    def write_files(self, folder: Path, report: bool = False, table_format: str = "csv") -> None:
        """Write into a folder that is being staged, such as a part of a study's."""
        check_table_format(table_format)
        folder.mkdir(parents=True, exist_ok=True)
        fresh = Results.of(self)  # without what a user has changed in the tables
        for name in self.table_names:
            table = fresh.table(name) if report and name in _HELD_BY_REPORT else self.blocks(name)
            files.write_table(table, folder / f"{name}.{table_format}")
        files.write_json(self.inputs, folder / INPUTS)
        if report:
            from mosaik_ev import report as reports

            (folder / REPORT).write_bytes(reports.run_page(fresh).encode())
        files.write_json(self.summary | {"tables": self.table_names}, folder / SUMMARY)

    def moved_to(self, folder: str | Path) -> None:
        """Read tables from the new copy, since it may have replaced the loaded files."""
        if self.recording is None:
            self.sources = Results.load(folder).sources

    @property
    def figures(self) -> dict[str, Any]:
        """The report's charts, as a dict of plotly figures by name."""
        from mosaik_ev import report

        return report.run_figures(self)

    def _repr_html_(self) -> str:
        from mosaik_ev import report

        return report.run_notebook_summary(self)


def check_table_format(table_format: str) -> None:
    if table_format not in files.TABLE_FORMATS:
        raise InputError(f"Tables are written as csv or parquet, not as {table_format!r}.")
