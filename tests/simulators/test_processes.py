"""Simulators in other processes, on loopback."""

import os
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import replace

import mosaik
import pandas as pd
import pytest
from mosaik.starters import CmdStarter, PythonStarter

from mosaik_ev import Results, simulators
from mosaik_ev.core.errors import InputError, SimulationError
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


@pytest.mark.slow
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


@pytest.mark.slow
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


SILENT = """
import time, mosaik_api_v3

class Silent(mosaik_api_v3.Simulator):
    def create(self, num, model):
        return [{"eid": "it", "type": model}]

    def step(self, now, inputs, max_advance):
        time.sleep(600 * (now >= 3600))
        return now + 3600

model = {"public": True, "params": [], "attrs": []}
mosaik_api_v3.start_simulation(Silent({"type": "time-based", "models": {"Silent": model}}))
"""


def python_starter(*arguments):
    command = shlex.join([sys.executable, *map(str, arguments)])
    return CmdStarter(f"{command} %(addr)s", posix=True, connect_timeout=120)


def test_a_simulator_that_lives_but_never_answers_ends_the_run(make_scenario, tmp_path):
    (tmp_path / "silent.py").write_text(SILENT)
    with new_world() as world:
        ev = add_scenario(world, make_scenario(sessions=[{}]), "even", timeout_seconds=1)
        world.start(python_starter(tmp_path / "silent.py"), sim_id="theirs").Silent()
        with pytest.raises(SimulationError, match="theirs gave no answer in 1 seconds"):
            ev.run()


FAULTY = """
import os, mosaik_api_v3

class Faulty(mosaik_api_v3.Simulator):
    def create(self, num, model, fault):
        self.fault = fault
        return [{"eid": "it", "type": model}]

    def step(self, now, inputs, max_advance):
        if now == 3600 and self.fault == "raises":
            raise ValueError("no data")
        if now == 3600 and self.fault == "dies in a step":
            os._exit(1)
        return now + 3600

model = {"public": True, "params": ["fault"], "attrs": []}
mosaik_api_v3.start_simulation(Faulty({"type": "time-based", "models": {"Faulty": model}}))
"""


def wire_by_hand(world, scenario, fleet_starter=None, **recorder_params):
    tables = {"scenario": dict(scenario.source.document), "folder": str(scenario.source.folder)}

    def start(name, starter=None):
        starter = starter or PythonStarter(getattr(simulators, f"{name}Simulator"))
        return getattr(world.start(starter, sim_id=name, **tables), name)

    fleet, grid = start("Fleet", fleet_starter)(), start("Grid")()
    recorder = start("Recorder")(report=False, **recorder_params)
    world.connect(fleet, grid, "power")
    world.connect(fleet, recorder, ("output", "fleet"))
    world.connect(grid, recorder, ("output", "grid"), "profiles")


@pytest.fixture
def no_hang():
    def hung(*_):
        pytest.fail("the run hangs")

    before = signal.signal(signal.SIGALRM, hung)
    signal.alarm(200)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


@pytest.mark.slow
def test_a_world_wired_by_hand_ends_when_its_fleet_is_killed(make_scenario, tmp_path, no_hang):
    def kill(done, steps):
        if done == 2:
            pid = int((tmp_path / "pid").read_text())
            os.kill(pid, signal.SIGKILL)
            with suppress(ChildProcessError):  # asyncio may have reaped it first
                os.waitpid(pid, 0)

    (tmp_path / "fleet.py").write_text(
        "import os, pathlib\nfrom mosaik_ev.simulators.console import fleet\n"
        "pathlib.Path(__file__).with_name('pid').write_text(str(os.getpid()))\nfleet()"
    )
    with pytest.raises(SimulationError, match="Fleet died"), new_world() as world:
        starter, out = python_starter(tmp_path / "fleet.py"), str(tmp_path / "out")
        wire_by_hand(world, make_scenario(sessions=[{}]), starter, out=out, progress=kill)
        world.run(4 * 3600, print_progress=False)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("fault", "message"),
    [("raises", "theirs failed: ValueError: no data"), ("dies in a step", "theirs died")],
)
def test_a_world_wired_by_hand_ends_with_the_fault_of_another_process(
    make_scenario, tmp_path, no_hang, fault, message
):
    (tmp_path / "faulty.py").write_text(FAULTY)
    with new_world() as world:
        wire_by_hand(world, make_scenario(sessions=[{}]))
        world.start(python_starter(tmp_path / "faulty.py"), sim_id="theirs").Faulty(fault=fault)
        with pytest.raises(SimulationError, match=message):
            world.run(4 * 3600, print_progress=False)


def test_a_run_too_short_for_the_recorder_to_write_is_refused(make_scenario, tmp_path):
    with new_world() as world:
        wire_by_hand(world, make_scenario(sessions=[{}]), out=str(tmp_path / "out"))
        with pytest.raises(InputError, match="Run the world until 14400"):
            world.run(3 * 3600, print_progress=False)


@pytest.mark.slow
def test_a_recorder_in_its_own_process_writes_the_same_results(make_scenario, tmp_path):
    scenario = make_scenario(grid={"import_price": [0.3, 0.1, 0.2, 0.4]}, sessions=[{}])
    tables = {"scenario": dict(scenario.source.document), "folder": str(scenario.source.folder)}
    names = ("Fleet", "Dispatcher", "Grid")
    config = {name: {"python": f"mosaik_ev.simulators:{name}Simulator"} for name in names}
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        fleet, dispatcher, grid = (getattr(world.start(name, **tables), name)() for name in names)
        starter = python_starter("-m", "mosaik_ev.simulators.console", "recorder")
        recorder = world.start(starter, sim_id="recorder", **tables).Recorder(
            out=str(tmp_path / "out"), report=False
        )
        world.connect(
            fleet, dispatcher, ("state", "vehicles"), time_shifted=1, initial_data={"state": {}}
        )
        world.connect(dispatcher, fleet, "setpoints")
        world.connect(fleet, grid, "power")
        world.connect(fleet, recorder, ("output", "fleet"))
        world.connect(grid, recorder, ("output", "grid"), "profiles")
        world.connect(dispatcher, recorder, "log")
        world.run(4 * 3600, print_progress=False)
    written = Results.load(tmp_path / "out")
    assert written.steps.ev_kw.tolist() == pytest.approx([0, 10, 5, 0])
    assert written.summary["cost_total"] == pytest.approx(2.0)
    assert (written.summary["strategy"], written.summary["solver_status"]) == ("optimal",) * 2


@pytest.mark.slow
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
        with pytest.raises(SimulationError, match="division by zero"):
            world.run(ev.until, print_progress=False)  # mosaik itself would only log it
        with pytest.raises(SimulationError, match="division by zero"):
            ev.results()


@pytest.mark.slow
def test_a_process_that_reads_another_scenario_is_refused(make_scenario):
    scenario = make_scenario(sessions=[{}], dispatch={"strategy": "even"})
    changed = replace(scenario, prices=replace(scenario.prices, slope_per_kw=1.0))
    with new_world() as world, pytest.raises(InputError, match="another scenario"):
        add_scenario(world, changed, processes={"fleet": "cmd"})


def test_an_unknown_simulator_or_place_is_refused(make_scenario):
    for processes in ({"cars": "cmd"}, {"fleet": "elsewhere"}):
        with new_world() as world, pytest.raises(InputError, match="cannot be used"):
            add_scenario(world, make_scenario(load=[{"power_kw": 1}]), processes=processes)
