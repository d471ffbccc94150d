"""The call of the optimiser, with the rules' plans to start from."""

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
    """Plan `steps` of `forecast`, from the devices' `state`, knowing of its announced outages.

    By default that is the whole horizon, from its start. Only then is ride-through priced.
    """
    from mosaik_ev.optimization import planning  # the solvers load slowly, and rules need none

    problem, rules = Problem.of(forecast, state, steps), partial(rule_starts, forecast)
    made = planning.solve(problem, warm_start, rules=rules)
    if state is None and steps is None:
        return planning.with_insurance_cost(problem, made, rules)
    return replace(made, first_step=steps.start if steps else 0)
