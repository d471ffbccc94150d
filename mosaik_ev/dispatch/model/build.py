"""Put the blocks together. A new device is a block here, and its power in the named sums."""

from dataclasses import dataclass

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.charging import uncontrolled
from mosaik_ev.dispatch.model import chargers, islands
from mosaik_ev.dispatch.model.ac import AcNetwork
from mosaik_ev.dispatch.model.balance import Balance, add_balance, add_reserve
from mosaik_ev.dispatch.model.drivers import Drivers, add_drivers, add_satisfaction
from mosaik_ev.dispatch.model.frame import Model, Variables
from mosaik_ev.dispatch.model.generators import GeneratorBlock, add_generator, add_renewable
from mosaik_ev.dispatch.model.objectives import add_objectives
from mosaik_ev.dispatch.model.queue import add_queues
from mosaik_ev.dispatch.model.ride_through import add_ride_through
from mosaik_ev.dispatch.model.stores import StoreBlock, add_store
from mosaik_ev.dispatch.model.vehicles import Vehicles, add_vehicles
from mosaik_ev.dispatch.model.zoning import Zoning
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Blocks:
    model: Model
    ac: AcNetwork
    vehicles: Vehicles
    drivers: Drivers
    stores: list[StoreBlock]
    generators: list[GeneratorBlock]
    renewables: list[Variables]
    ordinary: islands.Shed
    critical: islands.Shed
    balance: Balance
    station_keys: Ints
    reserve_steps: Ints
    ride_through_starts: Ints
    uncontrolled_kw: Floats  # per step


def build(scenario: Scenario) -> Blocks:
    zoning, demand, fleet = Zoning(scenario), scenario.demand(), scenario.fleet
    model, ac = Model(scenario, zoning), AcNetwork(scenario, zoning, demand)
    uncontrolled_kw = fleet.total_kw(uncontrolled(fleet).power_kw)

    vehicles = add_vehicles(model)
    drivers = add_drivers(model, vehicles)
    add_satisfaction(model, uncontrolled_kw)
    chargers.add_tapers(model, vehicles)
    station_keys = chargers.add_stations(model, vehicles)
    add_queues(model, vehicles)
    stores = [add_store(model, f"store{i}", unit) for i, unit in enumerate(scenario.stores)]
    units = [add_generator(model, f"unit{i}", unit) for i, unit in enumerate(scenario.generators)]
    renewables = [
        add_renewable(model, f"renewable{i}", unit) for i, unit in enumerate(scenario.renewables)
    ]

    ordinary, critical = islands.add_shedding(model, demand)
    islands.require_formers(model, units)
    islands.limit_island_discharge(model, vehicles)
    ride_through_starts = add_ride_through(model, demand, vehicles, stores, units)

    balance = add_balance(model, demand, ac.idle.losses_kw)
    reserve_steps = add_reserve(model, balance)
    add_objectives(model, balance, vehicles)
    return Blocks(
        model,
        ac,
        vehicles,
        drivers,
        stores,
        units,
        renewables,
        ordinary,
        critical,
        balance,
        station_keys,
        reserve_steps,
        ride_through_starts,
        uncontrolled_kw,
    )
