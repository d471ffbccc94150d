import copy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow, power_flow_for
from mosaik_ev.grid.takeover import take_over
from mosaik_ev.grid.topology import Topology

NETWORKS = {
    "case33bw": "fixed point",
    "create_cigre_network_lv": "fixed point",  # phase shifts, bus couplers
    "create_cigre_network_mv": "fixed point",  # open line switches
    "create_kerber_landnetz_kabel_1": "fixed point",
    "ieee_european_lv_asymmetric": "fixed point",  # asymmetric loads, sparse solves
    "mv_oberrhein": "fixed point",  # two ext_grids, taps, scaling
    "simple_four_bus_system": "fixed point",
    "simple_mv_open_ring_net": "fixed point",
    "case9": "Newton",
    "case14": "Newton",
    "case30": "Newton",
    "case89pegase": "Newton",  # phase shifters
    "case118": "Newton",
    "case300": "Newton",
    "create_cigre_network_hv": "Newton",
    "example_simple": "Newton",
    "example_multivoltage": "Newton",  # trafo3w, xwards, an impedance
}


def at_the_end(*p_kw):
    p = np.column_stack([np.zeros(len(p_kw)), p_kw])
    return OperatingPoints(p, np.zeros_like(p))


@pytest.mark.parametrize(("name", "route"), NETWORKS.items())
def test_the_fast_routes_give_pandapowers_answer(name, route, saved_load, runpp, assert_matches):
    network = load_network(name)
    points = saved_load(network, [1.0, 1.0])
    loads = network.own.p_kw[network.own.is_load]
    buses = np.random.default_rng(1).choice(network.bus_count, 3, replace=False)
    extra = np.median(loads) * np.array([0.3 + 0.1j, -0.2, 0.1 - 0.1j])
    points.p_kw[1, buses] += extra.real
    points.q_kvar[1, buses] += extra.imag
    power_flow = power_flow_for(network)

    flows = power_flow.solve(points, fallback=False)

    assert power_flow.method.startswith(route)
    solved = runpp(network.net, zip(network.bus_index[buses], extra, strict=True))
    assert_matches(flows, solved, point=1)
    currents = power_flow.line_currents_ka(flows)[1]
    np.testing.assert_allclose(currents, solved.res_line.i_ka, atol=1e-6)


def test_a_resistive_line_matches_the_hand_calculation(two_buses):
    # V (1 - V) = 0.09, so V = 0.9 and I = 0.1 pu, which is 57.7 A.
    flows = PowerFlow(from_pandapower(two_buses, "line")).solve(at_the_end(90.0))
    assert flows.vm_pu[0] == pytest.approx([1.0, 0.9])
    assert flows.exchange_kw[0, 0] == pytest.approx(100.0)
    assert flows.losses_kw[0, 0] == pytest.approx(10.0)
    assert flows.loading_percent[0, 0] == pytest.approx(100 / np.sqrt(3))


@pytest.mark.parametrize("fallback", [False, True])
def test_a_point_past_the_collapse_is_nan_and_leaves_the_others_alone(two_buses, fallback):
    power_flow = PowerFlow(from_pandapower(two_buses, "line"))
    flows = power_flow.solve(at_the_end(249.9, 250.1, 1e9, np.nan, 90.0), fallback=fallback)
    assert flows.converged.tolist() == [True, False, False, False, True]
    assert flows.vm_pu[[0, 4], 1] == pytest.approx([0.51, 0.9])
    for table in (flows.vm_pu, flows.loading_percent, flows.exchange_kw, flows.losses_kw):
        assert np.isnan(table[1:4]).all()


def test_no_points_give_no_flows(two_buses):
    flows = PowerFlow(from_pandapower(two_buses, "line")).solve(at_the_end())
    assert flows.vm_pu.shape == (0, 2)


def test_an_unrated_line_has_a_current_and_no_loading(two_buses):
    two_buses.line["max_i_ka"] = np.nan
    power_flow = PowerFlow(from_pandapower(two_buses, "line"))
    flows = power_flow.solve(at_the_end(90.0))
    assert np.isnan(flows.loading_percent).all()
    assert power_flow.line_currents_ka(flows)[0, 0] == pytest.approx(0.1 / np.sqrt(3))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", ["mv_oberrhein", "case9"])
def test_the_slack_voltage_applies_to_every_ext_grid(
    name, exact, saved_load, runpp, assert_matches
):
    network = load_network(name)
    points = replace(saved_load(network, [1.0, 1.0]), slack_vm_pu=np.array([0.97, 1.04]))
    net = copy.deepcopy(network.net)
    net.ext_grid["vm_pu"] = 1.04
    assert_matches(power_flow_for(network, exact=exact).solve(points), runpp(net), point=1)


