"""Complementary pairs of variables, of which only one may be positive: charging and discharging.

Most pairs need no binary variable, because the optimum uses only one side or netting the two does
no harm. A pair gets its binary (its switch) only after a solution has *misused* it, by making both
sides positive where that matters.
"""

from collections.abc import Callable

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.solvers.program import Program

BOTH_KW = 1e-6


class Pairs:
    def __init__(
        self,
        first: Ints,
        second: Ints,
        harmful: Callable[[Floats], Bools] | None = None,
        first_yields: bool = False,
    ) -> None:
        """`harmful` says, for a point, in which pairs having both matters. By default, in all.

        A pair is rounded to its larger side or, if `first_yields`, to the second where harmful.
        """
        self._first_yields = first_yields
        self.first, self.second, self._harmful = first, second, harmful
        self.switch = np.full(len(first), -1)  # a binary column: 1 allows the first

    def without_switches(self) -> "Pairs":
        """Return the same pairs for another program."""
        return Pairs(self.first, self.second, self._harmful, self._first_yields)

    def misused(self, point: Floats) -> Bools:
        both = np.minimum(point[self.first], point[self.second]) > BOTH_KW
        return both & self._harmful(point) if self._harmful and both.any() else both

    def add_switches(self, program: Program, which: Bools, largest: Floats) -> int:
        """Add a binary and its big-M rows to each of these pairs, and return how many are new.

        `largest` is each column's original upper bound, regardless of any temporary bound.
        """
        new = which & (self.switch < 0)
        count = int(new.sum())
        if count:
            switch = program.add_columns(np.zeros(count), np.ones(count), integer=True)
            self.switch[new] = switch
            first, second, ones = self.first[new], self.second[new], np.ones(count)
            for column, sign, side in ((first, -1, 0), (second, 1, 1)):
                weights = np.column_stack([ones, sign * largest[column]])
                table = np.column_stack([column, switch])
                program.add_rows(table, weights, -np.inf, side * largest[column])
        return count

    def fix_switches(self, program: Program, which: Bools, point: Floats) -> None:
        """Fix each of these pairs to the side that it is rounded to at `point`."""
        switch = self.switch[which]
        side = point[self.first] >= point[self.second]
        if self._first_yields and self._harmful:
            side = ~self._harmful(point)
        program.lower[switch] = program.upper[switch] = side[which]
