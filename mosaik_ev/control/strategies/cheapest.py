"""Minimises each owner's bill at their own tariff, and ignores the network's limits."""

from dataclasses import replace
from functools import partial

import numpy as np

from mosaik_ev.control.following import Trajectory, UnitTrajectory
from mosaik_ev.control.forecasts.cycle import closed, opened, starting_with
from mosaik_ev.control.forecasts.early import with_earliest_of_equal_bills
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Course, Strategy, Task
from mosaik_ev.control.strategies.planning.cycle_levels import cycling_from
from mosaik_ev.control.strategies.planning.queues import solve_without_pauses
from mosaik_ev.control.strategies.planning.windows import Windows, solve
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.fingerprint import fingerprint
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.grid.limits import Limits
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.unbroken import unbroken
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.station_limits import fleet_at, highest_pu

_VOLTAGE_ROUNDS = 3
_NOISE = 1e-4  # in kW or A


class Cheapest(Strategy):
    plans_queues = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._trajectory = Trajectory(task.scenario.fleet)
        self._behind = np.zeros(len(task.own), dtype=bool)
        own = _without_network(task.scenario, task.own)
        self._windows = Windows(own, "cheapest", task.log)
        self._units: UnitTrajectory | None = None
        self._units_until = 0
        self._units_kw: Floats | None = None
        self._station_pu = highest_pu(task.scenario)  # at which amperes are counted

    def start(self) -> Scenario:
        chooses_start = self.scenario.cycles_units and self.task.runs_units
        if chooses_start:
            self.scenario = replace(self.scenario, cycles_units=False)
        given = self.scenario
        self._plan_all()
        for _ in range(_VOLTAGE_ROUNDS * given.manages_currents):
            # Energy that a full station cannot give in the last hours could not be made up.
            found_pu = _overloaded_pu(self.scenario, self._trajectory.power_kw)
            if not (found_pu < self._station_pu).any():
                break
            self.scenario, self._station_pu = given, np.minimum(self._station_pu, found_pu)
            self._plan_all()
        if chooses_start:
            own, soc = self._customers_units(), np.full(len(given.units), np.nan)
            first = Windows(own, "cheapest", self.task.log).first_cycle(own)
            soc[given.units.is_load] = self._solve(first, 0).unit_soc
            self.scenario = cycling_from(self.scenario, soc)
        return self.scenario

    def _plan_all(self) -> None:
        task, sessions = self.task, self.scenario.fleet.sessions
        own = _without_network(self.scenario, task.own)
        if (own.fleet.sessions.wraps_from >= 0).any() and not self._windows.is_split:
            plan = unbroken(own, self._solve(own, 0))
            self._trajectory.enter(plan)
            start_kwh = sessions.start_kwh.copy()
            start_kwh[task.own] = plan.start_kwh
            self.scenario = starting_with(self.scenario, start_kwh)
            if plan.given_up:
                self.scenario = closed(self.scenario, task.own, self._trajectory.power_kw, task.log)
        elif self._windows.is_split and (whole := self._windows.plan_at_once(self._derated(own))):
            self._trajectory.enter(unbroken(own, whole))
        else:
            self._plan(task.own, State.initial(self.scenario))

    def revise(self, expected: Scenario) -> None:
        """Plan again if an owner's tariff has changed."""
        pairs = list(zip(self.scenario.fleets, expected.fleets, strict=True))
        super().revise(expected)
        self._units = None
        if any(fingerprint(old.tariff) != fingerprint(new.tariff) for old, new in pairs):
            self._behind |= self.task.own

    def prepare(self, now: StepContext) -> UnitRequest | None:
        """An owner who was dimmed, or cut off, plans again as soon as the supply is back."""
        self._catch_up(now)
        if not (self.task.runs_units and self.scenario.units.is_load.any()):
            return None
        supplied = (now.zone == MAIN_GRID) | self.scenario.off_grid
        trajectory = self._units
        if (
            trajectory is None
            or now.step >= self._units_until
            or trajectory.has_deviated(now, supplied)
        ):
            trajectory = self._units = self._plan_units(now)
        request = replace(trajectory.at(now), planned_kw=self._units_kw)
        return replace(request, islands="rule") if now.unplanned else request

    def _customers_units(self) -> Scenario:
        """Return those units alone. A price that follows the load includes the vehicles' plans."""
        scenario, units = self.scenario, self.scenario.units
        load_kw = scenario.loads.total_kw + scenario.fleet.total_kw(self._trajectory.power_kw)
        own = replace(
            _without_network(scenario, np.zeros(len(self.task.own), dtype=bool)),
            loads=_one_load(load_kw),
            units=units.select(units.is_load).changed(lambda kind: replace(kind, bus=0 * kind.bus)),
        )
        if own.homes is not None:
            own = replace(own, homes=replace(own.homes, of_unit=units.bus[units.is_load]))
        return own

    def _plan_units(self, now: StepContext) -> UnitTrajectory:
        scenario, units, own = self.scenario, self.scenario.units, self._customers_units()
        steps, self._units_until = Windows(own, "cheapest", self.task.log).at(now.step)
        state = replace(now.state, units=units.select_states(now.state.units, units.is_load))
        plan = self._solve(window(own, state, steps), now.step)
        if units.is_switched.any():
            self._units_kw = np.full((scenario.clock.steps, len(units)), np.nan)
            self._units_kw[steps.start : steps.stop, units.is_load] = plan.commands.power_kw
        return UnitTrajectory(plan, units)

    def _catch_up(self, now: StepContext) -> None:
        sessions = self.scenario.fleet.sessions
        self._behind[self._trajectory.deviating(now)] = True
        here = now.session[self.task.own[now.session]]
        supplied = here[(now.zone[sessions.bus[here]] == MAIN_GRID) | self.scenario.off_grid]
        if not self._behind.any() or not len(supplied):
            return
        due = np.intersect1d(sessions.battery[supplied], sessions.battery[self._behind])
        if len(due):
            rows = self._coupled_with(np.isin(sessions.battery, due))
            self._behind[rows] = False
            self._plan(rows, now.state)

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        planned_kw = self._trajectory.power_kw[slot]
        behind = self._behind[self.scenario.fleet.slots.session[slot]]
        if not behind.any():
            return planned_kw
        return np.where(
            behind, np.maximum(planned_kw, self.deadlines.urgent_kw(slot, energy_kwh)), planned_kw
        )

    def course(self) -> Course | None:
        if self._behind.any() or self.scenario.units.is_load.any():
            return None
        return Course(self.scenario.clock.steps, self._trajectory.power_kw, self._trajectory)

    def done_kwh(self, slot: Ints) -> Floats:
        return self._trajectory.done_kwh[slot]

    def _solve(self, local: Scenario, step: int) -> Plan:
        local = with_earliest_of_equal_bills(local)
        if local.clock.cyclic and len(local.units):
            local = _from_the_fall_in_price(local)
        plan = solve(self._derated(local), step, self.task.log)
        if plan.given_up and (self._station_pu < 1).any():  # most steps have a higher voltage
            nominal = solve(local, step, self.task.log)
            plan = nominal if nominal.vehicle_kw.sum() > plan.vehicle_kw.sum() + _NOISE else plan
        return plan

    def _derated(self, local: Scenario) -> Scenario:
        """Return the scenario with each station's amperes counted at its expected voltage."""
        if (self._station_pu == 1).all():
            return local
        return replace(local, fleet=fleet_at(local, self._station_pu))

    def _coupled_with(self, rows: Bools) -> Bools:
        """Return these sessions, and those whose optimal plan depends on theirs."""
        fleet, own = self.scenario.fleet, self.task.own
        if self.scenario.guide_price is not None:
            return own
        limited = np.flatnonzero(np.isfinite(fleet.station_max_kw))
        limited = np.union1d(limited, [swap.station for swap in fleet.swaps])
        shared = np.isin(
            fleet.sessions.station, np.intersect1d(limited, fleet.sessions.station[rows])
        )
        if self.scenario.homes is not None:
            home = self.scenario.network.whole_bus[fleet.sessions.bus]
            shared |= np.isin(home, home[rows])
        return own & np.isin(fleet.sessions.battery, fleet.sessions.battery[rows | shared])

    def _plan(self, rows: Bools, state: State) -> None:
        """Plan some sessions from `state` to their end, window by window."""
        own = opened(_without_network(self.scenario, rows))
        state = replace(state, vehicle_kwh=state.vehicle_kwh.copy(), units=own.units.initial)
        step, end = state.step, int(own.fleet.slots.step.max(initial=-1)) + 1
        while step < end:
            steps, until = self._windows.at(step)
            local = window(own, state, range(step, min(steps.stop, end)))
            if len(local.fleet.slots):
                plan = solve_without_pauses(local, partial(self._solve, step=step))
                self._trajectory.enter(unbroken(local, plan))
            if until < end:
                self._trajectory.advance(state.vehicle_kwh, range(step, until))
            step = until


