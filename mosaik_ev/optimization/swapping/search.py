"""The search for hand-over times. Every plan is checked by simulating it with the queue.

A plan without the queue comes first. It is a lower bound, and is kept if the queue allows it.

Each candidate gives every session a time window, and the model plans within those windows. The
first candidates follow that plan's charging, and a local search then moves the hand-overs.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.vehicles import charging, fleet_run
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.queue import is_swapped, settled
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.plan import Plan, SolverReport, Status, simulated
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Rules, Start
from mosaik_ev.optimization.swapping import handovers
from mosaik_ev.optimization.swapping.local_search import cheaper_handovers
from mosaik_ev.optimization.swapping.shortage import serving_handovers
from mosaik_ev.optimization.swapping.trial import SAME_KWH, Trial

Solve = Callable[[Problem, Any, Iterable[Start] | None], Plan]
"""Plans a problem that has no swapping, from a warm start, and no worse than some starts."""

EXACT_SESSIONS, EXACT_SLOTS = 6, 100  # at stations that swap; beyond, the exact model is too slow
_EXACT_SHARE_OF_TIME = 0.8  # the rest is for the local search, if the exact one does not finish
_REDUCTIONS = (0.1, 0.3, 0.6, 1.0)  # of the energy that vehicles take beyond their required energy
_REPAIRS = 3
_IMPROVEMENTS = 9
_AIMS = (0.5, 0.8, 1.0, 0.9)  # the worst share missed that each annealing seeks, of the best so far


@dataclass(frozen=True, eq=False)
class _Earlier:
    """The last plan's hand-overs, for the next window."""

    start: Any
    number: Ints
    done_h: Floats
    unqueued: Any  # the solver's own warm start


def solve(problem: Problem, solve_plainly: Solve, rules: Rules, warm_start: Any) -> Plan:
    """Plan a problem whose stations swap vehicles, with `solve_plainly` for fixed hand-overs."""
    earlier = warm_start if isinstance(warm_start, _Earlier) else None
    return _Search(problem, solve_plainly, rules, earlier).run()


