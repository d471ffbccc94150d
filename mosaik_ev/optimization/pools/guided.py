"""The pooled search where supply is scarce, and the guess has nearly solved the problem.

Column generation would take most of its rounds to prove what is known from the relaxation. So its
bounds and prices are used. Where they leave a gap, a search ends once new plans no longer help,
and the gap is reported as it stands.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.linear import Linear
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.decomposition.requirements import Stage
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.exchange_rate import Trade
from mosaik_ev.optimization.pools.columns import Columns
from mosaik_ev.optimization.pools.fitting import fitted_plans
from mosaik_ev.optimization.pools.guess import Guess
from mosaik_ev.optimization.pools.pooling import Pools
from mosaik_ev.optimization.pools.search import PooledSearch
from mosaik_ev.optimization.solvers.program import Program, Solution
from mosaik_ev.optimization.solvers.refinement import Found, Gap
from mosaik_ev.scenario.settings import Weights

_PATIENCE, _LEAST_GAIN = 2, 1e-3  # the rounds in which new plans must gain this share
_MOST_ROUNDS = 20
_MOST_PROBES, _PROBED_SHARE = 8, 0.03  # of the way from the present point
_MOST_MOVES = 2  # of the worst shares in a round; they begin near their optimum
_MOST_MISSES = 3  # rounds in which no mix fits a commitment
_MOST_COMMITMENTS = 4  # that are tried for one objective


class _GuidedColumns(Columns):
    """Once new plans no longer help, the mix's own value is *assumed* to be the bound."""

    def begin(self, known: float, guess: Guess | None, scale: float) -> None:
        """Begin a search for an objective that is at least `known`, from this guess's prices."""
        self.proven, self.assumed, self.refinements = known, known, 0
        self._free, self._strictness = self._free_integers(), max(self._strictness, 1)
        self.responses.most_moves = _MOST_MOVES
        if guess:
            self._guess, self._guessed = guess, None
            self.use_guess(scale)

    def free_optimum(self, objective: Linear) -> Floats | None:
        """Return what the rest of the model does at the guess's prices, with any pools' power."""
        priced = self._at_guess(objective, self._scale) if self._scale else None
        return priced.point if priced else None

    def add_fitted_plans(self, guess: Guess) -> None:
        for each in (guess, *(least.guess for least in guess.least.values())):
            for schedule in fitted_plans(self.pools, each.vehicle_kw):
                self._add(schedule, np.arange(self.pools.mixed_blocks))

    def add_short_plans(self) -> None:
        if not (self._guess and self._guess.least):  # or the fitted plans take their place
            super().add_short_plans()

    def forget(self) -> None:
        super().forget()
        self._values, self._misses, self.refinements = list[float](), 0, self.refinements + 1
        if self.refinements > 1:
            self.drop_guess()

    def priced(self, solution: Solution, objective: Linear, enough: float) -> Solution:
        if not self._is_engaged or solution.point is None:
            return solution
        if not self.holds(solution.point):
            self._misses += 1
            if self._misses > _MOST_MISSES and self._free_integers() < self._free:
                return Solution("infeasible")  # or too far from the guess to be worth the rounds
            return super().priced(solution, objective, enough)
        value, values = solution.bound, self._values
        is_first = not enough and self._scale is None  # the gap is not known yet, and may be met
        if np.isfinite(self.assumed) and (is_first or value - self.assumed <= enough):
            self._has_changed = is_first
            return replace(solution, bound=min(self.assumed, value))
        gained = values[-_PATIENCE] - value if len(values) >= _PATIENCE else np.inf
        if gained < max(enough, _LEAST_GAIN * abs(value)) or len(values) >= _MOST_ROUNDS:
            if self._free_integers() >= self._free:
                self.assumed = value
            return solution
        values.append(value)
        bound = super().priced(solution, objective, enough).bound
        if self.refinements == 1:  # later ones are within trust regions, or have fixed integers
            self.assumed = self.proven = max(self.proven, bound)
        return replace(solution, bound=min(max(bound, self.proven), value))

    def _free_integers(self) -> int:
        return int((self._program.integer & (self._program.lower < self._program.upper)).sum())


