"""All [[fleet]], [[station]] and [dimming] tables as one Fleet."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.devices.placement import name_of
from mosaik_ev.devices.vehicles.fleet import Driving, Fleet, Station, Swap
from mosaik_ev.devices.vehicles.queue import line_at, turn_h
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.aggregate import aggregate_sessions
from mosaik_ev.devices.vehicles.sources.cut_logs import logs_on_horizon
from mosaik_ev.devices.vehicles.sources.generated import generated_sessions
from mosaik_ev.devices.vehicles.sources.logs import logged_sessions, timetable_sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.run_in import backlogs_kwh, is_held_up
from mosaik_ev.devices.vehicles.sources.size import FleetSize, expected_size
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.devices.vehicles.table import FleetTable
from mosaik_ev.grid.limits import or_no_limit
from mosaik_ev.grid.terminals import station_kva_per_a
from mosaik_ev.io.schema import Table
from mosaik_ev.scenario.model import FleetTerms
from mosaik_ev.scenario.prices import Tariff
from mosaik_ev.scenario.pricing import make_tariff
from mosaik_ev.scenario.schema.devices import DimmingTable, StationTable
from mosaik_ev.scenario.schema.document import Document


def _same_named(table: Table, record: type, *but: str) -> dict[str, Any]:
    """The keys that a record takes as they are. Those with no value are left to its defaults."""
    names = (name for name in record.__annotations__ if name not in ("name", "bus", *but))
    return {name: v for name in names if (v := getattr(table, name, None)) is not None}


def make_station(table: StationTable, index: int, inputs: Inputs) -> Station:
    bus = inputs.bus(table.bus, ("station", index, "bus"))
    phase_kva = or_no_limit(table.max_current_a) * float(
        station_kva_per_a(inputs.network.vn_kv[bus])
    )
    return Station(
        name=table.name,
        bus=bus,
        max_kw=or_no_limit(table.max_kw),
        phase_kva=phase_kva,
        swap_hours=None if table.swap_minutes is None else table.swap_minutes / 60,
        **_same_named(table, Station, "max_kw"),
    )


def make_terms(table: FleetTable, index: int, owners: Tariff, inputs: Inputs) -> FleetTerms:
    return FleetTerms(
        name=name_of(table.name, "fleet", index),
        tariff=make_tariff(table.tariff, owners, inputs, ("fleet", index, "tariff")),
        **_same_named(table, FleetTerms, "tariff"),
    )


def make_fleet(document: Document, stations: tuple[Station, ...], inputs: Inputs) -> Fleet:
    """Return the sessions of all [[fleet]] tables, under their stations and dimming.

    Input errors are collected in `inputs.problems`, and are not raised.
    """
    clock, dimming = inputs.clock, document.dimming
    dimming = dimming if dimming and dimming.windows else None
    assemble = partial(_assembled, stations=stations, dimming=dimming)
    shared = stations, inputs, document.dispatch.run_in
    fleets = [FleetReading(table, at, *shared) for at, table in enumerate(document.fleet)]
    held_up = [fleet for fleet in fleets if is_held_up(fleet, dimming is not None)]
    if dimming:
        with collecting(inputs.problems, "dimming", "windows"):
            _check_windows(dimming, clock)
    parts: dict[FleetReading, Sessions] = {}
    driving: dict[int, Driving] = {}
    size, away_kwh = FleetSize(), 0.0
    with collecting(inputs.problems, "fleet"):
        expected_size(fleets, held_up).check()
        backlogs = backlogs_kwh(held_up, lambda fleet: _sessions(fleet)[0], assemble)
        for fleet in (replace(one, backlog_kwh=backlogs.get(one.index)) for one in fleets):
            with collecting(inputs.problems, *fleet.key):
                sessions, away, drives = _sessions(fleet)
                if drives:
                    first = sum(map(len, parts.values()))
                    driving |= dict.fromkeys(range(first, first + len(sessions)), drives)
                parts[fleet] = sessions
                size, away_kwh = size + FleetSize.of(sessions, clock), away_kwh + away
            size.check()
    logs = {fleet: own for fleet, own in parts.items() if fleet.table.sessions}
    parts |= logs_on_horizon(logs)
    tables = list(parts.values())
    sessions = tables[0] if len(tables) == 1 else Sessions.join(tables)
    return replace(assemble(sessions, clock), driving=driving, away_kwh=away_kwh)


def _assembled(
    sessions: Sessions, clock: Clock, stations: tuple[Station, ...], dimming: DimmingTable | None
) -> Fleet:
    # A session that outlasts the horizon requires only a share in it, but is not finished then.
    goes_on = passes_end(sessions.departure_h, clock) & (sessions.keep_kwh == 0)
    enough_kwh = np.where(goes_on, sessions.wanted_kwh, sessions.target_kwh)
    uneven = sessions.station[(sessions.phases < 3) | (sessions.kvar_per_kw != 0)]
    phase_kva = np.array([station.phase_kva for station in stations], dtype=float)
    return Fleet(
        replace(sessions, plugged_h=queued_h(sessions, stations), enough_kwh=enough_kwh),
        clock.steps,
        clock.step_hours,
        dimmed_kw=_dimmed_kw(dimming, clock) if dimming else None,
        station_max_kw=np.minimum([or_no_limit(one.max_kw) for one in stations], 3 * phase_kva),
        station_phase_kva=np.where(np.isin(np.arange(len(stations)), uneven), phase_kva, np.inf),
        swaps=tuple(
            Swap(index, station.points, station.swap_hours, station.swaps_at_once)
            for index, station in enumerate(stations)
            if station.points is not None and station.swap_hours is not None
        ),
    )


def _sessions(fleet: FleetReading) -> tuple[Sessions, float, Driving | None]:
    """The sessions, the kWh driven by vehicles that have none, and an aggregate's driving."""
    table = fleet.table
    if table.aggregate:
        sessions, driving = aggregate_sessions(table.aggregate, fleet)
        return sessions, 0.0, driving
    if table.generate:
        return *generated_sessions(table.generate, fleet), None
    if table.trips:
        return *timetable_sessions(fleet.inputs.path(table.trips), fleet), None
    return logged_sessions(fleet.inputs.path(table.sessions or ""), fleet), 0.0, None


