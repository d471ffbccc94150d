"""How close to the optimum a plan must be."""

from dataclasses import replace

from mosaik_ev.scenario.model import Scenario

SMALL_SLOTS = 2500
SMALL_SLOTS_ON_A_NETWORK = 300  # tangents close the last of the gap slowly on many buses
SHARE_OF_COST = 1e-4
SHARE_OF_SAVING = 5e-3
EXACT = 1e-7  # relative; what solvers can tell apart
OVERTIME_SECONDS = 10.0  # beyond the time limit, while no plan serves everyone


def is_small(scenario: Scenario) -> bool:
    """Small problems are solved exactly, on the general path."""
    most = SMALL_SLOTS if scenario.network.is_single_bus else SMALL_SLOTS_ON_A_NETWORK
    return len(scenario.fleet.slots) + len(scenario.units) * scenario.clock.steps <= most


def with_less_time(scenario: Scenario, seconds: float) -> Scenario:
    """Return the scenario with these seconds taken off its time limit."""
    left = max(scenario.dispatch.time_limit_seconds - seconds, 0.0)
    settings = scenario.dispatch.model_copy(update={"time_limit_seconds": left})
    return replace(scenario, dispatch=settings)


def allowed_gap(scenario: Scenario, value: float, uncontrolled_value: float | None) -> float:
    """The distance from its lower bound at which an objective `value` is good enough.

    The saving counts too, so that the network's own load cannot hide a poor plan.
    """
    noise = EXACT * max(abs(value), 1.0)
    if scenario.dispatch.gap is not None:
        return max(scenario.dispatch.gap * abs(value), noise)
    allowed = SHARE_OF_COST * abs(value)
    if uncontrolled_value is not None:
        allowed = min(allowed, SHARE_OF_SAVING * abs(uncontrolled_value - value))
    return max(allowed, noise)
