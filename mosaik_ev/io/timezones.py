"""Time zones as headers and cells name them, and local times in UTC."""

import difflib
import re
from collections.abc import Collection
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Walls = NDArray[np.datetime64]  # what a clock on the wall shows

# The zone database has none of these abbreviations for these places.
_ALSO_CALLED = {
    "Europe/Berlin": ("MEZ", "MESZ"), "Asia/Riyadh": ("AST", "AST"), "Asia/Dhaka": ("BST", "BST"),
    "Asia/Singapore": ("SST", "SST"),
}  # fmt: skip
# In a header, publishers write CET for the local time of central Europe, summer and winter.
_LOCAL_TIMES = {
    "CET|CEST|MEZ|MESZ": "Europe/Brussels",
    "EET|EEST": "Europe/Athens",
    "WET|WEST": "Europe/Lisbon",
    "BST": "Europe/London",
    "EDT|EPT|ET": "America/New_York",
    "CDT|CPT|CT": "America/Chicago",
    "MDT|MPT|MT": "America/Denver",
    "PDT|PPT|PT": "America/Los_Angeles",
}
WORDS = ("WEST", "WET", "CAT", "EAT")  # abbreviations of zones, but far more often words
_OFFSET = r"([-+])(\d\d?)(?::?(\d\d))?"
_SPELLINGS = (
    (r"[\u2212\u2013]", "-"),
    (r"(?i)(UTC|GMT) ?(?:\+|plus) ?(?=\d\d?(?::?\d\d)?\b(?!\.\d|[-/]))", r"\1+"),
    (r"(?i)(UTC|GMT) ?(?:-|minus) ?(?=\d\d?(?::\d\d)?\b(?!\.\d|[-/]))", r"\1-"),
    (r"(?i)(?<=[\[(])Z(?=[\])])|(coordinated )?universal time|greenwich mean time", "UTC"),
    # A bare offset counts at the end of a text. After a clock time it belongs to that time alone.
    (r"^(\D*[:;,= ])(?<!UTC )(?<!GMT )(?=(?!-00|\+00:[34])[-+][01]\d:[034][05]\W*$)", r"\1UTC"),
    (r"(?<=[\[(])(?=[-+][01]\d:?[034][05]\W*$)", "UTC"),
)


@cache
def _names() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}


@cache
def find_zone(name: str) -> tzinfo | None:
    """A zone by its name, like Europe/Berlin, or by its offset, like UTC+1 or -05:00."""
    if name.upper() in ("UTC", "Z"):
        return ZoneInfo("UTC")
    if fixed := re.fullmatch(rf"(?i)(?:utc|gmt)? ?{_OFFSET}", name.strip()):
        ahead = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return (
            timezone(-ahead if fixed[1] == "-" else ahead) if ahead <= timedelta(hours=14) else None
        )
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = _names().get(name.strip().casefold())
        return ZoneInfo(known) if known else None


def zone_remedy(name: str) -> str:
    """Suggest a valid name for an unknown zone."""
    wanted, zone = name.strip().casefold().replace(" ", "_"), find_zone(name)
    if isinstance(zone, timezone):  # these names count westwards
        wanted = f"etc/gmt{-zone.utcoffset(None) / timedelta(hours=1):+g}"
    close = [wanted] if wanted in _names() else []
    close += sorted(known for known in _names() if known.endswith(f"/{wanted}"))
    if zone is None:
        close += difflib.get_close_matches(wanted, sorted(_names()), n=1, cutoff=0.8)
    return f'did you mean "{_names()[close[0]]}"?' if close else 'write one like "Europe/Berlin"'


def pandas_zone(name: str) -> str | tzinfo | None:
    """pandas converts times far faster by a zone's name than by its ZoneInfo."""
    zone = find_zone(name)
    return zone.key if isinstance(zone, ZoneInfo) else zone


