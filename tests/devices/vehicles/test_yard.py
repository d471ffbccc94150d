"""The ready-by margin, and the limit on swaps at once."""

import numpy as np
import pandas as pd
import pytest

import mosaik_ev


def hours(results, column):
    return (results.sessions[column] - results.steps.time[0]).dt.total_seconds().to_numpy() / 3600


@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_a_car_is_ready_before_it_leaves(make_scenario, path):
    scenario = make_scenario(
        sessions=[{"energy_kwh": 12}],
        fleet={"ready_minutes": 30},
        grid={"import_price": [0.4, 0.3, 0.2, 0.1]},
        dispatch={"path": path},
    )
    results = mosaik_ev.run(scenario)
    assert results.steps.ev_kw.tolist() == pytest.approx([0, 0, 7, 5], abs=0.01)
    assert (hours(results, "charging_until"), hours(results, "unplugged")) == (3.5, 4)


@pytest.mark.parametrize("strategy", ["rolling", "even", "off_peak", "cheapest", "least_laxity"])
def test_every_strategy_meets_the_margin(make_scenario, strategy):
    grid = {"import_price": [0.4, 0.3, 0.2, 0.1]}
    scenario = make_scenario(sessions=[{"energy_kwh": 22}], fleet={"ready_minutes": 90}, grid=grid)
    results = mosaik_ev.run(scenario, strategy)
    assert results.steps.ev_kw[:3].sum() == pytest.approx(22)


def test_energy_that_the_margin_costs_is_a_failure(make_scenario):
    results = mosaik_ev.run(
        make_scenario(sessions=[{"energy_kwh": 38}], fleet={"ready_minutes": 30})
    )
    assert results.summary["failures"] == ["unmet_energy"]
    assert results.sessions.reason[0] == "its charging ended at the ready-by time"
    assert results.summary["ev_unmet_kwh"] == pytest.approx(3)


def test_a_stop_that_the_margin_shortens_is_made_up_for_before(make_scenario):
    trips = [{"departure": 2, "arrival": 2.5}, {"departure": 3, "arrival": 3.5}]
    fleet = {"ready_minutes": 30, "soc_initial": 0.1}
    results = mosaik_ev.run(make_scenario(trips=trips, fleet=fleet))
    assert results.sessions.energy_kwh.tolist() == pytest.approx([15, 0, 5])


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_one_person_swaps_one_vehicle_after_another(make_scenario, step_minutes):
    scenario = make_scenario(
        sessions=[{"energy_kwh": 8}] * 6,
        fleet={"station": "yard"},
        station=[{"name": "yard", "points": 3, "swap_minutes": 18, "swaps_at_once": 1}],
        time={"step_minutes": step_minutes},
    )
    results = mosaik_ev.run(scenario, "uncontrolled")
    assert hours(results, "plugged") == pytest.approx([0, 0, 0, 1.1, 1.4, 1.7], abs=1e-3)
    assert sorted(results.sessions.point) == [1, 1, 2, 2, 3, 3]
    assert mosaik_ev.run(scenario, "optimal").passed


@pytest.mark.slow
def test_the_depot_can_be_run_by_two_people_with_every_bus_ready_in_time():
    yard = {"fleet.ready_minutes": 30, "station.swaps_at_once": 2}
    results = mosaik_ev.run(mosaik_ev.load_scenario("depot", yard))
    assert results.lasts
    ends_h, leaves_h = hours(results, "unplugged"), hours(results, "departure")
    assert np.diff(ends_h := np.sort(ends_h[ends_h < leaves_h])).size > 15
    assert (ends_h[2:] - ends_h[:-2]).min() >= 10 / 60 - 1e-3
    rows = results.schedule.query("power_kw > 1e-6").merge(results.sessions, on="session")
    assert (rows.departure - rows.time > pd.Timedelta(minutes=30)).all()
