"""The scenario keys that say how any table is read, where the file leaves it open."""

import re
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from mosaik_ev.io.timezones import find_zone, zone_remedy
from mosaik_ev.io.units import Dimension, parse_unit


def _known_zone(name: str) -> str:
    if find_zone(name) is None:
        raise ValueError(
            f'{name!r} is no time zone, nor an offset like "UTC+1"; {zone_remedy(name)}'
        )
    return name


def _known_unit(text: str) -> str:
    if (unit := parse_unit(text)) is None or unit.dimension is Dimension.OTHER:
        raise ValueError(f'{text!r} is not a known unit; write it like "kW", "Wh" or "EUR/MWh"')
    return text


def _whole_date(pattern: str) -> str:
    try:
        read_back = datetime.strptime(_SOME_TIME.strftime(pattern), pattern).date()
    except (ValueError, re.error):
        read_back = None
    if read_back != _SOME_TIME.date():
        raise ValueError(
            f'{pattern!r} gives no year, month and day; write it like "%d/%m/%Y %H:%M"'
        )
    return pattern


_SOME_TIME = datetime(2025, 3, 14, 18, 30, tzinfo=UTC)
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
    date_format: Annotated[str, AfterValidator(_whole_date)] | None = Field(
        default=None,
        description='The form of unusual times, like "%y-%m-%d %H:%M". Default: recognised.',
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


class LogOptions(TableOptions):
    """How a session log or a timetable is read."""

    columns: dict[str, str | Annotated[list[str], Field(min_length=1, max_length=2)]] = Field(
        default={},
        description='Unusual headers, like { arrival = ["Day", "In"] }. "" leaves a column unread.',
    )
    units: dict[str, UnitName] = Field(
        default={}, description='Units that the headers lack, like { energy_kwh = "Wh" }.'
    )
    swapped_dates: bool = Field(
        default=False,
        description="Exchange day and month where both are 12 or less, to mend a log.",
    )
    duplicates: Literal["keep", "drop"] | None = Field(
        default=None, description="What to do with repeated sessions. Default: they are bad rows."
    )
    on_bad_rows: Literal["error", "skip"] = Field(
        "error", description="Refuse a file with bad rows, or skip, count and list them."
    )
