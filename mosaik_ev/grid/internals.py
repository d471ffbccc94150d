"""The only module that reads pandapower's private fields, such as `_ppc` and `_pd2ppc_lookups`.

tests/grid/test_internals.py states what it relies on.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.circuit import Circuit
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.links import Links
from mosaik_ev.grid.network import KW_PER_MW, numbers_of
from mosaik_ev.grid.sequences import NEGATIVE, POSITIVE, ZERO, Sequences
from mosaik_ev.grid.switches import WINDINGS, at_winding

# Columns and bus types of the MATPOWER case format.
BUS_TYPE, GS, BS, VM, VA, BASE_KV = 1, 4, 5, 7, 8, 9
GEN_BUS, PG, QMAX, QMIN = 0, 1, 3, 4
CONTROLLED, SLACK, ISOLATED = 2, 3, 4
FROM, TO = 0, 1
_UNRATED_KA = 1.0  # a scale for the current of a branch that has no rating


def read_circuit(net: Any, zone: Ints, switches: Ints) -> tuple[Circuit, Ints]:
    """The model of pandapower's last run, and pandapower's number for each of its nodes.

    `switches` are the positions in `net.switch` of those whose loading is measured.
    """
    from pandapower.pypower.makeYbus import makeYbus

    ppc = net._ppc
    base_mva, in_use = float(ppc["baseMVA"]), ppc["internal"]["branch_is"]
    bus = ppc["bus"][ppc["bus"][:, BUS_TYPE] != ISOLATED]  # pandapower sorts these first
    admittance, *at_ends = makeYbus(base_mva, bus, ppc["branch"][in_use])
    order = _elimination_order(admittance, bus[:, BUS_TYPE] == SLACK)
    number = np.full(len(ppc["bus"]), -1, dtype=np.int64)
    number[order] = np.arange(len(order))
    node = number[net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]]
    node_zone = np.zeros(len(order), dtype=np.int64)
    node_zone[node[node >= 0]] = zone[node >= 0]
    kind = bus[order, BUS_TYPE]
    controlled = np.flatnonzero(kind == CONTROLLED)
    gens = ppc["gen"][ppc["internal"]["gen_is"]]
    gens[ppc["internal"]["ref_gens"], PG] = 0  # a slack's power is a result of the power flow

    def gen_sum(column: int) -> Floats:
        at = number[gens[:, GEN_BUS].astype(int)]
        return np.bincount(at, gens[:, column], len(order)) / base_mva

    currents = sparse.vstack(at_ends).tocsr()
    ends, energised, rated_ka = _branch_ends(net, switches, currents, number >= 0)
    ka_per_percent = np.where(energised, np.nan_to_num(rated_ka[0], nan=_UNRATED_KA) / 100, np.nan)
    unmeasured = np.where(energised & np.isfinite(rated_ka).all(axis=0), 0.0, np.nan)
    if len((links := Links.of(net)).dcline):
        first = len(unmeasured) - len(switches) - len(links.line_dc) - len(links.dcline)
        unmeasured[first : first + len(links.dcline)] = links.dcline_percent()
    circuit = Circuit(
        base_kw=base_mva * KW_PER_MW,
        admittance=sparse.csr_array(admittance)[order][:, order],
        node=node,
        start=node_voltages(net, order),
        slack_zone=node_zone[kind == SLACK],
        controlled=controlled,
        min_q=gen_sum(QMIN)[controlled],
        max_q=gen_sum(QMAX)[controlled],
        fixed_load=-gen_sum(PG),
        ends=ends[:, order],
        end_count=len(rated_ka),
        unmeasured=unmeasured,
        line_ka_per_percent=ka_per_percent[: len(net.line)],
    )
    return circuit, order


def with_new_admittances(net: Any) -> Any:
    """Bring the model of a net's last run up to date with its taps and shunts, in a copy of it."""
    from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
    from pandapower.build_bus import _calc_shunts_and_add_on_ppc

    old = net._ppc
    ppc = net["_ppc"] = old | {"branch": old["branch"].copy(), "bus": old["bus"].copy()}
    for table, update in (("trafo", _calc_trafo_parameter), ("trafo3w", _calc_trafo3w_parameter)):
        if table in net._pd2ppc_lookups["branch"]:
            update(net, ppc)
    ppc["branch"][:, [FROM, TO]] = old["branch"][:, [FROM, TO]]  # open ends have their own nodes
    if len(net.shunt):
        _calc_shunts_and_add_on_ppc(net, ppc)
    return net


