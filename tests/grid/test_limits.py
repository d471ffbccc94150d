from dataclasses import replace

import numpy as np
import pytest

from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.limits import Limits, limit_table, violating, violations
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow
from mosaik_ev.grid.topology import Topology

WIDE = Limits(np.zeros(2), np.full(2, 2.0))


def solve(network, *p_kw, **topology):
    p = np.zeros((len(p_kw), network.bus_count))
    p[:, -1] = p_kw
    return PowerFlow(network, Topology(**topology)).solve(OperatingPoints(p, 0 * p), fallback=False)


@pytest.mark.parametrize(
    ("limit", "holds", "breaks"),
    [
        ("vm_min_pu", np.array([0, 0.90009]), np.array([0, 0.90011])),
        ("vm_max_pu", np.array([2, 0.89991]), np.array([2, 0.89989])),
        ("max_loading_percent", 57.735 / 1.0009, 57.735 / 1.0011),
        ("max_import_kw", 100 / 1.0009, 100 / 1.0011),
    ],
)
def test_a_limit_breaks_just_past_its_tolerance(two_buses, limit, holds, breaks):
    flows = solve(from_pandapower(two_buses, "line"), 90.0)  # 0.9 pu, 57.735%, 100 kW
    for value, count in ((holds, 0), (breaks, 1)):
        limits = replace(WIDE, **{limit: value})
        assert violating(flows, limits).sum() == len(violations(flows, limits)) == count


def test_a_closed_connection_lets_ten_watts_pass_either_way():
    flows = solve(single_bus(), 0.009, 0.011, -0.009, -0.011)
    limits = Limits(np.zeros(1), np.full(1, 2.0), max_import_kw=0.0, max_export_kw=0.0)
    assert violating(flows, limits).tolist() == [False, True, False, True]


def test_violations_say_when_where_and_by_how_much(two_buses):
    flows = solve(from_pandapower(two_buses, "line"), 1.0, -110.0, 300.0, 90.0)
    found = violations(flows, Limits(np.full(2, 0.95), np.full(2, 1.05), 50.0, np.inf, 80.0))
    assert list(zip(found.point, found.kind, found.element, strict=True)) == [
        (1, "voltage", 1),
        (1, "loading", 0),
        (1, "exchange", 0),
        (2, "not_converged", -1),
        (3, "voltage", 1),
        (3, "loading", 0),
    ]
    np.testing.assert_allclose(found.value, [1.1, 57.735, -100, np.nan, 0.9, 57.735], rtol=1e-5)
    np.testing.assert_allclose(found.limit, [1.05, 50, -80, np.nan, 0.95, 50])


@pytest.mark.parametrize("forming", [(), ((0, 1.0),)])
def test_neither_a_de_energised_bus_nor_an_islands_supply_is_a_violation(two_buses, forming):
    flows = solve(from_pandapower(two_buses, "line"), 10.0, connected=False, forming=forming)
    assert not violating(flows, Limits(np.full(2, 0.9), np.full(2, 1.1), 100.0, 0.0, 0.0)).any()


def test_the_excess_is_positive_for_whatever_is_past_its_limit(two_buses):
    network = from_pandapower(two_buses, "line")
    limits = Limits(np.array([-np.inf, 0.95]), np.array([np.inf, 1.05]), 50.0, 70.0, 80.0)
    table = limit_table(limits, network.branch_count)
    names = [table.kind_of(row).name for row in range(len(table))]
    assert names == ["vm_min", "vm_max", "loading", "import", "export"]
    drawing, feeding, collapsed = table.excess(solve(network, 90.0, -110.0, 300.0))
    np.testing.assert_allclose(drawing, [0.05, -0.15, 7.735, 30, -180], rtol=1e-4)
    np.testing.assert_allclose(feeding, [-0.15, 0.05, 7.735, -170, 20], rtol=1e-4)
    assert np.isneginf(collapsed).all()
    assert table.against_load.bound.tolist() == [-0.95, 50, 70]


def test_a_network_without_limits_violates_only_by_collapsing(two_buses):
    flows = solve(from_pandapower(two_buses, "line"), 90.0, 300.0)
    found = violations(flows, Limits(np.full(2, -np.inf), np.full(2, np.inf)))
    assert (found.point.tolist(), found.kind.tolist()) == ([1], ["not_converged"])
