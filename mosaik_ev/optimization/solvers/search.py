"""Minimise one objective subject to the integer conditions.

The method is outer approximation (Duran and Grossmann, 1986). A mixed-integer linear program gives
the bound and the integers. Refinement with those integers fixed gives the plan, and the cuts for
the next round. Rounding and diving heuristics are tried first.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization.plan import Status
from mosaik_ev.optimization.solvers.branching import bound_by_branching
from mosaik_ev.optimization.solvers.highs import Highs
from mosaik_ev.optimization.solvers.refinement import Found, Gap, Refinement, better

_MOST_ROUNDS = 30
# The share of the late integers that is rounded after each part.
_DIVE = (0.6, 0.85, 0.95, 0.98, 1.0)
# Each attempt's penalty, leeway and parts.
_ATTEMPTS = ((0.001, 0.0, (1.0,)), (0.01, 0.5, _DIVE), (0.3, 1.0, _DIVE), (10.0, 1.5, _DIVE))
_MOST_RETREATS = 20
_ROUNDS_FOR_AIM = 4
_PATIENCE, _PROGRESS = 3, 0.9  # in so many rounds, a gap must fall to this share


class LateIntegers(Protocol):
    """Integers that are so numerous that they enter the program only if rounding them fails."""

    @property
    def are_pending(self) -> bool: ...

    def hold_at(self, point: Floats, share: float = 1.0) -> None:
        """Fix the program to the choices of a point whose first `share` is integral."""

    def ease(self, relaxed: Floats, leeway: float) -> None:
        """Lower the demands that are already unmet by `leeway` steps, as not all can round up."""

    def rounded(self, objective: Linear, relaxed: Found, penalty: float, share: float) -> Floats:
        """Return a point whose first `share` is integral. `penalty` keeps it near `relaxed`."""

    def forbid_rounding_up(self, relaxed: Floats, rounded: Floats) -> bool:
        """Exclude, by bounds, the choices that were rounded up. Returns whether there were any."""

    def least_cost(self, objective: Linear, relaxed: Found) -> float:
        """Return the least amount that integrality adds to the bound of the relaxation."""

    def declare(self) -> None:
        """Add them to the program."""

    def completed(self, point: Floats) -> Floats:
        """Return an integer-feasible point with the columns of these integers filled in."""


class Search:
    def __init__(self, refinement: Refinement, late: LateIntegers) -> None:
        self._refinement, self._late = refinement, late
        self.bound = -np.inf  # of the latest search, whether or not it found a point
        self._integers_timed_out = self._has_rounded = False

    @property
    def out_of_time(self) -> bool:
        return self._refinement.seconds_left == 0 or self._integers_timed_out

    def minimise(
        self,
        objective: Linear,
        gap: Callable[[Found], Gap],
        incumbent: Floats | None,
        start: Callable[[], Floats | None] = lambda: None,
    ) -> Found | None:
        """Return the best point that is found for `objective`, with its bound and status.

        `gap` gives the absolute gaps to reach at a point. The integers of `incumbent`, a point that
        is known to be feasible, are tried first. `start` gives another such point, which is asked
        for only if rounding the late integers misses the gap. None means that the problem is
        infeasible or, if `out_of_time`, that no point was found in time.
        """
        refinement = self._refinement
        refinement.set_objective(objective, gap)
        self._integers_timed_out = self._has_rounded = False
        relaxed = refinement.refine(diving=False)
        self.bound = relaxed.bound if relaxed else -np.inf
        if relaxed is None:
            return None
        if relaxed.feasible:
            is_open = relaxed.value - relaxed.bound > refinement.gap(relaxed).enough
            stalled = is_open and relaxed.status == "optimal"
            return replace(relaxed, status=self._why_stopped()) if stalled else relaxed
        has_integers = refinement.free_integers.any() or self._late.are_pending
        if not has_integers or relaxed.status == "time_limit":
            return relaxed if relaxed.whole else None
        if self._late.are_pending:
            relaxed = replace(
                relaxed, bound=relaxed.bound + self._late.least_cost(objective, relaxed)
            )
        best = None if incumbent is None else self.with_integers_of(incumbent, by_side=True)
        # The relaxed integers, rounded, are often good enough, and cost only a few pivots.
        good_enough = relaxed.bound + refinement.gap(relaxed).aim
        if not (refinement.pricing and best and best.feasible and best.value <= good_enough):
            best = self._rounded(relaxed.point, best, good_enough, by_side=True)
        is_good = best and best.feasible and best.value <= good_enough
        if self._has_rounded and not is_good and (point := start()) is not None:
            best = better(best, self.with_integers_of(point, by_side=True))
        return self._branch(relaxed, best)

    def _why_stopped(self) -> Status:
        return "time_limit" if self.out_of_time else "iteration_limit"

    def _branch(self, relaxed: Found, best: Found | None) -> Found | None:
        refinement, bound, gaps = self._refinement, relaxed.bound, []
        for round_ in range(_MOST_ROUNDS):
            gap = refinement.gap(replace(best or relaxed, duals=relaxed.duals))
            allowed = gap.aim if round_ < _ROUNDS_FOR_AIM and not refinement.pricing else gap.enough
            if best and best.feasible and best.value - bound <= allowed:
                break
            if not refinement.seconds_left:
                break
            if refinement.pricing and best and best.feasible:
                # No choice of integers closes what the pricing leaves open.
                gaps.append(best.value - bound)
                if len(gaps) > _PATIENCE and gaps[-1] > _PROGRESS * gaps[-1 - _PATIENCE]:
                    break
            if (round_ or self._has_rounded) and self._late.are_pending:
                self._late.declare()
            pending, changes = self._late.are_pending, refinement.changes
            if pending and not refinement.free_integers.any():
                continue
            refinement.ac_check.drop_trust_regions()
            refinement.add_first_cuts()
            # Some of the gap is left for what follows, and so is some of the time.
            own_gap = allowed * (0.4 if pending else 0.7)
            if best and best.feasible and not refinement.pricing:
                bound = max(bound, bound_by_branching(refinement, best.value - own_gap))
                if best.value - bound <= own_gap:
                    break
            whole = Highs(refinement.relaxation()).solve_integer(
                refinement.objective,
                seconds=gap.share_of_time * refinement.seconds_left / (1 + pending),
                gap=own_gap,
                start=self._late.completed(best.point) if best and best.feasible else None,
            )
            if whole.status == "infeasible" and refinement.ac_check.loosen():
                continue
            bound = max(bound, whole.bound)
            if whole.point is not None:
                refinement.learn_from(whole.point)
                if pending:
                    best = self._rounded(whole.point, best, bound + allowed)
                    continue
                best = better(best, self.with_integers_of(whole.point, by_side=False))
            self._integers_timed_out = whole.status == "time_limit"
            # With pricing, the duals of each plan are cuts too.
            is_same = changes == refinement.changes and not (refinement.pricing and gaps)
            if whole.status != "optimal" or is_same:
                break
        self.bound = bound
        if best is None:
            return None
        gap = refinement.gap(replace(best, duals=relaxed.duals))
        closed = best.feasible and best.value - bound <= gap.enough
        status: Status = "optimal" if closed else self._why_stopped()
        return replace(best, bound=min(bound, best.value), status=status)

    def _rounded(
        self, point: Floats, best: Found | None, good_enough: float, by_side: bool = False
    ) -> Found | None:
        """Fix the program's integers near `point`, and then round the late ones."""
        refinement = self._refinement
        with refinement.temporary_bounds():
            self._hold_integers(point, by_side)
            relaxed = refinement.refine(diving=True)
        if relaxed is None or relaxed.whole or not self._late.are_pending:
            return better(best, relaxed if relaxed and relaxed.whole else None)
        allowed = refinement.gap(relaxed).aim
        if by_side and relaxed.bound > good_enough - allowed / 2:
            return best  # other integers must be found first
        self._has_rounded = True
        for penalty, leeway, shares in _ATTEMPTS:
            self._late.ease(relaxed.point, leeway)
            best = better(best, self._dive(relaxed, penalty, shares))
            if not refinement.seconds_left or (
                best and best.feasible and best.value <= good_enough
            ):
                break
        return best

    def _dive(self, relaxed: Found, penalty: float, shares: tuple[float, ...]) -> Found | None:
        """Round one part at a time, and solve again so that the rest makes up for the error."""
        refinement = self._refinement
        found: Found | None = relaxed
        with refinement.temporary_bounds():
            self._hold(relaxed.point, refinement.free_integers & ~refinement.switches)
            for share in shares:
                found = found and self._round_part(found, penalty, share, len(shares) > 1)
        return found if found and found.whole else None

    def _round_part(
        self, relaxed: Found, penalty: float, share: float, persists: bool
    ) -> Found | None:
        """Round one part. If rounding up violates a limit, move that energy to other steps."""
        refinement, late = self._refinement, self._late
        for _ in range(_MOST_RETREATS if persists else 1):
            rounded = late.rounded(refinement.objective, relaxed, penalty, share)
            with refinement.temporary_bounds():
                late.hold_at(rounded, share)
                found = refinement.refine(diving=True)
            if found is not None:
                late.hold_at(rounded, share)
                return found
            if not late.forbid_rounding_up(relaxed.point, rounded):
                break
            if (found := refinement.refine(diving=True)) is None:
                break
            relaxed = found
        return None

    def with_integers_of(self, point: Floats, by_side: bool) -> Found | None:
        """Return the best point that has the integers of `point`."""
        with self._refinement.temporary_bounds():
            if self._late.are_pending:
                self._late.hold_at(point)
            self._hold_integers(self._late.completed(point) if by_side else point, by_side)
            return self._refinement.refine(diving=True)

    def _hold_integers(self, point: Floats, by_side: bool) -> None:
        """`by_side` sets each pair's switch by its larger side, not by the switch's own value."""
        program = self._refinement.program
        self._hold(point, self._refinement.free_integers)
        for pairs in self._refinement.pairs:
            pairs.fix_switches(program, pairs.switch >= (0 if by_side else len(point)), point)

    def _hold(self, point: Floats, which: Bools) -> None:
        program, columns = self._refinement.program, np.flatnonzero(which[: len(point)])
        program.lower[columns] = program.upper[columns] = point[columns].round()
