"""The limits of a scenario: those that it states, then its network's own, then the defaults."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.grid.limits import Limits, or_no_limit
from mosaik_ev.grid.network import KW_PER_MW, Network
from mosaik_ev.grid.saved_limits import saved_band_pu, saved_loading_percent, slack_limits
from mosaik_ev.scenario.schema.document import GridTable


def make_limits(grid: GridTable, inputs: Inputs) -> Limits:
    export_kw, import_kw, export_kvar, import_kvar = _exchange(grid, inputs)
    return Limits(
        *_band_pu(grid, inputs),
        max_loading_percent=_loading_percent(grid, inputs.network),
        max_import_kw=import_kw,
        max_export_kw=export_kw,
        max_unbalance_percent=grid.max_unbalance_percent,
        max_current_a=or_no_limit(grid.max_current_a),
        max_import_kvar=import_kvar,
        max_export_kvar=export_kvar,
    )


def _exchange(grid: GridTable, inputs: Inputs) -> list[float]:
    """Return the most that may be exported and imported, in kW and then in kvar."""
    network = inputs.network
    stated = np.array([grid.max_export_kw, grid.max_import_kw, None, None], dtype=float)
    saved = np.full(4, np.nan)
    if not network.is_single_bus:
        labels, limits, is_plant = slack_limits(network.net)
        each = (limits * [-KW_PER_MW, KW_PER_MW]).reshape(-1, 4) + 0.0
        each[is_plant[:, None] | ~np.isnan(stated)] = np.nan
        columns = np.array(["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
        is_refused = (each < 0) | (np.isfinite(each) & (len(labels) > 1))
        for row in np.flatnonzero(is_refused.any(axis=1))[:1]:
            why = "only the sum of all slacks is limited" if len(labels) > 1 else "it excludes 0"
            inputs.refuse(
                ("grid", "network"),
                f"the {listed(columns[is_refused[row]])} of {labels[row]} in {network.name} cannot "
                f"be checked, since {why}. Clear that. For active power, grid.max_import_kw and "
                "grid.max_export_kw also take its place",
            )
        saved = np.where(is_refused, np.nan, each)[0]
    return [float(limit) for limit in _first_known(stated, saved, np.inf)]


def _band_pu(grid: GridTable, inputs: Inputs) -> tuple[Floats, Floats]:
    network = inputs.network
    stated_low, stated_high = _stated_band_pu(grid, inputs)
    saved_low, saved_high = saved_band_pu(network)
    # A saved limit also gives way where it would leave no band beside a stated one.
    saved_low = np.where(saved_low >= stated_high, np.nan, saved_low)
    saved_high = np.where(saved_high <= stated_low, np.nan, saved_high)
    low = _first_known(stated_low, saved_low, grid.vm_min_pu)
    high = _first_known(stated_high, saved_high, grid.vm_max_pu)
    is_empty = (low > high) & np.isnan(stated_low) & np.isnan(stated_high)
    if (is_empty & network.supplied).any():
        inputs.refuse(
            ("grid", "network"),
            f"the limits saved in {network.name} allow no voltage at bus "
            f"{listed(network.bus_index[is_empty])}. Correct min_vm_pu and max_vm_pu there, or "
            "set grid.vm_min_pu and grid.vm_max_pu",
        )
    return low, high


def _stated_band_pu(grid: GridTable, inputs: Inputs) -> tuple[Floats, Floats]:
    """Per bus, the limits that the scenario states, and NaN where it states none."""
    network = inputs.network
    low, high = (
        np.full(network.bus_count, getattr(grid, key) if grid.given(key) else np.nan, dtype=float)
        for key in ("vm_min_pu", "vm_max_pu")
    )
    done = np.zeros(network.bus_count, dtype=bool)
    for index, level in enumerate(grid.level):
        key = ("grid", "level", index)
        buses = np.isclose(network.vn_kv, level.vn_kv, rtol=1e-3)
        band = level.vm_min_pu or grid.vm_min_pu, level.vm_max_pu or grid.vm_max_pu
        if not buses.any():
            levels = ", ".join(f"{kv:g}" for kv in np.unique(network.vn_kv))
            inputs.refuse((*key, "vn_kv"), f"the levels of {network.name} are {levels} kV")
        elif done[buses].any():
            inputs.refuse(key, f"{level.vn_kv:g} kV has a band already")
        elif band[0] > band[1]:
            inputs.refuse(key, f"vm_min_pu ({band[0]:g}) is above vm_max_pu ({band[1]:g})")
        low[buses], high[buses] = level.vm_min_pu or low[buses], level.vm_max_pu or high[buses]
        done |= buses
    return low, high


def _loading_percent(grid: GridTable, network: Network) -> Floats | float:
    common = grid.max_loading_percent if grid.given("max_loading_percent") else np.nan
    transformers = grid.max_transformer_loading_percent
    by_table = {
        "line": grid.max_line_loading_percent,
        "trafo": transformers,
        "trafo3w": transformers,
    }
    stated = np.array([by_table.get(table) or common for table in network.branch_tables], float)
    percent = _first_known(stated, saved_loading_percent(network), grid.max_loading_percent)
    if len(percent) == 0:
        return grid.max_loading_percent
    return float(percent[0]) if (percent == percent[0]).all() else percent


def _first_known(stated: Floats, saved: Floats, default: float) -> Floats:
    return np.where(np.isnan(stated), np.where(np.isnan(saved), default, saved), stated)
