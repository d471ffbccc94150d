"""The threshold rule that stores follow when no optimiser runs them."""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.battery import Values
from mosaik_ev.devices.store import Store, StoreState


def threshold_power_kw(
    deficit_kw: Values, threshold_kw: Values, least_kw: Values, most_kw: Values
) -> Floats:
    """Charge from a surplus, rest in a deficit under the threshold, and cover a larger one.

    The deficit is loads and vehicles less renewables. Charging is positive, and the result lies
    within the store's range (Zhang, Li, Du and Ouyang, 2017, section 1.3).
    """
    deficit = np.asarray(deficit_kw, dtype=float)
    wanted_kw = np.where((deficit > 0) & (deficit < threshold_kw), 0.0, -deficit)
    return np.asarray(np.minimum(np.maximum(wanted_kw, least_kw), most_kw))


def share_deficit(
    stores: Sequence[Store], states: Sequence[StoreState], deficit_kw: float, hours: float
) -> Floats:
    """The power of stores that see the same deficit. Each takes what those before it leave."""
    power_kw, left_kw = np.zeros(len(stores)), deficit_kw
    for index, (store, state) in enumerate(zip(stores, states, strict=True)):
        threshold_kw = store.threshold_kw - (deficit_kw - left_kw)
        power_kw[index] = threshold_power_kw(left_kw, threshold_kw, *store.range_kw(state, hours))
        left_kw += power_kw[index]
    return power_kw
