"""A file's cells as text, before any row is known to be the header."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools, Ints, Texts
from mosaik_ev.core.errors import InputError

MAX_FILE_BYTES = 1_000_000_000
MAX_ROWS = 20_000_000
MAX_CELLS = 120_000_000

MISSING = r"(?i)^(|-+|\x{2013}|\x{2014}|n/?a|n\.a\.|n/e|#n/a|#nv|nan|nat|null|none|<na>|\\n)$"


@dataclass(frozen=True)
class Cells:
    """Rows of any length. `lines` is where each begins in the file, counted from 1."""

    rows: pa.ListArray
    lines: Ints
    form: str  # how the file was read, for the notes
    separator: str | None = None  # None where the format keeps numbers as numbers
    row_word: str = "line"
    named: bool = False  # the format says that the first row holds the names
    remarks: tuple[str, ...] = ()  # what the file says outside its rows
    doubts: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def widths(self) -> Ints:
        return np.diff(self._offsets)

    @cached_property
    def values(self) -> pa.Array:
        return pc.utf8_trim_whitespace(self.rows.flatten())

    @cached_property
    def _offsets(self) -> Ints:
        offsets = np.asarray(self.rows.offsets, dtype=np.int64)
        return np.asarray(offsets - offsets[0])

    def row(self, index: int) -> list[str]:
        return list(self.values[self._offsets[index] : self._offsets[index + 1]].to_pylist())

    def column(self, index: int, rows: Ints) -> pa.Array:
        places = pa.array(self._offsets[rows] + index, mask=self.widths[rows] <= index)
        return pc.fill_null(self.values.take(places), "")

    def filled(self, first_column: int = 0) -> Ints:
        """How many cells of each row hold something, from `first_column` on."""
        held = np.flatnonzero(np.asarray(pc.binary_length(self.values)))
        ends = self._offsets[1:]
        starts = np.minimum(self._offsets[:-1] + first_column, ends)
        return np.searchsorted(held, ends) - np.searchsorted(held, starts)

    def described(self, form: str, doubts: tuple[str, ...]) -> "Cells":
        return replace(self, form=form, doubts=doubts)


def pack(rows: Iterable[Sequence[str]], name: str) -> pa.ListArray:
    """Move rows into Arrow in batches, so that few Python strings live at once."""
    kind = pa.list_(pa.string())
    batches = [pa.array([], kind)]
    source = iter(rows)
    row_count = cell_count = 0
    while batch := list(islice(source, 500)):
        batches.append(pa.array(batch, kind))
        row_count += len(batch)
        cell_count += len(batches[-1].values)
        check_shape(name, row_count, cell_count)
    return pa.concat_arrays(batches)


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


def distinct(cells: pa.Array) -> tuple[pa.Array, Ints]:
    """The different texts, and each cell's place among them. Parsing each once is faster."""
    encoded = pc.dictionary_encode(cells)
    return encoded.dictionary, np.asarray(encoded.indices, dtype=np.int64)


def as_texts(cells: pa.Array) -> Texts:
    return np.asarray(cells.to_numpy(zero_copy_only=False), dtype=object)


def shown(text: object) -> str:
    """A cell as a message quotes it: short, and with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")
