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
    currencies: frozenset[str] = frozenset()  # those that its sign may stand for


_MILE_KM = 1.609344
_POUND_KG = 0.45359237
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SIZES: dict[Dimension, dict[str, float]] = {
    Dimension.POWER: {f"{prefix}w": size for prefix, size in _PREFIXES.items()},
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
    | dict.fromkeys(["v", "kv", "a", "ah", "kj", "mj", "gj", "tw", "twh", "hp", "m3"], 1.0)
    | dict.fromkeys(["kvah", "varh", "mvarh", "btu", "mmbtu", "therm", "therms", "ccf"], 1.0),
}
_CODES = "eur usd gbp chf cad aud nzd dkk nok sek pln czk huf ron bgn jpy cny inr krw brl zar mxn"
_CURRENCIES = {code: code for code in _CODES.split()} | {
    "€": "eur", "euro": "eur", "euros": "eur", "£": "gbp", "us$": "usd", "c$": "cad", "zł": "pln",
    "$": "usd cad aud nzd mxn sgd hkd twd clp cop ars", "kr": "dkk nok sek isk", "¥": "jpy cny",
    "kč": "czk", "₹": "inr", "₩": "krw", "円": "jpy", "元": "cny", "r$": "brl",
}  # fmt: skip
_CENTS = {
    r"(eur|euro|€)-?(c|cts?|cents?|¢)|(c|cts?|cents?)€": "eur",
    r"usd?-?(c|cts?|cents?|¢)": "usd",
    r"c|cts?|cents?|¢": "",
    r"p|pence": "gbp",
    r"øre|öre|ore": "dkk nok sek",
    r"rp": "chf",
}
# Names and symbols that SI units also go by, in the order in which they are replaced.
_SPELLINGS = (
    (r"(^|[\s_])(per|pro|je)[\s_]", "/"),
    (r"^in |[\s._·⋅*]|(?<=[a-z])-(?=h)", ""),
    (r"kilo|千|^к(?=вт)", "k"),
    (r"m[eé]ga|兆|^м(?=вт)", "m"),
    (r"giga", "g"),
    (r"watt(s\b)?|вт|瓦", "w"),
    (r"(?<=w)(hours?|hrs?|stunden?|heures?|uur|ч|时)", "h"),
    (r"^([kmg]wh?)(el?|th|[ad]c)$", r"\1"),
)
_PERIOD_HOURS = {"h|hr|hour": 1.0, "hh|half-?hour": 0.5, "qh|quarter-?hour": 0.25, "d|day": 24.0}
_EACH_ROW = r"(time)?(interval|period|step|slot|month|session|charge|trip)"
_BETWEEN_WORDS = r'[\s_,:;=|"()\[\]]+|-(?![hHcm])|\.(?=(?i:[kmg]wh?)\b)|(?<=(?i:[kmg]wh))\.'
_SI_SYMBOL = r"(?<![A-Za-z])(?i:[kmg]wh?|wh)(?![A-Za-z])|(?i:[kmg]wh)"
_SI_NAME = r"(?i)(kilo|m[eé]ga|giga)-?[vw]at|^(watt(h|t|i|u|stun)|vatios?$)"


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, if any. Case does not count, except in `mW` and `mWh`."""
    if text.strip() in ("mW", "mWh"):  # milli to a smart plug, and mega to a careless writer
        return Unit(text, Dimension.OTHER)
    if re.match(r"\d|[^/]*\d\d", text):  # most texts are ruled out at once
        return None
    key = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().strip()
    for pattern, replacement in _SPELLINGS:
        key = re.sub(pattern, replacement, key)
    for dimension, sizes in _SIZES.items():
        if key in sizes:
            return Unit(text, dimension, sizes[key])
    above, slash, below = key.partition("/")
    energies = _SIZES[Dimension.ENERGY]
    if above in energies:
        hours = [hours for names, hours in _PERIOD_HOURS.items() if re.fullmatch(names, below)]
        if minutes := re.fullmatch(r"([1-9]\d?)-?min(s|utes?)?", below):
            hours = [int(minutes[1]) / 60]
        if hours:
            return Unit(text, Dimension.POWER, energies[above] / hours[0])
        each_row = re.fullmatch(_EACH_ROW, below)
        return Unit(text, Dimension.ENERGY, energies[above]) if each_row else None
    cents = [codes for names, codes in _CENTS.items() if re.fullmatch(names, above)]
    codes = cents[0] if cents else _CURRENCIES.get(above)
    if codes is None and len(above) == 1 and unicodedata.category(above) == "Sc":
        codes = above
    if slash and codes is None and re.match(r"([A-Z]{3})?\s*/|(?i:per|pro|je)\b", text.strip()):
        codes = above
    if codes is None or (below not in energies if slash else above in ("c", "p", "ore", "rp")):
        return None
    factor = (0.01 if cents else 1.0) / energies.get(below, 1.0)
    dimension = Dimension.PRICE if slash else Dimension.MONEY
    return Unit(text, dimension, factor, frozenset(codes.upper().split()))


@lru_cache(maxsize=65536)
def split_unit(header: str) -> tuple[str, Unit | None]:
    """A header's name and unit: `Price [€/MWh] hourly`, `load_mw`, `kWhDelivered`.

    What shows a unit that cannot be sized, like `1000 kWh` or `kWh/a`, gets the dimension OTHER.
    """
    header = unicodedata.normalize("NFKC", header[:300].replace("º", "°"))
    brackets = list(re.finditer(r"[\[({<【]([^\[\]()]+)[\])}>】]", header))
    if found := [(b.start(), unit) for b in brackets if (unit := parse_unit(b[1]))]:
        start, unit = found[0]
        rivals = {u.factor for _, u in found if u.dimension is unit.dimension}
        return header[:start], unit if len(rivals) == 1 else Unit(header[start:], Dimension.OTHER)
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[kKMG]?Wh?(\b|_)|[A-Z]{3}\b)(?<![kmg])|(?<=[kmg]wh|.Wh)(?=[A-Z])|(?<=^Wh)(?=[A-Z])|(?=%)"
        r"|(?<=[A-Z]{3})(?=[KMG]WH?\b)|(?<=[a-z]{3})(?=[kmg]wh?\b)|(?<=[kMG]W)(?=[A-Z][a-z])",
        " ",
        re.sub(r"\s*/\s*", "/", header),
    )
    words = [word for word in re.split(_BETWEEN_WORDS, spaced) if word]
    # The longest run of words wins, so that `eur_per_mwh` is not taken for `mwh`.
    for length in (4, 3, 2, 1):
        for start in range(len(words) - length, -1, -1):
            run, after = words[start : start + length], words[start + length :]
            unit = parse_unit(" ".join(run)) or (parse_unit("/".join(run)) if length == 2 else None)
            if unit and _is_meant(unit, first=start == 0, last=not after):
                counted = start and re.fullmatch(
                    r"x?1[.,]?0{3,}|x?\d[\d.,]*" if after else r"x?1[.,]?0{3,}", words[start - 1]
                )
                is_rate = unit.dimension is Dimension.ENERGY and after[:1] in (["per"], ["pro"])
                is_name = re.fullmatch(r"Watts? [A-Z][a-z]+", " ".join([*run, *after[:1]]))
                if counted or is_rate or is_name:
                    unit = Unit(" ".join(words[max(start - 1, 0) :]), Dimension.OTHER)
                return " ".join(words[:start] or after).removesuffix(" in"), unit
    head, _, tail = header.partition("/")
    if len(tail) > 1 and (unit := parse_unit(tail)):
        is_ratio = unit.dimension is Dimension.ENERGY and re.search(r"[\[(][^\])]*$", head)
        return head, Unit(header, Dimension.OTHER) if is_ratio else unit
    unsized = [w for w in words if re.search(_SI_SYMBOL, w) and not re.match(r"[\d.,]+\w+$", w)]
    unsized += [word for word in words if re.search(_SI_NAME, word)]
    return header, Unit(unsized[0], Dimension.OTHER) if unsized else None


def _is_meant(unit: Unit, *, first: bool, last: bool) -> bool:
    """Short units are also ordinary words and labels, as in `Feeder A` or `MV grid`."""
    if unit.text in ("W", "w"):
        return not (first and (last or unit.text == "w"))
    if unit.dimension in (Dimension.POWER, Dimension.ENERGY, Dimension.PRICE, Dimension.EMISSION):
        return True
    if len(unit.text) <= 2 and unit.dimension is Dimension.OTHER:
        return False
    is_word = unit.text.isalpha() and (first or not last or unit.text in ("M", "KN", "KT"))
    return not is_word
