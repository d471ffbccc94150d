"""The risk of a violation, and how each figure is distributed over the draws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report.page import Block, Chart, Section, Table
from mosaik_ev.report.plots import Plot, RowPlot, numbers
from mosaik_ev.report.quantities import Quantity
from mosaik_ev.report.studies.view import StudyView, first_cases

_MOST_QUANTILES = 400


def monte_carlo(study: StudyView) -> Iterator[Section]:
    confidence = f"{100 * study.summary['confidence']:g}% confidence"
    yield Section("Risk", list(_risk(study, confidence)))
    yield Section("Distributions", list(_distributions(study)))
    statistics, differences = study.tables["statistics"], study.tables["differences"]
    extent = statistics[["min", "max"]].abs().max(axis=1).groupby(statistics["figure"]).max()
    zero = extent.index[extent < 1e-6]
    shown = extent.index[extent >= 1e-6]  # NaN where no run has the figure
    statistics, differences = (
        _in_units(study, table[table["figure"].isin(shown)]) for table in (statistics, differences)
    )
    nothing = ", ".join(study.quantity(figure).label.lower() for figure in zero)
    interval = f"The mean is given with its interval of {confidence}."
    paired = f"Each case minus the baseline, in the same draw. {interval}"
    tables = [
        Table(
            "Over all draws",
            statistics,
            interval + f" Zero in every draw: {nothing}." * bool(nothing),
        ),
        Table("Differences between the cases", differences, paired),
    ]
    yield Section("Statistics", tables)


def _risk(study: StudyView, confidence: str) -> Iterator[Block]:
    risk = study.tables["risk"]
    styles, note = first_cases(risk["case"])
    shown = risk.head(len(styles))
    for event, title in (
        ("violation", "Probability that a network limit is violated"),
        ("failure", "Probability of any failure, unmet energy included"),
    ):
        if event == "failure" and risk["failure_count"].equals(risk["violation_count"]):
            break
        plot = RowPlot(Quantity("Probability", "%", 1), shown["case"])
        middle, low, high = (
            100 * shown[f"{event}_{end}"] for end in ("probability", "low", "high")
        )
        plot.dots("", middle, [style.colour for style in styles.values()], (low, high))
        plot.layout["xaxis"]["range"] = [-2, 102]
        yield Chart(event, title, plot.figure(), f"{note}The bars are intervals of {confidence}.")
    counts = {
        "violation_count": "With a violation",
        "failure_count": "With any failure",
        "error_count": "Unfinished",
    }
    yield Table("Draws", risk[["case", "draws", *counts]].rename(columns=counts))


def _distributions(study: StudyView) -> Iterator[Block]:
    runs = study.tables["runs"]
    styles, note = first_cases(runs["case"])
    for figure in study.summary["figures"]:
        values, kind = study.shown(runs, figure), study.quantity(figure)
        if not values.max() - values.min() > 1e-9:
            continue
        plot = Plot(kind, Quantity("Draws at or below", "%", 1), height=270)
        for case, style in styles.items():
            own = np.sort(values[runs["case"] == case].dropna())
            if len(own):
                ranks = np.unique(np.linspace(0, len(own) - 1, _MOST_QUANTILES).round().astype(int))
                x, y = np.r_[own[0], own[ranks]], np.r_[0, 100 * (ranks + 1) / len(own)]
                plot.stairs(case, x, y, style, data=slice(1, None))
        margin = (values.max() - values.min()) / 40
        plot.layout["xaxis"]["range"] = numbers([values.min() - margin, values.max() + margin])
        yield Chart(figure, kind.label, plot.figure(), note)


def _in_units(study: StudyView, table: pd.DataFrame) -> pd.DataFrame:
    """Each row has its own quantity, so its numbers are written here."""
    order = {figure: number for number, figure in enumerate(study.summary["figures"])}
    table = table.sort_values("figure", key=lambda names: names.map(order), kind="stable")
    kinds = [study.quantity(figure) for figure in table["figure"]]
    labels = [key for key in ("case", "baseline") if key in table]
    if not (table["count"] == study.summary["draws"]).all():
        labels.append("count")
    columns = {"figure": [kind.title for kind in kinds]} | table[labels].to_dict("list")
    values = table.assign(reach=table["mean_high"] - table["mean"])
    quantiles = {key: f"{float(key[1:]):g}% quantile" for key in table if key.startswith("q")}
    names = {"mean": "Mean", "reach": "±", "std": "Standard deviation", "min": "Lowest"}
    for key, name in (names | quantiles | {"max": "Highest"}).items():
        if key in values:
            columns[name] = [kind.text(x) for kind, x in zip(kinds, values[key], strict=True)]
    return pd.DataFrame(columns)
