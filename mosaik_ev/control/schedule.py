"""A schedule from any tool, read onto a scenario's slots and units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mosaik_ev.control.log import Refusal
from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.battery import Values
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.grid.network import nearest_name
from mosaik_ev.io import Table, read_table
from mosaik_ev.io.column_units import column_unit
from mosaik_ev.io.files import File
from mosaik_ev.io.moments import read_times
from mosaik_ev.io.notes import Note, Notes
from mosaik_ev.io.objects import table_file
from mosaik_ev.io.units import Dimension
from mosaik_ev.scenario.cut_sessions import opening_sessions
from mosaik_ev.scenario.model import Scenario

_ROUNDING_KW = 0.01
_ROUNDING_SHARE = 1e-3
_ON_STEP = 1e-6
_NO_KEYS = (
    "A schedule takes no such key, so write its times like 2025-01-31T18:00+01:00 and its numbers "
    "like 1234.5."
)
_TABLES = ("schedule", "devices", "lost_load")


@dataclass(frozen=True, eq=False)
class Schedule:
    """Given setpoints for a whole run. A unit that has no rows follows its default rule."""

    vehicle_kw: Floats  # per slot
    start_kwh: Floats  # per session, where `soc` or `so_far_kwh` gives it; else NaN
    deferred_kwh: Floats  # per session, where the schedule leaves energy until after the end
    commands: Command  # of the stationary units, as steps by units
    shed_kw: Mapping[int, Floats] = field(default_factory=dict)  # ordinary and critical, per bus
    delayed_kw: Floats | None = None  # per slot, the charging that was delayed in an island
    vehicle_kvar: Floats | None = None  # as in `Setpoints`, for inverters that are dispatched
    unit_kvar: Floats | None = None
    unit_soc: Floats | None = None  # after each step, as steps by units; NaN where it is not stated
    absent: tuple[Refusal, ...] = ()  # power asked of vehicles that were not there
    files: Mapping[Path, str] = field(default_factory=dict)  # with their SHA-256
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, vehicle_kw: Floats) -> "Schedule":
        """A power per slot of the scenario's fleet. All other devices follow their rule."""
        steps = scenario.clock.steps
        return cls(
            vehicle_kw=vehicle_kw,
            start_kwh=np.full(len(scenario.fleet.sessions), np.nan),
            deferred_kwh=np.full(len(scenario.fleet.sessions), np.nan),
            commands=Command.open(steps, len(scenario.units)),
        )


def differs(asked_kw: Values, possible_kw: Values) -> Bools:
    """Whether two powers are further apart than a file's rounding explains."""
    apart_kw = np.abs(np.subtract(asked_kw, possible_kw))
    return np.asarray(apart_kw > np.maximum(_ROUNDING_KW, _ROUNDING_SHARE * np.abs(possible_kw)))


def read_schedule(given: Any, scenario: Scenario) -> Schedule:
    """Read a schedule from any tool onto the slots and units of `scenario`.

    `given` is the table of vehicles, as a file or a DataFrame. It may also be a folder, or a dict
    of DataFrames, with the tables `schedule`, `devices` and `lost_load`.

    Raises `InputError` for a missing column, an unknown name or time, or a repeated row.
    """
    files, notes = schedule_files(given), Notes()
    schedule = Schedule.of(scenario, np.zeros(len(scenario.fleet.slots)))
    for name, columns, read in (
        ("schedule", ("time", "vehicle", "power_kw"), _with_vehicles),
        ("devices", ("time", "device", "power_kw"), _with_units),
        ("lost_load", ("time", "bus", "lost_load_kw"), _with_shedding),
    ):
        if name in files:
            table = read_table(files[name], notes, expected=columns)
            for column in columns:
                table.column(column)
            try:
                schedule = read(schedule, table, scenario) if len(table) else schedule
            except InputError as error:
                if not re.search("`(date_|timezone|decimal)", str(error)):
                    raise
                raise InputError(f"{error}\n{_NO_KEYS}") from None
    return replace(schedule, files=notes.files, notes=tuple(notes.items))


