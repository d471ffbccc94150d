"""Finding the header and the data among titles, comments, units, totals and footers."""

import re
from dataclasses import dataclass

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
    """Which rows of the cells are what."""

    header: tuple[str, ...]
    header_line: int
    body: Ints
    remarks: tuple[str, ...]  # the text around the table, which may give units and zones
    left_out: Ints  # lines under the header that hold no data
    like_data: Ints  # lines that are not read although they have the shape of data


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))


def find_header(
    rows: list[list[str]], expected: frozenset[str]
) -> tuple[int | None, tuple[int, ...]]:
    """The likeliest header row, and a score that says how much the rows look like a table."""
    held = [(index, list(filter(None, row))) for index, row in enumerate(rows) if any(row)]
    values = [sum(map(is_value, row[:50])) for _, row in held]
    best, best_score = None, (0, False, False, False, False, 0)
    for place, (index, row) in enumerate(held):
        numbered = place == 0 and not rows[index][0]  # as pandas heads unnamed columns: `,0,1`
        if (values[place] == len(row) and not numbered) or any(map(_MOMENT.fullmatch, row[:3])):
            continue
        named = len({fold(cell) for cell in row if expected.intersection(spellings(cell))})
        below = place + 1 + (place + 1 < len(held) and _is_unit_row(rows[held[place + 1][0]]))
        on_data = below < len(held) and values[below] > 0
        # Names over one row of parameters are soon followed by the table's own header.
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


def lay_out(cells: Cells, expected: frozenset[str], name: str) -> Layout:
    filled = cells.filled()
    held = np.flatnonzero(filled)
    if not len(held):
        raise InputError(f"{name} is empty. It needs a row of column names, and data below it.")
    head = cells.rows(held[: 1 if cells.named else HEAD_ROWS])
    top = 0 if cells.named else find_header(head, expected)[0]
    if top is None:
        raise InputError(f"{name} has no row of column names. Add one above the data.")
    header = [" ".join(cell.split()) for cell in head[top][: cells.widths[held[top]]]]
    header[0] = header[0].lstrip("# ") or header[0]
    above, body = head[:top], held[top + 1 :]
    if len(head) > top + 1 and _is_unit_row(head[top + 1]):
        header, body = _with_units(header, head[top + 1]), body[1:]
    elif top and _stands_over(above[-1], header):
        header = _with_units(header, above.pop())
    is_data = np.ones(len(body), dtype=bool)
    if len(body) and not cells.named:
        is_data = ~_interruptions(cells, body, head[top])
        is_data[is_data] = ~_footer(cells, body[is_data], filled)
    aside = body[~is_data]
    unread = np.append(held[: len(above)], aside)
    shapes = set(map(_shape, cells.rows(body[is_data][:20])))
    like_data = [_is_dated(row) and _shape(row) in shapes for row in cells.rows(unread)]
    return Layout(
        header=tuple(header),
        header_line=int(cells.lines[held[top]]),
        body=body[is_data],
        remarks=cells.remarks + _remarks(above) + _remarks(cells.rows(aside[-50:])),
        left_out=cells.lines[aside],
        like_data=cells.lines[unread[np.array(like_data, dtype=bool)]],
    )


def _remarks(rows: list[list[str]]) -> tuple[str, ...]:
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


def _is_unit_row(row: list[str]) -> bool:
    held = [cell for cell in row if cell]
    if any(map(is_value, held)):
        return False
    if not row[0] and any("(" in cell and split_unit(cell)[1] for cell in held):
        return True  # a second header row, like `,Power (MW)`
    units = [cell for cell in held if parse_unit(cell) or re.fullmatch(r"[\[(].*|:?-+:?", cell)]
    fitting = sum(cell in units or bool(_UNIT_LIKE.fullmatch(cell)) for cell in held)
    has_unit = any(len(cell) > 1 or cell == "W" or not cell.isalpha() for cell in units)
    return has_unit and (fitting > len(held) / 2 or len(held) == 2 < len(row))


def _stands_over(row: list[str], header: list[str]) -> bool:
    """Whether a row above the header gives each column's unit. `Unit,kWh` speaks for all."""
    return not any(row[len(header) :]) and _is_unit_row(row) and sum(map(bool, row[1:])) > 1


def _with_units(header: list[str], units: list[str]) -> list[str]:
    units = [found.text if (found := split_unit(unit)[1]) else unit for unit in units]
    units = [unit.strip("[]()-: ") for unit in units]
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(header, units, strict=False)]


def _interruptions(cells: Cells, body: Ints, header: list[str]) -> Bools:
    """Comments, totals, and the header again where files were joined."""
    first = cells.columns[0].take(body)
    found = matches(first, r"(?i)^(#|//|\\\\|sub|total|sum|zwischen)")
    if header[0]:
        found |= np.asarray(pc.equal(first, header[0]))
    others = cells.rows(body[~found][:20])
    dated = any(map(_is_dated, others or cells.rows(body[:20])))
    first_is_time = bool(others and _MOMENT.fullmatch(others[0][0]))

    def interrupts(row: list[str]) -> bool:
        if row == header or row[0][0].isalpha():
            return row == header or bool(
                _SUBTOTAL.fullmatch(row[0]) and dated and not _is_dated(row)
            )
        # `# 12` may be a vehicle, and then the rest of its row holds data.
        is_remark = re.match(r"(#+|//) ", row[0]) and (first_is_time or not any(_shape(row)[1:]))
        return bool(is_remark or not (any(map(is_value, row)) or (any(row[1:]) and not dated)))

    found[found] = [interrupts(row) for row in cells.rows(body[found])]
    return found


def _is_dated(row: list[str]) -> bool:
    texts = (cell.lstrip("#/ ") for cell in row)
    return any(_MOMENT.fullmatch(text) or _DAY_NUMBER.fullmatch(text) for text in texts)


def _shape(row: list[str]) -> tuple[bool, ...]:
    """Which cells hold numbers or times, behind any mark of a comment."""
    return tuple(is_value(cell.lstrip("#/ ")) for cell in row)


def _footer(cells: Cells, body: Ints, filled: Ints) -> Bools:
    """Trailing text. A row that might be damaged data stays, and is reported as bad."""
    found = np.zeros(len(body), dtype=bool)
    if not len(body) or not any(map(is_value, first := cells.rows(body[:1])[0])):
        return found
    usual, dated = np.median(filled[body[:HEAD_ROWS]]), _is_dated(first)
    text_so_far = True
    for place in range(len(body) - 1, max(len(body) - HEAD_ROWS, 0), -1):
        row = list(filter(None, cells.rows(body[place : place + 1])[0]))
        counts = row[0][0].isdigit() and not re.match(r"\d+ [^\W\d]{3}", row[0])
        if counts or is_value(row[0]) or (len(row) > 2 and _is_dated(row)):
            break
        after_space = cells.lines[body[place]] > cells.lines[body[place - 1]] + 1
        is_text = not any(map(is_value, row)) and (len(row) == 1 or len(row) < usual / 2)
        text_so_far &= bool(is_text or (dated and _TOTAL.match(row[0])))
        if len(row) > 2 and not text_so_far:
            break
        if text_so_far or (after_space and dated):
            found[place:], text_so_far = True, True
    return found
