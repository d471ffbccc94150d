"""The generated sessions that the horizon cuts, where they make up much of a fleet's charging."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.scenario.model import Scenario

_MOST_CUT_SHARE = 0.4  # of the sessions inside; a fifth at each end


def drawn_sessions(scenario: Scenario) -> Bools:
    """Return the generated sessions in the horizon whose initial energy the user has left open."""
    document, fleet = scenario.source.document, scenario.fleet
    tables = [] if scenario.clock.cyclic or "measured" in document else document.get("fleet", [])
    drawn = [
        n for n, table in enumerate(tables) if "generate" in table and "soc_initial" not in table
    ]
    return np.isin(fleet.sessions.fleet, drawn) & (fleet.slots.count > 0)


def cut_sessions(scenario: Scenario) -> tuple[Bools, Bools]:
    """Return the sessions that the start cuts and those that the end cuts.

    How far these have charged at that moment depends on the strategy. A session counts for the
    share of its time that is still to come, and fleets in which that is little are left out.
    """
    at_start, at_end, shares = _cut(scenario)
    matters = (shares.sum(axis=0) > _MOST_CUT_SHARE)[scenario.fleet.sessions.fleet]
    return at_start & matters, at_end & matters


def needs_earlier_day(scenario: Scenario) -> Bools:
    """Return the cut sessions of the fleets whose start, taken alone, asks for a run-in."""
    at_start, _, shares = _cut(scenario)
    matters = (shares[0] > _MOST_CUT_SHARE / 2) & (shares.sum(axis=0) > _MOST_CUT_SHARE)
    return np.asarray(at_start & matters[scenario.fleet.sessions.fleet] & scenario.dispatch.run_in)


def _cut(scenario: Scenario) -> tuple[Bools, Bools, Floats]:
    """The sessions that each end cuts, and by end and fleet, their share of the sessions inside."""
    clock, sessions, own = scenario.clock, scenario.fleet.sessions, drawn_sessions(scenario)
    at_start, at_end = own & (sessions.arrival_h < 0), own & passes_end(sessions.departure_h, clock)
    before, upto = (
        elapsed_share(sessions.arrival_h, sessions.departure_h, at_h) for at_h in (0, clock.hours)
    )
    *to_come, inside = (
        np.bincount(sessions.fleet, share)
        for share in (at_start * (1 - before), at_end * (1 - upto), own * (upto - before))
    )
    return at_start, at_end, np.array(to_come) / np.maximum(inside, 1e-12)


def least_end_kwh(scenario: Scenario) -> Floats:
    """Return the energy at the horizon's end from which each session can just be completed."""
    sessions = scenario.fleet.sessions
    later_h = (sessions.departure_h - scenario.clock.hours).clip(0)
    least_kwh = sessions.wanted_kwh - sessions.stored_kwh(sessions.max_charge_kw, later_h)
    return np.maximum(least_kwh, 0)


def with_cut_energies(scenario: Scenario, start_kwh: Floats, end_kwh: Floats) -> Scenario:
    """Let the cut sessions begin and end with these energies, except where they are NaN.

    No session begins with more or requires more than before. An optimiser aims at `end_kwh`.
    """
    sessions, (at_start, at_end) = scenario.fleet.sessions, cut_sessions(scenario)
    start_kwh = np.where(at_start, np.fmin(start_kwh, sessions.start_kwh), sessions.start_kwh)
    ends = at_end & ~np.isnan(end_kwh)
    target_kwh = np.where(ends, np.minimum(end_kwh, sessions.target_kwh), sessions.target_kwh)
    sessions = replace(
        sessions,
        start_kwh=start_kwh,
        backlog_kwh=sessions.start_kwh - start_kwh,
        min_kwh=np.where(at_start, np.minimum(sessions.min_kwh, start_kwh), sessions.min_kwh),
        target_kwh=target_kwh,
        keep_kwh=np.where(ends, np.minimum(end_kwh, sessions.wanted_kwh), sessions.keep_kwh),
    )
    return replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))
