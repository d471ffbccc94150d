"""A log of charging sessions, as one checked row per session."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import shown
from mosaik_ev.io.files import File
from mosaik_ev.io.log_columns import SESSION_NAMES
from mosaik_ev.io.log_rows import FindBuses, LogRows
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions

_BATTERY = ("capacity_kwh", "soc_arrival", "soc_target")


def read_sessions(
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
    """The usable sessions in input order, with `line` and each column that a log can have.

    A metered session has `energy_kwh` and NaN for its battery; any other has the reverse. `bus` is
    a position, or -1 where nothing gives one. `stations` maps the known stations to their buses.
    With `need_bus`, an empty cell in a column of buses is a fault unless something else gives one.
    """
    rows = LogRows(path, options, clock, notes, SESSION_NAMES, defaults)
    rows.require("arrival", "stay_hours" if rows.has("stay_hours") else "departure")
    if not any(map(rows.has, _BATTERY)):
        rows.require("energy_kwh", otherwise=f", nor for {listed(_BATTERY)}")
    elif not rows.has("energy_kwh"):
        rows.require(*_BATTERY, otherwise=", nor a metered energy_kwh")
    bus, station = rows.places(find_buses, stations, need_bus)
    times = rows.span("arrival", "departure")
    needs, metered = _needs(rows)
    max_charge_kw = rows.number("max_charge_kw")
    if not metered.all():
        rows.require("max_charge_kw")
    rows.need("max_charge_kw", max_charge_kw, ~metered)
    vehicle = _vehicles(rows)
    never = pd.DatetimeIndex(np.full(len(vehicle), np.datetime64("NaT", "ns")), tz="UTC")
    columns = {
        "vehicle": vehicle,
        "bus": bus,
        "station": station,
        "arrival": times["arrival"],
        "departure": times["departure"],
        "declared_departure": times.get("declared_departure", never.tz_convert(clock.start.tz)),
        **needs,
        "max_charge_kw": max_charge_kw,
        "max_discharge_kw": np.where(metered, 0.0, rows.number("max_discharge_kw", 0.0)),
        **rows.connection(),
    }
    rows.flag_overlaps(vehicle, times["arrival"], times["departure"], ~metered, "session")
    sessions = _without_duplicates(rows, columns)
    _describe(sessions, rows)
    return sessions


def _without_duplicates(rows: LogRows, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The usable rows. Exports that overlap give a session twice, which must not count twice."""
    table, choice = rows.table, rows.options.duplicates
    keys = ("arrival", "departure", "energy_kwh", "bus", "station", "vehicle")
    # Few sessions of a long log share their arrival, and only those need comparing.
    alike = columns["arrival"].duplicated(keep=False) & (columns["energy_kwh"] > 0)
    alike = np.flatnonzero(alike & ~rows.problems.bad & (choice != "keep"))
    log = pd.DataFrame({key: columns[key][alike] for key in keys}).set_axis(alike)
    # Equal rows with no name, station or seconds are how people write several equal vehicles.
    nameless = log["vehicle"] == [f"{table.row_word} {line}" for line in table.lines[log.index]]
    is_logged = (log["station"] != "") | (log["arrival"].dt.second > 0)
    log = log.assign(vehicle=log["vehicle"].mask(nameless & is_logged, ""))
    again = np.isin(np.arange(len(table)), log.index[log.duplicated()])
    if choice is None:
        rows.problems.flag(
            again,
            'the session repeats an earlier one. Set `duplicates = "drop"` to read it once, or '
            '"keep" to count both',
        )
    sessions = rows.usable(columns)
    if choice == "drop" and again.any():
        table.note(f"repeated sessions are read once: {table.list_lines(again, 2000)}")
        return sessions[~sessions["line"].isin(table.lines[again])].reset_index(drop=True)
    return sessions


