"""The voltage bands and loading limits that a network was saved with. NaN stands for none."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.network import BRANCH_TABLES, Network, numbers_of

_NO_LIMIT_PU = 2.0  # pandapower fills in 0 and 2 pu for a bus that was given no band
_SAME_PU = 1e-6


def saved_band_pu(network: Network) -> tuple[Floats, Floats]:
    """Return the lowest and the highest voltage that each bus allows.

    A band of no width is no limit. It is how optimal power flow data state a held voltage.
    """
    if network.is_single_bus:
        return np.full(1, np.nan), np.full(1, np.nan)
    low, high = (_positive(network.net.bus, f"{side}_vm_pu") for side in ("min", "max"))
    is_held = np.abs(high - low) < _SAME_PU
    return np.where(is_held, np.nan, low), np.where(is_held | (high >= _NO_LIMIT_PU), np.nan, high)


def saved_loading_percent(network: Network) -> Floats:
    """Return the highest loading that each branch allows. A switch has only its rating."""
    if network.is_single_bus:
        return np.zeros(0)
    saved = [_positive(network.net[table], "max_loading_percent") for table in BRANCH_TABLES]
    return np.concatenate([*saved, np.full(len(network.rated_switches), np.nan)])


def _positive(rows: Any, column: str) -> Floats:
    values = numbers_of(rows, column)
    return np.where((values > 0) & (values < np.inf), values, np.nan)
