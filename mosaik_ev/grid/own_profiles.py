"""The profiles that a SimBench network carries, as factors on its own elements."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import Network, OwnProfiles, names_of

_TIMEZONE = "Europe/Berlin"
_TABLES = ("load", "sgen", "gen", "storage")


def read_profiles(network: Network) -> OwnProfiles | None:
    """As in `simbench.get_absolute_values`, only loads have a profile for reactive power."""
    import pandas as pd

    net, own = network.net, network.own
    tables = [rows for rows in (net.get("profiles") or {}).values() if "time" in rows and len(rows)]
    if not tables:
        return None
    columns = {name: rows[name] for rows in tables for name in rows.columns}
    assigned = {
        (table, index): profile
        for table in _TABLES
        for index, profile in zip(net[table].index, names_of(net[table], "profile"), strict=True)
    }
    keys = [
        (assigned.get((table, index), ""), table == "load")
        for table, index in zip(own.table, own.index.tolist(), strict=True)
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    try:
        stamps = pd.DatetimeIndex(pd.to_datetime(tables[0]["time"], format="%d.%m.%Y %H:%M"))
        times = stamps.tz_localize(_TIMEZONE, ambiguous="infer").tz_convert(None)
        p_factor, q_factor = np.ones((2, len(times), len(numbers)))
        for (profile, is_load), number in numbers.items():
            if profile:
                p_factor[:, number] = _factors(columns, profile + "_pload" * is_load)
            if profile and is_load:
                q_factor[:, number] = _factors(columns, f"{profile}_qload")
    except Exception as error:  # the time zone library has error classes of its own
        raise InputError(
            f"{network.name}: its profiles are not in SimBench's form ({error}). Correct them, "
            "or save the network without net.profiles"
        ) from error
    column = np.array([numbers[key] for key in keys], dtype=np.int64)
    return OwnProfiles(times.to_numpy("datetime64[s]"), _TIMEZONE, p_factor, q_factor, column)


def _factors(columns: dict[str, Any], name: str) -> Floats:
    if name not in columns or columns[name].isna().any():
        raise ValueError(f"{name} is missing or has gaps")
    return np.asarray(columns[name], dtype=float)
