"""Reads the results of another package's grid simulator, and takes the place of our own."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.flows import Flows, OperatingPoints
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.grid.topology import Topology, find_zones
from mosaik_ev.simulators.adapter import Child, Inputs, P, Q
from mosaik_ev.simulators.grid import CONNECTION, LOADING, VOLTAGE, GridSimulator
from mosaik_ev.simulators.means import StepMean

# A bus's net power includes these elements, so what other simulators draw there is not known.
_OWN_SOURCES = ("ext_grid", "gen", "shunt", "ward", "xward", "svc", "ssc", "vsc")


class MeterSimulator(GridSimulator):
    """Its entities take a grid simulator's outputs as inputs. What is not connected is NaN.

    Readings that change within a step are recorded as their means over it.
    """

    def models(self) -> dict[str, dict[str, Any]]:
        branch = self.attributes(triggers=[LOADING])
        return super().models() | {
            "Bus": self.attributes(triggers=[VOLTAGE, P, Q]),
            "Line": branch,
            "Trafo": branch,
            "Trafo3w": branch,
            "Switch": branch,
            "ExternalGrid": self.attributes(triggers=[P]),
        }

    def build(self, *args: Any, **params: Any) -> list[Child]:
        network = self.scenario.network
        self._heard: dict[tuple[str, str], dict[str, float]] = {}
        net = network.net
        sources = [net[table].bus for table in _OWN_SOURCES if table in net]
        sources += [net.dcline.from_bus, net.dcline.to_bus]
        self._plain = ~np.isin(network.bus_index, np.concatenate(sources))
        self._means: dict[str, StepMean] = {}
        return super().build(*args, **params)

    def listen(self, inputs: Inputs) -> None:
        for eid, attributes in inputs.items():
            if eid != self.root:
                for attribute, senders in attributes.items():
                    self._heard.setdefault((eid, attribute), {}).update(senders)
        readings = {name: self._read(self.buses, name) for name in (VOLTAGE, P, Q)}
        readings[LOADING] = self._read(self.branches, LOADING)
        readings[CONNECTION] = self._read({CONNECTION: 0}, P)
        if not self.elapsed:
            self._means = {name: StepMean(values) for name, values in readings.items()}
        changes = [self._means[name].change(v, self.elapsed) for name, v in readings.items()]
        self._has_changed = any(changes)

    def follow_others(self) -> bool:
        return self._has_changed

    def mean_power(self) -> Floats | None:
        return self.foreign_power(self._ours, self._switched.topology)

    def solve_present(self) -> Flows:
        return self._measured  # the present values are on the other simulator's own entities

    def foreign_power(self, ours: OperatingPoints, topology: Topology) -> Floats | None:
        found = np.array([self._means[P].mean, self._means[Q].mean]) * KW_PER_MW
        power = np.nan_to_num(found - [ours.p_kw[0], ours.q_kvar[0]]) * self._plain
        power[np.abs(power) < 1e-6] = 0.0
        return power if power.any() else None

    def solve(self, points: OperatingPoints, topology: Topology) -> Flows:
        zone = find_zones(self.scenario.network, topology)
        vm_pu = self._means[VOLTAGE].mean[None]
        import_kw = self._means[CONNECTION].mean[None] * KW_PER_MW
        return Flows(
            converged=np.isfinite(import_kw[0]) & np.isfinite(vm_pu).any(),
            vm_pu=vm_pu,
            va_degree=np.full(vm_pu.shape, np.nan),
            loading_percent=self._means[LOADING].mean[None],
            exchange_kw=import_kw,
            exchange_kvar=np.full((1, 1), np.nan),
            losses_kw=import_kw - points.p_kw.sum(),
            zone=zone,
            live=zone == 0,
            points=points,
            node_voltage=np.zeros((1, 0), dtype=complex),
        )

    def _read(self, entities: dict[str, int], attribute: str) -> Floats:
        heard = (self._heard.get((eid, attribute), {"": np.nan}) for eid in entities)
        return np.array([np.array(list(senders.values()), float).sum() for senders in heard])
