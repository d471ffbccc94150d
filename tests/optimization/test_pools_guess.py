"""On a single bus, pools start from ADMM's plan and prices for a relaxation of the problem."""

from dataclasses import replace

import numpy as np
import pytest

from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.optimization.pools import solve as pools
from mosaik_ev.optimization.pools.columns import Columns

CARS = 40
GENERATOR = {"min_kw": 10, "max_kw": 50, "cost_per_kwh": 0.2, "hot_start_cost": 0.5}


@pytest.fixture
def site(make_scenario):
    """The cars need 400 kWh. The connection gives 100 in each hour, and the generator 50.

    The least cost is 100 kWh at 0.10 and 100 at 0.15, then 200 from the generator at 0.20, and
    its start: 65.50. A further kWh would be bought at 0.30.
    """

    def make(energy_kwh=10.0):
        car = {"capacity_kwh": 100, "soc_arrival": 0.5, "soc_target": 0.5 + energy_kwh / 100}
        return make_scenario(
            grid={"import_price": [0.3, 0.1, 0.15, 0.4], "max_import_kw": 100},
            sessions=[car] * CARS,
            generator=[GENERATOR],
            dispatch={"path": "decomposition", "gap": 0.005},
        )

    return make


def test_a_good_guess_needs_no_further_plans_and_gives_the_marginal_prices(site, monkeypatch):
    monkeypatch.delattr(Columns, "_seek")
    found = plan(site(energy_kwh=11.0))  # 40 kWh more, at 0.30
    assert "column generation" in found.report.solver
    assert found.report.objective == pytest.approx(77.5, rel=0.005)
    assert found.marginal_price[:3, 0] == pytest.approx(0.3, abs=0.01)
    worth = {limit.step: limit.value_per_unit for limit in found.binding}
    assert [worth[1], worth[2]] == pytest.approx([0.2, 0.15], abs=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_poor_guess_costs_only_time(site, monkeypatch, seed):
    guess_optimum, rng = pools.guess_optimum, np.random.default_rng(seed)

    def spoilt(*arguments):
        guess = guess_optimum(*arguments)
        power_kw = rng.uniform(-20, 20, len(guess.vehicle_kw))
        return replace(guess, vehicle_kw=power_kw, price=rng.uniform(-1, 1, len(guess.price)))

    monkeypatch.setattr(pools, "guess_optimum", spoilt)
    report = plan(site()).report
    assert "column generation" in report.solver
    assert report.objective == pytest.approx(65.5, rel=0.005)
    assert report.objective * (1 - report.gap) <= 65.5 + 1e-4
