"""The environment of one episode at a time."""

from typing import Any

import gymnasium

from mosaik_ev.core.errors import InputError
from mosaik_ev.env.draws import Draws
from mosaik_ev.env.episode import Episode, unfinished
from mosaik_ev.env.reward import Penalties
from mosaik_ev.env.spaces import Observations, Spaces
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario


class ChargingEnv(gymnasium.Env[Observations, Any]):
    """A Gymnasium environment, made by `gymnasium.make("mosaik_ev.env:Charging-v0", ...)`.

    An episode is the scenario's horizon. An action gives each vehicle a share of its power limit,
    and a negative share discharges. Only the vehicles' active power is controlled.

    If many generated vehicles are parked as the horizon begins, its first hours are moved to its
    end, so that the policy controls their whole sessions.

    By default, `unmet_penalty` is ten times the dearest kWh with its wear, plus twice the demand
    charge that one kWh can cause. `violation_penalty` is that price for all that the fleet can
    charge in one step.

    Parameters
    ----------
    scenario
        A scenario, or its file, its folder or the name of an example.
    forecast_steps
        The length of each forecast. By default it covers `dispatch.window_hours`, or 24 hours.
    unmet_penalty
        What each missing kWh costs, in the scenario's currency.
    violation_penalty
        What a step that violates a limit costs at least.

    Attributes
    ----------
    vehicles
        The vehicles' names, in the order of an action.
    fields
        The slice of each quantity in an observation, by name.
    penalties
        The two penalties in use.
    scenario
        The scenario with the present episode's random draw.

    Raises
    ------
    InputError
        If the scenario is invalid or cyclic, has no vehicle to control, or needs such a move and
        does not allow it.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        forecast_steps: int | None = None,
        unmet_penalty: float | None = None,
        violation_penalty: float | None = None,
        render_mode: None = None,
    ) -> None:
        self._draws = Draws(as_scenario(scenario))
        self.scenario = self._draws.scenario  # after a reset, that episode's draw
        self._spaces = Spaces(self._draws, forecast_steps)
        self.penalties = Penalties.of(self.scenario, unmet_penalty, violation_penalty)
        self.vehicles, self.fields = self._draws.vehicles, self._spaces.fields
        self.observation_space, self.action_space = self._spaces.observation, self._spaces.action
        self._episode: Episode | None = None
        self._ended: Episode | None = None
        self._optimal: Episode | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Draw a new fleet for the same days. Return the first observation and an empty dict."""
        super().reset(seed=seed)
        self._episode = episode = Episode(self._draws.draw(self.np_random), self.penalties)
        self.scenario = episode.draw.scenario
        self._forecasts = self._spaces.forecasts([self.scenario])
        return self._observe(episode), {}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Simulate one step, and return the observation, reward, terminated, truncated and info.

        The reward is minus the sum of info's `cost` and `penalty`. Info also has `unmet_kwh` and
        `violated`. An episode terminates with the horizon, and is never truncated.
        """
        episode = self._episode
        if episode is None or episode.is_over:
            raise InputError("No episode is under way. Call reset() first.")
        reward, parts = episode.step(self._spaces.shares(action))
        if episode.is_over:
            self._ended, self._optimal = episode, None
        info = {name: values.item() for name, values in parts.items()}
        return self._observe(episode), reward.item(), episode.is_over, False, info

    def results(self) -> Results:
        """Return the checked results of the last episode that has ended, even after a reset."""
        return self._last().results()

    def optimal(self) -> Results:
        """Return the results of the strategy `optimal` on that episode's draw."""
        return self._best().results()

    def regret(self) -> float:
        """Return how much less reward that episode had than `optimal` on the same draw."""
        return float((self._best().rewards.total - self._last().rewards.total).item())

    def _last(self) -> Episode:
        if self._ended is None:
            raise unfinished()
        return self._ended

    def _best(self) -> Episode:
        self._optimal = self._optimal or Episode.optimal(self._last().draw, self.penalties)
        return self._optimal

    def _observe(self, episode: Episode) -> Observations:
        return episode.observe(self._spaces, self._forecasts).reshape(-1)
