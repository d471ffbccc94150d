"""Vehicles and stationary units as one table of batteries, in the kernels' units.

A battery's energy is what it has gained since the horizon began, in kW x steps. Trips are folded
into its floor and ceiling.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.flexibility import Batteries
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.optimization.decomposition.inverters import InverterSlots
from mosaik_ev.optimization.decomposition.kernels.reach import (
    accumulate,
    charge_at_once,
    keep_within,
    lower_floors,
)
from mosaik_ev.optimization.decomposition.scope import GaveUp
from mosaik_ev.optimization.decomposition.stationary import stationary
from mosaik_ev.optimization.inverters import Inverters
from mosaik_ev.optimization.problem import Problem, energy_band_kwh

STORED, DRAWN, WEAR_IN, WEAR_OUT, SIZE = range(5)  # the columns of `BatteryTable.terms`
UNIT_SIZE_KW = 10.0
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Ports:
    """Groups of batteries with the same bus, power factor and limited station.

    A *cell* is a port in a step.
    """

    bus: Ints
    kva_per_kw: NDArray[np.complex128]  # 1j at the last ports, whose "kW" are inverters' kvar
    station: Ints  # -1 unless it has a limit

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class BatteryTable:
    """Vehicles come first, with the fleet's slots in order, and then the stationary units."""

    # Per battery
    count: Ints  # of slots
    terms: Floats
    # Per slot
    cell: Ints
    most_in: Floats
    most_out: Floats
    floor: Floats
    ceiling: Floats
    gain: Floats  # a factor on `STORED`; empty if it is 1 throughout
    inverters: InverterSlots | None = None

    @cached_property
    def edges(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.count)]).astype(np.int64)

    @property
    def limits(self) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        """The arrays per slot, as the kernels take them."""
        return self.cell, self.most_in, self.most_out, self.floor, self.ceiling

    def cell_sums(self, values: Floats, cells: int) -> Floats:
        return np.bincount(self.cell, values, cells).astype(float)

    def energy(self, power_kw: Floats) -> Floats:
        """Return the energy that each slot's battery has gained by the end of that slot."""
        energy = np.empty(len(power_kw))
        accumulate(self.edges, self.terms, power_kw, energy, self.gain)
        return energy

    def within_band(self, power_kw: Floats) -> Floats:
        """Return this power, corrected where the energy would leave its floor or ceiling."""
        power_kw = power_kw.copy()
        keep_within(self.edges, self.terms, *self.limits[1:], power_kw, self.gain)
        return power_kw

    def with_wear(self, share: float, more: float = 0.0) -> "BatteryTable":
        """Return a copy with this share of the wear costs, plus `more` per kWh in or out."""
        terms = self.terms.copy()
        terms[:, [WEAR_IN, WEAR_OUT]] = share * terms[:, [WEAR_IN, WEAR_OUT]] + more
        return replace(self, terms=terms)


def lay_out(problem: Problem) -> tuple[BatteryTable, Ports]:
    """Return the problem's batteries and ports.

    Every floor is lowered to what full power can reach, so later steps can ignore unreachable
    energy. Raises `GaveUp` if a vehicle cannot keep its energy limits or make a trip.
    """
    sessions, steps = problem.fleet.sessions, problem.clock.steps
    batteries, units_of = stationary(problem), problem.units
    limited = np.append(np.isfinite(problem.fleet.station_max_kw), False)
    station = np.where(sessions.station < len(limited), sessions.station, -1)
    ports, port = _ports(
        np.concatenate([sessions.bus, units_of.bus[batteries.rows]]),
        np.concatenate([sessions.kvar_per_kw, units_of.kvar_per_kw[batteries.rows]]),
        np.where(limited[station], station, -1),
    )
    if inverters := Inverters.of(problem):
        ports = _with_reactive_ports(ports, np.unique(inverters.bus))
    units = _vehicles(problem, port, len(ports))
    if batteries.rows.any():
        cell = np.arange(steps)[:, None] * len(ports) + port[len(sessions) :]
        parts = units, _stationary(batteries, cell, problem.clock.step_hours)
        names = [column.name for column in fields(BatteryTable) if column.name != "inverters"]
        joined: Any = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        units = BatteryTable(*joined)
        if not np.allclose(units.gain, 1, rtol=1e-12, atol=0):
            units = replace(units, gain=np.r_[np.ones(len(problem.fleet.slots)), units.gain])
        else:
            units = replace(units, gain=np.zeros(0))
    if lower_floors(units.edges, units.terms, *units.limits[1:], units.gain) > _ROUNDING:
        raise GaveUp("a vehicle cannot keep its state-of-charge limits between sessions")
    _refuse_stranded(problem, units)
    if inverters:
        units = _with_inverters(problem, units, inverters, batteries.rows, len(ports))
    return units, ports


