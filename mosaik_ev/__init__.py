"""Plan electric vehicle charging, simulate it in mosaik and check it by AC power flow.

The names in `__all__` are the public Python API. Each is imported when it is first used, so that
the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mosaik_ev.core.errors import (
    InputError,
    MosaikEvError,
    OutputError,
    SimulationError,
    SolverError,
)

if TYPE_CHECKING:
    from mosaik_ev.control.observation import Action, Observation
    from mosaik_ev.exports.formats import export
    from mosaik_ev.run_results import Results
    from mosaik_ev.scenario.loading import load_scenario
    from mosaik_ev.scenario.model import Scenario
    from mosaik_ev.studies.compare import compare
    from mosaik_ev.studies.hosting import hosting
    from mosaik_ev.studies.monte_carlo import monte_carlo
    from mosaik_ev.studies.outages import outages
    from mosaik_ev.studies.pareto import pareto
    from mosaik_ev.studies.plan import plan
    from mosaik_ev.studies.reinforce import reinforce
    from mosaik_ev.studies.reproduce import reproduce
    from mosaik_ev.studies.result import Study
    from mosaik_ev.studies.runner import Runner
    from mosaik_ev.studies.sweep import sweep
    from mosaik_ev.studies.tariff_design import tariff_design
    from mosaik_ev.world import Simulation, add_scenario, run

_MODULES = {
    "Action": "control.observation",
    "Observation": "control.observation",
    "Results": "run_results",
    "Runner": "studies.runner",
    "Scenario": "scenario.model",
    "Simulation": "world",
    "Study": "studies.result",
    "add_scenario": "world",
    "compare": "studies.compare",
    "export": "exports.formats",
    "hosting": "studies.hosting",
    "load_scenario": "scenario.loading",
    "monte_carlo": "studies.monte_carlo",
    "outages": "studies.outages",
    "pareto": "studies.pareto",
    "plan": "studies.plan",
    "reinforce": "studies.reinforce",
    "reproduce": "studies.reproduce",
    "run": "world",
    "sweep": "studies.sweep",
    "tariff_design": "studies.tariff_design",
}

__all__ = [
    "Action",
    "InputError",
    "MosaikEvError",
    "Observation",
    "OutputError",
    "Results",
    "Runner",
    "Scenario",
    "Simulation",
    "SimulationError",
    "SolverError",
    "Study",
    "add_scenario",
    "compare",
    "export",
    "hosting",
    "load_scenario",
    "monte_carlo",
    "outages",
    "pareto",
    "plan",
    "reinforce",
    "reproduce",
    "run",
    "sweep",
    "tariff_design",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
