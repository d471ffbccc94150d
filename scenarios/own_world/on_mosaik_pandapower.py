"""Our fleet and dispatcher on the grid simulator of mosaik-pandapower-2.

Needs: pip install mosaik-pandapower-2
"""

from pathlib import Path
from typing import Any

import mosaik

from mosaik_ev import add_scenario

SIMULATORS = {"Grid": {"python": "mosaik_components.pandapower:Simulator"}}


def start_grid(world: mosaik.World, net: Any) -> Any:
    """`net` is the scenario's network without its loads, which our profiles simulate."""
    return world.start("Grid", step_size=None).Grid(net=net).children


with mosaik.World(SIMULATORS, skip_greetings=True, configure_logging=False) as world:
    results = add_scenario(world, Path(__file__).parent, grid=start_grid).run()

print(results)
