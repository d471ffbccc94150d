"""The violations that a network has without vehicles, which a hosting study may leave aside."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.results.violations import worst_of_network
from mosaik_ev.run_results import Results

COLUMNS = ["kind", "element", "name", "limit", "steps", "worst", "worst_with_vehicles"]
_KINDS = ("voltage", "loading", "exchange", "unbalance")
_LIMIT = ["kind", "element", "limit"]  # a bus has two, so its limit tells them apart


def existing(results: Results) -> list[dict[str, Any]]:
    """Return each limit that a run violates, with the steps in which it does."""
    rows = _violations(results)
    return [
        dict(zip(_LIMIT, limit, strict=True))
        | {"name": own["name"].iloc[0], "at": own["step"].unique(), "worst": _worst(own)}
        for limit, own in rows[rows["kind"].isin(_KINDS)].groupby(_LIMIT, sort=False)
    ]


def beyond(results: Results, exempt: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return a run's `failures` and `worst_violation` without the `exempt` limits in their steps.

    `exempt_worst` is the worst value that each of those limits has there.
    """
    rows, worst = _violations(results), []
    is_exempt, positions = np.zeros(len(rows), dtype=bool), rows.groupby(_LIMIT).indices
    for limit in exempt:
        own = positions.get(tuple(limit[key] for key in _LIMIT), np.zeros(0, dtype=np.int64))
        own = own[np.isin(rows["step"].to_numpy()[own], limit["at"])]
        is_exempt[own] = True
        worst.append(_worst(rows.iloc[own]) if len(own) else None)
    left = rows[~is_exempt]
    kinds = set(left["kind"])
    return {
        "failures": [f for f in results.summary["failures"] if f not in _KINDS or f in kinds],
        "worst_violation": worst_of_network(left),
        "exempt_worst": worst,
    }


def _violations(results: Results) -> pd.DataFrame:
    assert results.recording is not None
    rows = results.table("violations")
    return rows.assign(step=results.recording.scenario.clock.times.get_indexer(rows["time"]))


def _worst(rows: pd.DataFrame) -> float:
    return float(rows["value"][rows["excess"].idxmax()])
