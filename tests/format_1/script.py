"""A mosaik script written for format 1. Every later version must run it. Do not edit."""

import json
from pathlib import Path

import mosaik

import mosaik_ev

SIMULATORS = {
    "Fleet": {"python": "mosaik_ev.simulators:FleetSimulator"},
    "Grid": {"python": "mosaik_ev.simulators:GridSimulator"},
}
TIME = {"start": "2025-01-06 00:00", "timezone": "Europe/Berlin", "step_minutes": 60, "hours": 1}
HERE = Path(__file__).parent
QUIET = {"skip_greetings": True, "configure_logging": False}

with mosaik.World(SIMULATORS, **QUIET) as world:
    shared = {"time": TIME, "grid": {"network": "case33bw"}}
    cars = [{"sessions": str(HERE / "sessions.csv"), "bus": 0}]
    fleet = world.start("Fleet", **shared, fleet=cars).Fleet()
    grid = world.start("Grid", **shared).Grid()
    elements = {entity.eid: entity for entity in grid.children}
    for bus in fleet.children:
        world.connect(bus, elements[bus.eid], ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]"))
    world.run(until=3600, print_progress=False)
    end, connection = elements["Bus-17"], elements["ExternalGrid-0"]
    found = world.get_data([end], "Vm[pu]")[end] | world.get_data([connection], "P[MW]")[connection]

with mosaik.World({}, **QUIET) as world:
    found["cost_total"] = mosaik_ev.add_scenario(world, HERE).run().summary["cost_total"]

print(json.dumps(found))
