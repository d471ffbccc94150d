"""A hand-over lets a charger with a minimum power start within a step."""

import pytest

from mosaik_ev import run


@pytest.mark.parametrize("charger", [{"charger": "on_off"}, {"min_power_kw": 8}])
@pytest.mark.parametrize(("cars", "departure"), [(3, 2), (3, 4), (9, 6), (9, 12)])
def test_chargers_that_run_back_to_back_fill_the_cheap_hours(
    make_scenario, charger, cars, departure
):
    """Each car takes 39 minutes, so three fit into two hours, although no two fit into one."""
    cheap = cars * 2 // 3
    scenario = make_scenario(
        time={"hours": 12},
        grid={"import_price": [0.1] * cheap + [0.5] * (12 - cheap)},
        station=[{"name": "yard", "points": 1, "swap_minutes": 0}],
        fleet=charger,
        sessions=[{"station": "yard", "departure": departure, "energy_kwh": 6.5}] * cars,
    )
    summary = run(scenario, "optimal").summary
    assert (summary["failures"], summary["solver_status"]) == ([], "optimal")
    assert summary["cost_total"] == pytest.approx(cars * 6.5 * 0.1)


def test_the_gap_allows_for_a_start_within_a_step(make_scenario):
    """Three cars of 39 minutes fit into the two cheap hours, which come after a dear one."""
    scenario = make_scenario(
        grid={"import_price": [0.5, 0.1, 0.1, 0.4]},
        station=[{"name": "yard", "points": 1, "swap_minutes": 0}],
        fleet={"charger": "on_off"},
        sessions=[{"station": "yard", "energy_kwh": 6.5}] * 3,
    )
    summary = run(scenario, "optimal").summary
    assert summary["cost_total"] * (1 - summary["solver_gap"]) <= 3 * 6.5 * 0.1 + 1e-6
