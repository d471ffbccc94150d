"""What a scenario may change in a network. Each change takes effect or is refused."""

import copy
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mosaik_ev.errors import InputError
from mosaik_ev.grid.inventory import OWN_TABLES, listed
from mosaik_ev.grid.network import Network, names_of, nearest_name

_BUS_ELEMENTS = (*OWN_TABLES, "shunt")
_OTHER_ELEMENTS = ("line", "trafo", "trafo3w", "impedance", "dcline", "ext_grid")
_TAP_TYPES = ("Ratio", "Symmetrical", "Ideal")


def adjusted(
    network: Network,
    exclude: tuple[str, ...],
    tap_positions: Mapping[int | str, float],
    generator_vm_pu: float | None,
) -> Any:
    """A changed copy of the network's net."""
    net = copy.deepcopy(network.net)
    for pattern in exclude:
        _exclude(net, pattern, network.name)
    for key, position in tap_positions.items():
        table, index = _find_transformer(network, key)
        _set_tap(net, table, index, position, f"grid.tap_positions: {table} {index}")
    if generator_vm_pu is not None:
        if not net.gen.in_service.any():
            raise InputError(
                f"grid.generator_vm_pu would do nothing: {network.name} has no gen in service. "
                "grid.slack_vm_pu sets the voltage of the connection"
            )
        net.gen["vm_pu"] = generator_vm_pu
    return net


def tap_notes(net: Any) -> list[str]:
    """Name the saved tap positions that pandapower passes over, as it does all of SimBench's."""
    ignored = [
        f"{table} {index}"
        for table in ("trafo", "trafo3w")
        for index, row in net[table].iterrows()
        if row.in_service
        and abs(_number(row, "tap_pos") - _number(row, "tap_neutral")) > 0
        and not (_has_tap_type(row) or _has_tap_table(row))
    ]
    note = (
        "Saved tap positions have no effect without a tap_changer_type; set grid.tap_positions "
        f"to apply them: {listed(ignored)}."
    )
    return [note] if ignored else []


def _exclude(net: Any, pattern: str, name: str) -> None:
    """Wildcards and profiles reach only what sits at a bus, so that none takes a line with it."""
    for tables in (_BUS_ELEMENTS, _OTHER_ELEMENTS):
        matches = {table: _matching(net[table], table, pattern) for table in tables}
        if any(matches.values()):
            for table, indices in matches.items():
                net[table].loc[indices, "in_service"] = False
            return
    names = [text for table in _BUS_ELEMENTS + _OTHER_ELEMENTS for text in names_of(net[table])]
    raise InputError(
        f"grid.exclude: nothing in {name} matches {pattern!r}{nearest_name(pattern, names)}. "
        'Give a name, a pattern such as "HLS_*", or a table and index such as "load 3"'
    )


def _matching(rows: Any, table: str, pattern: str) -> list[int]:
    return [
        index
        for index, *texts in zip(rows.index, names_of(rows), names_of(rows, "profile"), strict=True)
        if (pattern and pattern in (texts[0], f"{table} {index}"))
        or (table in _BUS_ELEMENTS and any(t and fnmatchcase(t, pattern) for t in texts))
    ]


def _find_transformer(network: Network, key: int | str) -> tuple[str, int]:
    """By name, by label such as "trafo3w 0", or by the index of a two-winding transformer."""
    net = network.net
    try:
        for table in ("trafo", "trafo3w"):
            if isinstance(key, str) and key in names_of(net[table]).tolist():
                return table, network.find_element(table, key)
        table, _, index = str(key).partition(" ")
        if table in ("trafo", "trafo3w") and index.isdecimal():
            return table, network.find_element(table, int(index))
        return "trafo", network.find_element("trafo", key)
    except InputError as error:
        raise InputError(f"grid.tap_positions: {error}") from error


def _set_tap(net: Any, table: str, index: int, position: float, where: str) -> None:
    rows = net[table]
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
            rows["tap_changer_type"] = names_of(rows, "tap_changer_type")
            rows.loc[index, "tap_changer_type"] = "Ratio"
    rows["tap_pos"] = np.where(rows.index == index, position, rows.tap_pos.astype(float))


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
