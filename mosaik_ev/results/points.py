"""The use of the stations' charging points, from the recorded times at which charging ended."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.queue import freed_h, settled
from mosaik_ev.results.recording import Recording


@dataclass(frozen=True, eq=False)
class PointUse:
    plugged_h: Floats  # per session; NaN if it never had a point
    unplugged_h: Floats  # when its point was free again; NaN if not before the horizon's end
    waiting_hours: Floats  # within the horizon
    holding: Floats  # per slot, the part of the step in which it held a point
    waiting: Floats  # per slot, the part of the step in which it waited for one


def point_use(recording: Recording) -> PointUse:
    fleet = recording.scenario.fleet
    sessions, slots = settled(fleet, recording.done_h).sessions, fleet.slots
    from_h, until_h = (
        np.minimum(sessions.plugged_h, sessions.departure_h),
        sessions.departure_h.copy(),
    )
    for swap in fleet.swaps:
        rows = np.flatnonzero(sessions.station == swap.station)
        until_h[rows] = np.maximum(
            freed_h(sessions, rows, sessions.done_h[rows], swap), from_h[rows]
        )

    def share(begin_h: Floats, end_h: Floats) -> Floats:
        def of(block: slice) -> Floats:
            session, step = slots.session[block], slots.step[block]
            begin, end = (h[session] / fleet.step_hours - step for h in (begin_h, end_h))
            return np.asarray((end.clip(0, 1) - begin.clip(0, 1)).round(12))

        return slots.in_blocks(of)

    holding = share(from_h, until_h)
    holding *= slots.share > 0  # all vehicles of an aggregate may be driving
    waiting = share(sessions.arrival_h, from_h)
    had = np.bincount(slots.session, holding, len(sessions)) > 0
    return PointUse(
        plugged_h=np.where(had, from_h, np.nan),
        unplugged_h=np.where(had & (until_h <= fleet.steps * fleet.step_hours), until_h, np.nan),
        waiting_hours=np.bincount(slots.session, waiting * fleet.step_hours, len(sessions)).astype(
            float
        ),
        holding=holding,
        waiting=waiting,
    )
