"""The decomposition against hand calculations, published optima and a mixed-integer program."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.devices.vehicles import charging, fleet_run
from mosaik_ev.optimization.decomposition import GaveUp, obstacle, responses, solve, split
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.requirements import list_requirements
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.shortage.top_up import topped_up
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.loading import load_scenario

PRICES = [0.3, 0.1, 0.2, 0.4]
TWO_HOURS = {"hours": 2}
STORE = {"capacity_kwh": 20, "max_charge_kw": 10, "charge_efficiency": 1, "discharge_efficiency": 1}
FEEDER = {"network": "case33bw", "vm_min_pu": 0.95, "vm_max_pu": 1.05}


def near(value):
    return pytest.approx(value, rel=2e-4, abs=2e-3)


@pytest.mark.parametrize(("name", "least"), [("feeder33", 9173.39), ("feeder33_v2g", 8685.04)])
def test_the_gap_brackets_the_conic_models_optimum(name, least):
    report = solve(load_scenario(name)).report
    assert report.proven and report.gap <= 1e-4
    assert report.objective * (1 - report.gap) - 0.01 <= least <= report.objective + 0.01


@pytest.mark.parametrize(
    ("name", "least"), [("low_voltage", 1697.43), ("low_voltage_full", 1882.18)]
)
def test_crowded_low_voltage_networks_reach_the_conic_models_optimum(shared, name, least):
    report = solve(load_scenario(shared / "cases" / "network" / name)).report
    assert report.objective == pytest.approx(least, rel=1.1e-4)


def test_a_binding_limit_is_worth_the_price_of_the_next_hour(make_scenario):
    """15 kWh through 6 kW: 6 at 0.1, 6 at 0.2 and 3 at 0.3."""
    plan = solve(make_scenario(grid={"import_price": PRICES, "max_import_kw": 6}, sessions=[{}]))
    assert plan.vehicle_kw == near([3, 6, 6, 0])
    assert plan.report.objective == near(2.7)
    assert plan.marginal_price[:, 0] == near([0.3, 0.3, 0.3, 0.4])
    worth = {(b.step, b.kind): b.value_per_unit for b in plan.binding if b.value_per_unit > 0.01}
    assert worth == near({(1, "import"): 0.2, (2, "import"): 0.1})


@pytest.mark.parametrize(
    ("window_minutes", "so_far_kw", "cost"), [(60, 0, 7.5), (60, 5, 8), (120, 0, 6)]
)
def test_a_demand_charge_flattens_the_import(make_scenario, window_minutes, so_far_kw, cost):
    """3.75 kW throughout; or 5 kW in the cheapest three; or 7.5 in the cheaper of each pair."""
    demand = {"demand_window_minutes": window_minutes, "peak_so_far_kw": so_far_kw}
    grid = {"import_price": PRICES, "demand_charge_per_kw": 1} | demand
    assert solve(make_scenario(grid=grid, sessions=[{}])).report.objective == near(cost)


def test_a_shortage_is_shared_in_proportion_to_need(make_scenario):
    """Needs of 15 and 5 kWh, and 10 kWh fit."""
    sessions = [{}, {"soc_target": 0.6}]
    grid = {"import_price": 0.2, "max_import_kw": 5}
    scenario = make_scenario(time=TWO_HOURS, grid=grid, sessions=sessions)
    plan = solve(scenario)
    gained_kwh = fleet_run.simulate(scenario.fleet, plan.vehicle_kw).departure_kwh - 25
    assert gained_kwh == pytest.approx([7.5, 2.5], abs=0.06)
    assert "v0, v1" in plan.given_up[0] and "the connection" in plan.given_up[0]


def test_those_who_can_be_served_are_not_held_to_the_worst_share(make_scenario):
    sessions = [{"departure": 1, "soc_target": 0.7}, {"arrival": 1, "soc_target": 0.7}]
    scenario = make_scenario(grid={"import_price": 0.2, "max_import_kw": 5}, sessions=sessions)
    gained_kwh = fleet_run.simulate(scenario.fleet, solve(scenario).vehicle_kw).departure_kwh - 25
    assert gained_kwh == pytest.approx([5, 10], abs=0.06)


def gains_kwh(scenario, plan):
    fleet = scenario.fleet
    return fleet_run.simulate(fleet, plan.vehicle_kw).departure_kwh - fleet.sessions.start_kwh


def test_a_shortage_leaves_no_headroom_unused_and_its_gap_is_true(make_scenario):
    """Needs of 10 and 30 kWh. 5 kW for four hours gives half of each, and costs 5."""
    sessions = [{"soc_arrival": 0, "soc_target": share} for share in (0.2, 0.6)]
    scenario = make_scenario(grid={"import_price": PRICES, "max_import_kw": 5}, sessions=sessions)
    plan = solve(scenario)
    assert scenario.fleet.total_kw(plan.vehicle_kw) == pytest.approx([5] * 4, abs=0.01)
    assert gains_kwh(scenario, plan) == pytest.approx([5, 15], abs=0.03)
    assert plan.report.objective == pytest.approx(5, abs=0.01)
    assert plan.report.objective == pytest.approx(scenario.fleet.total_kw(plan.vehicle_kw) @ PRICES)
    assert plan.report.proven and plan.report.gap <= 1e-4


def test_the_stated_gaps_of_a_shortage_reach_the_least(make_scenario):
    """One car gets 5 of its 10 kWh in the first hour. The others get 15 of their 20 later."""
    sessions = [{"departure": 1, "soc_target": 0.7}] + [{"arrival": 1, "soc_target": 0.7}] * 2
    scenario = make_scenario(grid={"import_price": PRICES, "max_import_kw": 5}, sessions=sessions)
    plan = solve(scenario)
    missed_kwh, report = 10 - gains_kwh(scenario, plan), plan.report
    assert missed_kwh.max() / 10 - report.worst_share_gap <= 0.5 + 1e-9
    assert missed_kwh.sum() - report.unmet_gap_kwh <= 10 + 1e-9
    assert report.worst_share_gap < 3e-4 and report.unmet_gap_kwh < 0.05


def test_a_higher_priority_is_served_first_and_the_rest_share_evenly(make_scenario):
    """28 kWh fit. The first takes 15, and the others get 13 of their 15 and 5."""
    sessions = [{"priority": 1}, {"priority": 0}, {"priority": 0, "soc_target": 0.6}]
    scenario = make_scenario(grid={"import_price": PRICES, "max_import_kw": 7}, sessions=sessions)
    gained_kwh = gains_kwh(scenario, solve(scenario))
    assert gained_kwh[0] == pytest.approx(15, abs=1e-6)
    assert gained_kwh[1:] == pytest.approx([9.75, 3.25], abs=0.02)


def test_what_one_session_misses_is_still_missing_in_the_next(make_scenario):
    """From 25 kWh, 4 kW gives 29 of the 40 wanted. The trip takes 10, and two hours add 8."""
    scenario = make_scenario(
        grid={"import_price": PRICES, "max_import_kw": 4},
        fleet={"soc_initial": 0.5, "soc_target": 0.8},
        trips=[{}, {"departure": 4, "arrival": 5, "trip_kwh": 1}],
    )
    plan = solve(scenario)
    departure_kwh = fleet_run.simulate(scenario.fleet, plan.vehicle_kw).departure_kwh
    assert departure_kwh[:2] == pytest.approx([29, 27], abs=0.02)
    assert "drivers' energy (v0)" in plan.given_up[0]


def test_a_trip_comes_before_a_driver_and_a_driver_before_a_vans_last_energy(make_scenario):
    """20 kWh fit. The van leaves with 5 + 5 for its trip, and the car gets the other 15."""
    van = {"trips": "van.csv", "capacity_kwh": 50, "max_charge_kw": 10, "soc_initial": 0.1}
    lossless = {"charge_efficiency": 1, "soc_min": 0}
    trip = "vehicle,departure,arrival,trip_kwh\nvan,2025-01-06 02:00,2025-01-06 03:00,10"
    scenario = make_scenario(
        grid={"import_price": PRICES, "max_import_kw": 5},
        fleet=[{}, van | lossless],
        files={"van.csv": trip},
        sessions=[{"soc_target": 0.9}],
    )
    plan = solve(scenario)
    departure_kwh = fleet_run.simulate(scenario.fleet, plan.vehicle_kw).departure_kwh
    assert departure_kwh == pytest.approx([40, 10, 0], abs=0.03)
    assert departure_kwh[1] >= 10 - 1e-6 and "at the start" in plan.given_up[1]


@pytest.mark.parametrize("limit", [{}, {"max_import_kw": 12}])
@pytest.mark.parametrize("price", [0, [0, 0, 0, 0.3]])
def test_no_battery_cycles_where_energy_is_free(make_scenario, price, limit):
    sessions = [{"max_discharge_kw": 10, "soc_arrival": soc} for soc in (0.4, 0.55, 0.8, 0.9)]
    fleet = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    grid = {"import_price": price} | limit
    plan = solve(make_scenario(grid=grid, fleet=fleet, sessions=sessions))
    assert plan.vehicle_kw.min() > -1e-6 and plan.report.objective == near(0)


def two_buses():
    """0.2 ohm at 400 V."""
    net = pp.create_empty_network()
    source, far = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source)
    pp.create_load(net, far, 0)
    pp.create_line_from_parameters(net, source, far, 1, 0.2, 1e-6, 0, 1)
    return {"line.json": pp.to_json(net)}


def test_the_gap_reaches_past_a_local_optimum_where_losses_earn_money(make_scenario):
    """Two cars at one bus could split 38 kWh evenly over two hours, and no small change pays.
    All in one hour loses most: 2 kW, so the least cost is 40 x -0.1."""
    car = {"bus": 1, "capacity_kwh": 38, "soc_arrival": 0.5, "soc_target": 1, "max_charge_kw": 19}
    grid = {"network": "line.json", "import_price": -0.1, "export_price": -0.1}
    scenario = make_scenario(time=TWO_HOURS, grid=grid, files=two_buses(), sessions=[car] * 2)
    report = solve(scenario).report
    assert report.objective - report.gap * abs(report.objective) == pytest.approx(-4, abs=1e-3)
    assert not report.proven


def test_no_gap_is_stated_where_no_bound_can_be_found(make_scenario):
    """Losses earn money, and at full power there is no power flow to say how much."""
    car = {"bus": 1, "capacity_kwh": 100, "soc_target": 1, "max_charge_kw": 1000}
    grid = {"network": "line.json", "vm_min_pu": 0.95, "import_price": [-0.1, 0.1]}
    grid["export_price"] = -0.1
    plan = solve(make_scenario(time=TWO_HOURS, grid=grid, files=two_buses(), sessions=[car]))
    assert plan.vehicle_kw == pytest.approx([38, 12], abs=0.05) and plan.report.gap is None


def behind_a_weak_line(make_scenario, rated_kw):
    """The line carries 380 x 20 / 0.2 = 38 kW before its far end falls to 0.95 pu."""
    big = {
        "capacity_kwh": 2 * rated_kw,
        "soc_arrival": 0,
        "soc_target": 1,
        "max_charge_kw": rated_kw,
    }
    return make_scenario(
        time=TWO_HOURS,
        grid={"network": "line.json", "vm_min_pu": 0.95, "import_price": [0.1, 0.3]},
        files=two_buses(),
        sessions=[big | {"bus": 1}, {"bus": 0, "soc_target": 0.7}],
    )


@pytest.mark.parametrize("rated_kw", [100, 1000])
def test_the_top_up_stops_at_the_ac_limit_from_far_below_it(make_scenario, rated_kw):
    """Linearised at no load, the voltage would allow 40 kW. Past 200 kW there is no power flow."""
    laid_out = split.SplitProblem(behind_a_weak_line(make_scenario, rated_kw))
    units, network = laid_out.units, laid_out.network
    meter = Meter(laid_out.problem.prices, laid_out.hours)
    coordinator = laid_out.coordinator(responses.Responses(units, network.cells), meter, None)
    coordinator.prepare(1, 0)
    requirements = list_requirements(laid_out.problem, units)
    found = topped_up(Candidate(np.zeros(4), network.base, 0), units, coordinator, requirements, [])
    assert found.power_kw == pytest.approx([38, 38, 10, 0], abs=1e-3)
    assert found.value == pytest.approx(0.1 * 50 + 0.3 * 40, abs=1e-3)


def test_a_driver_whom_no_limit_touches_is_served_in_full(make_scenario):
    scenario = behind_a_weak_line(make_scenario, 100)
    plan = solve(scenario)
    far_kwh, near_kwh = gains_kwh(scenario, plan)
    assert near_kwh == pytest.approx(10, abs=1e-6)
    assert 76 - 1e-3 <= far_kwh <= 76 + 2 * 0.072  # the verdict's 1e-4 pu is worth 0.072 kW
    assert "(v0)" in plan.given_up[0]
    least = 0.1 * 40 + 0.3 * 40 + 0.1 * 10  # the line loses 2 kW
    assert plan.report.objective == pytest.approx(least, abs=0.4 * 0.08)
    assert plan.report.proven and plan.report.gap <= 1e-4


def test_a_full_station_holds_back_only_its_own_drivers(make_scenario):
    """The yard gives 2 kW for four hours. The other car takes 10 kWh at 0.1 and 5 at 0.2."""
    scenario = make_scenario(
        grid={"import_price": PRICES},
        station=[{"name": "yard", "max_kw": 2}],
        sessions=[{"station": "yard"}, {"station": ""}],
    )
    plan = solve(scenario)
    assert gains_kwh(scenario, plan) == pytest.approx([8, 15], abs=5e-4)
    report = plan.report
    assert report.objective * (1 - report.gap) - 1e-4 <= 2 + 2 <= report.objective + 1e-4


@pytest.mark.parametrize(("soc_arrival", "spare_kwh"), [(0.8, 0), (0.9, 5)])
def test_a_driver_who_needs_nothing_keeps_the_target(make_scenario, soc_arrival, spare_kwh):
    """The other needs 30 kWh. It gets the connection's 20, and what is above the first's target."""
    sessions = [
        {"soc_arrival": soc_arrival, "max_discharge_kw": 10},
        {"soc_arrival": 0, "soc_target": 0.6},
    ]
    scenario = make_scenario(grid={"import_price": PRICES, "max_import_kw": 5}, sessions=sessions)
    plan = solve(scenario)
    first_kwh, second_kwh = gains_kwh(scenario, plan)
    assert first_kwh == pytest.approx(-spare_kwh, abs=1e-3)
    assert second_kwh == pytest.approx(20 + spare_kwh, abs=0.04)
    assert "(v1)" in plan.given_up[0]


@pytest.mark.parametrize(
    ("settings", "limit_kw", "path"),
    [
        ({}, 10, "general"),
        ({}, 20, "decomposition"),
        ({"path": "decomposition"}, 10, "decomposition"),
        ({"strategy": "rolling"}, 10, "decomposition"),
    ],
)
def test_a_modest_shortage_on_one_bus_is_shared_exactly(make_scenario, settings, limit_kw, path):
    """30 cars need 15 kWh each. In a day, 10 kW gives each of them 8, and 20 kW is enough."""
    scenario = make_scenario(
        time={"hours": 24, "step_minutes": 15},
        grid={"import_price": 0.2, "max_import_kw": limit_kw},
        sessions=[{}] * 30,
        dispatch=settings,
    )
    plan = solving.plan(scenario)
    assert plan.report.path == path
    within_kwh = 1e-4 if path == "general" else 0.003 * 15
    assert gains_kwh(scenario, plan) == pytest.approx(min(limit_kw * 24 / 30, 15), abs=within_kwh)


def test_drivers_come_before_a_storage_units_last_energy(make_scenario):
    """The connection gives 12 of the 15 kWh, so the store ends 3 kWh lower."""
    grid = {"import_price": 0.2, "max_import_kw": 3}
    plan = solve(make_scenario(grid=grid, sessions=[{}], storage=[STORE]))
    assert plan.vehicle_kw.sum() == pytest.approx(15, abs=1e-6)
    assert plan.commands.power_kw.sum() == pytest.approx(-3, abs=0.04)
    assert len(plan.given_up) == 1 and "at the start" in plan.given_up[0]


def test_an_unreachable_target_means_full_power_and_no_shortage(make_scenario):
    sessions = [{"departure": 1.5, "soc_target": 1}]
    plan = solve(make_scenario(grid={"import_price": PRICES}, sessions=sessions))
    assert plan.vehicle_kw == near([10, 5]) and not plan.given_up


def test_a_full_battery_does_not_charge_and_discharge_at_once(make_scenario):
    """It gives 8.1 kWh for 4.05, and takes 10 kWh for -5."""
    scenario = make_scenario(
        time=TWO_HOURS,
        grid={"import_price": -0.5, "export_price": -0.5},
        fleet={"charge_efficiency": 0.9, "discharge_efficiency": 0.9},
        sessions=[{"soc_arrival": 1, "soc_target": 1, "max_discharge_kw": 10}],
    )
    plan = solve(scenario)
    assert plan.vehicle_kw == near([-8.1, 10]) and plan.report.proven


def test_only_what_the_export_limit_demands_is_curtailed(make_scenario):
    grid = {"import_price": 0.2, "max_export_kw": 20}
    plan = solve(make_scenario(grid=grid, renewable=[{"power_kw": [10, 50, 30, 0]}]))
    assert plan.commands.power_kw[:, -1] == pytest.approx([10, 20, 20, 0], abs=0.01)


def test_a_vehicle_does_not_worsen_a_limit_that_is_broken_anyway(make_scenario):
    grid = FEEDER | {"import_price": [0.1, 0.3], "load_scale": [1.0, 0.3]}
    sessions = [{"bus": 17, "soc_target": 0.7, "max_charge_kw": 11}]
    plan = solve(make_scenario(time=TWO_HOURS, grid=grid, sessions=sessions))
    assert plan.vehicle_kw == pytest.approx([0, 10], abs=0.05)
    assert "even without vehicles" in plan.given_up[0]


def test_a_scenario_with_nothing_to_plan_costs_its_load(make_scenario):
    """Baran and Wu's feeder draws 3,715 kW and loses 202.68."""
    grid = {"network": "case33bw", "import_price": 0.2}
    assert solve(make_scenario(time={"hours": 1}, grid=grid)).report.objective == near(783.535)


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"grid": FEEDER, "sessions": [{"bus": 17, "max_discharge_kw": 10}]}, "limits|broken"),
        ({"grid": FEEDER | {"load_scale": 5}, "sessions": [{"bus": 1}]}, "no power flow"),
        ({"trips": [{"trip_kwh": 45}], "fleet": {"soc_initial": 0.5}}, "enough for a trip"),
        (
            {
                "grid": {"import_price": [0.1, 0.3, 0.3, 0.3], "export_price": 0.2},
                "sessions": [{"max_discharge_kw": 10}],
            },
            "export pays more",
        ),
    ],
)
def test_what_it_cannot_solve_is_handed_on(make_scenario, tables, reason):
    with pytest.raises(GaveUp, match=reason):
        solve(make_scenario(**tables))


