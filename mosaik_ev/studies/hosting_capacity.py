"""The hosting capacity of one case, from the largest fleet that passed in each of its draws."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from mosaik_ev.studies.statistics import share_interval


def deciding_rank(draws: int, share: float) -> int:
    return max(math.ceil(share * draws - 1e-9), 1)


def capacity_of(draws: pd.DataFrame, share: float) -> dict[str, Any]:
    """Return the largest fleet size at which a `share` of one case's draws pass.

    A draw whose search ended in an error counts with the largest size that passed before.
    """
    holds = draws["vehicles"].where(draws["status"] != "fails_without_vehicles", -1)
    ranked = draws.loc[holds.sort_values(ascending=False, kind="stable").index]
    rank = deciding_rank(len(draws), share)
    deciding = ranked.iloc[rank - 1]
    holding = int((holds >= deciding["vehicles"]).sum())
    same_cause = (draws[["failure", "element"]] == deciding[["failure", "element"]]).all(axis=1)
    return {
        **deciding[["case", "vehicles", "status", "failure", "element"]],
        "same_element_share": same_cause.mean(),
        "holding_share": holding / len(draws),
        # The size was picked by its rank, so only that rank bounds the true share; ties do not.
        "holding_share_low": share_interval(min(rank, holding), len(draws), confidence=0.9)[0],
        "fewest": draws["vehicles"].min(),
        "median": draws["vehicles"].median(),
        "most": draws["vehicles"].max(),
    }


def curve_of(draws: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the share of draws that pass, on both sides of every size at which it falls."""
    holds = draws["vehicles"].where(draws["status"] != "fails_without_vehicles", -1)
    failing = draws["vehicles"][draws["status"] == "limited"] + 1
    unbounded = draws["vehicles"][draws["status"] == "never_fails"]
    for size in sorted({0, *draws["vehicles"], *failing}):
        if unbounded.empty or size <= unbounded.max():
            share = float((holds >= size).mean())
            yield {"case": draws["case"].iloc[0], "vehicles": size, "holding_share": share}
