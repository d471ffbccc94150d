"""One outage from one step of a recorded run, with the run's own device, support and grid code."""

import math
from dataclasses import astuple, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.generator import GeneratorState
from mosaik_ev.devices.store import StoreState
from mosaik_ev.dispatch.dispatcher import Dispatcher
from mosaik_ev.dispatch.rehearsal import PlayedStep, rehearse
from mosaik_ev.dispatch.situation import Situation, UnitRequest
from mosaik_ev.dispatch.strategies import STRATEGIES
from mosaik_ev.dispatch.strategies.base import Strategy, Task
from mosaik_ev.dispatch.strategies.optimal import Optimal
from mosaik_ev.dispatch.strategies.planner import Planner
from mosaik_ev.dispatch.team import Choice
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.judgement import SUPPORT
from mosaik_ev.results.recording import Recording
from mosaik_ev.scenario.model import Outage, Scenario
from mosaik_ev.scenario.window import State, window

_DEADLINE_HOURS = 24  # how far beyond a trial its vehicles' departures are looked at


def outage_from(recording: Recording, step: int, steps: int) -> dict[str, Any]:
    """The figures of one loss of the connection, for `steps` from `step` of a run."""
    return trial(recording.scenario, trial_job(recording, step, steps, 0) | {"line": None})


def trial_job(recording: Recording, step: int, steps: int, hold_steps: int) -> dict[str, Any]:
    """All that a trial needs of the run, as plain data: the state, and the powers that followed."""
    fleet, state = recording.scenario.fleet, recording.state_at(step)
    span = _span(recording.scenario, step, max(steps, hold_steps))
    stay = np.unique(fleet.slots.stay[np.concatenate([fleet.slots_at(t) for t in span])])
    previous = fleet.stays.previous[stay]
    stay = np.union1d(stay, previous[previous >= 0])
    return {
        "step": step,
        "steps": min(steps, len(span)),
        "hold_steps": min(hold_steps, len(span)),
        "stays": stay.tolist(),
        "vehicle_kwh": state.vehicle_kwh[stay].tolist(),
        "stores": [[float(value) for value in astuple(store)] for store in state.stores],
        # JSON has no infinity, and a unit that has always been off is as cold after 1e9 hours.
        "generators": [[float(np.clip(u.hours, -1e9, 1e9)), u.power_kw] for u in state.generators],
        "vehicle_kw": [recording.vehicle_kw[fleet.slots_at(t)].tolist() for t in span[:steps]],
    }


def trial(scenario: Scenario, job: dict[str, Any]) -> dict[str, Any]:
    """What one outage loses. `job["line"]` fails, or the connection if that is None."""
    local, hours = _from_the_step(scenario, job), scenario.clock.step_hours
    rides = scenario.dispatch.ride_through_hours and scenario.dispatch.strategy in (
        "optimal",
        "rolling",
    )
    if rides:
        dispatcher = _riding_through(local)
    else:
        asked_kw = np.zeros(len(local.fleet.slots))
        for row, power_kw in enumerate(job["vehicle_kw"]):
            recorded = np.zeros(len(scenario.fleet.stays))
            recorded[scenario.fleet.slots.stay[scenario.fleet.slots_at(job["step"] + row)]] = (
                power_kw
            )
            slot = local.fleet.slots_at(row)
            asked_kw[slot] = recorded[local.fleet.stays.number[local.fleet.slots.stay[slot]]]
        dispatcher = _carrying_on(local, asked_kw)
    played = list(islice(rehearse(dispatcher), job["steps"]))
    asked_kwh = sum(step.ordinary_kw + step.critical_kw for step in played) * hours
    lost_load_kwh = _lost_kwh(
        [step.lost_ordinary_kw + step.lost_critical_kw for step in played], hours
    )
    support_kwh = {k: float(kw.sum()) * hours for k, kw in dispatcher.log.support_kw.items()}
    return {
        "hours": len(played) * hours,
        "lost_load_kwh": lost_load_kwh,
        "lost_critical_kwh": _lost_kwh([step.lost_critical_kw for step in played], hours),
        "lpsp": lost_load_kwh / asked_kwh if asked_kwh else None,
        **{f"{name}_kwh": support_kwh[kind] for name, kind in SUPPORT.items()},
        "cost_island_payments": float(dispatcher.log.island_payments.sum()),
        **_hold(local, played, job["hold_steps"]),
    }


def _lost_kwh(lost_kw: list[float], hours: float) -> float:
    return float(sum(kw * hours for kw in lost_kw if kw * hours >= NEGLIGIBLE_KWH))


def _hold(local: Scenario, played: list[PlayedStep], most_steps: int) -> dict[str, Any]:
    """How long critical load lasts when nothing else is served, in whole steps."""
    hours, loads = local.clock.step_hours, local.loads
    if not most_steps or not any(step.critical_kw > 0 for step in played):
        return {"hold_hours": None, "hold_is_lower_bound": False}
    part = np.where(loads.power(range(most_steps))[0].sum(axis=0) < 0, 1.0, loads.critical_share)
    critical = replace(
        loads, p_kw=loads.p_kw * part, q_kvar=loads.q_kvar * part, critical_share=np.ones(len(part))
    )
    alone = islice(rehearse(_carrying_on(replace(local, loads=critical), None)), most_steps)

    def held(steps: Any, otherwise: int) -> int:
        return next(
            (s.step for s in steps if s.lost_critical_kw * hours >= NEGLIGIBLE_KWH), otherwise
        )

    # The trial itself may do better, where a plan has shared the batteries' energy out in time.
    steps = max(held(alone, most_steps), held(played, len(played)))
    return {"hold_hours": steps * hours, "hold_is_lower_bound": steps >= most_steps}


