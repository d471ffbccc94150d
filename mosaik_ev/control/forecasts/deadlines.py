"""How long each vehicle can still wait, by the departure that its driver declared."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import Immutable
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.devices.vehicles.charging import charging_to
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.queue import is_crowded
from mosaik_ev.devices.vehicles.sessions import Sessions

_NOISE_KW = 1e-7
_INSTANT_HOURS = 1e-9


def as_declared(fleet: Fleet) -> Fleet:
    """Return the fleet with its declared departures. A vehicle's sessions may then overlap."""
    sessions = fleet.sessions
    differs = sessions.declared_departure_h != sessions.departure_h
    # A session that the cycle's end cuts continues at its start.
    differs[sessions.wraps_from[sessions.wraps_from >= 0]] = False
    if not differs.any():
        return fleet
    end_h, from_h = fleet.steps * fleet.step_hours, sessions.arrival_h.clip(0)

    def inside_share(leaves_h: Floats) -> Floats:
        until_h = leaves_h - sessions.ready_hours
        share = (end_h - from_h) / np.maximum(until_h - from_h, _INSTANT_HOURS)
        return np.where(until_h > end_h, share.clip(_INSTANT_HOURS), 1.0)

    # A target beyond the horizon was prorated by the real departure. Use the declared one.
    departure_h = np.maximum(sessions.declared_departure_h, sessions.arrival_h)
    share_kwh = sessions.target_kwh + sessions.deferred_kwh
    need_kwh = (share_kwh - sessions.start_kwh - sessions.backlog_kwh).clip(0)
    whole_kwh = share_kwh + need_kwh * (1 / inside_share(sessions.departure_h) - 1)
    is_wanted = whole_kwh > sessions.wanted_kwh * (1 - 1e-9)
    whole_kwh = np.where(is_wanted, sessions.wanted_kwh, whole_kwh)  # removes rounding errors
    need_kwh = (whole_kwh - sessions.start_kwh).clip(0)
    target_kwh = whole_kwh - need_kwh * (1 - inside_share(departure_h))
    # A fleet that defers charging keeps no pace. Only what cannot wait is added to its targets.
    defers = np.isin(sessions.fleet, sessions.fleet[sessions.deferred_kwh > 0])
    least_kwh = sessions.least_before_kwh(whole_kwh, departure_h - sessions.ready_hours - end_h)
    kept_kwh = sessions.target_kwh * (sessions.departure_h > end_h)
    target_kwh = np.where(defers, np.maximum(kept_kwh, least_kwh), target_kwh)
    sessions = replace(
        sessions,
        departure_h=np.where(differs, departure_h, sessions.departure_h),
        target_kwh=np.where(differs, target_kwh, sessions.target_kwh),
    )
    return replace(fleet, sessions=sessions)


def in_turn(sessions: Sessions) -> Sessions:
    """Return sessions that each end no later than the vehicle's next arrival."""
    back, departure_h = sessions.previous >= 0, sessions.departure_h.copy()
    left = sessions.previous[back]
    departure_h[left] = np.minimum(departure_h[left], sessions.arrival_h[back])
    return replace(sessions, departure_h=departure_h)


class Deadlines(Immutable):
    """The least energy and power that each slot needs, so that later targets can still be met.

    All later trips count for the sessions in `ahead`, and only the next for the others.
    """

    def __init__(self, fleet: Fleet, ahead: Bools | bool = True) -> None:
        self._fleet, declared = fleet, as_declared(fleet)
        self._crowded = is_crowded(fleet)
        if not np.all(ahead):
            sessions = declared.sessions
            previous = np.where(ahead, sessions.previous, -1)
            # A session that the cycle's end cuts has one departure, which its driver has declared.
            wraps_from = np.where(ahead | (sessions.arrival_h < 0), sessions.wraps_from, -1)
            sessions = replace(sessions, previous=previous, wraps_from=wraps_from)
            declared = replace(declared, sessions=sessions)
        if declared is not fleet:
            declared = replace(declared, sessions=in_turn(declared.sessions))
        slots, session = declared.slots, fleet.slots.session
        place = np.arange(len(session)) - fleet.slots.first[session]
        # A vehicle past its declared departure needs its energy at once. Index -1 selects the
        # appended value for it.
        own = np.where(place < slots.count[session], slots.first[session] + place, -1)
        least_kwh = np.append(_least_kwh(declared), 0.0)[own]
        self.least_kwh = np.where(own >= 0, least_kwh, declared.sessions.target_kwh[session])
        beyond_h = (declared.sessions.ready_h - fleet.steps * fleet.step_hours).clip(0)
        hours_left = (
            _from_here_on(declared, slots.share * fleet.step_hours) + beyond_h[slots.session]
        )
        self.hours_left = np.append(hours_left, 0.0)[own]
        self.drain_left_kwh = np.append(_from_here_on(declared, slots.drain_kwh), 0.0)[own]
        for row in np.flatnonzero(cycling_aggregates(fleet)):
            day = slice(fleet.slots.first[row], fleet.slots.last[row] + 1)
            parked_h = fleet.slots.share[day] * fleet.step_hours
            left = _until_fullest(parked_h, fleet.slots.drain_kwh[day])
            self.hours_left[day], self.drain_left_kwh[day] = left

    def least_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return the least power after which full power still meets every target.

        It may be negative.
        """
        fleet, session = self._fleet, self._fleet.slots.session[slot]
        gain_kwh = self.least_kwh[slot] - energy_kwh + fleet.slots.drain_kwh[slot]
        return fleet.sessions.plug_kw(gain_kwh, fleet.step_hours, session)

    def urgent_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return the charging power that cannot be postponed, raised to the charger's minimum."""
        fleet, session = self._fleet, self._fleet.slots.session[slot]
        rated_kw = fleet.sessions.max_charge_kw[session] * fleet.slots.share[slot]
        urgent_kw = self.least_kw(slot, energy_kwh).clip(0, rated_kw)
        if fleet.swaps:  # others may be waiting for its charge point
            at_once_kw = charging_to(fleet, fleet.sessions.wanted_kwh)(slot, energy_kwh)
            urgent_kw = np.maximum(urgent_kw, at_once_kw * self._crowded[slot])
        return running_kw(fleet, slot, energy_kwh, urgent_kw)


