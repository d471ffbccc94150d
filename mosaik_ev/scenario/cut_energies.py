"""The energies with which sessions begin and end, where the horizon cuts them."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end, uncontrolled_kwh
from mosaik_ev.scenario.cut_sessions import (
    Cuts,
    elapsed_shares,
    open_sessions,
    opening_sessions,
    optional_sessions,
    prorated_sessions,
)
from mosaik_ev.scenario.model import Scenario

SHORT_KWH = 1e-3  # as in the verdict
MARGIN_KWH = 1e-4  # so that a plan at its limits can be found again
_ROUNDING_KWH = 1e-6
_LONG_HOURS = 12  # of parking that is still to come
_SPARE_HOURS = 1  # so that a charger's steps and taper cannot make a deadline unreachable


def with_cut_energies(scenario: Scenario, start_kwh: Floats | float, end_kwh: Floats) -> Scenario:
    """Let the cut sessions begin and end with these energies, except where they are NaN.

    No session begins with more than uncontrolled charging at a charger of its own would have left.
    None requires more than before, or defers what cannot wait. An optimiser aims at `end_kwh`.
    """
    sessions, opens = scenario.fleet.sessions, opening_sessions(scenario)
    most_kwh = sessions.start_kwh + sessions.backlog_kwh + sessions.held_back_kwh
    is_set = opens & ~np.isnan(start_kwh)
    start_kwh = np.where(is_set, np.minimum(start_kwh, most_kwh), sessions.start_kwh)
    at_end = Cuts.of(scenario).at_end
    repeats = at_end & _repeats(scenario)
    end_kwh = np.where(repeats, np.minimum(end_kwh, start_kwh[sessions.battery]), end_kwh)
    end_kwh = np.where(at_end, np.maximum(end_kwh, least_end_kwh(scenario)), end_kwh)
    sessions = replace(
        sessions,
        start_kwh=start_kwh,
        backlog_kwh=sessions.backlog_kwh + sessions.start_kwh - start_kwh,
        min_kwh=np.where(opens, np.minimum(sessions.min_kwh, start_kwh), sessions.min_kwh),
        keep_kwh=_keep_kwh(scenario, start_kwh, end_kwh, opens, at_end),
    )
    begun = replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))
    return requiring_at_most(begun, np.where(at_end, end_kwh, np.nan))


def requiring_at_most(scenario: Scenario, end_kwh: Floats) -> Scenario:
    """Defer what sessions require beyond `end_kwh`, unless that is NaN, as far as it can wait."""
    sessions = scenario.fleet.sessions
    target_kwh = np.fmin(np.maximum(end_kwh, least_end_kwh(scenario)), sessions.target_kwh)
    deferred_kwh = sessions.deferred_kwh + sessions.target_kwh - target_kwh
    sessions = replace(sessions, target_kwh=target_kwh, deferred_kwh=deferred_kwh)
    return replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))


def _keep_kwh(
    scenario: Scenario, start_kwh: Floats, end_kwh: Floats, opens: Bools, at_end: Bools
) -> Floats:
    """Return the energies with which an optimiser should end, given these at the start and end."""
    sessions = scenario.fleet.sessions
    # A vehicle that is on the road at the end need not have charged more by day than it would.
    has_left = optional_sessions(scenario) | (sessions.is_timetabled & (sessions.trip_kwh > 0))
    has_left &= (sessions.keep_kwh > 0) & opens[sessions.battery]
    aims = (at_end | has_left) & ~np.isnan(end_kwh)
    keep_kwh = np.where(aims, np.minimum(end_kwh, sessions.wanted_kwh), sessions.keep_kwh)
    # A timetable requires only enough for the next trip, so earlier days may have run it down.
    lack_kwh = _as_full_as_begun_kwh(sessions, start_kwh, at_end) - keep_kwh
    begun_kwh = (start_kwh + sessions.approach_kwh)[sessions.battery]
    repeats = aims & _repeats(scenario)
    aims &= ~repeats
    # Those that end on the road charge at other hours, and cannot make up for the parked ones.
    alike = 2 * sessions.fleet + at_end
    more_kwh = _pooled_kwh(alike, lack_kwh * aims) * scenario.clock.covers_a_day
    spare_kwh = np.where(at_end, keep_kwh - begun_kwh, -lack_kwh)
    more_kwh -= _pooled_kwh(alike, np.where(aims, spare_kwh, 0)) * scenario.clock.is_whole_days
    keep_kwh += np.where(aims, more_kwh, lack_kwh) * sessions.is_timetabled
    return np.where(repeats, np.minimum(begun_kwh + sessions.trip_kwh, sessions.max_kwh), keep_kwh)


def _repeats(scenario: Scenario) -> Bools:
    """Return the last sessions of the timetabled vehicles that end where in their day they began.

    Only its own energy then shows whether such a vehicle could run that day again.
    """
    sessions, clock = scenario.fleet.sessions, scenario.clock
    first, is_parked = sessions.battery, passes_end(sessions.departure_h, clock)
    came_alike = np.isclose(sessions.arrival_h - clock.hours, sessions.arrival_h[first])
    steady_kwh = sessions.start_kwh - sessions.head_start_kwh
    came_alike &= np.isclose(sessions.keep_kwh, steady_kwh[first])  # after as long a trip
    drives_alike = np.isclose(sessions.onward_kwh, sessions.approach_kwh[first])
    is_alike = np.where(is_parked, came_alike, drives_alike & (sessions.onward_kwh > 0))
    return np.asarray(is_alike & sessions.is_timetabled & clock.is_whole_days)


def _pooled_kwh(group: Ints, kwh: Floats) -> Floats:
    """Return the positive values, lowered so that they add up to each group's sum, or to 0."""
    return np.asarray(kwh.clip(0) * _share_of(group, kwh, kwh.clip(0)))


