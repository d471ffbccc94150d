"""Which strategy controls which vehicles, and the order in which they decide."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.control.log import Log
from mosaik_ev.control.observation import UserStrategy
from mosaik_ev.control.schedule import Schedule
from mosaik_ev.control.shared_queues import in_unforeseen_queues
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies import STRATEGIES, check_name
from mosaik_ev.control.strategies.base import Course, Strategy, Task, combined
from mosaik_ev.control.strategies.given import Given
from mosaik_ev.control.strategies.planner import Planner
from mosaik_ev.control.strategies.users import Users, find_strategy, name_of
from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.model import Scenario

Choice = str | UserStrategy | Schedule | partial[Any]
"""A `partial` builds an unnamed `Strategy` from its `Task`."""


class FleetStrategies:
    """The main strategy runs the stationary devices, and every fleet that names no other.

    Rules decide first and the main strategy last, so each planner knows the others' load.
    A schedule covers all the fleets.
    """

    def __init__(
        self, scenario: Scenario, main: Choice, log: Log, foreign: Profiles | None
    ) -> None:
        self.schedule = main if isinstance(main, Schedule) else None
        self.name = _name_of(main)
        of_fleet = [
            None if self.schedule or terms.strategy == main else terms.strategy
            for terms in scenario.fleets
        ]
        choices = sorted(
            dict.fromkeys([*filter(None, of_fleet), None]), key=lambda name: _rank(name or main)
        )
        self._members: list[Strategy] = []
        for name in choices:
            fleets = [index for index, chosen in enumerate(of_fleet) if chosen == name]
            own = np.isin(scenario.fleet.sessions.fleet, fleets)
            task = Task(scenario, own, log, name is None, tuple(self._members), foreign)
            self._members.append(_maker(name or main, scenario)(task))
            scenario = self._members[-1].start()
        self.scenario, members = scenario, self._members
        if scenario.dispatch.ride_through_hours and not any(
            isinstance(member, Planner) and member.task.runs_units for member in members
        ):
            log.note(
                f"Only optimal and rolling hold energy for ride-through; {self.name} does not."
            )
        self._unforeseen = in_unforeseen_queues(members, log)
        parts = [(m.task.own & ~self._unforeseen, m.power_kw) for m in members]
        self.power_kw = combined(scenario.fleet, parts)
        self.expected_kw = combined(
            scenario.fleet, [(m.task.own, m.expected_rule) for m in members]
        )
        self.firm_kw = combined(scenario.fleet, [(m.task.own, m.firm_kw) for m in members])
        self.responds = np.any([m.task.own & m.responds for m in members], axis=0)
        self._correcting = [
            m for m in members if isinstance(m, Planner) and scenario.dispatch.correct
        ]
        self.corrects = bool(self._correcting)
        self.corrects_units = any(member.task.runs_units for member in self._correcting)
        self.learns_foreign = any(member.learns_foreign for member in members)

    def prepare(self, now: StepContext) -> UnitRequest | None:
        """Prepare each strategy for the step. Return the main strategy's request to the units."""
        request = None
        for member in self._members:
            request = member.prepare(now) or request
        return request

    def revise(self, expected: Scenario) -> None:
        for member in self._members:
            member.revise(expected)

    def course(self) -> Course | None:
        """Return the strategies' joint course, if each has one and at most one follows a plan."""
        members = self._members
        courses = [course for member in members if (course := member.course())]
        plans = [course.planned for course in courses if course.planned]
        if len(courses) < len(members) or len(plans) > 1:
            return None
        if len(courses) == 1:
            return courses[0]
        pairs = list(zip(members, courses, strict=True))
        return Course(
            min(course.until for course in courses),
            combined(self.scenario.fleet, [(m.task.own, course.rule) for m, course in pairs]),
            plans[0] if plans else None,
            next(course.units for m, course in pairs if m.task.runs_units),
            any(course.is_corrected for course in courses),
        )

    def reactive_kvar(self, now: StepContext) -> Floats | None:
        """Return the vehicles' reactive setpoints, or None if no strategy gives any."""
        kvar = None
        for member in self._members:
            if (asked_kvar := member.reactive_kvar(now.slot)) is not None:
                others_kvar = np.nan if kvar is None else kvar
                kvar = np.where(member.task.own[now.session], asked_kvar, others_kvar)
        return kvar

    def look_ahead(self) -> None:
        """Compute each strategy's cached deadlines now, so that copies share them."""
        for member in self._members:
            _ = member.deadlines

    def set_done_kwh(self, now: StepContext) -> Floats:
        """Return, per slot, the energy at which its vehicle may be swapped for a waiting one.

        The same values are set in `now.batteries`.
        """
        done_kwh = self.scenario.fleet.sessions.wanted_kwh[now.session]
        for member in self._members:
            own = member.task.own[now.session] & ~self._unforeseen[now.session]
            done_kwh[own] = member.done_kwh(now.slot[own])
        now.batteries.finish_at(now.session, done_kwh)
        return done_kwh

    def close(
        self, now: StepContext, setpoints: Setpoints, measurement: Measurement | None
    ) -> None:
        for member in self._members:
            member.close(now, setpoints, measurement)

    def least_kw(self, now: StepContext) -> Floats:
        """Return, per slot, the least power that still meets its targets.

        It is NaN for a vehicle whose strategy makes no corrections.
        """
        least_kw = np.full(len(now.slot), np.nan)
        energy_kwh = now.batteries.deliver(now.step, np.zeros(len(now.slot))).before_kwh
        for member in self._correcting:
            own = member.task.own[now.session]
            least_kw[own] = member.deadlines.least_kw(now.slot[own], energy_kwh[own])
        return least_kw

    def has_planned(self, now: StepContext, delivered_kw: Floats) -> bool:
        return all(member.has_planned(now, delivered_kw) for member in self._correcting)

    def informed_kw(self, now: StepContext) -> Floats:
        """Return, per slot, the power that its planner would choose knowing the measurement."""
        power_kw = np.zeros(len(now.slot))
        for member in self._correcting:
            if (own := member.task.own[now.session]).any():
                power_kw[own] = member.informed_kw(now)[own]
        return power_kw


def _name_of(choice: Choice) -> str:
    if isinstance(choice, Schedule):
        return "schedule"
    return choice if isinstance(choice, str) else name_of(choice)


def _rank(choice: Choice) -> bool:
    return not (isinstance(choice, str) and choice in STRATEGIES and STRATEGIES[choice].is_rule)


def _maker(choice: Choice, scenario: Scenario) -> Callable[[Task], Strategy]:
    if isinstance(choice, Schedule):
        return partial(Given, schedule=choice)
    if isinstance(choice, partial):
        return choice
    if not isinstance(choice, str):
        return partial(Users, strategy=choice)
    check_name(choice)
    return STRATEGIES.get(choice) or partial(Users, strategy=find_strategy(choice, scenario.source))
