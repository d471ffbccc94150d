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
        description="The time zone of times without a UTC offset. The default is the one that the "
        "file states, or else the scenario's.",
    )
    date_order: Literal["day_first", "month_first"] | None = Field(
        default=None,
        description="How to read dates like 01/02/2025. By default, the other dates decide.",
    )
    date_format: Annotated[str, AfterValidator(_whole_date)] | None = Field(
        default=None,
        description='The format of unusual times, such as "%y-%m-%d %H:%M". Common formats are '
        "recognised.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None,
        description="The decimal mark. By default, the file's numbers decide. If they cannot, "
        "the decimal mark is the comma in a file separated by semicolons, and the point in any "
        "other.",
    )
    encoding: str | None = Field(
        default=None,
        description='The encoding of a text file, such as "cp1250". By default, it is detected.',
    )
    sheet: str | None = Field(
        default=None,
        description="The sheet of a workbook. The default is the one that has the columns.",
    )


class LogOptions(TableOptions):
    """How a session log or a timetable is read."""

    columns: dict[str, str | Annotated[list[str], Field(min_length=1, max_length=2)]] = Field(
        default={},
        description='The headers that are not recognised, as in `{ arrival = ["Day", "In"] }`. '
        'The value "" leaves a column unread. In a log, a column named after a key that logs do '
        "not take, such as `soc_min`, is refused unless it is left unread.",
    )
    units: dict[str, UnitName] = Field(
        default={},
        description='The units that the headers do not state, as in `{ energy_kwh = "Wh" }`.',
    )
    swapped_dates: bool = Field(
        default=False,
        description="Whether to exchange day and month where both are 12 or less. It repairs a "
        "log that a spreadsheet misread.",
    )
    duplicates: Literal["keep", "drop"] | None = Field(
        default=None,
        description="Whether to keep or drop repeated sessions. By default, they count as bad "
        "rows, except that equal rows with no vehicle, no station and no seconds in their times "
        "count as several vehicles.",
    )
    on_bad_rows: Literal["error", "skip"] = Field(
        "error", description="Whether a bad row is an error, or is skipped and listed."
    )
