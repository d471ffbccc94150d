import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.topology
import pytest
from pandapower.toolbox import select_subnet

from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow
from mosaik_ev.grid.takeover import take_over
from mosaik_ev.grid.topology import Topology, find_zones


def opened_net(network, opened):
    net = copy.deepcopy(network.net)
    for table, index in opened:
        net[table].loc[index, "closed" if table == "switch" else "in_service"] = False
    return net


def random_cuts(net, rng, count):
    elements = [(t, int(i)) for t in ("line", "trafo", "trafo3w", "switch") for i in net[t].index]
    return frozenset(elements[i] for i in rng.choice(len(elements), count, replace=False))


def test_islands_are_numbered_by_their_first_bus():
    network = load_network("case33bw")
    opened = frozenset([("line", 15), ("line", 20)])
    zone = find_zones(network, Topology(opened))
    assert {bus: z for bus, z in enumerate(zone) if z} == {16: 1, 17: 1, 21: 2}
    assert find_zones(network, Topology(opened, connected=False)).tolist() == (zone + 1).tolist()


@pytest.mark.parametrize("name", ["example_multivoltage", "mv_oberrhein"])
def test_the_main_grid_feeds_what_pandapower_says(name):
    network, rng = load_network(name), np.random.default_rng(3)
    for _ in range(10):
        opened = random_cuts(network.net, rng, 4)
        cut_off = pp.topology.unsupplied_buses(opened_net(network, opened))
        assert set(network.bus_index[find_zones(network, Topology(opened)) > 0]) == cut_off


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_lv"])
def test_each_island_matches_its_own_pandapower_run(name, seed, saved_load, runpp):
    network, rng = load_network(name), np.random.default_rng(seed)
    topology = Topology(random_cuts(network.net, rng, 2), connected=seed == 0)
    zone = find_zones(network, topology)
    islands = range(1, zone.max() + 1)
    forming_units = [int(rng.choice(np.flatnonzero(zone == island))) for island in islands]
    points = replace(saved_load(network, [0.1]), slack_vm_pu=np.array([1.05]))
    topology = replace(topology, forming=tuple((bus, 1.0) for bus in forming_units))

    flows = PowerFlow(network, topology).solve(points, fallback=False)

    assert forming_units
    net = opened_net(network, topology.opened)
    net.load["scaling"] = 0.1
    net.ext_grid["in_service"] = False
    for island, forming_unit in zip(islands, forming_units, strict=True):
        part = select_subnet(net, network.bus_index[zone == island])
        slack = pp.create_ext_grid(part, network.bus_index[forming_unit])
        part = runpp(part)
        vm_pu = part.res_bus.vm_pu[network.bus_index[zone == island]]
        np.testing.assert_allclose(flows.vm_pu[0, zone == island], vm_pu, atol=1e-7)
        source_kw = 1000 * part.res_ext_grid.p_mw[slack]
        served_kw = 1000 * part.res_load.p_mw.sum()
        assert flows.exchange_kw[0, island] == pytest.approx(source_kw, abs=1e-3)
        assert flows.losses_kw[0, island] == pytest.approx(source_kw - served_kw, abs=1e-3)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_an_island_that_nothing_forms_is_de_energised(
    seed, exact, saved_load, runpp, assert_matches
):
    network = load_network("mv_oberrhein")
    opened = random_cuts(network.net, np.random.default_rng(seed), 3)
    flows = PowerFlow(network, Topology(opened), exact).solve(saved_load(network), fallback=False)
    assert_matches(flows, runpp(opened_net(network, opened)))
    assert not flows.live.all()
    assert not flows.exchange_kw[0, 1:].any()
    assert not flows.losses_kw[0, 1:].any()


@pytest.mark.parametrize("exact", [False, True])
def test_an_island_of_one_bus_is_fed_without_losses(exact, saved_load):
    network = load_network("case33bw")
    topology = Topology(frozenset([("line", 16)]), connected=False, forming=((17, 1.02),))
    flows = PowerFlow(network, topology, exact).solve(saved_load(network))
    assert np.flatnonzero(flows.live).tolist() == [17]
    assert flows.vm_pu[0, 17] == pytest.approx(1.02)
    assert flows.exchange_kw[0] == pytest.approx([0, 0, 90])
    assert flows.exchange_kvar[0] == pytest.approx([0, 0, 40])


@pytest.mark.parametrize("exact", [False, True])
def test_a_network_with_no_source_is_de_energised_and_solved(exact, saved_load):
    network = load_network("case30")
    flows = PowerFlow(network, Topology(connected=False), exact).solve(saved_load(network))
    assert flows.converged.all()
    assert np.isnan(flows.vm_pu).all()
    assert np.isnan(flows.loading_percent).all()
    assert flows.exchange_kw.tolist() == [[0, 0]]


def test_the_single_bus_is_island_one_off_grid():
    topology = Topology(connected=False, forming=((0, 1.0),))
    flows = PowerFlow(single_bus(), topology).solve(OperatingPoints(*np.full((2, 1, 1), 5.0)))
    assert (flows.zone.tolist(), flows.exchange_kw.tolist()) == ([1], [[0, 5]])


@pytest.mark.parametrize("exact", [False, True])
def test_any_unit_of_a_transmission_case_can_be_its_slack(exact, saved_load, runpp):
    solved = runpp(load_network("case30").net)
    network, bus, _ = take_over(load_network("case30"), "ext_grid", 0)
    points = saved_load(network)
    points.p_kw[0, bus] -= 1000 * solved.res_ext_grid.p_mw[0]
    for topology in [Topology(), *(Topology(connected=False, forming=((b, 1.0),)) for b in (0, 1))]:
        flows = PowerFlow(network, topology, exact).solve(points, fallback=False)
        np.testing.assert_allclose(flows.vm_pu[0], solved.res_bus.vm_pu, atol=1e-7)
        np.testing.assert_allclose(flows.exchange_kw, 0, atol=1e-2)
