"""Add cuts to the linear program until its optimum agrees with the nonlinear model.

This is the cutting-plane method (Kelley, 1960). The nonlinear model consists of the convex curves
and the AC power flow. Integers are relaxed to their bounds here.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.linear import NOTHING, Linear
from mosaik_ev.optimization.plan import Status
from mosaik_ev.optimization.solvers.conic import Hessian, solve_conic
from mosaik_ev.optimization.solvers.curves import Curves
from mosaik_ev.optimization.solvers.highs import Highs
from mosaik_ev.optimization.solvers.pairs import Pairs
from mosaik_ev.optimization.solvers.program import Program, Solution

INTEGRAL = 1e-7  # how far an integer may be from a whole number
_MOST_ROUNDS, _MOST_PRICED_ROUNDS = 300, 80
_ROUNDS_FOR_AIM = 40
_ROUNDS_BEFORE_INTEGERS = 12
_ROUNDS_BEFORE_SETTLING = 5
_MOST_SETTLINGS = 3
_ROUNDS_PER_NEWTON = 10
_COLUMNS_PER_ROUND = 600
_NEWTON_STEPS, _MOST_NEWTON_STEPS = 3, 5  # the further ones only to get within the limits
_CENTRE_WEIGHT = 0.6
_SHARE_FOR_COLUMNS = 0.6  # of the gap; the rest is left for the cuts


class FeasibilityCheck(Protocol):
    """The AC feasibility check: the part of the problem that the program only approximates."""

    def observe(self, point: Floats) -> tuple[Floats, bool]:
        """Return the point with its exact dependent values, and whether it keeps the limits."""

    def is_stale(self) -> bool:
        """Whether a cut binds at the last observed point although the AC model would not."""

    def tighten(self) -> int:
        """Add or renew cuts at the last observed point. Returns the number of changes."""

    def settle(self) -> bool:
        """Set a trust region at the last point to close its balances. Returns whether it did."""

    def is_steady(self) -> bool:
        """Whether the cuts underestimate a smooth function, so that averaging points helps."""

    def deepen(self) -> None:
        """Add cuts at the last observed point, which is not an optimum of the program."""

    def hessian(self, duals: Floats) -> Hessian | None:
        """Return the approximate Hessian at the last observed point, or None if it is too large."""

    def drop_trust_regions(self) -> bool:
        """Remove the trust regions, which only serve convergence. Returns whether any existed."""

    def loosen(self) -> bool:
        """Undo what may have made the program infeasible. Returns whether there was any."""


class Pricing(Protocol):
    """Column generation: the program has only some of the columns, and this finds the others."""

    @property
    def penalty(self) -> Linear:
        """The cost of the slack variables that stand in for missing columns."""

    def holds(self, point: Floats) -> bool:
        """Whether a point does without those slack variables."""

    def prepare(self, latest: Floats) -> None:
        """Begin a round. `latest` is the point of the one before, with its exact values."""

    def priced(self, solution: Solution, objective: Linear, enough: float) -> Solution:
        """Return a solution with the bound and the status that it has among all columns.

        No columns are sought while the bound is within `enough` of the solution's value.
        """

    def with_duals(self, solution: Solution) -> Solution:
        """Return a solution with the duals that prove its bound. Few columns give poor ones."""

    def extend(self) -> int:
        """Add columns that improve the last solution. Returns the number of changes."""

    def forget(self) -> None:
        """Drop the bounds so far, because the program is about to be loosened."""

    def relaxed(self) -> Program:
        """Return a relaxation of the program with all columns."""


@dataclass(frozen=True, eq=False)
class Found:
    """A solution, evaluated in the nonlinear model. It is `whole` if it is integer feasible."""

    point: Floats  # with the exact values of the curves and the power flow
    value: float
    bound: float
    duals: Floats
    within_limits: bool
    whole: bool
    status: Status = "optimal"

    @property
    def feasible(self) -> bool:
        return self.within_limits and self.whole


@dataclass(frozen=True)
class Gap:
    aim: float  # the gap that some extra rounds try to reach
    enough: float  # the gap that counts as optimal
    share_of_time: float  # of the remaining time, for the mixed-integer search


@dataclass(frozen=True, eq=False)
class Held:
    """A limit on a sum that may contain curves or losses, so it is checked on the exact values."""

    total: Linear
    row: int
    tolerance: float


class Refinement:
    def __init__(
        self,
        program: Program,
        curves: Curves,
        pairs: Sequence[Pairs],
        ac_check: FeasibilityCheck,
        seconds: float,
        prefers_conic: bool,
        is_whole: Callable[[Floats], bool],
    ) -> None:
        """`is_whole` checks the integer conditions that are not in the program."""
        self.program, self.curves, self.pairs, self.ac_check = program, curves, pairs, ac_check
        self.highs = Highs(program)
        self.held: list[Held] = []
        self.pricing: Pricing | None = None
        self.solvers: set[str] = set()
        self.changes = 0
        self.objective = NOTHING
        self._deadline = time.monotonic() + seconds
        self._prefers_conic = prefers_conic and not curves.cube.any()
        self._is_whole = is_whole
        self._largest = program.upper.copy()
        self._has_cuts = np.zeros(len(curves), dtype=bool)
        self._curves_exact, self._waited = False, 0
        self._extensions, self._allowed, self._is_new = 0, 0.0, True

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def extend(self, seconds: float) -> None:
        """Allow this much more time, from now if it has run out."""
        self._deadline = max(self._deadline, time.monotonic()) + seconds

    @property
    def free_integers(self) -> Bools:
        return self.program.integer & (self.program.lower < self.program.upper)

    @property
    def switches(self) -> Bools:
        """The columns that are the pairs' binaries."""
        columns = np.concatenate([pairs.switch for pairs in self.pairs])
        return np.isin(np.arange(self.program.width), columns)

    def relaxation(self) -> Program:
        """Return the program whose mixed-integer optimum is a bound."""
        return self.pricing.relaxed() if self.pricing else self.program

    def set_objective(self, objective: Linear, gap: Callable[[Found], Gap]) -> None:
        self.objective, self.gap = objective, gap
        self._extensions, self._allowed, self._is_new = 0, 0.0, self.highs.pivots > 0
        totals = [objective, *(held.total for held in self.held)]
        self._used = np.isin(self.curves.height, np.concatenate([t.columns for t in totals]))

    def refine(self, diving: bool) -> Found | None:
        """Solve and add cuts until the gap closes. Returns None if infeasible or out of time.

        With `diving`, each misused pair is fixed to the side that it is rounded to.
        """
        best: Found | None = None
        centre: Found | None = None
        free_bound, settlings = math.inf, 0  # the bound from before the trust regions
        # Newton steps wait until the rounds have cost about as much as they will.
        rounds_per_newton = _ROUNDS_PER_NEWTON + self.program.width // _COLUMNS_PER_ROUND
        # The relaxation's rounds count towards that wait.
        waited, self._waited = min(self._waited, rounds_per_newton - 1), 0
        patience = _ROUNDS_FOR_AIM if self.pricing else _ROUNDS_BEFORE_INTEGERS
        forgotten, latest = -1, None
        for round_ in range(_MOST_PRICED_ROUNDS if self.pricing else _MOST_ROUNDS):
            if self.pricing and forgotten < settlings:
                self.pricing.forget()
                forgotten = settlings
            if self.pricing and latest is not None:
                self.pricing.prepare(latest)
            solution = self._solve()
            if solution.status == "infeasible" and self.ac_check.loosen():
                free_bound, settlings = math.inf, settlings + 1
                continue
            if solution.point is None:
                if solution.status == "time_limit":
                    return best and replace(best, status="time_limit")
                return best if best and best.feasible else None
            point, found = solution.point, self._check(solution)
            switched, latest = self._switch_misused(point, diving), found.point
            gap = self.gap(found)
            allowed = gap.aim if round_ < _ROUNDS_FOR_AIM else gap.enough
            error, self._allowed = abs(found.value - found.bound), allowed
            if not found.whole and not switched:
                close = found.within_limits and error <= allowed / (1 if self.pricing else 5)
                if close or round_ >= patience or not self._tighten(point):
                    self._waited = 0 if diving else round_
                    return found
                continue
            found = replace(found, bound=min(found.bound, free_bound))
            fresh = not self.ac_check.is_stale()
            if fresh and found.feasible and error <= allowed:
                if found.value - found.bound <= gap.enough or settlings >= _MOST_SETTLINGS:
                    return found
                best, free_bound, settlings = better(best, found), math.inf, settlings + 1
                self.ac_check.drop_trust_regions()
                continue
            best, changes = better(best, found), self._tighten(point)
            may_settle = round_ >= _ROUNDS_BEFORE_SETTLING * (1 + settlings) and not switched
            if may_settle and error <= allowed and self.ac_check.settle():
                free_bound = found.bound
            elif not changes and not switched:
                closed = found.feasible and found.value - found.bound <= gap.enough
                return found if closed else replace(best or found, status="iteration_limit")
            centre = self._between(centre, found) if self.ac_check.is_steady() else None
            if centre and (waited + round_ + 1) % rounds_per_newton == 0:
                centre = self._newton(centre)
            best = replace(better(best, centre) or found, bound=found.bound, duals=found.duals)
            if fresh and best.feasible and 0 <= best.value - best.bound <= allowed:
                return best
        return best and replace(best, status="iteration_limit")

    @contextmanager
    def temporary_bounds(self) -> Iterator[None]:
        """Restore, on leaving, every column bound that was changed inside the block."""
        program = self.program
        lower, upper = program.lower.copy(), program.upper.copy()
        try:
            yield
        finally:
            program.lower[program.integer], program.upper[program.integer] = 0, 1
            program.lower[: len(lower)], program.upper[: len(upper)] = lower, upper

    def learn_from(self, point: Floats) -> None:
        self.ac_check.observe(point)
        self._curves_exact = False
        self._tighten(point)

    def add_first_cuts(self) -> None:
        bare = self._used & ~self._has_cuts
        if bare.any():
            self.curves.add_first_cuts(self.program, bare)
            self._has_cuts |= bare

    def has_whole_integers(self, point: Floats) -> bool:
        """Whether the integers are integral, apart from the pairs' switches.

        Those only matter while a pair is misused.
        """
        own = self.program.integer & ~self.switches
        values = point[own[: len(point)]]
        return bool((np.abs(values - values.round()) < INTEGRAL).all()) and self._is_whole(point)

    def _between(self, centre: Found | None, found: Found) -> Found:
        """Add cuts at the running mean of the solutions, and return it.

        The vertices zigzag around a smooth optimum, and their mean approaches it much sooner.
        """
        if centre is None or self.free_integers.any():
            return found
        weight = _CENTRE_WEIGHT if centre.feasible else _CENTRE_WEIGHT / 2
        point = (1 - weight) * found.point
        point[: len(centre.point)] += weight * centre.point
        middle = self._check(Solution("optimal", point, found.bound, found.duals))
        self.ac_check.deepen()
        if self.pricing:
            below = middle.point.copy()
            below[self.curves.height] = -np.inf
            self.curves.add_cuts(self.program, below, self._used)
        return middle

    def _newton(self, centre: Found) -> Found:
        """Take a few steps of sequential quadratic programming, and add cuts at each.

        On a large network cuts find the optimum slowly, but cuts at the optimum prove it at once.
        """
        if self.free_integers.any() or self.curves.cube.any() or self.pricing:
            return centre
        for number in range(_MOST_NEWTON_STEPS):
            if number >= _NEWTON_STEPS and centre.within_limits:
                break
            self.ac_check.observe(centre.point)
            hessian = self.ac_check.hessian(centre.duals)
            if hessian is None:
                break
            problem = self.program, self.curves, self._used, self.objective
            step = solve_conic(*problem, self.seconds_left, hessian)
            if step is None or step.point is None:
                break
            centre = self._check(replace(step, bound=centre.bound, duals=centre.duals))
            self.ac_check.deepen()
        return centre

    def _solve(self) -> Solution:
        if not self.seconds_left:  # the solvers would take in the whole program before they stop
            return Solution("time_limit")
        is_conic = self._prefers_conic and self._used.any() and not self.pricing
        if is_conic and not self.free_integers.any():
            seconds = self.seconds_left
            solution = solve_conic(self.program, self.curves, self._used, self.objective, seconds)
            if solution is not None:
                self.solvers.add("Clarabel")
                self._curves_exact = True
                return solution
        self.add_first_cuts()
        self.solvers.add("HiGHS")
        self._curves_exact = False
        try:
            if self.pricing is None:
                return self.highs.solve(self.objective, self.seconds_left)
            return self.pricing.with_duals(self._solve_priced(self.pricing))
        except SolverError:
            # HiGHS can fail on a program that tight trust regions have made barely infeasible.
            if not self.ac_check.loosen():
                raise
            return self._solve()

    def _solve_priced(self, pricing: Pricing) -> Solution:
        """Solve with the new cuts, and then again with the columns that their duals call for."""
        solution = self.highs.solve(
            self.objective + pricing.penalty, self.seconds_left, self._is_new
        )
        solution = pricing.priced(solution, self.objective, _SHARE_FOR_COLUMNS * self._allowed)
        self._is_new, self._extensions = False, pricing.extend()
        if not self._extensions:
            return solution
        better = self.highs.solve(self.objective + pricing.penalty, self.seconds_left, primal=True)
        return replace(better, bound=solution.bound)

    def _check(self, solution: Solution) -> Found:
        assert solution.point is not None
        point, within_limits = self.ac_check.observe(solution.point)
        point[self.curves.height] = self.curves.values(point)
        upper = self.program.row_upper
        within_limits &= self.pricing is None or self.pricing.holds(point)
        within_limits &= all(
            held.total.at(point) - held.total.constant <= upper[held.row] + held.tolerance
            for held in self.held
        )
        misused = any(pairs.misused(solution.point).any() for pairs in self.pairs)
        whole = not misused and self.has_whole_integers(solution.point)
        value = self.objective.at(point)
        return Found(point, value, solution.bound, solution.duals, within_limits, whole)

    def _tighten(self, point: Floats) -> int:
        changes = self.ac_check.tighten() + self._extensions
        if not self._curves_exact:
            changes += self.curves.add_cuts(self.program, point, self._used)
        self.changes += changes
        return changes

    def _switch_misused(self, point: Floats, diving: bool) -> int:
        switched = 0
        for pairs in self.pairs:
            misused = pairs.misused(point)
            switched += pairs.add_switches(self.program, misused, self._largest)
            if diving:
                pairs.fix_switches(self.program, misused, point)
        self.changes += switched
        return switched


def better(old: Found | None, new: Found | None) -> Found | None:
    """Return the better point. A feasible one wins, and of two infeasible ones the later."""
    if old is None or new is None:
        return old or new
    new_value = new.value if new.feasible else math.inf
    return old if old.feasible and old.value <= new_value else new
