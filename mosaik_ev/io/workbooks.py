"""Excel workbooks to rows of text.

`pandas.read_excel` is no help: it gives 0.5 for a cell that shows 50%, 7 for 007, and an empty cell
for a formula that was never calculated.
"""

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import lru_cache
from itertools import islice
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import shown
from mosaik_ev.io.layout import HEAD_ROWS, Layout, Row, find_header, fold, lay_out
from mosaik_ev.io.units import parse_unit


def read_workbook(
    data: bytes, expected: frozenset[str], sheet: str | None, name: str
) -> tuple[Layout, str]:
    """The table and the title of the named sheet, or else of the one with the expected columns."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        title = _choose_sheet(book, expected, sheet, name)
        rows = _rows(book[title])
        if _has_uncalculated_formulas(data):
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
            rows = (
                [value or formula for value, formula in zip(*pair, strict=True)]
                for pair in zip(rows, _rows(formulas), strict=True)
            )
        layout = lay_out(rows, expected, name)
    remarks = (f"sheet {title}", *layout.remarks)
    return replace(layout, row_word="row", remarks=remarks, short=()), title


def _choose_sheet(book: Any, expected: frozenset[str], sheet: str | None, name: str) -> str:
    titles: list[str] = [page.title for page in book.worksheets]
    if sheet is not None:
        fitting = [title for title in titles if title == sheet or fold(title) == fold(sheet)]
        if not fitting:
            known = listed([shown(title) for title in titles])
            raise InputError(f"{name} has no sheet {shown(sheet)}. Set `sheet` to one of {known}.")
        return sheet if sheet in fitting else fitting[0]
    scores = {}
    for title in [title for title in titles if book[title].sheet_state == "visible"] or titles:
        head = list(islice(_rows(book[title]), HEAD_ROWS))
        scores[title] = find_header(head, expected)[1][:2]
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and any(scores[best[0]]):
        known = listed([shown(title) for title in best])
        raise InputError(f"{name}: the sheets {known} all fit. Choose one with `sheet`.")
    return best[0]


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs write a wrong size, which would hide rows
    return (list(map(_text, row)) for row in page.iter_rows())


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        return (value + timedelta(microseconds=500_000)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        pattern = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        if "%" in pattern:
            return f"{value * 100:.15g}%"
        if re.fullmatch("00+", pattern) and value == int(value):
            return f"{int(value):0{len(pattern)}}"
        if unit := _unit_of_format(cell.number_format or ""):
            return f"{value} {unit}"
    return unicodedata.normalize("NFC", str(value)).replace("\u00a0", " ").strip()


@lru_cache(maxsize=256)
def _unit_of_format(number_format: str) -> str:
    """The unit that a format such as `0.0 "kWh"` shows beside the number."""
    positive = re.sub(r"\[\$([^-\]]*)[^\]]*\]", r'"\1"', number_format.split(";")[0])
    positive = re.sub(r"\[.*?\]|[_*].", "", positive)
    if re.search(r"[0#],(?![0#])", positive):  # it shows thousands, so the unit is not the value's
        return ""
    text = "".join(map("".join, re.findall(r'"([^"]*)"|\\(.)|([$€£¥/])', positive))).strip()
    return text if parse_unit(text) else ""


def _has_uncalculated_formulas(data: bytes) -> bool:
    """Such cells have no stored value, and must not pass for empty ones."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return any(
            re.search(
                rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>|</c>)', archive.read(p)
            )
            for p in archive.namelist()
            if p.startswith("xl/worksheets/")
        )
