"""The profiles that a SimBench network carries, as factors on its own elements."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import Network, OwnProfiles, names_of

_TIMEZONE = "Europe/Berlin"
_WEEK = np.timedelta64(7, "D")
_TABLES = ("load", "sgen", "gen", "storage")
_GENERATION = ("powerplants", "renewables")


def read_profiles(network: Network) -> OwnProfiles | None:
    """As in `simbench.get_absolute_values`, only loads have a profile for reactive power."""
    import pandas as pd

    net, own = network.net, network.own
    tables = [rows for rows in (net.get("profiles") or {}).values() if "time" in rows and len(rows)]
    if not tables:
        return None
    # A storage's profile can have the same name as a generator's.
    columns = {
        table: {
            name: values
            for title in (_GENERATION if table.endswith("gen") else (table,))
            for name, values in net.profiles.get(title, {}).items()
        }
        for table in _TABLES
    }
    assigned = {
        (table, index): profile
        for table in _TABLES
        for index, profile in zip(net[table].index, names_of(net[table], "profile"), strict=True)
    }
    keys = [
        (profile := assigned.get((table, index), ""), table if profile else "")
        for table, index in zip(own.table, own.index.tolist(), strict=True)
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    try:
        stamps = pd.DatetimeIndex(pd.to_datetime(tables[0]["time"], format="%d.%m.%Y %H:%M"))
        times = stamps.tz_localize(_TIMEZONE, ambiguous="infer").tz_convert(None)
        p_factor, q_factor = np.ones((2, len(times), len(numbers)))
        for (profile, table), number in numbers.items():
            is_load = table == "load"
            if profile:
                p_factor[:, number] = _factors(columns[table], profile + "_pload" * is_load)
            if profile and is_load:
                q_factor[:, number] = _factors(columns[table], f"{profile}_qload")
    except Exception as error:  # the time zone library has error classes of its own
        raise InputError(
            f"{network.name}: its profiles are not in SimBench's form ({error}). Correct them, "
            "or save the network without net.profiles"
        ) from error
    column = np.array([numbers[key] for key in keys], dtype=np.int64)
    return OwnProfiles(times.to_numpy("datetime64[s]"), _TIMEZONE, p_factor, q_factor, column)


def rows_at(profiles: OwnProfiles, times: Any) -> Ints:
    """The rows with the weekday and wall-clock time of these zoned times, and nearly their date.

    People and their loads keep to the local clock, so the rule is the same in every year and zone.
    A year that the profiles lack is moved onto theirs by whole weeks.
    """
    import pandas as pd

    recorded = pd.DatetimeIndex(profiles.times, tz="UTC").tz_convert(profiles.timezone)
    interval = recorded[1] - recorded[0] if len(recorded) > 1 else pd.Timedelta(_WEEK)
    first, end = (time.tz_localize(None) for time in (recorded[0], recorded[-1] + interval))
    wall, year = times.tz_localize(None), np.asarray(times.year)
    years = year - year.clip(recorded[0].year, recorded[-1].year)
    moved = wall - np.round(years * 365.2425 / 7).astype(np.int64) * _WEEK
    moved += ((moved < first).astype(np.int64) - (moved >= end)) * _WEEK
    if ((moved < first) | (moved >= end)).any():
        span = f"{recorded[0]:%Y-%m-%d} to {recorded[-1]:%Y-%m-%d}"
        raise InputError(f"the profiles cover only {span}; move [time], or set this to false")
    # When the clocks go back, the repeated hour gets the profiles' repeated hour.
    first_pass = wall.tz_localize(times.tz, ambiguous=np.ones(len(wall), dtype=bool)) == times
    hour = pd.Timedelta(hours=1)
    instants = moved.tz_localize(profiles.timezone, ambiguous=first_pass, nonexistent=hour)
    return np.asarray(recorded.searchsorted(instants, side="right") - 1)


def profile_tables(network: Network, times: Any) -> dict[str, Any]:
    """Return `net.profiles` for the days around these zoned times, as `read_profiles` reads it."""
    import pandas as pd

    profiles, own = network.own_profiles, network.own
    if profiles is None:
        return {}
    stamps = pd.DatetimeIndex(profiles.times, tz="UTC").tz_convert(profiles.timezone)
    day, used = stamps.tz_localize(None).normalize(), rows_at(profiles, times)
    margin = pd.Timedelta(days=1) + (times[1] - times[0] if len(times) > 1 else pd.Timedelta(0))
    kept = (day >= day[used.min()] - margin) & (day <= day[used.max()] + margin)
    time, tables = stamps[kept].strftime("%d.%m.%Y %H:%M"), {}
    for table, title in zip(_TABLES, ("load", "renewables", "powerplants", "storage"), strict=True):
        rows = own.table == table
        names = names_of(network.net[table].loc[own.index[rows]], "profile")
        factors = {"_pload": profiles.p_factor, "_qload": profiles.q_factor}
        columns = {
            name + end: values[kept, column]
            for name, column in dict(zip(names, profiles.column[rows], strict=True)).items()
            for end, values in (factors if table == "load" else {"": profiles.p_factor}).items()
            if name
        }
        tables[title] = pd.DataFrame({"time": time} | columns)
    return tables


def _factors(columns: dict[str, Any], name: str) -> Floats:
    if name not in columns or columns[name].isna().any():
        raise ValueError(f"{name} is missing or has gaps")
    return np.asarray(columns[name], dtype=float)
