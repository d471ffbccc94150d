"""Among equal plans, vehicles charge without a pause."""

from dataclasses import replace

import numpy as np
import pytest

import mosaik_ev
from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.devices.vehicles.fleet_run import done_kwh_of, simulate
from mosaik_ev.optimization.unbroken import unbroken


def starts(fleet, power_kw):
    runs, slots = power_kw > 1e-4, fleet.slots
    begins = runs & ~(np.roll(runs, 1) & (np.arange(len(runs)) > slots.first[slots.session]))
    return np.bincount(slots.session, begins)


def mended(scenario, power_kw):
    power_kw = np.array(power_kw, dtype=float)
    made = replace(plan(scenario), vehicle_kw=power_kw, import_kw=scenario.fleet.total_kw(power_kw))
    return unbroken(scenario, made).vehicle_kw


def test_two_cars_that_alternate_take_turns_instead(make_scenario):
    cars = [{"energy_kwh": 20}] * 2
    scenario = make_scenario(
        sessions=cars, grid={"import_price": [1, 2, 3, 4], "max_import_kw": 10}
    )
    power_kw = mended(scenario, [10, 0, 10, 0, 0, 10, 0, 10])
    assert power_kw == pytest.approx([10, 10, 0, 0, 0, 0, 10, 10])


@pytest.mark.parametrize(
    ("price", "expected_kw"), [([1, 1, 1, 1], [10, 10, 0, 0]), ([1, 2, 2, 1], [10, 0, 0, 10])]
)
def test_a_pause_closes_only_where_that_costs_nothing(make_scenario, price, expected_kw):
    scenario = make_scenario(sessions=[{"energy_kwh": 20}], grid={"import_price": price})
    assert mended(scenario, [10, 0, 0, 10]) == pytest.approx(expected_kw)


def test_no_exchange_takes_from_a_discharge(make_scenario):
    # Discharging 5 kW less and charging 5 kW less would leave the second car with other energies.
    scenario = make_scenario(
        sessions=[{"energy_kwh": 10}] * 2,
        fleet={"max_discharge_kw": 10},
        grid={"import_price": [1, 2, 3, 4]},
    )
    assert mended(scenario, [0, 5, 0, 5, 10, -8, 10, 10])[4:6] == pytest.approx([10, -8])


FLEETS = [
    {},
    {"min_power_kw": 4},
    {"taper_soc": 0.8},
    {"max_discharge_kw": 5},
    {"charger": "on_off"},
]


@pytest.mark.parametrize("fleet", FLEETS, ids=str)
def test_a_mended_plan_can_be_followed_and_has_the_same_cost_energy_and_limits(
    make_scenario, fleet
):
    rng = np.random.default_rng(len(str(fleet)))
    cars = [
        {"arrival": rng.uniform(0, 3), "departure": rng.uniform(8, 12), "soc_target": 1}
        for _ in range(8)
    ]
    price = np.repeat(rng.uniform(0.1, 0.4, 3), 4)
    scenario = make_scenario(
        sessions=cars,
        fleet=fleet | {"station": "yard", "soc_arrival": 0.1, "capacity_kwh": 70},
        station=[{"name": "yard", "max_kw": 40}],
        time={"hours": 12},
        grid={"import_price": price.tolist()},
    )
    own = scenario.fleet
    asked_kw = rng.choice([0, 0, 6, 10, 10, -3], len(own.slots)) * own.slots.share
    before = simulate(own, asked_kw)
    made = plan(
        mosaik_ev.load_scenario(scenario, {"fleet.charger": None, "fleet.min_power_kw": None})
    )
    made = replace(
        made, fleet=own, vehicle_kw=before.power_kw, import_kw=own.total_kw(before.power_kw)
    )
    power_kw = unbroken(scenario, made).vehicle_kw
    after = simulate(own, power_kw, done_kwh_of(own, power_kw))
    assert after.power_kw == pytest.approx(power_kw, abs=1e-6)
    assert after.departure_kwh == pytest.approx(before.departure_kwh)
    assert price @ own.total_kw(power_kw).clip(0) == pytest.approx(price @ made.import_kw.clip(0))
    assert own.total_kw(power_kw).max() <= made.import_kw.max() + 1e-9
    assert (starts(own, power_kw) <= starts(own, before.power_kw)).all()
    assert starts(own, power_kw).sum() < starts(own, before.power_kw).sum()


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_every_bus_of_the_depot_charges_once_a_session_at_the_solvers_cost(path):
    yard = {"station.points": 30, "station.swap_minutes": None, "dispatch.path": path}
    scenario = mosaik_ev.load_scenario("depot", yard)
    results = mosaik_ev.run(scenario)
    assert results.passed
    assert starts(scenario.fleet, results.recording.vehicle_kw).max() == 1
    assert results.summary["cost_total"] == pytest.approx(plan(scenario).report.objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_home_takes_over_the_floor_of_another_to_close_a_pause(make_scenario, seed):
    # Each car is a home of its own, so its least bill fills its cheapest hours in turn.
    rng, price = np.random.default_rng(seed), np.array([1, 1, 3, 2, 2, 1, 2, 3]) / 10
    most_kw = np.array([4.2, 4.2, 10, 4.2, 10, 10, 10, 10])
    cars, bill = [], 0.0
    for bus in range(1, 9):
        arrival, departure, kwh = rng.integers([0, 5, 5], [3, 9, 24]).tolist()
        cars.append({"bus": bus, "arrival": arrival, "departure": departure, "energy_kwh": kwh})
        hours = arrival + np.argsort(price[arrival:departure])
        bill += price[hours] @ np.diff(most_kw[hours].cumsum().clip(max=kwh), prepend=0)
    windows = [["00:00", "02:00"], ["03:00", "04:00"]]
    scenario = make_scenario(
        sessions=cars,
        time={"hours": 8},
        grid={"network": "case33bw", "import_price": price.tolist()},
        dimming={"floor_kw": 4.2, "joint_floor": True, "windows": windows},
    )
    results = mosaik_ev.run(scenario, "cheapest", recheck=False)
    assert results.steps.ev_kw.sum() == pytest.approx(sum(car["energy_kwh"] for car in cars))
    assert results.summary["owners_bill"] == pytest.approx(bill, abs=1e-3)


@pytest.mark.slow
def test_no_car_takes_over_power_that_its_volt_watt_curve_forbids(make_scenario):
    # The curve allows each car 5 kW, so both must charge in both of the cheap hours.
    scenario = make_scenario(
        sessions=[{"bus": 1, "energy_kwh": 10}] * 2,
        fleet={"volt_watt": [[0.9, 0.5], [1.05, 0.5], [1.1, 1]]},
        grid={"network": "case33bw", "import_price": [1, 3, 3, 1]},
    )
    results = mosaik_ev.run(scenario, "optimal", recheck=False)
    assert results.steps.ev_kw.tolist() == pytest.approx([10, 0, 0, 10], abs=1e-2)
    assert results.passed
