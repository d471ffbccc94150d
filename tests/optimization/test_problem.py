from mosaik_ev.optimization.problem import Problem


def test_a_problem_knows_only_the_announced_outages_of_its_window(make_scenario):
    outages = [
        {"start": "2025-01-06 01:00", "hours": 1},
        {"start": "2025-01-06 03:00", "hours": 1, "announced": True},
    ]
    scenario = make_scenario(sessions=[{}], outage=outages)
    assert [outage.steps for outage in Problem.of(scenario).outages] == [range(3, 4)]
    later = Problem.of(scenario, steps=range(1, 4))
    assert [outage.steps for outage in later.outages] == [range(2, 3)]
    assert not any(hasattr(later, name) for name in ("name", "seed", "source", "forecast"))
