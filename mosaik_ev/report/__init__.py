"""Reports: one HTML file for a run or a study, built from its summary and tables alone.

Large results are thinned as follows.

- A curve keeps about 1,500 intervals, with the lowest and highest value of each.
- The heat map keeps 120 buses, and the slider up to 400 steps. They are those nearest to a limit.
- The curves to look up keep a million values for vehicles, and 250,000 each for buses and branches.
  Vehicles that lack energy and elements near a limit come first.
- A study's charts show 12 cases, and its tables 200 rows.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mosaik_ev.report.rendering import page_figures, page_html, page_summary
from mosaik_ev.report.run import describe_run, run_opening
from mosaik_ev.report.studies import describe_study
from mosaik_ev.results import RunTables

Summary = Mapping[str, Any]
Tables = Mapping[str, pd.DataFrame]
Runs = Mapping[str, RunTables]


def run_page(results: RunTables) -> str:
    return page_html(describe_run(results))


def run_figures(results: RunTables) -> dict[str, Any]:
    return page_figures(describe_run(results))


def run_notebook_summary(results: RunTables) -> str:
    return page_summary(run_opening(results))


def study_page(summary: Summary, tables: Tables, runs: Runs) -> str:
    return page_html(describe_study(summary, tables, runs))


def study_figures(summary: Summary, tables: Tables, runs: Runs) -> dict[str, Any]:
    return page_figures(describe_study(summary, tables, runs))


def study_notebook_summary(summary: Summary, tables: Tables, runs: Runs) -> str:
    return page_summary(describe_study(summary, tables, runs))
