"""What `rolling` holds back for the unknown, what it learns, and who is blamed for a shortfall."""

import numpy as np
import pytest

from mosaik_ev import InputError, load_scenario, run
from mosaik_ev.control.forecasts.forecasting import Forecaster
from mosaik_ev.control.forecasts.headroom import without_overload
from mosaik_ev.control.log import Log

FALLING = {"import_price": [0.4, 0.3, 0.2, 0.1]}


def ev_kw(scenario, strategy="rolling"):
    return list(run(scenario, strategy).steps.ev_kw)


@pytest.mark.parametrize(
    ("price", "objective"), [(0.2, "cost"), (0, "cost"), (0.2, "bill"), (0.2, "emissions")]
)
def test_where_waiting_saves_nothing_vehicles_charge_at_once(make_scenario, price, objective):
    scenario = make_scenario(
        grid={"import_price": price, "emission_kg_per_kwh": 0.3},
        sessions=[{}],
        dispatch={"objective": objective},
    )
    assert ev_kw(scenario) == pytest.approx([10, 5, 0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("limits", "first_kw"),
    [
        ({"grid": FALLING | {"max_import_kw": 10}}, 10),
        ({"grid": FALLING, "station": [{"name": "a", "max_kw": 10}]}, 10),
        ({"grid": FALLING | {"max_import_kw": 500}}, 0),
    ],
)
def test_headroom_is_held_only_where_a_newcomer_would_lack_it(make_scenario, limits, first_kw):
    place = {"station": "a"} if "station" in limits else {}
    sessions = [place, place | {"arrival": 2, "soc_target": 0.9}]
    results = run(make_scenario(sessions=sessions, **limits), "rolling")
    assert (results.steps.ev_kw[0], results.passed) == (pytest.approx(first_kw), True)


@pytest.mark.parametrize(("came_at", "first_kw"), [(2, 10), (12, 0)])
def test_headroom_is_held_at_the_hours_at_which_vehicles_came_before(
    make_scenario, came_at, first_kw
):
    past = [{"arrival": came_at - day, "departure": came_at + 2 - day} for day in (24, 48)]
    scenario = make_scenario(grid=FALLING | {"max_import_kw": 10}, sessions=[{}, *past])
    assert ev_kw(scenario)[0] == pytest.approx(first_kw, abs=1e-4)


def with_visitors(make_scenario, points, visits, **tables):
    """One car needs 15 kWh in four hours. The visits are (arrival, departure, kWh)."""
    visitors = [{"arrival": a, "departure": d, "soc_target": 0.5 + k / 50} for a, d, k in visits]
    return make_scenario(
        grid=FALLING,
        station=[{"name": "a", "points": points, "swap_minutes": 0}],
        sessions=[row | {"station": "a"} for row in [{}, *visitors]],
        **tables,
    )


@pytest.mark.parametrize(("points", "needs_kwh"), [(1, [20]), (2, [10, 10, 10])])
def test_a_lone_car_frees_its_point_for_visitors_like_yesterdays(make_scenario, points, needs_kwh):
    visits = [(2 - day, 4 - day, kwh) for day in (24, 0) for kwh in needs_kwh]
    results = run(with_visitors(make_scenario, points, visits), "rolling")
    assert results.passed
    assert list(results.steps.ev_kw[:2]) == pytest.approx([5, 10], abs=1e-3)
    assert results.steps.ev_kw.sum() == pytest.approx(15 + sum(needs_kwh), abs=1e-3)


@pytest.mark.parametrize(
    ("points", "visit", "risk"),
    [
        pytest.param(1, (-22, -16, 20), 0.05, id="it could wait"),
        pytest.param(1, (-12, -10, 20), 0.05, id="it came later in the day"),
        pytest.param(2, (-22, -20, 20), 0.05, id="a point is free"),
        pytest.param(1, (-22, -20, 20), 1, id="no margin is asked for"),
    ],
)
def test_a_lone_car_pauses_if_yesterdays_visitor_would_lose_nothing(
    make_scenario, points, visit, risk
):
    scenario = with_visitors(make_scenario, points, [visit], forecast={"risk": risk})
    assert ev_kw(scenario) == pytest.approx([0, 0, 5, 10], abs=1e-3)


@pytest.mark.parametrize(
    ("drivers", "stayed_h", "expected_kw"),
    [(0, 4, [10, 5, 0, 0]), (19, 4, [0, 0, 5, 10]), (19, 3, [0, 5, 10, 0]), (9, 4, [5, 10, 0, 0])],
)
def test_a_declared_departure_is_trusted_as_far_as_earlier_ones_were_kept(
    make_scenario, drivers, stayed_h, expected_kw
):
    """At a risk of 5%, the least of 19 shares is trusted in full, and the least of 9 by half."""
    past = {"arrival": -9, "departure": stayed_h - 9, "declared_departure": -5}
    scenario = make_scenario(grid=FALLING, sessions=[{"declared_departure": 4}, *[past] * drivers])
    assert ev_kw(scenario) == pytest.approx(expected_kw, abs=1e-4)


def test_a_window_bears_only_its_share_of_the_demand_charge(make_scenario):
    """A kW more saves 0.2 in each of four sessions, which is more than its charge of 0.5."""
    scenario = make_scenario(
        time={"hours": 8},
        grid={"import_price": [0.3, 0.1] * 4, "demand_charge_per_kw": 0.5},
        sessions=[{"arrival": h, "departure": h + 2, "soc_target": 0.7} for h in range(0, 8, 2)],
        dispatch={"window_hours": 2},
    )
    assert ev_kw(scenario) == pytest.approx([0, 10] * 4, abs=1e-4)


def test_planning_again_counts_the_wear_of_the_change_from_the_last_step(make_scenario):
    sessions = [{}, {"arrival": 2, "soc_target": 0.5}]  # the second only causes a new plan
    fleet = {"wear_cost_per_change_kw2": 0.05}
    scenario = make_scenario(grid=FALLING, sessions=sessions, fleet=fleet)
    assert ev_kw(scenario) == pytest.approx(ev_kw(scenario, "optimal"), abs=0.01)


@pytest.mark.slow
def test_expecting_generated_vehicles_back_from_their_trips_is_cheaper():
    def summary(arrivals):
        day = {"default": 0.4, "periods": [{"start": "00:00", "end": "05:00", "value": 0.1}]}
        fleet = {"generate": {"vehicles": 3}, "v2g_share": 1, "soc_target": 0.5}
        document = {
            "time": {"start": "2025-01-06", "timezone": "UTC", "step_minutes": 60, "hours": 48},
            "grid": {"import_price": day, "export_price": day},
            "fleet": [fleet],
            "forecast": {"arrivals": arrivals},
        }
        return run(load_scenario(document), "rolling").summary

    unexpected, expected = summary("none"), summary("declared")
    assert expected["failures"] == []
    assert expected["cost_adjusted"] < unexpected["cost_adjusted"]


def test_similar_days_use_the_history_before_the_horizon(make_scenario):
    history = np.repeat([10.0, 20.0, 99.0, 99.0], 24) + np.tile(np.arange(24), 4)  # from Thursday
    scenario = make_scenario(
        load=[{"power_kw": 1}, {"power_kw": 3}],
        forecast={"load": {"history": history.tolist()}, "import_price": {"history": [0.7] * 24}},
    )
    forecaster = Forecaster(scenario, Log.of(scenario))
    assert list(forecaster.powers_kw(range(4))[0]) == pytest.approx([15, 16, 17, 18])
    assert list(forecaster.prices(range(4))[0][1:]) == pytest.approx([0.7] * 3)


def test_the_length_of_a_history_needs_the_history(make_scenario):
    with pytest.raises(InputError, match="history_days needs"):
        make_scenario(forecast={"load": {"history_days": 3}})


@pytest.mark.parametrize(
    ("sessions", "reason"),
    [
        ([{"departure": 2, "declared_departure": 4}], "put off charging until after the vehicle"),
        ([{}, {"arrival": 2, "soc_target": 0.9}], "put off other vehicles' charging"),
        ([{"departure": 2}, {"departure": 2}], "held back by the connection"),
        ([{"departure": 2, "declared_departure": 3, "soc_target": 0.9}] * 2, "left earlier"),
    ],
)
def test_a_shortfall_is_blamed_on_the_controller_if_it_waited(make_scenario, sessions, reason):
    grid = FALLING | {"max_import_kw": 10}
    scenario = make_scenario(grid=grid, sessions=sessions, forecast={"risk": 1})
    assert reason in run(scenario, "rolling").sessions.reason.iloc[-1]


@pytest.mark.slow
def test_a_forecast_violation_that_no_plan_can_remove_is_left_to_correction():
    scenario = load_scenario("feeder33_v2g", {"forecast.load.error": 0.3, "seed": 1})
    summary = run(scenario, "rolling").summary
    assert summary["failures"] == []


def test_a_doubted_load_is_lowered_just_to_the_limit(make_scenario):
    grid = {"network": "case33bw", "load_scale": [1, 1, 0.3, 0.8], "vm_min_pu": 0.95}
    scenario = make_scenario(grid=grid)
    before, after = (
        run(each, "uncontrolled", recheck=False).steps.vm_min_pu
        for each in (scenario, without_overload(scenario, 1))
    )
    assert list(after) == pytest.approx([before[0], 0.9502, before[2], 0.9502], abs=2e-4)
