"""What a scenario may change in a network. Each change takes effect or is refused."""

import copy
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.controllers import (
    TapControl,
    add_automatic_taps,
    add_tap_controller,
    stop_controllers,
)
from mosaik_ev.grid.inventory import OWN_TABLES
from mosaik_ev.grid.network import Network, names_of, nearest_name
from mosaik_ev.grid.taps import set_tap

_BUS_ELEMENTS = (*OWN_TABLES, "shunt")
_OTHER_ELEMENTS = ("line", "trafo", "trafo3w", "impedance", "dcline", "ext_grid")


def adjusted(
    network: Network,
    exclude: tuple[str, ...],
    tap_positions: Mapping[int | str, float],
    generator_vm_pu: float | None,
    controllers: bool,
    tap_controllers: tuple[tuple[int | str, TapControl], ...],
) -> Any:
    """Return a copy of the pandapower net with these changes, or raise `InputError`."""
    net = copy.deepcopy(network.net)
    for pattern in exclude:
        _exclude(net, pattern, network.name)
    if not controllers:
        stop_controllers(net)
    controlled = []
    for number, (key, control) in enumerate(tap_controllers):
        try:
            controlled.append(network.find_transformer(key))
            if controlled[-1] in controlled[:-1]:
                raise InputError("its transformer is in an earlier table too")
            add_tap_controller(net, *controlled[-1], control)
        except InputError as error:
            raise InputError(f"grid.tap_controller.{number}: {error}") from error
    if controllers:
        add_automatic_taps(net)
    for key, position in tap_positions.items():
        try:
            set_tap(net, *network.find_transformer(key), position)
        except InputError as error:
            raise InputError(f"grid.tap_positions: {error}") from error
    if generator_vm_pu is not None:
        if not net.gen.in_service.any():
            raise InputError(
                f"grid.generator_vm_pu would do nothing: {network.name} has no gen in service. "
                "grid.slack_vm_pu sets the voltage of the connection"
            )
        net.gen["vm_pu"] = generator_vm_pu
    return net


def _exclude(net: Any, pattern: str, name: str) -> None:
    """Take the elements that match `pattern` out of service.

    Wildcards and profiles match only elements at a bus, so that they never remove a branch.
    """
    for tables in (_BUS_ELEMENTS, _OTHER_ELEMENTS):
        matches = {table: _matching(net[table], table, pattern) for table in tables}
        if any(matches.values()):
            for table, indices in matches.items():
                net[table].loc[indices, "in_service"] = False
            return
    names = [text for table in _BUS_ELEMENTS + _OTHER_ELEMENTS for text in names_of(net[table])]
    raise InputError(
        f"grid.exclude: nothing in {name} matches {pattern!r}{nearest_name(pattern, names)}. "
        'Give a name, a pattern such as "HLS_*", "load 3" or "sgen *"'
    )


def _matching(rows: Any, table: str, pattern: str) -> list[int]:
    return [
        index
        for index, *texts in zip(rows.index, names_of(rows), names_of(rows, "profile"), strict=True)
        if (pattern and pattern in (texts[0], f"{table} {index}"))
        or (table in _BUS_ELEMENTS and pattern == f"{table} *")
        or (table in _BUS_ELEMENTS and any(t and fnmatchcase(t, pattern) for t in texts))
    ]
