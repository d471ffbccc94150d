"""When each row of a series begins: finding its time columns and reading their convention."""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import shown
from mosaik_ev.io.headers import spellings
from mosaik_ev.io.moments import (
    Moments,
    TimeReading,
    holds_clock_times,
    holds_dates,
    lacks_clock_times,
    read_moments,
    to_utc,
)
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.table import Table

TIME_NAMES = (
    "time", "timestamp", "datetime", "date", "start", "from", "hour", "mtu", "zeit", "datum",
    "zeitstempel", "datum von", "uhrzeit", "von",
)  # fmt: skip
_TIME_WORD = re.compile(r"(?i)time|date|stamp|start|zeit|datum|epoch|unix|utc|mtu|^(t|ts|__.*)?$")
_END_WORD = re.compile(r"(?i)(?<![a-z])(end|ending|ende|bis|to|until|he)(?![a-z])|(?-i:End|END)")
_SIDE_WORD = re.compile(r"(?i)creat|publi|updat|issue|modif|export")
_PERIOD_NAME = re.compile(
    r"(delivery|settlement|trading|opr)?(hour|hr|he|stunde|hora|ora|heure|uur|period|periodo"
    r"|interval)(s|ending|beginning|end|start|ofday|number)?"
)
_HOUR = np.timedelta64(3600, "s")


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
    others = sorted((h for h in others if h != date), key=lambda h: bool(_END_WORD.search(h)))
    for header in others:
        if holds_clock_times(table, header) and _is_clock(table, header):
            return date, header
    numbered = (h for h in others if any(_PERIOD_NAME.fullmatch(s) for s in spellings(h)[1:]))
    return (date, *list(numbered)[:1])


def _is_clock(table: Table, header: str) -> bool:
    """A column of prices like 12.30 is not one of times."""
    first = table.cells_at(table.header.index(header), 1)[0].as_py()
    return "." not in first or bool(_TIME_WORD.search(header))


def _date_column(table: Table, headers: list[str]) -> str:
    def plausible(header: str) -> bool:
        first = table.cells_at(table.header.index(header), 1)[0].as_py()
        bare_number = re.fullmatch(r"\d+([.,]\d+)?", first)
        return not bare_number or header == table.header[0] or bool(_TIME_WORD.search(header))

    dated = [header for header in headers if plausible(header) and holds_dates(table, header)]
    if not dated:
        first = shown(table.cells_at(0, 1)[0].as_py())
        raise InputError(
            f"{table.where(0)}: no column holds dates (the row begins with {first}). Values are "
            "matched by time, so add a column like 2025-01-31 18:00, or name it with "
            f"`time_column`. {table.columns_text}"
        )
    return min(dated, key=lambda h: (bool(_SIDE_WORD.search(h)), bool(_END_WORD.search(h))))


def read_starts(
    table: Table,
    headers: tuple[str, ...],
    reading: TimeReading,
    stamps: str | None,
    has_value: Bools,
) -> tuple[pd.DatetimeIndex, str]:
    """When each row's interval begins, and the file's zone. Rows without a time are NaT."""
    problems = Problems(table)
    problems.flag_overfull()
    numbered = len(headers) in (2, 4) and not holds_clock_times(table, headers[-1])
    label = headers[0]
    moments = read_moments(
        table, {label: headers[:-1] if numbered else headers}, reading, problems
    )[label]
    if not numbered:
        moments = _closing_midnights(moments)
    problems.flag(moments.empty & has_value, f"the row has a value, but no {label}")
    numbers = table.numbers(headers[-1], problems) if numbered else None
    if numbers is not None:
        wrong = ~((numbers >= 0) & (numbers <= 300) & (numbers == np.round(numbers)))
        problems.flag(wrong & has_value, f"{headers[-1]} is not the number of an hour or period")
        numbers[wrong] = np.nan
    problems.refuse()
    if numbers is not None:
        moments = _numbered(table, headers[-1], moments, numbers, stamps)
    elif stamps == "end" or (stamps is None and _marks_ends(table, headers[-1], moments)):
        table.notes.add(table.name, f"{headers[-1]} marks the end of each interval")
        moments = _from_ends(moments)
    elif stamps is None and _looks_like_ends(moments):
        table.notes.warn(
            table.name,
            f"{headers[-1]} begins one interval after midnight and ends at midnight, as times do "
            'that mark the end of their interval. They are read as starts; set `stamps = "end"` '
            'or "start" to be sure.',
        )
    moments.flag_skipped(problems, has_value)
    problems.refuse()
    if moments.repeated.any() and abs(moments.direction) < 0.7 and len(table) > 12:
        table.notes.warn(
            table.name,
            "the rows are in no order, so the two passes through the hour that the clock change "
            "repeats may be exchanged. Give the times an offset.",
        )
    return moments.in_sequence(), moments.zone


