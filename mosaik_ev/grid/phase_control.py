"""Controllers that only pandapower can run, around the power flow per phase.

They act on the balanced reference's net, and read the results of both power flows there.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.flows import Controls, Flows, Phasors
from mosaik_ev.grid.inventory import own_elements
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.phase_data import own_phase_kva
from mosaik_ev.grid.phase_reference import PhaseReference
from mosaik_ev.grid.reference import Reference


class PhaseStep:
    """One step. `moved_kva` is what the controllers have added so far, as buses by phases."""

    def __init__(
        self, network: Network, balanced: Reference, phases: PhaseReference, controls: Controls
    ) -> None:
        self._network, self._balanced, self._phases = network, balanced, phases
        self._added = balanced.net.load.index.difference(network.net.load.index)
        balanced.begin(controls)
        self._idle_kva = self._own_kva()
        self.moved_kva = 0 * self._idle_kva

    def take_changes(self) -> None:
        """Hand what the controllers have set to the power flow per phase."""
        self._phases.take_settings(self._balanced.net)
        self.moved_kva = self._own_kva() - self._idle_kva

    def show(self, flows: Flows) -> None:
        """Write one point's results for the controllers to read.

        The `res_*_3ph` tables are those of `runpp_3ph`. The others are those of `runpp`, but with
        the mean of each bus's phases as `vm_pu`, and each branch's worst as `loading_percent`.
        """
        network, points, net = self._network, flows.points, self._balanced.net
        p_kw, q_kvar = network.per_whole_bus(np.vstack([points.p_kw, points.q_kvar]))
        if self._balanced.solve(p_kw, q_kvar, points.slack_at(0)) is not None:
            net.res_bus["vm_pu"] = flows.vm_pu[0, : network.whole.bus_count]
            for table in ("line", "trafo"):
                worst: Floats = flows.loading_percent[0, network.branch_tables == table]
                net[f"res_{table}"]["loading_percent"] = worst
        for name, rows in self._phases.net.items():
            if name.startswith("res_") and name.endswith("_3ph"):
                net[name] = rows

    def _own_kva(self) -> Phasors:
        whole, net = self._network.whole, self._balanced.net
        own = own_elements(net, whole.name)
        own = own.select((own.table != "load") | ~np.isin(own.index, self._added))
        kva = np.zeros((whole.bus_count, 3), dtype=complex)
        np.add.at(kva, own.bus, own_phase_kva(replace(whole, net=net, own=own)))
        return kva
