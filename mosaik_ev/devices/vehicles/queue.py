"""The queue for a station's charge points. Vehicles get them in order of arrival.

At a swapping station, the queue's whole state is the time at which each vehicle finished charging.
That time is minus infinity for a vehicle that needed no point.
"""

import heapq
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Sessions, Swap


def in_line(sessions: Sessions, rows: Ints) -> Ints:
    """Positions in `rows`, in the queue's order. Priority decides between equal arrivals."""
    return np.lexsort((sessions.number[rows], -sessions.priority[rows], sessions.arrival_h[rows]))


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
