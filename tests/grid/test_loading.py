import copy
import json
import random
import threading

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.io_utils import to_dict_of_dfs

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid import library, loading
from mosaik_ev.grid.caveats import look_like_chargers
from mosaik_ev.grid.library import library_net
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.power_flow import PowerFlow

SIMBENCH = "1-LV-rural1--2-sw"


@pytest.mark.parametrize(
    ("file", "buses", "load_mw", "vm_min_pu", "at", "losses_mw"),
    [
        ("pandapower_2.0.1_example.json", 57, 216.61, 0.84248, 54, None),
        ("pandapower_2.13.0_example.json", 57, 216.61, 0.90639, 54, None),
        ("pandapower_3.2.0_net.xlsx", 16, 325.0, 0.90532, 13, None),
        ("case30.m", 30, 189.2, 0.96062, "8", 2.4438),
        ("case33bw.m", 33, 3.715, 0.91309, "18", 0.20268),
    ],
)
def test_published_files_give_their_check_values(
    real_grids, saved_load, file, buses, load_mw, vm_min_pu, at, losses_mw
):
    network = load_network(file, real_grids)
    flows = PowerFlow(network).solve(saved_load(network), fallback=False)
    assert (network.bus_count, network.file) == (buses, (real_grids / file).resolve())
    assert network.own.p_kw[network.own.is_load].sum() == pytest.approx(1000 * load_mw, abs=5)
    assert np.nanmin(flows.vm_pu) == pytest.approx(vm_min_pu, abs=5e-6)
    assert flows.vm_pu[0, network.find_bus(at)] == np.nanmin(flows.vm_pu)
    if losses_mw:
        assert flows.losses_kw[0, 0] == pytest.approx(1000 * losses_mw, rel=3e-5)


def test_a_file_is_read_again_only_when_it_has_changed(two_buses, tmp_path):
    (tmp_path / "net.json").write_text(pp.to_json(two_buses), encoding="utf-8-sig")
    first = load_network("net.json", tmp_path)
    assert load_network("net.json", tmp_path) is first
    pp.create_load(two_buses, 1, 0.005)
    pp.to_json(two_buses, tmp_path / "net.json")
    assert load_network("net.json", tmp_path).own.p_kw.tolist() == [5.0]


@pytest.fixture
def edited_workbook(two_buses, tmp_path):
    """Two loads of 90 kW, of which the second is in service as its cell says."""

    def load(in_service, edit=lambda sheet: sheet):
        net = copy.deepcopy(two_buses)
        pp.create_loads(net, [1, 1], 0.09)
        sheets = to_dict_of_dfs(net, include_empty_tables=False)
        sheets["load"] = edit(sheets["load"].assign(in_service=[True, in_service]))
        with pd.ExcelWriter(tmp_path / "net.xlsx") as book:  # pp.to_excel needs xlsxwriter
            for sheet, table in sheets.items():
                table.to_excel(book, sheet_name=sheet)
        return load_network("net.xlsx", tmp_path)

    return load


