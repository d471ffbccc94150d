"""The sequence of a step, which the simulators of vehicles, profiles and units share."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.plant.signals import BusPower, Exchange, Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, P, Q, bus_child


class DeviceSimulator(Adapter):
    """Runs one part of the plant.

    With `same_step`, it reports its state as a step begins, and power in answer to setpoints.
    Otherwise it delivers once a step, and its state is that of the next step's beginning.
    """

    part: Any  # of the plant; `build` sets it, and `state`
    state: State
    _setpoints: Setpoints

    def __init__(self) -> None:
        super().__init__()
        self._step = -1
        self._is_commanded = False
        self._buses: dict[str, int] = {}
        self._power: BusPower | None = None
        self._output: Any = None

    def reading(self) -> Any:
        """Return what the devices report of `state`."""
        raise NotImplementedError

    def deliver(self, setpoints: Setpoints, is_given: bool, inputs: Inputs) -> tuple[BusPower, Any]:
        """Simulate the step. `is_given` is False in a step with no dispatcher."""
        delivered: tuple[BusPower, Any] = self.part.deliver(self.state, setpoints)
        return delivered

    def account(self) -> Any:
        """Return what the recorder keeps of the step."""
        return self._output

    def details(self) -> Outputs:
        """Return further attributes, of the root entity and of single devices."""
        return {}

    def root_model(self, *outputs: str) -> dict[str, Any]:
        return self.attributes(
            ["state", "power", "output", P, Q, *outputs], triggers=["setpoints", "exchange"]
        )

    def bus_children(self, positions: Ints) -> list[Child]:
        buses = {int(at): bus_child(self.scenario, at) for at in np.unique(positions)}
        self._buses = {entity["eid"]: position for position, entity in buses.items()}
        return list(buses.values())

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        given = self.received(inputs, "setpoints", Setpoints)
        self._is_commanded |= given is not None
        begins, self._step, self._power = step > self._step, step, None
        if self.same_step and begins:
            self._advance(step)
            return {self.root: {"state": self.reading()}}
        if self.same_step and given is None:
            if (exchange := self.received(inputs, "exchange", Exchange)) is not None:
                self._output = self.part.balance(
                    self.state, self._setpoints, self._output, exchange
                )
            return {self.root: {"output": self.account()}}
        if not self.same_step and given is not None and given.forming_units:
            raise InputError(
                "An island's grid-forming unit learns its output from the grid within the step. "
                "Start the simulators with same_step=True, or use add_scenario."
            )
        self._setpoints = given or Setpoints.none(self.scenario, step)
        self._power, self._output = self.deliver(self._setpoints, given is not None, inputs)
        if not self.same_step:
            self._advance(step + 1)
        return {self.root: {"power": self._power, "output": self.account()}}

    def _advance(self, step: int) -> None:
        if step > self.state.step:
            if self._output is None:
                raise InputError(
                    f"{self.sid} got no setpoints in step {self.state.step}. With same_step=True, "
                    "connect a dispatcher's `setpoints` to it."
                )
            self.state = self.part.advance(self.state, self._output)

    def get_data(self, outputs: Any) -> Outputs:
        """Compute the costly attributes only if they are connected."""
        asked = outputs.get(self.root, ())
        if "state" in asked and not self.same_step and self._step >= 0:
            more = self._step + 1 < self.scenario.clock.steps
            self._outputs[self.root]["state"] = self.reading() if more else None
        others = len(outputs) > bool(asked) or not {"state", "power", "output"}.issuperset(asked)
        if others and (power := self._power) is not None:
            self._outputs[self.root] |= in_mw(power.p_kw.sum(), power.q_kvar.sum())
            for eid, at in self._buses.items():
                self._outputs[eid] = in_mw(power.p_kw[at], power.q_kvar[at])
            for eid, values in self.details().items():
                self._outputs.setdefault(eid, {}).update(values)
        return super().get_data(outputs)


def in_mw(p_kw: float, q_kvar: float) -> dict[str, Any]:
    return {P: float(p_kw) / KW_PER_MW, Q: float(q_kvar) / KW_PER_MW}
