"""The charging sessions: who is plugged in, where and when, and what each driver needs.

Times are hours from the start of the horizon, and buses are positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import DTYPES, Bools, Floats, Ints, Texts
from mosaik_ev.core.records import concatenated
from mosaik_ev.devices.battery import Values, plug_kw, stored_kwh, stored_per_kw
from mosaik_ev.devices.vehicles.travel_energy import before_taper_kwh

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
    has_open_ends: Bools  # if the horizon cuts it, its energy then depends on the strategy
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
    held_back_kwh: Floats  # how much more than that a charger of its own would have left it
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

    def earlier_by(self, hours: float) -> "Sessions":
        """Return the sessions with all their times moved earlier."""
        times = ("arrival_h", "plugged_h", "done_h", "departure_h", "declared_departure_h")
        moved: dict[str, Any] = {name: getattr(self, name) - hours for name in times}
        return replace(self, **moved)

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

    def least_before_kwh(self, level_kwh: Floats, hours: Floats) -> Floats:
        """Return the energy from which full power just reaches a level in this time, or below 0."""
        gain_kwh = self.stored_kwh(self.max_charge_kw, hours.clip(0))
        return before_taper_kwh(level_kwh, gain_kwh, self.taper_knee_kwh, self.taper_fall_per_kwh)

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
