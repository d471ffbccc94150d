"""Model predictive control: plan a window from the measured state, and apply its first step."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mosaik_ev.control.following import Trajectory, planned_kwh
from mosaik_ev.control.forecasts.arrivals import Arrivals, on_timetable
from mosaik_ev.control.forecasts.cycle import cuts_many, opened, repeated, starting_with
from mosaik_ev.control.forecasts.deadlines import Deadlines, cycling_aggregates
from mosaik_ev.control.forecasts.early import delay_price, preferring_early
from mosaik_ev.control.forecasts.fixed_load import around, foreseen, with_foreign
from mosaik_ev.control.forecasts.forecasting import Forecaster, look_ahead
from mosaik_ev.control.forecasts.headroom import without_overload
from mosaik_ev.control.forecasts.margins import Margins
from mosaik_ev.control.forecasts.peaks import PeakUse, PeakValue
from mosaik_ev.control.forecasts.record import Record
from mosaik_ev.control.log import Log
from mosaik_ev.control.redispatch.variables import UnitOffers
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Task, combined
from mosaik_ev.control.strategies.local_control import LocalControllers
from mosaik_ev.control.strategies.optimal import Optimal
from mosaik_ev.control.strategies.planner import Planner
from mosaik_ev.control.strategies.planning.queues import outlasts, solve_without_pauses
from mosaik_ev.control.strategies.planning.windows import planned_by, without_units
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import SolverError
from mosaik_ev.devices.flexibility import Resource
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.unbroken import unbroken
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import Scenario

_FEW_STEPS = 24
_FEW_SLOTS = 300
_MARGIN_HOURS = 1.0  # margins shrink as a departure nears, so a plan with any is renewed
_SHORT_KWH = 1e-3


class Rolling(Planner):
    learns_foreign = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        scenario = task.scenario
        task.log.piecewise = "replanned"  # even a single plan is optimal only for its forecast
        self._forecaster = Forecaster(scenario, task.log, task.foreign)
        self._known: Fleet | None = None  # as the latest plan saw it
        self._known_from = 0
        self._expects_foreign = False
        self._doubts_overload = False  # it leaves forecast violations to corrective redispatch
        self._peaks = PeakValue(scenario.prices.demand)

    @cached_property
    def deadlines(self) -> Deadlines:
        return Deadlines(self.scenario.fleet, ahead=on_timetable(self.scenario))

    def start(self) -> Scenario:
        """Find a cycle's initial energies with `even`, as `rolling` cannot be simulated ahead.

        It must end with them too, so where they matter, they are those of the optimal cycle.
        """
        self._safe.deadlines = self.deadlines
        self.scenario = repeated(self.scenario, self.task.own, self._safe.power_kw, self.task.log)
        has_aggregate = cycling_aggregates(self.scenario.fleet)[self.task.own].any()
        if self.scenario.dispatch.run_in and (
            has_aggregate or cuts_many(self.scenario, self.task.own)
        ):
            self.scenario = starting_with(self.scenario, self._optimal_start_kwh())
        record = Record.of(opened(self.scenario))
        self._arrivals, self._peak_use = Arrivals(record), PeakUse(record)
        self._margins = Margins(record, self._arrivals.unforeseen)
        self._local = LocalControllers(record.scenario, self.task.runs_units, self.task.log)
        fleets = self.scenario.fleet.sessions.fleet[self.task.own]
        self._own = np.isin(record.scenario.fleet.sessions.fleet, fleets)
        return self.scenario

    def _optimal_start_kwh(self) -> Floats:
        """Raise `SolverError` if there is no such cycle, since any other start biases the run."""
        early, log = preferring_early(self.scenario), Log.of(self.scenario)
        try:
            best = Optimal(replace(self.task, scenario=early, log=log)).start()
        except SolverError as error:
            raise SolverError(
                "Many vehicles are parked as the cyclic horizon begins, so rolling takes their "
                f"energies from the optimal cycle, which was not found. {error}"
            ) from error
        self.task.log.solves += log.solves  # a time limit that it met shows in the summary
        return best.fleet.sessions.start_kwh

    def revise(self, expected: Scenario) -> None:
        super().revise(expected)
        self._forecaster = Forecaster(self.scenario, self.task.log, self.task.foreign)
        self._local.forget_all()

    def prepare(self, now: StepContext) -> UnitRequest | None:
        self._arrivals.notice(now)
        request = super().prepare(now)
        if request and now.is_correctable and not self._forecaster.knows_powers:
            # No load is curtailed because of a forecast. A real violation is corrected afterwards.
            rows, served_kw = UnitOffers(now, request.command.on).of(Resource.LOAD, 1)
            power_kw, zone = request.command.power_kw, now.zone[self.scenario.units.bus[rows]]
            power_kw[rows] = np.maximum(power_kw[rows], served_kw * (zone == MAIN_GRID))
        return request

    @property
    def _foresees_others(self) -> bool:
        is_alone = self.task.own.all() and self.scenario.dispatch.groups is None
        return bool(is_alone and self._forecaster.knows_powers and not self._expects_foreign)

    def _window_at(self, step: int) -> tuple[range, int]:
        """A plan that reaches the horizon's end remains optimal until new information arrives."""
        steps = look_ahead(self.scenario, step)
        lasts = steps.stop == self.scenario.clock.steps and self._is_steady
        return steps, steps.stop if lasts else step + 1

    @property
    def _is_steady(self) -> bool:
        return self._forecaster.is_steady and self.scenario.forecast.arrivals != "recent"

    def _needs_new_plan(self, now: StepContext) -> bool:
        known = self._known
        if (
            known is None
            or self._arrivals.has_news
            or self._expects_foreign
            or _has_foreign(now)
            or super()._needs_new_plan(now)
        ):
            return True
        expected = known.sessions.number[
            known.slots.session[known.slots_at(now.step - self._known_from)]
        ]
        return not np.array_equal(np.sort(expected), np.sort(now.session))

    def _forecast(self, known: Scenario, now: StepContext, steps: range) -> Scenario:
        task, fleet = self.task, self._arrivals.fleet(now, steps)
        vehicle_kwh = now.state.vehicle_kwh
        if fleet.sessions.number.max(initial=-1) >= len(vehicle_kwh):
            vehicle_kwh = np.resize(vehicle_kwh, fleet.sessions.number.max() + 1)
        state = replace(now.state, vehicle_kwh=vehicle_kwh)
        local = planned_by(window(replace(known, fleet=fleet), state, steps), "rolling")
        local = self._with_path(self._forecaster.forecast_window(local, steps, now.is_measured))
        if local.prices.demand.applies:
            local = self._peaks.priced(local, now.step, self._peak_use.at(now.step))
        if self._doubts_overload:
            local = without_overload(local, int(now.is_measured))
        self._known, self._known_from, self._declared = local.fleet, now.step, fleet
        if not (self._is_steady and task.own.all()):
            self._local.forget_all()
        self._local.forget(self._trajectory.deviating(now))
        own = self._own[local.fleet.sessions.number % max(len(self._own), 1)]
        if not own.all():
            rules = [other.on(local) for other in task.others if other.is_rule]
            rule = combined(local.fleet, [(other.task.own, other.power_kw) for other in rules])
            start_kwh = local.fleet.sessions.start_kwh
            local = around(
                local, own, foreseen(local.fleet, rule, start_kwh, range(len(steps)), ~own)
            )
        return local if task.runs_units else without_units(local)

    def _with_path(self, local: Scenario) -> Scenario:
        """Choose the decomposition for large windows, because many exact solves take long.

        The choice must not depend on vehicles that arrive later.
        """
        is_large = len(local.fleet.slots) > _FEW_SLOTS or not local.network.is_single_bus
        is_large &= self.scenario.whole.clock.steps > _FEW_STEPS
        if local.dispatch.path != "auto" or not is_large:
            return local
        return replace(local, dispatch=local.dispatch.model_copy(update={"path": "decomposition"}))

    def _as_solved(self, local: Scenario) -> Scenario:
        return preferring_early(replace(local, fleet=self._arrivals.scaled_down(local.fleet)))

    def _solve(self, local: Scenario, now: StepContext) -> Plan:
        """Plan with the measured foreign load, which may have ended since.

        If that leaves demand unmet, plan this step without it and rely on corrective redispatch.
        """
        if self._expects_foreign or _has_foreign(now):
            self._local.forget_all()
        self._expects_foreign = _has_foreign(now)
        if not self._expects_foreign:
            return self._with_margins(local, now)
        plan = self._with_margins(with_foreign(local, now), now)
        if not (plan.given_up and now.is_correctable):
            return plan
        self._local.forget_all()
        return self._with_margins(with_foreign(local, now, at_once=False), now)

    def _with_margins(self, local: Scenario, now: StepContext) -> Plan:
        """Plan with margins. Halve them, and then drop them, if they leave a vehicle short.

        They can do that only where the headroom is an estimate.
        """
        fleet, sessions = local.fleet, local.fleet.sessions
        early = fleet if now.unplanned else self._margins.earlier(local, self._declared, now.step)
        moved = early.sessions.departure_h < sessions.departure_h
        is_estimate = not local.network.is_single_bus or bool(local.outages)
        halved_h = (early.sessions.departure_h + sessions.departure_h) / 2
        halved = replace(early, sessions=replace(early.sessions, departure_h=halved_h))
        solve, at_risk = partial(self._with_expected, now=now), self._must_not_wait(local)
        due_h = self._margins.before_queue_h(fleet, now.step)
        for tried in (early, halved, fleet):
            plan = solve_without_pauses(replace(local, fleet=tried), solve, at_risk, due_h)
            if not (plan.given_up and is_estimate and moved.any()):
                break
            ends_kwh = planned_kwh(plan)[tried.slots.last]
            if not (ends_kwh < tried.sessions.target_kwh - _SHORT_KWH)[moved].any():
                break
        self._doubts_overload |= self._shows_doubtful_overload(plan, local, now)
        if plan.marginal_price is not None and local.dispatch.stages == [{"cost": 1.0}]:
            plan = replace(plan, marginal_price=plan.marginal_price - delay_price(local)[:, None])
        if not moved.any():
            return plan
        self._until = min(self._until, now.step + max(round(_MARGIN_HOURS / fleet.step_hours), 1))
        whole = Trajectory(fleet)  # a vehicle that is ready early rests until it leaves
        whole.enter(replace(plan, first_step=0))
        return replace(
            plan, fleet=fleet, vehicle_kw=whole.power_kw, vehicle_kvar=whole.reactive_kvar
        )

    def _must_not_wait(self, local: Scenario) -> Bools:
        """Return the present sessions that outlast the window, or that came unannounced.

        Where one came unannounced, more may follow it into the queue.
        """
        sessions, unforeseen = local.fleet.sessions, self._arrivals.unforeseen
        is_news = np.isin(sessions.number, np.flatnonzero(unforeseen))
        is_news &= self.scenario.forecast.risk < 1
        return (sessions.arrival_h < local.clock.step_hours) & (outlasts(local) | is_news)

    def _shows_doubtful_overload(self, plan: Plan, local: Scenario, now: StepContext) -> bool:
        """Whether an uncertain forecast shows a violation that the vehicles alone cannot remove.

        Each further plan for it would need the general path, and be outdated a step later.
        """
        units = self.scenario.units
        return bool(
            plan.given_up
            and (local.dispatch.path, plan.report.path) == ("decomposition", "general")
            and now.is_correctable
            and not (self._forecaster.knows_powers or local.network.is_single_bus or local.outages)
            and not (units.shifts_load | units.is_switched).any()
            and without_overload(local, 0) is not local
        )

    def _with_expected(self, local: Scenario, now: StepContext) -> Plan:
        """Plan, and lower the expected vehicles' energy until it causes no shortage.

        A real driver must not lose energy to a vehicle that may never arrive.
        """
        while True:
            if local.dispatch.groups is None:
                solved = self._as_solved(local)
                plan = unbroken(solved, super()._solve(solved, now))
            else:
                plan = self._local.plan(self._as_solved(local), now.step)
            if not self._arrivals.expects_less_after(plan):
                return plan
            self._local.forget_all()


def _has_foreign(now: StepContext) -> bool:
    return now.foreign is not None and bool((now.foreign[0] > 0).any())
