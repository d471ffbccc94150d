"""Finding the header and the data among titles, comments, units, totals and footers."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from statistics import median

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import check_shape, matches
from mosaik_ev.io.units import parse_unit, split_unit

HEAD_ROWS = 200

Row = list[str]

_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]{0,30}([eE][-+]?\d+)?\s?%?")
_MOMENT = re.compile(
    r"(\w{2,9}\.?,? )?(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{8}[:T]\d\d|\d{1,2}:\d\d"
    r"|\d{1,2}\.?[- ][^\W\d]{3,9}\.?[- ]\d{2,4}|[^\W\d]{3,9} \d{1,2},? \d{4})[^;|\t]{0,80}"
)
_DAY_NUMBER = re.compile(r"[34]\d{4}([.,]\d+)?|1\d{9}(\d{3})?")  # of a spreadsheet, or Unix time
_TOTAL = re.compile(
    r"(?i)((grand|sub) ?)?(totals?|totaal|totale|totalt|sum|summe|somme|gesamt(summe)?|average"
    r"|mean|avg|mittelwert|durchschnitt|min(imum)?|max(imum)?|count)\b"
)
_SUBTOTAL = re.compile(r"(?i)((sub ?)?total|(zwischen)?summe|sum):?")
_UNIT_LIKE = re.compile(
    r"(?i)[\[(].*[\])]|units?|einheit|utc|local( time)?|text|id|date|time|datetime|h|min|s"
    r"|[ymdhstj]{2,4}([-/.: T][ymdhstj]{2,4})+|0-1|:?-+:?"
)


@dataclass(frozen=True)
class Layout:
    """A table's data, and what its file holds around them."""

    header: tuple[str, ...]
    cells: pd.DataFrame  # trimmed text, with the columns numbered from 0
    lines: Ints  # where each row begins in the file
    row_word: str = "line"
    header_line: int = 0
    remarks: tuple[str, ...] = ()  # the text around the table, which may give units and zones
    left_out: tuple[int, ...] = ()  # lines under the header that hold no data
    like_data: tuple[int, ...] = ()  # lines that are not read although they have the shape of data
    short: tuple[int, ...] = ()  # lines with fewer cells than usual


@lru_cache(maxsize=65536)
def fold(name: str) -> str:
    """Only the letters and digits, in lower case: `Max. Charge (kW)` is `maxchargekw`."""
    plain = unicodedata.normalize("NFKD", name.casefold())
    # A mark between two digits is kept, or `Load 1.1` would be `Load 11`.
    return re.sub(r"(?<=\d)([\W_]+)(?=\d)|[\W_]+", lambda gap: "." if gap[1] else "", plain)


@lru_cache(maxsize=65536)
def spellings(header: str) -> tuple[str, ...]:
    """A header's spellings, the strictest first: as written, folded, and without its unit."""
    before_bracket = re.split(r"[\[(]", header)[0]
    return header, fold(header), fold(before_bracket), fold(split_unit(header)[0])


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))


def find_header(rows: list[Row], expected: frozenset[str]) -> tuple[int | None, tuple[int, ...]]:
    """The likeliest header row, and a score that says how much the rows look like a table."""
    held = [(index, list(filter(None, row))) for index, row in enumerate(rows) if any(row)]
    values = [sum(map(is_value, row[:50])) for _, row in held]
    best, best_score = None, (0, False, False, False, False, 0)
    for place, (index, row) in enumerate(held):
        numbered = place == 0 and not rows[index][0]  # pandas numbers unnamed columns: `,0,1`
        if (values[place] == len(row) and not numbered) or any(map(_MOMENT.fullmatch, row[:3])):
            continue
        named = len({fold(cell) for cell in row if expected.intersection(spellings(cell))})
        below = place + 1 + (place + 1 < len(held) and _is_unit_row(rows[held[place + 1][0]]))
        on_data = below < len(held) and values[below] > 0
        # A row of parameters may have names above it. The table's own header follows soon.
        following = range(below, min(below + 3, len(held)))
        on_more = all(values[n] or held[n][1] == row or len(held[n][1]) < 2 for n in following)
        wide = len(row) > 1
        score = (named * wide, wide, not values[place], on_data, on_more, len(row))
        if score > best_score:
            best, best_score = index, score
    if best is None:
        return None, ()
    alike = sum(len(row) == len(rows[best]) for row in rows[best + 1 :])
    return best, (best_score[1], best_score[0], sum(values), alike)


