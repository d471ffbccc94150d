import copy

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.limits import Limits, violating
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow, power_flow_for
from mosaik_ev.grid.topology import Topology
from mosaik_ev.grid.unbalanced import UnbalancedFlow, own_phase_power, phase_violations

FEEDER = "ieee_european_lv_asymmetric"


def own_by_bus(network, points):
    totals = np.zeros((2, points, network.bus_count, 3))
    for total, power in zip(totals, own_phase_power(network), strict=True):
        np.add.at(total, (slice(None), network.own.bus), power)
    return totals


@pytest.fixture
def small(empty_net):
    net = empty_net()
    pp.create_buses(net, 4, vn_kv=[20.0, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    zero = {"vk0_percent": 6, "vkr0_percent": 1.44, "mag0_percent": 100, "mag0_rx": 0}
    net.trafo = net.trafo.assign(vector_group="Dyn5", si0_hv_partial=0.9, **zero)
    pp.create_lines(net, [1, 2], [2, 3], 0.1, "NAYY 4x50 SE")
    net.line = net.line.assign(r0_ohm_per_km=2.4, x0_ohm_per_km=0.33, c0_nf_per_km=100.0)
    return net


def test_the_saved_feeder_gives_pandapowers_phase_voltages():
    network = load_network(FEEDER)
    flows = UnbalancedFlow(network).solve(*own_by_bus(network, 1))
    net = copy.deepcopy(network.net)
    pp.runpp_3ph(net, numba=False)
    expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    np.testing.assert_allclose(flows.vm_pu[0], expected, atol=1e-6)
    np.testing.assert_allclose(
        flows.unbalance_percent[0], net.res_bus_3ph.unbalance_percent, atol=1e-4
    )
    assert network.has_asymmetric_elements


def test_chargers_pass_when_spread_over_the_phases_and_fail_on_one():
    network = load_network(FEEDER)
    limits = Limits(np.full(network.bus_count, 0.9), np.full(network.bus_count, 1.1), 100.0)
    p_kw, q_kvar = own_by_bus(network, 2)
    homes = network.own.bus[::3]
    p_kw[0, homes, np.arange(len(homes)) % 3] += 3.7
    p_kw[1, homes, 1] += 3.7

    found, phase = phase_violations(UnbalancedFlow(network).solve(p_kw, q_kvar), limits)

    balanced = power_flow_for(network).solve(OperatingPoints(p_kw.sum(axis=2), q_kvar.sum(axis=2)))
    assert not violating(balanced, limits).any()
    assert set(found.point) == {1}
    assert {"voltage", "unbalance"} <= set(found.kind)
    assert set(phase[(found.kind == "voltage") & (found.value < 0.9)]) == {"b"}
    assert found.element.max() < network.bus_count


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
    network = from_pandapower(small, "small")
    p_kw, vm_pu = np.array([[0, 3.0, 12.0, 30.0]]), np.array([1.03])
    balanced = PowerFlow(network, topology).solve(OperatingPoints(p_kw, p_kw / 4, vm_pu))
    per_phase = np.repeat(p_kw[..., None] / 3, 3, axis=2)
    flows = UnbalancedFlow(network, topology).solve(per_phase, per_phase / 4, vm_pu)
    assert flows.converged.all()
    for phase in range(3):
        np.testing.assert_allclose(flows.vm_pu[..., phase], balanced.vm_pu, atol=1e-5)
        loading = flows.loading_percent[..., phase]
        np.testing.assert_allclose(loading, balanced.loading_percent, atol=1e-2)


def test_a_collapse_is_a_violation_and_spoils_no_later_point(small):
    p_kw = np.zeros((2, 4, 3))
    p_kw[:, 3, 0] = 500.0, 3.0
    flows = UnbalancedFlow(from_pandapower(small, "small")).solve(p_kw, 0 * p_kw)
    found, _ = phase_violations(flows, Limits(np.full(4, 0.9), np.full(4, 1.1)))
    assert (found.point.tolist(), found.kind.tolist()) == ([0], ["not_converged"])


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
def test_a_single_phase_load_at_the_transformer_loads_that_phase(small, group):
    small.trafo["vector_group"] = group
    p_kw = np.zeros((1, 4, 3))
    p_kw[0, 1, 2] = 25.0  # 30% of one phase of 250 kVA
    flows = UnbalancedFlow(from_pandapower(small, "small")).solve(p_kw, 0 * p_kw)
    assert flows.loading_percent[0, 2].max() * flows.vm_pu[0, 1, 2] == pytest.approx(30, rel=0.05)


def test_a_delta_load_draws_on_both_of_its_phases(small):
    pp.create_asymmetric_load(small, 3, p_a_mw=0.003, type="delta")
    network = from_pandapower(small, "small")
    flows = UnbalancedFlow(network).solve(*own_by_bus(network, 1))
    small.trafo["vector_group"] = "Dyn"
    pp.runpp_3ph(small, numba=False)
    expected = small.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    np.testing.assert_allclose(flows.vm_pu[0], expected, atol=1e-4)


def test_missing_zero_sequence_data_is_named_with_the_remedy():
    with pytest.raises(InputError, match=r"line 0, .*r0_ohm_per_km.*pandapower\.to_json"):
        UnbalancedFlow(load_network("create_cigre_network_lv"))


def test_what_the_three_phase_flow_cannot_model_is_refused(small):
    with pytest.raises(InputError, match="needs a network"):
        UnbalancedFlow(single_bus())
    with pytest.raises(InputError, match="type gen"):
        UnbalancedFlow(load_network("case9"))
    small.trafo["vector_group"] = "Yd5"
    with pytest.raises(InputError, match="trafo 0 needs the vector_group"):
        UnbalancedFlow(from_pandapower(small, "small"))
