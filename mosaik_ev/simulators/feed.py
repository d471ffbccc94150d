"""Passes our devices' power on to another package's grid simulator."""

from typing import Any

import numpy as np

from mosaik_ev.plant.signals import BusPower
from mosaik_ev.simulators.adapter import Adapter, Child, Inputs, Outputs, P, Q, bus_child
from mosaik_ev.simulators.device import in_mw
from mosaik_ev.simulators.messages import from_message


class FeedSimulator(Adapter):
    """Holds the sum at each bus, and steps only when a device has delivered.

    The devices also step to report their state, which would cost that grid a power flow more.
    """

    root = "Feed"
    params = ("buses",)

    def models(self) -> dict[str, dict[str, Any]]:
        return {"Feed": self.attributes(triggers=["power"]), "Bus": self.attributes(held=[P, Q])}

    def build(self, buses: Any = (), **_: Any) -> list[Child]:
        children = [bus_child(self.scenario, at) for at in buses]
        self._buses = {entity["eid"]: at for entity, at in zip(children, buses, strict=True)}
        self._powers: dict[str, BusPower] = {}
        return children

    def step(self, time: int, inputs: Inputs, max_advance: int) -> None:
        super().step(time, inputs, max_advance)

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        for sender, data in inputs.get(self.root, {}).get("power", {}).items():
            self._powers[sender] = from_message(BusPower, data, self.scenario.units)
        total = np.zeros((2, self.scenario.network.bus_count))
        for _, power in sorted(self._powers.items()):
            total += power.p_kw, power.q_kvar
        return {eid: in_mw(*total[:, at]) for eid, at in self._buses.items()}
