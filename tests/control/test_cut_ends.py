"""Where no run-in is made, the horizon's ends still cause no false peak, shortage or pass."""

import mosaik
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mosaik_ev import add_scenario, pareto, run
from mosaik_ev.env import ChargingEnv
from mosaik_ev.scenario.loading import vary
from tests.simulators.test_neighbours import NEEDS, start

PRICES = {"default": 0.3, "periods": [{"start": "02:00", "end": "03:00", "value": 0.1}]}
NIGHTLY = {"arrival_hour": 18, "departure_hour": 6, "distance_km": 60, "stay_home_share": 0}
CARS = {"max_charge_kw": 12, "kwh_per_km": 0.2, "charge_efficiency": 1}
NOON = pd.Timestamp("2025-01-15 12:00")


class Late:
    def decide(self, seen):
        return seen.urgent_kw


class Timer:
    def decide(self, seen):
        return seen.needed_kwh * (seen.time.hour == 2)


@pytest.fixture
def homes(make_scenario):
    def make(first=NOON, hours=24, run_in=True, seed=0, vehicles=150, **generate):
        return make_scenario(
            time={"start": f"{first:%Y-%m-%d %H:%M}", "hours": hours},
            seed=seed,
            grid={"import_price": PRICES},
            fleet={"generate": {"vehicles": vehicles, **generate}, **CARS},
            dispatch={"run_in": run_in},
        )

    return make


@pytest.mark.parametrize(
    ("strategy", "hour", "days"),
    [
        *(pytest.param(s, 2, 60, marks=pytest.mark.slow) for s in (Timer, "off_peak", "optimal")),
        pytest.param("cheapest", 2, 30, marks=pytest.mark.slow),
        *(pytest.param(Late, 5, days, marks=pytest.mark.exhaustive) for days in (30, 60)),
    ],
)
def test_the_last_evening_of_months_is_like_any_other(homes, days, strategy, hour):
    street = homes(pd.Timestamp("2025-01-08"), 24 * days, vehicles=2, **NIGHTLY)
    timer = {"dispatch.off_peak_hour": 2, "dispatch.off_peak_spread_hours": 0}
    results = run(vary(street, timer), strategy, recheck=False)
    power_kw = results.steps.ev_kw.to_numpy().reshape(days, 24)
    assert results.passed
    # A horizon this long has no run-in, so its first night was charged uncontrolled.
    nights = power_kw[1:] if days == 60 else power_kw
    assert_allclose(nights, np.tile(24 * (np.arange(24) == hour), (len(nights), 1)), atol=0.01)


POLICIES = {
    "at once": lambda need_kwh, left_h: need_kwh,
    "evenly": lambda need_kwh, left_h: need_kwh / left_h.clip(1),
    "late": lambda need_kwh, left_h: need_kwh - 12 * (left_h - 2).clip(0),
}


def episode(scenario, policy):
    env = ChargingEnv(scenario)
    seen, is_over = env.reset(seed=0)[0], False
    while not is_over:
        need_kwh, left_h, most_kw, present = (
            seen[env.fields[name]].astype(float)
            for name in ("needed_kwh", "hours_left", "max_charge_kw", "present")
        )
        assert (left_h[present > 0] > 0).all()
        shares = POLICIES[policy](need_kwh + 1e-4, left_h) / most_kw.clip(1e-9)
        seen, _, is_over, _, _ = env.step(shares.clip(0, 1))
    return env.results()


