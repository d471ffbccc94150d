"""The voltage envelope against its band, and every bus over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart
from mosaik_ev.report.plots import leading_to
from mosaik_ev.report.quantities import VOLTAGE, Quantity
from mosaik_ev.report.run.view import BUSES, MOST_BUS_ROWS, Run, band_share


def voltage(run: Run) -> Iterator[Block]:
    if run.has_voltages:
        yield _envelope(run)
        yield _by_bus(run)


def voltage_colours(run: Run) -> tuple[list[Any], float, float]:
    """The colour scale, and the voltages at its ends."""
    low, high = float(run.buses["vm_min_limit_pu"].min()), float(run.buses["vm_max_limit_pu"].max())
    beyond = (high - low) / 8
    return palette.VOLTAGE_SCALE, low - beyond, high + beyond


def _envelope(run: Run) -> Chart:
    plot, steps, buses = run.flow_plot(VOLTAGE), run.steps, run.buses
    plot.band(
        "Live buses" if steps["outage"].any() else "All buses",
        steps["vm_min_pu"],
        steps["vm_max_pu"],
        palette.VOLTAGE,
        outlined=True,
    )
    for side, key in (("lower", "vm_min_limit_pu"), ("upper", "vm_max_limit_pu")):
        plot.limit("Band", float(buses[key][buses[side].idxmax()]))
    plot.shade("No power flow", ~steps["converged"], palette.FAILURE)
    varied = (buses[["vm_min_limit_pu", "vm_max_limit_pu"]].nunique() > 1).any()
    note = "The buses have different bands; the limits drawn are the tightest buses'. " * int(
        varied
    )
    note += run.timeline.note("the lowest and the highest")
    return Chart("voltage", "Lowest and highest voltage", plot.figure(), note)


def _by_bus(run: Run) -> Chart:
    live = int(run.buses["vm_min_pu"].notna().sum())
    ranks = np.argsort(run.bus_order[: min(live, MOST_BUS_ROWS)])  # into the network's order
    buses = run.buses.iloc[run.bus_order[ranks]]
    lowest, highest = run.voltages.lowest[:, ranks], run.voltages.highest[:, ranks]
    band = buses["vm_min_limit_pu"].to_numpy(), buses["vm_max_limit_pu"].to_numpy()
    values = np.where(-band_share(lowest, *band) >= band_share(highest, *band), lowest, highest)
    height = int(np.clip(170 + 8 * len(buses), 260, 520))
    plot = run.flow_plot(Quantity(""), height)
    plot.layout["plot_bgcolor"] = palette.LOSSES  # white would pass for a nominal voltage
    scale, least, most = voltage_colours(run)
    trace = {"colorscale": scale, "zmin": least, "zmax": most} | leading_to(BUSES, buses.index)
    names = [f"bus {bus}" for bus in buses["bus"]]
    plot.heat_map(VOLTAGE, names, values, "nearest to a limit", **trace)
    note = f"The {len(buses)} of {live:,} buses that come nearest to a limit. " * (
        len(buses) < live
    )
    note += "A dark grey cell has no supply or no power flow. " * int(np.isnan(values).any())
    note += run.timeline.note("the one nearest to a limit")
    return Chart("bus_voltages", "Voltage by bus", plot.figure(), note)
