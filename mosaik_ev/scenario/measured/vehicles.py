"""The fleet from a moment on, with the energies and the plugs that were measured."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.core.records import with_arrays
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share
from mosaik_ev.io.cells import shown
from mosaik_ev.io.notes import Notes
from mosaik_ev.scenario.fleets.assembly import queued_h
from mosaik_ev.scenario.model import Scenario

_INSTANT_HOURS = 1e-9
_OLD_HOURS = 0.25  # an older reading of a parked vehicle gets a warning
_UNUSED = "{} are not parked then, and have no timetable, so their readings are not used."
_ASSUMED = (
    "{} are on the road without a reading, and are taken to have left with what they required."
)
_AS_BEGUN = (
    "{} have been on the road since the horizon's start without a reading, and are taken to have "
    "begun with `soc_initial`, or else as uncontrolled charging would have left them."
)
_OLD = "the readings of {} are older than the others, and what they charged since is not counted."
_EMPTY = "{} will be back below soc_min by the timetable, and are planned from soc_min."


class MeasuredFleet:
    """Every session keeps its row and its number. Those that are over have no slots."""

    def __init__(self, scenario: Scenario, step: int, name: str, notes: Notes) -> None:
        self._scenario, self._step, self._name, self._notes = scenario, step, name, notes
        fleet, sessions = scenario.fleet, scenario.fleet.sessions
        self._now_h, self._was = step * fleet.step_hours, sessions
        self._new = with_arrays(sessions, np.copy)
        self._inside = fleet.slots.count > 0
        self._is_left = self._inside & (sessions.departure_h > self._now_h + _INSTANT_HOURS)
        self._is_left |= self._inside & (sessions.arrival_h >= self._now_h)
        self._remarks: dict[str, list[str]] = {}
        self._away_kwh = 0.0

    def of(self, readings: pd.DataFrame) -> Fleet:
        """Return the fleet. Raises `InputError` if the readings do not fit it."""
        was, new, fleet = self._was, self._new, self._scenario.fleet
        order = np.flatnonzero(self._inside)
        order = order[np.lexsort((was.departure_h[order], was.arrival_h[order]))]
        by_name = pd.Series(order).groupby(was.vehicle[order], sort=False).indices
        found, missing = readings.to_dict("index"), []
        for vehicle, places in by_name.items():
            rows, reading = order[places], found.get(vehicle)
            if reading and len(np.unique(was.fleet[rows])) > 1:
                raise self._refusal(
                    reading, f"several fleets have a {shown(str(vehicle))}. Rename one"
                )
            for own in np.unique(was.fleet[rows]):
                if not self._begin(rows[was.fleet[rows] == own], reading):
                    missing.append(vehicle)
        if missing:
            raise InputError(
                f"{self._name} has no reading of {listed(missing)}, which the scenario has parked "
                "at that time. Add a row for each, with an estimate if there is no measurement."
            )
        for text, vehicles in self._remarks.items():
            self._notes.warn(self._name, text.format(f"the vehicles {listed(vehicles)}"))
        self._check_points(found)

        over = ~self._is_left
        new.previous[over | over[new.previous]] = -1
        new.target_kwh[over] = new.start_kwh[over]
        for energy in ("keep_kwh", "trip_kwh", "onward_kwh", "approach_kwh"):
            getattr(new, energy)[over] = 0
        new.plugged_h[:], new.backlog_kwh[:] = new.arrival_h, 0
        new = new.earlier_by(self._now_h)
        new.plugged_h[:] = queued_h(new, self._scenario.stations)
        return replace(fleet, sessions=new, away_kwh=self._away_kwh)

    def _begin(self, rows: Ints, reading: dict[Any, Any] | None) -> bool:
        """Set how one vehicle begins. Return False if it needs a reading and has none."""
        was, new, now_h = self._was, self._new, self._now_h
        vehicle, left = was.vehicle[rows[0]], rows[self._is_left[rows]]
        if not len(left):
            end_h = np.array([self._scenario.clock.hours])
            to_come = 1 - elapsed_share(was.departure_h[rows[-1:]], end_h, now_h)
            self._away_kwh += float(was.trip_kwh[rows[-1]] * to_come[0])
            return True
        row = left[0]
        is_linked = was.previous[row] >= 0 or was.trip_kwh[row] > 0 or was.keep_kwh[row] > 0
        if reading is None:
            if was.arrival_h[row] < now_h - _INSTANT_HOURS and now_h > 0:
                return False
            if (before := was.previous[row]) >= 0:
                self._remarks.setdefault(_ASSUMED, []).append(vehicle)
                self._arrive(left, was.target_kwh[before] - was.trip_kwh[before], True)
            elif is_linked and was.arrival_h[row] > 0:
                self._remarks.setdefault(_AS_BEGUN, []).append(vehicle)
        else:
            at_h, is_plugged = reading["at_h"], reading["point"] > 0
            is_parked = was.arrival_h[row] <= at_h + _INSTANT_HOURS
            # A plug shows that it is back early, unless it was still in its session before.
            ended = rows[~self._is_left[rows]]
            is_back = is_plugged and not (was.departure_h[ended] >= at_h).any()
            if is_parked or is_back:
                new.arrival_h[row] = min(was.arrival_h[row], at_h)
                new.point[row] = reading["point"] if is_plugged else 0
                self._arrive(left, self._energy_kwh(row, reading), False)
                if at_h < now_h - max(_OLD_HOURS, self._scenario.clock.step_hours):
                    self._remarks.setdefault(_OLD, []).append(vehicle)
            elif is_linked:
                driven_kwh = self._to_drive_kwh(rows, row, at_h)
                self._arrive(left, self._energy_kwh(row, reading) - driven_kwh, True)
            elif was.arrival_h[row] <= now_h + _INSTANT_HOURS and not len(ended):
                self._arrive(left, self._energy_kwh(row, reading), False)
            else:
                self._remarks.setdefault(_UNUSED, []).append(vehicle)
        is_away = new.arrival_h[row] > now_h
        new.approach_kwh[row] = self._to_drive_kwh(rows, row, now_h) if is_away else 0.0
        return True

    def _to_drive_kwh(self, rows: Ints, row: int, at_h: float) -> float:
        """The energy of the trips between a moment and the session `row`, prorated by time."""
        was, rows = self._was, rows[: int(np.argmax(rows == row)) + 1]
        leaves_h = np.r_[0.0, was.departure_h[rows[:-1]]]
        trips_kwh = np.r_[was.approach_kwh[rows[0]], was.trip_kwh[rows[:-1]]]
        return float(trips_kwh @ (1 - elapsed_share(leaves_h, was.arrival_h[rows], at_h)))

    def _energy_kwh(self, row: int, reading: dict[Any, Any]) -> float:
        was = self._was
        key = "energy_kwh" if was.metered[row] else "soc"
        if np.isnan(reading[key]):
            kind = "metered, so give what it has charged" if was.metered[row] else "a battery"
            raise self._refusal(reading, f"{key} is empty, and {shown(was.vehicle[row])} is {kind}")
        if was.metered[row]:
            return float(min(reading[key], was.capacity_kwh[row]))
        return float(reading[key] * was.capacity_kwh[row])

    def _arrive(self, left: Ints, energy_kwh: float, from_trip: bool) -> None:
        """Set the energy with which the first of a vehicle's remaining sessions begins."""
        new, row = self._new, left[0]
        if from_trip and energy_kwh < new.stranded_below_kwh[row] - 1e-6:
            self._remarks.setdefault(_EMPTY, []).append(new.vehicle[row])
            energy_kwh = new.stranded_below_kwh[row]
        new.start_kwh[row], new.min_kwh[row] = energy_kwh, min(new.min_kwh[row], energy_kwh)
        # The band widens to hold what is left of that energy after each trip.
        linked = left[new.battery[left] == new.battery[row]]
        driven_kwh: Floats = np.cumsum(new.trip_kwh[linked]) - new.trip_kwh[linked]
        new.max_kwh[linked] = np.maximum(new.max_kwh[linked], energy_kwh - driven_kwh)

    def _check_points(self, readings: dict[Any, dict[Any, Any]]) -> None:
        new, taken = self._new, dict[tuple[int, int], str]()
        at_station: Bools = (new.point > 0) & (new.station >= 0)
        for row in np.flatnonzero(at_station):
            station, point = self._scenario.stations[new.station[row]], int(new.point[row])
            reading, where = readings[new.vehicle[row]], f"point {point} of {shown(station.name)}"
            if point > (station.points or point):
                raise self._refusal(reading, f"{where} does not exist; it has {station.points}")
            other = taken.setdefault((int(new.station[row]), point), new.vehicle[row])
            if other != new.vehicle[row]:
                raise self._refusal(
                    reading, f"{where} also has {shown(other)}. Correct one of them"
                )

    def _refusal(self, reading: dict[Any, Any], text: str) -> InputError:
        return InputError(f"{self._name}, line {reading['line']}: {text}.")
