"""Dispatchable units, and renewables. Their output is positive."""

import math
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats

_INSTANT_HOURS = 1e-9


@dataclass(frozen=True)
class GeneratorState:
    hours: float  # how long it has been on (positive) or off (negative)
    power_kw: float | None = None  # in the last step; None leaves the first step free of ramps

    @property
    def on(self) -> bool:
        return self.hours > 0


@dataclass(frozen=True)
class Generator:
    name: str
    bus: int
    min_kw: float
    max_kw: float
    initial: GeneratorState = GeneratorState(-math.inf)
    cost_per_hour: float = 0.0
    cost_per_kwh: float = 0.0
    cost_per_kw2_hour: float = 0.0
    cost_curve: tuple[tuple[float, float], ...] = ()  # convex (kW, cost per hour), added to those
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    hot_start_cost: float = 0.0
    cold_start_cost: float = 0.0  # at least the hot one
    cold_start_hours: float = 0.0
    ramp_kw_per_hour: float = math.inf
    must_run: bool = False
    emission_kg_per_hour: float = 0.0
    emission_kg_per_kwh: float = 0.0
    emission_kg_per_kw2_hour: float = 0.0
    emission_exp_kg_per_hour: float = 0.0  # times exp(emission_exp_per_kw x power)
    emission_exp_per_kw: float = 0.0
    emissions_known: bool = True  # False where no factor was given
    kvar_per_kw: float = 0.0  # supplied, where it controls no voltage
    forms_grid: bool = True
    rated_kva: float = math.inf
    network_gen: int | None = None  # the pandapower gen whose voltage control it has taken over
    is_slack: bool = False  # it has taken over the external grid
    vm_pu: float = 1.0  # held when it forms the grid

    def running_cost_per_hour(self, power_kw: Floats | float) -> Floats:
        """a + b P + c P^2, plus the piecewise-linear curve. It applies while the unit is on."""
        power = np.asarray(power_kw, dtype=float)
        cost = self.cost_per_hour + self.cost_per_kwh * power + self.cost_per_kw2_hour * power**2
        if self.cost_curve:
            cost = cost + np.max([at + slope * power for at, slope in self.cost_lines()], axis=0)
        return np.asarray(cost)

    def cost_lines(self) -> list[tuple[float, float]]:
        """The intercept and slope of each piece of `cost_curve`."""
        power_kw, cost = np.array(self.cost_curve).T
        slopes = np.diff(cost) / np.diff(power_kw)
        return list(zip((cost[1:] - slopes * power_kw[1:]).tolist(), slopes.tolist(), strict=True))

    def emitted_kg_per_hour(self, power_kw: Floats | float) -> Floats:
        """alpha + beta P + gamma P^2 + zeta exp(lambda P), while it is on (Abido, 2006)."""
        power = np.asarray(power_kw, dtype=float)
        return np.asarray(
            self.emission_kg_per_hour
            + self.emission_kg_per_kwh * power
            + self.emission_kg_per_kw2_hour * power**2
            + self.emission_exp_kg_per_hour * np.exp(self.emission_exp_per_kw * power)
        )

    @property
    def hot_hours(self) -> float:
        """A start is hot after at most this long off."""
        return self.min_down_hours + self.cold_start_hours + _INSTANT_HOURS

    def start_cost(self, state: GeneratorState) -> float:
        """What it costs to be on in the next step."""
        if state.on:
            return 0.0
        return self.hot_start_cost if -state.hours <= self.hot_hours else self.cold_start_cost

    def switching_kw(self, hours: float) -> float:
        """The most that it gives in its first step on, and in its last."""
        return min(max(self.min_kw, self.ramp_kw_per_hour * hours), self.max_kw)

    def may_run(self, state: GeneratorState) -> bool:
        return state.on or -state.hours >= self.min_down_hours - _INSTANT_HOURS

    def may_rest(self, state: GeneratorState, hours: float) -> bool:
        if not state.on:
            return not (self.must_run and self.may_run(state))
        slow_enough = (state.power_kw or 0.0) <= self.switching_kw(hours) * (1 + 1e-6)
        ran_enough = state.hours >= self.min_up_hours - _INSTANT_HOURS
        return slow_enough and ran_enough and not self.must_run

    def range_kw(self, state: GeneratorState, hours: float) -> tuple[float, float]:
        """The least and most output of the next step, if it is on then."""
        if not state.on:
            return self.min_kw, self.switching_kw(hours)
        if state.power_kw is None:
            return self.min_kw, self.max_kw
        ramp_kw = self.ramp_kw_per_hour * hours
        least_kw = min(max(self.min_kw, state.power_kw - ramp_kw), self.max_kw)
        return least_kw, max(min(self.max_kw, state.power_kw + ramp_kw), least_kw)

    def after(
        self, state: GeneratorState, on: bool, power_kw: float, hours: float
    ) -> GeneratorState:
        if on:
            return GeneratorState(max(state.hours, 0.0) + hours, power_kw)
        return GeneratorState(min(state.hours, 0.0) - hours, 0.0)


@dataclass(frozen=True, eq=False)
class Renewable:
    name: str
    bus: int
    available_kw: Floats  # per step
    kvar_per_kw: float = 0.0  # supplied; negative absorbs
    curtailable: bool = True  # while connected; in an island it always is
    rated_kw: float | None = None  # unknown where only the available power was given
