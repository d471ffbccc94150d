"""The general path: build the model, solve it lexicographically, and read the plan from it."""

import time
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.accuracy import must_rank
from mosaik_ev.optimization.model import explain
from mosaik_ev.optimization.model.around_start import AroundStart, Starts, merit
from mosaik_ev.optimization.model.lexicographic import Lexicographic, NoPlanInTime
from mosaik_ev.optimization.model.outcome import Outcome
from mosaik_ev.optimization.model.units import commands, initial_socs
from mosaik_ev.optimization.model.warm_start import WarmStart
from mosaik_ev.optimization.plan import Plan, SolverReport, Status
from mosaik_ev.optimization.problem import Problem

_PRECISION = 1e-5  # relative; later objectives and tie-breaks can widen a gap by this much


def solve(problem: Problem, reason: str, rules: Starts, warm_start: object = None) -> Plan:
    """Plan a problem with the Pyomo model.

    Parameters
    ----------
    problem
        What is to be planned.
    reason
        Why this path was chosen, for the solver's report.
    rules
        Its model and its rule-based plans. An unfinished search's result is no worse than these.
    warm_start
        That of an earlier plan. It is ignored if it comes from another path.

    Returns
    -------
    The plan, with the solver's report.

    Raises
    ------
    SolverError
        If no plan is found even with every limit relaxed.
    """
    started = time.perf_counter()
    blocks, program = rules.model
    seconds = problem.dispatch.time_limit_seconds - time.perf_counter() + started
    searched = Lexicographic(blocks, program.copy(), seconds)
    searched.fallback = rules
    if isinstance(warm_start, WarmStart):
        warm_start.pass_to(blocks.model, searched.ac_check, searched.refinement)
    plan = _best_plan(searched, rules, reason)
    return replace(plan, report=replace(plan.report, seconds=time.perf_counter() - started))


def no_worse_than_rules(plan: Plan, rules: Starts) -> Plan:
    """Return another path's unfinished plan, or the best rule's if that beats it."""
    assert plan.merit is not None
    if rules.best is None or not rules.best.merit.beats(plan.merit):
        return plan
    report = plan.report
    ruled = rule_plan(rules, report.status, report.reason)
    value, gap = ruled.report.objective, None
    # The bound is that of the only objective, for plans that miss nothing.
    is_bounded = len(rules.best.problem.dispatch.stages) == 1 and value and not plan.given_up
    if is_bounded and report.gap is not None and not ruled.given_up:
        gap = max(value - report.objective + report.gap * abs(report.objective), 0) / abs(value)
    proven = report.proven and gap is not None
    return replace(ruled, report=replace(ruled.report, path=report.path, gap=gap, proven=proven))


def rule_plan(rules: Starts, status: Status, reason: str) -> Plan:
    """Return the best rule's plan with no bound, in place of a search that ended so."""
    assert rules.best is not None
    blocks, program = rules.model
    unsearched = Lexicographic(blocks, program.copy(), 0.0)
    unsearched.status = status
    return _as_ruled(unsearched, rules.best, reason)


def _best_plan(searched: Lexicographic, rules: Starts, reason: str) -> Plan:
    try:
        point = searched.solve().point
    except NoPlanInTime:
        assert rules.best is not None
        return _as_ruled(searched, rules.best, reason)
    report, own = solver_report(searched, searched, reason), None
    is_ranked = must_rank(searched.problem, report, searched.status != "optimal")
    if is_ranked or report.status != "optimal" or searched.missed:
        own = merit(searched)
    if own and is_ranked and rules.best:
        most_gain = searched.outcomes[0].excess(point)
        if rules.best.merit.beats(replace(own, most_gain=most_gain)):
            return _as_ruled(searched, rules.best, reason)
    return with_kvar(searched, replace(read_plan(searched, report), merit=own))


def _as_ruled(searched: Lexicographic, ruled: AroundStart, reason: str) -> Plan:
    """Return a rule's plan, with its gap to the bounds of a search."""
    plan, start = read_plan(ruled, solver_report(searched, ruled, reason)), ruled.start
    live = ruled.blocks.vehicles.charge.upper + (start.vehicle_kw < 0) > 0
    plan = replace(
        plan, vehicle_kw=start.vehicle_kw * live, start_kwh=start.start_kwh, merit=ruled.merit
    )
    return with_kvar(ruled, plan)


def with_kvar(solved: Lexicographic, plan: Plan) -> Plan:
    """Return the plan with the reactive power that was found, shared among the inverters."""
    reactive = solved.blocks.reactive
    if reactive is None or solved.found is None:
        return plan
    return reactive.inverters.entered_in(plan, reactive.group_kvar(solved.found.point))


