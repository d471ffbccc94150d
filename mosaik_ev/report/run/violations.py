"""Which limits were broken, where, and by how much."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import pandas as pd

from mosaik_ev.report.page import Block, Table
from mosaik_ev.report.quantities import UNBALANCE, quantity
from mosaik_ev.report.run.view import Run, named
from mosaik_ev.results.files import joined

_KINDS = {"not_converged": "no power flow", "exchange": "connection"}
_MOST_ROWS = 10


def violations(run: Run) -> Iterator[Block]:
    parts = [_worst(block) for block in _counted(run.results.blocks("violations"))]
    worst = _worst(joined(parts))
    if worst.empty:
        return
    # The worst of every kind comes before the second worst of any.
    ranked = worst.assign(rank=worst.groupby("kind").cumcount()).sort_values(["rank", "kind"])
    shown = ranked.head(_MOST_ROWS).sort_values(["kind", "rank"])
    frame = pd.DataFrame(
        {
            "Where": [_where(row) for row in shown.to_dict("records")],
            "Worst": [_amount(*row) for row in shown[["value", "unit", "kind"]].to_numpy()],
            "Limit": [_amount(*row) for row in shown[["limit", "unit", "kind"]].to_numpy()],
            "When": shown["time"].array,
            "Steps": shown["steps"].array,
            "Kind": [_KINDS.get(kind, kind) for kind in shown["kind"]],
        }
    )
    more = f"The worst {_MOST_ROWS} of {len(worst):,} places." * (len(worst) > _MOST_ROWS)
    yield Table("Where limits are violated", frame, more, links=run.links(shown["element"]))


def _counted(blocks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """With `steps`, which is 1 once for a place and time, however many phases break the limit."""
    key = ["time", "kind", "element"]
    last: list[pd.DataFrame] = []
    for block in blocks:
        again = pd.concat([*last, block[key]]).duplicated().to_numpy()
        yield block.assign(steps=(~again[len(again) - len(block) :]).astype(int))
        last = [block.loc[block["time"] == block["time"].max(), key]]  # a step may span two blocks


def _worst(rows: pd.DataFrame) -> pd.DataFrame:
    """Each element's worst row, worst first, with its number of steps."""
    place = ["kind", "element"]
    counted = rows.assign(steps=rows.groupby(place)["steps"].transform("sum"))
    return counted.sort_values("excess", ascending=False, kind="stable").drop_duplicates(place)


def _where(row: dict[Hashable, Any]) -> str:
    return named(row["element"], row["name"]) + f", phase {row['phase']}" * bool(row["phase"])


def _amount(value: float, unit: str, kind: str) -> str:
    if kind == "unbalance":
        return UNBALANCE.with_unit(value)
    if unit in ("pu", "%"):
        return quantity("vm_pu" if unit == "pu" else "loading_percent").with_unit(value)
    return f"{quantity('power_kw').text(value)} {unit}".strip()
