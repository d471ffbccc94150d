"""A copy of a user's strategy in the run-in, which sees what it was written for."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.observation import Observation, UserStrategy
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.users import Users, places
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.scenario.days_around import steps_a_day
from mosaik_ev.scenario.model import Scenario


class EarlierDay(Users):
    """The user's code may index its own data by step, time or vehicle, so it sees those of `real`.

    If that horizon holds a day, the code runs only on the days before, which repeat the first.
    Later steps, and other vehicles that find no place, follow `even`. `rows` are the steps of
    `real` that the run-in repeats, and `earlier` of them come before it.
    """

    def __init__(
        self, task: Task, strategy: UserStrategy, real: Scenario, rows: Ints, earlier: int
    ) -> None:
        super().__init__(task, strategy)
        self._clock, self._rows = real.clock, rows
        self._until = earlier if real.clock.steps >= steps_a_day(real.clock) else len(rows)
        sessions = task.scenario.fleet.sessions
        own = np.isin(real.fleet.sessions.fleet, sessions.fleet[task.own])
        self._names = places(real.fleet, own)[1]
        by_name: dict[str, list[int]] = {}
        for place, name in enumerate(self._names):
            by_name.setdefault(name, []).append(place)
        self._own_places = [by_name.get(name, []) for name in sessions.vehicle]
        self._is_known = np.array([bool(own) for own in self._own_places], dtype=bool)
        self._place = np.full(len(sessions), -1)

    def prepare(self, now: StepContext) -> UnitRequest | None:
        if now.step < self._until:
            self._place = self._places(now.session[self.task.own[now.session]])
            self._shown = self._place >= 0
            return super().prepare(now)
        self._shown = np.zeros_like(self._shown)
        return None

    def _places(self, present: Ints) -> Ints:
        """Give each session a place in the observation, or -1 if all are taken.

        The horizon may lack a session's vehicle, or a place for its second session in a step. It
        then borrows the place of an absent vehicle, so that one call still decides for all.
        """
        last, place = self._place, np.full_like(self._place, -1)
        is_free = np.ones(len(self._names), dtype=bool)
        for row in present[np.argsort(last[present] < 0, kind="stable")]:
            if free := [at for at in self._own_places[row] if is_free[at]]:
                place[row] = last[row] if last[row] in free else free[0]
                is_free[place[row]] = False
        left = present[place[present] < 0]
        # The vehicles that the horizon has come first, because it needs their energy.
        left = left[np.argsort(~self._is_known[left], kind="stable")][: is_free.sum()]
        keeps = (last[left] >= 0) & is_free[last[left]]
        place[left[keeps]], is_free[last[left[keeps]]] = last[left[keeps]], False
        place[left[~keeps]] = np.flatnonzero(is_free)[: np.count_nonzero(~keeps)]
        return place

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        session = self.scenario.fleet.slots.session[slot]
        # A second session that finds no place gets one in the next step, and can catch up then.
        waits = self._is_known[session] & (self.scenario.fleet.slots.step[slot] < self._until)
        return np.select(
            [self._shown[session], waits],
            [super().power_kw(slot, energy_kwh), self.deadlines.urgent_kw(slot, energy_kwh)],
            self.expected_kw(slot, energy_kwh),
        )

    def _observe(self, now: StepContext) -> Observation:
        seen, step = super()._observe(now), int(self._rows[now.step])
        is_repeated = self._until < len(self._rows)
        return replace(
            seen, step=step, time=self._clock.time_of(step) if is_repeated else seen.time
        )
