"""The shipped mosaik scripts, against the real packages."""

import importlib
import os
import runpy

import mosaik
import numpy as np
import pandas as pd
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.shipped import SCENARIOS
from mosaik_ev.run_results import Results
from mosaik_ev.world import add_scenario, run

pytestmark = pytest.mark.ecosystem
EXAMPLE = SCENARIOS / "own_world"
THEIR_GRID = {"Grid": {"python": "mosaik_components.pandapower:Simulator"}}


def need(*modules):
    required = os.environ.get("MOSAIK_EV_REQUIRE_ECOSYSTEM")
    for module in modules:
        (importlib.import_module if required else pytest.importorskip)(module)


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLE / f"{name}.py"))


@pytest.fixture(scope="module")
def ours():
    return run(EXAMPLE)


def voltages(results):
    return results.bus_vm_pu.drop(columns="time").to_numpy()


def on_their_grid(scenario, step_size=None):
    need("mosaik_components.pandapower")
    with mosaik.World(THEIR_GRID, skip_greetings=True, configure_logging=False) as world:
        return add_scenario(
            world,
            scenario,
            grid=lambda world, net: world.start("Grid", step_size=step_size).Grid(net=net).children,
        ).run()


def test_voltages_on_mosaik_pandapower_equal_those_of_our_grid(script, ours):
    need("mosaik_components.pandapower")
    theirs = script("on_mosaik_pandapower")["results"]
    assert ours.summary["vm_min_pu"] == pytest.approx(0.95, abs=1e-4)  # the limit binds
    assert np.abs(voltages(theirs) - voltages(ours)).max() < 1e-6
    assert theirs.summary["cost_total"] == pytest.approx(ours.summary["cost_total"], abs=1e-3)
    assert (theirs.summary["foresight"], theirs.summary["warnings"]) == ("perfect", [])


@pytest.mark.slow
def test_a_transformer_that_their_grid_does_not_measure_is_not_checked(make_scenario):
    scenario = make_scenario(
        time={"hours": 1},
        grid={"network": "create_kerber_landnetz_freileitung_1"},
        dispatch={"strategy": "uncontrolled"},
    )
    assert "trafo 0" in on_their_grid(scenario).summary["not_checked"][0]


@pytest.mark.slow
def test_a_faster_foreign_load_on_their_grid_is_found_and_corrected_for(tmp_path):
    need("mosaik_components.pandapower", "mosaik_csv")
    times = pd.date_range("2025-06-02 08:00", periods=17, freq="30min")
    rows = [f"{time},{0.06 * (11 <= time.hour < 14)}" for time in times]
    (tmp_path / "load.csv").write_text("\n".join(["Load", "Date,P", *rows]) + "\n")

    def start_grid(world, net):
        return world.start("Grid", step_size=None).Grid(net=net).children

    def simulated(grid):
        config = THEIR_GRID | {"CSV": {"python": "mosaik_csv:CSV"}}
        with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
            ev = add_scenario(world, EXAMPLE, grid=grid)
            table = world.start("CSV", sim_start=str(times[0]), datafile=f"{tmp_path}/load.csv")
            world.connect(table.Load(), ev.buses[17], ("P", "P_load[MW]"))
            return ev.run()

    theirs, on_ours = simulated(start_grid), simulated(None)
    assert theirs.steps.foreign_kw.tolist() == pytest.approx([0, 0, 0, 60, 60, 60, 0, 0], abs=1e-4)
    assert (theirs.summary["violating_steps"], theirs.summary["correction_rounds"] > 0) == (0, True)
    assert np.abs(voltages(theirs) - voltages(on_ours)).max() < 1e-6


def test_a_time_based_grid_is_refused_because_its_voltages_would_be_stale():
    with pytest.raises(InputError, match="step_size=None"):
        on_their_grid(EXAMPLE, step_size=3600)


def test_pv_from_mosaik_pv_lifts_the_voltages_that_mosaik_csv_writes(script, ours):
    need("mosaik_components.pv.pvsimulator", "mosaik_csv_writer")
    found = script("with_pv_and_csv")
    first, second = found["first"], found["results"]
    assert second.steps.foreign_kw.min() < -50
    assert second.summary["cost_total"] < first.summary["cost_total"] < ours.summary["cost_total"]
    assert (first.summary["foresight"], second.summary["foresight"]) == ("partial", "perfect")
    written = pd.read_csv("voltage.csv").iloc[:, 1]
    hourly = written.to_numpy().reshape(-1, 2).mean(axis=1)  # the plant steps twice an hour
    assert hourly.tolist() == pytest.approx(second.bus_vm_pu["17"].tolist(), abs=2e-5)


def test_the_dispatcher_leaves_headroom_for_a_simulator_on_the_old_api(script):
    need("mosaik_api")
    results = script("with_old_api")["results"]
    assert results.steps.foreign_kw.tolist() == pytest.approx([0, 0, 0, 60, 60, 60, 0, 0])
    assert results.summary["correction_rounds"] > 0
    assert results.summary["violating_steps"] == 0


@pytest.mark.slow
def test_separate_processes_give_the_same_voltages(script, ours):
    assert np.array_equal(voltages(script("separate_processes")["results"]), voltages(ours))


def test_time_based_simulators_wired_by_hand_give_the_same_cost(script, ours):
    script("wired_by_hand")
    summary = Results.load("results/wired_by_hand").summary
    assert summary["cost_total"] == pytest.approx(ours.summary["cost_total"], rel=1e-4)
    assert (summary["strategy"], summary["verdict"]) == ("optimal", "pass")
