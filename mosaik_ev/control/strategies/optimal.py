"""The best plan under perfect foresight of everything but unannounced outages."""

from dataclasses import replace
from functools import partial

import numpy as np

from mosaik_ev.control.forecasts.cycle import closed, opened, repeated, starting_with
from mosaik_ev.control.forecasts.fixed_load import around, foreseen
from mosaik_ev.control.step_context import StepContext, announced
from mosaik_ev.control.strategies.base import Course, Task, combined
from mosaik_ev.control.strategies.planner import Planner
from mosaik_ev.control.strategies.planning import cycle_levels
from mosaik_ev.control.strategies.planning.queues import solve_without_pauses
from mosaik_ev.control.strategies.planning.trial_plan import best_peaks_kw
from mosaik_ev.control.strategies.planning.windows import Windows, planned_by, solve, without_units
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.unbroken import unbroken
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import Scenario


class Optimal(Planner):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._windows = Windows(task.scenario, "optimal", task.log)

    def start(self) -> Scenario:
        """Make the first plan, which also chooses the initial energies of a cyclic horizon."""
        log, known = self.task.log, self.scenario
        if self.task.runs_units:  # later plans begin from the measured state
            self.scenario = replace(known, cycles_units=False)
        if self._windows.is_split:
            self.scenario = repeated(self.scenario, self.task.own, self._safe.power_kw, log)
            if known.clock.cyclic and known.dispatch.run_in and self.task.runs_units:
                self._cycle_units_in_windows(chooses_start=known.cycles_units)
            known = opened(self.scenario)
        steps = range(known.clock.steps)
        whole = self._own_window(
            replace(known, outages=announced(known)), State.initial(known), steps
        )
        plan, self._until = self._first_plan(whole)
        if plan.unit_soc is not None and self.task.runs_units:
            self.scenario = cycle_levels.cycling_from(self.scenario, plan.unit_soc)
            plan = replace(plan, units=plan.units.at_soc(plan.unit_soc))
        self._follow(plan)
        log.explain(plan, self._until)
        log.give_up(plan.given_up)
        log.insurance_cost = plan.insurance_cost
        wraps = np.flatnonzero(plan.fleet.sessions.wraps_from >= 0)
        if len(wraps):
            start_kwh = known.fleet.sessions.start_kwh.copy()
            start_kwh[plan.fleet.sessions.number[wraps]] = plan.start_kwh[wraps]
            self.scenario = starting_with(self.scenario, start_kwh)
            if plan.given_up:
                self.scenario = closed(self.scenario, self.task.own, self._trajectory.power_kw, log)
        return self.scenario

    def _cycle_units_in_windows(self, chooses_start: bool) -> None:
        """Set the units' energy at the start and at the windows' ends, around even charging."""
        task, fleet, units = self.task, self.scenario.fleet, self.scenario.units
        if np.isnan(units.soc(units.initial)).all():
            return
        parts = [(other.task.own, other.expected_rule) for other in task.others]
        rule = combined(fleet, [*parts, (task.own, self._safe.rule)])
        every = np.ones_like(task.own)
        load = foreseen(fleet, rule, fleet.sessions.start_kwh, range(fleet.steps), every)
        known = replace(self.scenario, outages=announced(self.scenario))
        ruled = cycle_levels.ruled_soc(known, load)
        if chooses_start:
            least_soc = cycle_levels.least_start_soc(ruled)
            alone = around(replace(known, units=units.at_soc(least_soc)), ~every, load)
            first = self._windows.first_cycle(planned_by(alone, "optimal"))
            soc = solve(self._windows.peaks.priced(first, 0), 0, task.log).unit_soc
            assert soc is not None
            self.scenario = cycle_levels.cycling_from(self.scenario, np.fmax(soc, least_soc))
        self._windows.end_soc = cycle_levels.end_soc(self.scenario.units, ruled)

    def course(self) -> Course | None:
        planned = self._trajectory
        if self._has_failed or self._plan is None or planned.reactive_kvar is not None:
            return None
        is_corrected = self.scenario.dispatch.correct
        return Course(self._until, planned.power_kw, planned, self._units, is_corrected)

    def _first_plan(self, whole: Scenario) -> tuple[Plan, int]:
        """Return the first plan, and the step up to which it is followed."""
        log, windows = self.task.log, self._windows
        if not windows.is_split:
            return unbroken(whole, solve(whole, 0, log, whole=True)), whole.clock.steps
        if plan := windows.plan_at_once(whole):
            if plan.import_kw is not None:  # for the windows after an unplanned outage
                windows.peaks.expected_kw = whole.prices.demand.billed_peaks_kw(plan.import_kw)
            return unbroken(whole, plan), whole.clock.steps
        if whole.prices.demand.applies:
            windows.peaks.expected_kw = best_peaks_kw(whole, windows, log)
        steps, until = windows.at(0)
        local = windows.valued(window(whole, State.initial(whole), steps), 0)
        plan = solve_without_pauses(local, partial(solve, first_step=0, log=log))
        return unbroken(local, plan), until

    def _solve(self, local: Scenario, now: StepContext) -> Plan:
        return unbroken(local, solve_without_pauses(local, partial(super()._solve, now=now)))

    @property
    def _foresees_others(self) -> bool:
        rules = [other.task.own for other in self.task.others if other.is_rule]
        return bool(np.any([self.task.own, *rules], axis=0).all())

    @property
    def _expects_to_deviate(self) -> bool:
        """An island serves critical load at once, even where the plan sheds it."""
        merit = self._plan.merit if self._plan else None
        return merit is not None and any(merit.missed.get(Need.CRITICAL_LOAD, ()))

    def _window_at(self, step: int) -> tuple[range, int]:
        return self._windows.at(step)

    def _forecast(self, known: Scenario, now: StepContext, steps: range) -> Scenario:
        local = self._own_window(opened(known), now.state, steps)
        return self._windows.valued(local, steps.start)

    def _own_window(self, known: Scenario, state: State, steps: range) -> Scenario:
        task, fleet = self.task, self.scenario.fleet
        local = planned_by(window(known, state, steps), "optimal")
        if not task.own.all():
            parts = [(other.task.own, other.expected_rule) for other in task.others]
            load = foreseen(fleet, combined(fleet, parts), state.vehicle_kwh, steps, ~task.own)
            local = around(local, task.own[local.fleet.sessions.number], load)
        return local if task.runs_units else without_units(local)
