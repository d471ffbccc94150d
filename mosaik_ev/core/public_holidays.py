"""The country of a scenario, and its public holidays."""

from collections import Counter
from datetime import date
from functools import cache
from importlib import resources

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed

NO_COUNTRY = "none"
_MOST_REGIONS = 2 / 3


def check_country(code: str) -> None:
    """Raise an `InputError` unless the code is "none", or like "DE" or "DE-BY" and known."""
    from holidays import list_supported_countries

    if code == NO_COUNTRY:
        return
    country, _, region = code.partition("-")
    regions = list_supported_countries().get(country)
    if regions is None:
        raise InputError(
            f"no public holidays are known for {code!r}; write an ISO 3166 code such as "
            f'"DE" or "DE-BY", or "{NO_COUNTRY}"'
        )
    if region and region not in regions:
        known = f"its regions are {listed(regions)}" if regions else f'write "{country}"'
        raise InputError(f"{country} has no region {region!r}; {known}")


@cache
def country_of(timezone: str) -> str:
    """The country that the IANA database gives for a zone, or "none", as for UTC and CET."""

    def rows(name: str) -> list[list[str]]:
        text = resources.files("tzdata").joinpath("zoneinfo", name).read_text(encoding="utf-8")
        return [line.split() for line in text.splitlines() if line and line[0] != "#"]

    countries = {row[2]: row[0] for row in rows("zone.tab")}
    if timezone not in countries and not (timezone.isupper() and timezone.endswith("T")):
        # An older name, such as US/Eastern, is a link. So is CET, which means no one country.
        timezone = {row[2]: row[1] for row in rows("tzdata.zi") if row[0] == "L"}.get(timezone, "")
    return countries.get(timezone, NO_COUNTRY)


def is_german(code: str) -> bool:
    return code.partition("-")[0] == "DE"


def holidays_between(code: str, first: date, last: date) -> list[date]:
    """The public holidays from one day to another, including both."""
    years = range(first.year, last.year + 1)
    return [day for year in years for day in public_holidays(code, year) if first <= day <= last]


@cache
def public_holidays(code: str, year: int) -> tuple[date, ...]:
    """A year's holidays in a country or region. There are none where its calendar is not known.

    A country also has those that most of its regions keep, such as Easter Monday in Britain.
    """
    if code == NO_COUNTRY:
        return ()
    from holidays import country_holidays

    country, _, region = code.partition("-")
    try:
        calendar = country_holidays(country, subdiv=region or None, years=year)
    except NotImplementedError:
        return ()
    regions = () if region else calendar.subdivisions
    kept = Counter(
        day for name in regions for day in country_holidays(country, subdiv=name, years=year)
    )
    common = (day for day, count in kept.items() if count >= _MOST_REGIONS * len(regions))
    return tuple(sorted({*calendar, *common}))
