"""The energy that generated vehicles lack at the start, because of stations and dimming.

For a vehicle with its own charger, the days before the horizon have a closed form. Where vehicles
delay each other, those days are simulated as a warm-up period.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.charging import arrival_kwh
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.generated import (
    generated_sessions,
    habits_of,
    past_holidays,
)
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.unlinked import passes_end

_DAYS = 3  # from a Monday morning, this reaches back to Friday's


def run_in_clock(fleets: Sequence[FleetReading]) -> Clock:
    """The days before the horizon of these generated fleets, with more for public holidays."""
    clock, earlier = fleets[0].inputs.clock, range(-1, -1 - _DAYS, -1)
    habits = [habits_of(fleet.table.generate) for fleet in fleets if fleet.table.generate]
    hours = 24 * max(past_holidays(own, clock, earlier) for own in habits)
    step_seconds = 3600 if clock.step_seconds >= 3600 else 900
    start = clock.start - pd.Timedelta(hours=hours)
    return Clock(start, step_seconds, hours * 3600 // step_seconds, country=clock.country)


def is_held_up(fleet: FleetReading, dimmed: bool) -> bool:
    """Whether a fleet's start depends on more than its own chargers."""
    table = fleet.table
    if table.generate is None or table.soc_initial is not None or fleet.inputs.clock.cyclic:
        return False
    own = [station for station in fleet.stations if station.name == table.station]
    return dimmed or any(s.points is not None or min(s.max_kw, s.phase_kva) < np.inf for s in own)


def backlogs_kwh(
    fleets: Sequence[FleetReading], assemble: Callable[[Sessions, Clock], Fleet]
) -> dict[int, dict[str, float]]:
    """By fleet and vehicle, how many kWh less it starts with than with a charger of its own.

    Draws depend on the date, so an earlier horizon has the same vehicles' earlier days.
    `assemble` puts sessions under the scenario's stations and dimming.
    """
    if not fleets:
        return {}
    clock = run_in_clock(fleets)
    inputs = fleets[0].inputs.on(clock)
    try:
        sessions = Sessions.join(
            [
                generated_sessions(fleet.table.generate, replace(fleet, inputs=inputs))[0]
                for fleet in fleets
                if fleet.table.generate
            ]
        )
    except InputError:  # it is raised again, with its key, when the horizon itself is drawn
        return {}
    alone = Fleet(sessions, clock.steps, clock.step_hours)
    lacking_kwh = _left_kwh(alone) - _left_kwh(assemble(sessions, clock))
    # A visit that has ended passes nothing on to the next.
    lacking_kwh *= passes_end(sessions.departure_h, clock) | (sessions.keep_kwh > 0)
    backlogs: dict[int, dict[str, float]] = {fleet.index: {} for fleet in fleets}
    for row in np.flatnonzero(lacking_kwh > 1e-6):
        backlogs[int(sessions.fleet[row])][sessions.vehicle[row]] = float(lacking_kwh[row])
    return backlogs


def _left_kwh(fleet: Fleet) -> Floats:
    return arrival_kwh(fleet, np.arange(len(fleet.sessions)), uncontrolled(fleet).departure_kwh)
