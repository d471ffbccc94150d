"""Starting plans from rule-based strategies, and how they are ranked against the optimiser's.

Costs are compared as `cost_adjusted`. A rule can beat the search's lower bound only by ending with
other energy in the batteries, so it is then chosen only if it is also cheaper and refills them. A
rule's gap is to the search's bound, and is unknown if there is none or the rule misses a need.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.interface import Command
from mosaik_ev.optimization.problem import Problem

_SAME_LACK, _SAME_SHARE_OF_LACK = 1e-3, 1e-4


@dataclass(frozen=True, eq=False)
class Start:
    """The schedule of the batteries under one rule-based strategy."""

    rule: str
    vehicle_kw: Floats  # per slot
    start_kwh: Floats  # per session
    done_h: Floats  # per session
    unit_kw: Floats  # steps by units; it applies only to units that shift load
    is_further: bool = False  # such plans come last, and only unfinished searches wait for them


Rules = Callable[[Problem], Iterable[Start]]
"""Makes the starting plans of a problem. It is also called for related problems."""


@dataclass(frozen=True)
class Merit:
    """The figures by which plans are ranked. For all but `stored_value`, less is better."""

    missed: Mapping[Need, tuple[float, ...]]  # the shortfall measures of each need, in their order
    objectives: tuple[float, ...]  # in lexicographic order
    stored_value: float  # what `cost_adjusted` takes off the first objective
    most_gain: float = np.inf  # how far a finished search could still lower the first objective
    violations: tuple[float, ...] = ()  # of the network's limits
    over_caps: tuple[float, ...] = ()

    @property
    def _lacks(self) -> tuple[tuple[float, ...], ...]:
        """The measures of all that ranks before the objectives. End energy is priced instead."""
        needs = (self.missed.get(need, ()) for need in Need if need is not Need.END_ENERGY)
        return (self.violations, *needs, self.over_caps)

    @property
    def is_complete(self) -> bool:
        """Whether the plan keeps every limit and serves everyone."""
        return not any(map(_is_lacking, self._lacks))

    def beats(self, other: "Merit") -> bool:
        for lacks, others in zip(self._lacks, other._lacks, strict=True):
            if (is_better := _lacks_less(lacks, others)) is not None:
                return is_better
        gain = other.objectives[0] - other.stored_value - self.objectives[0] + self.stored_value
        if gain <= other.most_gain:
            return (-gain, *self.objectives[1:]) < (0.0, *other.objectives[1:])
        # This plan would beat even the optimum, which it can do only by ending with different
        # stored energy. So the shortfall of end energy is compared too.
        own_kwh, their_kwh = (sum(merit.missed[Need.END_ENERGY]) for merit in (self, other))
        return own_kwh <= their_kwh + _SAME_LACK and self.objectives < other.objectives


def _is_lacking(lacks: tuple[float, ...]) -> bool:
    return max(lacks, default=0.0) > _SAME_LACK


def _lacks_less(lacks: tuple[float, ...], others: tuple[float, ...]) -> bool | None:
    """Compare two plans by the measures of one need. Returns None if they lack the same."""
    if len(lacks) != len(others):  # the paths measure it differently, so only nothing is less
        return False if _is_lacking(lacks) else _is_lacking(others) or None
    for own, theirs in zip(lacks, others, strict=True):
        if abs(own - theirs) > _SAME_LACK + _SAME_SHARE_OF_LACK * max(own, theirs):
            return own < theirs
    return None


def stored_value(problem: Problem, vehicle_kw: Floats, unit_kw: Floats) -> float:
    """Return the value, in the first objective, of the energy that these powers store."""
    sessions = problem.fleet.sessions
    session = problem.fleet.slots.session
    hours = problem.clock.step_hours
    units, done = problem.units, Command(unit_kw, unit_kw != 0)
    ended = units.after(range(len(unit_kw)), units.initial, done)
    gain_kwh = sessions.stored_kwh(vehicle_kw, hours, session).sum()
    gain_kwh += (units.stored_kwh(ended) - units.stored_kwh(units.initial)).sum()
    weight = problem.dispatch.stages[0].get("cost", 0.0)
    return float(weight * problem.stored_value(gain_kwh))
