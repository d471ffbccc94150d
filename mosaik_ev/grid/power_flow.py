"""The choice between the balanced power flow and the one per phase."""

from functools import lru_cache

from mosaik_ev.grid.balanced import PowerFlow
from mosaik_ev.grid.flows import Differences, Flows, OperatingPoints, Quantity
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.topology import INTACT, Topology

__all__ = ["Differences", "Flows", "OperatingPoints", "PowerFlow", "Quantity", "power_flow_for"]


def power_flow_for(network: Network, topology: Topology = INTACT, exact: bool = False) -> PowerFlow:
    """A `PowerFlow` that is built only once for the same network and topology."""
    return _cached(network, topology, exact)


@lru_cache(maxsize=128)
def _cached(network: Network, topology: Topology, exact: bool) -> PowerFlow:
    if not network.per_phase:
        return PowerFlow(network, topology, exact)
    from mosaik_ev.grid.phase_flow import PhaseFlow  # power-grid-model takes a while to import

    return PhaseFlow(network, topology, exact)
