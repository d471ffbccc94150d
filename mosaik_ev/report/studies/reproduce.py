"""A published study: printed beside computed, its orderings, and its tables and figures."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Remarks, Section, Table
from mosaik_ev.report.palette import Style, case_styles
from mosaik_ev.report.plots import Plot, numbers
from mosaik_ev.report.quantities import Quantity
from mosaik_ev.report.studies.view import StudyView

_BASIS = (
    "The basis is exact where the paper prints every input, derived where an input was worked out "
    "from this very figure, and assumed where one had to be chosen. Compare assumed rows by their "
    "order and ratios."
)
_MOST_MARKERS = 30
_MOST_LARGE_POINTS = 3
_LATER_CURVES = (("2px,3px", "star"), ("8px,4px", "x"), ("8px,3px,2px,3px", "cross"))


def reproduce(study: StudyView) -> Iterator[Section]:
    summary, tables = study.summary, study.tables
    opening = f"{summary['title']}. {summary['source']}"
    remarks = Remarks("Remarks", summary["remarks"])
    yield Section("Comparison", [opening, remarks, _comparison(tables["comparison"])])
    yield Section("Orderings", list(_orderings(tables["orderings"])))
    if "variations" in tables:
        varied = Table("The claims under other values of assumed inputs", tables["variations"])
        yield Section("Variations", [varied])
    figures = enumerate(summary["redrawn_figures"], start=1)
    yield Section("Figures", [_chart(n, figure, tables["curves"]) for n, figure in figures])
    redrawn = enumerate(summary["redrawn_tables"], start=1)
    yield Section("Tables", [Table(t["title"], tables[f"table{n}"], t["note"]) for n, t in redrawn])
    verdicts = tables["verdicts"].fillna("")
    findings = [f"{row.experiment}: {row.finding}" for row in verdicts.itertuples() if row.finding]
    simulated = Table("The schedules, simulated in mosaik", verdicts.drop(columns="finding"))
    yield Section("Verdicts", [simulated, Remarks("What fails", findings)])


def _comparison(rows: pd.DataFrame) -> Table:
    ratio = rows["computed"] / rows["published"].where(rows["published"] != 0)
    shown = rows.assign(
        published=rows["published"].map(_number, na_action="ignore"),
        computed=rows["computed"].map(_number, na_action="ignore"),
    )
    shown.insert(3, "Ratio", ratio.map("{:.4f}".format, na_action="ignore"))
    return Table("Published beside computed", shown, _BASIS)


def _number(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 100 else f"{value:.5g}"


def _orderings(rows: pd.DataFrame) -> Iterator[Block]:
    if rows.empty:
        return
    published, holds = rows["published"].astype(bool), rows["holds"].astype(bool)
    tested = published & (
        rows.get("kind", "tested") == "tested"
    )  # stored results may have no kinds
    shown = rows.filter(["claim", "computed", "variations", "variations_holding"])
    yield Table("The paper's claims that come out", shown[tested & holds])
    yield Table("The paper's claims that do not", shown[tested & ~holds])
    yield Remarks("Why", [f"{row.claim}: {row.reason}" for row in rows[~holds].itertuples()])
    apart = rows.loc[published & ~tested].filter(["claim", "kind", "holds", "computed"])
    yield Table("Claims that are true by construction, or compare wall times", apart)
    checks = rows.loc[~published, ["claim", "holds", "computed"]].rename(columns={"claim": "check"})
    yield Table("Further checks, which are not the paper's", checks)


def _chart(number: int, figure: Mapping[str, Any], curves: pd.DataFrame) -> Chart:
    points, kind = curves[curves["figure"] == number], figure["kind"]
    plot = Plot(
        Quantity(figure["x_title"]),
        Quantity(figure["y_title"]),
        height=440 if kind == "points" else 320,
    )
    for name, style in _styles(points).items():
        x, y = points.loc[points["name"].astype(str) == name, ["x", "y"]].to_numpy(float).T
        if kind == "points":
            trace = plot.points(name, x, y, style, size=15 if len(x) <= _MOST_LARGE_POINTS else 6)
            if len(x) <= _MOST_LARGE_POINTS:
                trace["marker"]["line"] = {"color": palette.INK, "width": 1}
        elif kind == "bars":
            plot.add(
                name,
                type="bar",
                x=numbers(x),
                y=numbers(y),
                marker={"color": style.colour},
                **plot.hovers(name, x, y),
            )
            plot.layout |= {"barmode": "relative", "bargap": 0.1}
        elif kind == "steps" and len(x) > 1:
            x, y = np.r_[x, 2 * x[-1] - x[-2]], np.r_[y, y[-1]]  # the last step has a length too
            plot.stairs(name, x, y, style, data=slice(-1))
        else:
            plot.line(name, x, y, style, markers=len(x) <= _MOST_MARKERS)
    if len(plot.traces) == 1:
        plot.traces[0]["showlegend"] = False
    if figure["x_title"] == "Hour" and points["x"].between(0, 24).all():
        plot.layout["xaxis"] |= {"tick0": 0, "dtick": 3}
    return Chart(f"figure{number}", figure["title"], plot.figure(), figure["note"])


def _styles(points: pd.DataFrame) -> dict[str, Style]:
    """A case keeps its colour in all of its curves. Grey is for the first curve beside them."""
    curves = points[["name", "case"]].fillna("").astype(str).drop_duplicates()
    owners = curves["case"].where(curves["case"] != "", curves["name"])
    cases, others = (list(dict.fromkeys(owners[(curves["case"] != "") == k])) for k in (1, 0))
    order = [*cases[:1], *(others[:1] or [""]), *cases[1:], *others[1:]] if cases else others
    own, styles = case_styles(order), {}
    for name, owner, nth in zip(
        curves["name"], owners, owners.groupby(owners).cumcount(), strict=True
    ):
        dash, symbol = _LATER_CURVES[(nth - 1) % len(_LATER_CURVES)]
        styles[name] = replace(own[owner], dash=dash, symbol=symbol) if nth else own[owner]
    return styles
