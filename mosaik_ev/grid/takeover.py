"""A scenario's generator in the place of one of the network's own."""

import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.capability import on_curve
from mosaik_ev.grid.network import Network


@lru_cache(maxsize=64)  # returning the same object lets power flows reuse their factorisation
def take_over(
    network: Network, table: str, element: int | str, vm_pu: float | None = None
) -> tuple[Network, int, float]:
    """Let a scenario's generator replace a `gen` or `ext_grid`. Return (network, bus, vm_pu).

    The caller now injects its active power. It holds its voltage within its reactive limits, as the
    gen `taken_gens[-1]`. A slack remains the slack while the grid is connected.

    Raises `InputError` if the element is unknown, out of service or already taken over.
    """
    if table not in ("gen", "ext_grid"):
        raise InputError(f"a generator can take over a gen or an ext_grid, not a {table}")
    index = network.find_element(table, element)
    row = network.net[table].loc[index]
    if not row.in_service:
        raise InputError(f"{table} {index} of {network.name} is out of service")
    if table == "gen" and on_curve(network.net.gen.loc[[index]]).any():
        raise InputError(
            f"gen {index} of {network.name} has a capability curve, which is followed only at its "
            "saved power. Set its reactive_capability_curve to false, and min_q_mvar and max_q_mvar"
        )
    bus = network.find_bus(int(row.bus))
    net = copy.deepcopy(network.net)
    gen = index if table == "gen" else _stand_in(net, index)
    if gen in network.taken_gens:
        raise InputError(f"{table} {index} of {network.name} is taken over by two generators")
    vm_pu = float(row.vm_pu if vm_pu is None else vm_pu)
    for sharing in (net.gen, net.ext_grid):  # a bus has only one voltage
        sharing.loc[sharing.bus == row.bus, "vm_pu"] = vm_pu
    keep = (network.own.table != "gen") | (network.own.index != gen)
    profiles = network.own_profiles
    taken = replace(
        network,
        net=net,
        own=network.own.select(keep),
        own_profiles=profiles and replace(profiles, column=profiles.column[keep]),
        taken_gens=(*network.taken_gens, gen),
    )
    return taken, bus, vm_pu


def _stand_in(net: Any, ext_grid: int) -> int:
    """The gen that holds an ext_grid's voltage while some other unit is the slack."""
    import pandapower as pp

    name, row = f"unit at ext_grid {ext_grid}", net.ext_grid.loc[ext_grid]
    existing = net.gen.index[net.gen.name == name]
    if len(existing):
        return int(existing[0])
    limits = {key: row.get(key, np.nan) for key in ("min_q_mvar", "max_q_mvar")}
    return int(pp.create_gen(net, row.bus, p_mw=0.0, vm_pu=row.vm_pu, name=name, **limits))
