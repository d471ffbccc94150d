"""A scenario with a day added at each end, in which the horizon's series repeat."""

import math
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.loading import fleet_on, with_fleet
from mosaik_ev.scenario.model import Scenario


def steps_a_day(clock: Clock) -> int:
    return math.ceil(24 / clock.step_hours)


def rows_around(clock: Clock) -> Ints:
    """Return the step of the horizon that each step of the longer scenario repeats.

    The day before repeats the horizon's first day, and the day after its last. Hours that a shorter
    horizon does not cover take its nearest step.
    """
    day = steps_a_day(clock)
    before, after = np.arange(day), np.arange(clock.steps - day, clock.steps)
    before[before >= clock.steps], after[after < 0] = 0, clock.steps - 1
    return np.concatenate([before, np.arange(clock.steps), after])


def with_days_around(scenario: Scenario) -> Scenario:
    """Return the longer scenario. It has exact forecasts, no caps, and the vehicles' own days."""
    clock, demand = scenario.clock, scenario.prices.demand
    day, rows = steps_a_day(clock), rows_around(clock)
    longer = replace(clock, start=clock.time_of(-day), steps=len(rows))
    repeated = scenario.with_series_at(rows)
    repeated = replace(
        repeated,
        clock=longer,
        prices=replace(repeated.prices, demand=demand.stretched(len(rows))),
        outages=tuple(outage.later_by(day) for outage in scenario.outages),
        dispatch=scenario.dispatch.model_copy(update={"caps": {}}),
        forecast=Forecast(),
    )
    return with_fleet(repeated, fleet_on(longer, scenario))
