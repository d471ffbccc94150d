"""The gap that a search must reach."""

import pytest

from mosaik_ev import load_scenario
from mosaik_ev.control.strategies.planning import solving

# The car needs 20 kWh, and can take 10 kW. It pays 0.2 for each, so that the load and the car cost
# 2 x 100 x 0.2 + 4 = 44. In the last two hours all of the generation is sold at 0.1.
SITE = {
    "time": {"hours": 4},
    "grid": {"import_price": 0.2, "export_price": 0.1},
    "load": [{"power_kw": [100, 100, 0, 0]}],
    "fleet": {"capacity_kwh": 100, "max_charge_kw": 10, "charge_efficiency": 1},
    "sessions": [{"soc_arrival": 0.5, "soc_target": 0.7, "departure": 2}],
}
DEAR_GENERATOR = {"min_kw": 10, "max_kw": 20, "cost_per_kwh": 1, "hot_start_cost": 1}


@pytest.mark.parametrize("path", ["general", "decomposition", "integers"])
@pytest.mark.parametrize(
    ("sold_kw", "cost", "size"), [(20, 40, 40), (220, 0, 22), (230, -2, 23), (1220, -200, 200)]
)
def test_half_of_the_revenue_stands_in_for_a_cost_near_zero_in_an_integer_search(
    make_scenario, path, sold_kw, cost, size
):
    wind = {"rated_kw": sold_kw, "profile": [0, 0, 1, 1]}
    site = SITE | {"renewable": [wind]}
    if path == "integers":
        path, site["generator"] = "general", [DEAR_GENERATOR]
    else:
        size = abs(cost)
    scenario = make_scenario(**site, dispatch={"path": path, "gap": 0.01})
    report = solving.plan(scenario).report
    assert (report.status, report.path) == ("optimal", path)
    assert report.allowed == pytest.approx(0.01 * size, rel=0.02, abs=1e-4)
    assert report.objective == pytest.approx(cost, abs=report.allowed + 1e-6)
    assert report.objective - report.gap * abs(report.objective) <= cost + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_plan_near_no_cost_is_optimal_only_within_the_gap_that_was_asked(seed):
    scenario = load_scenario("microgrid_dispatch", {"seed": seed, "renewable.wind.rated_kw": 360})
    report = solving.plan(scenario).report
    assert report.status == (
        "optimal" if report.gap <= scenario.dispatch.gap else "iteration_limit"
    )
