"""Who has a station's points, and when. Vehicles get them in order of arrival.

Where vehicles are swapped, the queue's whole state is when each was done. A vehicle that needed
no point was done at minus infinity.
"""

import heapq
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Stays, Swap


def in_line(stays: Stays, rows: Ints) -> Ints:
    """Positions in `rows`, in the queue's order. Priority decides between equal arrivals."""
    return np.lexsort((stays.number[rows], -stays.priority[rows], stays.arrival_h[rows]))


def line_at(stays: Stays, station: int) -> Ints:
    """A station's stays, in the queue's order."""
    rows = np.flatnonzero(stays.station == station)
    return rows[in_line(stays, rows)]


def turn_h(stays: Stays, line: Ints, points: int, frees_h: Floats) -> Floats:
    """When each of a line gets a point that it frees at `frees_h`; its departure if never."""
    if len(line) <= points:
        return stays.arrival_h[line]
    free_h, turns = [-np.inf] * points, []
    for freed_h in frees_h.tolist():
        turns.append(heapq.heapreplace(free_h, max(free_h[0], freed_h)))
    return np.clip(turns, stays.arrival_h[line], stays.departure_h[line])


def freed_h(stays: Stays, rows: Ints, done_h: Floats, swap: Swap) -> Floats:
    """When their points are free for the next."""
    return np.minimum(done_h + swap.hours, stays.departure_h[rows])


def plugged_h(fleet: Fleet, rows: Ints, done_h: Floats) -> Floats:
    """When each of these stays is plugged in, if they are done at these times."""
    stays = fleet.stays
    plugged = stays.plugged_h[rows]
    for swap in fleet.swaps:
        at = np.flatnonzero(stays.station[rows] == swap.station)
        at = at[in_line(stays, rows[at])]
        frees_h = freed_h(stays, rows[at], done_h[at], swap)
        plugged[at] = turn_h(stays, rows[at], swap.points, frees_h)
    return np.where(np.isneginf(done_h), stays.arrival_h[rows], plugged)


def settled(fleet: Fleet, done_h: Floats) -> Fleet:
    """The same slots with no swapping left open: each stay has its point until `done_h`."""
    if not fleet.swaps:
        return fleet
    rows, plugged = np.flatnonzero(fleet.slots.count > 0), fleet.stays.plugged_h.copy()
    plugged[rows] = plugged_h(fleet, rows, done_h[rows])
    return replace(fleet, stays=replace(fleet.stays, plugged_h=plugged, done_h=done_h), swaps=())


def is_swapped(fleet: Fleet) -> Bools:
    """Per stay, whether its station swaps."""
    return np.isin(fleet.stays.station, [swap.station for swap in fleet.swaps])


def is_crowded(fleet: Fleet) -> Bools:
    """Per slot, whether a swapping station has more vehicles than points, and one is behind it."""
    stays, slots = fleet.stays, fleet.slots
    crowded = np.zeros(len(slots), dtype=bool)
    for swap in fleet.swaps:
        place = np.full(len(stays), -1)
        line = line_at(stays, swap.station)
        place[line] = np.arange(len(line))
        slot = np.flatnonzero(place[slots.stay] >= 0)
        step, last = slots.step[slot], np.zeros(fleet.steps, dtype=np.int64)
        np.maximum.at(last, step, place[slots.stay[slot]])
        parked = np.bincount(step, minlength=fleet.steps)
        crowded[slot] = (parked[step] > swap.points) & (place[slots.stay[slot]] < last[step])
    return crowded
