"""Text to rows, split by the csv module at the separator that gives the best header."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import check_shape
from mosaik_ev.io.layout import HEAD_ROWS, Row, find_header

# In a tie the earlier one wins: a comma may be a decimal mark, the others cannot.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def split_text(text: str, expected: frozenset[str], name: str) -> tuple[Iterator[Row], str]:
    """Return a row of cells for each line, and the separator."""
    check_shape(name, text.count("\n"), 0)
    if comments := re.match(r"(?:#[^\n]*\n|\n){1,200}", text):  # quotes in comments may be unpaired
        text = comments[0].replace('"', "") + text[comments.end() :]
    if stated := re.match(r'(?i)"?sep=([^"\n])"?[,;\t]*\n', text):
        text, separator = text[stated.end() - 1 :], stated[1]
    else:
        separator = _separator(text[:2_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS], expected)
    if separator == " ":  # the space between a date and its time is no separator
        text = re.sub(r"(\d[-/.]\d\d?[-/.]\d{1,4}) (?=\d\d?:\d\d)", r"\1T", text)
    source = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # a quarter of StringIO's size
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    # Only quotes can make a row span lines, and following them takes time.
    return _by_line(reader, separator, name) if '"' in text else reader, separator


def _by_line(reader: Any, separator: str, name: str) -> Iterator[Row]:
    """A row that spans several lines is followed by empty ones, so that each keeps its line."""
    line, width = 1, 0
    try:
        for row in reader:
            yield row
            if reader.line_num > line:
                if _swallows_rows(row, separator, width):
                    raise csv.Error
                yield from [[]] * (reader.line_num - line)
            line, width = reader.line_num + 1, len(row)
    except csv.Error:
        raise InputError(
            f'{name}, line {line}: a quote (") opens here and does not close, or a cell is '
            "far too long. Close the quote or remove it."
        ) from None


def _separator(head: list[str], expected: frozenset[str]) -> str:
    """csv.Sniffer is misled by titles and decimal commas, so each separator is tried."""

    def score(separator: str) -> tuple[int, ...]:
        try:
            rows = list(csv.reader(head, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return ()
        return find_header([list(map(str.strip, row)) for row in rows], expected)[1]

    scores = {mark: score(mark) for mark in "\t;|," if any(mark in line for line in head)}
    if fitting := [mark for mark in scores if any(scores[mark][:2])]:
        return max(fitting, key=scores.__getitem__)
    # Any sentence has spaces, so they count only where nothing else gives columns.
    spaced = score(" ")
    return " " if spaced and all(spaced[1:3]) else max(scores, key=scores.__getitem__, default=",")


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """A cell may hold line breaks, but not what looks like whole rows of the table."""
    return any(
        line.count(separator) >= max(width - 1, 1) and any(map(str.isdigit, line))
        for cell in row
        for line in cell.split("\n")[1:]
    )
