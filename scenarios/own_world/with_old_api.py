"""A simulator written on the old mosaik-api, whose load the dispatcher has to make room for.

Needs: pip install mosaik-api "setuptools<81"
"""

from pathlib import Path
from typing import Any

import mosaik
import mosaik_api
from mosaik.starters import PythonStarter

from mosaik_ev import add_scenario


class Kitchen(mosaik_api.Simulator):
    """A canteen that draws 60 kW from 11:00 to 14:00."""

    def __init__(self) -> None:
        model = {"public": True, "params": [], "attrs": ["P_out"]}
        super().__init__({"type": "time-based", "models": {"Kitchen": model}})

    def create(self, num: int, model: str) -> list[dict[str, str]]:
        return [{"eid": "canteen", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self.watts = 60_000 if 3 <= time / 3600 < 6 else 0
        return time + 3600

    def get_data(self, outputs: Any) -> dict[str, dict[str, int]]:
        return {"canteen": {"P_out": self.watts}}


with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
    ev = add_scenario(world, Path(__file__).parent)
    kitchen = world.start(PythonStarter(Kitchen), sim_id="Kitchen").Kitchen()
    world.connect(kitchen, ev.buses[17], ("P_out", "P_load[MW]"), transform=lambda w: w / 1e6)
    results = ev.run()

print(results)
print(f"Setpoints were corrected {results.summary['correction_rounds']} times.")
