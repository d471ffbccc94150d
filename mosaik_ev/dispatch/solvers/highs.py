"""HiGHS, kept alive between solves so that each starts from the last basis."""

from collections.abc import Mapping

import highspy
import numpy as np

from mosaik_ev.arrays import Floats
from mosaik_ev.dispatch.solvers.program import Linear, Program, Solution
from mosaik_ev.errors import SolverError

_NO_LIMIT = {"simplex_iteration_limit": highspy.kHighsIInf}
_REMEDIES: tuple[Mapping[str, object], ...] = (
    _NO_LIMIT | {"solver": "ipm"},
    _NO_LIMIT | {"primal_feasibility_tolerance": 1e-6},
    _NO_LIMIT | {"primal_feasibility_tolerance": 1e-5},
)
_Status = highspy.HighsModelStatus
# Every objective here is bounded below, so "unbounded or infeasible" means infeasible.
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_ANSWERS = (_Status.kOptimal, _Status.kModelEmpty, _Status.kTimeLimit, *_INFEASIBLE)


class Highs:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        # Devex pricing: steepest edge would compute its weights anew after every added row.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self._highs.setOptionValue("mip_rel_gap", 0.0)

    def solve(self, objective: Linear, seconds: float) -> Solution:
        """Solve with the integers relaxed to their bounds."""
        self._pass_changes(objective)
        self._set({"simplex_iteration_limit": 2000 + 2 * self._program.height})
        # HiGHS's limit for an LP is on all of this instance's runs together.
        status = self._run(self._highs.getRunTime() + seconds)
        if status == _Status.kTimeLimit:
            return Solution("time_limit")
        if status in _INFEASIBLE:
            return Solution("infeasible")
        found = self._highs.getSolution()
        point = np.array(found.col_value)
        return Solution("optimal", point, objective.at(point), np.array(found.row_dual))

    def solve_integer(
        self, objective: Linear, seconds: float, gap: float, start: Floats | None
    ) -> Solution:
        """Solve to an absolute `gap`, beginning with the integers of `start` if there is one."""
        # A solver of its own, so that the linear one keeps its basis.
        other = Highs(self._program)
        highs = other._highs
        other._pass_changes(objective)
        columns = np.flatnonzero(self._program.integer).astype(np.int32)
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        highs.setOptionValue("mip_abs_gap", gap)
        highs.cbMipInterrupt.subscribe(lambda _: None)  # Python sees Ctrl-C only while it runs
        if start is not None:
            known = columns[columns < len(start)]
            highs.setSolution(len(known), known, start[known].round())
        status = other._run(seconds)
        if status in _INFEASIBLE:
            return Solution("infeasible")
        info = highs.getInfo()
        has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        return Solution(
            "time_limit" if status == _Status.kTimeLimit else "optimal",
            np.array(highs.getSolution().col_value) if has_point else None,
            info.mip_dual_bound + objective.constant,
        )

    def _run(self, time_limit: float) -> object:
        highs = self._highs
        highs.setOptionValue("time_limit", max(time_limit, 1e-3))
        highs.run()
        # Nearly parallel tangents can make a basis useless, or the simplex method stall.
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
                f"HiGHS stopped with the status '{highs.modelStatusToString(status)}'. Look for "
                "inputs of very different sizes, such as a price or power in the wrong unit."
            )
        return status

    def _set(self, options: Mapping[str, object]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _pass_changes(self, objective: Linear) -> None:
        highs, program = self._highs, self._program
        width, height = highs.getNumCol(), highs.getNumRow()
        highs.addVars(program.width - width, program.lower[width:], program.upper[width:])
        if height < program.height:
            rows = program.matrix(height)
            bounds = program.row_lower[height:], program.row_upper[height:]
            starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
            highs.addRows(rows.shape[0], *bounds, rows.nnz, starts, columns, rows.data)
        columns, old_rows = np.arange(program.width, dtype=np.int32), np.arange(height)
        highs.changeColsBounds(program.width, columns, program.lower, program.upper)
        highs.changeColsCost(program.width, columns, objective.dense(program.width))
        bounds = program.row_lower[:height], program.row_upper[:height]
        highs.changeRowsBounds(height, old_rows.astype(np.int32), *bounds)
