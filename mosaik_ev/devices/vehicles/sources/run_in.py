"""The energy that vehicles lack at the start, because of stations and dimming.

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
from mosaik_ev.devices.vehicles.sources.generated import habits_of, past_holidays
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.unlinked import after_uncontrolled, passes_end

_DAYS = 3  # from a Monday morning, this reaches back to Friday's
_ROUNDING_KWH = 1e-6


def run_in_clock(fleets: Sequence[FleetReading]) -> Clock:
    """The days before the horizon of these fleets, with more for public holidays."""
    clock, earlier = fleets[0].inputs.clock, range(-1, -1 - _DAYS, -1)
    habits = [habits_of(fleet.table.generate) for fleet in fleets if fleet.table.generate]
    hours = 24 * max((past_holidays(own, clock, earlier) for own in habits), default=_DAYS)
    step_seconds = 3600 if clock.step_seconds >= 3600 else 900
    start = clock.start - pd.Timedelta(hours=hours)
    return Clock(start, step_seconds, hours * 3600 // step_seconds, country=clock.country)


def is_held_up(fleet: FleetReading, dimmed: bool) -> bool:
    """Whether a fleet's start depends on more than its own chargers."""
    table = fleet.table
    if table.aggregate or table.soc_initial is not None or fleet.inputs.clock.cyclic:
        return False
    # The rows of a file may name any station.
    own = [one for one in fleet.stations if one.name == table.station or not table.generate]
    return dimmed or any(station.can_delay for station in own)


def backlogs_kwh(
    fleets: Sequence[FleetReading],
    read: Callable[[FleetReading], Sessions],
    assemble: Callable[[Sessions, Clock], Fleet],
) -> dict[int, pd.Series]:
    """By fleet, how many kWh less its vehicles start with than with chargers of their own.

    Each series has a row per earlier session, under its vehicle's name. Draws depend on the date,
    so an earlier horizon has the same vehicles' earlier days. `read` gives a fleet's sessions, and
    `assemble` puts them under the scenario's stations and dimming.
    """
    if not fleets:
        return {}
    clock = run_in_clock(fleets)
    inputs = fleets[0].inputs.on(clock)
    try:
        parts = [read(replace(fleet, inputs=inputs)) for fleet in fleets]
    except InputError:  # it is raised again, with its key, when the horizon itself is read
        return {}
    sessions = Sessions.join(
        [
            after_uncontrolled(own, 0.0, clock) if fleet.table.sessions else own
            for fleet, own in zip(fleets, parts, strict=True)
        ]
    )
    if not ((sessions.arrival_h > 0) & (sessions.arrival_h < clock.hours)).any():
        return {}
    alone = Fleet(sessions, clock.steps, clock.step_hours)
    lacking_kwh = _left_kwh(alone) - _left_kwh(assemble(sessions, clock))
    # A visit that has ended passes nothing on to the next.
    lacking_kwh *= passes_end(sessions.departure_h, clock) | (sessions.keep_kwh > 0)
    by_vehicle = pd.Series(lacking_kwh * (lacking_kwh > _ROUNDING_KWH), sessions.vehicle)
    return {fleet.index: by_vehicle[sessions.fleet == fleet.index] for fleet in fleets}


def _left_kwh(fleet: Fleet) -> Floats:
    return arrival_kwh(fleet, np.arange(len(fleet.sessions)), uncontrolled(fleet).departure_kwh)
