"""What the paper printed beside what was computed: its numbers, orderings, tables and figures."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mosaik_ev.errors import InputError
from mosaik_ev.studies.reproduce.experiments import Outcomes
from mosaik_ev.studies.reproduce.formulas import evaluate, judge
from mosaik_ev.studies.reproduce.paper import Figure, Ordering, Paper, Quantity, Redrawn, Repeated

NO_REASON = "No reason is known."

Entry = TypeVar("Entry", bound=Repeated)
Made = TypeVar("Made")


def compared(paper: Paper, outcomes: Outcomes) -> dict[str, pd.DataFrame]:
    """The tables `comparison`, `orderings` and `curves`, and `table1`, `table2` and so on."""
    contents = paper.contents

    def each(
        key: str, entries: Sequence[Entry], make: Callable[[Entry, Outcomes], Made]
    ) -> Iterator[Made]:
        for number, entry in enumerate(entries):
            try:
                yield make(entry, outcomes)
            except (InputError, ValueError, TypeError) as error:
                raise paper.refusal((key, number), error) from None

    quantities = [row for rows in each("quantity", contents.quantity, _quantity) for row in rows]
    orderings = [row for rows in each("ordering", contents.ordering, _ordering) for row in rows]
    figures = enumerate(each("figure", contents.figure, _points), start=1)
    points = [(number, *point) for number, drawn in figures for point in drawn]
    redrawn = enumerate(each("table", contents.table, _table), start=1)
    comparison = pd.DataFrame(quantities, columns=["quantity", "published", "computed", "basis"])
    return {
        "comparison": comparison.astype({"published": float}),
        "orderings": pd.DataFrame(orderings, columns=["claim", "holds", "computed", "reason"]),
        "curves": pd.DataFrame(points, columns=["figure", "name", "x", "y"]),
        **{f"table{number}": table for number, table in redrawn},
    }


def _cases(entry: Repeated, outcomes: Outcomes) -> list[tuple[str, Outcomes]]:
    return [(case, outcomes | {"case": case}) for case in entry.each_case()]


def _quantity(quantity: Quantity, outcomes: Outcomes) -> list[tuple[Any, ...]]:
    rows = []
    for (case, names), printed in zip(_cases(quantity, outcomes), quantity.printed, strict=True):
        computed = evaluate(quantity.computed, names)
        if np.ndim(computed):
            raise ValueError(f"{quantity.computed!r} gives {np.size(computed)} numbers, not one")
        rows.append(
            (quantity.name.replace("{case}", case), printed, float(computed), quantity.basis)
        )
    return rows


def _ordering(ordering: Ordering, outcomes: Outcomes) -> list[tuple[Any, ...]]:
    rows = []
    for case, names in _cases(ordering, outcomes):
        found = judge(ordering.holds, names)
        reason = "" if found.holds else " ".join(ordering.reason.split()) or NO_REASON
        rows.append((ordering.claim.replace("{case}", case), found.holds, found.text, reason))
    return rows


def _table(table: Redrawn, outcomes: Outcomes) -> pd.DataFrame:
    parts = []
    for case, names in _cases(table, outcomes):
        columns = {head: evaluate(text, names) for head, text in table.columns.items()}
        length = max(np.size(column) for column in columns.values())
        parts.append(pd.DataFrame(({"case": case} if case else {}) | columns, range(length)))
    return pd.concat(parts, ignore_index=True)


def _points(figure: Figure, outcomes: Outcomes) -> list[tuple[str, float, float]]:
    points: dict[str, list[tuple[float, float]]] = {}
    for case, names in _cases(figure, outcomes):
        for name, formulas in figure.formulas().items():
            x, y = (np.atleast_1d(evaluate(text, names)).astype(float) for text in formulas)
            if len(x) != len(y):
                raise ValueError(f"{name} has {len(x)} values of x and {len(y)} of y")
            points[name.replace("{case}", case)] = list(zip(x.tolist(), y.tolist(), strict=True))
    return [(name, x, y) for name, curve in points.items() for x, y in curve]
