"""The zone of times that have no offset, wherever their file shows it."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from mosaik_ev.io.cells import matches, shown
from mosaik_ev.io.layout import fold
from mosaik_ev.io.stamps import parse_stamps, wall_times
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_cells import END_WORD, SIDE_WORD, holds_dates, lacks_clock_times
from mosaik_ev.io.timezones import (
    WORDS,
    UnclearZoneError,
    Walls,
    both_passes,
    check_places,
    find_zone,
    fixed_zone,
    passes_by_row,
    to_utc,
    zone_of_cell,
    zones_in,
    zones_of_cells,
)

_SAYS_ZONE = re.compile(r"(?i)time[ _]?zone|zeitzone|(?<![a-z])tz(?![a-z])|(utc|gmt)[ _]?offset")
_HAS_OFFSET = r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d:?\d\d)$"
_LOCAL = re.compile(r"(?i)lo[ck]aa?l|ortszeit")
_NO_ZONE = re.compile("[YMDHSJ]+|ISO|MTU|END|IN|OUT|TO|VON|BIS|[AP]M|H[BE]|LT|DST|ET[AD]|EV")
_TIME_WORDS = re.compile(r"utc|gmt|ce?s?t$|lo[ck]aa?le?|orts|time|stamp|date|hour|zeit")


def named_zone(table: Table, headers: tuple[str, ...], home: str) -> tuple[str, str] | None:
    """The zone that the user, the header or its legend names, and the reason for the notes."""
    if table.options.timezone:
        return table.options.timezone, "set by `timezone`"
    for header in headers:
        if zones := zones_in(header, home) or zones_in(table.legend(header), home):
            return zones[0], f"as the file says of {shown(header)}"
        check_places(header, home)
        capitals = re.search(r"[\[(]([^\W\d_]{2,3})[\])]", header)
        if capitals and capitals[1].isupper() and not _NO_ZONE.fullmatch(capitals[1]):
            raise UnclearZoneError(f"{capitals[1]} looks like a time zone, but is not a known one")
    return None


def check_one_clock(table: Table, columns: list[tuple[str, ...]], home: str) -> None:
    """Refuse a bare `end` beside `start (UTC)`, since the zone may be meant for both."""
    zones = {" ".join(headers): named_zone(table, headers, home) for headers in columns}
    bare = [h for h, zone in zones.items() if not zone and not _LOCAL.search(h)]
    days = np.array(["2024-01-15", "2024-07-15"], "M8[ns]")
    for header, zone in zones.items():
        if bare and zone and (to_utc(days, zone[0]) != to_utc(days, home)).any():
            raise UnclearZoneError(f"{shown(header)} names a zone, and {shown(bare[0])} none")


def zone_column(table: Table, header: str, home: str) -> pd.Categorical | None:
    """Each row's zone as written, from the column of zones that belongs to `header`."""
    columns = [name for name in table.header[:100] if _holds_zones(table, name, home)]
    if not columns:
        return None
    word, place = re.split(r"[\W_]", header)[0], table.header.index(header)
    column = max(columns, key=lambda h: (h.startswith(word), table.header.index(h) > place))
    texts = pd.Categorical(np.where(table.empty(column), "", table.text(column)))
    zones = [
        "" if _LOCAL.match(text) else _offset(column, text) or text for text in texts.categories
    ]
    for zone in filter(None, zones):
        if not (find_zone(zone) or re.fullmatch("[A-Za-z]{3,4}", zone)):
            raise UnclearZoneError(f"{shown(zone)} in {shown(column)} is no known time zone")
    return pd.Categorical(zones).take(texts.codes)


def _holds_zones(table: Table, header: str, home: str) -> bool:
    cells = table.samples[header]
    if _SAYS_ZONE.search(header):
        return bool(len(cells) and not holds_dates(table, header) and not _LOCAL.search(header))
    form = r"^([A-Z]{2,3}[TZ]|UTC|(UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d|[A-Z][a-z]+/[A-Z][\w/-]+)$"
    if not len(cells) or not matches(cells, form).all():
        return False
    texts = sorted(set(cells))
    if any(text in WORDS for text in texts) and not all(zones_in(text, home) for text in texts):
        return False
    # `EST` is also Estonia, and `zones_in` refuses it unless it fits the scenario's zone.
    return all(
        zone_of_cell(t, home, texts) and (not t.isalpha() or zones_in(t, home)) for t in texts
    )


def _offset(name: str, text: str) -> str | None:
    """A bare offset, like `Time Zone: -7` or `utc_offset_seconds: 7200`."""
    if re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", text):
        seconds = float(text) * next(
            (n for s, n in (("sec", 1), ("min", 60)) if s in name.lower()), 3600
        )
        if abs(seconds) <= 14 * 3600 and not seconds % 900:
            return fixed_zone(seconds)
    return text if re.fullmatch(r"[-+]\d\d:?\d\d", text) and find_zone(text) else None


