"""What a series measures, the unit its file is in, and whether its values are plausible."""

import re
from enum import Enum

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.io import Table
from mosaik_ev.io.cells import shown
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
    **dict.fromkeys(("EUR", "USD", "GBP", "CHF", "CAD", "AUD", "NZD", "BGN", "$", ""), 3.0),
    **dict.fromkeys(("DKK", "NOK", "SEK", "KR", "PLN", "RON", "CNY", "BRL", "ZAR", "MXN"), 20.0),
}
_DEAREST_IN_OTHERS = 2000.0


def column_unit(table: Table, header: str, stated: str | None, kind: Kind, key: str) -> Unit | None:
    """The unit of a column: the scenario's, else the header's, else the one in its cells."""
    own = table.unit(header) or table.unit_in_cells(header) or _unit_of_file(table, header, kind)
    own = _as_price(own) if own and kind is Kind.PRICE else own
    unit = parse_unit(stated) if stated else own
    if unit is None:
        if bracket := re.search(r"\[(.+)\]|\((.+/.+)\)", header):
            table.notes.warn(
                table.name, f"{key}: {bracket[0]} is not a known unit, so set `unit` to be sure."
            )
        return None
    if unit.dimension not in _DIMENSIONS[kind]:
        example = "EUR/MWh" if kind is Kind.PRICE else kind.value
        raise InputError(
            f"{table.name}: {shown(header)} is in {unit.text}, which does not fit {key}. "
            f'Choose another column, or set `unit`, such as "{example}".'
        )
    differs = own and (own.dimension, own.factor) != (unit.dimension, unit.factor)
    if own and differs and parse_unit(own.text) == own:
        table.notes.warn(
            table.name,
            f"{key}: the file gives {header} in {own.text}, but `unit` says {unit.text}.",
        )
    return unit


def _unit_of_file(table: Table, header: str, kind: Kind) -> Unit | None:
    """A unit in a column of its own, or in a title such as `Prices in EUR/MWh`."""
    if column := table.find("unit", "units", "Einheit"):
        names = set(table.text(column)) - {""}
        if len(names) > 1:
            raise InputError(f"{table.name}: {column} differs by row. Choose rows with `where`.")
        if names and (unit := parse_unit(names.pop())):
            return unit
    said = r"(?i)\b(?:units?|einheit|in)[:, ]+([^\s,;)]+)|[\[(]([^\])]+)[\])]"
    units = {
        unit
        for remark in table.layout.remarks
        if not re.match(r"[^:]*\(.*\):|.*\S+ in \S+, \S+ in ", remark)  # a parameter, or a legend
        for found in re.finditer(said, remark)
        if (unit := parse_unit(found[1] or found[2])) and unit.dimension in _DIMENSIONS[kind]
    }
    has_legend = any(table.remark_on(other) for other in table.header[:20] if other)
    return units.pop() if len(units) == 1 and kind is not Kind.FACTOR and not has_legend else None


def _as_price(unit: Unit) -> Unit:
    """Headers like `price_mwh` and `price_ct` give half of a price's unit."""
    if unit.dimension is Dimension.ENERGY:
        return Unit(f"per {unit.text}", Dimension.PRICE, 1 / unit.factor)
    if unit.dimension is Dimension.MONEY:
        return Unit(f"{unit.text} (taken as per kWh)", Dimension.PRICE, unit.factor, unit.currency)
    return unit


def doubt_about(values: Floats, kind: Kind, currency: str | None) -> str | None:
    """Why the values look as if they were in another unit, if they do."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return None
    usual, most = float(np.median(sizes)), float(sizes.max())
    if kind is Kind.SPEED and values.min() < 0:
        return f"a speed of {values.min():g} m/s is impossible. Does it stand for a missing value?"
    if kind is Kind.PRICE:
        named = parse_unit(currency or "")
        code = (named and named.currency) or (currency or "").upper()
        if usual > _DEAREST.get(code, _DEAREST_IN_OTHERS):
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
