"""Everything that is wrong with a table's rows, gathered so that one message names it all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed

_ROWS_EXPLAINED = 40
_ROWS_NAMED = 2000


@dataclass(frozen=True, eq=False)
class Rows:
    """Where a table's rows stand in its file."""

    name: str
    row_word: str
    lines: Ints
    overfull: Bools  # the row has more cells than there are columns

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """The start of a message about a row, such as `sessions.csv, line 3`."""
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def list_lines(self, rows: Bools | Ints, most: int = 12) -> str:
        """Rows as a message names them, such as `line 3, 8`."""
        return f"{self.row_word} {listed(self.lines[rows].tolist(), most)}"


class Problems:
    """Messages are made only for the rows that are shown, since a million may be bad."""

    def __init__(self, table: Rows) -> None:
        self.table = table
        self.bad: Bools = np.zeros(len(table), dtype=bool)
        self._found: list[tuple[Bools, Callable[[int], str]]] = []

    def flag(self, rows: Bools, message: str | Callable[[int], str]) -> None:
        rows = np.array(rows, dtype=bool)
        if rows.any():
            self.bad |= rows
            self._found.append((rows, (lambda _: message) if isinstance(message, str) else message))

    def flag_overfull(self) -> None:
        self.flag(
            self.table.overfull,
            "more cells than the header has columns. Put quotes "
            "around a cell that holds the separator, such as a number with a decimal comma",
        )

    def keep(self, rows: Bools) -> None:
        """Forget what is wrong with all other rows."""
        self.bad &= rows
        self._found = [(found & rows, text) for found, text in self._found if (found & rows).any()]

    def report(self) -> str:
        """A line for each of the first bad rows and for each kind of fault, then the others."""
        rows = np.flatnonzero(self.bad)
        firsts = [int(np.argmax(found)) for found, _ in self._found]
        explained = np.union1d(rows[:_ROWS_EXPLAINED], firsts).astype(int)
        lines = [f"{self.table.where(row)}: {self._explain(row)}." for row in explained]
        if len(others := np.setdiff1d(rows, explained)):
            numbers = listed(self.table.lines[others].tolist(), _ROWS_NAMED)
            lines.append(f"{self.table.name}: also {self.table.row_word}s {numbers}.")
        return "\n".join(lines)

    def refuse(self, remedy: str = "") -> None:
        if self.bad.any():
            raise InputError(f"{self.report()}\n{remedy}".rstrip())

    def _explain(self, row: int) -> str:
        messages = [message(row).rstrip(".") for found, message in self._found if found[row]]
        # Shifted cells make every later finding in the row meaningless.
        return "; ".join(messages[:1] if self.table.overfull[row] else messages)
