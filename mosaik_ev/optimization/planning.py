"""The entry point of planning. Perfect foresight calls it once, and rolling control many times."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import tee
from typing import TYPE_CHECKING, Any

import numpy as np

from mosaik_ev.optimization import (
    accuracy,
    decomposition,
    discharge_price,
    local_controls,
    needed_kvar,
    swapping,
)
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Rules, Start
from mosaik_ev.scenario.fast_paths import unlisted

if TYPE_CHECKING:
    from mosaik_ev.optimization.model.around_start import Starts

_GAVE_UP = "the decomposition could not finish"


def plan(problem: Problem, rules: Rules, warm_start: Any = None) -> Plan:
    """Plan a problem on whichever path suits it."""
    made = plan_with(problem, partial(solve, warm_start=warm_start, rules=rules))
    if accuracy.is_wider_than_asked(problem, made.report):
        return replace(made, report=replace(made.report, status="iteration_limit"))
    return made


def plan_with(problem: Problem, convex: Callable[[Problem], Plan]) -> Plan:
    """Call `convex` as often as reactive power, local controls and the discharge price need."""
    held = partial(discharge_price.solve, solve_convex=convex)
    made = needed_kvar.solve(problem, partial(local_controls.solve, solve_held=held))
    if problem.network.per_phase and not problem.network.is_single_bus:
        # Load on one phase can raise the voltage of another, so the limits are only nearly convex.
        return replace(made, report=replace(made.report, proven=False))
    return made


def solve(
    problem: Problem, warm_start: Any = None, starts: Iterable[Start] | None = None, *, rules: Rules
) -> Plan:
    """Plan a problem with the general model or the decomposition, whichever suits it.

    Parameters
    ----------
    problem
        What is to be planned.
    warm_start
        The `warm_start` of an earlier plan.
    starts
        Rule-based plans. A result that is not `optimal` is no worse than these.
    rules
        Makes the starting plans where `starts` is None, and for stations that swap vehicles.

    Returns
    -------
    The plan. Its report says which path ran, and how close to the optimum it is.

    Raises
    ------
    SolverError
        If no plan is found even with every limit relaxed.
    """
    if problem.fleet.swaps:
        return swapping.solve(problem, partial(solve, rules=rules), rules, warm_start)
    began, earlier = time.monotonic(), None
    starts, same_starts = tee(rules(problem) if starts is None else starts)
    path, reason = problem.dispatch.path, None
    if path == "general":
        reason = "dispatch.path asks for it"
    elif path == "auto" and accuracy.is_small(problem) and not _has_separate_bills(problem):
        reason = "the problem is small, so it is solved exactly"
    obstacle = "chargers have a minimum power"  # the only cause for pooling a small problem
    may_pool = path != "general"
    if reason is None:
        try:
            return decomposition.solve(problem, warm_start, same_starts)
        except decomposition.Unsupported as feature:
            reason = obstacle = str(feature)
        except decomposition.GaveUp as failure:
            reason, earlier, may_pool = f"{_GAVE_UP}: {failure}", failure.plan, False
    from mosaik_ev.optimization.model import around_start  # Pyomo takes a while to import
    from mosaik_ev.optimization.model import solve as general

    ruled = around_start.Starts(problem, starts)
    try:
        if may_pool and (pooled := _pooled(problem, obstacle, ruled)):
            return pooled
    except decomposition.GaveUp as failure:
        reason, earlier = f"{_GAVE_UP}: {failure}", failure.plan
    spent_seconds = time.monotonic() - began
    made = general.solve(accuracy.with_less_time(problem, spent_seconds), reason, ruled, warm_start)
    report, seconds = made.report, spent_seconds + made.report.seconds
    if earlier and earlier.merit and report.status != "optimal":
        assert made.merit is not None
        if earlier.merit.beats(made.merit):
            made, report = earlier, replace(earlier.report, status=report.status)
    return replace(made, report=replace(report, seconds=seconds))


def _has_separate_bills(problem: Problem) -> bool:
    """The decomposition finds such bills exactly too, and sooner."""
    return "bill" in problem.dispatch.stages[0] and not decomposition.obstacle(problem)


def _pooled(problem: Problem, reason: str, rules: "Starts") -> Plan | None:
    """A small problem is pooled only where a shortage leaves too many on/off choices to search."""
    slots = problem.fleet.slots
    is_small = problem.dispatch.path == "auto" and len(slots) <= accuracy.SMALL_SLOTS
    choices = np.count_nonzero(problem.fleet.sessions.min_power_kw[slots.session])
    if is_small and choices <= accuracy.MOST_EXACT_SLOTS:
        return None
    units = problem.units  # the model plans them itself, whatever their fields
    if problem.homes or unlisted(replace(problem, units=units.select(units.bus < 0))):
        return None
    from mosaik_ev.optimization.pools import solve as pools  # it needs both Pyomo and numba

    return pools.solve(problem, reason, rules, only_if_short=is_small)


def with_insurance_cost(problem: Problem, insured: Plan, rules: Rules) -> Plan:
    """Add to a plan what its ride-through costs, by planning without it in the time that is left.

    Both plans must be optimal, or the difference would include the searches' gaps.
    """
    settings, is_optimal = problem.dispatch, insured.report.status == "optimal"
    if not (settings.ride_through_hours and settings.stages == [{"cost": 1.0}] and is_optimal):
        return insured
    uninsured = replace(problem, dispatch=settings.model_copy(update={"ride_through_hours": 0.0}))
    plain = plan(accuracy.with_less_time(uninsured, insured.report.seconds), rules)
    if plain.report.status != "optimal":
        return insured
    return replace(
        insured, insurance_cost=max(insured.report.objective - plain.report.objective, 0)
    )
