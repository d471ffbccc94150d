"""A copy of a user's strategy in the run-in, which sees what it was written for."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mosaik_ev.control.observation import Observation, UserStrategy
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.users import Users, places
from mosaik_ev.core.arrays import Floats, Ints, Texts
from mosaik_ev.scenario.days_around import rows_around, steps_a_day
from mosaik_ev.scenario.model import Scenario


class EarlierDay(Users):
    """The user's code may index its own data by step, time or vehicle, so it sees those of `real`.

    If that horizon holds a day, the code runs only on the day before, which repeats the first.
    Later steps, and vehicles that the horizon does not have, follow `even`.
    """

    def __init__(self, task: Task, strategy: UserStrategy, real: Scenario) -> None:
        super().__init__(task, strategy)
        self._clock, self._rows = real.clock, rows_around(real.clock)
        day = steps_a_day(real.clock)
        self._until = day if real.clock.steps >= day else len(self._rows)
        own = np.isin(real.fleet.sessions.fleet, task.scenario.fleet.sessions.fleet[task.own])
        names = places(real.fleet, own)[1]
        position = {key: at for at, key in enumerate(_numbered(names))}
        moved = np.array([*(position.get(key, -1) for key in _numbered(self._names)), -1])
        self._place, self._names = moved[self._place], names
        self._shown = task.own & (self._place >= 0)

    def prepare(self, now: StepContext) -> UnitRequest | None:
        if now.step < self._until:
            return super().prepare(now)
        self._shown = np.zeros_like(self._shown)
        return None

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
