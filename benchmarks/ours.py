"""One piece of our own work in a process of its own: `python -m benchmarks.ours JOB ARGUMENTS`.

Each prints a line of JSON. Reading the inputs and loading the compiled code are not timed.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.scenario.loading import load_scenario

Figures = dict[str, Any]
_ENOUGH_SECONDS, _MOST_REPEATS = 1.0, 7


def prepare(name: str, folder: str) -> Figures:
    from benchmarks import inputs

    return {"scenario": str(inputs.write(name, Path(folder)))}


def export(source: str, path: str) -> Figures:
    from benchmarks import arrays

    arrays.export(Path(source), Path(path))
    return {}


def dispatch(source: str, path: str) -> Figures:
    """Return the median time of a few plans, each of a freshly read scenario."""
    overrides = {"dispatch.path": path}
    plan(load_scenario("feeder33", overrides))
    seconds: list[float] = []
    while sum(seconds) < _ENOUGH_SECONDS and len(seconds) < _MOST_REPEATS:
        scenario = load_scenario(source, overrides)
        began = time.perf_counter()
        found = plan(scenario)
        seconds.append(time.perf_counter() - began)
    report = found.report
    return {
        "seconds": statistics.median(seconds),
        "cost": report.objective,
        "gap": report.gap,
        "path": report.path,
        "status": report.status,
        "binding": len(found.binding),
        "given_up": len(found.given_up),
    }


def rolling(source: str) -> Figures:
    from mosaik_ev.world import run

    scenario = load_scenario(source)
    best, worst = (run(scenario, name).summary for name in ("optimal", "uncontrolled"))
    summary = run(scenario, "rolling").summary
    saved = worst["cost_total"] - summary["cost_total"]
    return {
        "seconds": summary["solver_seconds"],
        "solves": summary["solves"],
        "share_of_saving": saved / (worst["cost_total"] - best["cost_total"]),
        "verdict": summary["verdict"],
    }


def simulate(source: str, grid: str) -> Figures:
    """A whole run in mosaik, on `our` grid simulator or on `their` mosaik-pandapower-2."""
    import mosaik

    from mosaik_ev.world import add_scenario, run

    def start_grid(world: Any, net: Any) -> Any:
        return world.start("Grid", step_size=None).Grid(net=net).children

    scenario = load_scenario(source)
    if grid == "their":
        import pandapower

        pandapower.runpp(pandapower.networks.case33bw())  # it compiles on first use
    began = time.perf_counter()
    if grid == "our":
        summary = run(scenario).summary
    else:
        simulators: Any = {"Grid": {"python": "mosaik_components.pandapower:Simulator"}}
        with mosaik.World(simulators, skip_greetings=True, configure_logging=False) as world:
            summary = add_scenario(world, scenario, grid=start_grid).run(recheck=False).summary
    figures = {name: summary[name] for name in ("steps", "vm_min_pu", "cost_total")}
    return figures | {"seconds": time.perf_counter() - began}


def environment(episodes: str) -> Figures:
    """Return the time of 1,000 steps of random actions on `feeder33`, resets included."""
    import gymnasium
    import numpy as np

    name, count = "mosaik_ev.env:Charging-v0", int(episodes)
    if count == 1:
        env: Any = gymnasium.make(name, scenario="feeder33")
    else:
        env = gymnasium.make_vec(name, num_envs=count, scenario="feeder33")
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(env.unwrapped.scenario.clock.steps)]
    seconds = []
    for seed in range(_MOST_REPEATS if count == 1 else 3):
        began = time.process_time()
        env.reset(seed=seed)
        cost = sum(np.ravel(env.step(action)[4]["cost"])[0] for action in actions)
        seconds.append(1000 * (time.process_time() - began) / (count * len(actions)))
    summary = env.unwrapped.results().summary
    return {"seconds": statistics.median(seconds), "cost": cost, "checked": summary["cost_total"]}


def phases(source: str) -> Figures:
    """The CPU time of a whole run, and of `runpp_3ph` on each step of the run's schedule."""
    import numpy as np
    import pandapower as pp
    import pandapower.networks

    from mosaik_ev.world import run

    run("feeder33", "optimal")  # loads the compiled code
    net, scenario = pandapower.networks.ieee_european_lv_asymmetric(), load_scenario(source)
    pp.runpp_3ph(net)  # it compiles on first use
    began = time.process_time()
    results = run(scenario, "optimal")
    seconds = time.process_time() - began

    recording, steps = results.recording, scenario.clock.steps
    assert recording is not None
    ours = recording.phases(range(steps))
    assert ours is not None
    houses, slots = net.asymmetric_load, scenario.fleet.slots
    columns, scaling = ["p_a_mw", "p_b_mw", "p_c_mw"], houses.scaling.copy()
    cars = [pp.create_asymmetric_load(net, bus) for bus in houses.bus]
    car_mw = np.zeros((steps, len(cars), 3))
    cell = slots.step, slots.session, scenario.fleet.sessions.phase[slots.session]
    car_mw[cell] = recording.vehicle_kw / 1000
    their_seconds = apart_pu = 0.0
    for step, scale in enumerate(scenario.source.document["grid"]["load_scale"]):
        net.asymmetric_load.loc[scaling.index, "scaling"] = scaling * scale
        net.asymmetric_load.loc[cars, columns] = car_mw[step]
        began = time.process_time()
        pp.runpp_3ph(net)
        their_seconds += time.process_time() - began
        theirs = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()
        apart_pu = max(apart_pu, np.abs(theirs - ours.vm_pu[step]).max())
    figures = {name: results.summary[name] for name in ("verdict", "solver_status")}
    figures |= {"binding": len(results.binding_limits), "apart_pu": apart_pu}
    return figures | {"seconds": seconds, "their_seconds": their_seconds}


JOBS: list[Callable[..., Figures]] = [
    prepare,
    export,
    dispatch,
    rolling,
    simulate,
    phases,
    environment,
]

if __name__ == "__main__":
    job = {job.__name__: job for job in JOBS}[sys.argv[1]]
    print(json.dumps(job(*sys.argv[2:])))
