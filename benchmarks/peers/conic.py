"""The branch-flow model of a radial feeder, as a second-order cone program: cvxpy and Clarabel.

It is vectorised, and has variables only for plugged-in steps. Powers are in MW and Mvar.
"""

import json
import sys
import time
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

KW_PER_MW = 1000.0
# The accuracy that mosaik-ev has by default. The default linear solver was faster than QDLDL.
SETTINGS = {"tol_gap_rel": 1e-4, "tol_feas": 1e-6}


def ones_at(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def vehicles(data: Any, buses: int) -> tuple[Any, Any, list[Any]]:
    """Their power as steps by buses, their wear, and their constraints."""
    session, hours, steps = data["session"], float(data["step_hours"]), len(data["price"])
    slots, giving = len(session), np.flatnonzero(data["discharge_kw"])
    charge = cp.Variable(slots, bounds=[0, data["charge_kw"]])
    power, gain, wear = charge, hours * float(data["charge_efficiency"]) * charge, 0.0
    by_stay = ones_at(session, np.arange(slots), (len(data["start_kwh"]), slots))
    constraints = []
    if len(giving):
        discharge = cp.Variable(len(giving), bounds=[0, data["discharge_kw"][giving]])
        given = ones_at(giving, np.arange(len(giving)), (slots, len(giving))) @ discharge
        power, gain = power - given, gain - hours / float(data["discharge_efficiency"]) * given
        wear = hours * float(data["wear"]) * cp.sum(discharge)
        first = np.diff(session, prepend=-1) != 0
        least = np.where(np.roll(first, -1), data["target_kwh"][session], data["min_kwh"][session])
        energy = cp.Variable(slots, bounds=[least, data["max_kwh"][session]])
        later = np.flatnonzero(~first)
        before = ones_at(later, later - 1, (slots, slots)) @ energy
        constraints.append(energy == before + first * data["start_kwh"][session] + gain)
    else:
        end = data["start_kwh"] + by_stay @ gain
        constraints += [end >= data["target_kwh"], end <= data["max_kwh"]]
    cell = data["step"] * buses + data["bus"][session]
    at_cells = ones_at(cell, np.arange(slots), (steps * buses, slots)) @ power / KW_PER_MW
    return cp.reshape(at_cells, (steps, buses), order="C"), wear, constraints


def solve(data: Any) -> dict[str, float]:
    """Line k feeds bus k + 1, and bus 0 is the slack."""
    steps, buses = data["load_kw"].shape
    lines, r, x = buses - 1, data["r_pu"][None], data["x_pu"][None]
    vehicle_mw, wear, constraints = vehicles(data, buses)
    p, q, current = (cp.Variable((steps, lines)) for _ in range(3))
    voltage = cp.Variable((steps, lines), bounds=[data["vm_min_pu"] ** 2, data["vm_max_pu"] ** 2])
    leaves = ones_at(np.arange(lines), data["parent"], (lines, buses))
    sending = cp.hstack([np.ones((steps, 1)), voltage]) @ leaves.T
    drawn_p = data["load_kw"] / KW_PER_MW + vehicle_mw + p @ leaves
    drawn_q = data["load_kvar"] / KW_PER_MW + q @ leaves
    drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) - cp.multiply(r**2 + x**2, current)
    sides = [cp.vec(side, order="C") for side in (2 * p, 2 * q, current - sending)]
    constraints += [
        p - cp.multiply(r, current) == drawn_p[:, 1:],
        q - cp.multiply(x, current) == drawn_q[:, 1:],
        voltage == sending - drop,
        cp.SOC(cp.vec(current + sending, order="C"), cp.vstack(sides), axis=0),
    ]
    bought = KW_PER_MW * float(data["step_hours"]) * data["price"] @ cp.pos(drawn_p[:, 0])
    problem = cp.Problem(cp.Minimize(bought + wear), constraints)
    problem.solve(solver=cp.CLARABEL, **SETTINGS)
    if problem.status != cp.OPTIMAL:
        raise SystemExit(f"Clarabel ended with the status {problem.status}")
    return {"cost": float(problem.value)}


if __name__ == "__main__":
    inputs = dict(np.load(sys.argv[1]))
    began = time.perf_counter()
    found = solve(inputs)
    print(json.dumps(found | {"seconds": time.perf_counter() - began}))
