"""A day that begins when few vehicles are parked still holds a whole day's charging."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mosaik_ev import run

PRICES = {"default": 0.3, "periods": [{"start": "02:00", "end": "03:00", "value": 0.1}]}
NOON, MORNING = "2025-01-15 12:00", "2025-01-15 07:00"
LONG_VISITS = {"pattern": "visits", "stay_hours": {"min": 4, "max": 20}}


class Late:
    def decide(self, seen):
        return seen.urgent_kw


@pytest.fixture
def homes(make_scenario):
    def make(start, hours=24, run_in=True, vehicles=300, generate=(), **cars):
        return make_scenario(
            time={"start": f"{pd.Timestamp(start):%Y-%m-%d %H:%M}", "hours": hours},
            grid={"import_price": PRICES},
            fleet={"generate": {"vehicles": vehicles, **dict(generate)}, **cars},
            dispatch={"run_in": run_in},
        )

    return make


def day_and_middle_kw(homes, strategy, start, **fleet):
    longer = homes(pd.Timestamp(start) - pd.Timedelta(days=6), 10 * 24, run_in=False, **fleet)
    day = run(homes(start, **fleet), strategy, recheck=False)
    assert (day.passed, day.summary["given_up"]) == (True, [])
    middle_kw = run(longer, strategy, recheck=False).steps.ev_kw.to_numpy()[144:168]
    return day.steps.ev_kw.to_numpy(), middle_kw


@pytest.mark.parametrize(
    ("strategy", "start"),
    [("even", NOON), ("cheapest", MORNING), pytest.param(Late, NOON, marks=pytest.mark.slow)],
)
def test_a_rule_charges_the_cars_that_stay_at_home_as_in_a_longer_run(homes, strategy, start):
    day_kw, middle_kw = day_and_middle_kw(homes, strategy, start, vehicles=30)
    assert np.abs(day_kw - middle_kw).sum() <= 0.001 * middle_kw.sum()


@pytest.mark.slow
@pytest.mark.parametrize("generate", [{}, LONG_VISITS])
@pytest.mark.parametrize("start", [NOON, MORNING])
def test_an_optimiser_charges_a_whole_days_energy(homes, start, generate):
    day_kw, middle_kw = day_and_middle_kw(homes, "optimal", start, generate=generate)
    # About 50 cars are parked at each end, and which they are moves the sum by some 2%.
    assert day_kw.sum() == pytest.approx(middle_kw.sum(), rel=0.04)


@pytest.mark.slow
def test_a_plan_from_midnight_until_noon_holds_both_of_its_nights(homes):
    habits = {"arrival_hour": 18, "departure_hour": 6, "distance_km": 50, "stay_home_share": 0}
    cars = {"generate": habits, "kwh_per_km": 0.2, "charge_efficiency": 1}
    summary = run(homes("2025-01-15 00:00", 36, vehicles=10, **cars), "optimal").summary
    assert summary["ev_energy_kwh"] == pytest.approx(2 * 10 * 10, abs=0.01)


@pytest.mark.slow
def test_a_rolling_day_from_noon_costs_what_it_does_in_a_longer_run(make_scenario):
    def cost(start, hours):
        grid = {"import_price": PRICES, "max_import_kw": 60}
        time, fleet = {"start": start, "hours": hours}, {"generate": {"vehicles": 15}}
        return run(make_scenario(time=time, grid=grid, fleet=fleet), "rolling").steps.cost

    assert cost(NOON, 24).sum() == pytest.approx(
        cost("2025-01-12 12:00", 120)[72:96].sum(), rel=0.02
    )


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_a_night_that_is_nearly_over_is_complete_at_both_ends(homes, strategy):
    habits = {"arrival_hour": 18, "departure_hour": 6, "distance_km": 60, "stay_home_share": 0}
    cars = {"max_charge_kw": 12, "kwh_per_km": 0.2, "charge_efficiency": 1}
    scenario = homes("2025-01-15 04:00", vehicles=2, generate=habits, **cars)
    results = run(scenario, strategy, recheck=False)
    # Each car's 12 kWh at 02:00, and not just the ten twelfths that have passed at 04:00.
    assert_allclose(results.steps.ev_kw, [24 * (hour == 22) for hour in range(24)], atol=0.01)


@pytest.mark.parametrize("strategy", ["optimal", "cheapest"])
def test_a_day_from_noon_replays_to_the_same_figures(homes, strategy, tmp_path):
    scenario = homes(NOON, vehicles=30, taper_soc=0.7, ready_minutes=30)
    planned = run(scenario, strategy, out=tmp_path, report=False).summary
    replayed = run(scenario, schedule=tmp_path / "schedule.csv").summary
    assert (planned["verdict"], replayed["verdict"]) == ("pass", "pass")
    for key in ("cost_total", "stored_change_kwh"):
        assert replayed[key] == pytest.approx(planned[key], abs=0.01)


@pytest.mark.parametrize(("start", "hours"), [("02:00", 48), ("04:00", 24), ("00:00", 72)])
def test_the_last_night_keeps_its_hours_after_the_horizon(make_scenario, start, hours):
    habits = {"arrival_hour": 18, "departure_hour": 6, "distance_km": 60, "stay_home_share": 0}
    cars = {"max_charge_kw": 12, "kwh_per_km": 0.2, "charge_efficiency": 1}
    scenario = make_scenario(
        time={"start": f"2025-01-15 {start}", "hours": hours},
        grid={"import_price": PRICES, "max_import_kw": 2.05},
        fleet={"generate": {"vehicles": 2, **habits}, **cars},
    )
    results = run(scenario, "optimal", recheck=False)
    # Two cars take 12 kWh each in twelve hours, which needs 2 kW all night.
    assert (results.passed, results.summary["given_up"]) == (True, [])
    assert results.summary["ev_energy_kwh"] == pytest.approx(hours, rel=0.03)


def test_an_optimiser_need_not_end_ahead_if_it_did_not_begin_ahead(homes):
    # Visitors come on this day only, and a third of them stay until after midnight.
    hours = {"stay_hours": {"min": 4, "max": 12}, "arrival_hour": {"min": 0, "max": 20}}
    fleet = {"vehicles": 40, "generate": {"pattern": "visits", "days": ["wed"]} | hours}
    with_ends, as_loaded = (
        run(homes("2025-01-15", run_in=run_in, **fleet), "optimal", recheck=False).summary
        for run_in in (True, False)
    )
    assert with_ends["ev_energy_kwh"] == pytest.approx(as_loaded["ev_energy_kwh"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["off_peak", "cheapest"])
def test_cars_that_skip_nights_and_park_by_day_charge_as_in_a_longer_run(homes, strategy):
    fleet = {"vehicles": 300, "generate": {"charge_share": 0.4, "daytime_parked_share": 0.8}}
    longer = homes(pd.Timestamp(NOON) - pd.Timedelta(days=20), 36 * 24, run_in=False, **fleet)
    day, middle = (run(each, strategy, recheck=False) for each in (homes(NOON, **fleet), longer))
    assert day.passed
    assert day.steps.ev_kw.sum() == pytest.approx(middle.steps.ev_kw[480:504].sum(), rel=0.02)
