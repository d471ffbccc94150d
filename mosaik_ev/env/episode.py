"""One episode on `Plant.step`, with everything that a scenario can hold."""

from typing import Any

import numpy as np

from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.strategies.external import external
from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.env.draws import Draw
from mosaik_ev.env.reward import Penalties, Rewards
from mosaik_ev.env.spaces import Forecasts, Observations, Spaces, commanded_kw
from mosaik_ev.plant.plant import Outcome
from mosaik_ev.results.assess import assess
from mosaik_ev.results.island_support import island_support
from mosaik_ev.results.recording import Recording
from mosaik_ev.run_results import Results


class Episode:
    """The vehicles follow the actions, or else `strategy`. Other devices follow their rules."""

    def __init__(self, draw: Draw, penalties: Penalties, strategy: str | None = None) -> None:
        self.draw, scenario = draw, draw.scenario
        self._asked_kw = np.full(len(draw.place), np.nan)
        self._dispatcher = Dispatcher(scenario, strategy or external(self._asked_kw))
        self.state = self._dispatcher.plant.initial
        self._steps = closed_loop(self._dispatcher, self.state)
        self.rewards = Rewards(scenario, penalties, np.zeros_like(draw.place), 1)
        self._outcomes: list[Outcome] = []

    @classmethod
    def optimal(cls, draw: Draw, penalties: Penalties) -> "Episode":
        """Return the finished episode of the strategy `optimal`."""
        episode = cls(draw, penalties, "optimal")
        while not episode.is_over:
            episode.step()
        return episode

    @property
    def is_over(self) -> bool:
        return self.state.step == self.draw.scenario.clock.steps

    def step(self, shares: Floats | None = None) -> tuple[Floats, dict[str, Any]]:
        """Simulate the next step, and return its reward and the parts of that."""
        scenario, before = self.draw.scenario, self.state
        fleet, step = scenario.fleet, before.step
        if shares is not None:
            asked_kw = commanded_kw(fleet, self.draw.place, step, shares)
            self._asked_kw[fleet.sessions_at(step)] = asked_kw
        self.state, outcome = next(self._steps)
        self._outcomes.append(outcome)
        devices, grid, measurement = outcome.devices, outcome.grid, outcome.measurement
        other_cost = scenario.units.cost(before.units, self.state.units)
        if len(grid.exchange_kw) > 1:
            other_cost += island_support(scenario, step, devices, grid.topology)[1]
        violated = measurement.violated or bool(
            devices.vehicles.overloads + devices.units.overloads
        )
        delivery, import_kw = devices.vehicles.delivery, grid.exchange_kw[:1]
        return self.rewards.after(
            delivery, import_kw, measurement, np.array([violated]), other_cost
        )

    def observe(self, spaces: Spaces, forecasts: list[Forecasts]) -> Observations:
        """Return its observation, as a table of one row."""
        fleet, place, state = self.draw.scenario.fleet, self.draw.place, self.state
        measured = self.rewards.measured
        return spaces.observe(fleet, place, state.step, state.vehicle_kwh, measured, forecasts)

    def results(self) -> Results:
        recording = Recording(self.draw.scenario, self._dispatcher.name)
        recording.log = self._dispatcher.log
        for outcome in self._outcomes:
            recording.add(outcome.devices, outcome.grid)
        return Results.of(assess(recording))


def unfinished() -> InputError:
    return InputError("No episode has ended yet. Call reset(), and step() until it terminates.")
