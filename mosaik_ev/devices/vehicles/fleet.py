"""A fleet on the time grid: its sessions, stations and slots.

Energy belongs to a vehicle; power belongs to a *slot*: one session in one step. Only plugged-in
steps are stored. Times are hours from the start of the horizon, and buses are positions.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.records import Immutable, with_arrays
from mosaik_ev.devices.battery import taper_line
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.grid.terminals import phase_shares

_INSTANT_STEPS = 1e-9  # a time this close to a step's edge is on it
_BLOCK_SLOTS = 1 << 16


@dataclass(frozen=True, eq=False)
class Driving:
    """Per step, the parked share and driving energy of a fleet that is one aggregate battery."""

    parked_share: Floats
    drain_kwh: Floats


@dataclass(frozen=True)
class Station:
    name: str
    bus: int
    points: int | None = None  # None: one for every vehicle
    point_kw: float = math.inf
    max_kw: float = math.inf
    swap_hours: float | None = None  # None: a vehicle holds its point until it leaves
    swaps_at_once: int | None = None
    phase_kva: float = math.inf  # on each phase

    @property
    def can_delay(self) -> bool:
        """Whether its vehicles may have to wait for each other."""
        return self.points is not None or min(self.max_kw, self.phase_kva) < math.inf


@dataclass(frozen=True)
class Swap:
    """A station whose vehicles give up their points when they finish charging."""

    station: int
    points: int
    hours: float  # from one vehicle's finish until the next can charge
    at_once: int | None = None  # how many swaps can be under way; None for any number


@dataclass(frozen=True, eq=False)
class Slots:
    """A row per session and step. A battery's slots are adjacent, and in order of time."""

    session: Ints
    step: Ints
    share: Floats  # the part of the step in which it is plugged in
    charge_kw: Floats  # limits, as means of the step
    discharge_kw: Floats
    drain_kwh: Floats
    first: Ints  # per session: its first slot
    count: Ints  # per session: its number of slots; 1, with a share of 0, at zero length

    def __len__(self) -> int:
        return len(self.session)

    @property
    def last(self) -> Ints:
        """Per session, its last slot. It has no meaning where `count` is 0."""
        return self.first + self.count - 1

    def in_blocks(self, formula: Callable[[slice], Floats]) -> Floats:
        """A value per slot, a block at a time, so that a year's temporaries stay small."""
        return _in_blocks(formula, len(self))


def _in_blocks(formula: Callable[[slice], Floats], count: int) -> Floats:
    values = np.empty(count)
    for start in range(0, count, _BLOCK_SLOTS):
        block = slice(start, start + _BLOCK_SLOTS)
        values[block] = formula(block)
    return values