def _needs(rows: LogRows) -> tuple[dict[str, Floats], Bools]:
    """A row's own battery data come first, then its metered energy, then the fleet's defaults."""
    own = {key: rows.written(key) for key in _BATTERY}
    battery = {key: rows.or_default(key, values) for key, values in own.items()}
    complete = ~np.isnan(list(battery.values())).any(axis=0)
    energy_kwh = rows.number("energy_kwh")
    states_soc = ~np.isnan(own["soc_arrival"])
    metered = ~np.isnan(energy_kwh) & ~(complete & states_soc)
    if rows.has("energy_kwh"):
        metered |= ~complete & ~states_soc
        rows.need("energy_kwh", energy_kwh, metered)
    for key, values in battery.items():
        rows.need(key, values, ~metered)
    rows.problems.flag(~metered & (battery["capacity_kwh"] == 0), "capacity_kwh must be above 0")
    if (both := ~metered & ~np.isnan(energy_kwh)).any():
        rows.table.note(f"{both.sum():,} rows have battery data, so their energy_kwh is not used")
    needs = {key: np.where(metered, np.nan, values) for key, values in battery.items()}
    return needs | {"energy_kwh": np.where(metered, energy_kwh, np.nan)}, metered


def _vehicles(rows: LogRows) -> Texts:
    table, vehicle = rows.table, rows.text("vehicle")
    if "vehicle" in rows.headers:
        marks = vehicle[table.empty(rows.headers["vehicle"][0]) & (vehicle != "")]
        if len(marks) > len(set(marks)):
            table.warn(
                f"{shown(marks[0])} is read as the name of one vehicle, which is placed at one "
                "bus. If it stands for no name, empty those cells."
            )
    if (nameless := vehicle == "").any():
        vehicle[nameless] = [f"{table.row_word} {line}" for line in table.lines[nameless]]
        table.note(f"{nameless.sum():,} rows name no vehicle, so each is a vehicle of its own")
    return vehicle


def _describe(sessions: pd.DataFrame, rows: LogRows) -> None:
    table, name, clock = rows.table, rows.table.name, rows.clock
    if sessions.empty:
        table.warn("the file has no sessions, so no session is in the horizon.")
        return
    arrival, departure = sessions["arrival"], sessions["departure"]
    inside = (arrival < clock.end) & ((departure > clock.start) | (arrival >= clock.start))
    span = f"{arrival.min():%Y-%m-%d %H:%M} to {departure.max():%Y-%m-%d %H:%M %Z}"
    text = f"{len(sessions):,} sessions of {sessions['vehicle'].nunique():,} vehicles, {span}"
    if sessions["energy_kwh"].notna().any():
        text += f"; {sessions['energy_kwh'].sum():,.3f} kWh metered"
    wanted = (sessions["soc_target"] - sessions["soc_arrival"]).clip(0) * sessions["capacity_kwh"]
    if wanted.notna().any():
        text += f"; {wanted.sum():,.3f} kWh wanted in batteries"
    table.note(f"{text}; {inside.sum():,} in the horizon")
    if not inside.any():
        table.warn(
            f"no session of {name} is in the horizon, which begins {clock.start:%Y-%m-%d %H:%M}. "
            f"Its sessions run from {span}."
        )
    _doubt_sessions(sessions[inside], rows)


def _doubt_sessions(sessions: pd.DataFrame, rows: LogRows) -> None:
    table = rows.table
    hours = (sessions["departure"] - sessions["arrival"]).dt.total_seconds() / 3600
    fast = (hours > 0) & (sessions["energy_kwh"] > sessions["max_charge_kw"] * hours)
    if fast.any():
        text = f"{fast.sum():,} metered sessions drew more than max_charge_kw, and keep their mean"
        far = (sessions["energy_kwh"] > 2 * sessions["max_charge_kw"] * hours)[fast].any()
        (table.warn if far else table.note)(
            f"{text} power of up to {(sessions['energy_kwh'] / hours)[fast].max():.4g} kW"
        )
    if (unrated := sessions["max_charge_kw"].isna()).any():
        table.warn(
            f"{unrated.sum():,} metered sessions have no max_charge_kw, so they keep their "
            "mean power and cannot be shifted. Real chargers draw more for a shorter time, so "
            "peaks are likely too low. Give the fleet a `max_charge_kw`."
        )
    if (long := (hours > 24 * 21)).any():
        lines = listed(sessions["line"][long].tolist())
        table.warn(
            f"sessions of over three weeks, in {rows.table.row_word} {lines}. Check their dates."
        )