@pytest.mark.parametrize("exact", [False, True])
def test_every_kind_of_own_element_counts_as_in_pandapower(
    exact, saved_load, runpp, assert_matches
):
    net = copy.deepcopy(load_network("create_cigre_network_mv").net)
    net.switch["closed"] = True
    pp.create_motor(net, 4, 0.2, 0.85, efficiency_percent=90, loading_percent=70, scaling=0.9)
    pp.create_storage(net, 5, -0.3, 1.0, q_mvar=0.1, scaling=0.5)
    pp.create_ward(net, 6, 0.1, 0.05, 0.2, 0.1)
    pp.create_shunt(net, 7, -0.4, 0.01)
    pp.create_asymmetric_sgen(net, 8, 0.1, 0.0, 0.05, q_a_mvar=0.02)
    pp.create_load(net, 9, 5.0, in_service=False)
    pp.create_dcline(net, 3, 13, 0.5, 1.0, 0.01, 0.96, 0.99, min_q_from_mvar=0, max_q_from_mvar=0)
    pp.create_switch(net, 10, pp.create_bus(net, 20.0, index=40), "b", z_ohm=0.5)
    pp.create_load(net, 40, 0.3)
    net.line.loc[2, ["parallel", "df"]] = 2, 0.8
    net.trafo.loc[0, ["parallel", "df"]] = 2, 0.9
    network = from_pandapower(net, "mixed")
    flows = PowerFlow(network, exact=exact).solve(saved_load(network), fallback=False)
    assert_matches(flows, runpp(net))


@pytest.mark.parametrize("exact", [False, True])
def test_a_slack_gen_is_the_connection(two_buses, exact):
    two_buses.ext_grid["in_service"] = False
    pp.create_gen(two_buses, 0, p_mw=7.0, slack=True)
    network = from_pandapower(two_buses, "line")
    assert len(network.own) == 0
    flows = PowerFlow(network, exact=exact).solve(at_the_end(90.0))
    assert flows.exchange_kw[0, 0] == pytest.approx(100.0)


@pytest.mark.parametrize("exact", [False, True])
def test_only_a_gen_that_is_taken_over_stops_at_its_reactive_limit(
    exact, saved_load, runpp, assert_matches
):
    net = copy.deepcopy(load_network("case30").net)
    net.gen["max_q_mvar"] = 5.0
    network, bus, vm_pu = take_over(from_pandapower(net, "tight"), "gen", 1)
    points = saved_load(network)
    points.p_kw[0, bus] -= 1000 * net.gen.p_mw[1]

    flows = PowerFlow(network, exact=exact).solve(points, fallback=False)

    net.gen.loc[net.gen.index != 1, ["min_q_mvar", "max_q_mvar"]] = -1e6, 1e6
    assert_matches(flows, runpp(net, enforce_q_lims=True))
    assert flows.vm_pu[0, bus] < vm_pu - 0.01


def test_an_idle_gen_holds_no_voltage(saved_load, runpp, assert_matches):
    network, _, _ = take_over(load_network("case30"), "gen", 2)
    flows = PowerFlow(network, Topology(idle_gens=frozenset([2]))).solve(saved_load(network))
    net = copy.deepcopy(network.net)
    net.gen.loc[2, "in_service"] = False
    assert_matches(flows, runpp(net))


@pytest.mark.parametrize("exact", [False, True])
def test_own_loads_follow_the_voltage_and_added_ones_do_not(two_buses, exact):
    # Half of 100 kW is 20 ohms. With 80 kW constant in all, V (1 - V) = 0.05 V^2 + 0.08.
    pp.create_load(two_buses, 1, 0.1, const_z_p_percent=50)
    own = at_the_end(100.0)
    points = replace(at_the_end(130.0), own_kw=own.p_kw, own_kvar=own.q_kvar)
    flows = PowerFlow(from_pandapower(two_buses, "line"), exact=exact).solve(points)
    assert flows.vm_pu[0, 1] == pytest.approx(np.roots([1.05, -1, 0.08]).max(), abs=1e-7)


def test_voltage_dependent_loads_give_pandapowers_answer(saved_load, runpp, assert_matches):
    net = copy.deepcopy(load_network("case33bw").net)
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30.0, 20.0, 80.0
    network = from_pandapower(net, "dependent")
    own = saved_load(network)
    flows = PowerFlow(network).solve(replace(own, own_kw=own.p_kw, own_kvar=own.q_kvar))
    assert_matches(flows, runpp(net))