class _Search:
    def __init__(
        self, problem: Problem, solve_plainly: Solve, rules: Rules, earlier: _Earlier | None
    ) -> None:
        self._problem, self._fleet, self._solve = problem, problem.fleet, solve_plainly
        self._rules, self._earlier, self._started = rules, earlier, time.perf_counter()
        sessions = problem.fleet.sessions
        self._enough_kwh = np.minimum(sessions.enough_kwh, sessions.wanted_kwh)
        unqueued = _without_queues(problem.fleet)
        plan = solve_plainly(replace(problem, fleet=unqueued), earlier and earlier.unqueued, None)
        self._bound = Trial.of(unqueued, plan)
        self._tried_h: list[Floats] = []
        self._best: Trial | None = None
        self._timed_out = plan.report.status == "time_limit"

    def run(self) -> Plan:
        unqueued = Trial.of(self._fleet, self._bound.plan)
        if unqueued.holds and not self._timed_out:
            return self._handed_on(unqueued, unqueued.plan.report)
        exact = self._exact()
        is_proof = not _may_start_within_a_step(self._fleet).any()  # the model knows no such start
        if exact and is_proof and exact.holds and exact.plan.report.status == "optimal":
            return self._handed_on(exact, exact.plan.report)
        self._best = exact
        if unqueued.holds and (exact is None or unqueued.beats(exact)):
            self._best = unqueued
        for done_h in self._guesses(unqueued):
            self._try(done_h)
            if self._is_over():
                break
        self._serve_the_short()
        self._improve()
        assert self._best is not None
        if accuracy.must_rank(self._problem, self._report(self._best), self._is_late()):
            for start in self._rules(self._problem):
                self._try_rule(start)
        return self._handed_on(self._best, self._report(self._best))

    def _exact(self) -> Trial | None:
        from mosaik_ev.optimization.model import around_start, solve  # Pyomo is slow to import

        problem, count = self._problem, self._fleet.slots.count[is_swapped(self._fleet)]
        small = np.count_nonzero(count) <= EXACT_SESSIONS and count.sum() <= EXACT_SLOTS
        if not (small and accuracy.is_small(problem)) or problem.dispatch.path == "decomposition":
            return None
        if not (left := self._seconds_left()):
            return None
        spared_seconds = problem.dispatch.time_limit_seconds - _EXACT_SHARE_OF_TIME * left
        try:
            hurried = accuracy.with_less_time(problem, spared_seconds)
            rules = around_start.Starts(hurried, self._rules(problem))
            plan = solve.solve(hurried, "the queue is short, so it is exact", rules)
        except SolverError:
            return None
        self._timed_out |= plan.report.status == "time_limit"
        return Trial.of(self._fleet, plan)

    def _guesses(self, unqueued: Trial) -> Iterator[Floats]:
        """Hand-over times, the most promising first. The later ones are for a shortage."""
        fleet, sessions, wished = self._fleet, self._fleet.sessions, self._bound.simulated
        if self._earlier is not None:
            done_h, knows_all = self._as_before(self._earlier)
            yield handovers.widened(fleet, done_h)
            if knows_all and not self._is_short():
                return
        level_kwh = np.maximum(wished.departure_kwh, self._enough_kwh)
        gentle = _at_most(fleet, wished.power_kw)
        quick = [self._quickest(paced, level_kwh) for paced in (gentle, fleet)]
        for run in quick:
            yield handovers.in_step_with(fleet, run, wished.power_kw)
            if self._earlier is not None and not self._is_short():
                return
        # Uncontrolled charging fits into these windows, so the plan in them does no worse.
        yield handovers.widened(fleet, fleet_run.uncontrolled(fleet).done_h)
        if (wished.power_kw < 0).any() and self._is_short():  # a vehicle may have load to supply
            yield handovers.widened(fleet, unqueued.simulated.done_h)
        kept_kwh = np.maximum(self._enough_kwh, sessions.keep_kwh)
        leaner = [level_kwh + part * (self._enough_kwh - level_kwh) for part in _REDUCTIONS]
        for number, level in enumerate([level_kwh, kept_kwh, *leaner]):
            if number > 2 and not self._fails_someone():
                return
            for paced, share in ((gentle, 0.0), (fleet, 0.0), (fleet, 0.5)):
                if not self._is_short():
                    return
                yield handovers.spread(fleet, self._quickest(paced, level).done_h, share)

    def _as_before(self, earlier: _Earlier) -> tuple[Floats, bool]:
        passed_h = (self._problem.clock.start - earlier.start).total_seconds() / 3600
        known = dict(zip(earlier.number.tolist(), earlier.done_h - passed_h, strict=True))
        numbers = self._fleet.sessions.number.tolist()
        done_h = np.array([known.get(number, np.inf) for number in numbers], dtype=float)
        return done_h, set(numbers) <= set(known)

    def _quickest(self, fleet: Fleet, level_kwh: Floats) -> fleet_run.FleetRun:
        fleet = self._bound.plan.as_started(fleet)
        rule = charging.charging_to(fleet, level_kwh)
        return fleet_run.simulate(fleet, rule, level_kwh[fleet.slots.session])

    def _serve_the_short(self) -> None:
        """Search for hand-overs that leave less energy missing, until that fails three times."""
        until, failures = self._started + self._problem.dispatch.time_limit_seconds, 0
        for aim in _AIMS if self._earlier is None else ():
            best = self._best
            if best is None or failures == 3 or not self._is_short() or self._is_over():
                return
            done_h = serving_handovers(self._problem, best, self._bound, aim, until)
            self._try(handovers.widened(self._fleet, done_h))
            failures = failures + 1 if self._best is best else 0

    def _improve(self) -> None:
        """Move hand-overs by the plan's prices, and give unused time to the next in the queue."""
        fleet, failures = self._fleet, 0
        for turn in range(_IMPROVEMENTS if self._earlier is None else 0):
            best = self._best
            if best is None or failures == 3 or self._is_over():
                return
            done_h, needed_h = best.simulated.done_h, None
            if turn % 3 == 0:
                done_h = cheaper_handovers(self._problem, best.plan, done_h)
            elif turn % 3 == 2:
                needed_h = handovers.first_needed_h(settled(fleet, done_h), best.simulated.power_kw)
            self._try(handovers.widened(fleet, done_h, needed_h))
            failures = failures + 1 if self._best is best else 0

    def _try(self, done_h: Floats) -> None:
        """Plan in the charging windows that these hand-over times give.

        A vehicle keeps its point until it has its required energy. So one that is left short gets a
        higher priority, and then a longer window.
        """
        if any(np.allclose(done_h, tried_h, rtol=0, atol=1e-6) for tried_h in self._tried_h):
            return
        self._tried_h.append(done_h)
        sessions = self._fleet.sessions
        for repair in range(_REPAIRS + 1):
            hands_over = (done_h < np.inf) & np.isposinf(sessions.done_h) & is_swapped(self._fleet)
            windows = self._windows(done_h, hands_over, first=repair > 0)
            trial = self._plan_in(windows, None)
            if trial.holds or not self._is_short():
                return
            plan = trial.plan
            ends_kwh = simulated(plan.as_started(windows), plan.vehicle_kw).departure_kwh
            missing_kwh = self._enough_kwh - ends_kwh
            short = hands_over & (missing_kwh > SAME_KWH / 4) & (windows.slots.count > 0)
            if not short.any():
                return
            if repair:
                done_h = self._lengthened(windows, plan, np.where(short, missing_kwh, 0.0))

    def _try_rule(self, start: Start) -> None:
        """Plan in the windows that a rule's own run has, and no worse than that rule.

        That plan may leave another vehicle short, which then keeps its point. So the rule's own
        plan is tried too, unless it lacks more than the best.
        """
        windows = settled(self._fleet, start.done_h)
        trial = self._plan_in(windows, [start])
        assert self._best is not None
        as_ruled = replace(trial.plan, vehicle_kw=start.vehicle_kw, start_kwh=start.start_kwh)
        is_served = trial.holds and not trial.lacks_more(self._bound)
        if is_served or Trial.of(self._fleet, as_ruled).lacks_more(self._best):
            return
        from mosaik_ev.optimization.model import around_start, solve  # Pyomo is slow to import

        if (rules := around_start.Starts(self._within(windows), [start])).exists():
            self._enter(solve.rule_plan(rules, "iteration_limit", trial.plan.report.reason))

    def _within(self, windows: Fleet) -> Problem:
        problem = replace(self._problem, fleet=windows)
        return accuracy.with_less_time(problem, time.perf_counter() - self._started)

    def _plan_in(self, windows: Fleet, starts: Iterable[Start] | None) -> Trial:
        return self._enter(self._solve(self._within(windows), None, starts))

    def _enter(self, plan: Plan) -> Trial:
        trial = Trial.of(self._fleet, plan)
        self._timed_out |= plan.report.status == "time_limit"
        if self._best is None or trial.beats(self._best):
            self._best = trial
        return trial

    def _windows(self, done_h: Floats, hands_over: Bools, first: bool) -> Fleet:
        windows = settled(self._fleet, done_h)
        sessions = windows.sessions
        sessions = replace(
            sessions,
            target_kwh=np.maximum(sessions.target_kwh, hands_over * self._enough_kwh),
            priority=sessions.priority + first * hands_over * (np.ptp(sessions.priority) + 1),
        )
        return replace(windows, sessions=sessions)

    def _lengthened(self, windows: Fleet, plan: Plan, missing_kwh: Floats) -> Floats:
        """Return hand-over times late enough for the missing energy, at the plan's mean power."""
        sessions, slots = windows.sessions, windows.slots
        given_kw, share = (
            np.bincount(slots.session, v, len(sessions)) for v in (plan.vehicle_kw, slots.share)
        )
        pace_kw = np.maximum(given_kw / share.clip(1e-9), sessions.max_charge_kw / 10).clip(1e-9)
        more_h = 1.2 * missing_kwh / sessions.stored_kwh(pace_kw, 1.0)
        longer_h = np.maximum(sessions.done_h, sessions.plugged_h.clip(0)) + more_h
        return handovers.widened(self._fleet, np.where(missing_kwh > 0, longer_h, sessions.done_h))

    def _is_short(self) -> bool:
        return self._best is None or not self._best.holds or self._best.lacks_more(self._bound)

    def _fails_someone(self) -> bool:
        """Whether trips or drivers lack energy, which matters more than the energy at the end."""
        best, bound_kwh = self._best, self._bound.lacking_kwh
        if not (best and best.holds):
            return True
        needs = Need.TRIPS, Need.DRIVERS
        return any(best.lacking_kwh[need] > bound_kwh[need] + SAME_KWH for need in needs)

    def _seconds_left(self) -> float:
        spent_seconds = time.perf_counter() - self._started
        return max(self._problem.dispatch.time_limit_seconds - spent_seconds, 0.0)

    def _is_late(self) -> bool:
        return self._timed_out or not self._seconds_left()

    def _is_over(self) -> bool:
        if not self._seconds_left():
            return True
        return self._best is not None and self._report(self._best).status == "optimal"

    def _report(self, best: Trial) -> SolverReport:
        """The gap is to the plan without a queue, and exists only if both serve the same needs."""
        report, bound = best.plan.report, self._bound.plan.report
        same = best.holds and not (best.lacks_more(self._bound) or self._bound.lacks_more(best))
        gap, close = None, False
        if same and bound.gap is not None and len(self._problem.dispatch.stages) == 1:
            above = max(report.objective - bound.objective + bound.gap * abs(bound.objective), 0)
            gap = above / max(abs(report.objective), 1e-9)
            close = above <= bound.allowed
        stopped: Status = "time_limit" if self._is_late() else "iteration_limit"
        finished = report.status if bound.status == "optimal" else bound.status
        return replace(
            report,
            reason=f"a search chose the times of the swaps, and {report.reason}",
            status=finished if close else stopped,
            gap=gap,
            proven=gap is not None and bound.proven,
        )

    def _handed_on(self, trial: Trial, report: SolverReport) -> Plan:
        number, unqueued = self._fleet.sessions.number, self._bound.plan.warm_start
        return replace(
            trial.plan,
            fleet=self._fleet,
            report=replace(report, seconds=time.perf_counter() - self._started),
            warm_start=_Earlier(
                self._problem.clock.start, number, trial.simulated.done_h, unqueued
            ),
        )


