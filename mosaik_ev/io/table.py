"""A table's columns as text, numbers and times, with the line that each row came from."""

import difflib
import re
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import (
    MISSING,
    Cells,
    as_texts,
    distinct,
    matches,
    shown,
)
from mosaik_ev.io.escaping import unescape_cell
from mosaik_ev.io.headers import HeaderIndex, fold
from mosaik_ev.io.layout import Layout
from mosaik_ev.io.moments import TimeReading, read_moments
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.numbers import Numbers, parse_numbers
from mosaik_ev.io.problems import Problems
from mosaik_ev.io.units import Dimension, Unit, parse_unit, split_unit


class Table:
    """Columns are found by name, whatever the header's case, spacing or unit."""

    def __init__(
        self, name: str, cells: Cells, layout: Layout, notes: Notes, decimal: str | None = None
    ) -> None:
        self.name = name
        self.layout = layout
        self.header = layout.header
        self.lines: Ints = cells.lines[layout.body]
        self.row_word = cells.row_word
        self.notes = notes
        self._cells = cells
        self._decimal = decimal
        self._index = HeaderIndex(layout.header)

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """The start of a message about a row, such as `sessions.csv, line 3`."""
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def only(self, rows: Bools) -> "Table":
        layout = self.layout.only(rows)
        return Table(self.name, self._cells, layout, self.notes, self._decimal)

    def fitting(self, name: str) -> list[str]:
        """Every header that fits `name` as well as any other does."""
        return [self.header[place] for place in self._index.places(name)]

    def find(self, *names: str) -> str | None:
        """The header for the first of `names` that the table has."""
        for name in names:
            found = self.fitting(name)
            if len(found) > 1:
                raise InputError(
                    f"{self.name}: {shown(name)} fits {len(found)} columns "
                    f"({listed([shown(header) for header in found])}). "
                    "Give the whole name, or rename one of them."
                )
            if found:
                return found[0]
        return None

    def column(self, name: str) -> str:
        """The header for `name`, which the table must have."""
        if found := self.find(name):
            return found
        folded = {fold(header): header for header in self.header}
        near = difflib.get_close_matches(fold(name), folded, n=1)
        hint = f" Did you mean {shown(folded[near[0]])}?" if near else ""
        raise InputError(f"{self.name} has no column {shown(name)}.{hint} {self.columns_text}")

    @property
    def columns_text(self) -> str:
        names = listed([shown(header) for header in self.header if header], 30)
        return f"Its columns ({self.row_word} {self.layout.header_line or 1}) are {names}."

    def cells(self, name: str) -> pa.Array:
        unnamed = name == "" and "" in self.header  # as pandas writes its index
        return self.cells_at(self.header.index(name if unnamed else self.column(name)))

    def cells_at(self, place: int, most: int | None = None) -> pa.Array:
        return self._cells.column(place, self.layout.body[:most])

    def empty(self, name: str) -> Bools:
        """Which cells are blank, or hold a mark such as NA or a dash."""
        return matches(self.cells(name), MISSING)

    def text(self, name: str) -> Texts:
        """The cells as written, so `007` stays `007`. An empty cell is an empty string."""
        texts, places = distinct(self.cells(name))
        values = as_texts(texts)
        for place in np.flatnonzero(matches(texts, "^('|=\")")):
            quoted = re.fullmatch(r'="(\d+)"', values[place])  # keeps zeros in a spreadsheet
            values[place] = quoted[1] if quoted else unescape_cell(values[place])
        return values[places]

    def numbers(
        self, name: str, problems: Problems | None = None, unit: Unit | None = None
    ) -> Floats:
        """A column in `unit` (its header's), NaN where empty. With no unit, 50% is 0.5.

        Cells that are not numbers are refused, or else flagged in `problems` and left NaN.
        """
        header = self.column(name)
        cells = self.cells(header)
        parsed = parse_numbers(cells)
        values = parsed.read(self._decimal_mark(header, parsed))
        unit = unit or self.unit(header)
        for index, beside in enumerate(parsed.units):
            values[parsed.unit_index == index] *= _ratio(beside, unit)
        found = problems or Problems(self)
        kind = f"a number in {unit.text}" if unit and parsed.units else "a number"
        found.flag(
            np.isnan(values) & ~parsed.empty,
            lambda row: f"{header} is {shown(cells[row].as_py())}, which is not {kind}",
        )
        if problems is None:
            found.refuse()
        return values

    def times(
        self,
        name: str,
        clock: Clock,
        timezone: str | None = None,
        date_order: str | None = None,
        within: Texts | None = None,
    ) -> pd.DatetimeIndex:
        """A column of times in the clock's zone. Empty and unreadable cells are refused.

        A repeated local hour is read in the file's direction, among rows with equal `within`.
        """
        problems = Problems(self)
        reading = TimeReading(clock.timezone, clock.start, clock.end, timezone, date_order)
        moments = read_moments(self, {name: (self.column(name),)}, reading, problems)[name]
        problems.flag(moments.empty, f"{name} is empty")
        moments.flag_skipped(problems)
        problems.refuse()
        return moments.in_sequence(within).tz_convert(clock.start.tz)

    def unit(self, header: str) -> Unit | None:
        """The unit in the header, else in the text around the table."""
        if unit := split_unit(header)[1]:
            return unit
        remark = self.remark_on(header)
        return parse_unit(remark) or split_unit(remark)[1] if remark else None

    def unit_in_cells(self, header: str) -> Unit | None:
        """The unit that is written beside the numbers, if they all have the same one."""
        if not matches(self.cells(header)[:1000], r"[^\d.,eE+-]").any():
            return None
        parsed = parse_numbers(self.cells(header))
        alike = len(parsed.units) == 1 and ((parsed.unit_index == 0) | parsed.empty).all()
        return parsed.units[0] if alike else None

    def remark_on(self, header: str) -> str:
        """What a legend says of a column: `P: power (W)`, or `time in UTC, power in kW`."""
        name = re.escape(header)
        legend = re.compile(rf"^\W*{name}: (.+)|(?:^|[\s:,]){name} in ([^\s,;]+)")
        found = next(filter(None, map(legend.search, self.layout.remarks)), None)
        return (found[1] or found[2]) if found else ""

    def _decimal_mark(self, header: str, parsed: Numbers) -> str | None:
        """What settles 1.234: the user, the column, the other columns, and then the format."""
        if self._decimal or not parsed.ambiguous.any():
            return self._decimal
        marks = parsed.evident_marks or self._evident_marks
        row = int(np.argmax(parsed.ambiguous))
        cell = self.cells(header)[row].as_py()
        has_comma = matches(self.cells(header).filter(parsed.ambiguous), ",").any()
        separator = self._cells.separator
        if separator is None and not has_comma and not parsed.evident_marks:
            return "."
        if separator is None and has_comma:
            marks = marks - {"."}  # a workbook's true numbers say nothing of those typed as text
        if (
            separator == ","
            and not has_comma
            and marks != {","}
            and "," not in parsed.evident_marks
        ):
            return "."
        if len(marks) == 1:
            if ("," if has_comma else ".") not in marks:
                value = parsed.read(min(marks))[row]
                self.notes.add(self.name, f"{header}: {cell} is {value:g}, by the other numbers")
            return min(marks)
        # Spreadsheets separate by semicolons exactly where the comma is their decimal mark.
        if not marks and has_comma == (separator == ";"):
            mark = "," if has_comma else "."
            german = matches(self.cells_at(0, 1), r"^\d\d\.\d\d\.\d\d").all()
            say = self.notes.add if german == has_comma else self.notes.warn
            value = parsed.read(mark)[row]
            say(self.name, f"{header}: {cell} is read as {value:g}. If it is not, set `decimal`.")
            return mark
        raise InputError(
            f"{self.where(row)}: {header} is {shown(cell)}, which may mean "
            f"{parsed.with_point[row]:g} or {parsed.with_comma[row]:g}. "
            'Set `decimal = "."` or `decimal = ","`.'
        )

    @cached_property
    def _evident_marks(self) -> set[str]:
        marks: set[str] = set()
        for place in range(min(len(self.header), 100)):
            parsed = parse_numbers(self.cells_at(place, 5000))
            if (~np.isnan(parsed.read(None)) | parsed.empty).mean() > 0.9:
                marks |= parsed.evident_marks
        return marks


def _ratio(beside: Unit, column: Unit | None) -> float:
    """From the unit beside a number to its column's. NaN if one cannot stand for the other."""
    if column is None:
        return beside.factor if beside.dimension is Dimension.SHARE else np.nan
    if beside.dimension is column.dimension:
        return beside.factor / column.factor
    if (beside.dimension, column.dimension) == (Dimension.MONEY, Dimension.PRICE):
        return 1.0
    return np.nan
