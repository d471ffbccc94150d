"""Simulators in other processes, on loopback."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import mosaik
import pandas as pd
import pytest

from mosaik_ev.errors import InputError, SimulationError
from mosaik_ev.world import add_scenario, run

STORE = {"capacity_kwh": 40, "max_charge_kw": 20, "max_discharge_kw": 20, "soc_initial": 0.8}


def new_world():
    return mosaik.World({}, skip_greetings=True, configure_logging=False)


@contextmanager
def listening(world, scenario, role, **options):
    """A simulation with one simulator that was started by its console command."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, "-m", "mosaik_ev.simulators.console", role, "--remote", port]
    with subprocess.Popen(command) as process:
        try:
            yield add_scenario(world, scenario, processes={role: port}, **options), process
        finally:
            process.kill()


def test_every_simulator_in_its_own_process_gives_the_same_results(make_scenario):
    scenario = make_scenario(
        time={"cyclic": True},
        grid={"import_price": [0.3, 0.1, 0.2, 0.4]},
        load=[{"power_kw": 12}],
        trips=[{"max_discharge_kw": 5}],
        storage=[STORE],
        outage=[{"start": "2025-01-06 02:00", "hours": 1}],
    )
    roles = ("fleet", "profiles", "units", "grid", "dispatcher")
    with new_world() as world:
        apart = add_scenario(world, scenario, processes=dict.fromkeys(roles, "cmd")).run()
    together, untimed = run(scenario), {"solver_seconds": None}
    assert apart.summary | untimed == together.summary | untimed
    for name in together.table_names:
        pd.testing.assert_frame_equal(apart.table(name), together.table(name), check_exact=True)


def test_a_simulator_that_is_killed_between_two_steps_ends_the_run(make_scenario):
    def kill(done, steps):
        if done == 2:
            process.kill()
            process.wait()

    scenario = make_scenario(sessions=[{}], dispatch={"strategy": "even"})
    with (
        new_world() as world,
        listening(world, scenario, "fleet", progress=kill) as (ev, process),
        pytest.raises(SimulationError, match="ev-fleet died"),
    ):
        ev.run()


def test_an_error_in_another_process_is_raised_here(make_scenario):
    strategy = """
class Broken:
    def decide(self, observation):
        return 1 / 0
"""
    scenario = make_scenario(
        sessions=[{}], files={"own.py": strategy}, dispatch={"strategy": "own.py:Broken"}
    )
    with new_world() as world:
        ev = add_scenario(world, scenario, processes={"dispatcher": "cmd"})
        world.run(ev.until, print_progress=False)  # mosaik itself only logs it
        with pytest.raises(SimulationError, match="division by zero"):
            ev.results()


def test_a_process_that_reads_another_scenario_is_refused(make_scenario):
    scenario = make_scenario(sessions=[{}], dispatch={"strategy": "even"})
    changed = replace(scenario, prices=replace(scenario.prices, slope_per_kw=1.0))
    with new_world() as world, pytest.raises(InputError, match="another scenario"):
        add_scenario(world, changed, processes={"fleet": "cmd"})


def test_an_unknown_simulator_or_place_is_refused(make_scenario):
    for processes in ({"cars": "cmd"}, {"fleet": "elsewhere"}):
        with new_world() as world, pytest.raises(InputError, match="cannot be used"):
            add_scenario(world, make_scenario(load=[{"power_kw": 1}]), processes=processes)
