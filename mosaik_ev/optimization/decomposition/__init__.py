"""The fast path: exact plans per battery, coordinated through prices per bus and step."""

from collections.abc import Iterable
from typing import Any

from mosaik_ev.optimization.decomposition.scope import GaveUp, obstacle
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.starts import Start
from mosaik_ev.scenario.model import Scenario

__all__ = ["GaveUp", "obstacle", "solve"]


def solve(scenario: Scenario, warm_start: Any = None, starts: Iterable[Start] = ()) -> Plan:
    """Plan a scenario that has no `obstacle`, or raise `GaveUp`.

    `warm_start` is that of an earlier plan. One from another solver is ignored. If the search
    does not finish, the plan is no worse than the `starts`.
    """
    reason = obstacle(scenario)
    if reason is not None:
        raise GaveUp(reason)
    from mosaik_ev.optimization.decomposition import (
        bills,  # numba is slow to import
        costs,  # numba is slow to import
    )

    if "bill" in scenario.dispatch.stages[0]:
        return bills.least_bills(scenario)
    return costs.least_cost(scenario, warm_start, starts)
