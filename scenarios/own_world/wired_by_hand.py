"""Fleet, dispatcher and grid from plain parameters, all time-based, with no scenario file."""

from pathlib import Path

import mosaik

SIMULATORS = {
    name: {"python": f"mosaik_ev.simulators:{name}Simulator"}
    for name in ("Fleet", "Profiles", "Dispatcher", "Grid", "Recorder")
}
TABLES = {
    "time": {
        "start": "2025-06-02 08:00",
        "timezone": "Europe/Berlin",
        "step_minutes": 60,
        "hours": 8,
    },
    "grid": {
        "network": "case33bw",
        "vm_min_pu": 0.95,
        "load_scale": 0.5,
        "import_price": [0.32, 0.28, 0.22, 0.16, 0.12, 0.14, 0.20, 0.26],
    },
    "fleet": [
        {
            "sessions": str(Path(__file__).parent / "sessions.csv"),
            "capacity_kwh": 60,
            "soc_target": 0.9,
            "max_charge_kw": 22,
        }
    ],
}

with mosaik.World(SIMULATORS, skip_greetings=True, configure_logging=False) as world:
    fleet = world.start("Fleet", **TABLES).Fleet()
    profiles = world.start("Profiles", **TABLES).Profiles()
    dispatcher = world.start("Dispatcher", **TABLES).Dispatcher(strategy="optimal")
    grid = world.start("Grid", **TABLES).Grid()
    recorder = world.start("Recorder", **TABLES).Recorder(out="results/wired_by_hand")

    # The dispatcher gets each step's data in the next step, so the first step's data is empty.
    late = {"time_shifted": True, "initial_data": {"state": {}, "measurement": {}}}
    world.connect(fleet, dispatcher, ("state", "vehicles"), **late)
    world.connect(grid, dispatcher, "measurement", **late)
    world.connect(dispatcher, recorder, "log")
    world.connect(grid, recorder, ("output", "grid"))
    for name, device in (("fleet", fleet), ("profiles", profiles)):
        world.connect(dispatcher, device, "setpoints")
        world.connect(device, grid, "power")
        world.connect(device, recorder, ("output", name))

    world.run(until=8 * 3600, print_progress=False)

print("Results are in results/wired_by_hand")
