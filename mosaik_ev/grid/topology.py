"""What is switched off, and the zones into which that splits a network."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.grid.network import Network

MAIN_GRID = 0
UNSUPPLIED = -1

Elements = frozenset[tuple[str, int]]
"""Pairs of a pandapower table and an index in it."""

# Table: its code in net.switch.et, and the columns that name its buses.
LINKS = {
    "line": ("l", ("from_bus", "to_bus")),
    "trafo": ("t", ("hv_bus", "lv_bus")),
    "trafo3w": ("t3", ("hv_bus", "mv_bus", "lv_bus")),
    "impedance": ("", ("from_bus", "to_bus")),
    "tcsc": ("", ("from_bus", "to_bus")),
}
_CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar")


@dataclass(frozen=True)
class Topology:
    """How the network is switched. The defaults are the intact network."""

    opened: Elements = frozenset()
    connected: bool = True  # False: every ext_grid and slack gen is lost
    idle_gens: frozenset[int] = frozenset()  # gens that do not control their voltage now
    forming: tuple[tuple[int, float], ...] = ()  # (bus, vm_pu) of each island's slack
    closed: Elements = frozenset()  # ties: switches saved as open, and lines out of service


INTACT = Topology()


def find_zones(network: Network, topology: Topology = INTACT) -> Ints:
    """Per bus: 0 if the main grid feeds it, 1... in an island, -1 if it is never supplied.

    Islands are numbered by their first bus. The array is shared, and so read-only.
    """
    zone = _zones(network.whole, topology.opened, topology.closed, topology.connected)
    return zone[network.whole_bus] if network.per_phase else zone


def forming_units(network: Network, topology: Topology) -> dict[int, tuple[int, float]]:
    """Return the (bus, vm_pu) of each energised island's grid-forming unit, by zone.

    If an island has several, the first one is used.
    """
    zone = find_zones(network, topology)
    units: dict[int, tuple[int, float]] = {}
    for bus, vm_pu in topology.forming:
        if zone[bus] > MAIN_GRID:
            units.setdefault(int(zone[bus]), (int(bus), vm_pu))
    return units


def live_buses(network: Network, topology: Topology) -> Bools:
    return np.isin(find_zones(network, topology), [MAIN_GRID, *forming_units(network, topology)])


def connected_parts(net: Any, opened: Elements = frozenset(), ties: Elements = frozenset()) -> Ints:
    """A number per bus of a pandapower net, the same for buses that are joined."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def closed(table: str, column: str) -> Bools:
        gone = [index for name, index in opened if name == table]
        added = net[table].index.isin([index for name, index in ties if name == table])
        is_closed: Bools = net[table][column].to_numpy(bool) & ~net[table].index.isin(gone) | added
        return is_closed

    switch_closed = closed("switch", "closed")
    couplers = net.switch[switch_closed & (net.switch.et == "b").to_numpy()]
    starts = [net.bus.index.get_indexer(couplers.bus)]
    ends = [net.bus.index.get_indexer(couplers.element)]
    for table, (code, columns) in LINKS.items():
        rows = net[table][closed(table, "in_service")]
        open_switches = net.switch[~switch_closed & (net.switch.et == code).to_numpy()]
        terminals = [_terminals(net, rows[column], open_switches) for column in columns]
        starts += terminals
        ends += terminals[1:] + terminals[:1]
    for feeding, fed in _converter_links(net, opened):
        starts.append(net.bus.index.get_indexer([feeding]))
        ends.append(net.bus.index.get_indexer([fed]))
    start, end = np.concatenate(starts), np.concatenate(ends)
    in_service = np.append(net.bus.in_service.to_numpy(bool), False)
    joined = in_service[start] & in_service[end]
    graph = coo_array((np.ones(joined.sum()), (start[joined], end[joined])), (len(net.bus),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def busbars(net: Any) -> Ints:
    """A number per bus, the same for buses that closed switches fuse."""
    resistive = net.switch.index[net.switch.z_ohm.to_numpy(float) > 0]
    branches = [(t, i) for t in (*LINKS, *_CONVERTERS) if t in net for i in net[t].index]
    return connected_parts(net, frozenset([*branches, *(("switch", i) for i in resistive)]))


def converters(net: Any, opened: Elements = frozenset()) -> list[Any]:
    """Return the rows of the AC/DC converters in service."""
    return [
        row
        for table in _CONVERTERS
        if len(net.get(table, ()))
        for index, row in net[table].iterrows()
        if row.in_service and (table, index) not in opened
    ]


def forms_grid(converter: Any) -> bool:
    """Whether a converter is the slack of its AC side."""
    return str(converter.get("control_mode_ac")) == "slack"


def _converter_links(net: Any, opened: Elements) -> list[tuple[int, int]]:
    """Pairs of AC buses: one converter holds a DC voltage, from which another forms an AC grid."""
    running = converters(net, opened)
    if not running:
        return []
    from networkx.utils import UnionFind

    live, parts = set(net.bus_dc.index[net.bus_dc.in_service.to_numpy(bool)]), UnionFind()
    for index, line in net.line_dc.iterrows():
        ends = {line.from_bus_dc, line.to_bus_dc}
        if line.in_service and ("line_dc", index) not in opened and ends <= live:
            parts.union(*ends)

    def dc_parts(converter: Any) -> set[int]:
        return {parts[bus] for bus in converter.filter(like="bus_dc") if bus in live}

    return [
        (feeding.bus, fed.bus)
        for fed in filter(forms_grid, running)
        for feeding in running
        if str(feeding.get("control_mode_dc")).startswith("vm_pu")
        and dc_parts(feeding) & dc_parts(fed)
    ]


def _terminals(net: Any, buses: Any, open_switches: Any) -> Ints:
    """The bus at one end of each branch, -1 where a switch there is open."""
    positions: Ints = net.bus.index.get_indexer(buses)
    open_ends = set(zip(open_switches.element, open_switches.bus, strict=True))
    if open_ends:
        positions[np.array([end in open_ends for end in buses.items()], dtype=bool)] = -1
    return positions


@lru_cache(maxsize=256)
def _zones(network: Network, opened: Elements, ties: Elements, connected: bool) -> Ints:
    single = network.is_single_bus
    part = np.zeros(1, dtype=np.int64) if single else connected_parts(network.net, opened, ties)
    fed = np.isin(part, part[network.connection_buses]) & connected
    islanded = network.supplied & ~fed
    zone = np.where(fed, MAIN_GRID, UNSUPPLIED).astype(np.int64)
    zone[islanded] = 1 + np.unique(part[islanded], return_inverse=True)[1]
    zone.flags.writeable = False
    return zone
