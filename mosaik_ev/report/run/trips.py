"""The trips that a vehicle could not finish."""

from collections.abc import Iterator

from mosaik_ev.report.page import Block, Table
from mosaik_ev.report.run.view import Run
from mosaik_ev.results.headline import NEGLIGIBLE_KWH


def stranded_trips(run: Run) -> Iterator[Block]:
    if not run.summary["trips_stranded"]:
        return
    sessions = run.sessions
    trips = sessions[sessions["stranded_kwh"] >= NEGLIGIBLE_KWH].sort_values("departure")
    frame = trips[["vehicle", "departure", "soc_departure", "stranded_kwh", "reason"]]
    note = (
        "A stranded vehicle returns at its lowest allowed state of charge, "
        "and its later trips are still simulated."
    )
    yield Table(
        "Trips that end below the lowest allowed state of charge",
        frame,
        note,
        most_rows=30,
        links=run.vehicle_links(trips["rank"]),
    )
