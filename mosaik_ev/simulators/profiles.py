"""Loads, fixed feed-in and renewables, as a mosaik simulator."""

from typing import Any

import numpy as np

from mosaik_ev.grid.topology import Topology
from mosaik_ev.plant.profiles import ProfilePart
from mosaik_ev.plant.spans import SpanOutput, SpanSetpoints, profiles_through
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.simulators.adapter import Child, P, Q
from mosaik_ev.simulators.device import DeviceSimulator


class ProfilesSimulator(DeviceSimulator):
    """Follows the time series. Its state is the topology that the outages leave."""

    root = "Profiles"
    params = ("buses",)
    part: ProfilePart

    def models(self) -> dict[str, dict[str, Any]]:
        return {"Profiles": self.root_model(), "Bus": self.attributes([P, Q])}

    def build(self, buses: bool = True, **_: Any) -> list[Child]:
        scenario = self.scenario
        self.part, self.state = ProfilePart(scenario), State.initial(scenario)
        used = [scenario.loads.bus, scenario.feed_in.bus, self.part.units.units.bus]
        return self.bus_children(np.concatenate(used)) if buses else []

    def deliver_span(self, setpoints: SpanSetpoints) -> SpanOutput:
        return profiles_through(self.scenario, self.part.units, self.state, setpoints)

    def reading(self, state: State) -> Topology:
        return topology_at(self.scenario, state.step)
