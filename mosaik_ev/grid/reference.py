"""The reference power flow: `pandapower.runpp` on a switched copy of the network."""

import copy
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.capability import (
    SETPOINT_TOLERANCE_PU,
    UNLIMITED_MVAR,
    on_curve,
    reactive_limits_mvar,
    solve_from_limits,
)
from mosaik_ev.grid.flows import Controls, Settled
from mosaik_ev.grid.inventory import KEPT_OPTIONS
from mosaik_ev.grid.links import Links
from mosaik_ev.grid.network import BRANCH_TABLES, KW_PER_MW, Network
from mosaik_ev.grid.reference_control import ControlledStep
from mosaik_ev.grid.reference_net import untouched_copy, write_profiles
from mosaik_ev.grid.settling import blocked_controllers
from mosaik_ev.grid.switches import switch_loading_percent
from mosaik_ev.grid.topology import Topology, busbars, find_zones, forming_units, live_buses

_REPLACED_TABLES = ("load", "motor", "asymmetric_load", "asymmetric_sgen", "sgen", "storage")
_WRITTEN_TABLES = ("load", "sgen", "gen", "storage", "ext_grid")
_COLLAPSED_PU = 0.7  # a solution with a lower voltage may be the unstable one
# Logging and the filters belong to the process, so overlapping threads would restore each other's.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Keep pandapower's warnings and log lines from the user."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        level = logging.root.manager.disable
        warnings.simplefilter("ignore")
        logging.disable(logging.CRITICAL)
        try:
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


def laid_out(network: Network, topology: Topology) -> tuple[Any, str]:
    """Have pandapower build the fast power flow's model and starting point, without iterating.

    Returns the net that holds them, and the `init` of `runpp` that works for it.
    """
    import pandapower as pp

    own, size = network.own, network.bus_count
    p_mw, q_mvar = (np.bincount(own.bus, w, size) / KW_PER_MW for w in (own.p_kw, own.q_kvar))
    with quietly():
        net = switched_net(network, topology)
        pp.create_loads(net, network.bus_index, p_mw=p_mw, q_mvar=q_mvar)
    # The usual start is a DC power flow, which a branch with no reactance does not have.
    for init in ("auto", "flat"):
        try:
            _runpp(net, init=init, tolerance_mva=np.inf, enforce_q_lims=False)
        except Exception as error:  # pandapower has no error class for bad data
            problem = error
        else:
            return net, init
    raise InputError(
        f"pandapower cannot set up a power flow for {network.name}: {problem}. "
        "Look for the cause with pandapower.diagnostic"
    ) from problem


def _runpp(net: Any, **options: Any) -> None:
    import pandapower as pp

    gens = net.gen.index
    if options["init"] == "auto" and net.vsc.empty:
        # pandapower starts from this mean too, but takes a third of a small power flow to find it.
        tables = net.ext_grid, net.gen
        held_pu = [rows.vm_pu.to_numpy(float)[rows.in_service.to_numpy(bool)] for rows in tables]
        if len(every_pu := np.concatenate(held_pu)):
            options["init_vm_pu"] = float(every_pu.mean())
    try:
        with quietly():
            pp.runpp(net, numba=False, lightsim2grid=False, voltage_depend_loads=False, **options)
    except Exception:
        net.gen = net.gen.loc[gens]  # it leaves behind the gens that it adds for DC lines
        raise