def _without_queues(fleet: Fleet) -> Fleet:
    """Replace each station's queue by a limit on the power that its points can carry together.

    Every plan that the queue allows must remain possible, or the result is no lower bound.
    """
    sessions, most_kw = fleet.sessions, fleet.station_max_kw.copy()
    rated_kw = np.maximum(sessions.max_charge_kw, sessions.max_discharge_kw)
    for swap in fleet.swaps:
        own_kw = np.sort(rated_kw[sessions.station == swap.station])
        if len(own_kw) > swap.points:
            most_kw[swap.station] = min(most_kw[swap.station], own_kw[-swap.points :].sum())
    min_kw = np.where(_may_start_within_a_step(fleet), 0.0, sessions.min_power_kw)
    sessions = replace(sessions, min_power_kw=min_kw)
    return replace(fleet, sessions=sessions, station_max_kw=most_kw, swaps=())


def _may_start_within_a_step(fleet: Fleet) -> Bools:
    """Return the sessions whose mean power a hand-over can put below their charger's minimum."""
    sessions = fleet.sessions
    latest_h = settled(fleet, sessions.done_h).sessions.plugged_h
    may_wait = is_swapped(fleet) & (latest_h > sessions.arrival_h.clip(0))
    return may_wait & (sessions.min_power_kw > 0)


def _at_most(fleet: Fleet, power_kw: Floats) -> Fleet:
    """Limit each swapping station to the peak that it draws in `power_kw`."""
    most_kw, station = fleet.station_max_kw.copy(), fleet.sessions.station[fleet.slots.session]
    for swap in fleet.swaps:
        peak_kw = fleet.total_kw(power_kw * (station == swap.station)).max()
        most_kw[swap.station] = peak_kw if peak_kw > 0 else most_kw[swap.station]
    return replace(fleet, station_max_kw=most_kw)