def test_a_workbook_keeps_the_network_when_it_is_edited_by_hand(edited_workbook, saved_load):
    def untidy(sheet):
        return sheet.reindex([0, None, 1]).rename(columns=lambda name: f" {name.upper()}")

    network = edited_workbook("Falsch", untidy)
    assert PowerFlow(network).solve(saved_load(network)).vm_pu[0, 1] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("in_service", "p_mw", "message"),
    [(None, 0.09, "row 3: in_service is empty"), (True, "0,09", "row 2: p_mw is '0,09'")],
)
def test_a_workbooks_unreadable_cell_is_refused(edited_workbook, in_service, p_mw, message):
    with pytest.raises(InputError, match=f"net.xlsx, sheet load, {message}"):
        edited_workbook(in_service, lambda sheet: sheet.assign(p_mw=p_mw))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", "", "is a pickle"),
        ("net.csv", "a,b", "a network file ends in"),
        ("net.json", "", "cannot be read as a network"),
        ("net.json", '{"vehicles": []}', "cannot be read as a network"),
        ("net.xlsx", "a,b", "cannot be read as a network"),
        ("net.m", "", "needs a matrix bus"),
        ("net.toml", "[[buss]]", "nearest name is 'bus'"),
        ("net.toml", "[[bus]]\nvn_kv = 1.0", "no ext_grid"),
        ("net.toml", "[[bus]]\ncolumns = ['vn_kv']\nrows = [[1, 2]]", "row 1: 2 values"),
        ("net.toml", "[[bus]]\nvn_kv = 1\nin_service = 'false'", "in_service without quotes"),
    ],
)
def test_a_file_that_is_no_network_is_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_network(name, tmp_path)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "to_bus", 9, r"line 0 has a to_bus that is not in the network \(9\)"),
        ("line", "r_ohm_per_km", np.nan, "line 0 needs a number for r_ohm_per_km"),
        ("line", "length_km", 0.0, "line 0 has no impedance"),
        ("load", "p_mw", np.nan, "load 0 has no value for its power"),
    ],
)
def test_broken_tables_are_refused_by_element(two_buses, tmp_path, table, column, value, message):
    pp.create_load(two_buses, 1, 0.01)
    two_buses[table][column] = value
    pp.to_json(two_buses, tmp_path / "net.json")
    with pytest.raises(InputError, match=message):
        load_network("net.json", tmp_path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("case33", "nearest name is 'case33bw'"),
        ("sorted_from_json", "there is no network"),
        ("", "there is no network"),
        ("grids/mine.json", "does not exist"),
    ],
)
def test_an_unknown_network_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        load_network(source)


def test_a_randomly_drawn_network_is_the_same_every_time():
    state = random.getstate()
    first, second = (library.library_net("create_kerber_landnetz_kabel_1") for _ in range(2))
    assert first.line.length_km.equals(second.line.length_km)
    assert random.getstate() == state


def test_elements_are_excluded_by_name_pattern_or_label():
    name = "create_cigre_network_lv"
    whole = set(load_network(name).own.name)
    less = load_network(name, exclude=["Load R1", "Load C*", "load 6"])
    commercial = {load for load in whole if load.startswith("Load C")}
    assert whole - set(less.own.name) == {"Load R1", "Load I2", *commercial}
    assert not len(load_network(name, exclude=["load *"]).own)
    with pytest.raises(InputError, match="nothing in create_cigre_network_lv matches 'Lod R1'"):
        load_network(name, exclude=["Lod R1"])


def test_a_tap_position_takes_effect(saved_load, runpp, assert_matches):
    network = load_network("example_multivoltage", tap_positions={"1": -2, "trafo3w 0": 3})
    net = copy.deepcopy(load_network("example_multivoltage").net)
    net.trafo.loc[1, ["tap_pos", "tap_changer_type"]] = -2, "Ratio"
    net.trafo3w.loc[0, ["tap_pos", "tap_changer_type"]] = 3, "Ratio"
    assert_matches(PowerFlow(network).solve(saved_load(network)), runpp(net))


@pytest.mark.parametrize(
    ("name", "taps", "message"),
    [
        ("example_multivoltage", {"1": 3}, "positions -2 to 2, and no 3"),
        ("create_cigre_network_lv", {"0": 1}, "has no tap changer"),
        ("case33bw", {"0": 1}, "has no trafo"),
    ],
)
def test_a_tap_that_cannot_take_effect_is_refused(name, taps, message):
    with pytest.raises(InputError, match=message):
        load_network(name, tap_positions=taps)


def test_generator_voltages_are_set_or_refused(saved_load):
    network = load_network("case9", generator_vm_pu=1.02)
    assert PowerFlow(network).solve(saved_load(network)).vm_pu[0, 1:3] == pytest.approx(1.02)
    with pytest.raises(InputError, match="has no gen"):
        load_network("case33bw", generator_vm_pu=1.02)


