"""The cheapest options that meet linear conditions, as a mixed-integer program for HiGHS."""

import copy
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.studies.reinforcement.greedy import greedy
from mosaik_ev.studies.reinforcement.sites import Choice, Sites

Failure = tuple[int, str, str]  # a stage, a kind of failure and its element

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "mip_rel_gap": 0.01,
    "mip_max_nodes": 200,  # not a time limit, so that the answer does not depend on the machine
}
_MOST_OPTIONS = 1500  # for HiGHS, which takes half a minute for 20,000
_MOST_CHANGES = 16
_TIE_BREAK = 1e-3  # of the currency, for each place that an option has in its site's list


@dataclass(frozen=True, eq=False)
class Cut:
    """A condition that one run has shown: `excess` plus the chosen options' `effect` is at most 0.

    An option that is not listed has no effect.
    """

    failure: Failure
    excess: float
    options: Ints
    effect: Floats
    doubt: Floats  # the size of the part of each effect that is only an estimate
    is_guess: bool = False  # it suffices, but may well ask for more than is needed


class Selection:
    """The cuts, with each doubtful effect taken as better by the share `optimism` of itself.

    A row's `matrix @ taken` must be at most its `bound`, where a site's first option counts 0.
    """

    def __init__(
        self, sites: Sites, cuts: Sequence[Cut], optimism: Floats | float, allowed: Bools
    ) -> None:
        self.sites, self.failures, self._allowed = sites, [cut.failure for cut in cuts], allowed
        starts = np.cumsum([0, *(len(cut.options) for cut in cuts)])
        options, effect, doubt = (
            np.concatenate([np.zeros(0, np.int64), *(getattr(cut, name) for cut in cuts)])
            for name in ("options", "effect", "doubt")
        )
        effect = effect - np.repeat(np.broadcast_to(optimism, len(cuts)), np.diff(starts)) * doubt
        effects = sparse.csr_array((effect, options, starts), (len(cuts), len(allowed)))
        unchanged = effects[:, sites.first]
        self.matrix = sparse.csr_array((effects - unchanged[:, sites.site]).multiply(allowed))
        self.matrix.eliminate_zeros()
        self.bound = -np.array([cut.excess for cut in cuts]) - unchanged.sum(axis=1)

    @property
    def is_large(self) -> bool:
        return len(np.unique(self.matrix.indices)) > _MOST_OPTIONS

    def only(self, kept: Bools) -> "Selection":
        other = copy.copy(self)
        other.matrix, other.bound = self.matrix[np.flatnonzero(kept)], self.bound[kept]
        other.failures = list(compress(self.failures, kept))
        return other

    def met_by(self, choice: Choice) -> Bools:
        return np.asarray(self.matrix @ self._taken(choice) <= self.bound + 1e-7)

    def out_of_reach(self) -> set[Failure]:
        """Return the failures whose cuts the best option of every site would not meet."""
        entries = self.matrix.tocoo()
        pairs = entries.row.astype(np.int64) * len(self.sites.first) + self.sites.site[entries.col]
        _, first, pair = np.unique(pairs, return_index=True, return_inverse=True)
        best = np.zeros(len(first))
        np.minimum.at(best, pair, entries.data)
        reach = np.bincount(entries.row[first], best, len(self.bound))
        return {self.failures[row] for row in np.flatnonzero(reach > self.bound)}

    def in_conflict(self) -> set[Failure]:
        """Return the fewest failures that must be accepted so that the other cuts can be met."""
        failures = list(dict.fromkeys(self.failures))
        column = np.array([failures.index(failure) for failure in self.failures])
        worst = self.matrix.maximum(0).sum(axis=1) - self.bound + 1
        waived = sparse.csr_array((-worst, (np.arange(len(column)), column)))
        found = self._solve(np.zeros(len(self._allowed)), [], waived)
        accepted = np.ones(len(failures), bool) if found is None else found[len(self._allowed) :]
        return {failure for failure, is_so in zip(failures, accepted, strict=True) if is_so}

    def sufficient(self, start: Choice) -> Choice | None:
        """Return the cheapest choice that meets the cuts. A large one is built up from `start`."""
        if not self.is_large:
            return self.cheapest()
        differences = _tap_differences(self.sites)
        taps = np.array([*differences, *(-row for row in differences)]).reshape(
            -1, self.matrix.shape[1]
        )
        matrix = sparse.vstack([self.matrix, sparse.csr_array(taps)], format="csr")
        bound = np.r_[self.bound, np.zeros(len(taps))]
        return greedy(self.sites, matrix, bound, self._allowed, start)

    def cheapest(
        self, near: Choice | None = None, most_cost: float = np.inf, tried: Iterable[Choice] = ()
    ) -> Choice | None:
        """Return the cheapest choice that meets the cuts and is not `tried`, if there is one.

        It differs from `near` at a few sites at most, and costs no more than `most_cost`.
        """
        sites, rows = self.sites, []
        for choice in tried:
            weights, count = self._changes(choice)
            rows.append((-weights, count - 1.0))
        if near is not None:
            weights, count = self._changes(near)
            rows += [(weights, _MOST_CHANGES - count), (sites.cost, most_cost)]
        order = np.arange(len(sites.cost)) - sites.first[sites.site]
        found = self._solve(sites.cost + _TIE_BREAK * order, rows, keep=near)
        if found is None:
            return None
        chosen = sites.first.copy()
        chosen[sites.site[found]] = np.flatnonzero(found)
        return self._without_needless(tuple(chosen.tolist()), set(tried))

    def _without_needless(self, choice: Choice, tried: Collection[Choice]) -> Choice:
        """The solver's gap can leave a measure that no cut asks for."""
        columns, headroom = self.matrix.tocsc(), self.bound - self.matrix @ self._taken(choice)
        for option in sorted(
            set(choice) - set(self.sites.nothing), key=lambda o: -self.sites.cost[o]
        ):
            own = slice(*columns.indptr[option : option + 2])
            rows, effect = columns.indices[own], columns.data[own]
            if (headroom[rows] + effect >= 0).all():
                less = changed(self.sites, choice, self.sites.first[self.sites.site[option]])
                if less not in tried and taps_agree(self.sites, less):
                    choice = less
                    headroom[rows] += effect
        return choice

    def _taken(self, choice: Choice) -> Floats:
        taken = np.zeros(len(self._allowed))
        taken[list(choice)] = 1
        return taken

    def _changes(self, choice: Choice) -> tuple[Floats, float]:
        """A choice differs from this one at `weights @ taken + count` sites."""
        is_built = np.array(choice) != self.sites.first
        return np.where(is_built[self.sites.site], -self._taken(choice), 1.0), float(is_built.sum())

    def _solve(
        self,
        cost: Floats,
        rows: list[tuple[Floats, float]],
        waived: sparse.csr_array | None = None,
        keep: Choice | None = None,
    ) -> Bools | None:
        """Return which options are taken, and then which of the `waived` columns, at 1 each."""
        sites, count = self.sites, 0 if waived is None else waived.shape[1]
        useful = np.zeros(len(cost), dtype=bool)
        useful[self.matrix.indices[self.matrix.data < 0]] = True
        for difference in _tap_differences(sites):
            rows = [*rows, (difference, 0.0), (-difference, 0.0)]
            useful |= difference != 0
        useful[list(keep or ())] = True
        useful[sites.first] = False
        columns = np.flatnonzero(useful & self._allowed)
        used, site = np.unique(sites.site[columns], return_inverse=True)
        one_each = sparse.csr_array(
            (np.ones(len(columns)), (site, np.arange(len(columns)))), (len(used), len(columns))
        )
        others = np.array([weights[columns] for weights, _ in rows]).reshape(
            len(rows), len(columns)
        )
        matrix = sparse.vstack([self.matrix[:, columns], one_each, sparse.csr_array(others)])
        upper = np.r_[self.bound, np.ones(len(used)), [bound for _, bound in rows]]
        if waived is not None:
            waived.resize((matrix.shape[0], count))
            matrix = sparse.hstack([matrix, waived])
        found = np.zeros(len(cost) + count, dtype=bool)
        if matrix.shape[1] == 0:
            return found if (upper >= 0).all() else None
        taken = _binary_program(np.r_[cost[columns], np.ones(count)], matrix.tocsr(), upper)
        if taken is None:
            return None
        found[np.r_[columns, len(cost) + np.arange(count)]] = taken
        return found


