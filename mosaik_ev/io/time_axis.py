"""When each row of a series begins: finding its time columns and reading their convention."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import matches, shown
from mosaik_ev.io.file_zone import twin_columns
from mosaik_ev.io.interval_ends import stated_lengths
from mosaik_ev.io.layout import spellings
from mosaik_ev.io.moments import Moments, read_moments
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.stamps import NO_DATE, parse_stamps, wall_times
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_cells import (
    END_WORD,
    SIDE_WORD,
    holds_clock_times,
    holds_dates,
    lacks_clock_times,
)
from mosaik_ev.io.timezones import to_utc

TIME_NAMES = (
    "time", "timestamp", "datetime", "date", "start", "from", "hour", "mtu", "zeit", "datum",
    "zeitstempel", "datum von", "uhrzeit", "von",
)  # fmt: skip
_TIME_WORD = re.compile(r"(?i)time|date|stamp|start|zeit|datum|epoch|unix|utc|mtu|^(t|ts|__.*)?$")
_START_WORD = re.compile(r"(?i)start|begin|from|von")
_PERIOD_NAME = re.compile(
    r"(delivery|settlement|trading|opr)?(hour|hr|he|stunde|hora|ora|heure|uur|period|periodo"
    r"|interval)(s|ending|beginning|end|start|ofday|number)?"
)
_HOUR = np.timedelta64(3600, "s")


@dataclass(frozen=True)
class TimeAxis:
    """The interval of each row of a series."""

    starts: pd.DatetimeIndex  # NaT where a row has no time
    lengths: Floats  # in seconds; NaN where the row does not state its end
    zone: str
    by_ends: bool  # the file dates its rows by the ends of their intervals


def time_columns(table: Table, named: str | list[str] | None, values: set[str]) -> tuple[str, ...]:
    """One column of stamps, or a column of dates and one of clock times or period numbers."""
    if isinstance(named, list):
        return tuple(table.column(name) for name in named)
    parts = [table.fitting(part) for part in ("year", "month", "day", "hour", "minute")]
    if not named and all(parts[:4]) and not holds_dates(table, table.header[0]):
        return tuple(found[0] for found in takewhile(bool, parts))
    others = [h for h in table.header[:60] if h not in values]
    date = table.column(named) if named else _date_column(table, others)
    if not lacks_clock_times(table, date):
        return (date,)
    others = sorted((h for h in others if h != date), key=lambda h: bool(END_WORD.search(h)))
    if clocks := [h for h in others if holds_clock_times(table, h) and _is_clock(table, h)]:
        starts = (h for h in clocks if _begins(table, h, clocks[0], f"{NO_DATE} "))
        return date, next(starts, clocks[0])
    numbered = (h for h in others if any(_PERIOD_NAME.fullmatch(s) for s in spellings(h)[1:]))
    return (date, *list(numbered)[:1])


def _is_clock(table: Table, header: str) -> bool:
    """A column of prices like 12.30 is not one of times."""
    return not matches(table.samples[header][:1], r"^\d+\.").any() or bool(
        _TIME_WORD.search(header)
    )


def _date_column(table: Table, headers: list[str]) -> str:
    """Written dates come before numbers that could be dates, as a meter's number can."""
    numeric = {h for h in headers if matches(table.samples[h], r"^\d+([.,]\d+)?$").all()}
    likely = (
        h for h in headers if h not in numeric or h == table.header[0] or _TIME_WORD.search(h)
    )
    if not (dated := [header for header in likely if holds_dates(table, header)]):
        first = shown(table.layout.cells[0][0])
        raise InputError(
            f"{table.where(0)}: no column holds dates (the row begins with {first}). Values are "
            "matched by time, so add a column like 2025-01-31 18:00, or name it with "
            f"`time_column` and give its `date_format`. {table.columns_text}"
        )
    unnamed = {header for header in numeric if not _TIME_WORD.search(header)}
    first = min(
        dated, key=lambda h: (h in unnamed, bool(SIDE_WORD.search(h)), bool(END_WORD.search(h)))
    )
    return next((header for header in dated if _begins(table, header, first)), first)


