"""[grid], [tariff] and the device tables as parts of a Scenario."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.generators import Generators
from mosaik_ev.devices.storage import Storage
from mosaik_ev.scenario.loading import load_scenario, vary

FEEDER = {"network": "case33bw"}


def test_load_scale_scales_only_the_networks_own_loads(make_scenario):
    load = {"bus": 3, "power_kw": 80, "power_factor": 0.8, "critical_share": 0.5}
    demand = make_scenario(grid=FEEDER | {"load_scale": [1, 0.5, 0, 1]}, load=[load]).demand()
    # Baran and Wu's feeder has 3,715 kW and 2,300 kvar.
    assert_allclose(demand.p_kw.sum(axis=1), [3795, 1937.5, 80, 3795])
    assert_allclose(demand.q_kvar.sum(axis=1), [2360, 1210, 60, 2360])
    assert_allclose(demand.critical_kw.sum(axis=1), 40)


@pytest.mark.slow
def test_load_behind_an_open_line_is_left_out_with_a_warning(make_scenario):
    import pandapower
    import pandapower.networks

    net = pandapower.networks.case33bw()
    net.line.loc[16, "in_service"] = False  # feeds only bus 17, with 90 kW
    files = {"open.json": pandapower.to_json(net)}
    scenario = make_scenario(grid={"network": "open.json"}, files=files)
    assert_allclose(scenario.loads.total_kw, 3715 - 90)
    (warning,) = (note.text for note in scenario.source.notes if note.warning)
    assert "load 16" in warning
    assert "90.0 kW" in warning


def test_a_column_replaces_the_power_of_its_load_or_bus(make_scenario):
    table = "time,Load R11,Bus R15,Bus R2\n2025-01-06 00:00,1,2,3\n2025-01-06 02:00,4,5,6\n"
    grid = {"network": "create_cigre_network_lv", "load_kw": {"file": "loads.csv"}}
    scenario = make_scenario(grid=grid, files={"loads.csv": table})
    buses = [scenario.network.find_bus(f"Bus R{number}") for number in (11, 15, 2, 1)]
    demand = scenario.demand()
    assert_allclose(demand.p_kw[1:3, buses], [[1, 2, 3, 190], [4, 5, 6, 190]])
    assert_allclose(
        demand.q_kvar[0, buses[:3]], np.array([1, 2, 0]) * np.tan(np.arccos(0.95)), 1e-3
    )
    assert any("13 loads have no column" in note.text for note in scenario.source.notes)


@pytest.mark.slow
def test_simbench_elements_follow_their_profiles_in_any_year(make_scenario):
    simbench = pytest.importorskip("simbench")
    code = "1-LV-rural1--1-sw"
    net = simbench.get_simbench_net(code)
    powers = simbench.get_absolute_values(net, True)
    load_kw, pv_kw, store_kw = (
        1000 * powers[table, "p_mw"].sum(axis=1).to_numpy()[384:480]
        for table in ("load", "sgen", "storage")
    )
    for tuesday in ("2016-01-05", "2025-01-07"):
        time = {"start": tuesday, "hours": 24, "step_minutes": 15}
        scenario = make_scenario(grid={"network": code}, time=time)
        assert_allclose(scenario.loads.total_kw, load_kw)
        assert_allclose(scenario.feed_in.total_kw, store_kw - pv_kw, atol=1e-9)
    assert not any("day and night" in note.text for note in scenario.source.notes)

    with pytest.raises(InputError, match="feed_in_scale"):
        vary(scenario, {"grid.own_profiles": False})
    as_saved = vary(scenario, {"grid.own_profiles": False, "grid.feed_in_scale": 1})
    load_kw, pv_kw, store_kw = (1000 * net[t].p_mw.sum() for t in ("load", "sgen", "storage"))
    assert_allclose(as_saved.loads.total_kw, load_kw)
    assert_allclose(as_saved.feed_in.total_kw, store_kw - pv_kw)
    assert any("day and night" in note.text for note in as_saved.source.notes if note.warning)
    with pytest.raises(InputError, match="set own_profiles = false"):
        vary(scenario, {"grid.load_standard": "h0"})
    with pytest.raises(InputError, match="case33bw brings no profiles"):
        vary(scenario, {"grid.network": "case33bw", "grid.own_profiles": True})


def test_a_voltage_level_can_have_its_own_band(make_scenario):
    grid = {"network": "create_cigre_network_lv", "level": [{"vn_kv": 20, "vm_min_pu": 0.97}]}
    scenario = make_scenario(grid=grid)
    assert_allclose(scenario.limits.vm_min_pu, np.where(scenario.network.vn_kv > 1, 0.97, 0.9))
    with pytest.raises(InputError, match=r"0\.4, 20 kV"):
        vary(scenario, {"grid.level.vn_kv": 10})


@pytest.mark.parametrize(
    ("period", "start", "share"),
    [
        ("horizon", "2025-01-06", 1),
        ("year", "2025-01-06", 4 / 8760),
        ("year", "2024-01-06", 4 / 8784),
        ("month", "2025-01-31 23:00", 1 / 744 + 3 / 672),
    ],
)
def test_a_demand_charge_is_prorated_by_time(make_scenario, period, start, share):
    grid = {"demand_charge_per_kw": 120, "demand_period": period}
    prices = make_scenario(grid=grid, time={"start": start}).prices
    assert prices.demand.cost(np.ones(4)) == pytest.approx(120 * share)


def test_demand_windows_keep_to_the_clock(make_scenario):
    grid = {"demand_charge_per_kw": 1, "demand_window_minutes": 30}
    time = {"start": "2025-01-06 00:15", "step_minutes": 15, "hours": 1}
    assert make_scenario(grid=grid, time=time).prices.demand.block.tolist() == [0, 1, 1, 2]


def test_a_fleets_tariff_falls_back_on_the_owners_and_then_the_grids(make_scenario):
    fleet = {"generate": {"vehicles": 1}}
    scenario = make_scenario(
        grid={"import_price": 0.1, "export_price": 0.05},
        tariff={"import_price": 0.3, "price_slope_per_kw": 0.01},
        fleet=[fleet, fleet | {"tariff": {"import_price": 0.2}, "strategy": "cheapest"}],
    )
    found = [
        (t.tariff.import_price[0], t.tariff.export_price[0], t.strategy) for t in scenario.fleets
    ]
    assert found == [(0.3, 0.05, None), (0.2, 0.05, "cheapest")]
    assert_allclose(scenario.guide_price.per_kwh(np.full(4, 10.0)), 0.1)


def test_a_storage_unit_is_to_end_as_full_as_it_began(make_scenario):
    table = {"capacity_kwh": 80, "max_charge_kw": 30, "soc_initial": 0.25, "cost_per_change": 7}
    (store,) = make_scenario(storage=[table]).units.of(Storage)
    assert (store.min_kwh, store.initial.energy_kwh, store.keep_kwh) == (8, 20, 20)
    assert (store.max_discharge_kw, store.cost_per_change, store.name) == (30, 7, "storage1")


def test_generators_take_over_the_networks_own(make_scenario):
    units = [{"ext_grid": 0, "max_kw": 8e4}, {"gen": 0, "max_kw": 8e4, "vm_pu": 1.02}]
    plain = make_scenario(grid={"network": "case30"})
    scenario = vary(plain, {"generator": units})
    slack, second = scenario.units.of(Generators)
    assert scenario.off_grid
    assert (slack.is_slack, slack.must_run, slack.initial.on, slack.bus) == (True, True, True, 0)
    assert (second.is_slack, second.network_gen, second.vm_pu, second.bus) == (False, 0, 1.02, 1)
    assert_allclose(scenario.feed_in.total_kw - plain.feed_in.total_kw, 60_970)
    assert vary(scenario, {"seed": 1}).network is scenario.network


def test_an_outage_opens_its_elements_for_its_steps(make_scenario):
    outage = {"start": "2025-01-06 02:00", "hours": 5, "lines": ["Line R1-R2"], "transformers": [1]}
    scenario = make_scenario(grid={"network": "create_cigre_network_lv"}, outage=[outage])
    assert scenario.outages[0].steps == range(2, 4)
    assert scenario.outages[0].opened == {("line", 0), ("trafo", 1)}


def test_an_outage_of_an_open_tie_line_is_refused(make_scenario):
    with pytest.raises(InputError, match="open already"):
        make_scenario(grid=FEEDER, outage=[{"start": "2025-01-06", "hours": 1, "lines": [33]}])


def test_the_reference_scenarios_of_charging_and_operation_load(shared):
    files = [
        f
        for kind in ("charging", "operation")
        for f in shared.glob(f"cases/{kind}/*/scenario.toml")
    ]
    assert [load_scenario(file).name for file in files] == [file.parent.name for file in files]
    assert files


@pytest.mark.parametrize(
    "keys", [{"objective": []}, {"objective": {}}, {"objective": [{}]}, {"gap": False}]
)
def test_dispatch_keys_that_say_nothing_are_refused(make_scenario, keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        make_scenario(dispatch=keys)


@pytest.mark.slow
def test_only_one_generator_can_be_the_slack_however_it_is_named(make_scenario):
    import pandapower
    import pandapower.networks

    net = pandapower.networks.case9()
    net.gen.loc[0, "slack"] = True
    units = [{"ext_grid": 0, "max_kw": 1}, {"gen": 0, "max_kw": 1}]
    with pytest.raises(InputError, match=r"generator\.1\.gen: only one"):
        make_scenario(
            grid={"network": "n.json"}, generator=units, files={"n.json": pandapower.to_json(net)}
        )
