"""Text to cells, split by the csv module at the separator that gives the best header."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import Cells, check_shape, to_columns
from mosaik_ev.io.layout import HEAD_ROWS, find_header

# In a tie the earlier one wins: a comma may be a decimal mark, the others cannot.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def split_text(text: str, expected: frozenset[str], name: str, encoding: str) -> Cells:
    check_shape(name, text.count("\n"), 0)
    if comments := re.match(r"(?:#[^\n]*\n|\n){1,200}", text):  # whose quotes need not pair up
        text = comments[0].replace('"', "") + text[comments.end() :]
    if stated := re.match(r'(?i)"?sep=([^"\n])"?[,;\t]*\n', text):
        text, separator = text[stated.end() - 1 :], stated[1]
    else:
        separator = _separator(text[:2_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS], expected)
    if separator == " ":  # the space between a date and its time parts no columns
        text = re.sub(r"(\d[-/.]\d\d?[-/.]\d{1,4}) (?=\d\d?:\d\d)", r"\1T", text)
    source = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # a quarter of StringIO's size
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    lines: list[int] = []
    # Only quotes can make a record span lines, and following them takes time.
    records = _records(reader, separator, name, lines) if '"' in text else reader
    columns, widths = to_columns(records, name)
    form = f"{encoding} text separated by {_SEPARATORS.get(separator, repr(separator))}"
    return Cells(
        columns, np.array(lines) if lines else np.arange(len(widths)) + 1, widths, form, separator
    )


def _separator(head: list[str], expected: frozenset[str]) -> str:
    """csv.Sniffer is misled by titles and decimal commas, so each separator is tried."""
    scores: dict[str, tuple[int, ...]] = {",": ()}
    for separator in (s for s in _SEPARATORS if s == "," or any(s in line for line in head)):
        with suppress(csv.Error):
            rows = csv.reader(head, delimiter=separator, skipinitialspace=True)
            score = find_header([[cell.strip() for cell in row] for row in rows], expected)[1]
            # Any sentence has spaces, so they count only where nothing else gives columns.
            is_last_resort = not any(max(scores.values())[:2]) and all(score[1:3])
            if score > max(scores.values()) and (separator != " " or is_last_resort):
                scores[separator] = score if any(score[:2]) or separator == "," else ()
    return max(scores, key=scores.__getitem__)


def _records(reader: Any, separator: str, name: str, lines: list[int]) -> Iterator[list[str]]:
    """The line on which each record begins is appended to `lines`."""
    line, width = 1, 0
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, separator, width):
                raise csv.Error
            lines.append(line)
            line, width = reader.line_num + 1, len(row)
            yield row
    except csv.Error:
        raise InputError(
            f'{name}, line {line}: a quote (") opens here and does not close, or a cell is '
            "far too long. Close the quote or remove it."
        ) from None


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """A cell may hold line breaks, but not what looks like whole rows of the table."""
    return any(
        line.count(separator) >= max(width - 1, 1) and any(map(str.isdigit, line))
        for cell in row
        for line in cell.split("\n")[1:]
    )
