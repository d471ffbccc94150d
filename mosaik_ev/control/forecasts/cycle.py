"""The initial energy of vehicles on a cyclic horizon, which equals their final energy."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.log import Log
from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.charging import Rule, arrival_kwh
from mosaik_ev.devices.vehicles.fleet_run import simulate
from mosaik_ev.scenario.model import Scenario

_MOST_CYCLES = 200
_SETTLED_KWH = 1e-6


def starting_with(scenario: Scenario, start_kwh: Floats) -> Scenario:
    sessions = replace(scenario.fleet.sessions, start_kwh=start_kwh)
    return replace(scenario, fleet=replace(scenario.fleet, sessions=sessions))


def repeated(
    scenario: Scenario,
    own: Bools,
    rule: Rule,
    log: Log,
    most_kwh: Floats | float = np.inf,
) -> Scenario:
    """Simulate a rule repeatedly until the sessions in `own` begin with the energy they end with.

    Returns the scenario with those initial energies, each at most `most_kwh`. If they do not
    converge, that is noted in `log`.
    """
    fleet = scenario.fleet
    wraps = np.flatnonzero(own & (fleet.sessions.wraps_from >= 0))
    if not len(wraps):
        return scenario
    last = fleet.sessions.wraps_from[wraps]
    ceiling_kwh = np.minimum(most_kwh, fleet.sessions.max_kwh)[wraps]
    for _ in range(_MOST_CYCLES):
        start_kwh = scenario.fleet.sessions.start_kwh.copy()
        ended_kwh = arrival_kwh(fleet, last, simulate(scenario.fleet, rule).departure_kwh[last])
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
