"""A rule's run through the announced outages, as a starting point for the optimiser."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.islands.order import Order
from mosaik_ev.control.islands.support import Support
from mosaik_ev.control.islands.vehicles import Offers
from mosaik_ev.control.redispatch.variables import ControlVariables
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.unit_rules import ruled_kw
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Rule
from mosaik_ev.grid.topology import MAIN_GRID, find_zones
from mosaik_ev.optimization.starts import Start
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.scenario.model import Scenario


def through_outages(scenario: Scenario, name: str, rule: Rule, given: Command | None) -> Start:
    """Run a rule on the plant, so that its vehicles support the islands and catch up afterwards.

    `given` is a command for the units, as steps by units. Generators run only where an island
    needs them, because the optimiser plans them around this start.
    """
    plant, state, fleet = Plant(scenario), State.initial(scenario), scenario.fleet
    given = given or Command.open(scenario.clock.steps, len(scenario.units))
    vehicle_kw, unit_kw = np.zeros(len(fleet.slots)), np.zeros(given.power_kw.shape)
    for step in range(scenario.clock.steps):
        slot, topology = fleet.slots_at(step), topology_at(scenario, step)
        batteries, zone = plant.vehicles.batteries(state), find_zones(scenario.network, topology)
        session = fleet.sessions_at(step)
        now = StepContext(step, slot, session, state, plant, batteries, topology, zone)
        state, outcome = plant.step(state, _setpoints(scenario, now, rule, given[step]))
        vehicle_kw[slot] = outcome.devices.vehicles.delivery.power_kw
        unit_kw[step] = scenario.units.power_kw(state.units)
    return Start(name, vehicle_kw, fleet.sessions.start_kwh, state.done_h, unit_kw)


def _setpoints(scenario: Scenario, now: StepContext, rule: Rule, given: Command) -> Setpoints:
    delivery = now.batteries.deliver(now.step, rule)
    drawn = scenario.fleet.sessions.bus[now.session], delivery.power_kw
    power_kw = ruled_kw(scenario, now.step, now.zone, now.state.units, given.power_kw, drawn)
    command = replace(given, power_kw=np.where(scenario.units.is_switched, 0.0, power_kw))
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
