"""A file's cells as columns of text, before any row is known to be the header."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.core.errors import InputError

MAX_FILE_BYTES = 1_000_000_000
MAX_ROWS = 20_000_000
MAX_CELLS = 120_000_000

MISSING = r"(?i)^(|-+|\x{2013}|\x{2014}|n/?a|n\.a\.|n/e|#n/a|#nv|nan|nat|null|none|<na>|\\n)$"


@dataclass(frozen=True)
class Cells:
    """Columns are Arrow arrays, which hold and search a million texts at little cost."""

    columns: list[pa.Array]
    lines: Ints  # where each row begins in the file
    widths: Ints  # how many cells each row had
    form: str  # how the file was read, for the notes
    separator: str | None = None  # None where the format keeps numbers as numbers
    row_word: str = "line"
    named: bool = False  # the format says that the first row holds the names
    remarks: tuple[str, ...] = ()  # what the file says outside its rows

    def rows(self, places: Ints) -> list[list[str]]:
        columns = (column.take(places).to_pylist() for column in self.columns)
        return [list(row) for row in zip(*columns, strict=True)]

    def filled(self, first_column: int = 0) -> Ints:
        """How many cells of each row hold something, from `first_column` on."""
        counts = np.zeros(len(self.lines), dtype=np.int64)
        for column in self.columns[first_column:]:
            counts += np.asarray(pc.binary_length(column)) > 0
        return counts


def to_columns(rows: Iterable[Sequence[str]], name: str) -> tuple[list[pa.Array], Ints]:
    """Rows of any length as trimmed and padded columns, and each row's length."""
    texts, source, width = [pa.array([], pa.string())], iter(rows), 1
    lengths: list[int] = []
    while batch := list(islice(source, 250)):  # so few that the garbage collector stays idle
        texts.append(pa.array(list(chain.from_iterable(batch)), pa.string()))
        lengths += map(len, batch)
        width = max(width, *lengths[-len(batch) :])
        check_shape(name, len(lengths), len(lengths) * width)
    values, widths = pc.utf8_trim_whitespace(pa.concat_arrays(texts)), np.array(lengths, np.int64)
    firsts = np.cumsum(widths) - widths
    places = (pa.array(firsts + place, mask=widths <= place) for place in range(width))
    return [values.take(cells).fill_null("") for cells in places], widths


def check_bytes(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_FILE_BYTES // 10**6:,} MB. "
            "Keep only the period and the columns that you need."
        )


def check_shape(name: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{name} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Keep only the period and the columns that you need."
        )


def matches(cells: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=bool)


def extract(cells: pa.Array, pattern: str) -> list[pa.Array]:
    """Each named group of the pattern, empty where it or the pattern does not match."""
    return [part.fill_null("") for part in pc.extract_regex(cells, pattern).flatten()]


def distinct(cells: pa.Array) -> tuple[pa.Array, Ints]:
    """The different texts, and each cell's place among them. Parsing each once is faster."""
    encoded = pc.dictionary_encode(cells)
    return encoded.dictionary, np.asarray(encoded.indices, dtype=np.int64)


def shown(text: object) -> str:
    """A cell as a message quotes it: short, and with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")