def test_a_large_fleet_keeps_a_local_optimum_and_says_so(make_scenario, monkeypatch):
    monkeypatch.setattr(split, "LARGE_SLOTS", 1)
    grid = {"import_price": [0.1, 0.3, 0.3, 0.3], "export_price": 0.2}
    assert not solve(make_scenario(grid=grid, sessions=[{"max_discharge_kw": 10}])).report.proven


def least_bill(fleet, session, buy, sell):
    """With a binary per slot for its direction."""
    sessions, own = fleet.sessions, fleet.slots.session == session
    step, most_in, most_out = (
        getattr(fleet.slots, n)[own] for n in ("step", "charge_kw", "discharge_kw")
    )
    count, hours = len(step), fleet.step_hours
    sums, one, none = np.tri(count) * hours, np.eye(count), np.zeros((count, count))
    gain = [
        sums * sessions.charge_efficiency[session],
        -sums / sessions.discharge_efficiency[session],
        none,
    ]
    lowest = np.full(count, sessions.min_kwh[session])
    lowest[-1] = sessions.target_kwh[session] - fleet_run.unreachable_kwh(fleet)[session] - 1e-9
    start_kwh = sessions.start_kwh[session]
    return milp(
        np.r_[buy[step], -sell[step], np.zeros(count)] * hours,
        integrality=np.repeat([0, 0, 1], count),
        bounds=Bounds(0, np.r_[most_in, most_out, np.ones(count)]),
        constraints=[
            LinearConstraint(
                np.hstack(gain), lowest - start_kwh, sessions.max_kwh[session] - start_kwh
            ),
            LinearConstraint(np.hstack([one, none, -np.diag(most_in)]), ub=0),
            LinearConstraint(np.hstack([none, one, np.diag(most_out)]), ub=most_out),
        ],
        options={"mip_rel_gap": 0},
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_each_owners_bill_is_the_least_that_a_charger_can_reach(make_scenario, seed):
    """Prices go negative, and selling sometimes pays more than buying costs."""
    rng = np.random.default_rng(seed)
    buy = rng.normal(0.1 * (seed % 3), 0.15, 10)
    sell = buy + rng.normal(-0.05, 0.1, 10)
    sessions = [
        {
            "arrival": rng.uniform(0, 3),
            "departure": rng.uniform(4, 10),
            "soc_arrival": rng.uniform(0.1, 1),
            "soc_target": rng.uniform(0.3, 1),
            "max_discharge_kw": rng.choice([0, 7, 20]),
        }
        for _ in range(5)
    ]
    scenario = make_scenario(
        time={"hours": 10},
        tariff={"import_price": buy.tolist(), "export_price": sell.tolist()},
        fleet={"charge_efficiency": 0.9, "discharge_efficiency": 0.85, "soc_min": 0.2},
        sessions=sessions,
        dispatch={"objective": "bill"},
    )
    plan, fleet = solve(scenario), scenario.fleet
    power_kw, step = fleet_run.simulate(fleet, plan.vehicle_kw).power_kw, fleet.slots.step
    bills = np.bincount(
        fleet.slots.session, np.where(power_kw > 0, buy[step], sell[step]) * power_kw
    )
    assert bills == pytest.approx([least_bill(fleet, s, buy, sell) for s in range(5)], abs=1e-5)
    assert plan.report.objective == pytest.approx(bills.sum(), abs=1e-7)


def test_a_warm_start_leads_to_the_same_cost():
    scenario = load_scenario("feeder33_v2g")
    first = solve(scenario)
    batteries = charging.Batteries(scenario.fleet)
    for step in range(30):
        batteries.commit(batteries.deliver(step, first.vehicle_kw[scenario.fleet.slots_at(step)]))
    state = replace(State.initial(scenario), vehicle_kwh=batteries.energy_kwh)
    later = window(scenario, state, range(30, 96))
    cold, warm = solve(later), solve(later, first.warm_start)
    assert warm.report.objective == pytest.approx(cold.report.objective, rel=1e-4)
    assert solve(later, "another solver's").report.objective == cold.report.objective


def test_plans_are_the_same_on_any_number_of_threads(monkeypatch):
    scenario = load_scenario("feeder33_v2g")
    monkeypatch.setattr(responses, "_SLOTS_PER_PART", 1000)
    monkeypatch.setattr(responses, "_cores", lambda: 1)
    alone = solve(scenario).vehicle_kw
    monkeypatch.setattr(responses, "_cores", lambda: 3)
    with ThreadPoolExecutor(2) as pool:
        for plan in pool.map(solve, [scenario] * 2):
            assert np.array_equal(plan.vehicle_kw, alone)


@pytest.mark.slow
def test_obstacles_need_no_numba_and_kernels_need_no_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import sys, mosaik_ev.optimization.decomposition; assert 'numba' not in sys.modules\n"
        "from mosaik_ev.optimization.decomposition.kernels.steps import _dot, np\n"
        "assert _dot(np.ones(2), np.ones(2)) == 2 and _dot.stats.cache_path is None"
    )
    nowhere = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | nowhere, check=True)


