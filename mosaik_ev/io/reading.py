"""From a path to a table, whatever the file's format."""

import gzip
import hashlib
import io
import zipfile
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io import cells as limits
from mosaik_ev.io.cells import Cells, check_bytes
from mosaik_ev.io.delimited import split_text
from mosaik_ev.io.files import File
from mosaik_ev.io.headers import fold, spellings
from mosaik_ev.io.layout import Layout, lay_out
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import TableOptions
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.records import looks_like_json, read_json, read_parquet
from mosaik_ev.io.table import Table
from mosaik_ev.io.text import decode, is_binary
from mosaik_ev.io.workbooks import read_workbook

_recent: deque[tuple[object, frozenset[str], Cells, Layout]] = deque(maxlen=8)


def read_table(
    file: File,
    notes: Notes,
    options: TableOptions | None = None,
    *,
    expected: Iterable[str] = (),
    keep_overfull: bool = False,
) -> Table:
    """Read CSV, Excel, Parquet or JSON, told apart by content.

    `expected` names help to find the header row. Rows with more cells than the header are refused,
    unless the caller keeps them to report along with its own findings.
    """
    options, name = options or TableOptions(), file.name
    try:
        if isinstance(file, Path):
            if not file.is_file():
                fault = "is not a file" if file.exists() else "does not exist"
                raise InputError(f"{file} {fault}. Paths are relative to the scenario file.")
            check_bytes(name, file.stat().st_size)
        notes.read(file)
        data = file.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(
            f"{file} cannot be read: {error}. Check the path and its rights."
        ) from None
    cells, layout = _load(data, name, frozenset(filter(None, map(fold, expected))), options)
    overfull = cells.filled(len(layout.header))[layout.body] * bool(cells.separator) > 0
    lines = cells.lines[layout.body]
    table = Table(name, cells.row_word, lines, overfull, cells, layout, notes, options)
    _describe(table, cells, layout)
    if not keep_overfull:
        problems = Problems(table)
        problems.flag_overfull()
        problems.refuse()
    return table


def _load(
    data: bytes, name: str, expected: frozenset[str], options: TableOptions
) -> tuple[Cells, Layout]:
    """A recent reading of the same bytes serves again if its header has all that is sought."""
    key = (hashlib.sha256(data).digest(), options.sheet, options.encoding)
    for known, sought, cells, layout in list(_recent):
        if known == key and expected ^ sought <= {s for h in layout.header for s in spellings(h)}:
            return cells, layout
    try:
        cells = _cells(_unpack(data, name), name, expected, options.sheet, options.encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(
            f"{name} is damaged or not a table ({str(error)[:200]}). Save or export it again."
        ) from error
    layout = lay_out(cells, expected, name)
    _recent.appendleft((key, expected, cells, layout))
    return cells, layout


def _unpack(data: bytes, name: str) -> bytes:
    """The content of a gzip file, or of a zip archive with one file. Workbooks stay whole."""
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(data)) as stream:
            size = 0
            while block := stream.read(min(limits.MAX_FILE_BYTES, 1 << 24)):
                size += len(block)
                check_bytes(name, size)
        data = gzip.decompress(data)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_bytes(name, sum(part.file_size for part in archive.infolist()))
            parts = [p for p in archive.namelist() if not p.endswith("/") and "__MACOSX" not in p]
            if len(parts) == 1:
                return _unpack(archive.read(parts[0]), name)
            if "xl/workbook.xml" not in parts:
                raise InputError(
                    f"{name} is not an .xlsx workbook, nor an archive of one file. "
                    "Save the table as .xlsx or CSV."
                )
    return data


def _cells(
    data: bytes, name: str, expected: frozenset[str], sheet: str | None, encoding: str | None
) -> Cells:
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, expected, sheet, name)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Remove `sheet`.")
    if data.startswith(b"PAR1"):
        return read_parquet(data, name)
    text, encoding = decode(data, name, encoding)
    if is_binary(text):
        raise InputError(f"{name} is not a table. Save it as CSV, Excel (.xlsx), Parquet or JSON.")
    if looks_like_json(text):
        return replace(read_json(text, name), form=f"{encoding} JSON")
    if text.lstrip()[:14].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(f"{name} is a web page or XML, not a table. Download it as CSV.")
    return split_text(text, expected, name, encoding)


def _describe(table: Table, cells: Cells, layout: Layout) -> None:
    word, notes = cells.row_word, table.notes
    text = f"{cells.form}; {len(table):,} rows"
    if layout.header_line > 1:
        text += f" under the header in {word} {layout.header_line}"
    if len(layout.left_out):
        text += f"; comments, totals or footer left out: {word} {listed(layout.left_out, 2000)}"
    notes.add(table.name, text)
    if not table.options.encoding and not cells.form.startswith(("utf", "Excel", "Parquet")):
        text = f"not UTF-8, and read as {cells.form.split()[0]}"
        notes.warn(table.name, f"{text}. If names or units look wrong, set `encoding`.")
    if len(layout.like_data):
        lines = listed(layout.like_data, 2000)
        notes.warn(table.name, f"these rows look like data, but are not read: {word} {lines}.")
    widths = cells.widths[layout.body]
    if cells.separator and len(table):
        usual = min(np.median(widths), len(layout.header))
        if short := listed(table.lines[widths < usual]):
            text = f"fewer cells than usual in line {short}; the last are taken as empty."
            notes.warn(table.name, text)
