"""One colour per quantity, from Okabe and Ito's and Paul Tol's colour-blind safe sets."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

INK = "#1f2933"
MUTED = "#5f6b76"
FAINT = "#9aa4ae"
RULE = "#e4e7eb"
PAPER = "#ffffff"

GRID = "#0072b2"
LOAD = "#c5cbd1"
VEHICLES = "#009e73"
AT_A_POINT = "#a6ddcd"
STORAGE = "#cc79a7"
CUSTOMERS = "#332288"  # their own units, such as heat pumps
GENERATORS = "#7a5230"
RENEWABLES = "#e9bb2f"
LOSSES = "#4a545e"
OTHER = "#56b4e9"
PRICE = INK
VOLTAGE = "#4b3a9e"
LOADING = "#0b6672"
FAILURE = "#d55e00"  # limits, violations and lost load, and nothing else

# Low voltages are warm and high ones cool. The band is from 0.1 to 0.9; past it, the colour jumps.
VOLTAGE_SCALE = [
    [0.0, "#7f2704"],
    [0.099, "#c44f00"],
    [0.099, "#f2a93b"],
    [0.3, "#fde0ae"],
    [0.5, "#f4f4f4"],
    [0.7, "#d3cdea"],
    [0.901, "#9184cc"],
    [0.901, VOLTAGE],
    [1.0, "#1e1450"],
]
LOADING_STEPS = ("#b7c4c8", "#5fa3ad", LOADING)


@dataclass(frozen=True)
class Style:
    """Cases differ in dash and symbol too, for print and for readers who mix up the colours."""

    colour: str
    dash: str = "solid"
    symbol: str = "circle"


PHASES = {"L1": Style("#004488"), "L2": Style("#228833"), "L3": Style("#ddaa33")}

_STRATEGIES = ("optimal", "uncontrolled", "cheapest", "even", "off_peak", "rolling")
_COLOURS = ("#004488", "#444444", "#ddaa33", "#228833", "#cc6677", "#66b2e0", "#882255", "#999933")
_DASHES = ("solid", "3px,2px", "9px,2px", "10px,2px,2px,2px", "5px,4px")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "hexagon", "pentagon")


def case_styles(cases: Iterable[str]) -> dict[str, Style]:
    """A style for each name. A strategy has the same one in every report."""
    names = list(dict.fromkeys(cases))
    known = {name: _STRATEGIES.index(name) for name in names if name in _STRATEGIES}
    free = (number for number in count() if number not in known.values())
    numbers = {name: known[name] if name in known else next(free) for name in names}
    return {
        name: Style(
            _COLOURS[n % len(_COLOURS)], _DASHES[n % len(_DASHES)], _SYMBOLS[n % len(_SYMBOLS)]
        )
        for name, n in numbers.items()
    }


def faint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def shades(colour: str, palest: float = 0.12) -> list[list[float | str]]:
    """A colour scale from pale to full."""
    return [[0.0, faint(colour, palest)], [1.0, faint(colour, 1.0)]]
