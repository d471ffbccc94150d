"""Which columns hold dates or clock times, and the text of a time that is spread over several."""

import re
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.io.cells import MISSING, matches
from mosaik_ev.io.stamps import Stamps, by_format, parse_stamps, split_intervals
from mosaik_ev.io.table import Table

END_WORD = re.compile(
    r"(?i)(?<![a-z])(end|ending|ende|bis|to|tot|till|until|he)(?![a-z])|(?-i:End|END|[a-z]To\b)"
)
SIDE_WORD = re.compile(r"(?i)creat|publi|updat|issue|modif|export")
_CLOCK_TIME = r"(?i)^(kl\.? ?)?\d\d?(:\d\d|\.\d\d$| ?[ap]\.?m|h\d\d| ?[-\x{2013}] ?\d\d?$)"


def holds_dates(table: Table, header: str) -> bool:
    """Whether a column's cells are mostly dates, with or without a time."""
    valid = _sample(table, header).valid
    return bool(len(valid) and valid.mean() >= 0.5)


def holds_clock_times(table: Table, header: str) -> bool:
    """Whether a column's cells are mostly times of day without a date."""
    cells = table.samples[header]
    is_clock = len(cells) and matches(cells, _CLOCK_TIME).mean() >= 0.5
    if re.search("(?i)time|zeit|hhmm", header) and matches(cells, r"^0\d{3}$").any():
        is_clock = matches(cells, r"^[0-2]\d[0-5]\d$").all()
    return bool(is_clock and not holds_dates(table, header))


def lacks_clock_times(table: Table, header: str) -> bool:
    """Whether a column of dates leaves the time of day to another column."""
    stamps = _sample(table, header)
    return bool((stamps.seconds > 0).sum() <= 0.1 * stamps.valid.sum())


def _sample(table: Table, header: str) -> Stamps:
    return _parsed(tuple(table.samples[header].to_pylist()), table.options.date_format)


@lru_cache(maxsize=256)
def _parsed(texts: tuple[str, ...], date_format: str | None) -> Stamps:
    cells = pa.array(texts, pa.string())
    if date_format:
        for pattern in (date_format, _date_part(date_format)):
            if (stamps := parse_stamps(by_format(cells, pattern))).valid.any():
                return stamps
    return parse_stamps(split_intervals(cells)[0])


def _date_part(date_format: str) -> str:
    return re.split(r" ?%[HI]", date_format)[0]


def time_texts(table: Table, headers: tuple[str, ...]) -> tuple[pa.Array, pa.Array | None]:
    """Each row's time as one text, and the end of its interval if the cells give one."""
    dates, date_format = table.cells(headers[0]), table.options.date_format
    if len(headers) >= 3:  # year, month and day, then hour and minute
        parts = [pc.utf8_lpad(table.cells(header), 2, "0") for header in headers]
        date = pc.binary_join_element_wise(*parts[:3], "-")
        time = pc.binary_join_element_wise(*parts[3:], ":") if parts[3:] else "00:00"
        return pc.binary_join_element_wise(date, time, " "), None
    if len(headers) == 1:
        return (by_format(dates, date_format), None) if date_format else split_intervals(dates)
    times = table.cells(headers[1])
    if date_format and date_format != _date_part(date_format):
        joined = by_format(pc.binary_join_element_wise(dates, times, " "), date_format)
        return pc.if_else(matches(times, MISSING), "", joined), None
    if date_format:
        dates = by_format(dates, date_format)
    elif (serial := matches(dates, r"^\d{5}$")).any():
        days = np.asarray(pc.if_else(serial, dates, "0").cast(pa.int32())) - 25569
        dates = pc.if_else(serial, pa.array(days, pa.date32()).cast(pa.string()), dates)
    midnight = r"(?i)[T ]0?0:00(:00(\.0+)?)?Z?$| 12:00(:00)? AM$"
    joined = pc.binary_join_element_wise(
        pc.replace_substring_regex(dates, midnight, ""), times, " "
    )
    return split_intervals(pc.if_else(matches(times, MISSING), "", joined), likely=True)
