"""The one battery model, shared by vehicles and storage units.

Power is measured at the plug, as the mean of a step, and charging is positive.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats

Values = Floats | float


def storing_kw(power_kw: Values, charge_efficiency: Values) -> Floats:
    """Return the rate at which a battery fills while it is charged with `power_kw`."""
    return np.asarray(np.multiply(power_kw, charge_efficiency))


def stored_kwh(
    power_kw: Values, hours: Values, charge_efficiency: Values, discharge_efficiency: Values
) -> Floats:
    """Return a battery's gain in kWh, with the charging or discharging loss taken into account.

    The gain is power x efficiency x hours when charging, and power / efficiency x hours otherwise.
    """
    power = np.asarray(power_kw, dtype=float)
    gain_kw = np.where(power > 0, power * charge_efficiency, power / discharge_efficiency)
    return np.asarray(gain_kw * hours)


def stored_per_kw(
    hours: float, charge_efficiency: Floats, discharge_efficiency: Floats
) -> tuple[Floats, Floats]:
    """Return the kWh that a step stores for each kW charged, and takes for each kW discharged."""
    return hours * charge_efficiency, hours / discharge_efficiency


def plug_kw(
    gain_kwh: Values, hours: Values, charge_efficiency: Values, discharge_efficiency: Values
) -> Floats:
    """The power that changes a battery's energy by `gain_kwh`: the inverse of `stored_kwh`."""
    gain = np.asarray(gain_kwh, dtype=float)
    at_plug_kwh = np.where(gain > 0, gain / charge_efficiency, gain * discharge_efficiency)
    return np.asarray(at_plug_kwh / hours)


def taper_line(
    rated_kw: Floats,
    efficiency: Floats,
    knee_kwh: Floats,
    fall_per_kwh: Floats,
    plugged_hours: Floats,
    step_hours: float,
) -> tuple[Floats, Floats]:
    """Return a and b such that a tapering charger's mean power is at most a - b x energy.

    Above the knee, power is `rated x (1 - fall x (energy - knee))`, so energy approaches
    `knee + 1 / fall` exponentially. Integrated over the plugged time, the gain is linear in the
    energy at the step's start. That is exact above the knee, and slightly too high in the one
    step that crosses it. `fall_per_kwh` must be positive.
    """
    closed_share = -np.expm1(-efficiency * rated_kw * fall_per_kwh * plugged_hours)
    slope = closed_share / (efficiency * step_hours)
    return slope * (knee_kwh + 1 / fall_per_kwh), slope


def reserve_kw(
    power_kw: Values,
    max_discharge_kw: Values,
    usable_kwh: Values,
    discharge_efficiency: Values,
    reserve_hours: float,
) -> Floats:
    """Return the upward reserve in kW that a battery can give at once and for `reserve_hours`.

    `usable_kwh` is its energy above the minimum, at the step's end.
    """
    by_energy_kw = np.multiply(usable_kwh, discharge_efficiency) / reserve_hours
    return np.asarray(np.maximum(np.minimum(np.add(max_discharge_kw, power_kw), by_energy_kw), 0))
