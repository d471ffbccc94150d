"""Variables of an optimisation model, and linear sums of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Linear:
    """A weighted sum of columns, plus a constant."""

    columns: Ints
    weights: Floats
    constant: float = 0.0

    def at(self, point: Floats) -> float:
        return float(self.weights @ point[self.columns]) + self.constant

    def dense(self, width: int) -> Floats:
        return np.bincount(self.columns, self.weights, minlength=width).astype(float)

    def __add__(self, other: "Linear") -> "Linear":
        columns, weights = np.r_[self.columns, other.columns], np.r_[self.weights, other.weights]
        return Linear(columns, weights, self.constant + other.constant)

    def __mul__(self, factor: float) -> "Linear":
        return Linear(self.columns, self.weights * factor, self.constant * factor)


NOTHING = Linear(np.zeros(0, dtype=np.int64), np.zeros(0))


class _Algebra:
    """Arithmetic row by row, as on arrays. It states many constraints far sooner than a loop."""

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    @property
    def rows(self) -> "Rows":
        raise NotImplementedError

    def __add__(self, other: "_Algebra | ArrayLike") -> "Rows":
        own = self.rows
        if not isinstance(other, _Algebra):
            return Rows(own.row, own.column, own.weight, own.constant + np.asarray(other, float))
        more = other.rows
        assert len(own.constant) == len(more.constant)
        row, column = np.concatenate([own.row, more.row]), np.concatenate([own.column, more.column])
        weight = np.concatenate([own.weight, more.weight])
        return Rows(row, column, weight, own.constant + more.constant)

    def __mul__(self, factor: ArrayLike) -> "Rows":
        own, by = self.rows, np.asarray(factor, float)
        weight = own.weight * (by[own.row] if by.ndim else by)
        return Rows(own.row, own.column, weight, own.constant * by)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "_Algebra | ArrayLike") -> "Rows":
        return self + (other * -1 if isinstance(other, _Algebra) else -np.asarray(other, float))

    def __rsub__(self, other: ArrayLike) -> "Rows":
        return self * -1 + other

    def __le__(self, other: "_Algebra | ArrayLike") -> "Relations":
        return Relations(self - other, -np.inf, 0.0)

    def __ge__(self, other: "_Algebra | ArrayLike") -> "Relations":
        return Relations(self - other, 0.0, np.inf)

    def equals(self, other: "_Algebra | ArrayLike") -> "Relations":
        return Relations(self - other, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Rows(_Algebra):
    """Linear expressions. Each has a constant, and any number of the terms."""

    row: Ints  # per term
    column: Ints
    weight: Floats
    constant: Floats

    @property
    def rows(self) -> "Rows":
        return self

    def at(self, point: Floats) -> Floats:
        terms = np.bincount(self.row, self.weight * point[self.column], len(self.constant))
        return np.asarray(terms + self.constant)

    def where(self, kept: Bools) -> "Rows":
        own = kept[self.row]
        row = (np.cumsum(kept) - 1)[self.row[own]]
        return Rows(row, self.column[own], self.weight[own], self.constant[kept])

    def added_at(self, row: Ints, count: int) -> "Rows":
        """Return `count` sums, with each expression added to the one that `row` names."""
        constant = np.bincount(row, self.constant, count).astype(float)
        return Rows(row[self.row], self.column, self.weight, constant)


@dataclass(frozen=True, eq=False)
class Relations:
    """`lower <= body <= upper`, row by row."""

    body: Rows
    lower: Floats | float
    upper: Floats | float


@dataclass(frozen=True, eq=False)
class Variables(_Algebra):
    """A row of Pyomo variables, with their columns in the program and their bounds."""

    items: list[Any]
    columns: Ints
    lower: Floats
    upper: Floats

    @cached_property
    def rows(self) -> Rows:
        return Rows(np.arange(len(self)), self.columns, np.ones(len(self)), np.zeros(len(self)))

    def lagged(self, lags: range = range(1, 2)) -> Rows:
        """Return, for each variable, the sum of those that are `lags` places before it."""
        place = np.arange(len(self))[:, None] - np.array(lags[: len(self)], dtype=np.int64)
        row, lag = np.nonzero(place >= 0)
        return Rows(row, self.columns[place[row, lag]], np.ones(len(row)), np.zeros(len(self)))

    def __getitem__(self, index: SupportsIndex) -> Any:
        return self.items[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    def take(self, rows: Ints) -> "Variables":
        items = [self.items[row] for row in rows.tolist()]
        return Variables(items, self.columns[rows], self.lower[rows], self.upper[rows])

    def times(self, weights: ArrayLike) -> Linear:
        """Return the sum of the variables, each multiplied by its weight."""
        full = np.zeros(len(self)) + np.asarray(weights, dtype=float)
        return Linear(self.columns[full != 0], full[full != 0])


class Sums:
    """A linear sum for each key, such as the power at each bus and step.

    These sums are the only coupling between devices.
    """

    def __init__(self, keys: int) -> None:
        self.lower, self.upper = np.zeros((2, keys))
        self._parts: list[tuple[Ints, Variables, Floats]] = []
        self._terms: dict[int, list[Any]] = {}
        self._listed = 0  # how many parts are in `_terms`

    def add(self, key: Ints, variables: Variables, weights: ArrayLike = 1.0) -> None:
        weight = np.zeros(len(variables)) + np.asarray(weights, dtype=float)
        rows = np.flatnonzero((weight != 0) & ((variables.lower != 0) | (variables.upper != 0)))
        ends = weight[rows] * [variables.lower[rows], variables.upper[rows]]
        np.add.at(self.lower, key[rows], ends.min(axis=0))
        np.add.at(self.upper, key[rows], ends.max(axis=0))
        self._parts.append((key[rows], variables.take(rows), weight[rows]))

    def __getitem__(self, key: int) -> Any:
        for keys, variables, weight in self._parts[self._listed :]:
            for at, variable, by in zip(keys.tolist(), variables, weight.tolist(), strict=True):
                self._terms.setdefault(at, []).append(by * variable)
        self._listed = len(self._parts)
        return sum(self._terms.get(key, []))

    @property
    def rows(self) -> Rows:
        """The sums of all keys."""
        parts = [(key, variables.columns, weight) for key, variables, weight in self._parts]
        empty = NOTHING.columns, NOTHING.columns, NOTHING.weights
        row, column, weight = map(np.concatenate, zip(empty, *parts, strict=True))
        return Rows(row, column, weight, np.zeros(len(self.lower)))

    @property
    def used(self) -> Ints:
        return np.unique(self.rows.row)
