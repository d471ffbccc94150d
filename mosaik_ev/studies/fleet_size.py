"""A scenario with more or fewer vehicles in one of its fleets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Ints, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.vehicles.fleet import Driving
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.logs import logged_sessions, timetable_sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.table import FleetTable
from mosaik_ev.io.notes import Notes
from mosaik_ev.scenario.homes import home_floors_kw
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.phases import with_new_terminals
from mosaik_ev.studies.cases import Case


def find_fleet(scenario: Scenario, wanted: int | str | None) -> int:
    """The position of the fleet to resize, given by position or name, or the only one."""
    names = [terms.name for terms in scenario.fleets]
    if not names:
        raise InputError("[hosting] needs a [[fleet]] that says what the vehicles are like.")
    if wanted is None and len(names) == 1:
        wanted = 0
    if wanted not in (*names, *range(len(names))):
        raise InputError(f"[hosting] fleet must name the fleet that grows: {', '.join(names)}.")
    fleet = names.index(wanted) if isinstance(wanted, str) else int(wanted or 0)
    if _size_key(scenario, fleet) is None:
        _check_copyable(scenario, fleet)
    return fleet


def size_of(scenario: Scenario, fleet: int) -> int:
    if table := _size_key(scenario, fleet):
        return int(scenario.source.document["fleet"][fleet][table]["vehicles"])
    return len(_vehicles(scenario, fleet))


def other_fleets_in_words(growing: Mapping[Case, int]) -> list[str]:
    """Say which vehicles a capacity leaves out. `growing` is each case's fleet that grows."""
    cases: dict[str, list[str]] = {}
    for case, fleet in growing.items():
        fleets = case.scenario.fleets
        if others := sum(size_of(case.scenario, own) for own in range(len(fleets)) if own != fleet):
            text = (
                f'only "{fleets[fleet].name}" is counted, on top of {counted(others, "vehicle")} '
                "of other fleets."
            )
            cases.setdefault(text, []).append(f'"{case.name}"')
    return [
        f"{'Here' if len(names) == len(growing) else 'With ' + ', '.join(names)} {text}"
        for text, names in cases.items()
    ]


def resized(scenario: Scenario, overrides: Mapping[str, Any], fleet: int, size: int) -> Scenario:
    """Vary a scenario, and give one fleet `size` vehicles. A larger fleet contains a smaller one.

    Vehicles from a file are taken in a seeded random order, and copied if more are needed.
    """
    varied = vary(scenario, overrides)
    if table := _size_key(varied, fleet):
        return vary(varied, {f"fleet.{fleet}.{table}.vehicles": size})
    order = np.random.default_rng([varied.seed, fleet]).permutation(_vehicles(varied, fleet))
    reading = _reading(varied.resumes or varied, fleet)
    return _with_copies(varied, fleet, order, size, _assigned(reading, order, size))


def _with_copies(
    scenario: Scenario, fleet: int, order: Texts, size: int, assigned: Sessions
) -> Scenario:
    """Return the scenario with `size` vehicles in a fleet, which repeat those in `order`."""
    sessions = scenario.fleet.sessions
    sessions = replace(sessions, bus=scenario.network.whole_bus[sessions.bus])
    others = np.flatnonzero(sessions.fleet != fleet)
    copies, _ = _copies(sessions.select(np.flatnonzero(sessions.fleet == fleet)), order, size)
    copies = replace(
        copies, bus=assigned.bus, phase=assigned.phase, max_discharge_kw=assigned.max_discharge_kw
    )
    driving = {
        row: scenario.fleet.driving[number]
        for row, number in enumerate(sessions.number[others].tolist())
        if number in scenario.fleet.driving
    }
    copied = _with_sessions(scenario, Sessions.join([sessions.select(others), copies]), driving)
    resumes = scenario.resumes and _with_copies(scenario.resumes, fleet, order, size, assigned)
    return replace(with_new_terminals(copied), resumes=resumes)


