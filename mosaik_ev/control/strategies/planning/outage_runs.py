"""A rule's run through announced outages or off grid, as a starting point for the optimiser."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mosaik_ev.control.following import UnitTrajectory
from mosaik_ev.control.islands.order import Order
from mosaik_ev.control.islands.support import Support
from mosaik_ev.control.islands.vehicles import Offers
from mosaik_ev.control.redispatch.variables import ControlVariables
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.planning.generators_alone import generators_alone
from mosaik_ev.control.unit_rules import ruled_kw
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import SolverError
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Rule
from mosaik_ev.devices.vehicles.fleet_run import simulate
from mosaik_ev.grid.topology import MAIN_GRID, find_zones
from mosaik_ev.optimization.accuracy import OVERTIME_SECONDS, with_less_time
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Start
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.scenario.model import Scenario

RuleRun = tuple[str, Scenario, Rule, Command | None]
"""A rule's name, its scenario, the rule, and any command for the units, as steps by units."""


def as_dispatched(runs: Iterable[RuleRun]) -> Iterator[Start]:
    """Yield the rules' runs with planned generators, which ramp up before an island needs them.

    They are planned only if an island holds vehicles back. No run begins after the overtime.
    """
    deadline = time.monotonic() + OVERTIME_SECONDS
    for name, scenario, rule, given in runs:
        if time.monotonic() > deadline:
            return
        start = through_outages(scenario, name, rule, given)
        is_served = np.allclose(start.vehicle_kw, simulate(scenario.fleet, rule).power_kw)
        if scenario.units.is_switched.any() and not is_served:
            start = through_outages(scenario, name, rule, given, plans_until=deadline)
        yield start


def through_outages(
    scenario: Scenario, name: str, rule: Rule, given: Command | None, plans_until: float = -np.inf
) -> Start:
    """Run a rule on the plant, so that its vehicles support the islands and catch up afterwards.

    Generators are planned as the dispatcher does, until the monotonic time `plans_until`. Without
    a plan, they run only where an island needs them.
    """
    plant, state, fleet = Plant(scenario), State.initial(scenario), scenario.fleet
    given = given or Command.open(scenario.clock.steps, len(scenario.units))
    vehicle_kw, unit_kw = np.zeros(len(fleet.slots)), np.zeros(given.power_kw.shape)
    generators = _Generators(scenario, rule, given, plans_until)
    for step in range(scenario.clock.steps):
        slot, topology = fleet.slots_at(step), topology_at(scenario, step)
        batteries, zone = plant.vehicles.batteries(state), find_zones(scenario.network, topology)
        session = fleet.sessions_at(step)
        now = StepContext(step, slot, session, state, plant, batteries, topology, zone)
        setpoints = _setpoints(scenario, now, rule, given[step], generators.at(now))
        state, outcome = plant.step(state, setpoints)
        vehicle_kw[slot] = outcome.devices.vehicles.delivery.power_kw
        unit_kw[step] = scenario.units.power_kw(state.units)
    return Start(name, vehicle_kw, fleet.sessions.start_kwh, state.done_h, unit_kw)


class _Generators:
    """The generators' least-cost plan, which is made again whenever they deviate from it."""

    def __init__(self, scenario: Scenario, rule: Rule, given: Command, deadline: float) -> None:
        self._scenario, self._rule, self._given, self._deadline = scenario, rule, given, deadline
        self._planned: UnitTrajectory | None = None

    def at(self, now: StepContext) -> Command | None:
        is_due = self._planned is None or self._planned.has_deviated(now, now.zone >= MAIN_GRID)
        if is_due and (seconds := self._deadline - time.monotonic()) > 0:
            with suppress(SolverError):
                self._planned = self._plan(now, seconds)
        return None if self._planned is None else self._planned.at(now).command

    def _plan(self, now: StepContext, seconds: float) -> UnitTrajectory:
        from mosaik_ev.optimization import planning  # the solvers load slowly

        scenario, units = self._scenario, self._scenario.units
        steps, given = range(now.step, scenario.clock.steps), self._given[now.step :]
        local = generators_alone(scenario, now.state, steps, units.is_switched, self._rule, given)
        spared_seconds = max(local.dispatch.time_limit_seconds - seconds, 0.0)
        plan = planning.plan(with_less_time(Problem.of(local), spared_seconds), lambda _: ())
        return UnitTrajectory(replace(plan, first_step=now.step), units)


def _setpoints(
    scenario: Scenario, now: StepContext, rule: Rule, given: Command, planned: Command | None
) -> Setpoints:
    delivery = now.batteries.deliver(now.step, rule)
    drawn = scenario.fleet.sessions.bus[now.session], delivery.power_kw
    power_kw = ruled_kw(scenario, now.step, now.zone, now.state.units, given.power_kw, drawn)
    switched, planned = scenario.units.is_switched, planned or given
    power_kw = np.where(switched, np.nan_to_num(planned.power_kw), power_kw)
    command = Command(power_kw, np.where(switched, planned.on, given.on))
    setpoints = Setpoints(now.session, delivery.commanded_kw, command, now.topology)
    if now.zone.max() <= MAIN_GRID:
        return setpoints
    responds = np.ones(len(now.slot), dtype=bool)
    offers = Offers.of(scenario, now, delivery.commanded_kw, _all_firm, responds)
    controls, asked = ControlVariables.of(scenario, now), UnitRequest.open(scenario)
    order = Order(scenario, now, controls, offers, asked, UnitRequest(command))
    return Support(order).apply(setpoints)


def _all_firm(slot: Ints, energy_kwh: Floats) -> Floats:
    return np.full(len(slot), np.inf)
