"""Cells to the parts of a date and time, before the date order and the zone are known."""

import re
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.io.cells import MISSING, distinct, matches
from mosaik_ev.io.timezones import offset_seconds

Walls = NDArray[np.datetime64]

_MONTHS = (
    "jan(?:uary?|vier|v|uari)?|jän(?:ner)?|ene(?:ro)?",
    "feb(?:ruary?|ruari|rero)?|f[eé]vr?(?:ier)?",
    "mar(?:ch|s|zo)?|märz?|mrz|maart|mrt",
    "apr(?:il)?|avr(?:il)?|abr(?:il)?",
    "mayo?|mai|mei|maj",
    "jun(?:e|i|io)?|juin",
    "jul(?:y|i|io)?|juil(?:let)?",
    "aug(?:ust|ustus)?|ao[uû]t|ago(?:sto)?",
    "sep(?:t|tember|tembre|tiembre)?",
    "o[ck]t(?:ober|obre|ubre)?",
    "nov(?:ember|embre|iembre)?",
    "d[eé][cz](?:ember|embre)?|dic(?:iembre)?",
)
_WEEKDAY = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son)[a-z]*"
    r"|mo|di|mi|do|fr|sa|so)\.?,? +"
)
_STAMP = (
    r"^(?P<a>\d{1,4})(?P<mark>[-/.]) ?(?P<b>\d{1,2})[-/.] ?(?P<c>\d{1,4})\.?"
    r"(?:(?:t|_|,? +|,| - |:)(?P<hour>\d{1,2})"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]\.?m\.?)?(?: ?uhr| ?h)?)?"
    r" ?\(?(?P<zone>[a-z]{1,5}|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?)?\)?(?: utc|\[[\w/+-]+\])?$"
)
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d"


