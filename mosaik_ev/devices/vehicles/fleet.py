"""Who is plugged in, where and when, and what each driver needs.

Energy belongs to a vehicle; power belongs to a *slot*: one session in one step. Only plugged-in
steps are stored. Times are hours from the start of the horizon, and buses are positions.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import DTYPES, Bools, Floats, Ints, Texts
from mosaik_ev.core.records import Immutable, concatenated
from mosaik_ev.devices.battery import Values, plug_kw, stored_kwh, stored_per_kw, taper_line
from mosaik_ev.grid.terminals import phase_shares

_INSTANT_STEPS = 1e-9  # a time this close to a step's edge is on it
_BLOCK_SLOTS = 1 << 16
_ALL = slice(None)
Rows = Ints | slice | int


@dataclass(frozen=True, eq=False)
class Sessions:
    """A row per charging session, in input order.

    A session outside the horizon has no slot and requires no energy.
    """

    number: Ints  # the row in the whole scenario, which survives selections and windows
    vehicle: Texts
    # A generated vehicle's number in its fleet, from 1. Its rows depend on the horizon, so this and
    # the date decide its random choices, unless the horizon is cyclic. It is 0 in files.
    generated: Ints
    fleet: Ints
    bus: Ints
    station: Ints  # -1 for none
    previous: Ints  # the session whose battery this one continues after its trip, or -1
    wraps_from: Ints  # on a cyclic horizon, the final session that this one continues, or -1
    arrival_h: Floats
    plugged_h: Floats  # later than the arrival for a vehicle that queues
    done_h: Floats  # when it stops charging to be swapped, if that is fixed; else inf
    departure_h: Floats
    declared_departure_h: Floats
    is_declared: Bools  # a driver gave that time, and may not keep it
    is_timetabled: Bools  # it lies between trips that the user gave, so it is known in advance
    never_leaves: Bools  # its departure stands for the horizon's end, and no trip follows
    ready_hours: Floats  # charging ends this long before the declared departure
    point: Ints  # the charge point that it was measured at, from 1; else 0
    logged_station: Texts  # as its log names it, also with no [[station]]; only for the results
    logged_point: Ints  # the connector in its log, or 0; only for the results
    metered: Bools  # no battery data: the "battery" is the metered energy, at efficiency 1
    capacity_kwh: Floats
    min_kwh: Floats  # the band, widened to include the arrival and target values
    max_kwh: Floats
    start_kwh: Floats  # at its first moment in the horizon; unused after a previous session
    backlog_kwh: Floats  # how much more uncontrolled charging would have left it to start with
    head_start_kwh: Floats  # how much less steady charging since its arrival would have left it
    target_kwh: Floats  # required at its last moment in the horizon
    deferred_kwh: Floats  # how much of its share of the energy may wait until after the horizon
    wanted_kwh: Floats  # where uncontrolled charging stops
    enough_kwh: Floats  # the least energy with which it may be swapped
    keep_kwh: Floats  # an optimiser ends with this much where it can; missing it is no failure
    approach_kwh: Floats  # driven in the horizon before a battery's first session
    trip_kwh: Floats  # used by the trip that follows, as far as that lies in the horizon
    onward_kwh: Floats  # the rest of that trip, after the horizon's end
    stranded_below_kwh: Floats  # a trip that ends lower is stranded, and arrives with this much
    before_kw: Floats  # its power in the step before a window, which wear counts from; or NaN
    delay_cost_per_kwh: Floats  # on charging, to break a plan's ties; nobody pays it
    delay_bill_per_kwh: Floats  # the same in the owner's bill
    max_charge_kw: Floats
    max_discharge_kw: Floats
    min_power_kw: Floats  # the charger runs at this or more, or not at all; inf for on/off
    charge_efficiency: Floats
    discharge_efficiency: Floats
    kvar_per_kw: Floats
    rated_kva: Floats  # of its charger; inf for none
    dispatches_kvar: Bools  # an optimiser sets its reactive power
    taper_knee_kwh: Floats
    taper_fall_per_kwh: Floats  # share of the rated power lost per kWh above the knee; 0 for none
    priority: Floats  # higher is served first
    phases: Ints  # 1, 2 or 3
    phase: Ints  # the first that it uses: 0, 1 or 2

    @classmethod
    def of(cls, count: int, **columns: Any) -> "Sessions":
        """Make `count` sessions from arrays or scalars. What is left out takes a neutral default.

        `arrival_h`, `departure_h`, `capacity_kwh`, `start_kwh`, `target_kwh` and `max_charge_kw`
        are required.
        """
        plain = {
            "number": np.arange(count),
            "vehicle": np.arange(count).astype(str),
            "station": -1,
            "logged_station": "",
            "previous": -1,
            "wraps_from": -1,
            "plugged_h": columns["arrival_h"],
            "done_h": np.inf,
            "before_kw": np.nan,
            "rated_kva": np.inf,
            "enough_kwh": columns["target_kwh"],
            "declared_departure_h": columns["departure_h"],
            "max_kwh": columns["capacity_kwh"],
            "wanted_kwh": columns["target_kwh"],
            "charge_efficiency": 1.0,
            "discharge_efficiency": 1.0,
            "phases": 3,
        }
        made: dict[str, Any] = {c.name: np.zeros(count, DTYPES[c.type]) for c in fields(cls)}
        for name, values in (plain | columns).items():
            made[name][:] = values
        return cls(**made)

    @classmethod
    def none(cls) -> "Sessions":
        required = ("arrival_h", "departure_h", "capacity_kwh", "start_kwh", "target_kwh")
        return cls.of(0, max_charge_kw=0, **dict.fromkeys(required, 0))

    @classmethod
    def join(cls, parts: Sequence["Sessions"]) -> "Sessions":
        """Put tables one after another, and number the sessions anew."""
        parts = [cls.none(), *parts]
        sizes = [len(part) for part in parts]
        offset = np.repeat(np.cumsum(sizes) - sizes, sizes)
        whole = concatenated(parts)
        for link in (whole.previous, whole.wraps_from):
            link += offset * (link >= 0)
        return replace(whole, number=np.arange(sum(sizes)))

    def __len__(self) -> int:
        return len(self.number)

    def select(self, rows: Ints) -> "Sessions":
        """Keep these rows. A link to a session that is left out is removed."""
        moved = np.full(len(self) + 1, -1)
        moved[rows] = np.arange(len(rows))
        made = {column.name: getattr(self, column.name)[rows] for column in fields(self)}
        return Sessions(**made | {link: moved[made[link]] for link in ("previous", "wraps_from")})

    @property
    def trip_is_too_long(self) -> Bools:
        """Whether the trip that follows strands even a vehicle that leaves full."""
        return self.trip_kwh + self.onward_kwh > self.max_kwh - self.stranded_below_kwh + 1e-3

    def stored_kwh(self, power_kw: Values, hours: Values, rows: Rows = _ALL) -> Floats:
        """Return what the batteries of `rows` gain from a power at the plug."""
        losses = self.charge_efficiency[rows], self.discharge_efficiency[rows]
        return stored_kwh(power_kw, hours, *losses)

    def plug_kw(self, gain_kwh: Values, hours: Values, rows: Rows = _ALL) -> Floats:
        """Return the power at the plug with which the batteries of `rows` gain an energy."""
        losses = self.charge_efficiency[rows], self.discharge_efficiency[rows]
        return plug_kw(gain_kwh, hours, *losses)

    def stored_per_kw(self, hours: float, rows: Rows = _ALL) -> tuple[Floats, Floats]:
        """Return the kWh that are stored for each kW charged, and taken for each kW discharged."""
        return stored_per_kw(hours, self.charge_efficiency[rows], self.discharge_efficiency[rows])

    def told_departure_h(self, at_h: float, rows: Rows) -> Floats:
        """Return the departure that a controller is told at a moment.

        A deadline that no driver declared gives way to the real departure once it has passed.
        """
        declared_h = self.declared_departure_h[rows]
        holds = self.is_declared[rows] | (declared_h > at_h)
        return np.where(holds, declared_h, self.departure_h[rows])

    @property
    def ready_h(self) -> Floats:
        """When charging ends at the latest: at departure, or at the ready-by time before it."""
        by_h = np.where(self.ready_hours > 0, self.declared_departure_h - self.ready_hours, np.inf)
        return np.minimum(self.departure_h, by_h)

    @cached_property
    def battery(self) -> Ints:
        """For each session, the first of the linked sessions that share its battery."""
        first = np.where(self.previous >= 0, self.previous, np.arange(len(self)))
        while not np.array_equal(first, first[first]):
            first = first[first]
        return first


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
