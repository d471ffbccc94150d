"""A first pass through a horizon's windows, which finds the peak of each billing period."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import SolverError
from mosaik_ev.dispatch.following import Course
from mosaik_ev.dispatch.log import Log
from mosaik_ev.dispatch.outlook.windows import Windows, solve
from mosaik_ev.dispatch.plan import Plan
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.window import State, window


def planned_import_kw(whole: Scenario, windows: Windows, log: Log) -> Floats:
    """The import per step, if each window is planned from where the last plan leaves the devices.

    It is 0 from any window that has no plan. The run itself reports that failure.
    """
    import_kw, course = np.zeros(whole.clock.steps), Course(whole.fleet)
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
        course.enter(plan)
        course.advance(state.vehicle_kwh, range(step, until))
        for passed in range(step, until):
            demand = whole.prices.demand.after(state.demand, passed, float(import_kw[passed]))
            state = replace(_units_after(whole, state, plan, passed), demand=demand)
        step = until
    return import_kw


def _units_after(whole: Scenario, state: State, plan: Plan, step: int) -> State:
    """The stationary devices, as the plan has them after `step`."""
    row, hours = step - plan.first_step, whole.clock.step_hours
    stores = zip(whole.stores, state.stores, plan.store_kw[row].tolist(), strict=True)
    outputs = plan.generator_on[row].tolist(), plan.generator_kw[row].tolist()
    generators = zip(whole.generators, state.generators, *outputs, strict=True)
    return replace(
        state,
        stores=tuple(unit.after(now, kw, hours) for unit, now, kw in stores),
        generators=tuple(unit.after(now, on, kw, hours) for unit, now, on, kw in generators),
    )
