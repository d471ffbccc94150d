"""Storage units and heat stores begin a cyclic horizon with the energy that they end it with."""

import numpy as np
import pytest

from mosaik_ev import Action, run
from mosaik_ev.scenario.loading import vary
from mosaik_ev.studies.hosting import hosting

STORE = {"capacity_kwh": 100, "max_charge_kw": 100, "soc_min": 0}
STORE |= {"charge_efficiency": 1, "discharge_efficiency": 1}
RULES = ["uncontrolled", "off_peak", "even", "cheapest", "least_laxity"]


@pytest.fixture
def day(make_scenario):
    """Four hours that repeat, on a connection of 10 kW."""

    def make(load_kw, pv_kw=0, storage=(STORE,), **tables):
        return make_scenario(
            time={"cyclic": True},
            grid={"max_import_kw": 10, "import_price": 0.3},
            load=[{"power_kw": load_kw}],
            renewable=[{"power_kw": pv_kw}],
            storage=list(storage),
            **tables,
        )

    return make


def socs(results):
    return results.devices.soc.dropna().to_numpy()


@pytest.mark.parametrize("strategy", [*RULES, "optimal", "rolling"])
@pytest.mark.parametrize("load_kw", [10.5, 20])
def test_a_battery_cannot_cover_a_load_that_is_always_above_the_limit(day, strategy, load_kw):
    summary = run(day(load_kw), strategy).summary
    assert summary["verdict"] == "fail"
    assert summary["cost_total"] == pytest.approx(4 * load_kw * 0.3, abs=0.01)


def test_without_a_run_in_the_battery_begins_at_soc_initial(day):
    results = run(vary(day(11), {"dispatch.run_in": False}), "even")
    assert socs(results) == pytest.approx([0.39, 0.28, 0.17, 0.06])


@pytest.mark.parametrize(("strategy", "soc"), [("even", 1), ("optimal", 0.9), ("rolling", 0.9)])
def test_the_sun_of_the_day_before_covers_a_peak_at_the_start(day, strategy, soc):
    """A rule stores all that it can, and an optimiser the 90 kWh that it has a use for."""
    results = run(day([90, 0, 0, 0], [0, 0, 45, 50]), strategy)
    assert results.summary["verdict"] == "pass"
    assert not results.summary["given_up"]
    assert socs(results)[-1] == pytest.approx(soc)


def test_a_rule_begins_with_the_surplus_that_it_stores_late(day):
    results = run(day([8, 8, 0, 0], [0, 0, 0, 12], [STORE | {"soc_min": 0.2}]), "even")
    assert socs(results) == pytest.approx([0.24, 0.2, 0.2, 0.32])
    assert results.summary["cost_total"] == pytest.approx(4 * 0.3)


def test_batteries_that_drain_in_turn_all_begin_empty_and_a_backup_stays(day):
    storage = [STORE] * 20 + [STORE | {"threshold_kw": 50}]
    results = run(day(11, storage=storage), "even")
    assert socs(results)[:21] == pytest.approx([0] * 20 + [0.5])
    assert not results.summary["warnings"]


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_an_optimiser_that_can_refill_the_battery_begins_at_soc_initial(day, strategy):
    assert socs(run(day([5, 5, 5, 25]), strategy)) == pytest.approx([0.55, 0.6, 0.65, 0.5])


@pytest.mark.parametrize("more", [{}, {"cost_per_change": 0.01}])
@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_an_optimiser_begins_empty_enough_to_store_the_whole_surplus(day, strategy, more):
    # From half full, only 50 of the 80 kWh would fit, and 30 kWh would be bought.
    results = run(day([0, 0, 40, 40], [40, 40, 0, 0], [STORE | more]), strategy)
    assert results.summary["cost_total"] == pytest.approx(0.01 * len(more), abs=1e-3)
    assert socs(results) == pytest.approx([0.6, 1.0, 0.6, 0.2], abs=1e-4)


def test_a_heat_store_begins_full_if_heat_is_cheap_only_at_the_end(make_scenario):
    pump = {"heat_kw": [12, 12, 12, 0], "cop": 3, "max_kw": 20, "store_kwh": 40}
    prices = {"import_price": [0.3, 0.3, 0.3, 0.1]}
    scenario = make_scenario(time={"cyclic": True}, grid=prices, heat_pump=[pump])
    assert run(scenario, "optimal").summary["cost_total"] == pytest.approx(36 / 3 * 0.1, abs=1e-3)


@pytest.mark.parametrize("strategy", ["even", "cheapest", "optimal", "rolling"])
def test_a_heat_store_cannot_make_up_for_a_pump_that_is_too_small(day, strategy):
    pump = {"heat_kw": 7, "cop": 3, "max_kw": 2, "store_kwh": 40}
    summary = run(day(0, storage=[], heat_pump=[pump]), strategy).summary
    assert summary["heat_unmet_kwh"] == pytest.approx(4 * (7 - 3 * 2), abs=0.01)


def test_a_users_strategy_cannot_live_on_the_battery(day):
    class Shaving:
        def decide(self, observation):
            return Action(0, unit_kw={"storage": -2})

    assert run(day(12), Shaving()).summary["verdict"] == "fail"


@pytest.mark.parametrize("strategy", ["even", "optimal"])
def test_the_results_of_a_cycle_validate_to_the_same_states(day, strategy, tmp_path):
    scenario = day([90, 0, 0, 0], [0, 0, 45, 50])
    first = run(scenario, strategy, out=tmp_path / "run", report=False)
    again = run(scenario, schedule=tmp_path / "run")
    assert again.summary["verdict"] == "pass"
    assert socs(again) == pytest.approx(socs(first), abs=1e-5)


def test_a_schedule_that_drains_the_battery_fails_when_repeated(day):
    scenario = day(12)
    once = run(vary(scenario, {"time.cyclic": False}), "even")
    assert once.summary["verdict"] == "pass"
    assert "setpoint" in run(scenario, schedule={"devices": once.devices}).summary["failures"]


def test_an_unplanned_outage_does_not_repeat(day, tmp_path):
    outage = {"start": "2025-01-06 03:00", "hours": 1}
    scenario = day(5, storage=[STORE | {"threshold_kw": 50}], outage=[outage])
    first = run(scenario, "even", out=tmp_path / "run", report=False)
    for results in (first, run(scenario, schedule=tmp_path / "run")):
        assert socs(results) == pytest.approx([0.5, 0.5, 0.5, 0.45])


@pytest.mark.slow
def test_a_battery_that_nothing_charges_hosts_no_further_car(make_scenario):
    habits = {"arrival_hour": 18, "departure_hour": 6, "distance_km": 60, "stay_home_share": 0}
    cars = {"generate": {"vehicles": 2, **habits}, "kwh_per_km": 0.2, "charge_efficiency": 1}
    time = {"start": "2025-01-15 12:00", "hours": 24, "cyclic": True}
    scenario = make_scenario(time=time, fleet=cars, grid={"max_import_kw": 3.5}, storage=[STORE])
    found = hosting(scenario, strategies=["even", "optimal"], draws=1, max_vehicles=16)
    # A car takes 12 kWh: at 1 kW under `even`, and at any time of the day through the battery.
    assert np.array_equal(found["draws"].vehicles, [3, 3.5 * 24 / 12])
