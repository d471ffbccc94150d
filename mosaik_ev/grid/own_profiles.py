"""The profiles that a SimBench network carries, as factors on its own elements."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.public_holidays import NO_COUNTRY, is_german, public_holidays
from mosaik_ev.grid.network import Network, OwnProfiles, names_of

_TIMEZONE = "Europe/Berlin"
_WEEK = np.timedelta64(7, "D")
_TABLES = ("load", "sgen", "gen", "storage")
_GENERATION = ("powerplants", "renewables")

_SUNDAY, _HOLIDAY, _PARTLY_HOLIDAY = 6, 7, 8  # types of day; Monday is 0
# The weekdays on which SimBench's shops and offices draw a Sunday's load. They are the public
# holidays of North Rhine-Westphalia, but only about half of the profiles keep All Saints' Day.
_YEAR = 2016
_HOLIDAYS = ("01-01", "03-25", "03-28", "05-05", "05-16", "05-26", "10-03", "12-26")
_ALL_SAINTS = "11-01"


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


def rows_at(profiles: OwnProfiles, times: Any, country: str = NO_COUNTRY) -> Ints:
    """The rows with the type of day and wall-clock time of these zoned times, nearest their date.

    People and their loads keep to the local clock, so the rule is the same in every year and zone.
    The public holidays of `country` get a Sunday or a holiday, and other days their own weekday.
    """
    import pandas as pd

    recorded = pd.DatetimeIndex(profiles.times, tz="UTC").tz_convert(profiles.timezone)
    interval = recorded[1] - recorded[0] if len(recorded) > 1 else pd.Timedelta(_WEEK)
    first, end = (time.tz_localize(None) for time in (recorded[0], recorded[-1] + interval))
    wall = times.tz_localize(None)
    days, day = np.unique(wall.to_numpy("datetime64[D]"), return_inverse=True)
    years = range(recorded[0].year, recorded[-1].year + 1)
    calendar = np.arange(f"{years[0]}-01-01", f"{years[-1] + 1}-01-01", dtype="datetime64[D]")
    types = _recorded_types(calendar, country)
    like = _like_days(days, calendar, types, country)[day]
    moved = wall + (calendar[like] - days[day])
    # Profiles of part of a year also stand for the week at either end.
    weeks = (moved < first).astype(np.int64) - (moved >= end)
    moved += weeks * _WEEK
    is_alike = types.take(like + 7 * weeks, mode="clip") == types[like]
    if ((moved < first) | (moved >= end) | ~is_alike).any():
        span = f"{recorded[0]:%Y-%m-%d} to {recorded[-1]:%Y-%m-%d}"
        raise InputError(f"the profiles cover only {span}; move [time], or set this to false")
    # When the clocks go back, the repeated hour gets the profiles' repeated hour.
    first_pass = wall.tz_localize(times.tz, ambiguous=np.ones(len(wall), dtype=bool)) == times
    hour = pd.Timedelta(hours=1)
    instants = moved.tz_localize(profiles.timezone, ambiguous=first_pass, nonexistent=hour)
    return np.asarray(recorded.searchsorted(instants, side="right") - 1)


def _types_of(days: Any, country: str) -> Ints:
    import pandas as pd

    dates = pd.DatetimeIndex(days)
    holidays = [day for year in set(dates.year) for day in public_holidays(country, year)]
    return np.where(np.isin(days, np.array(holidays, "datetime64[D]")), _HOLIDAY, dates.weekday)


def _recorded_types(calendar: Any, country: str) -> Ints:
    """Profiles of another year than SimBench's are the user's, with the scenario's holidays."""
    types, is_simbench = _types_of(calendar, country), _years_of(calendar) == _YEAR
    types[is_simbench] = _types_of(calendar[is_simbench], NO_COUNTRY)
    for days, day_type in ((_HOLIDAYS, _HOLIDAY), ([_ALL_SAINTS], _PARTLY_HOLIDAY)):
        types[np.isin(calendar, [np.datetime64(f"{_YEAR}-{day}") for day in days])] = day_type
    return types


def _like_days(days: Any, calendar: Any, types: Ints, country: str) -> Ints:
    """For each day, the position in `calendar` of the day of its type that is nearest in season."""
    year, wanted = _years_of(days), _types_of(days, country)[:, None]
    years_off = year - year.clip(*_years_of(calendar[[0, -1]]))
    position = (days - calendar[0]).astype(np.int64) - years_off * 365.2425
    fits = (types == wanted) | ((wanted == _HOLIDAY) & (types == _SUNDAY))
    if is_german(country) or country == NO_COUNTRY:  # SimBench's own year is left as published
        fits[years_off == 0] = True
    distance = np.abs(np.arange(len(calendar)) - position[:, None])
    return np.asarray(np.where(fits, distance, np.inf).argmin(axis=1))


def _years_of(days: Any) -> Ints:
    return np.asarray(days.astype("datetime64[Y]").astype(np.int64) + 1970)


def recorded_rows(profiles: OwnProfiles, clock: Clock) -> Any:
    """A Series of the row of the profiles that holds from each time of the horizon."""
    import pandas as pd

    times = profiles.times
    interval = pd.Timedelta(times[1] - times[0] if len(times) > 1 else _WEEK)
    start, end = (time.tz_convert("UTC") for time in (clock.start, clock.end))
    stamps = pd.date_range(start.floor(interval), end.ceil(interval), freq=interval)
    rows = rows_at(profiles, stamps[:-1].tz_convert(clock.timezone), clock.country)
    return pd.Series(np.append(rows, rows[-1]), stamps)  # the last stamp only ends an interval


def profile_tables(network: Network, clock: Clock) -> dict[str, Any]:
    """Return `net.profiles` for the days that a horizon uses, as `read_profiles` reads it."""
    import pandas as pd

    profiles, own = network.own_profiles, network.own
    if profiles is None:
        return {}
    stamps = pd.DatetimeIndex(profiles.times, tz="UTC").tz_convert(profiles.timezone)
    day, used = stamps.tz_localize(None).normalize(), recorded_rows(profiles, clock)
    margin = pd.Timedelta(days=1)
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
