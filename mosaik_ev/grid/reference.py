"""The reference power flow: `pandapower.runpp` on a switched copy of the network."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.inventory import KEPT_OPTIONS
from mosaik_ev.grid.network import BRANCH_TABLES, KW_PER_MW, Network
from mosaik_ev.grid.switches import switch_loading_percent
from mosaik_ev.grid.topology import Topology, busbars, find_zones, forming_units, live_buses

_REPLACED_TABLES = ("load", "motor", "asymmetric_load", "asymmetric_sgen", "sgen", "storage")
_UNLIMITED_MVAR = 1e9


@contextmanager
def quietly() -> Iterator[None]:
    """Keep pandapower's warnings and log lines from the user."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)


@dataclass(frozen=True, eq=False)
class Solution:
    """One operating point, from pandapower's result tables."""

    vm_pu: Floats
    va_degree: Floats
    loading_percent: Floats
    exchange_kw: Floats
    exchange_kvar: Floats


class Reference:
    """Owns `net`, in which one load per bus stands for everything at that bus."""

    def __init__(self, network: Network, topology: Topology) -> None:
        import pandapower as pp

        self.network = network
        self._zone = find_zones(network, topology)
        self._init = "auto"
        with quietly():
            self.net = switched_net(network, topology)
            pp.create_loads(self.net, network.bus_index, p_mw=0.0)
        self._saved_vm_pu = {t: self.net[t].vm_pu.to_numpy(float) for t in ("ext_grid", "gen")}

    def lay_out(self) -> None:
        """Have pandapower build its model and its starting point, without iterating."""
        own, size = self.network.own, self.network.bus_count
        p_kw, q_kvar = (np.bincount(own.bus, w, size).astype(float) for w in (own.p_kw, own.q_kvar))
        self._load(p_kw, q_kvar, None)
        # The usual start is a DC power flow, which a branch with no reactance does not have.
        for self._init in ("auto", "flat"):
            try:
                self._runpp(tolerance_mva=np.inf, enforce_q_lims=False)
            except Exception as error:  # pandapower has no error class for bad data
                problem = error
            else:
                return
        raise InputError(
            f"pandapower cannot set up a power flow for {self.network.name}: {problem}. "
            "Look for the cause with pandapower.diagnostic"
        ) from problem

    def solve(self, p_kw: Floats, q_kvar: Floats, slack_vm_pu: float | None) -> Solution | None:
        from pandapower.auxiliary import LoadflowNotConverged

        self._load(p_kw, q_kvar, slack_vm_pu)
        try:
            self._runpp(max_iteration=30, enforce_q_lims=True)
        except (LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError):
            return None
        net = self.net
        loading = np.concatenate(
            [net[f"res_{table}"].loading_percent.to_numpy(float) for table in BRANCH_TABLES]
            + [switch_loading_percent(net, self.network.rated_switches)]
        )
        return Solution(
            vm_pu=net.res_bus.vm_pu.to_numpy(float),
            va_degree=net.res_bus.va_degree.to_numpy(float),
            loading_percent=np.where(np.isfinite(loading), loading, np.nan),
            exchange_kw=self._exchange("p_mw"),
            exchange_kvar=self._exchange("q_mvar"),
        )

    def _runpp(self, **options: Any) -> None:
        import pandapower as pp

        net, gens = self.net, self.net.gen.index
        try:
            with quietly():
                pp.runpp(net, numba=False, lightsim2grid=False, init=self._init, **options)
        except Exception:
            net.gen = net.gen.loc[gens]  # it leaves behind the gens that it adds for DC lines
            raise

    def _load(self, p_kw: Floats, q_kvar: Floats, slack_vm_pu: float | None) -> None:
        net = self.net
        net.load["p_mw"] = p_kw / KW_PER_MW
        net.load["q_mvar"] = q_kvar / KW_PER_MW
        main = {"ext_grid": self._zone_of(net.ext_grid) == 0, "gen": net.gen.slack.to_numpy(bool)}
        for table, saved in self._saved_vm_pu.items():
            net[table]["vm_pu"] = (
                saved if slack_vm_pu is None else np.where(main[table], slack_vm_pu, saved)
            )

    def _zone_of(self, rows: Any) -> Any:
        return self._zone[self.net.bus.index.get_indexer(rows.bus)]

    def _exchange(self, column: str) -> Floats:
        net = self.net
        total = np.zeros(self._zone.max() + 1)
        np.add.at(total, self._zone_of(net.ext_grid), net.res_ext_grid[column].to_numpy(float))
        total[0] += net.res_gen[column].to_numpy(float)[net.gen.slack.to_numpy(bool)].sum()
        return total * KW_PER_MW


