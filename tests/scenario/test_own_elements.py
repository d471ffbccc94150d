"""A network's own elements and profiles, against pandapower on the untouched network."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control import ConstControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.timeseries import DFData

from mosaik_ev import run
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.loading import load_network
from mosaik_ev.grid.power_flow import OperatingPoints, PowerFlow
from mosaik_ev.grid.takeover import take_over
from mosaik_ev.grid.topology import Topology, find_zones

STEPS = 4


@pytest.fixture(scope="module")
def saved_feeder():
    net = pp.create_empty_network()
    pp.create_bus(net, 20.0)
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, 1, 2, 0.2, "NAYY 4x150 SE")
    pp.create_line(net, 2, 3, 0.2, "NAYY 4x50 SE")
    return net


@pytest.fixture
def net(saved_feeder):
    return copy.deepcopy(saved_feeder)


def solved(net, step=None):
    net = copy.deepcopy(net)
    for controller in net.controller.object if step is not None else ():
        controller.time_step(net, step)
    pp.runpp(net, numba=False, max_iteration=30)
    return net


def as_saved(network):
    own = network.own
    powers = (np.bincount(own.bus, w, network.bus_count)[None] for w in (own.p_kw, own.q_kvar))
    return OperatingPoints(*powers)


def give_curve(net, table):
    """50 kvar at no power, and 5 kvar at 20 kW."""
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 0.02]}
        | {"q_min_mvar": [-0.05, -0.005], "q_max_mvar": [0.05, 0.005]}
    )
    net[table]["id_q_capability_characteristic"] = pd.array([0] * len(net[table]), "Int64")
    net[table]["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
    assert net[table].reactive_capability_curve.all()


def follow(net, table, column, values, index=None, **options):
    frame = pd.DataFrame({"a": values}, index=index)
    ConstControl(net, table, column, 0, "a", DFData(frame), **options)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("enforced", [False, True])
@pytest.mark.parametrize("table", ["gen", "sgen"])
def test_a_capability_curve_is_read_at_the_saved_power(net, table, enforced, exact):
    pp.create_load(net, 2, 0.12, 0.03)
    if table == "gen":
        pp.create_gen(net, 2, 0.02, vm_pu=0.98, scaling=0.5)
    else:
        pp.create_sgen(net, 2, 0.02, 0.04, scaling=0.5)
    give_curve(net, table)
    pp.set_user_pf_options(net, enforce_q_lims=enforced)
    network = from_pandapower(net, "net")
    flows = PowerFlow(network, exact=exact).solve(as_saved(network))
    assert_allclose(flows.vm_pu[0], solved(net).res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize(("vm_pu", "q_mvar"), [(1.03, 0.005), (1.1, 0.005), (0.9, -0.005)])
def test_a_small_gen_far_from_its_setpoint_is_at_its_reactive_limit(net, vm_pu, q_mvar):
    fixed = copy.deepcopy(net)
    pp.create_sgen(fixed, 3, 0.01, q_mvar)
    pp.create_load(fixed, 3, 0.0)
    pp.create_gen(net, 3, 0.01, vm_pu=vm_pu, min_q_mvar=-0.005, max_q_mvar=0.005)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    network, p_kw, expected = from_pandapower(net, "net"), np.zeros((4, 4)), []
    for row, load_kw in enumerate((5, 20, 44, 60)):
        fixed.load["p_mw"], p_kw[row, 3] = load_kw / 1000, load_kw - 10
        expected.append(solved(fixed).res_bus.vm_pu)
    for exact in (False, True):
        flows = PowerFlow(network, exact=exact).solve(
            OperatingPoints(p_kw, 0 * p_kw), fallback=False
        )
        assert_allclose(flows.vm_pu, expected, atol=1e-7)


def test_a_capability_curve_is_refused_where_the_power_varies(net, make_scenario):
    pp.create_gen(net, 2, 0.02)
    give_curve(net, "gen")
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.raises(InputError, match="capability curve"):
        take_over(from_pandapower(net, "net"), "gen", 0)
    follow(net, "gen", "p_mw", [0.01] * STEPS)
    with pytest.raises(InputError, match=r"gen 0 .* capability curve"):
        make_scenario(grid={"network": net})


@pytest.fixture
def converters():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110.0)
    pp.create_ext_grid(net, 0)
    for start in (0, 2):
        pp.create_line_from_parameters(net, start, start + 1, 10, 0.05, 0.2, 0, 0.1)
    pp.create_load(net, 3, 15.0)
    pp.create_load(net, 1, 5.0)
    dc = [pp.create_bus_dc(net, 150.0) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *dc, 10, 0.05, 1.0)
    for bus, ac, ac_value, mode, value in (
        (1, "q_mvar", 0, "vm_pu", 1),
        (2, "slack", 1, "p_mw", 0),
    ):
        pp.create_vsc(
            *(net, bus, dc[bus - 1], 0.1, 5.0, 0.15),
            control_mode_ac=ac,
            control_value_ac=ac_value,
            control_mode_dc=mode,
            control_value_dc=value,
        )
    return net


def test_load_behind_converters_loads_the_line_before_them(converters, make_scenario):
    grid = {"network": converters, "load_scale": [1, 0.5]}
    results = run(make_scenario(time={"hours": 2}, grid=grid), "uncontrolled")
    assert results.summary["failures"] == ["loading"]
    for step, scale in enumerate(grid["load_scale"]):
        converters.load["scaling"] = scale
        expected = solved(converters).res_line.loading_percent
        found = results.branch_loading_percent[["line 0", "line 1"]].iloc[step]
        assert_allclose(found, expected, atol=1e-3)


def test_converters_supply_nothing_without_their_dc_line(converters):
    network = from_pandapower(converters, "net")
    cut = Topology(opened=frozenset({("line", 0)}))
    assert find_zones(network, cut).tolist() == [0, 1, 1, 1]
    converters.line_dc["in_service"] = False
    assert from_pandapower(converters, "net").supplied.tolist() == [True, True, False, False]
    pp.create_source_dc(converters, 1, 1.0)
    with pytest.raises(InputError, match="source_dc"):
        from_pandapower(converters, "net")


def test_a_load_that_the_fast_power_flow_lacks_gets_pandapowers_answer(net, make_scenario):
    pp.create_load(net, 3, 0.01)
    scenario = make_scenario(grid={"network": net})
    assert run(scenario, "uncontrolled").passed
    pp.create_load(net, 3, 0.1)
    misread = replace(scenario, network=replace(scenario.network, net=net))
    summary, expected = run(misread, "uncontrolled").summary, solved(net)
    assert summary["failures"] == ["voltage", "loading"]
    assert summary["vm_min_pu"] == pytest.approx(expected.res_bus.vm_pu.min(), abs=1e-6)
    assert summary["import_kwh"] == pytest.approx(STEPS * 1000 * expected.res_ext_grid.p_mw[0])
    assert summary["exact"]
    assert summary["recheck"]["max_vm_difference_pu"] > 0.05
    assert "pandapower's in every step" in " ".join(summary["warnings"])


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 2, 3))])
def test_random_elements_and_profiles_give_pandapowers_time_series(net, make_scenario, seed):
    rng = np.random.default_rng(seed)

    def bus():
        return int(rng.integers(1, 4))

    def mw(size=None):
        return rng.uniform(0.002, 0.02, size)

    for _ in range(2):
        pp.create_load(net, bus(), 0.0, mw() / 3, scaling=rng.uniform(0.5, 1.5))
    pp.create_sgen(net, bus(), mw(), mw(), max_q_mvar=0.004, type="PV")
    pp.create_storage(net, bus(), mw(), 0.1)
    pp.create_motor(net, bus(), mw(), 0.9, efficiency_percent=90)
    pp.create_ward(net, bus(), mw(), mw() / 3, mw(), 0.0)
    pp.create_asymmetric_load(net, bus(), mw(), mw() / 2, scaling=0.5)
    pp.create_gen(net, 2, mw(), vm_pu=0.99, min_q_mvar=-0.03, max_q_mvar=0.03)
    pp.set_user_pf_options(net, enforce_q_lims=bool(seed % 2))
    source = DFData(pd.DataFrame(mw((STEPS, 2)), columns=["a", "b"]))
    ConstControl(net, "load", "p_mw", [1, 0], ["a", "b"], source, scale_factor=2.0)
    follow(net, "load", "scaling", rng.uniform(0.5, 1, STEPS))
    for table, column in (("sgen", "p_mw"), ("sgen", "q_mvar"), ("gen", "p_mw")):
        follow(net, table, column, mw(STEPS))
    follow(net, "storage", "p_mw", mw(STEPS) - 0.01)
    scenario = make_scenario(grid={"network": net, "power_flow": "balanced"})
    expected = [solved(net, step) for step in range(STEPS)]
    for exact in (False, True):
        results = run(scenario, "uncontrolled", exact=exact)
        assert results.summary["exact"] == exact  # the recheck did not overrule the fast one
        assert "ontrollers" not in " ".join(results.summary["warnings"])
        found_pu = results.bus_vm_pu[["0", "1", "2", "3"]]
        assert_allclose(found_pu, [one.res_bus.vm_pu for one in expected], atol=1e-6)
        import_mwh = sum(one.res_ext_grid.p_mw[0] for one in expected)
        assert results.summary["import_kwh"] == pytest.approx(1000 * import_mwh, abs=1e-3)


def test_a_saved_profile_with_times_is_averaged_over_each_step(net, make_scenario, tmp_path):
    pp.create_load(net, 3, 0.5)
    times = pd.date_range("2025-03-03 09:00", periods=6, freq="30min", tz="UTC")
    follow(net, "load", "p_mw", [0.009, 0.009, 0.001, 0.003, 0.004, 0.008], times)
    time = {"start": "2025-03-03 11:00", "timezone": "Europe/Berlin", "hours": 2}
    assert_allclose(make_scenario(time=time, grid={"network": net}).loads.total_kw, [2, 6])
    with pytest.raises(InputError, match=r"controller 0 .* no value for 2025-03-03 13:00"):
        make_scenario(time=time | {"hours": 3}, grid={"network": net})


@pytest.mark.slow
def test_a_saved_profile_is_read_from_a_file_and_can_be_scaled_or_left_out(net, make_scenario):
    pp.create_load(net, 3, 0.05)
    follow(net, "load", "p_mw", [0.01, 0.02, 0.03, 0.04, 0.0])

    def loaded(**keys):
        files = {"net.json": pp.to_json(net)}
        return make_scenario(grid={"network": "net.json"} | keys, files=files)

    scenario = loaded(load_scale=0.5)
    assert_allclose(scenario.loads.total_kw, [5, 10, 15, 20])
    assert any("5 rows and no times" in n.text for n in scenario.source.notes if n.warning)
    assert_allclose(loaded(own_profiles=False).loads.total_kw, 50)
    assert_allclose(loaded(exclude=["load 0"]).loads.total_kw, 0)
    with pytest.raises(InputError, match="set own_profiles = false"):
        loaded(load_standard="h0")


@pytest.mark.parametrize(
    ("table", "column", "values", "says"),
    [
        ("load", "p_mw", [0.01] * 3, "no value in row 3"),
        ("load", "p_mw", [0.01, np.nan, 0.01, 0.01], "no value in row 1"),
        ("load", "p_mw", ["x"] * 4, "column of numbers"),
        ("ext_grid", "vm_pu", [1.0] * 4, r"ext_grid\.vm_pu"),
    ],
)
def test_a_saved_profile_that_cannot_be_followed_is_refused(
    net, make_scenario, table, column, values, says
):
    pp.create_load(net, 3, 0.05)
    follow(net, table, column, values)
    with pytest.raises(InputError, match=f"controller 0 .*{says}"):
        make_scenario(grid={"network": net})


@pytest.mark.parametrize("marked", [{"type": "PV"}, {"name": "PV_roof"}, {"name": "Solarpark"}])
def test_pv_with_no_profile_needs_a_scale_unless_there_is_one_step(net, make_scenario, marked):
    pp.create_sgen(net, 3, 0.06, 0.01, **marked)
    pp.create_storage(net, 2, 0.005, 0.1)
    with pytest.raises(InputError, match=r"feed_in_scale.* 60\.0 kW of PV"):
        make_scenario(grid={"network": net})
    assert_allclose(make_scenario(time={"hours": 1}, grid={"network": net}).feed_in.total_kw, -55)
    scaled = make_scenario(grid={"network": net, "feed_in_scale": [0, 0.5, 1, 0]})
    p_kw, q_kvar = scaled.feed_in.power(range(STEPS))
    assert_allclose(p_kw.sum(axis=1), [5, -25, -55, 5])
    assert_allclose(q_kvar.sum(axis=1), [0, -5, -10, 0])


def test_other_generation_needs_no_scale_and_a_scale_needs_generation(net, make_scenario):
    with pytest.raises(InputError, match="no generation of its own"):
        make_scenario(grid={"network": net, "feed_in_scale": 0.5})
    pp.create_sgen(net, 3, 0.01, type="CHP")
    pp.create_sgen(net, 3, 0.06, type="PV", scaling=0.0)
    pp.create_gen(net, 2, 0.02, type="PV")
    assert_allclose(make_scenario(grid={"network": net}).feed_in.total_kw, -30)


@pytest.mark.parametrize(("columns", "ratio"), [({}, 1.0), ({"autoTap": 0}, 1.05)])
def test_a_tap_with_no_type_counts_in_simbench_data_only(net, tmp_path, columns, ratio):
    net.trafo = net.trafo.assign(tap_pos=2, tap_changer_type=None, pfe_kw=0.0, i0_percent=0.0)
    net.trafo = net.trafo.assign(**columns)
    pp.to_json(net, str(tmp_path / "net.json"))
    network = load_network("net.json", tmp_path)
    vm_pu = PowerFlow(network).solve(as_saved(network)).vm_pu[0, 1]
    assert vm_pu == pytest.approx(1 / ratio, abs=1e-4)
    assert ("tap_changer_type" in " ".join(network.warnings)) == (ratio == 1)