def reactive_cells(inverters: Inverters, port_count: int) -> Ints:
    """Return the cell of each group of inverters."""
    buses, port = np.unique(inverters.bus, return_inverse=True)
    return np.asarray((inverters.step + 1) * port_count - len(buses) + port)


def _with_reactive_ports(ports: Ports, buses: Ints) -> Ports:
    return Ports(
        np.r_[ports.bus, buses],
        np.r_[ports.kva_per_kw, np.full(len(buses), 1j)],
        np.r_[ports.station, np.full(len(buses), -1)],
    )


def _with_inverters(
    problem: Problem, units: BatteryTable, inverters: Inverters, rows: Bools, port_count: int
) -> BatteryTable:
    """`rows` marks the stationary units that are batteries in the table."""
    steps, unit, step = problem.clock.steps, inverters.unit, inverters.unit_step
    of_units = len(problem.fleet.slots) + (np.cumsum(rows) - 1)[unit] * steps + step
    idle_kw = (problem.units.baseline_kw(range(steps)) * problem.units.sign)[step, unit]
    slot, cell = np.r_[inverters.slot, of_units], reactive_cells(inverters, port_count)
    centre_kw = np.r_[np.zeros(len(inverters.slot)), -idle_kw]
    terms, battery = units.terms.copy(), np.searchsorted(units.edges, slot, side="right") - 1
    np.maximum.at(terms[:, SIZE], battery, _size(inverters.rated_kva))
    slots = InverterSlots(slot, cell[inverters.group], inverters.rated_kva, centre_kw)
    return replace(units, terms=terms, inverters=slots)


def uncontrolled_kw(problem: Problem, units: BatteryTable) -> Floats:
    """Return the power per slot without control: vehicles charge at once, at full power."""
    level, power_kw = np.zeros((2, len(units.cell)))
    fleet = problem.fleet
    wanted = np.minimum(fleet.sessions.wanted_kwh, fleet.sessions.max_kwh) - origin_kwh(problem)
    level[: len(fleet.slots)] = (wanted / fleet.step_hours)[fleet.slots.session]
    level[len(fleet.slots) :] = (
        np.ravel(stationary(problem).left_alone_kwh, order="F") / fleet.step_hours
    )
    charge_at_once(units.edges, units.terms, units.most_in, level, power_kw, units.gain)
    return power_kw


def least_kwh(sessions: Sessions) -> tuple[Floats, Floats]:
    """Return each session's least energy while plugged in, and at departure for the next trip."""
    # The minimum only limits V2G.
    during = np.where(sessions.max_discharge_kw > 0, energy_band_kwh(sessions)[0], 0.0)
    trip_kwh = np.where(
        sessions.trip_kwh > 0, sessions.trip_kwh + sessions.stranded_below_kwh, -np.inf
    )
    return during, np.maximum(during, trip_kwh)


def _ports(bus: Floats, kvar_per_kw: Floats, station: Ints) -> tuple[Ports, Ints]:
    station = np.concatenate([station, np.full(len(bus) - len(station), -1)])
    ratios, ratio = np.unique(kvar_per_kw, return_inverse=True)
    key = (bus.astype(np.int64) * len(ratios) + ratio) * (station.max(initial=0) + 2) + station
    _, first, port = np.unique(key, return_index=True, return_inverse=True)
    return Ports(bus[first].astype(np.int64), 1 + 1j * kvar_per_kw[first], station[first]), port


def _in_order(problem: Problem) -> tuple[Ints, Bools]:
    """Return the sessions that have slots, in slot order, and which are a battery's first."""
    slots = problem.fleet.slots
    present = np.flatnonzero(slots.count > 0)
    order = present[np.argsort(slots.first[present], kind="stable")]
    return order, problem.fleet.sessions.previous[order] < 0


