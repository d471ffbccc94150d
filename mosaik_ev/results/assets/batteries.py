"""The cycles and capacity loss of the vehicles' batteries."""

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.battery_ageing import FIGURES, ageing
from mosaik_ev.results.recording import Recording

_BLOCK_POINTS = 1 << 16
_EXTRA_POINTS = 3  # per session: before its approach, at its arrival, and after its trip


def vehicle_ageing(recording: Recording) -> dict[str, Floats]:
    """Return each vehicle's figures, in the order of its first session in the horizon.

    They are NaN for a metered vehicle and for an aggregate, whose single batteries are unknown.
    """
    fleet = recording.scenario.fleet
    sessions, session = fleet.sessions, np.flatnonzero(fleet.slots.count > 0)
    name = pd.factorize(sessions.vehicle[session])[0]
    fleet_name = pd.factorize(np.array([terms.name for terms in recording.scenario.fleets]))[0]
    vehicle, distinct = pd.factorize(name + len(session) * fleet_name[sessions.fleet[session]])
    figures = {key: np.full(len(distinct), np.nan) for key in FIGURES}
    unknown = sessions.metered | (sessions.capacity_kwh <= 0)
    unknown |= np.isin(sessions.number, list(fleet.driving))
    order = np.lexsort((sessions.departure_h[session], sessions.arrival_h[session], vehicle))
    order = order[~np.isin(vehicle[order], vehicle[unknown[session]])]
    session, vehicle = session[order], vehicle[order]
    points = np.bincount(vehicle, fleet.slots.count[session] + _EXTRA_POINTS)
    block = (points.cumsum() // _BLOCK_POINTS)[vehicle]
    for rows in np.split(np.arange(len(session)), np.flatnonzero(np.diff(block)) + 1):
        if len(rows):
            own, battery = np.unique(vehicle[rows], return_inverse=True)
            history = _history(recording, session[rows], battery)
            for key, values in ageing(*history, recording.scenario.clock.hours).items():
                figures[key][own] = values
    return figures


def _history(recording: Recording, session: Ints, battery: Ints) -> tuple[Ints, Floats, Floats]:
    """Return the battery, the time and the state of charge of each point of these sessions."""
    fleet, end_h = recording.scenario.fleet, recording.scenario.clock.hours
    sessions, slots = fleet.sessions, fleet.slots
    size = slots.count[session] + _EXTRA_POINTS
    stop = size.cumsum()
    start = stop - size
    slot = (np.arange(stop[-1]) + (slots.first[session] - start - 2).repeat(size)).clip(
        0, len(slots) - 1
    )
    kwh = recording.vehicle_kwh[slot]
    hours = np.minimum(
        (slots.step[slot] + 1) * fleet.step_hours, sessions.departure_h[session].repeat(size)
    )
    arrival_h, arrival_kwh = sessions.arrival_h[session].clip(0), recording.arrival_kwh[session]
    is_first, left_kwh = np.diff(battery, prepend=-1) != 0, kwh[stop - 2]
    least_kwh = np.minimum(sessions.stranded_below_kwh[session], left_kwh)
    kwh[start], hours[start] = arrival_kwh + sessions.approach_kwh[session], arrival_h * ~is_first
    kwh[start + 1], hours[start + 1] = arrival_kwh, arrival_h
    kwh[stop - 1] = np.maximum(left_kwh - sessions.trip_kwh[session], least_kwh)
    hours[stop - 1] = np.where(np.roll(is_first, -1), end_h, np.roll(arrival_h, -1))
    return battery.repeat(size), hours, kwh / sessions.capacity_kwh[session].repeat(size)
