"""What dimming asks of each customer."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.plots import RowPlot, leading_to
from mosaik_ev.report.quantities import quantity
from mosaik_ev.report.run.view import VEHICLES, Run

_MOST_ROWS = 15


def dimming(run: Run) -> Iterator[Block]:
    if "dimming" not in run.results.inputs["document"]:
        return
    customers = run.vehicles
    dimmed = customers[customers["dimmed_hours"] > 0]
    if run.results.summary["dimmed_hours"]:
        yield run.facts("dimmed_hours", "ev_deferred_kwh")
    units = run.results.units
    if "dimmed_hours" in units and units["dimmed_hours"].any():
        units = units[units["dimmed_hours"] > 0].sort_values("dimmed_hours", ascending=False)
        yield Table("Dimmed units", units[["device", "kind", "dimmed_hours"]], most_rows=_MOST_ROWS)
    if dimmed.empty:
        yield "No charger is held back by dimming."
        return
    dimmed = dimmed.sort_values(["dimmed_hours", "deferred_kwh"], ascending=False, kind="stable")
    most = dimmed.head(_MOST_ROWS)
    bars = RowPlot(quantity("dimmed_hours"), most["vehicle"])
    hours = most["dimmed_hours"]
    trace = bars.bars("", hours, palette.VEHICLES, map(bars.x.text, hours))
    trace |= leading_to(VEHICLES, most.index)
    yield Chart("dimmed_hours", "The customers who are dimmed longest", bars.figure())
    columns = ["vehicle", "fleet", "dimmed_hours", "deferred_kwh", "energy_kwh", "unmet_kwh"]
    note = f"{len(dimmed):,} of {len(customers):,} are dimmed. The table of vehicles has them all."
    yield Table(
        "Dimmed customers",
        dimmed[columns],
        note,
        most_rows=_MOST_ROWS,
        links=run.vehicle_links(most.index),
    )
