"""The states of charge with which stationary units end a repeated horizon as they began it."""

from collections.abc import Callable

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.units import Units, UnitStates

MOST_ROUNDS = 12
_SETTLED_SOC = 1e-4
_PROBE_SOC = 1e-3
_SLOW_SHARE = 0.9  # of the drift in the round before


def periodic(
    units: Units,
    ended: Callable[[Units], UnitStates],
    most_soc: Floats | float = 1.0,
    group: Ints | None = None,
    rounds: int = MOST_ROUNDS,
) -> tuple[Units, bool]:
    """Repeat a horizon until the units begin it with the energy that they end it with.

    A small daily deficit would take many rounds to empty a unit. So where the drift does not slow
    down, the units jump to the end of their band, and the rounds go on from there.

    Parameters
    ----------
    ended
        Simulates the horizon with these units, and returns their final states.
    most_soc
        No unit begins above this. It may end above it.
    group
        Units of different groups have no effect on one another.
    rounds
        How often the horizon is simulated at most.

    Returns
    -------
    The units with those initial states, and whether they have settled.
    """
    group = np.zeros(len(units), np.int64) if group is None else group
    soc, (low, high) = units.soc(units.initial), units.soc_band
    size_kwh, high = units.stored_kwh(units.at_soc(high).initial), np.minimum(high, most_soc)
    resting, probed = size_kwh > 0, np.zeros(len(units), dtype=bool)
    own_soc, before_kwh = soc, np.full(len(units), np.inf)
    for left in reversed(range(rounds)):
        end_soc = np.minimum(units.soc(ended(units)), most_soc)
        drift = np.where(np.abs(end_soc - soc) > _SETTLED_SOC, end_soc - soc, 0.0)
        if not (drift.any() or probed.any()):
            return units, True
        soc = np.select([drift != 0, probed], [end_soc, own_soc], soc)
        drift_kwh, net_kwh = (
            np.bincount(group, each * size_kwh)[group] for each in (np.abs(drift), drift)
        )
        jumps = (drift_kwh > _SLOW_SHARE * before_kwh) & (left > 1)
        before_kwh = np.where(jumps | (drift_kwh == 0), np.inf, drift_kwh)
        # A unit may have rested only because others came first. With little left, all get a turn.
        resting &= drift == 0
        probed, resting = resting & jumps, resting & ~jumps
        near = np.where(net_kwh > 0, high - _PROBE_SOC, low + _PROBE_SOC).clip(low, high)
        soc = np.select([probed, jumps & (drift > 0), jumps & (drift < 0)], [near, high, low], soc)
        units = units.at_soc(soc)
    return units, False
