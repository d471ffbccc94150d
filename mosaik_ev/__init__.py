"""Plan electric vehicle charging, play it in mosaik and judge it by AC power flow.

The names in `__all__` are the public Python API. Each is imported when it is first used, so that
the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mosaik_ev.errors import InputError, MosaikEvError, OutputError, SimulationError, SolverError

if TYPE_CHECKING:
    from mosaik_ev.results import Results
    from mosaik_ev.scenario.loading import load_scenario
    from mosaik_ev.scenario.model import Scenario
    from mosaik_ev.world import run

_MODULES = {
    "Results": "results",
    "Scenario": "scenario.model",
    "load_scenario": "scenario.loading",
    "run": "world",
}

__all__ = [
    "InputError",
    "MosaikEvError",
    "OutputError",
    "Results",
    "Scenario",
    "SimulationError",
    "SolverError",
    "load_scenario",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
