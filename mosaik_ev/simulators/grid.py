"""The AC power flow, as a mosaik simulator."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.grid.flows import Flows, OperatingPoints
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology, live_buses
from mosaik_ev.plant.grid import GridOutput, exchange_of, measure, operating_point
from mosaik_ev.plant.profiles import ProfilePart, ProfilesOutput
from mosaik_ev.plant.signals import BusPower, Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, P, Q, bus_child, child
from mosaik_ev.simulators.device import in_mw
from mosaik_ev.simulators.messages import from_message

VOLTAGE, LOADING = "Vm[pu]", "loading[%]"
CONNECTION = "ExternalGrid-0"
# Attribute: whether it is reactive, and its sign as consumption.
_FOREIGN = {
    "P_load[MW]": (0, 1),
    "Q_load[MVar]": (1, 1),
    "P_gen[MW]": (0, -1),
    "Q_gen[MVar]": (1, -1),
}


class GridSimulator(Adapter):
    """A power flow that does not converge is a result like any other, and the run goes on."""

    root = "Grid"
    params = ("elements", "exact", "loads")

    def models(self) -> dict[str, dict[str, Any]]:
        figures = ["converged", "violated", "P_loss[MW]", "Vm_min[pu]", "Vm_max[pu]"]
        messages = ["measurement", "exchange", "output", "profiles"]
        return {
            "Grid": self.attributes(messages + figures, triggers=["power"]),
            "Bus": self.attributes([VOLTAGE, "Va[deg]", P, Q], held=list(_FOREIGN)),
            "Line": self.attributes([LOADING, "I[kA]"]),
            "Trafo": self.attributes([LOADING]),
            "Trafo3w": self.attributes([LOADING]),
            "Switch": self.attributes([LOADING]),
            "ExternalGrid": self.attributes([P, Q]),
        }

    def build(
        self, elements: bool = True, exact: bool = False, loads: bool = True, **_: Any
    ) -> list[Child]:
        network = self.scenario.network
        self._exact, self._has_loads = exact, loads
        self._profiles, self._state = ProfilePart(self.scenario), State.initial(self.scenario)
        self._foreign: dict[tuple[int, str, str], float] = {}
        self._profile_output: ProfilesOutput | None = None
        self._flows: Flows | None = None
        self.buses = {f"Bus-{index}": at for at, index in enumerate(network.bus_index)}
        self.branches: dict[str, int] = {}
        if not elements:
            return []
        children = [bus_child(self.scenario, at) for at in range(network.bus_count)]
        for at, label in enumerate(network.branch_labels):
            table, index = label.split()
            name = network.branch_names[at]
            children.append(child(table.capitalize(), index, index=int(index), name=name))
            self.branches[children[-1]["eid"]] = at
        return [*children, {"eid": CONNECTION, "type": "ExternalGrid"}]

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        self.listen(inputs)
        powers = self._powers(step, inputs)
        self._flows = None
        if not powers:
            return {}
        # Devices without a dispatcher know the outages, but not the grid-forming units.
        self._switched = max(powers, key=lambda power: len(power.forming_units))
        topology, forming_units = self._switched.topology, self._switched.forming_units
        given = operating_point(self.scenario, step, powers)
        foreign = self.foreign_power(given, topology)
        points = given
        if foreign is not None:
            points = replace(given, p_kw=given.p_kw + foreign[0], q_kvar=given.q_kvar + foreign[1])
        self._flows = flows = self.solve(points, topology)
        exchange = exchange_of(step, flows)
        output = GridOutput.of(flows, self._switched, exchange, foreign)
        self._step = step
        sent: dict[str, Any] = {"output": output, "profiles": self._profile_output}
        if forming_units or not self.same_step:  # within a step, it makes the devices step again
            sent["exchange"] = exchange
        return {self.root: sent}

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Outputs:
        """Compute the costly attributes only if they are connected."""
        if (flows := self._flows) is not None:
            asked = set(outputs.get(self.root, ())) - {"output", "exchange", "profiles"}
            if asked:
                self._outputs[self.root] |= self._figures(flows, asked != {"measurement"})
            if len(outputs) > (self.root in outputs):
                self._outputs |= self._elements(flows)
        return super().get_data(outputs)

    def listen(self, inputs: Inputs) -> None:
        """Note what other simulators draw. A value holds until its sender gives the next."""
        for eid, attributes in inputs.items():
            for attribute in attributes.keys() & _FOREIGN.keys():
                for sender, value in attributes[attribute].items():
                    if value is not None and not math.isfinite(value):
                        raise SimulationError(f"{sender} sent {value} to {attribute} of {eid}.")
                    self._foreign[self.buses[eid], attribute, sender] = value or 0.0

    def foreign_power(self, ours: OperatingPoints, topology: Topology) -> Floats | None:
        """Return other simulators' kW and kvar per bus. A de-energised bus keeps only its load."""
        if not self._foreign:
            return None
        network = self.scenario.network
        live, power = live_buses(network, topology), np.zeros((2, network.bus_count))
        for (bus, attribute, sender), value in self._foreign.items():
            if not network.supplied[bus] and value:
                raise InputError(f"{sender} is on {network.bus_label(bus)}, which has no supply.")
            reactive, sign = _FOREIGN[attribute]
            if live[bus] or sign * value > 0:
                power[reactive, bus] += sign * value * KW_PER_MW
        return power

    def solve(self, points: OperatingPoints, topology: Topology) -> Flows:
        return power_flow_for(self.scenario.network, topology, self._exact).solve(points)

    def _powers(self, step: int, inputs: Inputs) -> list[BusPower]:
        senders = inputs.get(self.root, {}).get("power", {})
        sent = [senders[name] for name in sorted(senders) if senders[name]]
        powers = [from_message(BusPower, data, self.scenario.units) for data in sent]
        if self.same_step and not powers:
            return []
        scenario = self.scenario
        if any(len(power.p_kw) != scenario.network.bus_count for power in powers):
            raise InputError(f"{self.sid} got power for another network. Give all the same `grid`.")
        if all(power.own_kw is None for power in powers):
            setpoints = Setpoints.none(scenario, step)
            if powers and powers[0].forming_units:
                raise InputError(f"{self.sid} needs the profiles simulator to shed islands' load.")
            if self._has_loads:
                power, self._profile_output = self._profiles.deliver(
                    replace(self._state, step=step), setpoints
                )
            else:
                none = np.zeros(scenario.network.bus_count)
                power = BusPower(step, none, none, setpoints.topology, (), none, none)
            powers.append(power)
        return powers

    def _figures(self, flows: Flows, scalars: bool) -> dict[str, Any]:
        measurement = measure(self._step, flows, self.scenario.limits)
        if not scalars:
            return {"measurement": measurement}
        return {
            "measurement": measurement,
            "converged": measurement.converged,
            "violated": measurement.violated,
            "P_loss[MW]": float(flows.losses_kw.sum()) / KW_PER_MW,
            "Vm_min[pu]": float(np.fmin.reduce(flows.vm_pu[0])),
            "Vm_max[pu]": float(np.fmax.reduce(flows.vm_pu[0])),
        }

    def _elements(self, flows: Flows) -> Outputs:
        outputs = {CONNECTION: in_mw(flows.exchange_kw[0, 0], flows.exchange_kvar[0, 0])}
        p_kw, q_kvar = flows.points.p_kw[0] * flows.live, flows.points.q_kvar[0] * flows.live
        for eid, at in self.buses.items():
            angle = {VOLTAGE: float(flows.vm_pu[0, at]), "Va[deg]": float(flows.va_degree[0, at])}
            outputs[eid] = in_mw(p_kw[at], q_kvar[at]) | angle
        if self.branches:
            power_flow = power_flow_for(self.scenario.network, self._switched.topology, self._exact)
            current_ka = power_flow.line_currents_ka(flows)[0]
            for eid, at in self.branches.items():
                outputs[eid] = {LOADING: float(flows.loading_percent[0, at])}
                if at < len(current_ka):
                    outputs[eid]["I[kA]"] = float(current_ka[at])
        return outputs