class GuidedSearch(PooledSearch):
    columns: _GuidedColumns
    _columns_type = _GuidedColumns

    def __init__(
        self, pools: Pools, blocks: Blocks, program: Program, seconds: float, guess: Guess
    ) -> None:
        super().__init__(pools, blocks, program, seconds, guess)
        self.columns.add_fitted_plans(guess)
        measures = {
            Stage.WORST: blocks.drivers.evenly,
            Stage.TOTAL: blocks.drivers.by_priority,
            Stage.KEEP: self.model.shortfalls[Need.END_ENERGY],
        }
        self._relaxed = {measures[stage]: least for stage, least in guess.least.items()}
        self._guess, self._is_for_cost = guess, False

    def _minimise(self, weights: Weights, last: bool, must_hold: bool = False) -> bool:
        if must_hold and self._guess.least:  # not even the relaxation can meet every need
            return False
        self._is_for_cost = weights == {"cost": 1.0}
        try:
            return super()._minimise(weights, last, must_hold)
        finally:
            self._is_for_cost = False

    def _meet(self, need: Need) -> None:
        if need is not Need.END_ENERGY or not Trade.of(self.blocks, self.missed).totals:
            super()._meet(need)

    def _search(
        self, objective: Linear, gap: Callable[[Found], Gap], easing: bool = False
    ) -> Found | None:
        columns, least = self.columns, self._relaxed.get(objective)

        def asked(found: Found) -> Gap:
            own = gap(found)
            aim = max(own.aim, least.accuracy_kwh if least else 0.0)
            return replace(own, aim=aim, enough=max(aim, own.enough))

        def accepted(found: Found) -> Gap:
            is_over = columns.refinements > 1 + _MOST_COMMITMENTS
            return Gap(1e30, 1e30, 1) if is_over else asked(found)

        guess, scale = (least.guess if least and any(least.guess.unmet_prices) else None), 1.0
        if self._is_for_cost:
            guess, scale = self._guess, self._typical_price(self.model.terms["cost"])
        columns.begin(self._known(objective), guess, scale)
        self._add_missing_cuts(objective)
        is_first = self.found is None and not (easing or self._is_for_cost)
        found = self._with_units_on(objective, gap) if is_first else None
        found = found or super()._search(objective, accepted, easing)
        columns.drop_guess()
        # A bound above the assumed one is that of branch and bound, which needs no assumption.
        if columns.proven < columns.assumed and self.search.bound <= columns.assumed:
            self.search.bound = columns.proven
        if found and found.status == "optimal":
            is_open = found.value - self.search.bound > asked(found).enough
            return replace(found, status="iteration_limit") if is_open else found
        return found

    def _add_missing_cuts(self, objective: Linear) -> None:
        """Cut the limits that bind at the guess, or its prices would give a poor bound.

        A limit that the mixes have only touched has no cut yet.
        """
        for _ in range(_MOST_PROBES):
            count = len(self.ac_check.cuts.step)
            if not (self.found and count) or (far := self.columns.free_optimum(objective)) is None:
                return
            point = _PROBED_SHARE * far
            point[: len(self.found.point)] += (1 - _PROBED_SHARE) * self.found.point
            self.ac_check.observe(point)
            self.ac_check.deepen()
            if len(self.ac_check.cuts.step) == count:
                return

    def _with_units_on(self, objective: Linear, gap: Callable[[Found], Gap]) -> Found | None:
        """Find a first point with every unit running, which mostly serves the needs best."""
        with self.refinement.temporary_bounds():
            for block in self.blocks.units:
                if block.on:
                    self.program.lower[block.on.columns] = self.program.upper[block.on.columns]
            found = super()._search(objective, gap)
        return found if found and found.feasible else None

    def _known(self, objective: Linear) -> float:
        """Return the relaxation's bound, if it held the earlier measures no more tightly."""
        for measure, least in self._relaxed.items():
            if measure is objective:
                return least.bound_kwh
            held_kwh = self.program.row_upper[self._rows[measure]] if measure in self._rows else 0
            if held_kwh > least.held_kwh * (1 + 1e-6) + 1e-6:
                break
        return -np.inf
