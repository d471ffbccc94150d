"""Solve the model lexicographically, so that a shortage never makes it infeasible.

The first attempt allows no shortfall. If it fails, each shortfall is minimised in turn and then
held at that value: network limits, load, drivers, reserve and caps. The objectives come last.
On a network, the drivers' goals have tolerances, and `exchange_rate` decides how far to use them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.linear import NOTHING, Linear
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.model.aims import TOLERANCE_FOR_CURVES, Aims
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.exchange_rate import Trade
from mosaik_ev.optimization.model.modes import ChargerModes
from mosaik_ev.optimization.model.network import AcCheck
from mosaik_ev.optimization.model.outcome import Outcome
from mosaik_ev.optimization.model.overtime import Fallback, Overtime
from mosaik_ev.optimization.model.strict_limits import strictly
from mosaik_ev.optimization.plan import Status
from mosaik_ev.optimization.solvers.highs import LOOK_AT_UNITS
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Found, Gap, Held, Refinement
from mosaik_ev.optimization.solvers.search import Search
from mosaik_ev.scenario.settings import Objective, Weights

_TIE_BREAK = 1e-5  # of a typical price
NOTHING_MISSED = 1e-6
_WIDENINGS = 2
_SAME_ARGUMENT = 1e-7  # of its range
_EASING_ROUNDS = 5


class NoPlanInTime(SolverError):  # noqa: N818 - its caller has a plan to return instead
    """The time ran out before a feasible point was found, and a rule has a plan."""


class Lexicographic:
    def __init__(self, blocks: Blocks, program: Program, seconds: float) -> None:
        self.blocks, self.model, self.problem = blocks, blocks.model, blocks.model.problem
        self.program, self.ac_check = program, AcCheck(blocks, program)
        curves = self.model.curves.unfixed(program)
        pairs = [pair.without_switches() for pair in self.model.pairs]
        # Each round of network cuts costs Clarabel a whole solve, and HiGHS a few pivots.
        conic = self.problem.network.is_single_bus or len(curves) > 20 * self.model.steps
        self.modes = ChargerModes(blocks, program)
        self.refinement = Refinement(
            program, curves, pairs, self.ac_check, seconds, conic, self.modes.is_whole
        )
        self.search = Search(self.refinement, self.modes)
        self._aims = Aims(blocks, self.refinement, self.modes)
        self.fallback = Fallback()
        self._overtime = Overtime(self.refinement, seconds, len(self.problem.fleet.slots))
        self._slack_upper = {
            need: program.upper[s.columns] for need, s in self.model.shortfalls.items()
        }
        # In a step that has no power flow solution, charging can only do harm.
        collapsed = blocks.ac.unsolvable[self.problem.fleet.slots.step]
        program.upper[blocks.vehicles.charge.columns[collapsed]] = 0
        self._caps = {
            name: self._add_cap(name, cap) for name, cap in self.problem.dispatch.caps.items()
        }
        self.found: Found | None = None
        self.missed: dict[Need | Objective, Found] = {}  # with the solution whose duals explain it
        self.least: dict[Linear, float] = {}  # a bound on each measure of what was missed
        self._rows: dict[Linear, int] = {}  # that hold those measures
        self._penalty = NOTHING  # what is missed, at its exchange rates
        self._most_unmet = np.inf  # of the drivers' energy, whatever its price
        self.unfinished: set[Need | Objective | None] = set()  # None stands for network limits
        self.outcomes: list[Outcome] = []  # per objective
        self.first_try: Outcome | None = None  # its bound holds for plans with no shortfall
        self.status: Status = "optimal"
        self.was_convex = True  # in every search so far

    def solve(self) -> Found:
        stages = self.problem.dispatch.stages
        if not any("cost" in weights for weights in stages):
            stages.append({"cost": 1.0})  # of equally good plans, take the cheapest
        self._open_needs(False)
        with self._capped():
            if not self._minimise(stages[0], last=len(stages) == 1, must_hold=True):
                self.found = None
        if self.found is None:
            self._give_up_in_order()
            self._minimise(stages[0], last=len(stages) == 1)
        for number, weights in enumerate(stages[1:], start=2):
            self._minimise(weights, last=number == len(stages))
        assert self.found is not None
        if len(self._penalty.columns):  # the trade may have changed whether anything lacks
            cause = self.missed.pop(Need.END_ENERGY, self.found)
            if self.model.shortfalls[Need.END_ENERGY].at(self.found.point) > NOTHING_MISSED:
                self.missed[Need.END_ENERGY] = cause
        return self.found

    def measures(self, need: Need) -> tuple[Linear, ...]:
        """Return the sums that are minimised, in order, when `need` cannot be met."""
        is_drivers = need is Need.DRIVERS
        return self.blocks.drivers.in_turn if is_drivers else (self.model.shortfalls[need],)

    def vehicles_short(self, point: Floats, by_kwh: float) -> Texts:
        """Return the vehicle of each session that misses more than this of its target."""
        drivers = self.blocks.drivers
        short = drivers.session[point[drivers.missing.columns] > by_kwh]
        return self.problem.fleet.sessions.vehicle[short]

    @contextmanager
    def _capped(self) -> Iterator[None]:
        """Enforce the caps within the block, and remove them again if no plan is found."""
        for _, held, cap in self._caps.values():
            self._enforce(held, cap)
        yield
        if self.found is None:
            self.program.retire(np.array([held.row for held in self.refinement.held], int))
            self.refinement.held.clear()

    def _give_up_in_order(self) -> None:
        self._open_needs(True)
        self._keep_network_limits()
        for need in Need:
            self._meet(need)
            # Once their drivers are served, vehicles help with violations that they did not cause.
            helps = need is Need.DRIVERS and len(self.blocks.vehicles.charge)
            if helps and self.ac_check.allows_violations():
                self._ease_violations()
        self._trade()
        for name, (excess, held, cap) in self._caps.items():
            self.program.upper[excess.columns] = np.inf
            self._enforce(held, cap)
            found = self._search(excess, self._aims.for_need)
            self._note(found, name)
            self._advance(found)
            assert self.found is not None
            point = self.found.point
            over = max(held.total.at(point) + excess.at(point) - cap, 0.0)
            self.program.upper[excess.columns] = over
            if over > 2 * held.tolerance:
                self.missed[name] = self.found

    def _keep_network_limits(self) -> None:
        """Minimise the violations with all vehicles idle. Vehicles may not increase them later."""
        vehicles, program = self.blocks.vehicles, self.program
        powers = np.r_[vehicles.charge.columns, vehicles.discharge.columns]
        if self.blocks.reactive:
            powers = np.r_[powers, self.blocks.reactive.of_vehicles]
        most_kw, program.upper[powers] = program.upper[powers], 0
        for allow in (self.ac_check.allow_idle_violations, self.ac_check.allow_any_violation):
            allow()
            if self._ease_violations() or self.search.out_of_time:
                break
        program.upper[powers] = most_kw
        if self.found is None:
            raise self._no_plan()

    def _ease_violations(self) -> bool:
        found = self.found
        for _ in range(_EASING_ROUNDS):
            violation = self.ac_check.violation(found.point if found else None)
            found = self._search(violation, self._aims.for_need, easing=True)
            if found is None and self.found is None:
                break
            self._note(found, None)
            if found is None or (self.found and self.found.feasible and not found.feasible):
                break
            self.found = found
            if not self.ac_check.has_unwatched_violations(found.point, violation):
                break
        if self.found is not None:
            self.ac_check.allow_violations_of(self.found.point)
        return self.found is not None

    def _meet(self, need: Need) -> None:
        total = self.model.shortfalls[need]
        assert self.found is not None
        for measure in self.measures(need):
            if total.at(self.found.point) <= NOTHING_MISSED:
                self.program.upper[total.columns] = self.found.point[total.columns].clip(0)
                if shed := self.blocks.shed.get(need):
                    off = self.blocks.de_energising.columns_at(shed.cell)
                    self.program.upper[off] = self.found.point[off].round()
                return
            self.least[measure] = 0.0
            if measure.at(self.found.point) > 0:
                search = partial(self._search, measure, self._aims.for_need)
                is_strict = self._aims.needs_strict_limits(measure)
                found = strictly(search, self.search, self.ac_check) if is_strict else search()
                self._note(found, need)
                self._advance(found, measure)
                self.least[measure] = max(self.search.bound, 0)
            if need in self.unfinished:  # its slack variables may exceed what is really missed
                slacks = np.r_[total.columns, measure.columns]
                point = self.program.lowered(self.found.point, slacks)
                self.found = replace(self.found, point=point)
            self._limit(measure, self._with_tolerance(measure, self.found.point))
        if total.at(self.found.point) > NOTHING_MISSED:
            self.missed[need] = self.found

    def _with_tolerance(self, measure: Linear, point: Floats) -> float:
        """Return the value at which a minimised measure is held."""
        drivers, value, bound = self.blocks.drivers, measure.at(point), self.least[measure]
        if not accuracy.worst_share_tolerance(self.problem):
            if measure is drivers.evenly and len(measure.columns) == 1:  # it spares pools a search
                self.program.upper[measure.columns] = point[measure.columns] * (1 + 1e-9) + 1e-8
            return value
        if measure is drivers.evenly:
            widest = accuracy.widest_shares(point[measure.columns], value, bound)
            self.program.upper[measure.columns] = widest + 1e-9
            return float(measure.weights @ widest)
        if measure is drivers.by_priority:
            self._most_unmet = accuracy.most_unmet(value, bound) + 1e-8
        is_before_shares = measure is drivers.in_turn[-2]  # as the total is with priorities
        return accuracy.most_unmet(value, bound, is_last=False) if is_before_shares else value

    def _trade(self) -> None:
        """Give up the most expensive kWh, as far as the tolerance allows, and hold the rest."""
        program, trade = self.program, Trade.of(self.blocks, self.missed)
        if not trade.totals:
            return
        self._penalty = trade.penalty
        self.ac_check.allow_evenly(accuracy.TOLERANCE_IN_TRADE)
        program.upper[trade.totals[-1].columns] = self._slack_upper[Need.END_ENERGY]
        for total in self._rows.keys() & trade.totals:
            is_drivers = total is self.blocks.drivers.by_priority
            program.row_upper[self._rows[total]] = self._most_unmet if is_drivers else np.inf
        if trade.is_the_objective:
            return
        scale = self._typical_price(trade.cost)
        objective = (trade.cost + trade.penalty) * (1 / scale)
        gap = partial(self._aims.for_objective, trade.cost, scale, last=False)
        self._advance(self._search(objective, gap), objective)
        assert self.found is not None
        for total in trade.totals:
            self._limit(total, total.at(self.found.point))

    def _limit(self, measure: Linear, value: float) -> None:
        self._rows[measure] = self.program.add_limit(measure, value + 1e-9 * abs(value) + 1e-8)

    def _minimise(self, weights: Weights, last: bool, must_hold: bool = False) -> bool:
        total = self.model.objective(weights)
        scale = self._typical_price(total)
        objective = total * (1 / scale) + self.model.tie_break * (_TIE_BREAK * last)
        if set(weights) == {"cost"}:  # or the limits' tolerance would be turned into money
            objective += self._penalty * (weights["cost"] / scale)
        gap = partial(self._aims.for_objective, total, scale, last=last)
        found = self._search(objective, gap)
        for _ in range(_WIDENINGS):
            if self.outcomes and not (found and found.feasible) and not self.search.out_of_time:
                self._widen_earlier_stages()
                found = self._search(objective, gap)
        outcome = Outcome(total, scale, objective, self.search.bound)
        if must_hold:
            self.first_try = outcome
            if not (found and found.feasible):
                if self.search.out_of_time and self.fallback.serves_everyone():
                    raise self._no_plan()
                if self.search.out_of_time:  # it is not known that anything must be given up
                    self.status = "time_limit"
                return False
        self._note(found)
        self._advance(found, objective)
        assert self.found is not None
        allowed = self._aims.for_objective(total, scale, found or self.found, True).enough * scale
        point, has_duals = self.found.point, self.found is found
        self.outcomes.append(replace(outcome, allowed=allowed, point=point, has_duals=has_duals))
        if not last:
            least = accuracy.EXACT * max(abs(total.at(self.found.point)) / scale, 1)
            self._hold(weights, total * (1 / scale), max(gap(self.found).aim / 50, least))
        return True

    def _hold(self, weights: Weights, total: Linear, margin: float) -> None:
        """Keep an objective at the value it has reached, while later ones are minimised."""
        assert self.found is not None
        program, curves, point = self.program, self.refinement.curves, self.found.point
        lossless = self.problem.network.is_single_bus or set(weights) <= {"bill", "load_variance"}
        if self._aims.has_curves(total) and lossless:
            # A strictly convex objective has a unique optimum, so its arguments are fixed. A limit
            # on its value would locate the optimum less precisely.
            own = np.isin(curves.height, total.columns)
            argument, radius = curves.argument[own], _SAME_ARGUMENT * curves.scale[own]
            lower, upper = program.lower[argument], program.upper[argument]
            program.lower[argument] = np.clip(point[argument] - radius, lower, upper)
            program.upper[argument] = np.clip(point[argument] + radius, lower, upper)
            straight = ~np.isin(total.columns, curves.height)
            total = Linear(total.columns[straight], total.weights[straight])
        elif self._aims.has_curves(total):
            margin = max(margin, TOLERANCE_FOR_CURVES * max(abs(total.at(point)), 1))
        self._enforce(
            Held(total, program.add_limit(total, np.inf), margin), total.at(point) + margin
        )

    def _widen_earlier_stages(self) -> None:
        """Widen the margins of earlier objectives, which can be below the solvers' precision.

        That happens around a flat optimum.
        """
        for number in range(len(self._caps), len(self.refinement.held)):
            held = self.refinement.held[number]
            self.program.row_upper[held.row] += 10 * held.tolerance
            self.refinement.held[number] = replace(held, tolerance=10 * held.tolerance)

    def _search(
        self, objective: Linear, gap: Callable[[Found], Gap], easing: bool = False
    ) -> Found | None:
        incumbent = self.found.point if self.found else None
        known = self.fallback if incumbent is None and not easing else Fallback()
        start = partial(known.point_in, self.blocks)
        while True:
            self.ac_check.begin_stage(incumbent, easing)
            try:
                found = self.search.minimise(objective, gap, incumbent, start)
            except SolverError:
                if incumbent is None:
                    raise
                self.search.bound = -np.inf
                return None  # the plan so far is kept, and its status says that a stage failed
            self.was_convex &= self.ac_check.is_convex
            if (found and found.feasible) or not self.search.out_of_time:
                return found
            if not self._gets_overtime(has_no_point=easing and incumbent is None):
                return None

    def _gets_overtime(self, has_no_point: bool) -> bool:
        return not self.outcomes and self._overtime.grant(self.fallback, has_no_point)

    def _note(self, found: Found | None, *subject: Need | Objective | None) -> None:
        """Record the status of a search that did not finish."""
        if found and found.feasible and found.status == "optimal":
            return
        self.unfinished.update(subject)
        timed_out = self.search.out_of_time or self.status == "time_limit"
        self.status = "time_limit" if timed_out else "iteration_limit"

    def _advance(self, found: Found | None, objective: Linear | None = None) -> None:
        """Accept a stage's point unless it is worse, and keep it feasible for later stages."""
        if found is None:
            return
        if self.found and self.found.feasible:
            stopped_early = objective is not None and found.status != "optimal"
            before = objective.at(self.found.point) if objective and stopped_early else np.inf
            if not found.feasible or before < found.value:
                return
        self.found = found
        if found.feasible:
            self.ac_check.allow_violations_of(found.point, at_least_as_before=True)
            for held in self.refinement.held:
                reached = held.total.at(found.point) - held.total.constant
                self.program.row_upper[held.row] = max(self.program.row_upper[held.row], reached)

    def _typical_price(self, total: Linear) -> float:
        """Return the objective's median slope per kW, which scales it for the solvers."""
        curves, program = self.refinement.curves, self.program
        slope = np.abs(total.dense(program.width))
        slope[curves.height] /= curves.scale
        slope = slope[(slope > 0) & (program.upper != 1)]
        return float(np.median(slope)) if len(slope) else 1.0

    def _open_needs(self, is_open: bool) -> None:
        for need, upper in self._slack_upper.items():
            self.program.upper[self.model.shortfalls[need].columns] = upper if is_open else 0
        self.program.upper[self.blocks.de_energising.off.columns] = is_open

    def _add_cap(self, name: Objective, cap: float) -> tuple[Linear, Held, float]:
        term = self.model.terms[name]
        scale = self._typical_price(term)
        excess = Linear(self.program.add_columns(np.zeros(1), np.zeros(1)), np.ones(1))
        total = term * (1 / scale) + excess * -1
        share = accuracy.EXACT * (1 if self.problem.network.is_single_bus else 50)
        tolerance = share * max(abs(cap), scale) / scale
        return excess, Held(total, self.program.add_limit(total, np.inf), tolerance), cap / scale

    def _enforce(self, held: Held, upper: float) -> None:
        self.program.row_upper[held.row] = upper - held.total.constant
        self.refinement.held.append(held)

    def _no_plan(self) -> SolverError:
        if self.search.out_of_time:
            self.status = "time_limit"
            return NoPlanInTime()
        return SolverError(
            f"The solver found no plan even with every limit relaxed. {LOOK_AT_UNITS}"
        )