def read_plan(solved: Lexicographic, report: SolverReport) -> Plan:
    """Return the plan at the point that was found."""
    problem, blocks, found = solved.problem, solved.blocks, solved.found
    assert found is not None
    point, steps, by_rule = found.point, problem.clock.steps, report.rule is not None
    in_islands = bool((blocks.model.zoning.zone > 0).any())
    scale, priced = solved.outcomes[-1].scale, solved.outcomes[-1].has_duals and not by_rule
    only_cost = problem.dispatch.stages == [{"cost": 1.0}]
    return Plan(
        fleet=problem.fleet,
        vehicle_kw=blocks.vehicles.power_kw(point),
        start_kwh=np.where(
            problem.fleet.sessions.wraps_from >= 0,
            point[blocks.vehicles.start.columns],
            problem.fleet.sessions.start_kwh,
        ),
        units=problem.units,
        unit_soc=initial_socs(blocks.units, point) if problem.cycles_units else None,
        commands=commands(blocks.model, blocks.units, point),
        import_kw=point[blocks.balance.exchange.columns][:steps],
        shed_ordinary_kw=blocks.shed[Need.ORDINARY_LOAD].table_kw(point) if in_islands else None,
        switched_off=blocks.de_energising.buses(point) if in_islands else None,
        de_energised_kwh={
            need: float(shed.de_energised_kw.sum()) * blocks.model.hours
            for need, shed in blocks.shed.items()
        },
        marginal_price=explain.marginal_prices(solved, found, scale)
        if only_cost and priced
        else None,
        binding=explain.binding_limits(solved, found, scale) if priced else (),
        given_up=explain.given_up(solved, point, by_rule),
        report=report,
        warm_start=None
        if by_rule
        else WarmStart.of(blocks.model, solved.ac_check, solved.refinement, found),
    )


def solver_report(searched: Lexicographic, solved: Lexicographic, reason: str) -> SolverReport:
    """Compare the chosen point with the lower bounds of the search.

    The report has the first objective, and the widest gap of all that the scenario names.
    """
    assert solved.found is not None
    point, asked = solved.found.point, _bounded(searched, solved)
    excess = np.array([outcome.excess(point) for outcome in asked])
    value = np.array([abs(outcome.total.at(point)) for outcome in asked])
    size = np.maximum(value, [outcome.scale for outcome in asked])
    allowed = np.array([outcome.allowed for outcome in asked])
    is_met = (excess <= np.maximum(allowed, _PRECISION * size)).all()
    # Near zero, rounding is measured against a typical price. A gap that is open is not rounding.
    size = size if is_met else np.maximum(value, _PRECISION * size)
    gap = float((excess / size).max()) if solved.found.feasible else np.inf
    convex = searched.was_convex and not searched.refinement.curves.leaves_convex_part(point)
    share_gap, unmet_gap_kwh = _shortage_gaps(searched, solved, point)
    return SolverReport(
        path="general",
        reason=reason,
        solver=" and ".join(sorted(searched.refinement.solvers or solved.refinement.solvers)),
        status=searched.status if is_met or searched.status != "optimal" else "iteration_limit",
        objective=asked[0].total.at(point),
        gap=gap if np.isfinite(gap) else None,
        proven=bool(convex and np.isfinite(gap)),
        seconds=0.0,
        worst_share_gap=share_gap,
        unmet_gap_kwh=unmet_gap_kwh,
        allowed=float(allowed[0]),
        rule=solved.start.rule if isinstance(solved, AroundStart) else None,
    )


def _bounded(searched: Lexicographic, solved: Lexicographic) -> list[Outcome]:
    """Return the scenario's objectives, each with a bound that holds for the chosen plan."""
    asked = solved.outcomes[: len(solved.problem.dispatch.stages)]
    if solved is searched:
        return asked
    asked = [replace(outcome, bound=-np.inf) for outcome in asked]
    if searched.first_try and not (solved.missed or solved.ac_check.allows_violations()):
        asked[0] = replace(searched.first_try, allowed=asked[0].allowed)
    return asked


def _shortage_gaps(
    searched: Lexicographic, solved: Lexicographic, point: Floats
) -> tuple[float | None, float | None]:
    if Need.DRIVERS not in solved.missed:
        return None, None
    drivers = solved.blocks.drivers
    evenly, total = (
        max(measure.at(point) - searched.least.get(measure, 0.0), 0.0)
        for measure in (drivers.evenly, drivers.by_priority)
    )
    return evenly / float(drivers.evenly.weights.sum()), total
