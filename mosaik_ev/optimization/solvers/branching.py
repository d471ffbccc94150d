"""A few nodes of branch and bound (Land and Doig, 1960), each solved from the last basis.

HiGHS's mixed-integer solver starts from nothing, which costs as much as many such nodes. Where the
relaxation has only a few fractional integers, branching on them often proves a known plan's gap.
"""

from contextlib import suppress

import numpy as np

from mosaik_ev.core.errors import SolverError
from mosaik_ev.optimization.solvers.refinement import INTEGRAL, Refinement

_MOST_NODES = 15
_MOST_FRACTIONAL = 6


def bound_by_branching(refinement: Refinement, wanted: float) -> float:
    """Return a lower bound of at least `wanted`, or minus infinity if a few nodes prove none."""
    program, integers = refinement.program, np.flatnonzero(refinement.free_integers)
    nodes, bound = [(program.lower[integers], program.upper[integers])], np.inf
    with refinement.temporary_bounds(), suppress(SolverError):
        for _ in range(_MOST_NODES):
            lower, upper = program.lower[integers], program.upper[integers] = nodes.pop()
            solution = refinement.highs.solve(refinement.objective, refinement.seconds_left)
            if solution.status == "time_limit":
                break
            if solution.point is not None and solution.bound < wanted:
                values = solution.point[integers]
                off = np.abs(values - values.round())
                if not 0 < (off > INTEGRAL).sum() <= _MOST_FRACTIONAL:
                    break
                is_chosen = np.arange(len(off)) == off.argmax()
                down = lower, np.where(is_chosen, np.floor(values), upper)
                up = np.where(is_chosen, np.ceil(values), lower), upper
                # The nearer side is taken first, since a failure is likelier there.
                nodes += [down, up] if values[off.argmax()] % 1 > 0.5 else [up, down]
            elif solution.point is not None:
                bound = min(bound, solution.bound)
            if not nodes:
                return bound if np.isfinite(bound) else -np.inf
    return -np.inf
