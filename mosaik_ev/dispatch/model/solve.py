"""The general path: build the model, solve it by priority, and read the plan from it."""

import time

import numpy as np
from pyomo.common.gc_manager import PauseGC

from mosaik_ev.core.arrays import Floats
from mosaik_ev.dispatch.model import explain
from mosaik_ev.dispatch.model.build import build
from mosaik_ev.dispatch.model.frame import Need
from mosaik_ev.dispatch.model.priorities import Priorities
from mosaik_ev.dispatch.model.warm_start import WarmStart
from mosaik_ev.dispatch.plan import Plan, SolverReport
from mosaik_ev.scenario.model import Scenario


def solve(scenario: Scenario, reason: str, warm_start: object = None) -> Plan:
    started = time.perf_counter()
    with PauseGC():  # the collector would walk the growing model again and again
        blocks = build(scenario)
        solved = Priorities(blocks)
    if isinstance(warm_start, WarmStart):
        warm_start.pass_to(blocks.model, solved.truth, solved.refinement)
    found = solved.solve()
    point, steps = found.point, scenario.clock.steps

    def table(columns: list[Floats]) -> Floats:
        return np.reshape(columns, (-1, steps)).T

    on = table([point[unit.on.columns] for unit in blocks.generators]) > 0.5
    in_islands = bool((blocks.model.zoning.zone > 0).any())
    _, scale, last = solved.outcomes[-1]
    priced = np.isfinite(last.bound)
    only_cost = scenario.dispatch.stages == [{"cost": 1.0}]
    return Plan(
        fleet=scenario.fleet,
        vehicle_kw=blocks.vehicles.power_kw(point),
        start_kwh=np.where(
            scenario.fleet.stays.wraps_from >= 0,
            point[blocks.vehicles.start.columns],
            scenario.fleet.stays.start_kwh,
        ),
        store_kw=table([store.power_kw(point) for store in blocks.stores]),
        generator_on=on & blocks.model.zoning.live[:, [unit.bus for unit in scenario.generators]],
        generator_kw=table([point[unit.power.columns] for unit in blocks.generators]) * on,
        renewable_kw=table([point[unit.columns] for unit in blocks.renewables]),
        shed_ordinary_kw=blocks.ordinary.table_kw(point) if in_islands else None,
        shed_critical_kw=blocks.critical.table_kw(point) if in_islands else None,
        marginal_price=explain.marginal_prices(solved, found, scale)
        if only_cost and priced
        else None,
        binding=explain.binding_limits(solved, found, scale) if priced else (),
        given_up=explain.given_up(solved, point),
        report=_report(solved, point, reason, time.perf_counter() - started),
        warm_start=WarmStart.of(blocks.model, solved.truth, solved.refinement, found),
    )


def _report(solved: Priorities, point: Floats, reason: str, seconds: float) -> SolverReport:
    """The objective is the first in rank. The gap is the widest of those that were asked for."""
    asked = solved.outcomes[: len(solved.scenario.dispatch.stages)]
    # A later stage may have used some of the room that an earlier one left it.
    gap = max(
        max((found.value - found.bound) * scale + total.at(point) - total.at(found.point), 0)
        / max(abs(total.at(point)), scale)
        for total, scale, found in asked
    )
    convex = solved.truth.is_convex and not solved.refinement.curves.leaves_convex_part(point)
    share_gap, unmet_gap_kwh = _shortage_gaps(solved, point)
    return SolverReport(
        path="general",
        reason=reason,
        solver=" and ".join(sorted(solved.refinement.solvers)),
        status=solved.status,
        objective=asked[0][0].at(point),
        gap=float(gap) if np.isfinite(gap) else None,
        proven=bool(convex and np.isfinite(gap)),
        seconds=seconds,
        worst_share_gap=share_gap,
        unmet_gap_kwh=unmet_gap_kwh,
    )


def _shortage_gaps(solved: Priorities, point: Floats) -> tuple[float | None, float | None]:
    if Need.DRIVERS not in solved.missed:
        return None, None
    drivers = solved.blocks.drivers
    evenly, total = (
        max(measure.at(point) - solved.least[measure], 0.0)
        for measure in (drivers.evenly, drivers.by_priority)
    )
    return evenly / float(drivers.evenly.weights.sum()), total