class Reference:
    """Owns `net`, whose elements are as saved. A further load at each bus draws the difference.

    pandapower thus reads the elements and their profiles itself, and one that `network.own` has
    wrong or lacks shows as a difference from the fast power flow.
    """

    def __init__(self, network: Network, topology: Topology, init: str) -> None:
        import pandapower as pp

        self._network, self._zone, self._init = network, find_zones(network, topology), init
        self._topology = topology
        with quietly():
            net, self._live = untouched_copy(network, topology)
            self._added = pp.create_loads(net, network.bus_index, p_mw=0.0)
        self.net, is_saved = net, bool(net.user_pf_options.pop("enforce_q_lims", False))
        self._enforces_q_lims = is_saved or bool(network.taken_gens)
        if network.taken_gens and not is_saved:
            _lift_reactive_limits(net, network.taken_gens)
        own = network.own
        self._is_counted = (own.table != "gen") | np.isin(own.index, net.gen.index)
        self._saved = {table: net[table].copy() for table in _WRITTEN_TABLES}
        # Rounding errors grow with the admittance of the switch that has the least impedance.
        switch_mva = net.bus.vn_kv[net.switch.bus].to_numpy() ** 2 / net.switch.z_ohm.where(
            net.switch.z_ohm > 0
        )
        self._tolerance_mva = float(np.fmax(1e-8, 4e-15 * switch_mva.max() / net.sn_mva))
        self._count(own.p_kw + 1j * own.q_kvar)
        unlimited = net.gen.slack | (not self._enforces_q_lims)
        self._least_mvar, self._most_mvar = (
            np.where(unlimited | np.isnan(limit), sign * UNLIMITED_MVAR, limit)
            for sign, limit in zip((-1, 1), reactive_limits_mvar(net, "gen"), strict=True)
        )
        self._has_least = self._least_mvar > -UNLIMITED_MVAR
        self._has_most = self._most_mvar < UNLIMITED_MVAR

    def copy(self) -> "Reference":
        """Return one with a net of its own, which is quicker than building another."""
        twin = copy.copy(self)
        twin.net = copy.deepcopy(self.net)
        return twin

    def begin(self, controls: Controls | None, restore: Callable[[], None] | None = None) -> None:
        """Give the network's own elements the power of the one point of `controls`."""
        net, network = self.net, self._network
        for table, saved in self._saved.items():
            net[table] = saved.copy()
        if restore is not None:
            restore()
        if controls is None or (own := controls.own) is None:
            return self._count(network.own.p_kw + 1j * network.own.q_kvar)
        step = int(controls.step[0])
        with quietly():
            write_profiles(net, network, own, step)
        ders = network.controllers.ders if network.controllers else ()
        for table, scale in own.scales.items():
            # A DERController reads its elements' power, and not their scaling.
            rows, controlled = net[table], [i for d in ders if d.table == table for i in d.index]
            factor = np.where(rows.index.isin(self._added) & (table == "load"), 1, scale[step])
            by_power = rows.index.isin(controlled)
            rows["scaling"] = rows.scaling * np.where(by_power, 1, factor)
            for column in ("p_mw", "q_mvar") if controlled else ():
                rows[column] = rows[column] * np.where(by_power, factor, 1)
        return self._count(own.kva(controls.step)[0])

    def run_controllers(self, controls: Controls, has_flow: Callable[[], bool]) -> Settled | None:
        """Run the controllers on one point, or return None if they do not come to rest.

        `has_flow` solves this reference as they have left it. It can be done only once.
        """
        assert self._network.controllers is not None
        blocked = blocked_controllers(self._network, self._topology)
        self.net.controller.loc[blocked, "in_service"] = False
        step = ControlledStep(self.net, self._network.controllers, self._live)
        with quietly():
            self.begin(controls)
            idle_kva = step.consumed_kva(self._added)  # without what earlier steps have written
            self.begin(controls, lambda: step.restore(controls.positions[0], controls.memory))
            if not step.run(int(controls.step[0]), has_flow):
                return None
        moved_kva = (step.consumed_kva(self._added) - idle_kva)[None]
        return Settled(step.positions[None], moved_kva, 0 * moved_kva, step.memory)

    def _count(self, kva: Any) -> None:
        own, counted = self._network.own, self._is_counted
        self._counted_kw, self._counted_kvar = (
            np.bincount(own.bus[counted], power[counted], self._network.bus_count)
            for power in (kva.real, kva.imag)
        )

    def solve(self, p_kw: Floats, q_kvar: Floats, slack_vm_pu: float | None) -> Solution | None:
        net = self.net
        self._load(p_kw, q_kvar, slack_vm_pu)
        solved = self._converges()
        if (self._has_least | self._has_most).any() and not (solved and self._is_sound()):
            solved = self._solve_from_limits(p_kw, q_kvar, slack_vm_pu)
        if not solved:
            return None
        return Solution(
            vm_pu=net.res_bus.vm_pu.to_numpy(float),
            va_degree=net.res_bus.va_degree.to_numpy(float),
            loading_percent=self.loading_percent(),
            exchange_kw=self._exchange("p_mw"),
            exchange_kvar=self._exchange("q_mvar"),
        )

    def loading_percent(self) -> Floats:
        """Return each branch's loading, as the result tables have it now."""
        net, switches = self.net, self._network.rated_switches
        loading = np.concatenate(
            [net[f"res_{table}"].loading_percent.to_numpy(float) for table in BRANCH_TABLES]
            + [Links.of(net).loading_percent(), switch_loading_percent(net, switches)]
        )
        return np.where(np.isfinite(loading), loading, np.nan)

    def _converges(self, enforce_q_lims: bool = True) -> bool:
        from pandapower.auxiliary import LoadflowNotConverged

        try:
            limits = enforce_q_lims and self._enforces_q_lims
            accuracy = {"max_iteration": 30, "tolerance_mva": self._tolerance_mva}
            _runpp(self.net, init=self._init, enforce_q_lims=limits, **accuracy)
        except (LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError):
            return False
        return True

    def _is_sound(self) -> bool:
        """pandapower sets gens to their limits even from a round that has not converged.

        It can then end at the collapsed solution, or with a gen at the wrong one of its limits.
        """
        net = self.net
        if net.res_bus.vm_pu.min() < _COLLAPSED_PU:
            return False
        above_pu, q_mvar = self._above_setpoint_pu(), net.res_gen.q_mvar.to_numpy(float)
        nearer_most = self._most_mvar - q_mvar < q_mvar - self._least_mvar
        if not (np.where(nearer_most, above_pu, -above_pu) > SETPOINT_TOLERANCE_PU).any():
            return True
        # Among several gens that also happens after sound rounds, as none returns from a limit.
        return self._converges(enforce_q_lims=False) and self._converges()

    def _solve_from_limits(self, p_kw: Floats, q_kvar: Floats, slack_vm_pu: float | None) -> bool:
        net, solved = self.net, False
        bus = net.bus.index.get_indexer(net.gen.bus)
        gen_mw = (net.gen.p_mw * net.gen.scaling).to_numpy(float)

        def above_setpoint_pu(side: Ints) -> Floats:
            nonlocal solved
            gen_mvar = np.select([side > 0, side < 0], [self._most_mvar, self._least_mvar])
            fed_kw, fed_kvar = (
                np.bincount(bus, KW_PER_MW * power * (side != 0), len(p_kw))
                for power in (gen_mw, gen_mvar)
            )
            self._load(p_kw - fed_kw, q_kvar - fed_kvar, slack_vm_pu)
            net.gen["in_service"] = side == 0
            solved = self._converges()
            net.gen["in_service"] = True
            return self._above_setpoint_pu() if solved else np.full(len(side), np.nan)

        solve_from_limits(above_setpoint_pu, self._has_least, self._has_most)
        return solved

    def _above_setpoint_pu(self) -> Floats:
        gen = self.net.gen
        return np.asarray(self.net.res_bus.vm_pu[gen.bus].to_numpy(float) - gen.vm_pu, dtype=float)

    def _load(self, p_kw: Floats, q_kvar: Floats, slack_vm_pu: float | None) -> None:
        net = self.net
        net.load.loc[self._added, "p_mw"] = (p_kw - self._counted_kw) / KW_PER_MW
        net.load.loc[self._added, "q_mvar"] = (q_kvar - self._counted_kvar) / KW_PER_MW
        if slack_vm_pu is not None:
            net.ext_grid.loc[self._zone_of(net.ext_grid) == 0, "vm_pu"] = slack_vm_pu
            net.gen.loc[net.gen.slack.to_numpy(bool), "vm_pu"] = slack_vm_pu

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
    net = switched_copy(network, topology)
    for table in _REPLACED_TABLES:
        net[table] = net[table].iloc[:0].copy()
    for table in ("ward", "xward"):
        net[table][["ps_mw", "qs_mvar"]] = 0.0
    if on_curve(net.gen).any():  # the curve is read at the power that is taken away below
        net.gen["min_q_mvar"], net.gen["max_q_mvar"] = reactive_limits_mvar(net, "gen")
        net.gen["reactive_capability_curve"] = False
    net.gen["p_mw"] = 0.0
    return net


