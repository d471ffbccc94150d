"""The least-cost redispatch that keeps one zone within its limits.

The method is successive linear programming on the gradients of the AC power flow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mosaik_ev.control.redispatch.variables import ControlVariables, Move
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.inverter import apparent_kva
from mosaik_ev.grid.collapse import back_off
from mosaik_ev.grid.flows import Flows, Quantity
from mosaik_ev.grid.limits import (
    RELATIVE_TOLERANCE,
    VOLTAGE,
    LimitKind,
    Limits,
    Measure,
    limit_table,
)
from mosaik_ev.grid.power_flow import PowerFlow
from mosaik_ev.plant.signals import Measurement

# Per kW at the most effective bus; adjustments' weights are set relative to these two.
TOLERATED_WEIGHT = 1e2
_BROKEN_WEIGHT = 1e8
_MOST_ITERATIONS = 40
_MOST_COLLAPSES = 8
_COLLAPSES_BEFORE_EDGE = 4  # by then, a limit that binds before the collapse has its cut
_NEW_ROWS = 8
_CLOSE_ENOUGH = 0.4  # of the verdict's tolerance
_NO_SLOPE = 1e-13
_APPARENT_POWER = Measure("rating", "kva", Quantity.EXCHANGE_KVAR, 0.0, RELATIVE_TOLERANCE / 100)


@dataclass(frozen=True)
class Rating:
    """The apparent power that an island's forming unit may give. A fleet has several chargers."""

    control: Ints
    kva: Floats

    def needed(self, values: Floats, kvar: float) -> tuple[float, Floats, float]:
        return apparent_kva(values[self.control], self.kva, kvar)


