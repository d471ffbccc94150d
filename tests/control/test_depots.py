"""Timetables, priorities and demand charges, as a depot's operator meets them."""

import pytest

from mosaik_ev.report.run import describe_run
from mosaik_ev.scenario.description import describe
from mosaik_ev.world import run

PRICES = {"import_price": [0.3, 0.1, 0.2, 0.4]}
STRATEGIES = ["uncontrolled", "even", "off_peak", "cheapest", "optimal", "rolling"]
EMPTY = {"capacity_kwh": 50, "soc_initial": 0, "max_charge_kw": 10}


def two_buses(make_scenario, **tables):
    """Each needs 20 kWh by 2:00, which takes all of 10 kW."""
    trip = {"departure": 2, "arrival": 5, "trip_kwh": 20, "station": "yard"}
    trips = [trip | {"vehicle": "spare"}, trip | {"vehicle": "school", "priority": 1}]
    return make_scenario(trips=trips, fleet=EMPTY, time={"hours": 5}, **tables)


def stranded_kwh(results):
    return dict(zip(results.customers.vehicle, results.customers.stranded_kwh, strict=True))


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "scarce", [{"max_kw": 10}, {"points": 1}, {"points": 1, "swap_minutes": 5}]
)
def test_priority_decides_who_gets_a_stations_power_or_point(make_scenario, strategy, scarce):
    results = run(two_buses(make_scenario, station=[{"name": "yard"} | scarce]), strategy)
    assert stranded_kwh(results) == pytest.approx({"school": 0, "spare": 20}, abs=1e-3)


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_priority_decides_who_gets_the_connections_power(make_scenario, strategy):
    tables = {"station": [{"name": "yard"}], "grid": {"max_import_kw": 10}}
    results = run(two_buses(make_scenario, **tables), strategy)
    assert stranded_kwh(results) == pytest.approx({"school": 0, "spare": 20}, abs=1e-3)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_stranded_trip_is_named_with_its_vehicle_and_time(make_scenario, strategy):
    # 60 km take 30 kWh, and two hours give 20.
    trips = "vehicle,departure,arrival,distance_km\nbus7,2025-01-06 02:00,2025-01-06 03:00,60\n"
    fleet = EMPTY | {"trips": "t.csv", "kwh_per_km": 0.5, "soc_min": 0, "charge_efficiency": 1}
    results = run(make_scenario(fleet=fleet, files={"t.csv": trips}), strategy)
    assert results.summary["failures"] == ["stranded"]
    finding = "bus7 is stranded on its trip at 2025-01-06 02:00, 10.0 kWh short"
    assert results.summary["findings"][0].startswith(finding)
    assert "Stranded trips" in [section.title for section in describe_run(results).sections]


def test_the_urgent_power_allows_for_every_trip_of_the_timetable(make_scenario):
    class LastMoment:
        def decide(self, seen):
            return seen.urgent_kw

    # The hour between the trips gives 10 of the second one's 25 kWh, so the bus leaves with 20.
    trips = [
        {"vehicle": "bus", "departure": 3, "arrival": 4, "trip_kwh": 5},
        {"vehicle": "bus", "departure": 5, "arrival": 6, "trip_kwh": 25},
    ]
    results = run(make_scenario(trips=trips, fleet=EMPTY, time={"hours": 6}), LastMoment())
    assert list(results.steps.ev_kw) == pytest.approx([0, 10, 10, 0, 10, 0])
    assert results.passed


@pytest.mark.parametrize(("so_far_kw", "peak_kw"), [(None, 50), (65, 65)])
def test_the_demand_charge_is_on_a_windows_mean_or_the_peak_so_far(
    make_scenario, so_far_kw, peak_kw
):
    grid = {"demand_charge_per_kw": 31 * 24, "demand_period": "month"}  # 1 per kW and hour
    grid |= {"demand_window_minutes": 120} | ({"peak_so_far_kw": so_far_kw} if so_far_kw else {})
    scenario = make_scenario(grid=grid, load=[{"power_kw": [80, 20, 30, 40]}])
    summary = run(scenario, "uncontrolled").summary
    assert summary["billed_peak_kw"] == pytest.approx(peak_kw)
    assert summary["cost_demand_charge"] == pytest.approx(4 * peak_kw)


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
@pytest.mark.parametrize(("so_far_kw", "ev_kw"), [(0, [4, 4, 4, 4]), (8, [0, 8, 8, 0])])
def test_power_up_to_the_peak_so_far_is_free(make_scenario, strategy, so_far_kw, ev_kw):
    grid = PRICES | {"demand_charge_per_kw": 5, "peak_so_far_kw": so_far_kw}
    results = run(make_scenario(grid=grid, sessions=[{"soc_target": 0.82}]), strategy)
    assert list(results.steps.ev_kw) == pytest.approx(ev_kw, abs=1e-4)


def test_rolling_expects_a_bus_that_is_on_the_road_at_the_start(make_scenario):
    # The late bus needs all the power of 1:00 to 2:00, so the other must take the dear hour.
    trips = [
        {"vehicle": "late", "departure": -1, "arrival": 1, "trip_kwh": 0},
        *({"vehicle": name, "departure": 2, "arrival": 4} for name in ("late", "parked")),
    ]
    tables = {"grid": PRICES | {"max_import_kw": 10}, "forecast": {"arrivals": "timetable"}}
    results = run(make_scenario(trips=trips, fleet=EMPTY, **tables), "rolling")
    assert results.passed and list(results.steps.ev_kw) == pytest.approx([10, 10, 0, 0], abs=1e-4)


def test_check_states_the_demand_charge_of_the_horizon(make_scenario):
    scenario = make_scenario(grid={"demand_charge_per_kw": 876, "demand_period": "year"})
    assert "0.4 " in str(describe(scenario))  # 876 x 4 / 8,760


@pytest.mark.slow
def test_the_shipped_depot_holds_only_when_it_is_planned():
    free, best = (run("depot", strategy) for strategy in ("uncontrolled", "optimal"))
    assert free.summary["failures"] == ["exchange"] and best.passed
    assert best.summary["vehicles"] == 30
    assert best.steps.points_in_use.max() <= 12 + 1e-9
    assert best.summary["cost_adjusted"] < free.summary["cost_adjusted"]
    assert "Stations" in [section.title for section in describe_run(best).sections]
