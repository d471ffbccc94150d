"""The fast path: exact plans per battery, coordinated through prices per bus and step."""

from collections.abc import Iterable
from typing import Any

from mosaik_ev.optimization.decomposition.scope import GaveUp, obstacle
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Start

__all__ = ["GaveUp", "obstacle", "solve"]


def solve(problem: Problem, warm_start: Any = None, starts: Iterable[Start] = ()) -> Plan:
    """Plan a problem that has no `obstacle`, or raise `GaveUp`.

    `warm_start` is that of an earlier plan. One from another solver is ignored. If the search
    does not finish, the plan is no worse than the `starts`.
    """
    reason = obstacle(problem)
    if reason is not None:
        raise GaveUp(reason)
    from mosaik_ev.optimization.decomposition import (
        bills,  # numba is slow to import
        costs,  # numba is slow to import
    )

    if "bill" in problem.dispatch.stages[0]:
        return bills.least_bills(problem)
    return costs.least_cost(problem, warm_start, starts)