def schedule_files(given: Any) -> Mapping[str, File]:
    """The tables that `read_schedule` reads, by their names."""
    if isinstance(given, str | PathLike):
        if not (path := Path(given)).is_dir():
            return {"schedule": path}
        found = (path / (name + suffix) for name in _TABLES for suffix in (".parquet", ".csv"))
        files = {file.stem: file for file in found if file.is_file()}
        if not files.keys() & {"schedule", "devices"}:
            raise InputError(
                f"{path} holds neither schedule.csv nor devices.csv; name the schedule's file"
            )
        return files
    tables = given if isinstance(given, Mapping) else {"schedule": given}
    if not tables or not all(
        name in _TABLES and isinstance(table, pd.DataFrame) for name, table in tables.items()
    ):
        raise InputError(
            "A schedule is a file, a folder, a DataFrame, or a dict of DataFrames with the keys "
            f"{', '.join(_TABLES)}."
        )
    return {name: table_file(table, name) for name, table in tables.items()}


def _with_vehicles(schedule: Schedule, table: Table, scenario: Scenario) -> Schedule:
    fleet, sessions, slots = scenario.fleet, scenario.fleet.sessions, scenario.fleet.slots
    step = _steps(table, scenario, "vehicle")
    power_kw = _numbers(table, "power_kw")
    names = table.text("vehicle")
    name_of_session, known = pd.factorize(sessions.vehicle)
    name = _find(table, "vehicle", names, list(known))
    row_key, slot_key = name, name_of_session[slots.session]
    if table.find("session") and not np.isnan(table.numbers("session")).all():
        row_key, slot_key = _sessions(table, name, name_of_session), slots.session
    else:
        _refuse_namesakes(table, names, sessions)
    row_key, slot_key = row_key * fleet.steps + step, slot_key * fleet.steps + slots.step
    keys, index = np.unique(np.r_[row_key, slot_key], return_inverse=True)
    of_row, of_slot = index[: len(table)], index[len(table) :]

    def per_key(key: Ints, values: Floats | None = None) -> Floats:
        return np.bincount(key, values, len(keys)).astype(float)

    session_count = per_key(of_slot)
    _refuse_repeats(table, of_row, session_count.clip(1)[of_row], names)
    is_absent = session_count[of_row] == 0
    # A vehicle's sessions in one step take a row each, in order of arrival, or share their rows.
    apart = (per_key(of_row) == session_count) & (session_count > 1)
    if apart.any():
        turn = np.empty_like(of_slot)
        by_arrival = sessions.arrival_h[slots.session].argsort(kind="stable")
        turn[by_arrival] = _turns(of_slot[by_arrival])
        turn = np.r_[_turns(of_row), turn] * apart[index]
        keys, index = np.unique(index * (turn.max() + 1) + turn, return_inverse=True)
        of_row, of_slot = index[: len(table)], index[len(table) :]
    weight = slots.share + 1e-12
    share = weight / per_key(of_slot, weight)[of_slot]
    vehicle_kw = per_key(of_row, power_kw)[of_slot] * share
    if table.find("delayed_kw"):
        delayed_kw = np.nan_to_num(_converted(table, "delayed_kw"))
        schedule = replace(schedule, delayed_kw=per_key(of_row, delayed_kw)[of_slot] * share)
    if sessions.dispatches_kvar.any() and table.find("reactive_kvar"):
        kvar = per_key(of_row, _reactive_kvar(table))[of_slot] * share
        kvar[~sessions.dispatches_kvar[slots.session]] = np.nan
        schedule = replace(schedule, vehicle_kvar=kvar)
    if table.find("deferred_kwh"):
        deferred_kwh, parked = np.full(len(sessions), np.nan), slots.count > 0
        stated_kwh = per_key(of_row, np.nan_to_num(table.numbers("deferred_kwh")))
        deferred_kwh[parked] = stated_kwh[of_slot[slots.last[parked]]]
        schedule = replace(schedule, deferred_kwh=deferred_kwh)
    absent = tuple(
        Refusal(int(step[row]), names[row], float(power_kw[row]), 0.0, "it is not plugged in")
        for row in np.flatnonzero(is_absent & differs(power_kw, 0.0))
    )
    start_kwh = schedule.start_kwh.copy()
    at_start = opening_sessions(scenario) | (sessions.wraps_from >= 0)
    slot = np.flatnonzero(at_start[slots.session])
    if len(slot):
        (soc, so_far_kwh), cut = np.full((2, len(keys)), np.nan), slots.session[slot]
        if table.find("soc"):
            soc[of_row] = _converted(table, "soc")
        if table.find("so_far_kwh"):
            so_far_kwh[of_row] = table.numbers("so_far_kwh")
        stated_kwh = soc[of_slot[slot]] * sessions.capacity_kwh[cut]
        stated_kwh = np.where(np.isnan(stated_kwh), so_far_kwh[of_slot[slot]], stated_kwh)
        # Idle steps may have no row, so a session's first stated energy is traced to its start.
        gain_kwh = sessions.stored_kwh(vehicle_kw[slot], fleet.step_hours, cut)
        gained_kwh = pd.Series(gain_kwh - slots.drain_kwh[slot]).groupby(cut).cumsum()
        start_kwh[cut] = (stated_kwh - gained_kwh).groupby(cut).transform("first")
    return replace(schedule, vehicle_kw=vehicle_kw, start_kwh=start_kwh, absent=absent)


