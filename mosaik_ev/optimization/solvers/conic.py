"""Clarabel, for continuous programs with squares and exponentials."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization.solvers.curves import Curves
from mosaik_ev.optimization.solvers.program import Program, Solution

_TOLERANCE = 1e-10
_ON_BOUND = 1e-7  # of a column's size: an interior point never quite reaches a bound


@dataclass(frozen=True, eq=False)
class Hessian:
    """The quadratic term `(x - centre)' matrix (x - centre) / 2`, used in place of some rows."""

    matrix: Any
    centre: Floats
    replaces: Ints


def solve_conic(
    program: Program,
    curves: Curves,
    used: Bools,
    objective: Linear,
    seconds: float,
    hessian: Hessian | None = None,
) -> Solution | None:
    """Minimise `objective` within `seconds`, with the `used` curves as exact cones.

    Returns None if Clarabel ends with neither a solution nor a time-out.
    """
    matrix, cost = program.matrix(), objective.dense(program.width)
    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    quadratic = sparse.csr_array((program.width, program.width))
    if hessian is not None:
        row_lower[hessian.replaces], row_upper[hessian.replaces] = -np.inf, np.inf
        quadratic, cost = hessian.matrix, cost - hessian.matrix @ hessian.centre
    kept = np.isfinite(row_lower) | np.isfinite(row_upper)
    in_rows = abs(matrix[kept]).sum(axis=0)[curves.height] > 0
    used = used & ((curves.switch < 0) | (program.upper[curves.switch] > 0))
    # A square that only the objective uses needs no cone.
    direct = used & (curves.rate == 0) & ~in_rows
    diagonal = np.zeros(program.width)
    second = 2 * cost[curves.height] * curves.square / curves.scale**2
    np.add.at(diagonal, curves.argument[direct], second[direct])
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[curves.height[~used | direct]] = upper[curves.height[~used | direct]] = 0

    size = _column_sizes(lower, upper)
    size[curves.argument] = curves.scale
    rows = sparse.vstack([matrix, sparse.eye_array(program.width)], format="csr")
    rows = rows @ sparse.diags_array(size)
    row_size = abs(rows).max(axis=1).toarray().ravel()
    row_size[row_size == 0] = 1
    rows = sparse.diags_array(1 / row_size) @ rows
    low = np.r_[row_lower, lower] / row_size
    high = np.r_[row_upper, upper] / row_size
    equal = low == high
    below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    curve_rows, curve_sides, curve_cones = _cones(curves, used & ~direct, size)
    weight = max(np.abs(cost * size).max(), 1e-300)
    sizes = sparse.diags_array(size)
    quadratic = sizes @ (quadratic + sparse.diags_array(diagonal)) @ sizes / weight

    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(quadratic)),
        cost * size / weight,
        sparse.csc_matrix(sparse.vstack([rows[equal], rows[below], -rows[above], curve_rows])),
        np.r_[high[equal], high[below], -low[above], curve_sides],
        [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(below.sum() + above.sum())),
            *curve_cones,
        ],
        _settings(seconds),
    ).solve()
    status = clarabel.SolverStatus
    if found.status == status.MaxTime:
        return Solution("time_limit")
    if found.status not in (status.Solved, status.AlmostSolved):
        return None  # HiGHS also detects infeasibility more reliably

    point = np.array(found.x) * size
    for bound in (lower, upper):
        point = np.where(np.abs(point - bound) < _ON_BOUND * size.clip(max=100), bound, point)
    point[curves.height] = curves.values(point)
    edges = np.cumsum([equal.sum(), below.sum(), above.sum()])
    on_equal, on_below, on_above, _ = np.split(np.array(found.z), edges)
    duals = np.zeros(len(low))
    duals[equal] = -on_equal
    duals[below] -= on_below
    duals[above] += on_above
    duals = (duals * weight / row_size)[: program.height]
    return Solution("optimal", point, found.obj_val * weight + objective.constant, duals)


def _column_sizes(lower: Floats, upper: Floats) -> Floats:
    """Powers here run from watts to gigawatts, so each column is scaled by its own bounds."""
    bounds = np.abs([lower, upper])
    size = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
    return np.where(size > 1e-6, size, 1.0)


def _cones(curves: Curves, which: Bools, size: Floats) -> tuple[Any, Floats, list[Any]]:
    """Return three rows per curve, in Clarabel's form `sides - rows x in cone`."""
    row: list[int] = []
    column: list[Ints] = []
    weight: list[float] = []
    sides: list[float] = []
    cones = []
    for curve in np.flatnonzero(which):
        top, argument, height = len(sides), curves.argument[curve], curves.height[curve]
        if curves.rate[curve]:  # (rate u, 1, height) in the exponential cone
            row += [top, top + 2]
            column += [argument, height]
            weight += [-curves.rate[curve], -size[height]]
            sides += [0, 1, 0]
            cones.append(clarabel.ExponentialConeT())
        else:  # height + 1 >= norm(height - 1, 2 sqrt(square) u)
            row += [top, top + 1, top + 2]
            column += [height, height, argument]
            weight += [-size[height], -size[height], -2 * np.sqrt(curves.square[curve])]
            sides += [1, -1, 0]
            cones.append(clarabel.SecondOrderConeT(3))
    rows = sparse.csr_array((weight, (row, column)), (len(sides), len(size)))
    return rows, np.array(sides, dtype=float), cones


def _settings(seconds: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = max(seconds, 1e-3)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 100 * _TOLERANCE
    settings.reduced_tol_feas = 100 * _TOLERANCE
    return settings
