"""The sequence of a step, which the simulators of vehicles, profiles and units share."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.plant.signals import BusPower, Exchange, Setpoints
from mosaik_ev.plant.spans import SpanOutput, SpanSetpoints
from mosaik_ev.plant.state import State
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, P, Q, bus_child
from mosaik_ev.simulators.means import PresentPower

_MESSAGES = {"state", "next_state", "power", "output"}


class DeviceSimulator(Adapter):
    """Runs one part of the plant.

    With `same_step`, it reports its state as a step begins, and power in answer to setpoints.
    Otherwise it delivers as a step begins, and its state is that of the next step's beginning.
    """

    part: Any  # of the plant; `build` sets it, and `state`
    state: State
    _setpoints: Setpoints

    def __init__(self) -> None:
        super().__init__()
        self._step = -1
        self._is_commanded = self._is_given = False
        self._buses: dict[str, int] = {}
        self._power: BusPower | None = None
        self._output: Any = None
        self._after_span: State | None = None
        self._delivered: Any = None  # the output before an island is balanced
        self._shown: Outputs = {}  # the attributes that are not messages
        self._is_shown = True
        self._present: dict[str, PresentPower] = {}

    def reading(self, state: State) -> Any:
        """Return what the devices report of `state`."""
        raise NotImplementedError

    def listen(self, inputs: Inputs, begins: bool) -> bool:
        """Note other simulators' inputs. Return whether the step must be simulated again."""
        return False

    def deliver(self, setpoints: Setpoints, is_given: bool) -> tuple[BusPower, Any]:
        """Simulate the step. `is_given` is False in a step with no dispatcher."""
        delivered: tuple[BusPower, Any] = self.part.deliver(self.state, setpoints)
        return delivered

    def deliver_span(self, setpoints: SpanSetpoints) -> SpanOutput:
        """Simulate several steps."""
        raise NotImplementedError

    def account(self) -> Any:
        """Return what the recorder keeps of the step."""
        return self._output

    def details(self) -> Outputs:
        """Return further attributes, of the root entity and of single devices."""
        return {}

    def root_model(self, *outputs: str) -> dict[str, Any]:
        return self.attributes(
            ["output", P, Q, *outputs],
            events=["state", "power"],
            messages=["setpoints", "exchange"],
        )

    def bus_children(self, positions: Ints) -> list[Child]:
        whole = self.scenario.network.whole_bus[positions]
        buses = {int(at): bus_child(self.scenario, at) for at in np.unique(whole)}
        self._buses = {entity["eid"]: position for position, entity in buses.items()}
        return list(buses.values())

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        begins, self._step = step > self._step, step
        if begins:
            self._advance(step)
        has_changed = self.listen(inputs, begins)
        if self.same_step and begins:
            return {self.root: {"state": self.reading(self.state), "output": None}}
        for setpoints in self.received_spans(inputs, "setpoints", SpanSetpoints):
            output = self.deliver_span(setpoints)
            self.span, self._after_span, self._is_commanded = output.steps, output.after, True
            return {self.root: {"power": output, "output": output}}
        self.span, self._after_span = range(0), None
        given = self.received(inputs, "setpoints", Setpoints) if self.same_step or begins else None
        if not self.same_step and given is not None and given.forming_units:
            raise InputError(
                "An island's grid-forming unit learns its output from the grid within the step. "
                "Start the simulators with same_step=True, or use add_scenario."
            )
        if begins or given is not None:
            self._setpoints = given or Setpoints.none(self.scenario, step)
            self._is_given = has_changed = given is not None
            self._is_commanded |= self._is_given
        elif self._output is None:
            return {self.root: {"output": None}}
        if begins or has_changed:
            self._power, self._delivered = self.deliver(self._setpoints, self._is_given)
            self._output, self._is_shown = self._delivered, False
            if self._power.inverters is not None and not self.same_step:
                raise InputError(
                    "A device with volt_var or volt_watt learns its voltage from the grid within "
                    "the step, as does a station with max_current_a. Start the simulators with "
                    "same_step=True, or use add_scenario."
                )
        elif self.same_step:
            if (exchange := self.received(inputs, "exchange", Exchange)) is not None:
                self._output = self.part.balance(
                    self.state, self._setpoints, self._delivered, exchange
                )
            return {self.root: {"output": self.account()}}
        return {self.root: {"power": self._power, "output": self.account()}}

    def _advance(self, step: int) -> None:
        if self._after_span is not None:
            self.state, self._after_span = self._after_span, None
        elif step > self.state.step:
            if self._output is None:
                raise InputError(
                    f"{self.sid} got no setpoints in step {self.state.step}. With same_step=True, "
                    "connect a dispatcher's `setpoints` to it."
                )
            self.state, self._output = self.part.advance(self.state, self._output), None

    def next_reading(self) -> Any:
        """Return what the devices will report as the next step begins, if there is one."""
        if self._output is None or self._step + 1 == self.scenario.clock.steps:
            return None
        return self.reading(self.part.advance(self.state, self._output))

    def get_data(self, outputs: Any) -> Outputs:
        """Compute the costly attributes only if they are connected."""
        asked = outputs.get(self.root, ())
        if "state" in asked and not self.same_step and self._step >= 0:
            self._outputs[self.root]["state"] = self.next_reading()
        if len(outputs) > bool(asked) or not _MESSAGES.issuperset(asked):
            self._show()
            for eid, names in outputs.items():
                # mosaik wants a held attribute in every answer, also before the first delivery.
                unknown = {n: 0.0 if n in (P, Q) else None for n in names if n not in _MESSAGES}
                self._outputs[eid] = unknown | self._shown.get(eid, {}) | self._outputs.get(eid, {})
        return super().get_data(outputs)

    def present_kw(self, name: str, mean_kw: Floats) -> Floats:
        """Return a power as it is now, from its mean, which new setpoints within a step revise."""
        if self.elapsed and name in self._present:
            return self._present[name].revise(mean_kw, self.elapsed)
        self._present[name] = PresentPower(mean_kw)
        return mean_kw

    def _show(self) -> None:
        if self._is_shown or (power := self._power) is None:
            return
        drawn = self.present_kw("buses", np.array([power.p_kw, power.q_kvar]))
        p_kw, q_kvar = self.scenario.network.per_whole_bus(drawn)
        shown = {eid: in_mw(p_kw[at], q_kvar[at]) for eid, at in self._buses.items()}
        shown[self.root] = in_mw(p_kw.sum(), q_kvar.sum())
        for eid, values in self.details().items():
            shown.setdefault(eid, {}).update(values)
        self._shown, self._is_shown = shown, True


def in_mw(p_kw: float, q_kvar: float) -> dict[str, Any]:
    return {P: float(p_kw) / KW_PER_MW, Q: float(q_kvar) / KW_PER_MW}
