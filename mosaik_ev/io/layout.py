"""Finding the header and the data among titles, comments, units, totals and footers."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import Cells, matches
from mosaik_ev.io.headers import fold, spellings
from mosaik_ev.io.units import parse_unit, split_unit

HEAD_ROWS = 200

_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]{0,30}([eE][-+]?\d+)?\s?%?")
_MOMENT = re.compile(
    r"(\w{2,9}\.?,? )?(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{8}[:T]\d\d|\d{1,2}:\d\d"
    r"|\d{1,2}\.?[- ][^\W\d]{3,9}\.?[- ]\d{2,4}|[^\W\d]{3,9} \d{1,2},? \d{4})[^;|\t]{0,60}"
)
_TOTAL = re.compile(
    r"(?i)((grand|sub) ?)?(totals?|totaal|totale|totalt|sum|summe|somme|gesamt(summe)?|average"
    r"|mean|avg|mittelwert|durchschnitt|min(imum)?|max(imum)?|count)\b"
)
_SUBTOTAL = re.compile(r"(?i)(sub ?)?total:?|(zwischen)?summe:?|sum:?")
_UNIT_LIKE = re.compile(
    r"(?i)[\[(].*[\])]|-+|units?|einheit|utc|local( time)?|text|id|date|time|datetime|h|min|s"
    r"|[ymdhstj]{2,4}([-/.: T][ymdhstj]{2,4})+|0-1|:?-+:?"
)


@dataclass(frozen=True)
class Layout:
    """Which rows of the cells are what."""

    header: tuple[str, ...]
    header_line: int
    body: Ints
    remarks: tuple[str, ...]  # the text around the table, which may give units and zones
    left_out: Ints  # lines under the header that hold text but no data
    overfull: Bools  # per body row: it has more cells than there are columns
    short: Bools  # per body row: it has fewer cells than the other rows
    data_above: bool

    def only(self, rows: Bools) -> "Layout":
        return replace(
            self, body=self.body[rows], overfull=self.overfull[rows], short=self.short[rows]
        )


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))


def find_header(cells: Cells, expected: frozenset[str]) -> tuple[int | None, tuple[int, ...]]:
    """The likeliest header row, and a score that says how much the cells look like a table."""
    rows = [cells.row(index) for index in range(min(len(cells), HEAD_ROWS))]
    held = [(index, list(filter(None, row))) for index, row in enumerate(rows) if any(row)]
    values = [sum(map(is_value, row[:50])) for _, row in held]
    best, best_score = None, (0, False, False, False, 0)
    for place, (index, row) in enumerate(held):
        numbered = place == 0 and not rows[index][0]  # as pandas heads unnamed columns: `,0,1`
        if (values[place] == len(row) and not numbered) or any(map(_MOMENT.fullmatch, row[:3])):
            continue
        named = len({fold(cell) for cell in row if expected.intersection(spellings(cell))})
        below = place + 1 + (place + 1 < len(held) and _is_unit_row(rows[held[place + 1][0]]))
        on_data = below < len(held) and values[below] > 0
        score = (named * (len(row) > 1), len(row) > 1, not values[place], on_data, len(row))
        if score > best_score:
            best, best_score = index, score
        if cells.named:
            break
    if best is None:
        return None, ()
    alike = sum(len(row) == len(rows[best]) for row in rows[best + 1 :])
    return best, (best_score[1], best_score[0], sum(values), alike)


def lay_out(cells: Cells, expected: frozenset[str], name: str) -> Layout:
    filled = cells.filled()
    if not filled.any():
        raise InputError(f"{name} is empty. It needs a row of column names, and data below it.")
    top = 0 if cells.named else find_header(cells, expected)[0]
    if top is None:
        raise InputError(f"{name} has no row of column names. Add one above the data.")
    header = [" ".join(cell.split()) for cell in cells.row(top)]
    header[0] = header[0].lstrip("# ") or header[0]
    rows = np.flatnonzero(filled)
    above, body = rows[rows < top], rows[rows > top]
    aside = np.array([], dtype=np.int64)
    if not cells.named:
        if len(body) and _is_unit_row(units := cells.row(body[0])):
            header, body = _with_units(header, units), body[1:]
        is_data = ~_interruptions(cells, body, top, filled)
        is_data[is_data] = ~_footer(cells, body[is_data], filled)
        body, aside = body[is_data], body[~is_data]
    widths = cells.widths[body]
    usual = min(int(np.median(widths)), len(header)) if len(body) else 0
    return Layout(
        header=tuple(header),
        header_line=int(cells.lines[top]),
        body=body,
        remarks=cells.remarks
        + tuple(", ".join(filter(None, cells.row(row)))[:1000] for row in [*above, *aside[-50:]]),
        left_out=cells.lines[aside],
        overfull=_overfull(cells, body, header),
        short=(widths < usual) & (cells.separator is not None),
        data_above=any(
            filled[row] == filled[top] > 1 and _MOMENT.fullmatch(cells.row(row)[0]) for row in above
        ),
    )


def _overfull(cells: Cells, body: Ints, header: list[str]) -> Bools:
    if cells.separator is None or cells.widths[body].max(initial=0) <= len(header):
        return np.zeros(len(body), dtype=bool)
    return np.asarray(cells.filled(len(header))[body] > 0)


def _is_unit_row(row: list[str]) -> bool:
    held = [cell for cell in row if cell]
    if any(map(is_value, held)):
        return False
    if not row[0] and any("(" in cell and split_unit(cell)[1] for cell in held):
        return True  # a second header row, like `,Power (MW)`
    fitting = sum(bool(_UNIT_LIKE.fullmatch(cell) or parse_unit(cell)) for cell in held)
    has_unit = any(len(cell) > 1 or cell in "%W-" for cell in held if _is_unit(cell))
    return has_unit and (fitting > len(held) / 2 or (fitting > 0 and len(held) == 2 < len(row)))


def _is_unit(cell: str) -> bool:
    return bool(parse_unit(cell) or re.fullmatch(r"[\[(].*[\])]|:?-+:?", cell))


def _with_units(header: list[str], units: list[str]) -> list[str]:
    units = [found.text if (found := split_unit(unit)[1]) else unit for unit in units]
    units = [unit.strip("[]()-: ") for unit in units] + [""] * len(header)
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(header, units, strict=False)]


def _interruptions(cells: Cells, body: Ints, top: int, filled: Ints) -> Bools:
    """Comments, totals, and the header again where files were joined."""
    header = cells.row(top)
    first = cells.column(0, body)
    suspects = matches(first, r"(?i)^(#|//|\\\\|sub|total|sum|zwischen)")
    if header[0]:
        suspects |= np.asarray(pc.equal(first, header[0]))
    dated = any(_has_moment(cells.row(row)) for row in body[:20])
    found = np.zeros(len(body), dtype=bool)
    for place in np.flatnonzero(suspects):
        row = cells.row(body[place])
        if _SUBTOTAL.fullmatch(row[0]) and row != header:
            found[place] = dated and not _has_moment(row)
        else:
            # `#12` may be a vehicle, and then the rest of its row holds data.
            spaced = re.match(r"(#+|//) ", row[0]) is not None
            bare = not row[0][:1].isalpha() and not any(map(is_value, row))
            bare = bare and (dated or filled[body[place]] == 1)
            found[place] = row == header or spaced or bare
    return found


def _has_moment(row: list[str]) -> bool:
    """Whether a row has a date, be it a spreadsheet's day number or Unix time."""
    return any(
        _MOMENT.fullmatch(cell) or re.fullmatch(r"[34]\d{4}([.,]\d+)?|1\d{9}(\d{3})?", cell)
        for cell in row
    )


def _footer(cells: Cells, body: Ints, filled: Ints) -> Bools:
    """Trailing text. A row that might be damaged data stays, and is reported as bad."""
    found = np.zeros(len(body), dtype=bool)
    if not len(body) or not any(map(is_value, cells.row(body[0]))):
        return found
    usual = np.median(filled[body[:HEAD_ROWS]])
    dated = _has_moment(cells.row(body[0]))
    text_so_far = True
    for place in range(len(body) - 1, max(len(body) - HEAD_ROWS, 0), -1):
        row = [cell for cell in cells.row(body[place]) if cell]
        if is_value(row[0]) or (len(row) > 2 and _has_moment(row)):
            break
        if row[0][0].isdigit() and not re.match(r"\d+ [^\W\d]{3}", row[0]):
            break
        after_space = cells.lines[body[place]] > cells.lines[body[place - 1]] + 1
        is_text = not any(map(is_value, row)) and (len(row) == 1 or len(row) < usual / 2)
        text_so_far &= bool(is_text or (dated and _TOTAL.match(row[0])))
        if len(row) > 2 and not text_so_far:
            break
        if text_so_far or (after_space and dated):
            found[place:] = True
            text_so_far = True
    return found
