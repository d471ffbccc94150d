"""What the simulators of vehicles, profiles and units share: the course of a step."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.dispatch.signals import Setpoints
from mosaik_ev.grid.limits import EXCHANGE_TOLERANCE_KW, RELATIVE_TOLERANCE
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.grid.topology import INTACT, Topology
from mosaik_ev.results.recording import Overload
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.zones import topology_at
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, P, Q, bus_child
from mosaik_ev.simulators.messages import BusPower, Exchange


class DeviceSimulator(Adapter):
    """With `same_step`, it reports its state as a step begins, and power in answer to setpoints.

    Otherwise it delivers once a step, and its state is that of the next step's beginning.
    """

    def __init__(self) -> None:
        super().__init__()
        self._step = -1
        self._is_commanded = False
        self._buses: dict[str, int] = {}

    def state(self, step: int) -> Any:
        """What the devices report as `step` begins."""
        raise NotImplementedError

    def deliver(self, step: int, setpoints: Setpoints | None, inputs: Inputs) -> BusPower:
        """Work out the step. It may be worked out again, until `commit`."""
        raise NotImplementedError

    def balance(self, exchange: Exchange) -> None:
        """Add what their islands took from the forming units."""

    def commit(self) -> None:
        """Let the step pass."""

    def output(self) -> Any:
        """What the recorder keeps of the step."""
        raise NotImplementedError

    def details(self) -> Outputs:
        """Further attributes, of the root entity and of single devices."""
        return {}

    def root_model(self, *outputs: str) -> dict[str, Any]:
        return self.attributes(
            ["state", "power", "output", P, Q, *outputs], triggers=["setpoints", "exchange"]
        )

    def bus_children(self, positions: Ints) -> list[Child]:
        buses = {int(at): bus_child(self.scenario, at) for at in np.unique(positions)}
        self._buses = {entity["eid"]: position for position, entity in buses.items()}
        return list(buses.values())

    def play(self, step: int, inputs: Inputs) -> Outputs:
        setpoints = self.received(inputs, "setpoints", Setpoints)
        self._is_commanded |= setpoints is not None
        self._power: BusPower | None = None
        if not self.same_step:
            if setpoints is not None and setpoints.formers:
                raise InputError(
                    "An island's forming unit learns its output from the grid within the step. "
                    "Start the simulators with same_step=True, or use add_scenario."
                )
            self._step, self._power = step, self.deliver(step, setpoints, inputs)
            self.commit()
            return {self.root: {"power": self._power, "output": self.output()}}
        if step > self._step:
            self.commit()
            self._step = step
            return {self.root: {"state": self.state(step)}}
        if setpoints is not None:
            self._power = self.deliver(step, setpoints, inputs)
            return {self.root: {"power": self._power, "output": self.output()}}
        if (exchange := self.received(inputs, "exchange", Exchange)) is not None:
            self.balance(exchange)
        return {self.root: {"output": self.output()}}

    def get_data(self, outputs: Any) -> Outputs:
        """Work out the attributes that cost something only if they are connected."""
        asked = outputs.get(self.root, ())
        if "state" in asked and not self.same_step and self._step >= 0:
            more = self._step + 1 < self.scenario.clock.steps
            self._outputs[self.root]["state"] = self.state(self._step + 1) if more else None
        others = len(outputs) > bool(asked) or not {"state", "power", "output"}.issuperset(asked)
        if others and self._step >= 0 and (power := self._power) is not None:
            self._outputs[self.root] |= in_mw(power.p_kw.sum(), power.q_kvar.sum())
            for eid, at in self._buses.items():
                self._outputs[eid] = in_mw(power.p_kw[at], power.q_kvar[at])
            for eid, values in self.details().items():
                self._outputs.setdefault(eid, {}).update(values)
        return super().get_data(outputs)


def in_mw(p_kw: float, q_kvar: float) -> dict[str, Any]:
    return {P: float(p_kw) / KW_PER_MW, Q: float(q_kvar) / KW_PER_MW}


def at_buses(scenario: Scenario, bus: Ints, values: Floats) -> Floats:
    return np.bincount(bus, values, scenario.network.bus_count).astype(float, copy=False)


def unformed_topology(scenario: Scenario, step: int) -> Topology:
    """How the network is switched if nobody forms an island."""
    return topology_at(scenario, step) if scenario.outages or scenario.off_grid else INTACT


def no_commands(scenario: Scenario, step: int) -> Setpoints:
    """Without a dispatcher: units rest, renewables give what they have, and islands are dark."""
    units = len(scenario.generators)
    return Setpoints(
        stay=np.zeros(0, dtype=np.int64),
        vehicle_kw=np.zeros(0),
        store_kw=np.zeros(len(scenario.stores)),
        generator_on=np.zeros(units, dtype=bool),
        generator_kw=np.zeros(units),
        renewable_kw=np.array([np.inf] * len(scenario.renewables)),
        topology=unformed_topology(scenario, step),
    )


def overloads(
    step: int, device: str, value: float, span: tuple[float, float], unit: str = "kW"
) -> tuple[Overload, ...]:
    """One overload if `value` is outside `span` by more than the verdict's tolerance."""
    limit = min(max(value, span[0]), span[1])
    margin = max(RELATIVE_TOLERANCE * max(abs(span[0]), abs(span[1])), EXCHANGE_TOLERANCE_KW)
    broken = abs(value - limit) > margin
    return (Overload(step, device, float(value), float(limit), unit),) if broken else ()
