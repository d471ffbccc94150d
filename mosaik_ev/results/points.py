"""The use of the stations' charging points, from the recorded times at which charging ended."""

import heapq
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.devices.vehicles.queue import freed_h, settled
from mosaik_ev.devices.vehicles.sessions import Sessions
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
    """Per session, the name of its [[station]], or else of the station in its log."""
    sessions = scenario.fleet.sessions
    names = np.array([*(station.name for station in scenario.stations), ""], object)
    return np.where(sessions.station >= 0, names[sessions.station], sessions.logged_station)


def point_numbers(sessions: Sessions, use: PointUse) -> Floats:
    """Per session, its point: the measured one, the logged one if free, or the lowest free one.

    It is NaN for a session that never had a point, and 1 for a vehicle with a charger of its own.
    """
    given = np.where(sessions.point > 0, sessions.point, sessions.logged_point)
    numbers = np.where(np.isnan(use.plugged_h), np.nan, given.clip(1))
    until_h = np.nan_to_num(use.unplugged_h, nan=np.inf)
    shared = (sessions.station >= 0) | (sessions.logged_station != "")
    order = np.flatnonzero(shared & ~np.isnan(numbers))
    order = order[np.lexsort((use.plugged_h[order], sessions.point[order] == 0))]
    place = np.where(sessions.station >= 0, sessions.station, sessions.logged_station)[order]
    for places in pd.Series(order).groupby(place, sort=False).indices.values():
        free, busy = list(range(1, len(places) + 1)), set[int]()
        held: list[tuple[float, int]] = []
        for row in order[places].tolist():
            while held and held[0][0] <= use.plugged_h[row] + 1e-9:
                busy.discard(number := heapq.heappop(held)[1])
                heapq.heappush(free, number)
            number = int(given[row])
            while not number or number in busy:
                number = heapq.heappop(free)
            numbers[row] = number
            busy.add(number)
            heapq.heappush(held, (until_h[row], number))
    return numbers
