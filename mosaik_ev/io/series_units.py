"""What a series measures, the unit its file is in, and whether its values are plausible."""

import re
from collections.abc import Collection
from enum import Enum

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import shown
from mosaik_ev.io.column_units import column_unit, own_unit
from mosaik_ev.io.table import Table
from mosaik_ev.io.units import Dimension, Unit, parse_unit


class Kind(Enum):
    """What a series measures. The value is the unit that it is returned in."""

    POWER = "kW"
    PRICE = "per kWh"
    FACTOR = "pu"
    SPEED = "m/s"
    IRRADIANCE = "W/m2"
    TEMPERATURE = "°C"
    EMISSION = "kg/kWh"


_DIMENSIONS = {
    Kind.POWER: (Dimension.POWER, Dimension.ENERGY),
    Kind.PRICE: (Dimension.PRICE,),
    # Output for 1 kW installed, as profile services give it, is a factor too.
    Kind.FACTOR: (Dimension.SHARE, Dimension.POWER),
    Kind.SPEED: (Dimension.SPEED,),
    Kind.IRRADIANCE: (Dimension.IRRADIANCE,),
    Kind.TEMPERATURE: (Dimension.TEMPERATURE,),
    Kind.EMISSION: (Dimension.EMISSION,),
}
# A typical price per kWh above these looks like one per MWh, or in cents.
_DEAREST = {
    **dict.fromkeys(("EUR", "USD", "GBP", "CHF", "CAD", "AUD", "NZD", "BGN", ""), 3.0),
    **dict.fromkeys(("DKK", "NOK", "SEK", "PLN", "RON", "CNY", "BRL", "ZAR", "MXN"), 20.0),
}
_DEAREST_IN_OTHERS = 2000.0


def series_unit(
    table: Table, header: str, stated: str | None, kind: Kind, key: str, together: Collection[str]
) -> Unit | None:
    """The unit of a column: the scenario's, or else the one that its file shows."""
    example = {Kind.PRICE: '"EUR/MWh"', Kind.POWER: '"kW" or "kWh"'}.get(kind, f'"{kind.value}"')
    remedy = f"Set `unit`, such as {example}."
    if stated:
        unit, own = parse_unit(stated), own_unit(table, header)
        if unit and own and _contradicts(own, unit):
            text = f"{key}: the file gives {header} in {own.text}, but `unit` says {unit.text}."
            table.warn(text)
    else:
        # A title's kW is the size of the plant, and not the unit of its profile.
        dimensions = _DIMENSIONS[kind][: 1 if kind is Kind.FACTOR else None]
        unit = column_unit(table, header, dimensions, remedy, together)
    if unit is None:
        kelvin = r"|[\s_(\[]([KF]|(?i:kelvin|fahrenheit))\W*$" * (kind is Kind.TEMPERATURE)
        if unknown := re.search(r"[\[(]\w{1,3}/\w{1,3}[\])]" + kelvin, header):
            text = f"{unknown[0].strip(' _')} in {shown(header)} is not a known unit"
            raise InputError(f"{table.name}: {text}. {remedy} `scale` and `offset` convert others.")
        if bracket := re.search(r"\[(.+)\]|\((.+/.+)\)", header):
            table.warn(f"{key}: {bracket[0]} is not a known unit, so set `unit` to be sure.")
    elif (
        kind is Kind.PRICE
        and not stated
        and unit.text.startswith("per ")
        and not unit.currencies
        and (money := re.search(r"(?<!\w)([^\W\d_]{1,3})\.? ?/ ?\w?[Ww][Hh]", header))
    ):
        raise InputError(f"{table.name}: {money[1]} is not a known currency. {remedy}")
    elif unit.dimension not in _DIMENSIONS[kind]:
        raise InputError(
            f"{table.name}: {shown(header)} is in {unit.text}, which does not fit {key}. "
            f"Choose another column, or set `unit`, such as {example}."
        )
    return unit


def _contradicts(own: Unit, stated: Unit) -> bool:
    if own.currencies and stated.currencies and own.currencies.isdisjoint(stated.currencies):
        return True
    is_half = stated.dimension is Dimension.PRICE and own.dimension is not Dimension.PRICE
    differs = (own.dimension, own.factor) != (stated.dimension, stated.factor)
    return differs and not is_half and own.dimension is not Dimension.OTHER


def currency_codes(currency: str | None) -> frozenset[str]:
    """What a scenario's `currency` may stand for, however it is spelt. Empty if it is unknown."""
    unit = parse_unit(currency or "") or parse_unit(f"{(currency or '').upper()}/kWh")
    return unit.currencies if unit else frozenset()


def looks_cumulative(header: str, values: Floats, unit: Unit | None) -> bool:
    """Whether a column of energy, or of no unit, rises as a meter's running total does."""
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    if (unit and unit.dimension is not Dimension.ENERGY) or not (changes > 0).any():
        return False
    rises, falls = np.count_nonzero(changes > 0), changes < 0
    # A counter that starts again each day falls seldom, and then to about zero.
    # A corrected reading or an exchanged meter falls more seldom still.
    if falls.sum() * 8 > rises or (values[1:] > 0.02 * values[:-1])[falls].sum() * 20 > rises:
        return False
    is_named = re.search(r"(?i)cumul|kumul|stand\b|register|counter|odometer|1\.8\.\d", header)
    is_far_above = (
        len(changes) >= 2 and values[0] > (20 if len(changes) >= 12 else 100) * changes.max()
    )
    is_ramp = np.allclose(changes, changes[0])
    fewest = 12 if unit else np.inf if is_ramp else 24
    is_long = len(changes) >= fewest and rises > 0.3 * len(changes)
    return bool(is_named or (is_far_above and rises >= 2) or is_long)


def doubt_about(values: Floats, kind: Kind, currency: str | None) -> str | None:
    """Return why the values look as if they were in another unit, if they do."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return None
    usual, most = float(np.median(sizes)), float(sizes.max())
    if kind is Kind.SPEED and values.min() < 0:
        return f"a speed of {values.min():g} m/s is impossible. Does it stand for a missing value?"
    if kind is Kind.PRICE:
        codes = currency_codes(currency) or {(currency or "").upper()}
        if usual > min(_DEAREST.get(code, _DEAREST_IN_OTHERS) for code in codes):
            return f"a typical price of {usual:g} per kWh is very high. Is it per MWh, or in cents?"
        if most < 1e-3:
            return f"no price is above {most:g} per kWh. Is the unit off by a factor of 1,000?"
    if kind is Kind.POWER and (most < 0.01 or most > 5e6):
        return f"the peak is {most:g} kW. Is the unit off by a factor of 1,000?"
    if kind is Kind.POWER and values.max() <= 0:
        return "no value is positive. If the file counts this power as negative, set `scale = -1`."
    if kind is Kind.FACTOR and most > 20:
        return f"a factor of {most:g} is very high. Is it in percent, or a power?"
    if kind is Kind.SPEED and (usual > 20 or most > 75):
        return f"speeds of up to {most:g} m/s are very high. Are they in km/h?"
    if kind is Kind.IRRADIANCE and most < 1.5:
        return f"the irradiance is at most {most:g} W/m2. Is it in kW/m2?"
    if kind is Kind.EMISSION and usual > 2:
        return f"a typical {usual:g} kg per kWh is far above any power plant. Is it in grams?"
    return None
