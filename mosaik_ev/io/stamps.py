"""Cells to dates and times of day, before the date order and the zone are known.

A log has few different dates and clock times, so the two are parted and each is parsed once.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil.parser import parser, parserinfo

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.io.cells import MISSING, distinct, extract, matches
from mosaik_ev.io.timezones import Walls

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = range(3)
NO_DATE = "1900-01-01"  # stands in before a clock time that has no date of its own


_MONTHS = (
    "jan january januar januari janv janvier jän jänner ene enero",
    "feb february februar februari febrero fév févr février fev fevr fevrier",
    "mar march mars marzo mär märz mrz maart mrt",
    "apr april avr avril abr abril",
    "may mayo mai mei maj",
    "jun june juni junio juin",
    "jul july juli julio juil juillet",
    "aug august augustus août aout ago agosto",
    "sep sept september septembre septiembre",
    "oct october octobre octubre okt oktober",
    "nov november novembre noviembre",
    "dec december déc décembre dez dezember dic diciembre",
)
_PARSER = parser(type("Months", (parserinfo,), {"MONTHS": [tuple(m.split()) for m in _MONTHS]})())
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son)[a-z]*|[mdfs][oira])"
_PART = r"(?:\d{1,4}|[a-zäéû]{3,10})"
_DATE_AND_REST = rf"^(?P<date>{_PART}[-/., ]*{_PART}[-/., ]*{_PART}\.?)(?P<rest>.*)$"
_CLOCK = (
    r"^(?P<all>(?:(?:t|_|,? (?:at |um |kl\.? ?|- )?|,|:)(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-6]\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]\.?m\b\.?)?(?: ?uhr| ?h\b)?)?"
    r" ?\(?(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|[a-z]+(?:/[\w/+-]+)?)?\)?"
    r"(?P<name> [a-z]{3,5}| ?\(.*\)|\[.*\])?;)$"
)
_REWRITES = (
    (rf"^'|^{_WEEKDAY}\.?,? +", ""),
    (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
    (r"^(\d{4})(\d\d)(\d\d)(?:[t:_ ]?(\d\d(?::?\d\d|$).*))?$", r"\1-\2-\3 \4"),
    (r"^([a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})$", r"\1 \2 \4 \3"),  # as C's ctime writes
    (r" $", ""),
)


@dataclass(frozen=True)
class Stamps:
    """`dates` has a row for each date order. They differ only for dates like 01/02/25."""

    dates: Walls
    seconds: Floats  # since midnight; NaN where a cell has no time of day
    zones: pd.Categorical  # as written after the time, or ""
    empty: Bools
    dotted: bool  # every date is written with points

    @property
    def valid(self) -> Bools:
        return np.asarray(~np.isnat(self.dates).all(axis=0))

    def take(self, rows: slice) -> "Stamps":
        parts = self.seconds[rows], self.zones[rows], self.empty[rows]
        return Stamps(self.dates[:, rows], *parts, self.dotted)

    def walls(self, order: int = DAY_FIRST, *, unswap: bool = False) -> Walls:
        """`unswap` exchanges day and month where both fit."""
        dates = self.dates[order]
        if unswap:
            years, months = dates.astype("M8[Y]"), dates.astype("M8[M]")
            day, month = (dates - months).astype(int), (months - years).astype(int)
            swapped = (years.astype("M8[M]") + day.clip(0, 11)).astype("M8[D]") + month.clip(0, 11)
            dates = np.where(day < 12, swapped, dates)
        clock = np.round(np.nan_to_num(self.seconds) * 1000).astype("m8[ms]")
        return np.asarray((dates + clock).astype("M8[ns]"))


def parse_stamps(cells: pa.Array) -> Stamps:
    if matches(cells, r"^(19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?$").all():
        with suppress(pa.ArrowInvalid):  # the usual form, which Arrow reads several times faster
            times = np.asarray(cells.cast(pa.timestamp("s")))
            dates, never = times.astype("M8[D]"), np.zeros(len(times), dtype=bool)
            zones = pd.Categorical.from_codes(never.astype(int), [""])
            seconds = (times - dates).astype(float)
            return Stamps(np.broadcast_to(dates, (3, len(dates))), seconds, zones, never, False)
    texts = pc.utf8_lower(cells)
    unusual = ~matches(texts, r"^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(t| |$)")
    empty = unusual.copy()
    if unusual.any():
        empty[unusual] = matches(texts.filter(unusual), MISSING)
        rewritten = _from_numbers(texts.filter(unusual & ~empty))
        for pattern, replacement in _REWRITES:
            rewritten = pc.replace_substring_regex(rewritten, pattern, replacement)
        texts = pc.replace_with_mask(texts, pa.array(unusual & ~empty), rewritten)
    (days, day), (clocks, clock) = map(distinct, extract(texts, _DATE_AND_REST))
    dates = np.array([_dates(text) for text in days.to_pylist()], "M8[D]").reshape(-1, 3).T
    seconds, zones, valid = _times_of_day(clocks)
    return Stamps(
        dates=np.where(valid[clock], dates[:, day], np.datetime64("NaT")),
        seconds=seconds[clock],
        zones=pd.Categorical(zones.dictionary_encode().to_pandas()).take(clock),
        empty=empty,
        dotted=not matches(days, r"^\d\d?[-/ ]").any(),
    )


@lru_cache(maxsize=65536)
def _dates(text: str) -> list[datetime | None]:
    """A date read with its day, its month and its year first."""
    parts = re.findall(r"\d+|[^\W\d]+", text)
    text, is_numeric = " ".join(parts), all(map(str.isdigit, parts))
    if len(parts) != 3:
        return [None] * 3
    if not is_numeric:
        return [_named(text, year_first=False)] * 2 + [_named(text, year_first=len(parts[2]) < 3)]
    if len(parts[0]) == 4:  # some exports write the year 2014 as 0014
        return [_strptime(text[2:], "%y %m %d") if text < "01" else _strptime(text, "%Y %m %d")] * 3
    year = "%Y" if len(parts[2]) == 4 else "%y"
    orders = (f"%d %m {year}", f"%m %d {year}", "%y %m %d")
    return [_strptime(text, order) for order in orders]


def _strptime(text: str, pattern: str) -> datetime | None:
    with suppress(ValueError):
        date = datetime.strptime(text, pattern)
        return date if 1900 <= date.year <= 2200 else None
    return None


def _named(text: str, *, year_first: bool) -> datetime | None:
    """dateutil fills in what a text lacks, which shows in two readings that differ."""
    with suppress(ValueError, OverflowError):
        one, other = (
            _PARSER.parse(text, datetime(year, year - 2000, year - 2000), yearfirst=year_first)
            for year in (2001, 2003)
        )
        return one if one == other and 1900 <= one.year <= 2200 else None
    return None


def _times_of_day(texts: pa.Array) -> tuple[Floats, pa.Array, Bools]:
    """The seconds since midnight, the zone, and whether the text is a time or empty."""
    texts = pc.replace_substring_regex(texts, r"[\s\x{a0}\x{202f}]+", " ")
    whole, *clock, half, zone, name = extract(pc.binary_join_element_wise(texts, ";", ""), _CLOCK)
    padded = (
        pc.binary_join_element_wise("0", pc.replace_substring(p, ",", "."), "") for p in clock
    )
    hour, minute, second = (np.asarray(part.cast(pa.float64())) for part in padded)
    twelve = matches(half, ".")
    valid = matches(whole, ".") & (~twelve | (hour <= 12))
    valid &= matches(zone, r"\d|^(z|utc|gmt)$") | ~matches(name, ".")
    hour = np.where(twelve, hour % 12 + 12 * matches(half, "p"), hour)
    seconds = np.where(matches(clock[0], "."), hour * 3600 + minute * 60 + second, np.nan)
    return seconds, zone, valid & ~(seconds > 86400)


def _from_numbers(texts: pa.Array) -> pa.Array:
    """Spreadsheet day numbers and Unix time, as ISO text."""
    serial = matches(texts, r"^[2-7]\d{4}([.,]\d+)?$")
    unix = matches(texts, r"^(\d{9,10}|\d{13}|\d{16}|\d{19})(\.\d+)?$|^1\.\d{7,}e\+?(0?9|12)$")
    hourly = matches(texts, r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([01]\d|2[0-4])$").all()
    if hourly or not (serial | unix).any():
        return texts
    digits = pc.replace_substring(pc.if_else(serial | unix, texts, "1"), ",", ".")
    numbers = np.asarray(digits.cast(pa.float64()))
    seconds = numbers / 1000.0 ** np.maximum((np.log10(np.maximum(numbers, 1)) - 8) // 3, 0)
    days = (numbers - 25569) * 86400
    # A day number with five decimals misses its minute by up to half a second, with four by 4.3.
    places = np.asarray(pc.utf8_length(digits)) - 6
    slack = np.minimum(43200 * 10.0 ** -places.clip(0, 9) * 1.01, 30)
    minutes = np.round(days / 60) * 60
    days = np.where(np.abs(days - minutes) <= slack, minutes, np.round(days))
    millis = np.round(np.where(serial, days, seconds) * 1000).astype("M8[ms]")
    zones = pc.if_else(unix, "z", "")
    written = pc.binary_join_element_wise(pa.array(millis).cast(pa.string()), zones, "")
    return pc.if_else(serial | unix, written, texts)


def by_format(cells: pa.Array, date_format: str) -> pa.Array:
    """The cells as ISO text, and "?" where one does not have the user's format."""
    texts, places = distinct(cells)
    has_zone = re.search("%[zZ]", date_format) is not None
    times = pd.to_datetime(texts.to_pylist(), format=date_format, errors="coerce", utc=has_zone)
    clock = " %H:%M:%S.%f%z" if re.search("%[HIXc]", date_format) else ""
    written = pa.array(times.strftime("%Y-%m-%d" + clock).fillna("?"), pa.string())
    return pc.if_else(matches(texts, MISSING), "", written).take(places)


