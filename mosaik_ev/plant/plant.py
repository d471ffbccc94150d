"""One step of all devices and the network."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.records import Immutable
from mosaik_ev.devices.units import UnitStates
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.plant.grid import GridOutput, exchange_of, measure, operating_point, settled_in
from mosaik_ev.plant.profiles import ProfilePart, ProfilesOutput
from mosaik_ev.plant.signals import BusPower, Measurement, Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.units import UnitPart, UnitsOutput, with_entities
from mosaik_ev.plant.vehicles import VehicleOutput, VehiclePart
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class DeviceOutputs:
    """What the devices did in a step."""

    vehicles: VehicleOutput
    units: UnitsOutput
    profiles: ProfilesOutput

    @property
    def unit_states(self) -> UnitStates:
        """The states at the step's end, of the kinds that have units."""
        return {**self.units.states, **self.profiles.units.states}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What happened in a step."""

    devices: DeviceOutputs
    grid: GridOutput
    measurement: Measurement


class Plant(Immutable):
    """A scenario's devices and network. It is stateless: all that changes is in `State`.

    Each mosaik simulator of devices runs one of its three parts, and the grid simulator runs the
    functions of `plant.grid`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.vehicles = VehiclePart(scenario)
        self.units = UnitPart(scenario, with_entities(scenario))
        self.profiles = ProfilePart(scenario)

    @property
    def initial(self) -> State:
        return self.vehicles.initial()

    def step(self, state: State, setpoints: Setpoints) -> tuple[State, Outcome]:
        """Simulate one step.

        Parameters
        ----------
        state
            The plant as the step begins. It is not changed, so a step can be tried again.
        setpoints
            What the devices are asked to do, and how the network is switched.

        Returns
        -------
        The state in which the next step begins, and what happened in this one.
        """
        scenario, step = self.scenario, state.step
        powers, devices = self.deliver(state, setpoints)
        power_flow = power_flow_for(scenario.network, setpoints.topology)
        flows = power_flow.solve(operating_point(scenario, step, powers, state))
        exchange, measurement = exchange_of(step, flows), measure(step, flows, scenario.limits)
        devices = replace(
            devices,
            vehicles=self.vehicles.balance(state, setpoints, devices.vehicles, exchange),
            units=self.units.balance(state, setpoints, devices.units, exchange),
            profiles=self.profiles.balance(state, setpoints, devices.profiles, exchange),
        )
        after = self.vehicles.advance(metered(scenario, state, measurement), devices.vehicles)
        after = replace(settled_in(after, flows), units={**state.units, **devices.unit_states})
        return after, Outcome(devices, GridOutput.of(flows, powers[0], exchange), measurement)

    def deliver(self, state: State, setpoints: Setpoints) -> tuple[list[BusPower], DeviceOutputs]:
        """Return what the devices would do with `setpoints`, without solving the network."""
        of_vehicles, vehicles = self.vehicles.deliver(state, setpoints)
        of_profiles, profiles = self.profiles.deliver(state, setpoints)
        of_units, units = self.units.deliver(state, setpoints)
        return [of_vehicles, of_profiles, of_units], DeviceOutputs(vehicles, units, profiles)


def metered(scenario: Scenario, state: State, measurement: Measurement) -> State:
    """Enter a step's tap positions, and its import, which is 0 with no power flow."""
    import_kw = float(np.nan_to_num(measurement.exchange_kw[0]))
    after = scenario.prices.demand.after(state.demand, measurement.step, import_kw)
    return replace(state, demand=after, positions=measurement.positions)
