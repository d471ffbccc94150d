"""What grid/internals.py relies on in pandapower's private fields."""

import numpy as np
import pytest
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from mosaik_ev.grid import internals
from mosaik_ev.grid.loading import load_network


@pytest.fixture
def net(runpp):
    net = runpp(load_network("example_multivoltage").net)
    net.line.loc[net.line.index[-1], "in_service"] = False
    net.bus.loc[50, "in_service"] = False
    return runpp(net)


def test_the_case_has_matpowers_columns():
    for name in ("BUS_TYPE", "VM", "VA", "BASE_KV"):
        assert getattr(internals, name) == getattr(idx_bus, name)
    for name in ("GEN_BUS", "PG", "QMAX", "QMIN"):
        assert getattr(internals, name) == getattr(idx_gen, name)
    assert (idx_brch.F_BUS, idx_brch.T_BUS) == (internals.FROM, internals.TO)
    kinds = internals.CONTROLLED, internals.SLACK, internals.ISOLATED
    assert kinds == (idx_bus.PV, idx_bus.REF, idx_bus.NONE)


def test_live_nodes_come_first_and_hold_the_results(net):
    bus = net._ppc["bus"]
    isolated = bus[:, internals.BUS_TYPE] == internals.ISOLATED
    assert isolated.any()
    assert np.array_equal(isolated, np.sort(isolated))
    node = net._pd2ppc_lookups["bus"][net.bus.index]
    np.testing.assert_array_equal(bus[node, internals.VM], net.res_bus.vm_pu)


def test_the_slacks_are_marked_among_the_gens_in_use(net):
    internal = net._ppc["internal"]
    slacks = net._ppc["gen"][internal["gen_is"]][internal["ref_gens"]]
    np.testing.assert_array_equal(slacks[:, internals.PG], net.res_ext_grid.p_mw)


def test_branches_keep_their_tables_order_with_three_rows_for_three_windings(net):
    rows = net._pd2ppc_lookups["branch"]
    assert np.diff(rows["trafo3w"]) == 3 * len(net.trafo3w)
    in_use = net._ppc["internal"]["branch_is"]
    assert len(in_use) == len(net._ppc["branch"])
    assert not in_use[rows["line"][1] - 1]
    flows = net._ppc["branch"][slice(*rows["line"]), idx_brch.PF].real
    np.testing.assert_array_equal(flows, net.res_line.p_from_mw)
