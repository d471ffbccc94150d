"""The fast path: each battery is planned on its own, and prices per bus and step coordinate them.

A *battery* is a vehicle or a stationary unit, and a *slot* is one battery in one step. A *port*
groups the batteries that have the same effect on the network, and a *cell* is one port in one step.
The method is ADMM (see `iteration`).

It repeats three steps, and is accelerated by the anchored iteration of Halpern (1967).

1. Each battery finds its best plan at the present prices, with a penalty for leaving its last plan.
2. For each time step, a small quadratic program allocates power to the buses and updates their
   prices.
3. Every six iterations, an AC power flow checks the plan and renews the linearisations.

From 40,000 slots on, batteries are planned on all cores, with the same result.
"""

from collections.abc import Iterable
from typing import Any

from mosaik_ev.optimization.decomposition.scope import GaveUp, Unsupported, obstacle
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Start

__all__ = ["GaveUp", "Unsupported", "obstacle", "solve"]


def solve(problem: Problem, warm_start: Any = None, starts: Iterable[Start] = ()) -> Plan:
    """Return the plan of least cost, or of the least bills.

    `warm_start` is that of an earlier plan. One from another solver is ignored. `starts` are the
    plans of rule-based strategies. A result that is not `optimal` is no worse than they are.

    Raises `GaveUp`, with the reason, if the problem needs another path. That is `Unsupported` if
    it has an `obstacle`.
    """
    if reason := obstacle(problem):
        raise Unsupported(reason)
    from mosaik_ev.optimization.decomposition import bills, costs  # numba is slow to import

    if "bill" in problem.dispatch.stages[0]:
        return bills.least_bills(problem)
    return costs.least_cost(problem, warm_start, starts)
