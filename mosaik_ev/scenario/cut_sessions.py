"""The sessions that the horizon cuts, where they matter to a fleet's charging."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.scenario.model import Scenario

# Shares of the sessions inside the horizon, for both of its ends together.
_LITTLE_SHARE = 0.05
_LITTLE_SHARE_IF_CROWDED = 0.02
_LARGE_SHARE = 0.4
_MANY_PARKED = 0.5  # of a day's sessions, as the mean of both ends
_MANY_AT_ONE_END = 0.75
_ROUNDING_KWH = 1e-6


def open_sessions(scenario: Scenario) -> Bools:
    """Return the sessions in the horizon, of fleets whose initial energy the user has left open."""
    return _with_open_end(scenario) & ("measured" not in scenario.source.document)


def _with_open_end(scenario: Scenario) -> Bools:
    """Return those sessions whether or not their start was measured."""
    return scenario.fleet.sessions.has_open_ends & (scenario.fleet.slots.count > 0)


def prorated_sessions(scenario: Scenario) -> Bools:
    """Return the sessions from files that the end cuts, and that no run-in covers.

    None does after a measured start. They count only in fleets that have more than a little of
    their charging after the end.
    """
    sessions, clock = scenario.fleet.sessions, scenario.clock
    before, upto = elapsed_shares(scenario)
    is_filed = (sessions.generated == 0) & (scenario.fleet.slots.count > 0) & (not clock.cyclic)
    is_cut = is_filed & passes_end(sessions.departure_h, clock) & ~open_sessions(scenario)
    later = np.bincount(sessions.fleet, is_cut * (1 - upto))
    inside = np.bincount(sessions.fleet, upto - before)
    return np.asarray(is_cut & (later > _LITTLE_SHARE * inside)[sessions.fleet])


def optional_sessions(scenario: Scenario) -> Bools:
    """Return the generated sessions that end in the horizon and need not charge, as by day."""
    sessions = scenario.fleet.sessions
    ends = open_sessions(scenario) & ~passes_end(sessions.departure_h, scenario.clock)
    is_optional = sessions.target_kwh < sessions.wanted_kwh - _ROUNDING_KWH
    return np.asarray(ends & is_optional & (sessions.generated > 0))


@dataclass(frozen=True, eq=False)
class Cuts:
    """Which of the `open_sessions` the horizon cuts. Each field has a value per session.

    How far a cut session has charged at that moment depends on the strategy. It counts for the
    share of its time that is still to come, and the fields after `at_end` hold for a whole fleet.
    """

    at_start: Bools
    at_end: Bools  # also after a measured start
    matters: Bools  # the cut sessions are enough of the fleet's charging for a run-in
    is_much: Bools  # they are a large part of it, as in a day from midnight
    is_crowded: Bools  # most vehicles are parked at an end, which can set the last night's peak
    is_filed: Bools  # it matters, and comes from a log or a timetable, whose days differ
    needs_earlier_day: Bools  # the start alone asks for a run-in

    @classmethod
    def of(cls, scenario: Scenario) -> "Cuts":
        clock, sessions, drawn = scenario.clock, scenario.fleet.sessions, open_sessions(scenario)
        at_start = drawn & (sessions.arrival_h < 0)
        at_end = _with_open_end(scenario) & passes_end(sessions.departure_h, clock)
        before, upto = elapsed_shares(scenario)
        required = drawn & ~optional_sessions(scenario)

        def of_fleet(values: Floats | Bools) -> Floats:
            return np.bincount(sessions.fleet, values)[sessions.fleet].astype(float)

        first, last = of_fleet(at_start * (1 - before)), of_fleet((at_end & drawn) * (1 - upto))
        inside, every = of_fleet(required * (upto - before)), of_fleet(drawn * (upto - before))
        parked = np.array([of_fleet(required & at_start), of_fleet(required & at_end)])
        daily = inside * min(24 / clock.hours, 1)
        is_crowded = parked.mean(axis=0) > _MANY_PARKED * daily
        is_crowded |= parked.max(axis=0) > _MANY_AT_ONE_END * daily
        little = np.where(is_crowded, _LITTLE_SHARE_IF_CROWDED, _LITTLE_SHARE)
        needs = (first > _LARGE_SHARE / 2 * every) & (first + last > _LARGE_SHARE * every)
        matters = first + last > little * inside
        return cls(
            at_start,
            at_end,
            matters=matters,
            is_much=first + last > _LARGE_SHARE * inside,
            is_crowded=is_crowded,
            is_filed=matters & (sessions.generated == 0),
            needs_earlier_day=needs & scenario.dispatch.run_in,
        )

    @property
    def has_many(self) -> Bools:
        """Whether the fleet has many vehicles parked at the ends, as homes have at midnight."""
        return self.is_much | (self.is_crowded & self.matters)


def elapsed_shares(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return the share of each session's time to charge that has passed at the start and end."""
    sessions = scenario.fleet.sessions
    times_h = sessions.arrival_h, sessions.departure_h - sessions.ready_hours
    return elapsed_share(*times_h, 0), elapsed_share(*times_h, scenario.clock.hours)


def opening_sessions(scenario: Scenario) -> Bools:
    """Return the sessions whose initial energy a run-in sets.

    A linked vehicle that is on the road at the start also arrives with what it was charged before.
    """
    sessions, cuts = scenario.fleet.sessions, Cuts.of(scenario)
    is_linked = np.isin(sessions.battery, sessions.battery[sessions.keep_kwh > 0])
    is_first = is_linked & (sessions.previous < 0) & sessions.has_open_ends
    return np.asarray(cuts.matters & (cuts.at_start | is_first))
