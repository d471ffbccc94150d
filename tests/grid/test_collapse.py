import numpy as np
import pytest

from mosaik_ev.grid.collapse import back_off
from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow


@pytest.fixture
def has_flow(two_buses):
    """The line gives 90 kW at 0.9 pu, so P = 1000 V (1 - V), which is 250 kW at most."""
    power_flow = PowerFlow(from_pandapower(two_buses, "line"))

    def converges(p_kw):
        points = OperatingPoints(np.atleast_2d(p_kw), 0 * np.atleast_2d(p_kw))
        return power_flow.solve(points, fallback=False).converged

    return converges


def test_each_collapsed_point_is_halved_until_it_has_a_power_flow(has_flow):
    wanted = np.array([[0, 100.0], [0, 400.0], [0, 1400.0]])
    found = back_off(has_flow, wanted, 0 * wanted, ~has_flow(wanted))
    assert found[:, 1].tolist() == [100, 200, 175]


def test_bisection_ends_just_short_of_the_most_that_a_line_can_carry(has_flow):
    found = back_off(has_flow, np.array([0, 640.0]), np.zeros(2), to_the_edge=True)
    assert 250 - 640 / 32 <= found[1] <= 250


def test_a_point_that_is_far_beyond_collapse_ends_at_the_safe_one(has_flow):
    assert back_off(has_flow, np.array([0, 1e9]), np.array([0, 10.0])).tolist() == [0, 10]
