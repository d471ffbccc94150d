"""Hand-over times, which give each session a charging window in the order of the queue.

There is one per session. With inf the vehicle keeps its point until it departs, and with -inf it is
never plugged in.
"""

import heapq

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Swap
from mosaik_ev.devices.vehicles.fleet_run import FleetRun
from mosaik_ev.devices.vehicles.queue import line_at, settled, staggered_h

_NOISE_KW = 1e-4
_INSTANT_HOURS = 1e-9


def in_step_with(fleet: Fleet, quickest: FleetRun, wished_kw: Floats) -> Floats:
    """Delay the quickest hand-overs so that each station follows `wished_kw`, where it can."""
    wished_h, station = quickest.done_h.copy(), fleet.sessions.station[fleet.slots.session]
    edges_h = np.arange(fleet.steps + 1) * fleet.step_hours
    for swap in fleet.swaps:
        quick, wished = (
            np.r_[0, np.cumsum(fleet.total_kw(kw.clip(0) * (station == swap.station)))]
            for kw in (quickest.power_kw, wished_kw)
        )
        rows = np.flatnonzero((fleet.sessions.station == swap.station) & np.isfinite(wished_h))
        flowed = np.interp(wished_h[rows], edges_h, quick) * wished[-1] / max(quick[-1], _NOISE_KW)
        wished_h[rows] = np.interp(flowed, wished + _NOISE_KW * edges_h, edges_h)
    return nearest(fleet, quickest.done_h, wished_h)


def spread(fleet: Fleet, quickest_h: Floats, share: float) -> Floats:
    """Hand over this share of the way from the earliest times to the latest."""
    wished_h, rows = quickest_h.copy(), np.isfinite(quickest_h)
    latest_h = _latest(fleet, quickest_h, *_as_quick_as(fleet, quickest_h))
    wished_h[rows] += share * (np.minimum(latest_h, leaving_h(fleet))[rows] - quickest_h[rows])
    return nearest(fleet, quickest_h, wished_h)


def nearest(fleet: Fleet, quickest_h: Floats, wished_h: Floats) -> Floats:
    """Return the times nearest to `wished_h` that give each vehicle its quickest run's duration."""
    hours, by_h = _as_quick_as(fleet, quickest_h)
    latest_h = _latest(fleet, quickest_h, hours, by_h)
    sessions = fleet.sessions
    done_h = wished_h.copy()
    for swap in fleet.swaps:
        free_h, taken_h = [0.0] * min(swap.points, len(sessions)), list[float]()
        for session in _line(fleet, swap, quickest_h).tolist():
            if swap.at_once and free_h[0] > max(sessions.arrival_h[session], 0):
                staffed_h = (
                    taken_h[-swap.at_once] + swap.hours if len(taken_h) >= swap.at_once else 0
                )
                taken_h.append(max(free_h[0], staffed_h))
                from_h = taken_h[-1]
            else:
                from_h = max(sessions.arrival_h[session], free_h[0])
            if np.isposinf(sessions.done_h[session]):
                earliest_h = from_h + hours[session]
                done_h[session] = min(max(wished_h[session], earliest_h), latest_h[session])
            frees_h = min(done_h[session] + swap.hours, sessions.departure_h[session])
            heapq.heapreplace(free_h, max(free_h[0], frees_h))
    return widened(fleet, np.where(np.isfinite(quickest_h), done_h, quickest_h))


def widened(fleet: Fleet, done_h: Floats, needed_from_h: Floats | None = None) -> Floats:
    """Let each vehicle keep its point until the next one needs it.

    By default, that is when the next one is plugged in under `done_h`.
    """
    done_h = np.where(np.isposinf(fleet.sessions.done_h), done_h, fleet.sessions.done_h)
    by_h = settled(fleet, done_h).sessions.plugged_h
    by_h = by_h if needed_from_h is None else np.fmax(by_h, needed_from_h)
    done_h = np.maximum(done_h, _latest(fleet, done_h, np.zeros(len(done_h)), by_h))
    done_h[_never_in_the_way(fleet)] = np.inf
    done_h = np.where(np.isposinf(fleet.sessions.done_h), done_h, fleet.sessions.done_h)
    for swap in fleet.swaps:
        line = _line(fleet, swap, done_h)
        done_h[line] = staggered_h(fleet.sessions, line, done_h[line], swap)
    return done_h


