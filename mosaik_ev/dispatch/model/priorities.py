"""Solve the model in the order of what matters, so that it is never simply infeasible.

First comes a try with nothing given up. If that fails, each need in turn is met as far as it can
be and then held there: network limits, load, drivers, reserve, caps, and last the objectives.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import SolverError
from mosaik_ev.dispatch import accuracy
from mosaik_ev.dispatch.model.build import Blocks
from mosaik_ev.dispatch.model.frame import Need
from mosaik_ev.dispatch.model.modes import ChargerModes
from mosaik_ev.dispatch.model.network import NetworkTruth
from mosaik_ev.dispatch.solvers.program import NOTHING, Linear, Program
from mosaik_ev.dispatch.solvers.refinement import Found, Gap, Held, Refinement, Status
from mosaik_ev.dispatch.solvers.search import Search
from mosaik_ev.scenario.settings import Objective, Weights

_TIE_BREAK = 1e-5  # of a typical price
_NOTHING_MISSED = 1e-6
_ROOM_FOR_CURVES = 2e-6  # tangents cannot find a smaller region around a smooth optimum
_WIDENINGS = 2
_SAME_ARGUMENT = 1e-7  # of its range
_FEW_INTEGERS = 100
_RELIEF_ROUNDS = 5
_BEFORE_VEHICLES_HELP = (
    Need.RAMPS,
    Need.CRITICAL_LOAD,
    Need.ORDINARY_LOAD,
    Need.TRIPS,
    Need.DRIVERS,
)


class Priorities:
    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.model, self.scenario = blocks, blocks.model, blocks.model.scenario
        self.program = program = Program(self.model.pyomo)
        self.truth = NetworkTruth(blocks, program)
        curves, seconds = self.model.curves, self.scenario.dispatch.time_limit_seconds
        # Each round of network tangents costs Clarabel a whole solve, and HiGHS a few pivots.
        conic = self.scenario.network.is_single_bus or len(curves) > 20 * self.model.steps
        self.modes = ChargerModes(blocks, program)
        self.refinement = Refinement(
            program, curves, self.model.pairs, self.truth, seconds, conic, self.modes.is_whole
        )
        self.search = Search(self.refinement, self.modes)
        self._exact = accuracy.is_small(self.scenario) and self.scenario.dispatch.gap is None
        self._room = {need: program.upper[s.columns] for need, s in self.model.shortfalls.items()}
        self._spare_collapsed_steps()
        self._caps = {
            name: self._add_cap(name, cap) for name, cap in self.scenario.dispatch.caps.items()
        }
        self.found: Found | None = None
        self.missed: dict[Need | Objective, Found] = {}  # with the solve that shows why
        self.least: dict[Linear, float] = {}  # a bound on each measure of what was missed
        self.outcomes: list[tuple[Linear, float, Found]] = []  # per objective, with its scale
        self.status: Status = "optimal"

    def solve(self) -> Found:
        stages = self.scenario.dispatch.stages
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
        return self.found

    @contextmanager
    def _capped(self) -> Iterator[None]:
        """Hold the caps, and keep them if a plan is found."""
        for _, held, cap in self._caps.values():
            self._enforce(held, cap)
        yield
        if self.found is None:
            self.program.retire(
                np.array([held.row for held in self.refinement.held], dtype=np.int64)
            )
            self.refinement.held.clear()

    def _give_up_in_order(self) -> None:
        self._open_needs(True)
        self._keep_network_limits()
        for need in _BEFORE_VEHICLES_HELP:
            self._meet(need)
        if self.truth.allows_violations() and len(self.blocks.vehicles.charge):
            self._relieve()
        for need in Need:
            if need not in _BEFORE_VEHICLES_HELP:
                self._meet(need)
        for name, (excess, held, cap) in self._caps.items():
            self.program.upper[excess.columns] = np.inf
            self._enforce(held, cap)
            self.found = self._search(excess, self._need_gap) or self.found
            assert self.found is not None
            point = self.found.point
            over = max(held.total.at(point) + excess.at(point) - cap, 0.0)
            self.program.upper[excess.columns] = over
            if over > 2 * held.tolerance:
                self.missed[name] = self.found

    def _keep_network_limits(self) -> None:
        """Find how far the limits can be kept without vehicles. They must not make it worse."""
        vehicles, program = self.blocks.vehicles, self.program
        powers = np.r_[vehicles.charge.columns, vehicles.discharge.columns]
        most_kw, program.upper[powers] = program.upper[powers], 0
        for allow in (self.truth.allow_idle_violations, self.truth.allow_any_violation):
            allow()
            if self._relieve():
                break
        program.upper[powers] = most_kw
        if self.found is None:
            raise SolverError(self._no_plan())

    def _relieve(self) -> bool:
        found = self.found
        for _ in range(_RELIEF_ROUNDS):
            violation = self.truth.violation(found.point if found else None)
            found = self._search(violation, self._need_gap, relieving=True)
            if found is None:
                break
            self.found = found
            if not self.truth.has_unwatched_violations(found.point, violation):
                break
        if self.found is not None:
            self.truth.allow_violations_of(self.found.point)
        return self.found is not None

    def _meet(self, need: Need) -> None:
        total = self.model.shortfalls[need]
        assert self.found is not None
        in_turn = self.blocks.drivers.in_turn if need is Need.DRIVERS else (total,)
        for measure in in_turn:
            if total.at(self.found.point) <= _NOTHING_MISSED:
                self.program.upper[total.columns] = self.found.point[total.columns].clip(0)
                return
            self.least[measure] = 0.0
            if measure.at(self.found.point) > 0:
                found = self._search(measure, self._need_gap)
                self._advance(found)
                self.least[measure] = max(found.bound, 0) if found else 0.0
            value = measure.at(self.found.point)
            self.program.add_limit(measure, value + 1e-9 * abs(value) + 1e-8)
        if total.at(self.found.point) > _NOTHING_MISSED:
            self.missed[need] = self.found

    def _minimise(self, weights: Weights, last: bool, must_hold: bool = False) -> bool:
        total = sum((self.model.terms[name] * weight for name, weight in weights.items()), NOTHING)
        scale = self._typical_price(total)
        objective = total * (1 / scale) + self.model.tie_break * (_TIE_BREAK * last)
        gap = partial(self._objective_gap, total, scale, last=last)
        found = self._search(objective, gap)
        for _ in range(_WIDENINGS):
            if self.outcomes and not (found and found.feasible) and not self.search.out_of_time:
                self._widen_earlier_stages()
                found = self._search(objective, gap)
        if must_hold and not (found and (found.feasible or found.status == "time_limit")):
            if self.search.out_of_time:
                raise SolverError(self._no_plan())
            return False
        self._advance(found)
        assert self.found is not None
        # A point that an earlier stage found has that stage's bound, which says nothing here.
        own = self.found if self.found is found else replace(self.found, bound=-np.inf)
        self.outcomes.append((total, scale, own))
        if not last:
            least = accuracy.EXACT * max(abs(total.at(self.found.point)) / scale, 1)
            self._hold(weights, total * (1 / scale), max(gap(self.found).aim / 50, least))
        return True

    def _hold(self, weights: Weights, total: Linear, room: float) -> None:
        """Keep an objective at the value it has reached, while later ones are minimised."""
        assert self.found is not None
        program, curves, point = self.program, self.refinement.curves, self.found.point
        lossless = self.scenario.network.is_single_bus or set(weights) <= {"bill", "load_variance"}
        if self._has_curves(total) and lossless:
            # Strictly convex curves have one optimum, which a limit on their sum would blur.
            own = np.isin(curves.height, total.columns)
            argument, margin = curves.argument[own], _SAME_ARGUMENT * curves.scale[own]
            lower, upper = program.lower[argument], program.upper[argument]
            program.lower[argument] = np.clip(point[argument] - margin, lower, upper)
            program.upper[argument] = np.clip(point[argument] + margin, lower, upper)
            straight = ~np.isin(total.columns, curves.height)
            total = Linear(total.columns[straight], total.weights[straight])
        elif self._has_curves(total):
            room = max(room, _ROOM_FOR_CURVES * max(abs(total.at(point)), 1))
        self._enforce(Held(total, program.add_limit(total, np.inf), room), total.at(point) + room)

    def _widen_earlier_stages(self) -> None:
        """Around a flat optimum, the room that was left can be below the solvers' precision."""
        for number in range(len(self._caps), len(self.refinement.held)):
            held = self.refinement.held[number]
            self.program.row_upper[held.row] += 10 * held.tolerance
            self.refinement.held[number] = replace(held, tolerance=10 * held.tolerance)

    def _search(
        self, objective: Linear, gap: Callable[[Found], Gap], relieving: bool = False
    ) -> Found | None:
        incumbent = self.found.point if self.found else None
        self.truth.begin_stage(incumbent, relieving)
        try:
            return self.search.minimise(objective, gap, incumbent)
        except SolverError:
            if incumbent is None:
                raise
            return None  # the plan so far stands, and its status says that a stage failed

    def _advance(self, found: Found | None) -> None:
        """Take a stage's point unless it is worse, and let later stages reach it again."""
        if found is None:
            self.status = "time_limit" if self.search.out_of_time else "iteration_limit"
            return
        if found.status != "optimal":
            self.status = found.status
        if found.feasible or self.found is None or not self.found.feasible:
            self.found = found
        if found.feasible:
            self.truth.allow_violations_of(found.point, at_least_as_before=True)
            for held in self.refinement.held:
                reached = held.total.at(found.point) - held.total.constant
                self.program.row_upper[held.row] = max(self.program.row_upper[held.row], reached)

    def _need_gap(self, found: Found) -> Gap:
        share = self.scenario.dispatch.gap or (accuracy.EXACT if self._is_exact() else 1e-3)
        aim = max(share * abs(found.value), 1e-4)
        return Gap(aim, max(aim, 1e-2 * abs(found.value), 1e-2), share_of_time=0.25)

    def _objective_gap(self, total: Linear, scale: float, found: Found, last: bool) -> Gap:
        value = total.at(found.point)
        allowed = accuracy.allowed_gap(
            self.scenario, value, self._uncontrolled(value, scale, found)
        )
        enough = max(allowed, 10 * accuracy.EXACT * max(abs(value), scale))
        aim = enough
        if self._is_exact():
            lossless = self.scenario.network.is_single_bus
            aim = accuracy.EXACT * max(abs(value), scale) if lossless else allowed / 50
            if self._has_curves(total) and self._integer_count():
                aim = max(aim, _ROOM_FOR_CURVES * max(abs(value), scale))
        return Gap(
            aim / scale,
            max(3 * aim if self._is_exact() else aim, enough) / scale,
            share_of_time=0.9 if last else 0.5,
        )

    def _uncontrolled(self, value: float, scale: float, found: Found) -> float | None:
        """The objective under uncontrolled charging. First order understates the saving."""
        fleet, steps = self.scenario.fleet, self.model.steps
        if not len(fleet.slots):
            return None
        moved_kw = self.blocks.uncontrolled_kw - fleet.total_kw(
            self.blocks.vehicles.power_kw(found.point)
        )
        balance_step = self.model.zoning.balance_step
        prices = np.bincount(balance_step, self._balance_duals(found), steps)
        saving = float(prices @ moved_kw) * scale
        return value + saving if abs(saving) > 0 else None

    def _balance_duals(self, found: Found) -> Floats:
        zoning = self.model.zoning
        supplied = (zoning.balance_zone > 0) | zoning.connected[zoning.balance_step]
        return np.asarray(found.duals[self.program.rows["balance"]] * supplied)

    def _has_curves(self, total: Linear) -> bool:
        return bool(np.isin(total.columns, self.refinement.curves.height).any())

    def _is_exact(self) -> bool:
        return self._exact and self._integer_count() <= _FEW_INTEGERS

    def _integer_count(self) -> int:
        pending = self.modes.count * self.modes.are_pending
        return int(self.refinement.free_integers.sum()) + pending

    def _typical_price(self, total: Linear) -> float:
        """The objective's usual slope per kW. Dividing by it suits the solvers' tolerances."""
        curves, program = self.refinement.curves, self.program
        slope = np.abs(total.dense(program.width))
        slope[curves.height] /= curves.scale
        slope = slope[(slope > 0) & (program.upper != 1)]
        return float(np.median(slope)) if len(slope) else 1.0

    def _open_needs(self, is_open: bool) -> None:
        for need, room in self._room.items():
            self.program.upper[self.model.shortfalls[need].columns] = room if is_open else 0

    def _add_cap(self, name: Objective, cap: float) -> tuple[Linear, Held, float]:
        term = self.model.terms[name]
        scale = self._typical_price(term)
        excess = Linear(self.program.add_columns(np.zeros(1), np.zeros(1)), np.ones(1))
        total = term * (1 / scale) + excess * -1
        tolerance = (
            accuracy.EXACT
            * (1 if self.scenario.network.is_single_bus else 50)
            * max(abs(cap), scale)
        )
        return (
            excess,
            Held(total, self.program.add_limit(total, np.inf), tolerance / scale),
            cap / scale,
        )

    def _enforce(self, held: Held, upper: float) -> None:
        self.program.row_upper[held.row] = upper - held.total.constant
        self.refinement.held.append(held)

    def _spare_collapsed_steps(self) -> None:
        """Where no power flow exists at all, charging can only make it worse."""
        collapsed = self.blocks.ac.blind[self.scenario.fleet.slots.step]
        self.program.upper[self.blocks.vehicles.charge.columns[collapsed]] = 0

    def _no_plan(self) -> str:
        if self.search.out_of_time:
            seconds = self.scenario.dispatch.time_limit_seconds
            return (
                f"The solver found no plan within its time limit of {seconds:g} s. "
                "Raise dispatch.time_limit_seconds, or shorten the horizon."
            )
        return (
            "The solver found no plan even with every limit relaxed. Look for inputs of very "
            "different sizes, such as a price or power in the wrong unit."
        )
