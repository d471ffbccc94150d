"""The vehicles' power and state of charge, and those left short."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.quantities import CHARGE, POWER, VEHICLES
from mosaik_ev.report.run.depot import depot_chart
from mosaik_ev.report.run.each_vehicle import vehicle_lookup
from mosaik_ev.report.run.view import Run, avoidable_kwh, with_values
from mosaik_ev.results.headline import NEGLIGIBLE_KWH

_MOST_SHORT = 15


def vehicles(run: Run) -> Iterator[Block]:
    if not run.summary["sessions"]:
        return
    yield _power(run)
    if run.steps["soc_mean"].notna().any():
        yield _state_of_charge(run)
    yield from depot_chart(run)
    yield from _short(run)
    yield from _fleets(run)
    yield vehicle_lookup(run)


def _power(run: Run) -> Chart:
    plot, steps = run.time_plot(POWER, height=290), run.steps
    plot.stack("Charging", steps["ev_charge_kw"], palette.VEHICLES)
    plot.stack("Discharging", steps["ev_discharge_kw"], palette.VEHICLES, hatched=True, below=True)
    if run.timeline.is_thinned:
        plot.band("Net power", steps["ev_kw"], steps["ev_kw"], palette.VEHICLES)
    if not np.allclose(steps["ev_kw"], steps["ev_uncontrolled_kw"], atol=1e-3):
        plot.series("If uncontrolled", steps["ev_uncontrolled_kw"], palette.MUTED, dash="dot")
    plot.panel(VEHICLES)
    plot.series("Plugged in", steps["vehicles_plugged"], palette.LOSSES)
    plot.layout["yaxis2"]["rangemode"] = "tozero"
    note = run.timeline.note("the mean, with bands out to the extremes")
    return Chart("vehicle_power", "Power at the plugs", plot.figure(), note)


def _state_of_charge(run: Run) -> Chart:
    plot, steps = run.time_plot(replace(CHARGE, label="State of charge"), height=260), run.steps
    plot.band("All plugged in", 100 * steps["soc_min"], 100 * steps["soc_max"], palette.VEHICLES)
    plot.steps("Mean", 100 * steps["soc_mean"], palette.VEHICLES)
    plot.layout["yaxis"]["range"] = [0, 102]
    plot.layout["yaxis"]["dtick"] = 25
    note = f"At the end of each step. {run.timeline.note('the mean and the extremes')}"
    return Chart("state_of_charge", "State of charge", plot.figure(), note)


def _short(run: Run) -> Iterator[Block]:
    sessions = run.sessions
    lacking = sessions[["unmet_kwh", "stranded_kwh"]].max(axis=1)
    short = sessions[lacking >= NEGLIGIBLE_KWH]
    if short.empty:
        is_later = "unmet_after_end" in run.summary["failures"]
        yield f"Every vehicle leaves with its required energy{' until the end' * is_later}."
        return
    # What is a failure comes before what no charger could have delivered.
    short = short.iloc[np.lexsort([-short["unmet_kwh"], -avoidable_kwh(short).round(6)])]
    optional = ("unreachable_kwh", "stranded_kwh", "soc_target", "soc_departure")
    frame = short[["vehicle", "departure", "unmet_kwh", *with_values(short, optional), "reason"]]
    note = "The table of vehicles below has them all." * (len(frame) > _MOST_SHORT)
    links = run.vehicle_links(short["rank"].head(_MOST_SHORT))
    yield Table("Vehicles with unmet energy", frame, note, most_rows=_MOST_SHORT, links=links)


def _fleets(run: Run) -> Iterator[Block]:
    fleets = run.table("sessions").query("in_horizon").groupby("fleet", sort=False)
    if fleets.ngroups > 1:
        totals = fleets[["energy_kwh", "discharged_kwh", "unmet_kwh", "bill"]].sum()
        totals.insert(0, "sessions", fleets.size())
        yield Table("Fleets", totals.reset_index(), most_rows=30)
