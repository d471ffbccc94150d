"""Checks that simulators hold the same scenario.

`add_scenario` gives each process the `checksum` of the whole. In a world wired by hand, a simulator
may get only the tables that it needs. Its messages to the recorder therefore carry the checksums
of two sorts of parts: those that it simulates, and the limits and prices that its tables state.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from mosaik_ev.core.fingerprint import fingerprint
from mosaik_ev.io.objects import saved_part
from mosaik_ev.scenario.model import Scenario, Source

CHECKSUMS = "checksums"  # the key in a message
HORIZON = "time.hours"

_OF_A_SESSION = attrgetter(
    *("vehicle", "arrival_h", "departure_h", "capacity_kwh", "wanted_kwh", "max_charge_kw"),
    *("max_discharge_kw", "charge_efficiency", "discharge_efficiency", "kvar_per_kw"),
)


def checksum(scenario: Scenario) -> str:
    """Tell whether two processes hold the same scenario: all of it but where it came from."""
    net = scenario.network.net
    network = replace(scenario.network.whole, file=None, net=net and saved_part(net))
    own = replace(scenario, name="", source=Source(), network=network, resumes=None)
    return fingerprint([own, scenario.resumes and checksum(scenario.resumes)], rounded=True)


def _network(scenario: Scenario) -> Any:
    network = scenario.network.whole
    return network.net and saved_part(network.net), network.taken_gens, network.controllers


def _sessions(scenario: Scenario) -> Any:
    sessions = scenario.fleet.sessions
    return scenario.network.whole_bus[sessions.bus], _OF_A_SESSION(sessions)


def _units(scenario: Scenario, with_entity: bool) -> Any:
    """All are dimmed alike, because only a dispatcher needs the table [dimming]."""
    kinds = (k for k, _ in scenario.units.present if (k.entity is not None) == with_entity)
    return [kind.dimmed(np.zeros(scenario.clock.steps)) for kind in kinds]


def _profiles(scenario: Scenario) -> Any:
    at = scenario.network.whole_bus
    fixed = [replace(own, bus=at[own.bus]) for own in (scenario.loads, scenario.feed_in)]
    return fixed, _units(scenario, with_entity=False)


_Part = Callable[[Scenario], Any]
_TIME: dict[str, _Part] = {
    "time.start": lambda scenario: scenario.clock.start.timestamp(),
    "time.step_minutes": attrgetter("clock.step_seconds"),
    HORIZON: attrgetter("clock.steps"),
}
# By the recorder's input, what is simulated there.
_SIMULATED: dict[str, dict[str, _Part]] = {
    "fleet": {"the vehicles": _sessions},
    "units": {"storage, generators or heat pumps": lambda s: _units(s, with_entity=True)},
    "profiles": {"loads, feed-in or renewables": _profiles},
    "grid": {"the network": _network, "grid.slack_vm_pu": attrgetter("slack_vm_pu")},
}
_LIMITS = "vm_min_pu vm_max_pu max_unbalance_percent max_current_a max_import_kw max_export_kw"
# By its key, what the verdict and the costs are measured against.
_STATED: dict[str, _Part] = {
    key: attrgetter(field)
    for key, field in {
        **{f"grid.{name}": f"limits.{name}" for name in _LIMITS.split()},
        "grid.max_loading_percent": "limits.max_loading_percent",
        "grid.max_line_loading_percent": "limits.max_loading_percent",
        "grid.max_transformer_loading_percent": "limits.max_loading_percent",
        "grid.import_price": "prices.import_price",
        "grid.export_price": "prices.export_price",
        "grid.price_slope_per_kw": "prices.slope_per_kw",
        "grid.price_curvature_per_kw2": "prices.curvature_per_kw2",
        "grid.emission_kg_per_kwh": "prices.emission_kg_per_kwh",
        "grid.demand_charge_per_kw": "prices.demand",
        "grid.ambient_temperature": "ambient_celsius",
        "station": "stations",
        "outage": "outages",
    }.items()
}
_PARTS = _TIME | {n: part for own in _SIMULATED.values() for n, part in own.items()} | _STATED


def checksums_for(scenario: Scenario, recorder_input: str) -> dict[str, str]:
    """Return the checksums of the parts that a message vouches for. A dispatcher's has all."""
    if recorder_input not in _SIMULATED:
        return _checksums(scenario, _PARTS)
    document, stated = scenario.source.document, []
    for key in _STATED:
        table, _, name = key.rpartition(".")
        if ((document.get(table) or {}) if table else document).get(name) not in (None, []):
            stated.append(key)
    return _checksums(scenario, [*_TIME, *_SIMULATED[recorder_input], *stated])


def differences(scenario: Scenario, theirs: Mapping[str, str]) -> list[str]:
    """Return the names of the parts in which another simulator's scenario differs."""
    ours = _checksums(scenario, [name for name in theirs if name in _PARTS])
    return [name for name in ours if ours[name] != theirs[name]]


def _checksums(scenario: Scenario, names: Iterable[str]) -> dict[str, str]:
    return {name: fingerprint(_PARTS[name](scenario), rounded=True) for name in names}
