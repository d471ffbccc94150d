"""An unannounced outage from one step of a run.

A trial is a branch of the run itself: its dispatcher is copied as the step begins, and the copy
goes on with the outage on the same plant. So a trial has the figures of a run with that outage.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, islice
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
from mosaik_ev.grid.limits import Limits
from mosaik_ev.grid.ties import ties_of_islands, unmeasured_ties
from mosaik_ev.grid.topology import Elements
from mosaik_ev.plant.plant import Outcome
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import supply, topology_at
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.island_support import SUPPORT, island_support
from mosaik_ev.scenario.model import Outage, Scenario
from mosaik_ev.studies.outage_checks import NetworkCheck
from mosaik_ev.studies.outage_settings import OutagesSettings, emergency_limits

MOST_TIES = 3  # closed together
MOST_CHOICES = 64  # of ties, for one trial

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
    stops_charging: bool  # a vehicle that still needs energy is de-energised
    outcome: Outcome
    after: State


@dataclass(frozen=True, eq=False)
class _Attempt:
    """An outage with one choice of ties."""

    scenario: Scenario  # whose last outage it is
    steps: list[_IslandStep]
    check: NetworkCheck
    cut_off_buses: int

    @property
    def rank(self) -> tuple[float, ...]:
        """Lower is better: by the order of shortage, then fewer ties, then less loading."""
        lost_kwh = np.sum(
            [(s.lost_critical_kwh, s.lost_kwh + s.withheld_kwh) for s in self.steps], 0
        )
        loading = float(np.nan_to_num(self.check.figures["max_loading_percent"]))
        return (
            *lost_kwh.round(3),
            self.cut_off_buses,
            len(self.scenario.outages[-1].closed),
            loading,
        )


def trial(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    """Return the figures of one outage. The job has its step, its element and the settings."""
    trials: Trials | None = getattr(_latest, "trials", None)
    _latest.trials = None  # a run that fails half way must not serve the next job
    if trials is None or trials.scenario is not scenario or trials.step > job["step"]:
        trials = Trials(scenario)
    trials.go_to(job["step"])
    _latest.trials = trials
    settings, element = OutagesSettings.model_validate(job["settings"]), job["element"]
    return trials.outage(
        job["steps"],
        frozenset([(element[0], element[1])] if element else []),
        job["hold_steps"],
        emergency_limits(scenario, settings),
        job["tie_lines"] if settings.restore else None,
    )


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

    def outage(
        self,
        steps: int,
        opened: Elements = frozenset(),
        hold_steps: int = 0,
        limits: Limits | None = None,
        tie_lines: Sequence[int] | None = None,
    ) -> dict[str, Any]:
        """Try an outage from the present step.

        Parameters
        ----------
        steps
            How long it lasts, unless the horizon ends before.
        opened
            The elements that fail. With none, the connection is lost.
        hold_steps
            The most steps for which supplying only the critical load is simulated. After the
            horizon's end, its first steps are repeated.
        limits
            Those that the network is checked against; by default the scenario's.
        tie_lines
            Unless this is None, ties are closed to restore the supply. They are the open switches,
            and these lines that are out of service.

        Returns
        -------
        The columns of trials.csv.
        """
        clock = self.scenario.clock
        attempt = partial(self._attempt, steps, limits or self.scenario.limits, opened)
        best = attempt(frozenset())
        if tie_lines is not None and opened:
            best = self._restored(best, attempt, tie_lines)
        interrupted, tried, closed = best.scenario, best.steps, best.scenario.outages[-1].closed
        asked_kwh, lost_kwh = sum(s.asked_kwh for s in tried), sum(s.lost_kwh for s in tried)
        support_kwh = np.sum([step.support_kwh for step in tried], axis=0).tolist()
        failures = best.check.failures + ["lost_load"] * (lost_kwh > 0)
        failures += ["lost_charging"] * any(step.stops_charging for step in tried)
        failures += [f"unmet_{name}" for name in SERVICES if any(s.unmet_kwh[name] for s in tried)]
        return {
            "verdict": "fail" if failures else "pass",
            "failures": ", ".join(failures),
            **best.check.figures,
            "closed": ", ".join(f"{table} {index}" for table, index in sorted(closed)),
            "not_checked": unmeasured_ties(self.scenario.network, [closed]),
            "hours": len(tried) * clock.step_hours,
            "lost_load_kwh": lost_kwh,
            "lost_critical_kwh": sum(step.lost_critical_kwh for step in tried),
            **{f"{name}_unmet_kwh": sum(s.unmet_kwh[name] for s in tried) for name in SERVICES},
            "withheld_kwh": sum(step.withheld_kwh for step in tried),
            "lpsp": lost_kwh / asked_kwh if asked_kwh else None,
            **{f"{name}_kwh": kwh for name, kwh in zip(SUPPORT, support_kwh, strict=True)},
            "cost_island_payments": sum(step.paid for step in tried),
            **self._hold(interrupted, tried, hold_steps),
        }

    def _attempt(self, steps: int, limits: Limits, opened: Elements, closed: Elements) -> _Attempt:
        outage = Outage(range(self.step, self.scenario.clock.steps), opened, closed=closed)
        interrupted = replace(self.scenario, outages=(*self.scenario.outages, outage))
        dispatcher = self._dispatcher.fork(islands_only=not opened)
        tried = list(islice(_island_steps(dispatcher, self._state, interrupted), steps))
        check = NetworkCheck.of(interrupted.network, limits, [step.outcome for step in tried])
        return _Attempt(interrupted, tried, check, self._cut_off(interrupted, closed))

    def _cut_off(self, interrupted: Scenario, closed: Elements) -> int:
        """Return how many buses the main grid does not feed, with these ties closed as well."""
        topology = topology_at(interrupted, self.step)
        topology = replace(topology, closed=topology.closed | closed)
        return int(supply(interrupted.network, topology)[1].sum())

    def _restored(
        self,
        unswitched: _Attempt,
        attempt: Callable[[Elements], _Attempt],
        tie_lines: Sequence[int],
    ) -> _Attempt:
        """Try each tie, then pairs and triples, until all that can be reached is resupplied."""
        interrupted, best, count = unswitched.scenario, unswitched, 0
        ties = ties_of_islands(interrupted.network, topology_at(interrupted, self.step), tie_lines)
        unreachable = self._cut_off(interrupted, frozenset().union(*ties))
        for size in range(1, MOST_TIES + 1):
            if best.cut_off_buses == unreachable:
                break
            most = None if size == 1 else max(MOST_CHOICES - count, 0)
            for chosen in islice(combinations(ties, size), most):
                other, count = attempt(frozenset().union(*chosen)), count + 1
                if other.check.is_no_worse_than(unswitched.check) and other.rank < best.rank:
                    best = other
        return best

    def _hold(
        self, interrupted: Scenario, tried: list[_IslandStep], most_steps: int
    ) -> dict[str, Any]:
        """Return how long critical load lasts when nothing else is served, in whole steps."""
        if not most_steps or not any(step.critical_kwh > 0 for step in tried):
            return {"hold_hours": None, "hold_is_lower_bound": False}
        alone = islice(self._critical_steps(interrupted), most_steps)

        def held(steps: Any, otherwise: int) -> int:
            return next((n for n, step in enumerate(steps) if step.lost_critical_kwh), otherwise)

        # The trial itself may last longer, if a plan has spread the batteries' energy over time.
        steps = max(held(alone, most_steps), held(tried, len(tried)))
        hours = steps * self.scenario.clock.step_hours
        return {"hold_hours": hours, "hold_is_lower_bound": steps >= most_steps}

    def _critical_steps(self, interrupted: Scenario) -> Iterator[_IslandStep]:
        """Supply only critical load until the horizon ends, and then through the horizon again.

        The batteries are often emptiest late in the horizon. Stopping at its end would hide how
        soon they run out.
        """
        units, dispatcher = self.scenario.units, self._critical_only
        state = replace(self._state, units=units.select_states(self._state.units, ~units.is_load))
        for step in _island_steps(dispatcher.fork(islands_only=True), state, interrupted):
            state = step.after
            yield step
        *own, outage = interrupted.outages
        lasting = replace(outage, steps=range(interrupted.clock.steps))
        yield from _island_steps(
            dispatcher.fork(islands_only=True),
            _repeated(dispatcher, state),
            replace(interrupted, outages=(*own, lasting)),
        )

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


def _repeated(dispatcher: Dispatcher, end: State) -> State:
    """Return the horizon's first state, with no battery fuller than it is at the `end`."""
    fleet, start = dispatcher.scenario.fleet, dispatcher.plant.initial
    sessions, vehicle_kwh = fleet.sessions, start.vehicle_kwh.copy()
    parked = np.unique(fleet.slots.session)
    firsts: dict[tuple[int, str], int] = {}
    lasts: dict[tuple[int, str], int] = {}
    for session in parked[np.argsort(sessions.arrival_h[parked], kind="stable")]:
        vehicle = sessions.fleet[session], sessions.vehicle[session]
        firsts.setdefault(vehicle, session)
        lasts[vehicle] = session
    first, last = (np.array(list(ends.values()), dtype=np.int64) for ends in (firsts, lasts))
    left_kwh = end.vehicle_kwh[last] - sessions.trip_kwh[last] - sessions.approach_kwh[first]
    vehicle_kwh[first] = np.minimum(vehicle_kwh[first], left_kwh.clip(0))
    return replace(end, step=0, vehicle_kwh=vehicle_kwh, done_h=start.done_h, demand=start.demand)


