"""Units as headers and cells spell them, and their size in the project's own units."""

import re
import unicodedata
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache


class Dimension(Enum):
    """What a unit measures. The value is the unit that the project uses for it."""

    POWER = "kW"
    ENERGY = "kWh"
    PRICE = "per kWh"
    MONEY = "money"
    SHARE = "pu"
    SPEED = "m/s"
    DISTANCE = "km"
    CONSUMPTION = "kWh/km"
    IRRADIANCE = "W/m2"
    TEMPERATURE = "°C"
    EMISSION = "kg/kWh"
    OTHER = "other"


@dataclass(frozen=True)
class Unit:
    """A value in this unit, times `factor`, is in the unit of its dimension."""

    text: str
    dimension: Dimension
    factor: float = 1.0
    currency: str | None = None


_MILE_KM = 1.609344
_POUND_KG = 0.45359237
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SIZES: dict[Dimension, dict[str, float]] = {
    Dimension.POWER: {f"{prefix}w": size for prefix, size in _PREFIXES.items()}
    | {"watt": 1e-3, "watts": 1e-3, "kilowatts": 1.0, "megawatts": 1e3}
    | {f"{prefix}wh/h": size for prefix, size in _PREFIXES.items()},
    Dimension.ENERGY: {f"{prefix}wh": size for prefix, size in _PREFIXES.items()},
    Dimension.SHARE: {"%": 0.01, "percent": 0.01, "pct": 0.01, "pu": 1.0, "kw/kwp": 1.0}
    | {"w/kwp": 1e-3, "w/wp": 1.0, "kw/kw": 1.0},
    Dimension.SPEED: {"m/s": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "kph": 1 / 3.6}
    | {"mph": _MILE_KM / 3.6, "kn": 1.852 / 3.6, "kt": 1.852 / 3.6, "knots": 1.852 / 3.6},
    Dimension.DISTANCE: {"km": 1.0, "m": 1e-3, "mi": _MILE_KM, "miles": _MILE_KM},
    Dimension.CONSUMPTION: {"kwh/km": 1.0, "wh/km": 1e-3, "kwh/100km": 0.01}
    | {"kwh/mi": 1 / _MILE_KM, "kwh/mile": 1 / _MILE_KM, "wh/mi": 1e-3 / _MILE_KM},
    Dimension.IRRADIANCE: {"w/m2": 1.0, "w/m^2": 1.0, "kw/m2": 1e3, "kw/m^2": 1e3},
    Dimension.TEMPERATURE: dict.fromkeys(["°c", "degc", "celsius"], 1.0),
    Dimension.EMISSION: {
        f"{mass}{gas}/{prefix}wh": kg / _PREFIXES[prefix]
        for mass, kg in (
            ("g", 1e-3),
            ("kg", 1.0),
            ("t", 1e3),
            ("lb", _POUND_KG),
            ("lbs", _POUND_KG),
        )
        for gas in ("", "co2", "co2e", "co2eq")
        for prefix in "km"
    },
    Dimension.OTHER: dict.fromkeys(["va", "kva", "mva", "var", "kvar", "mvar", "kvarh"], 1.0)
    | dict.fromkeys(["wh/m2", "kwh/m2", "j/m2", "j/cm2", "°f", "degf"], 1.0)
    | dict.fromkeys(["v", "kv", "a", "ah", "mj", "gj", "tw", "twh"], 1.0),
}
_CODES = "eur usd gbp chf cad aud nzd dkk nok sek pln czk huf ron bgn jpy cny inr krw brl zar mxn"
_CURRENCIES: dict[str, str | None] = {code: code.upper() for code in _CODES.split()} | {
    "€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "us$": "USD", "c$": "CAD",
    "$": None, "kr": None, "¥": None, "zł": "PLN",
}  # fmt: skip
_CENTS = re.compile(r"(eur|euro|€|us|usd)?-?(c|ct|cts|cent|cents|¢)€?|p|pence|øre|öre|ore|rp")


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, if any. Case does not count: nobody means milliwatts."""
    key = unicodedata.normalize("NFKC", text).casefold().strip()
    key = re.sub(r"(^|[\s_])(per|pro|je)[\s_]", "/", key.removeprefix("in "))
    key = re.sub(r"[\s._·]", "", key)
    key = re.sub(r"whr$", "wh", key)
    for dimension, sizes in _SIZES.items():
        if key in sizes:
            return Unit(text, dimension, sizes[key])
    if rate := re.fullmatch(r"([kmg]?)wh/([1-9]\d?)min", key):
        return Unit(text, Dimension.POWER, _PREFIXES[rate[1]] * 60 / int(rate[2]))
    if key in _CURRENCIES:
        return Unit(text, Dimension.MONEY, currency=_CURRENCIES[key])
    if key in ("ct", "cent", "cents", "¢", "pence"):
        return Unit(text, Dimension.MONEY, 0.01)
    money, slash, energy = key.partition("/")
    if not slash or energy not in _SIZES[Dimension.ENERGY]:
        return None
    size = 1 / _SIZES[Dimension.ENERGY][energy]
    if _CENTS.fullmatch(money):
        return Unit(text, Dimension.PRICE, size / 100)
    if not money or money in _CURRENCIES:
        return Unit(text, Dimension.PRICE, size, _CURRENCIES.get(money))
    if re.fullmatch(r"[A-Z]{3}\s*/.*", text.strip()):
        return Unit(text, Dimension.PRICE, size, money.upper())
    return None


@lru_cache(maxsize=65536)
def split_unit(header: str) -> tuple[str, Unit | None]:
    """A header's name and unit: `Price [€/MWh] hourly`, `load_mw`, `kWhDelivered`."""
    header = header[:300]
    for bracket in re.finditer(r"[\[(]([^\[\]()]+)[\])]", header):
        if unit := parse_unit(bracket[1]):
            return header[: bracket.start()], unit
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kKMG]Wh?\b|[A-Z]{3}\b)|(?<=Wh)(?=[A-Z])|(?=%)", " ", header)
    words = [word for word in re.split(r"[\s_,:;()\[\]]+|\s/", spaced) if word]
    # The longest run of words wins, so that `eur_per_mwh` is not taken for `mwh`.
    for length in (4, 3, 2, 1):
        for start in range(len(words) - length, -1, -1):
            run = words[start : start + length]
            unit = parse_unit(" ".join(run)) or (parse_unit("/".join(run)) if length == 2 else None)
            if unit and _is_meant(unit, start, start + length == len(words)):
                name = words[:start] or words[start + length :]
                return " ".join(name).removesuffix(" in"), unit
    head, _, tail = header.partition("/")
    if len(tail) > 1 and (unit := parse_unit(tail)):
        return head, unit
    return header, None


def _is_meant(unit: Unit, start: int, last: bool) -> bool:
    """Short units are also ordinary words and labels, as in `Feeder A` or `MV grid`."""
    if (
        unit.dimension in (Dimension.ENERGY, Dimension.PRICE, Dimension.EMISSION)
        or unit.text == "%"
    ):
        return True
    if unit.dimension is Dimension.POWER and len(unit.text) > 1:
        return True
    if len(unit.text) <= 2 and unit.dimension is Dimension.OTHER:
        return False
    return last and start > 0 and unit.text not in ("M", "KN", "KT")
