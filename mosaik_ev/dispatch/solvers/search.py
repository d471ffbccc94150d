"""Minimise one objective: refine the linear model until it agrees with the truth at its optimum.

The truth is the curves and the AC power flow. With integers, the mixed-integer program gives
the bound and the integers, and refinement with those held fixed gives the plan.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from mosaik_ev.arrays import Bools, Floats
from mosaik_ev.dispatch.solvers.conic import solve_conic
from mosaik_ev.dispatch.solvers.curves import Curves
from mosaik_ev.dispatch.solvers.highs import Highs
from mosaik_ev.dispatch.solvers.pairs import Pairs
from mosaik_ev.dispatch.solvers.program import Linear, Program, Solution

_MOST_ROUNDS = 300
_ROUNDS_FOR_AIM = 40
_ROUNDS_BEFORE_INTEGERS = 12
_MOST_INTEGER_ROUNDS = 30
_INTEGER_ROUNDS_FOR_AIM = 4
_CENTRE_WEIGHT = 0.6

Status = Literal["optimal", "time_limit", "iteration_limit"]


class Truth(Protocol):
    """The part of the problem that the program only approximates."""

    def observe(self, point: Floats) -> tuple[Floats, bool]:
        """The point with its true dependent values, and whether it keeps the limits."""

    def is_stale(self) -> bool:
        """Whether an approximation held the last observed point back where the truth does not."""

    def tighten(self) -> int:
        """Mend the program at the last observed point. Returns the number of changes."""

    def is_steady(self) -> bool:
        """Whether the program underestimates a smooth truth, so that means of points are useful."""

    def deepen(self) -> None:
        """Learn from the last observed point, which is no optimum of the program."""

    def let_go(self) -> bool:
        """Undo what only served convergence. Returns whether there was any."""

    def loosen(self) -> bool:
        """Undo what may have made the program infeasible. Returns whether there was any."""


@dataclass(frozen=True, eq=False)
class Found:
    point: Floats  # with true values
    value: float
    bound: float
    duals: Floats
    feasible: bool
    status: Status = "optimal"


@dataclass(frozen=True)
class Gap:
    aim: float  # worth some more rounds
    enough: float
    share_of_time: float  # of what is left, for the search among integers


@dataclass(frozen=True, eq=False)
class Held:
    """A limit on a sum that may contain curves or losses, so that only the truth can judge it."""

    total: Linear
    row: int
    tolerance: float


class Search:
    def __init__(
        self,
        program: Program,
        curves: Curves,
        pairs: Sequence[Pairs],
        truth: Truth,
        seconds: float,
        prefers_conic: bool,
    ) -> None:
        self.program, self.curves, self.pairs, self.truth = program, curves, pairs, truth
        self.held: list[Held] = []
        self.solvers: set[str] = set()
        self._highs = Highs(program)
        self._deadline = time.monotonic() + seconds
        self._prefers_conic = prefers_conic and not curves.cube.any()
        self._largest = program.upper.copy()
        self._has_tangents = np.zeros(len(curves), dtype=bool)
        self._changes = 0
        self._integers_timed_out = False
        self._curves_exact = False

    @property
    def out_of_time(self) -> bool:
        return self._seconds_left() == 0 or self._integers_timed_out

    @property
    def has_free_integers(self) -> bool:
        return bool(self._free_integers().any())

    def minimise(
        self, objective: Linear, gap: Callable[[Found], Gap], incumbent: Floats | None
    ) -> Found | None:
        """None means infeasible, or, if `out_of_time`, that there was no time for any point.

        The integers of `incumbent`, a point that is known to be feasible, are tried first.
        """
        self._objective, self._gap = objective, gap
        self._used = self._curves_in([objective, *(held.total for held in self.held)])
        self._integers_timed_out = False
        relaxed = self._refine(diving=False)
        if relaxed is None or (relaxed.feasible and self._is_whole(relaxed.point)):
            return relaxed
        if not self.has_free_integers or relaxed.status == "time_limit":
            return relaxed if self._is_whole(relaxed.point) else None
        best = None if incumbent is None else self._with_integers_of(incumbent, by_side=True)
        if self._is_whole(relaxed.point, pairs_too=False):
            best = _better(best, self._with_integers_of(relaxed.point, by_side=True))
        return self._branch(relaxed, best)

    def _branch(self, relaxed: Found, best: Found | None) -> Found | None:
        bound = relaxed.bound
        status: Status = "iteration_limit"
        for round_ in range(_MOST_INTEGER_ROUNDS):
            gap = self._gap(replace(best or relaxed, duals=relaxed.duals))
            allowed = gap.aim if round_ < _INTEGER_ROUNDS_FOR_AIM else gap.enough
            if best and best.feasible and best.value - bound <= allowed:
                break
            self.truth.let_go()
            self._add_first_tangents()
            start = best.point if best and best.feasible else None
            # Some of the gap is left for the curves, and some of the time for the last plan.
            seconds = gap.share_of_time * self._seconds_left()
            whole = self._highs.solve_integer(self._objective, seconds, 0.7 * allowed, start)
            if whole.status == "infeasible" and self.truth.loosen():
                continue
            bound, changes = max(bound, whole.bound), self._changes
            if whole.point is not None:
                self._tighten(whole.point, observed=False)
                best = _better(best, self._with_integers_of(whole.point, by_side=False))
            if whole.status == "time_limit":
                self._integers_timed_out, status = True, "time_limit"
            if whole.status != "optimal" or changes == self._changes:
                break
        if best is None:
            return None
        gap = self._gap(replace(best, duals=relaxed.duals))
        closed = best.feasible and best.value - bound <= gap.enough
        return replace(best, bound=min(bound, best.value), status="optimal" if closed else status)

    def _with_integers_of(self, point: Floats, by_side: bool) -> Found | None:
        program = self.program
        free = np.flatnonzero(self._free_integers()[: len(point)])
        program.lower[free] = program.upper[free] = point[free].round()
        for pairs in self.pairs:
            unset = pairs.switch >= (0 if by_side else len(point))
            pairs.fix_switches(program, unset, point)
        try:
            return self._refine(diving=True)
        finally:
            switches = np.concatenate([free, *(p.switch[p.switch >= 0] for p in self.pairs)])
            program.lower[switches], program.upper[switches] = 0, 1

    def _refine(self, diving: bool) -> Found | None:
        best: Found | None = None
        centre: Found | None = None
        for round_ in range(_MOST_ROUNDS):
            solution = self._solve()
            if solution.status == "infeasible" and self.truth.loosen():
                continue
            if solution.point is None:
                if solution.status == "time_limit":
                    return best and replace(best, status="time_limit")
                return best if best and best.feasible else None
            point = solution.point
            found = self._judge(solution)
            misused = self._switch_misused(point, diving)
            if self.has_free_integers and not misused and not self._is_whole(point):
                if round_ >= _ROUNDS_BEFORE_INTEGERS or not self._tighten(point):
                    return found
                continue
            gap = self._gap(found)
            allowed = gap.aim if round_ < _ROUNDS_FOR_AIM else gap.enough
            settled = not self.truth.is_stale()
            if settled and found.feasible and abs(found.value - found.bound) <= allowed:
                return found
            best = _better(best, found)
            if not self._tighten(point) and not misused:
                closed = found.feasible and found.value - found.bound <= gap.enough
                return found if closed else replace(best or found, status="iteration_limit")
            centre = self._between(centre, found) if self.truth.is_steady() else None
            best = replace(_better(best, centre) or found, bound=found.bound, duals=found.duals)
            if settled and best.feasible and 0 <= best.value - best.bound <= allowed:
                return best
        return best and replace(best, status="iteration_limit")

    def _between(self, centre: Found | None, found: Found) -> Found:
        """Vertices zigzag around a smooth optimum. Their running mean gets there much sooner."""
        if centre is None or self.has_free_integers:
            return found
        point = found.point.copy()
        shared = len(centre.point)
        weight = _CENTRE_WEIGHT if centre.feasible else _CENTRE_WEIGHT / 2
        point[:shared] += weight * (centre.point - point[:shared])
        middle = self._judge(Solution("optimal", point, found.bound, found.duals))
        self.truth.deepen()
        return middle

    def _solve(self) -> Solution:
        if self._prefers_conic and self._used.any() and not self.has_free_integers:
            seconds = self._seconds_left()
            solution = solve_conic(self.program, self.curves, self._used, self._objective, seconds)
            if solution is not None:
                self.solvers.add("Clarabel")
                self._curves_exact = True
                return solution
        self._add_first_tangents()
        self.solvers.add("HiGHS")
        self._curves_exact = False
        return self._highs.solve(self._objective, self._seconds_left())

    def _judge(self, solution: Solution) -> Found:
        assert solution.point is not None
        point, within_limits = self.truth.observe(solution.point)
        point[self.curves.height] = self.curves.values(point)
        upper = self.program.row_upper
        feasible = (
            within_limits
            and not any(pairs.misused(solution.point).any() for pairs in self.pairs)
            and self._is_whole(solution.point)
            and all(
                held.total.at(point) - held.total.constant <= upper[held.row] + held.tolerance
                for held in self.held
            )
        )
        return Found(point, self._objective.at(point), solution.bound, solution.duals, feasible)

    def _tighten(self, point: Floats, observed: bool = True) -> int:
        if not observed:
            self.truth.observe(point)
        changes = self.truth.tighten()
        if not (observed and self._curves_exact):
            changes += self.curves.add_tangents(self.program, point, self._used)
        self._changes += changes
        return changes

    def _switch_misused(self, point: Floats, diving: bool) -> int:
        added = 0
        for pairs in self.pairs:
            misused = pairs.misused(point)
            added += pairs.add_switches(self.program, misused, self._largest)
            if diving:
                pairs.fix_switches(self.program, misused, point)
        self._changes += added
        return added

    def _is_whole(self, point: Floats, pairs_too: bool = True) -> bool:
        """Whether the model's own integers are whole, and no pair is misused."""
        own = point[: len(self._largest)][self.program.integer[: len(self._largest)]]
        if np.abs(own - own.round()).max(initial=0) > 1e-7:
            return False
        return not (pairs_too and any(pairs.misused(point).any() for pairs in self.pairs))

    def _add_first_tangents(self) -> None:
        bare = self._used & ~self._has_tangents
        if bare.any():
            self.curves.add_first_tangents(self.program, bare)
            self._has_tangents |= bare

    def _curves_in(self, totals: Sequence[Linear]) -> Bools:
        return np.isin(self.curves.height, np.concatenate([total.columns for total in totals]))

    def _free_integers(self) -> Bools:
        return self.program.integer & (self.program.lower < self.program.upper)

    def _seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)


def _better(old: Found | None, new: Found | None) -> Found | None:
    """A feasible point beats an infeasible one; of two infeasible ones, the later is closer."""
    if old is None or new is None:
        return old or new
    new_value = new.value if new.feasible else math.inf
    return old if old.feasible and old.value <= new_value else new
