"""What the batteries are owed, and the measures of going without it."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.decomposition.stationary import stationary
from mosaik_ev.optimization.decomposition.units import BatteryTable, least_kwh, origin_kwh
from mosaik_ev.optimization.problem import Problem

_NOTHING = 1e-9
_LEAST_NEED_KWH = 1e-3


class Stage(Enum):
    """What a search minimises."""

    WORST = auto()  # per priority, the largest share of a need that is missed, times all its needs
    TOTAL = auto()  # all that drivers miss, weighted by priority
    KEEP = auto()  # what batteries lack of `keep_kwh`
    COST = auto()


@dataclass(frozen=True, eq=False)
class Claims:
    """Energies that a battery should hold as a stay ends, in the order of their slots."""

    slot: Ints
    battery: Ints
    session: Ints  # -1 for a stationary unit
    level: Floats
    need: Floats  # what a driver must gain; 0 in a claim to `keep_kwh`
    rank: Ints  # 0 for the lowest priority
    least: Floats  # per slot of the units: the floor that no shortage lowers

    @cached_property
    def required(self) -> Bools:
        """Whether each is a driver's."""
        return self.need > 0

    @cached_property
    def needs(self) -> Floats:
        """Per rank."""
        return np.bincount(self.rank, self.need, 1).astype(float)

    @cached_property
    def weights(self) -> dict[Stage, Floats]:
        """Per claim, for the measures that are sums."""
        return {Stage.TOTAL: self.required * (1.0 + self.rank), Stage.KEEP: 1.0 - self.required}

    @cached_property
    def stages(self) -> dict[Need, tuple[Stage, ...]]:
        """The measures of each need that may be missed, in their turn. Priorities come first."""
        drivers = Stage.WORST, Stage.TOTAL
        return {
            Need.DRIVERS: drivers[::-1] if self.rank.any() else drivers,
            Need.END_ENERGY: (Stage.KEEP,),
        }

    def missed(self, energy: Floats) -> Floats:
        """Per claim, from the energy per slot."""
        return (self.level - energy[self.slot]).clip(0)

    def worst_shares(self, missed: Floats) -> Floats:
        """Per rank."""
        worst, required = np.zeros(len(self.needs)), self.required
        np.maximum.at(worst, self.rank[required], missed[required] / self.need[required])
        return worst

    def measure(self, stage: Stage, missed: Floats) -> float:
        """An energy."""
        if stage == Stage.WORST:
            return float(self.needs @ self.worst_shares(missed))
        return float(self.weights[stage] @ missed)

    def floor(self, most_missed: Floats) -> Floats:
        """Per slot of the units."""
        floor = self.least.copy()
        np.maximum.at(floor, self.slot, self.level - most_missed)
        return floor


def list_claims(problem: Problem, units: BatteryTable) -> Claims:
    """A driver who needs nothing keeps the target: any loss would be the worst share of all."""
    fleet, hours = problem.fleet, problem.clock.step_hours
    sessions, session = fleet.sessions, np.flatnonzero(fleet.slots.count > 0)
    slot, from_kwh = fleet.slots.last[session], origin_kwh(problem)[session]

    def reachable(kwh: Floats) -> Floats:
        return np.minimum((kwh[session] - from_kwh) / hours, units.floor[slot])

    target, keep = reachable(sessions.target_kwh), reachable(sessions.keep_kwh)
    start_kwh = np.maximum(
        np.where(sessions.previous >= 0, 0, sessions.start_kwh), sessions.min_kwh
    )
    need = target - (start_kwh[session] - from_kwh) / hours
    need[need * hours <= _LEAST_NEED_KWH] = 0
    least = units.floor.copy()
    least[slot] = np.maximum(reachable(least_kwh(sessions)[1]), np.where(need > 0, -np.inf, target))

    end_floor_kwh = stationary(problem).floor_kwh[-1]
    ends = len(fleet.slots) - 1 + fleet.steps * np.arange(1, len(end_floor_kwh) + 1)
    least[ends] = end_floor_kwh / hours

    none = np.zeros(len(session) + len(ends))
    slots = np.concatenate([slot, slot, ends])
    levels, needs = np.concatenate([target, keep, units.floor[ends]]), np.append(need, none)
    rows = np.flatnonzero((needs > 0) | (levels > least[slots] + _NOTHING))
    rows = rows[np.argsort(slots[rows], kind="stable")]
    priorities = np.unique(sessions.priority[session[sessions.target_kwh[session] > 0]])
    rank = np.searchsorted(priorities, sessions.priority[session]) * (need > 0)
    return Claims(
        slot=slots[rows],
        battery=np.searchsorted(units.edges, slots[rows], side="right") - 1,
        session=np.concatenate([session, session, np.full(len(ends), -1)])[rows],
        level=levels[rows],
        need=needs[rows],
        rank=np.append(rank, none).astype(np.int64)[rows],
        least=least,
    )
