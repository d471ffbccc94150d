"""Short forms of lists, numbers and ranges, for messages."""

from collections.abc import Iterable

from mosaik_ev.core.arrays import Floats


def listed(items: Iterable[object], most: int = 12) -> str:
    """Return the first `most` items as text, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 bus" and "2 buses"."""
    ending = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{'' if count == 1 else ending}"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value + 0.0:,.5g}"


def span(values: Floats) -> str:
    least, most = number(values.min()), number(values.max())
    return least if least == most else f"{least} to {most}"


def power_in_words(power_kw: Floats, step_hours: float) -> str:
    """Return the range of a power per step, and its energy."""
    return f"{span(power_kw)} kW, {number(power_kw.sum() * step_hours)} kWh"
