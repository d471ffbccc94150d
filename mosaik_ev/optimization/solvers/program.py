"""A linear program in sparse matrices that can grow between solves, and its bridge from Pyomo."""

import copy
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal

import numpy as np
import pyomo.kernel as pmo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Linear


@dataclass(frozen=True, eq=False)
class Solution:
    """A row's dual is the objective's rise per unit that its binding bound is raised."""

    status: Literal["optimal", "infeasible", "time_limit"]
    point: Floats | None = None
    bound: float = -np.inf  # nothing feasible has a lower objective
    duals: Floats = field(default_factory=lambda: np.zeros(0))


class Program:
    """`lower <= x <= upper` and `row_lower <= A x <= row_upper`. Bounds may be edited in place.

    Rows are never removed, so their numbers hold: a row is retired by freeing its bounds.
    """

    def __init__(self, model: Any) -> None:
        self.lower, self.upper, self.row_lower, self.row_upper = np.zeros((4, 0))
        self.integer: Bools = np.zeros(0, dtype=bool)
        self.rows: dict[str, Ints] = {}
        self._column: dict[int, int] = {}
        # The matrix in compressed rows: each term's weight and column, and each row's first term.
        self._weights, self._used = np.zeros(0), np.zeros(0, dtype=np.int32)
        self._starts = np.zeros(1, dtype=np.int32)
        self._entries: list[Any] = []  # of columns that came after their rows
        self.take_in(model)

    def take_in(self, model: Any) -> None:
        """Add what is new in a Pyomo model. Columns follow the order of its declarations."""
        every = chain.from_iterable(model.variables.values())
        variables = [variable for variable in every if id(variable) not in self._column]
        columns = self.add_columns(*_bounds([(v.lower, v.upper) for v in variables]))
        self._column.update(zip(map(id, variables), columns.tolist(), strict=True))
        self.integer[columns] = [variable.domain_type is pmo.IntegerSet for variable in variables]
        names = [name for name in model.constraints if name not in self.rows]
        parts = [self._compiled(model.constraints[name]) for name in names]
        weights, used, counts, lower, upper = map(np.concatenate, zip(*parts, strict=True))
        block = sparse.csr_array(
            (weights, used, np.r_[0, counts.cumsum()]), (len(lower), self.width)
        )
        block.sum_duplicates()
        block.eliminate_zeros()
        ends = np.cumsum([len(part[-1]) for part in parts])[:-1]
        self.rows.update(zip(names, np.split(self._append(block, lower, upper), ends), strict=True))

    def copy(self) -> "Program":
        """Return a copy that can be edited and extended independently."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(part) for name, part in vars(self).items()})
        return other

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def height(self) -> int:
        return len(self.row_lower)

    def add_columns(self, lower: Floats, upper: Floats, integer: bool = False) -> Ints:
        added = self.width + np.arange(len(lower))
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        self.integer = np.r_[self.integer, np.full(len(lower), integer)]
        return added

    def add_entries(self, entries: Any) -> Ints:
        """Add a non-negative column for each column of this sparse matrix, whose rows exist."""
        count, own = entries.shape[1], entries.tocoo()
        added = self.add_columns(np.zeros(count), np.full(count, np.inf))
        self._entries.append((added[0] if count else 0, own))
        return added

    def entries(self, from_column: int = 0) -> Any:
        """Return what `add_entries` has added from this column on, as a matrix of the full size."""
        none = np.zeros(0, dtype=np.int64)
        parts = [(e.data, e.row, e.col + at) for at, e in self._entries if at >= from_column]
        data, row, column = map(np.concatenate, zip((none, none, none), *parts, strict=True))
        return sparse.csr_array((data, (row, column)), (self.height, self.width), dtype=float)

    def add_rows(
        self, columns: Ints, weights: Floats, lower: Floats | float, upper: Floats | float
    ) -> Ints:
        """Add a row for each row of these two tables. A column of -1 is left out."""
        row, place = np.nonzero((columns >= 0) & (weights != 0))
        entries = (weights[row, place], (row, columns[row, place]))
        return self._append(sparse.csr_array(entries, (len(columns), self.width)), lower, upper)

    def add_limit(self, total: Linear, upper: float) -> int:
        """Add the row `total <= upper`."""
        table = total.columns[None], total.weights[None]
        return int(self.add_rows(*table, -np.inf, upper - total.constant)[0])

    def retire(self, rows: Ints) -> None:
        self.row_lower[rows], self.row_upper[rows] = -np.inf, np.inf

    def lowered(self, point: Floats, columns: Ints) -> Floats:
        """Return `point` with each of these columns, in turn, as low as its rows allow."""
        matrix, point = self.matrix().tocsc(), np.r_[point, np.zeros(self.width - len(point))]
        activity = matrix @ point
        for column in columns.tolist():
            own = slice(*matrix.indptr[column : column + 2])
            used = matrix.data[own] != 0
            rows, weights = matrix.indices[own][used], matrix.data[own][used]
            bound = np.where(weights > 0, self.row_lower[rows], self.row_upper[rows])
            most = point[column] - self.lower[column]
            fall = max(((activity[rows] - bound) / weights).min(initial=most), 0.0)
            point[column] -= fall
            activity[rows] -= weights * fall
        return np.asarray(point)

    def matrix(self, from_row: int = 0) -> Any:
        """Return A's rows from `from_row` on."""
        first = self._starts[from_row]
        parts = self._weights[first:], self._used[first:], self._starts[from_row:] - first
        matrix = sparse.csr_array(parts, (self.height - from_row, self.width), copy=True)
        if any(own.row.max(initial=-1) >= from_row for _, own in self._entries):
            return matrix + self.entries()[from_row:]
        return matrix

    def _append(self, block: Any, lower: Floats | float, upper: Floats | float) -> Ints:
        added = self.height + np.arange(block.shape[0])
        self._weights = np.concatenate([self._weights, block.data])
        self._used = np.concatenate([self._used, block.indices], dtype=np.int32)
        ends = self._starts[-1] + block.indptr[1:]
        self._starts = np.concatenate([self._starts, ends], dtype=np.int32)
        self.row_lower = np.r_[self.row_lower, np.broadcast_to(lower, len(added))]
        self.row_upper = np.r_[self.row_upper, np.broadcast_to(upper, len(added))]
        return added

    def _compiled(self, family: Any) -> tuple[Floats, Ints, Ints, Floats, Floats]:
        """Return the terms' weights and columns, and each row's count of terms and its bounds."""
        if isinstance(family, pmo.matrix_constraint):
            matrix, own = family.A, np.array([self._column[id(x)] for x in family.x])
            return matrix.data, own[matrix.indices], np.diff(matrix.indptr), family.lb, family.ub
        columns: list[int] = []
        weights: list[float] = []
        counts, constants = [], []
        for constraint in family:
            form = generate_standard_repn(constraint.body, quadratic=False)
            if not form.is_linear():
                raise TypeError(f"{constraint.name} is not linear. Use Model.polynomial.")
            columns += [self._column[id(variable)] for variable in form.linear_vars]
            weights += form.linear_coefs
            counts.append(len(form.linear_vars))
            constants.append(form.constant)
        lower, upper = _bounds([(constraint.lb, constraint.ub) for constraint in family])
        terms = np.array(weights, float), np.array(columns, np.int64), np.array(counts, np.int64)
        return *terms, lower - constants, upper - constants


def _bounds(pairs: list[tuple[float | None, float | None]]) -> tuple[Floats, Floats]:
    lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
