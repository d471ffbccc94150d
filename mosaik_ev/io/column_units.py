"""The unit of a column, wherever its file shows it."""

import re
from collections.abc import Collection
from dataclasses import replace

import pyarrow.compute as pc

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import matches, shown
from mosaik_ev.io.numbers import parse_numbers
from mosaik_ev.io.table import Table
from mosaik_ev.io.units import Dimension, Unit, parse_unit, split_unit

# These words are needed only for a unit that is itself unknown, or a single letter.
_SAYS_UNIT = r"(?i)\W*(units?( of measure(ment)?)?|uom|einheit)\b[\s:=,]*"
_PARTS_OF_PRICE = (Dimension.MONEY, Dimension.ENERGY)


def own_unit(table: Table, header: str) -> Unit | None:
    """The unit in a column's header, in its legend, or beside each of its numbers."""
    legend = table.legend(header)
    unit = split_unit(header)[1] or parse_unit(legend) or split_unit(legend)[1]
    if re.search(r"(^|[\s_])W$", header):  # which is the west beside `Feeder E`
        is_label = any(re.fullmatch(f"{re.escape(header[:-1])}[NSEUX]", h) for h in table.header)
        unit = None if is_label else unit or parse_unit("W")
    if unit is None and matches(table.samples[header], r"[^\d.,eE+-]").any():
        beside = parse_numbers(table.samples[header]).units
        unit = beside[0] if None not in beside else None
    return unit


def column_unit(
    table: Table,
    header: str,
    dimensions: Collection[Dimension],
    remedy: str,
    together: Collection[str] = (),
) -> Unit | None:
    """The unit that the file gives a column, or None if it shows none of these `dimensions`.

    A unit that may or may not be the column's is refused with the `remedy`. `together` are the
    columns that are read for the same purpose.
    """
    is_price = Dimension.PRICE in dimensions
    own = own_unit(table, header)
    if (
        own
        and Dimension.POWER not in dimensions
        and Dimension.ENERGY not in dimensions
        and not is_price
    ):
        return own
    wanted = {*dimensions, *(_PARTS_OF_PRICE if is_price else ())}
    found = [own] if own else []
    found += _from_columns(table, header, wanted, remedy, together, has_own=own is not None)
    if not found or (is_price and all(unit.dimension in _PARTS_OF_PRICE for unit in found)):
        found += _from_remarks(table, header, wanted, remedy)
    if is_price:
        found = _whole_prices(found)
    if len({(unit.dimension, unit.factor) for unit in found}) > 1:
        texts = " and ".join(dict.fromkeys(unit.text for unit in found))
        raise InputError(f"{table.name} shows both {texts} for {shown(header)}. {remedy}")
    return found[0] if found else None


def _whole_prices(units: list[Unit]) -> list[Unit]:
    """`price_ct`, `price_mwh` or a column of currencies each give half of a price's unit."""
    money, energy = ([u for u in units if u.dimension is part] for part in _PARTS_OF_PRICE)
    currencies = next((unit.currencies for unit in units if unit.currencies), frozenset[str]())
    if whole := [unit for unit in units if unit.dimension not in _PARTS_OF_PRICE]:
        return [replace(unit, currencies=unit.currencies or currencies) for unit in whole]
    paid = money[0] if money else Unit("", Dimension.MONEY)
    texts = [(f"{paid.text} per {unit.text}".strip(), unit.factor) for unit in energy]
    texts = texts or [(f"{paid.text} (taken as per kWh)", 1.0)] * bool(money)
    return [Unit(text, Dimension.PRICE, paid.factor / kwh, currencies) for text, kwh in texts]


