"""The energy that each battery is required to reach, and the measures of unmet energy."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.shortage import LEAST_NEED_KWH, Need
from mosaik_ev.optimization.decomposition.stationary import stationary
from mosaik_ev.optimization.decomposition.units import BatteryTable, least_kwh, origin_kwh
from mosaik_ev.optimization.problem import Problem, need_from_kwh

_NOTHING = 1e-9


class Stage(Enum):
    """The objective of one search. The stages are minimised in lexicographic order."""

    WORST = auto()  # per priority, the largest unmet share of a need, times the sum of needs
    TOTAL = auto()  # the drivers' total unmet energy, weighted by priority
    KEEP = auto()  # what batteries lack of `keep_kwh`
    COST = auto()


@dataclass(frozen=True, eq=False)
class Requirements:
    """The energies that batteries should hold at the end of a session or of the horizon.

    The rows are sorted by slot. Energies are in the units of `BatteryTable`.
    """

    slot: Ints
    battery: Ints
    session: Ints  # -1 for a stationary unit
    level: Floats
    need: Floats  # what a driver must gain; 0 in a requirement for `keep_kwh`
    rank: Ints  # 0 for the lowest priority
    least: Floats  # per slot of the units: the floor that no shortage lowers

    @cached_property
    def of_driver(self) -> Bools:
        """Whether each requirement is a driver's target."""
        return self.need > 0

    @cached_property
    def needs(self) -> Floats:
        """The sum of the drivers' needs in each rank."""
        return np.bincount(self.rank, self.need, 1).astype(float)

    @cached_property
    def weights(self) -> dict[Stage, Floats]:
        """The weight of each requirement, in the measures that are weighted sums."""
        return {Stage.TOTAL: self.of_driver * (1.0 + self.rank), Stage.KEEP: 1.0 - self.of_driver}

    @cached_property
    def stages(self) -> dict[Need, tuple[Stage, ...]]:
        """The measures of each kind of need, in the order in which they are minimised.

        With several priorities, the weighted total comes before the worst share.
        """
        drivers = Stage.WORST, Stage.TOTAL
        return {
            Need.DRIVERS: drivers[::-1] if self.rank.any() else drivers,
            Need.END_ENERGY: (Stage.KEEP,),
        }

    def missed(self, energy: Floats) -> Floats:
        """Return the unmet energy of each requirement, given the energy per slot."""
        return (self.level - energy[self.slot]).clip(0)

    def worst_shares(self, missed: Floats) -> Floats:
        """Return the largest unmet share of a driver's need in each rank."""
        worst, of_driver = np.zeros(len(self.needs)), self.of_driver
        np.maximum.at(worst, self.rank[of_driver], missed[of_driver] / self.need[of_driver])
        return worst

    def measure(self, stage: Stage, missed: Floats) -> float:
        """Return the stage's measure of the unmet energy, in the unit of `missed`."""
        if stage == Stage.WORST:
            return float(self.needs @ self.worst_shares(missed))
        return float(self.weights[stage] @ missed)

    def floor(self, most_missed: Floats) -> Floats:
        """Return the least energy per slot if each requirement may be missed by `most_missed`."""
        floor = self.least.copy()
        np.maximum.at(floor, self.slot, self.level - most_missed)
        return floor


def list_requirements(problem: Problem, units: BatteryTable) -> Requirements:
    """List the requirements that a shortage may leave unmet.

    The target of a driver who needs no energy is a hard limit, because any loss would be an
    infinite share of that need.
    """
    fleet, hours = problem.fleet, problem.clock.step_hours
    sessions, session = fleet.sessions, np.flatnonzero(fleet.slots.count > 0)
    slot, from_kwh = fleet.slots.last[session], origin_kwh(problem)[session]

    def reachable(kwh: Floats) -> Floats:
        return np.minimum((kwh[session] - from_kwh) / hours, units.floor[slot])

    target, keep = reachable(sessions.target_kwh), reachable(sessions.keep_kwh)
    need = target - (need_from_kwh(sessions)[session] - from_kwh) / hours
    need[need * hours <= LEAST_NEED_KWH] = 0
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
    return Requirements(
        slot=slots[rows],
        battery=np.searchsorted(units.edges, slots[rows], side="right") - 1,
        session=np.concatenate([session, session, np.full(len(ends), -1)])[rows],
        level=levels[rows],
        need=needs[rows],
        rank=np.append(rank, none).astype(np.int64)[rows],
        least=least,
    )