def with_new_taps_per_phase(net: Any) -> Any:
    """Bring the models of a net's last `runpp_3ph` up to date with its taps, in a copy of it."""
    from pandapower.build_branch import _calc_trafo_parameter
    from pandapower.pd2ppc_zero import _add_trafo_sc_impedance_zero

    net["trafo"] = net.trafo.copy()  # pandapower adds columns to it
    for sequence in (ZERO, POSITIVE, NEGATIVE) if len(net.trafo) else ():
        old = net[f"_ppc{sequence}"]
        ppc = net[f"_ppc{sequence}"] = old | {"branch": old["branch"].copy()}
        if sequence == ZERO:
            _add_trafo_sc_impedance_zero(net, ppc)
        else:
            _calc_trafo_parameter(net, ppc, sequence=sequence)
        ppc["branch"][:, [FROM, TO]] = old["branch"][:, [FROM, TO]]
    return net


def node_voltages(net: Any, order: Ints) -> Phasors:
    bus = net._ppc["bus"][order]
    return np.asarray(bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])), dtype=complex)


def read_sequences(net: Any, order: Ints, circuit: Circuit, switches: Ints) -> Sequences:
    """The model of the last `runpp_3ph`, with the nodes of the same network's balanced circuit."""
    from pandapower.pypower.makeYbus import makeYbus

    net._ppc, slacks = net._ppc1, order[circuit.free_count :]  # `_branch_ends` reads it there
    in_use, is_live = net._ppc1["internal"]["branch_is"], net._ppc1["bus"][:, BUS_TYPE] != ISOLATED
    admittances, ends, source = [], [], np.zeros((3, len(slacks)), dtype=complex)
    for sequence in (ZERO, POSITIVE, NEGATIVE):
        ppc = net[f"_ppc{sequence}"]
        bus = ppc["bus"][is_live].real.copy()
        if sequence != POSITIVE:  # pandapower puts the source in place of a slack's shunt
            source[sequence] = bus[slacks, GS] + 1j * bus[slacks, BS]
            bus[slacks, GS] = bus[slacks, BS] = 0
        admittance, *at_ends = makeYbus(1.0, bus, ppc["branch"][in_use])
        admittances.append(sparse.csr_array(admittance)[order][:, order])
        currents = 3 * sparse.vstack(at_ends).tocsr()  # its base power is that of one phase
        ends.append(_branch_ends(net, switches, currents, is_live)[0][:, order])
    source[POSITIVE] = source[NEGATIVE]
    return Sequences(tuple(admittances), tuple(ends), source)


def store_end_voltages(net: Any) -> None:
    """Let `runpp_3ph` start from its results. At an open switch, it reads those of `runpp`."""
    import pandas as pd

    ppc, rows = net._ppc1, net._pd2ppc_lookups["branch"]
    for table, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        nodes = ppc["branch"][slice(*rows.get(table, (0, 0))), :2].real.astype(np.int64)
        names = [name for end in ends for name in (f"vm_{end}_pu", f"va_{end}_degree")]
        voltages = ppc["bus"][:, [VM, VA]][nodes].reshape(-1, len(names))
        net[f"res_{table}"] = pd.DataFrame(voltages, net[table].index, names)


def sequence_voltages(net: Any, order: Ints) -> Phasors:
    """The voltages of the last `runpp_3ph`, [nodes, sequences]."""
    buses = np.array([net[f"_ppc{sequence}"]["bus"][order].real for sequence in range(3)])
    return np.asarray(buses[..., VM] * np.exp(1j * np.radians(buses[..., VA]))).T


def _elimination_order(admittance: Any, is_slack: Any) -> Ints:
    pattern = sparse.csc_array(admittance != 0, dtype=float)
    dominant = sparse.csc_array(pattern + len(is_slack) * sparse.eye_array(len(is_slack)))
    rank = splu(dominant, permc_spec="MMD_AT_PLUS_A").perm_c
    return np.lexsort((rank, is_slack)).astype(np.int64)


