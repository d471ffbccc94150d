"""BDEW's standard load profiles, from demandlib."""

import warnings
from datetime import date
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.listing import listed
from mosaik_ev.core.public_holidays import holidays_between, is_german, public_holidays
from mosaik_ev.devices.inputs import Inputs

StandardLoad = Literal["h0", "g0", "g1", "g2", "g3", "g4", "g5", "g6", "l0", "l1", "l2"]

_SAMPLE_SECONDS = 900


def samples(clock: Clock, longest_seconds: int) -> tuple[pd.DatetimeIndex, int]:
    """The middles of equal parts of every step, and how many parts a step has."""
    parts = -(-clock.step_seconds // longest_seconds)
    seconds = (np.arange(clock.steps * parts) + 0.5) * clock.step_seconds / parts
    return clock.start + pd.to_timedelta(seconds, unit="s"), parts


def extra_saturdays(country: str, year: int) -> list[date]:
    """24 and 31 December, which BDEW's profiles treat as Saturdays unless they are Sundays.

    The rule describes German custom. In many other countries they are ordinary working days.
    """
    eves = date(year, 12, 24), date(year, 12, 31)
    return [day for day in eves if is_german(country) and day.weekday() < 5]


@lru_cache(maxsize=4)
def _standard_year(year: int, country: str) -> Any:
    """BDEW's profiles by wall-clock quarter hour, each with a mean of 1. Holidays are Sundays."""
    with warnings.catch_warnings():  # which also undoes demandlib's own change of the filters
        warnings.simplefilter("ignore")
        from demandlib import bdew

        profiles = bdew.ElecSlp(
            year, holidays=dict.fromkeys(public_holidays(country, year))
        ).get_profiles()
    seasonal = profiles["h0_dyn"] / profiles["h0"]
    saturday = date(year, 12, 1 + (5 - date(year, 12, 1).weekday()) % 7)  # of the same season
    for day in extra_saturdays(country, year):
        profiles.loc[str(day)] = profiles.loc[str(saturday)].to_numpy()
    profiles["h0"] *= seasonal  # BDEW's households include this factor
    return profiles / profiles.mean()


def _note_holidays(inputs: Inputs) -> None:
    clock = inputs.clock
    first, last = clock.start.date(), clock.time_of(clock.steps - 1).date()
    years = range(first.year, last.year + 1)
    inside = [str(day) for day in holidays_between(clock.country, first, last)]
    text = "no public holidays are known; time.country names a calendar"
    if any(public_holidays(clock.country, year) for year in years):
        text = f"the public holidays of {clock.country} count as Sundays: "
        text += listed(inside) if inside else "none is in the horizon"
    eves = [day for year in years for day in extra_saturdays(clock.country, year)]
    if inside := [str(day) for day in eves if first <= day <= last]:
        text += f"; these days count as Saturdays: {listed(inside)}"
    inputs.notes.add("standard load profiles", text)


def _shares(shape: Floats, year: int, country: str) -> Floats:
    """A year's profile over its peak.

    As a Saturday, 31 December tops h0's other days by 0.5%. It is capped, and does not lower them.
    """
    eves = [day.timetuple().tm_yday - 1 for day in extra_saturdays(country, year)]
    peak = np.delete(shape.reshape(-1, 96), eves, axis=0).max()
    return np.asarray((shape / peak).clip(max=1))


def _standard(name: str, inputs: Inputs, by_peak: bool) -> Floats:
    clock = inputs.clock
    _note_holidays(inputs)
    aligned = _SAMPLE_SECONDS % clock.step_seconds == 0 or clock.step_seconds % _SAMPLE_SECONDS == 0
    times, parts = samples(clock, _SAMPLE_SECONDS if aligned else 60)
    wall = times.tz_localize(None)
    quarter = np.asarray((wall.dayofyear - 1) * 96 + wall.hour * 4 + wall.minute // 15)
    years, values = np.asarray(wall.year), np.empty(len(wall))
    for year in np.unique(years).tolist():
        shape = _standard_year(year, clock.country)[name].to_numpy()
        shape = _shares(shape, year, clock.country) if by_peak else shape / (len(shape) / 4)
        values[years == year] = shape[quarter[years == year]]
    return np.asarray(values.reshape(-1, parts).mean(axis=1))


def standard_load_kw(name: str, inputs: Inputs, annual_kwh: float) -> Floats:
    return annual_kwh * _standard(name, inputs, by_peak=False)


def standard_load_share(name: str, inputs: Inputs) -> Floats:
    """Return a standard profile per step, as a share of the year's highest quarter hour."""
    return _standard(name, inputs, by_peak=True)
