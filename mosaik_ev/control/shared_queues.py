"""Queues that a planner cannot foresee, because others decide for some of their vehicles."""

from collections.abc import Sequence

import numpy as np

from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.base import Strategy
from mosaik_ev.control.strategies.rolling import Rolling
from mosaik_ev.core.arrays import Bools


def in_unforeseen_queues(members: Sequence[Strategy], log: Log) -> Bools:
    """Return the planners' sessions at such stations. They charge at once, so they delay nobody."""
    scenario = members[-1].scenario
    sessions, present = scenario.fleet.sessions, scenario.fleet.slots.count > 0
    unforeseen = np.zeros(len(sessions), dtype=bool)
    for member in members:
        in_groups = isinstance(member, Rolling) and isinstance(scenario.dispatch.groups, int)
        for swap in scenario.fleet.swaps if member.plans_queues else ():
            here = present & (sessions.station == swap.station)
            own = here & member.task.own
            if own.any() and (in_groups or (here & ~own).any()):
                unforeseen |= own
                log.note(
                    f"Station {scenario.stations[swap.station].name} swaps vehicles that are not "
                    "planned together, so those that would follow a plan charge there at once. "
                    "Give its fleets one strategy and one controller."
                )
    return unforeseen
