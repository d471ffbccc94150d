"""What `optimal` and `rolling` share: when to plan again, and what to assume of an outage."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mosaik_ev.control.following import Trajectory, UnitTrajectory
from mosaik_ev.control.forecasts.fixed_load import with_foreign
from mosaik_ev.control.islands.vehicles import by_urgency
from mosaik_ev.control.step_context import StepContext, UnitRequest, UnplannedOutages, assuming
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.control.strategies.even import Even
from mosaik_ev.control.strategies.planning.windows import connected_part, solve
from mosaik_ev.control.urgency import served_in_turn, wanted_kw
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import SolverError
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.scenario.model import Scenario

_OFF_KW = 0.01
_LOSS_MARGIN = 2e-3  # of a battery's energy, for the losses that a ride-through plan may miss


class Planner(Strategy):
    """A strategy that optimises. Its setpoints are corrected when the grid reports a violation."""

    is_rule = False
    plans_queues = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._trajectory = Trajectory(task.scenario.fleet)
        self._safe = Even(task)
        self._plan: Plan | None = None
        self._units: UnitTrajectory | None = None
        self._until = 0
        self._unplanned: UnplannedOutages = frozenset()
        self._ride_until = 0  # the step up to which the present outage must be ridden through
        # The buses that the plan covers.
        self._watched = np.ones(task.scenario.network.bus_count, dtype=bool)
        self._has_failed = False

    def revise(self, expected: Scenario) -> None:
        super().revise(expected)
        self._until = 0

    def prepare(self, now: StepContext) -> UnitRequest | None:
        is_due = self._notice_outage(now) or now.step >= self._until
        if is_due or self._needs_new_plan(now):
            self._plan_again(now, is_known=not is_due and self._expects_to_deviate)
        if self._has_failed:
            return self._safe_units(now)
        if self._units is None or not self.task.runs_units:
            return None
        request = self._units.at(now)
        return request if self._watched.all() else replace(request, islands="rule")

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        planned_kw = self._trajectory.power_kw[slot]
        if self._has_failed:
            planned_kw = self._safe.power_kw(slot, energy_kwh)
        if self._watched.all():
            return planned_kw
        return np.where(self._is_planned(slot), planned_kw, self._unplanned_kw(slot, energy_kwh))

    def _unplanned_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Ask an island for an even rate, and at least for each charger's minimum power.

        The island chooses which chargers run. Pulses of their own would leave its power unused in
        one step, and ask for more than it has in the next.
        """
        fleet, even_kw = self.scenario.fleet, self._safe.power_kw(slot, energy_kwh)
        floor_kw = power_floors_kw(fleet, slot)[0]
        if not floor_kw.any():
            return even_kw
        most_kw = wanted_kw(fleet, slot, energy_kwh, fleet.sessions.wanted_kwh)
        asked_kw = np.maximum(even_kw, np.minimum(floor_kw, most_kw))
        # Left to itself, a full station would serve the first to arrive.
        turn = by_urgency(fleet.sessions, fleet.slots.session[slot], energy_kwh)
        served_kw = served_in_turn(fleet, slot, asked_kw, turn, np.inf, fleet.station_max_kw)
        return np.maximum(served_kw, self.deadlines.urgent_kw(slot, energy_kwh))

    def reactive_kvar(self, slot: Ints) -> Floats | None:
        planned_kvar = self._trajectory.reactive_kvar
        return None if planned_kvar is None or self._has_failed else planned_kvar[slot]

    def firm_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """In an island that no plan covers, only charging that cannot be postponed is firm."""
        return np.where(self._is_planned(slot), np.inf, self.deadlines.urgent_kw(slot, energy_kwh))

    def _is_planned(self, slot: Ints) -> Bools:
        fleet = self.scenario.fleet
        return self._watched[fleet.sessions.bus[fleet.slots.session[slot]]]

    def done_kwh(self, slot: Ints) -> Floats:
        follows = not self._has_failed and self._watched.all()
        return self._trajectory.done_kwh[slot] if follows else super().done_kwh(slot)

    def has_planned(self, now: StepContext, delivered_kw: Floats) -> bool:
        """Whether its plan knew this step as it was measured, and its vehicles follow that."""
        own, task = self.task.own[now.session], self.task
        if self._has_failed or now.foreign is not None or not self._foresees_others:
            return False
        off_kw = np.abs(delivered_kw - self._trajectory.power_kw[now.slot])[own]
        return bool(
            (task.runs_units or not self.scenario.units.shifts_load.any())
            and (off_kw < _OFF_KW).all()
        )

    def informed_kw(self, now: StepContext) -> Floats:
        """Return, per slot, its power in a new plan that includes this step's measurement."""
        trajectory = Trajectory(self.scenario.fleet)
        local = with_foreign(self._forecast_with_outages(now, self._window_at(now.step)[0]), now)
        with suppress(SolverError):  # without a plan for recharging, no vehicle discharges
            trajectory.enter(solve(self._as_solved(local), now.step, self.task.log))
        return trajectory.power_kw[now.slot]

    @property
    def _foresees_others(self) -> bool:
        """Whether it knows the scenario's loads, and the vehicles that are not its own."""
        raise NotImplementedError

    def _as_solved(self, local: Scenario) -> Scenario:
        """Return a window in the form in which it is solved."""
        return local

    def _window_at(self, step: int) -> tuple[range, int]:
        """The steps to plan, and the step up to which that plan may be followed."""
        raise NotImplementedError

    def _forecast(self, known: Scenario, now: StepContext, steps: range) -> Scenario:
        """Return its forecast of these steps, with other strategies' vehicles as fixed load."""
        raise NotImplementedError

    def _needs_new_plan(self, now: StepContext) -> bool:
        """Whether something has happened that the plan did not expect."""
        bus = self.scenario.fleet.sessions.bus
        if self._watched[bus[self._trajectory.deviating(now)]].any():
            return True
        units = self._units if self.task.runs_units else None
        return units is not None and units.has_deviated(now, self._watched)

    def _notice_outage(self, now: StepContext) -> bool:
        """Whether an unannounced outage has begun or ended, or outlasted the ride-through."""
        changed = now.unplanned != self._unplanned
        if changed and not self._unplanned:
            hours = self.scenario.dispatch.ride_through_hours * self.task.runs_units
            self._ride_until = now.step + math.ceil(hours / self.scenario.clock.step_hours - 1e-9)
        self._unplanned = now.unplanned
        if not now.unplanned and not changed:
            return False
        self._watched = self._planned_buses(now)
        return changed or now.step == self._ride_until

    def _planned_buses(self, now: StepContext) -> Bools:
        riding = now.step < self._ride_until
        return np.asarray((now.zone <= MAIN_GRID) | riding | (not now.unplanned))

    def _forecast_with_outages(self, now: StepContext, steps: range) -> Scenario:
        """Return its forecast of these steps, with the assumed duration of an unplanned outage."""
        scenario = self.scenario
        riding = bool(now.unplanned) and now.step < self._ride_until
        if riding:
            steps = range(now.step, min(max(steps.stop, self._ride_until), scenario.clock.steps))
        lasts = range(now.step, self._ride_until if riding else scenario.clock.steps)
        local = self._forecast(assuming(scenario, now.unplanned, lasts), now, steps)
        if now.unplanned:
            settings = local.dispatch.model_copy(update={"ride_through_hours": 0.0})
            local = replace(local, dispatch=settings)  # the ride-through reserve may now be used
            local = _with_margin(local) if riding else connected_part(local, self._watched)
        return local

    @property
    def _expects_to_deviate(self) -> bool:
        """Whether the devices depart from its plan although nothing unforeseen happens."""
        return False

    def _plan_again(self, now: StepContext, is_known: bool) -> None:
        """`is_known` says that the last plan has already stated what must be given up."""
        scenario, log = self.scenario, self.task.log
        steps, self._until = self._window_at(now.step)
        if now.islands_only and now.unplanned and now.step >= self._ride_until:
            self._plan = self._units = None
            return
        local, self._has_failed = self._forecast_with_outages(now, steps), False
        if not (len(local.fleet.slots) or (len(local.units) and self._watched.any())):
            self._plan = self._units = None
            return
        when = f"{scenario.clock.time_of(now.step):%Y-%m-%d %H:%M}"
        try:
            plan = self._solve(local, now)
        except SolverError as error:
            log.fallbacks.append(
                (now.step, f"No plan at {when}, so vehicles charged at an even rate: {error}")
            )
            log.piecewise = log.piecewise or "replanned"
            self._has_failed, self._until = True, now.step + 1
            return
        self._follow(plan)
        if not (now.unplanned or is_known) and self.task.runs_units:
            log.give_up(plan.given_up, when)
        log.explain(
            replace(plan, marginal_price=None, binding=()) if now.unplanned else plan, self._until
        )

    def _solve(self, local: Scenario, now: StepContext) -> Plan:
        return solve(local, now.step, self.task.log, self._plan)

    def _follow(self, plan: Plan) -> None:
        self._plan, self._units = plan, UnitTrajectory(plan, self.scenario.units)
        self._trajectory.enter(plan)

    def _safe_units(self, now: StepContext) -> UnitRequest | None:
        """With no plan, storage follows its rule and generators carry on as they are."""
        if not self.task.runs_units:
            return None
        units, states = self.scenario.units, now.state.units
        power_kw = np.where(units.is_switched, np.nan_to_num(units.power_kw(states)), np.nan)
        return UnitRequest(Command(power_kw, units.commitment(states).is_on))


def _with_margin(local: Scenario) -> Scenario:
    """Keep a little of every battery out of the plan, so that critical load never lacks it."""
    if local.network.is_single_bus:
        return local
    sessions = local.fleet.sessions
    spare_kwh = np.where(sessions.previous < 0, sessions.start_kwh - sessions.min_kwh, 0.0).clip(0)
    sessions = replace(sessions, min_kwh=sessions.min_kwh + _LOSS_MARGIN * spare_kwh)
    units = local.units.changed(lambda kind: kind.holding_back(_LOSS_MARGIN))
    fleets = [
        replace(f, island_discharge_soc=min(f.island_discharge_soc * (1 + _LOSS_MARGIN), 1.0))
        for f in local.fleets
    ]
    fleet = replace(local.fleet, sessions=sessions)
    return replace(local, fleet=fleet, units=units, fleets=tuple(fleets))
