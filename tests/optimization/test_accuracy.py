"""The gap that a search must reach."""

import pytest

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


@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(
    ("sold_kw", "cost", "size"), [(20, 40, 40), (220, 0, 22), (230, -2, 23), (1220, -200, 200)]
)
def test_half_of_the_revenue_stands_in_for_a_cost_near_zero(
    make_scenario, path, sold_kw, cost, size
):
    wind = {"rated_kw": sold_kw, "profile": [0, 0, 1, 1]}
    scenario = make_scenario(**SITE, renewable=[wind], dispatch={"path": path, "gap": 0.01})
    report = solving.plan(scenario).report
    assert (report.status, report.path) == ("optimal", path)
    assert report.allowed == pytest.approx(0.01 * size, rel=0.02)
    assert report.objective == pytest.approx(cost, abs=report.allowed)
    assert report.objective - report.gap * abs(report.objective) <= cost + 1e-4
