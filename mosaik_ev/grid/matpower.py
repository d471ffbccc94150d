"""MATPOWER cases, rewritten into the forms that pandapower's converter keeps exactly."""

from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.matlab import read_case
from mosaik_ev.io.text import read_text

_BUS_I, _BS, _BASE_KV = 0, 5, 9
_GEN_BUS, _GEN_STATUS = 0, 7
_FROM, _TO, _R, _X, _B, _TAP, _SHIFT, _STATUS = 0, 1, 2, 3, 4, 8, 9, 10
_WIDTHS = {"bus": 13, "gen": 10, "branch": 11}


def read_matpower(file: Path) -> Any:
    """Bus N gets the index N - 1, as with pandapower's `from_mpc`, and the name "N"."""
    from pandapower import create_poly_cost
    from pandapower.converter.pypower.from_ppc import from_ppc

    if file.suffix.lower() == ".mat":
        case = _read_binary(file)
    else:
        case = read_case(read_text(file), file.name)
    bus, gen, branch = (_table(case, field, file.name) for field in _WIDTHS)
    if "baseMVA" not in case:
        raise InputError(f"{file.name} has no baseMVA, which a MATPOWER case needs")
    if np.size(case.get("dcline", ())):
        raise InputError(f"{file.name} has DC lines; convert it to pandapower JSON first")
    base_mva = float(np.asarray(case["baseMVA"]).item())
    undefined = np.setdiff1d([*gen[:, _GEN_BUS], *branch[:, [_FROM, _TO]].ravel()], bus[:, _BUS_I])
    if len(undefined):
        raise InputError(
            f"{file.name}: bus {listed(undefined.astype(int))} is used but not defined"
        )
    bus[bus[:, _BASE_KV] <= 0, _BASE_KV] = 1.0  # per-unit results do not depend on it
    _rewrite_transformers(bus, branch, base_mva)
    # The converter gives a bus's voltage control to its first generator, even one that is off.
    running = gen[:, _GEN_STATUS] > 0
    gen = gen[running | ~np.isin(gen[:, _GEN_BUS], gen[running, _GEN_BUS])]
    names = bus[:, _BUS_I].astype(int).astype(str)
    bus[:, _BUS_I] -= 1
    gen[:, _GEN_BUS] -= 1
    branch[:, [_FROM, _TO]] -= 1
    net = from_ppc(
        {"baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch, "bus_name": names}
    )
    for index in net.ext_grid.index:  # a power plant, whose limits are not those of a connection
        create_poly_cost(net, index, "ext_grid", 0.0)
    return net


def _read_binary(file: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    content: dict[str, Any] = loadmat(file, simplify_cells=True)
    structs = (value for value in content.values() if isinstance(value, dict) and "bus" in value)
    return next(structs, content)


def _table(case: dict[str, Any], field: str, name: str) -> Floats:
    table = np.array(case.get(field, ()), dtype=float, ndmin=2)
    if table.shape[1] < _WIDTHS[field]:
        raise InputError(
            f"{name}: a MATPOWER case needs a matrix {field} of at least {_WIDTHS[field]} columns"
        )
    return table


def _rewrite_transformers(bus: Floats, branch: Floats, base_mva: float) -> None:
    """Rewrite transformers into the form that the converter assumes.

    It takes every tap to be on the high-voltage side, and the charging susceptance to be inductive.
    """
    row_of = {number: row for row, number in enumerate(bus[:, _BUS_I])}
    start, end = (np.array([row_of[number] for number in branch[:, c]]) for c in (_FROM, _TO))
    tap = np.where(branch[:, _TAP] == 0, 1.0, branch[:, _TAP])
    step_kv = bus[end, _BASE_KV] - bus[start, _BASE_KV]
    transforms = (tap != 1) | (branch[:, _SHIFT] != 0) | (step_kv != 0)
    charging = transforms * (branch[:, _STATUS] > 0) * branch[:, _B] * base_mva / 2
    np.add.at(bus[:, _BS], start, charging / tap**2)
    np.add.at(bus[:, _BS], end, charging)
    branch[transforms, _B] = 0
    turned = np.flatnonzero(step_kv > 0)
    branch[turned[:, None], [_FROM, _TO]] = branch[turned[:, None], [_TO, _FROM]]
    branch[turned[:, None], [_R, _X]] *= tap[turned, None] ** 2
    branch[turned, _SHIFT] *= -1
    tap[turned] = 1 / tap[turned]
    # With a ratio of exactly 1 it would become an impedance, which has no rating and no status.
    branch[:, _TAP] = np.where(transforms & (tap == 1), np.nextafter(1.0, 2.0), tap)
