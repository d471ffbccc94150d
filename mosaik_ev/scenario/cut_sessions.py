"""The generated sessions that the horizon cuts, where they matter to a fleet's charging."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end, uncontrolled_kwh
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.scenario.model import Scenario

# Shares of the sessions inside the horizon, for both of its ends together.
_LITTLE_SHARE = 0.05
_LARGE_SHARE = 0.4
_MANY_PARKED = 0.5  # of a day's sessions, as the mean of both ends
_ROUNDING_KWH = 1e-6


def drawn_sessions(scenario: Scenario) -> Bools:
    """Return the generated sessions in the horizon whose initial energy the user has left open."""
    document, fleet = scenario.source.document, scenario.fleet
    tables = [] if scenario.clock.cyclic or "measured" in document else document.get("fleet", [])
    drawn = [
        n for n, table in enumerate(tables) if "generate" in table and "soc_initial" not in table
    ]
    return np.isin(fleet.sessions.fleet, drawn) & (fleet.slots.count > 0)


def optional_sessions(scenario: Scenario) -> Bools:
    """Return the generated sessions that end in the horizon and need not charge, as by day."""
    sessions = scenario.fleet.sessions
    ends = drawn_sessions(scenario) & ~passes_end(sessions.departure_h, scenario.clock)
    return np.asarray(ends & (sessions.target_kwh < sessions.wanted_kwh - _ROUNDING_KWH))


def cut_sessions(scenario: Scenario) -> tuple[Bools, Bools]:
    """Return the sessions that the start cuts and those that the end cuts.

    How far these have charged at that moment depends on the strategy. A session counts for the
    share of its time that is still to come, and fleets in which that is little are left out.
    """
    at_start, at_end, shares = _cut(scenario, ~optional_sessions(scenario))
    matters = (shares.sum(axis=0) > _LITTLE_SHARE)[scenario.fleet.sessions.fleet]
    return at_start & matters, at_end & matters


def much_cut_sessions(scenario: Scenario) -> Bools:
    """Return the cut sessions that make up much of their fleet's charging, as at midnight."""
    at_start, at_end, shares = _cut(scenario, ~optional_sessions(scenario))
    matters = (shares.sum(axis=0) > _LARGE_SHARE)[scenario.fleet.sessions.fleet]
    return np.asarray((at_start | at_end) & matters)


def crowded_cut_sessions(scenario: Scenario) -> Bools:
    """Return the cut sessions of the fleets that are mostly parked as the horizon begins and ends.

    They may be a small part of the horizon's energy, and yet set the peak of its last night.
    """
    sessions, clock, counted = scenario.fleet.sessions, scenario.clock, ~optional_sessions(scenario)
    at_start, at_end = cut_sessions(scenario)
    before, upto = (
        elapsed_share(sessions.arrival_h, sessions.departure_h, at_h) for at_h in (0, clock.hours)
    )
    a_day = np.bincount(sessions.fleet, counted * (upto - before)) * min(24 / clock.hours, 1)
    parked = sum(np.bincount(sessions.fleet, counted & cut) for cut in (at_start, at_end)) / 2
    return np.asarray((at_start | at_end) & (parked > _MANY_PARKED * a_day)[sessions.fleet])


def opening_sessions(scenario: Scenario) -> Bools:
    """Return the sessions whose initial energy a run-in sets.

    A linked vehicle that is on the road at the start also arrives with what it was charged before.
    """
    sessions, (at_start, at_end) = scenario.fleet.sessions, cut_sessions(scenario)
    is_linked = np.isin(sessions.battery, sessions.battery[sessions.keep_kwh > 0])
    matters = np.isin(sessions.fleet, sessions.fleet[at_start | at_end])
    return np.asarray(at_start | (matters & is_linked & (sessions.previous < 0)))


def needs_earlier_day(scenario: Scenario) -> Bools:
    """Return the cut sessions of the fleets whose start, taken alone, asks for a run-in."""
    at_start, _, shares = _cut(scenario)
    matters = (shares[0] > _LARGE_SHARE / 2) & (shares.sum(axis=0) > _LARGE_SHARE)
    return np.asarray(at_start & matters[scenario.fleet.sessions.fleet] & scenario.dispatch.run_in)


