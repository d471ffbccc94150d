"""The unit of a column, wherever its file shows it."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import lru_cache

import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import MISSING, TEXT, shown
from mosaik_ev.io.numbers import split_numbers
from mosaik_ev.io.table import Table
from mosaik_ev.io.units import Dimension, Unit, parse_unit, split_unit

# These words are needed only for a unit that is itself unknown.
_SAYS_UNIT = r"(?i)\W*(units?( of measure(ment)?)?|uom|einheit)\b[\s:=,]*"
_STATES_UNIT = re.compile(rf"{_SAYS_UNIT}[\[(]?(?P<unit>[^\s\d\[(][^\s\d\])]+\d?)[\])]?$")
_PARTS_OF_PRICE = (Dimension.MONEY, Dimension.ENERGY)


def own_unit(table: Table, header: str) -> Unit | None:
    """The unit in a column's header, in its legend, or beside each of its numbers."""
    legend = table.legend(header)
    unit = split_unit(header)[1] or parse_unit(legend) or split_unit(legend)[1]
    if re.search(r"(^|[\s_])W$", header):  # which is the west beside `Feeder E`
        is_label = any(re.fullmatch(f"{re.escape(header[:-1])}[NSEUX]", h) for h in table.header)
        unit = None if is_label else unit or parse_unit("W")
    if unit is None and re.search(r"[^\d.,eE+-]", "".join(cells := table.samples[header])):
        beside = split_numbers(pd.Series(cells, dtype=TEXT))[1]
        units = [parse_unit(text) for text in sorted(beside, key=lambda text: beside[text][0])]
        unit = units[0] if all(units) and sum(map(len, beside.values())) == len(cells) else None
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
    wanted = {*dimensions, *(_PARTS_OF_PRICE if is_price else ())}
    found = [own] if own else []
    found += _from_columns(table, header, wanted, remedy, together, own)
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
    own: Unit | None,
) -> list[Unit]:
    """A column of units belongs to the numbers beside it, or to the only ones without a unit."""
    found: list[Unit] = []
    doubts = []
    for place, units in _unit_columns(table).items():
        name = table.header[place]
        fitting = [unit for unit in units if unit.dimension in wanted]
        is_money = all(unit.dimension is Dimension.MONEY for unit in units)
        if name == header or (not fitting and (is_money or own)):
            continue
        before, after = ["", *table.header, ""][place : place + 3 : 2]
        is_beside = header == (before if before == header or _varies(table, before) else after)
        rivals = (h for h in table.header if h not in (header, *together) and _varies(table, h))
        is_alone = not own and all(own_unit(table, rival) for rival in rivals)
        if is_money or is_beside or (is_alone and (fitting or re.fullmatch(_SAYS_UNIT, name))):
            if len({(unit.dimension, unit.factor, unit.currencies) for unit in units}) > 1:
                raise InputError(
                    f"{table.name}: {name} differs by row ({listed(u.text for u in units)}). "
                    "Keep the rows of one unit; a series chooses them with `where`."
                )
            found.append(units[0])
        elif not all(_is_default(unit, wanted) for unit in fitting):
            doubts.append(f"{fitting[0].text} in the column {shown(name)}")
    if doubts and not own and all(unit.dimension is Dimension.MONEY for unit in found):
        raise InputError(_untied(table, header, doubts[0], remedy))
    return found


@lru_cache(maxsize=1)  # a file with a column for each of many loads asks once for each
def _unit_columns(table: Table) -> dict[int, list[Unit]]:
    found = {place: _units_in_column(table, place) for place in range(len(table.header))}
    return {place: units for place, units in found.items() if units}


def _units_in_column(table: Table, place: int) -> list[Unit]:
    """The different units in a column, if it holds units or labels like `Import (kWh)`."""
    name = table.header[place]
    is_named, first = re.fullmatch(_SAYS_UNIT, name), table.samples[name][:1]
    if not first or first[0][0].isdigit() or not (is_named or _unit_of_label(first[0])):
        return []
    texts = [
        text for text in table.layout.cells[place].unique()[:100] if text.lower() not in MISSING
    ]
    units = [unit for unit in map(_unit_of_label, texts) if unit]
    if is_named and not units and len(texts) == 1 and len(texts[0]) > 1:
        return [Unit(texts[0], Dimension.OTHER)]
    return units if len(units) == len(texts) or is_named else []


