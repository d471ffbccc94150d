"""The study `reinforce`, on networks small enough to work out by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

from mosaik_ev import InputError, Runner, Study, hosting, load_scenario, reinforce, run
from mosaik_ev.cli.app import app

CABLE = [{"std_type": "NAYY 4x150 SE", "cost_per_km": 100_000}]
START = pd.Timestamp("2025-01-06 00:00")


def feeders(lengths_km=(0.05, 0.05), load_kw=(0, 0), transformer=None):
    """Cables of 142 A, which carry 98 kW, from bus 0 to the buses 1, 2 and so on."""
    net = pp.create_empty_network()
    pp.create_buses(net, 1 + len(lengths_km), 0.4)
    for bus, (length_km, power_kw) in enumerate(zip(lengths_km, load_kw, strict=True), start=1):
        pp.create_line(net, 0, bus, length_km, "NAYY 4x50 SE")
        pp.create_load(net, bus, power_kw / 1000)
    source = 0 if transformer is None else pp.create_bus(net, 20)
    if transformer is not None:
        pp.create_transformer(net, source, 0, transformer)
    pp.create_ext_grid(net, source)
    return net


def scenario(net, cars=(), hours=2, energy_kwh=11, grid=None, **tables):
    """Each car wants its energy at 11 kW, from the start to the end. `cars` are their buses."""
    sessions = {"vehicle": [f"car{n}" for n in range(len(cars))], "bus": cars, "arrival": START}
    sessions |= {"departure": START + pd.Timedelta(hours=hours), "energy_kwh": energy_kwh}
    fleet = [{"sessions": pd.DataFrame(sessions), "max_charge_kw": 11}] if len(cars) else []
    return {
        "time": {"start": str(START), "timezone": "UTC", "step_minutes": 60, "hours": hours},
        "grid": {"network": net, "import_price": 0.3} | (grid or {}),
        "fleet": fleet,
        "dispatch": {"strategy": "uncontrolled"},
    } | tables


def built(study):
    return list(study["measures"][["element", "measure"]].itertuples(index=False, name=None))


def test_control_saves_the_cable_that_uncontrolled_charging_needs(tmp_path):
    given = scenario(feeders(), [1] * 10 + [2] * 2)
    study = reinforce(given, strategies=["uncontrolled", "optimal"], line=CABLE)
    rows = study["reinforcement"]
    assert rows["cost"].tolist() == [5000, 0]
    assert rows["verdict"].tolist() == ["pass", "pass"]
    # 5% over 40 years: 0.05 / (1 - 1.05^-40).
    assert rows["annuity"][0] == pytest.approx(5000 * 0.058278, rel=1e-4)
    assert rows["annuity_in_horizon"][0] == pytest.approx(5000 * 0.058278 * 2 / 8760, rel=1e-4)
    assert built(study) == [("line 0", "parallel_cable")]
    assert study["measures"].loc[0, ["table", "index", "cost_source"]].tolist() == [
        "line",
        0,
        "given",
    ]
    folder = study.write(tmp_path / "out")
    assert Study.load(folder)["reinforcement"]["cost"].tolist() == [5000, 0]
    net = pp.from_json(str(folder / "networks" / "uncontrolled.json"))
    net.load.p_mw = [0.11, 0.022]
    pp.runpp(net, numba=False)
    assert len(net.line) == 3
    assert net.res_line.loading_percent.max() < 100


@pytest.mark.slow
def test_a_plan_that_leaves_drivers_short_gets_only_the_cable_in_its_way():
    """In two hours the north needs 220 kWh and its cable gives 196. The south needs 176."""
    given = scenario(feeders(), [1] * 20 + [2] * 16, grid={"import_price": [0.1, 0.3]})
    study = reinforce(given, strategies=["optimal"], line=CABLE)
    assert built(study) == [("line 0", "parallel_cable")]
    assert study["reinforcement"]["ev_unmet_kwh"][0] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_dimming_that_leaves_drivers_short_gets_a_cable():
    """Dimmed to 4.2 kW, ten cars keep the limit but get 8.4 of their 22 kWh."""
    dimming = {"floor_kw": 4.2, "on_violation": True}
    study = reinforce(scenario(feeders(), [1] * 10, energy_kwh=22, dimming=dimming), line=CABLE)
    assert built(study) == [("line 0", "parallel_cable")]
    assert study["reinforcement"].loc[0, ["verdict", "dimmed_hours"]].tolist() == ["pass", 0]


@pytest.mark.slow
@pytest.mark.parametrize("short", ["tariff", "joint floor", "heat"])
def test_whatever_dimming_leaves_short_gets_the_cable_in_its_way(short):
    """The north cable carries 98 kW, and each case asks for 110 kW or more."""
    dimming = {"floor_kw": 4.2, "on_violation": True, "joint_floor": short == "joint floor"}
    given = scenario(feeders(), [1] * 10, energy_kwh=22, dimming=dimming)
    if short == "tariff":  # 2 kW in the dear first hour are below the floor, but are not dimmed
        given = scenario(feeders(), [1] * 10, 2, 13, {"import_price": [0.3, 0.1]}, dimming=dimming)
        given["dispatch"]["strategy"] = "cheapest"
    if short == "heat":
        pump = {"bus": 1, "heat_kw": 90, "cop": 3, "max_kw": 30}
        given = scenario(feeders(load_kw=(80, 0)), dimming=dimming, heat_pump=[pump])
    study = reinforce(given, line=CABLE)
    assert built(study) == [("line 0", "parallel_cable")]
    assert study["reinforcement"]["verdict"][0] == "pass"


@pytest.mark.slow
def test_the_greedy_choice_of_large_networks_mends_loading_and_voltage(monkeypatch):
    """One line is overloaded, the long one loses 14% and the third is sound."""
    monkeypatch.setattr("mosaik_ev.studies.reinforcement.selection._MOST_OPTIONS", 0)
    study = reinforce(scenario(feeders((0.05, 0.5, 0.1), (110, 60, 50)), hours=1), line=CABLE)
    assert [element for element, _ in built(study)] == ["line 0", "line 1"]
    assert study["reinforcement"].loc[0, ["verdict", "cost"]].tolist() == ["pass", 55_000]


@pytest.mark.slow
def test_the_cost_without_vehicles_is_shown_apart():
    study = reinforce(scenario(feeders((0.05, 0.08), (0, 110)), [1] * 10), line=CABLE)
    costs = study["reinforcement"].loc[0, ["cost", "cost_without_vehicles", "cost_for_vehicles"]]
    assert costs.tolist() == pytest.approx([13_000, 8000, 5000])


def test_default_costs_are_labelled_and_serve_a_network_with_old_types():
    net = feeders(load_kw=(110, 0))
    del net.std_types["line"]["NAYY 4x150 SE"]["voltage_rating"]
    study = reinforce(scenario(net, currency="CHF"), area="urban")
    assert study["measures"].loc[0, ["cost", "cost_source"]].tolist() == [5000, "default"]
    assert "They are not converted to CHF" in " ".join(study.summary["warnings"])


@pytest.mark.slow
def test_a_transformer_is_added_and_a_tap_is_changed_where_each_is_cheapest():
    """60 kW through 0.4 km lose 10.8%, and one tap gives 2.5%. 0.3 MW overload 0.25 MVA."""
    study = reinforce(scenario(feeders((0.4,), (58,), "0.25 MVA 20/0.4 kV")))
    assert built(study) == [("trafo 0", "tap_position")]
    assert study["measures"]["setting"].tolist() == [-1]
    study = reinforce(scenario(feeders((0.01,) * 4, (75,) * 4, "0.25 MVA 20/0.4 kV")))
    assert study["reinforcement"].loc[0, ["verdict", "cost"]].tolist() == ["pass", 10_000]


@pytest.mark.slow
def test_transformers_in_parallel_change_their_taps_alike():
    net = feeders((0.4,), (58,), "0.25 MVA 20/0.4 kV")
    pp.create_transformer(net, 2, 0, "0.25 MVA 20/0.4 kV")
    study = reinforce(scenario(net))
    assert built(study) == [("trafo 0", "tap_position"), ("trafo 1", "tap_position")]
    assert study["measures"]["setting"].nunique() == 1


@pytest.mark.slow
def test_only_a_regulated_transformer_follows_a_swinging_supply(tmp_path):
    band = {"level": [{"vn_kv": 0.4, "vm_min_pu": 0.96, "vm_max_pu": 1.04}]}
    given = scenario(feeders((0.05,), (10,), "0.25 MVA 20/0.4 kV"), grid=band)
    given["grid"]["slack_vm_pu"] = [0.94, 1.06]
    study = reinforce(given)
    assert built(study) == [("trafo 0", "regulated_transformer")]
    file = study.write(tmp_path / "out", report=False) / study["reinforcement"]["file"][0]
    assert run(load_scenario(given, {"grid.network": str(file)})).passed


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_volt_var_is_cheaper_than_a_cable(own):
    """On this overhead line 60 kW raise the voltage by 6.2%, and 20 kvar lower it by 1.5%."""
    net = feeders((0.4,), (0,))
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.44, 0.3
    tables = {} if own else {"renewable": [{"bus": 1, "power_kw": 60}]}
    if own:
        pp.create_sgen(net, 1, 0.06, sn_mva=0.067)
    study = reinforce(scenario(net, hours=1, grid={"vm_max_pu": 1.055}, **tables))
    assert built(study) == [("sgen *" if own else "renewable 0", "volt_var")]
    assert study["reinforcement"].loc[0, ["verdict", "cost"]].tolist() == ["pass", 200]


@pytest.mark.slow
@pytest.mark.parametrize("place", [{"bus": 1}, {"buses": [1]}])
def test_volt_var_is_not_paid_for_the_plant_of_a_table_with_a_like_name(place):
    net = feeders((0.4,), (0,))
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.44, 0.3
    plants = [{"name": "pv", "power_kw": 60} | place, {"name": "pv-2", "bus": 0, "power_kw": 5}]
    study = reinforce(scenario(net, hours=1, grid={"vm_max_pu": 1.055}, renewable=plants))
    assert built(study) == [("renewable 0", "volt_var")]
    assert study["reinforcement"].loc[0, ["verdict", "cost"]].tolist() == ["pass", 200]


@pytest.mark.slow
def test_one_overloaded_phase_gets_a_cable():
    """40 kW on one phase are 173 A, though the cable carries 98 kW on three."""
    net = feeders(transformer="0.63 MVA 20/0.4 kV")
    pp.create_asymmetric_load(net, 1, p_a_mw=0.04)
    study = reinforce(scenario(net, hours=1), line=CABLE)
    assert [element for element, _ in built(study)] == ["line 0"]
    assert study["reinforcement"]["verdict"][0] == "pass"


@pytest.mark.slow
def test_a_network_with_no_power_flow_is_reinforced_too():
    """1 km of the thin cable can deliver 62 kW at most. Two thick ones beside it lose 5%."""
    study = reinforce(scenario(feeders((1.0,), (90,)), hours=1), line=CABLE)
    assert study["reinforcement"].loc[0, ["verdict", "cost"]].tolist() == ["pass", 100_000]


def test_what_no_measure_mends_is_said_and_the_rest_is_mended():
    given = scenario(feeders(load_kw=(110, 0)), grid={"max_import_kw": 50})
    study = reinforce(given, line=CABLE)
    assert built(study) == [("line 0", "parallel_cable")]
    assert study["reinforcement"].loc[0, ["verdict", "failures"]].tolist() == ["fail", "exchange"]
    assert "No measure was found that removes this" in study.summary["headline"]
    assert "connection" in study["reinforcement"]["unmended"][0]


@pytest.mark.slow
def test_each_measure_is_dated_by_the_stage_that_first_needs_it():
    """The north grows from 60 to 120 to 300 kW, for which one new cable is not enough."""
    stages = {str(year): {"grid.load_scale": scale} for year, scale in ((25, 1), (30, 2), (40, 5))}
    study = reinforce(scenario(feeders(load_kw=(60, 25)), hours=1), stages=stages, line=CABLE)
    dated = study["measures"][["stage", "element"]].to_numpy().tolist()
    assert dated == [["30", "line 0"], ["40", "line 0"], ["40", "line 1"]]
    assert study["reinforcement"]["cost"].tolist() == [0, 5000, 15_000]
    assert set(study["reinforcement"]["verdict"]) == {"pass"}


@pytest.mark.slow
def test_nothing_that_is_built_bypasses_a_switch():
    """In the second hour line 1 is switched off, and its 110 kW come through the tie."""
    net = feeders(load_kw=(0, 110))
    tie = pp.create_line(net, 0, 2, 0.06, "NAYY 4x50 SE")
    pp.create_switches(net, [0, 0], [1, tie], "l", closed=[True, False])
    outage = {"start": "2025-01-06 01:00", "hours": 1, "switches": [0], "close_switches": [1]}
    study = reinforce(scenario(net, outage=[outage]), line=CABLE)
    assert built(study) == [("line 1", "larger_cable"), ("line 2", "larger_cable")]
    assert study["reinforcement"].loc[0, ["verdict", "cost"]].tolist() == ["pass", 11_000]


@pytest.mark.slow
def test_a_saved_network_keeps_its_profiles(tmp_path):
    net = feeders(load_kw=(110, 0))
    times = pd.date_range("2016-01-01", "2016-01-31", freq="h")
    shares = {"h_pload": np.where(times.hour == 1, 1.0, 0.5), "h_qload": 0.0}
    net["profiles"] = {"load": pd.DataFrame({"time": times.strftime("%d.%m.%Y %H:%M")} | shares)}
    net.load["profile"] = "h"
    given = scenario(net)
    file = reinforce(given).write(tmp_path / "out", report=False) / "networks/uncontrolled.json"
    again = run(load_scenario(given, {"grid.network": str(file)}))
    assert again.passed
    assert again.summary["load_kwh"] == pytest.approx(55 + 110)


@pytest.fixture
def grids(tmp_path):
    (tmp_path / "grids").mkdir()
    for name, length_km in (("a", 0.05), ("c", 0.07)):
        pp.to_json(feeders((length_km, 0.05)), str(tmp_path / "grids" / f"{name}.json"))
    (tmp_path / "grids" / "b.json").write_text("{")
    return load_scenario(scenario(feeders(), [1] * 10), folder=tmp_path)


@pytest.mark.slow
def test_a_bad_network_stops_no_other_and_only_it_is_done_again(grids, tmp_path):
    seen = []
    runner = Runner(1, checkpoints=tmp_path / "saved", progress=seen.append)
    rows = reinforce(grids, runner, networks=["grids/*.json"], line=CABLE)["reinforcement"]
    assert rows["network"].tolist() == ["a", "b", "c"]
    assert rows["verdict"].tolist() == ["pass", "error", "pass"]
    assert "b.json" in rows["error"][1]
    pp.to_json(feeders((0.06, 0.05)), str(tmp_path / "grids" / "b.json"))
    study = reinforce(grids, runner, networks=["grids/*.json"], line=CABLE)
    assert study["reinforcement"]["cost"].tolist() == pytest.approx([5000, 6000, 7000])
    assert seen[-1].resumed == 2
    assert set(study.files) == {f"networks/{name}/uncontrolled.json" for name in "abc"}


@pytest.mark.slow
def test_workers_get_the_networks_with_their_jobs(grids):
    study = reinforce(grids, Runner(2), networks=["grids/[ac]*.json", feeders()], line=CABLE)
    assert study["reinforcement"]["cost"].tolist() == pytest.approx([5000, 7000, 5000])


@pytest.mark.slow
def test_hosting_takes_a_list_of_networks(grids, tmp_path):
    """Eight cars of 11 kW fit in 98 kW less the losses."""
    study = hosting(grids, networks=["grids/*.json"], draws=1, resolution=1)
    capacity = study["capacity"]
    assert capacity["status"].tolist() == ["limited", "error", "limited"]
    assert capacity["vehicles"].dropna().tolist() == [8, 8]
    assert study.summary["error_count"] == 1
    assert (study.write(tmp_path / "out") / "report.html").is_file()


def test_hosting_names_the_network_of_the_first_run_that_did_not_finish(grids, monkeypatch):
    def out_of_memory(*args, **keys):
        raise MemoryError("no room")

    monkeypatch.setattr("mosaik_ev.world.run", out_of_memory)
    study = hosting(grids, networks=["grids/a.json"], draws=1)
    assert study.summary["warnings"][0].endswith("The first: a: MemoryError: no room")


@pytest.mark.slow
def test_hosting_exempts_a_violation_only_in_the_steps_that_have_it_without_vehicles(tmp_path):
    def capacity(load_kw, **given):
        grid = {"load_scale": [0, 1]}  # the cars charge in the first hour
        return hosting(scenario(feeders(load_kw=load_kw), [1] * 10, grid=grid), draws=1, **given)

    assert capacity((0, 110))["capacity"]["status"][0] == "fails_without_vehicles"
    for load_kw, element in (((0, 110), "line 1"), ((110, 0), "line 0")):
        study = capacity(load_kw, exempt_existing=True)
        assert study["capacity"].loc[0, ["vehicles", "element"]].tolist() == [8, "line 0"]
        assert study["exempted"].loc[0, ["element", "steps"]].tolist() == [element, 1]
        assert f"loading of {element}" in " ".join(study.summary["warnings"])
    assert "Existing violations" in (study.write(tmp_path / "o") / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_takes_networks_from_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    pp.to_json(feeders(load_kw=(110, 0)), "one.json")
    time = 'start = "2025-01-06 00:00"\ntimezone = "UTC"\nstep_minutes = 60\nhours = 1'
    (tmp_path / "case/scenario.toml").write_text(f'[time]\n{time}\n[grid]\nnetwork = "../one.json"')
    arguments = "reinforce case --network *.json --strategy uncontrolled --workers 1 --out out"
    result = CliRunner().invoke(app, arguments.split())
    assert result.exit_code == 0, result.output
    assert "takes 1 measure for 3,000" in result.output
    assert (tmp_path / "out/networks/one/uncontrolled.json").is_file()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"line": [{"std_type": "NAYY 4x150", "cost_per_km": 1}]},
            "nearest name is 'NAYY 4x150 SE'",
        ),
        ({"stages": {"2030": {"grid.network": "case33bw"}}}, "all stages share one network"),
        ({"stages": {"2030": {"grid.load_scal": 2}}}, "stage '2030'"),
        ({"networks": ["nowhere/*.json"]}, "no file or SimBench code matches"),
        ({"line": CABLE, "area": "urban"}, "area has no effect"),
    ],
)
def test_bad_settings_are_refused_before_any_run(given, message):
    with pytest.raises(InputError, match=message):
        reinforce(scenario(feeders()), **given)


@pytest.mark.parametrize(
    ("tables", "is_random"),
    [
        ({}, False),
        ({"fleet": [{"generate": {"vehicles": 2}}]}, True),
        ({"dispatch": {"strategy": "off_peak", "off_peak_spread_hours": 1}}, True),
        ({"renewable": [{"power_kw": 1, "buses": {"share": 0.5}}]}, True),
    ],
)
def test_an_answer_that_rests_on_one_random_draw_says_so(tables, is_random):
    net = feeders([0.05] * 6, [1] * 6)
    summary = reinforce(scenario(net, [1], **tables), line=CABLE).summary
    assert summary["headline"].endswith("one random draw only.") == is_random
    assert any("--set seed=1" in text for text in summary["not_checked"]) == is_random
