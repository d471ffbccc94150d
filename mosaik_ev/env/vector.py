"""The environment of many episodes at once."""

from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.env.batch import Background, Batch, can_batch
from mosaik_ev.env.draws import Draw, Draws
from mosaik_ev.env.episode import Episode, unfinished
from mosaik_ev.env.reward import Penalties
from mosaik_ev.env.spaces import Observations, Spaces
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario


class ChargingVectorEnv(VectorEnv[Observations, Any, Any]):
    """Many episodes at once, made by `gymnasium.make_vec("mosaik_ev.env:Charging-v0", ...)`.

    It runs `num_envs` episodes, and takes the other arguments of `ChargingEnv`. They end together,
    and the next step resets them. The attribute `is_batched` says whether they are simulated as one
    batch. Otherwise they run one after another, with the same results.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int,
        scenario: ScenarioLike,
        forecast_steps: int | None = None,
        unmet_penalty: float | None = None,
        violation_penalty: float | None = None,
        render_mode: None = None,
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs must be 1 or more, not {num_envs}.")
        self.num_envs, self._draws = num_envs, Draws(as_scenario(scenario))
        self.scenario = self._draws.scenario
        self._spaces = spaces = Spaces(self._draws, forecast_steps)
        self.penalties = Penalties.of(self.scenario, unmet_penalty, violation_penalty)
        self.vehicles, self.fields = self._draws.vehicles, spaces.fields
        self.single_observation_space, self.single_action_space = spaces.observation, spaces.action
        self.observation_space = batch_space(spaces.observation, num_envs)
        self.action_space = batch_space(spaces.action, num_envs)
        self.is_batched = can_batch(self._draws)
        self._background = Background(self.scenario) if self.is_batched else None
        self._randoms = [np_random()[0] for _ in range(num_envs)]
        self._batch: Batch | None = None
        self._drawn: list[Draw] = []
        self._shares: list[Floats] = []  # per step, to simulate one episode again for its results
        self._ended: tuple[list[Draw], list[Floats]] | None = None

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Draw the fleets. Episode i is that of a single environment with the seed `seed + i`."""
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError("These episodes begin and end together. Leave reset_mask out.")
        if seed is not None:
            seeds = seed if isinstance(seed, list) else range(seed, seed + self.num_envs)
            if len(seeds) != self.num_envs:
                raise InputError(f"Give one seed, or one for each of {self.num_envs} episodes.")
            self._randoms = [np_random(each)[0] for each in seeds]
        self._drawn, self._shares = [self._draws.draw(random) for random in self._randoms], []
        self._forecasts = self._spaces.forecasts([draw.scenario for draw in self._drawn])
        if self._background is None:
            self._episodes = [Episode(draw, self.penalties) for draw in self._drawn]
        else:
            if self._batch is None or self._draws.is_random:
                self._batch = Batch(self._drawn, self._spaces.width, self._background)
            self._batch.restart(self.penalties)
        return self._observe(), {}

    def step(self, actions: Any) -> tuple[Observations, Floats, Bools, Bools, dict[str, Any]]:
        """Simulate one step of every episode."""
        count, steps = self.num_envs, self.scenario.clock.steps
        if not self._drawn:
            raise InputError("No episode is under way. Call reset() first.")
        if len(self._shares) == steps:
            return (
                self.reset()[0],
                np.zeros(count),
                np.zeros(count, bool),
                np.zeros(count, bool),
                {},
            )
        shares = self._spaces.shares(actions, count)
        if self._batch is not None:
            reward, info = self._batch.step(shares)
        else:
            each = [episode.step(row) for episode, row in zip(self._episodes, shares, strict=True)]
            reward = np.concatenate([own for own, _ in each])
            info = {name: np.concatenate([own[name] for _, own in each]) for name in each[0][1]}
        self._shares.append(shares)
        if is_over := len(self._shares) == steps:
            self._ended = self._drawn, self._shares
        info |= {f"_{name}": np.ones(count, bool) for name in info}
        return self._observe(), reward, np.full(count, is_over), np.zeros(count, bool), info

    def results(self, index: int = 0) -> Results:
        """Return the checked results of one of the episodes that ended last."""
        return self._again(index).results()

    def optimal(self, index: int = 0) -> Results:
        """Return the results of the strategy `optimal` on that episode's draw."""
        return Episode.optimal(self._last()[0][index], self.penalties).results()

    def regret(self, index: int = 0) -> float:
        """Return how much less reward that episode had than `optimal` on the same draw."""
        episode = self._again(index)
        best = Episode.optimal(episode.draw, self.penalties)
        return float((best.rewards.total - episode.rewards.total).item())

    def _last(self) -> tuple[list[Draw], list[Floats]]:
        if self._ended is None:
            raise unfinished()
        return self._ended

    def _again(self, index: int) -> Episode:
        draws, shares = self._last()
        episode = Episode(draws[index], self.penalties)
        for table in shares:
            episode.step(table[index])
        return episode

    def _observe(self) -> Observations:
        observe, step, forecasts = self._spaces.observe, len(self._shares), self._forecasts
        if (batch := self._batch) is not None:
            energy_kwh, measured = batch.state.vehicle_kwh, batch.rewards.measured
            return observe(batch.fleet, batch.cell, step, energy_kwh, measured, forecasts)
        return np.concatenate(
            [
                episode.observe(self._spaces, [forecasts[index % len(forecasts)]])
                for index, episode in enumerate(self._episodes)
            ]
        )
