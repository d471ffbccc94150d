"""Turns a rule's plan into a point of the model, so that it can be ranked like any other."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from itertools import takewhile, tee

import numpy as np
from pyomo.common.gc_manager import PauseGC

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.linear import Linear
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.accuracy import OVERTIME_SECONDS
from mosaik_ev.optimization.model.build import Blocks, build
from mosaik_ev.optimization.model.lexicographic import NOTHING_MISSED, Lexicographic
from mosaik_ev.optimization.model.overtime import Fallback
from mosaik_ev.optimization.model.units import commands
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.solvers.highs import Highs
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Found, Gap
from mosaik_ev.optimization.starts import Merit, Start, stored_value

_SETTLED = 1e-5  # kW or kWh; a rule closes a cyclic horizon only approximately


class AroundStart(Lexicographic):
    """Fixes the vehicles to a rule's schedule, and plans the other devices around it."""

    def __init__(
        self, blocks: Blocks, program: Program, seconds: float, start: Start, plans_units: bool
    ) -> None:
        self.start, self.program = start, program
        problem, vehicles = blocks.model.problem, blocks.vehicles
        vehicle_kw = start.vehicle_kw * ~blocks.ac.unsolvable[problem.fleet.slots.step]
        wraps = problem.fleet.sessions.wraps_from >= 0
        self._fix(vehicles.charge.columns, vehicle_kw, np.full(len(vehicle_kw), wraps.any()))
        self._fix(vehicles.discharge.columns, -start.vehicle_kw[vehicles.giving], False)
        self._fix(vehicles.start.columns[wraps], start.start_kwh[wraps], True)
        units = problem.units
        for row in np.flatnonzero(units.shifts_load & (not plans_units)).tolist():
            block, consumed_kw = blocks.units[row], start.unit_kw[:, row] * units.sign[row]
            for power, sign in block.powers:
                self._fix(power.columns, sign * consumed_kw, False)
        is_fixed = program.upper <= program.lower + 3 * _SETTLED
        self._known = np.where(is_fixed, program.lower, np.nan)  # per column
        self._fix_wear(blocks)
        super().__init__(blocks, program, seconds)
        self.modes.are_pending = False  # the chargers have delivered these powers

    def _fix(self, columns: Ints, values: Floats, nearly: Bools | bool) -> None:
        program, margin = self.program, _SETTLED * (nearly & (values > 0))
        bounds = program.lower[columns], program.upper[columns]
        program.lower[columns] = (values - margin).clip(*bounds)
        program.upper[columns] = (values + margin).clip(*bounds)

    def _fix_wear(self, blocks: Blocks) -> None:
        """Fix the curves that depend only on the vehicles' power, so that no solver sees them."""
        curves, point = blocks.model.curves, np.full(self.program.width, np.nan)
        powers = np.r_[blocks.vehicles.charge.columns, blocks.vehicles.discharge.columns]
        point[powers] = self._known[powers]
        with np.errstate(invalid="ignore"):  # whatever depends on another column becomes NaN
            for derive in blocks.model.derivations:
                derive(point)
        known = np.isfinite(point[curves.argument])
        self._fix(curves.height[known], curves.values(point)[known], False)

    def solve(self) -> Found:
        """Refuse a rule at once if it breaks a limit in a step in which nothing else can act."""
        model, ac = self.model, self.blocks.ac
        sums = model.bus_kw, model.bus_kvar
        power = np.hstack([each.rows.at(self._known).reshape(model.steps, -1) for each in sums])
        is_known = np.isfinite(power).all(axis=1) & ac.idle.solved
        running = np.ones((model.steps, len(self.problem.units)), dtype=bool)
        excess = ac.observe(np.where(is_known[:, None], power, 0.0), running).excess
        if (excess > ac.idle.excess.clip(0) + ac.limits.tolerance)[is_known].any():
            raise SolverError(f"The rule {self.start.rule} breaks a limit.")
        return super().solve()

    @cached_property
    def merit(self) -> Merit:
        return merit(self)

    def _search(
        self, objective: Linear, gap: Callable[[Found], Gap], easing: bool = False
    ) -> Found | None:
        # With the vehicles fixed, presolve is quicker than the basis of another objective.
        self.refinement.highs = Highs(self.program)
        return super()._search(objective, gap, easing)

    def _keep_network_limits(self) -> None:
        self.ac_check.allow_idle_violations()
        if not (self._ease_violations() and self.found and self.found.feasible):
            raise SolverError(f"The rule {self.start.rule} breaks a limit.")


class Starts(Fallback):
    """The whole problem's model, and the best rule-based plan in it that keeps the limits.

    Both are made on demand.
    """

    def __init__(self, problem: Problem, starts: Iterable[Start]) -> None:
        self._problem, self._starts = problem, tee(starts)
        self._deadline = time.monotonic() + problem.dispatch.time_limit_seconds

    @cached_property
    def model(self) -> tuple[Blocks, Program]:
        """The blocks, and a program that each search must copy."""
        with PauseGC():  # the garbage collector would scan the growing model again and again
            blocks = build(self._problem)
            return blocks, Program(blocks.model.pyomo)

    def exists(self) -> bool:
        return self.best is not None

    def serves_everyone(self) -> bool:
        return self.best is not None and self.best.merit.is_complete

    def point_in(self, blocks: Blocks) -> Floats | None:
        best = self._best_of_first if blocks.model.problem is self._problem else None
        if best is None or not best.merit.is_complete:
            return None
        assert best.found is not None
        return best.found.point[: self.model[1].width]

    @cached_property
    def best(self) -> AroundStart | None:
        deadline = self._ranking_deadline()
        further = (start for start in self._starts[1] if start.is_further)
        return self._best_of(further, self._best_of_first, deadline)

    @cached_property
    def _best_of_first(self) -> AroundStart | None:
        first = takewhile(lambda start: not start.is_further, self._starts[0])
        return self._best_of(first, None, self._ranking_deadline())

    def _ranking_deadline(self) -> float:
        return max(self._deadline, time.monotonic() + OVERTIME_SECONDS)

    def _best_of(
        self, starts: Iterable[Start], best: AroundStart | None, deadline: float
    ) -> AroundStart | None:
        blocks, program = self.model
        for start in starts:
            for plans_units in (False, True) if self._problem.units.shifts_load.any() else (False,):
                left = deadline - time.monotonic()  # once negative, it comes off their overtime
                tried = AroundStart(blocks, program.copy(), min(left / 2, left), start, plans_units)
                with suppress(SolverError):
                    if tried.solve().feasible and (best is None or tried.merit.beats(best.merit)):
                        best = tried
        return best


def merit(solved: Lexicographic) -> Merit:
    assert solved.found is not None
    blocks, model, point = solved.blocks, solved.model, solved.found.point
    missed = {}
    for need in Need:
        is_missed = model.shortfalls[need].at(point) > NOTHING_MISSED
        missed[need] = tuple(measure.at(point) * is_missed for measure in solved.measures(need))
    unit_kw = commands(model, blocks.units, point).power_kw
    return Merit(
        missed,
        tuple(outcome.total.at(point) for outcome in solved.outcomes),
        stored_value(solved.problem, blocks.vehicles.power_kw(point), unit_kw),
        violations=(float(not solved.found.feasible), solved.ac_check.violation_percent(point)),
        over_caps=tuple(
            max(model.terms[name].at(point) - cap, 0.0) * (name in solved.missed)
            for name, cap in solved.problem.dispatch.caps.items()
        ),
    )
