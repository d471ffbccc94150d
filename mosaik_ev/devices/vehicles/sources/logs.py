"""The sessions of a session log, and those between the trips of a timetable."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted, listed
from mosaik_ev.devices.battery import storing_kw
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.copies import copied
from mosaik_ev.devices.vehicles.sources.linked import linked_sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.session_log import read_sessions
from mosaik_ev.devices.vehicles.sources.timetable import read_station_buses, read_trips
from mosaik_ev.devices.vehicles.sources.timetable_days import repeated_days, warnings_of_ends
from mosaik_ev.devices.vehicles.sources.unlinked import battery_columns
from mosaik_ev.devices.vehicles.table import RANGES
from mosaik_ev.devices.vehicles.travel_energy import Chains
from mosaik_ev.grid.network import Network
from mosaik_ev.io.files import File
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions

_DEFAULTS = (*RANGES, "energy_kwh", "kwh_per_km", "priority", "phases", "phase", "station")
_NEED_A_BATTERY = (
    *("capacity_kwh", "soc_arrival", "soc_target", "soc_min", "soc_max", "taper_soc"),
    *("charge_efficiency", "discharge_efficiency", "max_discharge_kw", "v2g_share"),
    *("wear_cost_per_kwh", "island_discharge_soc", "forms_grid"),
)


def logged_sessions(path: File, fleet: FleetReading) -> Sessions:
    """Read a fleet's session log, and return its whole sessions, which the horizon has not cut.

    Raises an `InputError` that names the lines which cannot be used.
    """
    table, clock = fleet.table, fleet.inputs.clock
    log = _read(read_sessions, path, fleet)
    arrival_h, departure_h, declared_h = (
        _hours(log[key], clock) for key in ("arrival", "departure", "declared_departure")
    )
    if clock.cyclic:
        early = (arrival_h < 0) & (departure_h > 0)
        text = "a cyclic horizon cannot begin during a session; change time.start"
        _refuse(log, early, path, text)
        endless = (arrival_h >= 0) & (arrival_h < clock.hours)
        endless &= departure_h - arrival_h > clock.hours + 1e-9
        _refuse(log, endless, path, "the session is longer than the cyclic horizon; shorten it")
    energy_kwh = log["energy_kwh"].to_numpy(float)
    metered = ~np.isnan(energy_kwh)
    if metered.any() and metered.all() and (idle := table.given(*_NEED_A_BATTERY)):
        text = f"all sessions are metered, so these keys have no effect: {', '.join(idle)}"
        fleet.inputs.notes.warn(path.name, text)
    hours = departure_h - arrival_h
    mean_kw = np.divide(energy_kwh, hours, out=np.zeros(len(log)), where=metered & (hours > 0))
    battery = (
        np.where(metered, value, log[key].to_numpy(float))
        for key, value in (("capacity_kwh", energy_kwh), ("soc_arrival", 0), ("soc_target", 1))
    )
    sessions = Sessions.of(
        len(log),
        arrival_h=arrival_h,
        departure_h=departure_h,
        declared_departure_h=np.where(
            np.isnan(declared_h), departure_h, declared_h.clip(arrival_h)
        ),
        is_declared=~np.isnan(declared_h),
        metered=metered,
        **_connection(log, path, fleet) | {"max_charge_kw": np.fmax(log["max_charge_kw"], mean_kw)},
        **battery_columns(table, *battery),
    )
    vehicle, names = pd.factorize(sessions.vehicle, sort=table.v2g_share is not None)
    return fleet.equip(sessions, vehicle, len(names))


def timetable_sessions(path: File, fleet: FleetReading) -> tuple[Sessions, float]:
    """The sessions between the trips, and the kWh that vehicles with none drive in the horizon.

    A vehicle parks where its trip ends; before its first trip, where that one ends.
    """
    clock = fleet.inputs.clock
    trips = _read(read_trips, path, fleet)
    vehicle, names = pd.factorize(trips["vehicle"])
    leaves_h, back_h = (_hours(trips[key], clock) for key in ("departure", "arrival"))
    row = np.arange(len(trips))
    if clock.cyclic:
        if trips["soc_initial"].notna().any():
            text = "soc_initial has no effect on a cyclic horizon, which begins as it ends"
            fleet.inputs.notes.warn(path.name, text)
        outside = (leaves_h < 0) | (leaves_h >= clock.hours)
        text = "on a cyclic horizon, every trip must leave within it; remove the others"
        _refuse(trips, outside, path, text)
        again_h = pd.Series(leaves_h).groupby(vehicle).transform("min").to_numpy() + clock.hours
        _refuse(trips, back_h > again_h, path, "it is not back when the next cycle's trip leaves")
        row, shift_h = np.tile(row, 4), np.repeat(np.arange(-2, 2) * clock.hours, len(trips))
    else:
        again, by_h = _days_around(trips, vehicle, path, fleet)
        row, shift_h = np.r_[row, again], np.r_[np.zeros(len(row)), by_h]
    order = np.lexsort((back_h[row] + shift_h, leaves_h[row] + shift_h, vehicle[row]))
    row, shift_h = row[order], shift_h[order]

    # A session comes before each trip, and one more after a vehicle's last.
    ends = np.flatnonzero(np.diff(vehicle[row], append=-1)) + 1
    ahead = np.insert(np.arange(len(row)), ends, ends - 1)
    is_last = np.insert(np.zeros(len(row), dtype=bool), ends, True)
    is_first = np.roll(is_last, 1)
    behind = np.where(is_first, ahead, np.roll(ahead, 1))
    departure_h, arrival_h = (leaves_h[row] + shift_h)[ahead], (back_h[row] + shift_h)[behind]
    arrival_h = np.where(is_first, departure_h.clip(max=0), arrival_h)
    departure_h = np.where(is_last, arrival_h.clip(clock.hours), departure_h)

    ahead, behind = row[ahead], row[behind]
    parked = {key: np.asarray(v)[behind] for key, v in _connection(trips, path, fleet).items()}
    parked["priority"] = trips["priority"].to_numpy(float)[ahead]
    times = {"vehicle": vehicle[ahead], "arrival_h": arrival_h, "departure_h": departure_h}
    needs = {key: trips[key].to_numpy(float)[ahead] for key in trips if key.startswith("soc_")}
    needs |= {key: trips[key].to_numpy(float)[ahead] for key in ("capacity_kwh", "trip_kwh")}
    chains = _chains(times, needs, parked, is_last, fleet)
    capacity_kwh = needs["capacity_kwh"]
    initial_kwh = needs["soc_initial"] * capacity_kwh
    backlog_kwh = fleet.backlog_of(np.asarray(names))[chains.vehicle]
    linked = linked_sessions(chains, initial_kwh, clock, True, backlog_kwh, never_leaves=is_last)
    kept, columns = linked.rows, linked.columns
    parked = {key: values[kept] for key, values in parked.items()}
    columns |= {"capacity_kwh": capacity_kwh[kept], "is_timetabled": True}
    columns["never_leaves"] = is_last[kept]
    is_open = np.isnan(initial_kwh) & (not clock.cyclic)
    has_run_in = (is_open & (departure_h < 0)).any() or fleet.inputs.own_clock is not None
    columns["has_open_ends"] = is_open[kept] & has_run_in
    sessions = Sessions.of(len(kept), **parked, **columns)
    if not clock.cyclic:
        _note_beginnings(sessions, ~is_open[kept], path, fleet.inputs.notes)
    sessions = fleet.equip(sessions, chains.vehicle[kept], len(names))
    return replace(sessions, ready_hours=chains.ready_hours[kept]), linked.away_kwh


def _days_around(
    trips: pd.DataFrame, vehicle: Ints, path: File, fleet: FleetReading
) -> tuple[Ints, Floats]:
    """Return `repeated_days` for the scenario's own horizon, so that a run-in has the same."""
    clock = fleet.inputs.own_clock or fleet.inputs.clock
    leaves_h, back_h = (_hours(trips[key], clock) for key in ("departure", "arrival"))
    is_open = trips["soc_initial"].isna().to_numpy() & fleet.run_in
    rows, shift_h = repeated_days(vehicle, leaves_h, back_h, is_open, clock)
    for text in warnings_of_ends(trips, shift_h, clock) if len(trips) else ():
        fleet.inputs.notes.warn(path.name, text)
    return rows, shift_h


