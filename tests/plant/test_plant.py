"""The plant is pure, its state is all that it remembers, and mosaik steps the same plant."""

import json
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest

from mosaik_ev import run
from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.plant.codec import decode, encode
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.results.assess import assess
from mosaik_ev.results.recording import Recording
from tests.feature_draws import REPEATABLE, draw_tables

SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))]


def through_json(record):
    return decode(type(record), json.loads(json.dumps(encode(record))))


def stepped_directly(scenario):
    """All that is recorded goes through JSON, as it does between processes."""
    dispatcher = Dispatcher(scenario)
    recording = Recording(dispatcher.scenario, dispatcher.name)
    for _, outcome in closed_loop(dispatcher, dispatcher.plant.initial):
        recording.add(through_json(outcome.devices), through_json(outcome.grid))
    recording.log = through_json(dispatcher.log)
    return assess(recording, recheck=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_mosaik_and_direct_stepping_give_the_same_results(make_scenario, seed):
    tables = draw_tables(1000 + seed, every_device=True)
    tables["dispatch"] |= REPEATABLE
    scenario = make_scenario(**tables)
    assert [kind.key for kind, _ in scenario.units.present] == [kind.key for kind in KINDS]
    in_mosaik, directly = run(scenario, recheck=False), stepped_directly(scenario)
    for name in in_mosaik.table_names:
        pd.testing.assert_frame_equal(directly.table(name), in_mosaik.table(name), atol=1e-9)
    for key in ("verdict", "cost_total", "cost_adjusted", "lost_load_kwh"):
        assert directly.summary[key] == pytest.approx(in_mosaik.summary[key])


def at_random(scenario, step, rng):
    session, count = scenario.fleet.sessions_at(step), len(scenario.units)
    units = Command(rng.uniform(-50, 50, count), rng.random(count) < 0.7)
    return Setpoints(
        session, rng.uniform(-30, 30, len(session)), units, topology_at(scenario, step)
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_new_plant_goes_on_from_a_saved_state_as_the_old_one_would(make_scenario, seed):
    scenario = make_scenario(**draw_tables(2000 + seed, every_device=True))
    plant, rng = Plant(scenario), np.random.default_rng(seed)
    state = plant.initial
    for step in range(scenario.clock.steps):
        saved, setpoints = json.dumps(encode(state)), at_random(scenario, step, rng)
        plant.step(state, at_random(scenario, step, rng))  # a trial must leave no trace
        after, outcome = plant.step(state, setpoints)
        assert json.dumps(encode(state)) == saved
        again = Plant(scenario).step(decode(State, json.loads(saved)), deepcopy(setpoints))
        assert json.dumps(encode(again)) == json.dumps(encode((after, outcome)))
        state = after


def test_the_state_is_what_the_steps_before_left(make_scenario):
    battery = {"capacity_kwh": 40, "max_charge_kw": 20, "charge_efficiency": 0.8}
    scenario = make_scenario(
        grid={"demand_charge_per_kw": 1}, sessions=[{}, {"arrival": 3}], storage=[battery]
    )
    plant = Plant(scenario)
    state = plant.initial
    for step, (vehicle_kw, storage_kw) in enumerate([(3, 5), (4, -1.9)]):
        units = Command(np.array([storage_kw]), np.array([False]))
        setpoints = Setpoints(
            np.array([0]), np.array([vehicle_kw]), units, topology_at(scenario, step)
        )
        state, _ = plant.step(state, setpoints)
    assert (state.step, state.vehicle_kwh.tolist()) == (2, [25 + 3 + 4, 25])
    assert state.units["storage"].energy_kwh == pytest.approx([20 + 0.8 * 5 - 1.9 / 0.95])
    assert state.demand.peak_kw == 3 + 5
