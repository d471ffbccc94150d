"""The use of the stations' charging points, from the recorded times at which charging ended."""

import heapq
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.devices.vehicles.fleet import Sessions
from mosaik_ev.devices.vehicles.queue import freed_h, settled
from mosaik_ev.results.recording import Recording
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class PointUse:
    plugged_h: Floats  # per session; NaN if it never had a point
    unplugged_h: Floats  # when its point was free again; NaN if not before the horizon's end
    charging_until_h: Floats  # when it may charge no longer; NaN if it never had a point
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
    # All vehicles of an aggregate may be driving.
    holding *= (slots.share > 0) | (sessions.ready_hours > 0)[slots.session]
    waiting = share(sessions.arrival_h, from_h)
    had = np.bincount(slots.session, holding, len(sessions)) > 0
    return PointUse(
        plugged_h=np.where(had, from_h, np.nan),
        unplugged_h=np.where(had & (until_h <= fleet.steps * fleet.step_hours), until_h, np.nan),
        charging_until_h=np.where(
            had, np.minimum(sessions.ready_h, sessions.done_h).clip(from_h), np.nan
        ),
        waiting_hours=np.bincount(slots.session, waiting * fleet.step_hours, len(sessions)).astype(
            float
        ),
        holding=holding,
        waiting=waiting,
    )


def station_names(scenario: Scenario) -> Texts:
    """Per session, the name of its station."""
    names = np.array([*(station.name for station in scenario.stations), ""], object)
    return names[scenario.fleet.sessions.station]


def point_numbers(sessions: Sessions, use: PointUse) -> Floats:
    """Per session, its point from 1: the measured one, or else its station's lowest free one.

    It is NaN for a session that never had a point, and 1 for a vehicle with a charger of its own.
    """
    numbers = np.where(np.isnan(use.plugged_h), np.nan, sessions.point.clip(1))
    until_h = np.nan_to_num(use.unplugged_h, nan=np.inf)
    for station in np.unique(sessions.station[sessions.station >= 0]):
        rows = np.flatnonzero((sessions.station == station) & ~np.isnan(numbers))
        held = [(until_h[row], int(numbers[row])) for row in rows[sessions.point[rows] > 0]]
        free = sorted(set(range(1, len(rows) + 1)) - {number for _, number in held})
        heapq.heapify(held)
        rows = rows[sessions.point[rows] == 0]
        for row in rows[np.argsort(use.plugged_h[rows], kind="stable")].tolist():
            while held and held[0][0] <= use.plugged_h[row] + 1e-9:
                heapq.heappush(free, heapq.heappop(held)[1])
            numbers[row] = heapq.heappop(free)
            heapq.heappush(held, (until_h[row], int(numbers[row])))
    return numbers
