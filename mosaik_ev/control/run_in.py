"""The state in which a strategy leaves generated vehicles as the horizon begins and ends.

A fleet is loaded as uncontrolled charging leaves it. A strategy that delays charging would then
meet only a part of a night's load. So it is first simulated from a day earlier until a day later,
and the sessions that the horizon cuts take their energies from that run.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.per_fleet import Choice
from mosaik_ev.control.schedule import Schedule
from mosaik_ev.control.step_context import announced
from mosaik_ev.control.strategies import STRATEGIES
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.vehicles.fleet import Sessions
from mosaik_ev.scenario.cut_sessions import cut_sessions, with_cut_energies
from mosaik_ev.scenario.days_around import with_days_around
from mosaik_ev.scenario.model import Scenario

_SHORT_KWH = 1e-3
_MARGIN_KWH = 1e-4  # so that a plan at its limits can be found again


def run_in_dispatcher(
    scenario: Scenario, strategy: Choice | None = None, foreign: Profiles | None = None
) -> Dispatcher:
    """Return a `Dispatcher` whose scenario begins and ends as its strategy would leave it."""
    main = scenario.dispatch.strategy if strategy is None else strategy
    at_start, at_end = cut_sessions(scenario)
    cut_fleets = np.unique(scenario.fleet.sessions.fleet[at_start | at_end])
    delaying = [
        terms
        for terms in (scenario.fleets[fleet] for fleet in cut_fleets)
        if (terms.strategy or main) != "uncontrolled" and not isinstance(main, Schedule)
    ]
    if not delaying:
        return Dispatcher(scenario, strategy, foreign)
    # A user's own strategy may remember its steps, so it is never run twice.
    choices = [main, *(terms.strategy for terms in scenario.fleets if terms.strategy)]
    if scenario.dispatch.run_in and all(isinstance(c, str) and c in STRATEGIES for c in choices):
        return Dispatcher(_after_run_in(scenario, main, foreign), strategy, foreign)
    dispatcher = Dispatcher(scenario, strategy, foreign)
    for terms in delaying:
        dispatcher.log.note(
            f"{terms.name}: many vehicles are parked as the horizon begins or ends, and they begin "
            "as uncontrolled charging left them. A strategy that delays charging then meets only a "
            "part of its usual load. Start when few are parked, or set time.cyclic = true."
        )
    return dispatcher


def _after_run_in(scenario: Scenario, strategy: Choice, foreign: Profiles | None) -> Scenario:
    loads = scenario.loads if foreign is None else scenario.loads + foreign
    longer = with_days_around(replace(scenario, loads=loads, outages=announced(scenario)))
    day = (longer.clock.steps - scenario.clock.steps) // 2
    dispatcher = Dispatcher(longer, strategy)
    # The appended NaN is for a session that the longer run does not have.
    edges_kwh: list[Floats] = [
        np.append(state.vehicle_kwh, np.nan)
        for state, _ in closed_loop(dispatcher, dispatcher.plant.initial)
        if state.step in (day, day + scenario.clock.steps, longer.clock.steps)
    ]
    around = longer.fleet.sessions
    same = _same_sessions(scenario.fleet.sessions, around, day * scenario.clock.step_hours)
    start_kwh, end_kwh, final_kwh = (kwh[same] for kwh in edges_kwh)
    # A driver who is left short in the end must be seen to be short in the horizon too.
    is_served = final_kwh > np.append(around.target_kwh, np.nan)[same] - _SHORT_KWH
    return with_cut_energies(
        scenario, start_kwh, np.where(is_served, end_kwh - _MARGIN_KWH, np.nan)
    )


def _same_sessions(sessions: Sessions, around: Sessions, earlier_h: float) -> Ints:
    """Return each session's row in a horizon that begins earlier, or -1."""

    def keys(of: Sessions, start_h: float) -> list[tuple[int, str, float]]:
        return list(zip(of.fleet, of.vehicle, (of.arrival_h - start_h).round(6), strict=True))

    rows = {key: row for row, key in enumerate(keys(around, earlier_h))}
    return np.array([rows.get(key, -1) for key in keys(sessions, 0.0)], dtype=np.int64)
