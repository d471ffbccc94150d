"""The rounds of planning under a price that rises with the discharge."""

from dataclasses import replace

from mosaik_ev.control.strategies.planning.solving import plan
from mosaik_ev.optimization import accuracy, discharge_price
from mosaik_ev.optimization.problem import Problem


def test_a_time_limit_that_is_used_up_allows_one_round(make_scenario):
    scenario = make_scenario(
        time={"hours": 2},
        load=[{"power_kw": [35, 10]}],
        tariff={"price_curvature_per_kw2": 1e-3, "discharge_raises_price": True},
        sessions=[{"soc_target": 0.56, "max_charge_kw": 20, "max_discharge_kw": 10}],
        dispatch={"objective": "bill"},
    )
    linearised = replace(scenario.guide_price, discharge_raises=False)
    made, rounds = plan(replace(scenario, guide_price=linearised)), []
    assert made.vehicle_kw.min() < -1

    problem = accuracy.with_less_time(Problem.of(scenario), scenario.dispatch.time_limit_seconds)
    found = discharge_price.solve(problem, lambda given: rounds.append(given) or made)
    assert (len(rounds), found.report.status) == (1, "time_limit")
