"""Values by clock time, weekday and month, such as a time-of-use tariff."""

import math
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.io.schema import WEEK, ClockTime, Number, Table, Weekdays


class Period(Table):
    """A period with its own value. Past midnight, it belongs to the day on which it began."""

    start: ClockTime = Field(0.0, description='When it begins, by the local clock, like "22:00".')
    end: ClockTime = Field(
        24.0, description="When it ends. An end before `start` is on the next day."
    )
    days: Weekdays | None = Field(
        None,
        description='The days on which it begins, such as ["sat", "sun"] or "mon-fri". The '
        "default is every day.",
    )
    months: list[Annotated[int, Field(ge=1, le=12)]] | None = Field(
        None,
        min_length=1,
        description="The months in which it begins, from 1 to 12. The default is every month.",
    )
    value: Number = Field(description="The value within the period.")

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start in (self.end, 24):
            raise ValueError("the period has no length; for whole days, leave out start and end")
        return self

    @property
    def minutes(self) -> tuple[int, int]:
        """Its start and end, in minutes after midnight."""
        return round(self.start * 60), round(self.end * 60)

    def covers(self, times: pd.DatetimeIndex) -> Bools:
        start, end = self.minutes
        since_start = times.tz_localize(None) - pd.Timedelta(minutes=start)
        inside = since_start.hour * 60 + since_start.minute < ((end - start) % 1440 or 1440)
        if self.days:
            inside &= np.isin(since_start.dayofweek, [WEEK.index(day) for day in self.days])
        if self.months:
            inside &= np.isin(since_start.month, self.months)
        return np.asarray(inside)


class TimeOfUse(Table):
    """A series by local clock time. Where periods overlap, the later one in the list holds."""

    default: Number = Field(description="The value outside all periods.")
    periods: list[Period] = Field(default=[], description="Windows with another value.")

    def on_steps(self, clock: Clock) -> Floats:
        """Each step's mean, so a period may begin within a step."""
        edges = [minute * 60 for period in self.periods for minute in period.minutes]
        slice_seconds = math.gcd(clock.step_seconds, 1800, clock.start.minute * 60, *edges)
        slices = clock.step_seconds // slice_seconds
        times = Clock(clock.start, slice_seconds, clock.steps * slices).times
        values = np.full(len(times), self.default)
        for period in self.periods:
            values[period.covers(times)] = period.value
        by_step = values.reshape(clock.steps, slices)
        return np.where(np.ptp(by_step, axis=1) == 0, by_step[:, 0], by_step.mean(axis=1))
