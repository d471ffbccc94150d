"""The strategies that need no network, played in mosaik."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_ev import InputError, run

PRICES = {"import_price": [0.30, 0.10, 0.20, 0.40]}
STORE = {
    "capacity_kwh": 100,
    "max_charge_kw": 40,
    "max_discharge_kw": 40,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
    "soc_initial": 0.5,
    "soc_min": 0,
}
METERED = "vehicle,arrival,departure,energy_kwh,max_charge_kw\n"
EVERY = ["uncontrolled", "off_peak", "even", "cheapest", "optimal", "rolling", "equal_allocation"]


def ev_kw(scenario, strategy=None):
    return list(run(scenario, strategy).steps.ev_kw)


def test_even_charging_is_constant_while_plugged_in(make_scenario):
    scenario = make_scenario(sessions=[{"arrival": 0.5, "departure": 3.5}])
    assert ev_kw(scenario, "even") == pytest.approx([2.5, 5, 5, 2.5])


def test_even_charging_aims_at_the_declared_departure(make_scenario):
    scenario = make_scenario(sessions=[{"departure": 4, "declared_departure": 3}])
    assert ev_kw(scenario, "even") == pytest.approx([5, 5, 5, 0])


def test_even_charging_makes_up_in_time_for_a_dimmed_end(make_scenario):
    dimming = {"floor_kw": 1, "windows": [["02:00", "04:00"]]}
    scenario = make_scenario(sessions=[{}], dimming=dimming)
    assert ev_kw(scenario, "even") == pytest.approx([3.75, 9.25, 1, 1])


def test_off_peak_waits_for_its_hour(make_scenario):
    timer = {"off_peak_hour": 1.5, "off_peak_spread_hours": 0}
    scenario = make_scenario(sessions=[{}], dispatch=timer)
    assert ev_kw(scenario, "off_peak") == pytest.approx([0, 5, 10, 0])


def test_off_peak_charges_just_in_time_for_a_driver_who_leaves_before_it(make_scenario):
    scenario = make_scenario(sessions=[{}], dispatch={"off_peak_hour": 12})
    assert ev_kw(scenario, "off_peak") == pytest.approx([0, 0, 5, 10])


def test_off_peak_starts_are_spread_evenly_and_by_the_seed(make_scenario):
    def first_hours(seed):
        timer = {"off_peak_hour": 0, "off_peak_spread_hours": 2}
        sessions = [{"soc_target": 1, "departure": 8}] * 400
        scenario = make_scenario(sessions=sessions, dispatch=timer, seed=seed, time={"hours": 8})
        return ev_kw(scenario, "off_peak")[:2]

    # Uniform starts in two hours: a quarter of the first hour is used, three of the second.
    assert first_hours(1) == pytest.approx([1000, 3000], abs=200)
    assert first_hours(1) == first_hours(1) != first_hours(2)


def test_cheapest_follows_its_own_tariff_through_a_limit(make_scenario):
    tariff = {"tariff": {"import_price": [0.4, 0.3, 0.1, 0.2]}}
    scenario = make_scenario(grid=PRICES | {"max_import_kw": 6}, sessions=[{}], fleet=tariff)
    results = run(scenario, "cheapest")
    assert list(results.steps.ev_kw) == pytest.approx([0, 0, 10, 5], abs=1e-5)
    assert results.summary["failures"] == ["exchange"]


def test_equal_allocation_discharges_in_the_dearest_hour(make_scenario):
    sessions = [{"max_discharge_kw": 10}, {}]
    scenario = make_scenario(grid={"import_price": [0.3, 0.1, 0.4, 0.2]}, sessions=sessions)
    schedule = run(scenario, "equal_allocation").schedule
    power_kw = schedule.pivot(index="vehicle", columns="time", values="power_kw").to_numpy()
    assert power_kw == pytest.approx(np.array([[7.5, 7.5, -7.5, 7.5], [3.75] * 4]))


def test_a_vehicle_with_two_sessions_in_a_step_is_not_filled_twice(make_scenario):
    trips = [{"departure": 0.25, "arrival": 0.5, "trip_kwh": 2}]
    scenario = make_scenario(trips=trips, fleet={"soc_initial": 0.98})
    assert ev_kw(scenario, "uncontrolled") == pytest.approx([1 + 2, 0, 0, 0])


CHARGERS = [{}, {"charger": "on_off"}, {"min_power_kw": 4.1}, {"taper_soc": 0.6}]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", EVERY)
@settings(max_examples=5, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), charger=st.sampled_from(CHARGERS), dimmed=st.booleans())
def test_nobody_is_short_whom_full_power_would_serve(
    make_scenario, strategy, seed, charger, dimmed
):
    random = np.random.default_rng(seed)
    sessions = [
        {
            "arrival": round(random.uniform(0, 2), 2),
            "departure": round(random.uniform(3, 6), 2),
            "soc_arrival": round(random.uniform(0.4, 0.7), 2),
            "soc_target": round(random.uniform(0.7, 0.9), 2),
            "max_discharge_kw": 10 * random.integers(2),
        }
        for _ in range(3)
    ]
    scenario = make_scenario(
        time={"hours": 6},
        grid={"import_price": random.uniform(0.1, 0.5, 6).tolist()},
        sessions=sessions,
        fleet=charger | {"charge_efficiency": 0.9},
        **({"dimming": {"floor_kw": 4.2, "windows": [["03:00", "05:00"]]}} if dimmed else {}),
    )
    at_once, results = run(scenario, "uncontrolled"), run(scenario, strategy)
    assert list(results.sessions.unmet_kwh) == pytest.approx(
        list(at_once.sessions.unmet_kwh), abs=1e-3
    )


@pytest.mark.parametrize("strategy", EVERY)
def test_no_strategy_strands_a_bus_with_a_short_layover(make_scenario, strategy):
    trips = [
        {"departure": 3, "arrival": 4, "trip_kwh": 20},
        {"departure": 4.5, "arrival": 6, "trip_kwh": 20},
    ]
    grid = {"import_price": [0.5, 0.4, 0.6, 0.1, 0.1, 0.1]}
    scenario = make_scenario(time={"hours": 6}, grid=grid, trips=trips, fleet={"soc_initial": 0.2})
    assert run(scenario, strategy).summary["failures"] == []


@pytest.mark.parametrize("strategy", EVERY)
def test_an_aggregate_never_runs_out_and_a_cycle_ends_as_it_began(make_scenario, strategy):
    aggregate = {"vehicles": 10, "parked_share": [1, 0.5, 0.2, 1], "drain_kw": [0, 4, 6, 0]}
    fleet = {"aggregate": aggregate, "capacity_kwh": 20, "max_charge_kw": 5, "soc_initial": 0.6}
    summary = run(make_scenario(time={"cyclic": True}, grid=PRICES, fleet=fleet), strategy).summary
    assert summary["failures"] == []
    assert summary["ev_energy_kwh"] == pytest.approx(100 / 0.95, abs=1e-3)


@pytest.mark.parametrize("strategy", EVERY)
def test_a_session_across_a_cyclic_horizon_s_end_gets_its_energy_once(make_scenario, strategy):
    sessions = [{"arrival": 2, "departure": 5, "soc_target": 1}]
    scenario = make_scenario(time={"cyclic": True}, grid=PRICES, sessions=sessions)
    summary = run(scenario, strategy).summary
    assert (summary["ev_energy_kwh"], summary["ev_unmet_kwh"]) == pytest.approx((25, 0), abs=1e-3)


@pytest.mark.parametrize("strategy", EVERY)
def test_a_queued_vehicle_charges_once_the_point_is_free(make_scenario, strategy):
    sessions = [{"station": "yard", "departure": 2}, {"station": "yard", "arrival": 0.5}]
    scenario = make_scenario(
        grid=PRICES, station=[{"name": "yard", "points": 1}], sessions=sessions
    )
    power_kw = ev_kw(scenario, strategy)
    assert (sum(power_kw[:2]), sum(power_kw[2:])) == pytest.approx((15, 15))


def test_a_storage_unit_charges_from_surplus_and_rests_below_its_threshold(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": [10, 20, 25, 90]}],
        renewable=[{"power_kw": [70, 0, 0, 0]}],
        storage=[STORE | {"threshold_kw": 30}],
        sessions=[{"arrival": 2, "soc_target": 0.7}],
    )
    steps = run(scenario, "uncontrolled").steps
    assert list(steps.storage_kw) == pytest.approx([40, 0, -35, -40])
    assert steps.curtailed_kw.sum() == 0


def test_generators_run_at_least_cost_around_uncontrolled_vehicles(make_scenario):
    scenario = make_scenario(
        grid=PRICES,
        load=[{"power_kw": 20}],
        generator=[{"max_kw": 100, "cost_per_kwh": 0.25}],
        sessions=[{}],
    )
    assert list(run(scenario, "uncontrolled").steps.generator_kw) == pytest.approx([30, 0, 0, 20])


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_a_planner_treats_other_fleets_as_load(make_scenario, strategy):
    others = METERED + "w,2025-01-06 00:00,2025-01-06 04:00,8,8\n"
    scenario = make_scenario(
        grid=PRICES | {"max_import_kw": 12},
        sessions=[{}],
        fleet=[{}, {"sessions": "others.csv", "strategy": "cheapest"}],
        files={"others.csv": others},
        forecast={"risk": 1},
    )
    assert ev_kw(scenario, strategy) == pytest.approx([1, 8 + 4, 10, 0])


def test_a_dispatched_fleet_plans_around_a_rule_in_charge(make_scenario):
    others = METERED + "w,2025-01-06 01:00,2025-01-06 04:00,8,8\n"
    scenario = make_scenario(
        grid=PRICES | {"max_import_kw": 12},
        sessions=[{}],
        fleet=[{"strategy": "optimal"}, {"sessions": "others.csv"}],
        files={"others.csv": others},
    )
    assert ev_kw(scenario, "uncontrolled") == pytest.approx([1, 8 + 4, 10, 0])


def test_dimming_windows_are_reported_per_customer(make_scenario):
    dimming = {"floor_kw": 4, "windows": [["01:00", "03:00"]]}
    sessions = [{"soc_target": 1}, {"soc_target": 0.6}]
    results = run(make_scenario(sessions=sessions, dimming=dimming), "uncontrolled")
    assert list(results.sessions.dimmed_hours) == [2, 0]
    assert list(results.sessions.deferred_kwh) == pytest.approx([25 - (10 + 4 + 4), 0])


@pytest.mark.parametrize(
    ("strategy", "expected_kw"), [("uncontrolled", [10, 3, 2, 0]), ("cheapest", [0, 3, 10, 2])]
)
def test_dimming_acts_while_the_network_is_over_a_limit(make_scenario, strategy, expected_kw):
    scenario = make_scenario(
        grid=PRICES | {"max_import_kw": 20},
        load=[{"power_kw": [0, 17, 0, 0]}],
        sessions=[{}],
        dimming={"floor_kw": 3, "on_violation": True},
    )
    results = run(scenario, strategy)
    assert list(results.steps.ev_kw) == pytest.approx(expected_kw)
    assert (results.passed, results.sessions.dimmed_hours[0]) == (True, 1)


@pytest.mark.parametrize("strategy", ["optimal", "cheapest"])
def test_overlapping_windows_find_the_optimum_of_daily_sessions_and_say_so(make_scenario, strategy):
    prices = np.random.default_rng(0).uniform(0.1, 0.5, 96)
    sessions = [{"arrival": 18 + 24 * day, "departure": 30 + 24 * day} for day in range(3)]
    scenario = make_scenario(
        time={"hours": 96},
        grid={"import_price": prices.tolist()},
        sessions=sessions,
        dispatch={"window_hours": 36, "overlap_hours": 14},
    )
    results = run(scenario, strategy)
    cheapest = [np.sort(prices[18 + 24 * day : 30 + 24 * day])[:2] @ [10, 5] for day in range(3)]
    assert results.summary["cost_total"] == pytest.approx(sum(cheapest))
    assert results.summary["solves"] > 1
    assert "windows of 36 hours" in str(results.summary)


def test_a_misspelt_strategy_is_refused_with_the_nearest(make_scenario):
    with pytest.raises(InputError, match="nearest name is 'optimal'"):
        run(make_scenario(), "optimum")


@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(
    "charger", [{}, {"charger": "on_off"}, {"min_power_kw": 4}, {"max_discharge_kw": 10}]
)
def test_cheapest_takes_the_earliest_of_equally_cheap_steps(make_scenario, path, charger):
    """The operator's price and demand charge favour later steps, but the owners do not care."""
    scenario = make_scenario(
        time={"hours": 6},
        grid={"import_price": [0.5, 0.5, 0.4, 0.3, 0.2, 0.1], "demand_charge_per_kw": 5},
        tariff={"import_price": [0.3, 0.2, 0.2, 0.2, 0.2, 0.2], "export_price": 0.2},
        sessions=[{}, {}, {"arrival": 2}],  # each needs 15 kWh at 10 kW
        fleet=charger,
        dispatch={"path": path},
    )
    within_kw = 1e-3 if path == "general" else 0.1  # pooled chargers are rounded, within the gap
    assert ev_kw(scenario, "cheapest") == pytest.approx([0, 20, 20, 5, 0, 0], abs=within_kw)
