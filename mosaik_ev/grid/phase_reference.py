"""The reference power flow per phase: `pandapower.runpp_3ph` on a switched copy of the network."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.internals import store_end_voltages
from mosaik_ev.grid.network import KW_PER_MW, Network, names_of
from mosaik_ev.grid.phase_data import ASYMMETRIC_TABLES, PHASES, complete, own_phase_kva
from mosaik_ev.grid.reference import quietly, switched_copy, switched_net
from mosaik_ev.grid.switches import switch_loading_percent
from mosaik_ev.grid.topology import MAIN_GRID, Topology, busbars, find_zones, live_buses

_BALANCE_SHARE = 0.01  # of the largest load
_BALANCE_FLOOR_KW = 0.05
_STIFF_SOURCE = {"s_sc_max_mva": 1e4, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
_MOST_ITERATIONS = 100
_SETTLED_KW = 3e-4
_MOST_CONTINUATIONS = 3


def laid_out_per_phase(network: Network, topology: Topology) -> Any:
    """Return a net with no load, in which pandapower has built the three sequence networks."""
    with quietly():
        net = _prepared(switched_net(network, topology), network, topology)
    if not _converges(net, network.name):
        raise InputError(
            f"pandapower.runpp_3ph cannot solve {network.name} even with no load. Correct its "
            'zero-sequence data, or set grid.power_flow = "balanced"'
        )
    return net


class PhaseReference:
    """Owns `net`, whose elements are as saved. A further load at each bus draws the difference."""

    def __init__(self, network: Network, topology: Topology) -> None:
        import pandapower as pp

        self._network, self._live = network, live_buses(network, topology)
        with quietly():
            self.net = net = _prepared(switched_copy(network, topology), network, topology)
            first = pp.create_asymmetric_load(net, network.bus_index[0], type="wye")
        # One call for each bus would take seconds.
        table, self._added = net.asymmetric_load, first + np.arange(network.bus_count)
        table = table.loc[[*table.index[:-1], *[first] * network.bus_count]]
        net.asymmetric_load = table.set_axis([*net.asymmetric_load.index[:-1], *self._added])
        net.asymmetric_load.loc[self._added, "bus"] = network.bus_index.astype(table.bus.dtype)
        # runpp_3ph reads only these four tables, and only rows whose type is a connection.
        own, is_read = network.own, np.isin(network.own.table, ["load", "sgen"])
        for name in ASYMMETRIC_TABLES:
            is_delta = names_of(net[name], "type") == "delta"  # its equivalent wye is added
            net[name]["in_service"] &= ~is_delta
            is_read |= (own.table == name) & ~np.isin(own.index, net[name].index[is_delta])
        for name in ("load", "sgen", *ASYMMETRIC_TABLES):
            net[name]["type"] = "wye"
        self._saved_kva = np.zeros((network.bus_count, 3), dtype=complex)
        np.add.at(self._saved_kva, own.bus[is_read], own_phase_kva(network)[is_read])
        self._main, self._busbar = _on_main_grid(net, network, topology), busbars(net)
        self._saved_vm_pu = net.ext_grid.vm_pu.to_numpy(float)

    def take_settings(self, controlled: Any) -> None:
        """Take the taps, shunts, impedances and source voltages of another copy of the net."""
        with quietly():
            for table in ("line", "trafo", "shunt"):
                self.net[table].update(controlled[table].select_dtypes("number"))
        self.net.shunt["in_service"] = controlled.shunt.in_service
        set_pu = controlled.ext_grid.groupby("bus").vm_pu.first()
        sources = self.net.ext_grid
        self._saved_vm_pu = sources.bus.map(set_pu).fillna(sources.vm_pu).to_numpy(float)

    def solve(self, kva: Phasors, slack_vm_pu: float | None) -> tuple[Floats, ...] | None:
        """Solve the total consumption, [buses, phases]. Return None if there is no solution.

        Otherwise return the voltages in pu and the loading in percent, both with a column per
        phase, and the unbalance in percent.
        """
        net, added_mva = self.net, (kva - self._saved_kva) / KW_PER_MW
        for number, phase in enumerate(PHASES):
            net.asymmetric_load.loc[self._added, f"p_{phase}_mw"] = added_mva[:, number].real
            net.asymmetric_load.loc[self._added, f"q_{phase}_mvar"] = added_mva[:, number].imag
        vm_pu = self._saved_vm_pu if slack_vm_pu is None else slack_vm_pu
        net.ext_grid["vm_pu"] = np.where(self._main, vm_pu, self._saved_vm_pu)
        if not self._solves(kva.real):
            return None
        # runpp_3ph watches only the positive sequence, so it stops early if the phases are nearly
        # equal, as an optimiser makes them. Its voltages can then be 0.0002 pu off.
        for _ in range(_MOST_CONTINUATIONS):
            if self._mismatch_kw(kva.real) <= _SETTLED_KW:
                break
            store_end_voltages(net)
            if not self._solves(kva.real, init="results"):
                self._solves(kva.real)
                break
        vm_pu = _by_phase(net.res_bus_3ph, "vm_{}_pu")
        switches = [switch_loading_percent(net, self._network.rated_switches, p) for p in PHASES]
        tables = net.res_line_3ph, net.res_trafo_3ph
        loading = [_by_phase(rows, "loading_{}_percent") for rows in tables]
        others = self._network.branch_count - len(switches[0]) - sum(map(len, loading))
        none = np.full((others, 3), np.nan)
        unbalance = net.res_bus_3ph.unbalance_percent.to_numpy(float)
        return vm_pu, np.concatenate([*loading, none, np.column_stack(switches)]), unbalance

    def _solves(self, p_kw: Floats, init: str = "auto") -> bool:
        """Past voltage collapse, runpp_3ph can report convergence with NaN or a false solution."""
        tolerance_kw = _BALANCE_SHARE * np.abs(p_kw[self._live]).max(initial=0) + _BALANCE_FLOOR_KW
        return bool(
            _converges(self.net, self._network.name, init)
            and np.isfinite(_by_phase(self.net.res_bus_3ph, "vm_{}_pu")[self._live]).all()
            and self._mismatch_kw(p_kw) <= tolerance_kw
        )

    def _mismatch_kw(self, p_kw: Floats) -> float:
        """The largest difference between what a loaded busbar draws and is brought on a phase."""
        net, busbar = self.net, self._busbar

        def at(buses: Any) -> Any:
            return busbar[net.bus.index.get_indexer(buses)]

        drawn = np.zeros(p_kw.shape)
        np.add.at(drawn, busbar[self._live], p_kw[self._live])
        mismatch = drawn.copy()
        for table, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            for end in ends if len(net[table]) else ():
                taken_mw = np.nan_to_num(_by_phase(net[f"res_{table}_3ph"], f"p_{{}}_{end}_mw"))
                np.add.at(mismatch, at(net[table][f"{end}_bus"]), taken_mw * KW_PER_MW)
        resistive = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
        others = net.ext_grid.bus, net.shunt.bus, net.ward.bus, resistive.bus, resistive.element
        for buses in others:
            mismatch[at(buses)] = 0  # these take part in the balance, with no result per phase
        return float(np.abs(mismatch[drawn.any(axis=1)]).max(initial=0))


def _prepared(net: Any, network: Network, topology: Topology) -> Any:
    """Complete a switched copy for `runpp_3ph`. An island's slack is a stiff, earthed source."""
    complete(net)
    main = _on_main_grid(net, network, topology)
    for column, value in _STIFF_SOURCE.items():
        net.ext_grid[column] = np.where(main, net.ext_grid[column], value)
    net.sn_mva = 1.0  # its tolerance is a share of this, and its model of Yzn depends on it
    return net


def _on_main_grid(net: Any, network: Network, topology: Topology) -> Any:
    return find_zones(network, topology)[net.bus.index.get_indexer(net.ext_grid.bus)] == MAIN_GRID


def _converges(net: Any, name: str, init: str = "auto") -> bool:
    import pandapower as pp
    from pandapower.auxiliary import LoadflowNotConverged

    try:
        with quietly():
            pp.runpp_3ph(net, init=init, numba=False, max_iteration=_MOST_ITERATIONS)
    except (LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError):
        return False
    except (NotImplementedError, UserWarning, ValueError) as error:
        raise InputError(
            f"pandapower has no three-phase power flow for {name}: {error}. Set grid.power_flow = "
            '"balanced" to check it without phases'
        ) from error
    return True


def _by_phase(rows: Any, column: str) -> Floats:
    return np.asarray(rows.reindex(columns=[column.format(phase) for phase in PHASES]), dtype=float)
