"""The order of compared cases, as far as it does not depend on the price put on stored energy.

`cost_adjusted` values a change of stored energy at the mean import price, but a strategy buys that
energy at other prices. A case can thus seem cheaper only because it ends fuller or emptier.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.scenario.model import Scenario

RANKED_BY = "cost_adjusted"
_SAME = 1e-4  # relative; a smaller lead is within the default gap


def doubtful_leads(runs: pd.DataFrame, scenarios: Sequence[Scenario]) -> Bools:
    """Return, for pairs of passing runs, whether the row's lead over the column is in doubt.

    It is, if it vanishes with stored energy at the least or the greatest price of a kWh. Only runs
    with the same sessions count, as other vehicles store other energy whatever the strategy.
    """
    cost, paid = _column(runs, RANKED_BY), _column(runs, "cost_total")
    prices = np.array([_price_range(scenario, runs) for scenario in scenarios]).T
    valued = paid - prices * _column(runs, "stored_change_kwh")
    margin = _SAME * np.abs(cost)
    vanishes = (valued[:, :, None] > valued[:, None, :] - margin).any(axis=0)
    passes = (runs["verdict"] == "pass").to_numpy()
    fleet = np.array([hash(scenario.fleet.sessions.arrival_h.tobytes()) for scenario in scenarios])
    comparable = passes & passes[:, None] & (fleet == fleet[:, None])
    return np.asarray((cost[:, None] < cost - margin) & vanishes & comparable)


def beats_optimum(runs: pd.DataFrame, scenarios: Sequence[Scenario]) -> bool:
    """Whether a passing run is cheaper than the least-cost plan of its variant, less its gap."""
    cost, variant = _column(runs, RANKED_BY), runs["variant"].to_numpy()
    passes = (runs["verdict"] == "pass").to_numpy()
    is_least = passes & (runs["strategy"] == "optimal").to_numpy()
    is_least &= [list(scenario.dispatch.stages[0]) == ["cost"] for scenario in scenarios]
    bound = cost - np.fmax(_column(runs, "solver_gap"), _SAME) * np.abs(cost)
    is_lower = (cost[:, None] < bound) & (variant[:, None] == variant)
    return bool(is_lower[np.ix_(passes, is_least)].any())


def ranked(runs: pd.DataFrame, doubtful: Bools) -> pd.DataFrame:
    """Best first. A run with no cost has no rank.

    Runs whose order is in doubt share a rank with those between them, and `optimal` leads these,
    as it could have ended with the same energy as any of them at no more cost.
    """
    cost = _column(runs, RANKED_BY)
    level = cost.round(6)
    is_shared = np.zeros(len(runs), dtype=bool)
    for pair in np.argwhere(doubtful):
        group = (level >= level[pair].min()) & (level <= level[pair].max())
        level[group], is_shared[group] = level[group].min(), True
    runs = runs.assign(**{RANKED_BY: cost})
    runs.insert(0, "rank", pd.Series(level).rank(method="min").astype("Int64"))
    leads = is_shared & (runs["strategy"] == "optimal").to_numpy()
    return runs.iloc[np.lexsort((cost.round(6), ~leads, level))].reset_index(drop=True)


def _column(runs: pd.DataFrame, name: str) -> Floats:
    return runs[name].to_numpy(float) if name in runs else np.full(len(runs), np.nan)


def _price_range(scenario: Scenario, runs: pd.DataFrame) -> tuple[float, float]:
    """Return the least and the greatest price of a kWh in a battery."""
    prices, efficiency = scenario.prices, scenario.fleet.sessions.charge_efficiency.min(initial=1)
    paid = prices.import_price
    if scenario.off_grid and len(scenario.generation_prices):
        is_free = (_column(runs, "curtailed_kwh") > 0).any()
        paid = np.append(scenario.generation_prices, [0.0] if is_free else [])
    elif (_column(runs, "export_kwh") > 0).any():
        paid = np.append(paid, prices.export_price)
    paid = np.append(paid, paid / efficiency)
    return float(paid.min()), float(paid.max())
