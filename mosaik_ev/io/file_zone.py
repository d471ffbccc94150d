"""The zone of times that have no offset, wherever their file shows it."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from mosaik_ev.io.cells import matches, shown
from mosaik_ev.io.headers import fold
from mosaik_ev.io.stamps import parse_stamps
from mosaik_ev.io.table import Table
from mosaik_ev.io.time_cells import END_WORD, SIDE_WORD, holds_dates, lacks_clock_times
from mosaik_ev.io.timezones import (
    UnclearZoneError,
    Walls,
    both_passes,
    find_zone,
    fixed_zone,
    zone_of_cell,
    zones_in,
)

_SAYS_ZONE = re.compile(r"(?i)time[ _]?zone|zeitzone|(?<![a-z])tz(?![a-z])|(utc|gmt)[ _]?offset")
_LOCAL = re.compile(r"(?i)lo[ck]aa?l|ortszeit")
_TIME_WORDS = re.compile(r"utc|gmt|ce?s?t$|lo[ck]aa?le?|orts|time|stamp|date|hour|zeit")


def named_zone(table: Table, headers: tuple[str, ...], home: str) -> tuple[str, str] | None:
    """The zone that the user, the header or its legend names, and the reason for the notes."""
    if table.options.timezone:
        return table.options.timezone, "set by `timezone`"
    for header in headers:
        if zones := zones_in(header, home) or zones_in(table.legend(header), home):
            return zones[0], f"as the file says of {shown(header)}"
    return None


def zone_column(table: Table, header: str, home: str) -> pd.Categorical | None:
    """Each row's zone as written, from the column of zones that belongs to `header`."""
    columns = [name for name in table.header[:100] if _holds_zones(table, name, home)]
    if not columns:
        return None
    word, place = re.split(r"[\W_]", header)[0], table.header.index(header)
    column = max(columns, key=lambda h: (h.startswith(word), table.header.index(h) > place))
    texts = pd.Categorical(np.where(table.empty(column), "", table.text(column)))
    return pd.Categorical(texts.map(lambda text: _offset(column, text) or text, None))


def _holds_zones(table: Table, header: str, home: str) -> bool:
    cells = table.samples[header]
    if _SAYS_ZONE.search(header):
        return bool(len(cells) and not holds_dates(table, header) and not _LOCAL.search(header))
    form = r"^([A-Z]{2,3}[TZ]|UTC|(UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d|[A-Z][a-z]+/[A-Z][\w/-]+)$"
    if not len(cells) or not matches(cells, form).all():
        return False
    texts = pc.unique(cells).to_pylist()
    # `WEST` and `EST` are also areas, and count only where they fit the scenario's zone.
    return all(zone_of_cell(text, home, texts) for text in texts) and all(
        zones_in(text, home) or not text.isalpha() for text in texts
    )


def _offset(name: str, text: str) -> str | None:
    """A bare offset, like `Time Zone: -7` or `utc_offset_seconds: 7200`."""
    if re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", text):
        seconds = float(text) * (
            1 if "sec" in name.lower() else 60 if "min" in name.lower() else 3600
        )
        if abs(seconds) <= 14 * 3600 and not seconds % 900:
            return fixed_zone(seconds)
    return text if re.fullmatch(r"[-+]\d\d:?\d\d", text) and find_zone(text) else None


def twin_columns(table: Table, header: str, home: str) -> list[str]:
    """The columns that give the same times on another clock, like `local_time` beside `time`."""

    def stem(name: str) -> str:
        return _TIME_WORDS.sub("", fold(re.split(r"[\[(]", name)[0]))

    def clock(name: str) -> object:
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
    table: Table, header: str, walls: Walls, order: int, home: str
) -> tuple[pd.Categorical, str] | None:
    """Each row's offset, from how far its time is from that of a twin in a known zone."""
    for twin in twin_columns(table, header, home):
        other, named = parse_stamps(table.cells(twin)).walls(order), zones_in(twin, home)
        if not named and not _LOCAL.search(twin):
            continue
        first, second = both_passes(other, named[0] if named else home)
        ahead = pd.Series((walls - first) / np.timedelta64(1, "s"))
        known = ahead.dropna()
        if (
            not len(known)
            or (known % 900).any()
            or np.ptp(known) > 3600
            or known.abs().max() > 50400
        ):
            continue
        if named:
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
    stated: list[str] = []
    mentioned: list[str] = []
    for remark in table.general_remarks:
        name, _, value = re.sub("[,=]", ":", remark, count=1).partition(":")
        says_zone = _SAYS_ZONE.search(remark) and not _LOCAL.search(name)
        if says_zone and (offset := _offset(name, value.strip())):
            if re.search("(?i)offset", name):
                return offset  # it was applied to the times, whichever zone was asked for
            stated.append(offset)
            continue
        try:
            zones = zones_in(re.sub(r"[:,=] *([A-Z/]+)$", r" (\1)", remark), home)
        except UnclearZoneError:
            if says_zone or re.search(r"(?i)\btimes?\b", remark):
                raise
            continue
        if re.search(r"\((UTC|GMT)[-+][\d:]+\) \w", remark):
            zones.append(home)  # Windows labels a zone by its offset in winter
        if says_zone and not zones and value.strip() and not _LOCAL.search(value):
            raise UnclearZoneError(f"{shown(remark)} names no known time zone")
        is_aside = re.search(r"\d:\d\d(:\d\d)? ?([AP]M )?\(?[A-Z]{3}", remark) or _LOCAL.search(
            name
        )
        (mentioned if is_aside and not says_zone else stated).extend(zones)
    known = walls[~np.isnat(walls)][:: len(walls) // 1000 + 1]
    if len({both_passes(known, zone)[0].tobytes() for zone in stated}) > 1:
        raise UnclearZoneError(f"the text around the table names {' and '.join(stated)}")
    if not stated and (others := set(mentioned) - {home}):
        text = f"the text around the table mentions {min(others)}, but times are read in {home}."
        table.notes.warn(table.name, f"{text} Set `timezone` to be sure.")
    return stated[0] if stated else None
