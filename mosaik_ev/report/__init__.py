"""Reports: one HTML file for a run or a study, built from its summary and tables alone."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_ev.report.page import Chart, Fact, Facts, Page, Remarks, Section, Table
from mosaik_ev.report.palette import Style, case_styles
from mosaik_ev.report.plots import Plot, RowPlot
from mosaik_ev.report.rendering import page_figures, page_html, page_summary, write_page
from mosaik_ev.report.run import describe_run, run_opening
from mosaik_ev.report.studies import describe_study
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline
from mosaik_ev.results import Results

__all__ = [
    "Chart",
    "Fact",
    "Facts",
    "Page",
    "Plot",
    "Remarks",
    "RowPlot",
    "Section",
    "Style",
    "Table",
    "TimePlot",
    "Timeline",
    "case_styles",
    "describe_run",
    "describe_study",
    "figures",
    "notebook_summary",
    "page_figures",
    "page_html",
    "study_figures",
    "study_notebook_summary",
    "study_page",
    "write_page",
    "write_report",
]

Summary = Mapping[str, Any]
Tables = Mapping[str, pd.DataFrame]
Runs = Mapping[str, Results]


def write_report(results: Results, path: str | Path) -> None:
    write_page(describe_run(results), path)


def figures(results: Results) -> dict[str, Any]:
    """The plotly figures of a run's report, by name."""
    return page_figures(describe_run(results))


def notebook_summary(results: Results) -> str:
    return page_summary(run_opening(results))


def study_page(summary: Summary, tables: Tables, runs: Runs) -> str:
    return page_html(describe_study(summary, tables, runs))


def study_figures(summary: Summary, tables: Tables, runs: Runs) -> dict[str, Any]:
    return page_figures(describe_study(summary, tables, runs))


def study_notebook_summary(summary: Summary, tables: Tables, runs: Runs) -> str:
    return page_summary(describe_study(summary, tables, runs))
