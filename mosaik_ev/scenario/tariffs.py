"""Values by clock time, weekday and month, such as a time-of-use tariff."""

import math
import re
from datetime import time
from typing import Annotated, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from mosaik_ev.arrays import Bools, Floats
from mosaik_ev.scenario.clock import Clock

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEK: tuple[str, ...] = get_args(Weekday)
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"weekdays": _WEEK[:5], "weekend": _WEEK[5:], "weekends": _WEEK[5:]}


def _clock_time(value: object) -> str:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    found = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(:00)?", text)
    if not found or int(found[1]) * 60 + int(found[2]) > 24 * 60:
        raise ValueError(f'{value!r} is not a clock time; write it like "06:30"')
    return f"{int(found[1]):02}:{found[2]}"


def _weekdays(value: object) -> object:
    """Accept full names, `weekdays`, `weekend` and ranges like `mon-fri`."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple):
        return value
    days: list[str] = []
    for name in (str(name).strip().lower() for name in names):
        ends = [end[:3] if end in _FULL_NAMES else end for end in name.split("-")]
        if len(ends) <= 2 and set(ends) <= set(_WEEK):
            first, last = _WEEK.index(ends[0]), _WEEK.index(ends[-1])
            days += [_WEEK[(first + day) % 7] for day in range((last - first) % 7 + 1)]
        else:
            days += _GROUPS.get(name, [name])
    return days


ClockTime = Annotated[str, BeforeValidator(_clock_time)]


class ClockWindow(BaseModel):
    """A span of local time that comes back. Past midnight, it belongs to the day it began on."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    start: ClockTime = Field(default="00:00", description="Local clock time at which it begins.")
    end: ClockTime = Field(
        default="24:00", description="When it ends; before `start`, on the next day."
    )
    days: Annotated[list[Weekday], BeforeValidator(_weekdays), Field(min_length=1)] | None = Field(
        default=None,
        description='Days on which it begins, like ["sat", "sun"] or "mon-fri". Default: all.',
    )
    months: Annotated[list[Annotated[int, Field(ge=1, le=12)]], Field(min_length=1)] | None = Field(
        default=None, description="Months in which it begins, from 1 to 12. Default: all."
    )

    @model_validator(mode="after")
    def _has_length(self) -> "ClockWindow":
        if self.start == self.end or self.start == "24:00":
            raise ValueError("the period has no length; for whole days, leave out start and end")
        return self

    @property
    def minutes(self) -> tuple[int, int]:
        """Its start and end, in minutes after midnight."""
        start, end = (int(text[:2]) * 60 + int(text[3:]) for text in (self.start, self.end))
        return start, end

    def covers(self, times: pd.DatetimeIndex) -> Bools:
        start, end = self.minutes
        since_start = times.tz_localize(None) - pd.Timedelta(minutes=start)
        inside = since_start.hour * 60 + since_start.minute < ((end - start) % 1440 or 1440)
        if self.days:
            inside &= np.isin(since_start.dayofweek, [_WEEK.index(day) for day in self.days])
        if self.months:
            inside &= np.isin(since_start.month, self.months)
        return np.asarray(inside)


class Period(ClockWindow):
    """A window in which a series has another value than its default."""

    value: float = Field(description="The value within the period.")


class TimeOfUse(BaseModel):
    """A series by local clock time. Where periods overlap, the later one in the list holds."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    default: float = Field(description="The value outside all periods.")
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
