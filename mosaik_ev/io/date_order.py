"""Whether 01/02/2025 is in January or February, decided from evidence or refused."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mosaik_ev.io.stamps import Stamps, Walls

_DAY = np.timedelta64(1, "D")


def decide_order(
    columns: Sequence[Stamps], start: pd.Timestamp, end: pd.Timestamp
) -> tuple[bool, str] | None:
    """Whether the month comes first, and the evidence. None if nothing settles it."""
    first, second, dotted = (
        np.concatenate([getattr(column, part)[column.open_order] for column in columns])
        for part in ("first", "second", "dotted")
    )
    only_day = int(((first > 12) & (second <= 12)).sum())
    only_month = int(((second > 12) & (first <= 12)).sum())
    if only_day and only_month:
        return None
    if only_day or only_month:
        return bool(only_month), f"{only_day + only_month:,} dates can be read no other way"
    if (first == second).all() or (first > 12).all():
        return False, "either order gives the same dates"
    if dotted.all():
        return False, "dates with points are written that way"
    readings = [
        np.concatenate([column.walls(month_first=order) for column in columns])
        for order in (False, True)
    ]
    readings = [walls[~np.isnat(walls)] for walls in readings]
    if not all(len(walls) for walls in readings):
        return None
    by_horizon = _only(*(_meets(walls, start, end) for walls in readings))
    by_rows = _closer_together(*readings)
    if by_horizon is not None and by_rows in (None, by_horizon):
        return by_horizon, "only then do the dates meet the horizon"
    if by_rows is not None and by_horizon is None:
        return by_rows, "the rows then lie days apart, not months"
    return None


def _only(day_first: bool, month_first: bool) -> bool | None:
    return None if day_first == month_first else month_first


def _meets(walls: Walls, start: pd.Timestamp, end: pd.Timestamp) -> bool:
    early, late = (time.tz_localize(None).to_datetime64() for time in (start, end))
    return bool(((walls >= early - _DAY) & (walls <= late + _DAY)).any())


def _closer_together(day_first: Walls, month_first: Walls) -> bool | None:
    """Consecutive days, read the wrong way, become the same day of consecutive months."""
    if (day_first == day_first.astype("datetime64[D]")).all():
        return None  # without times of day, they may really be monthly values
    spans = [_days_spanned(walls) for walls in (day_first, month_first)]
    return _only(bool(spans[0] * 8 < spans[1]), bool(spans[1] * 8 < spans[0]))


def _days_spanned(walls: Walls) -> int:
    return int(np.ptp(walls.astype("datetime64[D]").astype(np.int64)))


def looks_swapped(starts: Stamps, ends: Stamps, month_first: bool) -> bool:
    """Whether a spreadsheet seems to have exchanged day and month wherever both fit."""
    faults, spans = [], []
    for unswap in (False, True):
        begin, end = (s.walls(month_first=month_first, unswap=unswap) for s in (starts, ends))
        days = (end - begin) / _DAY
        faults.append(int(((days < -1) | (days > 20)).sum()))
        known = begin[~np.isnat(begin)]
        if not len(known):
            return False
        spans.append(_days_spanned(known))
    if faults[0] != faults[1]:
        return faults[1] * 2 < faults[0]
    return bool(len(starts.year) >= 20 and spans[0] > 25 and spans[1] * 3 < spans[0])
