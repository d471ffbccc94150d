"""The power flow per phase, against `pandapower.runpp_3ph` and finite differences."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.limits import Limits, violations
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.phase_data import assumptions, own_phase_kva
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow, Quantity, power_flow_for
from mosaik_ev.grid.terminals import with_terminals
from mosaik_ev.grid.topology import Topology

VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
LOADINGS = ["loading_a_percent", "loading_b_percent", "loading_c_percent"]


def each_phase(network):
    """The network with a terminal for every phase, and their buses as [buses, phases]."""
    count = network.bus_count
    bus, phase = np.arange(count).repeat(3), np.tile(np.arange(3), count)
    split, terminal = with_terminals(network, bus, np.ones_like(bus), phase)
    return split, terminal.reshape(count, 3)


def as_saved(network):
    split, terminal = each_phase(network)
    kva = np.zeros((1, split.bus_count), dtype=complex)
    np.add.at(kva[0], terminal[network.own.bus], own_phase_kva(network))
    return split, OperatingPoints(kva.real.copy(), kva.imag.copy())


def random_net(net, seed):
    """Two substations on a weak source, with taps, a mesh, switches and loads of every kind."""
    rng = np.random.default_rng(seed)
    pp.create_buses(net, 12, vn_kv=[20.0] * 2 + [0.4] * 10)
    source = {"rx_max": rng.uniform(0.1, 0.4), "x0x_max": rng.uniform(1, 3), "r0x0_max": 0.2}
    pp.create_ext_grid(net, 0, rng.uniform(1, 1.04), s_sc_max_mva=rng.uniform(20, 200), **source)
    pp.create_line(net, 0, 1, 2.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    for first in (2, 7):
        pp.create_transformer(net, 1, first, "0.4 MVA 20/0.4 kV", tap_pos=rng.integers(-2, 3))
        for bus in range(first + 1, first + 5):
            length_km, parallel = rng.uniform(0.02, 0.12), rng.integers(1, 3)
            ends = rng.integers(first, bus), bus
            pp.create_line(net, *ends, length_km, "NAYY 4x120 SE", parallel=parallel)
            for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen):
                create(net, bus, *rng.uniform(0, 0.009, 3), *rng.uniform(-0.002, 0.002, 3))
            pp.create_load(net, bus, rng.uniform(0, 0.02), 0.002, scaling=0.8)
        tie = pp.create_line(net, first + 1, first + 4, 0.2, "NAYY 4x50 SE")
        pp.create_switch(net, first + 4, tie, "l", closed=rng.random() < 0.5)
    pp.create_shunt(net, 4, q_mvar=-0.01)
    groups = [("Dyn", 150), ("Dyn", 330), ("Dyn", 0), ("YNyn", 0), ("Yzn", 150)]
    group, shift = zip(*(groups[at] for at in (seed % 5, rng.integers(5))), strict=True)
    zero = {"vk0_percent": 5.0, "vkr0_percent": 1.3, "mag0_percent": 100.0, "mag0_rx": 0.1}
    net.trafo = net.trafo.assign(vector_group=group, shift_degree=shift, si0_hv_partial=0.9, **zero)
    net.line["r0_ohm_per_km"] = net.line.r_ohm_per_km * rng.uniform(2, 5)
    net.line["x0_ohm_per_km"] = net.line.x_ohm_per_km * rng.uniform(2, 5)
    net.line["c0_nf_per_km"] = net.line.c_nf_per_km / 2
    return net


@pytest.fixture
def small(empty_net):
    net = empty_net()
    pp.create_buses(net, 4, vn_kv=[20.0, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 3], 0.1, "NAYY 4x50 SE")
    return net


@pytest.mark.parametrize(
    "seed",
    [
        0,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5)),
        *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(5, 40)),
    ],
)
def test_random_networks_give_what_runpp_3ph_gives(empty_net, seed):
    net = random_net(empty_net(), seed)
    network, points = as_saved(from_pandapower(copy.deepcopy(net), "random"))
    power_flow = power_flow_for(network)
    flows = power_flow.solve(points, fallback=False)
    pp.runpp_3ph(net, numba=False)
    phases, buses = flows.phases.select(0), net.res_bus_3ph
    assert power_flow.method == "power-grid-model per phase"
    np.testing.assert_allclose(phases.vm_pu.reshape(-1, 3), buses[VOLTAGES], atol=5e-6)
    np.testing.assert_allclose(phases.unbalance_percent, buses.unbalance_percent, atol=5e-4)
    loading = np.vstack([net.res_line_3ph[LOADINGS], net.res_trafo_3ph[LOADINGS]])
    np.testing.assert_allclose(phases.loading_percent.reshape(-1, 3), loading, atol=0.01)
    feeder = net.res_line_3ph.iloc[0]  # all that the source gives flows into this line
    given_kw = 1e3 * sum(feeder[f"p_{phase}_from_mw"] for phase in "abc")
    assert flows.exchange_kw[0, 0] == pytest.approx(given_kw, abs=0.01)
    given_a = [1e3 * feeder[f"i_{phase}_from_ka"] for phase in "abc"]
    np.testing.assert_allclose(phases.current_a, given_a, atol=1e-3)
    assert not power_flow.recheck(points, flows).significant


@pytest.mark.slow
@pytest.mark.parametrize("has_open_ends", [False, True])
def test_the_recheck_agrees_where_the_phases_are_nearly_equal(small, has_open_ends):
    """A single call of runpp_3ph is up to 0.0002 pu off here, which would overrule the run."""
    small.line["length_km"] = 0.22
    if has_open_ends:
        dead = pp.create_bus(small, 0.4)
        for end in (3, dead):
            line = pp.create_line(small, 1, end, 0.1, "NAYY 4x50 SE")
            pp.create_switch(small, end, line, "l", closed=False)
        spare = pp.create_transformer(small, 0, 1, "0.25 MVA 20/0.4 kV")
        pp.create_switch(small, 1, spare, "t", closed=False)
    network, terminal = each_phase(from_pandapower(small, "small"))
    p_kw = np.zeros((6, network.bus_count))
    p_kw[:, terminal[2:4].ravel()] = 7
    p_kw[:, terminal[3, 2]] -= [0, 0.01, 0.03, 0.06, 0.1, 0.3]
    points, power_flow = OperatingPoints(p_kw, p_kw / 10), power_flow_for(network)
    found = power_flow.recheck(points, power_flow.solve(points, fallback=False))
    assert found.vm_pu < 1e-5
    assert not found.significant


@pytest.mark.slow
def test_the_european_feeder_has_its_published_voltages():
    network, points = as_saved(load_network("ieee_european_lv_asymmetric"))
    phases = power_flow_for(network).solve(points, fallback=False).phases
    low_voltage = phases.vm_pu.reshape(-1, 3)[1:]
    assert low_voltage.min(axis=0) == pytest.approx([1.01747, 0.99624, 1.04946], abs=2e-5)
    assert phases.unbalance_percent.max() == pytest.approx(0.731, abs=1e-3)
    # Slopes at every bus take the sparse way, and those at a few the dense one.
    power_flow, asked = power_flow_for(network), ([0], [Quantity.VOLTAGE], [3 * 899 + 1])
    flows, every = power_flow.solve(points), np.arange(network.bus_count)
    few, many = (power_flow.gradients(flows, *asked, buses)[0] for buses in (every[::400], every))
    np.testing.assert_allclose(few, many[:, ::400], rtol=1e-5, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_batch_without_its_unloaded_nodes_gives_what_each_point_gives(empty_net, seed):
    network, terminal = each_phase(from_pandapower(random_net(empty_net(), seed), "random"))
    p_kw, loaded = np.zeros((1200, network.bus_count)), terminal[[3 + seed % 3, 11]].ravel()
    p_kw[:, loaded] = np.random.default_rng(seed).uniform(-5, 20, (1200, 6))
    p_kw[1, loaded[0]] = 5000
    points, power_flow = OperatingPoints(p_kw, p_kw / 5), power_flow_for(network)
    batch, alone = (power_flow.solve(points.select(slice(n)), fallback=False) for n in (1200, 3))
    assert np.flatnonzero(~batch.converged).tolist() == [1]
    np.testing.assert_allclose(batch.node_voltage[:3], alone.node_voltage, atol=1e-7)
    np.testing.assert_allclose(batch.exchange_kw[:3], alone.exchange_kw, atol=1e-5)


@pytest.mark.parametrize("impedance_percent", [0, pytest.param(80, marks=pytest.mark.slow)])
def test_gradients_are_the_finite_differences(empty_net, impedance_percent):
    net = random_net(empty_net(), 0)
    net.load["const_z_p_percent"] = impedance_percent
    network, points = as_saved(from_pandapower(net, "random"))
    points = replace(points, own_kw=np.pad(np.full((1, 12), 20.0), ((0, 0), (0, 36))))
    assert network.has_voltage_dependent_loads == bool(impedance_percent)
    power_flow, buses = power_flow_for(network), np.array([0, 5, 12, 23, 31, 46])
    asked = {
        Quantity.VOLTAGE: (lambda flows: flows.phases.vm_pu, [1, 11, 19, 34]),
        Quantity.LOADING: (lambda flows: flows.phases.loading_percent, [0, 4, 20, 35]),
        Quantity.UNBALANCE: (lambda flows: flows.phases.unbalance_percent, [5, 11]),
        Quantity.CURRENT: (lambda flows: flows.phases.current_a, [0, 2]),
        Quantity.EXCHANGE: (lambda flows: flows.exchange_kw, [0]),
        Quantity.EXCHANGE_KVAR: (lambda flows: flows.exchange_kvar, [0]),
    }
    flows, many = power_flow.solve(points), points.select(np.zeros(len(buses), dtype=int))
    nudge_kw = 0.01 * (buses[:, None] == np.arange(network.bus_count))
    for part, field in enumerate(("p_kw", "q_kvar")):
        up, down = (
            power_flow.solve(replace(many, **{field: getattr(many, field) + sign * nudge_kw}))
            for sign in (1, -1)
        )
        for quantity, (read, elements) in asked.items():
            requests = [0] * len(elements), [quantity] * len(elements), elements
            slopes = power_flow.gradients(flows, *requests, buses)[part]
            expected = (read(up) - read(down))[:, elements].T / 0.02
            np.testing.assert_allclose(slopes, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(
    "topology",
    [
        Topology(),
        Topology(frozenset([("line", 1)])),
        Topology(frozenset([("line", 0)]), forming=((2, 1.0),)),
        Topology(connected=False, forming=((2, 1.0),)),
        Topology(connected=False, forming=((0, 1.0),)),
        Topology(connected=False),
    ],
)
def test_equal_phases_give_the_balanced_flow(small, topology):
    whole = from_pandapower(small, "small")
    p_kw, vm_pu = np.array([[0, 3.0, 12.0, 30.0]]), np.array([1.03])
    balanced = PowerFlow(whole, topology).solve(OperatingPoints(p_kw, p_kw / 4, vm_pu))
    p_kw = np.c_[0 * p_kw, p_kw.repeat(3, axis=1) / 3]
    power_flow = power_flow_for(each_phase(whole)[0], topology)
    flows = power_flow.solve(OperatingPoints(p_kw, p_kw / 4, vm_pu), fallback=False)
    assert flows.converged.all()
    np.testing.assert_allclose(flows.phases.vm_pu, balanced.vm_pu.repeat(3, axis=1), atol=1e-7)
    np.testing.assert_allclose(flows.loading_percent, balanced.loading_percent, atol=1e-4)
    np.testing.assert_allclose(flows.exchange_kw, balanced.exchange_kw, atol=1e-4)


def test_a_collapse_is_a_violation_and_spoils_no_later_point(small):
    network, terminal = each_phase(from_pandapower(small, "small"))
    p_kw = np.zeros((2, network.bus_count))
    p_kw[:, terminal[3, 0]] = 500.0, 3.0
    flows = power_flow_for(network).solve(OperatingPoints(p_kw, 0 * p_kw), fallback=False)
    found = violations(flows, Limits(np.full(4, 0.9), np.full(4, 1.1), per_phase=True))
    assert (found.point.tolist(), found.kind.tolist()) == ([0], ["not_converged"])


def test_a_delta_load_draws_on_both_of_its_phases(empty_net):
    net = random_net(empty_net(), 0)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.003, type="delta")
    network, points = as_saved(from_pandapower(copy.deepcopy(net), "delta"))
    flows = power_flow_for(network).solve(points)
    pp.runpp_3ph(net, numba=False)
    expected = net.res_bus_3ph[VOLTAGES]
    np.testing.assert_allclose(flows.phases.vm_pu.reshape(-1, 3), expected, atol=1e-4)
    assert not power_flow_for(network).recheck(points, flows).significant


def test_a_phase_shifter_is_left_to_pandapower(small):
    small.trafo["shift_degree"] = 10.0
    network, terminal = each_phase(from_pandapower(small, "small"))
    p_kw = 25.0 * (np.arange(network.bus_count) == terminal[1, 2])[None]  # 30% of a phase
    flows = power_flow_for(network).solve(OperatingPoints(p_kw, 0 * p_kw))
    assert power_flow_for(network).method.startswith("pandapower")
    assert flows.loading_percent[0, 2] * flows.vm_pu[0, terminal[1, 2]] == pytest.approx(30, 0.05)


def test_only_missing_data_are_assumed(small, empty_net):
    assert assumptions(random_net(empty_net(), 0)) == []
    small.line["r0_ohm_per_km"] = [2.4, np.nan]
    small.line[["x0_ohm_per_km", "c0_nf_per_km"]] = 0.3
    assert "for r0_ohm_per_km of line 1:" in assumptions(small)[0]


@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=pytest.mark.exhaustive if s else pytest.mark.slow) for s in range(5)],
)
def test_moved_taps_and_shunts_give_what_runpp_3ph_gives_in_their_positions(empty_net, seed):
    net = random_net(empty_net(), seed)
    net.trafo["tap_side"], net.shunt["max_step"] = ["hv", "lv"], 3
    pp.create_switch(net, 7, pp.create_transformer(net, 1, 7, "0.4 MVA 20/0.4 kV"), "t", False)
    net.trafo.loc[2] = net.trafo.loc[1]
    pp.control.ContinuousTapControl(net, [0, 1], 1.013)
    pp.control.DiscreteShuntController(net, 0, 1.08)
    network, points = as_saved(from_pandapower(copy.deepcopy(net), "random"))
    flows = power_flow_for(network).solve(points, fallback=False)
    *taps, step = flows.settled.positions[0]
    assert step == 3 and (taps != net.trafo.tap_pos[:2]).all()
    net.trafo["tap_pos"], net.shunt["step"] = [*taps, net.trafo.tap_pos[2]], step
    pp.runpp_3ph(net, numba=False)
    vm_pu = flows.phases.vm_pu[0].reshape(-1, 3)
    np.testing.assert_allclose(vm_pu, net.res_bus_3ph[VOLTAGES], atol=5e-6)
    loading = np.vstack([net.res_line_3ph[LOADINGS], net.res_trafo_3ph[LOADINGS]])[:-1]
    np.testing.assert_allclose(flows.phases.loading_percent.reshape(-1, 3)[:-1], loading, atol=0.01)
