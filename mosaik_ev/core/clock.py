"""The time grid that all series and charging sessions share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats


@dataclass(frozen=True)
class Clock:
    """Equal steps of elapsed time, so a local day may have 23 or 25 hours."""

    start: pd.Timestamp  # in the scenario's time zone
    step_seconds: int
    steps: int
    cyclic: bool = False
    country: str = "none"  # whose public holidays apply, such as "DE" or "DE-BY"
    ends_early: bool = False  # it is a window that stops before the horizon does

    @property
    def timezone(self) -> str:
        return str(self.start.tz)

    @property
    def step_hours(self) -> float:
        return self.step_seconds / 3600

    @property
    def hours(self) -> float:
        return self.steps * self.step_seconds / 3600

    @property
    def end(self) -> pd.Timestamp:
        return self.time_of(self.steps)

    @property
    def is_whole_days(self) -> bool:
        return self.hours % 24 == 0 or self.end.time() == self.start.time()

    @property
    def covers_a_day(self) -> bool:
        return self.hours > 24 or self.is_whole_days

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """When each step begins, in local time."""
        return self.start + pd.to_timedelta(np.arange(self.steps) * self.step_seconds, unit="s")

    @cached_property
    def hour_of_day(self) -> Floats:
        """What a local wall clock shows as each step begins, from 0 to 24."""
        times = self.times
        return np.asarray(times.hour + times.minute / 60 + times.second / 3600, dtype=float)

    def time_of(self, step: int) -> pd.Timestamp:
        return self.start + pd.Timedelta(seconds=int(step) * self.step_seconds)

    def hours_from_start(self, times: pd.DatetimeIndex) -> Floats:
        return np.asarray((times - self.start).total_seconds() / 3600, dtype=float)

    def window(self, steps: range) -> "Clock":
        whole = len(steps) == self.steps
        return replace(
            self,
            start=self.time_of(steps.start),
            steps=len(steps),
            cyclic=self.cyclic and whole,
            ends_early=self.ends_early or steps.stop < self.steps,
        )
