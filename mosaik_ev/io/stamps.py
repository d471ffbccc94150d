"""Cells to dates and times of day, before the date order and the zone are known.

A log has few different dates and clock times, so the two are split and each is parsed once.
"""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np
import pandas as pd
from dateutil.parser import parser, parserinfo

from mosaik_ev.core.arrays import Floats
from mosaik_ev.io.cells import TEXT, is_missing, matches, substitute
from mosaik_ev.io.timezones import Walls

ORDERS = {"day_first": "%d %m %Y", "month_first": "%m %d %Y", "year_first": "%Y %m %d"}
DAY_SECONDS = 86400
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
    r"^(?:(?:t|_|,? (?:at |um |kl\.? ?|- )?|,|:)(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-6]\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]\.?m\b\.?)?(?: ?uhr| ?h\b)?)?"
    r" ?\(?(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|[a-z]+(?:/[\w/+-]+)?)?\)?"
    r"(?P<name> [a-z]{3,5}| ?\(.*\)|\[.*\])?$"
)
_HOURS = "([ .])([0-9]{1,2}) ?[-\u2013] ?([0-9]{1,2})$"
_GLUED = r"[ T](?P<clock>\d\d?:\d\d)-(?P<tail>\d\d?:\d\d)$"
_INTERVAL = r"^(?P<start>.*?\d:\d\d.*?)" "(?: (?:-|to|bis) | ?\u2013 ?|/)(?P<end>[0-9].*)$"
_REWRITES = (
    (rf"^'|^{_WEEKDAY}\.?,? +", ""),
    (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
    (r"^(\d{4})(\d\d)(\d\d)(?:[t:_ ]?(\d\d(?::?\d\d|$).*))?$", r"\1-\2-\3 \4"),
    (r"^([a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})$", r"\1 \2 \4 \3"),  # as C's ctime writes
    (r" $", ""),
)


def parse_stamps(cells: pd.Series, *, past_24: bool = False) -> pd.DataFrame:
    """A row for each cell, with its date in each of the `ORDERS`, which is NaT if it has none.

    `seconds` count from midnight, and are NaN where a cell has no time of day. `zone` is the text
    after the time. `blank` marks cells without a value, and `dotted` those with points in the date.
    With `past_24`, the hours from 24 to 47 are those of the next day, as in transit timetables.
    """
    blank = np.zeros(len(cells), dtype=bool)
    if matches(cells, r"^(19|20)\d\d-\d\d-\d\d[T ]([01]\d|2[0-3]):\d\d(:\d\d)?$").all():
        with suppress(ValueError):  # the usual form, which Arrow reads several times faster
            walls = cells.astype("timestamp[s][pyarrow]").to_numpy("M8[s]")
            dates = walls.astype("M8[D]").astype("M8[s]")
            stamps = pd.DataFrame(dict.fromkeys(ORDERS, dates) | {"blank": blank, "dotted": True})
            zone = pd.Categorical.from_codes(blank.astype(int), [""])
            return stamps.assign(seconds=(walls - dates).astype(float), zone=zone)
    if matches(cells, r"^\d{4}-\d\d-\d\d(T| |$)").all():
        dates, clocks = cells.str.slice(0, 10), cells.str.slice_replace(0, 10, "")
    else:
        texts = cells.str.lower()
        if (odd := ~matches(texts, r"^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(t| |$)")).any():
            blank = is_missing(texts)
            rewritten = _from_numbers(texts[odd & ~blank])
            for pattern, replacement in _REWRITES:
                rewritten = substitute(rewritten, pattern, replacement)
            texts = texts.mask(odd, rewritten)
        parts = texts.str.extract(_DATE_AND_REST).fillna("")
        dates, clocks = parts["date"], parts["rest"]
    (day, days), (clock, clocks) = pd.factorize(dates), pd.factorize(clocks)
    read = {order: np.array([_date(text, order) for text in days], "M8[s]") for order in ORDERS}
    times = _times_of_day(pd.Series(clocks)).take(clock).reset_index(drop=True)
    is_late = times["seconds"] >= 2 * DAY_SECONDS if past_24 else times["seconds"] > DAY_SECONDS
    valid = (times.pop("valid") & ~is_late).to_numpy()
    return times.assign(
        **{order: np.where(valid, read[order][day], np.datetime64("NaT")) for order in ORDERS},
        blank=blank,
        dotted=~matches(pd.Series(days), r"^\d\d?[-/ ]")[day],
    )


def has_date(stamps: pd.DataFrame) -> pd.Series:
    return stamps[list(ORDERS)].notna().any(axis=1)


def wall_times(stamps: pd.DataFrame, order: str, *, unswap: bool = False) -> Walls:
    """The times as written. `unswap` exchanges day and month where both fit."""
    dates = stamps[order]
    if unswap:
        swapped = {"year": dates.dt.year, "month": dates.dt.day, "day": dates.dt.month}
        dates = pd.to_datetime(pd.DataFrame(swapped), errors="coerce").fillna(dates)
    clock = np.round(stamps["seconds"].fillna(0).to_numpy() * 1000).astype("m8[ms]")
    return np.asarray(dates.to_numpy("M8[ns]") + clock)


@lru_cache(maxsize=65536)
def _date(text: str, order: str) -> datetime | None:
    """dateutil exchanges day and month where it sees fit, so it gets only named months."""
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"^00(?=\d\d\D)", "20", text))  # 0014 is 2014
    if len(parts) != 3:
        return None
    text, year_first = " ".join(parts), order == "year_first" and len(parts[2]) < 3
    with suppress(ValueError, OverflowError):
        if all(map(str.isdigit, parts)):
            pattern = ORDERS["year_first" if len(parts[0]) == 4 else order]
            is_short = len(parts[0]) != 4 and len(parts[2]) != 4
            date = datetime.strptime(text, pattern.replace("Y", "y") if is_short else pattern)
        elif sum(map(str.isdigit, parts)) == 2 and any(map(_PARSER.info.month, parts)):
            date = _PARSER.parse(text, datetime.min, yearfirst=year_first)
        else:
            return None
        return date if 1900 <= date.year <= 2200 else None
    return None