@pytest.mark.exhaustive
def test_simbench_profiles_give_simbenchs_own_powers():
    simbench = pytest.importorskip("simbench")
    network = load_network(SIMBENCH, exclude=["HLS_*"])
    own, profiles = network.own, network.own_profiles
    expected = simbench.get_absolute_values(
        loading._as_saved(SIMBENCH, None, None).net, profiles_instead_of_study_cases=True
    )
    p_kw = own.p_kw * profiles.p_factor[:, profiles.column]
    for table, sign in (("load", 1), ("sgen", -1), ("storage", 1)):
        theirs = expected[table, "p_mw"][own.index[own.table == table]]
        np.testing.assert_allclose(p_kw[:, own.table == table], sign * 1000 * theirs, atol=1e-9)
    q_kvar = (own.q_kvar * profiles.q_factor[:, profiles.column])[:, own.is_load]
    np.testing.assert_allclose(q_kvar, 1000 * expected["load", "q_mvar"][own.index[own.is_load]])
    assert profiles.times[0] == np.datetime64("2015-12-31T23:00")
    assert (np.diff(profiles.times) == np.timedelta64(15, "m")).all()
    assert look_like_chargers(load_network(SIMBENCH).own).any()
    assert not look_like_chargers(own).any()


@pytest.mark.slow
def test_simbenchs_misprinted_limit_is_read_as_its_later_scenarios_have_it():
    pytest.importorskip("simbench")
    buses = load_network("1-LV-semiurb5--0-sw").net.bus
    assert set(buses.max_vm_pu[buses.vn_kv < 1]) == {1.1}
    assert set(buses.min_vm_pu[buses.vn_kv < 1]) == {0.9}


@pytest.mark.slow
def test_a_simbench_tap_moves_the_voltage_by_its_step(saved_load):
    pytest.importorskip("simbench")
    networks = [load_network(SIMBENCH, tap_positions=taps) for taps in ({"0": 0}, {}, {"0": 2})]
    neutral, saved, tapped = (
        PowerFlow(n).solve(saved_load(n, [0.0])).vm_pu[0, 4] for n in networks
    )
    assert neutral / saved == pytest.approx(1.025, abs=1e-4)  # SimBench saves position 1
    assert neutral / tapped == pytest.approx(1.05, abs=1e-4)
    assert not any("tap_changer_type" in " ".join(n.warnings) for n in networks)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_network_written_by_hand_is_read_in_its_editors_encoding(tmp_path, encoding):
    text = '[[bus]]\r\nvn_kv =\u00a00.4\r\nname = "Süd"\r\n[[ext_grid]]\r\nbus = 0\r\n'
    (tmp_path / "net.toml").write_bytes(text.encode(encoding))
    assert load_network("net.toml", tmp_path).bus_names.tolist() == ["Süd"]


@pytest.mark.slow
def test_another_threads_random_numbers_do_not_change_a_kerber_network():
    name, done = "create_kerber_vorstadtnetz_kabel_1", threading.Event()
    state = random.getstate()
    random.seed(0)
    expected = getattr(pandapower.networks, name)().line.std_type.tolist()
    random.setstate(state)

    def draw():  # as the threads of a Dask worker do
        while not done.wait(0.001):
            random.random()

    threading.Thread(target=draw).start()
    try:
        assert library_net(name).line.std_type.tolist() == expected
    finally:
        done.set()


def test_a_workbook_of_pandapower_2_keeps_its_coordinates(two_buses, tmp_path):
    sheets = to_dict_of_dfs(two_buses, include_std_types=False, include_empty_tables=False)
    sheets["parameters"] = pd.DataFrame({"version": ["2.10.1"], "f_hz": 50, "sn_mva": 1})
    sheets |= {table: sheets[table].drop(columns="geo") for table in ("bus", "line")}
    sheets["bus_geodata"] = pd.DataFrame({"x": [3, 1], "y": [4, 2], "coords": None}, [1, 0])
    sheets["line_geodata"] = pd.DataFrame({"x0": [1], "y0": 2, "x1": 3, "y1": 4})
    with pd.ExcelWriter(tmp_path / "net.xlsx") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name)
    assert load_network("net.xlsx", tmp_path).coordinates.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "1.5", "format_version": "1.5", "bus": 3}, "it is damaged, or of another"),
        ({"version": "99.0", "format_version": "99.0"}, "saved by a newer pandapower"),
        ({"switch": None}, "a table lacks a column"),
    ],
)
def test_a_network_that_pandapower_cannot_use_gets_a_plain_message(
    two_buses, tmp_path, changes, message
):
    saved = json.loads(pp.to_json(two_buses))
    saved["_object"] |= changes
    (tmp_path / "net.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match=f"net.json.*{message}") as refusal:
        load_network("net.json", tmp_path)
    assert "object" not in str(refusal.value)  # as in "'int' object has no attribute"