def lay_out(source: Iterator[Row], expected: frozenset[str], name: str) -> Layout:
    """Split a file's rows, one for each line, into the header, the data and the rest."""
    rows, widths = _filled_rows(source, name)
    head = _lists(rows.head(HEAD_ROWS))
    if (top := find_header(head, expected)[0]) is None:
        raise InputError(f"{name} has no row of column names. Add one above the data.")
    header = [" ".join(cell.split()) for cell in head[top][: widths[top]]]
    header[0] = header[0].lstrip("# ") or header[0]
    above, body = head[:top], rows.iloc[top + 1 :]
    if len(head) > top + 1 and _is_unit_row(head[top + 1]):
        header, body = _with_units(header, head[top + 1]), body.iloc[1:]
    elif top and _stands_over(above[-1], header):
        header = _with_units(header, above.pop())
    aside = _interruptions(body, head[top])
    body = body.drop(list(aside)) if aside else body
    sample = _lists(body.head(HEAD_ROWS))
    footer = _footer(body.tail(HEAD_ROWS), sample)
    aside, body = dict(sorted((aside | footer).items())), body.iloc[: len(body) - len(footer)]
    shapes = set(map(_shape, sample[: min(len(body), 20)]))
    unread = dict(zip(rows.index, above, strict=False)) | aside
    widths = widths[rows.index.searchsorted(body.index)]
    usual = min(np.median(widths), len(header)) if len(body) else 0
    return Layout(
        header=tuple(header),
        cells=body.set_axis(range(len(body)), copy=False),
        lines=body.index.to_numpy(),
        header_line=int(rows.index[top]),
        remarks=_remarks(above) + _remarks(list(aside.values())[-50:]),
        left_out=tuple(aside),
        like_data=tuple(n for n, row in unread.items() if _is_dated(row) and _shape(row) in shapes),
        short=tuple(body.index[widths < usual]),
    )


def _filled_rows(source: Iterator[Row], name: str) -> tuple[pd.DataFrame, Ints]:
    """The trimmed cells by line, and how many each row had. `pandas.read_csv` tells neither."""
    batches, count, width = [pa.array([], pa.list_(pa.string()))], 0, 1
    while batch := list(islice(source, 250)):  # small batches avoid garbage collection
        count, width = count + len(batch), max(width, *map(len, batch))
        check_shape(name, count, count * width)
        batches.append(pa.array(batch, batches[0].type))
    ragged = pa.concat_arrays(batches)
    widths, firsts = np.asarray(ragged.value_lengths()), np.asarray(ragged.offsets)[:-1]
    cells = pc.utf8_trim_whitespace(ragged.values)
    columns = [
        cells.take(pa.array(firsts + n, mask=widths <= n)).fill_null("") for n in range(width)
    ]
    filled = np.any([np.asarray(pc.binary_length(column)) for column in columns], axis=0)
    if not filled.any():
        raise InputError(f"{name} is empty. It needs a row of column names, and data below it.")
    rows = pd.DataFrame(
        dict(enumerate(map(pd.arrays.ArrowExtensionArray, columns))), range(1, count + 1)
    )
    return (rows, widths) if filled.all() else (rows[filled], widths[filled])


def _lists(rows: pd.DataFrame) -> list[Row]:
    return list(rows.to_numpy().tolist())


def _remarks(rows: list[Row]) -> tuple[str, ...]:
    """Each row as a line of text. A row of names over a row of values gives `name: value`."""
    held = [list(filter(None, row)) for row in rows]
    remarks: list[str] = []
    for place, row in enumerate(held):
        names = held[place - 1] if place else []
        stacked = len(row) > 2 or any(re.search("(?i)zone|unit|uom", name) for name in names[1:])
        if stacked and len(names) == len(row) and not any(map(is_value, names)):
            pairs = zip(rows[place - 1], rows[place], strict=True)
            remarks[-1:] = [f"{name}: {value}" for name, value in pairs if value]
        else:
            remarks.append(", ".join(row))
    return tuple(remark[:1000] for remark in remarks)


