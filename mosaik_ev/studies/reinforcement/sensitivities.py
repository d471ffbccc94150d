"""How each option changes a voltage or a loading, in a linear model around one power flow.

The model has the series impedances alone, and constant currents at the buses. By the compensation
theorem, a changed impedance or ratio acts like a current source across its branch. That holds in
meshed networks too. The model only proposes measures; a full run decides whether they suffice.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.network import KW_PER_MW, Network
from mosaik_ev.grid.reference import quietly, switched_net
from mosaik_ev.grid.topology import Topology, live_buses
from mosaik_ev.studies.reinforcement.building import REGULATOR_STEP_PERCENT, REGULATOR_STEPS
from mosaik_ev.studies.reinforcement.inverters import absorbed_share
from mosaik_ev.studies.reinforcement.sites import Choice, Sites

_SWITCH_PU = 1e-8
_NO_SHARE = 1e-3
_REGULATOR_RANGE = REGULATOR_STEPS * REGULATOR_STEP_PERCENT / 100


@dataclass(frozen=True, eq=False)
class Graph:
    """The closed branches of a switched network. A transformer's edge leads to its low side."""

    start: Ints
    end: Ints
    impedance: Phasors  # per unit of 1 MVA
    edges: dict[str, int]  # by label
    is_transformer: Bools
    grounded: Bools  # per bus: a slack, or de-energised
    held: Bools  # per bus: also where a generator or a tap controller holds the voltage

    @classmethod
    def of(cls, network: Network, topology: Topology, controlled: set[int]) -> "Graph":
        from pandapower.topology import create_nxgraph

        with quietly():
            net = switched_net(network, topology)
            graph = create_nxgraph(
                net, include_dclines=False, calc_branch_impedances=True, branch_impedance_unit="pu"
            )
        place, high = net.bus.index.get_indexer, net.trafo.hv_bus.to_dict()
        edges = [
            (b, a, key, data) if key[0] == "trafo" and high[key[1]] == b else (a, b, key, data)
            for a, b, key, data in graph.edges(keys=True, data=True)
        ]
        z = np.array([complex(d.get("r_pu", 0), d.get("x_pu", 0)) for *_, d in edges], complex)
        grounded = ~live_buses(network, topology)
        grounded[place([*net.ext_grid.bus, *net.gen.bus[net.gen.slack.to_numpy(bool)]])] = True
        held = grounded.copy()
        held[place([*net.gen.bus, *net.trafo.lv_bus[sorted(controlled)]])] = True
        return cls(
            start=place([edge[0] for edge in edges]),
            end=place([edge[1] for edge in edges]),
            impedance=np.where(np.abs(z) > 0, z / net.sn_mva, _SWITCH_PU),
            edges={f"{key[0]} {key[1]}": at for at, (_, _, key, _) in enumerate(edges)},
            is_transformer=np.array([key[0].startswith("trafo") for _, _, key, _ in edges], bool),
            grounded=grounded,
            held=held,
        )

    @cached_property
    def area(self) -> Ints:
        """A number per bus, the same for buses with no transformer between them."""
        own, size = ~self.is_transformer, len(self.held)
        links = sparse.coo_array(
            (np.ones(own.sum()), (self.start[own], self.end[own])), (size,) * 2
        )
        return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1])

    @cached_property
    def in_mesh(self) -> Bools:
        """Which edges are left once all spurs are cut off. The slacks count as one bus."""
        size, left = len(self.held), np.ones(len(self.start), dtype=bool)
        ends = np.array([np.where(self.grounded[at], size, at) for at in (self.start, self.end)])
        while True:
            degree = np.bincount(ends[:, left].ravel(), minlength=size + 1)
            if not (spurs := left & (degree[ends] == 1).any(axis=0)).any():
                return left
            left &= ~spurs


@dataclass(frozen=True, eq=False)
class Point:
    vm_pu: Floats  # per bus
    drawn: Phasors  # the current at each bus
    current: Phasors  # in each edge


