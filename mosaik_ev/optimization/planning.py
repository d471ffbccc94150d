"""The one entry to planning. Perfect foresight is one call of it; rolling control is many."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import tee
from typing import Any

from mosaik_ev.optimization import accuracy, decomposition, swapping
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import window
from mosaik_ev.optimization.starts import Start, rule_starts
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.model import Outage, Scenario


def plan(
    forecast: Scenario,
    state: State | None = None,
    steps: range | None = None,
    outages: Sequence[Outage] | None = None,
    warm_start: Any = None,
) -> Plan:
    """Plan `steps` of `forecast`, from the devices' `state`, knowing of these `outages`.

    By default that is the whole horizon, from its start, with the announced outages.
    """
    known = [o for o in forecast.outages if o.announced] if outages is None else outages
    problem = replace(forecast, outages=tuple(known))
    if state is None and steps is None:
        return _with_insurance_cost(problem, _solve(problem, warm_start))
    steps = range(forecast.clock.steps) if steps is None else steps
    problem = window(problem, state or State.initial(forecast), steps)
    return replace(_solve(problem, warm_start), first_step=steps.start)


def _solve(problem: Scenario, warm_start: Any, starts: Iterable[Start] | None = None) -> Plan:
    """A search that does not finish is no worse than the `starts`: by default, the rules."""
    if problem.fleet.swaps:
        return swapping.solve(problem, _solve, warm_start)
    began, earlier = time.monotonic(), None
    starts, same_starts = tee(rule_starts(problem) if starts is None else starts)
    path = problem.dispatch.path
    if path == "general":
        reason = "dispatch.path asks for it"
    elif path == "auto" and accuracy.is_small(problem):
        reason = "the problem is small, so it is solved exactly"
    elif obstacle := decomposition.obstacle(problem):
        reason = obstacle
    else:
        try:
            return decomposition.solve(problem, warm_start, same_starts)
        except decomposition.GaveUp as failure:
            reason, earlier = f"the decomposition gave up: {failure}", failure.plan
    spent_seconds = time.monotonic() - began
    from mosaik_ev.optimization.model.solve import solve  # Pyomo takes a while to import

    made = solve(accuracy.with_less_time(problem, spent_seconds), reason, starts, warm_start)
    report, seconds = made.report, spent_seconds + made.report.seconds
    if earlier and report.status != "optimal" and _is_better(earlier, made):
        made, report = earlier, replace(earlier.report, status=report.status)
    return replace(made, report=replace(report, seconds=seconds))


def _is_better(plan: Plan, other: Plan) -> bool:
    is_cheaper = plan.report.objective < other.report.objective
    return not plan.given_up and (is_cheaper or bool(other.given_up))


def _with_insurance_cost(problem: Scenario, insured: Plan) -> Plan:
    settings = problem.dispatch
    if not settings.ride_through_hours or settings.stages != [{"cost": 1.0}]:
        return insured
    uninsured = settings.model_copy(update={"ride_through_hours": 0.0})
    plain = _solve(replace(problem, dispatch=uninsured), None)
    if any(made.report.status != "optimal" for made in (insured, plain)):
        return insured  # the difference would hold what the searches missed
    return replace(
        insured, insurance_cost=max(insured.report.objective - plain.report.objective, 0)
    )
