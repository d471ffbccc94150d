"""Vehicles on one bus with an import limit, as PyPSA storage units, solved by HiGHS."""

import json
import logging
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
import pypsa

# Faster on 300 vehicles than the simplex, HiPO and both kinds of PDLP, at the same tolerance.
SETTINGS = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": 1e-3}
WITH_INTEGERS = {"mip_rel_gap": 5e-3, "time_limit": 120.0}


def build(data: Any) -> Any:
    """A unit's state of charge counts from the bottom of the vehicle's band."""
    session, step, steps = data["session"], data["step"], len(data["price"])
    names = pd.Index([f"vehicle {number}" for number in range(len(data["start_kwh"]))])
    network = pypsa.Network(snapshots=range(steps))
    network.snapshot_weightings *= float(data["step_hours"])

    def table(values: Any, rows: Any, empty: float) -> Any:
        cells = np.full((steps, len(names)), empty)
        cells[step[rows], session[rows]] = values[rows]
        return pd.DataFrame(cells, network.snapshots, names)

    every, last = slice(None), np.diff(session, append=-1) != 0
    network.add("Bus", "bus")
    network.add("Load", "load", bus="bus", p_set=data["load_kw"][:, 0])
    limit_kw = float(data["max_import_kw"])
    network.add("Generator", "import", bus="bus", p_nom=limit_kw, marginal_cost=data["price"])
    network.add("Generator", "export", bus="bus", p_nom=np.inf, sign=-1)
    if "generator_max_kw" in data:
        _add_generator(network, data)
    if data["min_power_kw"]:
        # Only a generator can be committed. A charger is one that draws a given energy.
        need_kwh = (data["target_kwh"] - data["start_kwh"]) / float(data["charge_efficiency"])
        least_kw = np.minimum(data["charge_kw"], float(data["min_power_kw"]))
        limits = {"p_max_pu": table(data["charge_kw"], every, 0.0)}
        limits["p_min_pu"] = table(least_kw, every, 0.0)
        limits |= {"e_sum_min": need_kwh, "e_sum_max": need_kwh}
        network.add("Generator", names, bus="bus", p_nom=1.0, sign=-1, committable=True, **limits)
        return network
    network.add(
        "StorageUnit",
        names,
        bus="bus",
        p_nom=1.0,
        max_hours=data["max_kwh"] - data["min_kwh"],
        p_min_pu=table(-data["charge_kw"], every, 0.0),
        p_max_pu=table(data["discharge_kw"], every, 0.0),
        efficiency_store=float(data["charge_efficiency"]),
        efficiency_dispatch=float(data["discharge_efficiency"]),
        marginal_cost=float(data["wear"]),
        state_of_charge_initial=data["start_kwh"] - data["min_kwh"],
        state_of_charge_set=table((data["target_kwh"] - data["min_kwh"])[session], last, np.nan),
    )
    return network


def _add_generator(network: Any, data: Any) -> None:
    unit = {key.removeprefix("generator_"): data[key].item() for key in data if "generator_" in key}
    network.add(
        "Generator",
        "unit",
        bus="bus",
        committable=True,
        p_nom=unit["max_kw"],
        p_min_pu=unit["min_kw"] / unit["max_kw"],
        marginal_cost=unit["cost_per_kwh"],
        stand_by_cost=unit["cost_per_hour"],
        start_up_cost=unit["hot_start_cost"],
        min_up_time=round(unit["min_up_hours"] / data["step_hours"].item()),
        min_down_time=round(unit["min_down_hours"] / data["step_hours"].item()),
        up_time_before=0,
        down_time_before=len(data["price"]),
    )


def solve(data: Any) -> dict[str, float | None]:
    network = build(data)
    settings = WITH_INTEGERS if network.generators.committable.any() else SETTINGS
    status, condition = network.optimize(
        solver_name="highs", io_api="direct", solver_options=settings, log_to_console=False
    )
    if condition == "time_limit" and not np.isfinite(network.objective or np.inf):
        return {"cost": None}
    if status != "ok":
        raise SystemExit(f"HiGHS ended with the status {condition}")
    return {"cost": float(network.objective)}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    inputs = dict(np.load(sys.argv[1]))
    began = time.perf_counter()
    found = solve(inputs)
    print(json.dumps(found | {"seconds": time.perf_counter() - began}))
