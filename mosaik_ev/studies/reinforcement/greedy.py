"""A greedy choice of options, for networks whose mixed-integer program would take too long."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.studies.reinforcement.sites import Choice, Sites

_NOTHING = 1e-9
_TIGHT = 0.05  # a row with less headroom takes one saving in a round
_MOST_ROUNDS = 500
_MOST_WEIGHT = 1000
_MOST_MOVES = 400  # that one round looks at


def greedy(
    sites: Sites, matrix: sparse.csr_array, bound: Floats, allowed: Bools, start: Choice
) -> Choice:
    """Return a choice with `matrix @ taken <= bound`, or as near to that as it comes.

    It takes the options that remove most excess for their cost, and then the savings that add
    none. Where no single change helps, the rows that are not met get more weight. A round takes
    several options, if no two of them bear on the same row.
    """
    columns = matrix.tocsc()
    row, option = columns.indices, np.repeat(np.arange(len(allowed)), np.diff(columns.indptr))
    places = row.astype(np.int64) * len(sites.first) + sites.site[option]
    pair = np.unique(places, return_inverse=True)[1]
    chosen = np.array(start)

    def apart(score: Floats, matters: Bools) -> Iterator[int]:
        """Yield each site's best option in turn, unless it shares a row with an earlier one."""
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

    def removed_by_each(weight: Floats) -> tuple[Floats, Floats]:
        """Return the rows' excess, and the weighted excess that each option would remove."""
        taken = np.zeros(len(allowed))
        taken[chosen] = 1
        excess = matrix @ taken - bound
        without = excess[row] - np.bincount(pair, columns.data * taken[option])[pair]
        change = weight[row] * ((without + columns.data).clip(0) - without.clip(0))
        added = np.bincount(option, change, len(taken))
        return excess, added[chosen][sites.site] - added

    weight = np.ones(len(bound))
    for _ in range(_MOST_ROUNDS):
        excess, removed = removed_by_each(weight)
        dearer = (sites.cost - sites.cost[chosen][sites.site]).clip(1.0)
        is_unmet = excess > _NOTHING
        if moves := list(apart(allowed * (removed > _NOTHING) * removed / dearer, is_unmet)):
            chosen[sites.site[moves]] = moves
        elif is_unmet.any() and weight.max() < _MOST_WEIGHT:
            weight[is_unmet] *= 4
        else:
            break
    for _ in range(_MOST_ROUNDS):
        excess, removed = removed_by_each(weight)
        saving = sites.cost[chosen][sites.site] - sites.cost
        if not (moves := list(apart(allowed * (removed >= 0) * saving, excess > -_TIGHT))):
            break
        saved = chosen.copy()
        chosen[sites.site[moves]] = moves
        # Together they may break a row that had headroom for each.
        if (columns[:, chosen].sum(axis=1) - bound > excess.clip(0) + _NOTHING).any():
            chosen[:] = saved
            moves = list(apart(allowed * (removed >= 0) * saving, np.ones(len(bound), dtype=bool)))
            chosen[sites.site[moves]] = moves
    return tuple(chosen.tolist())
