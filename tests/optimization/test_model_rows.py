"""Constraints stated on whole rows of variables equal those that Pyomo makes one by one."""

import numpy as np
import pytest

from mosaik_ev.core.linear import Sums
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.zoning import Zoning
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.solvers.program import Program


def test_rows_give_the_matrix_of_single_expressions(make_scenario):
    problem = Problem.of(make_scenario(sessions=[{}]))
    model, weight = Model(problem, Zoning(problem)), np.array([2.0, 0.0, -3.0, 0.5])
    x, y = (model.variables(name, np.zeros(4), 9) for name in "xy")
    sums = Sums(4)
    sums.add(np.array([3, 3, 0, 1]), y, weight)
    left = weight * (1 - x) + x.lagged(range(1, 9)) - sums.rows
    model.require_rows(
        "rows",
        (left - 2 * x).where(weight != 0) <= weight[weight != 0],
        (y + 1).added_at(np.array([1, 0, 1, 1]), 2).equals(x.take(np.array([3, 0]))),
    )
    singly = [
        w * (1 - x[t]) + sum(x.items[:t]) - sums[t] - 2 * x[t] <= w
        for t, w in enumerate(weight.tolist())
        if w
    ]
    model.require("singly", [*singly, y[1] + 1 == x[3], y[0] + y[2] + y[3] + 3 == x[0]])
    program = Program(model.pyomo)
    for table in (program.matrix().toarray(), program.row_lower, program.row_upper):
        assert table[program.rows["rows"]] == pytest.approx(table[program.rows["singly"]])
