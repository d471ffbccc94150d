"""Two ways to find the node voltages of many operating points at once.

Both take `load`, the complex power drawn at each node, and a first guess, both [points, nodes],
and return voltages that are NaN for a point that they cannot solve.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.capability import UNLIMITED_MVAR, solve_from_limits
from mosaik_ev.grid.circuit import Circuit
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.jacobian import AS_ORDERED, Jacobian
from mosaik_ev.grid.network import KW_PER_MW

_DENSE_NODES = 64  # up to here, multiplying by the inverse beats a sparse solve
NUMBERS_IN_CACHE = 60_000
_FIXED_POINT_TOLERANCE_PU = 1e-10
_ADJOINT_TOLERANCE = 1e-7  # relative
_FIXED_POINT_ROUNDS = 20  # of three iterations each
_NEWTON_TOLERANCE_PU = 1e-7  # of the last step, whose square is the error that remains
_NEWTON_ITERATIONS = 20
_DIVERGING_STEP = 5.0


class FixedPoint:
    """The Z-bus Gauss method: V = V_no_load - Z conj(load / V), with Z factorised once.

    The circuit must have no voltage-controlled (PV) node.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._free = free = circuit.free_count
        options = AS_ORDERED if free > _DENSE_NODES else {}
        self._admittance = circuit.admittance[:free, :free]
        self._factors = splu(self._admittance.tocsc(), **options)
        self._inverse = None
        if free <= _DENSE_NODES:
            self._inverse = np.ascontiguousarray(self._factors.solve(np.eye(free, dtype=complex)).T)
        self._from_slack = -self.drop(circuit.admittance[:free, free:].toarray().T)

    def drop(self, current: Phasors) -> Phasors:
        """Z times each row of `current`."""
        if self._inverse is not None:
            return np.asarray(current @ self._inverse)
        return np.asarray(self._factors.solve(current.T).T)

    def no_load(self, slack: Phasors) -> Phasors:
        return np.asarray(slack @ self._from_slack)

    def solve(self, load: Phasors, slack: Phasors, guess: Phasors | None) -> Phasors:
        free, at_once = self._free, max(NUMBERS_IN_CACHE // self._free, 4)
        if len(load) > at_once:
            batches = (slice(first, first + at_once) for first in range(0, len(load), at_once))
            return np.concatenate(
                [
                    self.solve(load[b].copy(), slack[b], None if guess is None else guess[b])
                    for b in batches
                ]
            )
        result = np.full(load.shape, np.nan, dtype=complex)
        result[:, free:] = slack
        no_load = self.no_load(slack)
        voltage = no_load if guess is None else guess[:, :free]
        load, rows = load[:, :free], np.arange(len(load))
        last_change = np.full(len(load), np.inf)
        for _ in range(_FIXED_POINT_ROUNDS):
            for _ in range(3):  # a convergence test costs more than an iteration
                previous, voltage = voltage, no_load - self.drop(np.conj(load / voltage))
            change = np.abs(voltage - previous).max(axis=1)
            done = change < _FIXED_POINT_TOLERANCE_PU
            going = ~done & (change < last_change)
            if not going.all():
                result[rows[done], :free] = voltage[done]
                if not going.any():
                    break
                rows, load, no_load = rows[going], load[going], no_load[going]
                voltage, change = voltage[going], change[going]
            last_change = change
        return result

    def adjoint(self, weights: Phasors, voltage: Phasors, current: Phasors) -> Phasors:
        """The adjoint iteration, which gives how Re(weights @ V) changes with each node's P and Q.

        `current` is Y V. All are [requests, nodes]; a row that does not converge is NaN.
        """
        free = self._free
        weights, voltage = weights[:, :free], voltage[:, :free]
        feedback = -np.conj(current[:, :free]) / voltage
        slope = direct = self._drop_backwards(weights)
        tolerance = _ADJOINT_TOLERANCE * np.abs(direct).max(axis=1)
        for _ in range(_FIXED_POINT_ROUNDS):
            for _ in range(3):
                previous, slope = slope, direct + self._drop_backwards(np.conj(slope) * feedback)
            settled = np.abs(slope - previous).max(axis=1) <= tolerance
            if settled.all():
                break
        result = np.zeros(current.shape, dtype=complex)
        result[:, :free] = -slope / np.conj(voltage)
        result[~settled] = np.nan
        return result

    def _drop_backwards(self, weights: Phasors) -> Phasors:
        if self._inverse is not None:
            return np.asarray(weights @ self._inverse.T)
        return np.asarray(self._transposed_factors.solve(weights.T).T)

    @cached_property
    def _transposed_factors(self) -> Any:
        """SuperLU's own transposed solve takes three times as long as a plain one."""
        return splu(self._admittance.T.tocsc(), **AS_ORDERED)


def newton(circuit: Circuit, jacobian: Jacobian, load: Phasors, guess: Phasors) -> Phasors:
    """Solve by Newton-Raphson. As in pandapower, a gen past a reactive limit remains at it."""
    nodes = circuit.controlled
    voltage = _within_limits(circuit, jacobian, load, guess, np.ones((len(load), len(nodes)), bool))
    failed = np.flatnonzero(np.isnan(voltage[:, 0]))
    if len(failed) == 0:
        return voltage
    unlimited = UNLIMITED_MVAR * KW_PER_MW / circuit.base_kw / 2
    has_least, has_most = circuit.min_q > -unlimited, circuit.max_q < unlimited

    def above_setpoint_pu(side: Ints) -> Floats:
        side, drawn = np.broadcast_to(side, (len(failed), len(nodes))), load[failed]
        drawn[:, nodes] -= 1j * np.select([side > 0, side < 0], [circuit.max_q, circuit.min_q])
        voltage[failed] = _within_limits(circuit, jacobian, drawn, guess[failed], side == 0)
        return np.asarray(np.abs(voltage[failed[:, None], nodes]) - np.abs(circuit.start[nodes]))

    if (has_least | has_most).any():
        solve_from_limits(above_setpoint_pu, has_least, has_most)
    return voltage


def _within_limits(
    circuit: Circuit, jacobian: Jacobian, load: Phasors, guess: Phasors, controlling: Bools
) -> Phasors:
    nodes = circuit.controlled
    voltage, load = guess.copy(), load.copy()
    rows = np.arange(len(load))
    while len(rows):
        # Each round starts afresh. Holding a voltage past a limit can turn the angles so far that
        # the next round would go from there to the collapsed solution.
        solved = _converge(circuit, jacobian, load[rows], guess[rows], controlling[rows])
        voltage[rows] = solved
        needed = _source(circuit, load[rows], solved)[:, nodes].imag
        limited = controlling[rows] & ((needed < circuit.min_q) | (needed > circuit.max_q))
        given = np.where(limited, np.clip(needed, circuit.min_q, circuit.max_q), 0.0)
        load[rows[:, None], nodes] -= 1j * given
        controlling[rows] &= ~limited
        rows = rows[limited.any(axis=1)]
    return voltage


def _source(circuit: Circuit, load: Phasors, voltage: Phasors) -> Phasors:
    """Return the power injection that each node needs for these voltages to be the solution."""
    return np.ascontiguousarray(voltage * np.conj(circuit.admittance @ voltage.T).T + load)


def _converge(
    circuit: Circuit, jacobian: Jacobian, load: Phasors, voltage: Phasors, controlling: Bools
) -> Phasors:
    result = np.full(load.shape, np.nan, dtype=complex)
    rows, held = np.arange(len(load)), jacobian.held(controlling)
    for _ in range(_NEWTON_ITERATIONS):
        mismatch = _source(circuit, load, voltage).view(float).reshape(held.shape)
        step = np.where(held, 0.0, jacobian.solve(voltage, held, -mismatch))
        voltage = voltage * (1 + step[..., 1]) * np.exp(1j * step[..., 0])
        size = np.abs(step).max(axis=(1, 2))
        done = size < _NEWTON_TOLERANCE_PU
        result[rows[done]] = voltage[done]
        going = ~done & (size < _DIVERGING_STEP) & (step[..., 1] > -1).all(axis=1)
        if not going.any():
            break
        rows, load, voltage, held = rows[going], load[going], voltage[going], held[going]
    return result
