"""Plans under a guide price that rises with the discharge, which makes the bill non-convex.

This is the convex-concave procedure (Yuille and Rangarajan, 2003). The revenue is linearised at the
last plan's discharge, beginning with none, so no round raises the bill.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.plan import Plan, Status
from mosaik_ev.optimization.problem import Problem

_MOST_ROUNDS = 30
_SETTLED = 1e-3  # of the greatest discharge


def solve(problem: Problem, solve_convex: Callable[[Problem], Plan]) -> Plan:
    """Return a plan whose discharge is the one that its price was linearised at.

    The rounds share the time limit.
    """
    guide, settings = problem.guide_price, problem.dispatch
    counts = problem.wants("bill")
    if not (guide and guide.discharge_raises and counts and problem.fleet.slots.discharge_kw.any()):
        return solve_convex(problem)
    discharge_kw, seconds = np.zeros(problem.clock.steps), 0.0
    status: Status = "iteration_limit"
    last: Plan | None = None
    for _ in range(_MOST_ROUNDS):
        linearised = replace(problem, guide_price=replace(guide, discharge_kw=discharge_kw))
        plan = solve_convex(accuracy.with_less_time(linearised, seconds))
        seconds += plan.report.seconds
        if last and plan.report.status == "time_limit":  # an unfinished round may raise the bill
            plan = min(last, plan, key=lambda made: (bool(made.given_up), made.report.objective))
            status = "time_limit"
            break
        last = plan
        customers_kw = plan.commands.power_kw @ (plan.units.sign * plan.units.is_load)
        before_kw = discharge_kw
        discharge_kw = (-plan.fleet.total_kw(plan.vehicle_kw) - customers_kw).clip(0)
        if np.abs(discharge_kw - before_kw).max() <= _SETTLED * max(discharge_kw.max(), 1.0):
            status = "local" if plan.report.status == "optimal" else plan.report.status
            break
        if seconds >= settings.time_limit_seconds:
            status = "time_limit"
            break
    report = replace(plan.report, status=status, gap=None, proven=False, seconds=seconds)
    return replace(plan, report=report)
