"""The unbalanced three-phase power flow, by `pandapower.runpp_3ph`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.limits import EXCHANGE, LimitKind, Limits, Measure, Violations, limit_table
from mosaik_ev.grid.network import KW_PER_MW, Network, names_of
from mosaik_ev.grid.reference import quietly, switched_net
from mosaik_ev.grid.switches import switch_loading_percent
from mosaik_ev.grid.topology import INTACT, MAIN_GRID, Topology, busbars, find_zones, live_buses

_UNBALANCE = LimitKind("unbalance", Measure("unbalance", "unbalance_percent"))
PHASES = ("a", "b", "c")

_ZERO_SEQUENCE = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
}
_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
# runpp_3ph silently ignores these elements, or the load at their bus.
_UNSUPPORTED = ("gen", "trafo3w", "impedance", "xward", "dcline", "svc", "tcsc", "ssc", "vsc")
_BALANCE_SHARE = 0.01  # of the largest load
_BALANCE_FLOOR_KW = 0.05
_STIFF_SOURCE = {"s_sc_max_mva": 1e4, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}


@dataclass(frozen=True, eq=False)
class PhaseFlows:
    """NaN where de-energised or unrated, and for a point that did not converge."""

    converged: Bools
    vm_pu: Floats  # [points, buses, phases], to earth
    unbalance_percent: Floats  # [points, buses]
    loading_percent: Floats  # [points, branches, phases]


def own_phase_power(network: Network) -> tuple[Floats, Floats]:
    """kW and kvar of each of `network.own` on each phase, [elements, phases], as saved."""
    own = network.own
    power = np.repeat((own.p_kw + 1j * own.q_kvar)[:, None] / 3, 3, axis=1)
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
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
    return power.real, power.imag


def check_three_phase_data(network: Network) -> None:
    """Refuse a network that `runpp_3ph` could not solve, or would solve wrongly."""
    import pandas as pd

    if network.is_single_bus:
        raise InputError("an unbalanced power flow needs a network: set grid.network")
    net, missing = network.net, []
    for table in _UNSUPPORTED:
        if table in net and net[table].in_service.any():
            raise InputError(
                f"{network.name} has an element of type {table}, which pandapower's three-phase "
                "power flow does not model. Validate it without --unbalanced"
            )
    rated = net.switch.iloc[network.rated_switches]
    if len(couplers := rated.index[rated.et == "b"]):
        raise InputError(
            f"{network.name}: switch {listed(couplers)} joins two buses and has a rating, but "
            "pandapower's three-phase power flow gives no current for it. Clear its in_ka, or "
            "validate without --unbalanced"
        )
    for table, columns in _ZERO_SEQUENCE.items():
        rows = net[table][net[table].in_service.astype(bool)]
        empty = rows.reindex(columns=columns).apply(pd.to_numeric, errors="coerce").isna()
        if table == "trafo":
            empty["vector_group"] = _vector_groups(rows) == ""
        if empty.to_numpy().any():
            lacking = ", ".join(empty.columns[empty.any()])
            missing.append(f"{table} {listed(rows.index[empty.any(axis=1)])}: {lacking}")
    if missing:
        raise InputError(
            f"{network.name} lacks zero-sequence data ({'; '.join(missing)}). Load it in "
            "pandapower, fill in these columns, such as net.line['r0_ohm_per_km'] = ..., save it "
            "with pandapower.to_json and set grid.network to that file"
        )
    trafos = net.trafo[net.trafo.in_service.astype(bool)]
    other = trafos.index[~np.isin(_vector_groups(trafos), _VECTOR_GROUPS)]
    if len(other):
        raise InputError(
            f"{network.name}: trafo {listed(other)} needs the vector_group Dyn, YNyn or Yzn, the "
            "only ones that pandapower's three-phase power flow models"
        )


class UnbalancedFlow:
    """All power is constant, and drawn between a phase and earth. An island's slack is stiff."""

    def __init__(self, network: Network, topology: Topology = INTACT) -> None:
        import pandapower as pp

        check_three_phase_data(network)
        self.network = network
        self.live = live_buses(network, topology)
        with quietly():
            net = self._net = switched_net(network, topology)
            for index in network.bus_index[self.live]:
                pp.create_asymmetric_load(net, index, type="wye")
        zone = find_zones(network, topology)
        self._main = zone[net.bus.index.get_indexer(net.ext_grid.bus)] == MAIN_GRID
        self._busbar = busbars(net)
        self._saved_vm_pu = net.ext_grid.vm_pu.to_numpy(float)
        for column, value in _STIFF_SOURCE.items():
            net.ext_grid[column] = np.where(self._main, net.ext_grid[column], value).astype(float)
        groups = _vector_groups(net.trafo)
        net.trafo["vector_group"] = np.where(np.isin(groups, _VECTOR_GROUPS), groups, "dyn")
        for table in ("line", "trafo"):  # only rows that are out of service can still lack data
            for column in _ZERO_SEQUENCE[table]:
                net[table][column] = (
                    net[table].reindex(columns=[column])[column].astype(float).fillna(1.0)
                )

    def solve(self, p_kw: Floats, q_kvar: Floats, slack_vm_pu: Floats | None = None) -> PhaseFlows:
        """Solve the total consumption at each bus and phase, [points, buses, phases]."""
        count, network = len(p_kw), self.network
        flows = PhaseFlows(
            converged=np.full(count, not self.live.any()),
            vm_pu=np.full((count, network.bus_count, 3), np.nan),
            unbalance_percent=np.full((count, network.bus_count), np.nan),
            loading_percent=np.full((count, network.branch_count, 3), np.nan),
        )
        for row in np.flatnonzero(~flows.converged):
            vm_pu = self._saved_vm_pu if slack_vm_pu is None else slack_vm_pu[row]
            self._net.ext_grid["vm_pu"] = np.where(self._main, vm_pu, self._saved_vm_pu)
            if self._run(p_kw[row], q_kvar[row]):
                self._read(flows, int(row))
        return flows

    def _run(self, p_kw: Floats, q_kvar: Floats) -> bool:
        import pandapower as pp
        from pandapower.auxiliary import LoadflowNotConverged

        net = self._net
        for number, phase in enumerate(PHASES):
            net.asymmetric_load[f"p_{phase}_mw"] = p_kw[self.live, number] / KW_PER_MW
            net.asymmetric_load[f"q_{phase}_mvar"] = q_kvar[self.live, number] / KW_PER_MW
        try:
            with quietly():
                pp.runpp_3ph(net, numba=False)
        except (LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError):
            return False
        except (NotImplementedError, UserWarning, ValueError) as error:
            raise InputError(
                f"pandapower has no three-phase power flow for {self.network.name}: {error}"
            ) from error
        # Past voltage collapse, runpp_3ph can report convergence with NaN or with a false solution.
        finite = np.isfinite(_by_phase(net.res_bus_3ph, "vm_{}_pu")[self.live]).all()
        return bool(finite) and self._balances(p_kw)

    def _balances(self, p_kw: Floats) -> bool:
        """Whether the branches bring each loaded busbar what it draws, phase by phase."""
        net = self._net

        def at(buses: Any) -> Any:
            return self._busbar[net.bus.index.get_indexer(buses)]

        drawn = np.zeros(p_kw.shape)
        np.add.at(drawn, self._busbar[self.live], p_kw[self.live])
        mismatch = drawn.copy()
        for table, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            for end in ends if len(net[table]) else ():
                taken_mw = np.nan_to_num(_by_phase(net[f"res_{table}_3ph"], f"p_{{}}_{end}_mw"))
                np.add.at(mismatch, at(net[table][f"{end}_bus"]), taken_mw * KW_PER_MW)
        resistive = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
        for buses in (
            net.ext_grid.bus,
            net.shunt.bus,
            net.ward.bus,
            resistive.bus,
            resistive.element,
        ):
            mismatch[at(buses)] = 0  # these take part in the balance, with no result per phase
        tolerance_kw = _BALANCE_SHARE * np.abs(drawn).max() + _BALANCE_FLOOR_KW
        return bool((np.abs(mismatch[drawn.any(axis=1)]) <= tolerance_kw).all())

    def _read(self, flows: PhaseFlows, row: int) -> None:
        net, live = self._net, self.live
        flows.converged[row] = True
        flows.vm_pu[row, live] = _by_phase(net.res_bus_3ph, "vm_{}_pu")[live]
        flows.unbalance_percent[row, live] = net.res_bus_3ph.unbalance_percent.to_numpy(float)[live]
        tables = net.res_line_3ph, net.res_trafo_3ph
        loading = np.concatenate([_by_phase(rows, "loading_{}_percent") for rows in tables])
        flows.loading_percent[row, : len(loading)] = np.where(np.isfinite(loading), loading, np.nan)
        if len(switches := self.network.rated_switches):
            by_phase = [switch_loading_percent(net, switches, phase) for phase in PHASES]
            flows.loading_percent[row, -len(switches) :] = np.column_stack(by_phase)


