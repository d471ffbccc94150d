"""The plan of least total cost."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.optimization.accuracy import OVERTIME_SECONDS, SMALL_SLOTS, is_rolling, must_rank
from mosaik_ev.optimization.decomposition.curtailment import least_curtailed, least_reactive
from mosaik_ev.optimization.decomposition.cycling import least_cycled
from mosaik_ev.optimization.decomposition.from_start import Starts
from mosaik_ev.optimization.decomposition.iteration import Iteration
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.plans import binding_limits, make_plan, marginal_prices
from mosaik_ev.optimization.decomposition.requirements import Stage, list_requirements
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.scope import GaveUp
from mosaik_ev.optimization.decomposition.search import Result, Search
from mosaik_ev.optimization.decomposition.shortage.stages import Shortage
from mosaik_ev.optimization.decomposition.split import SplitProblem
from mosaik_ev.optimization.decomposition.stationary import out_of_reach
from mosaik_ev.optimization.decomposition.units import reactive_cells
from mosaik_ev.optimization.decomposition.warm_start import WarmStart
from mosaik_ev.optimization.inverters import Inverters
from mosaik_ev.optimization.plan import Plan, SolverReport, Status
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Start

_EXACT_SHORTAGE_SLOTS = 10_000  # one that may discharge counts twice
_NOTHING = 1e-7
_ALREADY_BROKEN = (
    "Network limits are broken even without vehicles, where no device can help. "
    "The vehicles do not make it worse."
)


def least_cost(problem: Problem, warm_start: Any, starts: Iterable[Start]) -> Plan:
    """Return the plan of least cost. The arguments and errors are those of `solve`."""
    split = SplitProblem(problem)
    rules = Starts(split, starts)
    result = _serve(split, warm_start, rules)
    report = _report(split, result)
    if must_rank(problem, report, result.ending != "optimal"):
        result = rules.improved(result)
        report = _report(split, result)
    search, coordinator, found = result.search, result.search.coordinator, result.found
    unavoidable = (_ALREADY_BROKEN,) * split.network.is_broken_anyway + out_of_reach(problem)
    plan = replace(
        make_plan(problem, found.power_kw, report),
        import_kw=found.point.import_kw,
        given_up=unavoidable + result.given_up,
        warm_start=WarmStart.of(problem, search, found.power_kw),
    )
    if inverters := Inverters.of(problem):
        cells = reactive_cells(inverters, split.network.shape[1])
        plan = inverters.entered_in(plan, found.point.power_kw.ravel()[cells])
    if result.rule is None:
        prices, binding = marginal_prices(coordinator), binding_limits(coordinator)
        plan = replace(plan, marginal_price=prices, binding=binding)
    if not split.is_large and (reason := _why_give_up(result)):
        # The general path measures what is unavoidable, so a merit without it would be too good.
        raise GaveUp(reason, plan if unavoidable else replace(plan, merit=rules.merit(found)))
    return plan


def _why_give_up(result: Result) -> str | None:
    if result.ending == "optimal" and result.search.coordinator.other_sides_gain() > 0:
        return "export pays more than import costs, and a step could do either"
    return "the gap did not close" if result.ending == "iteration_limit" else None


def _report(split: SplitProblem, result: Result) -> SolverReport:
    network, value = split.problem.network, result.found.value
    excess, allowed = max(value - result.bound, 0.0), split.allowed(value)
    gap = excess / max(abs(value), 1e-9 / split.hours)
    assert result.ending != "impossible"
    status: Status = result.ending
    if status == "optimal" and excess > allowed * (1 + 1e-6):
        # The search ended on a local bound, or on the wider gap that a long search accepts.
        status = "iteration_limit" if result.is_convex else "local"
    is_convex = result.is_convex and (network.is_single_bus or network.is_radial)
    worst_share_gap, unmet_gap_kwh = _shortage_gaps(split, result)
    return SolverReport(
        path="decomposition",
        reason="only the network and the connection couple the batteries",
        solver="ADMM",
        status=status,
        objective=value * split.hours,
        gap=float(gap) if np.isfinite(gap) else None,
        proven=bool(is_convex and np.isfinite(gap)),
        seconds=time.monotonic() - split.began,
        worst_share_gap=worst_share_gap,
        unmet_gap_kwh=unmet_gap_kwh,
        allowed=allowed * split.hours,
        rule=result.rule,
    )


def _shortage_gaps(split: SplitProblem, result: Result) -> tuple[float | None, float | None]:
    if result.least_missed is None:
        return None, None
    requirements = list_requirements(split.problem, split.units)
    missed = requirements.missed(split.units.energy(result.found.power_kw))
    if not (missed[requirements.of_driver] > _NOTHING).any():
        return None, None
    worst, total = (
        max(requirements.measure(stage, missed) - least, 0.0)
        for stage, least in zip((Stage.WORST, Stage.TOTAL), result.least_missed, strict=True)
    )
    return worst / float(requirements.needs.sum()), total * split.hours


def _serve(split: SplitProblem, warm_start: Any, rules: Starts) -> Result:
    """Try to meet every energy requirement, and share out the shortage if that fails."""
    problem, network, units = split.problem, split.network, split.units
    meter = Meter(problem.prices, split.hours)
    start_kw, cuts = np.zeros(len(units.cell)), None
    later = warm_start.steps_until(problem) if isinstance(warm_start, WarmStart) else None
    if later is not None:
        start_kw = warm_start.plans_kw(problem, len(units.cell), later)
        cuts = warm_start.cuts(network, later)
        meter.peak_price = warm_start.peak_prices(problem.clock.steps, later)
    with Responses(units, network.cells, start_kw) as responses:
        coordinator = split.coordinator(responses, meter, cuts)
        search = Search(Iteration(responses, coordinator, split.price_scale), split.allowed)
        ending = search.run(split.deadline, lambda: OVERTIME_SECONDS * (not rules.serve_everyone()))
        if search.best is not None:
            found = least_curtailed(
                least_cycled(search.best, units, coordinator), units, coordinator
            )
            found = least_reactive(found, coordinator)
            return Result(search, ending, found, search.true_bound(), search.is_convex)
        if ending == "time_limit" and rules.serve_everyone():
            return rules.in_place_of(search)
    if ending != "time_limit" and warm_start is None and _suits_general_path(split):
        raise GaveUp("energy is short, and the problem is small enough to solve exactly")
    del search, responses, start_kw  # a large fleet's memory is needed again
    return Shortage(split, coordinator, OVERTIME_SECONDS).share_out()


def _suits_general_path(split: SplitProblem) -> bool:
    """Whether the general path should take this shortage, because it solves it quickly.

    Rolling control is excluded: the general path leaves no warm start for the decomposition, so the
    later windows would not return to it.
    """
    problem = split.problem
    is_free = problem.dispatch.path == "auto" and not is_rolling(problem)
    slots = len(split.units.cell)
    weight = slots + int(np.count_nonzero(split.units.most_out))
    # A small problem is here only because the caller chose this path.
    fits = slots > SMALL_SLOTS and weight <= _EXACT_SHORTAGE_SLOTS
    return is_free and fits and problem.network.is_single_bus
