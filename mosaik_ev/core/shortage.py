"""The order in which requirements are given up when they cannot all be met."""

from collections.abc import Collection
from enum import Enum

LEAST_NEED_KWH = 1e-3  # a driver who needs no more than this has no share in a shortage


class Need(Enum):
    """What may have to be given up, from the most important down.

    The network's limits come before all of these, and the objective comes after them.
    """

    RAMPS = "the storage units' ramp limits"
    CRITICAL_LOAD = "critical load"
    ORDINARY_LOAD = "ordinary load"
    TRIPS = "energy for trips"
    DRIVERS = "drivers' energy"
    SATISFACTION = "drivers' satisfaction"
    RESERVE = "spinning reserve"
    RIDE_THROUGH = "ride-through for critical load"
    END_ENERGY = "the stored energy at the end"


def weights(needs: Collection[Need], least: float, ratio: float) -> dict[Need, float]:
    """Return weights that put `needs` in their order, for a method with a single objective.

    The least important weighs `least`, and each of the others `ratio` times the one below it.
    """
    rising = [need for need in reversed(Need) if need in needs]
    return {need: least * ratio**place for place, need in enumerate(rising)}
