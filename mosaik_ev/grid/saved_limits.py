"""The limits that a network was saved with. NaN stands for none."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.grid.links import Links
from mosaik_ev.grid.network import BRANCH_TABLES, Network, numbers_of

_NO_LIMIT_PU = 2.0  # pandapower fills in 0 and 2 pu for a bus that was given no band
_SAME_PU = 1e-6
_NO_LIMIT_MW = 9000  # test networks write 9,999 or more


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
    tables = [
        *(network.net[name] for name in BRANCH_TABLES),
        *Links.of(network.net).tables.values(),
    ]
    saved = [_positive(rows, "max_loading_percent") for rows in tables]
    return np.concatenate([*saved, np.full(len(network.rated_switches), np.nan)])


def slack_limits(net: Any) -> tuple[list[str], Floats, Bools]:
    """Return the slacks' labels, their limits, and which of them have a cost curve.

    The limits are [slacks, MW and Mvar, least and most]. A range of no width is no limit. A slack
    with a cost curve is a power plant of an optimal power flow, and its limits are that plant's.
    """
    labels, parts = [], []
    for table, is_slack in (("ext_grid", True), ("gen", net.gen.slack.to_numpy(bool))):
        rows = net[table][net[table].in_service.to_numpy(bool) & is_slack]
        labels += [f"{table} {index}" for index in rows.index]
        columns = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
        parts.append(np.column_stack([numbers_of(rows, column) for column in columns]))
    limits = np.concatenate(parts).reshape(-1, 2, 2)
    limits[(np.abs(limits) >= _NO_LIMIT_MW) | (limits[..., :1] == limits[..., 1:])] = np.nan
    costs = net.poly_cost, net.pwl_cost
    plants = {f"{et} {at}" for rows in costs for et, at in zip(rows.et, rows.element, strict=True)}
    return labels, limits, np.array([label in plants for label in labels], dtype=bool)


def _positive(rows: Any, column: str) -> Floats:
    values = numbers_of(rows, column)
    return np.where((values > 0) & (values < np.inf), values, np.nan)