def _begins(table: Table, header: str, other: str, day: str = "") -> bool:
    """Whether a column holds the starts of intervals that end in the `other`, in any language."""
    if header == other or SIDE_WORD.search(header) or "" in (header, other):
        return False
    starts, ends = (day + table.cells(name)[:50] for name in (header, other))
    if ends.isin(starts).mean() < 0.5 or other in twin_columns(table, header, "UTC"):
        return False
    begin, end = (wall_times(parse_stamps(cells), "day_first") for cells in (starts, ends))
    return bool((begin < end).mean() > 0.8)


def read_axis(
    table: Table, headers: tuple[str, ...], clock: Clock, stamps: str | None, values: set[str]
) -> TimeAxis:
    """When each row's interval begins and how long it is. `values` are the columns of data."""
    has_value: Bools = np.zeros(len(table), dtype=bool)
    for header in values:
        if not has_value.all():
            has_value |= ~table.empty(header)
    problems = Problems(table)
    problems.flag_overfull()
    label, last = headers[0], headers[-1]
    numbered = len(headers) in (2, 4) and not holds_clock_times(table, last)
    numbered &= not re.search("%[HI]", table.options.date_format or "")
    dated_by = headers[:-1] if numbered else headers
    moments = read_moments(table, {label: dated_by}, clock, problems)[label]
    problems.flag(moments.stamps["blank"] & has_value, f"the row has a value, but no {label}")
    lengths, by_ends = np.full(len(table), np.nan), False
    if numbered:
        numbers = table.numbers(last, problems)
        wrong = ~((numbers >= 0) & (numbers <= 300) & (numbers == np.round(numbers)))
        problems.flag(wrong & has_value, f"{last} is not the number of an hour or period")
        problems.refuse()
        moments, by_ends = _numbered(table, last, moments, np.where(wrong, np.nan, numbers), stamps)
    else:
        problems.refuse()
        moments = _closing_midnights(moments)
        by_ends = stamps == "end" or (stamps is None and _marks_ends(last, moments))
        if by_ends:
            table.note(f"{last} marks the end of each interval")
            moments = _from_ends(moments)
        else:
            lengths = stated_lengths(table, headers, moments, values, clock.timezone)
    is_open = stamps is None and not (numbered or by_ends or _START_WORD.search(last))
    if is_open and np.isnan(lengths).all() and _looks_like_ends(moments, clock):
        raise InputError(
            f"{table.name}: {last} begins one interval after midnight and ends at midnight, as "
            'times do that mark the end of their interval. Set `stamps = "end"` if they do, or '
            '`stamps = "start"`.'
        )
    moments.flag_skipped(problems, has_value)
    problems.refuse()
    if moments.repeated.any() and abs(moments.direction) < 0.7 and len(table) > 12:
        table.warn(
            "the rows are in no order, so the two passes through the hour that the clock change "
            "repeats may be exchanged. Give the times an offset."
        )
    return TimeAxis(moments.in_sequence(), lengths, moments.zone, by_ends)


def _closing_midnights(moments: Moments) -> Moments:
    """A day that runs from 00:15 to 00:00 under one date ends at 24:00."""
    seconds, dates = moments.stamps["seconds"].to_numpy(), moments.walls.astype("datetime64[D]")
    closing = np.append(
        False, (seconds[1:] == 0) & (seconds[:-1] >= 82800) & (dates[1:] == dates[:-1])
    )
    if not closing.any() or moments.direction < 0.7:
        return moments
    stamps = moments.stamps.assign(seconds=np.where(closing, 86400.0, seconds))
    return replace(moments, stamps=stamps, walls=moments.walls + closing * 24 * _HOUR)


def _marks_ends(header: str, moments: Moments) -> bool:
    seconds = moments.stamps["seconds"].to_numpy()[~np.isnat(moments.walls)]
    ends_at_24 = bool((seconds == 86400).any() and not (seconds == 0).any())
    names_end = bool(END_WORD.search(header) and not _START_WORD.search(header))
    return moments.ends is None and (ends_at_24 or names_end)


