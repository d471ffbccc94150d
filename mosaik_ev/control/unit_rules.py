"""The default rule of each kind of unit, applied to the units that have no setpoint."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.units import UnitStates
from mosaik_ev.grid.topology import MAIN_GRID, find_zones
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.scenario.model import Scenario


def ruled_kw(
    scenario: Scenario,
    step: int,
    zone: Ints,
    states: UnitStates,
    asked_kw: Floats,
    vehicles: tuple[Ints, Floats],
) -> Floats:
    """Fill the NaNs of `asked_kw` by rule. Each unit sees the deficit of its own zone.

    `vehicles` are the buses and powers of the vehicles in this step.
    """
    units, is_open = scenario.units, np.isnan(asked_kw)
    power_kw = np.where(is_open, units.left_alone_kw(step, states), asked_kw)
    if not (is_open & (shifts := units.shifts_load)).any():
        return power_kw
    buses = np.concatenate([vehicles[0], units.bus[shifts]])
    added_kw = np.concatenate([vehicles[1], power_kw[shifts] * units.sign[shifts]])
    deficit_kw = _net_load_kw(scenario, step, zone)
    deficit_kw = deficit_kw + np.bincount(zone[buses], added_kw, len(deficit_kw))
    open_zone = np.where(is_open, zone[units.bus], -1)
    by_rule_kw = units.each(
        lambda kind: kind.rule_kw(
            step, states[kind.key], open_zone[units.rows[kind.key]], deficit_kw
        )
    )
    return np.where(is_open, by_rule_kw, power_kw)


def foreseen_kw(
    scenario: Scenario,
    states: UnitStates,
    steps: range,
    vehicles: Profiles,
    given: Command | None = None,
) -> Floats:
    """Return what the units will do in `steps`, as steps by units, by rule or as `given`."""
    vehicle_kw = vehicles.power(range(len(steps)))[0]
    asked = given or Command.open(len(steps), len(scenario.units))

    def rule(step: int, states: UnitStates) -> Command:
        zone, row = find_zones(scenario.network, topology_at(scenario, step)), step - steps.start
        drawn = vehicles.bus, vehicle_kw[row]
        return Command(
            ruled_kw(scenario, step, zone, states, asked.power_kw[row], drawn), asked.on[row]
        )

    return scenario.units.simulate(steps, states, rule).power_kw


def _net_load_kw(scenario: Scenario, step: int, zone: Ints) -> Floats:
    """Per zone, the loads less the fixed feed-in and the renewable power that is available."""
    if zone.max() == MAIN_GRID:
        return scenario.base_net_load_kw[step : step + 1]
    at_buses_kw = scenario.base_points(range(step, step + 1)).p_kw[0]
    return np.bincount(zone[zone >= 0], at_buses_kw[zone >= 0]).astype(float)
