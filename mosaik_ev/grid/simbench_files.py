"""Reads one SimBench network out of the files that hold all of them.

The result is that of `simbench.get_simbench_net`, which parses every profile and sorts through
every network's rows. Here the rows and profiles of other networks are left out first.
"""

from pathlib import Path
from typing import Any

import pandas as pd
import simbench
from pyarrow import csv
from simbench.networks.extract_simbench_grids_from_csv import _get_extracted_csv_data_from_dict

_SEPARATOR = ";"


def read_simbench(code: str) -> Any:
    _, parameters = simbench.get_simbench_code_and_parameters(code)
    *_, scenario, has_switches = parameters
    folder = simbench.complete_data_path(scenario)
    upper, lower = simbench.get_relevant_subnets(parameters, folder)
    if "complete_data" in upper:
        return simbench.get_simbench_net(code)
    names = simbench.csv_tablenames(["elements", "types", "cases"])
    tables = simbench.read_csv_data(folder, _SEPARATOR, names)
    tables |= _near(tables, {*simbench.ensure_iterability(upper), *lower})
    tables = _get_extracted_csv_data_from_dict(tables, (upper, lower))
    for name in simbench.csv_tablenames("profiles"):
        tables[name] = _profiles(Path(folder), name, tables[name.removesuffix("Profile")])
    simbench.filter_loadcases(tables)
    net = simbench.csv_data2pp(tables)
    if not has_switches:
        simbench.generate_no_sw_variant(net)
    return net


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
    columns = [column for column in head if column == "time" or column in used]
    # With threads, or to infer the types, Arrow would hold the whole file in memory.
    types = {column: "string" if column == "time" else "float64" for column in columns}
    options = (
        csv.ReadOptions(use_threads=False),
        csv.ParseOptions(delimiter=_SEPARATOR),
        csv.ConvertOptions(include_columns=columns, column_types=types),
    )
    return csv.read_csv(folder / f"{name}.csv", *options).to_pandas()
