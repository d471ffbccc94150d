"""HiGHS, kept alive between solves so that each starts from the last basis."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import highspy
import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization.solvers.program import Program, Solution

_DUAL, _PRIMAL = 1, 4  # HiGHS's numbers for the simplex methods
_NO_LIMIT = {"simplex_iteration_limit": highspy.kHighsIInf}
_REMEDIES: tuple[Mapping[str, object], ...] = (
    _NO_LIMIT | {"solver": "ipm"},
    _NO_LIMIT | {"primal_feasibility_tolerance": 1e-6},
    _NO_LIMIT | {"primal_feasibility_tolerance": 1e-5},
)
_MOST_RESIDUAL = 1e-5  # in a row's unit, which is mostly kW or kWh
_REFACTOR_SECONDS = 1.0
LOOK_AT_UNITS = (
    "Look for inputs of very different sizes, such as a price or power in the wrong unit."
)
_Status = highspy.HighsModelStatus
# Every objective here is bounded below, so "unbounded or infeasible" means infeasible.
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_ANSWERS = (_Status.kOptimal, _Status.kModelEmpty, _Status.kTimeLimit, *_INFEASIBLE)


class Place(IntEnum):
    """Where a column or a row stands in a basis, in HiGHS's numbers."""

    LOWER = 0
    BASIC = 1
    UPPER = 2


@dataclass(frozen=True, eq=False)
class Basis:
    columns: Ints
    rows: Ints


