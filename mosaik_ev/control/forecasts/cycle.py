"""The initial energy of vehicles on a cyclic horizon, which equals their final energy."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.log import Log
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.charging import Rule, arrival_kwh
from mosaik_ev.devices.vehicles.fleet_run import simulate
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.scenario.model import Scenario

_MOST_CYCLES = 200
_SETTLED_KWH = 1e-6
_OPEN_KWH = 1e-2  # above the rounding of a plan
_MOST_CUT_SHARE = 0.2


def starting_with(scenario: Scenario, start_kwh: Floats) -> Scenario:
    """Return the scenario with these initial energies. Uncontrolled charging keeps its own."""
    sessions = scenario.fleet.sessions
    backlog_kwh = sessions.backlog_kwh + sessions.start_kwh - start_kwh
    sessions = replace(sessions, start_kwh=start_kwh, backlog_kwh=backlog_kwh)
    return replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))


def cuts_many(scenario: Scenario, own: Bools) -> bool:
    """Whether a cycle's start cuts off much of these sessions, as it does a night's at midnight."""
    sessions = scenario.fleet.sessions
    is_cut = (sessions.wraps_from >= 0) & (sessions.arrival_h < 0)
    to_come = 1 - elapsed_share(sessions.arrival_h, sessions.departure_h, 0)
    whole = own & ~is_cut & (scenario.fleet.slots.count > 0)
    return bool(to_come[own & is_cut].sum() > _MOST_CUT_SHARE * whole.sum())


def repeated(
    scenario: Scenario,
    own: Bools,
    rule: Rule,
    log: Log,
    most_kwh: Floats | float = np.inf,
    is_final: bool = False,
) -> Scenario:
    """Simulate a rule repeatedly until the sessions in `own` begin with the energy they end with.

    Returns the scenario with those initial energies, each at most `most_kwh`. If they do not
    converge, that is noted in `log`. If the rule `is_final`, and not a guess for a plan, stations
    keep their amperes at the actual voltages.
    """
    fleet = scenario.fleet
    wraps = np.flatnonzero(own & (fleet.sessions.wraps_from >= 0))
    if not len(wraps):
        return scenario
    last = fleet.sessions.wraps_from[wraps]
    ceiling_kwh = np.minimum(most_kwh, fleet.sessions.max_kwh)[wraps]
    in_plant = is_final and scenario.manages_currents and not scenario.off_grid
    for _ in range(_MOST_CYCLES):
        start_kwh = scenario.fleet.sessions.start_kwh.copy()
        left_kwh = (
            _in_plant_kwh(scenario, rule)
            if in_plant
            else simulate(scenario.fleet, rule).departure_kwh
        )
        ended_kwh = arrival_kwh(fleet, last, left_kwh[last])
        moved_kwh = np.abs(np.minimum(ended_kwh, ceiling_kwh) - start_kwh[wraps]).max()
        if moved_kwh < _SETTLED_KWH:
            return scenario
        start_kwh[wraps] = np.minimum(ended_kwh, ceiling_kwh)
        scenario = starting_with(scenario, start_kwh)
    log.note(
        f"The cyclic horizon did not settle in {_MOST_CYCLES} rounds: a vehicle ends it "
        f"{moved_kwh:.3g} kWh from where it began."
    )
    return scenario


def closed(scenario: Scenario, own: Bools, planned_kw: Floats, log: Log) -> Scenario:
    """Let the vehicles that a plan charges less than they drive begin as its repeats leave them.

    The plan closes their cycle with energy that does not exist, and may let them begin full.
    """
    fleet, sessions = scenario.fleet, scenario.fleet.sessions
    wraps = np.flatnonzero(own & (sessions.wraps_from >= 0))
    last, is_open = sessions.wraps_from[wraps], np.zeros_like(own)
    ended_kwh = arrival_kwh(fleet, last, simulate(fleet, planned_kw).departure_kwh[last])
    is_open[wraps] = ended_kwh < sessions.start_kwh[wraps] - _OPEN_KWH
    return repeated(scenario, is_open, lambda slot, _: planned_kw[slot], log, sessions.start_kwh)


def _in_plant_kwh(scenario: Scenario, rule: Rule) -> Floats:
    """Return each session's final energy under a rule, with the units left alone and no outage."""
    plant = Plant(replace(scenario, outages=()))
    state = plant.initial
    for step in range(scenario.clock.steps):
        command_kw = plant.vehicles.batteries(state).deliver(step, rule).commanded_kw
        session, none = scenario.fleet.sessions_at(step), Setpoints.none(plant.scenario, step)
        state, _ = plant.step(state, replace(none, session=session, vehicle_kw=command_kw))
    return state.vehicle_kwh


def opened(scenario: Scenario) -> Scenario:
    """Fix a cycle's initial energies, and require them again at the end where possible."""
    sessions = scenario.fleet.sessions
    wraps = np.flatnonzero(sessions.wraps_from >= 0)
    if not len(wraps):
        return scenario
    last, keep_kwh = sessions.wraps_from[wraps], sessions.keep_kwh.copy()
    back_kwh = np.minimum(
        sessions.start_kwh[wraps] + sessions.trip_kwh[last], sessions.max_kwh[last]
    )
    keep_kwh[last] = np.maximum(keep_kwh[last], back_kwh)
    sessions = replace(sessions, wraps_from=np.full(len(sessions), -1), keep_kwh=keep_kwh)
    return replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))
