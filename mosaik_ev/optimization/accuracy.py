"""How close to the optimum a plan must be."""

from dataclasses import replace

from mosaik_ev.optimization.problem import Problem

SMALL_SLOTS = 2500
SMALL_SLOTS_ON_A_NETWORK = 300  # cuts close the last of the gap slowly on many buses
# From here on the general path takes minutes, so a plan that misses the gap is kept, with its gap.
LARGE_SLOTS = 50_000
SHARE_OF_COST, SHARE_OF_COST_IN_LARGE_POOLS = 1e-4, 1e-3
SHARE_OF_SAVING = 5e-3
WORST_SHARE_TOLERANCE = 0.01  # of a driver's need
EXACT = 1e-7  # relative; what solvers can tell apart
OVERTIME_SECONDS = 10.0  # beyond the time limit, while no plan serves everyone


def is_small(problem: Problem) -> bool:
    """Small problems are solved exactly, on the general path."""
    most = SMALL_SLOTS if problem.network.is_single_bus else SMALL_SLOTS_ON_A_NETWORK
    return len(problem.fleet.slots) + len(problem.units) * problem.clock.steps <= most


def worst_share_tolerance(problem: Problem) -> float:
    """Return how much of a need the worst-served driver may lose to the later goals.

    On a network, the last digits of the worst share cost drivers near the source much energy.
    """
    return 0.0 if problem.network.is_single_bus else WORST_SHARE_TOLERANCE


def with_less_time(problem: Problem, seconds: float) -> Problem:
    """Return the problem with these seconds taken off its time limit."""
    left = max(problem.dispatch.time_limit_seconds - seconds, 0.0)
    settings = problem.dispatch.model_copy(update={"time_limit_seconds": left})
    return replace(problem, dispatch=settings)


def allowed_gap(
    problem: Problem,
    value: float,
    uncontrolled_value: float | None,
    share_of_cost: float = SHARE_OF_COST,
) -> float:
    """Return how far an objective `value` may be from its lower bound, in the objective's unit.

    The saving over uncontrolled charging counts too, so that the network's own load cannot hide a
    poor plan.
    """
    noise = EXACT * max(abs(value), 1.0)
    if problem.dispatch.gap is not None:
        return max(problem.dispatch.gap * abs(value), noise)
    allowed = share_of_cost * abs(value)
    if uncontrolled_value is not None:
        allowed = min(allowed, SHARE_OF_SAVING * abs(uncontrolled_value - value))
    return max(allowed, noise)
