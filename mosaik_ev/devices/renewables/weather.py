"""Profiles from the weather: PV by pvlib, and wind by a power curve."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.renewables.irradiance import measured_ghi, sky
from mosaik_ev.devices.renewables.table import PvTable, RenewableTable, WindTable
from mosaik_ev.io.keys import Key, dotted
from mosaik_ev.io.series import Kind

_SAMPLE_SECONDS = 900
_POWER_PER_KELVIN = -0.004  # crystalline silicon


def pv_profile(table: PvTable, key: Key, inputs: Inputs) -> Floats:
    """Return the AC power per kW of modules, for each step.

    The models are pvlib's: clear sky by Ineichen and Perez (2002), diffuse fraction by Erbs et al.
    (1982), transposition by Hay and Davies (1980), cell temperature by Faiman (2008), and DC power
    by PVWatts (Dobos, 2014).
    """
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
    # At a low sun, the Erbs model can give more direct irradiance than the clearest sky allows.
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


def available_kw(table: RenewableTable, key: Key, inputs: Inputs) -> Floats:
    """Return the power that one plant of a table could give in each step."""
    if table.rated_kw is None:
        key = (*key, "power_kw")
        return _without_standby(inputs.series(table.power_kw, Kind.POWER, key), key, inputs)
    if table.pv:
        return table.rated_kw * pv_profile(table.pv, (*key, "pv"), inputs)
    if table.wind:
        return table.rated_kw * wind_profile(table.wind, (*key, "wind"), inputs)
    key = (*key, "profile")
    profile = inputs.series(table.profile, Kind.FACTOR, key, most=1.5)
    return table.rated_kw * _without_standby(profile, key, inputs)


def _without_standby(values: Floats, key: Key, inputs: Inputs) -> Floats:
    """Clip the standby consumption in measured output. Refuse large negative values."""
    if values.min() < -0.05 * values.max(initial=0):
        inputs.refuse(key, f"falls to {values.min():g}, but output is positive; try scale = -1")
    elif values.min() < 0:
        inputs.notes.add(dotted(key), f"values down to {values.min():g} are taken as 0")
    return values.clip(0)
