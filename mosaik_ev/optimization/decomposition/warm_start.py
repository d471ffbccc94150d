"""What one window's search passes to the next: its plans, and the multipliers of its limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints, places_in
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.optimization.decomposition.cuts import Cuts
from mosaik_ev.optimization.decomposition.network import PortNetwork
from mosaik_ev.optimization.decomposition.search import Search
from mosaik_ev.optimization.problem import Problem


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A starting point for the iteration. A poor one only makes the search slower."""

    start: pd.Timestamp
    step_seconds: int
    fleet: Fleet
    power_kw: Floats  # per slot of the fleet, then of the other devices
    limit_step: Ints  # per active limit
    limit_name: Ints
    limit_price: Floats  # per unit of the limit
    peak_price: Floats  # per step

    @classmethod
    def of(cls, problem: Problem, search: Search, power_kw: Floats) -> "WarmStart":
        network, cuts = search.network, search.coordinator.cuts
        active = cuts.select(cuts.multiplier > 0)
        return cls(
            problem.clock.start,
            problem.clock.step_seconds,
            problem.fleet,
            power_kw,
            active.step,
            _limit_names(network)[active.limit],
            active.multiplier / network.scale[active.limit],
            search.coordinator.meter.peak_price,
        )

    def steps_until(self, problem: Problem) -> int | None:
        """How many steps later the problem starts, if it overlaps this on the same time grid."""
        clock = problem.clock
        steps, rest = divmod((clock.start - self.start).total_seconds(), self.step_seconds)
        fits = clock.step_seconds == self.step_seconds and not rest
        return int(steps) if fits and 0 <= steps < len(self.peak_price) else None

    def plans_kw(self, problem: Problem, slots: int, later: int) -> Floats:
        width = self.fleet.steps + problem.clock.steps
        known = _slot_names(self.fleet, len(self.power_kw), width)
        place = places_in(known, _slot_names(problem.fleet, slots, width) + later)
        return np.append(self.power_kw, 0.0)[place]

    def cuts(self, network: PortNetwork, later: int) -> Cuts:
        """The active limits, without slopes yet."""
        steps, ports = network.shape
        step, limit = self.limit_step - later, places_in(_limit_names(network), self.limit_name)
        kept = (step >= 0) & (step < steps) & (limit >= 0)
        kept[kept] = np.isfinite(network.bounds[step[kept], limit[kept]])
        count, multiplier = int(kept.sum()), self.limit_price[kept] * network.scale[limit[kept]]
        unknown = np.zeros((count, ports)), np.zeros(count)
        return Cuts(step[kept], limit[kept], *unknown, multiplier, np.ones(count, dtype=bool))

    def peak_prices(self, steps: int, later: int) -> Floats:
        return np.concatenate([self.peak_price[later:], np.zeros(steps)])[:steps]


def _slot_names(fleet: Fleet, slots: int, width: int) -> Ints:
    """Return a key per slot: owner x `width` + step.

    The owner is a session's number, or -1, -2, ... for the other devices.
    """
    device, step = np.divmod(np.arange(slots - len(fleet.slots)), fleet.steps)
    owner = np.concatenate([fleet.sessions.number[fleet.slots.session], -1 - device])
    return np.asarray(owner * width + np.concatenate([fleet.slots.step, step]))


def _limit_names(network: PortNetwork) -> Ints:
    return network.limits.element * len(network.limits.kinds) + network.limits.kind
