"""A week on a SimBench network with automatic taps: `python -m benchmarks.taps SIDE FILE`.

Each side solves the 672 steps in turn, saves its voltages, and prints the time that this took.
Loading the network and its profiles is not timed.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

NETWORK, START, STEPS = "1-MV-rural--2-sw", "2016-01-04 00:00", 7 * 96


def ours() -> Callable[[], Any]:
    from mosaik_ev.grid.power_flow import power_flow_for
    from mosaik_ev.scenario.loading import load_scenario

    clock = {"start": START, "timezone": "Europe/Berlin", "step_minutes": 15, "hours": STEPS / 4}
    scenario = load_scenario({"time": clock, "grid": {"network": NETWORK}})
    return lambda: power_flow_for(scenario.network).solve_in_turn(scenario.base_points()).vm_pu


def theirs() -> Callable[[], Any]:
    import pandapower as pp
    import simbench
    from pandapower.control import DiscreteTapControl
    from pandapower.timeseries import OutputWriter, run_timeseries

    net = simbench.get_simbench_net(NETWORK)
    first = (
        net.profiles["load"].time.tolist().index(f"{START[8:10]}.{START[5:7]}.{START[:4]} 00:00")
    )
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    simbench.apply_const_controllers(net, {key: v for key, v in profiles.items() if v.size})
    net.trafo["tap_changer_type"] = "Ratio"
    for index, set_pu in net.trafo.autoTapSetp[net.trafo.autoTap > 0].items():
        DiscreteTapControl.from_tap_step_percent(net, int(index), set_pu)
    steps = range(first, first + STEPS)
    writer = OutputWriter(net, steps, output_path=None, log_variables=[("res_bus", "vm_pu")])
    pp.runpp(net)  # so that numba has compiled

    def week() -> Any:
        run_timeseries(net, steps, verbose=False)
        return writer.output["res_bus.vm_pu"].to_numpy()

    return week


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = {"ours": ours, "theirs": theirs}[sys.argv[1]]()
    began = time.process_time()
    vm_pu = work()
    print(json.dumps({"seconds": time.process_time() - began}))
    np.save(sys.argv[2], vm_pu)
