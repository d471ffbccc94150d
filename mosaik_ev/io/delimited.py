"""Text to cells: finding the separator, and splitting lines at it."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import Cells, check_shape, pack
from mosaik_ev.io.layout import HEAD_ROWS, find_header

# In a tie the earlier one wins: a comma may be a decimal mark, the others cannot.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}


def split_text(text: str, expected: frozenset[str], name: str) -> Cells:
    # A comment's quotes need not pair up.
    if comments := re.match(r"(?:#[^\n]*\n|\n){1,200}", text):
        text = comments[0].replace('"', "") + text[comments.end() :]
    if stated := re.match(r'(?i)"?sep=(.)"?[,;\t]*\n', text):
        return _split(text[stated.end() - 1 :], stated[1].replace('"', ","), name)
    head = "\n".join(text[:2_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS])
    scores = {
        separator: find_header(_split(head, separator, name, trial=True), expected)[1]
        for separator in _SEPARATORS
        if separator in head
    }
    best = max(scores, key=scores.__getitem__, default=",")
    if not any(scores.get(best, ())[:2]) and " " in head:
        spaced = find_header(_split(_tabs_for_spaces(head), "\t", name, trial=True), expected)[1]
        if spaced and spaced[1] and spaced[2]:
            return _split(_tabs_for_spaces(text), "\t", name).described("spaces", ())
    return _split(text, best, name)


def _tabs_for_spaces(text: str) -> str:
    """Columns aligned with spaces. The space between a date and its time stays."""
    text = re.sub(r"(\d[-/.]\d\d?[-/.]\d{1,4}) (?=\d\d?:\d\d)", r"\1T", text)
    return re.sub(r" +", "\t", re.sub(r"(?m)^ +", "", text))


def _split(text: str, separator: str, name: str, *, trial: bool = False) -> Cells:
    form = _SEPARATORS.get(separator, repr(separator))
    line_count = text.count("\n") + 1
    check_shape(name, line_count, line_count + text.count(separator))
    if '"' not in text:
        lines = pc.split_pattern(pa.array([text], pa.string()), "\n").flatten()
        return Cells(pc.split_pattern(lines, separator), np.arange(line_count) + 1, form, separator)
    starts: list[int] = []
    rows = pack(_records(text, separator, name, starts, trial), name)
    return Cells(rows, np.array(starts, dtype=np.int64), form, separator)


def _records(
    text: str, separator: str, name: str, starts: list[int], trial: bool
) -> Iterator[list[str]]:
    """Records with quotes. The line on which each begins is appended to `starts`."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ")
    line, width = 1, 0
    try:
        for row in reader:
            if reader.line_num > line and not trial and _swallows_rows(row, separator, width):
                raise csv.Error
            starts.append(line)
            line, width = reader.line_num + 1, max(width, len(row))
            yield row
    except csv.Error:
        if not trial:
            raise InputError(
                f'{name}, line {line}: a quote (") opens here and does not close. '
                "Close it or remove it."
            ) from None


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """A cell may hold line breaks, but not what looks like whole rows of the table."""
    return any(
        line.count(separator) >= max(width - 1, 1) and any(map(str.isdigit, line))
        for cell in row
        for line in cell.split("\n")[1:]
    )