def first_needed_h(windows: Fleet, power_kw: Floats) -> Floats:
    """Return each session's latest start that still allows this power; NaN if it has no power."""
    sessions, slots = windows.sessions, windows.slots
    slot = np.flatnonzero(np.abs(power_kw) > _NOISE_KW)
    session, first = np.unique(slots.session[slot], return_index=True)
    slot, needed_h = slot[first], np.full(len(sessions), np.nan)
    limit_kw = np.where(power_kw[slot] > 0, slots.charge_kw[slot], slots.discharge_kw[slot])
    spare = (1 - np.abs(power_kw[slot]) / limit_kw.clip(_NOISE_KW)).clip(0) * slots.share[slot]
    from_h = np.maximum(sessions.plugged_h[session], slots.step[slot] * windows.step_hours)
    needed_h[session] = from_h + spare * windows.step_hours
    return needed_h


def leaving_h(fleet: Fleet) -> Floats:
    """Return each session's departure, or the horizon's end if that is earlier."""
    return fleet.sessions.departure_h.clip(max=fleet.steps * fleet.step_hours)


def _line(fleet: Fleet, swap: Swap, done_h: Floats) -> Ints:
    line = line_at(fleet.sessions, swap.station)
    return line[(fleet.slots.count[line] > 0) & ~np.isneginf(done_h[line])]


def _as_quick_as(fleet: Fleet, done_h: Floats) -> tuple[Floats, Floats]:
    """Return the hours that each session had its point, and the latest time that it may start.

    Only the sessions that were never done have such a time, because they cannot wait.
    """
    from_h = settled(fleet, done_h).sessions.plugged_h.clip(0)
    is_done = np.isfinite(done_h)
    return np.where(is_done, done_h - from_h, 0.0).clip(0), np.where(is_done, np.inf, from_h)


def _latest(fleet: Fleet, done_h: Floats, hours: Floats, by_h: Floats) -> Floats:
    """Return the latest hand-overs that plug each vehicle in by `by_h`, for `hours`, in order."""
    sessions, leaves_h = fleet.sessions, leaving_h(fleet)
    ready_h = np.minimum(sessions.ready_h, leaves_h)
    latest_h = np.where(np.isneginf(done_h), -np.inf, np.inf)
    for swap in fleet.swaps:
        points, takes_over = [(-np.inf, -1)] * min(swap.points, len(sessions)), []
        for session in _line(fleet, swap, done_h).tolist():
            if points[0][0] < leaves_h[session]:
                frees_h = min(done_h[session] + swap.hours, sessions.departure_h[session])
                last = heapq.heapreplace(points, (max(points[0][0], frees_h), session))[1]
                takes_over.append((session, last))
        starts_h, swaps_h = np.inf, list[float]()  # nobody starts after one that came later
        for session, last in reversed(takes_over):
            starts_h = min(
                starts_h, by_h[session], min(latest_h[session], ready_h[session]) - hours[session]
            )
            if last >= 0 and starts_h < leaves_h[last] - _INSTANT_HOURS:
                if swap.at_once and len(swaps_h) >= swap.at_once:
                    starts_h = min(starts_h, swaps_h[-swap.at_once])
                latest_h[last] = max(starts_h - swap.hours, done_h[last])
                swaps_h.append(latest_h[last])
    return latest_h


def _never_in_the_way(fleet: Fleet) -> Bools:
    """Return the sessions during which their station has a point for every vehicle."""
    sessions, slots = fleet.sessions, fleet.slots
    in_the_way = np.zeros(len(sessions), dtype=bool)
    for swap in fleet.swaps:
        slot = np.flatnonzero(sessions.station[slots.session] == swap.station)
        over = np.bincount(slots.step[slot], minlength=fleet.steps) > swap.points
        in_the_way[slots.session[slot[over[slots.step[slot]]]]] = True
    return ~in_the_way
