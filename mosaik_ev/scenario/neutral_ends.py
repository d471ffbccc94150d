"""Horizons whose start and end favour no strategy, for cases that can have no run-in."""

import math
from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.io.notes import Note
from mosaik_ev.scenario.cut_sessions import Cuts, open_sessions
from mosaik_ev.scenario.days_around import steps_a_day
from mosaik_ev.scenario.loading import fleet_on, vary, with_fleet
from mosaik_ev.scenario.model import Scenario

CYCLIC = {"time.cyclic": True}
MADE_CYCLIC = (
    "The horizon was made cyclic, so that no run gains from the energy with which its vehicles "
    "begin or end. Set time.cyclic = true to get the same figures from a single run."
)
_SAMPLE_VEHICLES = 200  # enough to show a fleet's pattern, and not the luck of one draw
_MOST_DRAWS = 40


def as_cycle(scenario: Scenario) -> Scenario | None:
    """Return the scenario on a cyclic horizon, where every strategy ends as it begins.

    Returns None if it cannot be cyclic, or if that would change a start that the user has given.
    """
    sessions, drawn = scenario.fleet.sessions, open_sessions(scenario)
    is_open = (sessions.arrival_h < 0) | passes_end(sessions.departure_h, scenario.clock)
    is_open = (is_open | (sessions.keep_kwh > 0)) & (scenario.fleet.slots.count > 0)
    if not (scenario.dispatch.run_in and is_open.any() and drawn[is_open].all()):
        return None
    try:
        return vary(scenario, CYCLIC)
    except InputError:
        return None


def from_quiet_hour(scenario: Scenario, cause: str) -> Scenario:
    """Return a scenario that needs no earlier day, by moving its first hours to its end.

    The start suits the fleet under any seed. Raises `InputError` with `cause` if the horizon is not
    whole days, or if something in it is tied to its dates.
    """
    if not (scenario.dispatch.run_in and open_sessions(scenario).any()):
        return scenario
    clock, sample = scenario.clock, _many_draws(scenario, scenario.clock)
    if not Cuts.of(sample).needs_earlier_day.any():
        return scenario
    is_dated = any(m.series is not None or m.history is not None for m in scenario.forecast.methods)
    is_drawn = open_sessions(scenario) & (scenario.fleet.sessions.generated > 0)
    is_dated |= bool((~is_drawn & (scenario.fleet.slots.count > 0)).any())
    if is_dated or scenario.outages or clock.steps * clock.step_seconds % 86_400:
        raise unknown_start(sample, cause)
    shift = _quiet_steps(scenario)[0]
    later = replace(clock, start=clock.time_of(shift))
    if Cuts.of(_many_draws(scenario, later)).needs_earlier_day.any():
        raise unknown_start(sample, cause)
    text = (
        f"many vehicles are parked then, so the horizon begins at {later.start:%H:%M}, and the "
        "prices and loads of its first hours follow at its end."
    )
    source = replace(
        scenario.source, notes=(*scenario.source.notes, Note("time.start", text, True))
    )
    moved = scenario.with_series_at(np.roll(np.arange(clock.steps), -shift))
    return with_fleet(replace(moved, clock=later, source=source), fleet_on(later, scenario))


def unknown_start(scenario: Scenario, cause: str, own: Bools | None = None) -> InputError:
    """Return the error for a start that depends on an earlier day which cannot be simulated.

    `own` are the sessions concerned, by default those that need such a day.
    """
    own = Cuts.of(scenario).needs_earlier_day if own is None else own
    fleet = scenario.fleets[scenario.fleet.sessions.fleet[own][0]]
    clock = scenario.clock
    clocks = [replace(clock, start=clock.time_of(step)) for step in _quiet_steps(scenario)]
    # The hour that is advised must also suit the draw that the user has.
    tried = (replace(scenario, clock=later, fleet=fleet_on(later, scenario)) for later in clocks)
    quiet = next((each.clock for each in tried if not Cuts.of(each).is_much.any()), clocks[0]).start
    return InputError(
        f"Many vehicles of the fleet {fleet.name} are parked as the horizon begins, and their "
        f"energy depends on how they were charged before. {cause} Start when few are parked, such "
        f"as at {quiet:%H:%M}, or simulate more days. With dispatch.run_in = false they begin "
        "partly or fully charged, which flatters a controller that delays charging."
    )


def _many_draws(scenario: Scenario, clock: Clock) -> Scenario:
    """Return the scenario on `clock` with the sessions of several seeds, only to count them."""
    tables = scenario.source.document["fleet"]
    sizes = [int(table["generate"]["vehicles"]) for table in tables if "generate" in table]
    draws = min(math.ceil(_SAMPLE_VEHICLES / max(min(sizes), 1)), _MOST_DRAWS) if sizes else 1
    fleets = [fleet_on(clock, replace(scenario, seed=seed)) for seed in range(draws)]
    sessions = Sessions.join([fleet.sessions for fleet in fleets])
    return replace(scenario, clock=clock, fleet=replace(fleets[0], sessions=sessions))


def _quiet_steps(scenario: Scenario) -> list[int]:
    """Return a day's full hours, in steps from the start, by the parking that is left to come."""
    clock = replace(scenario.clock, steps=steps_a_day(scenario.clock))
    sessions = _many_draws(scenario, clock).fleet.sessions
    fleets = scenario.fleet.sessions.fleet[open_sessions(scenario)]
    own = sessions.select(np.flatnonzero(np.isin(sessions.fleet, fleets)))

    def to_come(step: int) -> float:
        at_h = step * clock.step_hours
        left = 1 - elapsed_share(own.arrival_h, own.departure_h, at_h)
        return float(left[own.arrival_h < at_h].sum())

    steps = [step for step in range(clock.steps) if step * clock.step_seconds % 3600 == 0]
    return sorted(steps, key=to_come)
