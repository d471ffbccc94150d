"""Cutting planes (Kelley, 1960) for functions of the bus powers, each a row of the program."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.solvers.program import Program

_NEGLIGIBLE = 1e-9  # of a row's steepest slope


class Cuts:
    """Each row is `(constant + slopes . power - height) / scale <= 0`."""

    def __init__(self, program: Program, columns: Ints) -> None:
        """`columns` is steps by controlled powers, with -1 where a power is 0."""
        self._program, self._columns = program, columns
        self.step, self.subject, self.height, self.row = np.zeros((4, 0), dtype=np.int64)
        self.constant, self.scale = np.zeros((2, 0))
        self.slopes = np.zeros((0, columns.shape[1]))
        self.kept: Bools = np.zeros(0, dtype=bool)

    def add(
        self, step: Ints, subject: Ints, height: Ints, value: Floats, slopes: Floats, at: Floats
    ) -> Ints:
        """Add cuts through `value` at the powers `at`, and return their numbers."""
        scale = np.abs(slopes * (self._columns[step] >= 0)).max(axis=1, initial=0)
        scale = np.where(scale > 1e-12, scale, 1.0)
        slopes = np.where(np.abs(slopes) > _NEGLIGIBLE * scale[:, None], slopes, 0)
        constant = value - (slopes * at[step]).sum(axis=1)
        row = self._program.add_rows(
            np.column_stack([self._columns[step], height]),
            np.column_stack([slopes, -np.ones(len(step))]) / scale[:, None],
            -np.inf,
            -constant / scale,
        )
        numbers = len(self.row) + np.arange(len(step))
        self.step, self.subject = np.r_[self.step, step], np.r_[self.subject, subject]
        self.height, self.row = np.r_[self.height, height], np.r_[self.row, row]
        self.constant, self.scale = np.r_[self.constant, constant], np.r_[self.scale, scale]
        self.slopes = np.vstack([self.slopes, slopes])
        self.kept = np.r_[self.kept, np.ones(len(step), dtype=bool)]
        return numbers

    def values(self, power: Floats) -> Floats:
        return np.asarray(self.constant + np.einsum("ij,ij->i", self.slopes, power[self.step]))

    def drop(self, which: Bools) -> None:
        self.kept &= ~which
        self._program.retire(self.row[which])

    def lower_by(self, which: Bools, amount: Floats) -> None:
        self.constant[which] -= amount[which]
        self.restore(which)

    def suspend(self, which: Bools) -> None:
        self._program.retire(self.row[which])

    def restore(self, which: Bools) -> None:
        which = which & self.kept
        self._program.row_lower[self.row[which]] = -np.inf
        self._program.row_upper[self.row[which]] = -(self.constant / self.scale)[which]

    def make_exact(self, numbers: Ints) -> None:
        """Make these cuts equations, so that the height lies on them and not above."""
        rows = self.row[numbers]
        self._program.row_lower[rows] = self._program.row_upper[rows]

    def prices(self, duals: Floats) -> Floats:
        """Return what the objective gains per unit by which each cut is lowered."""
        known = self.row < len(duals)
        prices = np.zeros(len(self.row))
        prices[known] = -duals[self.row[known]] / self.scale[known]
        return prices
