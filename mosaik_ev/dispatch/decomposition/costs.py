"""The plan of least total cost."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.dispatch.accuracy import SMALL_SLOTS
from mosaik_ev.dispatch.decomposition.curtailment import least_curtailed
from mosaik_ev.dispatch.decomposition.cycling import least_cycled
from mosaik_ev.dispatch.decomposition.iteration import Iteration
from mosaik_ev.dispatch.decomposition.meter import Meter
from mosaik_ev.dispatch.decomposition.plans import binding_limits, make_plan, marginal_prices
from mosaik_ev.dispatch.decomposition.problem import Problem
from mosaik_ev.dispatch.decomposition.responses import Responses
from mosaik_ev.dispatch.decomposition.scope import GaveUp
from mosaik_ev.dispatch.decomposition.search import Result, Search
from mosaik_ev.dispatch.decomposition.shortage.stages import Shortage
from mosaik_ev.dispatch.decomposition.warm_start import WarmStart
from mosaik_ev.dispatch.plan import Plan, SolverReport
from mosaik_ev.scenario.model import Scenario

_EXACT_SHORTAGE_SLOTS = 10_000  # one that may discharge counts twice
_ALREADY_BROKEN = (
    "Network limits are broken even without vehicles, where no device can help. "
    "The vehicles do not make it worse."
)


def least_cost(scenario: Scenario, warm_start: Any) -> Plan:
    problem = Problem(scenario)
    result = _serve(problem, warm_start)
    search, coordinator, found = result.search, result.search.coordinator, result.found
    cost = found.value * problem.hours
    gap = max(found.value - result.bound, 0.0) * problem.hours / max(abs(cost), 1e-9)
    if not problem.is_large and result.ending == "iteration_limit":
        raise GaveUp("the gap did not close")
    if not problem.is_large and coordinator.other_sides_gain() > 0:
        raise GaveUp("export pays more than import costs, and a step could do either")
    assert result.ending != "impossible"
    marginal_price = marginal_prices(coordinator)
    report = SolverReport(
        path="decomposition",
        reason="the batteries meet only through the network and the meter",
        solver="ADMM",
        status=result.ending,
        objective=cost,
        gap=float(gap) if np.isfinite(gap) else None,
        proven=result.is_convex and (scenario.network.is_single_bus or scenario.network.is_radial),
        seconds=time.monotonic() - problem.began,
        worst_share_gap=result.worst_share_gap,
        unmet_gap_kwh=result.unmet_gap_kwh,
    )
    return replace(
        make_plan(scenario, found.power_kw, report),
        marginal_price=marginal_price,
        binding=binding_limits(coordinator),
        given_up=(_ALREADY_BROKEN,) * problem.network.is_broken_anyway + result.given_up,
        warm_start=WarmStart.of(scenario, search, found.power_kw),
    )


def _serve(problem: Problem, warm_start: Any) -> Result:
    """Try to serve everyone, and share out the shortage if that fails."""
    scenario, network, units = problem.scenario, problem.network, problem.units
    meter = Meter(scenario.prices, problem.hours)
    start_kw, tangents = np.zeros(len(units.cell)), None
    later = warm_start.steps_until(scenario) if isinstance(warm_start, WarmStart) else None
    if later is not None:
        start_kw = warm_start.plans_kw(scenario, len(units.cell), later)
        tangents = warm_start.tangents(network, later)
        meter.peak_price = warm_start.peak_prices(scenario.clock.steps, later)
    with Responses(units, network.cells, start_kw) as responses:
        coordinator = problem.coordinator(responses, meter, tangents)
        search = Search(Iteration(responses, coordinator, problem.price_scale), problem.allowed)
        ending = search.run(problem.deadline)
        if search.best is not None:
            found = least_curtailed(
                least_cycled(search.best, units, coordinator), units, coordinator
            )
            return Result(search, ending, found, search.true_bound(), search.is_convex)
    if ending == "time_limit":
        raise GaveUp("time ran out before a plan held")
    if warm_start is None and _is_quick_exactly(problem):
        raise GaveUp("not everything can be had, and the problem is small enough to share exactly")
    del search, responses, start_kw  # a large fleet's memory is needed again
    return Shortage(problem, coordinator).share_out()


def _is_quick_exactly(problem: Problem) -> bool:
    """The general path leaves no warm start, so rolling control would never come back from it."""
    scenario, settings = problem.scenario, problem.scenario.dispatch
    is_free = settings.path == "auto" and settings.strategy != "rolling"
    slots = len(problem.units.cell)
    weight = slots + int(np.count_nonzero(problem.units.most_out))
    # A small problem is here only because the caller chose this path.
    fits = slots > SMALL_SLOTS and weight <= _EXACT_SHORTAGE_SLOTS
    return is_free and fits and scenario.network.is_single_bus
