"""Keeps a plan from burning energy with reactive power.

Where losses earn money or flatten the exchange, the optimum would raise them with every spare
kvar. In such a step, inverters give reactive power only if a limit of the network binds without it.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.control_trials import simulate
from mosaik_ev.optimization.inverters import Inverters
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem

_MOST_PLANS = 3  # the last has reactive power in every step


def solve(problem: Problem, solve_given: Callable[[Problem], Plan]) -> Plan:
    """Plan without reactive power in those steps, and again with it where a limit then binds."""
    idle, began = _losses_pay(problem), time.monotonic()
    if not idle.any() or Inverters.of(problem) is None:
        return solve_given(problem)
    for remaining in reversed(range(_MOST_PLANS)):
        idle = idle & (remaining > 0)
        given = accuracy.with_less_time(problem, time.monotonic() - began)
        plan = solve_given(replace(given, idle_kvar=idle))
        if not (idle.any() and (needed := idle & simulate(problem, plan).is_near_limit).any()):
            break
        idle = idle & ~needed
    return replace(plan, report=replace(plan.report, seconds=time.monotonic() - began))


def _losses_pay(problem: Problem) -> Bools:
    prices = problem.prices
    is_flattened = any("exchange_variance" in stage for stage in problem.dispatch.stages)
    return np.asarray((prices.import_price < 0) | (prices.export_price < 0) | is_flattened)
