"""A copy of a user's strategy in the run-in, which sees what it was written for."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mosaik_ev.control.observation import Observation, UserStrategy
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.users import Users, places
from mosaik_ev.core.arrays import Floats, Ints, Texts
from mosaik_ev.scenario.days_around import steps_a_day
from mosaik_ev.scenario.model import Scenario


class EarlierDay(Users):
    """The user's code may index its own data by step, time or vehicle, so it sees those of `real`.

    If that horizon holds a day, the code runs only on the days before, which repeat the first.
    Later steps, and vehicles that the horizon does not have, follow `even`. `rows` are the steps of
    `real` that the run-in repeats, and `earlier` of them come before it.
    """

    def __init__(
        self, task: Task, strategy: UserStrategy, real: Scenario, rows: Ints, earlier: int
    ) -> None:
        super().__init__(task, strategy)
        self._clock, self._rows = real.clock, rows
        self._until = earlier if real.clock.steps >= steps_a_day(real.clock) else len(rows)
        own = np.isin(real.fleet.sessions.fleet, task.scenario.fleet.sessions.fleet[task.own])
        names = places(real.fleet, own)[1]
        position = {key: at for at, key in enumerate(_numbered(names))}
        moved = np.array([*(position.get(key, -1) for key in _numbered(self._names)), -1])
        first = np.array([*(position.get((name, 1), -1) for name in self._names), -1])
        self._same_place, self._first_place = (
            np.where(task.own, each[self._place], -1) for each in (moved, first)
        )
        self._names = names

    def prepare(self, now: StepContext) -> UnitRequest | None:
        if now.step < self._until:
            self._place = self._places(now.session)
            self._shown = self._place >= 0
            return super().prepare(now)
        self._shown = np.zeros_like(self._shown)
        return None

    def _places(self, present: Ints) -> Ints:
        """A vehicle that has more places than in the horizon takes its first, if that is free."""
        place, first = self._same_place.copy(), self._first_place
        rows = present[(place[present] < 0) & ~np.isin(first[present], place[present])]
        rows = rows[np.unique(first[rows], return_index=True)[1]]
        place[rows] = first[rows]
        return place

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        shown = self._shown[self.scenario.fleet.slots.session[slot]]
        return np.where(
            shown, super().power_kw(slot, energy_kwh), self.expected_kw(slot, energy_kwh)
        )

    def _observe(self, now: StepContext) -> Observation:
        seen, step = super()._observe(now), int(self._rows[now.step])
        is_repeated = self._until < len(self._rows)
        return replace(
            seen, step=step, time=self._clock.time_of(step) if is_repeated else seen.time
        )


def _numbered(names: Texts) -> list[tuple[str, int]]:
    """Tell apart the places of a vehicle that has several."""
    count: Counter[str] = Counter()
    keys = []
    for name in names:
        count[name] += 1
        keys.append((name, count[name]))
    return keys