def _copies(sessions: Sessions, order: Texts, size: int) -> tuple[Sessions, Ints]:
    """Return the sessions of `size` vehicles that repeat `order`, and each one's vehicle number."""
    place = pd.Index(order).get_indexer(pd.Index(sessions.vehicle))
    parts, numbers = [], [place[:0]]
    for copy, first in enumerate(range(0, size, len(order))):
        rows = np.flatnonzero((place >= 0) & (place < size - first))
        part = sessions.select(rows)
        parts.append(replace(part, vehicle=part.vehicle + (f" ({copy + 1})" if copy else "")))
        numbers.append(first + place[rows])
    return Sessions.join(parts), np.concatenate(numbers)


class _AsStated(FleetReading):
    """Reads a file without assigning anything, so a bus or phase that is not stated stays -1."""

    def own_buses(self, count: int) -> Ints:
        return np.full(count, -1)

    def equip(self, sessions: Sessions, *_: Any, **__: Any) -> Sessions:
        return sessions


def _assigned(fleet: FleetReading, order: Texts, size: int) -> Sessions:
    """Return the copies with the buses, phases and V2G that a file of so many would be given."""
    stated = _read(_AsStated(fleet.table, fleet.index, fleet.stations, fleet.inputs))
    if (at_station := (stated.bus < 0) & (stated.logged_station != "")).any():
        stated = replace(stated, bus=np.where(at_station, _read(fleet).bus, stated.bus))
    copies, vehicle = _copies(stated, order, size)
    is_open = copies.bus < 0
    placed, turn = np.unique(vehicle[is_open], return_inverse=True)
    copies.bus[is_open] = fleet.own_buses(len(placed))[turn]
    equipped = fleet.equip(copies, vehicle, size)
    if stated.max_discharge_kw.any():  # a stated 0 holds, also if no other vehicle was chosen
        equipped.max_discharge_kw[copies.max_discharge_kw == 0] = 0
    return equipped


def _reading(scenario: Scenario, fleet: int) -> FleetReading:
    source, network = scenario.source, scenario.network.whole
    inputs = Inputs(
        scenario.clock, source.folder, scenario.currency, scenario.seed, Notes(), network
    )
    table = FleetTable.model_validate(source.document["fleet"][fleet])
    return FleetReading(table, fleet, scenario.stations, inputs)


def _read(fleet: FleetReading) -> Sessions:
    if fleet.table.trips:
        return timetable_sessions(fleet.inputs.path(fleet.table.trips), fleet)[0]
    return logged_sessions(fleet.inputs.path(fleet.table.sessions or ""), fleet)


def without_vehicles(scenario: Scenario) -> Scenario:
    resumes = scenario.resumes and without_vehicles(scenario.resumes)
    return replace(_with_sessions(scenario, Sessions.none(), {}), resumes=resumes)


def _with_sessions(
    scenario: Scenario, sessions: Sessions, driving: Mapping[int, Driving]
) -> Scenario:
    """Return the scenario with these sessions. A home's joint floor follows its chargers."""
    if (homes := scenario.homes) and (dimming := scenario.dimming):
        floor_kw = home_floors_kw(dimming.floor_kw, scenario.network, sessions, scenario.units)
        homes = replace(homes, floor_kw=floor_kw[: len(homes.floor_kw)])
    fleet = replace(scenario.fleet, sessions=sessions, driving=driving)
    return replace(scenario, fleet=fleet, homes=homes)


def _size_key(scenario: Scenario, fleet: int) -> str | None:
    table = scenario.source.document["fleet"][fleet]
    return next((key for key in ("generate", "aggregate") if key in table), None)


def _vehicles(scenario: Scenario, fleet: int) -> Texts:
    sessions = scenario.fleet.sessions
    return np.unique(sessions.vehicle[(sessions.fleet == fleet) & (scenario.fleet.slots.count > 0)])


def _check_copyable(scenario: Scenario, fleet: int) -> None:
    name, sessions = scenario.fleets[fleet].name, scenario.fleet.sessions
    if not len(_vehicles(scenario, fleet)):
        raise InputError(f"[hosting] {name} has no vehicle in the horizon, so none can be copied.")
    used = np.unique(sessions.station[(sessions.fleet == fleet) & (sessions.station >= 0)])
    if any(scenario.stations[station].points is not None for station in used):
        raise InputError(
            f"[hosting] vehicles from a file cannot be copied into the queue of a station with "
            f"`points`. Describe {name} by [fleet.generate], or remove `points`."
        )
