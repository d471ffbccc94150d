"""What dimming asks of each customer."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.plots import RowPlot
from mosaik_ev.report.run.view import Run

_MOST_ROWS = 15


def dimming(run: Run) -> Iterator[Block]:
    if "dimming" not in run.results.inputs["document"]:
        return
    customers = run.table("customers")
    dimmed = customers[customers["dimmed_hours"] > 0]
    if dimmed.empty:
        yield "No charger is held back by dimming."
        return
    yield run.facts("dimmed_hours", "ev_deferred_kwh")
    dimmed = dimmed.sort_values(["dimmed_hours", "deferred_kwh"], ascending=False, kind="stable")
    most = dimmed.head(_MOST_ROWS)
    bars = RowPlot("Dimmed (h)", most["vehicle"])
    hours = most["dimmed_hours"]
    bars.bars("", hours, [palette.VEHICLES] * len(most), [f"{value:,.2f}" for value in hours])
    yield Chart("dimmed_hours", "The customers who are dimmed longest", bars.figure())
    columns = ["vehicle", "fleet", "dimmed_hours", "deferred_kwh", "energy_kwh", "unmet_kwh"]
    note = f"{len(dimmed):,} of {len(customers):,} are dimmed. The table customers has them all."
    yield Table("Dimmed customers", dimmed[columns], note, most_rows=_MOST_ROWS)
