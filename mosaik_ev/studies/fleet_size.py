"""A scenario with more or fewer vehicles in one of its fleets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.control.strategies import KEEP_LIMITS
from mosaik_ev.core.arrays import Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.results.draining import hides_drain
from mosaik_ev.scenario.cut_sessions import prorated_sessions
from mosaik_ev.scenario.homes import home_floors_kw
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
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
    source = replace(varied.source, copies={fleet: tuple(np.resize(order, size))})
    return vary(replace(varied, source=source), {})


def without_vehicles(scenario: Scenario) -> Scenario:
    """Return the scenario with no sessions. A home's joint floor follows its chargers."""
    sessions, resumes = Sessions.none(), scenario.resumes and without_vehicles(scenario.resumes)
    if (homes := scenario.homes) and (dimming := scenario.dimming):
        floor_kw = home_floors_kw(dimming.floor_kw, scenario.network, sessions, scenario.units)
        homes = replace(homes, floor_kw=floor_kw[: len(homes.floor_kw)])
    fleet = replace(scenario.fleet, sessions=sessions, driving={})
    return replace(scenario, fleet=fleet, homes=homes, resumes=resumes)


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
    own = (sessions.fleet == fleet) & (scenario.fleet.slots.count > 0)
    is_prorated = own & prorated_sessions(scenario) & ~sessions.is_timetabled
    if scenario.dispatch.run_in and is_prorated.sum() > own.sum() / 2:
        raise InputError(
            f"[hosting] the horizon ends during most sessions of {name}, so its runs would hold "
            "only a part of their charging. Lengthen time.hours until they have left, or set "
            "time.cyclic = true."
        )
    used = np.unique(sessions.station[(sessions.fleet == fleet) & (sessions.station >= 0)])
    if any(scenario.stations[station].points is not None for station in used):
        raise InputError(
            f"[hosting] vehicles from a file cannot be copied into the queue of a station with "
            f"`points`. Describe {name} by [fleet.generate], or remove `points`."
        )
    is_held_back = (scenario.fleets[fleet].strategy or scenario.dispatch.strategy) in KEEP_LIMITS
    is_held_back |= any(scenario.stations[station].can_delay for station in used)
    if is_held_back and sessions.is_timetabled[own].any() and hides_drain(scenario):
        raise InputError(
            f"[hosting] the horizon is not whole days, so the timetable of {name} could pass on "
            "the energy that its batteries begin with. Set time.hours to a multiple of 24."
        )
