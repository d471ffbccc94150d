"""The steps and the devices that one plan covers, and the call that makes it."""

import math
from dataclasses import replace

import numpy as np

from mosaik_ev.control.forecasts.peaks import PeakValue
from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.planning.cycle_levels import ending_at
from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.control.strategies.planning.starts import rule_starts
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.days_around import steps_a_day
from mosaik_ev.scenario.model import Scenario

LONG_WINDOW_HOURS = 96.0
_LARGEST_PROBLEM = 150_000  # in slots, or what takes as long to solve
_LARGEST_DECOMPOSED = 5_000_000  # in slots, which need about 1 GB
_SLOTS_PER_BUS_STEP = 5  # by the memory that the decomposition needs
_LOSS_OF_WINDOWS = 0.01  # about what windows add to the cost
_SLOTS_PER_UNIT_STEP = 50  # a generator's step has integers, which cost far more than a slot


def solve(
    local: Scenario, first_step: int, log: Log, last: Plan | None = None, whole: bool = False
) -> Plan:
    """Plan a scenario that has been cut to a window, which begins at `first_step` of the run."""
    # Passing the steps avoids the second solve, which prices ride-through for a whole run.
    steps = range(local.clock.steps) if local.dispatch.ride_through_hours and not whole else None
    made = plan(local, steps=steps, warm_start=last and last.warm_start)
    log.solves.append(made.report)
    if first_step > 0:
        log.piecewise = log.piecewise or "replanned"
    return replace(made, first_step=first_step)


def planned_by(local: Scenario, strategy: str) -> Scenario:
    """Return a window that names its own planner. A call or a fleet may have chosen that."""
    return replace(local, dispatch=local.dispatch.model_copy(update={"strategy": strategy}))


def without_units(local: Scenario) -> Scenario:
    """Return a window for a planner that does not control the stationary units.

    Flexible loads follow their demand, storage is left out and renewables are not curtailed.
    """
    units = local.units
    if len(loads := units.select(units.is_load)):
        alone_kw = loads.loads_left_alone_kw(local.clock.steps)
        local = replace(local, loads=local.loads + loads.as_profiles(alone_kw))
    return replace(local, units=units.select(~units.shifts_load).changed(lambda kind: kind.fixed()))


def connected_part(local: Scenario, connected: Bools) -> Scenario:
    """Remove the devices in the islands of an unplanned outage, which follow the island rules."""
    fleet = local.fleet.select(np.flatnonzero(connected[local.fleet.sessions.bus]))
    return replace(local, fleet=fleet, units=local.units.select(connected[local.units.bus]))


class Windows:
    """The steps that each plan covers: the rest of the horizon, unless that is too large."""

    def __init__(self, scenario: Scenario, name: str, log: Log) -> None:
        clock, settings = scenario.clock, scenario.dispatch
        hours, is_long = settings.window_hours, clock.hours > 2 * LONG_WINDOW_HOURS
        if hours is None and is_long and _is_too_large(scenario):
            hours = LONG_WINDOW_HOURS
        elif hours is not None and hours < clock.hours and clock.cyclic and not is_long:
            hours = None
            log.note(
                f"{name} was planned at once in spite of dispatch.window_hours, because in windows "
                "the result of so short a cycle would depend on the hour at which it starts."
            )
        self._end = clock.steps
        self._length = clock.steps if hours is None else max(round(hours / clock.step_hours), 1)
        self._overlap = min(round(settings.overlap_hours / clock.step_hours), self._length // 2)
        self.is_split = self._length < clock.steps
        self._is_forced = settings.window_hours is not None
        self._log, self.peaks = log, PeakValue(scenario.prices.demand)
        self.end_soc: Floats | None = None  # steps by units, for a window that ends before a step
        self._note = (
            f"{name} was planned in windows of {self._length * clock.step_hours:g} hours that "
            f"overlap by {self._overlap * clock.step_hours:g}, so the gap of the whole run is "
            "unknown. dispatch.window_hours sets their length."
        )

    def plan_at_once(self, whole: Scenario) -> Plan | None:
        """Plan a horizon that is too large for the general path, if the decomposition can."""
        # It loads slowly, and rules do not need it.
        from mosaik_ev.optimization import decomposition, planning

        units, buses = len(whole.units), whole.network.bus_count
        size = len(whole.fleet.slots) + whole.clock.steps * (units + _SLOTS_PER_BUS_STEP * buses)
        if self._is_forced or whole.dispatch.path == "general" or size > _LARGEST_DECOMPOSED:
            return None

        def decomposed(problem: Problem) -> Plan:
            return decomposition.solve(problem, None, rule_starts(whole, problem))

        problem = Problem.of(whole)
        try:
            made = planning.plan_with(problem, decomposed)
        except decomposition.GaveUp:
            return None
        report = made.report
        if report.status == "time_limit" and (report.gap is None or report.gap > _LOSS_OF_WINDOWS):
            return None
        self._log.solves.append(report)
        return made

    def first_cycle(self, whole: Scenario) -> Scenario:
        """Return the first window, in whole days, as a cycle that chooses the units' start."""
        day = steps_a_day(whole.clock)
        steps = range(min(math.ceil(self._length / day) * day, self._end))
        local = window(whole, State.initial(whole), steps)
        return replace(local, clock=replace(local.clock, cyclic=True), cycles_units=True)

    def valued(self, local: Scenario, first_step: int) -> Scenario:
        """Return a window with what later ones need of it: their peak, and the units' energy."""
        stop = first_step + local.clock.steps
        if self.end_soc is not None and stop < self._end:
            local = replace(local, units=ending_at(local.units, self.end_soc[stop]))
        return self.peaks.priced(local, first_step)

    def at(self, step: int) -> tuple[range, int]:
        """The steps to plan, and the step up to which that plan is followed."""
        stop = min(step + self._length, self._end)
        if stop == self._end:
            return range(step, stop), stop
        self._log.note(self._note)
        self._log.piecewise = self._log.piecewise or "windowed"
        return range(step, stop), stop - self._overlap


def _is_too_large(scenario: Scenario) -> bool:
    per_step = (
        len(scenario.units)
        + int(scenario.units.shifts_load.sum())
        + _SLOTS_PER_UNIT_STEP * int(scenario.units.is_switched.sum())
        + min(scenario.network.bus_count, 100)
    )
    return len(scenario.fleet.slots) + per_step * scenario.clock.steps > _LARGEST_PROBLEM
