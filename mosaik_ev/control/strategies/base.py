"""What every strategy offers the dispatcher."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from mosaik_ev.control.following import Trajectory, UnitTrajectory
from mosaik_ev.control.forecasts.cycle import repeated
from mosaik_ev.control.forecasts.deadlines import Deadlines
from mosaik_ev.control.live import revised
from mosaik_ev.control.log import Log
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.vehicles.charging import Rule, Separable, charging_to
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Task:
    """The part of a scenario that one strategy is given."""

    scenario: Scenario
    own: Bools  # per session
    log: Log
    runs_units: bool = False  # the stationary units are its own too
    others: tuple["Strategy", ...] = ()  # those that decide before it
    foreign: Profiles | None = None  # the last of the scenario's loads, which others simulate


@dataclass(frozen=True, eq=False)
class Course:
    """What a strategy will command in the coming steps, unless a device strays from it."""

    until: int  # the step in which it decides anew
    vehicles: Floats | Rule  # an array has the kW of every slot
    planned: Trajectory | None = None  # from which the vehicles must not stray
    units: UnitTrajectory | None = None  # None leaves them to their rule
    is_corrected: bool = False  # a violation changes its setpoints

    @property
    def rule(self) -> Rule:
        given = self.vehicles
        return given if callable(given) else Separable(lambda slot, _: given[slot])


class Strategy:
    """A rule needs only `power_kw`. A strategy that observes each step also overrides `prepare`."""

    is_rule: ClassVar[bool] = True  # it needs no other vehicle's power, so others can foresee it
    is_separable: ClassVar[bool] = False  # a slot's power depends only on its battery's energy
    plans_queues: ClassVar[bool] = False  # it chooses when its vehicles are swapped
    learns_foreign: ClassVar[bool] = False  # it reads the measured power of other simulators
    responds: Bools | bool = True  # whether its vehicles support an island, for all or per session

    def __init__(self, task: Task) -> None:
        self.task, self.scenario = task, task.scenario

    @cached_property
    def deadlines(self) -> Deadlines:
        return Deadlines(self.scenario.fleet)

    def start(self) -> Scenario:
        """Get ready, and return the scenario with the energies at which its vehicles begin."""
        task = self.task
        self.scenario = repeated(self.scenario, task.own, self.rule, task.log, is_final=True)
        return self.scenario

    def revise(self, expected: Scenario) -> None:
        """Take new prices or limits of the connection, as a step begins."""
        self.scenario = revised(self.scenario, expected)

    def prepare(self, now: StepContext) -> UnitRequest | None:
        """Called once a step, before `power_kw`. None leaves the units to their rule."""
        return None

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return the power to command in some of its own slots, given their batteries' energy."""
        raise NotImplementedError

    @property
    def rule(self) -> Rule:
        """`power_kw`, marked as separable if it is."""
        return Separable(self.power_kw) if self.is_separable else self.power_kw

    @property
    def expected_rule(self) -> Rule:
        """`expected_kw`, marked as separable if it is."""
        return Separable(self.expected_kw) if self.is_separable else self.expected_kw

    def course(self) -> Course | None:
        """Return its course from the step just prepared, or None if it must see every step."""
        return Course(self.scenario.clock.steps, self.rule) if self.is_separable else None

    def reactive_kvar(self, slot: Ints) -> Floats | None:
        """Return the kvar that some of its own slots are to consume. NaN or None is no setpoint."""
        return None

    def expected_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return its expected power in later slots, which other strategies take as a fixed load."""
        return self.power_kw(slot, energy_kwh)

    def firm_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return the firm power in an island. Only generators and renewables supply any more."""
        return np.full(len(slot), np.inf)

    def done_kwh(self, slot: Ints) -> Floats:
        """Return the energy at which each vehicle may be swapped for a waiting one.

        A lower value is raised to the vehicle's required energy.
        """
        return self.scenario.fleet.sessions.wanted_kwh[self.scenario.fleet.slots.session[slot]]

    def close(
        self, now: StepContext, setpoints: Setpoints, measurement: Measurement | None
    ) -> None:
        """Learn how a step ended, while `now` still holds the state in which it began."""

    def on(self, local: Scenario) -> "Strategy":
        """The same rule for a window whose series are already forecasts."""
        local = replace(local, forecast=Forecast())
        own = np.isin(
            local.fleet.sessions.fleet, self.task.scenario.fleet.sessions.fleet[self.task.own]
        )
        again = type(self)(Task(local, own, Log.of(local)))
        again.start()
        return again


def combined(fleet: Fleet, parts: Sequence[tuple[Bools, Rule]]) -> Rule:
    """Combine rules, each for its own sessions. Other sessions charge uncontrolled."""
    for own, part in parts:
        if own.all() and (len(own) or len(parts) == 1):
            return part
    # Not a closure, so that a copy of a dispatcher calls its own strategies.
    rule = partial(_combined_kw, fleet, charging_to(fleet, fleet.sessions.wanted_kwh), parts)
    return Separable(rule) if all(isinstance(part, Separable) for _, part in parts) else rule


def _combined_kw(
    fleet: Fleet, usual: Rule, parts: Sequence[tuple[Bools, Rule]], slot: Ints, energy_kwh: Floats
) -> Floats:
    power_kw, session = usual(slot, energy_kwh), fleet.slots.session[slot]
    for own, part in parts:
        rows = np.flatnonzero(own[session])
        power_kw[rows] = part(slot[rows], energy_kwh[rows])
    return power_kw
