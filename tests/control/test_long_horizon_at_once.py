"""A long horizon that is planned in one piece goes through the same steps as any other plan."""

import numpy as np
import pytest

from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.planning.windows import Windows
from tests.results.test_phases import cable

CAR = {"bus": 2, "departure": 4, "max_charge_kw": 7.4, "soc_target": 0.648}
pytestmark = pytest.mark.slow


@pytest.fixture
def at_once(make_scenario):
    def plan(prices, car, **tables):
        grid = {"network": cable(), "import_price": prices, "export_price": -1}
        grid = grid if min(prices) < 0 else grid | {"export_price": 0}
        scenario = make_scenario(time={"hours": 4}, grid=grid, sessions=[car], **tables)
        return Windows(scenario, "optimal", Log.of(scenario)).plan_at_once(scenario)

    return plan


@pytest.mark.parametrize(("phases", "is_proven"), [(3, True), (1, False)])
def test_it_is_not_called_proven_per_phase(at_once, phases, is_proven):
    plan = at_once([0.1, 0.2, 0.3, 0.4], CAR | {"phases": phases})
    assert plan.vehicle_kw.tolist() == pytest.approx([7.4, 0, 0, 0], abs=0.01)
    assert plan.report.proven == is_proven


def test_it_burns_no_energy_with_reactive_power_at_a_negative_price(at_once):
    # Beside an inductive load, every kvar that the charger consumes would raise the losses.
    fleet, load = {"rated_kva": 30, "reactive": "dispatch"}, {"power_kw": 10, "power_factor": 0.8}
    plan = at_once([-0.5, -0.4, -0.3, -0.2], CAR, fleet=fleet, load=[load | {"bus": 2}])
    assert plan.vehicle_kw[0] == pytest.approx(7.4, abs=0.01)
    assert plan.vehicle_kvar is None or not (np.abs(plan.vehicle_kvar) > 0.01).any()
