"""Sharing a limited power among vehicles, by serving each in full in order of urgency."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.charging import charging_to, power_floors_kw
from mosaik_ev.devices.vehicles.fleet import Fleet, Sessions

_NOISE_KW = 1e-9


def laxity_h(sessions: Sessions, session: Ints, missing_kwh: Floats, hours_left: Floats) -> Floats:
    """Return how long each vehicle can wait, and still gain `missing_kwh` at full power."""
    storing_kw = sessions.stored_kwh(sessions.max_charge_kw[session], 1.0, session)
    return np.asarray(hours_left - missing_kwh / storing_kw.clip(1e-9))


def wanted_kw(fleet: Fleet, slot: Ints, energy_kwh: Floats, level_kwh: Floats) -> Floats:
    """Return the most that each slot's charger draws on the way to its session's `level_kwh`."""
    power_kw = charging_to(fleet, level_kwh)(slot, energy_kwh).clip(max=fleet.slots.charge_kw[slot])
    tapers = fleet.sessions.taper_fall_per_kwh[fleet.slots.session[slot]] > 0
    if tapers.any():
        constant_kw, slope = fleet.taper(slot[tapers])
        power_kw[tapers] = (constant_kw - slope * energy_kwh[tapers]).clip(0, power_kw[tapers])
    return power_kw


def served_in_turn(
    fleet: Fleet,
    slot: Ints,
    asked_kw: Floats,
    order: Ints,
    total_kw: float,
    stations_kw: Floats,
    phases: tuple[Floats, Floats] | None = None,
) -> Floats:
    """Give each slot, in `order`, as much of `asked_kw` as the total and its station have left.

    A charger that cannot run as low as what is left gets nothing, and the next one is tried.
    `phases` are further limits: what a kW counts towards each, as slots by limits, and their sizes.
    """
    weights, left = phases or (np.zeros((len(slot), 0)), np.zeros(0))
    if (asked_kw @ weights <= left).all() and asked_kw.sum() <= min(
        total_kw, stations_kw.min(initial=np.inf)
    ):
        return asked_kw
    floor_kw = np.minimum(power_floors_kw(fleet, slot)[0], asked_kw) - _NOISE_KW
    station = fleet.sessions.station[fleet.slots.session[slot]].tolist()
    given_kw, left_kw = np.zeros(len(slot)), [*stations_kw.tolist(), np.inf]
    rows = order[asked_kw[order] > 0]
    while len(rows) and total_kw > 0:
        weight = weights[rows]
        each_kw = np.divide(left, weight, out=np.full(weight.shape, np.inf), where=weight > 0)
        most_kw = np.minimum(asked_kw[rows], each_kw.min(axis=1, initial=np.inf))
        runs = (most_kw > 0) & (most_kw >= floor_kw[rows])
        rows, weight, most_kw = rows[runs], weight[runs], most_kw[runs]
        # The further limits are checked once for as many slots as they all allow.
        fits = (np.cumsum(most_kw[:, None] * weight, axis=0) <= left).all(axis=1)
        count = max(int(np.append(fits, False).argmin()), 1)
        for row, possible_kw in zip(rows[:count].tolist(), most_kw.tolist(), strict=False):
            power_kw = min(possible_kw, total_kw, left_kw[station[row]])
            if power_kw > 0 and power_kw >= floor_kw[row]:
                given_kw[row] = power_kw
                total_kw -= power_kw
                left_kw[station[row]] -= power_kw
        left, rows = (left - given_kw[rows[:count]] @ weight[:count]).clip(0), rows[count:]
    return given_kw
