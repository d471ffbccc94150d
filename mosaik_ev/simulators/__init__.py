"""Thin mosaik adapters. In a sim config: `{"python": "mosaik_ev.simulators:FleetSimulator"}`."""

import importlib
from typing import Any

CLASSES = {
    "fleet": "FleetSimulator",
    "profiles": "ProfilesSimulator",
    "units": "UnitsSimulator",
    "grid": "GridSimulator",
    "dispatcher": "DispatcherSimulator",
    "recorder": "RecorderSimulator",
}


def __getattr__(name: str) -> Any:
    for module, simulator in CLASSES.items():
        if simulator == name:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"{__name__} has no simulator {name!r}")
