"""Convex functions of one variable, each modelled as `height >= f(argument / scale)`.

Clarabel takes squares and exponentials as they are. For HiGHS they are approximated by cutting
planes (Kelley, 1960). A curve with a switch gets perspective cuts (Frangioni and Gentile, 2006).
"""

from dataclasses import dataclass, fields

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.solvers.program import Program

_FIRST_CUTS = 9
_CLOSE = 1e-10


@dataclass(frozen=True, eq=False)
class Curves:
    """With u = argument / scale, f is `square u^2 + cube u^3`, or `exp(rate u)` if it has a rate.

    A cubic is convex only above its inflection. Below it, it is continued linearly,
    which overestimates it.
    """

    height: Ints  # columns
    argument: Ints
    switch: Ints  # a column that is 0 while the curve does not apply, and the argument is 0; or -1
    scale: Floats
    square: Floats
    cube: Floats
    rate: Floats

    def __len__(self) -> int:
        return len(self.height)

    def unfixed(self, program: Program) -> "Curves":
        """Return the curves whose heights the program's bounds leave open."""
        kept = program.lower[self.height] < program.upper[self.height]
        return Curves(*(getattr(self, column.name)[kept] for column in fields(self)))

    def values(self, point: Floats) -> Floats:
        on, at = self._place(point)
        intercept, slope = self._linearise(at)
        return on * (intercept + slope * at)

    def leaves_convex_part(self, point: Floats) -> bool:
        return bool((self._place(point)[1] < self._inflection() - 1e-9).any())

    def add_first_cuts(self, program: Program, which: Bools) -> None:
        lower = np.maximum(program.lower[self.argument] / self.scale, -1)
        upper = np.minimum(program.upper[self.argument] / self.scale, 1)
        for share in np.linspace(0, 1, _FIRST_CUTS):
            self._add(program, lower + share * (upper - lower), which)

    def add_cuts(self, program: Program, point: Floats, which: Bools) -> int:
        """Cut off `point` wherever it lies under a curve. Returns how many rows that took."""
        under = which & (self.values(point) - point[self.height] > _CLOSE)
        self._add(program, self._place(point)[1], under)
        return int(under.sum())

    def _place(self, point: Floats) -> tuple[Floats, Floats]:
        on = np.where(self.switch >= 0, point[self.switch], 1.0).clip(0, 1)
        at = np.where(on > 1e-6, point[self.argument] / self.scale / on.clip(1e-6), 0.0)
        return on, at

    def _inflection(self) -> Floats:
        nowhere = np.full(len(self), -np.inf)
        return np.asarray(np.divide(-self.square, 3 * self.cube, out=nowhere, where=self.cube > 0))

    def _linearise(self, at: Floats) -> tuple[Floats, Floats]:
        at = np.maximum(at, self._inflection())
        growth = np.where(self.rate != 0, np.exp(self.rate * at), 0.0)
        value = self.square * at**2 + self.cube * at**3 + growth
        slope = 2 * self.square * at + 3 * self.cube * at**2 + self.rate * growth
        return value - slope * at, slope

    def _add(self, program: Program, at: Floats, which: Bools) -> None:
        intercept, slope = (values[which] for values in self._linearise(at))
        switch, scale = self.switch[which], self.scale[which]
        # Rows are in the argument's units, where the solver's tolerance is small enough.
        program.add_rows(
            np.column_stack([self.height[which], self.argument[which], switch]),
            np.column_stack([scale, -slope, -intercept * scale]),
            np.where(switch >= 0, 0.0, intercept * scale),
            np.inf,
        )