def _as_full_as_begun_kwh(sessions: Sessions, start_kwh: Floats, at_end: Bools) -> Floats:
    """Return `keep_kwh` for batteries that begin with `start_kwh` instead.

    One that is parked at the end need not be further ahead of an even pace than it began.
    """
    first = sessions.battery
    begun_kwh, less_kwh = start_kwh + sessions.approach_kwh, sessions.start_kwh - start_kwh
    paced_kwh = sessions.keep_kwh + (sessions.head_start_kwh - less_kwh).clip(0)[first]
    parked_kwh = np.minimum(paced_kwh, begun_kwh[first]).clip(max=sessions.max_kwh)
    return np.where(at_end, parked_kwh, (sessions.keep_kwh - less_kwh[first]).clip(0))


def least_end_kwh(scenario: Scenario) -> Floats:
    """Return the energy at the horizon's end from which each session can just be completed."""
    sessions = scenario.fleet.sessions
    leaves_h = np.maximum(sessions.departure_h, sessions.declared_departure_h)
    ready_h = sessions.declared_departure_h - sessions.ready_hours
    later_h = np.where(sessions.ready_hours > 0, ready_h, leaves_h) - scenario.clock.hours
    return sessions.least_before_kwh(sessions.wanted_kwh, later_h).clip(0, sessions.target_kwh)


def deferring(scenario: Scenario, rows: Bools) -> Scenario:
    """Let these sessions leave their charging until after the end, as far as it can wait.

    A horizon of less than a day is left as it is, since no whole day would then show a shortage.
    """
    if not (rows.any() and scenario.clock.covers_a_day):
        return scenario
    end_kwh = scenario.fleet.sessions.start_kwh
    return with_cut_energies(scenario, np.nan, np.where(rows, end_kwh, np.nan))


def for_unknown_start(scenario: Scenario, defers: Bools | bool) -> Scenario:
    """Return the ends for strategies that begin as uncontrolled charging left the vehicles.

    Vehicles that stay parked through a day then begin full, so the first night lacks their load. If
    it is the only night, those that stay parked past the end declare their departure a day earlier,
    and require all their energy. The other sessions in `defers` may wait until after the end.
    """
    cuts, sessions, hours = Cuts.of(scenario), scenario.fleet.sessions, scenario.clock.hours
    if not (scenario.dispatch.run_in and cuts.at_end.any()):
        return scenario
    controlled = [n for n, terms in enumerate(scenario.fleets) if terms.strategy != "uncontrolled"]
    may_be_due = np.isin(sessions.fleet, np.intersect1d(sessions.fleet[cuts.at_start], controlled))
    may_be_due &= cuts.at_end & ~cuts.at_start & (hours < 48)
    need_kwh = (sessions.target_kwh - sessions.start_kwh).clip(0)
    whole_kwh = sessions.start_kwh + need_kwh / elapsed_shares(scenario)[1].clip(1e-9)
    whole_kwh = np.minimum(whole_kwh, sessions.wanted_kwh)
    due_h = np.where(may_be_due, _due_h(sessions, whole_kwh, hours), np.inf)
    is_due = due_h < sessions.declared_departure_h
    due_h = np.minimum(due_h, sessions.declared_departure_h)
    target_kwh = np.where(is_due, np.maximum(whole_kwh, sessions.target_kwh), sessions.target_kwh)
    sessions = replace(sessions, declared_departure_h=due_h, target_kwh=target_kwh)
    due = replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))
    return deferring(due, cuts.at_end & ~is_due & defers)


