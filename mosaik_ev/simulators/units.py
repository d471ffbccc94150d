"""Stores and generators, as a mosaik simulator."""

import math
from typing import Any

import numpy as np

from mosaik_ev.dispatch.delivery import buses_of, deliver_generators, deliver_stores
from mosaik_ev.dispatch.signals import Setpoints
from mosaik_ev.results.recording import Overload
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.simulators.adapter import Child, Inputs, Outputs, P, Q, child
from mosaik_ev.simulators.device import DeviceSimulator, at_buses, in_mw, no_commands, overloads
from mosaik_ev.simulators.messages import BusPower, Exchange, UnitsAccount, UnitsState


class UnitsSimulator(DeviceSimulator):
    """With no setpoints, stores rest and generators stop as soon as they may."""

    root = "Units"
    params = ("buses",)

    def models(self) -> dict[str, dict[str, Any]]:
        return {
            "Units": self.root_model(),
            "Bus": self.attributes([P, Q]),
            "Storage": self.attributes([P, Q, "soc"]),
            "Generator": self.attributes([P, Q, "on"]),
        }

    def build(self, buses: bool = True, **_: Any) -> list[Child]:
        scenario = self.scenario
        self._before = first_state(scenario)
        self._after = UnitsAccount(self._before.stores, self._before.generators)
        self._bus = buses_of([*scenario.stores, *scenario.generators])
        index = scenario.network.bus_index
        children = [
            child(model, unit.name, name=unit.name, bus=index[unit.bus])
            for model, units in (("Storage", scenario.stores), ("Generator", scenario.generators))
            for unit in units
        ]
        return children + (self.bus_children(self._bus) if buses else [])

    def state(self, step: int) -> UnitsState:
        return UnitsState(step, self._before.stores, self._before.generators)

    def deliver(self, step: int, setpoints: Setpoints | None, inputs: Inputs) -> BusPower:
        scenario, before = self.scenario, self._before
        setpoints = setpoints or no_commands(scenario, step)
        supply, self._formers = self.supply(setpoints), setpoints.formers
        self._store_kw = deliver_stores(scenario, before.stores, setpoints.store_kw, supply)
        self._on, self._generator_kw = deliver_generators(
            scenario, before.generators, setpoints.generator_on, setpoints.generator_kw, supply
        )
        forming = {former.index for former in self._formers if former.kind == "generator"}
        self._generator_kvar = self._generator_kw * [
            0.0 if index in forming or unit.network_gen is not None else unit.kvar_per_kw
            for index, unit in enumerate(scenario.generators)
        ]
        self._work_out(())
        p_kw = np.concatenate([self._store_kw, -self._generator_kw])
        q_kvar = np.concatenate([0 * self._store_kw, -self._generator_kvar])
        at_bus = (at_buses(scenario, self._bus, power) for power in (p_kw, q_kvar))
        return BusPower(step, next(at_bus), next(at_bus), setpoints.topology, self._formers)

    def balance(self, exchange: Exchange) -> None:
        """A forming unit has no choice, so what it cannot give is booked and flagged."""
        scenario, step = self.scenario, exchange.step
        found: tuple[Overload, ...] = ()
        for former in self._formers:
            at, added_kw = former.index, exchange.p_kw[former.zone]
            if former.kind == "store":
                store = scenario.stores[at]
                self._store_kw[at] -= added_kw
                name, rated_kva, output_kw = store.name, store.rated_kva, -self._store_kw[at]
                least_kw, most_kw = store.range_kw(
                    self._before.stores[at], scenario.clock.step_hours, islanded=True
                )
                span = -most_kw, -least_kw
            elif former.kind == "generator":
                unit = scenario.generators[at]
                self._generator_kw[at] += added_kw
                name, rated_kva, output_kw = unit.name, unit.rated_kva, self._generator_kw[at]
                most_kw = unit.range_kw(self._before.generators[at], scenario.clock.step_hours)[1]
                span = (unit.min_kw, most_kw) if self._on[at] else (0.0, 0.0)
            else:
                continue
            apparent_kva = math.hypot(output_kw, exchange.q_kvar[former.zone])
            found += overloads(step, name, output_kw, span)
            found += overloads(step, name, apparent_kva, (0.0, rated_kva), "kVA")
        self._work_out(found)

    def commit(self) -> None:
        self._before = UnitsState(self._step + 1, self._after.stores, self._after.generators)

    def output(self) -> UnitsAccount:
        return self._after

    def details(self) -> Outputs:
        outputs: Outputs = {}
        for store, state in zip(self.scenario.stores, self._after.stores, strict=True):
            soc = state.energy_kwh / store.capacity_kwh if store.capacity_kwh else None
            outputs[f"Storage-{store.name}"] = in_mw(state.power_kw, 0.0) | {"soc": soc}
        for at, unit in enumerate(self.scenario.generators):
            power = in_mw(self._generator_kw[at], self._generator_kvar[at])
            outputs[f"Generator-{unit.name}"] = power | {"on": bool(self._on[at])}
        return outputs

    def _work_out(self, found: tuple[Overload, ...]) -> None:
        scenario, before, hours = self.scenario, self._before, self.scenario.clock.step_hours
        stores = tuple(
            store.after(before.stores[at], float(self._store_kw[at]), hours)
            for at, store in enumerate(scenario.stores)
        )
        generators = tuple(
            unit.after(before.generators[at], self._on[at], float(self._generator_kw[at]), hours)
            for at, unit in enumerate(scenario.generators)
        )
        self._after = UnitsAccount(stores, generators, found, self._is_commanded)


def first_state(scenario: Scenario) -> UnitsState:
    stores = tuple(store.initial for store in scenario.stores)
    return UnitsState(0, stores, tuple(unit.initial for unit in scenario.generators))
