"""The energy with which storage units and heat stores begin a cyclic horizon.

A run that drains them would hold a limit with energy that the repeated day does not have.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.per_fleet import Choice
from mosaik_ev.control.schedule import Schedule
from mosaik_ev.control.strategies import OPTIMISERS
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import SolverError
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.periodic import MOST_ROUNDS, periodic
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.scenario.model import Scenario

_ROLLING_ROUNDS = 5  # each is a whole run, and under shortage its units may trade energy for ever


def cycling_dispatcher(
    scenario: Scenario,
    main: Choice,
    foreign: Profiles | None,
    simulated: Callable[[Scenario, Choice], UnitStates],
) -> Dispatcher:
    """Return a dispatcher whose units begin as `main` leaves them.

    `simulated` returns their final states in a trial run. Units that follow a plan or a schedule
    begin no fuller than it assumes, since it may end with more than it needs.
    """
    best: Dispatcher | None = None
    planner = "cheapest" if main == "cheapest" else "optimal"

    def planned_from(units: Units) -> Dispatcher:
        nonlocal best
        if best is None or best.scenario.units is not units:
            best = Dispatcher(replace(scenario, units=units), planner, foreign)
        return best

    def ended(units: Units) -> UnitStates:
        course = planned_from(units).course() if main == "optimal" else None
        if course and course.units and course.until == scenario.clock.steps:
            return course.units.final
        return simulated(replace(scenario, units=units), main)

    units, is_settled = scenario.units, True
    if (stores := ~np.isnan(units.soc(units.initial))).any():
        is_planned = _is_planned(main, units)
        if isinstance(main, Schedule):
            units = units.at_soc(_scheduled_soc(main, units))
        elif (is_planned & stores).any():
            with suppress(SolverError):  # rolling has a fallback, and the others raise it below
                best = Dispatcher(replace(scenario, cycles_units=True), planner, foreign)
                units = best.scenario.units
        most_soc = np.where(is_planned, units.soc(units.initial), 1.0)
        has_unplanned = not all(outage.announced for outage in scenario.outages)
        # A schedule that covers an unplanned outage is not that of the days around it.
        if not (isinstance(main, Schedule) and is_planned.any() and has_unplanned):
            rounds = _ROLLING_ROUNDS if main == "rolling" else MOST_ROUNDS
            units, is_settled = periodic(units, ended, most_soc, rounds=rounds)
    if main == planner:
        dispatcher = planned_from(units)
    else:
        dispatcher = Dispatcher(replace(scenario, units=units), main, foreign)
    if not is_settled:
        dispatcher.log.note(
            "The cyclic horizon did not settle: a storage unit or a heat store does not end it "
            "with the energy that it began with."
        )
    return dispatcher


def _is_planned(main: Choice, units: Units) -> Bools:
    if isinstance(main, Schedule):
        return np.asarray(~np.isnan(main.commands.power_kw[0]))
    return units.is_load & (main == "cheapest") | (main in OPTIMISERS)


def _scheduled_soc(schedule: Schedule, units: Units) -> Floats:
    """Trace the stated states of charge back to the start. NaN is for a unit that has none.

    The final one is the first guess, because a heat store that runs full hides where it began.
    """
    if schedule.unit_soc is None:
        return np.full(len(units), np.nan)
    first, last = schedule.unit_soc[[0, -1]]
    guess = units.at_soc(last)
    after = guess.after(range(1), guess.initial, schedule.commands)
    return np.asarray((units.soc(guess.initial) + first - units.soc(after)).clip(*units.soc_band))
