"""The state in which a strategy leaves the vehicles as the horizon begins and ends.

A fleet is loaded as uncontrolled charging leaves it. A strategy that delays charging would then
meet only a part of a night's load. So it is first simulated with the days around the horizon that
hold the cut sessions, and these take their energies from that run. Of a user's own strategy, a copy
is run. Plans of several days are slow, so where few sessions are cut, an optimiser instead gets a
start and an end that match. An outside controller cannot be run twice, and has ends of its own.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from mosaik_ev.control.after_end import after_end
from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.forecasts.cycle import cuts_many, starting_with
from mosaik_ev.control.forecasts.deadlines import Deadlines
from mosaik_ev.control.per_fleet import Choice
from mosaik_ev.control.resumed import ending_as_whole
from mosaik_ev.control.schedule import Schedule
from mosaik_ev.control.step_context import announced
from mosaik_ev.control.strategies import OPTIMISERS, STRATEGIES, check_name
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.strategies.copies import copied
from mosaik_ev.control.strategies.earlier_day import EarlierDay
from mosaik_ev.control.strategies.users import Users, find_strategy, name_of
from mosaik_ev.control.unit_cycle import cycling_dispatcher
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.units import UnitStates
from mosaik_ev.devices.vehicles.charging import arrival_kwh
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.cut_energies import (
    MARGIN_KWH,
    SHORT_KWH,
    deferring,
    for_unknown_start,
    least_end_kwh,
    matching_energies,
    with_cut_energies,
)
from mosaik_ev.scenario.cut_sessions import Cuts, open_sessions, prorated_sessions
from mosaik_ev.scenario.days_around import (
    INSTANT_HOURS,
    days_around,
    rows_around,
    same_sessions,
    steps_a_day,
    with_days_around,
)
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.neutral_ends import unknown_start

_MOST_CYCLES = 4  # a strategy that learns or draws need never settle
_ROLLING_RUN_IN_HOURS = 72  # matching ends would add about 5% of one day's cost
_PLAN_TO_THE_END = ("cheapest", "optimal")
_OUTSIDE = "A controller in another simulator cannot be run on the day before."


def run_in_dispatcher(
    scenario: Scenario, strategy: Choice | None = None, foreign: Profiles | None = None
) -> Dispatcher:
    """Return a `Dispatcher` whose scenario begins and ends as its strategy would leave it.

    Raises `InputError` if the start depends on a strategy that cannot be run a second time.
    """
    main = scenario.dispatch.strategy if strategy is None else strategy
    if scenario.clock.cyclic and scenario.dispatch.run_in:
        if isinstance(main, partial):
            _check_outside_cycle(scenario, main)
        cycle = _after_cycles(scenario, main, foreign)
        return cycling_dispatcher(cycle, main, foreign, partial(_final_units, foreign))
    if isinstance(main, Schedule):
        return Dispatcher(scenario, strategy, foreign)
    cuts = Cuts.of(scenario)
    if not scenario.dispatch.run_in:
        return _noted(Dispatcher(scenario, strategy, foreign), main, cuts.is_much)
    is_outside = isinstance(main, partial)
    if is_outside and _delaying(scenario, main, cuts.needs_earlier_day):
        raise unknown_start(scenario, _OUTSIDE)
    if scenario.resumes:
        ended = ending_as_whole(scenario, foreign, partial(_with_ends, main))
    else:
        ended = _with_ends(main, scenario, foreign)
    prorated, failures = prorated_sessions(scenario), None
    # A user's code may know nothing of the hours after the end.
    if prorated.any() and not (is_outside or _is_users(main) or _of_users(scenario, main).any()):
        ended, failures = after_end(ended, main, foreign, prorated)
    dispatcher = Dispatcher(ended, strategy, foreign)
    dispatcher.log.after_end = failures
    _note_left_over(dispatcher, scenario, cuts.is_filed)
    return _noted(dispatcher, main, cuts.has_many & is_outside)


def _with_ends(main: Choice, scenario: Scenario, foreign: Profiles | None) -> Scenario:
    """Return an open horizon with the energies at its start and its end."""
    if isinstance(main, partial):
        return for_unknown_start(scenario, defers=_under(scenario, main, [main]))
    cuts = Cuts.of(scenario)
    ended, choices = scenario, [main, *(terms.strategy for terms in scenario.fleets)]
    may_wait = ~_under(scenario, main, ["uncontrolled"]) | _is_held_up(scenario)
    if (cuts.matters & may_wait).any():
        is_few = not (may_wait & (cuts.has_many | cuts.is_filed)).any()
        is_long = scenario.clock.hours > _ROLLING_RUN_IN_HOURS
        if is_few and ("optimal" in choices or ("rolling" in choices and is_long)):
            ended = _with_matching_ends(scenario, main, cuts)
        else:
            ended = _after_run_in(scenario, main, foreign, cuts)
    # Even a few cut sessions would charge together in the last step, or be found short.
    is_paced = _under(scenario, main, (*_PLAN_TO_THE_END, *OPTIMISERS)) & ~cuts.is_crowded
    return deferring(ended, cuts.at_end & ~cuts.matters & ~is_paced & may_wait)


def _is_held_up(scenario: Scenario) -> Bools:
    """Return the sessions that a station or dimming can delay, whatever their strategy."""
    stations = [number for number, own in enumerate(scenario.stations) if own.can_delay]
    return np.isin(scenario.fleet.sessions.station, stations) | (scenario.dimming is not None)


def _noted(dispatcher: Dispatcher, main: Choice, many: Bools) -> Dispatcher:
    for name in _delaying(dispatcher.scenario, main, many):
        dispatcher.log.note(
            f"{name}: many vehicles are parked as the horizon begins or ends, and they begin "
            "as uncontrolled charging left them. A strategy that delays charging then meets only a "
            "part of its usual load. Start when few are parked."
        )
    return dispatcher


def _note_left_over(dispatcher: Dispatcher, loaded: Scenario, own: Bools) -> None:
    """Say so if far more charging waits until after the end than was left at the start."""
    sessions, alone = dispatcher.scenario.fleet.sessions, loaded.fleet.sessions
    is_first = own & (alone.previous < 0)
    needed_kwh = (alone.target_kwh - alone.start_kwh).clip(0)[own].sum()
    if (sessions.deferred_kwh[own].sum() - sessions.backlog_kwh[is_first].sum()) > needed_kwh / 2:
        dispatcher.log.note(
            "Much of the charging may wait until after the horizon's end, where no limit is "
            "checked. Lengthen time.hours until those vehicles have left."
        )


def _check_outside_cycle(scenario: Scenario, main: Choice) -> None:
    """Nothing would make an outside controller charge in the evening what the morning has."""
    if cuts_many(scenario, _under(scenario, main, [main])):
        raise InputError(
            "Many vehicles are parked as the cyclic horizon begins, and their energy depends on "
            f"how they were charged before. {_OUTSIDE} Start when few are parked. With "
            "dispatch.run_in = false they begin as uncontrolled charging left them, which flatters "
            "a controller that delays charging."
        )


def _delaying(scenario: Scenario, main: Choice, sessions: Bools) -> list[str]:
    """Return the names of the fleets of these sessions that may delay their charging."""
    fleets = (
        scenario.fleets[fleet] for fleet in np.unique(scenario.fleet.sessions.fleet[sessions])
    )
    return [terms.name for terms in fleets if (terms.strategy or main) != "uncontrolled"]


def _under(scenario: Scenario, main: Choice, choices: Sequence[Choice]) -> Bools:
    """Return the sessions that one of these strategies controls."""
    is_chosen = [(terms.strategy or main) in choices for terms in scenario.fleets]
    return np.isin(scenario.fleet.sessions.fleet, np.flatnonzero(is_chosen))


def _is_users(choice: Choice | None) -> bool:
    if isinstance(choice, str):
        return choice not in STRATEGIES
    return choice is not None and not isinstance(choice, partial | Schedule)


def _of_users(scenario: Scenario, main: Choice) -> Bools:
    """Return the sessions that a user's own strategy controls."""
    is_users = [_is_users(terms.strategy or main) for terms in scenario.fleets]
    return np.isin(scenario.fleet.sessions.fleet, np.flatnonzero(is_users))