def twin_columns(table: Table, header: str, home: str) -> list[str]:
    """The columns that give the same times on another clock, like `local_time` beside `time`."""

    def stem(name: str) -> str:
        return _TIME_WORDS.sub("", fold(re.split(r"[\[(]", name)[0]))

    def clock(name: str) -> object:
        if matches(table.samples[name], _HAS_OFFSET).any():
            return "its own"
        with suppress(UnclearZoneError):
            return zones_in(name, home) or bool(_LOCAL.search(name))
        return False

    return [
        other
        for other in table.header[:100]
        if other != header
        and (stem(other) == stem(header) or not (stem(other) and stem(header)))
        and all(bool(w.search(other)) == bool(w.search(header)) for w in (END_WORD, SIDE_WORD))
        and clock(other) != clock(header)
        and holds_dates(table, other)
        and not lacks_clock_times(table, other)
    ]


def zones_by_twin(
    table: Table, header: str, walls: Walls, order: str, home: str
) -> tuple[pd.Categorical, str] | None:
    """Each row's offset, from how far its time is from that of a twin in a known zone."""
    for twin in twin_columns(table, header, home):
        stamps, named = parse_stamps(table.cells(twin)), zones_in(twin, home)
        other, own = wall_times(stamps, order), zones_of_cells(stamps["zone"].array, home)
        first, second = passes_by_row(other, own, named[0] if named else home)
        ahead = pd.Series((walls - first) / np.timedelta64(1, "s"))
        known = ahead.dropna()
        has_zone = bool(named) or own.notna().any()
        if not (len(known) and (has_zone or _LOCAL.search(twin))):
            continue
        if (known % 900).any() or np.ptp(known) > 3600 or known.abs().max() > 14 * 3600:
            continue  # no two clocks differ like this
        if has_zone:
            return pd.Categorical(ahead.ffill().bfill()).map(fixed_zone, None), twin
        if (walls == other)[known.index].all():
            return None
        if home != "UTC" and not ((walls == first) | (walls == second))[known.index].all():
            raise UnclearZoneError(
                f"{shown(header)} differs from {shown(twin)}, and not as UTC does from {home}"
            )
        return pd.Categorical.from_codes(np.zeros(len(walls), dtype=int), ["UTC"]), twin
    return None


def zone_of_remarks(table: Table, walls: Walls, home: str) -> str | None:
    """The zone that the text around the table states. One that it only mentions is warned of."""
    found: dict[str, list[str]] = {"labelled": [], "free": [], "aside": []}
    for remark in table.general_remarks:
        name, _, value = re.sub("[,=]", ":", remark, count=1).partition(":")
        value, is_local = value.strip(), _LOCAL.search(name)
        says_zone = _SAYS_ZONE.search(remark) and not is_local
        is_offset = re.search("(?i)offset", name) and (says_zone or ":" in value)
        if is_offset and (offset := _offset(name, value)):
            return offset  # it was applied to the times, whichever zone was asked for
        offset = _offset(name, value) if says_zone else None
        zones = [offset] if offset else _zones_in_remark(remark, home)
        if not zones and re.search(r"(?i)\btimes\b|timestamp", remark):
            check_places(remark, home)
        if says_zone and not zones and value and not _LOCAL.search(value):
            raise UnclearZoneError(f"{shown(remark)} names no known time zone")
        is_aside = is_local or re.search(r"\d:\d\d ?([AP]M )?\(?[A-Z]{3}", remark)
        found["labelled" if says_zone else "aside" if is_aside else "free"] += zones
    stated, mentioned = found["labelled"] or found["free"], found["aside"]
    known = walls[~np.isnat(walls)][:: len(walls) // 1000 + 1]
    if len({both_passes(known, zone)[0].tobytes() for zone in stated}) > 1:
        raise UnclearZoneError(f"the text around the table names {' and '.join(stated)}")
    if not stated and (others := set(mentioned) - {home}):
        text = f"the text around the table mentions {min(others)}, but times are read in {home}."
        table.warn(f"{text} Set `timezone` to be sure.")
    return stated[0] if stated else None


def _zones_in_remark(remark: str, home: str) -> list[str]:
    """Capitals that could be a zone are refused only where the remark is about time."""
    about_time = _SAYS_ZONE.search(remark) or re.search(r"(?i)\btimes?\b|timestamp", remark)
    if last := re.search(r"[:,=] *([A-Z/]+)$", remark):
        return zones_in(f"time ({last[1]})" if about_time else last[1], home)
    try:
        zones = zones_in(remark, home)
    except UnclearZoneError:
        if about_time:
            raise
        return []
    # Windows labels a zone by its offset in winter, so the label must agree with the scenario.
    return zones + [home] * bool(re.search(r"\((UTC|GMT)[-+][\d:]+\) \w", remark))
