"""A table's columns as text and numbers, with the line that each row came from."""

import difflib
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import MISSING, Cells, distinct, matches, shown
from mosaik_ev.io.escaping import unescape_cell
from mosaik_ev.io.headers import HeaderIndex, fold
from mosaik_ev.io.layout import Layout
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.numbers import Numbers, parse_numbers
from mosaik_ev.io.options import TableOptions
from mosaik_ev.io.problems import Problems, Rows
from mosaik_ev.io.units import Dimension, Unit, split_unit


@dataclass(frozen=True, eq=False)
class Table(Rows):
    """Columns are found by name, whatever the header's case, spacing or unit."""

    source: Cells
    layout: Layout
    notes: Notes
    options: TableOptions

    @property
    def header(self) -> tuple[str, ...]:
        return self.layout.header

    @cached_property
    def _index(self) -> HeaderIndex:
        return HeaderIndex(self.header)

    def only(self, rows: Bools) -> "Table":
        layout = replace(self.layout, body=self.layout.body[rows])
        return replace(self, lines=self.lines[rows], overfull=self.overfull[rows], layout=layout)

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

    def cells_at(self, place: int) -> pa.Array:
        return self.source.columns[place].take(self.layout.body)

    @cached_property
    def samples(self) -> dict[str, pa.Array]:
        """Some filled cells from all over each column, which tell what it holds."""
        body = self.layout.body
        rows = np.union1d(
            body[:50], body[np.linspace(0, len(body), 250, False, dtype=int)[: len(body)]]
        )
        taken = [column.take(rows) for column in self.source.columns[: len(self.header)]]
        filled = [cells.filter(~matches(cells, MISSING)) for cells in taken]
        return dict(zip(self.header, filled, strict=True))

    def holds_numbers(self, header: str) -> bool:
        return bool((~np.isnan(parse_numbers(self.samples[header]).read(None))).any())

    def empty(self, name: str) -> Bools:
        """Which cells are blank, or hold a mark such as NA or a dash."""
        return matches(self.cells(name), MISSING)

    def text(self, name: str) -> Texts:
        """The cells as written, so `007` stays `007`. An empty cell is an empty string."""
        texts, places = distinct(self.cells(name))
        values = np.asarray(texts.to_numpy(zero_copy_only=False), dtype=object)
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
        unit = unit or split_unit(header)[1]
        for index, beside in enumerate(parsed.units):
            if beside:
                values[parsed.unit_index == index] *= _ratio(beside, unit)
        found = problems or Problems(self)
        kind = f"a number in {unit.text}" if unit and any(parsed.units) else "a number"
        found.flag(
            np.isnan(values) & ~parsed.empty,
            lambda row: f"{header} is {shown(cells[row].as_py())}, which is not {kind}",
        )
        if problems is None:
            found.refuse()
        return values

    def legend(self, header: str) -> str:
        """What the text around the table says of a column: `P: power (W)`, or `power in kW`."""
        found = next(filter(None, map(_legend_of(header).search, self.layout.remarks)), None)
        return (found[1] or found[2]) if found else ""

    @cached_property
    def general_remarks(self) -> list[str]:
        """The text around the table, less what it says of single columns."""
        remarks = [remark for remark in self.layout.remarks if "{" not in remark]
        for header in filter(None, self.header[:60] if remarks else ()):
            remarks = [_legend_of(header).sub("", remark) for remark in remarks]
        return remarks

    def _decimal_mark(self, header: str, parsed: Numbers) -> str | None:
        """What settles 1.234: the user, the column, the other columns, and then the format."""
        if self.options.decimal or not parsed.ambiguous.any():
            return self.options.decimal
        row, cells = int(np.argmax(parsed.ambiguous)), self.cells(header)
        written = "," if matches(cells.filter(parsed.ambiguous), ",").any() else "."
        separator, cell = self.source.separator, cells[row].as_py()
        marks = parsed.evident_marks or self._evident_marks
        if separator is None:  # a workbook's true numbers say nothing of those typed as text
            typed = {"."} if matches(cells, r",\d+\.").any() else marks - {"."}
            marks = typed if written == "," else parsed.evident_marks or {"."}
        elif separator == "," and written == "." and not parsed.evident_marks and marks != {","}:
            marks = {"."}
        if len(marks) == 1:
            if written not in marks:
                value = parsed.read(min(marks))[row]
                self.notes.add(self.name, f"{header}: {cell} is {value:g}, by the other numbers")
            return min(marks)
        # Spreadsheets separate by semicolons exactly where the comma is their decimal mark.
        if not marks and (written == ",") == (separator == ";"):
            german = matches(self.samples[self.header[0]][:1], r"^\d\d\.\d\d\.\d\d").any()
            say = self.notes.add if german == (written == ",") else self.notes.warn
            value = parsed.read(written)[row]
            say(self.name, f"{header}: {cell} is read as {value:g}. If it is not, set `decimal`.")
            return written
        raise InputError(
            f"{self.where(row)}: {header} is {shown(cell)}, which may mean "
            f"{parsed.with_point[row]:g} or {parsed.with_comma[row]:g}. "
            'Set `decimal = "."` or `decimal = ","`.'
        )

    @cached_property
    def _evident_marks(self) -> set[str]:
        columns = [parse_numbers(self.samples[header]) for header in self.header[:100]]
        numeric = [c for c in columns if np.isnan(c.read(None)).sum() < 0.1 * len(c.empty)]
        return {mark for column in numeric for mark in column.evident_marks}


def _legend_of(header: str) -> re.Pattern[str]:
    name = re.escape(header)
    return re.compile(rf"^\W*{name}: (.+)|(?:^|[\s:,]){name} in ([^\s,;]+)", re.IGNORECASE)


def _ratio(beside: Unit, column: Unit | None) -> float:
    """From the unit beside a number to its column's. NaN if one cannot stand for the other."""
    if column is None:
        return beside.factor if beside.dimension is Dimension.SHARE else np.nan
    if beside.dimension is column.dimension:
        return beside.factor / column.factor
    if (beside.dimension, column.dimension) == (Dimension.MONEY, Dimension.PRICE):
        return 1.0
    return np.nan
