"""The scenario keys that say how any table is read, where the file leaves it open."""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from mosaik_ev.io.files import File
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.reading import read_table
from mosaik_ev.io.table import Table
from mosaik_ev.io.timezones import find_zone, zone_remedy
from mosaik_ev.io.units import parse_unit


def _known_zone(name: str) -> str:
    if find_zone(name) is None:
        raise ValueError(
            f'{name!r} is no time zone, nor an offset like "UTC+1"; {zone_remedy(name)}'
        )
    return name


def _known_unit(text: str) -> str:
    if parse_unit(text) is None:
        raise ValueError(f'{text!r} is not a known unit; write it like "kW", "Wh" or "EUR/MWh"')
    return text


UnitName = Annotated[str, AfterValidator(_known_unit)]


class TableOptions(BaseModel):
    """How a table is read. Each key is needed only where the file does not settle the matter."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    timezone: Annotated[str, AfterValidator(_known_zone)] | None = Field(
        default=None,
        description="Zone of times without an offset. Default: the file's, else the scenario's.",
    )
    date_order: Literal["day_first", "month_first"] | None = Field(
        default=None, description="How to read dates like 01/02/2025. Default: from the evidence."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark. Default: from the file's numbers."
    )
    encoding: str | None = Field(
        default=None, description="Encoding of a text file, such as cp1250. Default: detected."
    )
    sheet: str | None = Field(
        default=None, description="Sheet of a workbook. Default: the one that has the columns."
    )


def open_table(path: File, options: TableOptions, notes: Notes, expected: Iterable[str]) -> Table:
    """Read a table with a scenario's options. The caller reports overfull rows with its own."""
    return read_table(
        path,
        notes,
        expected=expected,
        sheet=options.sheet,
        decimal=options.decimal,
        encoding=options.encoding,
        keep_overfull=True,
    )
