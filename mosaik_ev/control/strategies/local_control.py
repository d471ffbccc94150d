"""Local controllers: each plans for its own vehicles, and knows nothing of the others'."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.control.following import Trajectory
from mosaik_ev.control.forecasts.fixed_load import around, as_profiles
from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.planning.windows import solve, without_units
from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import Scenario


class LocalControllers:
    """The method of Zhang, Shen, Ge, Liu and Dai, doi 10.19783/j.cnki.pspc.190408.

    The stationary units are planned afterwards, with the vehicles as a fixed load.
    """

    def __init__(self, scenario: Scenario, runs_units: bool, log: Log) -> None:
        self._group, self._runs_units, self._log = _groups(scenario), runs_units, log
        self._plans: dict[int, Plan] = {}  # each group's latest, while it is still valid
        self._had_outages = False

    def forget(self, sessions: Ints) -> None:
        for group in self._group[sessions].tolist():
            self._plans.pop(group, None)

    def forget_all(self) -> None:
        self._plans.clear()

    def plan(self, local: Scenario, step: int) -> Plan:
        """One plan for a window that begins at `step`, made of all the groups' own."""
        if local.outages or self._had_outages:
            self.forget_all()
        self._had_outages = bool(local.outages)
        fleet, trajectory = local.fleet, Trajectory(local.fleet)
        group = self._group[fleet.sessions.number % max(len(self._group), 1)]
        plans = [
            self._plan_of(number, group == number, local, step)
            for number in np.unique(group).tolist()
        ]
        for plan in plans:
            trajectory.enter(replace(plan, first_step=plan.first_step - step))
        if (len(local.units) and self._runs_units) or not plans:
            steps = range(fleet.steps)
            slot, power_kw = np.arange(len(fleet.slots)), trajectory.power_kw
            load = as_profiles(fleet, slot, power_kw, steps, trajectory.reactive_kvar)
            whole = solve(around(local, np.zeros(len(group), dtype=bool), load), step, self._log)
        else:
            nothing, units = np.zeros(0), local.units.select(np.zeros(len(local.units), dtype=bool))
            commands = Command.open(fleet.steps, 0)
            whole = Plan(fleet, nothing, nothing, units, commands, plans[0].report, step)
        return replace(
            whole,
            given_up=tuple(text for plan in (*plans, whole) for text in plan.given_up),
            fleet=fleet,
            vehicle_kw=trajectory.power_kw,
            vehicle_kvar=trajectory.reactive_kvar,
            start_kwh=fleet.sessions.start_kwh,
        )

    def _plan_of(self, group: int, members: Bools, local: Scenario, step: int) -> Plan:
        """Plan a group up to its last departure, or keep its plan if its sessions are the same."""
        fleet, last = local.fleet.select(np.flatnonzero(members)), self._plans.get(group)
        if last is not None and step - last.first_step < last.fleet.steps:
            slots = last.fleet.slots
            ends = slots.step[slots.last] + last.first_step
            remaining = dict(
                zip(
                    last.fleet.sessions.number[ends >= step].tolist(),
                    ends[ends >= step].tolist(),
                    strict=True,
                )
            )
            now_ends = fleet.slots.step[fleet.slots.last] + step
            if remaining == dict(
                zip(fleet.sessions.number.tolist(), now_ends.tolist(), strict=True)
            ):
                return last
        own = without_units(replace(local, fleet=fleet))
        own = window(own, State.initial(own), range(int(fleet.slots.step.max()) + 1))
        self._plans[group] = solve(own, step, self._log, last)
        return self._plans[group]


def _groups(scenario: Scenario) -> Ints:
    """Return each session's controller. Groups of a fixed size are filled in input order."""
    sessions, groups = scenario.fleet.sessions, scenario.dispatch.groups
    if groups == "station":  # a vehicle at no station has its bus's controller
        return np.where(
            sessions.station >= 0,
            sessions.station,
            len(scenario.stations) + scenario.network.whole_bus[sessions.bus],
        )
    if not isinstance(groups, int) or not len(sessions):
        return scenario.network.whole_bus[sessions.bus]
    vehicle, _ = pd.factorize(
        pd.factorize(sessions.vehicle)[0] * len(scenario.fleets) + sessions.fleet
    )
    return np.asarray(vehicle // groups, dtype=np.int64)
