"""What each kind of device delivers when it is given setpoints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.charging import Batteries, Delivery, power_floors_kw
from mosaik_ev.devices.fleet import Fleet
from mosaik_ev.devices.generator import Generator, GeneratorState, Renewable
from mosaik_ev.devices.store import Store, StoreState
from mosaik_ev.dispatch.signals import Setpoints
from mosaik_ev.grid.topology import MAIN_GRID, find_zones, live_buses
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Supply:
    """Per bus: whether it has a voltage, and whether that is an island's."""

    live: Bools
    islanded: Bools

    @classmethod
    def of(cls, scenario: Scenario, setpoints: Setpoints) -> "Supply":
        network, topology = scenario.network, setpoints.topology
        return cls(live_buses(network, topology), find_zones(network, topology) > MAIN_GRID)


def deliver_vehicles(
    batteries: Batteries, step: int, setpoints: Setpoints, supply: Supply
) -> Delivery:
    cap_kw = np.inf if setpoints.vehicle_cap_kw is None else setpoints.vehicle_cap_kw
    live = supply.live[batteries.fleet.stays.bus[setpoints.stay]]
    if setpoints.done_kwh is not None:
        batteries.done_kwh[setpoints.stay] = setpoints.done_kwh
    return batteries.deliver(step, setpoints.vehicle_kw, np.where(live, cap_kw, 0.0))


def held_at(fleet: Fleet, slot: Ints, power_kw: Floats, held: Bools) -> tuple[Floats, Floats]:
    """The command and the cap that give `power_kw` in the `held` slots, whatever their charger.

    One that cannot run so low runs for a part of the step.
    """
    floor_kw = np.where(power_kw > 0, *power_floors_kw(fleet, slot))
    pulsed = held & (np.abs(power_kw) < floor_kw)
    return (
        np.where(pulsed, np.sign(power_kw) * floor_kw, power_kw),
        np.where(pulsed, np.abs(power_kw), np.inf),
    )


def deliver_stores(
    scenario: Scenario, states: Sequence[StoreState], asked_kw: Floats, supply: Supply
) -> Floats:
    """Each store's power. What a forming unit adds for its island comes on top."""
    power_kw = np.zeros(len(scenario.stores))
    for index, (store, state) in enumerate(zip(scenario.stores, states, strict=True)):
        if supply.live[store.bus]:
            islanded = bool(supply.islanded[store.bus])
            least_kw, most_kw = store.range_kw(state, scenario.clock.step_hours, islanded)
            power_kw[index] = min(max(asked_kw[index], least_kw), most_kw)
    return power_kw


def deliver_generators(
    scenario: Scenario,
    states: Sequence[GeneratorState],
    asked_on: Bools,
    asked_kw: Floats,
    supply: Supply,
) -> tuple[Bools, Floats]:
    """Which units run, and their output. In an island a unit can always throttle back or trip."""
    hours = scenario.clock.step_hours
    on, power_kw = np.zeros(len(states), dtype=bool), np.zeros(len(states))
    for index, (unit, state) in enumerate(zip(scenario.generators, states, strict=True)):
        islanded = supply.islanded[unit.bus]
        must_run = not islanded and not unit.may_rest(state, hours)
        if supply.live[unit.bus] and (must_run or (asked_on[index] and unit.may_run(state))):
            least_kw, most_kw = unit.range_kw(state, hours)
            least_kw = unit.min_kw if islanded else least_kw
            on[index], power_kw[index] = True, min(max(asked_kw[index], least_kw), most_kw)
    return on, power_kw


def deliver_renewables(scenario: Scenario, step: int, cap_kw: Floats, supply: Supply) -> Floats:
    power_kw = np.zeros(len(scenario.renewables))
    for index, unit in enumerate(scenario.renewables):
        if supply.live[unit.bus]:
            obeys = unit.curtailable or supply.islanded[unit.bus]
            power_kw[index] = min(
                unit.available_kw[step], max(cap_kw[index], 0) if obeys else np.inf
            )
    return power_kw


def served_shares(setpoints: Setpoints, supply: Supply) -> tuple[Floats, Floats, Floats]:
    """Per bus, the shares of ordinary load, critical load and fixed feed-in that flow."""
    ordinary, critical, feed_in = (
        np.where(supply.live, 1.0 if share is None else share, 0.0)
        for share in (setpoints.ordinary_share, setpoints.critical_share, setpoints.feed_in_share)
    )
    return ordinary, critical, feed_in


def buses_of(units: Sequence[Store | Generator | Renewable]) -> Ints:
    """The bus of each store, generator or renewable."""
    return np.array([unit.bus for unit in units], dtype=np.int64)