def queued_h(sessions: Sessions, stations: tuple[Station, ...]) -> Floats:
    """When each session gets a point: its departure if it never does.

    Where vehicles hold their points until they leave, no plan can change the queue.
    """
    plugged_h = sessions.arrival_h.copy()
    for index, station in enumerate(stations):
        if station.points is None or station.swap_hours is not None:
            continue
        line = line_at(sessions, index)
        plugged_h[line] = turn_h(sessions, line, station.points, sessions.departure_h[line])
    return plugged_h


def _check_windows(table: DimmingTable, clock: Clock) -> None:
    begins_s = np.round(clock.hour_of_day * 3600)
    for edge_s in (round(hour * 3600) for window in table.windows for hour in window):
        into_step_s = (edge_s - begins_s) % 86400
        if ((into_step_s > 0) & (into_step_s < clock.step_seconds)).any():
            raise InputError(
                f"{edge_s // 3600:02}:{edge_s // 60 % 60:02} lies within a step; move it to "
                "a step's start, or shorten time.step_minutes"
            )


def _dimmed_kw(table: DimmingTable, clock: Clock) -> Floats:
    begins_s = np.round(clock.hour_of_day * 3600)
    dimmed = np.zeros(clock.steps, dtype=bool)
    for window in table.windows:
        start_s, end_s = (round(hour * 3600) for hour in window)
        dimmed |= (begins_s - start_s) % 86400 < ((end_s - start_s) % 86400 or 86400)
    return np.where(dimmed, table.floor_kw, np.inf)