@pytest.mark.parametrize(
    ("policy", "generate"),
    [
        ("late", {}),
        pytest.param("at once", {}, marks=pytest.mark.slow),
        pytest.param("evenly", {}, marks=pytest.mark.slow),
        pytest.param("late", {"daytime_parked_share": 0.8}, marks=pytest.mark.slow),
    ],
)
def test_an_episode_from_noon_holds_a_whole_days_energy(homes, policy, generate):
    at_once = episode(homes(run_in=False, **generate), "at once").summary["ev_energy_kwh"]
    results = episode(homes(**generate), policy)
    # The cars that arrive in the last two hours or so are not due, and that is under 4% of all.
    assert results.summary["ev_energy_kwh"] == pytest.approx(at_once, rel=0.04)
    assert results.summary["ev_unmet_kwh"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("hours", [20, 24, 72])
def test_an_outside_controller_meets_the_cars_that_stay_at_home(homes, hours):
    scenario = homes(hours=hours, vehicles=12, **NIGHTLY | {"stay_home_share": 0.2})
    with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
        ev = add_scenario(world, scenario, "external")
        for name in ev.vehicles:
            _, controller = start(world, lambda _, car: car["P_urgent[MW]"], 3600)
            world.connect(ev.requests[name], controller, *NEEDS)
            world.connect(controller, ev.vehicles[name], ("out", "P_set[MW]"))
        results = ev.run()
    steps, sessions = results.steps, scenario.fleet.sessions
    assert results.passed
    assert_allclose(steps.ev_kw[steps.time.dt.hour != 5], 0, atol=0.01)
    # In one night, each car that comes home charges its 12 kWh. Of several, each that leaves does.
    comes_home, stays = sessions.arrival_h > 0, sessions.departure_h > hours
    assert (comes_home & stays).any()
    cars = (comes_home & ~stays if hours == 72 else comes_home).sum()
    assert results.summary["ev_energy_kwh"] == pytest.approx(12 * cars, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_optimiser_from_noon_charges_as_much_as_uncontrolled(homes, seed):
    scenario = homes(seed=seed, vehicles=60)
    planned, at_once = (run(scenario, s, recheck=False) for s in ("optimal", "uncontrolled"))
    assert planned.summary["ev_energy_kwh"] == pytest.approx(
        at_once.summary["ev_energy_kwh"], rel=0.015
    )


def test_a_schedule_defers_only_the_energy_that_it_states(homes):
    scenario = homes(pd.Timestamp("2025-01-08"), vehicles=2, **NIGHTLY)
    table = run(scenario, "cheapest", recheck=False).schedule
    # By midnight, half of each car's night and so half of its 12 kWh would be due.
    assert table.deferred_kwh.sum() == pytest.approx(12, abs=0.01)
    assert run(scenario, schedule=table, recheck=False).passed
    for changed, unmet_kwh in (
        (table.drop(columns="deferred_kwh"), 12),
        (table.assign(deferred_kwh=table.deferred_kwh / 3), 8),
    ):
        summary = run(scenario, schedule=changed, recheck=False).summary
        assert summary["ev_unmet_kwh"] == pytest.approx(unmet_kwh, abs=0.01)


def test_a_schedule_from_noon_cannot_drop_the_cars_that_stay_at_home(homes):
    table = run(homes(), "uncontrolled", recheck=False).schedule
    stays = table.session.isin(table.session[table.time == table.time.max()])
    table = table.assign(power_kw=table.power_kw * ~stays)
    checked, as_loaded = (
        run(homes(run_in=run_in), schedule=table.drop(columns="soc"), recheck=False).summary
        for run_in in (True, False)
    )
    assert checked["ev_unmet_kwh"] == pytest.approx(as_loaded["ev_unmet_kwh"]) != 0


def test_a_schedule_cannot_defer_what_is_too_late_afterwards(homes):
    scenario = homes(pd.Timestamp("2025-01-08 05:30"), vehicles=2, **NIGHTLY)
    table = run(scenario, "uncontrolled", recheck=False).schedule
    idle = table.drop(columns="soc").assign(power_kw=0.0, deferred_kwh=100.0)
    # The last half hour gives each car 6 of its 12 kWh.
    assert run(scenario, schedule=idle).summary["ev_unmet_kwh"] == pytest.approx(12, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"points": 2}, {"method": "nsga2", "population": 8, "generations": 3}]
)
def test_a_front_that_cannot_be_cyclic_holds_a_whole_nights_energy(homes, settings):
    scenario = homes(hours=22, vehicles=20, **NIGHTLY | {"stay_home_share": 0.2})
    runs = pareto(scenario, objectives=["cost", "peak"], **settings)["runs"]
    comes_home = (scenario.fleet.sessions.arrival_h > 0).sum()
    assert_allclose(runs.ev_energy_kwh, 12 * comes_home, atol=0.01)


def nightly(make_scenario, start, hours, **fleet):
    return make_scenario(
        time={"start": f"2025-01-08 {start}", "hours": hours},
        grid={"import_price": PRICES},
        fleet={"generate": {"vehicles": 2, **NIGHTLY}, **CARS, **fleet},
    )


@pytest.mark.parametrize(("start", "hours"), [("04:00", 24), ("22:00", 5)])
@pytest.mark.parametrize("strategy", [Late, "even"])
def test_a_cut_night_ends_at_its_ready_by_time(make_scenario, strategy, start, hours):
    results = run(nightly(make_scenario, start, hours, ready_minutes=120), strategy, recheck=False)
    hour = results.steps.time.dt.hour
    # The two cars need 24 kWh between 18:00 and 04:00.
    expected_kw = 24 * (hour == 3) if strategy is Late else 2.4 * ((hour >= 18) | (hour < 4))
    assert results.passed
    assert_allclose(results.steps.ev_kw, expected_kw, atol=0.01)


def test_a_schedule_cannot_defer_past_the_ready_by_time(make_scenario):
    scenario = nightly(make_scenario, "04:00", 24, ready_minutes=120)
    table = run(scenario, "uncontrolled", recheck=False).schedule
    idle = table.drop(columns="soc").assign(power_kw=0.0, deferred_kwh=100.0)
    assert run(scenario, schedule=idle).summary["ev_unmet_kwh"] == pytest.approx(24, abs=0.01)


