"""Pareto fronts: which points are on one, and which is the best compromise.

Points are rows, objectives are columns, and every objective is minimised.
"""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats


def on_front(points: Floats, tolerance: Floats | float = 0.0) -> Bools:
    """Return which points are non-dominated.

    Of equal points only the first counts, and a point with a NaN never does. A point is also
    dropped if a remaining one is nowhere worse by more than `tolerance`, which can differ by
    objective: solvers cannot tell such points apart.
    """
    known = np.flatnonzero(~np.isnan(points).any(axis=1))
    kept: list[int] = []
    # In lexicographic order, a point comes after every point that dominates it.
    for row in known[np.lexsort(points[known].T[::-1])].tolist():
        if not (points[kept] <= points[row]).all(axis=1).any():
            kept.append(row)
    remains = np.zeros(len(points), dtype=bool)
    remains[kept] = True
    if np.any(tolerance):
        for row in reversed(kept):
            remains[row] = False
            remains[row] = not (points[remains] <= points[row] + tolerance).all(axis=1).any()
    return remains


def membership(front: Floats, weights: Sequence[float] | None = None) -> Floats:
    """Return each point's fuzzy membership. They sum to 1; the best compromise has the largest.

    An objective's membership is 1 at its best value on the front, 0 at its worst, and linear in
    between. A point's is the weighted sum of these, normalised over the front. With equal weights
    this is the best compromise solution of Abido (2003).
    """
    best, worst = front.min(axis=0), front.max(axis=0)
    satisfied = np.divide(worst - front, worst - best, out=np.ones_like(front), where=worst > best)
    weighted = satisfied @ (np.ones(front.shape[1]) if weights is None else np.array(weights))
    return np.asarray(weighted / weighted.sum())
