"""Python objects in the place of a scenario's files."""

import copy
import json
import threading

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.toolbox import nets_equal

from mosaik_ev import InputError, Results, load_scenario, run

TIME = {"start": "2025-01-06 00:00", "timezone": "Europe/Berlin", "step_minutes": 60, "hours": 4}
HOURS = pd.date_range("2025-01-06", periods=5, freq="h", tz="Europe/Berlin")
PRICES = [0.3, 0.1, 0.2, 0.4]


def load(**tables):
    return load_scenario({"time": TIME, **tables})


def price_of(given):
    return load(grid={"import_price": given}).prices.import_price


@pytest.fixture
def cars():
    return pd.DataFrame(
        {"vehicle": ["a"], "arrival": HOURS[0], "departure": HOURS[4], "energy_kwh": 15}
    ).assign(max_charge_kw=10)


@pytest.fixture
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, vn_kv=1.0, name=["source", "end"])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 1.0, 0.0, 0.0, 0.1)
    pp.create_load(net, 1, 0.01, name="shop")
    return net


@pytest.mark.parametrize(
    "given",
    [
        pd.Series(PRICES, HOURS[:4]),
        pd.Series(PRICES, HOURS[:4].tz_convert("America/New_York")),
        pd.Series(PRICES, HOURS[:4].tz_localize(None)),
        pd.Series(PRICES, HOURS[:4].tz_localize(None).to_period("h")),
        pd.Series(PRICES, HOURS[:4], dtype="Float64", name=0)[::-1],
        pd.Series(PRICES, HOURS[:4], dtype=object),
        pd.Series([9, *PRICES, 9], pd.date_range("2025-01-05 22:00Z", periods=6, freq="h")),
        pd.Series([300, 100, 200, 400], HOURS[:4], name="price (EUR/MWh)"),
        pd.Series(PRICES),
        pd.DataFrame({"time": HOURS[:4], "price": PRICES}),
        {"file": pd.Series([30, 10, 20, 40], HOURS[:4]), "unit": "ct/kWh"},
        {"file": pd.DataFrame({"other": 1, "mine": PRICES}, HOURS[:4]), "column": "mine"},
    ],
)
def test_a_series_is_matched_by_time_and_converted_as_a_files_column_is(given):
    assert price_of(given) == pytest.approx(PRICES)


def test_the_hour_that_comes_twice_keeps_both_of_its_values():
    times = pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin")
    grid = {"import_price": pd.Series(PRICES, times)}
    scenario = load_scenario({"time": TIME | {"start": times[0]}, "grid": grid})
    assert scenario.prices.import_price == pytest.approx(PRICES)


@pytest.mark.parametrize("values", [[0.3, None, 0.2, 0.4], PRICES[:2]])
def test_a_series_with_a_gap_is_refused_by_its_key(values):
    with pytest.raises(InputError, match=r"grid.import_price \(Series\)"):
        price_of(pd.Series(values, HOURS[: len(values)]))


def test_a_series_serves_loads_plants_and_forecasts(net):
    power = pd.Series([1.0, 2, 3, 4], HOURS[:4])
    scenario = load(
        grid={"network": net, "load_kw": power.to_frame("shop")},
        load=[{"bus": 1, "power_kw": 10 * power}],
        forecast={"load": {"series": 5 * power}},
    )
    assert scenario.loads.total_kw == pytest.approx([11, 22, 33, 44])
    assert scenario.forecast.load.series == pytest.approx([5, 10, 15, 20])


def test_a_tables_index_and_mixed_columns_keep_their_meaning(net):
    cars = pd.DataFrame(
        {
            "bus": [1, "source"],
            "arrival": [pd.Timestamp("2025-01-06 01:00"), pd.Timestamp("2025-01-06 01:00Z")],
            "departure": HOURS[4],
            "energy_kwh": pd.Categorical([5, 7]),
        },
        pd.Index(["007", "b"], name="vehicle"),
    )
    sessions = load(
        grid={"network": net}, fleet=[{"sessions": cars, "max_charge_kw": 9}]
    ).fleet.sessions
    assert (list(sessions.vehicle), list(sessions.bus)) == (["007", "b"], [1, 0])
    assert list(sessions.arrival_h) == [1, 2]


def test_trips_take_their_energy_from_a_dataframe():
    trips = pd.DataFrame({"vehicle": ["a"], "departure": HOURS[1], "arrival": HOURS[2]})
    fleet = {"trips": trips.assign(trip_kwh=9), "capacity_kwh": 50, "max_charge_kw": 10}
    results = run({"time": TIME, "fleet": [fleet | {"charge_efficiency": 1.0}]}, "optimal")
    assert results.summary["ev_energy_kwh"] == pytest.approx(9, abs=1e-3)


def test_a_bad_row_gets_the_message_that_it_gets_in_a_file(cars, tmp_path):
    bad = pd.concat([cars, cars.assign(vehicle="b", energy_kwh=-1)])
    bad.to_parquet(tmp_path / "cars.parquet", index=False)
    said = []
    for given in (tmp_path / "cars.parquet", bad):
        with pytest.raises(InputError, match="row 2") as refusal:
            load(fleet=[{"sessions": given}])
        said.append(str(refusal.value))
    assert said[0].replace("cars.parquet", "fleet.0.sessions (DataFrame)") == said[1]


