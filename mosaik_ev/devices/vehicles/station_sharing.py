"""How the chargers of a station share its limits, in kW and on each phase at nominal voltage."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW, power_floors_kw
from mosaik_ev.devices.vehicles.fleet import Fleet

_ROUNDS_OF_PHASES = 50


def share_stations(fleet: Fleet, slot: Ints, power_kw: Floats, headroom_kw: Floats) -> Floats:
    """Hold each station's net power within its limit, and take it out of `headroom_kw`."""
    if not np.isfinite(headroom_kw).any():
        return power_kw
    sessions, session = fleet.sessions, fleet.slots.session[slot]
    station, weight = sessions.station[session], fleet.station_limits[1][session]
    # Where some discharge, less power on one phase can mean more in total. So it is repeated.
    for _ in range(_ROUNDS_OF_PHASES if fleet.limits_phases else 1):
        is_over = np.abs(_net_kw(fleet, session, power_kw)) > headroom_kw + ROUNDING_KW
        if not is_over.any():
            break
        for over, back in np.argwhere(is_over[:, ::-1]):  # the phases first, then the total
            counted = weight[:, -1 - back] * (station == over)
            net_kw = counted @ power_kw
            excess_kw = max(abs(net_kw) - headroom_kw[over, -1 - back], 0.0)
            rows = np.flatnonzero(counted * power_kw * net_kw > 0)
            # The lowest priority is reduced first.
            for priority in np.unique(sessions.priority[session[rows]]):
                own = rows[sessions.priority[session[rows]] == priority]
                kept_kw = _turned_down_kw(fleet, slot[own], power_kw[own], counted[own], excess_kw)
                excess_kw -= counted[own] @ np.abs(power_kw[own] - kept_kw)
                power_kw[own] = kept_kw
    take_headroom(fleet, session, power_kw, headroom_kw)
    return power_kw


def _turned_down_kw(
    fleet: Fleet, slot: Ints, power_kw: Floats, weight: Floats, excess_kw: float
) -> Floats:
    """Reduce a weighted sum of powers of one direction by `excess_kw`, but not past zero."""
    sessions, session = fleet.sessions, fleet.slots.session[slot]
    if not sessions.min_power_kw[session].any():
        return np.asarray(power_kw * np.clip(1 - excess_kw / (weight @ np.abs(power_kw)), 0, 1))
    # Chargers with a minimum power cannot share evenly: the last to arrive wait.
    power_kw = power_kw.copy()
    for row in np.argsort(-sessions.arrival_h[session], kind="stable"):
        if excess_kw <= ROUNDING_KW:
            break
        floor_kw = power_floors_kw(fleet, slot[[row]])[int(power_kw[row] < 0)][0]
        kept_kw = abs(power_kw[row]) - excess_kw / weight[row]
        kept_kw = kept_kw if kept_kw >= floor_kw - ROUNDING_KW else 0.0
        excess_kw -= weight[row] * (abs(power_kw[row]) - kept_kw)
        power_kw[row] = np.sign(power_kw[row]) * kept_kw
    return power_kw


def take_headroom(fleet: Fleet, session: Ints, power_kw: Floats, headroom_kw: Floats) -> None:
    headroom_kw[:] = np.maximum(headroom_kw - np.abs(_net_kw(fleet, session, power_kw)), 0)


def _net_kw(fleet: Fleet, session: Ints, power_kw: Floats) -> Floats:
    """Return what counts towards each of `Fleet.station_limits`."""
    (limits, weight), station = fleet.station_limits, fleet.sessions.station[session]
    sums = [np.bincount(station + 1, power_kw * w, len(limits) + 1) for w in weight[session].T]
    return np.array(sums, dtype=float).T[1:]
