"""Every bus and branch, to be looked up with its curve against its limits."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Lookup
from mosaik_ev.report.quantities import LOADING, VOLTAGE
from mosaik_ev.report.run.view import BRANCHES, BUSES, Run, with_values
from mosaik_ev.report.time_plot import CurvesPlot


def element_lookups(run: Run) -> Iterator[Block]:
    if run.has_voltages:
        yield _buses(run)
    if run.has_ratings:
        yield _branches(run)


def _buses(run: Run) -> Lookup:
    buses, digest = run.buses.iloc[run.bus_order], run.voltages
    plot = run.with_outages(CurvesPlot(run.timeline, VOLTAGE))
    plot.extremes("Voltage", digest.lowest, digest.highest, palette.VOLTAGE, run.why_no_flow)
    for name, key in (("Upper limit", "vm_max_limit_pu"), ("Lower limit", "vm_min_limit_pu")):
        plot.limits(name, buses[key].iloc[: digest.count])
    always = ["vm_min_pu", "vm_max_pu", "vm_min_limit_pu", "vm_max_limit_pu", "vn_kv"]
    columns = [*always, *with_values(buses, ["ev_energy_kwh", "lost_load_kwh"])]
    frame = pd.concat([buses["label"].rename("bus"), buses[columns]], axis=1)
    curves = plot.curves(run.timeline.note("the lowest and the highest"))
    return Lookup(BUSES, "Look up a bus", frame, curves, "Those nearest to a limit come first.")


def _branches(run: Run) -> Lookup:
    branches, digest = run.branches.iloc[run.branch_order], run.loadings
    plot = run.with_outages(CurvesPlot(run.timeline, LOADING))
    plot.extremes("Loading", None, digest.highest, palette.LOADING, run.why_no_flow)
    plot.limits("Limit", branches["limit_percent"].iloc[: digest.count])
    plot.layout["yaxis"]["rangemode"] = "tozero"
    columns = ["max_loading_percent", "limit_percent", "from_bus", "to_bus"]
    frame = pd.concat([branches["label"].rename("branch"), branches[columns]], axis=1)
    if not branches["closed"].all():
        frame["closed"] = branches["closed"]
    curves = plot.curves(run.timeline.note("the highest"))
    title = "Look up a line or transformer"
    return Lookup(BRANCHES, title, frame, curves, "The most loaded come first.")
