"""Each transformer's hot spot and loss of life in a run."""

from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.grid.network import KW_PER_MW, numbers_of
from mosaik_ev.results.assets.thermal import ONAF, ONAN, ageing_hours, hot_spot_celsius
from mosaik_ev.results.network import step_blocks
from mosaik_ev.results.recording import Recording

_DISTRIBUTION_MVA = 2.5  # the standard's largest distribution transformer
_USUAL_CELSIUS = 20.0
_COLUMNS = {
    "element": object,
    "name": object,
    "rated_kva": float,
    "cooling": object,
    "hot_spot_celsius": float,
    "time": object,
    "ageing_hours": float,
    "ageing_rate": float,
}


def assess_transformers(recording: Recording) -> list[dict[str, Any]]:
    """Return a row per transformer. Its figures are missing if its load is not known throughout."""
    scenario = recording.scenario
    network, clock, net = scenario.network, scenario.clock, scenario.network.net
    if network.is_single_bus or not len(net.trafo) + len(net.trafo3w):
        return []
    mva = np.r_[numbers_of(net.trafo, "sn_mva"), numbers_of(net.trafo3w, "sn_hv_mva")]
    # A derating factor changes the permitted load, and not the heat of a given current.
    derating = np.r_[np.nan_to_num(numbers_of(net.trafo, "df"), nan=1), np.ones(len(net.trafo3w))]
    branches = len(net.line) + np.arange(len(mva))
    spans = step_blocks(clock.steps, network.branch_count)
    loading = np.vstack([recording.loading_percent.rows(span)[:, branches] for span in spans])
    known = network.branch_in_service & ~network.branch_unrated & recording.converged.all()
    ambient = _USUAL_CELSIUS if scenario.ambient_celsius is None else scenario.ambient_celsius
    rows = []
    for branch, size, factor, percent in zip(branches, mva, derating, loading.T, strict=True):
        cooling = ONAN if size <= _DISTRIBUTION_MVA else ONAF
        row = {
            "element": network.branch_labels[branch],
            "name": network.branch_names[branch],
            "rated_kva": size * KW_PER_MW,
            "cooling": cooling.name,
        }
        if known[branch] and not np.isnan(percent).all():
            load_pu = np.nan_to_num(percent) * factor / 100
            celsius = hot_spot_celsius(
                load_pu, ambient, clock.step_seconds / 60, cooling, clock.cyclic
            )
            aged_hours = ageing_hours(celsius, clock.step_hours)
            row |= {
                "hot_spot_celsius": celsius.max(),
                "time": clock.time_of(int(celsius[:, 1:].argmax()) // (celsius.shape[1] - 1)),
                "ageing_hours": aged_hours,
                "ageing_rate": aged_hours / clock.hours,
            }
        rows.append(row)
    return rows


def transformer_table(rows: list[dict[str, Any]], timezone: str) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.assign(time=pd.to_datetime(table["time"], utc=True).dt.tz_convert(timezone))


def transformer_summary(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the highest hot spot and the largest loss of life, each with its transformer."""
    figures = {}
    for name, key in (("hot_spot", "hot_spot_celsius"), ("ageing", "ageing_hours")):
        known = ((row[key], row["element"]) for row in rows if key in row)
        worst = max(known, key=lambda pair: pair[0], default=(None, None))
        figures[f"transformer_{key}"], figures[f"transformer_{name}_element"] = worst
    return figures