def _looks_like_ends(moments: Moments, clock: Clock) -> bool:
    """Whether the times run from one interval after midnight to midnight, as written or locally."""
    local = moments.instants().tz_convert(clock.start.tz).tz_localize(None).values
    for times in (moments.walls, local):
        walls = np.unique(times[~np.isnat(times)])
        first, last = (walls - walls.astype("M8[D]"))[[0, -1]] if len(walls) >= 4 else (0, 0)
        if not first or (not last and first == walls[1] - walls[0]):
            return bool(first)
    return False


def _in_utc(moments: Moments, rows: Bools) -> pd.Categorical:
    """The rows' zones, once the walls of `rows` have been replaced by UTC."""
    return pd.Categorical(np.where(rows, "UTC", moments.own_zones.astype(object)))


def _from_ends(moments: Moments) -> Moments:
    """Turn end stamps into starts. At a clock change, prefer the reading with equal intervals."""
    ends = moments.in_sequence().values
    known = np.unique(ends[~np.isnat(ends)])
    if len(known) < 2:
        return moments
    steps = np.diff(known)
    interval = np.sort(steps)[(len(steps) - 1) // 2]
    by_wall = replace(moments, walls=moments.walls - interval)
    starts = np.sort(by_wall.in_sequence().values)
    if (np.diff(starts) == interval).all():
        return by_wall
    # Each value begins where the one before ends, unless rows are missing in between.
    before = np.append(steps[0], steps)
    repeats = np.append(before[1:] == before[:-1], False) | np.append(
        False, before[1:] == before[:-1]
    )
    lengths = np.where(repeats, before, np.minimum(before, interval))
    places = np.searchsorted(known, ends).clip(max=len(known) - 1)
    walls = np.where(moments.skipped, moments.walls, ends - lengths[places])
    return replace(moments, walls=walls, own_zones=_in_utc(moments, ~moments.skipped))


def _numbered(
    table: Table, header: str, days: Moments, numbers: Floats, stamps: str | None
) -> tuple[Moments, bool]:
    """Hours, half hours or quarter hours that are counted through each day, and whether from 1."""
    low, high = np.nanmin(numbers, initial=300), np.nanmax(numbers, initial=0)
    per_day = next((n for n in (24, 48, 96, 288) if high <= n + n // 24), 288)
    length = 86400 // per_day
    begins, ends = (to_utc(days.walls + hours * _HOUR, days.zone) for hours in (0, 24))
    periods = (ends - begins) / np.timedelta64(length, "s")
    if high < 23 and re.search("(?i)period|interval", header):
        raise InputError(
            f"{table.name}: {header} covers no whole day, so the length of a period is not known. "
            "Give whole days, or clock times."
        )
    if stamps is None and (low == 0 or high >= np.nanmin(periods, initial=per_day)):
        stamps = "end" if low > 0 else "start"
    elif stamps is None and not END_WORD.search(header):
        if not re.search("(?i)begin|start", header):
            raise InputError(
                f"{table.name}: {header} runs from {low:g} to {high:g}, so it may count from 0 or "
                'from 1. Set `stamps = "start"` if 1 begins at 01:00, or "end" if it ends then.'
            )
        stamps = "start"
    from_one = stamps != "start"
    index = numbers - from_one
    table.note(
        f"{header} counts periods of {length // 60} min, and {int(from_one)} begins at midnight"
    )
    elapsed = (np.nan_to_num(index) * length).astype("timedelta64[s]")
    midnights = np.where(np.isnan(index), np.datetime64("NaT"), days.walls)
    # On the day of a clock change, some count on to 23 or 25, and some follow the wall clock.
    last = pd.Series(index).groupby(midnights).transform("max").to_numpy()
    counted = (periods != per_day) & (last == periods - 1) & days.own_zones.isna()
    walls = np.where(counted, begins, midnights) + elapsed
    return replace(days, walls=walls, own_zones=_in_utc(days, counted)), from_one
