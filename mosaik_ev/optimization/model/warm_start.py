"""The warm start that one window passes to the next: its point, basis and binding limits.

Windows differ in their steps and sessions, so columns and rows are matched by name. All of it is
only a first guess: one that fits badly costs time and nothing else.
"""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mosaik_ev.core.arrays import Floats, Ints, places_in
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.network import AcCheck
from mosaik_ev.optimization.solvers.highs import Basis, Place
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Found, Refinement


@dataclass(frozen=True, eq=False)
class WarmStart:
    first_step: int
    column_names: Ints
    row_names: Ints
    point: Floats
    basis: Basis | None
    limit_step: Ints
    limit: Ints

    @classmethod
    def of(
        cls, model: Model, ac_check: AcCheck, refinement: Refinement, found: Found
    ) -> "WarmStart":
        columns, rows = _names(model, refinement.program)
        step, limit, _ = ac_check.binding(found.duals)
        basis = refinement.highs.basis()
        return cls(model.first_step, columns, rows, found.point, basis, step, limit)

    def pass_to(self, model: Model, ac_check: AcCheck, refinement: Refinement) -> None:
        """Linearise the network at the earlier point, and start the solver from its basis."""
        program = refinement.program
        columns, rows = _names(model, program)
        column, row = _match(self.column_names, columns), _match(self.row_names, rows)
        is_equation = program.row_lower == program.row_upper
        step = self.limit_step + self.first_step - model.first_step
        kept = (step >= 0) & (step < model.steps) & (self.limit < len(ac_check.ac.limits))
        point = _taken(self.point, column, 0).clip(program.lower, program.upper)
        ac_check.linearise_at(point, step[kept], self.limit[kept])
        if self.basis is not None:
            own = _taken(self.basis.rows, row, np.where(is_equation, Place.LOWER, Place.BASIC))
            cuts = np.full(program.height - len(row), Place.UPPER)  # they were binding
            places = _taken(self.basis.columns, column, Place.LOWER), np.r_[own, cuts]
            refinement.highs.start_from(Basis(*places))


def _match(known: Ints, sought: Ints) -> Ints:
    return np.where(sought < 0, -1, places_in(known, sought))


def _taken(values: NDArray[Any], place: Ints, otherwise: ArrayLike) -> NDArray[Any]:
    found = (place >= 0) & (place < len(values))
    return np.where(found, np.append(values, 0)[np.where(found, place, -1)], otherwise)


def _names(model: Model, program: Program) -> tuple[Ints, Ints]:
    """A row is named after its family and its last column. What has no name gets -1."""
    columns, rows = np.full(program.width, -1), np.full(program.height, -1)
    for family, (place, key) in model.keys.items():
        columns[place] = _mixed(family, key)
    matrix, last_column = program.matrix(), np.zeros(program.height, dtype=np.int64)
    is_filled = np.diff(matrix.indptr) > 0
    last_column[is_filled] = np.maximum.reduceat(matrix.indices, matrix.indptr[:-1][is_filled])
    for family, own in program.rows.items():
        filled = is_filled[own]
        if filled.any():
            last = columns[last_column[own[filled]]]
            order = np.argsort(last, kind="stable")
            repeat = np.empty(len(last), dtype=np.int64)
            repeat[order] = np.arange(len(last)) - np.searchsorted(last[order], last[order])
            rows[own[filled]] = np.where(last < 0, -1, _mixed(family, last + (repeat << 50)))
    return columns, rows


def _mixed(family: str, key: Ints) -> Ints:
    return np.asarray((key ^ (zlib.crc32(family.encode()) << 30)) & (2**62 - 1))
