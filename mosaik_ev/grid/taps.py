"""Transformers' tap positions, and whether pandapower applies them."""

from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import names_of

_TAP_TYPES = ("Ratio", "Symmetrical", "Ideal")


def ignored_taps(net: Any) -> list[str]:
    """Return the transformers whose tap pandapower ignores, though it is set or controlled."""
    return [
        f"{table} {index}"
        for table in ("trafo", "trafo3w")
        for controlled in [{i for each in tap_controllers(net, table).values() for i in each}]
        for index, row in net[table].iterrows()
        if row.in_service
        and (abs(_number(row, "tap_pos") - _number(row, "tap_neutral")) > 0 or index in controlled)
        and not (_has_tap_type(row) or _has_tap_table(row))
    ]


def tap_controllers(net: Any, table: str, idle_too: bool = False) -> dict[int, list[int]]:
    """Return, by controller in service, the transformers of `table` whose taps it moves."""
    from pandapower.control.controller.trafo_control import TrafoController

    rows = net.controller[net.controller.in_service.to_numpy(bool) | idle_too]
    return {
        number: np.atleast_1d(one.element_index).tolist()
        for number, one in rows.object.items()
        if isinstance(one, TrafoController) and one.element == table
    }


def apply_simbench_taps(net: Any) -> None:
    """Give SimBench's tap changers the type without which pandapower ignores their positions.

    Its transformers are known by the column `autoTap`, which a saved copy keeps. In other networks
    a missing type may be meant.
    """
    for label in ignored_taps(net):
        table, index = label.split()
        if "autoTap" in net[table]:
            _make_ratio_changer(net[table], int(index))


def set_tap(net: Any, table: str, index: int, position: float) -> None:
    rows, where = net[table], f"{table} {index}"
    row = rows.loc[index]
    if not row.in_service:
        raise InputError(f"{where} is out of service")
    low, high = _number(row, "tap_min"), _number(row, "tap_max")
    if position < low or position > high or not float(position).is_integer():
        raise InputError(f"{where} has the positions {low:g} to {high:g}, and no {position:g}")
    if _has_tap_table(row):
        steps = net.trafo_characteristic_table
        if (
            position
            not in steps.step[steps.id_characteristic == row.id_characteristic_table].values
        ):
            raise InputError(f"{where} has no position {position:g} in its characteristic table")
    else:
        by_ratio = abs(_number(row, "tap_step_percent")) > 0
        by_angle = abs(_number(row, "tap_step_degree")) > 0 and _kind(row) == "Ideal"
        sides = ("hv", "lv") if table == "trafo" else ("hv", "mv", "lv")
        placed = str(row.tap_side) in sides and np.isfinite(_number(row, "tap_neutral"))
        if not (placed and (by_ratio or by_angle)):
            raise InputError(
                f"{where} has no tap changer. It needs tap_side, tap_neutral and "
                "tap_step_percent in the network's file"
            )
        if not _has_tap_type(row):
            _make_ratio_changer(rows, index)
    rows["tap_pos"] = np.where(rows.index == index, position, rows.tap_pos.astype(float))


def tap_positions(row: Any) -> list[float]:
    """Return the other positions at which a two-winding transformer changes its ratio.

    The nearest come first. There are none if its tap changer has a table, or shifts the phase.
    """
    low, high, now = (_number(row, f"tap_{name}") for name in ("min", "max", "pos"))
    is_fixed = not np.isfinite(high - low) or tap_ratio(row, high) == tap_ratio(row, low)
    if is_fixed or abs(_number(row, "tap_step_degree")) > 0:
        return []
    if not (np.isfinite(now) and _has_tap_type(row)):
        now = _number(row, "tap_neutral")
    return sorted(set(np.arange(low, high + 1).tolist()) - {now}, key=lambda p: (abs(p - now), p))


def tap_ratio(row: Any, position: float | None = None) -> float:
    """Return the factor on the low side's voltage at a position, by default the one in effect."""
    if position is None:
        position = _number(row, "tap_pos") if _has_tap_type(row) else np.nan
    step = (position - _number(row, "tap_neutral")) * _number(row, "tap_step_percent") / 100
    if not np.isfinite(step) or _has_tap_table(row) or _kind(row) == "Ideal":
        return 1.0
    return {"hv": 1 / (1 + step), "lv": 1 + step}.get(str(row.tap_side), 1.0)


def _make_ratio_changer(rows: Any, index: int) -> None:
    rows["tap_changer_type"] = names_of(rows, "tap_changer_type")
    rows.loc[index, "tap_changer_type"] = "Ratio"


def _number(row: Any, column: str) -> float:
    try:
        return float(row.get(column))
    except (TypeError, ValueError):
        return np.nan


def _kind(row: Any) -> str:
    return str(row.get("tap_changer_type"))


def _has_tap_type(row: Any) -> bool:
    return _kind(row) in _TAP_TYPES


def _has_tap_table(row: Any) -> bool:
    return _number(row, "tap_dependency_table") == 1
