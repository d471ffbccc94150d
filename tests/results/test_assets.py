"""Voltage quality, overloads, and the ageing of transformers and batteries."""

import numpy as np
import pandapower as pp
import pytest
import rainflow
from scipy.integrate import solve_ivp

from mosaik_ev import Results, run
from mosaik_ev.devices.battery_ageing import ageing, count_cycles
from mosaik_ev.results.assets import batteries, voltage_quality
from mosaik_ev.results.assets.thermal import ONAF, ONAN, Cooling, ageing_hours, hot_spot_celsius

UNCONTROLLED = {"strategy": "uncontrolled"}


def feeder(vn_kv=0.4):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, vn_kv)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.05, "NAYY 4x50 SE")
    return net


def station():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1.2, 4, 0, 0)
    return net


def test_the_hot_spot_follows_the_worked_example_of_iec_60076_7():
    cooling = Cooling("ONAF", 38.3, 1.4 * 14.5, 1000, 0.8, 1.3, 150, 7, 0.5, 2, 2)
    ends = np.array([190, 365, 500, 705, 730, 745]) // 5
    load_pu = np.repeat([1.0, 0.6, 1.5, 0.3, 2.1, 0.0], np.diff(ends, prepend=0))
    celsius = hot_spot_celsius(load_pu, 25.6, 5, cooling)[ends - 1, -1]
    assert celsius == pytest.approx([83.8, 54.0, 127.0, 37.54, 138.6, 75.3], abs=1.5)


@pytest.mark.parametrize("c", [ONAN, ONAF])
def test_hourly_steps_age_a_transformer_as_the_differential_equations_do(c):
    load_pu, ambient = np.array([0.5, 1.6, 0.2, 1.2]), np.array([10.0, 30, 25, 0])

    def finals(step):
        gradient = c.hot_spot_gradient_k * load_pu[step] ** c.y
        losses = (1 + c.loss_ratio * load_pu[step] ** 2) / (1 + c.loss_ratio)
        oil = ambient[step] + c.top_oil_rise_k * losses**c.x
        return np.array([oil, c.k21 * gradient, (c.k21 - 1) * gradient])

    def slopes(_, y, step):
        minutes = [c.k11 * c.oil_minutes, c.k22 * c.winding_minutes, c.oil_minutes / c.k22]
        return [*(finals(step) - y[:3]) / minutes, 2 ** ((y[0] + y[1] - y[2] - 98) / 6) / 60]

    state = [*finals(0), 0]
    for step in range(4):
        state = solve_ivp(slopes, (0, 60), state, args=(step,), rtol=1e-9, atol=1e-9).y[:, -1]
    celsius = hot_spot_celsius(load_pu, ambient, 60, c)
    assert celsius[-1, -1] == pytest.approx(state[0] + state[1] - state[2], abs=1e-4)
    assert ageing_hours(celsius, 1) == pytest.approx(state[3], rel=1e-3)


@pytest.mark.parametrize("c", [ONAN, ONAF])
@pytest.mark.parametrize(("hours", "cyclic"), [(24, False), (24, True), (4, True), (48, True)])
def test_a_peak_in_the_first_step_is_as_hot_as_after_many_repeats(c, hours, cyclic):
    load_pu, ambient = np.r_[1.5, np.full(hours - 1, 0.3)], np.linspace(10, 30, hours)
    repeated = hot_spot_celsius(np.tile(load_pu, 30), np.tile(ambient, 30), 60, c)[-hours:]
    assert hot_spot_celsius(load_pu, ambient, 60, c, cyclic) == pytest.approx(repeated)


@pytest.mark.slow
def test_a_cycle_ages_a_transformer_alike_from_any_start(make_scenario):
    def figures(power_kw):
        tables = {"grid": {"network": station()}, "load": [{"bus": 1, "power_kw": power_kw}]}
        summary = run(make_scenario(time={"cyclic": True}, **tables), "uncontrolled").summary
        return summary["transformer_hot_spot_celsius"], summary["transformer_ageing_hours"]

    assert figures([500, 50, 50, 50]) == pytest.approx(figures([50, 50, 500, 50]), rel=1e-4)


