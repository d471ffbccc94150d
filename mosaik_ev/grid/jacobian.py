"""The Jacobians of many operating points, as one block-diagonal sparse matrix.

Each node has two equations, P and Q of `V conj(Y V) + load - source = 0`, and two unknowns: its
angle and the logarithm of its magnitude. Where one of them is held, the source's P or Q is the
unknown in its place. So every point has the same pattern, whichever gens are at their limits.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.grid.circuit import Circuit
from mosaik_ev.grid.flows import Phasors

# The nodes are ordered for little fill, and a feeder has no dense blocks to gain from.
AS_ORDERED = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.01, "relax": 1, "panel_size": 1}
_NODES_PER_BATCH = 20_000


class Jacobian:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        nodes = circuit.node_count
        self.batch_size = max(1, _NODES_PER_BATCH // max(nodes, 1))
        pattern = sparse.csc_array(abs(circuit.admittance) + sparse.eye_array(nodes))
        pattern.sort_indices()
        self._row = pattern.indices
        self._column = np.repeat(np.arange(nodes), np.diff(pattern.indptr))
        self._diagonal = np.flatnonzero(self._row == self._column)
        self._admittance = np.asarray(circuit.admittance[self._row, self._column]).ravel()
        # An entry's four real numbers are made in the order dP/da, dQ/da, dP/dm, dQ/dm.
        rows = (2 * self._row[:, None] + [0, 1, 0, 1]).ravel()
        columns = (2 * self._column[:, None] + [0, 0, 1, 1]).ravel()
        self._order = np.lexsort((rows, columns))
        self._indices = rows[self._order].astype(np.int32)
        self._starts = np.searchsorted(columns[self._order], np.arange(2 * nodes)).astype(np.int32)

    def held(self, controlling: Bools) -> Bools:
        """[points, nodes, 2]: which angles and magnitudes are not unknowns."""
        circuit = self._circuit
        held = np.zeros((len(controlling), circuit.node_count, 2), dtype=bool)
        held[:, circuit.free_count :] = True
        held[:, circuit.controlled, 1] = controlling
        return held

    def solve(
        self,
        voltage: Phasors,
        held: Bools,
        right: Floats,
        *,
        transposed: bool = False,
        load_slope: Phasors | None = None,
    ) -> Floats:
        """Solve each point's system for `right`, [points, nodes, 2, ...]. NaN where singular."""
        try:
            factors = splu(self._matrix(voltage, held, load_slope), **AS_ORDERED)
        except RuntimeError:
            if len(voltage) == 1:
                return np.full(right.shape, np.nan)
            halves = slice(len(voltage) // 2), slice(len(voltage) // 2, None)
            return np.concatenate(
                [
                    self.solve(
                        voltage[half],
                        held[half],
                        right[half],
                        transposed=transposed,
                        load_slope=None if load_slope is None else load_slope[half],
                    )
                    for half in halves
                ]
            )
        solution = factors.solve(right.reshape(held.size, -1), "T" if transposed else "N")
        return np.asarray(solution).reshape(right.shape)

    def _matrix(self, voltage: Phasors, held: Bools, load_slope: Phasors | None) -> Any:
        points, nodes = voltage.shape
        power = voltage * np.conj(self._circuit.admittance @ voltage.T).T
        term = voltage[:, self._row] * np.conj(self._admittance * voltage[:, self._column])
        slopes = np.empty((*term.shape, 2), dtype=complex)
        slopes[..., 0] = -1j * term
        slopes[..., 1] = term
        slopes[:, self._diagonal, 0] += 1j * power
        slopes[:, self._diagonal, 1] += power if load_slope is None else power + load_slope
        slopes[held[:, self._column]] = 0
        point, node, unknown = np.nonzero(held)
        slopes[point, self._diagonal[node], unknown] = np.where(unknown, -1j, -1)
        data = slopes.view(float).reshape(points, -1).take(self._order, axis=1).ravel()
        block = np.arange(points, dtype=np.int32)[:, None]
        indices = (self._indices + 2 * nodes * block).ravel()
        starts = np.append(self._starts + len(self._order) * block, np.int32(len(data)))
        return sparse.csc_array((data, indices, starts), shape=(held.size, held.size))
