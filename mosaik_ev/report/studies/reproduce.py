"""A published study: printed beside computed, its orderings, and its tables and figures."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.report.page import Chart, Remarks, Section, Table
from mosaik_ev.report.palette import case_styles
from mosaik_ev.report.plots import Plot
from mosaik_ev.report.studies.view import StudyView

_BASIS = (
    "The basis is exact where the paper prints every input, and assumed where one had to be "
    "chosen. No assumption was adjusted to reach a printed result, so compare assumed rows by "
    "their order and ratios."
)
_MOST_MARKERS = 30
_MOST_LARGE_POINTS = 3


def reproduce(study: StudyView) -> Iterator[Section]:
    summary, tables = study.summary, study.tables
    comparison = Table("Published beside computed", tables["comparison"], _BASIS)
    opening = f"{summary['title']}. {summary['source']}"
    yield Section("Comparison", [opening, comparison, Remarks("Remarks", summary["remarks"])])
    orderings, verdicts = tables["orderings"], tables["verdicts"]
    missed = orderings[~orderings["holds"].astype(bool)]
    reasons = [f"{row.claim}: {row.reason}" for row in missed.itertuples()]
    claims = Table(
        "The paper's claims, with the computed numbers", orderings.drop(columns="reason")
    )
    yield Section("Orderings", [claims, Remarks("Why some do not come out", reasons)])
    findings = [
        f"{row.experiment}: {row.finding}"
        for row in verdicts.fillna("").itertuples()
        if row.finding
    ]
    played = Table("The schedules, played in mosaik", verdicts.drop(columns="finding"))
    yield Section("Verdicts", [played, Remarks("What fails", findings)])
    redrawn = enumerate(summary["redrawn_tables"], start=1)
    yield Section("Tables", [Table(t["title"], tables[f"table{n}"], t["note"]) for n, t in redrawn])
    figures = enumerate(summary["redrawn_figures"], start=1)
    yield Section("Figures", [_chart(n, figure, tables["curves"]) for n, figure in figures])


def _chart(number: int, figure: Mapping[str, Any], curves: pd.DataFrame) -> Chart:
    points = curves[curves["figure"] == number]
    plot, styles = Plot(figure["x_title"], figure["y_title"]), case_styles(points["name"])
    for name, style in styles.items():
        x, y = points.loc[points["name"] == name, ["x", "y"]].to_numpy(float).T
        if figure["kind"] == "points":
            plot.points(name, x, y, style, size=14 if len(x) <= _MOST_LARGE_POINTS else 6)
        elif figure["kind"] == "steps" and len(x) > 1:
            x, y = np.r_[x, 2 * x[-1] - x[-2]], np.r_[y, y[-1]]  # the last step has a length too
            plot.line(name, x, y, style, markers=False)["line"]["shape"] = "hv"
        else:
            plot.line(name, x, y, style, markers=len(x) <= _MOST_MARKERS)
    return Chart(f"figure{number}", figure["title"], plot.figure(), figure["note"])
