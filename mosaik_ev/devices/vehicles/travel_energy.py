"""The battery energy along each vehicle's chain of sessions and trips."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import with_arrays


@dataclass(frozen=True, eq=False)
class Chains:
    """A row per session, by vehicle and then by time. It may reach beyond the horizon."""

    vehicle: Ints
    arrival_h: Floats
    departure_h: Floats
    ready_hours: Floats  # charging ends this long before departure
    trip_kwh: Floats  # of the trip that follows
    floor_kwh: Floats  # a trip that ends lower is stranded
    reserve_kwh: Floats  # the driver's margin above `floor_kwh`
    max_kwh: Floats
    goal_kwh: Floats  # required at departure, whatever the trip
    level_kwh: Floats  # where uncontrolled charging stops, unless the trips need more
    storing_kw: Floats  # at full power
    taper_knee_kwh: Floats
    taper_fall_per_kwh: Floats

    def __len__(self) -> int:
        return len(self.vehicle)

    def select(self, rows: Ints | Bools) -> "Chains":
        return with_arrays(self, lambda values: values[rows])

    @cached_property
    def is_first(self) -> Bools:
        return np.diff(self.vehicle, prepend=-1).astype(bool)

    @cached_property
    def is_last(self) -> Bools:
        return np.diff(self.vehicle, append=-1).astype(bool)

    @cached_property
    def turns(self) -> list[Ints]:
        """All vehicles' first sessions, then their second ones, and so on."""
        rows, turns = np.flatnonzero(self.is_first), []
        while len(rows):
            turns.append(rows)
            rows = rows[~self.is_last[rows]] + 1
        return turns

    @cached_property
    def most_gain_kwh(self) -> Floats:
        hours: Floats = (self.departure_h - self.ready_hours - self.arrival_h).clip(0)
        return self.storing_kw * hours

    def charged_kwh(self, rows: Ints, from_kwh: Floats, to_kwh: Floats) -> Floats:
        """The energy after charging at full power towards `to_kwh` for the whole session."""
        knee, fall = self.taper_knee_kwh[rows], self.taper_fall_per_kwh[rows]
        reached = tapered_kwh(from_kwh, self.most_gain_kwh[rows], knee, fall)
        return np.maximum(from_kwh, np.minimum(reached, to_kwh))


def tapered_kwh(from_kwh: Floats, gain_kwh: Floats, knee_kwh: Floats, fall: Floats) -> Floats:
    """The energy after a time in which the rated power would store `gain_kwh`."""
    if not fall.any():
        return from_kwh + gain_kwh
    steady_kwh = np.where(fall > 0, np.clip(knee_kwh - from_kwh, 0, gain_kwh), gain_kwh)
    fall = np.where(fall > 0, fall, 1.0)
    headroom_kwh = knee_kwh + 1 / fall - from_kwh - steady_kwh
    return from_kwh + steady_kwh - headroom_kwh * np.expm1(-fall * (gain_kwh - steady_kwh))


def before_taper_kwh(to_kwh: Floats, gain_kwh: Floats, knee_kwh: Floats, fall: Floats) -> Floats:
    """The energy from which `tapered_kwh` just reaches `to_kwh`. It may be below 0."""
    if not fall.any():
        return to_kwh - gain_kwh
    last_share = (1 - fall * (to_kwh - knee_kwh)).clip(1e-30, 1)
    # Traced back in time, the power rises exponentially until it is the rated one, at the knee.
    fall = np.where(fall > 0, fall, 1.0)
    above_knee_kwh = np.minimum(gain_kwh, -np.log(last_share) / fall)
    slowed_kwh = last_share * np.expm1(fall * above_knee_kwh) / fall
    return np.asarray(to_kwh - slowed_kwh - (gain_kwh - above_knee_kwh))


def within_range(chains: Chains, willing: Bools) -> tuple[Chains, Bools]:
    """Limit each trip to the energy that can be charged, and say which sessions plug in.

    Distances are drawn without regard to range. A real driver would charge elsewhere on a longer
    trip, and would plug in before one that the battery could not make otherwise.
    """
    trip_kwh, plugs = chains.trip_kwh.copy(), willing.copy()
    left_kwh = chains.level_kwh.copy()
    for turn, rows in enumerate(chains.turns):
        energy_kwh = left_kwh[rows - 1] - trip_kwh[rows - 1] if turn else left_kwh[rows]
        least_kwh = chains.floor_kwh[rows] + chains.reserve_kwh[rows]
        plugs[rows] |= energy_kwh < least_kwh + trip_kwh[rows]
        wanted_kwh = (least_kwh + trip_kwh[rows]).clip(chains.level_kwh[rows], chains.max_kwh[rows])
        left_kwh[rows] = chains.charged_kwh(rows, energy_kwh, wanted_kwh * plugs[rows])
        trip_kwh[rows] = np.minimum(trip_kwh[rows], np.maximum(left_kwh[rows] - least_kwh, 0))
    return replace(chains, trip_kwh=trip_kwh), plugs


def targets_kwh(chains: Chains) -> Floats:
    """Per session, its goal, or what the trips ahead and the reserve need where that is more.

    What a short session cannot charge is required of the sessions before it.
    """
    need_kwh = np.zeros(len(chains))
    for rows in reversed(chains.turns):
        after = np.where(chains.is_last[rows], rows, rows + 1)
        taper = chains.taper_knee_kwh[after], chains.taper_fall_per_kwh[after]
        ahead_kwh = before_taper_kwh(need_kwh[after], chains.most_gain_kwh[after], *taper)
        reserve_kwh = chains.reserve_kwh[rows]
        back_kwh = np.maximum(chains.floor_kwh[rows] + reserve_kwh, ahead_kwh)
        need_kwh[rows] = np.minimum(back_kwh + chains.trip_kwh[rows], chains.max_kwh[rows])
    return np.maximum(need_kwh, chains.goal_kwh)


def usual_kwh(chains: Chains, level_kwh: Floats, first_kwh: Floats) -> tuple[Floats, Floats]:
    """The energy at each arrival and departure, if every session charges up to `level_kwh`.

    `first_kwh` is read at each vehicle's first session.
    """
    arrives_kwh, leaves_kwh = first_kwh.copy(), np.zeros(len(chains))
    for turn, rows in enumerate(chains.turns):
        if turn:
            back_kwh = leaves_kwh[rows - 1] - chains.trip_kwh[rows - 1]
            arrives_kwh[rows] = np.maximum(back_kwh, chains.floor_kwh[rows])
        leaves_kwh[rows] = chains.charged_kwh(rows, arrives_kwh[rows], level_kwh[rows])
    return arrives_kwh, leaves_kwh


def elapsed_share(from_h: Floats, until_h: Floats, at_h: float) -> Floats:
    """How much of each interval has passed at a moment. One of no length passes just after it."""
    length_h = until_h - from_h
    whole = (from_h < at_h).astype(float)
    return np.asarray(np.divide(at_h - from_h, length_h, out=whole, where=length_h > 0).clip(0, 1))
