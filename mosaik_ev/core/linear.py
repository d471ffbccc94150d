"""Variables of an optimisation model, and linear sums of them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Floats, Ints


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


@dataclass(frozen=True, eq=False)
class Variables:
    """A row of Pyomo variables, with their columns in the program and their bounds."""

    items: list[Any]
    columns: Ints
    lower: Floats
    upper: Floats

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
        self._terms: dict[int, list[Any]] = defaultdict(list)

    def add(self, key: Ints, variables: Variables, weights: ArrayLike = 1.0) -> None:
        weight = np.zeros(len(variables)) + np.asarray(weights, dtype=float)
        rows = np.flatnonzero((weight != 0) & ((variables.lower != 0) | (variables.upper != 0)))
        ends = weight[rows] * [variables.lower[rows], variables.upper[rows]]
        np.add.at(self.lower, key[rows], ends.min(axis=0))
        np.add.at(self.upper, key[rows], ends.max(axis=0))
        for row, at, by in zip(
            rows.tolist(), key[rows].tolist(), weight[rows].tolist(), strict=True
        ):
            self._terms[at].append(by * variables[row])

    def __getitem__(self, key: int) -> Any:
        return sum(self._terms.get(key, []))

    @property
    def used(self) -> Ints:
        return np.array(sorted(self._terms), dtype=np.int64)