def _from_the_fall_in_price(local: Scenario) -> Scenario:
    """Count a cycle's delay from the tariff's largest fall, or else from midnight.

    A cycle has no earliest step, and a unit has no arrival to count from.
    """
    price = local.customer_price
    first = np.lexsort((local.clock.hour_of_day, price - np.roll(price, 1)))[0]
    later = np.roll(local.prices.import_price, first)
    return replace(local, prices=replace(local.prices, import_price=later, export_price=later))


def _overloaded_pu(scenario: Scenario, power_kw: Floats) -> Floats:
    """Return each station's lowest voltage while this plan exceeds its amperes, or else inf."""
    fleet, network, most_a = scenario.fleet, scenario.network, scenario.limits.max_station_a
    assert network.terminals is not None
    kvar = power_kw * fleet.sessions.kvar_per_kw[fleet.slots.session]
    kva = fleet.bus_kw(power_kw, network.bus_count) + 1j * fleet.bus_kw(kvar, network.bus_count)
    points = scenario.base_points().plus(kva)
    phases = power_flow_for(network).solve_in_turn(points, fallback=False).phases
    assert phases is not None
    lowest_pu = np.full(len(scenario.stations), np.inf)
    for station, bus in enumerate(network.terminals.station_bus):
        is_over = phases.station_a[:, 3 * station :][:, :3] > most_a[station] + _NOISE
        lowest_pu[station] = phases.vm_pu[:, 3 * bus :][:, :3][is_over].min(initial=np.inf)
    return lowest_pu


