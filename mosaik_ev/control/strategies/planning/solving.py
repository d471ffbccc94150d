"""Calls the optimiser, with the rule-based strategies' plans as starting points."""

from dataclasses import replace
from functools import partial
from typing import Any

from mosaik_ev.control.strategies.planning.starts import rule_starts
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.model import Scenario


def plan(
    forecast: Scenario,
    state: State | None = None,
    steps: range | None = None,
    warm_start: Any = None,
) -> Plan:
    """Return the optimal plan for `steps` of `forecast`, starting from the devices' `state`.

    The plan knows of the announced outages. By default it covers the whole horizon from the initial
    state, and only then is the cost of ride-through computed. `warm_start` is that of an earlier
    plan.

    Raises `SolverError` if no plan is found.
    """
    # The solvers load slowly, and rules need none.
    from mosaik_ev.optimization import planning

    problem, rules = Problem.of(forecast, state, steps), partial(rule_starts, forecast)
    made = planning.plan(problem, rules, warm_start)
    if state is None and steps is None:
        return planning.with_insurance_cost(problem, made, rules)
    return replace(made, first_step=steps.start if steps else 0)
