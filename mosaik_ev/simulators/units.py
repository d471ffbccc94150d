"""Storage units, generators and other stationary units, as a mosaik simulator."""

import math
from typing import Any

from mosaik_ev.devices.registry import KINDS
from mosaik_ev.plant.spans import SpanOutput, SpanSetpoints, units_through
from mosaik_ev.plant.state import State
from mosaik_ev.plant.units import UnitPart, with_entities
from mosaik_ev.simulators.adapter import Child, Outputs, P, Q, child
from mosaik_ev.simulators.device import DeviceSimulator, in_mw
from mosaik_ev.simulators.messages import UnitsAccount, UnitsState


class UnitsSimulator(DeviceSimulator):
    """With no setpoints, every unit follows the default behaviour of its kind."""

    root = "Units"
    params = ("buses",)
    part: UnitPart

    def models(self) -> dict[str, dict[str, Any]]:
        entities = {
            kind.entity: self.attributes([P, Q, *kind.entity_attributes])
            for kind in KINDS
            if kind.entity
        }
        return {"Units": self.root_model(), "Bus": self.attributes([P, Q]), **entities}

    def build(self, buses: bool = True, **_: Any) -> list[Child]:
        scenario, index = self.scenario, self.scenario.network.bus_index
        self.part, self.state = UnitPart(scenario, with_entities(scenario)), State.initial(scenario)
        children = [
            child(str(kind.entity), name, name=name, bus=index[bus])
            for kind, _ in self.part.units.present
            for name, bus in zip(kind.name, kind.bus, strict=True)
        ]
        return children + (self.bus_children(self.part.units.bus) if buses else [])

    def reading(self, state: State) -> UnitsState:
        keys = [kind.key for kind in KINDS if kind.entity]
        return UnitsState(state.step, {key: state.units[key] for key in keys})

    def deliver_span(self, setpoints: SpanSetpoints) -> SpanOutput:
        return units_through(self.scenario, self.part, self.state, setpoints)

    def account(self) -> UnitsAccount:
        return UnitsAccount(self._output, self._is_commanded)

    def details(self) -> Outputs:
        outputs: Outputs = {}
        for kind, rows in self.part.units.present:
            after, kvar = self._output.states[kind.key], self._output.reactive_kvar[rows]
            columns = kind.columns(after)
            for row, name in enumerate(kind.name):
                values = {key: columns[key][row].item() for key in kind.entity_attributes}
                known = {key: None if math.isnan(v) else v for key, v in values.items()}
                outputs[f"{kind.entity}-{name}"] = in_mw(after.power_kw[row], kvar[row]) | known
        return outputs
