"""The generated sessions that the horizon cuts, where they make up much of a fleet's charging."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.scenario.model import Scenario

_MOST_CUT_SHARE = 0.4  # of the sessions inside; a fifth at each end


def cut_sessions(scenario: Scenario) -> tuple[Bools, Bools]:
    """Return the sessions that the start cuts and those that the end cuts.

    How far these have charged at that moment depends on the strategy. A session counts for the
    share of its time that is still to come, and fleets in which that is little are left out.
    """
    clock, fleet, sessions = scenario.clock, scenario.fleet, scenario.fleet.sessions
    document = scenario.source.document
    tables = [] if clock.cyclic or "measured" in document else document.get("fleet", [])
    drawn = [
        n for n, table in enumerate(tables) if "generate" in table and "soc_initial" not in table
    ]
    own = np.isin(sessions.fleet, drawn) & (fleet.slots.count > 0)
    at_start, at_end = own & (sessions.arrival_h < 0), own & passes_end(sessions.departure_h, clock)
    before, upto = (
        elapsed_share(sessions.arrival_h, sessions.departure_h, at_h) for at_h in (0, clock.hours)
    )
    to_come = np.bincount(sessions.fleet, at_start * (1 - before) + at_end * (1 - upto))
    inside = np.bincount(sessions.fleet, own * (upto - before))
    matters = (to_come > _MOST_CUT_SHARE * inside)[sessions.fleet]
    return at_start & matters, at_end & matters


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