def _island_steps(
    dispatcher: Dispatcher, state: State, interrupted: Scenario
) -> Iterator[_IslandStep]:
    """Simulate from `state` with the outages of `interrupted`. Negligible losses count as none."""
    scenario, hours = dispatcher.scenario, interrupted.clock.step_hours
    for after, outcome in closed_loop(dispatcher, state, interrupted):
        step, topology = outcome.measurement.step, outcome.grid.topology
        profiles, (live, islanded) = outcome.devices.profiles, supply(scenario.network, topology)
        sessions, session = scenario.fleet.sessions, scenario.fleet.sessions_at(step)
        lacking_kwh = sessions.wanted_kwh[session] - after.vehicle_kwh[session]
        stops_charging = bool((lacking_kwh[~live[sessions.bus[session]]] >= NEGLIGIBLE_KWH).any())
        critical_kw = scenario.demand(range(step, step + 1)).critical_kw[0]
        lost_kw = profiles.lost_ordinary_kw + profiles.lost_critical_kw, profiles.lost_critical_kw
        lost_kwh = [float(power_kw @ islanded) * hours for power_kw in lost_kw]
        support_kw, paid = island_support(scenario, step, outcome.devices, topology)
        unmet_kwh = dict.fromkeys(SERVICES, 0.0)
        withheld_kw = outcome.devices.vehicles.shed_kw
        for kind, _ in scenario.units.present:
            if kind.service:
                own = outcome.devices.unit_states[kind.key]
                kwh = kind.unmet_kwh(own)
                counts = islanded[kind.bus] & (kwh >= NEGLIGIBLE_KWH)
                unmet_kwh[kind.service] += float(kwh @ counts)
                withheld_kw += float(kind.withheld_kw(own) @ counts)
        yield _IslandStep(
            float(profiles.asked_kw @ islanded) * hours,
            float(critical_kw @ islanded) * hours,
            lost_kwh[0] * (lost_kwh[0] >= NEGLIGIBLE_KWH),
            lost_kwh[1] * (lost_kwh[1] >= NEGLIGIBLE_KWH),
            np.array(support_kw) * hours,
            paid,
            unmet_kwh,
            withheld_kw * hours,
            stops_charging,
            outcome,
            after,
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