def both_passes(walls: Walls, zone: str) -> tuple[Walls, Walls]:
    """Local times in UTC, on the first and second pass of a repeated hour. NaT in a skipped one."""
    index, local = pd.DatetimeIndex(walls), pandas_zone(zone)
    one, other = (
        index.tz_localize(local, ambiguous=np.full(len(index), summer), nonexistent="NaT").values
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def passes_by_row(walls: Walls, zones: pd.Categorical, default: str) -> tuple[Walls, Walls]:
    """`both_passes` where each row has its own zone, or else the `default`."""
    first, second = walls.copy(), walls.copy()
    for code, zone in enumerate([default, *zones.categories], -1):
        if (rows := zones.codes == code).any():
            first[rows], second[rows] = both_passes(walls[rows], zone)
    return first, second


def to_utc(walls: Walls, zone: str, later: NDArray[np.bool_] | bool = False) -> Walls:
    first, second = both_passes(walls, zone)
    return np.where(later, second, first)


class UnclearZoneError(ValueError):
    """An abbreviation is unknown, or has several meanings and does not fit the scenario's zone."""


def fixed_zone(seconds_ahead: float) -> str:
    return str(timezone(timedelta(seconds=seconds_ahead)))


@cache
def _seasons(zone: str) -> dict[str, float]:
    """A zone's abbreviations in January and July, with their seconds ahead of UTC."""
    times = [datetime(2024, month, 1, tzinfo=find_zone(zone)) for month in (1, 7)]
    ahead = [(time.utcoffset() or timedelta()).total_seconds() for time in times]
    own = {str(time.tzname()): seconds for time, seconds in zip(times, ahead, strict=True)}
    return own | dict(zip(_ALSO_CALLED.get(zone, ()), ahead, strict=False))


@cache
def _users(abbreviation: str) -> list[str]:
    """The zones of the database that go by this abbreviation."""
    if not re.fullmatch("[A-Z]{3,4}", abbreviation):
        return []
    return sorted(zone for zone in _names().values() if abbreviation in _seasons(zone))


def _meaning(abbreviation: str, home: str, others: Collection[str]) -> float:
    """Return the offset in seconds, chosen by the scenario's zone or the file's `others`."""
    if abbreviation in (seasons := _seasons(home)):
        return seasons[abbreviation]
    users = _users(abbreviation)
    meanings = {_seasons(zone)[abbreviation] for zone in users}
    paired = {
        _seasons(z)[abbreviation]
        for z in users
        if (_seasons(z).keys() - {abbreviation}) & {*others}
    }
    unnamed = {seconds for name, seconds in seasons.items() if not name.isalpha()}
    for fitting in (meanings, meanings & unnamed, paired):
        if len(fitting) == 1:
            return min(fitting)
    choices = " or ".join(map(fixed_zone, sorted(meanings)))
    raise UnclearZoneError(
        f"{abbreviation} may mean {choices}, and is not the name of the time in {home}"
        if meanings
        else f"{abbreviation} looks like a time zone, but is not a known one"
    )


def zone_of_cell(text: str, home: str, others: Collection[str] = ()) -> str | None:
    """The zone that an offset, a name or an abbreviation after a time stands for."""
    name = text.upper()
    if name in ("Z", "UTC", "GMT"):
        return "UTC"
    if not name.isalpha():
        return text if re.search(r"[-+/]", text) and find_zone(text) else None
    is_known = name in _seasons(home) or _users(name)
    return fixed_zone(_meaning(name, home, others)) if is_known else None


def zones_of_cells(
    texts: pd.Categorical, home: str, others: Collection[str] = ()
) -> pd.Categorical:
    """`zone_of_cell` for a column. A row without a known zone is missing."""
    zones = [zone_of_cell(text, home, others) for text in texts.categories]
    return pd.Categorical(zones).take(texts.codes)


def zones_in(text: str, home: str) -> list[str]:
    """The zones that a header or remark names: `HourUTC`, `MTU (CET/CEST)`, `[Europe/Oslo]`."""
    places = re.findall(r"[A-Za-z]+(?:/[A-Za-z][\w-]+)+", text)
    zones = [_names()[name.casefold()] for name in places if name.casefold() in _names()]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)
    for pattern, replacement in _SPELLINGS:
        words = re.sub(pattern, replacement, words)
    offsets = re.finditer(f"(?i)(?:UTC|GMT) ?{_OFFSET}", words)
    if zones := zones + [offset[0] for offset in offsets if find_zone(offset[0])]:
        return zones
    if names := _abbreviations(words, home):
        seconds = {_meaning(name, home, names) for name in names if not re.fullmatch(".P?T", name)}
        local = [z for n in names for key, z in _LOCAL_TIMES.items() if re.fullmatch(key, n)]
        fits = set(names) <= _seasons(home).keys()
        if local or len(seconds) > 1 or (fits and names[0].endswith("DT")):
            both = [zone for zone in _users(names[0]) if set(names) <= _seasons(zone).keys()]
            return [home] if fits else (local or both)[:1] or sorted(map(fixed_zone, seconds))
        if seconds:
            return [fixed_zone(min(seconds))]
    return ["UTC"] if re.search(r"(?i)UTC\b|\b(UTC|GMT|Zulu\b)", words) else []