def test_a_cut_night_leaves_a_tapering_charger_its_time(make_scenario):
    scenario = nightly(make_scenario, "04:00", 24, taper_soc=0.5)
    results = run(scenario, Late, recheck=False)
    # The day from 04:00 holds the end of one night and the rest of the next.
    assert results.summary["ev_energy_kwh"] == pytest.approx(24, abs=0.01)
    assert results.passed and run(scenario, schedule=results.schedule).passed


def test_a_schedule_defers_only_what_a_tapering_charger_can_make_up(make_scenario):
    far = {"vehicles": 1, **NIGHTLY, "distance_km": 200}
    scenario = nightly(make_scenario, "02:00", 24, taper_soc=0.8, generate=far)
    table = run(scenario, "uncontrolled", recheck=False).schedule
    idle = table.assign(power_kw=0.0, deferred_kwh=100.0)  # it begins full
    # The last 12 kWh taper from 12 to 1.2 kW. The rest of the four hours is at 12 kW.
    tapering_h = 12 * np.log(10) / (12 - 1.2)
    expected_kwh = 40 - 12 - 12 * (4 - tapering_h)
    results = run(scenario, schedule=idle, recheck=False)
    assert results.summary["ev_unmet_kwh"] == pytest.approx(expected_kwh, abs=0.01)


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal"])
@pytest.mark.parametrize("cyclic", [False, True])
def test_a_drawn_visit_that_is_too_short_to_be_ready_is_no_failure(make_scenario, strategy, cyclic):
    visit = {"pattern": "visits", "arrival_hour": 18, "stay_hours": 1, "stay_home_share": 0}
    scenario = make_scenario(
        time={"start": "2025-01-08 12:00", "hours": 24, "cyclic": cyclic},
        fleet={"generate": {"vehicles": 1, "distance_km": 60, **visit}, "ready_minutes": 30} | CARS,
    )
    results = run(scenario, strategy, recheck=False)
    # Half an hour gives 6 of the 12 kWh, whatever the strategy and the network.
    assert results.summary["ev_unreachable_kwh"] == pytest.approx(6, abs=0.01)
    assert (results.passed, results.summary["given_up"]) == (True, [])


def test_a_logged_session_is_cut_by_its_time_to_charge(make_scenario):
    night = {"arrival": "2025-01-07 18:00", "departure": "2025-01-08 06:00", "energy_kwh": 20}
    for first, required_kwh in (("2025-01-08 05:00", 0), ("2025-01-08 03:00", 2)):
        scenario = make_scenario(
            time={"start": first, "hours": 6}, sessions=[night], fleet={"ready_minutes": 120}
        )
        results = run(scenario, "optimal", recheck=False)
        assert results.passed
        sessions = scenario.fleet.sessions
        assert sessions.target_kwh - sessions.start_kwh == pytest.approx(required_kwh)


def test_a_schedule_without_its_idle_rows_keeps_its_start(make_scenario):
    scenario = nightly(make_scenario, "00:00", 12)
    table = run(scenario, "cheapest", recheck=False).schedule
    results = run(scenario, schedule=table[table.power_kw > 0], recheck=False)
    assert (results.passed, results.summary["warnings"]) == (True, [])
    assert_allclose(results.steps.ev_kw, 24 * (np.arange(12) == 2), atol=0.01)


def test_drivers_who_leave_early_replay_to_the_same_shortfall(make_scenario):
    drawn = {"vehicles": 3, "pattern": "depot", "charge_share": 0.5, "daytime_parked_share": 0.8}
    cars = {"taper_soc": 0.6, "ready_minutes": 120, "departure_error_hours": 0.7, "soc_target": 0.8}
    scenario = make_scenario(
        time={"start": "2025-03-30 07:00", "hours": 2},
        seed=315,
        fleet={"name": "a", "generate": drawn, **cars},
    )
    results = run(scenario, "off_peak", recheck=False)
    replayed = run(scenario, schedule=results.schedule, recheck=False)
    assert_allclose(replayed.sessions.unmet_kwh, results.sessions.unmet_kwh, atol=1e-3)


def test_a_cut_night_does_not_wait_for_hours_that_are_dimmed(make_scenario):
    dimmed = {"dimming": {"floor_kw": 1, "windows": [["04:00", "08:00"]]}}
    results = run(vary(nightly(make_scenario, "04:00", 24), dimmed), Late, recheck=False)
    # Each car can take 2 of its 12 kWh from 04:00 on, so it needs the other 10 in the hour before.
    assert_allclose(results.steps.ev_kw, [2, 2, *[0] * 21, 20], atol=0.01)
    assert results.passed


def test_a_strategy_on_an_episodes_draw_has_the_episodes_start_and_end(homes):
    env = ChargingEnv(homes(vehicles=30, **NIGHTLY | {"stay_home_share": 0.2}))
    env.reset(seed=0)
    comes_home = (env.scenario.fleet.sessions.arrival_h > 0).sum()
    for strategy in ("even", "optimal"):
        summary = run(env.scenario, strategy, recheck=False).summary
        assert summary["ev_energy_kwh"] == pytest.approx(12 * comes_home, abs=0.01)
