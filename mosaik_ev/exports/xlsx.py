"""One Excel workbook of a run or a study."""

import io
import math
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from mosaik_ev.results.files import joined
from mosaik_ev.results.headline import verdict_sentence
from mosaik_ev.run_results import Results
from mosaik_ev.studies.result import Study

MAX_ROWS, MAX_COLUMNS = 1_048_575, 16_383  # Excel's, less the header and the column of offsets
MAX_CELLS = 5_000_000  # of one sheet; more take minutes to write and to open
_AS_WRITTEN = ("scenario", "settings", "overrides")  # the user's own values, which are not parsed


def workbook(results: Results | Study) -> bytes:
    """Return a workbook with the summary, and a sheet for each table that has rows.

    Times are dates on the local clock. A table that is too large is named on the summary's sheet.
    """
    if isinstance(results, Study):
        headline = results.summary["headline"]
        tables = {name: _if_it_fits([table]) for name, table in results.tables.items()}
    else:
        headline = verdict_sentence(results.summary)
        tables = {name: _if_it_fits(results.blocks(name)) for name in results.table_names}
    left_out = [
        f"The table {name} is too large for a sheet. Read it from the folder of results."
        for name, table in tables.items()
        if table is None
    ]
    summary = {"headline": headline, **({"left_out": left_out} if left_out else {})}
    book = Workbook(write_only=True)
    _add_sheet(book, "summary", ["key", "value"], _flat(summary | results.summary), width=40)
    for name, table in tables.items():
        if table is not None and len(table):
            table = _with_local_times(table)
            rows = table.astype(object).itertuples(index=False, name=None)
            _add_sheet(book, name, [str(column) for column in table.columns], rows, width=18)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def _if_it_fits(blocks: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    pieces, rows = [], 0
    for block in blocks:
        pieces.append(block)
        rows, columns = rows + len(block), len(block.columns)
        if rows and (rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS):
            return None
    return joined(pieces)


def _with_local_times(table: pd.DataFrame) -> pd.DataFrame:
    """Excel has no time zones. Where the clocks change, a last column tells the two hours apart."""
    table = table.copy()
    for name in table.select_dtypes("datetimetz"):
        local = table[name].dt.tz_localize(None)
        offset_hours = (local - table[name].dt.tz_convert(None)) / pd.Timedelta(hours=1)
        table[name] = local
        if offset_hours.nunique() > 1:
            table[f"{name}_utc_offset_hours"] = offset_hours
    return table


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a row for each value of a summary, with dotted keys for those that are nested."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _flat(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for number, inner in enumerate(value):
            yield from _flat(inner, f"{key}.{number}" if isinstance(inner, Mapping) else key)
    else:
        is_time = key.endswith(("_time", ".time", "start")) and not key.startswith(_AS_WRITTEN)
        yield key, _as_time(value) if is_time and isinstance(value, str) else value


def _as_time(text: str) -> datetime | str:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return text


def _add_sheet(
    book: Workbook, name: str, header: list[str], rows: Iterable[Iterable[Any]], width: int
) -> None:
    sheet = book.create_sheet(name[:31])
    sheet.freeze_panes = "A2"
    for number, title in enumerate(header, 1):
        sheet.column_dimensions[get_column_letter(number)].width = max(width, len(title) + 2)
    titles = [_text(sheet, title) for title in header]
    for title_cell in titles:
        title_cell.font = Font(bold=True)
    sheet.append(titles)
    for row in rows:
        sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        return _text(sheet, value) if value else None
    if pd.isna(value):
        return None
    return value.replace(tzinfo=None) if isinstance(value, datetime) else value


def _text(sheet: Any, text: str) -> Any:
    """Return a cell of text. Left to itself, openpyxl takes "=A1" for a formula."""
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
    cell.data_type = "s"
    if text.startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # it stays text when the user edits it
    return cell
