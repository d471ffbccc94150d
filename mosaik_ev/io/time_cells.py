"""Which columns hold dates or clock times, and the text of a time that is spread over several."""

import re
from functools import lru_cache

import pandas as pd

from mosaik_ev.io.cells import TEXT, is_missing, matches
from mosaik_ev.io.stamps import by_format, has_date, parse_stamps, split_intervals
from mosaik_ev.io.table import Table

END_WORD = re.compile(
    r"(?i)(?<![a-z])(end|ending|ende|bis|to|tot|till|until|he)(?![a-z])|(?-i:End|END|[a-z]To\b)"
)
SIDE_WORD = re.compile(r"(?i)creat|publi|updat|issue|modif|export")
_CLOCK_TIME = r"(?i)^(kl\.? ?)?\d\d?(:\d\d|\.\d\d$| ?[ap]\.?m|h\d\d| ?[-\x{2013}] ?\d\d?$)"


def holds_dates(table: Table, header: str) -> bool:
    """Whether a column's cells are mostly dates, with or without a time."""
    return bool(has_date(_sample(table.samples[header], table.options.date_format)).mean() >= 0.5)


def holds_clock_times(table: Table, header: str) -> bool:
    """Whether a column's cells are mostly times of day without a date."""
    cells = table.samples[header]
    is_clock = len(cells) and matches(cells, _CLOCK_TIME).mean() >= 0.5
    if re.search("(?i)time|zeit|hhmm", header) and matches(cells, r"^0\d{3}$").any():
        is_clock = matches(cells, r"^[0-2]\d[0-5]\d$").all()
    return bool(is_clock and not holds_dates(table, header))


def lacks_clock_times(table: Table, header: str) -> bool:
    """Whether a column of dates leaves the time of day to another column."""
    stamps = _sample(table.samples[header], table.options.date_format)
    return bool((stamps["seconds"] > 0).sum() <= 0.1 * has_date(stamps).sum())


@lru_cache(maxsize=256)
def _sample(texts: tuple[str, ...], date_format: str | None) -> pd.DataFrame:
    cells = pd.Series(texts, dtype=TEXT)
    for pattern in (date_format, _date_part(date_format)) if date_format else ():
        if has_date(stamps := parse_stamps(by_format(cells, pattern))).any():
            return stamps
    return parse_stamps(split_intervals(cells)[0])


def _date_part(date_format: str) -> str:
    return re.split(r" ?%[HI]", date_format)[0]


def time_texts(table: Table, headers: tuple[str, ...]) -> tuple[pd.Series, pd.Series | None]:
    """Each row's time as one text, and the end of its interval if the cells give one."""
    dates, date_format = table.cells(headers[0]), table.options.date_format
    if len(headers) >= 3:  # year, month and day, then hour and minute
        year, month, day, *clock = (table.cells(h).str.rjust(2, "0") for h in headers)
        time = clock[0] + ":" + clock[1] if clock else "00:00"
        return year + "-" + month + "-" + day + " " + time, None
    if len(headers) == 1:
        return (by_format(dates, date_format), None) if date_format else split_intervals(dates)
    times = table.cells(headers[1])
    if date_format and date_format != _date_part(date_format):
        return by_format(dates + " " + times, date_format).mask(is_missing(times), ""), None
    if date_format:
        dates = by_format(dates, date_format)
    elif (serial := matches(dates, r"^\d{5}$")).any():
        days = pd.to_datetime(dates[serial].astype(int), unit="D", origin="1899-12-30")
        dates = dates.mask(serial, days.astype(str).astype(TEXT))
    midnight = r"(?i)[T ]0?0:00(:00(\.0+)?)?Z?$| 12:00(:00)? AM$"
    joined = dates.str.replace(midnight, "", regex=True) + " " + times
    return split_intervals(joined.mask(is_missing(times), ""), likely=True)