@dataclass(frozen=True, eq=False)
class Fleet(Immutable):
    """All of a scenario's sessions, on its time grid."""

    sessions: Sessions
    steps: int
    step_hours: float
    driving: Mapping[int, Driving] = field(default_factory=dict)  # by session number
    dimmed_kw: Floats | None = None  # per step, a cap on every charger; inf for none
    joint_dimmed_kw: Floats | None = None  # the same under a joint floor: a power that all can keep
    station_max_kw: Floats = field(default_factory=lambda: np.zeros(0))  # inf for none
    swaps: tuple[Swap, ...] = ()  # their slots' limits are those of a vehicle that has a point
    away_kwh: float = 0.0  # driven in the horizon by vehicles that have no session in it
    # Per station, the limit on each phase where `station_max_kw` does not keep it; else inf.
    station_phase_kva: Floats = field(default_factory=lambda: np.zeros(0))
    # By session number, what a plan expects volt-watt to allow: rows of kW drawn and fed, by step.
    caps_kw: Mapping[int, Floats] = field(default_factory=dict)

    @cached_property
    def limits_phases(self) -> bool:
        return bool(np.isfinite(self.station_phase_kva).any())

    @cached_property
    def station_limits(self) -> tuple[Floats, Floats]:
        """The stations' limits, and what a kW of each session counts towards them.

        Both have a column for the total in kW and, with `limits_phases`, one for each phase in kVA.
        """
        sessions, total_kw = self.sessions, self.station_max_kw[:, None]
        if not self.limits_phases:
            return total_kw, np.ones((len(sessions), 1))
        kva_per_kw = np.hypot(1, sessions.kvar_per_kw)[:, None]
        per_phase = phase_shares(sessions.phases, sessions.phase) * kva_per_kw
        phase_kva = self.station_phase_kva[:, None].repeat(3, axis=1)
        return np.c_[total_kw, phase_kva], np.c_[np.ones(len(sessions)), per_phase]

    def select(self, rows: Ints) -> "Fleet":
        return replace(self, sessions=self.sessions.select(rows))

    def in_steps(self, steps: range, sessions: Sessions) -> "Fleet":
        """Return a fleet of these steps alone. The times of `sessions` count from the first."""
        at = itemgetter(slice(steps.start, steps.stop))
        return replace(
            self,
            sessions=sessions,
            steps=len(steps),
            driving={number: with_arrays(own, at) for number, own in self.driving.items()},
            dimmed_kw=None if self.dimmed_kw is None else at(self.dimmed_kw),
            joint_dimmed_kw=None if self.joint_dimmed_kw is None else at(self.joint_dimmed_kw),
        )

    @cached_property
    def slots(self) -> Slots:
        sessions = self.sessions
        begin, count = step_spans(
            sessions.arrival_h, sessions.departure_h, self.steps, self.step_hours
        )
        order = np.lexsort((sessions.departure_h, sessions.arrival_h, sessions.battery))
        first = np.empty(len(sessions), dtype=np.int64)
        first[order] = np.cumsum(count[order]) - count[order]
        session = np.repeat(order, count[order])
        step = (begin - first)[session]
        step += np.arange(len(session))
        leaves = np.minimum(sessions.ready_h, sessions.done_h) / self.step_hours
        plugs = sessions.plugged_h / self.step_hours

        def share_of(block: slice) -> Floats:
            own, at = session[block], step[block]
            until, since = np.minimum(leaves[own] - at, 1), np.maximum(plugs[own] - at, 0)
            return np.asarray(np.maximum(until - since, 0))

        share = _in_blocks(share_of, len(session))
        drain_kwh = np.zeros(len(session))
        for row in np.flatnonzero(np.isin(sessions.number, list(self.driving))):
            own = slice(first[row], first[row] + count[row])
            driving = self.driving[int(sessions.number[row])]
            share[own] *= driving.parked_share[step[own]]
            drain_kwh[own] = driving.drain_kwh[step[own]]
        charge_kw = sessions.max_charge_kw[session].astype(float, copy=False)
        if self.dimmed_kw is not None:
            charge_kw = np.minimum(charge_kw, self.dimmed_kw[step])
        charge_kw *= share
        discharge_kw = share * sessions.max_discharge_kw[session]
        for row in np.flatnonzero(np.isin(sessions.number, list(self.caps_kw))):
            own = slice(first[row], first[row] + count[row])
            caps_kw = self.caps_kw[int(sessions.number[row])][:, step[own]]
            charge_kw[own], discharge_kw[own] = np.minimum(
                caps_kw, [charge_kw[own], discharge_kw[own]]
            )
        return Slots(session, step, share, charge_kw, discharge_kw, drain_kwh, first, count)

    @cached_property
    def _by_step(self) -> Ints:
        return np.argsort(self.slots.step, kind="stable")

    @cached_property
    def slots_before(self) -> Ints:
        """How many slots there are before each step, and before the horizon's end."""
        return np.append(0, np.cumsum(np.bincount(self.slots.step, minlength=self.steps)))

    def slots_at(self, step: int) -> Ints:
        """The slots of one step. Every per-step array of vehicles is in this order."""
        return self._by_step[self.slots_before[step] : self.slots_before[step + 1]]

    def slots_by_step(self, steps: range) -> Ints:
        """The slots of consecutive steps, in order of time."""
        return self._by_step[self.slots_before[steps.start] : self.slots_before[steps.stop]]

    def slots_in(self, steps: range) -> Ints:
        """The slots of consecutive steps, battery by battery."""
        slot = self.slots_by_step(steps)
        return np.arange(len(slot)) if len(slot) == len(self.slots) else np.sort(slot)

    def sessions_at(self, step: int) -> Ints:
        """The session of each of that step's slots."""
        return self.slots.session[self.slots_at(step)]

    def rated_kva(self, slot: Ints | slice, share: Floats | None = None) -> Floats:
        """Return the chargers' rating as a mean of the step, for the `share` with a vehicle."""
        rated_kva = self.sessions.rated_kva[self.slots.session[slot]]
        share = self.slots.share[slot] if share is None else share
        return np.where(share > 0, rated_kva, 0.0) * share

    def total_kw(self, power_kw: Floats) -> Floats:
        """Sum a value per slot into one per step."""
        return np.bincount(self.slots.step, power_kw, minlength=self.steps).astype(float)

    def bus_kw(self, power_kw: Floats, bus_count: int) -> Floats:
        """Sum a value per slot into a table of steps by buses."""
        cell = self.slots.step * bus_count + self.sessions.bus[self.slots.session]
        sums = np.bincount(cell, power_kw, minlength=self.steps * bus_count)
        return sums.astype(float).reshape(self.steps, bus_count)

    def taper(self, slot: Ints, part: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """For slots whose charger tapers: a and b in `power <= a - b x energy at the start`.

        `part` is how much of its slot a vehicle has a point for.
        """
        sessions, session = self.sessions, self.slots.session[slot]
        return taper_line(
            sessions.max_charge_kw[session],
            sessions.charge_efficiency[session],
            sessions.taper_knee_kwh[session],
            sessions.taper_fall_per_kwh[session],
            self.slots.share[slot] * part * self.step_hours,
            self.step_hours,
        )

    @cached_property
    def rated_kw(self) -> float:
        """The charging power of all vehicles together, each counted once."""
        sessions, present = self.sessions, self.slots.count > 0
        names = zip(sessions.fleet[present], sessions.vehicle[present], strict=True)
        return float(sum(dict(zip(names, sessions.max_charge_kw[present], strict=True)).values()))


def step_spans(
    arrival_h: Floats, departure_h: Floats, steps: int, step_hours: float
) -> tuple[Ints, Ints]:
    """The first step that each session touches, and how many it touches."""
    arrives, leaves = arrival_h / step_hours, departure_h / step_hours
    begin = np.clip(np.floor(arrives + _INSTANT_STEPS), 0, steps).astype(np.int64)
    end = np.clip(np.ceil(leaves - _INSTANT_STEPS), 0, steps).astype(np.int64)
    starts_inside = (arrives > -_INSTANT_STEPS) & (begin < steps)
    return begin, np.maximum(end - begin, starts_inside)
