"""A column of lengths of time."""

import re

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import shown
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.table import Table

_ON_A_CLOCK = r"^(?:(\d{1,4}) days?,? )?(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$"
_ISO_8601 = r"^PT(?:(\d+)H)?(?:(\d+)M)?(?:([\d]+(?:\.\d+)?)S)?$"
_UNITS = {
    "h|hrs?|hours?|std|stunden": 1.0,
    "mins?|minutes?|minuten": 1 / 60,
    "s|secs?|seconds?|sekunden": 1 / 3600,
}
_MOST_HOURS = 100_000


def hours_per_number(header: str) -> float | None:
    """The hours in the unit of time that a header names."""
    sizes = [size for names, size in _UNITS.items() if re.search(rf"\b({names})\b", _words(header))]
    return sizes[0] if len(sizes) == 1 else None


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header).lower()


def read_hours(table: Table, header: str, problems: Problems) -> Floats:
    """From `26:30`, `1 day 02:30:00`, or numbers in the header's unit. NaN where it is flagged."""
    texts = table.text(header)
    parts = pd.Series(texts, dtype=object).str.extract(_ON_A_CLOCK).to_numpy(float)
    on_a_clock = ~np.isnan(parts[:, 1])
    if on_a_clock.any() or table.empty(header).all():
        hours = np.where(on_a_clock, np.nan_to_num(parts) @ [24, 1, 1 / 60, 1 / 3600], np.nan)
        if re.search(r"(?<!:)\bmm:ss", _words(header)):
            hours /= 60
    elif any(text.startswith("PT") for text in texts[:20]):
        parts = pd.Series(texts, dtype=object).str.extract(_ISO_8601).to_numpy(float)
        hours = np.nan_to_num(parts) @ [1, 1 / 60, 1 / 3600]
        hours[np.isnan(parts).all(axis=1)] = np.nan
    elif size := hours_per_number(header):
        hours = table.numbers(header, Problems(table)) * size
    else:
        raise InputError(
            f"{table.name}: {shown(header)} has no unit of time. Add (h), (min) or (s) to "
            "its header, or write it like 2:30."
        )
    wrong = ~((hours >= 0) & (hours <= _MOST_HOURS))
    problems.flag(wrong, lambda row: f"{header} is {shown(texts[row])}, which is no length of time")
    return np.where(wrong, np.nan, hours)
