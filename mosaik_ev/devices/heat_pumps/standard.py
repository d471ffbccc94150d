"""BDEW's standard heat demand profiles, from demandlib's parameters, for a horizon of any length.

A day's heat is `customer value x h(temperature) x weekday factor`, and a table shares it out over
the hours. demandlib scales whatever period it is given to the annual energy. Here the customer
value comes from a whole year instead.
"""

import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.public_holidays import public_holidays
from mosaik_ev.devices.loads.standard import extra_saturdays, samples

StandardHeat = Literal[
    "efh", "mfh", "ghd", "gba", "gbd", "gbh", "gga", "ggb", "gha", "gko", "gmf", "gmk", "gpd", "gwa"
]

YEAR_DAYS = 365
_DWELLINGS, _AVERAGE_DWELLING = ("efh", "mfh"), 11  # BDEW's building class
_DAY_WEIGHTS = np.array([8, 4, 2, 1]) / 15  # of today and the days before: a building cools slowly
_SEASON_KELVIN, _WEATHER_KELVIN = 9.0, 3.0  # the reference year's amplitude and standard deviation
_TABULATED_CELSIUS = -20, 39


def is_whole_year(clock: Clock) -> bool:
    return clock.hours >= YEAR_DAYS * 24


def standard_heat_per_hour(
    name: StandardHeat, clock: Clock, outdoor_celsius: Floats, annual_mean_celsius: float
) -> Floats:
    """Return each step's heat demand in kW, for 1 kWh a year. It includes hot water.

    A horizon of a year or more is its own reference. A shorter one is scaled by a reference year
    around `annual_mean_celsius`.
    """
    times, parts = samples(clock, 3600 if clock.step_seconds in (900, 1800, 3600) else 300)
    wall = times.tz_localize(None)
    first = wall[0].normalize()
    hour = np.asarray((wall - first) // pd.Timedelta(hours=1))
    celsius, day = outdoor_celsius.repeat(parts), round(24 * parts / clock.step_hours)
    daily = np.bincount(hour // 24, celsius) / np.bincount(hour // 24)
    # A part of a day is warmer or colder than the whole, so it takes the nearest 24 hours' mean.
    daily[0], daily[-1] = celsius[:day].mean(), celsius[-day:].mean()
    felt = np.convolve(np.r_[[daily[0]] * 3, daily], _DAY_WEIGHTS, mode="valid")
    sigmoid, shares = _bdew(name, first, felt, clock.country)
    shape = (_daily_heat(felt, *sigmoid).repeat(24) * shares)[hour].reshape(-1, parts).mean(axis=1)
    if is_whole_year(clock):
        years = clock.hours / (24 * (YEAR_DAYS + (clock.hours == (YEAR_DAYS + 1) * 24)))
        return np.asarray(shape * years / (shape.sum() * clock.step_hours))
    return np.asarray(shape / _reference_year(annual_mean_celsius, sigmoid))


def _daily_heat(celsius: Floats, a: float, b: float, c: float, d: float) -> Floats:
    """BDEW's sigmoid h, which is about 1 at 8 degrees Celsius."""
    return np.asarray(a / (1 + (b / (celsius.clip(max=_TABULATED_CELSIUS[1]) - 40)) ** c) + d)


def _reference_year(mean_celsius: float, sigmoid: tuple[float, ...]) -> float:
    """Return the expected sum of h over a sinusoidal year with normally distributed weather."""
    seasons = mean_celsius + _SEASON_KELVIN * np.cos(2 * np.pi * np.arange(YEAR_DAYS) / YEAR_DAYS)
    deviation, weight = np.polynomial.hermite_e.hermegauss(15)
    heat = _daily_heat(seasons[:, None] + _WEATHER_KELVIN * deviation, *sigmoid)
    return float((heat @ weight).sum() / weight.sum())


def _bdew(
    name: str, first: pd.Timestamp, felt_celsius: Floats, country: str
) -> tuple[tuple[float, ...], Floats]:
    """Return the sigmoid's parameters, and each hour's share of a day times its weekday factor."""
    hours = pd.date_range(first, periods=24 * len(felt_celsius), freq="h")
    holidays = [day for year in hours.year.unique() for day in public_holidays(country, year)]
    eves = [day for year in hours.year.unique() for day in extra_saturdays(country, year)]
    celsius = pd.Series(felt_celsius.clip(*_TABULATED_CELSIUS).repeat(24), hours)
    with warnings.catch_warnings():  # which also undoes demandlib's own change of the filters
        warnings.simplefilter("ignore")
        from demandlib import bdew

        building: Any = bdew.HeatBuilding(
            hours,
            holidays=dict.fromkeys(holidays),
            temperature=celsius,
            shlp_type=name,
            building_class=_AVERAGE_DWELLING * (name in _DWELLINGS),
            wind_class=0,
        )
        building.df["temperature"] = building.df["temperature_geo"] = celsius
        building.df.loc[building.df["date"].isin(eves), "weekday"] = 6  # Monday is 1
        shares = building.get_sf_values() * building.get_weekday_parameters()
        return building.get_sigmoid_parameters(), shares
