"""Steps on a time axis: the scenario's local time, and thinning that keeps the extremes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.report.quantities import duration, time_spans

Statistic = Literal["mean", "lowest", "highest"]

MOST_INTERVALS = 1500
_DAY = 1440
# Between 3 hours and a day, the daily cycle would only blur the picture.
_INTERVAL_MINUTES = (5, 15, 30, 60, 120, 180, _DAY, 7 * _DAY, 28 * _DAY)
_TICK_LEVELS = (  # finest first: the frequency, its length in minutes, and the label
    *((f"{m}min", m, "%H:%M %Z<br>%d %b") for m in (15, 30, 60, 120, 180, 360, 720)),
    *((f"{d}D", d * _DAY, "%d %b") for d in (1, 2, 4, 7, 14)),
    *((f"{m}MS", m * 30 * _DAY, "%b<br>%Y") for m in (1, 2, 3, 6, 12)),
)
_MOST_TICKS = 7


@dataclass(frozen=True, eq=False)
class Timeline:
    """Steps, grouped into intervals where there are too many to draw."""

    times: pd.DatetimeIndex  # the steps' starts, in the scenario's zone
    step_minutes: float
    most_intervals: int = MOST_INTERVALS

    @classmethod
    def of(cls, times: Iterable[Any]) -> "Timeline":
        """From evenly spaced times. A lone step is drawn as an hour."""
        index = pd.DatetimeIndex(times)
        minutes = (index[1] - index[0]).total_seconds() / 60 if len(index) > 1 else 60
        return cls(index, minutes)

    def part(self, steps: slice) -> "Timeline":
        return Timeline(self.times[steps], self.step_minutes)

    @cached_property
    def interval_minutes(self) -> float:
        if len(self.times) <= self.most_intervals:
            return self.step_minutes
        least = len(self.times) * self.step_minutes / self.most_intervals
        return next((minutes for minutes in _INTERVAL_MINUTES if minutes >= least), least)

    @property
    def is_thinned(self) -> bool:
        return self.interval_minutes != self.step_minutes

    @cached_property
    def firsts(self) -> Ints:
        """Each interval's first step. Intervals follow the clock, so a day begins at midnight."""
        if not self.is_thinned:
            return np.arange(len(self.times))
        wall = self.times.tz_localize(None)
        minutes = (wall - wall[0].normalize()).total_seconds().to_numpy() / 60
        return np.flatnonzero(np.diff(minutes // self.interval_minutes, prepend=-1))

    @cached_property
    def edges(self) -> pd.DatetimeIndex:
        end = self.times[-1:] + pd.Timedelta(minutes=self.step_minutes)
        return self.times[self.firsts].append(end)

    def note(self, shown: str) -> str:
        """For a caption: what is `shown` of each interval, if the steps were thinned."""
        if not self.is_thinned:
            return ""
        length = "day" if self.interval_minutes == _DAY else duration(self.interval_minutes)
        return f"Thinned to one value per {length}: {shown}."

    def kept(self, statistic: Statistic, values: ArrayLike) -> Floats:
        """A value per interval, from a value per step."""
        return {"mean": self.mean, "lowest": self.lowest, "highest": self.highest}[statistic](
            values
        )

    def lowest(self, values: ArrayLike) -> Floats:
        return np.asarray(np.fmin.reduceat(np.asarray(values, dtype=float), self.firsts))

    def highest(self, values: ArrayLike) -> Floats:
        return np.asarray(np.fmax.reduceat(np.asarray(values, dtype=float), self.firsts))

    def mean(self, values: ArrayLike) -> Floats:
        """Over the steps that have a value."""
        steps = np.asarray(values, dtype=float)
        known = np.add.reduceat(~np.isnan(steps), self.firsts, dtype=float)
        total = np.add.reduceat(np.nan_to_num(steps), self.firsts)
        return np.asarray(total / np.where(known > 0, known, np.nan))


def interval_names(edges: pd.DatetimeIndex) -> list[str]:
    return time_spans(edges[:-1], edges[1:], seconds=bool(edges.second.to_numpy().any()))


def on_axis(times: pd.DatetimeIndex, origin: pd.Timestamp) -> list[str]:
    """Axis coordinates: elapsed time, on the clock of `origin`.

    Plotly knows no time zones. On the wall clock, a repeated hour would fold back on itself.
    """
    elapsed = times.tz_convert(None) + origin.utcoffset()
    texts = np.datetime_as_string(elapsed.to_numpy(), unit="s").tolist()
    return [text.replace("T", " ").removesuffix(":00") for text in texts]


def time_axis(edges: pd.DatetimeIndex, origin: pd.Timestamp) -> tuple[dict[str, Any], list[Any]]:
    """The axis for these sorted times, and its ticks at each zoom if the clocks change."""
    places = on_axis(edges, origin)
    axis: dict[str, Any] = {
        "type": "date",
        "title": {"text": f"Local time ({edges.tz})"},
        "range": [places[0], places[-1]],
    }
    offsets = edges.tz_localize(None) - edges.tz_convert(None)
    if (offsets == origin.utcoffset()).all():
        return axis, []
    levels = _tick_levels(edges[0], edges[-1], origin, str(edges.tz))
    fitting = next((at for at in levels if len(at["tickvals"]) <= _MOST_TICKS), levels[-1])
    return axis | fitting, levels


@lru_cache(maxsize=4)
def _tick_levels(
    start: pd.Timestamp, end: pd.Timestamp, origin: pd.Timestamp, _zone: str
) -> list[dict[str, list[str]]]:
    """A page's charts share these. The zone is in the key, as equal times may differ in it."""
    levels = []
    for frequency, minutes, label in _TICK_LEVELS:
        if (end - start).total_seconds() / 60 / minutes > MOST_INTERVALS / 3:
            continue
        first, last = start.tz_localize(None).normalize(), end.tz_localize(None)
        wall = pd.date_range(first, last + pd.Timedelta(hours=1), freq=frequency)
        summer, winter = (
            wall.tz_localize(start.tz, ambiguous=np.full(len(wall), dst), nonexistent="NaT")
            for dst in (True, False)
        )
        ticks = summer.append(winter).dropna().unique().sort_values()
        ticks = ticks[(ticks >= start) & (ticks <= end)]
        levels.append({"tickvals": on_axis(ticks, origin), "ticktext": list(ticks.strftime(label))})
    return levels
