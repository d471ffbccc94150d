"""Series for the loads of other people's simulators, so that a plan can allow for them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.devices.profiles import Profiles
from mosaik_ev.errors import InputError
from mosaik_ev.results import Results
from mosaik_ev.scenario.model import Scenario

Foreign = Mapping[int | str, Any] | Results | str | Path
"""Per bus, kW as a number or one per step, or a dict of `power_kw` and `reactive_kvar`; or an
earlier run of the same world, or its folder. Consumption is positive."""


def foreign_series(scenario: Scenario, foreign: Foreign) -> list[dict[str, Any]]:
    """The same as plain lists, which can go to another process."""
    if isinstance(foreign, str | Path):
        foreign = Results.load(foreign)
    if isinstance(foreign, Results):
        foreign = _recorded(scenario, foreign)
    rows = []
    for bus, given in foreign.items():
        parts = given if isinstance(given, Mapping) else {"power_kw": given}
        if unknown := parts.keys() - {"power_kw", "reactive_kvar"}:
            raise InputError(
                f"foreign, bus {bus}: {min(unknown)!r} is neither power_kw nor reactive_kvar."
            )
        power = {k: _series(scenario, bus, parts.get(k, 0)) for k in ("power_kw", "reactive_kvar")}
        rows.append({"bus": bus if isinstance(bus, str) else int(bus)} | power)
    return rows


def foreign_profiles(
    scenario: Scenario, foreign: Foreign | list[dict[str, Any]] | None
) -> Profiles | None:
    if foreign is not None and not isinstance(foreign, list):
        foreign = foreign_series(scenario, foreign)
    if not foreign:
        return None
    return Profiles.of_series(
        [f"foreign load at bus {row['bus']}" for row in foreign],
        np.array([scenario.network.find_bus(row["bus"]) for row in foreign]),
        np.array([row["power_kw"] for row in foreign]).T,
        np.array([row["reactive_kvar"] for row in foreign]).T,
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