@pytest.mark.slow
def test_a_steady_overload_has_the_standard_s_hot_spot(make_scenario, tmp_path):
    net = station()
    net.trafo["df"] = 0.8  # a derating changes the limit, and not the heat
    grid = {"network": net, "ambient_temperature": 26}
    results = run(make_scenario(grid=grid, load=[{"bus": 1, "power_kw": 470}]), "uncontrolled")
    pp.create_load(net, 1, 0.47)
    pp.runpp(net)
    k = net.res_trafo.i_hv_ka[0] * np.sqrt(3) * 20 / 0.4
    celsius = 26 + 55 * ((1 + 5 * k**2) / 6) ** 0.8 + 23 * k**1.6
    assert results.summary["transformer_hot_spot_celsius"] == pytest.approx(celsius, abs=0.01)
    row = Results.load(results.write(tmp_path / "run", report=False)).transformers.iloc[0]
    assert row.ageing_hours == pytest.approx(4 * 2 ** ((celsius - 98) / 6), rel=1e-3)
    branch = results.branches.iloc[0]
    assert branch.over_limit_hours == 4
    assert branch.over_limit_kvah == pytest.approx(4 * (400 * k - 320), rel=1e-4)


def test_what_has_no_power_flow_is_unknown(make_scenario):
    load = [{"bus": 1, "power_kw": [100, 1e5, 100, 100]}]
    results = run(make_scenario(grid={"network": station()}, load=load), "uncontrolled")
    assert results.summary["transformer_ageing_hours"] is None
    assert results.branches.over_limit_hours.isna().all()


def test_a_line_has_its_type_and_only_its_overloaded_hours(make_scenario):
    net = feeder()
    load = [{"bus": 1, "power_kw": [50, 120, 120, 0]}]
    results = run(make_scenario(grid={"network": net}, load=load), "uncontrolled")
    pp.create_load(net, 1, 0.12)
    pp.runpp(net)
    row = results.branches.iloc[0]
    assert (row.std_type, row.length_km, row.over_limit_hours) == ("NAYY 4x50 SE", 0.05, 2)
    excess_kva = np.sqrt(3) * 400 * (net.res_line.i_ka[0] - 0.142)
    assert row.over_limit_kvah == pytest.approx(2 * excess_kva, rel=1e-4)
    assert results.summary["en_50160"] is results.summary["transformer_ageing_hours"] is None


@pytest.mark.parametrize(
    ("vn_kv", "steps", "vm_pu", "verdict"),
    [
        (0.4, 2, 0.88, "pass"),  # 2 of 42 steps are 4.8%
        (0.4, 3, 0.88, "fail"),
        (0.4, 1, 0.84, "fail"),
        (0.4, 1, 1.11, "fail"),
        (20, 1, 0.88, "fail"),  # medium voltage allows 1%
        (110, 1, 0.84, None),
    ],
)
def test_a_week_is_held_to_en_50160(make_scenario, vn_kv, steps, vm_pu, verdict):
    grid = {"network": feeder(vn_kv), "slack_vm_pu": [vm_pu] * steps + [1.0] * (42 - steps)}
    scenario = make_scenario(time={"step_minutes": 240, "hours": 168}, grid=grid)
    summary = run(scenario, "uncontrolled", recheck=False).summary
    assert (summary["en_50160"], summary["en_50160_indicative"]) == (verdict, verdict and True)


def test_the_days_after_the_last_whole_week_are_assessed_too(make_scenario):
    grid = {"network": feeder(), "slack_vm_pu": [1.0] * 8 + [0.8]}
    scenario = make_scenario(time={"step_minutes": 1440, "hours": 216}, grid=grid)
    weeks = run(scenario, "uncontrolled", recheck=False).voltage_quality
    assert list(weeks.verdict) == ["pass", "pass", "fail", "fail"]
    assert list(weeks.time.dt.day) == [6, 6, 8, 8]


@pytest.mark.slow
def test_short_steps_are_averaged_over_ten_minutes(make_scenario, monkeypatch):
    monkeypatch.setattr(voltage_quality, "_BLOCK_CELLS", 50)
    vm_pu = np.ones(1260)
    vm_pu[101] = 0.8  # minutes 808 to 816: 2 in one mean, and 6 in the next
    grid = {"network": feeder(), "slack_vm_pu": vm_pu.tolist()}
    scenario = make_scenario(time={"step_minutes": 8, "hours": 168}, grid=grid)
    row = run(scenario, "uncontrolled", recheck=False).voltage_quality.iloc[0]
    assert (row.verdict, row.indicative) == ("pass", False)
    assert row.vm_min_pu == pytest.approx(np.sqrt(0.6 * 0.64 + 0.4))
    assert row.within_percent == pytest.approx(100 * 1007 / 1008)


@pytest.mark.slow
def test_unbalance_alone_fails_en_50160(make_scenario):
    net = feeder()
    net.line["length_km"] = 0.5
    pp.create_asymmetric_load(net, 1, p_a_mw=0.012)
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.642, 0.083, 0.0
    scenario = make_scenario(time={"step_minutes": 1440, "hours": 168}, grid={"network": net})
    row = run(scenario, "uncontrolled", recheck=False).voltage_quality.iloc[1]
    # 56 A through 0.32 ohm drop 7.9% on one phase, and a third of that is negative sequence.
    assert row.vm_min_pu == pytest.approx(0.921, abs=0.002)
    assert (row.verdict, row.within_percent, row.unbalance_within_percent) == ("fail", 100, 0)