@pytest.mark.parametrize(
    ("tables", "phrase"),
    [
        ({"grid": {"max_import_kw": 0, "max_export_kw": 0}}, "off grid"),
        ({"outage": [{"start": "2025-01-06 01:00", "hours": 1}]}, "outage"),
        ({"generator": [{"max_kw": 10}]}, "generators"),
        ({"time": {"cyclic": True}}, "cyclic"),
        ({"dispatch": {"objective": "peak"}}, "objective"),
        ({"dispatch": {"caps": {"peak": 5}}}, "capped"),
        ({"dispatch": {"min_satisfaction": 0.5}}, "satisfaction"),
        ({"dispatch": {"reserve_share": 0.1}}, "reserve"),
        ({"dispatch": {"ride_through_hours": 1}}, "outage"),
        ({"dispatch": {"objective": "bill"}, "grid": {"max_import_kw": 5}}, "shared limits"),
        ({"fleet": {"charger": "on_off"}}, "minimum power"),
        ({"fleet": {"taper_soc": 0.6}}, "taper"),
        ({"fleet": {"wear_cost_per_kw2_hour": 0.1}}, "quadratic"),
        ({"fleet": {"wear_cost_per_change_kw2": 0.1}}, "quadratic"),
        ({"storage": [STORE | {"ramp_kw_per_hour": 1}]}, "ramp"),
        ({"storage": [STORE | {"cost_per_change": 1}]}, "direction"),
    ],
)
def test_what_it_does_not_model_is_named(make_scenario, tables, phrase):
    scenario = make_scenario(sessions=[{}], **tables)
    assert phrase in obstacle(scenario)
    with pytest.raises(GaveUp, match=phrase):
        solve(scenario)
