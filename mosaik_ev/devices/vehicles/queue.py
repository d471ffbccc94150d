"""The queue for a station's charge points. Vehicles get them in order of arrival.

At a swapping station, the queue's whole state is the time at which each vehicle finished charging,
and its swap began. That time is minus infinity for a vehicle that needed no point.
"""

import heapq
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Swap
from mosaik_ev.devices.vehicles.sessions import Sessions


def in_line(sessions: Sessions, rows: Ints) -> Ints:
    """Positions in `rows`, in the queue's order. Priority decides between equal arrivals.

    A vehicle that was measured at a point is ahead of all others.
    """
    keys = sessions.number[rows], -sessions.priority[rows], sessions.arrival_h[rows]
    return np.lexsort((*keys, sessions.point[rows] == 0))


def line_at(sessions: Sessions, station: int) -> Ints:
    """A station's sessions, in the queue's order."""
    rows = np.flatnonzero(sessions.station == station)
    return rows[in_line(sessions, rows)]


def turn_h(sessions: Sessions, line: Ints, points: int, frees_h: Floats) -> Floats:
    """Return when each session of `line` gets a point, or its departure if it never does.

    `frees_h` is when each session gives its point up again.
    """
    if len(line) <= points:
        return sessions.arrival_h[line]
    free_h, turns = [-np.inf] * points, []
    for freed_h in frees_h.tolist():
        turns.append(heapq.heapreplace(free_h, max(free_h[0], freed_h)))
    return np.clip(turns, sessions.arrival_h[line], sessions.departure_h[line])


def freed_h(sessions: Sessions, rows: Ints, done_h: Floats, swap: Swap) -> Floats:
    """Return when the points of these sessions become free for the next vehicles."""
    return np.minimum(done_h + swap.hours, sessions.departure_h[rows])


def begin_swaps(fleet: Fleet, rows: Ints, done_h: Floats, finish_h: Floats) -> Bools:
    """Enter in `done_h` when the swaps of vehicles that finish at `finish_h` begin, and say which.

    Where the swaps at once are limited, only the first to finish is entered, once staff are free.
    """
    sessions, entered = fleet.sessions, finish_h < np.inf
    for swap in fleet.swaps:
        own = sessions.station[rows] == swap.station
        if swap.at_once is None or not len(new := np.flatnonzero(own & np.isfinite(finish_h))):
            continue
        first, departure_h = new[np.argmin(finish_h[new])], sessions.departure_h[rows]
        busy = own & (done_h < departure_h)
        until_h = np.sort(freed_h(sessions, rows[busy], done_h[busy], swap))
        if len(until_h) >= swap.at_once:
            finish_h[first] = min(max(finish_h[first], until_h[-swap.at_once]), departure_h[first])
        entered[new] = new == first
    done_h[entered] = finish_h[entered]
    return entered


def staggered_h(sessions: Sessions, rows: Ints, done_h: Floats, swap: Swap) -> Floats:
    """Delay the hand-overs of a station's sessions until staff are free for each."""
    if swap.at_once is None:
        return done_h
    done_h, free_h = done_h.copy(), [-np.inf] * min(swap.at_once, len(rows))
    for place in np.argsort(done_h, kind="stable").tolist():
        departure_h = sessions.departure_h[rows[place]]
        if -np.inf < done_h[place] < departure_h:
            done_h[place] = min(max(done_h[place], free_h[0]), departure_h)
            heapq.heapreplace(free_h, max(free_h[0], min(done_h[place] + swap.hours, departure_h)))
    return done_h


def plugged_h(fleet: Fleet, rows: Ints, done_h: Floats) -> Floats:
    """When each of these sessions is plugged in, if they are done at these times."""
    sessions = fleet.sessions
    plugged = sessions.plugged_h[rows]
    for swap in fleet.swaps:
        at = np.flatnonzero(sessions.station[rows] == swap.station)
        at = at[in_line(sessions, rows[at])]
        frees_h = freed_h(sessions, rows[at], done_h[at], swap)
        plugged[at] = turn_h(sessions, rows[at], swap.points, frees_h)
    return np.where(np.isneginf(done_h), sessions.arrival_h[rows], plugged)


def settled(fleet: Fleet, done_h: Floats) -> Fleet:
    """Return the fleet with its swaps fixed: each session has its point until `done_h`."""
    if not fleet.swaps:
        return fleet
    rows, plugged = np.flatnonzero(fleet.slots.count > 0), fleet.sessions.plugged_h.copy()
    plugged[rows] = plugged_h(fleet, rows, done_h[rows])
    return replace(
        fleet, sessions=replace(fleet.sessions, plugged_h=plugged, done_h=done_h), swaps=()
    )


def is_swapped(fleet: Fleet) -> Bools:
    """Per session, whether its station swaps."""
    return np.isin(fleet.sessions.station, [swap.station for swap in fleet.swaps])


def is_crowded(fleet: Fleet) -> Bools:
    """Per slot, whether its swapping station is overfull and a vehicle is queued behind it."""
    sessions, slots = fleet.sessions, fleet.slots
    crowded = np.zeros(len(slots), dtype=bool)
    for swap in fleet.swaps:
        place = np.full(len(sessions), -1)
        line = line_at(sessions, swap.station)
        place[line] = np.arange(len(line))
        slot = np.flatnonzero(place[slots.session] >= 0)
        step, last = slots.step[slot], np.zeros(fleet.steps, dtype=np.int64)
        np.maximum.at(last, step, place[slots.session[slot]])
        parked = np.bincount(step, minlength=fleet.steps)
        crowded[slot] = (parked[step] > swap.points) & (place[slots.session[slot]] < last[step])
    return crowded
