"""Plans a problem with its vehicles pooled."""

import time
from dataclasses import replace

import numpy as np
from pyomo.common.gc_manager import PauseGC

from mosaik_ev.core.errors import SolverError
from mosaik_ev.optimization.accuracy import LARGE_SLOTS, MOST_EXACT_SLOTS, SMALL_SLOTS, must_rank
from mosaik_ev.optimization.decomposition import GaveUp
from mosaik_ev.optimization.model.around_start import Starts, merit
from mosaik_ev.optimization.model.build import build
from mosaik_ev.optimization.model.solve import (
    no_worse_than_rules,
    read_plan,
    solver_report,
    with_kvar,
)
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.pools.batteries import Schedule
from mosaik_ev.optimization.pools.guess import guess_optimum
from mosaik_ev.optimization.pools.guided import GuidedSearch
from mosaik_ev.optimization.pools.pooling import Pools, gains_from_waste, is_smooth, make_pools
from mosaik_ev.optimization.pools.search import PooledSearch
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.starts import stored_value

_LEAST_SHRINKING = 2
_NEAR = 0.02  # under shortage or for a large fleet, the gaps not worth the whole model's minutes
_SIZE_OF_WHOLE_SLOT = 5  # for the general path, which has an integer for each


def solve(problem: Problem, reason: str, rules: Starts, only_if_short: bool = False) -> Plan | None:
    """Plan a problem, or return None if pooling does not make it small enough to be worthwhile.

    With `only_if_short` it also returns None unless even ideal chargers would leave a need unmet.
    The `rules` decide whether the search gets overtime, and replace a worse unfinished plan.

    Raises `GaveUp`, with the cause, if no deliverable plan is found, or if the gap is missed and
    the general path may do better.
    """
    began, is_rounded = time.perf_counter(), problem.fleet.sessions.min_power_kw.any()
    guess = guess_optimum(problem, only_if_short)
    is_short = bool(guess and guess.least)
    if only_if_short and not is_short:
        return None
    pools = make_pools(problem, with_samples=guess is None and not is_smooth(problem))
    if pools is None:
        return None
    slots, left = len(problem.fleet.slots), len(pools.problem.fleet.slots)
    if problem.dispatch.path == "auto" and slots < _LEAST_SHRINKING * left and not only_if_short:
        return None
    has_integers = is_rounded or gains_from_waste(problem)
    size = slots * (_SIZE_OF_WHOLE_SLOT if has_integers else 1)
    # Under shortage the general path seldom improves on the rounding, in however much time.
    is_final = size >= LARGE_SLOTS or (is_short and is_rounded and slots > MOST_EXACT_SLOTS)
    with PauseGC():
        blocks = build(pools.problem, pools.whole.fleet)
        # Where the general path can finish, it is left the time to try.
        seconds = problem.dispatch.time_limit_seconds / (1 if is_final else 2)
        given = pools, blocks, Program(blocks.model.pyomo), seconds - time.perf_counter() + began
        searched = (
            GuidedSearch(*given, guess)
            if guess and guess.is_scarce
            else PooledSearch(*given, guess)
        )
    searched.fallback = rules
    try:
        searched.solve()
        missed = len(searched.missed)
        schedule = searched.deliver()
    except SolverError as error:
        raise GaveUp(str(error) or "the time ran out") from error
    report = replace(
        solver_report(searched, searched, reason),
        path="decomposition",
        solver="column generation and HiGHS",
    )
    plan = _unpooled(pools, with_kvar(searched, read_plan(searched, report)), schedule)
    assert searched.found is not None
    own = replace(
        merit(searched),
        stored_value=stored_value(problem, plan.vehicle_kw, plan.commands.power_kw),
        most_gain=searched.outcomes[0].excess(searched.found.point),
    )
    plan = replace(plan, merit=own, report=replace(report, seconds=time.perf_counter() - began))
    if report.status == "time_limit":  # the general path compares it with the rules' plans
        raise GaveUp("the time ran out", plan)
    if len(searched.missed) > missed and not is_short:
        raise GaveUp("rounding left drivers short", plan)
    is_final |= is_short and slots > SMALL_SLOTS and _is_near_its_bounds(plan)
    # Where rounding loses that much at first, the general path may still reach its narrower gap.
    if (report.status != "optimal" or searched.was_refilled) and not is_final:
        raise GaveUp("the gap did not close", plan)
    if report.status == "optimal" and (report.worst_share_gap or 0) > _NEAR:  # lost in rounding
        plan = replace(plan, report=replace(plan.report, status="iteration_limit"))
    is_near = (is_short or slots >= LARGE_SLOTS) and _is_near_its_bounds(plan)
    if is_near or not must_rank(problem, plan.report, searched.status != "optimal"):
        return plan
    plan = no_worse_than_rules(plan, rules)
    return replace(plan, report=replace(plan.report, seconds=time.perf_counter() - began))


def _is_near_its_bounds(plan: Plan) -> bool:
    report, energy_kwh = plan.report, plan.vehicle_kw.clip(0).sum() * plan.fleet.step_hours
    gaps = report.worst_share_gap or 0, (report.unmet_gap_kwh or 0) / max(energy_kwh, 1e-3)
    return report.gap is not None and max(report.gap, *gaps) <= _NEAR


def _unpooled(pools: Pools, plan: Plan, schedule: Schedule) -> Plan:
    fleet, batteries, small = pools.whole.fleet, pools.batteries, pools.problem.fleet.slots
    vehicle_kw, start_kwh = np.zeros(len(fleet.slots)), fleet.sessions.start_kwh.copy()
    vehicle_kw[batteries.slot] = batteries.power_kw(schedule.gain_kwh)
    own = np.arange(pools.cells[0])
    session = small.session[own]
    slot = own + fleet.slots.first[pools.apart[session]] - small.first[session]
    vehicle_kw[slot] = plan.vehicle_kw[own]
    if plan.vehicle_kvar is not None:
        vehicle_kvar = np.full(len(vehicle_kw), np.nan)
        vehicle_kvar[slot] = plan.vehicle_kvar[own]
        plan = replace(plan, vehicle_kvar=vehicle_kvar)
    start_kwh[pools.apart] = plan.start_kwh[: len(pools.apart)]
    wraps = fleet.sessions.wraps_from[batteries.session] >= 0
    wraps &= fleet.slots.first[batteries.session] == batteries.slot
    before_kwh = batteries.after_kwh(schedule) - schedule.gain_kwh
    start_kwh[batteries.session[wraps]] = before_kwh[wraps]
    return replace(plan, fleet=fleet, vehicle_kw=vehicle_kw, start_kwh=start_kwh, warm_start=None)
