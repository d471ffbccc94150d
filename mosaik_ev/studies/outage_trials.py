"""An unannounced outage from one step of a run.

A trial is a branch of the run itself: its dispatcher is copied as the step begins, and the copy
goes on with the outage on the same plant. So a trial loses what a run with that outage loses.
"""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.run_in import run_in_dispatcher
from mosaik_ev.control.step_context import StepContext, UnitRequest
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.registry import SERVICES
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import supply
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.island_support import SUPPORT, island_support
from mosaik_ev.scenario.model import Outage, Scenario

_latest = threading.local()  # a worker's jobs come in order of time, so they share one run


@dataclass(frozen=True, eq=False)
class _IslandStep:
    """Energies are sums over the buses that the main grid does not feed."""

    asked_kwh: float
    critical_kwh: float
    lost_kwh: float
    lost_critical_kwh: float
    support_kwh: Floats
    paid: float
    unmet_kwh: dict[str, float]  # by service, such as heat
    withheld_kwh: float  # the electricity for those services, and the charging that was shed


def trial(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    """Return the figures of one outage. The job has the arguments of `Trials.outage`."""
    trials: Trials | None = getattr(_latest, "trials", None)
    _latest.trials = None  # a run that fails half way must not serve the next job
    if trials is None or trials.scenario is not scenario or trials.step > job["step"]:
        trials = Trials(scenario)
    trials.go_to(job["step"])
    _latest.trials = trials
    return trials.outage(job["steps"], job["line"], job["hold_steps"])


class Trials:
    """A run that advances step by step, and can try an outage from its present step."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._dispatcher = scenario, run_in_dispatcher(scenario)
        self._state = self._dispatcher.plant.initial
        self._run = closed_loop(self._dispatcher, self._state)

    @property
    def step(self) -> int:
        return self._state.step

    def go_to(self, step: int) -> None:
        while self.step < step:
            self._state, _ = next(self._run)

    def outage(self, steps: int, line: int | None = None, hold_steps: int = 0) -> dict[str, Any]:
        """Try an outage from the present step.

        Parameters
        ----------
        steps
            How long it lasts, unless the horizon ends before.
        line
            The index of the line that fails. With None, the connection is lost.
        hold_steps
            The most steps for which supplying only the critical load is simulated.

        Returns
        -------
        The columns of trials.csv.
        """
        clock = self.scenario.clock
        opened = frozenset() if line is None else frozenset({("line", line)})
        outages = (*self.scenario.outages, Outage(range(self.step, clock.steps), opened))
        interrupted = replace(self.scenario, outages=outages)
        tried = list(
            islice(_island_steps(self._dispatcher.fork(), self._state, interrupted), steps)
        )
        asked_kwh, lost_kwh = sum(s.asked_kwh for s in tried), sum(s.lost_kwh for s in tried)
        support_kwh = np.sum([step.support_kwh for step in tried], axis=0).tolist()
        return {
            "hours": len(tried) * clock.step_hours,
            "lost_load_kwh": lost_kwh,
            "lost_critical_kwh": sum(step.lost_critical_kwh for step in tried),
            **{f"{name}_unmet_kwh": sum(s.unmet_kwh[name] for s in tried) for name in SERVICES},
            "withheld_kwh": sum(step.withheld_kwh for step in tried),
            "lpsp": lost_kwh / asked_kwh if asked_kwh else None,
            **{f"{name}_kwh": kwh for name, kwh in zip(SUPPORT, support_kwh, strict=True)},
            "cost_island_payments": sum(step.paid for step in tried),
            **self._hold(interrupted, tried, min(hold_steps, clock.steps - self.step)),
        }

    def _hold(
        self, interrupted: Scenario, tried: list[_IslandStep], most_steps: int
    ) -> dict[str, Any]:
        """Return how long critical load lasts when nothing else is served, in whole steps."""
        if not most_steps or not any(step.critical_kwh > 0 for step in tried):
            return {"hold_hours": None, "hold_is_lower_bound": False}
        units = self.scenario.units
        state = replace(self._state, units=units.select_states(self._state.units, ~units.is_load))
        alone = islice(_island_steps(self._critical_only.fork(), state, interrupted), most_steps)

        def held(steps: Any, otherwise: int) -> int:
            return next((n for n, step in enumerate(steps) if step.lost_critical_kwh), otherwise)

        # The trial itself may last longer, if a plan has spread the batteries' energy over time.
        steps = max(held(alone, most_steps), held(tried, len(tried)))
        hours = steps * self.scenario.clock.step_hours
        return {"hold_hours": hours, "hold_is_lower_bound": steps >= most_steps}

    @cached_property
    def _critical_only(self) -> Dispatcher:
        scenario = self._dispatcher.scenario
        loads, units = scenario.loads, scenario.units
        feeds_in = loads.factors.sum(axis=0)[loads.p_column] * loads.p_kw < 0
        part = np.where(feeds_in, 1.0, loads.critical_share)
        critical = replace(
            loads,
            p_kw=loads.p_kw * part,
            q_kvar=loads.q_kvar * part,
            critical_share=np.ones(len(part)),
        )
        fleets = tuple(replace(terms, strategy=None) for terms in scenario.fleets)
        bare = replace(
            scenario,
            loads=critical,
            units=units.select(~units.is_load),
            fleets=fleets,
            dimming=None,
        )
        return Dispatcher(bare, partial(_NoCharging, responds=self._dispatcher.responds))


def _island_steps(
    dispatcher: Dispatcher, state: State, interrupted: Scenario
) -> Iterator[_IslandStep]:
    """Simulate from `state` with the outages of `interrupted`. Negligible losses count as none."""
    scenario, hours = dispatcher.scenario, interrupted.clock.step_hours
    for _, outcome in closed_loop(dispatcher, state, interrupted):
        step, topology = outcome.measurement.step, outcome.grid.topology
        profiles, (_, islanded) = outcome.devices.profiles, supply(scenario.network, topology)
        critical_kw = scenario.demand(range(step, step + 1)).critical_kw[0]
        lost_kw = profiles.lost_ordinary_kw + profiles.lost_critical_kw, profiles.lost_critical_kw
        lost_kwh = [float(power_kw @ islanded) * hours for power_kw in lost_kw]
        support_kw, paid = island_support(scenario, step, outcome.devices, topology)
        unmet_kwh = dict.fromkeys(SERVICES, 0.0)
        withheld_kw = outcome.devices.vehicles.shed_kw
        for kind, _ in scenario.units.present:
            if kind.service:
                after = outcome.devices.unit_states[kind.key]
                kwh = kind.unmet_kwh(after)
                counts = islanded[kind.bus] & (kwh >= NEGLIGIBLE_KWH)
                unmet_kwh[kind.service] += float(kwh @ counts)
                withheld_kw += float(kind.withheld_kw(after) @ counts)
        yield _IslandStep(
            float(profiles.asked_kw @ islanded) * hours,
            float(critical_kw @ islanded) * hours,
            lost_kwh[0] * (lost_kwh[0] >= NEGLIGIBLE_KWH),
            lost_kwh[1] * (lost_kwh[1] >= NEGLIGIBLE_KWH),
            np.array(support_kw) * hours,
            paid,
            unmet_kwh,
            withheld_kw * hours,
        )


class _NoCharging(Strategy):
    """No vehicle asks for power, and every unit follows the merit order of island support."""

    def __init__(self, task: Task, responds: Bools) -> None:
        super().__init__(task)
        self.responds = responds

    def start(self) -> Scenario:
        return self.scenario

    def prepare(self, now: StepContext) -> UnitRequest:
        count = len(self.scenario.units)
        return UnitRequest(Command(np.zeros(count), np.zeros(count, dtype=bool)))

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return np.zeros(len(slot))
