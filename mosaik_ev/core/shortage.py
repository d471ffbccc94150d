"""The order in which requirements are given up when they cannot all be met."""

from collections.abc import Collection
from enum import Enum

import numpy as np

from mosaik_ev.core.arrays import Floats

LEAST_NEED_KWH = 1e-3  # a driver who needs no more than this has no share in a shortage
_QUEUE_WEIGHT = 100.0  # of the highest priority against the lowest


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
    GENERATOR_LIMITS = "the generators' minimum up times and ramp-down limits"
    RESERVE = "spinning reserve"
    RIDE_THROUGH = "ride-through for critical load"
    END_ENERGY = "the stored energy at the end"


def priority_weights(priority: Floats, has_queue: bool) -> Floats:
    """Return what each driver's missing kWh weighs, so that higher priorities are served first.

    Under shared limits any rising weights do that. A queue can trade one kWh for many.
    """
    rank = np.unique(priority, return_inverse=True)[1]
    return np.asarray(_QUEUE_WEIGHT ** (rank / rank.max(initial=1)) if has_queue else 1.0 + rank)


def weights(needs: Collection[Need], least: float, ratio: float) -> dict[Need, float]:
    """Return weights that put `needs` in their order, for a method with a single objective.

    The least important weighs `least`, and each of the others `ratio` times the one below it.
    """
    rising = [need for need in reversed(Need) if need in needs]
    return {need: least * ratio**place for place, need in enumerate(rising)}
