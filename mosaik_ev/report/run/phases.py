"""Each phase of a run whose power flow was solved per phase."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.quantities import Quantity, quantity
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.timeline import Statistic
from mosaik_ev.results.headline import RATED_PERCENT

_DASHES = ("solid", "dash", "dot")


def phases(run: Run) -> Iterator[Block]:
    table = run.table("phases")
    if table.empty:
        return
    if np.isfinite(most_a := run.results.inputs["limits"].get("max_current_a") or np.inf):
        plot = run.flow_plot(Quantity("Current", "A", 1), height=260)
        for (phase, rows), dash in zip(table.groupby("phase"), _DASHES, strict=True):
            plot.steps(str(phase), rows["current_a"], palette.LOADING, dash, kept="highest")
        plot.limit("Limit", most_a)
        note = run.timeline.note("the highest")
        yield Chart("phase_current_a", "Current at the connection", plot.figure(), note)
    if table["vm_min_pu"].isna().all():
        return
    yield (
        "The verdict, and the voltages and loadings in the other sections, are those of the worst "
        "phase."
    )
    each, timeline = table.groupby("phase"), run.timeline
    worst = each.agg({"vm_min_pu": "min", "vm_max_pu": "max", "max_loading_percent": "max"})
    worst["Vehicles' peak (kW)"] = each["ev_kw"].max().round(1)
    yield Table("The extremes of each phase", worst.reset_index())
    yield _chart(run, table, "vm_min_pu", "lowest", palette.VOLTAGE)
    if table["max_loading_percent"].max() >= RATED_PERCENT:
        yield _chart(run, table, "max_loading_percent", "highest", palette.LOADING)

    plot = run.flow_plot(Quantity("Unbalance", "%", 2), height=240)
    percent = table["max_unbalance_percent"].to_numpy()[::3]
    plot.steps("Highest of all buses", percent, palette.VOLTAGE, kept="highest")
    plot.limit("Limit", run.limits["max_unbalance_percent"] or 0.0)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = f"Negative- over positive-sequence voltage. {timeline.note('the highest')}"
    yield Chart("unbalance", "Voltage unbalance", plot.figure(), note.strip())


def _chart(run: Run, table: pd.DataFrame, column: str, kept: Statistic, colour: str) -> Chart:
    plot = run.flow_plot(quantity(column), height=260)
    for (phase, rows), dash in zip(table.groupby("phase"), _DASHES, strict=True):
        plot.steps(str(phase), rows[column], colour, dash, kept=kept)
    plot.limit("Limit", run.limits[column] or 0.0)
    note = run.timeline.note(f"the {kept}")
    if column in run.results.inputs["limits"].get("varying", ()):
        note = f"Some elements have a tighter limit than the one drawn. {note}"
    return Chart(f"phase_{column}", f"{plot.y.label} of each phase", plot.figure(), note)
