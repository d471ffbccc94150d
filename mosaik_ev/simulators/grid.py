"""The AC power flow, as a mosaik simulator."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.records import with_arrays
from mosaik_ev.grid.flows import Flows, OperatingPoints
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology, live_buses
from mosaik_ev.plant.grid import GridOutput, exchange_of, measure, operating_point, settled_in
from mosaik_ev.plant.profiles import ProfilePart, ProfilesOutput
from mosaik_ev.plant.signals import BusPower, Setpoints
from mosaik_ev.plant.spans import SpanOutput, grid_through
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.phases import REMEDY
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, P, Q, bus_child, child
from mosaik_ev.simulators.device import in_mw
from mosaik_ev.simulators.means import PresentPower, StepMean, numbers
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
_MESSAGES = {"measurement", "exchange", "output", "profiles"}


class GridSimulator(Adapter):
    """A power flow that does not converge is a result like any other, and the run goes on.

    Whenever power changes within a step, its mean is solved again, as if that power held until
    the end. The recorder reads the last of these power flows. The entities show the present power.
    """

    root = "Grid"
    params = ("elements", "exact", "loads")
    _measured: Flows  # what the dispatcher is told
    _profiles_delivered: ProfilesOutput
    _sent: dict[str, BusPower]  # in this step, by sender

    def models(self) -> dict[str, dict[str, Any]]:
        figures = ["converged", "violated", "P_loss[MW]", "Vm_min[pu]", "Vm_max[pu]"]
        return {
            "Grid": self.attributes(
                ["output", "profiles", *figures],
                events=["measurement", "exchange"],
                triggers=["power"],
            ),
            "Bus": self.attributes([VOLTAGE, "Va[deg]", P, Q], triggers=list(_FOREIGN)),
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
        self._next_state = self._state  # with the taps as this step leaves them
        self._foreign: dict[tuple[int, str, str], float] = {}
        self._profile_output: ProfilesOutput | None = None
        self._step, self._sent, self._heard_at = -1, {}, (-1, 0.0)
        self._output: GridOutput | None = None
        self._flows: Flows | None = None  # of the present power
        self._present: PresentPower | None = None  # our devices', once it has been revised
        self._shown: Outputs | None = None  # the attributes that follow from them
        self._others = self._others_before = StepMean(np.zeros((2, network.bus_count)))
        self._each = self._each_before = StepMean(np.zeros(0))  # the same by sender, in MW
        self.buses = {f"Bus-{index}": at for at, index in enumerate(network.whole.bus_index)}
        self.branches: dict[str, int] = {}
        if not elements:
            return []
        children = [bus_child(self.scenario, at) for at in self.buses.values()]
        for at, label in enumerate(network.branch_labels):
            table, index = label.split()
            name = network.branch_names[at]
            children.append(child(table.capitalize(), index, index=int(index), name=name))
            self.branches[children[-1]["eid"]] = at
        return [*children, {"eid": CONNECTION, "type": "ExternalGrid"}]

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        if step > self._step:
            self._state = self._next_state
            self._step, self._sent, self._output = step, {}, None
            self._others_before, self._each_before = self._others, self._each
        if outputs := self.received_spans(inputs, "power", SpanOutput):
            solved = grid_through(self.scenario, self._state, outputs)
            self._next_state = settled_in(self._state, solved.flows.select(slice(-1, None)))
            self.span = solved.steps
            return {self.root: {"measurement": solved, "output": solved, "profiles": None}}
        self.span = range(0)
        self.listen(inputs)
        senders = inputs.get(self.root, {}).get("power", {})
        units = self.scenario.units
        self._sent |= {name: from_message(BusPower, v, units) for name, v in senders.items() if v}
        sent: dict[str, Any] = {}
        if self.elapsed:
            sent = self._revise(step, bool(senders))
        elif senders or not self.same_step:
            sent = self._begin(step)
        return {self.root: sent | {"output": self._output, "profiles": self._profile_output}}

    def _begin(self, step: int) -> dict[str, Any]:
        """Solve the step as it begins. The dispatcher's measurement is of the expected mean."""
        self._ours = ours = self._our_point(step)
        present = self.foreign_power(ours, self._switched.topology)
        self._others = StepMean(self._others.first * 0 if present is None else present)
        sent = self._settle(step, present)
        self._flows, self._shown, self._present = self._measured, None, None
        self._each = StepMean(np.fromiter(self._foreign.values(), float))
        if self.same_step and present is not None and self._others_before.has_varied:
            expected = _plus(ours, self._expected(present))
            self._measured = self.solve(expected, self._switched.topology)
        return sent

    def _expected(self, present: Floats) -> Floats:
        """Estimate the mean by sender if all are known, so that one's change hides no other."""
        if not 0 < len(self._each.first) == len(self._each_before.first):
            return self._others_before.expected(present)
        each_mw = self._each_before.expected(self._each.first)
        return self._at_buses(each_mw.tolist(), self._switched.topology)

    def _revise(self, step: int, has_power: bool) -> dict[str, Any]:
        """Follow a change within the step."""
        has_changed = False
        if has_power:
            before, self._ours = self._ours, self._our_point(step)
            power = np.array([self._ours.p_kw, self._ours.q_kvar])
            self._present = self._present or PresentPower(np.array([before.p_kw, before.q_kvar]))
            self._present.revise(power, self.elapsed)
            has_changed = not np.array_equal(power, [before.p_kw, before.q_kvar])
        if self.follow_others() or has_changed:
            self._flows, self._shown = None, None
            return self._settle(step, self.mean_power())
        return {} if self.same_step else self._messages

    def _settle(self, step: int, foreign: Floats | None) -> dict[str, Any]:
        """Solve the step's mean power, and return the messages that this causes."""
        switched = self._switched
        self._measured = flows = self.solve(_plus(self._ours, foreign), switched.topology)
        exchange = exchange_of(step, flows)
        self._output = GridOutput.of(flows, switched, exchange, foreign)
        self._next_state = settled_in(self._state, flows)
        self._messages: dict[str, Any] = {"measurement": None}
        if self._profile_output is not None and exchange.vm_pu is not None:
            now = replace(self._state, step=step), Setpoints.none(self.scenario, step)
            self._profile_output = self._profiles.balance(*now, self._profiles_delivered, exchange)
        # In the loop, it makes the devices step again.
        if switched.forming_units or exchange.vm_pu is not None or not self.same_step:
            self._messages["exchange"] = exchange
        return self._messages

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Outputs:
        """Compute the costly attributes only if they are connected."""
        asked, own = outputs.get(self.root, ()), self._outputs.get(self.root, {})
        if "measurement" in asked and "measurement" in own and not self.span:
            own["measurement"] = measure(self._step, self._measured, self.scenario.limits)
        has_elements = len(outputs) > bool(asked)
        if self._output is None:  # mosaik wants held attributes in every answer
            unknown = {eid: dict.fromkeys(set(n) - _MESSAGES) for eid, n in outputs.items()}
            self._outputs = unknown | {self.root: unknown.get(self.root, {}) | own}
        elif has_elements or not _MESSAGES.issuperset(asked):
            flows = self._flows = self._flows or self.solve_present()
            self._shown = shown = self._shown or {self.root: self._figures(flows)}
            if has_elements and len(shown) == 1:
                shown |= self._elements(flows)
            self._outputs = shown | {self.root: shown[self.root] | own}
        return super().get_data(outputs)

    def listen(self, inputs: Inputs) -> None:
        """Note what other simulators draw. A value holds until its sender gives the next."""
        for eid, attributes in inputs.items():
            for attribute in attributes.keys() & _FOREIGN.keys():
                for sender, mw in numbers(attributes[attribute], f"{attribute} of {eid}").items():
                    # Within a loop, mosaik's cache can lose a time-shifted value that it has given.
                    if mw is not None or (self._step, self.elapsed) != self._heard_at:
                        self._foreign[self.buses[eid], attribute, sender] = mw or 0.0
        self._heard_at = self._step, self.elapsed

    def follow_others(self) -> bool:
        """Enter the other simulators' present power in its mean. Return whether it has changed."""
        present = self.foreign_power(self._ours, self._switched.topology)
        if len(self._foreign) == len(self._each.first):
            self._each.change(np.fromiter(self._foreign.values(), float), self.elapsed)
        return present is not None and self._others.change(present, self.elapsed)

    def mean_power(self) -> Floats | None:
        return self._others.mean if self._foreign else None

    def solve_present(self) -> Flows:
        ours = self._ours
        if self._present is not None:
            ours = replace(ours, p_kw=self._present.power[0], q_kvar=self._present.power[1])
        return self.solve(_plus(ours, self._others.present), self._switched.topology)

    def foreign_power(self, ours: OperatingPoints, topology: Topology) -> Floats | None:
        """Return other simulators' kW and kvar per bus. A de-energised bus keeps only its load."""
        return self._at_buses(self._foreign.values(), topology) if self._foreign else None

    def _at_buses(self, each_mw: Iterable[float], topology: Topology) -> Floats:
        network = self.scenario.network
        live, power = live_buses(network, topology), np.zeros((2, network.bus_count))
        for (bus, attribute, sender), value in zip(self._foreign, each_mw, strict=True):
            if not network.supplied[bus] and value:
                raise InputError(f"{sender} is on {network.bus_label(bus)}, which has no supply.")
            reactive, sign = _FOREIGN[attribute]
            if live[bus] or sign * value > 0:
                power[reactive, bus] += sign * value * KW_PER_MW
        return power

    def solve(self, points: OperatingPoints, topology: Topology) -> Flows:
        return power_flow_for(self.scenario.network, topology, self._exact).solve(points)

    def _our_point(self, step: int) -> OperatingPoints:
        scenario = self.scenario
        powers = [self._on_terminals(self._sent[name]) for name in sorted(self._sent)]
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
                self._profiles_delivered = self._profile_output  # before it follows the voltage
            else:
                none = np.zeros(scenario.network.bus_count)
                power = BusPower(step, none, none, setpoints.topology, (), none, none)
            powers.append(power)
        # Devices without a dispatcher know the outages, but not the grid-forming units.
        self._switched = max(powers, key=lambda power: len(power.forming_units))
        return operating_point(scenario, step, powers, self._state)

    def _on_terminals(self, power: BusPower) -> BusPower:
        """Return the power at this grid's buses. A sender with no terminals is symmetric."""
        network = self.scenario.network
        if power.terminals not in ((), network.terminals and network.terminals.codes):
            raise InputError(
                f"{self.sid} got power on phases that its own scenario does not use. {REMEDY}, or "
                "give all simulators the same `scenario`."
            )
        if not network.per_phase or len(power.p_kw) != network.whole.bus_count:
            return power
        more = network.bus_count - len(power.p_kw)
        return with_arrays(power, lambda values: np.pad(values, (0, more)))

    def _figures(self, flows: Flows) -> dict[str, Any]:
        measurement = measure(self._step, flows, self.scenario.limits)
        return {
            "converged": measurement.converged,
            "violated": measurement.violated,
            "P_loss[MW]": float(flows.losses_kw.sum()) / KW_PER_MW,
            "Vm_min[pu]": float(np.fmin.reduce((flows.phases or flows).vm_pu[0])),
            "Vm_max[pu]": float(np.fmax.reduce((flows.phases or flows).vm_pu[0])),
        }

    def _elements(self, flows: Flows) -> Outputs:
        outputs = {CONNECTION: in_mw(flows.exchange_kw[0, 0], flows.exchange_kvar[0, 0])}
        drawn = np.array([flows.points.p_kw[0], flows.points.q_kvar[0]]) * flows.live
        p_kw, q_kvar = self.scenario.network.per_whole_bus(drawn)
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


def _plus(points: OperatingPoints, foreign: Floats | None) -> OperatingPoints:
    if foreign is None:
        return points
    return replace(points, p_kw=points.p_kw + foreign[0], q_kvar=points.q_kvar + foreign[1])
