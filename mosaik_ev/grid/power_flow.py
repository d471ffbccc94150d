"""The choice between the balanced power flow and the one per phase."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby

from mosaik_ev.grid.balanced import PowerFlow
from mosaik_ev.grid.flows import Flows, OperatingPoints, Quantity
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.topology import INTACT, Topology

__all__ = ["Flows", "OperatingPoints", "PowerFlow", "Quantity", "power_flow_for", "solve_in_turn"]


def power_flow_for(network: Network, topology: Topology = INTACT, exact: bool = False) -> PowerFlow:
    """A `PowerFlow` that is built only once for the same network and topology."""
    return _cached(network, topology, exact)


def solve_in_turn(
    network: Network, topologies: Sequence[Topology], points: OperatingPoints, fallback: bool = True
) -> list[Flows]:
    """Solve consecutive steps, each with its topology, and return the flows of each run of them.

    The controllers begin in the state of the first point, and carry theirs from step to step.
    """
    parts: list[Flows] = []
    first = 0
    for topology, run in groupby(topologies):
        own = points.select(slice(first, first := first + len(list(run))))
        own = own.following(parts[-1].settled) if parts else own
        parts.append(power_flow_for(network, topology).solve_in_turn(own, fallback=fallback))
    return parts


@lru_cache(maxsize=128)
def _cached(network: Network, topology: Topology, exact: bool) -> PowerFlow:
    if not network.per_phase:
        return PowerFlow(network, topology, exact)
    from mosaik_ev.grid.phase_flow import PhaseFlow  # power-grid-model takes a while to import

    return PhaseFlow(network, topology, exact)