def origin_kwh(problem: Problem) -> Floats:
    """Return, per session, the energy that its battery would hold had it never been plugged in."""
    sessions = problem.fleet.sessions
    order, begins = _in_order(problem)
    used_kwh = np.cumsum(sessions.trip_kwh[order]) - sessions.trip_kwh[order]
    first = np.flatnonzero(begins)[np.cumsum(begins) - 1]
    held_kwh = np.zeros(len(sessions))
    held_kwh[order] = sessions.start_kwh[order][first] - (used_kwh - used_kwh[first])
    return held_kwh


def _vehicles(problem: Problem, port: Ints, port_count: int) -> BatteryTable:
    fleet, sessions, slots = problem.fleet, problem.fleet.sessions, problem.fleet.slots
    order, begins = _in_order(problem)
    ends = np.roll(begins, -1)
    battery, last = np.cumsum(begins) - 1, order[ends]
    from_kwh = origin_kwh(problem)

    def level(kwh: Floats) -> Floats:
        return (kwh - from_kwh) / fleet.step_hours

    _, most_kwh = energy_band_kwh(sessions)
    during_kwh, leaving_kwh = least_kwh(sessions)
    required_kwh = np.maximum(leaving_kwh, np.maximum(sessions.target_kwh, sessions.keep_kwh))
    floor = level(during_kwh)[slots.session]
    floor[slots.last[order]] = level(required_kwh)[order]
    terms = np.empty((len(last), 5))
    terms[:, STORED], terms[:, DRAWN] = sessions.stored_per_kw(1.0, last)
    terms[:, WEAR_IN] = problem.per_session("charge_wear_cost_per_kwh")[last]
    terms[:, WEAR_OUT] = problem.per_session("wear_cost_per_kwh")[last]
    terms[:, SIZE] = _size(np.maximum(sessions.max_charge_kw, sessions.max_discharge_kw)[last])
    return BatteryTable(
        count=np.bincount(battery, slots.count[order]).astype(np.int64),
        terms=terms,
        cell=slots.step * port_count + port[slots.session],
        most_in=slots.charge_kw,
        most_out=slots.discharge_kw,
        floor=floor,
        ceiling=level(most_kwh)[slots.session],
        gain=np.zeros(0),
    )


def _stationary(batteries: Batteries, cell: Ints, hours: float) -> BatteryTable:
    floor_kwh = batteries.floor_kwh.astype(float)
    floor_kwh[-1] = np.maximum(floor_kwh[-1], batteries.keep_kwh)
    terms = np.empty((cell.shape[1], 5))
    terms[:, STORED], terms[:, DRAWN] = batteries.efficiency_in, 1 / batteries.efficiency_out
    terms[:, WEAR_IN] = terms[:, WEAR_OUT] = batteries.cost_per_kwh
    terms[:, SIZE] = _size(np.maximum(batteries.max_in_kw, batteries.max_out_kw).max(axis=0))
    powers_kw = batteries.max_in_kw, batteries.max_out_kw
    levels = floor_kwh / hours, batteries.ceiling_kwh / hours
    tables: tuple[Any, ...] = cell, *powers_kw, *levels, np.asarray(batteries.gain, dtype=float)
    return BatteryTable(
        np.full(len(terms), len(cell)), terms, *(table.T.ravel() for table in tables)
    )


def _size(rated_kw: Floats) -> Floats:
    """A battery takes a share of each correction in proportion to its power."""
    return np.maximum(rated_kw, 0.1) / UNIT_SIZE_KW


def _refuse_stranded(problem: Problem, units: BatteryTable) -> None:
    """Give up if a vehicle would be stranded: the table does not model the energy of its rescue."""
    fleet, sessions = problem.fleet, problem.fleet.sessions
    left = sessions.previous[(sessions.previous >= 0) & (fleet.slots.count > 0)]
    left = left[sessions.trip_kwh[left] > 0]
    if len(left):
        held_kwh = units.floor[fleet.slots.last[left]] * fleet.step_hours
        after_kwh = held_kwh + (origin_kwh(problem) - sessions.trip_kwh)[left]
        if (after_kwh < sessions.stranded_below_kwh[left] - _ROUNDING).any():
            raise GaveUp("a vehicle cannot charge enough for a trip")
