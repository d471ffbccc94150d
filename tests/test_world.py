import asyncio
import pickle
from concurrent.futures import ThreadPoolExecutor

import mosaik
import pandas as pd
import pytest

from mosaik_ev.core.errors import InputError, OutputError, SimulationError
from mosaik_ev.world import add_scenario, run

PRICES = {"import_price": [0.3, 0.1, 0.2, 0.4]}
FEEDER = PRICES | {"network": "case33bw", "load_scale": [0.5, 0.6, 0.4, 0.7]}


@pytest.fixture
def one_car(make_scenario):
    """15 kWh at 10 kW: 10 at 0.10 and 5 at 0.20 is the cheapest."""
    return make_scenario(grid=PRICES, sessions=[{}])


def test_a_run_prints_and_writes_nothing(one_car, capfd, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    assert run(one_car).summary["cost_total"] == pytest.approx(2.0)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert not [w for w in recwarn if "mosaik" in w.filename]


def test_a_run_works_inside_an_event_loop_as_in_jupyter(one_car):
    async def cell():
        return run(one_car)

    assert asyncio.run(cell()).summary["cost_total"] == pytest.approx(2.0)


def test_runs_on_worker_threads_give_results_that_can_be_sent_back(one_car):
    with ThreadPoolExecutor(2) as pool:
        sent = pool.map(lambda name: pickle.dumps(run(one_car, name)), ["uncontrolled", "even"])
    uncontrolled, even = map(pickle.loads, sent)
    assert uncontrolled.steps.ev_kw.tolist() == pytest.approx([10, 5, 0, 0])
    assert even.steps.ev_kw.tolist() == pytest.approx([3.75] * 4)


def test_progress_is_told_of_every_step(one_car):
    told = []
    run(one_car, progress=lambda *both: told.append(both))
    assert told == [(1, 4), (2, 4), (3, 4), (4, 4)]


def test_ctrl_c_ends_a_run_and_leaves_no_folder(one_car, tmp_path):
    def interrupt(done, steps):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(one_car, out=tmp_path / "out", progress=interrupt)
    assert not list(tmp_path.iterdir())


def test_an_occupied_folder_is_refused_before_the_first_step(one_car, tmp_path):
    (tmp_path / "sessions.csv").write_text("mine")
    told = []
    with pytest.raises(OutputError, match="already holds"):
        run(one_car, out=tmp_path, progress=lambda *both: told.append(both))
    assert not told


def test_a_strategy_and_a_schedule_together_are_refused(one_car, tmp_path):
    with pytest.raises(InputError, match="only one"):
        run(one_car, "even", schedule=tmp_path)


def test_uncontrolled_charging_is_the_same_with_and_without_a_dispatcher(make_scenario):
    scenario = make_scenario(
        grid=FEEDER,
        fleet={"power_factor": 0.9, "charge_efficiency": 0.9},
        sessions=[{"bus": 17, "arrival": 0.25}, {"bus": 30, "departure": 1.2}],
        renewable=[{"bus": 5, "power_kw": [0, 50, 900, 10]}],
    )
    alone = run(scenario, "uncontrolled")
    with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
        dispatched = add_scenario(world, scenario, "uncontrolled").run()
    assert alone.summary == dispatched.summary
    for name in alone.table_names:
        pd.testing.assert_frame_equal(alone.table(name), dispatched.table(name))


def test_exact_runs_agree_with_fast_ones_which_record_their_recheck(make_scenario):
    scenario = make_scenario(grid=FEEDER, sessions=[{"bus": 17}])
    fast, exact = (run(scenario, "even", exact=flag).summary for flag in (False, True))
    assert fast["vm_min_pu"] == pytest.approx(exact["vm_min_pu"], abs=1e-8)
    assert fast["cost_total"] == pytest.approx(exact["cost_total"], abs=1e-3)
    assert fast["recheck"]["steps"] >= 3
    assert fast["recheck"]["max_vm_difference_pu"] < 1e-8
    assert (exact["exact"], exact["recheck"]) == (True, None)
    assert "runpp" not in " ".join(exact["not_checked"])
    assert "runpp" in " ".join(run(scenario, "even", recheck=False).summary["not_checked"])


def test_a_world_that_stops_early_has_no_results(one_car):
    with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
        simulation = add_scenario(world, one_car)
        world.run(2 * 3600, print_progress=False)
    with pytest.raises(SimulationError, match="after 2 of 4 steps"):
        simulation.results()
