"""The reactive limits of a network's gens and sgens, as `enforce_q_lims` applies them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints

UNLIMITED_MVAR = 1e9
SETPOINT_TOLERANCE_PU = 1e-6


def on_curve(rows: Any) -> Bools:
    """Return which gens or sgens take their reactive limits from a capability curve."""
    if "reactive_capability_curve" not in rows:
        return np.zeros(len(rows), dtype=bool)
    return np.asarray(rows.reactive_capability_curve.isin([True]), dtype=bool)


def reactive_limits_mvar(net: Any, table: str) -> tuple[Floats, Floats]:
    """Return each row's least and most reactive power, which are NaN where it has no limit.

    As in pandapower, a capability curve comes first, and is read at `p_mw` without `scaling`.
    """
    rows = net[table]
    least, most = rows.reindex(columns=["min_q_mvar", "max_q_mvar"]).to_numpy(float, copy=True).T
    if "q_capability_characteristic" in net:
        for row in np.flatnonzero(on_curve(rows)):
            curve = net.q_capability_characteristic.loc[
                rows.id_q_capability_characteristic.iloc[row]
            ]
            for limits, column in ((least, "q_min_characteristic"), (most, "q_max_characteristic")):
                if np.isfinite(q_mvar := curve[column](rows.p_mw.iloc[row])):
                    limits[row] = q_mvar
    return least, most


def solve_from_limits(
    above_setpoint_pu: Callable[[Ints], Floats], has_least: Bools, has_most: Bools
) -> None:
    """Find which gens are at a reactive limit, if no power flow holds all of their voltages.

    A small gen on a resistive cable cannot reach its setpoint at any reactive power, so the usual
    first round has no solution. Here the gens begin at their limits, and only those that pass their
    setpoint return to voltage control.

    `above_setpoint_pu` solves the power flow with each gen at its upper limit (1), at its lower one
    (-1) or in control (0). It returns voltage less setpoint, or NaN. Its last call is the solution.
    """
    side = has_most.astype(np.int64)
    lower = (above_setpoint_pu(side) > SETPOINT_TOLERANCE_PU) | ~has_most
    side = np.where(lower, -has_least.astype(np.int64), side)
    while (passed := side * above_setpoint_pu(side) > SETPOINT_TOLERANCE_PU).any():
        side = np.where(passed, 0, side)