def _times_of_day(texts: pd.Series) -> pd.DataFrame:
    """The seconds since midnight, the zone, and whether the text is a time or empty."""
    texts = texts.str.lower().str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
    parts = texts.str.extract(_CLOCK).fillna("")
    hour, minute, second = (_floats("0" + parts[key]) for key in ("hour", "minute", "second"))
    twelve = matches(parts["half"], ".")
    valid = matches(texts, _CLOCK) & (~twelve | (hour <= 12))
    valid &= matches(parts["zone"], r"\d|^(z|utc|gmt)$") | ~matches(parts["name"], ".")
    hour = np.where(twelve, hour % 12 + 12 * matches(parts["half"], "p"), hour)
    seconds = np.where(matches(parts["hour"], "."), hour * 3600 + minute * 60 + second, np.nan)
    zone = pd.Categorical(parts["zone"].to_numpy(object))
    return pd.DataFrame({"seconds": seconds, "zone": zone, "valid": valid})


def _floats(digits: pd.Series) -> Floats:
    return np.asarray(digits.str.replace(",", ".").astype("double[pyarrow]"), dtype=float)


def _from_numbers(texts: pd.Series) -> pd.Series:
    """Spreadsheet day numbers and Unix time, as ISO text."""
    serial = matches(texts, r"^[2-7]\d{4}([.,]\d+)?$")
    unix = matches(texts, r"^(\d{9,10}|\d{13}|\d{16}|\d{19})(\.\d+)?$|^1\.\d{7,}e\+?(0?9|12)$")
    hourly = matches(texts, r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([01]\d|2[0-4])$").all()
    if hourly or not (serial | unix).any():
        return texts
    numbers = _floats(texts.where(serial | unix, "1"))
    seconds = numbers / 1000.0 ** np.maximum((np.log10(np.maximum(numbers, 1)) - 8) // 3, 0)
    days = (numbers - 25569) * 86400
    # A day number with five decimals misses its minute by up to half a second, with four by 4.3.
    places = texts.str.len().to_numpy(int) - 6
    slack = np.minimum(43200 * 10.0 ** -places.clip(0, 9) * 1.01, 30)
    minutes = np.round(days / 60) * 60
    days = np.where(np.abs(days - minutes) <= slack, minutes, np.round(days))
    millis = np.round(np.where(serial, days, seconds) * 1000).astype("M8[ms]")
    written = pd.Series(millis, texts.index, "timestamp[ms][pyarrow]").astype(TEXT)
    return texts.mask(serial, written).mask(unix, written + "z")


def by_format(cells: pd.Series, date_format: str) -> pd.Series:
    """The cells as ISO text, and "?" where one does not have the user's format."""
    places, texts = pd.factorize(cells)
    has_zone = re.search("%[zZ]", date_format) is not None
    times = pd.to_datetime(list(texts), format=date_format, errors="coerce", utc=has_zone)
    clock = " %H:%M:%S.%f%z" if re.search("%[HIXc]", date_format) else ""
    literal = re.search(r"%[HMSfp] ?\(?(Z|[A-Z]{3,4}|(UTC|GMT)?[-+]\d\d:?\d\d)\)?$", date_format)
    if clock and literal:  # a zone that the format spells out still holds
        clock += f" {literal[1]}"
    written = times.strftime("%Y-%m-%d" + clock).fillna("?")
    return pd.Series(written[places], dtype=TEXT).mask(is_missing(cells), "")


def split_intervals(
    cells: pd.Series, *, likely: bool = False
) -> tuple[pd.Series, pd.Series | None]:
    """Cells like `16.01.2025 18:00 - 19:00` as starts and ends, or unchanged and None.

    `likely` says that `04:00-05:00` is an interval even where it could be a time and its offset.
    """
    if not matches(cells, r"[ T,.]\d\d?(:\d\d)? ?-|\x{2013}|:\d\d.*( - | to | bis |/\d)").any():
        return cells, None
    cells = substitute(cells, _HOURS, r"\1\2:00 - \3:00")
    rows = matches(cells, _GLUED)
    if rows.any() and (likely or _are_intervals(cells[rows])):
        cells = substitute(cells, r"(:\d\d)-(\d\d?:\d\d)$", r"\1 - \2")
    parts = cells.str.extract(_INTERVAL)
    if parts["end"].isna().all():
        return cells, None
    ends = substitute(parts["end"].fillna(""), r"^(\d\d?:\d\d)", rf"{NO_DATE} \1")
    return parts["start"].fillna(cells), ends


def _are_intervals(cells: pd.Series) -> bool:
    """An interval ends after it begins, and where another begins or where no offset could."""
    parts = cells.str.extract(_GLUED)
    clock, tail = (parts[key].str.rjust(5, "0").to_numpy(object) for key in parts)
    forward = (tail > clock) | (tail == "00:00")
    chained = (tail[:-1] == clock[1:]) | (tail[1:] == clock[:-1])
    no_offset = ~matches(tail, r"^(0\d|1[0-2]):[03]0$") | ~matches(cells, r"^\d{4}")
    moves = len(set(tail)) > 1 and chained.mean() > 0.6
    return bool(forward.mean() > 0.7 and (moves or no_offset.any()))
