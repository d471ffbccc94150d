import pickle

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.caveats import look_like_chargers
from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.network import single_bus
from mosaik_ev.grid.power_flow import PowerFlow
from mosaik_ev.grid.takeover import take_over
from mosaik_ev.grid.topology import find_zones


@pytest.fixture
def village(two_buses):
    for index, name in [(30, "007"), (10, "30"), (20, "twin"), (21, "twin"), (22, "4711")]:
        pp.create_bus(two_buses, 1.0, index=index, name=name)
        pp.create_switch(two_buses, 1, index, "b", closed=index != 21)
    pp.create_load(two_buses, 10, 0.01, name="Wallbox 1")
    pp.create_load(two_buses, 21, 0.02, name="Brewery")
    return from_pandapower(two_buses, "village")


def test_an_integer_is_an_index_and_text_is_a_name(village):
    assert [village.find_bus(bus) for bus in (30, "30", "end", "007", "20")] == [2, 3, 1, 2, 4]
    assert village.bus_label(1) == "bus 1 (end)"


def test_a_whole_number_in_a_table_is_an_index_unless_only_a_name_matches(village):
    cells = ["30", 30.0, " 10 ", "007", "4711", "end", "twin", "21", "99", "", "1.5"]
    assert village.find_buses(cells).tolist() == [2, 2, 3, 2, 6, 1, -1, -1, -1, -1, -1]
    assert [bool(village.bus_problem(cell)) for cell in cells] == [False] * 6 + [True] * 5


@pytest.mark.parametrize(
    ("bus", "message"),
    [
        ("twin", r"named 'twin' \(20, 21\)"),
        (21, "no connection"),
        ("ende", "nearest name is 'end'"),
    ],
)
def test_a_bus_that_cannot_be_used_is_refused_with_the_reason(village, bus, message):
    with pytest.raises(InputError, match=message):
        village.find_bus(bus)


def test_an_unknown_bus_or_element_names_those_that_exist():
    network = load_network("case33bw")
    assert network.bus_problem("99") == "bus 99 is not in case33bw (buses 0-32)"
    with pytest.raises(InputError, match=r"line 37 is not in case33bw \(indices 0-36\)"):
        network.find_element("line", 37)
    with pytest.raises(InputError, match="which has no trafo"):
        network.find_element("trafo", 0)
    with pytest.raises(InputError, match="needs a network"):
        single_bus().find_bus(5)


def test_unconnected_buses_and_existing_chargers_are_noted(village, saved_load):
    assert village.own.name.tolist() == ["Wallbox 1"]
    assert find_zones(village).tolist() == [0, 0, 0, 0, 0, -1, 0]
    assert "left out: 21" in " ".join(village.notes)
    assert look_like_chargers(village.own).tolist() == [True]
    assert "20.0 kW of load count as neither served nor lost: load 1" in village.warnings[0]
    # V (1 - V) = 0.01 on the fused buses, whose indices are not in order.
    vm_pu = PowerFlow(village).solve(saved_load(village)).vm_pu[0]
    end = 0.5 + np.sqrt(0.24)
    np.testing.assert_allclose(vm_pu, [1, end, end, end, end, np.nan, end])


def test_a_network_survives_pickling(village):
    again = pickle.loads(pickle.dumps(village))
    assert again.find_element("line", "cable") == 0
    assert again.own.p_kw.tolist() == [10.0]


def test_taking_over_a_gen_removes_its_power_and_leaves_the_original_alone():
    original = load_network("case30")
    network, bus, vm_pu = take_over(original, "gen", 0, vm_pu=1.03)
    assert (bus, vm_pu, network.taken_gens) == (1, 1.03, (0,))
    assert network.own.p_kw.sum() - original.own.p_kw.sum() == pytest.approx(60_970)
    assert original.net.gen.vm_pu[0] == 1.0


@pytest.mark.parametrize("table", ["gen", "ext_grid"])
def test_a_unit_is_taken_over_only_once(table):
    network, _, _ = take_over(load_network("case30"), table, 0)
    with pytest.raises(InputError, match="two generators"):
        take_over(network, table, 0)


def test_a_saved_option_that_is_not_supported_is_refused(two_buses):
    pp.set_user_pf_options(two_buses, distributed_slack=True)
    with pytest.raises(InputError, match="option distributed_slack"):
        from_pandapower(two_buses, "net")


def test_what_has_no_real_rating_is_listed_as_not_checked(two_buses):
    assert from_pandapower(two_buses, "net").unchecked == ()
    pp.create_impedance(two_buses, 1, pp.create_bus(two_buses, 1.0), 0.01, 0.01, sn_mva=1)
    assert from_pandapower(two_buses, "net").unchecked[0].endswith(": impedance 0.")
    # Baran and Wu give no ratings. Of their 37 lines, 5 are open ties.
    assert load_network("case33bw").branch_unrated.sum() == 32
    assert not load_network("case30").branch_unrated.any()


def test_a_transformer_is_found_by_index_name_or_label():
    find = load_network("example_multivoltage").find_transformer
    assert [find(key) for key in (0, "1", "MV-LV-Trafo", "trafo3w 0", "HV-MV-MV-Trafo")] == [
        *[("trafo", 0), ("trafo", 1), ("trafo", 1)],
        *[("trafo3w", 0), ("trafo3w", 0)],
    ]
