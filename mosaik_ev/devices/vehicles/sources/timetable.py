"""A depot's timetable of trips, and the table that places stations at buses."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io import read_table
from mosaik_ev.io.cells import shown
from mosaik_ev.io.files import File
from mosaik_ev.io.log_columns import TRIP_NAMES
from mosaik_ev.io.log_rows import FindBuses, LogRows, locate_buses
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions
from mosaik_ev.io.problems import Problems


def read_trips(
    path: File,
    options: LogOptions,
    clock: Clock,
    notes: Notes,
    *,
    defaults: Mapping[str, object],
    find_buses: FindBuses | None,
    stations: Mapping[str, int] | None = None,
    need_bus: bool = True,
) -> pd.DataFrame:
    """The usable trips in input order. `bus` and `station` are where a trip ends.

    Battery and charger data need be in only one of a vehicle's rows. `soc_initial` and
    `soc_target` are NaN where neither the file nor `defaults` gives them.
    """
    rows = LogRows(path, options, clock, notes, TRIP_NAMES, defaults)
    rows.require("vehicle", "departure", "arrival")
    if not rows.has("distance_km"):
        rows.require("trip_kwh", otherwise=" or distance_km")
    elif not rows.has("trip_kwh"):
        rows.require("kwh_per_km", otherwise=", which turns distance_km into energy")
    rows.require("capacity_kwh", "max_charge_kw")
    vehicle = rows.text("vehicle")
    rows.problems.flag(vehicle == "", "vehicle is empty")
    bus, station = rows.places(find_buses, stations, need_bus)
    times = rows.span("departure", "arrival", past_24=True)
    columns = {
        "vehicle": vehicle,
        "bus": bus,
        "station": station,
        "departure": times["departure"],
        "arrival": times["arrival"],
        "trip_kwh": _trip_kwh(rows, vehicle),
        **_batteries(rows, vehicle),
        **rows.connection(),
    }
    rows.flag_overlaps(vehicle, times["departure"], times["arrival"], vehicle != "", "trip")
    trips = rows.usable(columns)
    _describe(trips, rows)
    return trips


def _of_vehicle(rows: LogRows, key: str, vehicle: Texts, absent: float = np.nan) -> Floats:
    """A row's own value, else the first among its vehicle's rows, else the fleet's."""
    values = pd.Series(rows.written(key))
    if key in rows.headers:
        values = values.fillna(values.groupby(vehicle).transform("first"))
    return rows.or_default(key, values.to_numpy(), absent)


def _trip_kwh(rows: LogRows, vehicle: Texts) -> Floats:
    own, distance_km = rows.written("trip_kwh"), rows.number("distance_km")
    if "kwh_per_km" in rows.defaults and len(own) and not np.isnan(own).any():
        rows.table.warn("the fleet's kwh_per_km has no effect, because every row has its trip_kwh.")
    driven = distance_km * _of_vehicle(rows, "kwh_per_km", vehicle)
    trip_kwh = rows.or_default("trip_kwh", np.where(np.isnan(own), driven, own))
    rows.problems.flag(
        np.isnan(trip_kwh) & ~rows.problems.bad,
        "the trip has no trip_kwh, nor both distance_km and kwh_per_km",
    )
    return trip_kwh


def _batteries(rows: LogRows, vehicle: Texts) -> dict[str, Floats]:
    found = {
        key: _of_vehicle(rows, key, vehicle)
        for key in ("capacity_kwh", "soc_initial", "max_charge_kw")
    }
    rows.need("capacity_kwh", found["capacity_kwh"])
    rows.need("max_charge_kw", found["max_charge_kw"])
    rows.problems.flag(found["capacity_kwh"] == 0, "capacity_kwh must be above 0")
    for key in ("capacity_kwh", "soc_initial"):
        first = pd.Series(found[key]).groupby(vehicle).transform("first").to_numpy()
        rows.problems.flag(
            np.abs(found[key] - first) > 1e-9, f"{key} differs from the vehicle's first row"
        )
    return found | {
        "soc_target": rows.number("soc_target"),
        "max_discharge_kw": _of_vehicle(rows, "max_discharge_kw", vehicle, 0.0),
    }


def _describe(trips: pd.DataFrame, rows: LogRows) -> None:
    table, name, clock = rows.table, rows.table.name, rows.clock
    if trips.empty:
        table.warn("the file has no trips, so the fleet has no vehicles.")
        return
    inside = (trips["departure"] < clock.end) & (trips["arrival"] >= clock.start)
    span = (
        f"{trips['departure'].min():%Y-%m-%d %H:%M} to {trips['arrival'].max():%Y-%m-%d %H:%M %Z}"
    )
    table.note(
        f"{len(trips):,} trips of {trips['vehicle'].nunique():,} vehicles, {span}; "
        f"{trips['trip_kwh'].sum():,.3f} kWh; {inside.sum():,} in the horizon"
    )
    if not inside.any():
        table.warn(f"no trip of {name} is in the horizon. Its trips run from {span}.")


def read_station_buses(path: File, notes: Notes, *, find_buses: FindBuses) -> dict[str, int]:
    """The position of each station's bus, from a table with the columns `station` and `bus`."""
    names = {"station": (*TRIP_NAMES["station"], "name", "id"), "bus": TRIP_NAMES["bus"]}
    table = read_table(path, notes, expected=[*names["station"], *names["bus"]])
    station, bus_text = (table.text(table.find(*usual) or key) for key, usual in names.items())
    if not len(table):
        raise InputError(f"{table.name} lists no stations. Add a row for each, with its bus.")
    problems = Problems(table)
    problems.flag(station == "", "station is empty")
    problems.flag(bus_text == "", "bus is empty")
    bus = locate_buses(bus_text, find_buses, problems)
    first = pd.Series(bus).groupby(station).transform("first").to_numpy()
    problems.flag(
        (bus != first) & ~problems.bad,
        lambda row: f"station {shown(station[row])} already has another bus. Keep one of them",
    )
    problems.refuse()
    table.note(f"{len(set(station)):,} stations at {len(set(bus)):,} buses")
    return dict(zip(station, bus.tolist(), strict=True))
