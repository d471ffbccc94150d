"""Builds the optimisation model from its blocks."""

from dataclasses import dataclass

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.block import Block
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.optimization.model import chargers, islands
from mosaik_ev.optimization.model.ac import AcNetwork
from mosaik_ev.optimization.model.balance import Balance, add_balance, add_reserve
from mosaik_ev.optimization.model.de_energising import DeEnergising, add_de_energising
from mosaik_ev.optimization.model.drivers import Drivers, add_drivers, add_satisfaction
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.homes import add_homes
from mosaik_ev.optimization.model.inverters import ReactivePower, add_reactive_power
from mosaik_ev.optimization.model.objectives import add_objectives
from mosaik_ev.optimization.model.queue import add_queues
from mosaik_ev.optimization.model.ride_through import add_ride_through
from mosaik_ev.optimization.model.units import add_units
from mosaik_ev.optimization.model.vehicles import Vehicles, add_vehicles
from mosaik_ev.optimization.model.zoning import Zoning
from mosaik_ev.optimization.problem import Problem


@dataclass(frozen=True, eq=False)
class Blocks:
    model: Model
    ac: AcNetwork
    vehicles: Vehicles
    drivers: Drivers
    units: list[Block]
    shed: dict[Need, islands.Shed]
    de_energising: DeEnergising
    balance: Balance
    station_keys: Ints
    reserve_steps: Ints
    ride_through_starts: Ints
    uncontrolled_kw: Floats  # per step
    reactive: ReactivePower | None


def build(problem: Problem, unpooled: Fleet | None = None) -> Blocks:
    """Build the model. `unpooled` is the real fleet, if the problem's sessions are its pools."""
    zoning, demand, fleet = Zoning(problem), problem.demand(), unpooled or problem.fleet
    model, ac = Model(problem, zoning), AcNetwork(problem, zoning, demand)
    uncontrolled_kw = fleet.total_kw(uncontrolled(fleet).power_kw)

    vehicles = add_vehicles(model)
    drivers = add_drivers(model, vehicles)
    add_satisfaction(model, fleet, uncontrolled_kw)
    chargers.add_tapers(model, vehicles)
    station_keys = chargers.add_stations(model, vehicles)
    add_queues(model, vehicles)
    units = add_units(model)
    add_homes(model, demand, vehicles, units)
    reactive = add_reactive_power(model, vehicles, units)

    shed = islands.add_shedding(model, demand)
    islands.require_forming_units(model, units)
    de_energising = add_de_energising(model, ac, units)
    islands.shed_where_de_energised(model, shed, de_energising)
    islands.limit_island_discharge(model, vehicles)
    ride_through_starts = add_ride_through(model, vehicles, units)

    balance = add_balance(model, demand, ac.idle.losses_kw, de_energising.saved_kw)
    reserve_steps = add_reserve(model, balance)
    add_objectives(model, balance, vehicles)
    return Blocks(
        model,
        ac,
        vehicles,
        drivers,
        units,
        shed,
        de_energising,
        balance,
        station_keys,
        reserve_steps,
        ride_through_starts,
        uncontrolled_kw,
        reactive,
    )
