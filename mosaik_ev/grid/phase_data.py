"""What a power flow per phase needs of a network: each phase's power, and zero-sequence data."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Texts
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.network import KW_PER_MW, Network, in_service, names_of, numbers_of

PHASES = ("a", "b", "c")  # as pandapower's columns call them
ASYMMETRIC_TABLES = {"asymmetric_load": 1, "asymmetric_sgen": -1}  # with their sign as consumption

_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")  # those that runpp_3ph models
# runpp_3ph silently ignores these elements, or the load at their bus.
_UNSUPPORTED = (
    *("gen", "trafo3w", "impedance", "xward", "dcline", "svc", "tcsc", "ssc"),
    *("vsc", "vsc_stacked", "vsc_bipolar"),
)
_IN_WORDS = {
    "line": "r0 and x0 are 4 times r and x, as in a four-core cable, and c0 is c",
    "trafo": "the vector group is Dyn, vk0 and vkr0 are vk and vkr, mag0 is 100% with R/X 0, and "
    "si0_hv_partial is 0.9",
    "ext_grid": "the short-circuit power is 10 MVA below 1 kV, 100 MVA below 60 kV and else "
    "5,000 MVA, R/X and R0/X0 are 0.1, and X0/X is 1",
}


def own_phase_kva(network: Network) -> Phasors:
    """Return the saved kW + j kvar of each of `network.own` on each phase, [elements, phases]."""
    own = network.own
    power = np.repeat((own.p_kw + 1j * own.q_kvar)[:, None] / 3, 3, axis=1)
    for table, sign in ASYMMETRIC_TABLES.items():
        chosen = own.table == table
        if not chosen.any():
            continue
        rows = network.net[table].loc[own.index[chosen]]
        p_mw = rows[[f"p_{phase}_mw" for phase in PHASES]].to_numpy(float)
        q_mvar = rows[[f"q_{phase}_mvar" for phase in PHASES]].to_numpy(float)
        given = (p_mw + 1j * q_mvar) * sign * KW_PER_MW * rows[["scaling"]].to_numpy(float)
        # Convert a delta's phase-to-phase powers to the equivalent wye, at symmetric voltages.
        turn = np.exp(1j * np.pi / 6)
        as_wye = (given / turn + np.roll(given, 1, axis=1) * turn) / np.sqrt(3)
        power[chosen] = np.where((names_of(rows, "type") == "delta")[:, None], as_wye, given)
    return np.asarray(power, dtype=complex)


def obstacle(network: Network) -> str:
    """Return why a network with terminals cannot be solved per phase, or "" if it can."""
    net = network.net
    for table in _UNSUPPORTED:
        if table in net and net[table].in_service.any():
            return f"it has an element of type {table}"
    if net.user_pf_options.get("trafo_loading", "current") != "current":
        return "it rates its transformers by power"
    # Elsewhere no zero-sequence current flows, so the vector group does not matter.
    trafos = in_service(net.trafo)
    lv_kv = net.bus.vn_kv[trafos.lv_bus].to_numpy(float)
    matters = np.isin(lv_kv, network.vn_kv[~network.phase_share.all(axis=1)])
    if len(other := trafos.index[matters & ~np.isin(_groups(trafos), [*_VECTOR_GROUPS, ""])]):
        return f"the vector_group of trafo {listed(other)} is none of Dyn, YNyn and Yzn"
    return ""


def assumptions(net: Any) -> list[str]:
    """Return a sentence for each table in which `complete` fills in data."""
    sentences = []
    for table, typical in _typical(net).items():
        rows = net[table]
        lacks = {column: np.isnan(numbers_of(rows, column)) for column in typical}
        if table == "trafo":
            lacks["vector_group"] = ~np.isin(_groups(rows), _VECTOR_GROUPS)
        lacks = {key: where & rows.in_service.to_numpy(bool) for key, where in lacks.items()}
        if columns := [column for column, where in lacks.items() if where.any()]:
            which = rows.index[np.any(list(lacks.values()), axis=0)]
            sentences.append(
                f"Typical values are assumed for {', '.join(columns)} of {table} {listed(which)}: "
                f"{_IN_WORDS[table]}."
            )
    return sentences


def complete(net: Any) -> None:
    """Fill in typical values where a net lacks the data that `runpp_3ph` needs."""
    for table, typical in _typical(net).items():
        for column, value in typical.items():
            saved = numbers_of(net[table], column)
            net[table][column] = np.where(np.isnan(saved), value, saved)
    groups = _groups(net.trafo)
    net.trafo["vector_group"] = np.where(np.isin(groups, _VECTOR_GROUPS), groups, "dyn")


def _typical(net: Any) -> dict[str, dict[str, Any]]:
    line, trafo = net.line, net.trafo
    source_kv = net.bus.vn_kv[net.ext_grid.bus].to_numpy(float)
    return {
        "line": {
            "r0_ohm_per_km": 4 * numbers_of(line, "r_ohm_per_km"),
            "x0_ohm_per_km": 4 * numbers_of(line, "x_ohm_per_km"),
            "c0_nf_per_km": numbers_of(line, "c_nf_per_km"),
        },
        "trafo": {
            "vk0_percent": numbers_of(trafo, "vk_percent"),
            "vkr0_percent": numbers_of(trafo, "vkr_percent"),
            "mag0_percent": 100.0,
            "mag0_rx": 0.0,
            "si0_hv_partial": 0.9,
        },
        "ext_grid": {
            "s_sc_max_mva": np.select([source_kv < 1, source_kv < 60], [10.0, 100.0], 5000.0),
            "rx_max": 0.1,
            "x0x_max": 1.0,
            "r0x0_max": 0.1,
        },
    }


def _groups(trafos: Any) -> Texts:
    """The vector groups without the clock number, which pandapower takes from shift_degree."""
    groups = [group.lower().rstrip("0123456789") for group in names_of(trafos, "vector_group")]
    return np.array(["" if group in ("nan", "none") else group for group in groups], dtype=object)
