"""The part of a step that follows series: loads, fixed feed-in and renewables."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.grid.topology import INTACT
from mosaik_ev.plant.inverters import of_feed_in, together
from mosaik_ev.plant.signals import BusPower, Exchange, Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.units import NO_UNITS, UnitPart, UnitsOutput, with_entities
from mosaik_ev.plant.zones import supply
from mosaik_ev.scenario.model import Scenario

_BLOCK_CELLS = 50_000


@dataclass(frozen=True, eq=False)
class ProfilesOutput:
    """Arrays have a value per bus."""

    asked_kw: Floats  # by the loads
    lost_ordinary_kw: Floats
    lost_critical_kw: Floats
    feed_in_kw: Floats  # generation is positive
    units: UnitsOutput


def served_shares(setpoints: Setpoints, live: Bools) -> Floats:
    """Return the shares of ordinary load, critical load and fixed feed-in that flow, per bus."""
    shares = setpoints.ordinary_share, setpoints.critical_share, setpoints.feed_in_share
    return np.array([np.where(live, 1.0 if share is None else share, 0.0) for share in shares])


class ProfilePart:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._block = scenario, range(0)
        self.units = UnitPart(scenario, ~with_entities(scenario))
        self._nothing = np.zeros(scenario.network.bus_count)

    def deliver(self, state: State, setpoints: Setpoints) -> tuple[BusPower, ProfilesOutput]:
        step = state.step
        demand, row = self._demand_at(step), step - self._block.start
        asked_kw, lost = self._asked_kw[row], (self._nothing, self._nothing)
        p_kw, q_kvar, fed_kw = self._p_kw[row], self._q_kvar[row], -demand.feed_in_kw[row]
        own, fed_share = (demand.own_kw[row], demand.own_kvar[row]), None
        if setpoints.topology != INTACT or setpoints.feed_in_share is not None:
            live, _ = supply(self._scenario.network, setpoints.topology)
            shares = served_shares(setpoints, live)
            parts_kw = demand.ordinary_kw[row], demand.critical_kw[row], demand.feed_in_kw[row]
            kvars = demand.ordinary_kvar[row], demand.critical_kvar[row], demand.feed_in_kvar[row]
            p_kw, q_kvar = (shares * parts_kw).sum(axis=0), (shares * kvars).sum(axis=0)
            lost = parts_kw[0] * (1 - shares[0]), parts_kw[1] * (1 - shares[1])
            fed_kw, fed_share = fed_kw * shares[2], shares[2]
            served = live * (1 - (lost[0] + lost[1]) / np.maximum(asked_kw, 1e-12))
            own = own[0] * served, own[1] * served
        units, inverters = NO_UNITS, of_feed_in(self._scenario, step, fed_share)
        if len(self.units.units):
            power, units = self.units.deliver(state, setpoints)
            p_kw, q_kvar = p_kw + power.p_kw, q_kvar + power.q_kvar
            inverters = together(inverters, power.inverters)
        return (
            BusPower(
                step, p_kw, q_kvar, setpoints.topology, setpoints.forming_units, *own, inverters
            ),
            ProfilesOutput(asked_kw, *lost, fed_kw, units),
        )

    def balance(
        self, state: State, setpoints: Setpoints, output: ProfilesOutput, exchange: Exchange
    ) -> ProfilesOutput:
        """Let the units' curves act on the voltages. None of these devices forms a grid."""
        if exchange.vm_pu is None:
            return output
        return replace(output, units=self.units.balance(state, setpoints, output.units, exchange))

    def advance(self, state: State, output: ProfilesOutput) -> State:
        """Return the state in which the next step begins."""
        return self.units.advance(state, output.units)

    def _demand_at(self, step: int) -> Demand:
        """Return the demand of a block of steps that includes `step`. Blocks are much faster."""
        if step not in self._block:
            scenario = self._scenario
            width = scenario.network.bus_count + len(scenario.loads) + len(scenario.feed_in)
            self._block = range(step, min(step + 1 + _BLOCK_CELLS // width, scenario.clock.steps))
            self._demand = demand = scenario.demand(self._block)
            self._p_kw, self._q_kvar = demand.p_kw, demand.q_kvar
            self._asked_kw = demand.ordinary_kw + demand.critical_kw
        return self._demand
