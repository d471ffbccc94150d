"""Matching a column's name whatever its case, spacing, accents or unit."""

import re
import unicodedata
from functools import lru_cache

from mosaik_ev.io.units import split_unit


@lru_cache(maxsize=65536)
def fold(name: str) -> str:
    """Only the letters and digits, in lower case: `Max. Charge (kW)` is `maxchargekw`."""
    plain = unicodedata.normalize("NFKD", name.casefold())
    # What parts two numbers stays, or `Load 1.1` would be `Load 11`.
    return re.sub(r"(?<=\d)([\W_]+)(?=\d)|[\W_]+", lambda gap: "." if gap[1] else "", plain)


@lru_cache(maxsize=65536)
def spellings(header: str) -> tuple[str, ...]:
    """What a name is compared with, the strictest first: as written, folded, without unit."""
    before_bracket = re.split(r"[\[(]", header)[0]
    return header, fold(header), fold(before_bracket), fold(split_unit(header)[0])


class HeaderIndex:
    """Finds the columns that fit a name best."""

    def __init__(self, header: tuple[str, ...]) -> None:
        self._places: dict[tuple[int, str], list[int]] = {}
        for place, text in enumerate(header):
            for level, spelling in enumerate(spellings(text)):
                if spelling:
                    self._places.setdefault((level, spelling), []).append(place)

    def places(self, name: str) -> list[int]:
        wanted = (name.strip(), fold(name), fold(name), fold(name))
        for key in enumerate(wanted):
            if key in self._places:
                return self._places[key]
        return []