class Margins:
    """Every limit of one zone, as rows that hold while their excess is at most zero.

    The rows are those of the table of limits, and last the grid-forming unit's rating, if any.
    """

    def __init__(
        self,
        power_flow: PowerFlow,
        limits: Limits,
        controls: ControlVariables,
        zone: int,
        rating: Rating | None = None,
    ) -> None:
        self.controls, self.zone = controls, zone
        self._power_flow, self._rating = power_flow, rating
        self._buses = power_flow.zone == zone
        network = power_flow.network
        table = limit_table(limits, network.branch_count).of_zone(network, zone, power_flow.zone)
        if rating is not None:
            table = table.plus(LimitKind("rating", _APPARENT_POWER), np.array([rating.kva.sum()]))
        self._table, self.tolerance, self.is_convex = table, table.tolerance, table.is_convex
        self._element = np.where(table.on(_APPARENT_POWER), zone, table.element)
        self._unmodelled = np.zeros(len(table))
        self._raised_pu: Floats | float = 0.0

    def solve(self, values: Floats) -> Flows:
        return self._power_flow.solve(self.controls.points(values, self._buses), fallback=False)

    def back_off(self, collapsed: Floats, safe: Floats) -> tuple[Floats, Flows]:
        """Move from `collapsed` towards `safe` until the power flow converges.

        Returns the values that were reached, and their power flow.
        """
        values = back_off(lambda values: self.solve(values).converged, collapsed, safe)
        return values, self.solve(values)

    def stop_short_of(self, collapsed: Floats, safe: Floats) -> Floats:
        """Return values just short of the collapse, whose voltage becomes the least allowed.

        That changes nothing unless the stated lower limit lies beyond the point of collapse.
        """
        values = back_off(lambda v: self.solve(v).converged, collapsed, safe, to_the_edge=True)
        lowest_pu = np.nanmin(self.solve(values).vm_pu[0, self._buses])
        rows = self._table.on(VOLTAGE) & (self._table.sign < 0)
        raised_pu = (lowest_pu + self._table.bound[rows]).clip(0)
        self._unmodelled[rows] += raised_pu - self._raised_pu
        self._raised_pu = raised_pu
        return values

    def excess(self, flows: Flows, values: Floats) -> Floats:
        rating = self._rating
        kva = 0 if rating is None else rating.needed(values, self._kvar(flows))[0]
        return np.asarray(self._table.excess(flows, kva=np.array([[kva]]))[0] + self._unmodelled)

    def measured_excess(self, measurement: Measurement) -> Floats:
        return self._table.excess(measurement)

    def holds(self, flows: Flows, values: Floats) -> bool:
        return bool(flows.converged[0] and (self.excess(flows, values) <= self.tolerance).all())

    def shift(self, excess: Floats) -> None:
        """Add to each row the difference between the measurement and this power flow."""
        self._unmodelled += excess

    def slopes(self, flows: Flows, values: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Return the slopes of the `rows`' excess and of the exchange, per control variable."""
        controls = self.controls
        d_dp, d_dq = self._power_flow.gradients(
            flows,
            np.zeros(len(rows) + 1, dtype=np.int64),
            np.r_[self._table.quantity[rows], Quantity.EXCHANGE],
            np.r_[self._element[rows], self.zone],
            np.arange(len(self._buses)),
        )
        slopes = d_dp[:, controls.bus] * controls.kw + d_dq[:, controls.bus] * controls.kvar
        of_rows = slopes[:-1] * self._table.sign[rows, None]
        if self._rating is not None and len(self._table) - 1 in rows:
            _, by_kw, by_kvar = self._rating.needed(values, self._kvar(flows))
            of_rating = of_rows[np.flatnonzero(rows == len(self._table) - 1)[0]]
            of_rating *= by_kvar
            of_rating[self._rating.control] += by_kw
        return of_rows, slopes[-1]

    def _kvar(self, flows: Flows) -> float:
        return float(flows.exchange_kvar[0, self.zone])


@dataclass(frozen=True, eq=False)
class _Cuts:
    """Linearisations `slope @ moved <= bound`, each of one row of the margins."""

    row: Ints
    slope: Floats
    bound: Floats

    def renewed(self, kept: Bools, new: "_Cuts") -> "_Cuts":
        keep = kept[self.row]
        return _Cuts(
            np.r_[self.row[keep], new.row],
            np.vstack([self.slope[keep], new.slope]),
            np.r_[self.bound[keep], new.bound],
        )


class CheapestMoves:
    """Finds the least-cost `moves` from `base`.

    A row may keep its `tolerated` excess, at the cost `TOLERATED_WEIGHT`.
    """

    def __init__(
        self, margins: Margins, base: Floats, moves: Sequence[Move], tolerated: Floats | None = None
    ) -> None:
        self._margins, self._base = margins, base
        self._tolerated = np.zeros(len(margins.tolerance)) if tolerated is None else tolerated
        self._effect, self._headroom_kw, self._weight = _columns(margins.controls, moves)

    def find(
        self, start: Floats, balance: Callable[[Floats], Floats | None] | None = None
    ) -> Floats | None:
        """Return the control values that violate the limits least, or None if none are found.

        `start` must have a power flow. For an island, `balance` restores the power balance from a
        nearby point, and the exchange is constrained to 0.
        """
        margins, values, last = self._margins, start, start
        cuts = _Cuts(
            np.zeros(0, dtype=np.int64), np.zeros((0, len(self._headroom_kw))), np.zeros(0)
        )
        best, least_excess, usable = None, np.inf, False
        allowed, costs = np.zeros(len(margins.tolerance)), [np.inf, -np.inf]
        collapses = 0
        for iteration in range(_MOST_ITERATIONS):
            flows = margins.solve(values)
            if not flows.converged[0]:
                if (collapses := collapses + 1) > _MOST_COLLAPSES:
                    break
                if collapses == _COLLAPSES_BEFORE_EDGE:
                    values = margins.stop_short_of(values, last)
                    flows = margins.solve(values)
                else:
                    values, flows = margins.back_off(values, last)
                usable = False
            last, excess = values, margins.excess(flows, values)
            broken = np.maximum(excess, 0) / margins.tolerance
            if usable:
                settled = iteration > 8 or np.isclose(costs[0], costs[1], rtol=1e-4, atol=1e-6)
                if settled and (excess - allowed <= _CLOSE_ENOUGH * margins.tolerance).all():
                    return values
                if broken.max(initial=0) <= least_excess:
                    best, least_excess = values, broken.max(initial=0)
            broken[cuts.row] = 0
            worst = np.argsort(-broken)[:_NEW_ROWS]
            rows = np.union1d(cuts.row, worst[broken[worst] > 0])
            slopes, exchange_slope = margins.slopes(flows, values, rows)
            bound = slopes @ (values - self._base) - excess[rows]
            cuts = cuts.renewed(margins.is_convex, _Cuts(rows, slopes @ self._effect, bound))
            exchange_kw = (
                exchange_slope @ (values - self._base) - flows.exchange_kw[0, margins.zone]
            )
            solved = self._cheapest(cuts, balance and (exchange_slope @ self._effect, exchange_kw))
            if solved is None:
                break
            values, allowed, costs = solved[0], solved[1], [costs[1], solved[2]]
            balanced = values if balance is None else balance(values)
            usable = balanced is not None
            values = values if balanced is None else balanced
        return best

    def _cheapest(
        self, cuts: _Cuts, exchange: tuple[Floats, float] | None
    ) -> tuple[Floats, Floats, float] | None:
        """Solve one LP. Return the values, each row's remaining excess, and the moves' cost."""
        from scipy.optimize import linprog  # loads slowly, and most runs never need it

        rows, of_cut = np.unique(cuts.row, return_inverse=True)
        scale = np.full(len(rows), _NO_SLOPE)
        np.maximum.at(scale, of_cut, np.abs(cuts.slope).max(axis=1, initial=0.0))
        helped = scale[of_cut] > _NO_SLOPE
        slack = -np.eye(len(rows))[of_cut]
        count, free = len(self._headroom_kw), np.zeros(2 * len(rows))
        if count == 0:
            return None
        result = linprog(
            np.r_[self._weight, np.repeat([TOLERATED_WEIGHT, _BROKEN_WEIGHT], len(rows))],
            A_ub=np.hstack([cuts.slope / scale[of_cut, None], slack, slack])[helped],
            b_ub=(cuts.bound / scale[of_cut])[helped],
            A_eq=None if exchange is None else np.r_[exchange[0], free][None],
            b_eq=None if exchange is None else [exchange[1]],
            bounds=np.c_[
                np.zeros(count + len(free)),
                np.r_[self._headroom_kw, self._tolerated[rows] / scale, np.full(len(rows), np.inf)],
            ],
        )
        if not result.success:
            return None
        moved_kw = result.x[:count].clip(0, self._headroom_kw)
        allowed = np.zeros(len(self._tolerated))
        left = result.x[count:].reshape(2, -1).sum(axis=0) * scale
        allowed[rows] = np.where(scale > _NO_SLOPE, left, np.inf)
        return self._base + self._effect @ moved_kw, allowed, float(self._weight @ moved_kw)


def _columns(
    controls: ControlVariables, moves: Sequence[Move]
) -> tuple[sparse.csc_array, Floats, Floats]:
    """Return the effect on the controls, the headroom and the weight of each LP variable.

    There is one variable, in kW, for each move and bus.
    """
    effects, headrooms, weights = [sparse.csc_array((len(controls.bus), 0))], [], []
    for move in moves:
        # Purely reactive loads can be shed too, so they need a size.
        size_kw = np.maximum(abs(controls.kw[move.control]), 0.1 * abs(controls.kvar[move.control]))
        size_kw = np.where(np.isin(move.control, controls.reactive), 1, size_kw) * abs(move.change)
        real = size_kw > 1e-12
        move = replace(move, control=move.control[real], change=move.change[real])
        buses, column = np.unique(controls.bus[move.control], return_inverse=True)
        headroom_kw = np.bincount(column, size_kw[real], len(buses))
        entries = move.change / headroom_kw[column], (move.control, column)
        effects.append(sparse.csc_array(entries, (len(controls.bus), len(buses))))
        headrooms += headroom_kw.tolist()
        weights += [move.weight] * len(buses)
    return sparse.hstack(effects, format="csc"), np.array(headrooms), np.array(weights)
