"""How long each vehicle can still wait, by the departure that its driver declared."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.records import Immutable
from mosaik_ev.devices.vehicles.charging import charging_to, power_floors_kw
from mosaik_ev.devices.vehicles.fleet import Fleet, Stays
from mosaik_ev.devices.vehicles.queue import is_crowded

_NOISE_KW = 1e-7
_INSTANT_HOURS = 1e-9


def as_declared(fleet: Fleet) -> Fleet:
    """The fleet as its drivers announce it. A stay may then overlap the next of its vehicle."""
    stays = fleet.stays
    differs = stays.declared_departure_h != stays.departure_h
    differs[stays.wraps_from[stays.wraps_from >= 0]] = False  # it goes on at the cycle's start
    if not differs.any():
        return fleet
    end_h, from_h = fleet.steps * fleet.step_hours, stays.arrival_h.clip(0)

    def inside_share(until_h: Floats) -> Floats:
        share = (end_h - from_h) / np.maximum(until_h - from_h, _INSTANT_HOURS)
        return np.where(until_h > end_h, share.clip(_INSTANT_HOURS), 1.0)

    # The horizon's end cuts a target by the real departure, so it is cut anew by the declared.
    departure_h = np.maximum(stays.declared_departure_h, stays.arrival_h)
    need_kwh = (stays.target_kwh - stays.start_kwh).clip(0)
    whole_kwh = stays.target_kwh + need_kwh * (1 / inside_share(stays.departure_h) - 1)
    is_wanted = np.isclose(whole_kwh, stays.wanted_kwh, rtol=1e-9)
    whole_kwh = np.where(is_wanted, stays.wanted_kwh, whole_kwh)  # no trace of rounding either
    need_kwh = (whole_kwh - stays.start_kwh).clip(0)
    target_kwh = whole_kwh - need_kwh * (1 - inside_share(departure_h))
    stays = replace(
        stays,
        departure_h=np.where(differs, departure_h, stays.departure_h),
        target_kwh=np.where(differs, target_kwh, stays.target_kwh),
    )
    return replace(fleet, stays=stays)


def in_turn(stays: Stays) -> Stays:
    """Each stay ends by the time at which its vehicle is back for the next."""
    back, departure_h = stays.previous >= 0, stays.departure_h.copy()
    left = stays.previous[back]
    departure_h[left] = np.minimum(departure_h[left], stays.arrival_h[back])
    return replace(stays, departure_h=departure_h)


class Deadlines(Immutable):
    """Answers for the slots of a real fleet. `ahead` lets later trips count, not just the next."""

    def __init__(self, fleet: Fleet, ahead: bool = True) -> None:
        self._fleet, declared = fleet, as_declared(fleet)
        self._crowded = is_crowded(fleet)
        if not ahead:
            none = np.full(len(fleet.stays), -1)
            cut = replace(declared.stays, previous=none, wraps_from=none)
            declared = replace(declared, stays=cut)
        elif declared is not fleet:
            declared = replace(declared, stays=in_turn(declared.stays))
        slots, stay = declared.slots, fleet.slots.stay
        place = np.arange(len(stay)) - fleet.slots.first[stay]
        # A vehicle that outstays its declared departure is due at once: the value appended.
        own = np.where(place < slots.count[stay], slots.first[stay] + place, -1)
        least_kwh = np.append(_least_kwh(declared), 0.0)[own]
        self.least_kwh = np.where(own >= 0, least_kwh, declared.stays.target_kwh[stay])
        beyond_h = (declared.stays.departure_h - fleet.steps * fleet.step_hours).clip(0)
        hours_left = _from_here_on(declared, slots.share * fleet.step_hours) + beyond_h[slots.stay]
        self.hours_left = np.append(hours_left, 0.0)[own]
        self.drain_left_kwh = np.append(_from_here_on(declared, slots.drain_kwh), 0.0)[own]

    def least_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """The least power after which full power still meets every target. It may be negative."""
        fleet, stay = self._fleet, self._fleet.slots.stay[slot]
        gain_kwh = self.least_kwh[slot] - energy_kwh + fleet.slots.drain_kwh[slot]
        return fleet.stays.plug_kw(gain_kwh, fleet.step_hours, stay)

    def urgent_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """The charging that cannot wait, as a power at which the charger runs."""
        fleet, stay = self._fleet, self._fleet.slots.stay[slot]
        rated_kw = fleet.stays.max_charge_kw[stay] * fleet.slots.share[slot]
        urgent_kw = self.least_kw(slot, energy_kwh).clip(0, rated_kw)
        if fleet.swaps:  # others may be waiting for its point
            at_once_kw = charging_to(fleet, fleet.stays.wanted_kwh)(slot, energy_kwh)
            urgent_kw = np.maximum(urgent_kw, at_once_kw * self._crowded[slot])
        return running_kw(fleet, slot, energy_kwh, urgent_kw)


def running_kw(fleet: Fleet, slot: Ints, energy_kwh: Floats, asked_kw: Floats) -> Floats:
    """Raise a charging power to the charger's minimum, or to where it stops by itself."""
    stays, stay = fleet.stays, fleet.slots.stay[slot]
    if not stays.min_power_kw[stay].any():
        return asked_kw
    missing_kwh = stays.wanted_kwh[stay] - energy_kwh + fleet.slots.drain_kwh[slot]
    landing_kw = stays.plug_kw(missing_kwh, fleet.step_hours, stay)
    floor_kw = power_floors_kw(fleet, slot)[0]
    floor_kw = np.where(landing_kw > asked_kw - _NOISE_KW, floor_kw.clip(max=landing_kw), floor_kw)
    return np.where(asked_kw > _NOISE_KW, np.maximum(asked_kw, floor_kw), 0.0)