def _closing_midnights(moments: Moments) -> Moments:
    """A day that runs from 00:15 to 00:00 under one date ends at 24:00."""
    seconds, dates = moments.stamps.seconds, moments.walls.astype("datetime64[D]")
    closing = np.append(
        False, (seconds[1:] == 0) & (seconds[:-1] >= 82800) & (dates[1:] == dates[:-1])
    )
    if not closing.any() or moments.direction < 0.7:
        return moments
    stamps = replace(moments.stamps, seconds=np.where(closing, 86400.0, seconds))
    return replace(moments, stamps=stamps, walls=moments.walls + closing * 24 * _HOUR)


def _marks_ends(table: Table, header: str, moments: Moments) -> bool:
    first = table.cells(header)[0].as_py()
    if re.search(r":\d\d.*( - |\u2013| to | bis )\d|^\d\d?(:\d\d)? ?- ?\d\d?(:\d\d)?$", first):
        return False  # an interval, of which the start was read
    seconds = moments.stamps.seconds[~np.isnat(moments.walls)]
    ends_at_24 = bool((seconds == 86400).any() and not (seconds == 0).any())
    names_start = re.search(r"(?i)start|begin|from|von", header)
    return ends_at_24 or bool(_END_WORD.search(header) and not names_start)


def _looks_like_ends(moments: Moments) -> bool:
    walls = np.unique(moments.walls[~np.isnat(moments.walls)])
    if len(walls) < 4:
        return False
    first, last = (wall - wall.astype("datetime64[D]") for wall in walls[[0, -1]])
    return bool(not last and first == walls[1] - walls[0])


def _from_ends(moments: Moments) -> Moments:
    """Publishers label the hour before a clock change by either clock. The even reading wins."""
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
    stamps = replace(moments.stamps, offset=np.where(moments.skipped, np.nan, 0.0))
    walls = np.where(moments.skipped, moments.walls, ends - lengths[places])
    return replace(moments, stamps=stamps, walls=walls)


def _numbered(
    table: Table, header: str, days: Moments, numbers: Floats, stamps: str | None
) -> Moments:
    """Hours, half hours or quarter hours that are counted through each day."""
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
    elif stamps is None and not _END_WORD.search(header):
        if not re.search("(?i)begin|start", header):
            raise InputError(
                f"{table.name}: {header} runs from {low:g} to {high:g}, so it may count from 0 or "
                'from 1. Set `stamps = "start"` if 1 begins at 01:00, or "end" if it ends then.'
            )
        stamps = "start"
    from_one = stamps != "start"
    index = numbers - from_one
    table.notes.add(
        table.name,
        f"{header} counts periods of {length // 60} min, and {int(from_one)} begins at midnight",
    )
    elapsed = (np.nan_to_num(index) * length).astype("timedelta64[s]")
    midnights = np.where(np.isnan(index), np.datetime64("NaT"), days.walls)
    # On the day of a clock change, some count on to 23 or 25, and some follow the wall clock.
    last = pd.Series(index).groupby(midnights).transform("max").to_numpy()
    counted = (periods != per_day) & (last == periods - 1)
    walls = np.where(counted, begins, midnights) + elapsed
    return replace(
        days, walls=walls, stamps=replace(days.stamps, offset=np.where(counted, 0.0, np.nan))
    )
