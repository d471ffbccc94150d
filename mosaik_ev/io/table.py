"""A table's columns as text and numbers, with the line that each row came from."""

import difflib
import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import MISSING, TEXT, is_missing, matches, shown
from mosaik_ev.io.escaping import unescape_cell
from mosaik_ev.io.layout import Layout, fold, spellings
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.numbers import AMBIGUOUS, evident_marks, split_numbers, to_floats
from mosaik_ev.io.options import TableOptions
from mosaik_ev.io.problems import Problems, Rows
from mosaik_ev.io.units import Dimension, Unit, parse_unit, split_unit


@dataclass(frozen=True, eq=False)
class Table(Rows):
    """Columns are found by name, whatever the header's case, spacing or unit."""

    layout: Layout
    separator: str | None  # None where the format keeps numbers as numbers
    notes: Notes
    options: TableOptions

    @property
    def header(self) -> tuple[str, ...]:
        return self.layout.header

    @cached_property
    def _spelt(self) -> dict[tuple[int, str], list[str]]:
        """The headers by each of their spellings, and by how strict that spelling is."""
        found: dict[tuple[int, str], list[str]] = {}
        for header in self.header:
            for key in enumerate(spellings(header)):
                found.setdefault(key, []).append(header)
        return found

    def note(self, text: str) -> None:
        self.notes.add(self.name, text)

    def warn(self, text: str) -> None:
        self.notes.warn(self.name, text)

    def only(self, rows: Bools) -> "Table":
        layout = replace(self.layout, cells=self.layout.cells[rows].reset_index(drop=True))
        return replace(self, lines=self.lines[rows], overfull=self.overfull[rows], layout=layout)

    def fitting(self, name: str) -> list[str]:
        """Every header that fits `name` as well as any other does."""
        keys = enumerate((name.strip(), fold(name), fold(name), fold(name)))
        return next((list(self._spelt[key]) for key in keys if key[1] and key in self._spelt), [])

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

    def cells(self, name: str) -> pd.Series:
        unnamed = name == "" and "" in self.header  # as pandas writes its index
        return self.layout.cells[self.header.index(name if unnamed else self.column(name))]

    @cached_property
    def samples(self) -> dict[str, tuple[str, ...]]:
        """Some filled cells from all over each column, which tell what it holds."""
        spread = np.linspace(0, len(self), 250, False, dtype=int)[: len(self)]
        rows = np.union1d(np.arange(min(len(self), 50)), spread)
        columns = self.layout.cells.iloc[rows].to_numpy(object).T
        return {
            header: tuple(cell for cell in column if cell.lower() not in MISSING)
            for header, column in zip(self.header, columns, strict=False)
        }

    def holds_numbers(self, header: str) -> bool:
        return _share_of_numbers(self.samples[header]) > 0

    def empty(self, name: str) -> Bools:
        return is_missing(self.cells(name))

    def text(self, name: str) -> Texts:
        """The cells as written, so `007` stays `007`. An empty cell is an empty string."""
        places, texts = pd.factorize(self.cells(name))
        values = texts.to_numpy(object)
        for place in np.flatnonzero(matches(pd.Series(texts), "^('|=\")")):
            quoted = re.fullmatch(r'="(\d+)"', values[place])  # keeps zeros in a spreadsheet
            values[place] = quoted[1] if quoted else unescape_cell(values[place])
        return np.asarray(values[places])

    def numbers(
        self, name: str, problems: Problems | None = None, unit: Unit | None = None
    ) -> Floats:
        """A column in `unit` (its header's), NaN where empty. With no unit, 50% is 0.5.

        Cells that are not numbers are refused, or else flagged in `problems` and left NaN.
        """
        header = self.column(name)
        cells = self.cells(header)
        digits, beside = split_numbers(cells)
        values = to_floats(digits, self.options.decimal or self._decimal_mark(header, digits))
        unit = unit or split_unit(header)[1]
        for text, rows in beside.items():
            values[rows] *= _ratio(parse_unit(text), unit)
        if not np.isnan(values).any():
            return values
        found = problems or Problems(self)
        kind = f"a number in {unit.text}" if unit and any(map(parse_unit, beside)) else "a number"
        found.flag(
            np.isnan(values) & ~is_missing(cells),
            lambda row: f"{header} is {shown(cells[row])}, which is not {kind}",
        )
        if problems is None:
            found.refuse()
        return values

    def legend(self, header: str) -> str:
        """What the text around the table says of a column: `P: power (W)`, or `power in kW`."""
        remarks = (remark for remark in self.layout.remarks if header.lower() in remark.lower())
        found = next(filter(None, (_legend_of(header).search(text) for text in remarks)), None)
        return (found[1] or found[2]) if found else ""

    @cached_property
    def general_remarks(self) -> list[str]:
        """The text around the table, less what it says of single columns."""
        remarks = [remark for remark in self.layout.remarks if "{" not in remark]
        for header in filter(None, self.header[:60] if remarks else ()):
            remarks = [_legend_of(header).sub("", remark) for remark in remarks]
        return remarks

    def _decimal_mark(self, header: str, digits: pd.Series) -> str | None:
        """What settles 1.234: its own column, the other columns, and then the format."""
        if not (ambiguous := matches(digits, AMBIGUOUS)).any():
            return None
        row, separator = int(np.argmax(ambiguous)), self.separator
        cell, written = (
            digits[row],
            "," if matches(digits, AMBIGUOUS.replace(".,", ",")).any() else ".",
        )
        value = {
            mark: float(cell.replace(",", ".")) * (1 if mark in cell else 1000) for mark in ".,"
        }
        own = evident_marks(digits)
        marks = own or self._evident_marks
        if separator is None:  # a workbook's true numbers say nothing of those typed as text
            typed = {"."} if matches(digits, r",\d+\.").any() else marks - {"."}
            marks = typed if written == "," else own or {"."}
        elif separator == "," and written == "." and not own and marks != {","}:
            marks = {"."}
        if len(marks) == 1:
            if written not in marks:
                text = f"{header}: {cell} is {value[min(marks)]:g}, by the other numbers"
                self.note(text)
            return min(marks)
        # Spreadsheets separate by semicolons exactly where the comma is their decimal mark.
        if not marks and (written == ",") == (separator == ";"):
            german = matches(self.samples[self.header[0]][:1], r"^\d\d\.\d\d\.\d\d").any()
            say = self.note if german == (written == ",") else self.warn
            text = f"{header}: {cell} is read as {value[written]:g}. If it is not, set `decimal`."
            say(text)
            return written
        raise InputError(
            f"{self.where(row)}: {header} is {shown(cell)}, which may mean {value['.']:g} or "
            f'{value[","]:g}. Set `decimal = "."` or `decimal = ","`.'
        )

    @cached_property
    def _evident_marks(self) -> set[str]:
        numeric = (s for s in list(self.samples.values())[:100] if _share_of_numbers(s) > 0.9)
        cells = pd.Series([cell for sample in numeric for cell in sample], dtype=TEXT)
        return evident_marks(split_numbers(cells)[0])


@lru_cache(maxsize=256)
def _share_of_numbers(sample: tuple[str, ...]) -> float:
    digits, beside = split_numbers(pd.Series(sample, dtype=TEXT))
    valid = ~np.isnan(to_floats(digits))
    for text, rows in beside.items():
        valid[rows] &= parse_unit(text) is not None
    return float(valid.sum() / max(len(sample), 1))


def _legend_of(header: str) -> re.Pattern[str]:
    name = re.escape(header)
    return re.compile(rf"^\W*{name}: (.+)|(?:^|[\s:,]){name} in ([^\s,;]+)", re.IGNORECASE)


def _ratio(beside: Unit | None, column: Unit | None) -> float:
    """From the unit beside a number to its column's. NaN if one cannot stand for the other."""
    if beside is None:
        return np.nan
    if column is None:
        return beside.factor if beside.dimension is Dimension.SHARE else np.nan
    if beside.dimension is column.dimension:
        return beside.factor / column.factor
    if (beside.dimension, column.dimension) == (Dimension.MONEY, Dimension.PRICE):
        return 1.0
    return np.nan
