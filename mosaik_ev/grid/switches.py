"""Switches that have a rated current. They are the last branches of a network."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import numbers_of

# By a switch's `et`: the table of its transformer, and that table's windings.
WINDINGS = {"t": ("trafo", ("hv", "lv")), "t3": ("trafo3w", ("hv", "mv", "lv"))}
_COUPLER_DROP_PU = 1e-6  # at its rated current


def rated_switches(net: Any) -> Ints:
    """Return the positions in `net.switch` of the closed switches whose loading is measured."""
    return np.flatnonzero(_is_rated(net.switch) & ~_is_ideal_coupler(net.switch))


def measure_couplers(net: Any, name: str) -> None:
    """Give each rated switch that would fuse two buses a tiny impedance, so that it has a current.

    Raises `InputError` if other such switches close a loop with it, as nothing then divides the
    current between them.
    """
    ideal = _is_ideal_coupler(net.switch) & net.switch.closed.to_numpy(bool)
    if not (rated := ideal & _is_rated(net.switch)).any():
        return
    import networkx as nx

    ends = np.c_[net.switch.bus, net.switch.element]
    graph = nx.MultiGraph(ends[ideal].tolist())
    bridges = set(map(frozenset, nx.bridges(graph)))
    for index, pair in zip(net.switch.index[rated], ends[rated].tolist(), strict=True):
        if frozenset(pair) not in bridges:
            raise InputError(
                f"{name}: switch {index} has a rating, but its current is undefined, since it is "
                "in a loop of switches with no impedance. Give them a z_ohm, or clear its in_ka"
            )
    phase_kv = net.bus.vn_kv[net.switch.bus[rated]].to_numpy(float) / np.sqrt(3)
    z_ohm = numbers_of(net.switch, "z_ohm").copy()
    z_ohm[rated] = _COUPLER_DROP_PU * phase_kv / numbers_of(net.switch, "in_ka")[rated].clip(max=5)
    net.switch["z_ohm"] = z_ohm


def at_winding(net: Any, switches: Any, code: str, side: str) -> Bools:
    """Return which of these switches are at one winding of a transformer of the kind `code`."""
    bus = net[WINDINGS[code][0]][f"{side}_bus"].reindex(switches.element).to_numpy(float)
    return np.asarray((switches.et.to_numpy() == code) & (switches.bus.to_numpy() == bus))


def switch_loading_percent(net: Any, positions: Ints, phase: str = "") -> Floats:
    """Return the switches' loading from pandapower's results, balanced or of one `phase`.

    As in `res_switch`, a line's switch carries the larger current of the line's two ends.
    """
    if len(positions) == 0:
        return np.zeros(0)
    switches = net.switch.iloc[positions]
    current, suffix = (f"i_{phase}", "_3ph") if phase else ("i", "")

    def result_ka(table: str, column: str) -> Floats:
        return numbers_of(net[f"res_{table}{suffix}"].reindex(switches.element), column)

    if phase:
        ends_ka = (result_ka("line", f"{current}_{end}_ka") for end in ("from", "to"))
        i_ka = np.where(switches.et == "l", np.maximum(*ends_ka), np.nan)
    else:
        i_ka = numbers_of(net.res_switch.loc[switches.index], "i_ka")
    # `res_switch` has nothing for phases, or for three-winding transformers.
    code = "t" if phase else "t3"
    table, sides = WINDINGS[code]
    for side in sides if len(net[table]) else ():
        chosen = at_winding(net, switches, code, side)
        i_ka = np.where(chosen, result_ka(table, f"{current}_{side}_ka"), i_ka)
    return np.where(switches.closed, 100 * i_ka / numbers_of(switches, "in_ka"), np.nan)


def _is_rated(switches: Any) -> Bools:
    rated_ka = numbers_of(switches, "in_ka")
    return np.asarray(switches.closed.to_numpy(bool) & (rated_ka > 0) & (rated_ka < np.inf))


def _is_ideal_coupler(switches: Any) -> Bools:
    return np.asarray((switches.et.to_numpy() == "b") & ~(numbers_of(switches, "z_ohm") > 0))
