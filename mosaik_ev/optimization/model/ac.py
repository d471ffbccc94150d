"""The AC power flow of a whole plan, as one table of limit violations."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.grid.collapse import EDGE_SHARE, back_off
from mosaik_ev.grid.limits import EXCHANGE, limit_table
from mosaik_ev.grid.power_flow import Flows, OperatingPoints, PowerFlow, Quantity, power_flow_for
from mosaik_ev.grid.topology import Topology
from mosaik_ev.optimization.model.zoning import Zoning
from mosaik_ev.optimization.problem import Problem


@dataclass(frozen=True, eq=False)
class Observed:
    """The power flows of all steps.

    A step with voltage collapse is solved at a nearby point that has a solution, and is marked in
    `backed_off`.
    """

    power: Floats  # steps by [kW per bus, kvar per bus]: what the devices add to the demand
    backed_off: Bools
    solved: Bools
    excess: Floats  # steps by limits: positive is a violation; -inf where a limit does not apply
    losses_kw: Floats  # per balance of the zoning
    parts: list[tuple[PowerFlow, Ints, Flows]]  # with the steps that each one solved


class AcNetwork:
    """`limits` leaves out those of the connection, which are linear rows of the model."""

    def __init__(self, problem: Problem, zoning: Zoning, demand: Demand) -> None:
        self._problem, self._zoning, self._demand = problem, zoning, demand
        self.buses = problem.network.bus_count
        table = limit_table(problem.limits, problem.network.branch_count)
        self.limits = table.select(~table.on(EXCHANGE))
        self._fixed = np.hstack([demand.p_kw, demand.q_kvar])
        self._all_running = np.ones((problem.clock.steps, len(problem.units)), dtype=bool)

        idle, helping = self._starting_points()
        self.idle = self._solve(idle, self._all_running)
        # Each step keeps a point that has a power flow solution, to back off towards.
        self._anchor, self.unsolvable = idle, ~self.idle.solved
        for power in helping:
            if self.unsolvable.any():
                cured = self.unsolvable & self._solve(power, self._all_running).solved
                self._anchor = np.where(cured[:, None], power, self._anchor)
                self.unsolvable &= ~cured
        self.first = (
            self.idle if self.idle.solved.all() else self._solve(self._anchor, self._all_running)
        )

    def observe(self, power: Floats, running: Bools) -> Observed:
        observed = self._solve(power, running)
        collapsed = ~observed.solved & ~self.unsolvable
        if not collapsed.any():
            return observed

        def has_flow(power: Floats) -> Bools:
            return self._solve(power, running, collapsed).solved

        near = back_off(has_flow, power, self._anchor, collapsed, to_the_edge=True)
        observed = self._solve(near, running)
        # Where no limit binds first, the edge itself is the limit, and is found more closely.
        if (is_open := collapsed & ~(observed.excess > 0).any(axis=1)).any():
            past = near + (power - self._anchor) * EDGE_SHARE
            near = back_off(has_flow, np.where(is_open[:, None], past, near), near, is_open, True)
            observed = self._solve(near, running)
        observed.backed_off[collapsed] = True
        return observed

    def no_load_losses_kw(self) -> Floats:
        """Return each island's losses with all load shed, per balance; 0 for the main grid."""
        demand, zoning, idle = self._demand, self._zoning, self.idle
        # Reactive power without active power is not shed.
        kept_kvar = zoning.islanded * (
            demand.ordinary_kvar * (demand.ordinary_kw == 0)
            + demand.critical_kvar * (demand.critical_kw == 0)
            + demand.feed_in_kvar * (demand.feed_in_kw == 0)
        )
        if kept_kvar.any():
            power = idle.power + np.hstack([0 * kept_kvar, kept_kvar])
            idle = self._solve(power, self._all_running)
        return np.asarray(idle.losses_kw * (zoning.balance_zone > 0))

    def limit_gradients(self, observed: Observed, step: Ints, limit: Ints, buses: Ints) -> Floats:
        """Return the sensitivity of each excess to the kW at `buses`, then to the kvar."""
        limits = self.limits
        slopes = _gradients(observed, step, limits.quantity[limit], limits.element[limit], buses)
        return slopes * limits.sign[limit, None]

    def voltage_fall(self, observed: Observed, step: Ints, buses: Ints) -> Floats:
        """Return how fast each step's lowest voltage falls with the kW at `buses`, then kvar."""
        lowest = np.zeros(len(observed.power), dtype=np.int64)
        for _, rows, flows in observed.parts:
            lowest[rows] = np.where(flows.vm_pu > 0, flows.vm_pu, np.inf).argmin(axis=1)
        return -_gradients(
            observed, step, np.full(len(step), Quantity.VOLTAGE), lowest[step], buses
        )

    def exchange_kvar(self, observed: Observed) -> Floats:
        """Return the reactive power that each balance takes from its slack."""
        zoning = self._zoning
        kvar = np.zeros((len(observed.power), zoning.zone.max() + 1))
        for _, rows, flows in observed.parts:
            kvar[rows, : flows.exchange_kvar.shape[1]] = np.nan_to_num(flows.exchange_kvar)
        return np.asarray(kvar[zoning.balance_step, zoning.balance_zone])

    def exchange_gradients(
        self, observed: Observed, balance: Ints, buses: Ints, reactive: bool = False
    ) -> Floats:
        quantity = Quantity.EXCHANGE_KVAR if reactive else Quantity.EXCHANGE
        step, zone = self._zoning.balance_step[balance], self._zoning.balance_zone[balance]
        return _gradients(observed, step, np.full(len(step), quantity), zone, buses)

    def _starting_points(self) -> tuple[Floats, list[Floats]]:
        """Return the idle point, with no curtailment, and points to try where that collapses."""
        problem, islanded = self._problem, np.tile(self._zoning.islanded, 2)
        unloaded = -self._fixed * islanded
        units, steps = problem.units, range(problem.clock.steps)
        renewable = np.hstack(units.at_buses(units.baseline_kw(steps), self.buses))
        sources = np.zeros(2 * self.buses)
        np.add.at(sources, units.bus, -units.each(lambda kind: kind.firm_kw()))
        idle = unloaded + renewable * ~islanded
        return idle, [unloaded, *(idle + share * sources * ~islanded for share in (0.5, 1))]

    def _solve(self, power: Floats, running: Bools, only: Bools | None = None) -> Observed:
        problem, zoning, steps = self._problem, self._zoning, len(power)
        groups: dict[Topology, list[int]] = defaultdict(list)
        for step in range(steps) if only is None else np.flatnonzero(only).tolist():
            groups[zoning.topology(step, running[step].tolist())].append(step)
        solved = np.zeros(steps, dtype=bool)
        excess = np.full((steps, len(self.limits)), -np.inf)
        losses_kw = np.zeros((steps, zoning.zone.max() + 1))
        parts = []
        for topology, group in groups.items():
            rows, power_flow = np.array(group), power_flow_for(problem.network, topology)
            flows = power_flow.solve(self._points(power, rows), fallback=False)
            solved[rows], excess[rows] = flows.converged, self.limits.excess(flows)
            losses_kw[rows, : flows.losses_kw.shape[1]] = np.nan_to_num(flows.losses_kw)
            parts.append((power_flow, rows, flows))
        per_balance = losses_kw[zoning.balance_step, zoning.balance_zone]
        return Observed(power, np.zeros(steps, dtype=bool), solved, excess, per_balance, parts)

    def _points(self, power: Floats, rows: Ints) -> OperatingPoints:
        p_kw, q_kvar = np.hsplit(self._fixed[rows] + power[rows], 2)
        slack_vm_pu = self._problem.slack_vm_pu
        own = self._demand.own_kw[rows], self._demand.own_kvar[rows]
        points = OperatingPoints(
            p_kw, q_kvar, None if slack_vm_pu is None else slack_vm_pu[rows], *own
        )
        return self._problem.with_controls(points, rows)


def _gradients(
    observed: Observed, step: Ints, quantity: Ints, element: Ints, buses: Ints
) -> Floats:
    slopes = np.zeros((len(step), 2 * len(buses)))
    for power_flow, steps, flows in observed.parts:
        own = np.flatnonzero(np.isin(step, steps))
        if len(own) and len(buses):
            point = np.searchsorted(steps, step[own])
            slopes[own] = np.hstack(
                power_flow.gradients(flows, point, quantity[own], element[own], buses)
            )
    return np.nan_to_num(slopes)