def switched_net(network: Network, topology: Topology) -> Any:
    """A copy of the net as it is switched, without the powers that `network.own` lists."""
    import pandapower as pp

    net = copy.deepcopy(network.net)
    saved = net.user_pf_options
    net.user_pf_options = {key: saved[key] for key in KEPT_OPTIONS if key in saved}
    for table in _REPLACED_TABLES:
        net[table] = net[table].iloc[:0].copy()
    for table in ("ward", "xward"):
        net[table][["ps_mw", "qs_mvar"]] = 0.0
    for table, index in topology.opened:
        net[table].loc[index, "closed" if table == "switch" else "in_service"] = False
    live = network.bus_index[live_buses(network, topology)]
    net.dcline["in_service"] &= net.dcline.from_bus.isin(live) & net.dcline.to_bus.isin(live)
    in_use = net.ext_grid.in_service.to_numpy(bool) & net.ext_grid.bus.isin(live).to_numpy()
    net.ext_grid = net.ext_grid[in_use & topology.connected].copy()
    for bus, vm_pu in forming_units(network, topology).values():
        pp.create_ext_grid(net, network.bus_index[bus], vm_pu=vm_pu)
    _keep_voltage_control(net, network, topology, live)
    if not net.user_pf_options.pop("enforce_q_lims", False):
        _lift_reactive_limits(net, network.taken_gens)
    return net


def _keep_voltage_control(net: Any, network: Network, topology: Topology, live: Any) -> None:
    """Leave the gens that hold a voltage now, with no active power of their own."""
    gen = net.gen
    slack = gen.slack.to_numpy(bool)
    keep = gen.in_service.to_numpy(bool) & gen.bus.isin(live).to_numpy()
    if not topology.connected:
        keep &= ~slack | gen.index.isin(network.taken_gens)
        slack = np.zeros(len(gen), dtype=bool)
    if keep.any():
        # A gen on a slack's busbar would only split the slack's power, or contradict its voltage.
        busbar = busbars(net)
        at = busbar[net.bus.index.get_indexer(gen.bus)]
        ext_grids = busbar[net.bus.index.get_indexer(net.ext_grid.bus)]
        keep &= ~np.isin(at, ext_grids)
        keep &= slack | ~(np.isin(at, at[keep & slack]) | gen.index.isin(topology.idle_gens))
    net.gen = gen.assign(p_mw=0.0, slack=slack)[keep].copy()


def _lift_reactive_limits(net: Any, taken_gens: tuple[int, ...]) -> None:
    """As in a plain `runpp`, the network's own gens hold their voltage at any reactive power."""
    own = ~net.gen.index.isin(taken_gens)
    for bound, sign in (("min", -1), ("max", 1)):
        column = f"{bound}_q_mvar"
        limit = np.where(own, np.nan, net.gen.get(column, np.nan)).astype(float)
        net.gen[column] = np.where(np.isfinite(limit), limit, sign * _UNLIMITED_MVAR)
        for end in ("from", "to"):
            net.dcline[f"{bound}_q_{end}_mvar"] = sign * _UNLIMITED_MVAR
    if "reactive_capability_curve" in net.gen:
        net.gen.loc[own, "reactive_capability_curve"] = False