def _trial_states(
    scenario: Scenario,
    main: Choice,
    steps: Sequence[int],
    users: Callable[..., Users],
    anew: Sequence[int] = (),
) -> list[State]:
    """Return the states in which these steps begin.

    `users` runs copies of a user's code, which are made again in the steps `anew`.
    """
    running: list[tuple[Users, Any, str]] = []
    with ExitStack() as copies:

        @cache
        def named(name: str) -> Any:
            check_name(name)
            return partial(twin, own=find_strategy(name, scenario.source), name=name)

        def twin(task: Task, own: Any, name: str) -> Users:
            running.append((users(task, copies.enter_context(copied(own, name))), own, name))
            return running[-1][0]

        def trial(choice: Any) -> Any:
            if not _is_users(choice):
                return choice
            if isinstance(choice, str):
                return named(choice)
            return partial(twin, own=choice, name=name_of(choice))

        fleets = tuple(replace(terms, strategy=trial(terms.strategy)) for terms in scenario.fleets)
        dispatcher = Dispatcher(replace(scenario, fleets=fleets), trial(main))
        found = []
        for state, _ in islice(closed_loop(dispatcher, dispatcher.plant.initial), max(steps)):
            if state.step in steps:
                found.append(state)
            if state.step in anew:
                copies.close()
                for strategy, own, name in running:
                    strategy.begin_with(copies.enter_context(copied(own, name)))
        return found


def _foreseen(scenario: Scenario, foreign: Profiles | None) -> Scenario:
    loads = scenario.loads if foreign is None else scenario.loads + foreign
    return replace(scenario, loads=loads, outages=announced(scenario))


def _final_units(foreign: Profiles | None, scenario: Scenario, main: Choice) -> UnitStates:
    return _trial_states(_foreseen(scenario, foreign), main, [scenario.clock.steps], Users)[0].units