def split_intervals(cells: pa.Array, *, likely: bool = False) -> tuple[pa.Array, pa.Array | None]:
    """Cells like `16.01.2025 18:00 - 19:00` as starts and ends, or unchanged and None.

    `likely` says that `04:00-05:00` is an interval even where it could be a time and its offset.
    """
    if not matches(cells, r"[ T,.]\d\d?(:\d\d)? ?-|\x{2013}|:\d\d.*( - | to | bis |/\d)").any():
        return cells, None
    hours = r"([ .])(\d\d?) ?[-\x{2013}] ?(\d\d?)$"
    cells = pc.replace_substring_regex(cells, hours, r"\1\2:00 - \3:00")
    glued = r"[ T](?P<clock>\d\d?:\d\d)-(?P<tail>\d\d?:\d\d)$"
    rows = matches(cells, glued)
    if rows.any() and (likely or _are_intervals(cells.filter(rows), glued)):
        cells = pc.replace_substring_regex(cells, r"(:\d\d)-(\d\d?:\d\d)$", r"\1 - \2")
    pattern = r"^(?P<start>.*?\d:\d\d.*?)(?: (?:-|to|bis) | ?\x{2013} ?|/)(?P<end>\d.*)$"
    starts, ends = extract(cells, pattern)
    if not (rows := matches(ends, ".")).any():
        return cells, None
    return pc.if_else(rows, starts, cells), pc.replace_substring_regex(
        ends, r"^(\d\d?:\d\d)", rf"{NO_DATE} \1"
    )


def _are_intervals(cells: pa.Array, pattern: str) -> bool:
    """An interval ends after it begins, and where another begins or where no offset could."""
    clock, tail = (pc.utf8_lpad(part, 5, "0") for part in extract(cells, pattern))
    forward = np.asarray(pc.greater(tail, clock)) | matches(tail, "00:00")
    chained = np.asarray(pc.equal(tail[:-1], clock[1:])) | np.asarray(
        pc.equal(tail[1:], clock[:-1])
    )
    no_offset = ~matches(tail, r"^(0\d|1[0-2]):[03]0$") | ~matches(cells, r"^\d{4}")
    moves = len(pc.unique(tail)) > 1 and chained.mean() > 0.6
    return bool(forward.mean() > 0.7 and (moves or no_offset.any()))