def _span(scenario: Scenario, step: int, steps: int) -> range:
    clock = scenario.clock
    hours = max(steps * clock.step_hours, scenario.dispatch.ride_through_hours) + _DEADLINE_HOURS
    return range(step, min(step + math.ceil(hours / clock.step_hours), clock.steps))


def _from_the_step(scenario: Scenario, job: dict[str, Any]) -> Scenario:
    """The scenario from the job's step and state on, with the outage lasting throughout."""
    stays, span = (
        scenario.fleet.stays,
        _span(scenario, job["step"], max(job["steps"], job["hold_steps"])),
    )
    vehicle_kwh = stays.start_kwh.copy()
    vehicle_kwh[job["stays"]] = job["vehicle_kwh"]
    stays = replace(stays, start_kwh=vehicle_kwh, wraps_from=np.full(len(stays), -1))
    state = State(
        vehicle_kwh,
        tuple(StoreState(kwh, kw, int(direction)) for kwh, kw, direction in job["stores"]),
        tuple(GeneratorState(*unit) for unit in job["generators"]),
        scenario.prices.demand.initial,
    )
    opened = frozenset() if job["line"] is None else frozenset({("line", job["line"])})
    forecast = scenario.forecast
    outlooks: dict[str, Any] = {
        name: replace(outlook, series=outlook.series[span.start : span.stop])
        for name in ("load", "renewables", "import_price", "export_price")
        if (outlook := getattr(forecast, name)).series is not None
    }
    whole = replace(
        scenario,
        fleet=replace(scenario.fleet, stays=stays),
        outages=(*scenario.outages, Outage(span, opened)),
        forecast=replace(forecast, **outlooks),
    )
    return window(whole, state, span)


def _as_a_run(local: Scenario) -> Scenario:
    """A dispatcher takes a stay's number for its row."""
    fleet = local.fleet
    rows = {int(number): row for row, number in enumerate(fleet.stays.number)}
    driving = {rows[number]: drives for number, drives in fleet.driving.items() if number in rows}
    stays = replace(fleet.stays, number=np.arange(len(rows)))
    return replace(local, fleet=replace(fleet, stays=stays, driving=driving))


def _riding_through(local: Scenario) -> Dispatcher:
    """The planner spends what it has held, and needs to look no further than that lasts."""
    settings = local.dispatch
    hours = math.ceil(settings.ride_through_hours / local.clock.step_hours) * local.clock.step_hours
    settings = settings.model_copy(update={"window_hours": hours, "overlap_hours": 0.0})
    strategy: Choice = partial(_Surprised) if settings.strategy == "optimal" else settings.strategy
    return Dispatcher(_as_a_run(replace(local, dispatch=settings)), strategy)


def _carrying_on(local: Scenario, recorded_kw: Floats | None) -> Dispatcher:
    kinds = [STRATEGIES.get(terms.strategy or local.dispatch.strategy) for terms in local.fleets]
    fleet = local.fleet.stays.fleet
    responds = np.array([kind is None or kind.responds for kind in kinds], dtype=bool)[fleet]
    plans = np.array([bool(kind and issubclass(kind, Planner)) for kind in kinds], dtype=bool)[
        fleet
    ]
    fleets = tuple(replace(terms, strategy=None) for terms in local.fleets)
    strategy: Choice = partial(_Recorded, recorded_kw=recorded_kw, responds=responds, plans=plans)
    return Dispatcher(_as_a_run(replace(local, fleets=fleets, dimming=None)), strategy)


class _Surprised(Optimal):
    """`optimal` as an outage begins: its first plan is the one for the outage."""

    def start(self) -> Scenario:
        return self.scenario


class _Recorded(Strategy):
    """Stands in for the run's strategies, so that a trial needs no solver.

    Vehicles under a rule ask for what they drew in the run, planned ones as in any island that
    nobody planned, and uncontrolled ones for all that they lack. With no recording, none charges.
    """

    def __init__(
        self, task: Task, recorded_kw: Floats | None, responds: Bools, plans: Bools
    ) -> None:
        super().__init__(task)
        self._recorded_kw, self._plans = recorded_kw, plans
        self._even = STRATEGIES["even"](task)
        self._even.deadlines = self.deadlines
        self._uncontrolled, self.responds = STRATEGIES["uncontrolled"](task), responds

    def prepare(self, now: Situation) -> UnitRequest:
        """Units that stay connected have no bearing on the islands."""
        stores, units = np.zeros(len(now.state.stores)), np.zeros(len(now.state.generators))
        return replace(UnitRequest.open(self.scenario), store_kw=stores, generator_kw=units)

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        if self._recorded_kw is None:
            return np.zeros(len(slot))
        stay = self.scenario.fleet.slots.stay[slot]
        urgent_kw = self.deadlines.urgent_kw(slot, energy_kwh)
        asked_kw = np.maximum(self._recorded_kw[slot], urgent_kw)
        asked_kw = np.where(self._plans[stay], self._even.power_kw(slot, energy_kwh), asked_kw)
        responds = np.broadcast_to(self.responds, self._plans.shape)[stay]
        return np.where(responds, asked_kw, self._uncontrolled.power_kw(slot, energy_kwh))

    def firm_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        plans = self._plans[self.scenario.fleet.slots.stay[slot]]
        return np.where(plans, self.deadlines.urgent_kw(slot, energy_kwh), np.inf)
