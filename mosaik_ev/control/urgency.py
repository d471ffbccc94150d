"""Sharing a limited power among vehicles, by serving each in full in order of urgency."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.devices.vehicles.charging import charging_to
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.sessions import Sessions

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
    from mosaik_ev.control.urgency_loop import serve  # numba loads slowly

    floor_kw = np.minimum(power_floors_kw(fleet, slot)[0], asked_kw) - _NOISE_KW
    station = fleet.sessions.station[fleet.slots.session[slot]]
    left_kw = np.append(stations_kw, np.inf), np.array(left, dtype=float)
    weights = np.ascontiguousarray(weights, dtype=float)
    return serve(order, asked_kw, floor_kw, station, weights, float(total_kw), *left_kw)
