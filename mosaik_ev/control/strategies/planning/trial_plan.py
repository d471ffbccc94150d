"""A first pass through a horizon's windows, which finds the peak of each billing period."""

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


def planned_import_kw(whole: Scenario, windows: Windows, log: Log) -> Floats:
    """The import per step, if each window is planned from where the last plan leaves the devices.

    It is 0 from any window that has no plan. The run itself reports that failure.
    """
    import_kw, trajectory = np.zeros(whole.clock.steps), Trajectory(whole.fleet)
    state, step, plan = State.initial(whole), 0, None
    while step < whole.clock.steps:
        steps, until = windows.at(step)
        try:
            plan = solve(windows.peaks.priced(window(whole, state, steps), step), step, log, plan)
        except SolverError:
            break
        if plan.import_kw is None:  # owners' bills take no account of the peak
            break
        import_kw[step:until] = plan.import_kw[: until - step]
        trajectory.enter(plan)
        trajectory.advance(state.vehicle_kwh, range(step, until))
        for passed in range(step, until):
            demand = whole.prices.demand.after(state.demand, passed, float(import_kw[passed]))
            state = replace(state, demand=demand)
        state = replace(
            state, units=whole.units.after(range(step, until), state.units, plan.commands)
        )
        step = until
    return import_kw
