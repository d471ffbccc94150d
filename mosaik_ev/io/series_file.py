"""A series from a file: its keys, and the rows that they choose."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from pydantic import Field

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io import Table, read_table
from mosaik_ev.io.cells import shown
from mosaik_ev.io.keys import named_file
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.objects import FileName
from mosaik_ev.io.time_axis import TIME_NAMES
from mosaik_ev.io.timeline import SeriesOptions


class SeriesFile(SeriesOptions):
    """A column of a table. Each value holds from its stamp until the next."""

    file: FileName = Field(description="The table, relative to the scenario file.")
    column: str | None = Field(
        default=None, description="Its header, with or without the unit. Default: the only numbers."
    )


def open_series(spec: SeriesFile, folder: Path, notes: Notes, columns: Sequence[str]) -> Table:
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