def without_run_in(scenario: Scenario, defers: Bools | bool) -> Scenario:
    """Return `for_unknown_start` with the run-in off, so that every strategy gets these ends."""
    if not (open_sessions(scenario) | prorated_sessions(scenario)).any():
        return scenario
    settings = scenario.dispatch.model_copy(update={"run_in": False})
    return replace(for_unknown_start(scenario, defers), dispatch=settings)


def _due_h(sessions: Sessions, whole_kwh: Floats, hours: float) -> Floats:
    """Return a time within the horizon by which each session can have `whole_kwh`, or inf.

    It is the declared time of day where possible. The other sessions are spread over the time that
    is left of the first day, because one common deadline would cause a peak.
    """
    spare_h = sessions.ready_hours + _SPARE_HOURS

    def is_in_time(by_h: Floats | float) -> Bools:
        reached_kwh = uncontrolled_kwh(sessions, by_h - spare_h)
        return np.asarray((by_h > sessions.arrival_h) & (reached_kwh > whole_kwh - _ROUNDING_KWH))

    rate_kw = sessions.stored_kwh(sessions.max_charge_kw, 1.0).clip(_ROUNDING_KWH)
    earliest_h = sessions.arrival_h + (whole_kwh - sessions.start_kwh) / rate_kw + spare_h
    spread_h = 24 - (24 - earliest_h).clip(0) * (sessions.arrival_h % 1)
    spread_h = np.where(is_in_time(spread_h), spread_h, 24.0)
    usual_h = hours - (hours - sessions.declared_departure_h) % 24
    return np.select(
        [is_in_time(usual_h), is_in_time(24.0) & (hours >= 24)], [usual_h, spread_h], np.inf
    )


def matching_energies(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return energies at the start and the end that leave the horizon its whole charging.

    A session that the end cuts in its first half has charged at an even pace, and one that is cut
    later has charged uncontrolled. A fleet need not end further ahead of an even pace than it would
    begin by that rule. It begins as far behind uncontrolled charging as it ends, where it can.
    """
    sessions, cuts = scenario.fleet.sessions, Cuts.of(scenario)
    before, upto = elapsed_shares(scenario)

    less_kwh = sessions.head_start_kwh * (before < 0.5)
    end_kwh = sessions.target_kwh - less_kwh * (1 - upto) / np.maximum(1 - before, 0.5)
    behind_kwh = (uncontrolled_kwh(sessions, scenario.clock.hours) - end_kwh).clip(0) * cuts.at_end
    ahead_kwh = (sessions.head_start_kwh - less_kwh) * (sessions.departure_h > 0)
    more_kwh = behind_kwh * (upto >= 0.5)
    more_kwh *= _share_of(sessions.fleet, ahead_kwh, more_kwh)
    has_time = cuts.at_start & ((before < 0.5) | (sessions.departure_h > _LONG_HOURS))
    charged_kwh = has_time * sessions.head_start_kwh / np.maximum(1 - before, 0.5)
    start_kwh = sessions.start_kwh - charged_kwh * _share_of(
        sessions.fleet, behind_kwh - more_kwh, charged_kwh
    )
    return start_kwh, np.where(cuts.at_end, end_kwh + more_kwh, np.nan)


def _share_of(group: Ints, wanted_kwh: Floats, most_kwh: Floats) -> Floats:
    """Return, for each session, the ratio of its group's sums, from 0 to 1."""
    wanted, most = (np.bincount(group, kwh) for kwh in (wanted_kwh, most_kwh))
    return np.asarray((wanted / most.clip(_ROUNDING_KWH)).clip(0, 1)[group])