class Sensitivities:
    """The effect of each option in place of the one that `choice` has at its site."""

    def __init__(self, graph: Graph, sites: Sites, choice: Choice) -> None:
        self.graph, self.sites, self._chosen = graph, sites, np.array(choice, dtype=np.int64)
        self._edge = np.array([graph.edges.get(s.label, -1) for s in sites.sites], dtype=np.int64)
        self._branches = np.flatnonzero(self._edge >= 0)
        self._inverters = {
            at: s.rated_kva for at, s in enumerate(sites.sites) if s.rated_kva is not None
        }
        self._z = graph.impedance.copy()
        self._z[self._edge[self._branches]] = sites.impedance[self._chosen[self._branches]]
        self._regulated = self._edge[
            np.isfinite(sites.setpoint_pu[self._chosen]) & (self._edge >= 0)
        ]
        held = graph.held.copy()
        held[graph.end[self._regulated]] = True
        self._drop = self._factorised(graph.grounded)
        self._held_drop = self._factorised(held) if (held != graph.grounded).any() else self._drop
        # The share of a current across an edge's ends that the edge itself carries.
        self._own_share = np.ones(len(self._z), dtype=complex)
        for edge in np.flatnonzero(graph.in_mesh).tolist():
            self._own_share[edge] = self._across(self._supplied_through(edge))[edge]

    def point(self, p_kw: Floats, q_kvar: Floats, vm_pu: Floats) -> Point:
        vm_pu = np.nan_to_num(vm_pu, nan=1.0)
        drawn = np.asarray((p_kw - 1j * q_kvar) / KW_PER_MW / vm_pu, dtype=complex)
        return Point(vm_pu, drawn, self._across(self._drop(drawn)) / self._z)

    def voltage(self, point: Point, bus: int) -> tuple[Ints, Floats, Floats]:
        """Return the options that matter to a bus, and by how many pu each raises its voltage.

        Also returns the share of the impedance that feeds the bus which each of them removes.
        """
        unit = np.zeros(len(point.vm_pu), dtype=complex)
        unit[bus] = 1
        impedance = self._held_drop(unit)
        share = self._across(impedance) / self._z
        if len(self._regulated):
            # A regulator passes on its own setpoint, unless another one holds the bus.
            nearest = self._regulated[
                self.graph.area[self.graph.end[self._regulated]] == self.graph.area[bus]
            ]
            share[nearest] = (self._across(self._drop(unit)) / self._z)[nearest]
        options, edge = self._options_at(np.abs(share) > _NO_SHARE)
        rise_pu = (self._source(point, options, edge) * self._z[edge] * share[edge]).real
        removed = np.abs(share[edge]) * (
            np.abs(self._z[edge]) - np.abs(self.sites.impedance[options])
        )
        removed /= max(np.abs(share * self._z).sum(), _SWITCH_PU)
        more, drawn = self._volt_var(point)
        return (
            np.r_[options, more],
            np.r_[rise_pu, -(drawn @ impedance).real],
            np.r_[removed, np.zeros(len(more))],
        )

    def loading(self, point: Point, own: int) -> tuple[Ints, Floats, Floats]:
        """Return the options that matter to an edge, and the logarithm of two factors for each.

        The first is the change of the edge's current, and the second that of its rating.
        """
        weight, current = self._supplied_through(own), point.current[own]
        if abs(current) < _SWITCH_PU:
            current = np.complex128(_SWITCH_PU)
        taken_over = -self._across(weight)
        taken_over[own] += 1
        # Loads draw less current at a higher voltage. This is each edge's part in their supply.
        shared = self._across(self._held_drop(weight * point.drawn / point.vm_pu)) / self._z
        matters = (np.abs(taken_over) > _NO_SHARE) | (np.abs(shared / current) > _NO_SHARE)
        matters[own] = True
        options, edge = self._options_at(matters)
        source = self._source(point, options, edge)
        change = source * taken_over[edge] - (source * self._z[edge]).real * shared[edge]
        rating = (
            self.sites.rating[options] / self.sites.rating[self._chosen[self.sites.site[options]]]
        )
        more, drawn = self._volt_var(point)
        factor = np.abs(1 + np.r_[change, drawn @ weight] / current).clip(_NO_SHARE)
        rated = np.r_[np.where(edge == own, np.log(rating), 0.0), np.zeros(len(more))]
        return np.r_[options, more], np.log(factor), rated

    def _factorised(self, grounded: Bools) -> Any:
        """Return the function from the buses' currents to their voltage drops."""
        graph, rows = self.graph, np.arange(len(self._z))
        signs, ends = np.repeat([-1.0, 1.0], len(rows)), np.r_[graph.start, graph.end]
        shape = len(rows), len(grounded)
        incidence = sparse.csr_array((signs * ~grounded[ends], (np.tile(rows, 2), ends)), shape)
        admittance = incidence.T @ sparse.diags_array(1 / self._z) @ incidence
        # The slight shunt supplies a part of the network that only a converter feeds.
        factors = splu(sparse.csc_array(admittance + sparse.diags_array(grounded + 1e-9)))
        return lambda drawn: factors.solve(drawn * ~grounded)

    def _across(self, drop: Phasors) -> Phasors:
        return np.asarray(drop[self.graph.end] - drop[self.graph.start])

    def _supplied_through(self, edge: int) -> Phasors:
        """Per bus, the share of its current that flows through an edge."""
        ends = np.zeros(len(self.graph.held), dtype=complex)
        ends[[self.graph.start[edge], self.graph.end[edge]]] = -1, 1
        return np.asarray(self._drop(ends) / self._z[edge])

    def _options_at(self, edges: Bools) -> tuple[Ints, Ints]:
        """Return all options of the sites at these edges, and the edge of each."""
        wanted = np.zeros(len(self._edge), dtype=bool)
        wanted[self._branches] = edges[self._edge[self._branches]]
        options = np.flatnonzero(wanted[self.sites.site])
        return options, self._edge[self.sites.site[options]]

    def _source(self, point: Point, options: Ints, edge: Ints) -> Phasors:
        """Return the current across its branch to which each option is equivalent."""
        sites, current = self.sites, point.current[edge]
        now = self._chosen[sites.site[options]]
        z, new = self._z[edge], sites.impedance[options]
        high_pu, low_pu = point.vm_pu[self.graph.start[edge]], point.vm_pu[self.graph.end[edge]]
        boost_pu = high_pu * (sites.ratio[options] - sites.ratio[now])
        source = ((z - new) * current + boost_pu) / (new + (z - new) * self._own_share[edge])
        regulated, was_regulated = (np.isfinite(sites.setpoint_pu[o]) for o in (options, now))
        if not (regulated.any() or was_regulated.any()):
            return np.asarray(source)

        def low_side_pu(option: Ints) -> Floats:
            free = high_pu * sites.ratio[option] - (sites.impedance[option] * current).real
            reach = free / (1 + _REGULATOR_RANGE), free / (1 - _REGULATOR_RANGE)
            setpoint = sites.setpoint_pu[option]
            return np.where(np.isnan(setpoint), free, setpoint.clip(*reach))

        before_pu = np.where(regulated & was_regulated, low_side_pu(now), low_pu)
        return np.where(regulated | was_regulated, (low_side_pu(options) - before_pu) / z, source)

    def _volt_var(self, point: Point) -> tuple[Ints, Phasors]:
        """Return the options that switch volt-var on or off, and the currents that they add."""
        options, drawn = [], np.zeros((len(self._inverters), len(point.vm_pu)), dtype=complex)
        for row, (place, rated_kva) in enumerate(self._inverters.items()):
            first, is_on = self.sites.first[place], self._chosen[place] != self.sites.first[place]
            kvar = absorbed_share(point.vm_pu) * rated_kva
            drawn[row] = (1j if is_on else -1j) * kvar / KW_PER_MW / point.vm_pu
            options.append(first + (not is_on))
        return np.array(options, dtype=np.int64), drawn
