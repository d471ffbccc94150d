"""Plans that allow for tap changers, shunts and the other controllers of the network.

A tap's position depends on the plan in jumps, and on its own past, so no cut describes it. The
positions are therefore held while a plan is made. The plan is then simulated with the controllers
running, and made again with the positions that it caused, until the two agree. The limits that
volt-watt curves set are found in the same way. Volt-var is part of the power flow's gradients.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.grid.limits import VOLTAGE, limit_table
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.control_trials import Assumed, Trial, at_shares, holding, simulate
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem

_MOST_PLANS = 8  # from each starting point
_MOST_GAIN = 0.9  # of the secant method, which thus goes at most ten times as far as one iteration
_HALVINGS = 5
_MOST_VOLTAGE_RISE = 0.05  # about a tap controller's band; a current then carries this much more
_SCANS, _BISECTIONS = 16, 10
_MARGIN = 0.1  # tolerances
_SAME_VIOLATION = 0.01  # relative


@dataclass(frozen=True, eq=False)
class _Candidate:
    plan: Plan
    trial: Trial
    failed: Bools  # per step: the controllers make it worse than the optimiser expected
    is_limited: bool  # other positions might allow a better plan
    is_tight: bool  # a need is unmet, or more than a loading limits the plan

    @property
    def rank(self) -> tuple[float, float]:
        """Plans that lack nothing come first, and the others by the energy that they deliver."""
        plan, withheld_kw = self.plan, self.trial.withheld_kw.sum()
        served_kw = self.trial.served_kw - withheld_kw if plan.given_up or withheld_kw else np.inf
        return -np.round(served_kw, 2), plan.report.objective


def solve(problem: Problem, solve_held: Callable[[Problem], Plan]) -> Plan:
    """Return the best plan that was found, checked with the controllers running.

    `solve_held` plans a problem whose controls stand still.
    """
    if not problem.has_local_controls:
        return solve_held(problem)
    began, idle = time.monotonic(), simulate(problem, 0.0)
    found = _candidates(problem, idle, solve_held, began)
    if _best(found).trial.violation > idle.violation + 1:
        found += _candidates(_restrained(problem, idle), idle, solve_held, began)
    plan = _best(found).plan
    # The gap holds for the positions that were assumed, and others may be better.
    report = replace(plan.report, proven=False, seconds=time.monotonic() - began)
    return replace(plan, report=report, units=problem.units)


def _best(found: list[_Candidate]) -> _Candidate:
    """Choose in the order of shortage: network limits, required energy, and the objective."""
    allowed = min(each.trial.violation for each in found) * (1 + _SAME_VIOLATION)
    return min((each for each in found if each.trial.violation <= allowed), key=lambda c: c.rank)


def _candidates(
    problem: Problem, idle: Trial, solve_held: Callable[[Problem], Plan], began: float
) -> list[_Candidate]:
    """Search from the positions that idle devices cause.

    If a limit shapes that plan, also search from those of full charging power, as a tap may move
    only once there is load. That is left out if all are served, only loadings bind, and these
    rule out the load that would move a tap.
    """
    found: list[_Candidate] = []

    def plan_with(assumed: Assumed) -> _Candidate:
        held = holding(problem, assumed)
        plan = solve_held(accuracy.with_less_time(held, time.monotonic() - began))
        plan = replace(plan, fleet=replace(plan.fleet, caps_kw={}), units=problem.units)
        trial = simulate(problem, plan)
        is_as_held = assumed.inverters is None and all(
            np.array_equal(getattr(assumed, name), getattr(trial.caused, name))
            for name in ("positions", "moved")
        )
        expected = trial if is_as_held and trial.converged.all() else simulate(held, plan)
        failed = (trial.excess > np.maximum(expected.excess, 0) + 0.5).any(axis=1)
        failed |= (trial.withheld_kw > 0) | (expected.converged & ~trial.converged)
        is_tight = bool(plan.given_up or expected.is_near_voltage or assumed.has_caps)
        is_limited = is_tight or bool(expected.is_near_limit.any())
        return _Candidate(plan, trial, failed, is_limited, is_tight)

    def search(assumed: Assumed) -> None:
        kept, earlier = np.zeros(problem.clock.steps, dtype=bool), None
        for _ in range(_MOST_PLANS):
            if found and time.monotonic() - began > problem.dispatch.time_limit_seconds:
                return
            if any(assumed.is_close(other) for other in tried):
                return
            tried.append(assumed)
            found.append(last := plan_with(assumed))
            if not (last.failed.any() or last.is_limited):
                return
            # A step that has failed keeps the positions that made it fail, or the search cycles.
            caused = last.trial.caused
            following = _extrapolated(problem, assumed, caused, earlier)
            following = following.keeping(assumed, kept & ~last.failed, kept, problem)
            assumed, earlier, kept = following, (assumed, caused), kept | last.failed

    tried: list[Assumed] = []
    search(idle.caused)
    if (best := _best(found)).is_tight or best.failed.any() or _may_move(problem, best):
        search(_under_load(problem).caused)
    return found


def _may_move(problem: Problem, found: _Candidate) -> bool:
    """Whether a tap would move at the further load that a higher voltage lets a current carry."""
    plan, controllers = found.plan, problem.network.controllers
    if controllers is None or not found.is_limited:
        return False
    scale = 1 + _MOST_VOLTAGE_RISE * found.trial.is_near_limit
    loads, feed_in = (
        replace(own, factors=own.factors * scale[:, None])
        for own in (problem.loads, problem.feed_in)
    )
    more = replace(
        plan,
        vehicle_kw=plan.vehicle_kw * scale[plan.fleet.slots.step],
        commands=replace(plan.commands, power_kw=plan.commands.power_kw * scale[:, None]),
    )
    trial = simulate(replace(problem, loads=loads, feed_in=feed_in), more)
    moves = trial.caused.positions != found.trial.caused.positions
    return bool(moves[:, ~controllers.regulators.is_continuous].any())


def _restrained(problem: Problem, idle: Trial) -> Problem:
    """Cap batteries below the power at which a controller pushes another bus out of its band.

    Load on one feeder makes a tap raise all of them. With the tap held, no optimiser can see that.
    """
    table, steps = limit_table(problem.limits, problem.network.branch_count), problem.clock.steps
    shares = []
    for direction in (1, -1):
        rows = table.on(VOLTAGE) & (table.sign == direction)
        allowed = np.maximum(idle.excess[:, rows], 0)
        low, high = np.zeros(steps), np.full(steps, np.inf)
        for _ in range(_SCANS + _BISECTIONS):
            # Still more load can hide the violation again, so the first one is sought from below.
            share = np.where(np.isinf(high), np.minimum(low + 1 / _SCANS, 1), (low + high) / 2)
            trial = simulate(problem, direction * share)
            broken = (trial.excess[:, rows] > allowed + _MARGIN).any(axis=1)
            # A cause is also the latest step in which the positions moved.
            positions = trial.caused.positions
            moved = np.diff(positions, axis=0, prepend=positions[:1]).any(axis=1)
            cause = np.maximum.accumulate(np.arange(steps) * moved)[broken]
            is_cause = np.isin(np.arange(steps), cause) | broken | ~trial.converged
            low, high = np.where(is_cause, low, share), np.where(is_cause, share, high)
        shares.append(low)
    return at_shares(problem, np.array(shares))


def _under_load(problem: Problem) -> Trial:
    """Simulate full charging power, or in each step as much of it as has a power flow."""
    share = np.ones(problem.clock.steps)
    for _ in range(_HALVINGS):
        if (trial := simulate(problem, share)).converged.all():
            break
        share = np.where(trial.converged, share, share / 2)
    return trial


def _extrapolated(
    problem: Problem, assumed: Assumed, caused: Assumed, earlier: tuple[Assumed, Assumed] | None
) -> Assumed:
    """Take a secant step in what changes smoothly, since plain iteration converges slowly."""
    if earlier is None or (controllers := problem.network.controllers) is None:
        return caused

    def secant(part: Callable[[Assumed], Floats]) -> Floats:
        given, got, given_before, got_before = map(part, (assumed, caused, *earlier))
        moved = given - given_before
        gain = np.divide(got - got_before, moved, out=0 * moved, where=np.abs(moved) > 1e-9)
        return np.asarray(given + (got - given) / (1 - gain.clip(0, _MOST_GAIN)))

    rows = controllers.regulators
    smooth = secant(lambda each: each.positions).clip(rows.least, rows.most)
    return replace(
        caused,
        positions=np.where(rows.is_continuous, smooth, caused.positions),
        moved=secant(lambda each: each.moved),
    )
