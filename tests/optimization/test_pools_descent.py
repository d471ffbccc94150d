"""Coordinate descent alone finds the least variance and the least losses."""

import pytest

from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.optimization.pools.responses import Responses
from tests.optimization.test_decomposition_agreement import least
from tests.optimization.test_pools_agreement import draw, general


@pytest.fixture(autouse=True)
def mixes_no_plans(monkeypatch):
    monkeypatch.delattr(Responses, "near")


def test_cars_fill_a_valley_to_one_level(make_scenario):
    # 40 kWh fill the load up to 25 kW. Its distances from the mean are then 10, 5, 5 and 0 kW.
    car = {"capacity_kwh": 40, "soc_arrival": 0.9, "soc_target": 1}
    scenario = make_scenario(
        load=[{"power_kw": [40, 10, 0, 30]}],
        sessions=[car] * 10,
        dispatch={"objective": "load_variance", "path": "decomposition"},
    )
    made = plan(scenario)
    assert ("column generation" in made.report.solver, made.report.status) == (True, "optimal")
    assert scenario.fleet.total_kw(made.vehicle_kw) == pytest.approx([0, 15, 25, 0], abs=0.01)
    assert made.report.objective == pytest.approx(150 / 4, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["taper"], ["v2g", "diesel"]], ids="-".join)
def test_the_least_losses_are_those_of_the_general_path(make_scenario, names):
    scenario = draw(make_scenario, names, 1, True, more={"dispatch": {"objective": "losses"}})
    fast, best = plan(scenario).report, plan(general(scenario)).report
    assert ("column generation" in fast.solver, fast.status) == (True, "optimal")
    assert least(fast) <= best.objective * (1 + 1e-6)
    assert fast.objective == pytest.approx(best.objective, rel=2e-4)
