"""The jobs of the two rows on `reinforce`: `python -m benchmarks.reinforcement JOB`.

Each prints a line of JSON. Times are CPU seconds, without reading SimBench's networks.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks.rule import by_rule
from mosaik_ev import Scenario, load_scenario, reinforce, run

Figures = dict[str, Any]
GRIDS = ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")
LARGE = {
    "grid.network": "1-MVLV-rural-all-0-sw",
    "grid.level": None,
    "time.step_minutes": 15,
    "time.hours": 24,
    "heat_pump": None,
    "renewable": None,
    "reinforce": None,
    "fleet.generate.vehicles": 5000,
    "fleet.generate.arrival_hour": {"mean": 18, "sd": 1},
    "fleet.generate.distance_km.mean": 80,
}


def _weeks() -> Iterator[tuple[str, Scenario]]:
    """The example's cases on each low-voltage network, with a car at each bus with a load."""
    for grid in GRIDS:
        week = load_scenario("reinforcement", {"grid.network": f"1-LV-{grid}--0-sw"})
        own = week.network.own
        keys = {"fleet.generate.vehicles": len(set(own.bus[own.is_load])), "reinforce": None}
        for name, variant in week.source.document["reinforce"]["variants"].items():
            yield f"{grid}, {name}", load_scenario(week, keys | variant)


def _studied(scenario: Scenario) -> tuple[float, bool]:
    row = reinforce(scenario)["reinforcement"].iloc[0]
    return float(row["cost"]), row["verdict"] == "pass"


def _costs(method: Callable[[Scenario], tuple[float, bool]]) -> Figures:
    seconds, costs, passes = 0.0, {}, {}
    for name, scenario in _weeks():
        began = time.process_time()
        costs[name], passes[name] = method(scenario)
        seconds += time.process_time() - began
        print(name, costs[name], passes[name], file=sys.stderr, flush=True)
    return {"seconds": seconds, "costs": costs, "passes": passes}


def _large(method: Callable[[Scenario], tuple[float, bool]]) -> Figures:
    scenario = load_scenario("reinforcement", LARGE)
    run("feeder33")  # it loads the compiled code
    began = time.process_time()
    cost, passes = method(scenario)
    return {"seconds": time.process_time() - began, "cost": cost, "passes": passes}


JOBS: dict[str, Callable[[], Figures]] = {
    "study": lambda: _costs(_studied),
    "rule": lambda: _costs(by_rule),
    "large_study": lambda: _large(_studied),
    "large_run": lambda: _large(lambda scenario: (0.0, run(scenario).passed)),
}

if __name__ == "__main__":
    print(json.dumps(JOBS[sys.argv[1]]()))
