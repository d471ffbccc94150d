"""Whether 01/02/2025 is in January or February, decided from evidence or refused."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mosaik_ev.io.stamps import DAY_FIRST, MONTH_FIRST, YEAR_FIRST, Stamps
from mosaik_ev.io.timezones import Walls

_DAY = np.timedelta64(1, "D")


def decide_order(
    columns: Sequence[Stamps], start: pd.Timestamp, end: pd.Timestamp
) -> tuple[int, str] | None:
    """The order and the evidence for it. None if nothing settles it."""
    dates = np.concatenate([column.dates[:YEAR_FIRST] for column in columns], axis=1)
    only = [int((~np.isnat(own) & np.isnat(other)).sum()) for own, other in (dates, dates[::-1])]
    if any(only):
        return (
            None
            if all(only)
            else (int(np.argmax(only)), f"{sum(only):,} dates can be read no other way")
        )
    if all(column.dotted for column in columns):
        return DAY_FIRST, "dates with points are written that way"
    readings = [own[~np.isnat(own)] for own in dates]
    by_horizon = _only(*(_meets(own, start, end) for own in readings))
    # Without times of day, the same day of consecutive months may really be meant.
    timed = any((column.seconds > 0).any() for column in columns)
    day, month = map(_days_spanned, readings)
    by_rows = _only(day * 8 < month, month * 8 < day) if timed else None
    if by_horizon is not None and by_rows in (None, by_horizon):
        return by_horizon, "only then do the dates meet the horizon"
    if by_rows is not None and by_horizon is None:
        return by_rows, "the rows then lie days apart, not months"
    return None


def looks_year_first(stamps: Stamps, order: int, start: pd.Timestamp, end: pd.Timestamp) -> bool:
    """Whether dates like 25-01-16 make far more sense with the year first."""
    read, other = stamps.dates[order][stamps.valid], stamps.dates[YEAR_FIRST][stamps.valid]
    if np.isnat(other).any() or (read == other).all():
        return False
    read = read[~np.isnat(read)]
    closer = _days_spanned(other) * 8 < _days_spanned(read)
    return _meets(other, start, end) and (closer or not _meets(read, start, end))


def looks_swapped(starts: Stamps, ends: Stamps, order: int) -> bool:
    """Whether a spreadsheet seems to have exchanged day and month wherever both fit."""
    faults, spans = [], []
    sample = slice(None, None, len(starts.empty) // 100_000 + 1)
    for unswap in (False, True):
        begin, end = (s.take(sample).walls(order, unswap=unswap) for s in (starts, ends))
        days = (end - begin) / _DAY
        faults.append(int(((days < -1) | (days > 20)).sum()))
        spans.append(_days_spanned(begin[~np.isnat(begin)]))
    if faults[0] != faults[1]:
        return faults[1] * 2 < faults[0]
    return len(starts.empty) >= 20 and spans[0] > 25 and spans[1] * 3 < spans[0]


def _only(day_first: bool, month_first: bool) -> int | None:
    return None if day_first == month_first else MONTH_FIRST if month_first else DAY_FIRST


def _meets(dates: Walls, start: pd.Timestamp, end: pd.Timestamp) -> bool:
    early, late = (np.datetime64(time.date()) for time in (start, end))
    return bool(((dates >= early - _DAY) & (dates <= late + _DAY)).any())


def _days_spanned(walls: Walls) -> int:
    return int(np.ptp(walls.astype("M8[D]").astype(np.int64))) if len(walls) else 0