def running_kw(fleet: Fleet, slot: Ints, energy_kwh: Floats, asked_kw: Floats) -> Floats:
    """Raise a charging power to the charger's minimum, or to the lower power that ends charging."""
    sessions, session = fleet.sessions, fleet.slots.session[slot]
    if not sessions.min_power_kw[session].any():
        return asked_kw
    missing_kwh = sessions.wanted_kwh[session] - energy_kwh + fleet.slots.drain_kwh[slot]
    landing_kw = sessions.plug_kw(missing_kwh, fleet.step_hours, session)
    floor_kw = power_floors_kw(fleet, slot)[0]
    floor_kw = np.where(landing_kw > asked_kw - _NOISE_KW, floor_kw.clip(max=landing_kw), floor_kw)
    return np.where(asked_kw > _NOISE_KW, np.maximum(asked_kw, floor_kw), 0.0)


def cycling_aggregates(fleet: Fleet) -> Bools:
    """Return the aggregates of a cyclic horizon, whose one session has no beginning and no end."""
    sessions = fleet.sessions
    return (sessions.wraps_from >= 0) & np.isin(sessions.number, list(fleet.driving))


def _until_fullest(parked_h: Floats, drain_kwh: Floats) -> Floats:
    """Return the sums of both from each step to the one that an even rate ends fullest.

    That step takes the place of a departure, because it is the same wherever the cycle is cut.
    """
    shift = 1 + np.cumsum(parked_h * drain_kwh.sum() - drain_kwh * parked_h.sum()).argmax()
    backwards = np.roll([parked_h, drain_kwh], -shift, axis=1)[:, ::-1]
    return np.roll(backwards.cumsum(axis=1)[:, ::-1], shift, axis=1)


def _from_here_on(fleet: Fleet, values: Floats) -> Floats:
    """Return, per slot, the sum of `values` over that slot and the rest of its session."""
    total = np.cumsum(values)
    return total[fleet.slots.last[fleet.slots.session]] - total + values


def _least_kwh(fleet: Fleet) -> Floats:
    """Per slot, the least energy at its end from which full power meets every later target."""
    sessions, slots, session = fleet.sessions, fleet.slots, fleet.slots.session
    if not len(slots):
        return np.zeros(0)
    ends = slots.last[session] == np.arange(len(slots))
    trip_kwh = np.where(ends, sessions.trip_kwh[session], 0.0)
    goal_kwh = np.where(ends, sessions.target_kwh[session], -np.inf)
    for applies, level_kwh in (
        (trip_kwh > 0, sessions.stranded_below_kwh[session] + trip_kwh),
        (slots.drain_kwh > 0, sessions.min_kwh[session]),
    ):
        goal_kwh = np.where(applies, np.maximum(goal_kwh, level_kwh), goal_kwh)
    gain_per_kw = sessions.stored_per_kw(fleet.step_hours)[0][session]
    full_gain_kwh = gain_per_kw * slots.charge_kw - slots.drain_kwh
    tapers = np.flatnonzero(sessions.taper_fall_per_kwh[session] > 0)
    taper_gain_kwh, kept_share = full_gain_kwh.copy(), np.ones(len(slots))
    constant_kw, slope = fleet.taper(tapers)
    taper_gain_kwh[tapers] = gain_per_kw[tapers] * constant_kw - slots.drain_kwh[tapers]
    kept_share[tapers] = np.maximum(1 - gain_per_kw[tapers] * slope, 1e-12)

    ceiling_kwh, battery = sessions.max_kwh[session], sessions.battery[session]
    continues = np.r_[False, battery[1:] == battery[:-1]]
    least_kwh = np.minimum(goal_kwh, ceiling_kwh)

    def require(earlier: Ints, later: Ints) -> None:
        before_kwh = np.maximum(
            least_kwh[later] - full_gain_kwh[later],
            (least_kwh[later] - taper_gain_kwh[later]) / kept_share[later],
        )
        needed_kwh = np.maximum(least_kwh[earlier], before_kwh + trip_kwh[earlier])
        least_kwh[earlier] = np.minimum(needed_kwh, ceiling_kwh[earlier])

    wraps = np.flatnonzero((sessions.wraps_from >= 0) & (slots.count > 0))
    for _ in range(2 if len(wraps) else 1):  # the end of a cyclic horizon prepares for its start
        later = np.flatnonzero(~np.r_[continues[1:], False])
        while len(later := later[continues[later]]):
            require(later - 1, later)
            later = later - 1
        require(slots.last[sessions.wraps_from[wraps]], slots.first[wraps])
    return least_kwh
