"""The reward: minus the cost that the results report, less penalties for what fails the verdict."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.charging import Delivery
from mosaik_ev.grid.limits import limit_table
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.vehicle_costs import wear_cost

_DEARER = 10.0  # how many times the dearest kWh an unmet one costs


@dataclass(frozen=True)
class Penalties:
    per_kwh: float
    per_violation: float

    @classmethod
    def of(
        cls, scenario: Scenario, per_kwh: float | None, per_violation: float | None
    ) -> "Penalties":
        """Fill in defaults that follow the order of shortage: limits, then drivers, then cost."""
        for name, given in (("unmet_penalty", per_kwh), ("violation_penalty", per_violation)):
            if given is not None and not (math.isfinite(given) and given >= 0):
                raise InputError(f"{name} must be a number from 0, not {given!r}.")
        prices, fleet, hours = scenario.prices, scenario.fleet, scenario.clock.step_hours
        if per_kwh is None:
            most_kw = max(scenario.base_net_load_kw.max(), 0) + fleet.rated_kw
            price = np.abs([prices.import_price, prices.export_price]).max()
            price += prices.slope_per_kw * most_kw + prices.curvature_per_kw2 * most_kw**2
            sessions, every = fleet.sessions, np.arange(len(fleet.sessions))
            full_kw = sessions.max_charge_kw.clip(1e-9)
            wear = wear_cost(scenario, every, full_kw, full_kw) / (full_kw * hours)
            peak = prices.demand.rise_per_kw.max() / hours
            per_kwh = float(_DEARER * (price + wear.max(initial=0)) + 2 * peak) or 1.0
        if per_violation is None:  # more than all that the vehicles can charge in the step
            per_violation = per_kwh * fleet.rated_kw * hours
        return cls(per_kwh, per_violation)


class Rewards:
    """Keeps the accounts of `count` episodes. `episode` gives each session's."""

    def __init__(self, scenario: Scenario, penalties: Penalties, episode: Ints, count: int) -> None:
        self._scenario, self._penalties = scenario, penalties
        self._episode, self._count = episode, count
        self._limits = limit_table(scenario.limits, scenario.network.branch_count)
        self._last_slot = scenario.fleet.slots.last
        self._last_kw = np.zeros(len(episode))
        demand = scenario.prices.demand
        self._block_kw = np.full(count, demand.initial.block_sum_kw)
        self._peaks_kw = np.tile(demand.peak_so_far_kw, (count, 1))  # episodes by periods
        self._charged = np.zeros(count)
        # What a controller has measured: the import, the peak, the lowest voltage and the loading.
        self.measured = np.tile([0.0, demand.initial.peak_kw, 1.0, 0.0], (count, 1))
        self.total = np.zeros(count)

    def after(
        self, delivery: Delivery, import_kw: Floats, grid: Any, violated: Any, other_cost: float
    ) -> tuple[Floats, dict[str, Any]]:
        """Return a step's reward and its parts, per episode.

        `grid` is the step's power flows, or its one measurement. `other_cost` is that of stationary
        units and of island support.
        """
        scenario, step, count = self._scenario, delivery.step, self._count
        slot, session = scenario.fleet.slots_at(step), scenario.fleet.sessions_at(step)
        power_kw, episode = delivery.power_kw, self._episode[session]
        change_kw = (power_kw - self._last_kw[session]) * (
            slot > scenario.fleet.slots.first[session]
        )
        self._last_kw[session] = power_kw
        cost = self._bill(step, import_kw) + other_cost
        cost += np.bincount(episode, wear_cost(scenario, session, power_kw, change_kw), count)
        unmet_kwh, lacking_kwh = self._shortfalls_kwh(delivery, slot, session)
        penalty = self._penalties.per_kwh * (unmet_kwh + lacking_kwh)
        if violated.any():
            share = self._limits.excess(grid) / np.abs(self._limits.bound).clip(1.0)
            worst = np.where(grid.converged, share.max(axis=-1, initial=0.0), 1.0)
            penalty = penalty + self._penalties.per_violation * violated * (1 + worst)
        self.measured[:, 0] = import_kw
        self.measured[:, 2] = np.fmax(np.fmin.reduce(grid.vm_pu, axis=-1), 0.0)  # 0 if unsolved
        self.measured[:, 3] = np.fmax.reduce(grid.loading_percent, axis=-1, initial=0.0)
        reward = -cost - penalty
        self.total += reward
        return reward, {
            "cost": cost,
            "penalty": penalty,
            "unmet_kwh": unmet_kwh,
            "violated": violated,
        }

    def _bill(self, step: int, import_kw: Floats) -> Floats:
        """Return the energy's cost, and the demand charge for any rise of the billed peak."""
        prices, hours = self._scenario.prices, self._scenario.clock.step_hours
        cost, demand = prices.step_cost(step, import_kw, hours), prices.demand
        self._block_kw += np.maximum(import_kw, 0)
        block, peak_kw = demand.block[step], self._peaks_kw[:, demand.period[step]]
        if step + 1 == len(demand.block) or demand.block[step + 1] != block:
            np.maximum(peak_kw, self._block_kw / demand.block_steps[block], out=peak_kw)
            self._block_kw[:] = 0
            if demand.applies:
                before, self._charged = self._charged, demand.charges(self._peaks_kw).sum(axis=1)
                cost += self._charged - before
        self.measured[:, 1] = self._peaks_kw[:, demand.period[min(step + 1, len(demand.block) - 1)]]
        return cost

    def _shortfalls_kwh(self, delivery: Delivery, slot: Ints, session: Ints) -> Floats:
        """Return the unmet energy of the sessions that end, and what else their batteries lack.

        That is energy for driving, and energy that an optimiser would leave at the horizon's end.
        """
        fleet, short_kwh = self._scenario.fleet, np.zeros((2, self._count))
        if fleet.driving:
            lacking_kwh = delivery.lacking_kwh * (fleet.slots.drain_kwh[slot] > 0)
            short_kwh[1] = np.bincount(self._episode[session], lacking_kwh, self._count)
        if len(ends := np.flatnonzero(slot == self._last_slot[session])):
            sessions, own, left_kwh = fleet.sessions, session[ends], delivery.after_kwh[ends]
            unmet_kwh = np.maximum(sessions.target_kwh[own] - left_kwh, 0)
            trip_kwh = sessions.trip_kwh[own] + sessions.onward_kwh[own]
            stranded_kwh = (trip_kwh > 0) * (sessions.stranded_below_kwh[own] + trip_kwh - left_kwh)
            drained_kwh = sessions.keep_kwh[own] - left_kwh - unmet_kwh
            lacking_kwh = np.maximum(stranded_kwh, 0) + np.maximum(drained_kwh, 0)
            for row, values in enumerate((unmet_kwh, lacking_kwh)):
                short_kwh[row] += np.bincount(self._episode[own], values, self._count)
        return short_kwh
