"""Loads, fixed feed-in and renewables, as a mosaik simulator."""

from typing import Any

import numpy as np

from mosaik_ev.devices.profiles import Demand
from mosaik_ev.dispatch.delivery import Supply, buses_of, deliver_renewables, served_shares
from mosaik_ev.dispatch.signals import Setpoints
from mosaik_ev.grid.topology import INTACT, Topology
from mosaik_ev.results.recording import ProfilesOutput
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.simulators.adapter import Child, Inputs, P, Q
from mosaik_ev.simulators.device import DeviceSimulator, at_buses, no_commands, unformed_topology
from mosaik_ev.simulators.messages import BusPower

_BLOCK_CELLS = 50_000


class ProfilePlayer:
    """Works out many steps' demand at once, and plays them one by one."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._block = range(0)
        self._buses = buses_of(scenario.renewables)
        self._kvar_per_kw = np.array([unit.kvar_per_kw for unit in scenario.renewables])
        self._nothing = np.zeros(scenario.network.bus_count)

    def play(
        self, step: int, setpoints: Setpoints, supply: Supply
    ) -> tuple[BusPower, ProfilesOutput]:
        scenario, demand, row = self._scenario, self._demand_at(step), step - self._block.start
        asked_kw, lost = self._asked_kw[row], (self._nothing, self._nothing)
        p_kw, q_kvar, fed_kw = self._p_kw[row], self._q_kvar[row], -demand.feed_in_kw[row]
        own = demand.own_kw[row], demand.own_kvar[row]
        if setpoints.topology != INTACT or setpoints.feed_in_share is not None:
            shares = np.array(served_shares(setpoints, supply))
            parts_kw = demand.ordinary_kw[row], demand.critical_kw[row], demand.feed_in_kw[row]
            kvars = demand.ordinary_kvar[row], demand.critical_kvar[row], demand.feed_in_kvar[row]
            p_kw, q_kvar = (shares * parts_kw).sum(axis=0), (shares * kvars).sum(axis=0)
            lost = parts_kw[0] * (1 - shares[0]), parts_kw[1] * (1 - shares[1])
            fed_kw = fed_kw * shares[2]
            served = supply.live * (1 - (lost[0] + lost[1]) / np.maximum(asked_kw, 1e-12))
            own = own[0] * served, own[1] * served
        renewable_kw = deliver_renewables(scenario, step, setpoints.renewable_kw, supply)
        if scenario.renewables:
            p_kw = p_kw - at_buses(scenario, self._buses, renewable_kw)
            q_kvar = q_kvar - at_buses(scenario, self._buses, renewable_kw * self._kvar_per_kw)
        return (
            BusPower(step, p_kw, q_kvar, setpoints.topology, setpoints.formers, *own),
            ProfilesOutput(float(asked_kw.sum()), renewable_kw, fed_kw, asked_kw, *lost),
        )

    def _demand_at(self, step: int) -> Demand:
        if step not in self._block:
            scenario = self._scenario
            width = scenario.network.bus_count + len(scenario.loads) + len(scenario.feed_in)
            self._block = range(step, min(step + 1 + _BLOCK_CELLS // width, scenario.clock.steps))
            self._demand = demand = scenario.demand(self._block)
            self._p_kw, self._q_kvar = demand.p_kw, demand.q_kvar
            self._asked_kw = demand.ordinary_kw + demand.critical_kw
        return self._demand


class ProfilesSimulator(DeviceSimulator):
    """Plays the series. Its state is what the outages have opened."""

    root = "Profiles"
    params = ("buses",)

    def models(self) -> dict[str, dict[str, Any]]:
        return {"Profiles": self.root_model(), "Bus": self.attributes([P, Q])}

    def build(self, buses: bool = True, **_: Any) -> list[Child]:
        scenario = self.scenario
        self._player = ProfilePlayer(scenario)
        used = [scenario.loads.bus, scenario.feed_in.bus, buses_of(scenario.renewables)]
        return self.bus_children(np.concatenate(used)) if buses else []

    def state(self, step: int) -> Topology:
        return unformed_topology(self.scenario, step)

    def deliver(self, step: int, setpoints: Setpoints | None, inputs: Inputs) -> BusPower:
        setpoints = setpoints or no_commands(self.scenario, step)
        power, self._output = self._player.play(step, setpoints, self.supply(setpoints))
        return power

    def output(self) -> ProfilesOutput:
        return self._output