def switched_copy(network: Network, topology: Topology) -> Any:
    """A copy of the net as it is switched, with its elements as they are saved."""
    import pandapower as pp

    net = copy.deepcopy(network.net)
    saved = net.user_pf_options
    net.user_pf_options = {key: saved[key] for key in KEPT_OPTIONS if key in saved}
    for table, index in topology.opened | topology.closed:
        column = "closed" if table == "switch" else "in_service"
        net[table].loc[index, column] = (table, index) in topology.closed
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
    """Leave the gens that hold a voltage now. The caller injects a taken gen's active power."""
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
    p_mw = gen.p_mw.mask(gen.index.isin(network.taken_gens), 0.0)
    net.gen = gen.assign(p_mw=p_mw, slack=slack)[keep].copy()


def _lift_reactive_limits(net: Any, taken_gens: tuple[int, ...]) -> None:
    """As in a plain `runpp`, the network's own gens hold their voltage at any reactive power."""
    own = ~net.gen.index.isin(taken_gens)
    for bound, sign in (("min", -1), ("max", 1)):
        column = f"{bound}_q_mvar"
        limit = np.where(own, np.nan, net.gen.get(column, np.nan)).astype(float)
        net.gen[column] = np.where(np.isfinite(limit), limit, sign * UNLIMITED_MVAR)
        for end in ("from", "to"):
            net.dcline[f"{bound}_q_{end}_mvar"] = sign * UNLIMITED_MVAR
        net.sgen[column] = np.nan
    for table in ("gen", "sgen"):
        net[table]["reactive_capability_curve"] = False
