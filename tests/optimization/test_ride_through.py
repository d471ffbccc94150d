"""The ride-through reserve near the end of a horizon or a window, against hand calculations."""

import pytest

from mosaik_ev import run

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0}
BATTERY = {"capacity_kwh": 100, "max_charge_kw": 100} | LOSSLESS
FALLING = [0.6, 0.5, 0.4, 0.3, 0.2, 0.1]


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_reserve_is_held_in_the_last_hours(make_scenario, cyclic):
    scenario = make_scenario(
        time={"hours": 8, "cyclic": cyclic},
        grid={"import_price": [0.1] * 5 + [0.5, 0.5, 0.1]},
        load=[{"power_kw": 50, "critical_share": 0.2}],
        storage=[BATTERY | {"max_charge_kw": 50}],
        dispatch={"ride_through_hours": 3},
    )
    # 3 h of 10 kW stay in the battery, and are bought at 0.5 instead of 0.1.
    assert run(scenario).summary["cost_insurance"] == pytest.approx(30 * 0.4, abs=1e-4)


def stored_kwh(make_scenario, strategy, critical_kw, forecast=None, **dispatch):
    """Prices fall, so the battery holds no more than its reserve."""
    scenario = make_scenario(
        time={"hours": 6},
        grid={"import_price": FALLING},
        load=[{"power_kw": 100}, {"power_kw": critical_kw, "critical_share": 1}],
        storage=[BATTERY | {"soc_initial": sum(critical_kw[:2]) / 100}],
        dispatch={"ride_through_hours": 2} | dispatch,
        **({"forecast": forecast} if forecast else {}),
    )
    return (run(scenario, strategy).devices.soc * 100).tolist()


@pytest.mark.parametrize(
    ("strategy", "dispatch"),
    [
        ("optimal", {}),
        ("optimal", {"window_hours": 2, "overlap_hours": 0}),
        ("rolling", {"window_hours": 1}),
    ],
)
def test_the_reserve_is_the_critical_load_of_the_next_hours(make_scenario, strategy, dispatch):
    found = stored_kwh(make_scenario, strategy, [1, 2, 4, 8, 16, 32], **dispatch)
    assert found == pytest.approx([2 + 4, 4 + 8, 8 + 16, 16 + 32, 32 + 1, 1 + 2], abs=1e-3)


def test_rolling_forecasts_the_load_after_its_window(make_scenario):
    forecast = {"load": {"method": "persistence"}}
    found = stored_kwh(make_scenario, "rolling", [3, 3, 3, 9, 9, 9], forecast, window_hours=1)
    # It learns of the rise a step late, and knows the first hours when the horizon repeats.
    assert found == pytest.approx([6, 6, 6, 6, 9 + 3, 3 + 3], abs=1e-3)


@pytest.mark.parametrize(("departure", "is_held"), [(9, True), (5, False)])
def test_a_vehicle_holds_the_reserve_past_the_end_until_it_leaves(
    make_scenario, departure, is_held
):
    car = {"capacity_kwh": 100, "soc_arrival": 0.5, "soc_target": 0, "max_discharge_kw": 50}
    scenario = make_scenario(
        grid={"import_price": FALLING[:4]},
        load=[{"power_kw": 50, "critical_share": 0.1}],
        sessions=[car | {"departure": departure}],
        fleet={"forms_grid": True, "island_discharge_soc": 0, "soc_min": 0},
        dispatch={"ride_through_hours": 2},
    )
    results = run(scenario)
    assert bool(results.summary["given_up"]) != is_held
    if is_held:
        assert results.steps.ev_kw.sum() == pytest.approx(-(50 - 2 * 5), abs=1e-3)


def test_a_vehicle_holds_the_reserve_after_its_last_trip(make_scenario):
    fleet = {"forms_grid": True, "island_discharge_soc": 0, "max_discharge_kw": 10}
    scenario = make_scenario(
        grid={"import_price": 0.1},
        load=[{"power_kw": 5, "critical_share": 1}],
        trips=[{"departure": -2, "arrival": -1}],
        fleet=fleet,
        dispatch={"ride_through_hours": 2},
    )
    assert not run(scenario).summary["given_up"]
