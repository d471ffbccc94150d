"""Network files. Each reader returns a pandapower net."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.matpower import read_matpower
from mosaik_ev.grid.network import in_service
from mosaik_ev.grid.network_tables import read_tables
from mosaik_ev.grid.saved_classes import only_saved_classes
from mosaik_ev.grid.workbook import read_workbook
from mosaik_ev.io.text import read_text

MAX_FILE_BYTES = 250_000_000
_PICKLES = (".p", ".pkl", ".pickle")
_DAMAGED = (
    "it is damaged, or of another kind. It should be a MATPOWER case or TOML tables, or come from "
    "pandapower's to_json or to_excel. If it does, open it in the pandapower that wrote it and "
    "save it again with to_json"
)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_REQUIRED = {
    "bus": ("vn_kv",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "parallel"),
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": ("vm_pu",),
}


def _read_json(file: Path) -> Any:
    import pandapower as pp

    try:
        return pp.from_json_string(read_text(file), convert=True, ignore_unknown_objects=True)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file.name} cannot be read as a network: the JSON is cut short or damaged in line "
            f"{error.lineno}. Save the network again with pandapower.to_json"
        ) from error


READERS: dict[str, Callable[[Path], Any]] = {
    ".json": _read_json,
    ".xlsx": read_workbook,
    ".m": read_matpower,
    ".mat": read_matpower,
    ".toml": read_tables,
}


def read_net(file: Path) -> Any:
    """Return the pandapower net in a file, as it was saved.

    Raises `InputError` if the file is too large, damaged, a pickle or of an unknown type.
    """
    import pandapower as pp

    suffix = file.suffix.lower()
    if suffix in _PICKLES:
        raise InputError(
            f"{file.name} is a pickle, which can run code and is never loaded. "
            "Save the network with pandapower.to_json"
        )
    if suffix not in READERS:
        raise InputError(f"{file.name}: a network file ends in {', '.join(READERS)}")
    if file.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{file.name} is over the limit of {MAX_FILE_BYTES // 10**6} MB")
    try:
        with only_saved_classes(file.name):
            net = READERS[suffix](file)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{file.name} cannot be read: {error.strerror or _DAMAGED}") from error
    except Exception as error:  # pandapower's readers raise whatever they run into
        if "newer than the current" in str(error):
            raise InputError(
                f"{file.name} was saved by a newer pandapower than {pp.__version__}, which is "
                "installed here. Run: pip install --upgrade pandapower"
            ) from error
        raise InputError(f"{file.name} cannot be read as a network: {_DAMAGED}") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{file.name} cannot be read as a network: {_DAMAGED}")
    return net


def check_net(net: Any, name: str) -> None:
    """Refuse a net, from a file or from memory, whose tables do not fit together."""
    if len(net.bus) == 0:
        raise InputError(f"{name} holds no buses")
    for table, columns in _REQUIRED.items():
        if missing := [c for c in (*columns, "in_service") if c not in net[table].columns]:
            raise InputError(f"{name}: the table {table} lacks the column {listed(missing)}")
    _check_references(net, name)
    _check_values(net, name)


def _check_references(net: Any, name: str) -> None:
    for table, rows in net.items():
        columns = [column for column in _BUS_COLUMNS if column in getattr(rows, "columns", ())]
        if table.startswith(("res_", "_")) or not (columns or table == "bus"):
            continue
        if not rows.index.is_unique:
            repeated = listed(rows.index[rows.index.duplicated()])
            raise InputError(f"{name}: the index {repeated} is used twice in the table {table}")
        for column in columns:
            stray = rows[~rows[column].isin(net.bus.index)]
            if len(stray):
                raise InputError(
                    f"{name}: {table} {listed(stray.index)} has a {column} that is not in the "
                    f"network ({listed(stray[column])})"
                )
    for code, table in _SWITCHED.items():
        stray = net.switch.index[
            (net.switch.et == code) & ~net.switch.element.isin(net[table].index)
        ]
        if len(stray):
            raise InputError(f"{name}: switch {listed(stray)} is on a {table} that does not exist")


def _check_values(net: Any, name: str) -> None:
    import pandas as pd

    for key in ("sn_mva", "f_hz"):
        if isinstance(net[key], str) or not 0 < (net[key] or 0) < np.inf:
            raise InputError(f"{name}: {key} must be a number above 0, not {net[key]!r}")
    for table, columns in _REQUIRED.items():
        rows = in_service(net[table])
        for column in columns:
            values = pd.to_numeric(rows[column], errors="coerce").astype(float)
            empty = rows.index[~np.isfinite(values)]
            if len(empty):
                raise InputError(f"{name}: {table} {listed(empty)} needs a number for {column}")
    line = in_service(net.line)
    short = line.index[
        (line.length_km <= 0) | ((line.r_ohm_per_km == 0) & (line.x_ohm_per_km == 0))
    ]
    if len(short):
        raise InputError(
            f"{name}: line {listed(short)} has no impedance. Give it a length and an impedance, "
            "or replace it with a closed switch"
        )
