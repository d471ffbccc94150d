"""Customers with their own strategies and tariffs, and what dimming asks of them."""

import pytest

from mosaik_ev.report.run import describe_run
from mosaik_ev.world import run

PRICES = {"import_price": [0.3, 0.1, 0.2, 0.4]}
STRATEGIES = ["uncontrolled", "even", "off_peak", "cheapest", "optimal", "rolling"]
METERED = "vehicle,arrival,departure,energy_kwh,max_charge_kw\n"
METERED += "{},2025-01-06 00:00,2025-01-06 04:00,10,10\n"


@pytest.mark.parametrize("strategy", ["optimal", "rolling"])
def test_the_dispatcher_plans_around_customers_who_follow_their_own_tariff(make_scenario, strategy):
    own = {"strategy": "cheapest", "tariff": {"import_price": [0.5, 0.5, 0.05, 0.5]}}
    fleets = [{}, {"sessions": "a.csv", "strategy": "uncontrolled"}, {"sessions": "b.csv"} | own]
    scenario = make_scenario(
        grid=PRICES | {"max_import_kw": 12},
        sessions=[{}],
        fleet=fleets,
        files={"a.csv": METERED.format("a"), "b.csv": METERED.format("b")},
    )
    results = run(scenario, strategy)
    # Of its 15 kWh, 10 go where it is cheapest, 2 beside each of the others and 1 at the end.
    assert list(results.steps.ev_kw) == pytest.approx([10 + 2, 10, 10 + 2, 1], abs=1e-4)
    assert list(results.customers.bill) == pytest.approx([0.6 + 1 + 0.4 + 0.4, 3, 0.5], abs=1e-4)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_energy_lost_to_dimming_is_unmet_and_not_unreachable(make_scenario, strategy):
    dimming = {"floor_kw": 4, "windows": [["00:00", "03:00"]]}
    results = run(make_scenario(sessions=[{"soc_target": 1}], dimming=dimming), strategy)
    assert list(results.steps.ev_kw) == pytest.approx([4, 4, 4, 10], abs=1e-4)
    assert results.summary["ev_unmet_kwh"] == pytest.approx(3, abs=1e-3)
    assert results.summary["ev_unreachable_kwh"] == 0
    assert results.summary["dimmed_hours"] == 3


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_deferred_energy_is_what_is_still_missing_when_the_dimming_ends(
    make_scenario, step_minutes
):
    # By 2:00 they would have had 20, 12 and 3 kWh, and have 8, 8 and 3.
    sessions = [{"soc_target": 0.5 + kwh / 50} for kwh in (25, 12, 3)]
    dimming = {"floor_kw": 4, "windows": [["00:00", "02:00"]]}
    scenario = make_scenario(
        sessions=sessions, dimming=dimming, time={"step_minutes": step_minutes}
    )
    results = run(scenario, "uncontrolled")
    assert list(results.customers.deferred_kwh) == pytest.approx([12, 4, 0])
    assert list(results.customers.dimmed_hours[:2]) == [2, 2]
    assert "Dimming" in [section.title for section in describe_run(results).sections]


def test_a_measured_overload_dims_a_tariffs_followers_who_then_catch_up(make_scenario):
    # Both want 10 kWh in the cheapest hour, and then their other 6 in the next cheapest.
    scenario = make_scenario(
        grid=PRICES | {"max_import_kw": 15},
        sessions=[{"soc_target": 0.7}] * 2,
        dimming={"floor_kw": 4, "on_violation": True},
    )
    results = run(scenario, "cheapest")
    assert list(results.steps.ev_kw) == pytest.approx([0, 8, 12, 0], abs=1e-4)
    assert list(results.customers.dimmed_hours) == [1, 1]
    assert list(results.customers.deferred_kwh) == pytest.approx([6, 6], abs=1e-4)
    assert results.passed
