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


def solve(data: Any) -> dict[str, float]:
    network = build(data)
    status, condition = network.optimize(
        solver_name="highs", io_api="direct", solver_options=SETTINGS, log_to_console=False
    )
    if status != "ok":
        raise SystemExit(f"HiGHS ended with the status {condition}")
    return {"cost": float(network.objective)}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    inputs = dict(np.load(sys.argv[1]))
    began = time.perf_counter()
    found = solve(inputs)
    print(json.dumps(found | {"seconds": time.perf_counter() - began}))