def check_places(text: str, home: str) -> None:
    """Refuse `London time` or `India Standard Time`, unless that is the scenario's own clock."""
    named = r"\b([A-Z][a-z]+(?: [A-Z][a-z]+)?)(?= [Tt]ime\b)|(?<=[\[(])([A-Z][a-z]+(?: \w+)?)[\])]"
    for found in re.finditer(named, text):
        words = (found[1] or found[2]).split()
        seasonal = len(words) > 1 and words[-1] in ("Standard", "Daylight", "Summer")
        place = "_".join(words[: -1 if seasonal else None]).casefold()
        zones = [zone for key, zone in _names().items() if place in (key, key.partition("/")[2])]
        clocks = [{*_seasons(zone).values()} for zone in zones]
        initials = "".join(word[0] for word in words) + "T"
        fits = {*_seasons(home).values()} in clocks if zones else initials in _seasons(home)
        if not (fits or place in f"local factory {home}".casefold()) and (zones or seasonal):
            raise UnclearZoneError(f"{' '.join(words)} may name another time zone than {home}")


def _abbreviations(text: str, home: str) -> list[str]:
    """Find zone abbreviations by position and case. `Est. departure` and `West gate` have none."""
    text = re.sub(
        r"(?i)\b(eastern|central|mountain|pacific|british)( european)?"
        r"( standard| daylight| summer| prevailing)? time\b",
        lambda name: "({})".format("".join(word[0] for word in name[0].upper().split())),
        text,
    )
    names, about_time = [], re.search(r"(?i)time|stamp|date|zeit|mtu|WET/WEST", text)
    for word in re.finditer(r"\b[A-Za-z]{2,4}\b(?!\. ?\w)", text):
        name, before, after = word[0].upper(), text[: word.start()], text[word.end() :]
        enclosed = bool(re.search(r"[\[(/] ?$", before) and re.match(r" ?[\])/]", after))
        follows_time = re.search(r"(?i)(time|stamp|date|hour|time ?zone|zeit)\W*$", before)
        if name in ("UTC", "GMT") or not name.endswith(("T", "Z", "MSK", "WIB")):
            continue
        if name in WORDS and name not in _seasons(home) and not (enclosed and about_time):
            continue
        if re.fullmatch("[ECMP]P?T", name):
            names += [name] * bool(word[0].isupper() and (enclosed or follows_time))
        elif not (word[0].isupper() or enclosed or (before and not after)):
            continue
        elif name in _seasons(home) or _users(name):
            is_plain = (
                enclosed or follows_time or (word[0].isupper() and before and not text.isupper())
            )
            if not is_plain and name not in _seasons(home) and name not in ("CET", "CEST"):
                raise UnclearZoneError(f"{word[0]} may be a time zone or a word")
            names.append(name)
        elif enclosed and re.fullmatch("(?!OUT|DST)[A-Z]{2,3}T", word[0]):
            names.append(name)  # to be refused as unknown
    return names
