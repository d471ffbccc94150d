"""Pareto fronts: which points are on one, and which is the best compromise.

Points are rows, objectives are columns, and every objective is minimised.
"""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats


def on_front(points: Floats, tolerance: Floats | float = 0.0) -> Bools:
    """Which points no other beats. Of equal points the first counts, and one with a NaN never.

    A point also leaves if one that stays is nowhere worse by more than `tolerance`, which can
    differ by objective: solvers cannot tell such points apart.
    """
    known = np.flatnonzero(~np.isnan(points).any(axis=1))
    kept: list[int] = []
    # Whatever beats a point sorts before it.
    for row in known[np.lexsort(points[known].T[::-1])].tolist():
        if not (points[kept] <= points[row]).all(axis=1).any():
            kept.append(row)
    sessions = np.zeros(len(points), dtype=bool)
    sessions[kept] = True
    if np.any(tolerance):
        for row in reversed(kept):
            sessions[row] = False
            sessions[row] = not (points[sessions] <= points[row] + tolerance).all(axis=1).any()
    return sessions


def membership(front: Floats, weights: Sequence[float] | None = None) -> Floats:
    """Each point's fuzzy membership. They sum to 1, and the compromise has the largest.

    An objective satisfies fully at its best value on the front, not at all at its worst, and
    linearly in between. A point's membership is the weighted sum of these.
    """
    best, worst = front.min(axis=0), front.max(axis=0)
    satisfied = np.divide(worst - front, worst - best, out=np.ones_like(front), where=worst > best)
    weighted = satisfied @ (np.ones(front.shape[1]) if weights is None else np.array(weights))
    return np.asarray(weighted / weighted.sum())
