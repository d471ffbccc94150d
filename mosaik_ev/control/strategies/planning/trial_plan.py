"""Trial passes through a horizon's windows, which find the peak of each billing period."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.following import Trajectory
from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.planning.windows import Windows, solve
from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import SolverError
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import Scenario

_LOWER_SHARES = (0.75, 0.5, 0.25)
_NOTABLY_LOWER = 0.99


def best_peaks_kw(whole: Scenario, windows: Windows, log: Log) -> Floats:
    """Return the peak that each billing period's windows should use.

    In the first pass, the window that gains most from a high peak sets it for the whole period.
    That need not pay over all windows, so lower peaks are tried while they cost less.
    """
    first_kw, cost = _trial(whole, windows, log, None)
    if whole.dispatch.stages != [{"cost": 1.0}] or np.isnan(cost).any():
        return first_kw
    best_kw = first_kw
    for share in _LOWER_SHARES:
        peaks_kw, lower_cost = _trial(whole, windows, log, share * first_kw)
        is_better = (peaks_kw < _NOTABLY_LOWER * best_kw) & (lower_cost < cost)
        if best_kw is first_kw and is_better.any():
            # The first pass made no use of its peaks before it reached them.
            cost = np.fmin(cost, _trial(whole, windows, log, first_kw)[1])
            is_better &= lower_cost < cost
        if not is_better.any():
            break
        best_kw, cost = np.where(is_better, [peaks_kw, lower_cost], [best_kw, cost])
    return best_kw


def _trial(
    whole: Scenario, windows: Windows, log: Log, expected_kw: Floats | None
) -> tuple[Floats, Floats]:
    """Plan each window from where the last leaves the devices. Return the periods' peaks and costs.

    From a window that has no plan, the cost is NaN. The run itself reports that failure.
    """
    prices, step_hours = whole.prices, whole.clock.step_hours
    windows.peaks.expected_kw, other_cost = expected_kw, np.full(whole.clock.steps, np.nan)
    import_kw, trajectory = np.zeros(whole.clock.steps), Trajectory(whole.fleet)
    state, step, plan = State.initial(whole), 0, None
    while step < whole.clock.steps:
        steps, until = windows.at(step)
        local = windows.valued(window(whole, state, steps), step)
        try:
            plan = solve(local, step, log, plan)
        except SolverError:
            break
        if plan.import_kw is None:  # owners' bills take no account of the peak
            break
        import_kw[step:until] = plan.import_kw[: until - step]
        billed = local.prices.cost(plan.import_kw, step_hours)
        other_cost[step:until] = (plan.report.objective - billed) / len(steps)
        trajectory.enter(plan)
        trajectory.advance(state.vehicle_kwh, range(step, until))
        for passed in range(step, until):
            demand = prices.demand.after(state.demand, passed, float(import_kw[passed]))
            state = replace(state, demand=demand)
        state = replace(
            state, units=whole.units.after(range(step, until), state.units, plan.commands)
        )
        step = until
    peaks_kw = prices.demand.billed_peaks_kw(import_kw)
    step_cost = prices.traded_per_hour(import_kw) * step_hours + other_cost
    return peaks_kw, np.bincount(prices.demand.period, step_cost) + prices.demand.charges(peaks_kw)
