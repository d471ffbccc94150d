"""Keeps a vehicle from pausing at a point that another waits for, where a plan sees too little.

A window asks for a share of each later session's energy, which a vehicle in a queue cannot get
before those ahead have all of theirs. And a pause leaves no time for arrivals that nobody foresaw.
So the vehicles ahead must be ready when `least_laxity` would have finished them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.control.following import planned_kwh
from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.by_urgency import LeastLaxity
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.fleet_run import simulate
from mosaik_ev.devices.vehicles.queue import is_crowded, line_at, settled
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.model import Scenario

_INSTANT_HOURS = 1e-9
_SAME_KWH = 1e-3


def outlasts(local: Scenario) -> Bools:
    """Return the sessions that go on in a later window."""
    is_later: Bools = passes_end(local.fleet.sessions.departure_h, local.clock)
    return is_later & local.clock.ends_early


def solve_without_pauses(
    local: Scenario,
    solve: Callable[[Scenario], Plan],
    at_risk: Bools | None = None,
    due_h: Floats | float = np.inf,
) -> Plan:
    """Plan a window in which no session `at_risk` waits for a vehicle that pauses.

    By default those are the sessions that outlast it. Each session is also to finish by `due_h`,
    or as soon after as it can. Pauses are allowed after all where that serves the drivers better,
    and in a window with an outage, in which vehicles may supply load.
    """
    at_risk = outlasts(local) if at_risk is None else at_risk
    if not local.fleet.swaps or local.outages:
        return solve(local)
    if (hurried := _with_deadlines(local, at_risk, due_h)) is None:
        return solve(local)
    plan = solve(replace(local, fleet=hurried))
    if not plan.given_up:
        return plan
    free = solve(local)
    is_better = _unmet_kwh(local, free) < _unmet_kwh(local, plan) - _SAME_KWH
    return free if is_better or not free.given_up else plan


def _with_deadlines(local: Scenario, at_risk: Bools, due_h: Floats | float) -> Fleet | None:
    """Return the fleet with a ready-by time for each vehicle in the way, or None if none is."""
    fleet, sessions = local.fleet, local.fleet.sessions
    is_wanted = due_h < sessions.departure_h.clip(max=local.clock.hours)
    if not (is_wanted.any() or (at_risk.any() and is_crowded(fleet).any())):
        return None
    known = replace(local, forecast=Forecast())  # it is a forecast already
    rule = LeastLaxity(Task(known, np.ones(len(sessions), dtype=bool), Log.of(known)))
    quickest = simulate(fleet, rule.power_kw)
    from_h, done_h = sessions.arrival_h.clip(0), quickest.done_h
    waits = settled(fleet, done_h).sessions.plugged_h > from_h + _INSTANT_HOURS
    waits &= np.isposinf(sessions.done_h)
    is_ahead = np.zeros(len(sessions), dtype=bool)
    for swap in fleet.swaps:
        line = line_at(sessions, swap.station)
        since_h = np.where(waits & at_risk, from_h, np.inf)[line]
        behind_h = np.minimum.accumulate(since_h[::-1])[::-1]
        frees_h = np.minimum(done_h + swap.hours, sessions.departure_h)[line]
        is_ahead[line] = frees_h > np.append(behind_h[1:], np.inf)
    by_h = np.where(is_ahead, done_h, np.maximum(done_h, due_h))
    is_ahead = (is_ahead | is_wanted) & np.isposinf(sessions.done_h)
    if not is_ahead.any():
        return None
    reached_kwh = np.min([sessions.enough_kwh, sessions.wanted_kwh, quickest.departure_kwh], axis=0)
    target_kwh = np.maximum(sessions.target_kwh, reached_kwh * is_ahead)
    # A later window gives the rest to those who had to wait. The margin is for rounding.
    is_cut = (waits | is_ahead) & outlasts(local) & np.isposinf(done_h)
    most_kwh = np.where(is_cut, quickest.departure_kwh - _SAME_KWH, np.inf).clip(0)
    is_due = is_ahead & (by_h + _INSTANT_HOURS < sessions.ready_h)
    sessions = replace(
        sessions,
        target_kwh=np.minimum(target_kwh, most_kwh),
        keep_kwh=np.minimum(sessions.keep_kwh, most_kwh),
        declared_departure_h=np.where(is_due, sessions.departure_h, sessions.declared_departure_h),
        ready_hours=np.where(
            is_due, sessions.departure_h - by_h - _INSTANT_HOURS, sessions.ready_hours
        ),
    )
    return replace(fleet, sessions=sessions)


def _unmet_kwh(local: Scenario, plan: Plan) -> float:
    """Return what a plan leaves unmet of the sessions that end in the window."""
    sessions, slots = local.fleet.sessions, plan.fleet.slots
    rows = np.flatnonzero(~outlasts(local) & (slots.count > 0))
    return float((sessions.target_kwh[rows] - planned_kwh(plan)[slots.last[rows]]).clip(0).sum())
