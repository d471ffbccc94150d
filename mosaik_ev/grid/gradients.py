"""Exact gradients by the adjoint method: one solve gives a quantity's slope at every bus.

A quantity changes by Re(weights @ dV), with a row of weights per request. The adjoint carries that
row back through the power flow, to the slopes by P and Q at each node: `dP + j dQ`, in per unit.

Networks that only pandapower can solve get finite differences, at two power flows per bus and step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.circuit import Circuit
from mosaik_ev.grid.flows import Flows, OperatingPoints, Phasors, Quantity
from mosaik_ev.grid.iterations import FixedPoint
from mosaik_ev.grid.jacobian import Jacobian

_DIFFERENCE_STEP_PU = 1e-4
_AT_SETPOINT_PU = 1e-9
_NO_CURRENT_PERCENT = 1e-9
_NUMBERS_PER_FACTORISATION = 2_000_000
_NUMBERS_IN_CACHE = 8_000
# Iteration takes time per request, and factorisation per point. The measured break-even:
_MOST_REQUESTS_PER_POINT = 6
_ALWAYS_ITERATE_NODES = 50


@dataclass(frozen=True, eq=False)
class Requests:
    point: Ints
    quantity: Ints
    element: Ints

    def select(self, rows: Ints | slice) -> "Requests":
        return Requests(self.point[rows], self.quantity[rows], self.element[rows])


class Adjoint:
    """Computes gradients. `fixed_point` is None if that iteration does not suit the circuit."""

    def __init__(
        self, circuit: Circuit, jacobian: Jacobian, fixed_point: FixedPoint | None
    ) -> None:
        self._circuit, self._jacobian, self._fixed_point = circuit, jacobian, fixed_point
        # A branch end touches two nodes at most; rows with fewer are padded with zeros.
        ends = circuit.ends.tocoo()
        end, node = ends.coords
        place = np.arange(len(end)) - circuit.ends.indptr[end]
        self._end_nodes = np.zeros((ends.shape[0], 2), dtype=np.int64)
        self._end_weights = np.zeros((ends.shape[0], 2), dtype=complex)
        self._end_nodes[end, place], self._end_weights[end, place] = node, ends.data

    def gradients(
        self, voltage: Phasors, load_slope: Phasors | None, requests: Requests, buses: Ints
    ) -> tuple[Floats, Floats]:
        """Slopes per kW and per kvar, [requests, buses], at points that have all converged."""
        circuit = self._circuit
        nodes = circuit.node[buses]
        slopes = np.full((len(requests.point), len(buses)), np.nan, dtype=complex)
        if self._fixed_point and load_slope is None and self._pays_to_iterate(requests):
            current = (circuit.admittance @ voltage.T).T
            at_once = max(16, _NUMBERS_IN_CACHE // circuit.node_count)
            for first in range(0, len(slopes), at_once):
                rows = slice(first, first + at_once)
                batch = requests.select(rows)
                weights = self._weights(voltage, batch)
                slopes[rows] = self._fixed_point.adjoint(
                    weights, voltage[batch.point], current[batch.point]
                )[:, nodes]
        left = np.flatnonzero(np.isnan(slopes).any(axis=1))
        for chosen, column in _batches(requests.point[left], circuit.node_count):
            batch = requests.select(left[chosen])
            slopes[left[chosen]] = self._factorised(voltage, load_slope, batch, column)[:, nodes]
        self._add_slack_loads(slopes, requests, nodes)
        per_kw = (nodes >= 0) / circuit.base_kw
        return slopes.real * per_kw, slopes.imag * per_kw

    def _pays_to_iterate(self, requests: Requests) -> bool:
        if self._circuit.node_count <= _ALWAYS_ITERATE_NODES:
            return True
        return len(requests.point) <= _MOST_REQUESTS_PER_POINT * len(np.unique(requests.point))

    def _factorised(
        self, voltage: Phasors, load_slope: Phasors | None, requests: Requests, column: Ints
    ) -> Phasors:
        circuit = self._circuit
        points, block = np.unique(requests.point, return_inverse=True)
        at = voltage[points]
        off_setpoint = np.abs(at[:, circuit.controlled]) - np.abs(circuit.start[circuit.controlled])
        held = self._jacobian.held(np.abs(off_setpoint) < _AT_SETPOINT_PU)
        change = self._weights(voltage, requests) * at[block]
        right = np.zeros((column.max() + 1, *held.shape))  # by column, as the solver wants it
        right[column, block] = np.stack([change.imag, -change.real], axis=-1) * ~held[block]
        adjoint = self._jacobian.solve(
            at,
            held,
            np.moveaxis(right, 0, -1),
            transposed=True,
            load_slope=None if load_slope is None else load_slope[points],
        )
        return np.ascontiguousarray(adjoint[block, :, :, column]).view(complex)[..., 0]

    def _weights(self, voltage: Phasors, requests: Requests) -> Phasors:
        circuit, point, element = self._circuit, requests.point, requests.element
        weights = np.zeros((len(point), circuit.node_count), dtype=complex)
        asked = np.flatnonzero(requests.quantity == Quantity.VOLTAGE)
        if len(asked):
            node = circuit.node[element[asked]]
            at = voltage[point[asked], node]
            weights[asked, node] = (node >= 0) * np.conj(at) / np.abs(at)
        asked = np.flatnonzero(requests.quantity == Quantity.LOADING)
        if len(asked):
            self._weigh_loadings(weights, voltage, requests.select(asked), asked)
        asked = np.flatnonzero(requests.quantity >= Quantity.EXCHANGE)
        if len(asked):
            slack = np.conj(voltage[point[asked], circuit.free_count :])
            shares = self._slack_shares(requests.select(asked))
            weights[asked] = (slack * shares) @ circuit.slack_admittance
        return weights

    def _weigh_loadings(
        self, weights: Phasors, voltage: Phasors, requests: Requests, rows: Ints
    ) -> None:
        unmeasured = self._circuit.unmeasured
        ends = requests.element + len(unmeasured) * np.arange(self._circuit.end_count)[:, None]
        at_ends = voltage[requests.point[:, None], self._end_nodes[ends]]
        currents = (self._end_weights[ends] * at_ends).sum(axis=-1)
        worst = np.abs(currents).argmax(axis=0), np.arange(len(rows))
        size, end = np.abs(currents[worst]), ends[worst]
        flowing = (size > _NO_CURRENT_PERCENT) & ~np.isnan(unmeasured[requests.element])
        direction = flowing * np.conj(currents[worst]) / np.maximum(size, _NO_CURRENT_PERCENT)
        for side in range(2):
            weights[rows, self._end_nodes[end, side]] += direction * self._end_weights[end, side]

    def _slack_shares(self, requests: Requests) -> Phasors:
        """[requests, slacks]: kW of exchange per pu at a slack; imaginary for kvar."""
        unit = np.where(requests.quantity == Quantity.EXCHANGE, 1, 1j) * self._circuit.base_kw
        return np.asarray(unit[:, None] * (requests.element[:, None] == self._circuit.slack_zone))

    def _add_slack_loads(self, slopes: Phasors, requests: Requests, nodes: Ints) -> None:
        """Add the direct term: load at a slack bus changes no voltage, and adds to the exchange."""
        slack = nodes - self._circuit.free_count
        if not len(at_slack := np.flatnonzero(slack >= 0)):
            return
        asked = np.flatnonzero(requests.quantity >= Quantity.EXCHANGE)
        shares = self._slack_shares(requests.select(asked))
        slopes[asked[:, None], at_slack] += shares[:, slack[at_slack]]


def finite_differences(
    solve: Callable[[OperatingPoints], Flows],
    flows: Flows,
    requests: Requests,
    buses: Ints,
    base_kw: float,
) -> tuple[Floats, Floats]:
    """Return gradients by finite differences. This is slow, but needs only a flow's results."""
    step_kw = _DIFFERENCE_STEP_PU * base_kw
    slopes = np.zeros((2, len(requests.point), len(buses)))
    each = np.arange(len(buses))
    for point in np.unique(requests.point):
        nudged = flows.points.select(np.full(2 * len(buses) + 1, point))
        nudged = replace(nudged, p_kw=nudged.p_kw + 0.0, q_kvar=nudged.q_kvar + 0.0)
        nudged.p_kw[each, buses] += step_kw
        nudged.q_kvar[len(buses) + each, buses] += step_kw
        near = solve(nudged)
        for request in np.flatnonzero(requests.point == point):
            values = near.values(requests.quantity[request], requests.element[request])
            if not np.isnan(values[-1]):
                slopes[:, request] = (values[:-1] - values[-1]).reshape(2, -1) / step_kw
    return slopes[0], slopes[1]


def _batches(point: Ints, nodes: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield requests to factorise together, and the right-hand column of each.

    Points in a batch share columns, so those with about as many requests go together.
    """
    if len(point) == 0:
        return
    order = np.argsort(point, kind="stable")
    _, first, counts = np.unique(point[order], return_index=True, return_counts=True)
    group = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(point)) - first[group]
    size_class = np.log2(counts).astype(int) // 2
    for value in np.unique(size_class):
        members = np.flatnonzero(size_class == value)
        columns = max(int(counts[members].max()), 100)  # the factors need memory too
        at_once = max(1, _NUMBERS_PER_FACTORISATION // (2 * nodes * columns))
        for start in range(0, len(members), at_once):
            inside = np.isin(group, members[start : start + at_once])
            yield order[inside], rank[inside]
