"""What the paper printed beside what was computed: its numbers, orderings, tables and figures."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.studies.reproduce.experiments import Outcomes
from mosaik_ev.studies.reproduce.formulas import check, evaluate, fill
from mosaik_ev.studies.reproduce.paper import (
    CASE,
    Figure,
    Ordering,
    Paper,
    Quantity,
    Redrawn,
    Repeated,
)

NO_REASON = "No reason is known."

Entry = TypeVar("Entry", bound=Repeated)
Made = TypeVar("Made")
Chart = tuple[dict[str, str], list[tuple[Any, ...]]]  # its titles and kind, and its points


def compared(
    paper: Paper, outcomes: Outcomes
) -> tuple[dict[str, pd.DataFrame], list[dict[str, str]]]:
    """The tables `comparison`, `orderings`, `curves`, `table1` and so on; each figure's titles."""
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
    charts = [chart for made in each("figure", contents.figure, _charts) for chart in made]
    points = [(n, *point) for n, (_, drawn) in enumerate(charts, start=1) for point in drawn]
    redrawn = enumerate(each("table", contents.table, _table), start=1)
    comparison = pd.DataFrame(quantities, columns=["quantity", "published", "computed", "basis"])
    ordering_columns = ["claim", "published", "holds", "computed", "reason", "kind"]
    tables = {
        "comparison": comparison.astype({"published": float}),
        "orderings": pd.DataFrame(orderings, columns=ordering_columns),
        "curves": pd.DataFrame(points, columns=["figure", "name", "case", "x", "y"]),
        **{f"table{number}": table for number, table in redrawn},
    }
    return tables, [look for look, _ in charts]


def _cases(entry: Repeated, outcomes: Outcomes) -> list[tuple[str, Outcomes]]:
    return [(case, outcomes | {"case": case}) for case in entry.each_case()]


def _quantity(quantity: Quantity, outcomes: Outcomes) -> list[tuple[Any, ...]]:
    rows = []
    for (case, names), printed in zip(_cases(quantity, outcomes), quantity.printed, strict=True):
        computed = evaluate(quantity.computed, names)
        if np.ndim(computed):
            raise ValueError(f"{quantity.computed!r} gives {np.size(computed)} numbers, not one")
        rows.append((quantity.name.replace(CASE, case), printed, float(computed), quantity.basis))
    return rows


def _ordering(ordering: Ordering, outcomes: Outcomes) -> list[tuple[Any, ...]]:
    rows = []
    for case, names in _cases(ordering, outcomes):
        found = check(ordering.holds, names)
        claim = ordering.claim.replace(CASE, case)
        reason = fill(ordering.reason, names) or NO_REASON
        reason *= not found.holds
        rows.append((claim, ordering.published, found.holds, found.text, reason, ordering.kind))
    return rows


def _table(table: Redrawn, outcomes: Outcomes) -> pd.DataFrame:
    parts = []
    for case, names in _cases(table, outcomes):
        columns = {head: evaluate(text, names) for head, text in table.columns.items()}
        length, *others = sorted({np.size(c) for c in columns.values() if np.ndim(c)} or {1})
        if others:
            raise ValueError(f"one column has {length} values, and another {others[0]}")
        parts.append(pd.DataFrame(({"case": case} if case else {}) | columns, range(length)))
    return pd.concat(parts, ignore_index=True)


def _charts(figure: Figure, outcomes: Outcomes) -> list[Chart]:
    """One chart, or one for each case."""
    per_case = CASE in figure.title
    charts = []
    for cases in [[case] for case in figure.cases] if per_case else [figure.cases]:
        points = []
        for curve, formulas in figure.formulas().items():
            for case in cases if figure.is_repeated(curve) else [""]:
                name = curve.replace(CASE, case)
                names = outcomes | {"case": case}
                x, y = (np.atleast_1d(evaluate(text, names)).astype(float) for text in formulas)
                if len(x) != len(y):
                    raise ValueError(f"{name} has {len(x)} values of x and {len(y)} of y")
                points += [(name, "" if per_case else case, *at) for at in zip(x, y, strict=True)]
        look = figure.model_dump(include={"note", "kind", "x_title", "y_title"})
        title = figure.title.replace(CASE, cases[0]) if per_case else figure.title
        charts.append(({"title": title} | look, points))
    return charts
