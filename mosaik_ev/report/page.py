"""What a report is made of. All text in these objects is plain text, never markup."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.report.quantities import Quantity

Tone = Literal["pass", "fail", "neutral"]
Figure = dict[str, Any]
"""A plotly figure as plain data: `data`, `layout` and perhaps `frames`."""


@dataclass(frozen=True)
class Chart:
    name: str  # its key among the figures, and its anchor in the page
    title: str
    figure: Figure  # from `Plot.figure()`, which keeps users' names from being read as markup
    note: str = ""


@dataclass(frozen=True)
class Link:
    """Leads to a row of a `Lookup`."""

    lookup: str  # its name
    row: int  # in its frame's index


@dataclass(frozen=True, eq=False)
class Table:
    """A column named as in the results gets that quantity's label, unit and decimals."""

    title: str
    frame: pd.DataFrame
    note: str = ""
    most_rows: int = 200
    folded: bool = False  # shown on a click
    links: Sequence[Link | None] = ()  # for the first cell of each row


@dataclass(frozen=True, eq=False)
class Curve:
    """One line of a lookup's figure, for each row that has curves."""

    label: str  # markup that begins its line of a hover
    quantity: Quantity
    values: Floats  # rows by intervals, or by one column if they are constant
    missing: Sequence[str]  # for each interval, what a hover says in place of a value


@dataclass(frozen=True, eq=False)
class Curves:
    figure: Figure  # its first traces are empty, and take the `lines` of the chosen row
    lines: Sequence[Curve]
    note: str = ""


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table to search and sort. Choosing a row shows its curves and details."""

    name: str
    title: str
    frame: pd.DataFrame  # the first column names a row, and the rows that matter most come first
    curves: Curves | None  # of the first rows
    note: str = ""
    details: Table | None = None  # its index is that of the rows to which they belong


@dataclass(frozen=True)
class Fact:
    key: str  # as in summary.json; it gives the label and the unit
    value: float | None
    detail: str = ""
    failed: bool = False


@dataclass(frozen=True)
class Facts:
    """Figures in large type."""

    items: Sequence[Fact]


@dataclass(frozen=True)
class Remarks:
    """A list of sentences. It is left out if there is none."""

    title: str
    sentences: Sequence[str]


Block = str | Chart | Table | Lookup | Facts | Remarks
"""A string is a paragraph."""


@dataclass(frozen=True)
class Section:
    """It is left out if it has no block."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    answer: str  # the verdict, in a sentence
    sections: Sequence[Section]
    subtitle: str = ""
    tone: Tone = "neutral"
    reasons: Sequence[str] = ()  # sentences that belong to the answer
    opening: Sequence[Block] = ()  # what comes before the first section
    currency: str = ""

    def blocks(self) -> Iterator[Block]:
        yield from self.opening
        for section in self.sections:
            yield from section.blocks

    def charts(self) -> Iterator[Chart]:
        return (block for block in self.blocks() if isinstance(block, Chart))
