"""Units that no strategy controls follow their default rule, and generators run at least cost."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.following import UnitTrajectory
from mosaik_ev.control.live import revised
from mosaik_ev.control.log import Log
from mosaik_ev.control.schedule import Schedule
from mosaik_ev.control.step_context import StepContext, UnitRequest, UnplannedOutages, assuming
from mosaik_ev.control.strategies.planning.generators_alone import generators_alone
from mosaik_ev.control.strategies.planning.windows import Windows, connected_part, solve
from mosaik_ev.control.unit_rules import ruled_kw
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Rule
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.scenario.model import Scenario


class UnitRule:
    """Dispatches the open units. `expected` predicts the vehicles' power.

    A `schedule` may fix the power of some units.
    """

    def __init__(
        self, scenario: Scenario, expected: Rule, log: Log, schedule: Schedule | None = None
    ) -> None:
        self._scenario, self._expected, self._log = scenario, expected, log
        self._units, self._schedule = scenario.units, schedule
        self._windows: Windows | None = None
        self._trajectory: UnitTrajectory | None = None
        self._until = 0
        self._planned_kw: Floats | None = None
        self._unplanned: UnplannedOutages = frozenset()

    def complete(self, now: StepContext, request: UnitRequest, vehicle_kw: Floats) -> UnitRequest:
        """Fill in what `request` leaves open, given what the vehicles ask in this step."""
        units, asked = self._units, request.command
        if not (is_open := np.isnan(asked.power_kw)).any():
            return request
        if request.planned_kw is not self._planned_kw:
            self._planned_kw, self._trajectory = request.planned_kw, None
        if (is_open & units.shifts_load).any():
            vehicle_kw = now.batteries.deliver(now.step, vehicle_kw).power_kw
        bus = self._scenario.fleet.sessions.bus[now.session]
        power_kw = ruled_kw(
            self._scenario, now.step, now.zone, now.state.units, asked.power_kw, (bus, vehicle_kw)
        )
        command, switched = Command(power_kw, asked.on.copy()), is_open & units.is_switched
        is_connected = (now.zone[units.bus[switched]] == MAIN_GRID).any() and not now.islands_only
        if switched.any() and (is_connected or not now.unplanned):
            planned = self._least_cost(now, switched).at(now).command[switched]
            command.power_kw[switched] = np.nan_to_num(planned.power_kw)
            command.on[switched] = planned.on
        else:
            self._trajectory = None  # all of them are in islands of an unplanned outage
        return replace(request, command=command)

    def revise(self, expected: Scenario) -> None:
        """Take new prices or limits of the connection, and plan the generators again."""
        self._scenario, self._trajectory = revised(self._scenario, expected), None

    def _least_cost(self, now: StepContext, switched: Bools) -> UnitTrajectory:
        scenario = self._scenario
        watched = (now.zone == MAIN_GRID) | (not now.unplanned)
        if (
            self._trajectory is None
            or now.step >= self._until
            or now.unplanned != self._unplanned
            or self._trajectory.has_deviated(now, watched)
        ):
            self._windows = self._windows or Windows(
                replace(scenario, fleet=scenario.fleet.select(np.zeros(0, dtype=np.int64))),
                "The generators' output",
                self._log,
            )
            steps, self._until = self._windows.at(now.step)
            local = connected_part(self._only(switched, now, steps), watched)
            plan = solve(self._windows.peaks.priced(local, now.step), now.step, self._log)
            self._log.generator_solves += 1
            self._log.explain(plan, self._until)
            self._trajectory, self._unplanned = UnitTrajectory(plan, self._units), now.unplanned
        return self._trajectory

    def _only(self, switched: Bools, now: StepContext, steps: range) -> Scenario:
        """Return a window in which everything but the `switched` units is a fixed power."""
        known = assuming(self._scenario, now.unplanned, range(now.step, self._scenario.clock.steps))
        given = Command.open(len(steps), len(self._units))
        if self._schedule is not None:
            given = self._schedule.commands[steps.start : steps.stop]
        elif self._planned_kw is not None:
            given = replace(given, power_kw=self._planned_kw[steps.start : steps.stop])
        return generators_alone(known, now.state, steps, switched, self._expected, given)