def _is_unit_row(row: Row) -> bool:
    held = [cell for cell in row if cell]
    if any(map(is_value, held)):
        return False
    if not row[0] and any("(" in cell and split_unit(cell)[1] for cell in held):
        return True  # a second header row, like `,Power (MW)`
    units = [cell for cell in held if parse_unit(cell) or re.fullmatch(r"[\[(].*|:?-+:?", cell)]
    fitting = sum(cell in units or bool(_UNIT_LIKE.fullmatch(cell)) for cell in held)
    has_unit = any(len(cell) > 1 or cell == "W" or not cell.isalpha() for cell in units)
    return has_unit and (fitting > len(held) / 2 or len(held) == 2 < len(row))


def _stands_over(row: Row, header: Row) -> bool:
    """Whether a row above the header gives each column's unit. `Unit,kWh` applies to all."""
    return not any(row[len(header) :]) and _is_unit_row(row) and sum(map(bool, row[1:])) > 1


def _with_units(header: Row, row: Row) -> Row:
    texts = (unit.text if (unit := split_unit(cell)[1]) else cell for cell in row)
    pairs = zip(header, (text.strip("[]()-: ") for text in texts), strict=False)
    return [f"{name} [{unit}]" if unit else name for name, unit in pairs]


def _interruptions(rows: pd.DataFrame, header: Row) -> dict[int, Row]:
    """Find the lines of comments, totals, and headers repeated where files were joined."""
    again = f"|^{re.escape(header[0])}$" if header[0] else ""
    suspect = matches(rows[0], r"^(?i:#|//|\\\\|sub|total|sum|zwischen)" + again)
    if not suspect.any():
        return {}
    others = _lists(rows.iloc[np.flatnonzero(~suspect)[:20]])
    dated = any(map(_is_dated, others or _lists(rows.head(20))))
    first_is_time = bool(others and _MOMENT.fullmatch(others[0][0]))

    def interrupts(row: Row) -> bool:
        if row[0][0].isalpha():
            return bool(_SUBTOTAL.fullmatch(row[0]) and dated and not _is_dated(row))
        # `# 12` may be a vehicle, and then the rest of its row holds data.
        is_remark = re.match(r"(#+|//) ", row[0]) and (first_is_time or not any(_shape(row)[1:]))
        return bool(is_remark or not (any(map(is_value, row)) or (any(row[1:]) and not dated)))

    suspects = zip(rows.index[suspect], _lists(rows[suspect]), strict=True)
    return {line: row for line, row in suspects if row == header or interrupts(row)}


def _is_dated(row: Row) -> bool:
    texts = (cell.lstrip("#/ ") for cell in row)
    return any(_MOMENT.fullmatch(text) or _DAY_NUMBER.fullmatch(text) for text in texts)


def _shape(row: Row) -> tuple[bool, ...]:
    """Which cells hold numbers or times, behind any mark of a comment."""
    return tuple(is_value(cell.lstrip("#/ ")) for cell in row)


def _footer(tail: pd.DataFrame, head: list[Row]) -> dict[int, Row]:
    """Find the footer's lines. A row that might be damaged data is kept and reported."""
    if not head or not any(map(is_value, head[0])):
        return {}
    usual, dated = median(sum(map(bool, row)) for row in head), _is_dated(head[0])
    rows = dict(zip(tail.index, _lists(tail), strict=True))
    lines = list(reversed(rows))
    length, text_so_far = 0, True
    for place, line in enumerate(lines[:-1], 1):
        row = list(filter(None, rows[line]))
        counts = row[0][0].isdigit() and not re.match(r"\d+ [^\W\d]{3}", row[0])
        if counts or is_value(row[0]) or (len(row) > 2 and _is_dated(row)):
            break
        is_text = not any(map(is_value, row)) and (len(row) == 1 or len(row) < usual / 2)
        text_so_far &= bool(is_text or (dated and _TOTAL.match(row[0])))
        if len(row) > 2 and not text_so_far:
            break
        if text_so_far or (dated and line > lines[place] + 1):  # as after an empty line
            length, text_so_far = place, True
    return {line: rows[line] for line in lines[:length]}