def _note_beginnings(sessions: Sessions, has_initial: Bools, path: File, notes: Notes) -> None:
    if not has_initial.all():
        notes.add(path.name, "vehicles with no soc_initial begin the timetable fully charged")
    on_the_road = has_initial & (sessions.previous < 0) & (sessions.arrival_h > 0)
    if len(
        empty := sessions.vehicle[on_the_road & (sessions.start_kwh <= sessions.stranded_below_kwh)]
    ):
        notes.warn(
            path.name,
            f"soc_initial leaves nothing to spare on the trip that {listed(empty)} began "
            "before the horizon; that trip is not checked for stranding",
        )


def _chains(
    times: Mapping[str, Any],
    needs: Mapping[str, Floats],
    parked: Mapping[str, Any],
    is_last: Bools,
    fleet: FleetReading,
) -> Chains:
    table, capacity_kwh, soc_target = fleet.table, needs["capacity_kwh"], needs["soc_target"]
    highest = pd.Series(np.fmax(np.fmax(soc_target, needs["soc_initial"]), table.soc_max))
    rated_kw = np.minimum(parked["max_charge_kw"], fleet.point_kw(parked["station"]))
    return Chains(
        **times,
        trip_kwh=np.where(is_last, 0.0, needs["trip_kwh"]),
        floor_kwh=capacity_kwh * table.soc_min,
        reserve_kwh=np.zeros(len(is_last)),
        ready_hours=np.where(is_last, 0.0, table.ready_minutes / 60),
        max_kwh=capacity_kwh * highest.groupby(times["vehicle"]).transform("max").to_numpy(),
        goal_kwh=np.where(is_last, 0.0, capacity_kwh * np.nan_to_num(soc_target)),
        level_kwh=capacity_kwh * np.nan_to_num(soc_target, nan=table.soc_max),
        storing_kw=storing_kw(rated_kw, table.charge_efficiency),
        **fleet.taper(capacity_kwh),
    )


