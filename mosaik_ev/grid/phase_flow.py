"""The power flow per phase, of a network whose asymmetric devices are at terminals."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.balanced import PowerFlow
from mosaik_ev.grid.dependent_loads import extra_load, load_slope
from mosaik_ev.grid.flows import (
    Controls,
    Differences,
    Flows,
    OperatingPoints,
    Phases,
    Phasors,
    Quantity,
    Settled,
)
from mosaik_ev.grid.internals import read_sequences, sequence_voltages, with_new_taps_per_phase
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.phase_control import PhaseStep
from mosaik_ev.grid.phase_reference import PhaseReference, laid_out_per_phase
from mosaik_ev.grid.phase_solver import PhaseSolver, UnsupportedShift
from mosaik_ev.grid.reference import Reference, quietly
from mosaik_ev.grid.sequences import BASE_KW, NEGATIVE, POSITIVE, TO_PHASES, TO_SEQUENCES, Sequences
from mosaik_ev.grid.station_currents import StationCurrents
from mosaik_ev.grid.topology import INTACT, MAIN_GRID, Topology

_CELLS_PER_BATCH = 50_000
_MOST_FOLLOWING = 100  # buses whose load follows the voltage
_SHUNT_STATES = 8  # whose models are kept
_TINY = 1e-12
_AGREEMENT = 20.0  # times that of the balanced power flow, because runpp_3ph stops earlier


class PhaseFlow(PowerFlow):
    """`Flows.phases` has each phase. A bus's `vm_pu` is the mean of the phases that it stands for,
    and a branch's `loading_percent` is that of its worst phase.

    In `gradients`, the element of a voltage, a loading or a current is 3 x its place + the phase.
    """

    _step: PhaseStep | None = None  # while pandapower's controllers run

    def __init__(self, network: Network, topology: Topology = INTACT, exact: bool = False) -> None:
        super().__init__(network.whole, topology, exact or network.needs_pandapower)
        circuit, bus = self._circuit, network.whole_bus
        self.network, self.zone, self.live = network, self.zone[bus], self.live[bus]
        self._bus_zones, self._node = self._bus_zones[bus], circuit.node[bus]
        self._to_nodes = _by_phase(network, self._node, circuit.node_count) / BASE_KW
        slack_kv = np.zeros(circuit.node_count + 1)
        slack_kv[self._node] = network.vn_kv
        on_main = circuit.slack_zone == MAIN_GRID
        self._slack_a = on_main * BASE_KW * np.sqrt(3) / slack_kv[circuit.free_count : -1]
        self._stations = StationCurrents(network)
        self._solver: PhaseSolver | None = None
        if self._reference is None:
            none = np.zeros((3, circuit.node_count), dtype=complex)
            self._sequences = Sequences((circuit.admittance,) * 3, (circuit.ends,) * 3, none)
            return
        self._phase_net = laid_out_per_phase(network.whole, topology)
        self._read(self._phase_net)

    def _read(self, net: Any) -> None:
        switches, self._solver = self.network.rated_switches, None
        with quietly():
            self._sequences = read_sequences(net, self._order, self._circuit, switches)
        with suppress(UnsupportedShift):
            self._solver = PhaseSolver(self._sequences)
        self._exact |= self._solver is None

    def _held_at(self, positions: tuple[float, ...]) -> PowerFlow:
        """Update only the transformers, since a continuous tap has a new position in each round."""
        controllers = self.network.controllers
        assert controllers is not None
        if self._reference is None:
            return super()._held_at(positions)
        is_shunt, at = controllers.regulators.table == "shunt", np.array(positions)
        laid = self._with_shunts(tuple(np.where(is_shunt, at, controllers.saved[: len(at)])))
        twin = copy.copy(laid)  # which has solved nothing, and so has cached nothing
        twin.network, twin._exact = self.network.held_at(at), self._exact
        with quietly():
            net = with_new_taps_per_phase(controllers.with_positions(laid._phase_net, at))
        twin._read(net)
        return twin

    @cached_property
    def _with_shunts(self) -> Callable[[tuple[float, ...]], "PhaseFlow"]:
        return lru_cache(_SHUNT_STATES)(
            lambda at: PhaseFlow(self.network.held_at(np.array(at)), self.topology)
        )

    @property
    def method(self) -> str:
        if self._reference is None:
            return super().method
        if self.network.controllers and self.network.controllers.others:
            return f"pandapower per phase: the network has {self.network.controllers.others}"
        if self._solver is None:
            return "pandapower per phase: no vector group has a transformer's phase shift"
        return "pandapower per phase: asked for" if self._exact else "power-grid-model per phase"

    def held_gradients(
        self, flows: Flows, point: Ints, quantity: Ints, element: Ints, buses: Ints
    ) -> tuple[Floats, Floats]:
        if (growth := load_slope(self.network, flows)) is None:
            growth = np.zeros(flows.points.p_kw.shape, dtype=complex)
        following = np.flatnonzero(growth.any(axis=0) & self.live)
        # Beyond this the slopes are those of constant power, and plans need more rounds.
        following = following[: len(following) * (len(following) <= _MOST_FOLLOWING)]
        columns, count = np.r_[following, buses], len(following)
        slopes = self._slopes(flows, point, quantity, element, columns)
        voltages = (3 * self.network.whole_bus[following, None] + np.arange(3)).ravel()
        for at in np.unique(point[flows.converged[point]]) if count else ():
            # The loads that follow the voltage answer each change, and so change it in turn.
            one, rows = flows.select(np.array([at])), point == at
            each = self._slopes(
                one, 0 * voltages, 0 * voltages + Quantity.VOLTAGE, voltages, columns
            )
            share = self.network.phase_share[following]
            of_vm = np.einsum("bf,bfc->bc", share, each.reshape(count, 3, -1))
            per_pu = np.conj(growth[at, following]) / flows.vm_pu[at, following]
            of_vm = np.linalg.solve(np.eye(count) - (of_vm[:, :count] * per_pu).real, of_vm)
            slopes[rows] += (slopes[rows, :count] * per_pu).real @ of_vm
        return slopes[:, count:].real.copy(), slopes[:, count:].imag.copy()

    def _slopes(
        self, flows: Flows, point: Ints, quantity: Ints, element: Ints, buses: Ints
    ) -> Phasors:
        """Return the gradients as `dP + j dQ`, with every load's power held."""
        if (own := quantity == Quantity.STATION_CURRENT).any():
            quantity, at_bus = np.where(own, Quantity.VOLTAGE, quantity), element.copy()
            at_bus[own] = self._stations.voltage[element[own]]
            found = self._slopes(flows, point, quantity, at_bus, buses)
            own &= flows.converged[point]
            found[own] = self._stations.slopes(flows, point[own], element[own], buses, found[own])
            return found
        nodes, solved = self._circuit.node_count, flows.converged[point]
        slopes = np.full((len(point), len(buses)), complex(np.nan, np.nan))
        slopes[solved] = 0
        if nodes:
            voltage = flows.node_voltage.reshape(len(flows), nodes, 3)
            load = self._load(self._drawn(flows))
            load[~flows.converged] = 0
            asked, size = np.flatnonzero(solved), max(1, _CELLS_PER_BATCH // nodes)
            wanted = np.setdiff1d(self._node[buses], -1)
            to_buses = self._to_nodes[:, buses].T.tocsr()
            for rows in (asked[first : first + size] for first in range(0, len(asked), size)):
                at = point[rows]
                with np.errstate(all="ignore"):
                    weights, own = self._weights(
                        voltage[at], load[at], quantity[rows], element[rows]
                    )
                    if self._reference is not None:
                        own[:, wanted] += self._sequences.adjoint(
                            weights, voltage, load, at, wanted
                        )
                slopes[rows] = (to_buses @ own.reshape(len(rows), -1).T).T
        return slopes

    def impedance(self, buses: Ints) -> tuple[Floats, Floats]:
        r, x = super().impedance(self.network.whole_bus[buses])
        if self._reference is None:
            return r, x
        # An asymmetric device draws as much zero-sequence current as negative-sequence current.
        node = self._node[buses]
        skew = self.network.phase_share[buses] @ TO_PHASES[POSITIVE] * (node >= 0)
        alike = np.outer(skew, np.conj(skew)).real
        z = self._sequences.zero_impedance(node.clip(0)) / (3 * BASE_KW)
        z = (z + z.T) / 2
        return r + (r + z.real) * alike, x + (x + z.imag) * alike

    def times_impedance(self, buses: Ints) -> Callable[[Floats], Phasors]:
        r, x = self.impedance(buses)
        return lambda rows: rows @ r + 1j * (rows @ x)

    def recheck(self, points: OperatingPoints, flows: Flows) -> Differences:
        """Solve the points again with `pandapower.runpp_3ph`, and compare each phase."""
        found = Differences.between(_each_phase(flows), _each_phase(self._in_pandapower(points)))
        return replace(found, agreement=_AGREEMENT)

    @cached_property
    def _phase_reference(self) -> PhaseReference:
        return PhaseReference(self.network.whole, self.topology)

    def _begin_step(self, reference: Reference, controls: Controls) -> None:
        self._phase_reference = phases = PhaseReference(self.network.whole, self.topology)
        self._step = PhaseStep(self.network, reference, phases, controls)

    def _solve_in_step(self, point: OperatingPoints, near: Flows | None) -> Flows:
        assert self._step is not None
        self._step.take_changes()
        if (flows := super()._solve_in_step(point, near)).converged[0]:
            self._step.show(flows)
        return flows

    def _end_step(
        self, reference: Reference, flows: Flows, settled: Settled
    ) -> tuple[Flows, Settled]:
        assert self._step is not None
        moved_kva = np.zeros(flows.points.p_kw.shape, dtype=complex)
        moved_kva[0, : len(self._step.moved_kva)] = self._step.moved_kva.sum(axis=1)
        return flows, replace(settled, moved_kva=moved_kva)

    def _load(self, kva: Phasors) -> Phasors:
        return np.asarray(self._to_nodes @ kva.T).T.reshape(len(kva), self._circuit.node_count, 3)

    def _drawn(self, flows: Flows) -> Phasors:
        kva = flows.points.p_kw + 1j * flows.points.q_kvar
        if self.network.has_voltage_dependent_loads and flows.points.own_kw is not None:
            return kva + extra_load(self.network, flows)
        return kva

    def _solve_constant_power(
        self, points: OperatingPoints, fallback: bool, start: Flows | None
    ) -> Flows:
        circuit, kva = self._circuit, points.p_kw + 1j * points.q_kvar
        load, slack = self._load(kva), np.tile(circuit.start[circuit.free_count :], (len(kva), 1))
        circuit.set_grid_voltage(slack, points.slack_vm_pu)
        if self._reference is None:
            return self._measure(points, load, slack[..., None] * TO_PHASES[POSITIVE])
        voltage = np.full(load.shape, np.nan, dtype=complex)
        if self._solver is not None and not self._exact:
            losses = np.zeros(len(kva), dtype=complex)
            if start is not None and len(start) == len(kva):
                given = (start.exchange_kw + 1j * start.exchange_kvar).sum(axis=1)
                losses = np.nan_to_num(given - self._drawn(start) @ self.live) / (3 * BASE_KW)
            voltage = self._solver.solve(load, slack, losses)
        left = np.isnan(voltage[:, 0, 0]) & np.isfinite(kva).all(axis=1) & (fallback or self._exact)
        theirs = {}
        for row in np.flatnonzero(left).tolist():
            whole = self.network.whole.bus_count
            at_buses = _by_phase(self.network, self.network.whole_bus, whole) @ kva[row]
            vm_pu = points.slack_at(row)
            moved_kva = 0 if self._step is None else self._step.moved_kva
            if found := self._phase_reference.solve(at_buses.reshape(whole, 3) + moved_kva, vm_pu):
                theirs[row] = found
                voltage[row] = sequence_voltages(self._phase_reference.net, self._order) @ TO_PHASES
        if self._step is not None and theirs:  # the controllers have changed loads and admittances
            live = circuit.node >= 0
            np.add.at(load[0], circuit.node[live], self._step.moved_kva[live] / BASE_KW)
            self._read(self._phase_reference.net)
            vars(self).pop("_slack_admittance", None)
        return self._measure(points, load, voltage, theirs)

    def _measure(
        self,
        points: OperatingPoints,
        load: Phasors,
        voltage: Phasors,
        theirs: dict[int, tuple[Floats, ...]] | None = None,
    ) -> Flows:
        """`theirs` has pandapower's result tables for some points, which are taken as they are."""
        circuit, count = self._circuit, len(points)
        free, bus = circuit.free_count, self.network.whole_bus
        source = voltage[:, free:] * np.conj(self._slack_currents(voltage)) + load[:, free:]
        exchange = source.sum(axis=2) @ self._slack_zones * (BASE_KW / circuit.base_kw)
        converged = np.isfinite(exchange[:, 0])
        unknown = np.where(converged, 0.0, np.nan)[:, None, None]
        at_bus = np.pad(voltage, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)[:, circuit.node]
        parts = at_bus @ TO_SEQUENCES
        vm_pu, unbalance = np.abs(at_bus), 100 * np.abs(parts[..., NEGATIVE] / parts[..., POSITIVE])
        loading = np.abs(self._end_currents(voltage)).max(axis=1)
        loading += circuit.unmeasured[:, None] + unknown
        for row, tables in (theirs or {}).items():
            for ours, table in zip((vm_pu, loading, unbalance), tables, strict=True):
                np.copyto(ours[row], table, where=np.isfinite(table + ours[row]))
        current_a = self._slack_a @ np.abs(source / voltage[:, free:]) + unknown[:, 0]
        each_pu, each_percent = (v.reshape(count, 3 * v.shape[1]) for v in (vm_pu, loading))
        station_a = self._stations.currents_a(points, each_pu)
        return Flows(
            converged=converged,
            vm_pu=np.einsum("pbf,bf->pb", vm_pu[:, bus], self.network.phase_share),
            va_degree=np.degrees(np.angle(parts[..., POSITIVE]))[:, bus],
            loading_percent=loading.max(axis=2),
            exchange_kw=exchange.real.copy(),
            exchange_kvar=exchange.imag.copy(),
            losses_kw=exchange.real - points.p_kw @ self._bus_zones,
            zone=self.zone,
            live=self.live,
            points=points,
            node_voltage=voltage.reshape(count, 3 * circuit.node_count),
            phases=Phases(each_pu, each_percent, unbalance, current_a, station_a),
        )

    def _slack_currents(self, voltage: Phasors) -> Phasors:
        return self._sequences.through(self._slack_admittance, voltage)

    @cached_property
    def _slack_admittance(self) -> tuple[Any, ...]:
        return tuple(y[self._circuit.free_count :] for y in self._sequences.admittance)

    def _end_currents(self, voltage: Phasors) -> Phasors:
        """Return the currents in percent of their ratings, [points, ends, branches, phases]."""
        shape = len(voltage), self._circuit.end_count, len(self._circuit.unmeasured), 3
        return self._sequences.through(self._sequences.ends, voltage).reshape(shape)

    def _worst_ends(self, voltage: Phasors) -> Floats:
        by_phase = voltage.reshape(len(voltage), self._circuit.node_count, 3)
        return np.asarray(np.abs(self._end_currents(by_phase)).max(axis=(1, 3)))

    def _weights(
        self, voltage: Phasors, load: Phasors, quantity: Ints, element: Ints
    ) -> tuple[Phasors, Phasors]:
        """Return the weights with which each request changes by Re(sum of weights x dV).

        Also return its slope `dP + j dQ` by the load at the slacks, which acts on it directly.
        """
        circuit, sequences = self._circuit, self._sequences
        weights, direct = np.zeros((2, *voltage.shape), dtype=complex)
        place, phase = np.divmod(element, 3)

        row = np.flatnonzero(quantity == Quantity.VOLTAGE)
        node = circuit.node[place[row]]
        weights[row, node, phase[row]] = (node >= 0) * _along(voltage[row, node, phase[row]])

        row = np.flatnonzero(quantity == Quantity.UNBALANCE)
        node = circuit.node[element[row]]
        _, positive, negative = (voltage[row, node] @ TO_SEQUENCES).T[..., None]
        change = _along(negative) * TO_SEQUENCES[NEGATIVE]
        change -= np.abs(negative / positive) * _along(positive) * TO_SEQUENCES[POSITIVE]
        weights[row, node] = 100 * (node >= 0)[:, None] * change / np.abs(positive)

        if len(row := np.flatnonzero(quantity == Quantity.LOADING)):
            branches, each = len(circuit.unmeasured), np.arange(len(row))
            ends = place[row] + branches * np.arange(circuit.end_count)[:, None]
            rows = np.array([sequences.rows(sequences.ends, end, phase[row]) for end in ends])
            currents = np.einsum("ernf,rnf->er", rows, voltage[row])
            worst = np.abs(currents).argmax(axis=0), each
            along = _along(currents[worst]) * ~np.isnan(circuit.unmeasured[place[row]])
            weights[row] = rows[worst] * along[:, None, None]

        at_source = Quantity.EXCHANGE, Quantity.EXCHANGE_KVAR, Quantity.CURRENT
        if len(row := np.flatnonzero(np.isin(quantity, at_source))):
            # Each changes by Re(share x dS) with the power S that a slack gives on a phase.
            free, kind = circuit.free_count, quantity[row, None, None]
            at, current = voltage[row, free:], self._slack_currents(voltage[row])
            power = at * np.conj(current) + load[row, free:]
            in_zone = (element[row, None] == circuit.slack_zone)[..., None] * BASE_KW
            on_phase = (kind == Quantity.CURRENT) * (element[row, None, None] == np.arange(3))
            per_a = on_phase * self._slack_a[:, None] / np.abs(at)
            share = in_zone * ((kind == Quantity.EXCHANGE) - 1j * (kind == Quantity.EXCHANGE_KVAR))
            share = share + per_a * _along(power)
            parts = np.conj(share * at) @ TO_PHASES
            back = [(y.T @ parts[..., s].T).T for s, y in enumerate(self._slack_admittance)]
            weights[row] = np.stack(back, -1) @ TO_SEQUENCES
            weights[row, free:] += share * np.conj(current) - per_a * np.abs(power) / at
            direct[row, free:] = np.conj(share)
        return weights, direct


def _along(value: Phasors) -> Phasors:
    """Return the weight with which a phasor's magnitude changes, or 0 where it has no direction."""
    return np.asarray(np.conj(value) * (np.abs(value) > _TINY) / np.maximum(np.abs(value), _TINY))


def _by_phase(network: Network, place: Ints, count: int) -> sparse.csr_array:
    """Return the matrix that shares each bus's power among the phases of its place."""
    bus, phase = np.nonzero(network.phase_share * (place >= 0)[:, None])
    entries = network.phase_share[bus, phase], (3 * place[bus] + phase, bus)
    return sparse.csr_array(entries, (3 * count, network.bus_count))


def _each_phase(flows: Flows) -> Flows:
    assert flows.phases is not None
    return replace(flows, vm_pu=flows.phases.vm_pu, loading_percent=flows.phases.loading_percent)
