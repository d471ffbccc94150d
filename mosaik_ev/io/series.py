"""A value for every step, from a number, a list, a file or clock times."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Discriminator, Field, Tag

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.core.sizes import MAX_PROFILE_VALUES, check_size
from mosaik_ev.io import Table, read_table
from mosaik_ev.io.cells import shown
from mosaik_ev.io.keys import named_file
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.objects import FileName
from mosaik_ev.io.resampling import held_intervals, onto_steps
from mosaik_ev.io.schema import Number
from mosaik_ev.io.series_units import Kind, currency_codes, doubt_about
from mosaik_ev.io.time_axis import TIME_NAMES, time_columns
from mosaik_ev.io.time_cells import holds_dates
from mosaik_ev.io.time_of_use import TimeOfUse
from mosaik_ev.io.timeline import SeriesOptions, Timeline
from mosaik_ev.io.units import Dimension, Unit

__all__ = ["Kind", "Series", "SeriesFile", "TimeOfUse", "onto_steps", "read_columns", "read_series"]


class SeriesFile(SeriesOptions):
    """A column of a table. Each value applies from its time stamp until the next."""

    file: FileName = Field(description="The file with the table.")
    column: str | None = Field(
        default=None,
        description="The column's header, with or without its unit. The default is the only "
        "column of numbers.",
    )


def _form(value: object) -> str | None:
    if isinstance(value, Mapping):
        by_clock = "file" not in value and not TimeOfUse.model_fields.keys().isdisjoint(value)
        return "<tariff>" if by_clock else "<file>"
    if isinstance(value, SeriesFile | TimeOfUse):
        return "<file>" if isinstance(value, SeriesFile) else "<tariff>"
    if isinstance(value, list | tuple | np.ndarray):
        return "<list>"
    return (
        "<number>"
        if isinstance(value, int | float | np.number) and not isinstance(value, bool)
        else None
    )


Series = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[list[Number], Tag("<list>")]
    | Annotated[SeriesFile, Tag("<file>")]
    | Annotated[TimeOfUse, Tag("<tariff>")],
    Discriminator(
        _form,
        custom_error_type="series",
        custom_error_message=(
            "should be a number, a list with one number per step, { file, column } "
            "or { default, periods }"
        ),
    ),
]


def read_series(
    spec: Series,
    kind: Kind,
    clock: Clock,
    folder: Path,
    notes: Notes,
    *,
    key: str,
    currency: str | None = None,
) -> Floats:
    """One value per step, in the unit of `kind`. `key` names the series in messages."""
    if isinstance(spec, SeriesFile):
        table, header = _open_column(spec, folder, notes, key)
        values, unit = Timeline(table, spec, clock, [header]).read(header, kind, key)
        origin = f"{shown(header)} {_unit_text(unit, kind)}"
        table.note(f"{key} is {origin}: {_summary(values, kind, clock)}")
        if (
            kind is Kind.FACTOR
            and unit
            and unit.dimension is Dimension.POWER
            and values.max() > 1.2
        ):
            table.warn(
                f"{key} reaches {values.max():g}, but {shown(header)} is a power, which is a "
                "factor only for a plant of 1 kW. Set `scale` to one over the plant's kW."
            )
        _check_currency(table, spec, unit, key, currency)
        if unit and unit.currencies and "scale" not in spec.model_fields_set:
            notes.currencies[key] = unit.currencies
        own = min(unit.currencies) if unit and len(unit.currencies) == 1 else None
        if doubt := doubt_about(values - spec.offset, kind, currency or own):
            table.warn(f"{key}: {doubt}")
        return values
    if isinstance(spec, TimeOfUse):
        values = spec.on_steps(clock)
        notes.add(key, f"by clock time in {clock.timezone}: {_summary(values, kind, clock)}")
    elif np.ndim(spec) == 0:
        values = np.full(clock.steps, spec, dtype=float)
    else:
        values = np.array(spec, dtype=float)
        if len(values) != clock.steps:
            raise InputError(
                f"{key} lists {len(values):,} values, but the horizon has {clock.steps:,} steps. "
                "Give one value per step, or a file with times."
            )
    may_be_other_unit = kind in (Kind.PRICE, Kind.EMISSION) and values.max() > 1
    if may_be_other_unit and (doubt := doubt_about(values, kind, currency)):
        notes.warn(key, doubt)
    return values


def _open_table(spec: SeriesFile, folder: Path, notes: Notes, columns: Sequence[str]) -> Table:
    named = [spec.time_column] if isinstance(spec.time_column, str) else spec.time_column or []
    expected = [*columns, *named, *spec.where, *TIME_NAMES]
    table = read_table(
        named_file(folder, spec.file), notes, spec, expected=expected, keep_overfull=True
    )
    for name, wanted in spec.where.items():
        cells = table.text(name)
        if len(cells) and not (cells == str(wanted)).any():
            raise InputError(
                f"{table.name}: no row has {shown(wanted)} in {shown(name)}. Set `where` to one "
                f"of {listed([shown(cell) for cell in pd.unique(cells)])}."
            )
        table = table.only(cells == str(wanted))
    if not len(table):
        raise InputError(f"{table.name} has column names, but no rows of data. Export it again.")
    return table


def _open_column(spec: SeriesFile, folder: Path, notes: Notes, key: str) -> tuple[Table, str]:
    table = _open_table(spec, folder, notes, [spec.column or ""])
    return table, table.column(spec.column) if spec.column else _only_numbers(table, spec, key)


def row_intervals(
    spec: SeriesFile, kind: Kind, parts: int, clock: Clock, folder: Path, notes: Notes
) -> Floats:
    """When the value begins and ends that holds in the middle of each of a step's equal `parts`.

    That is its row, or the rows that repeat one longer mean. Both times are seconds from the
    horizon's start. In a gap, both are that middle.
    """
    table, header = _open_column(spec, folder, notes, "the series")
    rows = Timeline(table, spec, clock, [header])
    middle_s = (np.arange(clock.steps * parts) + 0.5) * clock.step_seconds / parts
    shift_s = np.repeat(rows.begins - np.arange(clock.steps) * clock.step_seconds, parts)
    row = np.searchsorted(rows.starts, middle_s + shift_s, side="right") - 1
    from_s = rows.starts[row] - shift_s
    until_s = from_s + rows.spacing.lengths[row]
    own_s = np.where((row < 0) | (until_s < middle_s), middle_s, np.array([from_s, until_s]))
    written = rows.as_written(header, kind, "the series")
    held_s = held_intervals(written.edges, written.values, middle_s + shift_s) - shift_s
    return np.array([np.fmin(own_s[0], held_s[0]), np.fmax(own_s[1], held_s[1])])


def read_columns(
    spec: SeriesFile,
    names: Sequence[str],
    kind: Kind,
    clock: Clock,
    folder: Path,
    notes: Notes,
    *,
    key: str,
) -> dict[str, Floats]:
    """The series of those `names` that have a column. Columns that match no name are warned of."""
    if spec.column is not None:
        raise InputError(f"{key} reads a column for each name. Remove `column`.")
    table = _open_table(spec, folder, notes, names)
    headers = _match_names(table, names)
    if not headers:
        raise InputError(
            f"{table.name}: no column is named after one of {listed([shown(n) for n in names])}, "
            f"as {key} needs. {table.columns_text}"
        )
    what, remedy = f"values in {len(headers):,} columns", "use fewer steps"
    check_size(len(headers) * clock.steps, MAX_PROFILE_VALUES, what, remedy)
    timeline = Timeline(table, spec, clock, list(headers.values()))
    read = {name: timeline.read(header, kind, key) for name, header in headers.items()}
    series = {name: values for name, (values, _) in read.items()}
    units = listed(sorted({_unit_text(unit, kind) for _, unit in read.values()}))
    together = (np.sum if kind is Kind.POWER else np.mean)(list(series.values()), axis=0)
    table.note(
        f"{key}: {len(series):,} columns {units}; together {_summary(together, kind, clock)}"
    )
    if doubt := doubt_about(together, kind, None):
        table.warn(f"{key}: {doubt}")
    if spare := _number_columns(table, spec, set(headers.values())):
        spare_text = listed([shown(header) for header in spare])
        table.warn(f"{key}: these columns match no name and are not read: {spare_text}.")
    return series


def _match_names(table: Table, names: Sequence[str]) -> dict[str, str]:
    """`Load 1.1` and `Load 11` are spelt alike but for a point, and must not share a column."""
    claims: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        if header := table.find(name):
            claims.setdefault(header, []).append(name)
    matched = {}
    for header, rivals in claims.items():
        exact = [name for name in rivals if header.startswith(name)] if len(rivals) > 1 else rivals
        if len(exact) != 1:
            raise InputError(
                f"{table.name}: the column {shown(header)} fits "
                f"{listed([shown(name) for name in rivals])}. Spell it exactly like one of them."
            )
        matched[exact[0]] = header
    return matched


def _number_columns(table: Table, spec: SeriesFile, taken: set[str]) -> list[str]:
    taken = taken | set(time_columns(table, spec.time_column, taken))
    taken |= {table.column(name) for name in spec.where}
    return [
        header
        for place, header in enumerate(table.header)
        if header
        and header not in taken
        and table.holds_numbers(header)
        and not (place == 0 and holds_dates(table, header))
    ]


def _only_numbers(table: Table, spec: SeriesFile, key: str) -> str:
    found = _number_columns(table, spec, set())
    if len(found) > 1:  # a meter's number is the same long integer in every row
        meters = {h for h in found if re.fullmatch(r"\d{8,}", " ".join(set(table.samples[h])))}
        found = [header for header in found if header not in meters]
    if len(found) != 1:
        raise InputError(f"{table.name}: set `column` to say which is {key}. {table.columns_text}")
    return found[0]


def _unit_text(unit: Unit | None, kind: Kind) -> str:
    return f"in {unit.text}" if unit else f"with no unit, taken as {kind.value}"


def _summary(values: Floats, kind: Kind, clock: Clock) -> str:
    text = f"{values.min():,.6g} to {values.max():,.6g} {kind.value}, mean {values.mean():,.6g}"
    if kind is Kind.POWER:
        text += f", {values.sum() * clock.step_hours:,.1f} kWh in the horizon"
    return text


def _check_currency(
    table: Table, spec: SeriesFile, unit: Unit | None, key: str, currency: str | None
) -> None:
    wanted = currency_codes(currency)
    if unit and unit.currencies and wanted and wanted.isdisjoint(unit.currencies):
        text = f"{key} is in {unit.text}, but the scenario's currency is {currency}"
        if "scale" not in spec.model_fields_set:
            raise InputError(
                f"{table.name}: {text}. Give the exchange rate as `scale`, or change `currency`."
            )
        table.note(f"{text}; `scale` is taken as the exchange rate")
