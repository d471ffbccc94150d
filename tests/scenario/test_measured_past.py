"""A run that resumes from the states of a whole run gives that run's remaining steps."""

import numpy as np
import pandas as pd
import pytest

import mosaik_ev
from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.log import Log
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.studies.fleet_size import resized, without_vehicles

HOURS = 52
CAR = {"vehicle": "car", "soc_arrival": 0.2, "soc_target": 0.5}
NO_TIES = {"wear_cost_per_kw2_hour": 1e-3}  # a strictly convex cost has only one best plan


def varying(seed, low, high, count=HOURS):
    return np.random.default_rng(seed).uniform(low, high, count).round(3).tolist()


def resumed(scenario, step, soc):
    table = pd.DataFrame({"time": scenario.clock.time_of(step), "vehicle": soc.keys()})
    return mosaik_ev.load_scenario(scenario, {"measured.file": table.assign(soc=soc.values())})


def assert_goes_on(scenario, strategy, step):
    whole = mosaik_ev.run(scenario, strategy, recheck=False)
    time = whole.steps.time[step]
    rows = whole.schedule[whole.schedule.time < time].merge(
        whole.sessions[["session", "departure"]], on="session"
    )
    soc = dict(rows[rows.departure > time].groupby("vehicle").soc.last())
    rest = mosaik_ev.run(resumed(scenario, step, soc), strategy, recheck=False)
    assert list(rest.steps.ev_kw) == pytest.approx(list(whole.steps.ev_kw[step:]), abs=0.02)


@pytest.mark.parametrize("step", [5, 30])
@pytest.mark.parametrize(
    "method",
    [
        {"error": 0.3, "correlation_hours": 4},
        {"method": "persistence"},
        {"method": "similar_days"},
        {"history": varying(0, 1, 2, 24)},
        {"series": varying(0, 1, 2)},
    ],
)
def test_forecasts_go_on_as_in_the_whole_run(make_scenario, method, step):
    scenario = make_scenario(
        time={"hours": HOURS},
        sessions=[CAR],
        grid={"import_price": varying(1, 0.2, 0.4), "export_price": varying(2, 0, 0.1)},
        load=[{"power_kw": varying(seed, 1, 9), "critical_share": seed / 4} for seed in (3, 4)],
        renewable=[{"power_kw": varying(seed, 0, 5)} for seed in (5, 6)],
        heat_pump=[{"heat_kw": varying(7, 0, 6), "max_kw": 3, "cop": 3}],
        dispatch={"ride_through_hours": 3},
        forecast=dict.fromkeys(("load", "renewables", "import_price", "export_price"), method),
    )

    def forecasts(scenario, first):
        steps = range(first, scenario.clock.steps)
        local = window(scenario, State.initial(scenario), steps)
        seen = Forecaster(scenario, Log.of(scenario)).forecast_window(local, steps)
        tables = [getattr(k, name) for k, _ in seen.units.present for name in k.forecast.values()]
        prices = seen.prices.import_price, seen.prices.export_price
        after = local.load_after.p_kw, seen.load_after.p_kw
        return np.concatenate([seen.loads.factors, *tables, *prices, *after], axis=None)

    rest = resumed(scenario, step, {"car": 0.3})
    for later in (0, 1, HOURS - step - 1):
        assert forecasts(rest, later) == pytest.approx(forecasts(scenario, step + later))


def test_the_ride_through_at_the_end_is_for_the_start_of_the_whole_horizon(make_scenario):
    """The battery must end with the 9 kWh of the first hour, although that hour is over."""
    battery = {"name": "battery", "capacity_kwh": 20, "max_charge_kw": 10, "soc_initial": 0.2}
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0}
    scenario = make_scenario(
        grid={"import_price": [0.3, 0.1, 0.2, 0.4]},
        load=[{"power_kw": [9, 1, 1, 1], "critical_share": 1}],
        storage=[battery | lossless | {"forms_grid": True}],
        dispatch={"ride_through_hours": 1},
    )
    rest = mosaik_ev.run(resumed(scenario, 2, {"battery": 0.2}), "optimal", recheck=False)
    assert rest.devices.soc.iloc[-1] == pytest.approx(0.45)


@pytest.fixture
def car_park(make_scenario):
    """Visitors compete with parked cars for a connection of two chargers' power."""
    random = np.random.default_rng(1)
    arrival = np.r_[0, 0, random.uniform(1, 30, 14)].round(1)
    departure = arrival + np.r_[20, 31, random.uniform(2, 9, 14)].round(1)
    target = random.uniform(0.5, 0.9, 16).round(2)
    return make_scenario(
        time={"hours": 32},
        fleet=NO_TIES,
        grid={"import_price": varying(1, 0.1, 0.4, 32), "max_import_kw": 20},
        sessions=[
            {"arrival": came, "departure": left, "soc_arrival": 0.3, "soc_target": soc}
            for came, left, soc in zip(arrival, departure, target, strict=True)
        ],
    )


@pytest.mark.slow
@pytest.mark.parametrize("step", [9, 25])
@pytest.mark.parametrize(
    "changes",
    [
        {"forecast.arrivals": "recent", "forecast.risk": 1},
        {"forecast.risk": 0.2},
        {"forecast.import_price.error": 0.5, "forecast.risk": 1},
    ],
)
def test_rolling_goes_on_with_a_log(car_park, changes, step):
    assert_goes_on(mosaik_ev.load_scenario(car_park, changes), "rolling", step)


@pytest.mark.slow
def test_rolling_goes_on_with_a_generated_fleet(make_scenario):
    scenario = make_scenario(
        time={"start": "2025-01-15 12:00", "hours": 48},
        grid={"import_price": varying(1, 0.1, 0.4, 48), "max_import_kw": 15},
        fleet={"generate": {"vehicles": 8}} | NO_TIES,
        forecast={"arrivals": "recent"},
    )
    assert_goes_on(scenario, "rolling", 14)


class CheapestHour:
    def decide(self, seen):
        is_cheapest = seen.import_price[0] <= seen.import_price.min()
        return np.maximum(seen.urgent_kw, seen.needed_kwh * is_cheapest)


def test_a_users_strategy_still_sees_the_night_after_the_horizon(make_scenario):
    nightly = {"vehicles": 3, "arrival_hour": 17, "departure_hour": 7, "stay_home_share": 0}
    night = [{"start": "02:00", "end": "03:00", "value": 0.1}]
    scenario = make_scenario(
        time={"hours": 24},
        grid={"import_price": {"default": 0.3, "periods": night}},
        fleet={"generate": nightly},
    )
    assert_goes_on(scenario, CheapestHour, 20)


@pytest.mark.parametrize("step", [1, 2, 5])
def test_pulsed_chargers_go_on_in_their_rhythm(make_scenario, step):
    cars = [{"vehicle": name, "soc_arrival": 0.1, "soc_target": 0.9} for name in "abcd"]
    scenario = make_scenario(
        time={"hours": 12},
        sessions=[car | {"departure": 12} for car in cars],
        fleet={"charger": "on_off"},
    )
    assert_goes_on(scenario, "even", step)


def test_a_study_that_changes_the_fleet_changes_its_past_too(make_scenario):
    scenario = make_scenario(sessions=[CAR], forecast={"arrivals": "recent"})
    rest = resumed(scenario, 2, {"car": 0.3})
    for changed, energy_kwh in ((resized(rest, {}, 0, 3), 30), (without_vehicles(rest), 0)):
        results = mosaik_ev.run(changed, "rolling", recheck=False)
        assert results.summary["ev_energy_kwh"] == pytest.approx(energy_kwh)