def _sessions(table: Table, name: Ints, name_of_session: Ints) -> Ints:
    number = _numbers(table, "session")
    session = number.clip(1, len(name_of_session)).astype(np.int64) - 1
    wrong = (session + 1 != number) | (name_of_session[session] != name)
    if wrong.any():
        row = int(wrong.argmax())
        _refuse(
            table,
            row,
            f"session {number[row]:g} does not belong to vehicle {table.text('vehicle')[row]!r}; "
            "sessions count from 1 in the order of the input, or leave the column out",
        )
    return session


def _with_units(schedule: Schedule, table: Table, scenario: Scenario) -> Schedule:
    units = list(scenario.units.name)
    step = _steps(table, scenario, "device")
    power_kw = _numbers(table, "power_kw")
    names = table.text("device")
    unit = _find(table, "device", names, units)
    _refuse_repeats(table, unit * scenario.clock.steps + step, 1.0, names)
    stated = table.numbers("on") if table.find("on") else np.full(len(table), np.nan)
    on = np.zeros((scenario.clock.steps, len(units)), dtype=bool)
    on[step, unit] = np.where(np.isnan(stated), power_kw > 0, stated != 0)
    table_kw = np.full(on.shape, np.nan)
    table_kw[:, np.unique(unit)] = 0.0
    table_kw[step, unit] = power_kw
    if scenario.units.dispatches_kvar.any() and table.find("reactive_kvar"):
        kvar = np.full(on.shape, np.nan)
        kvar[step, unit] = _reactive_kvar(table)
        kvar[:, ~scenario.units.dispatches_kvar] = np.nan
        schedule = replace(schedule, unit_kvar=kvar)
    if scenario.clock.cyclic and table.find("soc"):
        soc = np.full(on.shape, np.nan)
        soc[step, unit] = _converted(table, "soc")
        schedule = replace(schedule, unit_soc=soc)
    return replace(schedule, commands=Command(table_kw, on))


def _reactive_kvar(table: Table) -> Floats:
    """Return the column of reactive power, in which an empty cell is 0."""
    return np.nan_to_num(table.numbers("reactive_kvar"))


