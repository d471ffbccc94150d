"""Every bus and branch, to be looked up with its curve against its limits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Lookup
from mosaik_ev.report.quantities import LOADING, UNBALANCE, VOLTAGE
from mosaik_ev.report.run.view import BRANCHES, BUSES, Run, with_values
from mosaik_ev.report.time_plot import CurvesPlot


def element_lookups(run: Run) -> Iterator[Block]:
    if run.has_voltages:
        yield _buses(run)
    if run.has_ratings:
        yield _branches(run)


def _buses(run: Run) -> Lookup:
    buses = run.buses.iloc[run.bus_order]
    plot = run.with_outages(CurvesPlot(run.timeline, VOLTAGE))
    kept = buses.head(run.most_curves(copies=4 if run.has_phase_curves else 1))
    names = kept["bus"].astype(str).tolist()
    if run.has_phase_curves:
        for phase, colour, lowest, highest in _phases(run, "bus_phase_vm_pu", names):
            plot.extremes(phase, lowest, highest, colour, run.why_no_flow)
    else:
        digest, name = run.voltages, "Balanced voltage" if run.is_per_phase else "Voltage"
        plot.extremes(name, digest.lowest, digest.highest, palette.VOLTAGE, run.why_no_flow)
    for name, key in (("Upper limit", "vm_max_limit_pu"), ("Lower limit", "vm_min_limit_pu")):
        plot.limits(name, kept[key])
    if run.has_phase_curves:
        plot.panel(UNBALANCE)
        percent = run.digest("bus_unbalance_percent", names).highest
        plot.extremes("Unbalance", None, percent, palette.VOLTAGE, run.why_no_flow)
        plot.limits("Its limit", np.full(len(kept), run.limits["max_unbalance_percent"], float))
        plot.layout["yaxis2"]["rangemode"] = "tozero"
    always = ["vm_min_pu", "vm_max_pu", "vm_min_limit_pu", "vm_max_limit_pu", "vn_kv"]
    columns = [*always, *with_values(buses, ["ev_energy_kwh", "lost_load_kwh"])]
    frame = pd.concat([buses["label"].rename("bus"), buses[columns]], axis=1)
    curves = plot.curves(run.timeline.note("the lowest and the highest"))
    note = "Those nearest to a limit come first." + _which_phase(run)
    return Lookup(BUSES, "Look up a bus", frame, curves, note)


def _branches(run: Run) -> Lookup:
    branches = run.branches.iloc[run.branch_order]
    plot = run.with_outages(CurvesPlot(run.timeline, LOADING))
    kept = branches.head(run.most_curves(copies=3 if run.has_phase_curves else 1))
    if run.has_phase_curves:
        names = kept["element"].tolist()
        for phase, colour, _, highest in _phases(run, "branch_phase_loading_percent", names):
            plot.extremes(phase, None, highest, colour, run.why_no_flow)
    else:
        name = "Balanced loading" if run.is_per_phase else "Loading"
        plot.extremes(name, None, run.loadings.highest, palette.LOADING, run.why_no_flow)
    plot.limits("Limit", kept["limit_percent"])
    plot.layout["yaxis"]["rangemode"] = "tozero"
    over = with_values(branches, ["over_limit_hours"])
    columns = ["max_loading_percent", "limit_percent", *over, "from_bus", "to_bus"]
    frame = pd.concat([branches["label"].rename("branch"), branches[columns]], axis=1)
    if not branches["closed"].all():
        frame["closed"] = branches["closed"]
    curves = plot.curves(run.timeline.note("the highest"))
    note = "The most loaded come first." + _which_phase(run)
    note += " A transformer's phase is shown on its more loaded side." * run.has_phase_curves
    return Lookup(BRANCHES, "Look up a line or transformer", frame, curves, note)


def _phases(run: Run, table: str, names: list[str]) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Yield each phase, its colour, and the lowest and highest of these elements."""
    digest = run.digest(table, [f"{name} {phase}" for name in names for phase in palette.PHASES])
    for at, (phase, style) in enumerate(palette.PHASES.items()):
        yield phase, style.colour, digest.lowest[:, at::3], digest.highest[:, at::3]


def _which_phase(run: Run) -> str:
    if run.has_phase_curves:
        return " The table has the worst phase."
    return " These values are of the balanced power flow, and a phase may be worse." * (
        run.is_per_phase
    )
