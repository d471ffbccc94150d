"""From a path to a table, whatever the file's format."""

import gzip
import hashlib
import io
import zipfile
from collections import deque
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io import cells as limits
from mosaik_ev.io.cells import check_bytes, matches, shown
from mosaik_ev.io.delimited import SEPARATORS, split_text
from mosaik_ev.io.files import File
from mosaik_ev.io.layout import Layout, fold, lay_out, spellings
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import TableOptions
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.records import looks_like_json, read_json, read_parquet
from mosaik_ev.io.table import Table
from mosaik_ev.io.text import decode, is_binary
from mosaik_ev.io.workbooks import read_workbook

Reading = tuple[Layout, str, str | None]  # also how the file was read, and its separator

_recent: deque[tuple[object, frozenset[str], Reading]] = deque(maxlen=8)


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
    layout, form, separator = _load(
        data, name, frozenset(filter(None, map(fold, expected))), options
    )
    lines, overfull = layout.lines, np.zeros(len(layout.lines), dtype=bool)
    for place in layout.cells.columns[len(layout.header) :] if separator else ():
        overfull |= matches(layout.cells[place], ".")
    table = Table(name, layout.row_word, lines, overfull, layout, separator, notes, options)
    _describe(table, form)
    if not keep_overfull:
        problems = Problems(table)
        problems.flag_overfull()
        problems.refuse()
    return table


def _load(data: bytes, name: str, expected: frozenset[str], options: TableOptions) -> Reading:
    """Parse the bytes, or reuse a recent result whose header has the expected names."""
    key = (hashlib.sha256(data).digest(), options.sheet, options.encoding)
    for known, sought, reading in list(_recent):
        if known == key and expected ^ sought <= {
            s for h in reading[0].header for s in spellings(h)
        }:
            return reading
    try:
        reading = _read(_unpack(data, name), name, expected, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(
            f"{name} is damaged or not a table ({str(error)[:200]}). Save or export it again."
        ) from error
    _recent.appendleft((key, expected, reading))
    return reading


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


def _read(data: bytes, name: str, expected: frozenset[str], options: TableOptions) -> Reading:
    if data.startswith(b"PK\x03\x04"):
        layout, title = read_workbook(data, expected, options.sheet, name)
        return layout, f"Excel, sheet {shown(title)}", None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Remove `sheet`.")
    if data.startswith(b"PAR1"):
        return read_parquet(data, name), "Parquet", None
    text, encoding = decode(data, name, options.encoding)
    if is_binary(text):
        raise InputError(f"{name} is not a table. Save it as CSV, Excel (.xlsx), Parquet or JSON.")
    if looks_like_json(text):
        return read_json(text, name), f"{encoding} JSON", None
    if text.lstrip()[:14].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(f"{name} is a web page or XML, not a table. Download it as CSV.")
    rows, separator = split_text(text, expected, name)
    form = f"{encoding} text separated by {SEPARATORS.get(separator, repr(separator))}"
    return lay_out(rows, expected, name), form, separator


def _describe(table: Table, form: str) -> None:
    layout, word = table.layout, table.row_word
    text = f"{form}; {len(table):,} rows"
    if layout.header_line > 1:
        text += f" under the header in {word} {layout.header_line}"
    if layout.left_out:
        text += f"; comments, totals or footer left out: {word} {listed(layout.left_out, 2000)}"
    table.note(text)
    if not table.options.encoding and not form.startswith(("utf", "Excel", "Parquet")):
        table.warn(
            f"not UTF-8, and read as {form.split()[0]}. If names or units look wrong, set "
            '`encoding`, such as "cp1250" for central Europe.'
        )
    if layout.like_data:
        lines = listed(layout.like_data, 2000)
        table.warn(f"these rows look like data, but are not read: {word} {lines}.")
    if layout.short:
        text = (
            f"fewer cells than usual in line {listed(layout.short)}; the last are taken as empty."
        )
        table.warn(text)
