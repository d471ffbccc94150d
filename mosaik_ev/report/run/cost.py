"""What the cost is made of, and why it is what it is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.plots import RowPlot
from mosaik_ev.report.quantities import price, quantity
from mosaik_ev.report.run.view import Run

_PARTS = {
    "cost_energy_bought": palette.GRID,
    "revenue_energy_sold": palette.GRID,
    "cost_demand_charge": palette.GRID,
    "cost_generation": palette.GENERATORS,
    "cost_starts": palette.GENERATORS,
    "cost_storage": palette.STORAGE,
    "cost_wear": palette.VEHICLES,
    "cost_island_payments": palette.VEHICLES,
}


def cost(run: Run) -> Iterator[Block]:
    parts = [key for key in _PARTS if run.has(key)]
    if parts:
        yield run.facts(
            *("cost_total", *parts[: len(parts) == 1], "cost_adjusted"),
            *("owners_bill", "cost_insurance"),
        )
    if run.has("owners_bill") and parts and run.further_kinds:
        kinds = " and ".join(run.further_kinds.values()).lower()
        yield f"The owners' bill is for vehicles and {kinds} together."
    if run.has("stored_change_kwh") and parts:
        change = quantity("change_kwh").with_unit(abs(run.summary["stored_change_kwh"]))
        more = "more" if run.summary["stored_change_kwh"] > 0 else "less"
        yield (
            f"The batteries end with {change} {more} than they began with. The adjusted cost "
            "values that at the mean price of supply, so that strategies can be compared."
        )
    if len(parts) > 1:
        yield _parts(run, parts)
    yield from _demand_charges(run)
    yield from _marginal_prices(run)
    yield from _binding_limits(run)


def _parts(run: Run, parts: list[str]) -> Chart:
    money = quantity("cost", run.currency)
    values = [run.summary[key] * (-1 if key.startswith("revenue") else 1) for key in parts]
    plot = RowPlot(money, [quantity(key).label for key in parts])
    plot.bars("", values, [_PARTS[key] for key in parts], map(money.text, values))
    return Chart("cost", "Parts of the cost", plot.figure())


def _demand_charges(run: Run) -> Iterator[Block]:
    if rows := run.summary.get("demand_charges"):  # stored results may lack the key
        periods = pd.DataFrame(rows)
        yield Table(
            "Demand charge by billing period", periods.assign(start=periods["start"].map(run.when))
        )


def _marginal_prices(run: Run) -> Iterator[Block]:
    blocks = (block.drop(columns="time") for block in run.results.blocks("marginal_prices"))
    ranges = [np.array([block.min(axis=1), block.max(axis=1)], dtype=float) for block in blocks]
    lowest, highest = np.hstack(ranges)
    if not (np.abs([lowest, highest]) > 1e-6).any():
        return
    plot = run.time_plot(price(run.currency), height=260)
    if np.nanmax(highest - lowest) > 1e-6:
        plot.band("Marginal price, all buses", lowest, highest, palette.GRID, outlined=True)
    else:
        plot.series("Marginal price", lowest, palette.GRID)
    if run.steps["import_price"].any():
        plot.series("Import price", run.steps["import_price"], palette.PRICE, dash="dot")
    note = "What one more kWh of load at a bus would add to the plan's objective. "
    note += run.timeline.note("the extremes")
    yield Chart("marginal_prices", "Marginal prices", plot.figure(), note)


def _binding_limits(run: Run) -> Iterator[Block]:
    limits = run.table("binding_limits").groupby(["element", "kind"])
    if limits.ngroups:
        frame = pd.DataFrame(
            {
                "steps": limits["time"].nunique(),
                "first": limits["time"].min(),
                "last": limits["time"].max(),
            }
        )
        frame = frame.sort_values("steps", ascending=False, kind="stable").reset_index()
        frame["kind"] = frame["kind"].replace(
            {"vm_min": "lower voltage", "vm_max": "upper voltage"}
        )
        note = "Relaxing one would improve the plan; the table binding_limits says by how much."
        yield Table(
            "Limits that bind the plan",
            frame,
            note,
            most_rows=10,
            links=run.links(frame["element"]),
        )