def _binary_program(cost: Floats, matrix: sparse.csr_array, upper: Floats) -> Bools | None:
    """Minimise `cost @ x` with `matrix @ x <= upper`. Return None if no such x is found."""
    highs, width = highspy.Highs(), len(cost)
    for option in _OPTIONS.items():
        highs.setOptionValue(*option)
    columns = np.arange(width, dtype=np.int32)
    highs.addVars(width, np.zeros(width), np.ones(width))
    highs.changeColsCost(width, columns, cost)
    highs.changeColsIntegrality(width, columns, np.ones(width, dtype=np.uint8))
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(len(upper), np.full(len(upper), -np.inf), upper, *entries)
    highs.run()
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return np.array(highs.getSolution().col_value) > 0.5


def changed(sites: Sites, choice: Choice, option: int) -> Choice:
    place = sites.site[option]
    return (*choice[:place], int(option), *choice[place + 1 :])


def taps_agree(sites: Sites, choice: Choice) -> bool:
    return all(row[list(choice)].sum() == 0 for row in _tap_differences(sites))


def _tap_differences(sites: Sites) -> list[Floats]:
    """Transformers in parallel must change their taps alike, or a current would circulate."""
    rows = []
    for one, other in sites.parallel_pairs:
        shift = np.round(200 * np.log(sites.ratio / sites.ratio[sites.first[sites.site]]))
        rows.append(shift * ((sites.site == one) * 1.0 - (sites.site == other)))
    return rows