@dataclass(frozen=True)
class Stamps:
    """`first` and `second` are the day and month, in either order where `open_order` holds."""

    year: Ints  # -1 where the cell is not a time
    first: Ints
    second: Ints
    seconds: Floats  # since midnight
    offset: Floats  # seconds ahead of UTC; NaN where the cell does not say
    open_order: Bools
    dotted: Bools
    has_time: Bools
    empty: Bools

    def take(self, places: Ints) -> "Stamps":
        return Stamps(*(getattr(self, field.name)[places] for field in fields(self)))

    def walls(self, *, month_first: bool = False, unswap: bool = False) -> Walls:
        """What a clock on the wall showed. `unswap` exchanges day and month where both fit."""
        flip = self.open_order & month_first
        day = np.where(flip, self.second, self.first)
        month = np.where(flip, self.first, self.second)
        if unswap:
            day, month = np.where(day <= 12, month, day), np.where(day <= 12, day, month)
        valid = (self.year >= 1900) & (self.year <= 2200) & (month >= 1) & (month <= 12) & (day > 0)
        months = np.where(valid, (self.year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
        dates = months.astype("datetime64[D]") + np.where(valid, day - 1, 0)
        valid &= dates.astype("datetime64[M]") == months
        clock = np.round(self.seconds * 1000).astype("timedelta64[ms]")
        return np.where(valid, dates + clock, np.datetime64("NaT")).astype("datetime64[ns]")


def parse_stamps(cells: pa.Array, zone: str) -> Stamps:
    """`zone` settles abbreviations that mean different things in different places."""
    texts, places = distinct(cells)
    empty = matches(texts, MISSING)
    texts = _without_ends(texts)
    stamps = _plain_iso(texts, empty) or _any_form(_normalise(texts, empty), empty, zone)
    return stamps.take(places)


def _without_ends(texts: pa.Array) -> pa.Array:
    """In `04:00-05:00`, the tail is an interval's end and no offset if it moves from row to row."""
    pattern = r"( \d\d?:\d\d)-(\d\d?:\d\d)$"
    tailed = texts.filter(matches(texts, pattern))
    tails = pc.unique(pc.utf8_slice_codeunits(tailed, -5))
    if len(tails) > 2 or matches(tailed, r"^\d\d?\.|-(00|1[3-9]|2\d):\d\d$").any():
        return pc.replace_substring_regex(texts, pattern, r"\1")
    return texts


def _plain_iso(texts: pa.Array, empty: Bools) -> Stamps | None:
    """The usual case, which Arrow reads many times faster than the general pattern."""
    if not (matches(texts, _ISO) | empty).all():
        return None
    held = pc.if_else(empty, None, texts)
    for zone, offset in ((None, np.nan), ("UTC", 0.0)):
        try:
            times = held.cast(pa.timestamp("us", zone))
        except pa.ArrowInvalid:
            continue
        if zone and matches(texts, r"[-+]\d\d(:?\d\d)?$").any():
            return None  # the date as written is needed, should day and month be swapped
        year, month, day = (_whole(part(times)) for part in (pc.year, pc.month, pc.day))
        seconds = _whole(times.cast(pa.int64()).fill_null(0)) % 86_400_000_000 / 1e6
        never = np.zeros(len(texts), dtype=bool)
        offsets = np.full(len(texts), offset)
        return Stamps(_full_year(year), day, month, seconds, offsets, never, never, ~empty, empty)
    return None


def _whole(numbers: pa.Array) -> Ints:
    return np.asarray(pc.fill_null(numbers, -1), dtype=np.int64)


def _full_year(year: Ints) -> Ints:
    return np.where((year >= 0) & (year < 100), year + np.where(year < 70, 2000, 1900), year)


def _normalise(texts: pa.Array, empty: Bools) -> pa.Array:
    """Rewrite intervals, names of months and compact forms as the one general pattern."""
    texts = pc.utf8_lower(_from_numbers(texts, empty))
    for pattern, replacement in (
        (r"[\s\x{a0}\x{202f}]{2,}|[\t\x{a0}\x{202f}]|^'", " "),
        (r"^ |" + _WEEKDAY, ""),
        (r"^(.*\d:\d\d.*?)(?: (?:-|\x{2013}|to|bis) | ?\x{2013} ?|/)\d.*$", r"\1"),
        (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
        (r"^(\d{4})(\d\d)(\d\d)[t:_ ]?(\d\d)(\d\d)(\d\d)(\D|$)", r"\1-\2-\3 \4:\5:\6\7"),
        (r"^(\d{4})(\d\d)(\d\d)[t:_ ]?(\d\d)(\d\d)(\D|$)", r"\1-\2-\3 \4:\5\6"),
        (r"^(\d{4})(\d\d)(\d\d)([t ]|$)", r"\1-\2-\3\4"),
        (r"^(\S+) (\d\d?)(\d\d)$", r"\1 \2:\3"),
    ):
        if matches(texts, pattern).any():
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    if matches(texts, r"^[^:]*[^\d\s[:punct:]]{3}").any():  # \pL is slow to compile
        texts = _number_months(texts)
    return pc.utf8_trim_whitespace(texts)


def _number_months(texts: pa.Array) -> pa.Array:
    for number, names in enumerate(_MONTHS, 1):
        if not matches(texts, names).any():
            continue
        day, month = r"(\d\d?)(?:st|nd|rd|th|\.)?", rf"(?:{names})\.?"
        for pattern, replacement in (
            (rf"^{day}[-/ ]?{month}[-/, ]*(\d{{4}})", rf"\2-{number}-\1"),
            (rf"^{day}[-/ ]?{month}[-/, ]*(\d\d)( |$)", rf"00\2-{number}-\1\3"),
            (rf"^{month}[- ]{day},?[- ](\d{{4}})(?: at)?", rf"\2-{number}-\1"),
            (rf"^{month} {day} (\d\d:.*) (\d{{4}})$", rf"\3-{number}-\1 \2"),
            (rf"^(\d{{4}})[-/ ]{month}[-/ ](\d\d?)", rf"\1-{number}-\2"),
        ):
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _from_numbers(texts: pa.Array, empty: Bools) -> pa.Array:
    """Spreadsheet day numbers and Unix time, as ISO text."""
    hourly = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([01]\d|2[0-4])$"
    if (matches(texts, hourly) | empty).all():
        return pc.replace_substring_regex(texts, hourly, r"\1-\2-\3 \4:00")
    serial = matches(texts, r"^[2-7]\d{4}([.,]\d+)?$")
    unix = matches(texts, r"^(\d{9,10}|\d{13}|\d{16}|\d{19})(\.\d+)?$|^1\.\d{7,}[eE]\+?(0?9|12)$")
    if not (serial | unix).any():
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
    millis = np.round(np.where(serial, days, seconds) * 1000).astype(np.int64)
    written = pa.array(millis.astype("datetime64[ms]")).cast(pa.string())
    written = pc.binary_join_element_wise(written, pc.if_else(unix, "z", ""), "")
    return pc.if_else(serial | unix, written, texts)


def _any_form(texts: pa.Array, empty: Bools, zone: str) -> Stamps:
    found = pc.extract_regex(texts, _STAMP)
    parts = {
        field.name: pc.fill_null(part, "")
        for field, part in zip(found.type, found.flatten(), strict=True)
    }
    a, b, c, hour, minute = (
        _number(parts[key]).astype(np.int64) for key in ("a", "b", "c", "hour", "minute")
    )
    second = _number(pc.replace_substring(parts["second"], ",", "."))
    a_length, c_length = (np.asarray(pc.utf8_length(parts[key])) for key in "ac")
    year_first = (a_length == 4) & (c_length <= 2)
    valid = year_first | ((a_length <= 2) & np.isin(c_length, (2, 4)))
    twelve = matches(parts["half"], ".")
    valid &= ~twelve | (hour <= 12)
    hour = np.where(twelve, hour % 12 + 12 * matches(parts["half"], "p"), hour)
    seconds = hour * 3600 + minute * 60 + second
    valid &= (minute < 60) & (second < 61) & (seconds <= 86400)
    names, places = distinct(parts["zone"])
    offsets = [offset_seconds(name, zone) if name else np.nan for name in names.to_pylist()]
    offset = np.array([np.inf if found is None else found for found in offsets])[places]
    valid &= ~np.isinf(offset)
    return Stamps(
        year=np.where(valid, _full_year(np.where(year_first, a, c)), -1),
        first=np.where(year_first, c, a),
        second=b,
        seconds=seconds,
        offset=np.where(valid, offset, np.nan),
        open_order=valid & ~year_first,
        dotted=matches(parts["mark"], re.escape(".")),
        has_time=matches(parts["hour"], "."),
        empty=empty,
    )


def _number(texts: pa.Array) -> Floats:
    padded = pc.binary_join_element_wise("0", texts, "")
    return np.asarray(padded.cast(pa.float64()), dtype=float)
