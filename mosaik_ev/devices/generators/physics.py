"""The data, state and equations of dispatchable generators. Output is positive."""

from dataclasses import dataclass, field

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.devices.interface import Command, Kind, UnitState

_INSTANT_HOURS = 1e-9


@dataclass(frozen=True, eq=False)
class GeneratorState(UnitState):
    """The generators' state. A power of NaN leaves the first step free of ramp limits."""

    hours: Floats  # how long it has been on (positive) or off (negative)

    @property
    def on(self) -> Bools:
        return self.hours > 0


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneratorData(Kind[GeneratorState]):
    key, label, sign, state_type = "generator", "generator", -1, GeneratorState
    entity, entity_attributes = "Generator", ("on",)
    is_switched = True
    limits_in_words = "it is beyond the generator's range, ramp, or minimum up or down time"

    min_kw: Floats
    max_kw: Floats
    cost_per_hour: Floats
    cost_per_kwh: Floats
    cost_per_kw2_hour: Floats
    cost_lines: Texts  # per unit, pairs of intercept and slope, the highest of which is added
    min_up_hours: Floats
    min_down_hours: Floats
    hot_start_cost: Floats
    cold_start_cost: Floats  # at least the hot one
    cold_start_hours: Floats
    ramp_kw_per_hour: Floats = field(metadata={"usual": np.inf})
    max_reserve_kw: Floats = field(metadata={"usual": np.inf})
    must_run: Bools
    emission_kg_per_hour: Floats
    emission_kg_per_kwh: Floats
    emission_kg_per_kw2_hour: Floats
    emission_exp_kg_per_hour: Floats  # times exp(emission_exp_per_kw x power)
    emission_exp_per_kw: Floats
    emissions_known: Bools  # False where no factor was given
    forms_grid: Bools
    network_gen: Ints = field(metadata={"usual": -1})  # the pandapower gen that it has taken over
    is_slack: Bools  # it has taken over the external grid
    vm_pu: Floats  # held when it forms the grid

    def running_cost_per_hour(self, power_kw: Floats) -> Floats:
        """Return a + b P + c P^2, plus the piecewise-linear curve, which a running unit costs."""
        cost = self.cost_per_hour + self.cost_per_kwh * power_kw
        cost += self.cost_per_kw2_hour * power_kw**2
        for row, lines in enumerate(self.cost_lines):
            if lines:
                cost.T[row] += np.max([at + slope * power_kw.T[row] for at, slope in lines], axis=0)
        return cost

    def emitted_kg_per_hour(self, power_kw: Floats) -> Floats:
        """Return alpha + beta P + gamma P^2 + zeta exp(lambda P), as in Abido (2006)."""
        return np.asarray(
            self.emission_kg_per_hour
            + self.emission_kg_per_kwh * power_kw
            + self.emission_kg_per_kw2_hour * power_kw**2
            + self.emission_exp_kg_per_hour * np.exp(self.emission_exp_per_kw * power_kw)
        )

    @property
    def hot_hours(self) -> Floats:
        """The longest time off after which a start is still a hot start."""
        return self.min_down_hours + self.cold_start_hours + _INSTANT_HOURS

    @property
    def switching_kw(self) -> Floats:
        """The start-up and shut-down limit: the most output in a unit's first and last step on."""
        return np.clip(self.ramp_kw_per_hour * self.step_hours, self.min_kw, self.max_kw)

    def firm_kw(self) -> Floats:
        return self.max_kw

    def may_run(self, state: GeneratorState) -> Bools:
        return state.on | (-state.hours >= self.min_down_hours - _INSTANT_HOURS)

    def may_rest(self, state: GeneratorState) -> Bools:
        too_fast = state.power_kw > self.switching_kw * (1 + 1e-6)
        too_soon = state.hours < self.min_up_hours - _INSTANT_HOURS
        return ~(self.must_run & self.may_run(state)) & ~(state.on & (too_fast | too_soon))

    def ramped_range_kw(self, state: GeneratorState) -> tuple[Floats, Floats]:
        """Return the least and the most output of the next step, if the unit is on then."""
        ramp_kw = self.ramp_kw_per_hour * self.step_hours
        least_kw = np.minimum(np.fmax(self.min_kw, state.power_kw - ramp_kw), self.max_kw)
        most_kw = np.maximum(np.fmin(self.max_kw, state.power_kw + ramp_kw), least_kw)
        return (
            np.where(state.on, least_kw, self.min_kw),
            np.where(state.on, most_kw, self.switching_kw),
        )

    def range_kw(self, step: int, state: GeneratorState, islanded: Bools) -> tuple[Floats, Floats]:
        """Return the least and the most output. In an island the ramp-down limit does not apply."""
        least_kw, most_kw = self.ramped_range_kw(state)
        return np.where(islanded, self.min_kw, least_kw), most_kw

    def deliver(
        self, step: int, state: GeneratorState, command: Command, live: Bools, islanded: Bools
    ) -> Command:
        """Return the actual output. In an island a unit may trip within its minimum up time."""
        on = live & ((command.on & self.may_run(state)) | ~(islanded | self.may_rest(state)))
        return super().deliver(step, state, command, on, islanded)

    def advance(self, step: int, state: GeneratorState, delivered: Command) -> GeneratorState:
        on_hours = state.hours.clip(0) + self.step_hours
        off_hours = state.hours.clip(max=0) - self.step_hours
        on = delivered.on
        return GeneratorState(
            np.where(on, delivered.power_kw, 0.0), np.where(on, on_hours, off_hours)
        )
