"""One station's queue, and the energy that its hand-over times leave each slot."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.fleet import Fleet, Swap
from mosaik_ev.devices.vehicles.queue import freed_h, line_at, staggered_h, turn_h


class Line:
    """`rows` are the sessions in the order of the queue, and `slot` has each one's slots in turn.

    Within a session they are sorted by `rank`, which has a value for each slot of the fleet.
    """

    def __init__(self, fleet: Fleet, swap: Swap, rank: Floats | None = None) -> None:
        slots, rows = fleet.slots, line_at(fleet.sessions, swap.station)
        self.fleet, self.swap, self.rows = fleet, swap, rows[slots.count[rows] > 0]
        place = np.full(len(fleet.sessions), -1)
        place[self.rows] = np.arange(len(self.rows))
        slot = np.flatnonzero(place[slots.session] >= 0)
        within = slot if rank is None else rank[slot]
        self.slot = slot[np.lexsort((within, place[slots.session[slot]]))]
        self.place = place[slots.session[self.slot]]
        self.begins_h = slots.step[self.slot] * fleet.step_hours
        self.rate_kw = slots.charge_kw[self.slot] / slots.share[self.slot].clip(1e-12)
        self._ready_h = fleet.sessions.ready_h[self.rows]

    def plugged_h(self, done_h: Floats) -> Floats:
        sessions, rows, swap = self.fleet.sessions, self.rows, self.swap
        done_h = staggered_h(sessions, rows, done_h, swap)
        return turn_h(sessions, rows, swap.points, freed_h(sessions, rows, done_h, swap))

    def most_kwh(self, done_h: Floats) -> Floats:
        """Return what each slot can draw at full power."""
        until_h = np.minimum(done_h, self._ready_h)[self.place]
        from_h = np.maximum(self.plugged_h(done_h)[self.place], self.begins_h)
        hours = np.minimum(until_h, self.begins_h + self.fleet.step_hours) - from_h
        return np.asarray(hours.clip(0) * self.rate_kw)
