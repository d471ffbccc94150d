"""Time zones as headers and cells name them."""

import difflib
import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

_HOURS_AHEAD = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7,
    "mdt": -6, "pst": -8, "pdt": -7, "hst": -10, "jst": 9, "aest": 10, "aedt": 11, "awst": 8,
    "nzst": 12, "nzdt": 13,
}  # fmt: skip

# In a header, publishers write CET for the local time of central Europe, summer and winter.
_LOCAL_TIMES = {
    "CET|CEST|MEZ|MESZ": "Europe/Brussels",
    "EET|EEST": "Europe/Athens",
    "WET": "Europe/Lisbon",
    "BST": "Europe/London",
    "EDT|EPT": "America/New_York",
    "CDT|CPT": "America/Chicago",
    "MDT|MPT": "America/Denver",
    "PDT|PPT": "America/Los_Angeles",
}
_OFFSET = r"([-+])(\d\d?)(?::?(\d\d))?"


@cache
def _names() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}


@cache
def find_zone(name: str) -> tzinfo | None:
    """A zone by its name, like Europe/Berlin, or by its offset, like UTC+1 or -05:00."""
    if name.upper() == "UTC":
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
    """Which zone's name to write in place of this."""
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


def offset_seconds(name: str, zone: str) -> float | None:
    """How far the offset or abbreviation after a time is ahead of UTC."""
    if re.search(r"\d", name):
        fixed = find_zone(name)
        ahead = fixed.utcoffset(None) if fixed else None
        return None if ahead is None else ahead.total_seconds()
    for month in (1, 7):
        local = datetime(2020, month, 1, tzinfo=find_zone(zone))
        if (local.tzname() or "").casefold() == name:
            return (local.utcoffset() or timedelta()).total_seconds()
    return _HOURS_AHEAD[name] * 3600.0 if name in _HOURS_AHEAD else None


def zone_in(text: str) -> str | None:
    """The zone that a header names: `HourUTC`, `MTU (CET/CEST)`, `time [Europe/Oslo]`."""
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][\w-]+)+", text):
        if find_zone(name):
            return str(name)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text).upper()
    if (fixed := re.search(rf"\b(?:UTC|GMT) ?{_OFFSET}", words)) and find_zone(fixed[0]):
        return fixed[0]
    for names, zone in _LOCAL_TIMES.items():
        if re.search(rf"\b({names})\b", words):
            return zone
    if re.search(r"UTC\b|\b(UTC|GMT)", words):
        return "UTC"
    standard = re.search(r"\b(EST|CST|MST|PST|AEST|JST)\b", words)
    return f"UTC{_HOURS_AHEAD[standard[1].lower()]:+}" if standard else None
