"""Networks written as TOML tables: the format of grid_models/.

`[[line]]` calls `pandapower.create_line_from_parameters` once for each of its `rows`, with the
names in `columns` and the table's other keys as arguments; and so on for the other elements.
`base` names a network to start from, whose columns `[set.TABLE]` and `[scale.TABLE]` change.
"""

import inspect
import re
import tomllib
from pathlib import Path
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.shipped import GRID_MODELS
from mosaik_ev.grid.library import library_net, shipped_networks
from mosaik_ev.grid.network import nearest_name
from mosaik_ev.io.text import read_text

_CREATORS = {
    "bus": "create_bus",
    "ext_grid": "create_ext_grid",
    "line": "create_line_from_parameters",
    "trafo": "create_transformer_from_parameters",
    "load": "create_load",
    "sgen": "create_sgen",
    "gen": "create_gen",
    "shunt": "create_shunt",
}
_NO_TEXT = re.compile(r"(?i)(?!.*\bstr\b).*\b(bool|float|int)\b")  # in an annotation
_SETTINGS = ("sn_mva", "f_hz")


def read_tables(file: Path) -> Any:
    import pandapower as pp

    try:
        document = tomllib.loads(read_text(file))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file.name}: {error}") from error
    _refuse_unknown(file.name, document, [*_CREATORS, *_SETTINGS, "base", "set", "scale"])
    settings = {key: document[key] for key in _SETTINGS if key in document}
    net = _base(document["base"]) if "base" in document else pp.create_empty_network()
    net.update(settings)
    for table, creator in _CREATORS.items():
        for group in document.get(table, []):
            _create(net, getattr(pp, creator), group, f"{file.name}, [[{table}]]")
    for verb in ("set", "scale"):
        _refuse_unknown(f"{file.name}, [{verb}]", document.get(verb, {}), list(_CREATORS))
        for table, changes in document.get(verb, {}).items():
            _refuse_unknown(f"{file.name}, [{verb}.{table}]", changes, list(net[table].columns))
            for column, value in changes.items():
                if isinstance(value, str) and net[table][column].dtype.kind in "biuf":
                    raise InputError(
                        f"{file.name}, [{verb}.{table}]: write {column} without quotes"
                    )
                net[table][column] = value if verb == "set" else net[table][column] * value
    return net


def _base(name: str) -> Any:
    is_shipped = name in shipped_networks()
    return read_tables(GRID_MODELS / f"{name}.toml") if is_shipped else library_net(name)


def _create(net: Any, create: Any, group: dict[str, Any], where: str) -> None:
    columns, rows = group.pop("columns", []), group.pop("rows", [[]])
    takes = {name: str(p.annotation) for name, p in inspect.signature(create).parameters.items()}
    _refuse_unknown(where, [*columns, *group], [k for k in takes if k not in ("net", "kwargs")])
    for number, row in enumerate(rows, start=1):
        if len(row) != len(columns):
            raise InputError(f"{where}, row {number}: {len(row)} values for {len(columns)} columns")
        values = {**group, **dict(zip(columns, row, strict=True))}
        for key, value in values.items():
            # pandapower would take the text "false" for true.
            if isinstance(value, str) and _NO_TEXT.match(takes[key]):
                raise InputError(f"{where}, row {number}: write {key} without quotes")
        try:
            create(net, **values)
        except (TypeError, ValueError, UserWarning) as error:
            raise InputError(f"{where}, row {number}: {error}") from error


def _refuse_unknown(where: str, keys: Any, known: list[str]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"{where}: unknown key {key!r}{nearest_name(key, known)}")