def test_an_unknown_kind_of_element_goes_to_pandapower():
    net = copy.deepcopy(load_network("case33bw").net)
    assert not PowerFlow(from_pandapower(net, "plain")).method.startswith("pandapower")
    net["novel"] = net.load.iloc[:1].copy()
    assert "type novel" in PowerFlow(from_pandapower(net, "novel")).method


def test_power_electronics_go_to_pandapower(saved_load, runpp, assert_matches):
    net = copy.deepcopy(load_network("case33bw").net)
    pp.create_svc(net, 17, 100, -200, 0.93, 140)
    network = from_pandapower(net, "compensated")
    power_flow = PowerFlow(network)
    assert power_flow.method.startswith("pandapower")
    assert_matches(power_flow.solve(saved_load(network)), runpp(net))


@pytest.mark.parametrize("name", ["case33bw", "case30"])
def test_a_warm_start_changes_nothing_and_a_cold_one_repeats_exactly(name, saved_load):
    network = load_network(name)
    power_flow, points = power_flow_for(network), saved_load(network, [0.5, 1.1])
    cold = power_flow.solve(points)
    other = power_flow.solve(saved_load(network, [1.0, 50.0]), fallback=False)
    assert other.converged.tolist() == [True, False]
    warm = power_flow.solve(points, start=other, fallback=False)
    np.testing.assert_allclose(warm.vm_pu, cold.vm_pu, atol=1e-9, rtol=0)
    assert np.array_equal(power_flow.solve(points).vm_pu, cold.vm_pu)


def test_the_recheck_sees_a_wrong_flow(saved_load):
    network = load_network("case33bw")
    power_flow, points = power_flow_for(network), saved_load(network)
    flows = power_flow.solve(points)
    assert power_flow.recheck(points, flows).vm_pu < 1e-7
    wrong = replace(flows, vm_pu=flows.vm_pu + 0.01, exchange_kw=flows.exchange_kw - 3)
    differences = power_flow.recheck(points, wrong)
    assert (differences.vm_pu, differences.exchange_kw) == pytest.approx((0.01, 3), rel=1e-3)
    assert power_flow.recheck(points, replace(flows, converged=~flows.converged)).disagreements == 1


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_lv"])
def test_the_impedance_gives_the_losses_of_a_light_load(name, saved_load):
    network = load_network(name)
    p_kw = saved_load(network, [0.0, 0.01]).p_kw
    power_flow = power_flow_for(network)
    losses = power_flow.solve(OperatingPoints(p_kw, 0 * p_kw)).losses_kw[:, 0]
    r, _ = power_flow.impedance(np.arange(network.bus_count))
    assert p_kw[1] @ r @ p_kw[1] == pytest.approx(losses[1] - losses[0], rel=0.01)
    assert np.linalg.eigvalsh(r).min() > -1e-12


@pytest.mark.slow
def test_the_single_bus_balances_without_pandapower_or_numba():
    script = """
import sys
import numpy as np
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow
points = OperatingPoints(np.array([[7.0]]), np.ones((1, 1)))
flows = PowerFlow(single_bus(), exact=True).solve(points)
print(flows.vm_pu, flows.exchange_kw, flows.losses_kw, {"pandapower", "numba"} & set(sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[[1.]] [[7.]] [[0.]] set()"


def test_a_dc_line_at_the_slacks_bus_is_part_of_the_import(two_buses, saved_load):
    far = pp.create_bus(two_buses, 1.0)
    pp.create_line_from_parameters(two_buses, 1, far, 1.0, 0.0, 1.0, 0.0, 0.1)
    pp.create_load(two_buses, far, 0.09)
    pp.create_dcline(two_buses, 0, far, 0.1, 10.0, 0.0, 1.0, 1.0)
    network = from_pandapower(two_buses, "dc")
    flows = PowerFlow(network).solve(saved_load(network), fallback=False)
    # It draws 100 kW and delivers the load's 90, so the AC lines are idle.
    assert (flows.exchange_kw[0, 0], flows.losses_kw[0, 0]) == pytest.approx((100, 10), abs=1e-4)


@pytest.mark.parametrize(("enforce", "q_kvar"), [(False, -30), (True, -10)])
def test_an_sgen_keeps_its_reactive_limits_if_the_network_says_so(
    two_buses, saved_load, runpp, assert_matches, enforce, q_kvar
):
    pp.create_sgen(two_buses, 1, 0.02, 0.06, scaling=0.5, max_q_mvar=0.02)
    two_buses.user_pf_options = {"enforce_q_lims": enforce}
    network = from_pandapower(two_buses, "limited")
    assert network.own.q_kvar.tolist() == [q_kvar]
    assert_matches(PowerFlow(network).solve(saved_load(network)), runpp(two_buses, init="flat"))