class Highs:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        # Devex pricing: steepest edge would compute its weights anew after every added row.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self._highs.setOptionValue("mip_rel_gap", 0.0)
        self._start: Basis | None = None
        self._passed = [np.zeros((1, 0))] * 3  # the bounds, costs and rows' bounds that HiGHS has
        self._has_stalled = False
        self.pivots = 0  # of all linear solves

    def basis(self) -> Basis | None:
        found = self._highs.getBasis()
        sides = (
            np.fromiter(map(int, side), np.int64) for side in (found.col_status, found.row_status)
        )
        return Basis(*sides) if found.valid else None

    def start_from(self, basis: Basis) -> None:
        """Start the next solve from this basis. HiGHS repairs a singular or wrongly sized one."""
        self._start = basis

    def solve(self, objective: Linear, seconds: float, primal: bool = False) -> Solution:
        """Solve with the integers relaxed to their bounds.

        The `primal` simplex method is quicker where the last solution is still feasible.
        """
        self._set({"simplex_strategy": _PRIMAL if primal else _DUAL})
        self._pass_changes(objective)
        self._pass_start()
        # Where the simplex method has stalled once, the interior point method takes over sooner.
        height = self._program.height
        most_pivots = 200 + height // 8 if self._has_stalled else 2000 + 2 * height
        self._set({"simplex_iteration_limit": most_pivots})
        # HiGHS's limit for an LP is on all of this instance's runs together.
        status = self._run(self._highs.getRunTime() + seconds)
        self.pivots += self._highs.getInfo().simplex_iteration_count
        found = self._highs.getSolution()
        point = np.array(found.col_value)
        if status == _Status.kOptimal and self._has_drifted(point, np.array(found.row_value)):
            self._highs.setBasis(self._highs.getBasis())  # so that it is factorised anew
            status = self._run(self._highs.getRunTime() + max(seconds, _REFACTOR_SECONDS))
            found = self._highs.getSolution()
            point = np.array(found.col_value)
        if status == _Status.kTimeLimit:
            return Solution("time_limit")
        if status in _INFEASIBLE:
            return Solution("infeasible")
        return Solution("optimal", point, objective.at(point), np.array(found.row_dual))

    def solve_integer(
        self, objective: Linear, seconds: float, gap: float, start: Floats | None
    ) -> Solution:
        """Solve to an absolute `gap`, beginning with the integers of `start` if there is one.

        The instance is then of no use for linear solves.
        """
        highs = self._highs
        self._pass_changes(objective)
        columns = np.flatnonzero(self._program.integer).astype(np.int32)
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        highs.setOptionValue("mip_abs_gap", gap)
        highs.cbMipInterrupt.subscribe(lambda _: None)  # Python sees Ctrl-C only while it runs
        if start is not None:
            known = columns[columns < len(start)]
            highs.setSolution(len(known), known, start[known].round())
        status = self._run(seconds)
        if status in _INFEASIBLE:
            return Solution("infeasible")
        info = highs.getInfo()
        has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        return Solution(
            "time_limit" if status == _Status.kTimeLimit else "optimal",
            np.array(highs.getSolution().col_value) if has_point else None,
            info.mip_dual_bound + objective.constant,
        )

    def _has_drifted(self, point: Floats, row_values: Floats) -> bool:
        """Whether rounding in the basis's updates has moved the point off its rows' values.

        HiGHS does not check that, and calls such a point optimal.
        """
        residual = self._program.matrix() @ point - row_values
        return bool(np.abs(residual).max(initial=0) > _MOST_RESIDUAL)

    def _run(self, time_limit: float) -> object:
        highs = self._highs
        highs.setOptionValue("time_limit", max(time_limit, 1e-3))
        highs.run()
        self._has_stalled |= highs.getModelStatus() == _Status.kIterationLimit
        # Nearly parallel cuts can make a basis ill-conditioned, or the simplex method stall.
        for remedy in _REMEDIES:
            if highs.getModelStatus() not in _ANSWERS:
                usual = {name: highs.getOptionValue(name)[1] for name in remedy}
                highs.clearSolver()
                self._set(remedy)
                highs.run()
                self._set(usual)
        status = highs.getModelStatus()
        if status not in _ANSWERS:
            raise SolverError(
                f"HiGHS stopped with the status '{highs.modelStatusToString(status)}'. "
                + LOOK_AT_UNITS
            )
        return status

    def _set(self, options: Mapping[str, object]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _pass_start(self) -> None:
        start, self._start = self._start, None
        if start is None:
            return
        named = list(highspy.HighsBasisStatus.__members__.values())
        basis = highspy.HighsBasis()
        basis.alien = True
        more_columns = self._program.width - len(start.columns)
        more_rows = self._program.height - len(start.rows)
        basis.col_status = [named[p] for p in start.columns.tolist() + [Place.LOWER] * more_columns]
        basis.row_status = [named[p] for p in start.rows.tolist() + [Place.BASIC] * more_rows]
        self._highs.setBasis(basis)

    def _pass_changes(self, objective: Linear) -> None:
        highs, program = self._highs, self._program
        width, height = highs.getNumCol(), highs.getNumRow()
        if width < program.width:
            new = program.entries(width)[:height, width:].tocsc()
            entries = new.nnz, new.indptr.astype(np.int32), new.indices.astype(np.int32), new.data
            bounds = program.lower[width:], program.upper[width:]
            _accepted(highs.addCols(new.shape[1], np.zeros(new.shape[1]), *bounds, *entries))
        if height < program.height:
            rows = program.matrix(height)
            bounds = program.row_lower[height:], program.row_upper[height:]
            starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
            _accepted(highs.addRows(rows.shape[0], *bounds, rows.nnz, starts, columns, rows.data))
        changes = (
            (highs.changeColsBounds, np.array([program.lower, program.upper])),
            (highs.changeColsCost, objective.dense(program.width)[None]),
            (highs.changeRowsBounds, np.array([program.row_lower, program.row_upper])),
        )
        for part, (change, now) in enumerate(changes):
            before, differs = self._passed[part], np.ones(now.shape[1], dtype=bool)
            differs[: before.shape[1]] = (now[:, : before.shape[1]] != before).any(axis=0)
            places = np.flatnonzero(differs).astype(np.int32)
            _accepted(change(len(places), places, *np.ascontiguousarray(now[:, places])))
            self._passed[part] = now


def _accepted(status: object) -> None:
    """Raise on an error status. HiGHS itself would solve on without the data that it refused."""
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused the program's numbers. {LOOK_AT_UNITS}")
