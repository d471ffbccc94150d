"""The threshold rule that storage units follow when no optimiser runs them."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints


def share_deficit(
    zone: Ints, deficit_kw: Floats, threshold_kw: Floats, least_kw: Floats, most_kw: Floats
) -> Floats:
    """Charge from a surplus, and discharge to cover a deficit that reaches the threshold.

    The rule is that of Zhang, Li, Du and Ouyang (2017), section 1.3. Where a zone has several
    units, each takes what those before it leave.

    Parameters
    ----------
    zone
        Each unit's position in `deficit_kw`, or -1 for a unit that must remain idle.
    deficit_kw
        Per zone, loads and vehicles less renewables.
    threshold_kw, least_kw, most_kw
        Per unit, its threshold and the range of its power.

    Returns
    -------
    The power of each unit in kW. Charging is positive.
    """
    power_kw, left_kw = np.zeros(len(zone)), deficit_kw.copy()
    waiting = np.flatnonzero(zone >= 0)
    while len(waiting):
        own, first = np.unique(zone[waiting], return_index=True)
        rows, waiting = waiting[first], np.delete(waiting, first)
        rests = (left_kw[own] > 0) & (deficit_kw[own] < threshold_kw[rows])
        power_kw[rows] = np.where(rests, 0.0, -left_kw[own]).clip(least_kw[rows], most_kw[rows])
        left_kw[own] += power_kw[rows]
    return power_kw
