"""What the simulators send one another, in the form that docs/simulators.md describes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mosaik_ev.control.log import Log
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.units import Units
from mosaik_ev.plant.codec import SavedStates, decode, encode
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.units import UnitsOutput
from mosaik_ev.plant.vehicles import VehicleOutput

Message = TypeVar("Message")

# The fields whose key in a message is another word.
_KEYS = {"session": "stay", "last_session": "last_stay", "forming_units": "formers"}
_FIELDS = {key: name for name, key in _KEYS.items()}


@dataclass(frozen=True, eq=False)
class FleetState:
    """The vehicles' part of the state: the sessions of this step, and those of the last."""

    step: int
    session: Ints
    vehicle_kwh: Floats
    last_session: Ints
    last_vehicle_kwh: Floats
    last_done_h: Floats | None = None
    asked_kw: Floats | None = None  # by an external controller; NaN where it has asked nothing

    def entered_in(self, state: State) -> State:
        vehicle_kwh, done_h = state.vehicle_kwh.copy(), state.done_h
        vehicle_kwh[self.session] = self.vehicle_kwh
        vehicle_kwh[self.last_session] = self.last_vehicle_kwh
        if self.last_done_h is not None:
            done_h = done_h.copy()
            done_h[self.last_session] = self.last_done_h
        return replace(state, vehicle_kwh=vehicle_kwh, done_h=done_h)


@dataclass(frozen=True, eq=False)
class UnitsState:
    """The state of the kinds that the Units simulator runs."""

    step: int
    states: SavedStates

    def entered_in(self, state: State) -> State:
        return replace(state, units={**state.units, **self.states})


@dataclass(frozen=True, eq=False)
class FleetAccount:
    output: VehicleOutput
    is_commanded: bool  # somebody sent it setpoints
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class UnitsAccount:
    output: UnitsOutput
    is_commanded: bool


@dataclass(frozen=True, eq=False)
class DispatchAccount:
    """What the recorder needs to know of the dispatch, once the last step is over."""

    strategy: str
    log: Log
    files: dict[str, str]  # a schedule's, with their SHA-256
    foreign_bus: Ints  # the foreign loads that it planned for, as steps by loads
    foreign_kw: Floats
    foreign_kvar: Floats
    live: Floats | None = None  # the means of the live inputs, in the form of `live.stated`


def to_message(value: Any, units: Units) -> Any:
    """Return a record as plain data. Setpoints and states have a key for each kind of unit."""
    data = encode(value)
    if isinstance(value, Setpoints):
        command = data.pop("units")
        for kind in units.kinds:
            data[f"{kind.label}_kw"] = command["power_kw"][units.rows[kind.key]]
            if kind.is_switched:
                data[f"{kind.label}_on"] = command["on"][units.rows[kind.key]]
    if isinstance(value, UnitsState):
        states = data.pop("states")
        for kind in (kind for kind in units.kinds if kind.key in states):
            columns = states[kind.key].items()
            data[f"{kind.label}s"] = [
                {name: None if np.isnan(values[row]) else values[row] for name, values in columns}
                for row in range(len(kind))
            ]
    return _renamed(data, _KEYS)


def from_message(record: type[Message], data: Any, units: Units) -> Message:
    """Return the record that `data` stands for, unless it came by reference and is one already."""
    if isinstance(data, record):
        return data
    if record is Setpoints:
        of_units = {f"{kind.label}_{part}" for kind in units.kinds for part in ("kw", "on")}
        rest = {key: value for key, value in data.items() if key not in of_units}
        data = rest | {"units": _command(data, units)}
    if record is UnitsState:
        rows = {kind.key: data.get(f"{kind.label}s") for kind, _ in units.present}
        states = {
            k: {n: [unit[n] for unit in own] for n in own[0]} for k, own in rows.items() if own
        }
        data = {"step": data["step"], "states": states}
    return decode(record, _renamed(data, _FIELDS))


def _renamed(data: Any, names: Mapping[str, str]) -> Any:
    if not isinstance(data, Mapping):
        return data
    return {names.get(key, key): value for key, value in data.items()}


def _command(data: Mapping[str, Any], units: Units) -> Command:
    """Collect the units' setpoints. A kind that has none follows its default behaviour."""
    command = Command.open(len(units))
    for kind, rows in units.present:
        for part, values in (("kw", command.power_kw), ("on", command.on)):
            given = data.get(key := f"{kind.label}_{part}", ())
            if len(given) not in (0, len(kind)):
                raise InputError(
                    f"The setpoints have {len(given)} values for `{key}`, where {len(kind)} are "
                    f"needed. Give the dispatcher and the devices the same `{kind.key}` tables."
                )
            if len(given):
                values[rows] = given
    return command
