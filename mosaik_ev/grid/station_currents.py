"""The currents of stations, |S| / |V| on each phase, from the power at their terminals."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.flows import Flows, OperatingPoints, Phasors
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.terminals import station_kva_per_a


class StationCurrents:
    """An element is 3 x the station + the phase, as in `Phases.station_a`."""

    def __init__(self, network: Network) -> None:
        terminals = network.terminals
        assert terminals is not None
        own, buses = np.flatnonzero(terminals.station >= 0), terminals.station_bus
        # Per element, its place in `Phases.vm_pu`, and the A at 1 pu for a kVA at each bus.
        self.voltage: Ints = (3 * buses[:, None] + np.arange(3)).ravel()
        a_per_kva = np.zeros((len(buses), 3, network.bus_count))
        a_per_kva[terminals.station[own], :, network.whole.bus_count + own] = (
            terminals.share[own] / station_kva_per_a(network.vn_kv[terminals.bus[own]])[:, None]
        )
        self._a_per_kva = a_per_kva.reshape(-1, network.bus_count)

    def currents_a(self, points: OperatingPoints, vm_pu: Floats) -> Floats:
        """Return the currents as points by elements. `vm_pu` is as in `Phases`."""
        return np.asarray(np.abs(self._nominal_a(points)) / vm_pu[:, self.voltage])

    def slopes(
        self, flows: Flows, point: Ints, element: Ints, buses: Ints, of_voltage: Phasors
    ) -> Phasors:
        """Return the gradients as `dP + j dQ` at `buses`, given those of each one's voltage."""
        assert flows.phases is not None
        nominal_a = self._nominal_a(flows.points)[point, element, None]
        vm_pu = flows.phases.vm_pu[point, self.voltage[element], None]
        along = nominal_a / np.abs(nominal_a).clip(1e-12)
        direct = along * self._a_per_kva[np.ix_(element, buses)]
        return np.asarray(np.nan_to_num(direct / vm_pu - np.abs(nominal_a) / vm_pu**2 * of_voltage))

    def _nominal_a(self, points: OperatingPoints) -> Phasors:
        weights = self._a_per_kva.T
        return np.asarray(points.p_kw @ weights + 1j * (points.q_kvar @ weights))