def _without_network(scenario: Scenario, rows: Bools) -> Scenario:
    """Return a scenario with some sessions on a single bus that has no limits.

    The total load is kept, because the price may depend on it.
    """
    sessions, steps = scenario.fleet.sessions.select(np.flatnonzero(rows)), scenario.clock.steps
    sessions = replace(sessions, bus=np.zeros(len(sessions), dtype=np.int64))
    load_kw = scenario.loads.total_kw
    if scenario.guide_price is not None:
        load_kw = load_kw + scenario.units.loads_left_alone_kw(steps).sum(axis=1)
    settings = {
        "strategy": "cheapest",
        "objective": "bill",
        "caps": {},
        "min_satisfaction": 0.0,
        "reserve_share": 0.0,
        "ride_through_hours": 0.0,
    }
    home = scenario.network.whole_bus[scenario.fleet.sessions.bus]
    return replace(
        scenario,
        homes=scenario.homes and replace(scenario.homes, of_session=home, of_unit=home[:0]),
        network=single_bus(),
        limits=Limits(np.array([-np.inf]), np.array([np.inf])),
        loads=_one_load(load_kw),
        feed_in=Profiles.none(steps),
        fleet=replace(scenario.fleet, sessions=sessions),
        stations=tuple(replace(station, bus=0) for station in scenario.stations),
        units=scenario.units.select(np.zeros(len(scenario.units), dtype=bool)),
        outages=(),
        slack_vm_pu=None,
        dispatch=scenario.dispatch.model_copy(update=settings),
    )


def _one_load(load_kw: Floats) -> Profiles:
    return Profiles.of_series(["load"], np.zeros(1, np.int64), load_kw[:, None])