def _hours(times: pd.Series, clock: Clock) -> Floats:
    return clock.hours_from_start(pd.DatetimeIndex(times)) if len(times) else np.zeros(0)


def _refuse(log: pd.DataFrame, bad: Bools, path: File, text: str) -> None:
    if bad.any():
        raise InputError(f"{path.name}, line {listed(log['line'][bad], 5)}: {text}")


def _read(reader: Callable[..., pd.DataFrame], path: File, fleet: FleetReading) -> pd.DataFrame:
    # The scenario's own dates can decide whether the file gives the day or the month first.
    inputs = replace(fleet.inputs, clock=fleet.inputs.own_clock or fleet.inputs.clock)
    table, network = fleet.table, inputs.network
    options = LogOptions(
        **{key: getattr(table, key) for key in table.given(*LogOptions.model_fields)}
    )
    defaults = {key: getattr(table, key) for key in table.given(*_DEFAULTS)}
    known = {station.name: station.bus for station in fleet.stations}
    has_fallback = fleet.station >= 0 or bool(table.given("bus", "buses"))

    def read(notes: Notes) -> pd.DataFrame:
        def find_buses(texts: Texts) -> tuple[Ints, dict[str, str]]:
            if network.is_single_bus:
                notes.warn(path.name, "its buses are not used, because grid.network is not set")
                return np.zeros(len(texts), dtype=np.int64), {}
            found = network.find_buses(texts)
            _doubt_numbers(texts, found, network, path, notes)
            return found, {text: network.bus_problem(text) for text in texts[found < 0]}

        stations = known
        if table.station_buses:
            listed = inputs.path(table.station_buses)
            stations = read_station_buses(listed, notes, find_buses=find_buses) | known
        log = reader(
            *(path, options, inputs.clock, notes),
            defaults=defaults,
            find_buses=find_buses,
            stations=stations if stations and not has_fallback else None,
            need_bus=not has_fallback,
        )
        if table.station_buses and len(log) and not log["station"].isin(stations).any():
            notes.warn(path.name, f"no row has one of the stations of {table.station_buses}")
        by_station = log["station"].map(stations).to_numpy(float, na_value=-1).astype(np.int64)
        elsewhere = (log["bus"] >= 0) & log["station"].isin(known) & (log["bus"] != by_station)
        _refuse(log, elsewhere.to_numpy(), path, "the bus is not that of the [[station]]")
        return log.assign(bus=np.where(log["bus"] >= 0, log["bus"], by_station))

    what = (path, repr((options, defaults, known)), network, table.station_buses, has_fallback)
    log = inputs.remember((reader, *what), read)
    if fleet.index not in inputs.copies:
        return log
    bus = np.where(log["station"] != "", _buses(log, path, fleet), log["bus"])  # stations stay put
    return copied(log.assign(bus=bus), inputs.copies[fleet.index])


