"""The energy that a run takes out of its batteries, and that the next run would not find."""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.fleet_run import reachable_kwh
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.vehicles import VehicleFigures
from mosaik_ev.scenario.model import Scenario

_NEGLIGIBLE_SHARE = 1e-4  # of the energy charged and consumed; a solver's rounding stays below it
_MUCH_SHARE = 0.25  # of the driving; a few vehicles that come back late stay below it


def hides_drain(scenario: Scenario) -> bool:
    """Whether a timetable's vehicles end at another time of day than they begin.

    Unless they begin full, they can then end fuller than they began, and still lose energy from
    day to day.
    """
    clock, sessions = scenario.clock, scenario.fleet.sessions
    is_first = sessions.is_timetabled & (sessions.previous < 0) & (scenario.fleet.slots.count > 0)
    is_low = sessions.start_kwh + sessions.approach_kwh < sessions.wanted_kwh - NEGLIGIBLE_KWH
    may_hide = (is_first & (is_low | sessions.has_open_ends)).any()
    return bool(may_hide and not (clock.cyclic or clock.is_whole_days))


def drained_kwh(assessed: Assessment) -> float:
    """Return how much emptier than they began the batteries end, all together.

    What a vehicle could not have charged by the end anyway, or does not want, is left out. So are
    storage units on a single bus whose connection could have supplied their power. But if
    much of a timetable's driving is not recharged, all of that counts: the run shows nothing of
    whether it could be.
    """
    recording, vehicles = assessed.recording, assessed.vehicles
    scenario = recording.scenario
    lacking_kwh = vehicles_lacking_kwh(recording, vehicles)
    units, limit_kw = scenario.units, recording.max_import_kw
    fed_kw = (-assessed.units.power_kw * units.sign * units.shifts_load).clip(0).sum(axis=1)
    is_needed = bool((recording.import_kw + fed_kw > limit_kw).any())
    is_needed |= not scenario.network.is_single_bus or bool(scenario.outages)
    lost_kwh = -assessed.units.stored_change_kwh.sum()
    lacking_kwh += lost_kwh if is_needed else min(lost_kwh, 0)
    used_kwh = vehicles.charged_kwh.sum() + recording.load_kw.sum() * scenario.clock.step_hours
    return float(lacking_kwh > max(_NEGLIGIBLE_SHARE * used_kwh, NEGLIGIBLE_KWH) and lacking_kwh)


def vehicles_lacking_kwh(recording: Recording, vehicles: VehicleFigures) -> float:
    """Return the vehicles' part of `drained_kwh`. It is negative if they end fuller."""
    fleet = recording.scenario.fleet
    sessions, end_kwh = fleet.sessions, vehicles.departure_kwh
    is_last = vehicles.in_horizon & (sessions.keep_kwh > 0)
    level_kwh = np.minimum(sessions.keep_kwh, sessions.wanted_kwh)
    is_low = is_last & (end_kwh < level_kwh - NEGLIGIBLE_KWH)
    if is_low.any() and not recording.left_alone:
        rows = np.flatnonzero(np.isin(sessions.battery, sessions.battery[is_low]))
        level_kwh[rows] = np.minimum(level_kwh[rows], reachable_kwh(fleet.select(rows)))
    lacking_kwh = is_low * (level_kwh - end_kwh).clip(0) * (not recording.left_alone)
    # A plan that could not refill a battery could not use another's surplus for it either.
    lacking_kwh -= is_last * (end_kwh - sessions.keep_kwh).clip(0) * (not recording.log.given_up)
    # A run from measured states is the rest of a day, whose earlier charging it does not hold.
    is_whole = vehicles.in_horizon & sessions.is_timetabled & (recording.scenario.resumes is None)
    more_kwh = 0.0
    for number in np.unique(sessions.fleet[is_whole & is_last]):
        rows = np.flatnonzero(is_whole & (sessions.fleet == number))
        lost_kwh = _lost_kwh(sessions, rows, end_kwh)
        driven_kwh = (sessions.approach_kwh + sessions.trip_kwh)[rows].sum()
        if lost_kwh > _MUCH_SHARE * driven_kwh:
            more_kwh += max(lost_kwh - lacking_kwh[rows].sum(), 0)
    # Ending above `keep_kwh` is a gain only as far as they end fuller than they began.
    return float(max(lacking_kwh.sum() + more_kwh, min(-vehicles.stored_change_kwh, 0)))


def _lost_kwh(sessions: Sessions, rows: Ints, end_kwh: Floats) -> float:
    """Return how much of the energy that they want these sessions' vehicles lose in the horizon."""
    first, last = rows[sessions.previous[rows] < 0], np.setdiff1d(rows, sessions.previous[rows])
    began_kwh = (sessions.start_kwh + sessions.approach_kwh)[first]
    ends_kwh = (end_kwh - sessions.trip_kwh)[last]
    return float((np.minimum(began_kwh, sessions.wanted_kwh[last]) - ends_kwh).sum())
