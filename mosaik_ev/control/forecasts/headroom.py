"""A linear estimate of the power that the connection and the network leave for vehicles."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.grid.flows import OperatingPoints
from mosaik_ev.grid.limits import limit_table
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.scenario.model import Scenario

_PROBES = 0.5 ** np.arange(8)
_FELT = 0.1  # of the largest effect on a limit; less is left out
_USABLE = 0.9  # of the headroom, for what is left out and for the curvature


@dataclass(frozen=True, eq=False)
class Headroom:
    """The limits that charging may reach. Each holds while `power per bus @ use <= left_kw`."""

    use: Floats  # buses by limits, from 0 to 1
    left_kw: Floats  # steps by limits
    is_broken: bool = False  # some limit is, in some step, even without vehicles

    @classmethod
    def unlimited(cls, local: Scenario) -> "Headroom":
        return cls(np.zeros((local.network.bus_count, 0)), np.zeros((local.clock.steps, 0)))

    @classmethod
    def of(cls, local: Scenario, rated_kw: Floats) -> "Headroom":
        """Estimate it for a window, with chargers of `rated_kw` in all at each bus."""
        units, network = local.units, local.network
        supply_kw = firm_supply_kw(local)
        if network.is_single_bus and np.isinf(supply_kw):
            return cls.unlimited(local)
        idle = local.base_points()
        if units.is_load.any():
            unit_kw = units.loads_left_alone_kw(local.clock.steps)
            p_kw, q_kvar = units.at_buses(unit_kw, network.bus_count)
            idle = idle.plus(p_kw + 1j * q_kvar)
        if not (network.is_single_bus or local.off_grid):
            limits = replace(local.limits, max_import_kw=supply_kw)
            return cls._linearised(replace(local, limits=limits), idle, rated_kw)
        left_kw = supply_kw - idle.p_kw.sum(axis=1, keepdims=True)
        return cls(np.ones((network.bus_count, 1)), left_kw.clip(0), bool((left_kw < 0).any()))

    @classmethod
    def _linearised(cls, local: Scenario, idle: OperatingPoints, rated_kw: Floats) -> "Headroom":
        """Take the gradients in the step of most load, where the chargers first break a limit."""
        power_flow = power_flow_for(local.network)
        table = limit_table(local.limits, local.network.branch_count).against_load
        values = table.values(power_flow.solve(idle, fallback=False))
        step = int(idle.p_kw.sum(axis=1).argmax())
        probes = idle.select(np.full(len(_PROBES), step))
        probes = replace(probes, p_kw=probes.p_kw + np.outer(_PROBES, rated_kw))
        flows = power_flow.solve(probes, fallback=False)
        solved = np.flatnonzero(flows.converged)
        if not len(solved):
            return cls.unlimited(local)
        probed, slack = table.values(flows), np.nan_to_num(table.bound - values).clip(0)
        rise = (probed[solved[0]] - values[step]) / _PROBES[solved[0]]
        rows = np.flatnonzero((rise > slack.min(axis=0)) & (table.quantity >= 0))
        if not len(rows):
            return cls.unlimited(local)
        breaks = (probed[solved] > np.fmax(table.bound, values[step] + table.tolerance)).any(axis=1)
        point = np.full(len(rows), solved[breaks].max(initial=solved[0]))
        buses = np.flatnonzero(rated_kw)
        per_kw, _ = power_flow.gradients(
            flows, point, table.quantity[rows], table.element[rows], buses
        )
        per_kw = per_kw.T * table.sign[rows]
        most = per_kw.max(axis=0).clip(1e-12)
        use = np.zeros((len(rated_kw), len(rows)))
        use[buses] = per_kw / most * (per_kw > _FELT * most)
        is_broken = bool((values > table.bound + table.tolerance).any())
        return cls(use, _USABLE * slack[:, rows] / most, is_broken)


def firm_supply_kw(scenario: Scenario) -> float:
    """Return what the connection and the generators can supply together."""
    units, bought_kw = scenario.units, 0.0 if scenario.off_grid else scenario.limits.max_import_kw
    return float(bought_kw + units.each(lambda kind: kind.firm_kw())[units.is_switched].sum())


def without_overload(local: Scenario, first_step: int) -> Scenario:
    """Lower a window's loads, from `first_step` on, to the most that breaks no limit by itself."""
    power_flow, loads = power_flow_for(local.network), local.loads
    table = limit_table(local.limits, local.network.branch_count).against_load

    def scaled(share: Floats) -> Scenario:
        return replace(local, loads=replace(loads, factors=loads.factors * share[:, None]))

    def holds(share: Floats) -> Bools:
        flows = power_flow.solve(scaled(share).base_points(), fallback=False)
        return np.asarray(flows.converged & ~(table.excess(flows) > 0).any(axis=1))

    share = np.ones(local.clock.steps)
    breaks = ~holds(share) & (np.arange(len(share)) >= first_step)
    if not breaks.any():
        return local
    share[breaks] = 0
    for rise in _PROBES / 2:
        share += rise * breaks * holds(share + rise * breaks)
    return scaled(share)
