"""A switched network in symmetrical components (Fortescue, 1918), and its sensitivities.

Nodes are those of the balanced `Circuit`. Arrays of phasors are [points, nodes, phases], in per
unit of the nominal voltage to earth and of `BASE_KW` on each phase.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.grid.flows import Phasors

BASE_KW = 1000.0
ZERO, POSITIVE, NEGATIVE = range(3)
# Row s holds the three phases of a unit phasor of sequence s.
TO_PHASES: Phasors = np.vander(np.exp(-2j * np.pi / 3 * np.arange(3)), increasing=True)
TO_SEQUENCES: Phasors = np.asarray(np.conj(TO_PHASES) / 3, dtype=complex)
NO_ADMITTANCE = 1e-12

_WEAK_EARTH = 1e-6
_ADJOINT_TOLERANCE = 1e-7  # relative
_ADJOINT_ITERATIONS = 100
_DENSE_NODES, _DENSE_CELLS = 300, 300_000


@dataclass(frozen=True, eq=False)
class Sequences:
    """Each tuple has a sparse matrix for the zero, the positive and the negative sequence.

    A slack holds its positive sequence. In the other two it is the admittance `source`.
    """

    admittance: tuple[Any, ...]  # [nodes, nodes], without the sources
    ends: tuple[Any, ...]  # as in `Circuit`
    source: Phasors  # [sequences, slacks]; the positive one repeats the negative

    @property
    def free_count(self) -> int:
        return int(self.admittance[0].shape[0] - self.source.shape[1])

    @cached_property
    def earthed(self) -> tuple[Any, ...]:
        """The admittances with the sources. A part with no path to earth gets a weak one."""
        from scipy.sparse.csgraph import connected_components

        to_earth = np.pad(self.source, ((0, 0), (self.free_count, 0)))
        zero = self.admittance[ZERO]
        _, part = connected_components(abs(zero) > NO_ADMITTANCE, directed=False)
        leak = np.bincount(part, np.abs(zero.sum(axis=1) + to_earth[ZERO]))
        to_earth[ZERO] += _WEAK_EARTH * (leak < _WEAK_EARTH)[part]
        pairs = zip(self.admittance, to_earth, strict=True)
        return tuple(sparse.csr_array(y + sparse.diags_array(own)) for y, own in pairs)

    def through(self, matrices: tuple[Any, ...], voltage: Phasors) -> Phasors:
        """Return the currents that one of the tuples of matrices gives, [points, rows, phases]."""
        parts = voltage @ TO_SEQUENCES
        currents = [(y @ parts[..., s].T).T for s, y in enumerate(matrices)]
        return np.asarray(np.stack(currents, -1) @ TO_PHASES)

    def rows(self, matrices: tuple[Any, ...], row: Ints, phase: Ints) -> Phasors:
        """Return the weights with which `through` gives each of these currents."""
        parts = [y[row].toarray() * TO_PHASES[s, phase, None] for s, y in enumerate(matrices)]
        return np.asarray(np.stack(parts, -1) @ TO_SEQUENCES)

    def reduced(self, loaded: Bools) -> tuple["Sequences", Ints, tuple[Any, ...]]:
        """Eliminate the unloaded nodes along and at the ends of cables (Kron reduction).

        Returns the smaller network, its nodes, and the matrices with which `through` gives all
        voltages from theirs. Junctions stay, so that it is as sparse as before.
        """
        positive = self.admittance[POSITIVE]
        joined = sparse.csr_array(positive != 0, dtype=float)
        needed = loaded | (abs(positive - positive.T).sum(axis=1) > 1e-9 * abs(positive.diagonal()))
        needed[self.free_count :] = True
        left = np.ones(len(needed), dtype=bool)
        while (ends := left & ~needed & (joined @ left <= 2)).any():  # a node counts itself
            left &= ~ends
        is_kept = needed | (left & (joined @ left > 3))
        kept, gone = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
        spreads = []
        for y in self.earthed:
            spread = (np.arange(len(left))[:, None] == kept).astype(complex)
            if len(gone):
                spread[gone] = -splu(y[gone][:, gone].tocsc()).solve(y[gone][:, kept].toarray())
            spreads.append(sparse.csr_array(spread))
        pairs = zip(self.admittance, spreads, strict=True)
        smaller = tuple(sparse.csr_array(y[kept] @ spread) for y, spread in pairs)
        return Sequences(smaller, (), self.source), kept, tuple(spreads)

    def zero_impedance(self, nodes: Ints) -> Phasors:
        """Return the zero-sequence bus impedance matrix between these nodes."""
        unit = np.arange(self.admittance[ZERO].shape[0])[:, None] == nodes
        return np.asarray(self._factors[ZERO].solve(unit.astype(complex))[nodes])

    def adjoint(
        self, weights: Phasors, voltage: Phasors, load: Phasors, point: Ints, wanted: Ints
    ) -> Phasors:
        """Return how Re(sum of weights x V) changes with the load at the `wanted` nodes.

        The result is `dP + j dQ`. `weights` has a row per request, and `point` is its row in
        `voltage` and `load`. Load currents answer a change of voltage, until the iteration settles.
        """
        nodes = np.union1d(np.flatnonzero(load.any(axis=(0, 2))), wanted)
        flat, between = weights.reshape(len(weights), -1), None
        if len(nodes) <= _DENSE_NODES and len(nodes) * load.shape[1] <= _DENSE_CELLS:
            columns, between = self._columns(nodes)
            first = (sparse.csr_array(flat) @ columns).reshape(len(flat), len(nodes), 3)
        else:
            first = self._backwards(weights)[:, nodes]
        feedback, slope = (load[:, nodes] / voltage[:, nodes] ** 2)[point], first
        tolerance = _ADJOINT_TOLERANCE * np.abs(first).max(axis=(1, 2), keepdims=True, initial=0)
        every = np.zeros(weights.shape, dtype=complex)
        for _ in range(_ADJOINT_ITERATIONS):
            previous, drawn = slope, np.conj(slope) * feedback
            if between is None:
                every[:, nodes] = drawn
                slope = first + self._backwards(every)[:, nodes]
            else:
                slope = first + (drawn.reshape(len(flat), len(between)) @ between).reshape(
                    first.shape
                )
            if (np.abs(slope - previous) <= tolerance).all():
                break
        return np.asarray(
            (-slope / np.conj(voltage[:, nodes])[point])[:, nodes.searchsorted(wanted)]
        )

    @cached_property
    def _factors(self) -> list[Any]:
        free = self.free_count
        zero, positive, negative = self.earthed
        return [splu(y.tocsc()) for y in (zero, positive[:free, :free], negative)]

    def _backwards(self, weights: Phasors) -> Phasors:
        """Return each row of weights times the bus impedance matrix of the phases."""
        parts = weights @ TO_PHASES
        for sequence, factors in enumerate(self._factors):
            size = factors.shape[0]
            parts[:, :size, sequence] = factors.solve(parts[:, :size, sequence].T, "T").T
            parts[:, size:, sequence] = 0
        return parts @ TO_SEQUENCES

    def _columns(self, nodes: Ints) -> tuple[Phasors, Phasors]:
        """Return the bus impedance matrix's columns for these nodes' phases, and their own rows."""
        known = self._last_columns
        if (key := nodes.tobytes()) not in known:
            known.clear()
            count = self.admittance[0].shape[0]
            columns = np.zeros((count, 3, len(nodes), 3), dtype=complex)
            unit = (np.arange(count)[:, None] == nodes).astype(complex)
            for s, factors in enumerate(self._factors):
                size, coupling = factors.shape[0], np.outer(TO_PHASES[s], TO_SEQUENCES[s])
                columns[:size] += factors.solve(unit[:size])[:, None, :, None] * coupling[:, None]
            width = 3 * len(nodes)
            known[key] = columns.reshape(3 * count, width), columns[nodes].reshape(width, width)
        return known[key]

    @cached_property
    def _last_columns(self) -> dict[bytes, tuple[Phasors, Phasors]]:
        return {}
