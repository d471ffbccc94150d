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


def test_the_rounds_share_the_time_limit_and_an_unfinished_one_is_dropped(make_scenario):
    scenario = make_scenario(
        time={"hours": 2},
        load=[{"power_kw": [35, 10]}],
        tariff={"price_curvature_per_kw2": 1e-3, "discharge_raises_price": True},
        sessions=[{"soc_target": 0.56, "max_charge_kw": 20, "max_discharge_kw": 10}],
        dispatch={"objective": "bill", "time_limit_seconds": 10},
    )
    made = plan(
        replace(scenario, guide_price=replace(scenario.guide_price, discharge_raises=False))
    )
    limits = []

    def in_seven_seconds(given):
        limits.append(left := given.dispatch.time_limit_seconds)
        cut = {"status": "time_limit", "objective": made.report.objective + 1} if left < 7 else {}
        return replace(made, report=replace(made.report, seconds=min(left, 7), **cut))

    report = discharge_price.solve(Problem.of(scenario), in_seven_seconds).report
    assert (limits, report.seconds, report.status) == ([10, 3], 10, "time_limit")
    assert report.objective == made.report.objective