def _from_here_on(fleet: Fleet, values: Floats) -> Floats:
    """Per slot, the sum of a value over it and the rest of its stay."""
    total = np.cumsum(values)
    return total[fleet.slots.last[fleet.slots.stay]] - total + values


def _least_kwh(fleet: Fleet) -> Floats:
    """Per slot, the least energy at its end from which full power meets every later target."""
    stays, slots, stay = fleet.stays, fleet.slots, fleet.slots.stay
    if not len(slots):
        return np.zeros(0)
    ends = slots.last[stay] == np.arange(len(slots))
    trip_kwh = np.where(ends, stays.trip_kwh[stay], 0.0)
    goal_kwh = np.where(ends, stays.target_kwh[stay], -np.inf)
    for applies, level_kwh in (
        (trip_kwh > 0, stays.stranded_below_kwh[stay] + trip_kwh),
        (slots.drain_kwh > 0, stays.min_kwh[stay]),
    ):
        goal_kwh = np.where(applies, np.maximum(goal_kwh, level_kwh), goal_kwh)
    gain_per_kw = stays.stored_per_kw(fleet.step_hours)[0][stay]
    full_gain_kwh = gain_per_kw * slots.charge_kw - slots.drain_kwh
    tapers = np.flatnonzero(stays.taper_fall_per_kwh[stay] > 0)
    taper_gain_kwh, kept_share = full_gain_kwh.copy(), np.ones(len(slots))
    constant_kw, slope = fleet.taper(tapers)
    taper_gain_kwh[tapers] = gain_per_kw[tapers] * constant_kw - slots.drain_kwh[tapers]
    kept_share[tapers] = np.maximum(1 - gain_per_kw[tapers] * slope, 1e-12)

    ceiling_kwh, battery = stays.max_kwh[stay], stays.battery[stay]
    continues = np.r_[False, battery[1:] == battery[:-1]]
    least_kwh = np.minimum(goal_kwh, ceiling_kwh)

    def require(earlier: Ints, later: Ints) -> None:
        before_kwh = np.maximum(
            least_kwh[later] - full_gain_kwh[later],
            (least_kwh[later] - taper_gain_kwh[later]) / kept_share[later],
        )
        needed_kwh = np.maximum(least_kwh[earlier], before_kwh + trip_kwh[earlier])
        least_kwh[earlier] = np.minimum(needed_kwh, ceiling_kwh[earlier])

    wraps = np.flatnonzero((stays.wraps_from >= 0) & (slots.count > 0))
    for _ in range(2 if len(wraps) else 1):  # the end of a cyclic horizon prepares for its start
        later = np.flatnonzero(~np.r_[continues[1:], False])
        while len(later := later[continues[later]]):
            require(later - 1, later)
            later = later - 1
        require(slots.last[stays.wraps_from[wraps]], slots.first[wraps])
    return least_kwh
