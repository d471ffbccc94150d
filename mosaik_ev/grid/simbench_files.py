"""Reads one SimBench network out of the files that hold all of them.

The result is that of `simbench.get_simbench_net`, which parses every profile and sorts through
every network's rows. Here the rows and profiles of other networks are left out first.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import simbench
from pyarrow import csv
from simbench.networks.extract_simbench_grids_from_csv import _get_extracted_csv_data_from_dict

_SEPARATOR = ";"
_LONG_TABLES = ("Coordinates", "Line", "Load", "Measurement", "Node", "RES", "Switch")
_ARROW_TYPES = {object: "string", float: "float64", int: "int64"}


def read_simbench(code: str) -> Any:
    _, parameters = simbench.get_simbench_code_and_parameters(code)
    *_, scenario, has_switches = parameters
    folder = simbench.complete_data_path(scenario)
    upper, lower = simbench.get_relevant_subnets(parameters, folder)
    if "complete_data" in upper:
        return simbench.get_simbench_net(code)
    names = simbench.csv_tablenames(["elements", "types", "cases"])
    tables = {name: _table(Path(folder), name) for name in names}
    tables |= _near(tables, {*simbench.ensure_iterability(upper), *lower})
    tables |= {name: _as_objects(tables[name], name) for name in _LONG_TABLES}
    tables = _get_extracted_csv_data_from_dict(tables, (upper, lower))
    for name in simbench.csv_tablenames("profiles"):
        tables[name] = _profiles(Path(folder), name, tables[name.removesuffix("Profile")])
    simbench.filter_loadcases(tables)
    net = simbench.csv_data2pp(tables)
    if not has_switches:
        simbench.generate_no_sw_variant(net)
    return net


def _table(folder: Path, name: str) -> pd.DataFrame:
    """A long table stays in Arrow's arrays, because few of its texts will be needed."""
    if name not in _LONG_TABLES:
        return simbench.read_csv_data(str(folder), _SEPARATOR, name)
    return _columns(folder, name, _types(name)).to_pandas(types_mapper=pd.ArrowDtype)


def _as_objects(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Give a long table's rows the types that SimBench's own reader gives them."""
    cells = rows.to_numpy(object, na_value=np.nan)
    return pd.DataFrame(cells, columns=rows.columns, dtype=object).astype(_types(name))


def _types(name: str) -> dict[str, type]:
    return dict(zip(simbench.get_columns(name), simbench.get_dtypes(name), strict=True))


def _near(tables: dict[str, pd.DataFrame], subnets: set[str]) -> dict[str, pd.DataFrame]:
    """Return the rows that name one of these subnets, among which SimBench makes its choice."""

    def is_near(rows: pd.DataFrame) -> Any:
        parts = {name: name.split("_") for name in rows.subnet.dropna().unique()}
        named = [name for name, own in parts.items() if subnets.intersection(own)]
        joint = [name for name, own in parts.items() if len(own) > 1]
        # SimBench's code fails without the first two rows, or without a name of two parts.
        return rows.subnet.isin(named + joint[:1]) | (rows.index < 2)

    kept = {name: is_near(rows) for name, rows in tables.items() if "subnet" in rows}
    switches = tables["Switch"][kept["Switch"]]
    kept["Node"] |= tables["Node"].id.isin([*switches.nodeA, *switches.nodeB])
    return {name: tables[name][rows].reset_index(drop=True) for name, rows in kept.items()}


def _profiles(folder: Path, name: str, elements: pd.DataFrame) -> pd.DataFrame:
    """Return the times, and the profiles that these elements follow."""
    head = simbench.read_csv_data(str(folder), _SEPARATOR, name, nrows=1)
    if head.empty:
        return head[["time"]]
    endings = ("_pload", "_qload") if name == "LoadProfile" else ("",)
    used = {profile + end for profile in elements.profile.dropna().unique() for end in endings}
    types = {"time": object} | {column: float for column in head if column in used}
    return _columns(folder, name, types).to_pandas()


def _columns(folder: Path, name: str, types: Mapping[str, type]) -> Any:
    # With threads, or to infer the types, Arrow would hold the whole file in memory.
    arrow = {column: _ARROW_TYPES[kind] for column, kind in types.items()}
    options = (
        csv.ReadOptions(use_threads=False),
        csv.ParseOptions(delimiter=_SEPARATOR),
        csv.ConvertOptions(include_columns=[*arrow], column_types=arrow, strings_can_be_null=True),
    )
    return csv.read_csv(folder / f"{name}.csv", *options)
