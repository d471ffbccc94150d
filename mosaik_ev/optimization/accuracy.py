"""How close to the optimum a plan must be."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.plan import SolverReport
from mosaik_ev.optimization.problem import Problem

SMALL_SLOTS = 2500
SMALL_SLOTS_ON_A_NETWORK = 300  # cuts close the last of the gap slowly on many buses
MOST_EXACT_SLOTS = 150  # in which the general path can search on/off choices under shortage
# From here on the general path takes minutes, so a plan that misses the gap is kept, with its gap.
LARGE_SLOTS = 50_000
SHARE_OF_COST, SHARE_OF_COST_IN_LARGE_POOLS = 1e-4, 1e-3
SHARE_OF_SAVING = 5e-3
SHARE_OF_REVENUE = 0.5  # stands in for a cost that is nearer to zero
WORST_SHARE_TOLERANCE = 0.01  # of a driver's need
UNMET_TOLERANCE = 0.005  # of the least unmet energy
# What a missing kWh is worth, in units of the highest price. For drivers, within that tolerance.
EXCHANGE_RATES = {Need.DRIVERS: 3.0, Need.END_ENERGY: 2.0}
# At those rates even rounding in the limits is worth money, so every path widens them alike.
TOLERANCE_IN_TRADE = 0.1  # of the verdict's
EXACT = 1e-7  # relative; what solvers can tell apart
OVERTIME_SECONDS = 10.0  # beyond the time limit, while no plan serves everyone


def is_small(problem: Problem) -> bool:
    """Small problems are solved exactly, on the general path."""
    most = SMALL_SLOTS if problem.network.is_single_bus else SMALL_SLOTS_ON_A_NETWORK
    return len(problem.fleet.slots) + len(problem.units) * problem.clock.steps <= most


def is_rolling(problem: Problem) -> bool:
    """Whether it is one of many windows, each of which is followed only for a step or so."""
    return problem.dispatch.strategy == "rolling"


def worst_share_tolerance(problem: Problem) -> float:
    """Return how much of a need the worst-served driver may lose to the later goals.

    On a network, the last digits of the worst share cost drivers near the source much energy.
    """
    return 0.0 if problem.network.is_single_bus else WORST_SHARE_TOLERANCE


def widest_shares(shares: Floats, value: float, bound: float) -> Floats:
    """Return the share that each priority's worst-served driver may miss on a network.

    `value` is the weighted sum of the `shares` that a search found. The tolerance counts from its
    lower `bound`, so that the result does not depend on where the search stopped.
    """
    gaps = shares * np.clip(1 - bound / max(value, EXACT), 0, 1)
    tolerance = (WORST_SHARE_TOLERANCE - gaps).clip(WORST_SHARE_TOLERANCE / 2)
    return np.asarray(shares + tolerance * (shares > 1e-6))


def most_unmet(value: float, bound: float, is_last: bool = True) -> float:
    """Return the drivers' unmet energy that later goals must keep to on a network, at any price.

    As in `widest_shares`, the tolerance counts from the `bound` on the `value` that was found.
    With priorities the worst shares come next, and leave half of it for the last goals.
    """
    tolerance = UNMET_TOLERANCE if is_last else UNMET_TOLERANCE / 2
    return max(min(bound, value) * (1 + tolerance), value * (1 + tolerance / 2))


def exchange_rates(problem: Problem, wear_per_kwh: float) -> dict[Need, float]:
    """Return what a kWh of each need is worth against the cost of energy, if it can be traded.

    On a network the least unmet energy is a smooth minimum, so its last kWh have no finite price,
    and the cost would depend on a solver's last digits. `wear_per_kwh` is the highest of any
    battery. The rates are above the cost of any kWh that can simply be delivered, so such a kWh is
    not given up although `most_unmet` would allow it.
    """
    prices = problem.prices
    highest = float(abs(np.r_[prices.import_price, prices.export_price]).max()) + wear_per_kwh
    if problem.network.is_single_bus or not highest:
        return {}
    return {need: rate * highest for need, rate in EXCHANGE_RATES.items()}


def with_less_time(problem: Problem, seconds: float) -> Problem:
    """Return the problem with these seconds taken off its time limit.

    A negative limit is overtime that has been used, so that all searches of a plan share it.
    """
    left = problem.dispatch.time_limit_seconds - seconds
    settings = problem.dispatch.model_copy(update={"time_limit_seconds": left})
    return replace(problem, dispatch=settings)


def allowed_gap(
    problem: Problem,
    value: float,
    uncontrolled_value: float | None,
    revenue: float = 0.0,
    share_of_cost: float = SHARE_OF_COST,
) -> float:
    """Return how far an objective `value` may be from its lower bound, in the objective's unit.

    The saving over uncontrolled charging counts too, so that the network's own load cannot hide a
    poor plan. `revenue` is the money received that `value` includes. Where it cancels what is paid,
    a share of the net cost would ask for an exact solution.
    """
    size = max(abs(value), SHARE_OF_REVENUE * revenue)
    noise = EXACT * max(size, 1.0)
    if problem.dispatch.gap is not None:
        return max(problem.dispatch.gap * size, noise)
    allowed = share_of_cost * size
    if uncontrolled_value is not None:
        allowed = min(allowed, SHARE_OF_SAVING * abs(uncontrolled_value - value))
    return max(allowed, noise)


def must_rank(problem: Problem, report: SolverReport, was_cut_short: bool) -> bool:
    """Return whether a plan must be compared with the rules' plans, as it is not `optimal`.

    Rolling control solves too often for that, unless its search `was_cut_short`: it stopped at its
    limit of time or rounds, or failed. A gap that is found open afterwards does not count.
    """
    misses_gap = report.status != "optimal" or is_wider_than_asked(problem, report)
    return was_cut_short or (misses_gap and not is_rolling(problem))


def is_wider_than_asked(problem: Problem, report: SolverReport) -> bool:
    """Return whether a search ended at a gap that only the revenue allowed, and not the user."""
    if report.status != "optimal" or not problem.dispatch.gap or report.gap is None:
        return False
    asked = allowed_gap(problem, report.objective, None)
    return min(report.gap * abs(report.objective), report.allowed) > asked * (1 + 1e-3)