def phase_violations(flows: PhaseFlows, limits: Limits) -> tuple[Violations, Texts]:
    """Each phase's violations, and the phase of each: "a", "b", "c", or "" if it has none.

    The kinds are "voltage", "loading", "unbalance" (of a bus) and "not_converged".
    """
    count, buses = flows.unbalance_percent.shape
    table = limit_table(limits, flows.loading_percent.shape[1])
    table = table.select(np.flatnonzero(~table.on(EXCHANGE)).repeat(3))
    table = replace(table, element=3 * table.element + np.arange(len(table)) % 3)
    table = table.plus(_UNBALANCE, np.full(buses, limits.max_unbalance_percent))
    vm_pu, loading = (
        a.reshape(count, 3 * a.shape[1]) for a in (flows.vm_pu, flows.loading_percent)
    )
    values = table.values(flows, vm_pu=vm_pu, loading_percent=loading)
    found = table.violations(flows.converged, values)
    has_phase = np.isin(found.kind, ["voltage", "loading"])
    phase = np.where(has_phase, np.array(PHASES, dtype=object)[found.element % 3], "")
    return replace(found, element=np.where(has_phase, found.element // 3, found.element)), phase


def _by_phase(rows: Any, column: str) -> Floats:
    return np.asarray(rows.reindex(columns=[column.format(phase) for phase in PHASES]), dtype=float)


def _vector_groups(trafos: Any) -> Texts:
    """Without the clock number, which pandapower takes from shift_degree."""
    groups = [group.lower().rstrip("0123456789") for group in names_of(trafos, "vector_group")]
    return np.array(groups, dtype=object)
