"""The lexicographic search of the general path, with the pools' plans as generated columns."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints, Texts
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.linear import NOTHING, Linear
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.model.aims import Aims
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.lexicographic import Lexicographic
from mosaik_ev.optimization.pools.batteries import TARGET, Schedule
from mosaik_ev.optimization.pools.columns import Columns
from mosaik_ev.optimization.pools.delivery import Rounded
from mosaik_ev.optimization.pools.descent import Descent
from mosaik_ev.optimization.pools.guess import Guess
from mosaik_ev.optimization.pools.pooling import Pools, is_smooth
from mosaik_ev.optimization.solvers.highs import Highs
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Found, Gap, Held
from mosaik_ev.scenario.settings import Weights

_CHOICES = 5  # how much wider the gap is with integer choices
_HELD_SHARE = 0.5  # of an objective's gap, which is left for the objectives that follow
_FINEST_SHARE_OF_RANGE = 1e-5
_MOST_REPAIRS, _SHARINGS = 30, 6
_MOST_ROUNDINGS, _PATIENCE = 12, 3  # the second counts those in a row that gain nothing
_LOST_SHARE = 0.01  # of the unmet energy, by which rounding may raise it in an optimal plan
_ROUNDS_FOR_TIES = 15
_EARLIER_WEIGHT = 30  # of an objective, against the one after it
_SLACK_PRICE = 1e5  # in typical prices
_LOADS = {Need.CRITICAL_LOAD, Need.ORDINARY_LOAD}
_SPARE_KWH = 1e-3
_ANY_POINT = Gap(1e30, 1e30, share_of_time=0.75)


class _Delivery(NamedTuple):
    missed: tuple[float, ...]  # by the drivers
    found: Found  # with the pools fixed to the schedule
    schedule: Schedule
    rounded: Rounded  # which may have moved on since


class _PooledAims(Aims):
    """Mixes of plans close the last of a gap slowly, and rounding cannot be branched on."""

    def __init__(self, pools: Pools, search: Lexicographic) -> None:
        super().__init__(search.blocks, search.refinement, search.modes)
        fleet, self._exact, self._search = pools.whole.fleet, False, search
        self._is_rounded = fleet.sessions.min_power_kw.any()
        self.has_choices = self._is_rounded or search.refinement.free_integers.any()
        self._is_large = is_large = len(fleet.slots) >= accuracy.LARGE_SLOTS
        self._share = accuracy.SHARE_OF_COST_IN_LARGE_POOLS if is_large else accuracy.SHARE_OF_COST

    def needs_strict_limits(self, measure: Linear) -> bool:
        return not (self._is_rounded or self._is_large) and super().needs_strict_limits(measure)

    def for_need(self, found: Found) -> Gap:
        gap = super().for_need(found)
        aim, evenly = gap.enough if self._is_rounded else gap.aim, self._blocks.drivers.evenly
        if self._refinement.objective is evenly:  # a gap within the tolerance changes nothing
            aim = max(aim, accuracy.worst_share_tolerance(self._problem) / 2 * evenly.weights.sum())
        return replace(gap, aim=aim, enough=max(aim, gap.enough))

    def for_objective(self, total: Linear, scale: float, found: Found, last: bool) -> Gap:
        problem, value = self._problem, total.at(found.point)
        values = (
            problem,
            value,
            self._uncontrolled(value, scale, found),
            self._revenue(total, found),
        )
        aim = enough = accuracy.allowed_gap(*values, self._share)
        if self.has_choices and problem.dispatch.gap is None:
            enough = _CHOICES * accuracy.allowed_gap(*values, accuracy.SHARE_OF_COST_IN_LARGE_POOLS)
        if self._search.outcomes[len(problem.dispatch.stages) - 1 :]:
            aim = enough = _CHOICES * aim  # the cost only breaks ties
        elif self.has_choices:  # rounding hardly changes a smooth objective
            aim = enough if is_smooth(problem) else enough / 2
        least, share = 10 * accuracy.EXACT * max(abs(value), scale), 1 if last else 1 - _HELD_SHARE
        curves = self._refinement.curves  # a share of a variance near zero is out of reach too
        squares = total.dense(len(found.point))[curves.height] @ curves.square
        least = max(least, _FINEST_SHARE_OF_RANGE**2 * float(squares))
        aim, enough = (max(share * gap, least) / scale for gap in (aim, enough))
        return Gap(aim, enough, share_of_time=0.75)


class PooledSearch(Lexicographic):
    _columns_type = Columns

    def __init__(
        self, pools: Pools, blocks: Blocks, program: Program, seconds: float, guess: Guess | None
    ) -> None:
        self.columns = self._columns_type(pools, blocks, program, guess)
        super().__init__(blocks, program, seconds)
        self.refinement.pricing = self.columns
        self._boxes: list[tuple[Ints, Floats, Floats]] = []  # columns, and their own bounds
        self._duals: Floats | None = None  # for rounding, if not those of the last objective
        self.was_refilled = False
        self._aims: _PooledAims = _PooledAims(pools, self)

    def vehicles_short(self, point: Floats, by_kwh: float) -> Texts:
        pools, drivers = self.columns.pools, self.blocks.drivers
        is_short = point[drivers.missing.columns] > by_kwh
        apart = pools.apart[drivers.session[is_short & (drivers.session < len(pools.apart))]]
        unmet_kwh = pools.batteries.levels_kwh[TARGET] - pools.batteries.after_kwh(self._delivered)
        short = np.r_[apart, pools.batteries.session[unmet_kwh > by_kwh]]
        return np.asarray(pools.whole.fleet.sessions.vehicle[np.sort(short)])

    def _minimise(self, weights: Weights, last: bool, must_hold: bool = False) -> bool:
        if must_hold:  # the guess is for the cost, with nothing given up
            self.columns.use_guess(self._typical_price(self.model.terms["cost"]))
        if must_hold and is_smooth(self.problem):
            total = self.model.objective(weights)
            descent = Descent(self.columns.pools, self, total, self._typical_price(total))
            self.columns.use_descent(descent)
        if is_smooth(self.problem) and len(self.outcomes) == len(self.problem.dispatch.stages):
            self._limit_tie_break()
        try:
            return super()._minimise(weights, last, must_hold)
        finally:
            self.columns.drop_guess()

    def _limit_tie_break(self) -> None:
        """Spend little on the cheapest of the best plans. Mixes move slowly near a smooth optimum.

        The losses and a variance above zero have one optimal load, and only wear depends on how
        the vehicles share it. If they all wear alike, they keep their plans.
        """
        found, first, columns = self.found, self.outcomes[0], self.columns
        assert found is not None
        wear = {(f.wear_cost_per_kwh, f.charge_wear_cost_per_kwh) for f in self.problem.fleets}
        wears_alike = len(wear) == 1 and not columns.pools.batteries.square.any()
        if wears_alike and first.bound * first.scale > first.allowed:
            columns.keep(found.point)
        columns.stop_after(_ROUNDS_FOR_TIES)
        self._duals = found.duals

    def _search(
        self, objective: Linear, gap: Callable[[Found], Gap], easing: bool = False
    ) -> Found | None:
        """Keep some time for the unmet energy, as the bound on the worst share closes slowly."""
        if objective is not self.blocks.drivers.in_turn[-2]:
            return super()._search(objective, gap, easing)
        kept_seconds = self.refinement.seconds_left / 2
        self.refinement.extend(-kept_seconds)
        found = super()._search(objective, gap, easing)
        if self.search.out_of_time:
            self.status = "time_limit"
        self.refinement.extend(kept_seconds)
        return found

    def _gets_overtime(self, has_no_point: bool) -> bool:
        """A round takes too long for overtime to improve a plan that is already known."""
        return self.found is None and super()._gets_overtime(has_no_point)

    def _keep_network_limits(self) -> None:
        """Free the pools from their plans, which always charge enough for the vehicles' trips."""
        self.columns.engage(False)
        super()._keep_network_limits()

    def _meet(self, need: Need) -> None:
        # Load ranks above trips. Pools that can supply it must be tied to their batteries before.
        if need is (next(iter(Need)) if self._supplies_islands() else Need.TRIPS):
            self.columns.engage(True)
            shortfalls = self.model.shortfalls
            lacking = shortfalls[Need.TRIPS] + shortfalls[Need.DRIVERS]
            self.columns.add_short_plans()
            # The idle vehicles' point and basis would only mislead the search.
            self.found, self.refinement.highs = None, Highs(self.program)
            found = self._search(lacking, lambda _: _ANY_POINT)
            if not (found and found.feasible):
                cause = "a more important need leaves too little energy for the trips"
                raise SolverError("the time ran out" if self.search.out_of_time else cause)
            self.found = found
        super()._meet(need)

    def _supplies_islands(self) -> bool:
        pools, batteries = self.columns.pools, self.columns.pools.batteries
        bus = pools.whole.fleet.sessions.bus[batteries.session]
        return bool(batteries.slots.discharge_kw @ self.model.zoning.islanded[batteries.step, bus])

    def _check_that_trips_cost_nothing(self, point: Floats) -> None:
        """Every pooled plan makes its trips. If one just does, it may displace load or another."""
        sheds_load = self._supplies_islands() and self.missed.keys() & _LOADS
        if sheds_load or Need.TRIPS in self.missed:
            batteries, slots = self.columns.pools.batteries, self.columns.pools.batteries.slots
            left_kwh = batteries.after_kwh(self.columns.mixed(point)) - slots.trip_kwh
            if (left_kwh < slots.stranded_below_kwh + _SPARE_KWH)[slots.trip_kwh > 0].any():
                raise SolverError("the pools' trips compete with load or with other trips")

    def _hold(self, weights: Weights, total: Linear, margin: float) -> None:
        """Leave a wider margin, since the plans' mixes approach a thin set slowly.

        The curves' arguments are kept in a box, which takes far fewer cuts than a limit on them.
        """
        assert self.found is not None
        program, curves, point = self.program, self.refinement.curves, self.found.point
        margin = _HELD_SHARE * self.outcomes[-1].allowed / self.outcomes[-1].scale
        margin /= 2 if self._aims.has_choices else 1
        if self._aims.has_curves(total):
            margin, weight = margin / 2, total.dense(program.width)[curves.height]
            argument, radius = curves.argument[weight > 0], curves.scale[weight > 0] / 100
            moved = np.array([point, point])
            while True:
                moved[:, argument] = point[argument] + [-radius, radius]
                rise = np.maximum(*map(curves.values, moved)) - curves.values(point)
                if weight @ rise <= margin:
                    break
                radius = radius / 2
            bounds = program.lower[argument], program.upper[argument]
            self._boxes.append((argument, *bounds))
            program.lower[argument], program.upper[argument] = moved[:, argument].clip(*bounds)
            straight = ~np.isin(total.columns, curves.height)
            total = Linear(total.columns[straight], total.weights[straight])
        held = Held(total, program.add_limit(total, np.inf), 0.4 * margin)
        self._enforce(held, total.at(point) + 0.5 * margin)

    def deliver(self) -> Schedule:
        """Return a plan that the chargers can deliver, and make its point the one that is found.

        Raises `SolverError` if no such plan within the limits is found.
        """
        relaxed, columns, refinement = self.found, self.columns, self.refinement
        assert relaxed is not None
        self._check_that_trips_cost_nothing(relaxed.point)
        prices = columns.links.prices(relaxed.duals if self._duals is None else self._duals)
        objective, allowed = NOTHING, self.outcomes[0].allowed / self.outcomes[0].scale
        for place, outcome in enumerate(self.outcomes):
            weight = allowed * outcome.scale / outcome.allowed / _EARLIER_WEIGHT**place
            objective += outcome.searched * weight
        gap = Gap(allowed / 10, allowed, share_of_time=1)
        earlier = refinement.held[len(self._caps) :]
        self.program.retire(np.array([held.row for held in earlier], dtype=np.int64))
        del refinement.held[len(self._caps) :]
        for argument, lower, upper in reversed(self._boxes):
            self.program.lower[argument], self.program.upper[argument] = lower, upper
        # With the pools fixed, presolve is quicker than the last basis.
        refinement.pricing, refinement.highs = None, Highs(self.program)
        columns.links.widen()
        refinement.extend(accuracy.OVERTIME_SECONDS)
        refinement.set_objective(objective + columns.links.slack_kw * _SLACK_PRICE, lambda _: gap)
        best = self._rounded_at(prices, relaxed.point)
        if best is None:
            raise SolverError("the mixed plans could not be rounded within the limits")
        best = self._refilled(self._improved(best, prices, objective, allowed), objective, allowed)
        self._delivered, self.found = best.schedule, replace(relaxed, point=best.found.point)
        self._note_losses(relaxed)
        return self._delivered

    def _improved(
        self, best: _Delivery, prices: Floats, objective: Linear, allowed: float
    ) -> _Delivery:
        """Round again while the gap is open, at what the last rounding's extra power has cost.

        At a kink of the cost the mix's prices are not unique. A step with no import can have the
        export price, for example, and the batteries then crowd into it.
        """
        assert self.found is not None
        links, relaxed, last, failures = self.columns.links, self.found.point, best, 0
        for _ in range(_MOST_ROUNDINGS):
            point = best.found.point
            if failures >= _PATIENCE or not self._is_worth_rounding(point, objective, allowed):
                break
            paid, mixed = links.prices(last.found.duals), self.columns.mixed(relaxed)
            more_kw = (links.figures(last.schedule) - links.figures(mixed)).sum(axis=0)
            is_raised = (more_kw > _SPARE_KWH) & (paid > prices + accuracy.EXACT)
            prices, tried = np.where(is_raised, paid, prices), None
            with suppress(SolverError):  # the best plan so far stands
                tried = self._rounded_at(prices, relaxed) if is_raised.any() else None
            if tried is None:
                break
            last, failures = tried, failures + 1
            gain = objective.at(point) - objective.at(tried.found.point)
            if tried.missed <= best.missed and gain > 0:
                best, failures = tried, failures if gain < allowed / 10 else 0
        return best

    def _refilled(self, best: _Delivery, objective: Linear, allowed: float) -> _Delivery:
        """Fill the steps in which a limit binds more closely, while the gap is open."""
        assert self.found is not None
        rounded, relaxed, failures = best.rounded, self.found.point, 0
        for _ in range(0 if self.missed or any(best.missed) else _MOST_ROUNDINGS):
            point, found = best.found.point, None
            if failures >= _PATIENCE or not self._is_worth_rounding(point, objective, allowed):
                break
            with suppress(SolverError):
                found = self._repaired(rounded, relaxed) if rounded.refill() else None
            if found is None:
                break
            tried, failures = self._delivery(rounded, found), failures + 1
            gain = objective.at(point) - objective.at(tried.found.point)
            if tried.missed <= best.missed and gain > 0:
                best, failures = tried, failures if gain < allowed / 10 else 0
                self.was_refilled = True
        return best

    def _is_worth_rounding(self, point: Floats, objective: Linear, allowed: float) -> bool:
        """Whether the gap is open at a rounded point, by the rounding's fault, with time left."""
        assert self.found is not None
        is_open = any(outcome.excess(point) > outcome.allowed for outcome in self.outcomes)
        is_lost = objective.at(point) - objective.at(self.found.point) > allowed / 4
        return bool(is_open and is_lost and self.refinement.seconds_left)

    def _delivery(self, rounded: Rounded, found: Found) -> _Delivery:
        point = self.columns.links.with_unmet(found.point, schedule := rounded.schedule)
        return _Delivery(rounded.missed, replace(found, point=point), schedule, rounded)

    def _rounded_at(self, prices: Floats, relaxed: Floats) -> _Delivery | None:
        """Round the mix at these prices of the links, and share out what that costs the drivers."""
        rounded = Rounded(self.columns, relaxed, prices)
        found = self._repaired(rounded, relaxed)
        if found is None and rounded.concede():
            found = self._repaired(rounded, relaxed)
        if found is None:
            return None
        best = self._delivery(rounded, found)
        for _ in range(_SHARINGS):
            if not rounded.share_out():
                break
            hoped, fairer = rounded.missed, self._repaired(rounded, relaxed)
            if fairer is not None and rounded.missed < best.missed:
                best = self._delivery(rounded, fairer)
            if fairer is None or rounded.missed <= hoped:
                break
        return best

    def _repaired(self, rounded: Rounded, relaxed: Floats) -> Found | None:
        """Change the rounded plans until the rest of the model has a point for them."""
        columns = self.columns
        for _ in range(_MOST_REPAIRS):
            columns.fix(rounded.schedule)
            self.ac_check.begin_stage(None)
            found = self.search.with_integers_of(relaxed, by_side=True)
            if found is None:
                break
            if columns.holds(found.point):
                return found if found.feasible and rounded.is_deliverable else None
            price = columns.links.prices(found.duals) / _SLACK_PRICE
            if not rounded.repair(*columns.links.excess(found.point, price)):
                break
        return None

    def _note_losses(self, relaxed: Found) -> None:
        """What rounding has lost is not proven to be out of reach."""
        assert self.found is not None
        for need in (Need.DRIVERS, Need.END_ENERGY):
            total = self.model.shortfalls[need]
            before_kwh, after_kwh = total.at(relaxed.point), total.at(self.found.point)
            is_lost = after_kwh > (1 + _LOST_SHARE) * before_kwh + _SPARE_KWH
            if is_lost and (need is Need.DRIVERS or need not in self.missed):
                self.missed.setdefault(need, relaxed)
                self._note(None, need)
