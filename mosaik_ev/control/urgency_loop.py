"""The compiled loop of `urgency.served_in_turn`."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel


@kernel
def serve(
    order: Ints,
    asked_kw: Floats,
    floor_kw: Floats,
    station: Ints,
    weights: Floats,
    total_kw: float,
    stations_kw: Floats,
    left: Floats,
) -> Floats:
    """Return the power of each slot, and take it out of `stations_kw` and `left`."""
    given_kw = np.zeros(len(asked_kw))
    for row in order:
        power_kw = min(asked_kw[row], total_kw, stations_kw[station[row]])
        if power_kw <= 0:
            continue
        for limit in range(len(left)):
            if weights[row, limit] > 0:
                power_kw = min(power_kw, left[limit] / weights[row, limit])
        if power_kw > 0 and power_kw >= floor_kw[row]:
            given_kw[row] = power_kw
            total_kw -= power_kw
            stations_kw[station[row]] -= power_kw
            for limit in range(len(left)):
                left[limit] = max(left[limit] - power_kw * weights[row, limit], 0.0)
    return given_kw
