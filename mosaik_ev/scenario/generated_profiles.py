"""Profiles for users who have none: PV by pvlib, wind by a power curve, loads by demandlib."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.listing import listed
from mosaik_ev.scenario.inputs import Inputs
from mosaik_ev.scenario.irradiance import measured_ghi, sky
from mosaik_ev.scenario.problems import dotted
from mosaik_ev.scenario.public_holidays import public_holidays
from mosaik_ev.scenario.schema.devices import PvTable, WindTable
from mosaik_ev.scenario.series import Kind
from mosaik_ev.scenario.toml_file import Key

_SAMPLE_SECONDS = 900
_POWER_PER_KELVIN = -0.004  # crystalline silicon


def _samples(clock: Clock, longest_seconds: int) -> tuple[pd.DatetimeIndex, int]:
    """The middles of equal parts of every step, and how many parts a step has."""
    parts = -(-clock.step_seconds // longest_seconds)
    seconds = (np.arange(clock.steps * parts) + 0.5) * clock.step_seconds / parts
    return clock.start + pd.to_timedelta(seconds, unit="s"), parts


def pv_profile(table: PvTable, key: Key, inputs: Inputs) -> Floats:
    """AC power per kW of modules: Ineichen's clear sky, Erbs' diffuse share, Hay and Davies'
    tilted plane, Faiman's cell temperature and PVWatts' power."""
    from pvlib import irradiance, pvsystem, temperature

    if table.irradiance is None:
        parts = -(-inputs.clock.step_seconds // _SAMPLE_SECONDS)
        sun = sky(inputs.clock, parts, table.latitude, table.longitude)
    else:
        ghi, sun = measured_ghi(table, key, inputs)
        parts = len(ghi) // inputs.clock.steps

    def sampled(name: str, kind: Kind, least: float, most: float) -> Floats:
        values = inputs.series(getattr(table, name), kind, (*key, name), least, most)
        return np.repeat(values, parts)

    if table.irradiance is None:
        ghi = sun.ghi.to_numpy() * sampled("clearness", Kind.FACTOR, 0, 1.5)
    zenith, day = sun.zenith.to_numpy(), sun.index.dayofyear.to_numpy()
    # Erbs takes much light under a low sun for a beam that no atmosphere would let through.
    dni = np.minimum(irradiance.erbs(ghi, zenith, day)["dni"], sun.most_dni.to_numpy())
    facing_equator = 180.0 if table.latitude >= 0 else 0.0
    plane = irradiance.get_total_irradiance(
        table.tilt,
        facing_equator if table.azimuth is None else table.azimuth,
        zenith,
        sun.azimuth.to_numpy(),
        dni,
        ghi,
        ghi - dni * np.cos(np.radians(zenith)),
        dni_extra=irradiance.get_extra_radiation(day),
        model="haydavies",
    )["poa_global"]
    cell_celsius = temperature.faiman(plane, sampled("air_temperature", Kind.TEMPERATURE, -90, 60))
    direct_current = pvsystem.pvwatts_dc(plane, cell_celsius, 1.0, _POWER_PER_KELVIN)
    output = np.clip(np.nan_to_num(direct_current) * (1 - table.loss_share), 0, 1)
    if table.irradiance is None and not table.given("clearness"):
        inputs.notes.add(dotted(key), "the sky is clear throughout, which is the most PV can give")
    return np.asarray(output.reshape(-1, parts).mean(axis=1))


def wind_profile(table: WindTable, key: Key, inputs: Inputs) -> Floats:
    """Power per rated kW, at each step's mean speed."""
    speed = inputs.series(table.speed, Kind.SPEED, (*key, "speed"), 0, 100)
    if table.hub_height_m and table.measured_height_m:
        speed = speed * (table.hub_height_m / table.measured_height_m) ** table.shear_exponent
    if table.power_curve:
        speeds, shares = np.array(table.power_curve).T
        return np.asarray(np.interp(speed, speeds, shares, left=0, right=0))
    rising = (speed**3 - table.cut_in_speed**3) / (table.rated_speed**3 - table.cut_in_speed**3)
    return np.where(speed <= table.cut_out_speed, rising.clip(0, 1), 0.0)


@lru_cache(maxsize=4)
def _standard_year(year: int, country: str) -> Any:
    """BDEW's profiles by wall-clock quarter hour, each with a mean of 1. Holidays are Sundays."""
    with warnings.catch_warnings():  # which also undoes demandlib's own change of the filters
        warnings.simplefilter("ignore")
        from demandlib import bdew

        profiles = bdew.ElecSlp(
            year, holidays=dict.fromkeys(public_holidays(country, year))
        ).get_profiles()
    profiles["h0"] = profiles["h0_dyn"]  # BDEW's households include the seasonal factor
    return profiles / profiles.mean()


def _note_holidays(inputs: Inputs) -> None:
    clock = inputs.clock
    first, last = clock.start.date(), clock.time_of(clock.steps - 1).date()
    years = range(first.year, last.year + 1)
    days = [day for year in years for day in public_holidays(clock.country, year)]
    inside = [str(day) for day in days if first <= day <= last]
    text = "no public holidays are known; time.country names a calendar"
    if days:
        text = f"the public holidays of {clock.country} count as Sundays: "
        text += listed(inside) if inside else "none is in the horizon"
    inputs.notes.add("standard load profiles", text)


def _standard(name: str, inputs: Inputs, by_peak: bool) -> Floats:
    clock = inputs.clock
    _note_holidays(inputs)
    aligned = _SAMPLE_SECONDS % clock.step_seconds == 0 or clock.step_seconds % _SAMPLE_SECONDS == 0
    times, parts = _samples(clock, _SAMPLE_SECONDS if aligned else 60)
    wall = times.tz_localize(None)
    quarter = np.asarray((wall.dayofyear - 1) * 96 + wall.hour * 4 + wall.minute // 15)
    years, values = np.asarray(wall.year), np.empty(len(wall))
    for year in np.unique(years).tolist():
        shape = _standard_year(year, clock.country)[name].to_numpy()
        divisor = shape.max() if by_peak else len(shape) / 4
        values[years == year] = shape[quarter[years == year]] / divisor
    return np.asarray(values.reshape(-1, parts).mean(axis=1))


def standard_load_kw(name: str, inputs: Inputs, annual_kwh: float) -> Floats:
    return annual_kwh * _standard(name, inputs, by_peak=False)


def standard_load_share(name: str, inputs: Inputs) -> Floats:
    """As a share of the year's highest quarter hour."""
    return _standard(name, inputs, by_peak=True)