def _unit_of_label(text: str) -> Unit | None:
    """A single letter is a flag, such as A for an actual reading. `Type 2, 22 kW` is a rating."""
    unit = parse_unit(text)
    if unit is None and not re.search(r"\d ?[kMG]?W|\w W$", text):
        unit = split_unit(text)[1]
    return unit if unit and (unit.text == "W" or not re.fullmatch("[A-Za-z]", unit.text)) else None


def _varies(table: Table, header: str) -> bool:
    """Whether a column holds measurements, as opposed to text or a meter's number."""
    cells = table.samples.get(header, ())
    varies = len(cells) == 1 or len(set(cells)) > 1
    return varies and table.holds_numbers(header)


def _from_remarks(table: Table, header: str, wanted: set[Dimension], remedy: str) -> list[Unit]:
    """`Load in MW` and `UOM,kWh` state the table's unit. `Total: 4 kWh` only shows one."""
    found = [pair for remark in table.general_remarks for pair in _units_in_remark(remark)]
    has_rivals = bool(found) and any(_varies(table, h) for h in table.header if h != header)
    stated, mentioned = [], []
    for unit, is_stated in found:
        is_half_price = Dimension.PRICE in wanted and unit.dimension is Dimension.ENERGY
        if unit.dimension in wanted and is_stated and not (is_half_price and has_rivals):
            stated.append(unit)
        elif unit.dimension in wanted and not _is_default(unit, wanted):
            mentioned.append(unit)
    # Parameters like `Losses (%): 14` and `Height (m): 26` are too common to raise doubt.
    common = (Dimension.SHARE, Dimension.MONEY)
    doubts = [u.text for u in mentioned if u.dimension not in common and u.text != "m"]
    for said in filter(None, map(_STATES_UNIT.match, table.general_remarks)):
        unit = parse_unit(said["unit"]) or Unit(said["unit"], Dimension.OTHER)
        if unit.dimension is Dimension.OTHER or (unit.dimension not in wanted and not has_rivals):
            doubts.append(unit.text)
    if doubts and not stated:
        raise InputError(_untied(table, header, f"{doubts[0]} beside the table", remedy))
    return stated


def _units_in_remark(remark: str) -> Iterator[tuple[Unit, bool]]:
    """Yield each unit in a remark, and whether it stands without a number."""
    remark = re.sub(r"\S+://\S+|\d ?°? ?[NS]\b.{0,20}?W\b", "", remark)  # addresses and places
    for part in re.finditer(r"(?:[^,;:]|,(?=\d))+", remark):
        text = re.sub(r"(?<=\d)(?=[kMG]?Wh?\b)", " ", part[0].strip(" #."))
        unit = parse_unit(text) or split_unit(text)[1]
        if unit and unit.dimension is Dimension.OTHER:
            unit = next(filter(None, map(parse_unit, unit.text.split())), unit)
        if unit is None or (unit.text in "Ww" and re.search(r"(?i)\bW \w", text)):
            continue
        is_letter = unit.text in "Ww" and not re.search(r"(?i)(^|\bin |\bare |[\[(])W\b", text)
        is_letter |= bool(re.search(r"\bWatts? [A-Z][a-z]", text))  # as in `Watt Street`
        counted = re.search(rf"\d ?{re.escape(unit.text)}", text)
        valued = re.match(r"[,;:]\s*-?[\d.,]+(\s|$)", remark[part.end() :])
        yield unit, not (is_letter or counted or valued)


def _is_default(unit: Unit, wanted: set[Dimension]) -> bool:
    """Whether a column without a unit is read in this one anyway."""
    is_energy_for_power = unit.dimension is Dimension.ENERGY and Dimension.POWER in wanted
    return unit.factor == 1 and not is_energy_for_power


def _untied(table: Table, header: str, what: str, remedy: str) -> str:
    return (
        f"{table.name} shows {what}, which may or may not be the unit of {shown(header)}. {remedy}"
    )
