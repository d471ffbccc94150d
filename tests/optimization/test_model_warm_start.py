"""A window of the general path starts from the last one's solved program."""

from dataclasses import replace

import pytest

from mosaik_ev import load_scenario
from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.optimization.model.build import build
from mosaik_ev.optimization.model.lexicographic import Lexicographic
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window


@pytest.fixture(scope="module")
def feeder():
    scenario = load_scenario("feeder33_v2g", {"dispatch.path": "general", "time.step_minutes": 60})
    return scenario, solving.plan(scenario, steps=range(22))


@pytest.mark.slow
def test_a_warm_start_saves_most_pivots_and_keeps_the_optimum(feeder):
    scenario, earlier = feeder
    later = window(scenario, State.initial(scenario), range(1, 22))
    pivots, values = [], []
    for warm in (False, True):
        blocks = build(Problem.of(later))
        solved = Lexicographic(blocks, Program(blocks.model.pyomo), seconds=300)
        if warm:
            earlier.warm_start.pass_to(solved.model, solved.ac_check, solved.refinement)
        values.append(solved.solve().value)
        pivots.append(solved.refinement.highs.pivots)
    assert values[1] == pytest.approx(values[0], rel=1e-4)
    assert pivots[1] < pivots[0] / 4


@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_a_warm_start_from_another_problem_changes_nothing(feeder, make_scenario, path):
    # 15 kWh at up to 10 kW: 10 at 0.10 and 5 at 0.20.
    scenario = make_scenario(
        grid={"import_price": [0.3, 0.1, 0.2, 0.4]}, sessions=[{}], dispatch={"path": path}
    )
    scenario = replace(scenario, clock=replace(scenario.clock, start=feeder[0].clock.start))
    plan = solving.plan(scenario, warm_start=feeder[1].warm_start)
    assert plan.vehicle_kw == pytest.approx([0, 10, 5, 0], abs=1e-2)