def _from_columns(
    table: Table,
    header: str,
    wanted: set[Dimension],
    remedy: str,
    together: Collection[str],
    *,
    has_own: bool,
) -> list[Unit]:
    """A column of units belongs to the numbers beside it, or to the only ones that vary."""
    found, doubtful = [], []
    for place, name in enumerate(table.header):
        cells = table.samples[name]
        if not len(cells) or name == header or cells[0].as_py()[0].isdigit():
            continue
        is_named = re.fullmatch(_SAYS_UNIT, name) is not None
        if not is_named and not parse_unit(cells[0].as_py()):
            continue
        texts = sorted(set(table.text(name)[~table.empty(name)]))
        units = [parse_unit(t) or split_unit(t)[1] or Unit(t, Dimension.OTHER) for t in texts]
        fitting = [unit for unit in units if unit.dimension in wanted]
        if not is_named and any(len(t) == 1 and t.isalpha() and t != "W" for t in texts):
            continue  # flags, such as A for an actual reading
        if is_named and not any(map(parse_unit, texts)) and (len(texts) > 1 or has_own):
            continue  # the names of generating units, or of flats
        before = table.header[place - 1]
        beside = (
            before if place and _varies(table, before) else "".join(table.header[place + 1 :][:1])
        )
        others = (h for h in table.header if h not in (header, *together) and _varies(table, h))
        is_alone = not any(own_unit(table, other) is None for other in others)
        is_money = bool(fitting) and all(unit.dimension is Dimension.MONEY for unit in units)
        if has_own and not is_money and not (fitting and beside == header):
            continue
        if is_money or header in (before, beside) or (is_alone and (fitting or is_named)):
            if len({(u.dimension, u.factor, u.currencies) for u in units}) > 1:
                raise InputError(
                    f"{table.name}: {name} differs by row ({listed(texts)}). "
                    "Keep the rows of one unit; a series chooses them with `where`."
                )
            is_foreign = units[0].dimension is Dimension.MONEY and not fitting
            found += [] if is_foreign else units[:1]
        elif fitting:
            doubtful.append(f"{texts[0]} in the column {shown(name)}")
    if doubtful and not has_own and all(unit.dimension is Dimension.MONEY for unit in found):
        raise InputError(_untied(table, header, doubtful[0], remedy))
    return found


def _varies(table: Table, header: str) -> bool:
    """Whether a column holds measurements, as opposed to text or a meter's number."""
    cells = table.samples[header]
    return table.holds_numbers(header) and (len(cells) == 1 or len(pc.unique(cells)) > 1)


def _from_remarks(table: Table, header: str, wanted: set[Dimension], remedy: str) -> list[Unit]:
    """`Load in MW` and `UOM,kWh` state the table's unit. `Total: 4 kWh` only shows one."""
    stated: list[Unit] = []
    mentioned: list[Unit] = []
    for remark in table.general_remarks:
        said = re.match(rf"{_SAYS_UNIT}(?P<unit>\S+)$", remark)
        if said and not re.search(r"^\d|\d\d", said["unit"]):
            stated.append(
                parse_unit(said["unit"].strip("[]()")) or Unit(said["unit"], Dimension.OTHER)
            )
            continue
        for part in re.finditer(r"(?:[^,;:]|,(?=\d))+", re.sub(r"\S+://\S+", "", remark)):
            text = re.sub(r"(?<=\d)(?=[kMG]?Wh?\b)", " ", part[0].strip(" #."))
            unit = parse_unit(text) or split_unit(text)[1]
            if unit and unit.dimension is Dimension.OTHER:
                unit = next(filter(None, map(parse_unit, unit.text.split())), unit)
            if unit and unit.dimension in wanted:
                counted = re.search(rf"\d ?{re.escape(unit.text)}", text)
                is_figure = counted or re.match(r"[,;:]\s*-?[\d.,]+(\s|$)", remark[part.end() :])
                (mentioned if is_figure else stated).append(unit)
    for unit in [] if stated else mentioned:
        # A figure in the unit that is the default anyway raises no doubt.
        is_default = unit.factor == 1 and not (
            unit.dimension is Dimension.ENERGY and Dimension.POWER in wanted
        )
        if (
            not is_default
            and unit.dimension not in (Dimension.SHARE, Dimension.MONEY)
            and unit.text != "m"
        ):
            raise InputError(_untied(table, header, f"{unit.text} beside the table", remedy))
    return stated


def _untied(table: Table, header: str, what: str, remedy: str) -> str:
    return (
        f"{table.name} shows {what}, which may or may not be the unit of {shown(header)}. {remedy}"
    )
