"""Ties: the open switches and lines that can be closed to resupply a part of a network."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from mosaik_ev.grid.inventory import OWN_TABLES
from mosaik_ev.grid.network import Network, in_service, numbers_of
from mosaik_ev.grid.topology import (
    LINKS,
    MAIN_GRID,
    Elements,
    Topology,
    connected_parts,
    find_zones,
)


@dataclass(frozen=True)
class _Tie:
    elements: Elements  # all that must be closed to join the buses
    buses: tuple[int, ...]


def ties_of_islands(
    network: Network, topology: Topology, tie_lines: Iterable[int] = ()
) -> list[Elements]:
    """Return each tie that would join an island to the main grid or to another island.

    Ties are open switches, and the lines out of service whose indices are in `tie_lines`.
    """
    zone = find_zones(network, topology)
    return [
        tie.elements
        for tie in _ties(network.whole, tuple(tie_lines))
        if len(zones := {z for z in zone[list(tie.buses)].tolist() if z >= MAIN_GRID}) > 1
        and max(zones) > MAIN_GRID
        and not feeds_idle_elements(network, tie.elements)
    ]


@lru_cache(maxsize=256)
def feeds_idle_elements(network: Network, closed: Elements) -> bool:
    """Whether closing these feeds a load or generator that the saved network never supplies."""
    network = network.whole
    is_new = (find_zones(network, Topology(closed=closed)) == MAIN_GRID) & ~network.supplied
    buses = [bus for table in OWN_TABLES for bus in in_service(network.net[table]).bus]
    return bool(np.isin(network.bus_index[is_new], buses).any())


def unmeasured_ties(network: Network, closed: Iterable[Elements]) -> list[str]:
    """Return a sentence for each of these switches that has a rating, which is not checked."""
    switches = sorted({index for each in closed for table, index in each if table == "switch"})
    rated_ka = numbers_of(network.net.switch.loc[switches], "in_ka") if switches else np.zeros(0)
    return [
        f"The loading of switch {index}, which is saved as open and closes in an outage."
        for index, ka in zip(switches, rated_ka, strict=True)
        if 0 < ka < np.inf
    ]


@lru_cache(maxsize=8)
def _ties(network: Network, tie_lines: tuple[int, ...]) -> list[_Tie]:
    net = network.net

    def tie(elements: Iterable[tuple[str, int]], buses: Iterable[int]) -> _Tie:
        return _Tie(frozenset(elements), tuple(net.bus.index.get_indexer(list(buses)).tolist()))

    is_open = ~net.switch.closed.to_numpy(bool)
    couplers = net.switch[is_open & (net.switch.et == "b").to_numpy()]
    ties = [tie([("switch", int(s.Index))], [s.bus, s.element]) for s in couplers.itertuples()]
    for table, (code, columns) in LINKS.items():
        switches = net.switch[is_open & (net.switch.et == code).to_numpy()]
        spare = tie_lines if table == "line" else ()
        for index in sorted({*switches.element.tolist(), *spare}):
            elements = [("switch", s) for s in switches.index[switches.element == index].tolist()]
            if index in spare or net[table].in_service[index]:
                elements += [(table, index)] * (index in spare)
                ties.append(tie(elements, net[table].loc[index, list(columns)]))
    # A cable between two open couplers has buses of its own, which only both together cross.
    part = np.where(network.supplied, -1, connected_parts(net))
    dead_ends = [(one, own) for one in ties if (own := set(part[list(one.buses)].tolist()) - {-1})]
    return ties + [
        _Tie(one.elements | other.elements, one.buses + other.buses)
        for (one, parts), (other, others) in combinations(dead_ends, 2)
        if parts & others
    ]
