"""A dispatcher whose grid reports loads that the scenario does not have."""

import numpy as np
import pytest

from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.plant.signals import Measurement
from mosaik_ev.plant.zones import topology_at


def first_step(dispatcher):
    return dispatcher.decide(dispatcher.plant.initial, topology_at(dispatcher.scenario, 0))


def measured(p_kw, exchange_kw, violated):
    flow = np.array([p_kw]), np.zeros(1), np.ones(1), np.zeros(0), np.array(exchange_kw)
    return Measurement(0, True, violated, *flow)


def test_optimal_gives_way_to_a_foreign_load_by_just_the_excess(make_scenario):
    grid = {"import_price": [0.1, 0.2, 0.3, 0.4], "max_import_kw": 12}
    dispatcher = Dispatcher(make_scenario(grid=grid, sessions=[{}]))
    assert first_step(dispatcher).vehicle_kw == pytest.approx([10])
    assert dispatcher.correct(measured(17.0, [17.0], True)).vehicle_kw == pytest.approx(
        [5], abs=0.01
    )
    assert dispatcher.correct(measured(12.0, [12.0], False)) is None
    assert list(dispatcher.log.correction_rounds) == [1, 0, 0, 0]


def test_an_island_sheds_its_own_load_to_carry_a_foreign_one(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": 20}],
        storage=[
            {"capacity_kwh": 500, "max_charge_kw": 25, "max_discharge_kw": 25, "soc_initial": 1}
        ],
        outage=[{"start": "2025-01-06 00:00", "hours": 1}],
    )
    dispatcher = Dispatcher(scenario, "uncontrolled")
    assert first_step(dispatcher).units.power_kw == pytest.approx([-20])
    setpoints = dispatcher.correct(measured(15.0, [0.0, 15.0], False))
    assert (setpoints.units.power_kw[0], setpoints.ordinary_share[0]) == pytest.approx((-25, 0.5))
    assert dispatcher.correct(measured(0.0, [0.0, 0.0], False)) is None
