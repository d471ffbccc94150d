"""The inputs and versions behind results. Results are shared, so they name no local folder."""

import platform
from collections.abc import Mapping
from functools import cache, reduce
from importlib import metadata
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from mosaik_ev.io.keys import Key, dotted
from mosaik_ev.results.files import FORMAT
from mosaik_ev.scenario.model import Scenario

_PACKAGES = ("mosaik-ev", "mosaik", "pandapower", "pyomo", "highspy", "clarabel", "numpy", "pandas")


@cache
def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return packages | {"python": platform.python_version()}


def input_hashes(scenario: Scenario, more: Mapping[str, str] | None = None) -> dict[str, str]:
    """Each file's SHA-256, by its path in the scenario's folder, or else by its name alone."""
    folder = Path(scenario.source.folder).resolve()
    hashes: dict[str, str] = {}
    files = {**scenario.source.files, **{Path(path): sha for path, sha in (more or {}).items()}}
    for path in sorted(files, key=lambda path: not path.is_relative_to(folder)):
        name = path.relative_to(folder).as_posix() if path.is_relative_to(folder) else path.name
        hashes[f"{name} ({len(hashes) + 1})" if name in hashes else name] = files[path]
    return hashes


def describe_inputs(scenario: Scenario) -> dict[str, Any]:
    source, clock = scenario.source, scenario.clock
    return {
        "format": FORMAT,
        "document": source.document,
        "network": scenario.network.name,
        "overrides": {
            dotted(key): _value_at(source.document, key) for key in source.overridden if key
        },
        "limits": describe_limits(scenario),
        "notes": [vars(note) for note in source.notes],
        "outages": [
            {
                "start": clock.time_of(outage.steps.start),
                "end": clock.time_of(outage.steps.stop),
                "opened": [f"{table} {index}" for table, index in sorted(outage.opened)],
                "closed": [f"{table} {index}" for table, index in sorted(outage.closed)],
                "announced": outage.announced,
            }
            for outage in scenario.outages
        ],
        "stations": [
            {"name": station.name, "max_kw": station.max_kw, "phase_kva": station.phase_kva}
            for station in scenario.stations
        ],
        "fleets": [{"name": terms.name, "strategy": terms.strategy} for terms in scenario.fleets],
    }


def describe_limits(scenario: Scenario) -> dict[str, Any]:
    """Return the widest limits of any element. `varying` names those that are tighter for some."""
    limits = scenario.limits
    keys = "vm_min_pu", "vm_max_pu", "max_loading_percent"
    varying = [key for key in keys if np.ptp(getattr(limits, key)) > 0]
    return ({"varying": varying} if varying else {}) | {
        "vm_min_pu": limits.vm_min_pu.min(),
        "vm_max_pu": limits.vm_max_pu.max(),
        "max_loading_percent": float(np.max(limits.max_loading_percent)),
        "max_unbalance_percent": limits.max_unbalance_percent,
        "max_current_a": limits.max_current_a,
        "max_import_kw": limits.max_import_kw,
        "max_export_kw": limits.max_export_kw,
    }


def _value_at(document: Any, key: Key) -> Any:
    """None for a key that an override has removed."""
    try:
        return reduce(getitem, key, document)
    except (LookupError, TypeError):
        return None
