"""Our simulators, each in a process of its own. The results are the same as in one."""

from pathlib import Path

import mosaik

from mosaik_ev import add_scenario

# In place of "cmd", "127.0.0.1:5678" connects to one started as `mosaik-ev-fleet --remote 5678`.
PROCESSES = {"fleet": "cmd", "profiles": "cmd", "grid": "cmd", "dispatcher": "cmd"}

with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
    results = add_scenario(world, Path(__file__).parent, processes=PROCESSES).run()

print(results)