def test_many_batteries_cycles_are_those_that_each_has_alone():
    rng = np.random.default_rng(0)
    histories = [rng.integers(0, 5, size) / 4 for size in rng.integers(3, 12, 200)]
    battery = np.repeat(np.arange(200), [len(soc) for soc in histories])
    owner, depth, mean, count = count_cycles(battery, np.concatenate(histories))
    for number, soc in enumerate(histories):
        own = owner == number
        alone = [cycle[:3] for cycle in rainflow.extract_cycles(soc) if cycle[0]]
        assert sorted(zip(depth[own], mean[own], count[own], strict=True)) == sorted(alone)


def test_a_year_at_rest_loses_the_calendar_term():
    figures = ageing(np.zeros(2, int), np.array([0, 24.0]), np.full(2, 0.5), 24)
    alpha = (7.543 * 3.70 - 23.75) * 1e6 * np.exp(-6976 / 298.15)
    assert figures["capacity_loss_percent"] == pytest.approx(100 * alpha)
    assert figures["first_year_loss_percent"] == pytest.approx(100 * alpha * 365**0.75)


def test_equal_cycles_lose_the_cyclic_term():
    soc = np.resize([0.2, 0.8], 201)
    figures = ageing(np.zeros(201, int), np.zeros(201), soc, 24)
    beta = 7.348e-3 * (3.70 - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * 0.6
    assert figures["equivalent_full_cycles"] == pytest.approx(60)
    assert figures["capacity_loss_percent"] == pytest.approx(100 * beta * np.sqrt(120 * 2.15))


def test_a_year_of_daily_charging_also_has_the_discharges_between():
    figures = ageing(np.zeros(2, int), np.zeros(2), np.array([0.2, 0.8]), 24)
    beta = 7.348e-3 * (3.70 - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * 0.6
    ah = 365 * 2 * 0.6 * 2.15
    assert figures["first_year_loss_percent"] == pytest.approx(100 * beta * np.sqrt(ah))


@pytest.mark.parametrize("points", [1, 1000])
def test_a_vehicle_s_cycles_include_its_driving(make_scenario, monkeypatch, points):
    monkeypatch.setattr(batteries, "_BLOCK_POINTS", points)
    battery = {"capacity_kwh": 50, "soc_arrival": 0.4, "soc_target": 0.6}
    sessions = [
        {"vehicle": "a", "arrival": 3, **battery},
        {"vehicle": "b", **battery, "soc_target": 0.9},
        {"vehicle": "a", "departure": 1, **battery},
    ]
    results = run(make_scenario(sessions=sessions, dispatch=UNCONTROLLED))
    assert list(results.customers.equivalent_full_cycles) == pytest.approx([0.6 / 2, 0.5 / 2])
    assert results.summary["ev_equivalent_full_cycles"] == pytest.approx(0.275)


def test_metered_sessions_have_no_ageing(make_scenario):
    summary = run(make_scenario(sessions=[{"energy_kwh": 5}], dispatch=UNCONTROLLED)).summary
    assert summary["ev_capacity_loss_percent"] is summary["storage_capacity_loss_percent"] is None


def test_a_storage_unit_that_is_emptied_has_half_a_cycle(make_scenario):
    unit = {"capacity_kwh": 20, "max_charge_kw": 10, "max_discharge_kw": 10, "soc_min": 0}
    scenario = make_scenario(storage=[unit | {"soc_initial": 1}], load=[{"power_kw": 10}])
    assert run(scenario, "uncontrolled").units.equivalent_full_cycles[0] == pytest.approx(0.5)


def test_discharging_to_the_grid_wears_a_battery(make_scenario):
    def summary(max_discharge_kw):
        session = {"capacity_kwh": 50, "soc_arrival": 0.5, "soc_target": 0.5}
        prices = {key: [0.5, 0.1, 0.5, 0.1] for key in ("import_price", "export_price")}
        sessions = [session | {"max_discharge_kw": max_discharge_kw}]
        return run(make_scenario(sessions=sessions, grid=prices), "optimal").summary

    parked, trading = summary(0), summary(10)
    assert parked["ev_equivalent_full_cycles"] == pytest.approx(0, abs=1e-6)
    assert trading["ev_equivalent_full_cycles"] == pytest.approx(0.4, abs=1e-4)
    assert trading["ev_first_year_loss_percent"] > 2 * parked["ev_first_year_loss_percent"]