def _doubt_numbers(texts: Texts, found: Ints, network: Network, path: File, notes: Notes) -> None:
    """MATPOWER's bus 18 has the index 17, and a cell cannot show which of the two it means."""
    if np.isin(texts, network.bus_names).all() and (found >= 0).all():
        for text, bus in zip(texts, found, strict=True):
            if network.bus_names[bus] != text:
                notes.warn(
                    path.name,
                    f"a whole number is a bus's index, so {text} is {network.bus_label(bus)}, not "
                    f"the bus named {text}, "
                    f"whose index is {network.bus_index[network.bus_names == text][0]}.",
                )
                return


def _connection(log: pd.DataFrame, path: File, fleet: FleetReading) -> dict[str, Any]:
    """The columns of `Sessions` that say who is plugged in where."""
    numbers = {station.name: number for number, station in enumerate(fleet.stations)}
    station = log["station"].map(numbers).to_numpy(float, na_value=-1).astype(np.int64)
    if numbers and len(strays := log["station"][(station < 0) & (log["station"] != "")].unique()):
        text = f"stations with no [[station]] table have no limits: {listed(strays)}"
        fleet.inputs.notes.warn(path.name, text)
    return {
        "vehicle": log["vehicle"].to_numpy(object),
        "bus": _buses(log, path, fleet),
        "station": station,
        "logged_station": log["station"].to_numpy(object),
        "logged_point": log["connector"].to_numpy(np.int64),
        "phases": log["phases"].to_numpy(np.int64),
        "phase": log["phase"].to_numpy(np.int64) - 1,
        **{key: log[key].to_numpy(float) for key in ("max_charge_kw", "max_discharge_kw")},
        "priority": log["priority"].to_numpy(float),
    }


def _buses(log: pd.DataFrame, path: File, fleet: FleetReading) -> Ints:
    """Rows with no bus get the fleet's. A station's rows, or else a vehicle's, stay together."""
    bus: Ints = log["bus"].to_numpy(np.int64, copy=True)
    placed = bool(fleet.table.given("bus", "buses")) or fleet.station >= 0
    if not placed and not fleet.inputs.network.is_single_bus:
        remedy = "add a column of buses, or give the fleet `bus`, `station_buses`, or `buses = {}` "
        _refuse(log, bus < 0, path, f"no bus is given; {remedy}to spread it over the load buses")
    rows = log[bus < 0]
    is_idle = len(log) and not len(rows) and fleet.index not in fleet.inputs.copies
    for key in fleet.table.given("bus", "buses") if is_idle else ():
        text = f"the fleet's {key} has no effect, because every row has a bus or a known station."
        fleet.inputs.notes.warn(path.name, f'{text} `columns = {{ bus = "" }}` leaves them unread.')
    owner = ("station " + rows["station"]).where(rows["station"] != "", rows["vehicle"])
    codes, owners = pd.factorize(owner, sort=True)
    bus[bus < 0] = fleet.own_buses(len(owners))[codes]
    if fleet.table.buses is not None and len(rows):
        placement = _placement(rows, bus[log["bus"] < 0], fleet)
        fleet.inputs.notes.add(path.name, placement)
    return bus


def _placement(rows: pd.DataFrame, bus: Ints, fleet: FleetReading) -> str:
    """Describe where the vehicles were placed, because the verdict can depend on it."""
    at_station = rows["station"] != ""
    counts = {
        "station": rows["station"][at_station].nunique(),
        "vehicle": rows["vehicle"][~at_station].nunique(),
    }
    who = " and ".join(counted(n, word) for word, n in counts.items() if n)
    vehicles = rows["vehicle"].groupby(bus).nunique()
    text = f"{who} placed on {counted(len(vehicles), 'bus')}"
    buses = fleet.table.buses
    if not isinstance(buses, list | None) and (not buses.even or buses.share < 1):
        text += " at random, so `seed` moves them"
    label = fleet.inputs.network.bus_label(int(vehicles.idxmax()))
    text += f"; {label} has the most vehicles, {vehicles.max():,}"
    if counts["station"]:
        text += '. A station has one bus; `columns = { station = "" }` places each vehicle alone'
    return text