def _after_cycles(scenario: Scenario, main: Choice, foreign: Profiles | None) -> Scenario:
    """Repeat a cyclic horizon until a user's vehicles begin with the energy that they end with."""
    fleet = scenario.fleet
    wraps = np.flatnonzero(_of_users(scenario, main) & (fleet.sessions.wraps_from >= 0))
    wraps = wraps[:0] if isinstance(main, Schedule) else wraps  # it covers all the fleets
    last, steps = fleet.sessions.wraps_from[wraps], [scenario.clock.steps]
    for _ in range(_MOST_CYCLES if len(wraps) else 0):
        (end,) = _trial_states(_foreseen(scenario, foreign), main, steps, Users)
        start_kwh = scenario.fleet.sessions.start_kwh.copy()
        start_kwh[wraps] = arrival_kwh(fleet, last, end.vehicle_kwh[last])
        if np.allclose(start_kwh, scenario.fleet.sessions.start_kwh, rtol=0, atol=MARGIN_KWH):
            break
        scenario = starting_with(scenario, start_kwh)
    return scenario


def _with_matching_ends(scenario: Scenario, main: Choice, cuts: Cuts) -> Scenario:
    fleet, (start_kwh, end_kwh) = scenario.fleet, matching_energies(scenario)
    # An even pace may leave a tapering charger too little time.
    parked = np.flatnonzero(fleet.slots.count > 0)
    least_kwh = Deadlines(fleet).least_kwh[fleet.slots.first[parked]]
    start_kwh[parked] = np.maximum(start_kwh[parked], least_kwh)
    waits = cuts.matters & ~_under(scenario, main, ["uncontrolled"])
    energies = (np.where(waits, kwh, np.nan) for kwh in (start_kwh, end_kwh))
    return with_cut_energies(scenario, *energies)


def _longer(scenario: Scenario, main: Choice) -> tuple[Scenario, int, int]:
    """Return the scenario of the run-in, and its days before and after the horizon."""
    before, after = days_around(scenario)
    choices = [terms.strategy or main for terms in scenario.fleets]
    if not any(choice in _PLAN_TO_THE_END for choice in choices):
        after = 1  # later days do not change what the others do in the horizon
    while True:
        longer = with_days_around(scenario, before, after)
        # Fleets beyond the size limits are not drawn.
        if open_sessions(longer).any() or before == after == 1:
            return longer, before, after
        before, after = max(before // 2, 1), max(after // 2, 1)


def _after_run_in(
    scenario: Scenario, main: Choice, foreign: Profiles | None, cuts: Cuts
) -> Scenario:
    longer, before, after = _longer(_foreseen(scenario, foreign), main)
    clock, around = scenario.clock, longer.fleet.sessions
    day, rows = steps_a_day(clock), rows_around(clock, before, after)
    first = before * day
    same = same_sessions(scenario.fleet.sessions, around, first * clock.step_hours)
    # The horizon's first day shows whether a user's strategy serves the drivers after such a cut.
    defers = _of_users(scenario, main) & (clock.steps >= day)
    steps = [first] if defers.all() else [first, first + clock.steps, longer.clock.steps]
    users = partial(EarlierDay, real=scenario, rows=rows, earlier=first)
    states = [
        s.vehicle_kwh for s in _trial_states(longer, main, steps, users, range(day, first, day))
    ]
    states[0] = _with_arrivals(longer.fleet, states[0], first * clock.step_hours)
    # The appended NaN is for a session that the longer run does not have.
    start_kwh, *later_kwh = (np.append(kwh, np.nan)[same] for kwh in states)
    least_kwh = _least_kwh(longer, first + clock.steps - 1)[same]
    end_kwh = np.fmax(least_end_kwh(scenario), least_kwh)
    if later_kwh:
        # A driver who is left short in the end must be seen to be short in the horizon too.
        # One who leaves early is no sign of a shortage, and the first morning has its own.
        due_kwh = np.where(around.departure_h < around.declared_departure_h, 0, around.target_kwh)
        is_served = later_kwh[1] > np.append(due_kwh, np.nan)[same] - SHORT_KWH
        end_kwh = np.where(defers, end_kwh, np.where(is_served, later_kwh[0] - MARGIN_KWH, np.nan))
    return with_cut_energies(scenario, start_kwh, np.where(cuts.matters, end_kwh, np.nan))


def _least_kwh(longer: Scenario, step: int) -> Floats:
    """Return the energy that each session needs after a step, given the dimming still to come.

    It is NaN for a session that is away, and in one appended row.
    """
    fleet = longer.fleet
    least_kwh = np.full(len(fleet.sessions) + 1, np.nan)
    least_kwh[fleet.sessions_at(step)] = Deadlines(fleet, False).least_kwh[fleet.slots_at(step)]
    return least_kwh


def _with_arrivals(fleet: Fleet, energy_kwh: Floats, at_h: float) -> Floats:
    """Return the sessions' energies at a moment, with those of the vehicles that are on a trip."""
    previous = fleet.sessions.previous
    is_away = (previous >= 0) & (fleet.sessions.arrival_h > at_h - INSTANT_HOURS)
    return np.where(is_away, arrival_kwh(fleet, previous, energy_kwh[previous]), energy_kwh)
