"""Our grid with a PV plant from mosaik-pv, fed and recorded by mosaik-csv.

The first run does not know of the plant. The second plans with what the first recorded.
Needs: pip install mosaik-pv mosaik-csv
"""

from pathlib import Path

import mosaik

from mosaik_ev import Results, add_scenario

HERE = Path(__file__).parent
START = "2025-06-02 08:00:00"
SIMULATORS = {
    "CSV": {"python": "mosaik_csv:CSV"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator"},
    "Writer": {"python": "mosaik_csv_writer:CSVWriter"},
}


def simulate(earlier: Results | None) -> Results:
    with mosaik.World(SIMULATORS, skip_greetings=True, configure_logging=False) as world:
        ev = add_scenario(world, HERE, foreign=earlier)

        sun = world.start("CSV", sim_start=START, datafile=str(HERE / "sun.csv")).Sun()
        pv = world.start("PV", start_date=START, step_size=1800).PV(
            latitude=52.5, area=1000, efficiency=0.2, el_tilt=30, az_tilt=0
        )
        writer = world.start("Writer", start_date=START, output_file="voltage.csv").CSVWriter()

        world.connect(sun, pv, "DNI[W/m2]")
        world.connect(pv, ev.buses[17], ("P[MW]", "P_gen[MW]"))
        world.connect(ev.buses[17], writer, "Vm[pu]")
        return ev.run()


first = simulate(None)
results = simulate(first)
for run in (first, results):
    print(f"{run.summary['foresight']} foresight: {run.summary['cost_total']:.2f} EUR")
