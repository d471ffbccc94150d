"""Exact gradients by the adjoint method: one solve gives a quantity's slope at every bus."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.grid.circuit import Circuit
from mosaik_ev.grid.flows import Phasors, Quantity
from mosaik_ev.grid.jacobian import Jacobian

_AT_SETPOINT_PU = 1e-9
_NO_CURRENT_PERCENT = 1e-9
_NUMBERS_PER_BATCH = 4_000_000


@dataclass(frozen=True, eq=False)
class Requests:
    point: Ints
    quantity: Ints
    element: Ints


def adjoint_gradients(
    circuit: Circuit,
    jacobian: Jacobian,
    voltage: Phasors,
    load_slope: Phasors | None,
    requests: Requests,
    buses: Ints,
) -> tuple[Floats, Floats]:
    """Slopes per kW and per kvar, [requests, buses], at points that have all converged."""
    d_dp, d_dq = np.zeros((2, len(requests.point), len(buses)))
    nodes = circuit.node[buses]
    per_kw = np.where(nodes >= 0, -1 / circuit.base_kw, 0.0)
    for chosen, points, block, column in _batches(requests.point, circuit.node_count):
        at = voltage[points]
        setpoint = np.abs(circuit.start[circuit.controlled])
        held = jacobian.held(np.abs(np.abs(at[:, circuit.controlled]) - setpoint) < _AT_SETPOINT_PU)
        # Laid out by column, as the solver wants it.
        right = np.moveaxis(np.zeros((column.max() + 1, *held.shape)), 0, -1)
        batch = Requests(block, requests.quantity[chosen], requests.element[chosen])
        _add_voltages(right, circuit, at, batch, column)
        _add_loadings(right, circuit, at, batch, column)
        right[held] = 0
        _add_exchanges(right, circuit, batch, column)
        slope = None if load_slope is None else load_slope[points]
        adjoint = jacobian.solve(at, held, right, transposed=True, load_slope=slope)
        picked = adjoint[block, :, :, column]
        d_dp[chosen] = picked[:, nodes, 0] * per_kw
        d_dq[chosen] = picked[:, nodes, 1] * per_kw
    return d_dp, d_dq


def _batches(point: Ints, nodes: int) -> Iterator[tuple[Ints, Ints, Ints, Ints]]:
    """Yield (requests, their points, each one's block, each one's column).

    Points in a batch share columns, so those with about as many requests go together.
    """
    order = np.argsort(point, kind="stable")
    points, first, counts = np.unique(point[order], return_index=True, return_counts=True)
    group = np.repeat(np.arange(len(points)), counts)
    rank = np.arange(len(point)) - first[group]
    size_class = np.log2(counts).astype(int) // 2
    for value in np.unique(size_class):
        members = np.flatnonzero(size_class == value)
        at_once = max(1, _NUMBERS_PER_BATCH // (2 * nodes * max(int(counts[members].max()), 40)))
        for start in range(0, len(members), at_once):
            batch = members[start : start + at_once]
            inside = np.isin(group, batch)
            yield order[inside], points[batch], np.searchsorted(batch, group[inside]), rank[inside]


def _add_voltages(
    right: Floats, circuit: Circuit, voltage: Phasors, requests: Requests, column: Ints
) -> None:
    asked = np.flatnonzero(requests.quantity == Quantity.VOLTAGE)
    asked = asked[circuit.node[requests.element[asked]] >= 0]
    block, node = requests.point[asked], circuit.node[requests.element[asked]]
    right[block, node, 1, column[asked]] = np.abs(voltage[block, node])


def _add_loadings(
    right: Floats, circuit: Circuit, voltage: Phasors, requests: Requests, column: Ints
) -> None:
    asked = np.flatnonzero(requests.quantity == Quantity.LOADING)
    if len(asked) == 0:
        return
    block, branch = requests.point[asked], requests.element[asked]
    branches = len(circuit.unmeasured)
    currents = (circuit.ends @ voltage.T).reshape(circuit.end_count, branches, -1)[:, branch, block]
    worst = np.abs(currents).argmax(axis=0)
    current = currents[worst, np.arange(len(asked))]
    direction = np.where(np.abs(current) > _NO_CURRENT_PERCENT, np.exp(-1j * np.angle(current)), 0)
    terms = circuit.ends[worst * branches + branch].tocoo()
    request, node = terms.coords
    change = direction[request] * terms.data * voltage[block[request], node]
    right[block[request], node, 0, column[asked[request]]] = -change.imag
    right[block[request], node, 1, column[asked[request]]] = change.real


def _add_exchanges(right: Floats, circuit: Circuit, requests: Requests, column: Ints) -> None:
    for unknown, quantity in enumerate((Quantity.EXCHANGE, Quantity.EXCHANGE_KVAR)):
        asked = np.flatnonzero(requests.quantity == quantity)
        request, slack = np.nonzero(requests.element[asked, None] == circuit.slack_zone)
        at = asked[request]
        right[requests.point[at], circuit.free_count + slack, unknown, column[at]] = circuit.base_kw
