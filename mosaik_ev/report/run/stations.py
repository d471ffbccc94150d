"""How busy the stations' points are, and how long vehicles wait for one."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.quantities import VEHICLES
from mosaik_ev.report.run.view import Run

_MOST_ROWS = 10


def stations(run: Run) -> Iterator[Block]:
    table = run.table("stations")
    if table.empty:
        return
    note = "Utilisation is the share of all point-hours in which a point is held or being swapped."
    places = [] if len(run.buses) > 1 else ["bus", "bus_name"]
    yield Table("Stations", table.drop(columns=places), note, most_rows=30)
    if table["points"].isna().all():
        return
    plot = run.time_plot(VEHICLES, height=260)
    plot.stack("At a point", run.steps["points_in_use"], palette.VEHICLES)
    plot.stack("Waiting", run.steps["vehicles_waiting"], palette.MUTED, hatched=True)
    plot.limit("Points", float(table["points"].sum()))
    note = f"Means of each step, over all stations with points. {run.timeline.note('the mean')}"
    yield Chart("points_in_use", "Points in use, and the queue", plot.figure(), note.strip())

    waited = run.sessions.query("waiting_hours > 1e-6")
    if waited.empty:
        yield "No vehicle waits for a point."
        return
    columns = ["vehicle", "station", "arrival", "departure", "waiting_hours", "unmet_kwh"]
    longest = waited.nlargest(_MOST_ROWS, "waiting_hours")
    note = f"{len(waited):,} of {table['sessions'].sum():,} sessions wait."
    yield Table(
        "The longest waits", longest[columns], note, links=run.vehicle_links(longest["rank"])
    )
