"""A greedy choice of options, for networks whose mixed-integer program would take too long."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.studies.reinforcement.sites import Choice, Sites

_NOTHING = 1e-9
_MOST_MOVES = 400  # that one round looks at


def greedy(
    sites: Sites, matrix: sparse.csr_array, bound: Floats, allowed: Bools, start: Choice
) -> Choice | None:
    """Return a choice with `matrix @ taken <= bound`, or None if no single change leads on.

    It takes the options that remove most excess for their cost, and then the savings that leave
    none. A round takes several, if no two of them bear on the same row.
    """
    columns = matrix.tocsc()
    row, option = columns.indices, np.repeat(np.arange(len(allowed)), np.diff(columns.indptr))
    places = row.astype(np.int64) * len(sites.first) + sites.site[option]
    pair = np.unique(places, return_inverse=True)[1]
    chosen = np.array(start)

    def apart(score: Floats, matters: Bools) -> Iterator[int]:
        """Yield the best option of each site in turn, unless it shares a row with an earlier one."""
        ranked = np.flatnonzero(score > 0)
        ranked = ranked[np.argsort(-score[ranked], kind="stable")]
        ranked = ranked[np.sort(np.unique(sites.site[ranked], return_index=True)[1])]
        busy = np.zeros(len(bound), dtype=bool)
        for new in ranked[:_MOST_MOVES].tolist():
            old = chosen[sites.site[new]]
            rows: Ints = np.concatenate(
                [row[slice(*columns.indptr[o : o + 2])] for o in (new, old)]
            )
            if not busy[rows].any():
                busy[rows] = matters[rows]
                yield new

    while True:
        taken = np.zeros(len(allowed))
        taken[chosen] = 1
        excess = matrix @ taken - bound
        without = excess[row] - np.bincount(pair, columns.data * taken[option])[pair]
        added = np.bincount(option, (without + columns.data).clip(0) - without.clip(0), len(taken))
        removed = added[chosen][sites.site] - added
        dearer = sites.cost - sites.cost[chosen][sites.site]
        if is_met := (excess <= _NOTHING).all():
            moves = list(
                apart(-dearer * allowed * (removed > -_NOTHING), np.ones(len(bound), bool))
            )
        else:
            score = removed * allowed * (removed > _NOTHING) / dearer.clip(1.0)
            moves = list(apart(score, excess > _NOTHING))
        if not moves:
            return tuple(chosen.tolist()) if is_met else None
        before = excess.clip(0).sum()
        for some in (moves, moves[:1]):  # together they may break a row that had headroom
            trial = chosen.copy()
            trial[sites.site[some]] = some
            if (columns[:, trial].sum(axis=1) - bound).clip(0).sum() < before + is_met * _NOTHING:
                break
        chosen = trial