def test_a_bad_net_gets_the_checks_of_a_file(net):
    net.line.loc[0, "to_bus"] = 9
    with pytest.raises(InputError, match=r"\(pandapowerNet\): line 0 has a to_bus that is not"):
        load(grid={"network": net})


def test_an_object_of_the_wrong_kind_is_refused(net, cars):
    with pytest.raises(InputError, match="is a table, but this key takes a network"):
        load(grid={"network": cars})
    with pytest.raises(InputError, match="is a network, but this key takes a table"):
        load(fleet=[{"sessions": net}])
    with pytest.raises(InputError, match="vm_min_pu"):
        load(grid={"vm_min_pu": cars})


@pytest.mark.slow
def test_objects_and_their_scenario_do_not_change_each_other(net, cars):
    price, before = pd.Series(PRICES, HOURS[:4]), copy.deepcopy((net, cars))
    document = {
        "time": TIME,
        "grid": {"network": net, "import_price": price, "exclude": ["shop"]},
        "fleet": [{"sessions": cars, "bus": 1}],
    }
    scenario = load_scenario(document)
    run(scenario, "even", exact=True)
    assert nets_equal(net, before[0], check_only_results=False) and cars.equals(before[1])
    assert document["grid"]["network"] is net
    price.iloc[0], net.load.loc[0, "p_mw"] = 5.0, 0.02
    varied = load_scenario(scenario, {"grid.exclude": None})
    assert (varied.prices.import_price[0], varied.loads.total_kw[0]) == (0.3, 10)
    anew = load_scenario(document, {"grid.exclude": None})
    assert (anew.prices.import_price[0], anew.loads.total_kw[0]) == (5, 20)


def test_a_controller_that_json_would_lose_stays_with_its_net(net):
    ConstControl(net, "load", "p_mw", 0).rule = lambda p_mw: 2 * p_mw
    (kept,) = load(grid={"network": net}).network.net.controller.object
    assert kept is not net.controller.object[0] and kept.rule(3) == 6


def test_an_object_that_cannot_be_copied_is_refused(net):
    net["lock"] = threading.Lock()
    with pytest.raises(InputError, match=r"grid.network \(pandapowerNet\) cannot be copied"):
        load(grid={"network": net})


def test_overrides_build_on_a_loaded_scenario_and_leave_it_as_it_was():
    first = load_scenario({"time": TIME}, {"grid.import_price": pd.Series(PRICES, HOURS[:4])})
    second = load_scenario(first, {"grid.import_price.scale": 2})
    assert second.prices.import_price == pytest.approx([0.6, 0.2, 0.4, 0.8])
    document = {"time": TIME, "grid": {"import_price": pd.Series(PRICES, HOURS[:4])}}
    assert load_scenario(document, {"grid.import_price.offset": 1}).prices.import_price[0] == 1.3
    assert load_scenario(first).prices.import_price == pytest.approx(PRICES)


def test_a_schedule_is_simulated_from_dataframes(cars):
    scenario = load(
        grid={"import_price": PRICES},
        fleet=[{"sessions": cars}],
        storage=[
            {"name": "battery", "capacity_kwh": 50, "max_charge_kw": 5, "max_discharge_kw": 5}
        ],
    )
    plan = pd.DataFrame({"vehicle": "a", "power_kw": [10, 5]}, HOURS[2:4])
    assert run(scenario, schedule=plan).steps.ev_kw.tolist() == [0, 0, 10, 5]
    units = pd.DataFrame({"time": HOURS[:1], "device": "battery", "power_kw": 2})
    both = run(scenario, schedule={"schedule": plan, "devices": units})
    assert both.summary["cost_total"] == pytest.approx(2 * 0.3 + 10 * 0.2 + 5 * 0.4)
    assert "devices (DataFrame)" in both.summary["input_hashes"]
    with pytest.raises(InputError, match=r"schedule \(DataFrame\), \w+ 1: vehicle 'b' is not"):
        run(scenario, schedule=plan.assign(vehicle="b"))
    with pytest.raises(InputError, match="A schedule is a file"):
        run(scenario, schedule={"cars": plan})


def test_results_name_each_object_and_its_hash(net, cars, tmp_path):
    scenario = load(grid={"network": net}, fleet=[{"sessions": cars, "bus": 1}])
    results = Results.load(run(scenario, "even").write(tmp_path / "out"))
    hashes, document = results.summary["input_hashes"], results.inputs["document"]
    assert set(hashes) == {"grid.network (pandapowerNet)", "fleet.0.sessions (DataFrame)"}
    sha256 = hashes["fleet.0.sessions (DataFrame)"]
    assert document["fleet"][0]["sessions"] == f"<DataFrame {sha256[:12]}>"
    assert json.dumps(document).count("<pandapowerNet ") == 1
    assert f"&lt;DataFrame {sha256[:12]}&gt;" in (tmp_path / "out" / "report.html").read_text()
