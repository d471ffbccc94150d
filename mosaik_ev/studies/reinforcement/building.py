"""From a choice of measures to a reinforced pandapower net, and the scenario that runs on it."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.grid.controllers import TapControl, add_tap_controller
from mosaik_ev.grid.own_profiles import profile_tables
from mosaik_ev.grid.reference import quietly
from mosaik_ev.grid.taps import set_tap
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.reinforcement.inverters import volt_var_keys
from mosaik_ev.studies.reinforcement.sites import Choice, Option, Site, Sites

REGULATOR_STEPS = 4  # on each side of the neutral position
REGULATOR_STEP_PERCENT = 2.5
_ZERO_SEQUENCE = {
    "r0_ohm_per_km": "r_ohm_per_km",
    "x0_ohm_per_km": "x_ohm_per_km",
    "c0_nf_per_km": "c_nf_per_km",
    "vk0_percent": "vk_percent",
    "vkr0_percent": "vkr_percent",
}


@dataclass(frozen=True, eq=False)
class Built:
    net: Any
    overrides: dict[str, Any]  # what the scenario needs besides this net
    added: dict[str, str]  # the label of each new branch, and that of the one beside it


def build(scenario: Scenario, sites: Sites, choice: Choice) -> Built:
    """Return a copy of the scenario's net with the chosen measures."""
    network = scenario.network.whole
    net = copy.deepcopy(network.net)
    net["profiles"] = profile_tables(network, scenario.clock)
    # The net has the scenario's positions already, and they must not undo a changed tap.
    overrides: dict[str, Any] = {"grid.tap_positions": None}
    added, taken = {}, sites.taken(choice)
    with quietly():
        for site, option in taken:
            if site.rated_kva is not None:
                overrides |= volt_var_keys(scenario, site)
            if option.tap is not None:
                set_tap(net, site.table, site.index, option.tap)
        for table in ("line", "trafo"):
            rows = net[table].to_dict("index")
            last = max(rows, default=0)
            chosen = [(s, o) for s, o in taken if s.table == table and o.equipment is not None]
            for site, option in chosen:
                old = rows[site.index]
                if option.replaces:
                    rows[site.index] = _new_row(net, site, old, option)
                elif option.equipment and option.equipment.columns:
                    last += 1
                    name = f"beside {site.name or site.label}"
                    rows[last] = _new_row(net, site, old, option) | {"name": name}
                    added[f"{table} {last}"] = site.label
                else:
                    old["parallel"] += option.count
            if chosen:
                net[table] = _with_types(pd.DataFrame.from_dict(rows, "index"), net[table])
        for site, option in taken:
            if np.isfinite(option.setpoint_pu):
                control = TapControl(
                    option.setpoint_pu, step_percent=REGULATOR_STEP_PERCENT, steps=REGULATOR_STEPS
                )
                add_tap_controller(net, site.table, site.index, control)
    return Built(net, overrides, added)


def _new_row(net: Any, site: Site, old: dict[str, Any], option: Option) -> dict[str, Any]:
    """New equipment keeps the place's own data: its limits, voltages, vector group and taps."""
    unit = option.equipment
    assert unit is not None
    net.std_types.setdefault(site.table, {}).setdefault(unit.std_type, dict(unit.standard))
    row = old | dict(unit.columns) | {"std_type": unit.std_type, "parallel": option.count}
    for zero, positive in _ZERO_SEQUENCE.items():
        if pd.notna(old.get(zero)) and old[positive]:
            row[zero] = unit.standard.get(zero, old[zero] * row[positive] / old[positive])
    if site.table == "line":
        row["type"] = unit.standard.get("type", old.get("type"))
    elif "tap_dependency_table" in row:  # that table holds the old transformer's impedances
        row["tap_dependency_table"] = False
    return row


def _with_types(rows: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """Restore the columns' types, except where whole numbers have given way to others."""
    whole = [name for name in like.select_dtypes("integer") if (rows[name].fillna(0) % 1).any()]
    return rows.astype(like.dtypes.drop(whole).to_dict())
