"""Which problems the decomposition accepts. It declines every feature that is not listed for it.

It also gives up if a step has no power flow without vehicles, if a trip cannot be charged for, if
devices can reduce an existing violation but not remove it, or if no plan holds in 2,000 iterations.
Below `LARGE_SLOTS` it gives up on a missed gap too, and where export pays more than import costs.
From that size on, each step keeps the direction that the search settled on, and the gap, which is
then not proven, includes what the other direction could gain.
"""

from collections.abc import Iterator

import numpy as np

from mosaik_ev.optimization.decomposition.stationary import described, stationary
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.scenario.fast_paths import unlisted

MOST_LIMITED_STATIONS = 200


class GaveUp(Exception):  # noqa: N818 - no error: the general path takes over
    """The decomposition could not reach a plan within the limits and the gap. It says why."""

    def __init__(self, reason: str, plan: Plan | None = None) -> None:
        """`plan` is the best plan that was found within the limits, if there is one."""
        super().__init__(reason)
        self.plan = plan


class Unsupported(GaveUp):
    """The problem has a feature that the decomposition does not model, so no search began."""


def obstacle(problem: Problem) -> str | None:
    """Return the reason why the decomposition cannot solve this problem, or None if it can."""
    checks = (_supply, _goals, _vehicles, _units, _bills)
    named = (phrase for check in checks for found, phrase in check(problem) if found)
    return next(named, None) or unlisted(problem)


Findings = Iterator[tuple[object, str]]


def _supply(problem: Problem) -> Findings:
    yield problem.off_grid, "the network is off grid"
    yield problem.outages, "an outage is known"
    yield problem.clock.cyclic, "the horizon is cyclic"
    yield problem.prices.curvature_per_kw2, "the price curves with the import"
    yield problem.prices.slope_per_kw < 0, "the price falls with the import"
    yield problem.fleet.limits_phases, "a station limits the current of each phase"
    yield problem.homes and problem.homes.is_dimmed.any(), "homes share a floor in dimming windows"
    limited = np.isfinite(problem.fleet.station_max_kw).sum()
    yield limited > MOST_LIMITED_STATIONS, f"over {MOST_LIMITED_STATIONS} stations have a limit"


def _goals(problem: Problem) -> Findings:
    settings = problem.dispatch
    plain = settings.stages in ([{"cost": 1.0}], [{"bill": 1.0}])
    yield not plain, "the objective is neither the cost nor the bill alone"
    yield settings.caps, "an objective is capped"
    yield settings.min_satisfaction, "drivers' satisfaction has a minimum"
    yield settings.reserve_share, "reserve is held"
    yield settings.ride_through_hours, "energy is held for an outage"


def _vehicles(problem: Problem) -> Findings:
    fleet, sessions = problem.fleet, problem.fleet.sessions
    yield sessions.min_power_kw.any(), "chargers have a minimum power"
    yield fleet.swaps, "vehicles are swapped at charge points"
    yield sessions.taper_fall_per_kwh.any(), "chargers taper"
    yield (sessions.wraps_from >= 0).any(), "the horizon is cyclic"
    yield np.isin(sessions.number, list(fleet.driving)).any(), "a fleet is modelled as one battery"
    for term in ("wear_cost_per_kw2_hour", "wear_cost_per_change_kw2"):
        yield problem.per_session(term).any(), "wear is quadratic"
    later = np.flatnonzero(sessions.previous >= 0)
    earlier = sessions.previous[later]
    for column in (sessions.fleet, sessions.charge_efficiency, sessions.discharge_efficiency):
        yield (column[later] != column[earlier]).any(), "a vehicle's losses differ by session"
    if len(later):
        count = fleet.slots.count
        yield ((count[later] > 0) & (count[earlier] == 0)).any(), "a trip began before the horizon"


def _units(problem: Problem) -> Findings:
    for reason in described(problem):
        if isinstance(reason, str):
            yield True, reason


def _bills(problem: Problem) -> Findings:
    """Owners' bills are minimised one by one, so no constraint may couple the vehicles."""
    if "bill" not in problem.dispatch.stages[0]:
        return
    limits = problem.limits
    shared_kw = [limits.max_import_kw, limits.max_export_kw, *problem.fleet.station_max_kw]
    shared_kw.append(limits.max_current_a)
    limited = not problem.network.is_single_bus or np.isfinite(shared_kw).any()
    yield limited, "owners' bills are minimised under shared limits"
    yield problem.guide_price is not None, "owners' prices follow the load"
    others = stationary(problem).rows & ~problem.units.is_load
    yield others.any(), "owners' bills are minimised beside other devices"
