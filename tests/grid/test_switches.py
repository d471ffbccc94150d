"""Rated switches are branches, whose loading is that of pandapower on the untouched network."""

import copy

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.flows import Quantity
from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow, power_flow_for
from mosaik_ev.grid.switches import measure_couplers
from mosaik_ev.grid.terminals import with_terminals
from mosaik_ev.grid.topology import Topology

MEASURED = [3, 5, 7, 9, 11, 13, 15, 17, 19]


@pytest.fixture
def substation(empty_net):
    net = empty_net()
    pp.create_buses(net, 9, [110, 20, 10, 20, 0.4, 0.4, 0.4, 0.4, 0.4], index=range(10, 19))
    pp.create_ext_grid(net, 10)
    pp.create_transformer3w(net, 10, 11, 12, "63/25/38 MVA 110/20/10 kV", index=4)
    pp.create_line(net, 11, 13, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV", index=8, in_service=False)
    pp.create_line(net, 11, 13, 9.0, "NA2XS2Y 1x95 RM/25 12/20 kV", index=2, parallel=2, df=0.8)
    pp.create_transformer(net, 13, 14, "0.4 MVA 20/0.4 kV", index=6)
    for index, (bus, element, kind, in_ka, more) in {
        1: (14, 18, "b", np.nan, {"z_ohm": 0.001}),
        3: (14, 15, "b", 0.25, {"z_ohm": 0.002}),
        5: (11, 2, "l", 0.063, {}),
        7: (13, 6, "t", 0.01, {}),
        9: (14, 6, "t", 0.4, {}),
        11: (10, 4, "t3", 0.1, {}),
        13: (11, 4, "t3", 0.2, {}),
        15: (12, 4, "t3", 0.3, {}),
        17: (15, 16, "b", 0.1, {"z_ohm": 0.003}),
        19: (13, 2, "l", 0.1, {}),
        21: (16, 17, "b", 0.1, {}),
        23: (14, 17, "b", 0.1, {"z_ohm": 0.003, "closed": False}),
    }.items():
        pp.create_switch(net, bus, element, kind, in_ka=in_ka, index=index, **more)
    pp.create_loads(net, [12, 15, 17, 18], [4.0, 0.1, 0.05, 0.02], [1.0, 0.02, 0.0, 0.0])
    return net


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("opened", [None, 3, 17, 19])
def test_a_switch_carries_the_current_of_its_element(substation, runpp, saved_load, exact, opened):
    network = from_pandapower(substation, "net")
    assert network.branch_labels[4:].tolist() == [f"switch {index}" for index in MEASURED]
    topology = Topology(opened=frozenset([("switch", opened)] if opened else []))
    flows = PowerFlow(network, topology, exact).solve(saved_load(network))
    substation.switch.loc[substation.switch.index == opened, "closed"] = False
    solved = runpp(substation)
    i_ka = solved.res_switch.i_ka.copy()
    i_ka[[11, 13, 15]] = solved.res_trafo3w.loc[4, ["i_hv_ka", "i_mv_ka", "i_lv_ka"]].to_numpy()
    expected = (100 * i_ka / solved.switch.in_ka)[MEASURED].fillna(0)
    np.testing.assert_allclose(np.nan_to_num(flows.loading_percent[0, 4:]), expected, atol=1e-3)


def test_the_slope_of_a_switchs_loading_is_that_of_two_power_flows(substation, runpp, saved_load):
    network = from_pandapower(substation, "net")
    power_flow = PowerFlow(network)
    flows = power_flow.solve(saved_load(network))
    slopes, _ = power_flow.gradients(flows, [0] * 4, [Quantity.LOADING] * 4, [4, 5, 6, 7], [5])
    less, more = (runpp(substation, {15: kw + 0j}).res_switch.loading_percent for kw in (-1, 1))
    np.testing.assert_allclose(slopes[:, 0], (more - less)[MEASURED[:4]] / 2, rtol=1e-3)


def test_a_switch_without_impedance_gets_a_current_unless_it_is_bypassed(two_buses):
    beyond = pp.create_bus(two_buses, 1.0)
    pp.create_switch(two_buses, 1, beyond, "b", in_ka=0.02)
    bypassed = copy.deepcopy(two_buses)
    measure_couplers(two_buses, "net")
    p_kw = np.array([[0, 5.0, 10.0]])
    flows = PowerFlow(from_pandapower(two_buses, "net")).solve(OperatingPoints(p_kw, 0 * p_kw))
    amperes = 10 / (np.sqrt(3) * flows.vm_pu[0, 2])
    assert flows.loading_percent[0, -1] == pytest.approx(100 * amperes / 20, rel=1e-5)
    assert flows.vm_pu[0, 2] == pytest.approx(flows.vm_pu[0, 1], abs=1e-6)
    pp.create_switch(bypassed, 1, beyond, "b")
    with pytest.raises(InputError, match="switch 0 has a rating, but its current is undefined"):
        measure_couplers(bypassed, "net")


def test_a_switch_is_checked_on_each_phase(empty_net):
    net = empty_net()
    pp.create_buses(net, 3, [20.0, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    zero = {"vk0_percent": 6.0, "vkr0_percent": 1.4, "mag0_percent": 100.0, "mag0_rx": 0.0}
    net.trafo = net.trafo.assign(**zero, si0_hv_partial=0.9, vector_group="Dyn")
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0.0}
    pp.create_line_from_parameters(net, 1, 2, 0.1, 0.2, 0.08, 0.0, 0.27, **zero)
    pp.create_switch(net, 1, 0, "l", in_ka=0.05)
    pp.create_switch(net, 1, 0, "t", in_ka=0.1)
    pp.create_switch(net, 2, pp.create_bus(net, 0.4), "b", z_ohm=0.01, in_ka=0.2)
    one = np.ones(1, dtype=int)
    network, _ = with_terminals(from_pandapower(net, "net"), 3 * one, one, one)
    p_kw = np.array([[0, 0, 0, 0, 15.0]])
    for exact in (False, True):
        flows = power_flow_for(network, exact=exact).solve(OperatingPoints(p_kw, 0 * p_kw))
        amperes = 15_000 / (flows.vm_pu[0, 4] * 400 / np.sqrt(3))
        expected = [[0, 100 * amperes / rated_a, 0] for rated_a in (50, 100, 200)]
        loading = flows.phases.loading_percent.reshape(-1, 3)
        np.testing.assert_allclose(loading[2:], expected, atol=1.0)
