"""How long each row of a series lasts, where the row states its own end."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.io.cells import matches, shown
from mosaik_ev.io.durations import hours_per_number, read_hours
from mosaik_ev.io.file_zone import twin_columns
from mosaik_ev.io.moments import Moments
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.stamps import NO_DATE, parse_stamps, wall_times
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_cells import (
    END_WORD,
    SIDE_WORD,
    holds_clock_times,
    holds_dates,
    lacks_clock_times,
    time_texts,
)
from mosaik_ev.io.timezones import zones_of_cells

_SECOND = np.timedelta64(1, "s")
_DURATION = re.compile(r"(?i)duration|dauer|resolution|interval.?length")


def stated_lengths(
    table: Table, headers: tuple[str, ...], starts: Moments, values: set[str], home: str
) -> Floats:
    """Seconds from each row's start to its end, and NaN where the file states none.

    A column is known for the ends by its header, by each end being another row's start, or by
    equal intervals that fit between the starts.
    """
    if starts.ends is not None:
        return _lengths(starts, starts.ends)[0]
    taken = {*headers, *values, *twin_columns(table, headers[0], home)}
    others = [h for h in table.header[:60] if h and h not in taken and not SIDE_WORD.search(h)]
    others = [header for header in others if table.header.count(header) == 1]
    for header, ends in _candidates(table, [h for h in others if not _DURATION.search(h)]):
        lengths, chained = _lengths(starts, ends)
        is_even = len(lengths) > 1 and np.ptp(lengths) == 0 and lengths[0] % 900 == 0
        is_even = is_even and lengths[0] <= np.abs(np.diff(starts.walls) / _SECOND).min()
        if (lengths > 0).mean() > 0.5 and (chained or is_even or END_WORD.search(header)):
            table.note(f"each row lasts until its {shown(header)}")
            return lengths
    for header in others:
        cells = table.samples[header]
        has_unit = hours_per_number(header) or matches(cells, ":").all()
        if len(cells) and (
            matches(cells, r"^PT\d").all() or (_DURATION.search(header) and has_unit)
        ):
            table.note(f"each row lasts for its {shown(header)}")
            return read_hours(table, header, Problems(table)) * 3600
    return np.full(len(table), np.nan)


def _candidates(table: Table, headers: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    clocks = [
        h for h in headers if holds_clock_times(table, h) and matches(table.samples[h], ":").any()
    ]
    for header in headers:
        is_number = table.holds_numbers(header) and not END_WORD.search(header)
        if not is_number and holds_dates(table, header):
            clock = clocks[-1:] if lacks_clock_times(table, header) else []
            yield header, parse_stamps(time_texts(table, (header, *clock))[0])
    for header in clocks:
        yield header, parse_stamps(f"{NO_DATE} " + table.cells(header))


def _lengths(starts: Moments, stamps: pd.DataFrame) -> tuple[Floats, bool]:
    """The seconds to each end, and whether most ends are the start of another row."""
    walls, day = wall_times(stamps, starts.order), np.timedelta64(1, "D")
    dateless = stamps[starts.order].to_numpy() == np.datetime64(NO_DATE)
    walls = np.where(
        dateless, starts.walls.astype("M8[D]") + (walls - np.datetime64(NO_DATE)), walls
    )
    closes_day = (
        (dateless | (stamps["seconds"].to_numpy() == 0)) & (walls < starts.walls) & ~starts.repeated
    )
    walls = walls + closes_day * day
    # Some name the last second, minute or day that belongs to the interval.
    slacks = [np.timedelta64(millis, "ms") for millis in (0, 1, 1000, 60_000)]
    slacks += [day] * bool(np.isnan(stamps["seconds"].to_numpy()).all())
    chained = [pd.Index(walls + slack).isin(starts.walls).sum() for slack in slacks]
    walls = walls + slacks[int(np.argmax(chained))]
    own = zones_of_cells(stamps["zone"].array, starts.zone)
    ends = replace(starts, walls=walls, own_zones=own if own.notna().any() else starts.own_zones)
    begin = starts.in_sequence().values
    elapsed = (ends.instants(np.asarray(ends.instants().values <= begin)).values - begin) / _SECOND
    # At a clock change, publishers write an end by the clock that the interval began on.
    by_wall = (walls - starts.walls) / _SECOND
    by_old_clock = ends.skipped | (starts.repeated & (by_wall > 0) & (by_wall <= 3600))
    return np.where(by_old_clock, by_wall, elapsed), max(chained) >= max(len(walls) - 1, 1) * 0.5
