"""Series for the loads of other people's simulators, so that a plan can allow for them."""

from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.model import Scenario

Foreign = Mapping[int | str, Any] | list[dict[str, Any]] | Results | str | Path
"""Per bus, kW as a number or one per step, or a dict of `power_kw` and `reactive_kvar`; a list
of such dicts, each with its `bus`; or an earlier run, or its folder. Consumption is positive."""


def foreign_series(scenario: Scenario, foreign: Foreign) -> list[dict[str, Any]]:
    """Return the foreign loads as plain lists, which can be sent to another process."""
    if isinstance(foreign, list):
        if not all(isinstance(row, Mapping) and "bus" in row for row in foreign):
            raise InputError("foreign: name the bus of each series, as in {17: [0, 60, 60, 0]}.")
        return [
            _row(scenario, row["bus"], {k: v for k, v in row.items() if k != "bus"})
            for row in foreign
        ]
    if isinstance(foreign, str | Path):
        foreign = Results.load(foreign)
    if isinstance(foreign, Results):
        foreign = _recorded(scenario, foreign)
    return [
        _row(scenario, bus, given if isinstance(given, Mapping) else {"power_kw": given})
        for bus, given in foreign.items()
    ]


def foreign_files(foreign: Foreign | None) -> dict[str, str]:
    """Return the table that is read from an earlier run's folder, with its SHA-256."""
    files = (
        Path(foreign).resolve().glob("foreign_loads.*") if isinstance(foreign, str | Path) else ()
    )
    return {str(file): sha256(file.read_bytes()).hexdigest() for file in files}


def _row(scenario: Scenario, bus: int | str, parts: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := parts.keys() - {"power_kw", "reactive_kvar"}:
        raise InputError(
            f"foreign, bus {bus}: {min(unknown)!r} is neither power_kw nor reactive_kvar."
        )
    power = {k: _series(scenario, bus, parts.get(k, 0)) for k in ("power_kw", "reactive_kvar")}
    return {"bus": bus if isinstance(bus, str) else int(bus)} | power


def foreign_profiles(scenario: Scenario, foreign: Foreign | None) -> Profiles | None:
    if isinstance(foreign, Mapping):
        _refuse_numbers_as_names(scenario, foreign)
    foreign = [] if foreign is None else foreign_series(scenario, foreign)
    if not foreign:
        return None
    return Profiles.of_series(
        [f"foreign load at bus {row['bus']}" for row in foreign],
        np.array([scenario.network.find_bus(row["bus"]) for row in foreign]),
        np.array([row["power_kw"] for row in foreign]).T,
        np.array([row["reactive_kvar"] for row in foreign]).T,
    )


def _refuse_numbers_as_names(scenario: Scenario, foreign: Mapping[int | str, Any]) -> None:
    """On the way to another process an index becomes text, which may be another bus's name."""
    network = scenario.network
    for bus in foreign:
        if isinstance(bus, str) and network.find_bus(bus) != network.find_buses([bus])[0]:
            raise InputError(
                f"foreign: {bus!r} is the name of one bus and the index of another. Give a list "
                'in its place, as in [{"bus": 17, "power_kw": 60}].'
            )


def _series(scenario: Scenario, bus: int | str, values: Any) -> list[float]:
    steps = scenario.clock.steps
    try:
        series = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        series = np.array(np.nan)
    if series.shape not in ((), (steps,)) or not np.isfinite(series).all():
        raise InputError(f"foreign, bus {bus}: give a number, or one for each of {steps} steps.")
    return list(np.broadcast_to(series, steps).tolist())


def _recorded(scenario: Scenario, earlier: Results) -> dict[int | str, Any]:
    times = scenario.clock.times
    step_seconds = round(earlier.summary["step_minutes"] * 60)
    if step_seconds != scenario.clock.step_seconds or not times.isin(earlier.steps.time).all():
        raise InputError("foreign: the earlier run does not cover this one with the same steps.")
    return {
        int(bus): dict(
            rows.set_index("time")[["power_kw", "reactive_kvar"]].reindex(times).fillna(0)
        )
        for bus, rows in earlier.foreign_loads.groupby("bus")
    }
