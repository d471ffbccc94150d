"""The sessions that a controller has seen before the horizon begins.

A log may reach back before the horizon. For a generated fleet, the week before is drawn.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.scenario.loading import fleet_on
from mosaik_ev.scenario.model import Scenario

REMEMBERED_HOURS = 7 * 24.0
_DRAWN_DAYS = 9  # the last sessions and trips of that week end later


@dataclass(frozen=True, eq=False)
class Record:
    """A scenario whose sessions are followed by the drawn ones. Arrays have a value per session.

    After a measured start, they describe `scenario.whole`, and count the time from its start.
    """

    scenario: Scenario
    is_drawn: Bools  # its fleet has such a week
    is_earlier: Bools  # it belongs to that week
    counts: Bools  # false for one that began before the horizon, if that week has it too
    before: Ints  # the session after which its driver declared the return, or -1
    from_h: Floats  # since when its fleet's arrivals have been seen

    @classmethod
    def of(cls, scenario: Scenario) -> "Record":
        if scenario.resumes:
            record, own = cls.of(scenario.resumes), scenario.fleet.sessions
            earlier = record.scenario.fleet.sessions.select(np.flatnonzero(record.is_earlier))
            earlier = earlier.earlier_by(scenario.steps_before * scenario.clock.step_hours)
            fleet = replace(scenario.fleet, sessions=Sessions.join([own, earlier]))
            return replace(record, scenario=replace(scenario, fleet=fleet, resumes=record.scenario))
        own, tables = scenario.fleet.sessions, scenario.source.document.get("fleet", [])
        drawn = [n for n, t in enumerate(tables) if "generate" in t and scenario.dispatch.run_in]
        earlier = _week_before(scenario, drawn) if drawn else Sessions.none()
        sessions = Sessions.join([own, earlier])
        is_earlier, is_drawn = sessions.number >= len(own), np.isin(sessions.fleet, drawn)

        left = np.flatnonzero(is_earlier & (sessions.departure_h <= 0) & (sessions.trip_kwh > 0))
        latest = {(sessions.fleet[row], sessions.vehicle[row]): row for row in left}
        before = sessions.previous.copy()
        for row in np.flatnonzero(is_drawn & (before < 0) & (sessions.arrival_h >= 0)):
            before[row] = latest.get((sessions.fleet[row], sessions.vehicle[row]), -1)

        is_logged = ~is_drawn & (sessions.departure_h <= 0)
        is_logged &= sessions.arrival_h >= -REMEMBERED_HOURS
        return cls(
            replace(scenario, fleet=replace(scenario.fleet, sessions=sessions)),
            is_drawn,
            is_earlier,
            ~is_drawn | is_earlier | (sessions.arrival_h >= 0),
            before,
            np.where(is_drawn, -REMEMBERED_HOURS, sessions.arrival_h[is_logged].min(initial=0.0)),
        )


def _week_before(scenario: Scenario, fleets: list[int]) -> Sessions:
    """Return these fleets' sessions that begin before the horizon, with times from its start.

    They are those of the earlier dates also for a cycle, whose own would give away the future.
    """
    start = scenario.clock.start - pd.Timedelta(hours=REMEMBERED_HOURS)
    days = Clock(start, 86_400, _DRAWN_DAYS, country=scenario.clock.country)
    week = fleet_on(days, scenario).sessions
    week = week.select(
        np.flatnonzero(np.isin(week.fleet, fleets) & (week.arrival_h < REMEMBERED_HOURS))
    )
    # Where the network is solved per phase, a charger's bus is that of its phases.
    own = scenario.fleet.sessions
    places = zip(
        scenario.network.whole_bus[own.bus], own.phases, own.phase, own.station, strict=True
    )
    terminal = dict(zip(places, own.bus, strict=True))
    places = zip(week.bus, week.phases, week.phase, week.station, strict=True)
    bus = np.array([terminal.get(place, place[0]) for place in places], dtype=np.int64)
    return replace(week.earlier_by(REMEMBERED_HOURS), bus=bus)
