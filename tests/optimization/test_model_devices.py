"""What the optimiser does with each device, against hand calculations, as simulated in mosaik."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from mosaik_ev import InputError, run

PRICES = {"import_price": [0.3, 0.1, 0.2, 0.4]}
OFF_GRID = {"max_import_kw": 0, "max_export_kw": 0}


def powers(results, device=0):
    devices = results.devices
    return devices[devices.device == devices.device.unique()[device]].power_kw.tolist()


@pytest.mark.slow
def test_a_charger_with_a_minimum_pauses_rather_than_trickles(make_scenario):
    # 2 kW are free in the cheap hour, which is under the 4 kW minimum.
    scenario = make_scenario(
        grid=PRICES | {"max_import_kw": 12},
        load=[{"power_kw": [0, 10, 0, 0]}],
        fleet={"min_power_kw": 4},
        sessions=[{}],
    )
    assert run(scenario).steps.ev_kw.tolist() == pytest.approx([5, 0, 10, 0], abs=1e-4)


def test_a_tapering_charger_starts_earlier_to_reach_its_target(make_scenario):
    # Above 25 kWh the power falls to nothing at 50: the room left shrinks by exp(-0.4) an hour.
    scenario = make_scenario(
        time={"hours": 2},
        grid={"import_price": [0.3, 0.1]},
        fleet={"taper_soc": 0.5, "taper_end_share": 0},
        sessions=[{"soc_target": 0.7}],
    )
    results = run(scenario)
    first_kwh = 25 - 15 / math.exp(-0.4)
    assert results.steps.ev_kw.tolist() == pytest.approx([first_kwh, 10 - first_kwh], abs=1e-4)
    assert results.passed


def test_a_stations_limit_is_shared_and_priced(make_scenario):
    scenario = make_scenario(
        grid=PRICES,
        station=[{"name": "yard", "max_kw": 12}],
        sessions=[{"station": "yard"}, {"station": "yard"}],
    )
    results = run(scenario)
    assert results.steps.ev_kw.tolist() == pytest.approx([6, 12, 12, 0], abs=1e-4)
    # One more kW in the cheap hours replaces one at 0.30.
    assert results.binding_limits.value_per_unit.tolist() == pytest.approx([0.2, 0.1], abs=1e-4)


@pytest.mark.slow
def test_many_on_off_chargers_are_rounded_to_a_plan_that_they_can_follow(make_scenario):
    rng = np.random.default_rng(1)
    sessions = [
        {"soc_arrival": round(soc, 3), "max_charge_kw": 4, "max_discharge_kw": 4 * (n % 2)}
        for n, soc in enumerate(rng.uniform(0.2, 0.7, 30))
    ]
    tables = {
        "time": {"hours": 24},
        "grid": {"import_price": rng.uniform(0.1, 0.4, 24).tolist(), "max_import_kw": 130},
        "load": [{"power_kw": 60}],
        "sessions": sessions,
    }
    relaxed = run(make_scenario(**tables)).summary["cost_total"]
    whole = run(make_scenario(**tables, fleet={"charger": "on_off"}, dispatch={"gap": 0.02}))
    assert whole.passed
    assert relaxed <= whole.summary["cost_total"] <= relaxed / 0.98
    power_kw = whole.schedule.power_kw.abs()
    part = whole.schedule[(power_kw > 1e-5) & ((power_kw - 4).abs() > 1e-5)]
    assert np.isclose(part.soc.to_numpy()[:, None], [0, 0.8, 1], atol=1e-6).any(axis=1).all()


def test_quadratic_wear_spreads_the_charging(make_scenario):
    # Equal marginal cost: 0.1 + 0.02 a = 0.2 + 0.02 b, with a + b = 10.
    scenario = make_scenario(
        time={"hours": 2},
        grid={"import_price": [0.1, 0.2]},
        fleet={"wear_cost_per_kw2_hour": 0.01},
        sessions=[{"soc_target": 0.7}],
    )
    results = run(scenario)
    assert results.steps.ev_kw.tolist() == pytest.approx([7.5, 2.5], abs=1e-3)
    assert results.summary["cost_total"] == pytest.approx(1.25 + 0.625, abs=1e-4)


def test_wear_on_changes_of_power_evens_the_charging(make_scenario):
    # 0.1 a + 0.2 (10 - a) + 0.01 (2 a - 10)^2 is least at a = 6.25.
    scenario = make_scenario(
        time={"hours": 2},
        grid={"import_price": [0.1, 0.2]},
        fleet={"wear_cost_per_change_kw2": 0.01},
        sessions=[{"soc_target": 0.7}],
    )
    assert run(scenario).steps.ev_kw.tolist() == pytest.approx([6.25, 3.75], abs=1e-3)


def test_satisfaction_keeps_the_fleet_near_its_uncontrolled_power(make_scenario):
    # Uncontrolled is 10, 5, 0, 0. Satisfaction 0.8 allows 4 kW either way.
    scenario = make_scenario(grid=PRICES, sessions=[{}], dispatch={"min_satisfaction": 0.8})
    results = run(scenario)
    assert results.steps.ev_kw.tolist() == pytest.approx([6, 9, 0, 0], abs=1e-4)
    assert results.summary["satisfaction_min"] == pytest.approx(0.8)


def test_a_shortage_is_shared_by_the_share_missed(make_scenario):
    # 15 kWh for needs of 20 and 10: each misses half.
    scenario = make_scenario(
        time={"hours": 3},
        grid={"import_price": 0.2, "max_import_kw": 5},
        sessions=[{"soc_target": 0.9}, {"soc_target": 0.7}],
    )
    results = run(scenario)
    assert results.sessions.unmet_kwh.tolist() == pytest.approx([10, 5], abs=1e-4)
    assert "import limit" in results.summary["given_up"][0]


def test_a_driver_who_needs_nothing_is_not_drained_for_another(make_scenario):
    scenario = make_scenario(
        grid={"import_price": 0.2, "max_import_kw": 5},
        sessions=[
            {"soc_arrival": 0.8, "soc_target": 0.8, "max_discharge_kw": 10},
            {"soc_arrival": 0, "soc_target": 0.6},
        ],
    )
    assert run(scenario).sessions.unmet_kwh.tolist() == pytest.approx([0, 10], abs=1e-3)


def test_v2g_holds_a_limit_that_the_load_alone_breaks_if_its_driver_stays_served(make_scenario):
    def peak_kw(soc_target):
        scenario = make_scenario(
            time={"hours": 2},
            grid={"import_price": [0.1, 0.3], "max_import_kw": 10},
            load=[{"power_kw": [14, 0]}],
            sessions=[{"soc_target": soc_target, "max_discharge_kw": 10}],
        )
        summary = run(scenario).summary
        assert summary["ev_unmet_kwh"] == pytest.approx(0, abs=1e-4)
        return summary["peak_import_kw"]

    assert peak_kw(0.6) == pytest.approx(10, abs=2e-3)
    assert peak_kw(0.68) == pytest.approx(13, abs=2e-3)  # only 1 kWh can be made up again


STORE = {"capacity_kwh": 20, "max_charge_kw": 10, "soc_initial": 0, "soc_min": 0}
STORE |= {"charge_efficiency": 1, "discharge_efficiency": 1}


@pytest.mark.parametrize(("per_change", "cost"), [(0.5, 5.5), (1.5, 7.5), (4, 10)])
def test_a_storage_unit_cycles_only_as_often_as_its_changes_pay(make_scenario, per_change, cost):
    # The load costs 10. Two cycles save 6 with three changes; one saves 4 with one.
    scenario = make_scenario(
        grid={"import_price": [0.1, 0.3, 0.1, 0.5]},
        load=[{"power_kw": 10}],
        storage=[STORE | {"cost_per_change": per_change}],
    )
    assert run(scenario).summary["cost_total"] == pytest.approx(cost, abs=1e-4)


def test_a_storage_units_ramp_limit_slows_its_turn(make_scenario):
    scenario = make_scenario(
        time={"hours": 2},
        grid={"import_price": [0.1, 0.5]},
        load=[{"power_kw": 10}],
        storage=[STORE | {"ramp_kw_per_hour": 8}],
    )
    assert powers(run(scenario)) == pytest.approx([4, -4], abs=1e-4)


def test_a_piecewise_linear_unit_runs_up_to_the_piece_that_costs_more_than_the_grid(make_scenario):
    unit = {"min_kw": 10, "max_kw": 50, "cost_curve": [[10, 1.6], [30, 4.6], [50, 11.6]]}
    results = run(make_scenario(grid=PRICES, load=[{"power_kw": 60}], generator=[unit]))
    assert powers(results) == pytest.approx([30, 0, 30, 50], abs=1e-4)
    assert results.summary["cost_generation"] == pytest.approx(4.6 + 4.6 + 11.6)


def test_a_unit_ramps_from_its_initial_output(make_scenario):
    unit = {"max_kw": 100, "ramp_kw_per_hour": 20, "initial_hours": 5, "initial_kw": 30}
    scenario = make_scenario(grid=PRICES, load=[{"power_kw": 100}], generator=[unit])
    assert powers(run(scenario)) == pytest.approx([50, 70, 90, 100], abs=1e-4)


@pytest.mark.parametrize(("off_hours", "cost"), [(2, 1), (3, 5)])
def test_a_start_is_hot_until_the_cold_start_hours_have_passed(make_scenario, off_hours, cost):
    unit = {"min_kw": 5, "max_kw": 10, "min_down_hours": 2, "cold_start_hours": 1}
    unit |= {"hot_start_cost": 1, "cold_start_cost": 5, "initial_hours": -off_hours}
    scenario = make_scenario(grid=OFF_GRID, load=[{"power_kw": [0, 8, 8, 8]}], generator=[unit])
    assert run(scenario).summary["cost_starts"] == cost


@pytest.mark.parametrize(("sources", "cost"), [([], 16), (["storage"], 8), (["vehicles"], 8)])
def test_reserve_keeps_a_spare_unit_running_unless_a_battery_holds_it(make_scenario, sources, cost):
    scenario = make_scenario(
        grid={"import_price": 0.2, "max_import_kw": 10},
        load=[{"power_kw": 10}],
        generator=[{"max_kw": 5, "cost_per_hour": 2, "cost_per_kwh": 1}],
        storage=[STORE | {"soc_initial": 0.5}] * ("storage" in sources),
        sessions=[{"soc_target": 0.5, "max_discharge_kw": 5 * ("vehicles" in sources)}],
        dispatch={"reserve_share": 0.3, "reserve_from": sources},
    )
    results = run(scenario)
    assert results.summary["cost_total"] == pytest.approx(cost, abs=1e-4)
    assert results.passed


@pytest.mark.parametrize(("most_kw", "cost", "held_kw"), [(4, 4 * 10, 4), (2, 4 * 13, 2 + 5)])
def test_a_unit_holds_no_more_reserve_than_its_limit(make_scenario, most_kw, cost, held_kw):
    # 3 kW are required. The spare unit runs, for 3 an hour, only if the first may not hold them.
    spare = {"max_kw": 5, "cost_per_hour": 3, "cost_per_kwh": 2}
    scenario = make_scenario(
        grid=OFF_GRID,
        load=[{"power_kw": 10}],
        generator=[{"max_kw": 50, "cost_per_kwh": 1, "max_reserve_kw": most_kw}, spare],
        dispatch={"reserve_share": 0.3},
    )
    results = run(scenario)
    assert results.summary["cost_total"] == pytest.approx(cost, abs=1e-4)
    assert results.steps["reserve_kw"].tolist() == pytest.approx([held_kw] * 4, abs=1e-4)


def test_off_grid_critical_load_is_served_before_ordinary_load_and_drivers(make_scenario):
    # The store's 20 kWh just cover the critical half of four hours' load.
    scenario = make_scenario(
        grid=OFF_GRID,
        load=[{"power_kw": 10, "critical_share": 0.5}],
        storage=[STORE | {"soc_initial": 1}],
        sessions=[{}],
    )
    summary = run(scenario).summary
    assert summary["lost_critical_kwh"] == pytest.approx(0, abs=1e-4)
    assert summary["lost_load_kwh"] == pytest.approx(20, abs=1e-4)
    assert summary["ev_unmet_kwh"] == pytest.approx(15, abs=1e-4)


def test_an_export_limit_is_kept_in_ac_and_not_by_losses_that_do_not_exist(make_scenario):
    scenario = make_scenario(
        time={"hours": 1},
        grid={"network": "case33bw", "load_scale": 0.2, "export_price": 0.1, "max_export_kw": 300},
        renewable=[{"bus": 5, "power_kw": 2000}],
    )
    results = run(scenario)
    assert results.steps.import_kw[0] == pytest.approx(-300, abs=0.05)
    assert results.passed


def test_curtailment_removes_a_reverse_overload(make_scenario):
    scenario = make_scenario(
        time={"hours": 1},
        grid={"network": "create_cigre_network_lv", "load_scale": 0.1, "export_price": 0.1},
        renewable=[{"bus": 21, "power_kw": 400}],
    )
    assert run(scenario, "uncontrolled").summary["failures"] == ["loading"]
    summary = run(scenario).summary
    assert summary["max_loading_percent"] == pytest.approx(100, abs=0.05)
    assert summary["failures"] == []


@pytest.mark.parametrize("percent", [0.5, 2])
def test_a_low_loading_limit_is_kept_to_the_same_share_as_a_high_one(make_scenario, percent):
    grid = {"network": "create_cigre_network_lv", "load_scale": 0, "max_loading_percent": percent}
    sessions = [{"bus": bus, "max_charge_kw": 50, "capacity_kwh": 500} for bus in (12, 19, 36)]
    scenario = make_scenario(grid=grid | PRICES, fleet={"power_factor": 0.9}, sessions=sessions)
    summary = run(scenario).summary
    # A tenth of the verdict's 0.1% in the first stage of a shortage, and as much again after it.
    assert summary["max_loading_percent"] == pytest.approx(percent, rel=2e-4)
    assert summary["solver_path"] == "general"


@pytest.mark.slow
def test_the_marginal_price_is_the_tariff_times_pandapowers_loss_factor(make_scenario):
    scenario = make_scenario(
        time={"hours": 1},
        grid={"network": "case33bw", "import_price": 0.2},
        sessions=[{"bus": 3, "soc_target": 0.5}],
    )
    net = pandapower.networks.case33bw()
    extra, imports_kw = pp.create_load(net, 17, 0.0), []
    for p_mw in (-1e-3, 1e-3):
        net.load.loc[extra, "p_mw"] = p_mw
        pp.runpp(net, numba=False)
        imports_kw.append(net.res_ext_grid.p_mw.sum() * 1e3)
    price = run(scenario).marginal_prices["17"][0]
    assert price == pytest.approx(0.2 * np.diff(imports_kw)[0] / 2, rel=1e-4)


def test_a_driver_who_needs_nothing_is_not_drained_for_a_higher_priority(make_scenario):
    # 2 kW for 4 hours give the first driver 8 of 15 kWh. The second could give the other 7.
    scenario = make_scenario(
        grid={"max_import_kw": 2, "import_price": 0.1},
        sessions=[
            {"priority": 1, "max_discharge_kw": 0},
            {"priority": 0, "max_discharge_kw": 10, "soc_arrival": 0.8},
        ],
    )
    assert run(scenario).sessions.unmet_kwh.tolist() == pytest.approx([7, 0], abs=1e-3)


def test_missing_ride_through_names_the_start_that_lacks_it(make_scenario):
    # The store begins empty, and holds the 5 kWh for an hour's outage after the first hour.
    scenario = make_scenario(
        grid={"import_price": 0.1},
        load=[{"power_kw": 5, "critical_share": 1}],
        storage=[{"capacity_kwh": 20, "max_charge_kw": 10, "soc_initial": 0, "soc_min": 0}],
        dispatch={"ride_through_hours": 1},
    )
    (sentence,) = run(scenario).summary["given_up"]
    assert "for an outage from 2025-01-06 00:00: up to 5.0 kW" in sentence


def test_a_battery_cannot_hold_energy_for_another_island(make_scenario):
    net = pp.create_empty_network()
    for _ in range(2):
        source, end = pp.create_buses(net, 2, 20)
        pp.create_ext_grid(net, source)
        pp.create_line(net, source, end, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")

    def insured(battery_bus):
        battery = {"bus": battery_bus, "capacity_kwh": 100, "max_charge_kw": 20, "forms_grid": True}
        return make_scenario(
            grid=PRICES | {"network": net},
            load=[{"bus": 1, "power_kw": 10, "critical_share": 1}],
            storage=[battery | {"max_discharge_kw": 20}],
            dispatch={"ride_through_hours": 2},
        )

    assert not run(insured(1)).summary["given_up"]
    with pytest.raises(InputError, match="in 2 separate islands"):
        run(insured(3))
