"""The Gymnasium environments, against hand calculations, a mosaik run and one another."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from mosaik_ev import load_scenario, run
from mosaik_ev.core.errors import InputError

gymnasium = pytest.importorskip("gymnasium")
ID = "mosaik_ev.env:Charging-v0"


def one_car(grid=None, fleet=None, **time):
    """Four hours, in which a car needs 15 kWh from a 10 kW charger."""
    car = {"vehicle": "car", "arrival": "2025-01-06 00:00", "departure": "2025-01-06 04:00"}
    car |= {"capacity_kwh": 50, "soc_arrival": 0.2, "soc_target": 0.5, "max_charge_kw": 10}
    return {
        "format": 1,
        "time": {"start": "2025-01-06", "timezone": "UTC", "step_minutes": 60, "hours": 4} | time,
        "grid": {"import_price": [0.3, 0.1, 0.2, 0.4]} | (grid or {}),
        "fleet": [{"sessions": pd.DataFrame([car]), "charge_efficiency": 1.0} | (fleet or {})],
    }


def homes(grid=None, fleet=None, **tables):
    generated = {"generate": {"vehicles": 6}, "max_discharge_kw": 7, "wear_cost_per_kwh": 0.02}
    return {
        "format": 1,
        "time": {"start": "2025-01-06 12:00", "timezone": "UTC", "step_minutes": 120, "hours": 24},
        "grid": {"import_price": np.linspace(0.4, 0.1, 12).tolist(), "demand_charge_per_kw": 0.5}
        | (grid or {}),
        "fleet": [generated | {"wear_cost_per_change_kw2": 0.001} | (fleet or {})],
    } | tables


def episode(env, actions, seed=0):
    env.reset(seed=seed)
    return [env.step(action) for action in actions]


def total(env, shares):
    return sum(step[1] for step in episode(env, [[share] for share in shares]))


def test_an_episode_keeps_its_single_phase_chargers_on_their_phase():
    """Six 3.68 kW chargers on one phase draw 16 A each, and a third of that if they are spread."""
    fleet = {"phases": 1, "phase": 1, "max_charge_kw": 3.68, "soc_initial": 0.2}
    scenario = homes({"max_current_a": 40}, fleet)
    for make in (gymnasium.make, partial(gymnasium.make_vec, num_envs=2)):
        env = make(ID, scenario=scenario)
        steps = episode(env, [np.ones(env.action_space.shape)] * 12)
        assert np.any([info["violated"] for *_, info in steps])
        assert not env.unwrapped.results().passed


def test_an_episode_keeps_the_joint_floor_in_place_of_one_for_each_charger():
    dimming = {"floor_kw": 4.2, "windows": [["00:00", "24:00"]], "joint_floor": True}
    env = gymnasium.make(ID, scenario=homes(fleet={"soc_initial": 0.2}, dimming=dimming)).unwrapped
    episode(env, [[1, 0, 0, 0, 0, 0]] * 12)
    # Six chargers keep 4.2 x (1 + 5 x 0.6) = 16.8 kW, so one alone can draw its 11 kW.
    assert env.results().summary["peak_import_kw"] == pytest.approx(11)


def test_an_episode_begins_from_the_measured_states():
    names = [f"fleet1-{number}" for number in range(1, 7)]
    readings = pd.DataFrame({"time": "2025-01-07 02:00", "vehicle": names, "soc": 0.3})
    env = gymnasium.make(ID, scenario=homes(measured={"file": readings})).unwrapped
    observation, _ = env.reset(seed=1)
    assert observation[env.fields["energy_kwh"]] == pytest.approx([0.3 * 60] * 6)


def test_gymnasium_accepts_the_environment():
    from gymnasium.utils.env_checker import check_env

    check_env(gymnasium.make(ID, scenario=homes()).unwrapped, skip_render_check=True)


def test_the_reward_is_minus_the_bill_and_the_regret_its_excess_over_the_optimum():
    env = gymnasium.make(ID, scenario=one_car()).unwrapped
    assert total(env, [1, 0.5, 0, 0]) == pytest.approx(-3.5)
    env.reset()  # as learning libraries do by themselves
    assert env.results().summary["cost_total"] == pytest.approx(3.5)
    assert env.optimal().summary["cost_total"] == pytest.approx(2)  # 10 kWh at 0.1, and 5 at 0.2
    assert env.regret() == pytest.approx(1.5)


def test_the_default_penalties_rank_limits_above_drivers_and_drivers_above_cost():
    grid = {"max_import_kw": 3, "demand_charge_per_kw": 100}
    env = gymnasium.make(ID, scenario=one_car(grid))
    within, idle, beyond = (total(env, s) for s in ([0.3] * 4, [0] * 4, [0.3, 0.6, 0.3, 0.3]))
    assert within > idle
    assert within > beyond


def test_given_penalties_are_charged_as_documented():
    options = {"unmet_penalty": 2, "violation_penalty": 7}
    env = gymnasium.make(ID, scenario=one_car({"max_import_kw": 8}), **options)
    assert total(env, [0, 1, 0, 0]) == pytest.approx(-(1 + 2 * 5 + 7 * 10 / 8))


def test_the_observation_shows_the_request_and_forecasts_of_a_fixed_length():
    env = gymnasium.make(ID, scenario=one_car(), forecast_steps=3).unwrapped
    observation = episode(env, [[0], [1]])[-1][0]
    expected = {"energy_kwh": [20], "needed_kwh": [5], "hours_left": [2], "max_charge_kw": [10]}
    expected |= {"import_kw": [10], "peak_kw": [10], "import_price": [0.2, 0.4, 0.4]}
    for name, values in expected.items():
        assert observation[env.fields[name]].tolist() == pytest.approx(values), name


def test_each_reset_draws_a_new_fleet_that_its_seed_repeats():
    env = gymnasium.make(ID, scenario=homes()).unwrapped

    def arrivals(seed):
        env.reset(seed=seed)
        return env.scenario.fleet.sessions.arrival_h.tolist()

    first, second = arrivals(1), arrivals(None)
    loaded = load_scenario(homes(), {"seed": env.scenario.seed})
    assert first != second == loaded.fleet.sessions.arrival_h.tolist()
    assert arrivals(1) == first


FEEDER = {"network": "case33bw", "load_scale": 0.55, "vm_min_pu": 0.9535}
DEPOT = [{"name": "yard", "points": 2, "swap_minutes": 10, "max_kw": 15}]
FUSED = [{"name": "yard", "max_current_a": 32}]
CASES = {
    "feeder": (homes(FEEDER, {"bus": 17, "power_factor": 0.9}), True),
    "station": (homes(fleet={"station": "yard"}, station=DEPOT), True),
    "amperes": (homes(fleet={"station": "yard", "phases": 1}, station=FUSED), True),
    "errors": (homes(load=[{"power_kw": 5}], forecast={"load": {"error": 0.2}}), True),
    "storage": (homes(storage=[{"capacity_kwh": 20, "max_charge_kw": 5}]), False),
}


@pytest.mark.parametrize("name", [pytest.param("feeder", marks=pytest.mark.slow), *list(CASES)[1:]])
def test_single_and_vector_episodes_agree_with_their_results_and_with_mosaik(name):
    document, is_batched = CASES[name]
    vector = gymnasium.make_vec(ID, num_envs=3, scenario=document)
    single = gymnasium.make(ID, scenario=document).unwrapped
    assert vector.is_batched == is_batched
    actions = np.random.default_rng(0).uniform(-0.6, 1, (12, 3, 6))
    together, alone = episode(vector, actions, 5), episode(single, actions[:, 2], 7)
    for many, one in zip(together, alone, strict=True):
        assert many[0][2] == pytest.approx(one[0], rel=1e-5, abs=1e-5)
        assert (many[1][2], many[2][2]) == (pytest.approx(one[1]), one[2])
    results = vector.results(2)
    for key, part in {
        "cost_total": "cost",
        "ev_unmet_kwh": "unmet_kwh",
        "violating_steps": "violated",
    }.items():
        assert sum(step[4][part][2] for step in together) == pytest.approx(results.summary[key])
    if name == "feeder":
        assert 0 < results.summary["violating_steps"] < 12
        replayed = run(single.scenario, schedule=results.schedule)
        assert replayed.steps.vm_min_pu.tolist() == pytest.approx(results.steps.vm_min_pu.tolist())


def test_the_vector_environment_resets_in_the_step_after_the_end():
    env = gymnasium.make_vec(ID, num_envs=2, scenario=one_car())
    first, _ = env.reset(seed=0)
    steps = [env.step([[1], [share]]) for share in (0, 1, 0.5, 0, 0)]
    assert [step[2].all() for step in steps] == [False, False, False, True, False]
    assert np.array_equal(steps[-1][0], first)
    assert env.regret(1) == pytest.approx(0, abs=1e-6)


def test_draining_a_battery_by_the_end_does_not_beat_the_optimum():
    env = gymnasium.make(ID, scenario=homes({"export_price": 0.09})).unwrapped
    episode(env, [np.ones(6)] * 10 + [-np.ones(6)] * 2)
    assert env.regret() > 0


def test_bad_input_is_refused_with_its_remedy():
    env = gymnasium.make(ID, scenario=one_car()).unwrapped
    env.reset()
    for call, message in [
        (lambda: env.step([np.nan]), "no NaN"),
        (lambda: env.step([1, 1]), r"shape \(1,\)"),
        (env.results, "No episode has ended"),
        (lambda: gymnasium.make(ID, scenario=one_car(cyclic=True)), "time.cyclic = false"),
        (lambda: gymnasium.make(ID, scenario=one_car(fleet={"strategy": "even"})), "no vehicle"),
        (lambda: gymnasium.make(ID, scenario=one_car(), unmet_penalty=-1), "unmet_penalty"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
