"""The fixed-size observation and action, for one episode or for several side by side."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from mosaik_ev.control.forecasts.forecasting import Forecaster, look_ahead
from mosaik_ev.control.log import Log
from mosaik_ev.control.requests import Requests
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.env.draws import Draws
from mosaik_ev.scenario.model import Scenario

Observations = NDArray[np.float32]

_OF_VEHICLES = ("present", *(column.name for column in fields(Requests)))
_OF_SITE = ("hour_of_day", "hours_to_end", "import_kw", "peak_kw", "vm_min_pu", "loading_percent")
_FORECASTS = ("import_price", "export_price", "load_kw", "renewable_kw")
_LARGEST = 1e12


class Forecasts:
    """The scenario's forecasts, of a fixed length. The last value fills what is past the end."""

    def __init__(self, scenario: Scenario, length: int) -> None:
        self._forecaster, self._length = Forecaster(scenario, Log.of(scenario)), length
        self._steps = scenario.clock.steps
        self._made: dict[int, Observations] = {}

    def at(self, step: int) -> Observations:
        step = min(step, self._steps - 1)
        if step not in self._made:
            steps = range(step, min(step + self._length, self._steps))
            table = np.array([*self._forecaster.prices(steps), *self._forecaster.powers_kw(steps)])
            columns = np.arange(self._length).clip(max=len(steps) - 1)
            self._made[step] = table[:, columns].astype(np.float32).ravel()
        return self._made[step]


class Spaces:
    """`fields` gives the slice of the observation that holds each quantity."""

    def __init__(self, draws: Draws, forecast_steps: int | None) -> None:
        scenario, self.width = draws.scenario, len(draws.vehicles)
        length = len(look_ahead(scenario, 0)) if forecast_steps is None else forecast_steps
        if not isinstance(length, int | np.integer) or length < 1:
            raise InputError(f"forecast_steps must be a whole number from 1, not {length!r}.")
        sizes = dict.fromkeys(_OF_VEHICLES, self.width) | dict.fromkeys(_OF_SITE, 1)
        sizes |= dict.fromkeys(_FORECASTS, length)
        self.fields: dict[str, slice] = {}
        self._size = 0
        for name, size in sizes.items():
            self.fields[name], self._size = slice(self._size, self._size + size), self._size + size
        self.observation = Box(-_LARGEST, _LARGEST, (self._size,), np.float32)
        discharges = scenario.fleet.sessions.max_discharge_kw.any()
        self.action = Box(-1.0 if discharges else 0.0, 1.0, (self.width,), np.float32)
        self._length, self._clock = length, scenario.clock
        self._hour_of_day = scenario.clock.hour_of_day
        is_seeded = any(method.method == "error" for method in scenario.forecast.methods)
        self._shared = None if is_seeded else Forecasts(scenario, length)

    def forecasts(self, scenarios: Sequence[Scenario]) -> list[Forecasts]:
        """Return the forecasts of some draws: one for all, unless the seed moves their errors."""
        if self._shared is not None:
            return [self._shared]
        return [Forecasts(scenario, self._length) for scenario in scenarios]

    def shares(self, action: Any, count: int | None = None) -> Floats:
        """Return an action, or those of `count` episodes, as a row each. It is cut to -1 .. 1."""
        shape = (self.width,) if count is None else (count, self.width)
        try:
            given = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            given = np.array(np.nan)
        if given.shape != shape or math.isnan(given.max()):
            raise InputError(
                f"An action is an array of shape {shape} with no NaN: a share of the power limit "
                f"for each vehicle. It was {action!r:.200}"
            )
        shares = np.zeros((count or 1, self.width + 1))  # with a place for other fleets' vehicles
        np.clip(given, -1.0, 1.0, out=shares[:, :-1])
        return shares

    def observe(
        self,
        fleet: Fleet,
        cell: Ints,
        step: int,
        vehicle_kwh: Floats,
        measured: Floats,
        forecasts: Sequence[Forecasts],
    ) -> Observations:
        """Return a row per episode, as `step` begins.

        `cell` is each session's position in the flattened result of `shares`. `measured` has a row
        per episode, with the last four quantities of the site.
        """
        count, width, clock = len(measured), self.width, self._clock
        rows = np.zeros((count, self._size), np.float32)
        if step < clock.steps:
            slot, session = fleet.slots_at(step), fleet.sessions_at(step)
            episode, place = np.divmod(cell[session], width + 1)
            if (others := place == width).any():
                slot, session, episode, place = (
                    a[~others] for a in (slot, session, episode, place)
                )
            asks = Requests.of(fleet, step, slot, vehicle_kwh[session])
            at, flat = episode * self._size + place, rows.reshape(-1)
            for number, values in enumerate((1.0, *vars(asks).values())):
                flat[number * width :][at] = values
        site = len(_OF_VEHICLES) * width
        hour = self._hour_of_day[min(step, clock.steps - 1)]
        rows[:, site : site + 2] = hour, (clock.steps - step) * clock.step_hours
        rows[:, site + 2 : site + len(_OF_SITE)] = measured
        rows[:, site + len(_OF_SITE) :] = [forecast.at(step) for forecast in forecasts]
        return rows


def commanded_kw(fleet: Fleet, cell: Ints, step: int, shares: Floats) -> Floats:
    """Return the power of each of a step's slots, from its vehicle's share of its limit."""
    slot, share = fleet.slots_at(step), shares.reshape(-1)[cell[fleet.sessions_at(step)]]
    return share * np.where(share > 0, fleet.slots.charge_kw[slot], fleet.slots.discharge_kw[slot])