def _with_shedding(schedule: Schedule, table: Table, scenario: Scenario) -> Schedule:
    """Add the load that a run shed on purpose. It is still served if the units have power left."""
    network, step, cells = scenario.network, _steps(table, scenario, "bus"), table.text("bus")
    bus = network.find_buses(cells)
    if (bus < 0).any():
        _refuse(table, int(bus.argmin()), network.bus_problem(cells[bus.argmin()]))
    _refuse_repeats(table, bus * scenario.clock.steps + step, 1.0, cells)
    lost_kw = _numbers(table, "lost_load_kw")
    has_critical = table.find("lost_critical_kw")
    critical_kw = _numbers(table, "lost_critical_kw") if has_critical else np.zeros(len(table))
    steps, row = np.unique(step, return_inverse=True)
    shed_kw = np.zeros((len(steps), 2, network.bus_count))
    shed_kw[row, 0, bus], shed_kw[row, 1, bus] = lost_kw - critical_kw, critical_kw
    for at, own_kw in zip(steps.tolist(), shed_kw, strict=True) if network.per_phase else ():
        demand = scenario.demand(range(at, at + 1))  # a bus's terminals share in proportion
        load_kw = np.r_[demand.ordinary_kw, demand.critical_kw]
        whole_kw = network.per_whole_bus(load_kw)[:, network.whole_bus]
        own_kw[:] = own_kw[:, network.whole_bus] * load_kw / whole_kw.clip(1e-12)
    return replace(schedule, shed_kw=dict(zip(steps.tolist(), shed_kw.clip(0), strict=True)))


def _steps(table: Table, scenario: Scenario, owner: str) -> Ints:
    """Return each row's step. A repeated local hour is read in the order of each `owner`'s rows."""
    clock = scenario.clock
    times = read_times(table, "time", clock, within=table.text(owner))
    position = clock.hours_from_start(times) / clock.step_hours
    step = np.rint(position).astype(np.int64)
    wrong = (np.abs(position - step) > _ON_STEP) | (step < 0) | (step >= clock.steps)
    if wrong.any():
        row = int(wrong.argmax())
        _refuse(
            table,
            row,
            f"{times[row].isoformat()} is not the start of a step; steps are "
            f"{clock.step_seconds / 60:g} minutes long and start from {clock.start.isoformat()} "
            f"to {clock.time_of(clock.steps - 1).isoformat()}",
        )
    return step


def _converted(table: Table, column: str) -> Floats:
    """A column of power in kW, or of shares of 1, whichever unit the file shows for it."""
    header, wanted = table.column(column), Dimension.SHARE if column == "soc" else Dimension.POWER
    remedy = f"Give {column} in {wanted.value}, and show no other unit for it."
    unit = column_unit(table, header, [wanted], remedy)
    if unit and unit.dimension is not wanted:
        raise InputError(f"{table.name}: {header} is in {unit.text}. {remedy}")
    return table.numbers(header, unit=unit) * (unit.factor if unit else 1.0)


def _numbers(table: Table, column: str) -> Floats:
    values = _converted(table, column) if column.endswith("_kw") else table.numbers(column)
    if not np.isfinite(values).all():
        _refuse(table, int(np.isfinite(values).argmin()), f"{column} needs a number")
    return values


def _find(table: Table, kind: str, names: Texts, known: Sequence[str]) -> Ints:
    position = {name: index for index, name in enumerate(known)}
    code, distinct = pd.factorize(names)
    found: Ints = np.array([position.get(name, -1) for name in distinct], dtype=np.int64)[code]
    if (found < 0).any():
        name = names[found.argmin()]
        hint = nearest_name(name, known[:10_000]) or "; use the names that `run` writes"
        _refuse(table, int(found.argmin()), f"{kind} {name!r} is not in the scenario{hint}")
    return found


def _turns(key: Ints) -> Ints:
    """Return how often each key has occurred before."""
    return np.asarray(pd.Series(key).groupby(key).cumcount(), dtype=np.int64)


def _refuse_namesakes(table: Table, names: Texts, sessions: Sessions) -> None:
    fleets = pd.Series(sessions.fleet).groupby(sessions.vehicle).nunique()
    shared = pd.Index(names).isin(fleets.index[fleets > 1])
    if shared.any():
        row = int(shared.argmax())
        _refuse(table, row, f"several fleets have a vehicle {names[row]!r}; add the column session")


def _refuse_repeats(table: Table, key: Ints, allowed: Values, names: Texts) -> None:
    repeated = _turns(key) >= allowed
    if repeated.any():
        row = int(repeated.argmax())
        _refuse(table, row, f"{names[row]!r} already has a row for this time; remove one")


def _refuse(table: Table, row: int, problem: str) -> NoReturn:
    raise InputError(f"{table.name}, line {table.lines[row]}: {problem}.")