def _cut(scenario: Scenario, counted: Bools | bool = True) -> tuple[Bools, Bools, Floats]:
    """The sessions that each end cuts, and by end and fleet, their share of those `counted`."""
    clock, sessions, own = scenario.clock, scenario.fleet.sessions, drawn_sessions(scenario)
    at_start, at_end = own & (sessions.arrival_h < 0), own & passes_end(sessions.departure_h, clock)
    before, upto = (
        elapsed_share(sessions.arrival_h, sessions.departure_h, at_h) for at_h in (0, clock.hours)
    )
    parked = own * counted * (upto - before)
    *to_come, inside = (
        np.bincount(sessions.fleet, share)
        for share in (at_start * (1 - before), at_end * (1 - upto), parked)
    )
    return at_start, at_end, np.array(to_come) / np.maximum(inside, 1e-12)


def least_end_kwh(scenario: Scenario) -> Floats:
    """Return the energy at the horizon's end from which each session can just be completed."""
    sessions = scenario.fleet.sessions
    later_h = (sessions.departure_h - scenario.clock.hours).clip(0)
    least_kwh = sessions.wanted_kwh - sessions.stored_kwh(sessions.max_charge_kw, later_h)
    return least_kwh.clip(0, sessions.target_kwh)


def matching_energies(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return energies at the start and the end that follow one rule, and NaN where they stand.

    A session that is cut in its first half has charged at an even pace, and one that is cut later
    has charged uncontrolled. The horizon then holds as much charging as it would in a longer run.
    A fleet need not end further ahead of an even pace than it begins.
    """
    sessions, hours = scenario.fleet.sessions, scenario.clock.hours
    before, upto = (elapsed_share(sessions.arrival_h, sessions.departure_h, h) for h in (0, hours))
    less_kwh = sessions.head_start_kwh * (before < 0.5)
    end_kwh = sessions.target_kwh - less_kwh * (1 - upto) / np.maximum(1 - before, 0.5)
    is_cut = passes_end(sessions.departure_h, scenario.clock)
    more_kwh = (uncontrolled_kwh(sessions, hours) - end_kwh).clip(0) * (is_cut & (upto >= 0.5))
    ahead_kwh = (sessions.head_start_kwh - less_kwh) * (sessions.departure_h > 0)
    begins, ends = (np.bincount(sessions.fleet, kwh) for kwh in (ahead_kwh, more_kwh))
    end_kwh += more_kwh * np.minimum(begins / ends.clip(_ROUNDING_KWH), 1)[sessions.fleet]
    return sessions.start_kwh - less_kwh, np.where(is_cut, end_kwh, np.nan)


def with_cut_energies(scenario: Scenario, start_kwh: Floats, end_kwh: Floats) -> Scenario:
    """Let the cut sessions begin and end with these energies, except where they are NaN.

    No session begins with more or requires more than before. An optimiser aims at `end_kwh`.
    """
    sessions, opens = scenario.fleet.sessions, opening_sessions(scenario)
    start_kwh = np.where(opens, np.fmin(start_kwh, sessions.start_kwh), sessions.start_kwh)
    ends = cut_sessions(scenario)[1] & ~np.isnan(end_kwh)
    # A vehicle that is on the road at the end need not have charged more by day than it would.
    has_left = optional_sessions(scenario) & (sessions.keep_kwh > 0) & opens[sessions.battery]
    aims = ends | (has_left & ~np.isnan(end_kwh))
    target_kwh = np.where(ends, np.minimum(end_kwh, sessions.target_kwh), sessions.target_kwh)
    sessions = replace(
        sessions,
        start_kwh=start_kwh,
        backlog_kwh=sessions.start_kwh - start_kwh,
        min_kwh=np.where(opens, np.minimum(sessions.min_kwh, start_kwh), sessions.min_kwh),
        target_kwh=target_kwh,
        keep_kwh=np.where(aims, np.minimum(end_kwh, sessions.wanted_kwh), sessions.keep_kwh),
    )
    return replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))