def _rated_ka(net: Any, switches: Ints) -> list[list[tuple[Ints, Ints | int, Floats]]]:
    """Return (rows of the branch matrix, end, rated kA) for three ends of each branch table.

    Lines and two-winding transformers repeat an end. A three-winding transformer has three rows,
    and a DC line has the row -1.
    """

    def values(table: str, column: str) -> Floats:
        return np.asarray(net[table][column], dtype=float)

    def rows(table: str, winding: int = 0) -> Ints:
        first, count = net._pd2ppc_lookups["branch"].get(table, (0, 0))[0], len(net[table])
        return np.arange(count, dtype=np.int64) + int(first) + winding * count

    line = values("line", "max_i_ka") * values("line", "df") * values("line", "parallel")
    mva = values("trafo", "sn_mva") * values("trafo", "df") * values("trafo", "parallel")
    ratings: list[list[tuple[Ints, Ints | int, Floats]]] = []
    links = Links.of(net)
    for winding, (end, side) in enumerate([(FROM, "hv"), (TO, "mv"), (TO, "lv")]):
        two_kv = values("trafo", "vn_hv_kv" if end == FROM else "vn_lv_kv")
        three = values("trafo3w", f"sn_{side}_mva") / values("trafo3w", f"vn_{side}_kv")
        ratings.append(
            [
                (rows("line"), end, line),
                (rows("trafo"), end, mva / two_kv / np.sqrt(3)),
                (rows("trafo3w", winding), end, three / np.sqrt(3)),
            ]
        )
        if len(links.impedance):
            own = rows("impedance")[net.impedance.index.get_indexer(links.impedance.index)]
            ratings[-1].append((own, end, links.impedance_ka("from" if end == FROM else "to")))
        if count := len(links.dcline) + len(links.line_dc):
            ratings[-1].append((np.full(count, -1), end, np.ones(count)))
        if len(switches):
            ratings[-1].append(_switch_ends(net, switches, end))
    return ratings


def _switch_ends(net: Any, positions: Ints, end: int) -> tuple[Ints, Ints, Floats]:
    """Return the rows and ends whose currents some switches carry, and their rated kA.

    A transformer's switch has its own winding's end, whatever `end`. An open one has no rating.
    """
    switches = net.switch.iloc[positions]
    first = {table: int(span[0]) for table, span in net._pd2ppc_lookups["branch"].items()}
    row, at_end = np.zeros(len(switches), dtype=np.int64), np.full(len(switches), end)
    code, closed = switches.et.to_numpy(), switches.closed.to_numpy(bool)
    if (chosen := code == "l").any():
        row[chosen] = first["line"] + net.line.index.get_indexer(switches.element[chosen])
    if (chosen := (code == "b") & closed).any() and "switch" in first:
        has_row = np.asarray(net._impedance_bb_switches, dtype=bool)
        row[chosen] = first["switch"] + (np.cumsum(has_row) - 1)[positions[chosen]]
        closed = closed & (~chosen | has_row[positions])
    elif chosen.any():
        closed = closed & ~chosen  # its buses are out of service
    for kind, (table, sides) in WINDINGS.items():
        for winding, side in enumerate(sides):
            if (chosen := at_winding(net, switches, kind, side)).any():
                offset = winding * len(net[table]) if table == "trafo3w" else 0
                place = net[table].index.get_indexer(switches.element[chosen])
                row[chosen], at_end[chosen] = first[table] + offset + place, TO if winding else FROM
    return row * closed, at_end, np.where(closed, numbers_of(switches, "in_ka"), np.nan)


def _branch_ends(
    net: Any, switches: Ints, currents: Any, is_live: Any
) -> tuple[Any, Bools, Floats]:
    """Scale `currents`, the from-ends and then the to-ends of the branches in use, to percent.

    Also returns which branches are live at all ends, and the ratings, [ends, branches].
    """
    ppc = net._ppc
    in_use = ppc["internal"]["branch_is"]
    end_count = 3 if len(net.trafo3w) else 2
    ratings = [table for tables in _rated_ka(net, switches)[:end_count] for table in tables]
    row = np.concatenate([rows for rows, _, _ in ratings])
    end = np.concatenate([np.full(len(rows), end) for rows, end, _ in ratings])
    rated_ka = np.concatenate([rated for _, _, rated in ratings])
    is_ac, at = row >= 0, np.zeros(len(row), dtype=np.int64)
    at[is_ac] = ppc["branch"][row[is_ac], end[is_ac]].real
    rated_ka[~((rated_ka > 0) & (rated_ka < np.inf))] = np.nan
    used = np.flatnonzero(np.append(in_use, False)[row])
    base_ka = ppc["baseMVA"] / (np.sqrt(3) * ppc["bus"][at[used], BASE_KV])
    source = (np.cumsum(in_use) - 1)[row[used]] + end[used] * in_use.sum()
    scale = sparse.csr_array(
        (100 * base_ka / np.nan_to_num(rated_ka[used], nan=_UNRATED_KA), (used, source)),
        (len(row), currents.shape[0]),
    )
    energised = (is_live[at] | ~is_ac).reshape(end_count, -1).all(axis=0)
    return sparse.csr_array(scale @ currents), energised, rated_ka.reshape(end_count, -1)
