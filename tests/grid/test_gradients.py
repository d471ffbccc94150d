import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow, Quantity, power_flow_for
from mosaik_ev.grid.takeover import take_over
from mosaik_ev.grid.topology import Topology


def figures(flows):
    """Every quantity side by side, in the order of `every_request`."""
    return np.hstack([flows.vm_pu, flows.loading_percent, flows.exchange_kw, flows.exchange_kvar])


def every_request(flows):
    tables = flows.vm_pu, flows.loading_percent, flows.exchange_kw, flows.exchange_kvar
    sizes = [table.shape[1] for table in tables]
    return np.repeat(list(Quantity)[:4], sizes), np.concatenate([np.arange(size) for size in sizes])


def assert_slopes(power_flow, check, points, buses, step_kw):
    flows = power_flow.solve(points)
    quantity, element = every_request(flows)
    slopes = power_flow.gradients(flows, np.zeros_like(element), quantity, element, buses)
    for slope, field in zip(slopes, ("p_kw", "q_kvar"), strict=True):
        nudged = points.select(np.zeros(2 * len(buses), dtype=int))
        getattr(nudged, field)[np.arange(2 * len(buses)), np.tile(buses, 2)] += np.repeat(
            [step_kw, -step_kw], len(buses)
        )
        up, down = np.split(figures(check.solve(nudged)), 2)
        expected = np.nan_to_num(up - down).T / (2 * step_kw)
        for kind in list(Quantity)[:4]:
            rows = quantity == kind
            scale = np.abs(expected[rows]).max()
            np.testing.assert_allclose(slope[rows], expected[rows], atol=2e-3 * scale + 1e-12)


@pytest.mark.parametrize(
    ("name", "buses", "step_kw"),
    [
        ("case33bw", [0, 17], 2.0),
        ("create_cigre_network_lv", [16], 0.5),
        ("mv_oberrhein", [60], 1.0),
        ("case30", [1, 7], 20.0),
        ("example_multivoltage", [36], 10.0),
    ],
)
def test_gradients_match_finite_differences_of_pandapower(name, buses, step_kw, saved_load):
    network = load_network(name)
    check = power_flow_for(network, exact=True)
    assert_slopes(power_flow_for(network), check, saved_load(network), np.array(buses), step_kw)


def test_the_exact_route_has_the_same_gradients(saved_load):
    network = load_network("case30")
    exact, check = power_flow_for(network, exact=True), power_flow_for(network)
    assert_slopes(exact, check, saved_load(network), np.arange(30), 10.0)


def test_a_gen_at_its_reactive_limit_lets_its_voltage_move(saved_load):
    net = copy.deepcopy(load_network("case30").net)
    net.gen["max_q_mvar"] = 5.0
    network, bus, _ = take_over(from_pandapower(net, "tight"), "gen", 1)
    check = PowerFlow(network, exact=True)
    assert_slopes(PowerFlow(network), check, saved_load(network), np.array([bus]), 20.0)


def test_gradients_stay_inside_their_island(saved_load):
    network = load_network("case33bw")
    opened = frozenset([("line", 10), ("line", 24)])
    power_flow = PowerFlow(network, Topology(opened, forming=((14, 1.0),)))
    assert_slopes(power_flow, power_flow, saved_load(network), np.arange(33), 0.1)


def test_gradients_include_the_loads_response_to_voltage(saved_load):
    net = copy.deepcopy(load_network("case33bw").net)
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 80.0, 60.0
    network = from_pandapower(net, "dependent")
    own, power_flow = saved_load(network), PowerFlow(network)
    points = replace(own, own_kw=own.p_kw, own_kvar=own.q_kvar)
    assert_slopes(power_flow, power_flow, points, np.arange(33), 1.0)


def test_power_electronics_have_gradients_too(saved_load):
    net = copy.deepcopy(load_network("case33bw").net)
    pp.create_svc(net, 17, 100, -200, 0.93, 140)
    network = from_pandapower(net, "compensated")
    power_flow = PowerFlow(network)
    assert_slopes(power_flow, power_flow, saved_load(network), np.array([30]), 2.0)


def test_gradients_hold_up_to_the_collapse(two_buses):
    # V = 1/2 + sqrt(1/4 - P), and the import is 1 - V.
    power_flow = PowerFlow(from_pandapower(two_buses, "line"))
    p_kw = np.array([[0, 90.0], [0, 249.9], [0, 300.0]])
    flows = power_flow.solve(OperatingPoints(p_kw, 0 * p_kw), fallback=False)
    d_dp, _ = power_flow.gradients(flows, [0, 1, 2], [Quantity.EXCHANGE] * 3, [0] * 3, [1])
    np.testing.assert_allclose(d_dp[:, 0], [1.25, 50.0, np.nan], rtol=1e-6)


@pytest.mark.parametrize("name", ["mv_oberrhein", "case30", "ieee_european_lv_asymmetric"])
def test_requests_in_any_order_and_number_give_the_same_gradients(name, saved_load):
    network = load_network(name)
    power_flow = power_flow_for(network)
    flows = power_flow.solve(saved_load(network, np.linspace(0.4, 1.1, 12)))
    rng = np.random.default_rng(2)
    quantity, element = every_request(flows)
    chosen = rng.integers(len(element), size=300)
    point = np.minimum(rng.geometric(0.4, size=300) - 1, 11)
    requests, buses = (point, quantity[chosen], element[chosen]), rng.permutation(30)
    together = np.array(power_flow.gradients(flows, *requests, buses))
    for row in range(0, 300, 17):
        alone = np.array(power_flow.gradients(flows, *(a[[row]] for a in requests), buses))[:, 0]
        np.testing.assert_allclose(together[:, row], alone, atol=1e-6 * np.abs(alone).max() + 1e-12)
    assert power_flow.gradients(flows, [], [], [], buses)[0].shape == (0, 30)


def test_the_single_bus_imports_one_for_one():
    power_flow = PowerFlow(single_bus())
    flows = power_flow.solve(OperatingPoints(np.ones((1, 1)), np.ones((1, 1))))
    kinds = [Quantity.VOLTAGE, Quantity.EXCHANGE, Quantity.EXCHANGE_KVAR]
    d_dp, d_dq = power_flow.gradients(flows, [0] * 3, kinds, [0] * 3, [0])
    assert (d_dp.ravel().tolist(), d_dq.ravel().tolist()) == ([0, 1, 0], [0, 0, 1])
