"""Whether 01/02/2025 is in January or February, decided from evidence or refused."""

import numpy as np
import pandas as pd

from mosaik_ev.core.clock import Clock
from mosaik_ev.io.stamps import has_date, wall_times

_DAY = pd.Timedelta(days=1)


def decide_order(stamps: pd.DataFrame, clock: Clock) -> tuple[str, str] | None:
    """The order and the evidence for it. None if nothing settles it."""
    day, month = stamps["day_first"], stamps["month_first"]
    only = [(day.notna() & month.isna()).sum(), (month.notna() & day.isna()).sum()]
    if any(only):
        order = _only(*map(bool, only))
        return (order, f"{sum(only):,} dates can be read no other way") if order else None
    if stamps["dotted"].all():
        return "day_first", "dates with points are written that way"
    by_horizon = _only(_meets(day, clock), _meets(month, clock))
    # Without times of day, the same day of consecutive months may really be meant.
    timed = (stamps["seconds"] > 0).any()
    by_rows = _only(_days(day) * 8 < _days(month), _days(month) * 8 < _days(day)) if timed else None
    if by_horizon and by_rows in (None, by_horizon):
        return by_horizon, "only then do the dates meet the horizon"
    if by_rows and not by_horizon:
        return by_rows, "the rows then lie days apart, not months"
    return None


def looks_year_first(stamps: pd.DataFrame, order: str, clock: Clock) -> bool:
    """Whether dates like 25-01-16 make far more sense with the year first."""
    read, other = stamps[order], stamps["year_first"]
    if read.equals(other) or (other.isna() & has_date(stamps)).any():
        return False
    return _meets(other, clock) and (_days(other) * 8 < _days(read) or not _meets(read, clock))


def looks_swapped(starts: pd.DataFrame, ends: pd.DataFrame, order: str) -> bool:
    """Whether a spreadsheet seems to have exchanged day and month wherever both fit."""
    faults, spans = [], []
    sample = slice(None, None, len(starts) // 100_000 + 1)
    for unswap in (False, True):
        begin, end = (wall_times(s.iloc[sample], order, unswap=unswap) for s in (starts, ends))
        days = (end - begin) / np.timedelta64(1, "D")
        faults.append(int(((days < -1) | (days > 20)).sum()))
        spans.append(_days(pd.Series(begin).dt.normalize()))
    if faults[0] != faults[1]:
        return faults[1] * 2 < faults[0]
    return len(starts) >= 20 and spans[0] > 25 and spans[1] * 3 < spans[0]


def _only(day_first: bool, month_first: bool) -> str | None:
    return None if day_first == month_first else "month_first" if month_first else "day_first"


def _meets(dates: pd.Series, clock: Clock) -> bool:
    early, late = (pd.Timestamp(time.date()) for time in (clock.start, clock.end))
    return bool(dates.between(early - _DAY, late + _DAY).any())


def _days(dates: pd.Series) -> int:
    known = dates.dropna().to_numpy("M8[D]")
    return int(np.ptp(known.astype(np.int64))) if len(known) else 0
