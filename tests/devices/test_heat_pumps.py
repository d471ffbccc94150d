"""Heat pumps: their input, physics and place in every strategy. Values are worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from mosaik_ev import Action, InputError, load_scenario, report, run
from mosaik_ev.control.strategies.planning.starts import rule_starts
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.heat_pumps import HeatPumps
from mosaik_ev.optimization.model.around_start import Starts
from mosaik_ev.optimization.model.lexicographic import Lexicographic
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.studies.hosting import hosting
from mosaik_ev.studies.outage_trials import Trials
from mosaik_ev.studies.plan import plan

PUMP = {"heat_kw": 6, "cop": 3, "max_kw": 5}
WITH_STORE = PUMP | {"store_kwh": 12}
PRICES = {"import_price": [0.1, 0.4, 0.4, 0.1]}
HOUSE = {"standard": "efh", "annual_kwh": 20_000, "cop": 3, "max_kw": 5}
BATTERY = {"capacity_kwh": 100, "max_charge_kw": 3, "soc_initial": 1.0}
PATHS = pytest.mark.parametrize("path", ["general", "decomposition"])


@pytest.fixture
def ran(make_scenario):
    def ran(pump, strategy="optimal", path="auto", grid=PRICES, **tables):
        dispatch = {"strategy": strategy, "path": path} | tables.pop("dispatch", {})
        scenario = make_scenario(heat_pump=[pump], grid=grid, dispatch=dispatch, **tables)
        return run(scenario, recheck=False)

    return ran


def drawn(results):
    return pytest.approx(results.steps.heat_pump_kw.tolist(), abs=5e-3)


def pumps_of(make_scenario, pump, **time):
    return make_scenario(heat_pump=[pump], time=time).units.of(HeatPumps)


@pytest.mark.parametrize(
    ("keys", "cop"),
    [
        ({"outdoor_temperature": 0}, 2.5996),  # a lift of 40 K
        ({"outdoor_temperature": 0, "sink": "floor"}, 3.1234),  # 30 K
        ({"outdoor_temperature": 30}, 4.0570),  # the least lift, 15 K
        ({"outdoor_temperature": -5, "source": "ground"}, 3.4588),  # 45 less 5 degrees
    ],
)
def test_the_cop_follows_the_regressions_of_ruhnau(make_scenario, keys, cop):
    pumps = pumps_of(make_scenario, {"heat_kw": 6, "max_kw": 5} | keys)
    assert pumps.cop == pytest.approx(cop, abs=1e-4)


@pytest.mark.parametrize("standard", ["efh", "gko"])
def test_a_year_of_a_standard_profile_is_that_of_demandlib(make_scenario, standard):
    from demandlib import bdew

    hours = pd.date_range("2025-01-01", periods=8760, freq="h")
    celsius = 9.3 - 11 * np.cos(np.arange(8760) / 8760 * 2 * np.pi)
    pump = HOUSE | {"standard": standard, "outdoor_temperature": celsius.tolist()}
    ours_kw = pumps_of(
        make_scenario, pump, start="2025-01-01", hours=8760, timezone="UTC"
    ).demand_kw
    theirs_kw = bdew.HeatBuilding(
        hours,
        temperature=pd.Series(celsius, hours),
        shlp_type=standard,
        building_class=11 * (standard == "efh"),
        wind_class=0,
        annual_heat_demand=20_000,
    ).get_bdew_profile()
    assert ours_kw.sum() == pytest.approx(20_000)
    assert ours_kw[:, 0] == pytest.approx(theirs_kw.to_numpy(), rel=2e-3)


@pytest.mark.parametrize("hour", [6, 12, 21])
def test_a_repeating_day_needs_the_same_heat_from_any_start(make_scenario, hour):
    def demand_kw(hour):
        celsius = np.roll([-5] * 9 + [5] * 9 + [-5] * 6, -hour).tolist()
        pump = HOUSE | {"outdoor_temperature": celsius}
        return pumps_of(make_scenario, pump, start=f"2025-01-14 {hour:02}:00", hours=24).demand_kw

    assert demand_kw(hour) == pytest.approx(np.roll(demand_kw(0), -hour, axis=0))


@pytest.mark.parametrize("standard", ["efh", "mfh", "ghd"])
def test_a_short_horizon_gets_the_heat_that_it_has_in_a_typical_year(make_scenario, standard):
    rng = np.random.default_rng(0)
    weather = np.repeat(rng.normal(0, 3, 73), 5)
    days = 10 - 9 * np.cos(np.arange(365) / 365 * 2 * np.pi) + weather - weather.mean()
    pump, time = HOUSE | {"standard": standard}, {"timezone": "UTC", "start": "2025-01-01"}
    year = pump | {"outdoor_temperature": days.repeat(24).tolist()}
    day = pump | {"outdoor_temperature": float(days[14])}
    in_year_kw = pumps_of(make_scenario, year, **time, hours=8760).demand_kw[14 * 24 : 15 * 24]
    time |= {"start": "2025-01-15", "hours": 24, "step_minutes": 15}
    assert pumps_of(make_scenario, day, **time).demand_kw[::4] == pytest.approx(
        in_year_kw, rel=0.04
    )


@pytest.mark.parametrize(
    ("pump", "remedy"),
    [
        ({"heat_kw": 6, "max_kw": 5}, "give cop, or outdoor_temperature"),
        (HOUSE, "needs annual_kwh and outdoor_temperature"),
        (PUMP | {"sink": "floor"}, "with cop"),
        (PUMP | {"standing_loss_kw": 0.1}, "without store_kwh"),
        (PUMP | {"cop": 300}, "at most 15"),
        (PUMP | {"heat_kw": -1}, "at least 0"),
    ],
)
def test_an_incomplete_or_contradictory_pump_is_refused(make_scenario, pump, remedy):
    with pytest.raises(InputError, match=remedy):
        make_scenario(heat_pump=[pump])


def test_left_alone_it_follows_the_demand_and_puts_back_what_the_store_gave(ran):
    pump = WITH_STORE | {"heat_kw": [5.7, 17.7, 5.7, 5.7], "standing_loss_kw": 0.3}
    results = ran(pump, "uncontrolled")
    assert drawn(results) == [2, 5, 3, 2]
    assert results.passed


@PATHS
@pytest.mark.parametrize("strategy", ["optimal", "rolling", "cheapest"])
def test_heat_is_made_where_price_over_cop_is_least(ran, strategy, path):
    # A kWh of heat costs 0.1, 0.05, 0.2 and 0.075.
    pump = WITH_STORE | {"cop": [2, 6, 2, 4]}
    results = ran(pump, strategy, path, {"import_price": [0.2, 0.3, 0.4, 0.3]})
    assert drawn(results) == [0, 3, 0, 1.5]
    assert results.summary["solver_path"] == path


@PATHS
def test_cheapest_follows_the_owners_tariff(ran, path):
    tariff = {"import_price": [0.4, 0.1, 0.4, 0.2]}
    results = ran(WITH_STORE | {"max_kw": 6}, "cheapest", path, tariff=tariff)
    assert drawn(results) == [0, 6, 0, 2]
    assert results.summary["owners_bill"] == pytest.approx(1.0)
    assert not [text for text in results.summary["warnings"] if "tariff" in text]


@PATHS
def test_a_small_pump_fails_the_run_and_its_emptied_store_is_paid_for(ran, path):
    summary = ran(WITH_STORE | {"max_kw": 1, "name": "house"}, path=path).summary
    assert summary["failures"] == ["unmet_heat"]
    assert summary["heat_unmet_kwh"] == pytest.approx(6, abs=1e-3)
    assert "house (6" in summary["findings"][0]
    assert "6.000 kWh of heat" in summary["given_up"][0]
    assert "load" not in summary["given_up"][0]
    assert summary["cost_adjusted"] == pytest.approx(1.0 + 6 / 3 * 0.25, abs=1e-3)


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize(("limit_kw", "heat_kwh", "car_kwh"), [(4, 0, 7), (1, 14, 15)])
def test_heat_comes_after_the_network_and_before_drivers(ran, path, limit_kw, heat_kwh, car_kwh):
    pump, grid = PUMP | {"cop": [2, 3, 6, 3], "heat_kw": [4, 6, 12, 6]}, {"max_import_kw": limit_kw}
    results = ran(pump, path=path, grid=PRICES | grid, sessions=[{}])
    assert results.summary["violating_steps"] == 0
    assert results.summary["heat_unmet_kwh"] == pytest.approx(heat_kwh, abs=0.01)
    assert results.summary["ev_unmet_kwh"] == pytest.approx(car_kwh, abs=0.02)


def test_generators_are_planned_around_what_cheapest_draws(ran):
    grid, generator = PRICES | {"max_import_kw": 3}, [{"max_kw": 5, "cost_per_kwh": 1}]
    results = ran(WITH_STORE, "cheapest", grid=grid, generator=generator)
    assert results.steps.generator_kw.tolist() == pytest.approx([1, 0, 0, 1], abs=1e-3)
    assert results.passed


def test_a_fleets_own_planner_leaves_headroom_for_pumps_that_it_does_not_run(ran):
    grid, fleet = PRICES | {"max_import_kw": 7}, {"strategy": "optimal"}
    results = ran(WITH_STORE, "uncontrolled", grid=grid, fleet=fleet, sessions=[{}])
    assert results.steps.ev_kw[[0, 3]].tolist() == pytest.approx([5, 5], abs=1e-3)
    assert results.passed


def test_siting_scores_a_plan_with_the_pumps_load(make_scenario):
    pv = {"name": "pv", "renewable": {"rated_kw": 1, "profile": 1.0}, "max_units": 2}
    tables = {"candidate": [pv | {"investment_per_unit": 1}], "population": 4, "generations": 1}
    scenario = make_scenario(
        heat_pump=[PUMP], grid=PRICES, dispatch={"strategy": "even"}, plan=tables
    )
    chosen = plan(scenario).summary["chosen"]
    assert chosen["cost_operation"] == pytest.approx(2 - int(chosen["layout"][0]))


def test_the_fallback_for_an_unfinished_search_rations_the_pumps_within_the_limit(make_scenario):
    pump, grid = WITH_STORE | {"heat_kw": [0, 12, 18, 6]}, PRICES | {"max_import_kw": 3}
    scenario = make_scenario(heat_pump=[pump], grid=grid, sessions=[{}])
    start = next(rule_starts(scenario, Problem.of(scenario)))
    # It fills the store in the first hour, and the car gets the kW that is then left.
    assert start.unit_kw[:, 0] == pytest.approx([2, 3, 3, 3], abs=1e-3)
    assert start.vehicle_kw == pytest.approx([1, 0, 0, 0], abs=1e-3)


def test_the_report_draws_the_pumps_and_the_heat_that_they_lack(ran):
    results = ran(WITH_STORE | {"max_kw": 1}, "uncontrolled")
    page = report.describe_run(results)
    charts = {chart.name: chart.figure for chart in page.charts()}

    def shown(chart, name):
        return next(list(t["y"])[:4] for t in charts[chart]["data"] if t["name"] == name)

    assert page.answer == "Fail: heat is not delivered."
    assert shown("power", "Heat pumps") == pytest.approx([1, 1, 1, 1])
    assert shown("heat_pump", "State of charge") == pytest.approx([25, 0, 0, 0])
    assert shown("heat", "Not delivered") == pytest.approx([0, 0, 3, 3])


def test_rolling_serves_a_demand_that_it_did_not_foresee(ran):
    pump = PUMP | {"heat_kw": [3, 12, 3, 9]}
    results = ran(pump, "rolling", forecast={"load": "persistence"})
    assert drawn(results) == [1, 4, 1, 3]
    assert results.passed


def test_redispatch_turns_the_pump_down_for_a_load_that_was_not_foreseen(ran):
    grid, load = PRICES | {"max_import_kw": 5}, [{"power_kw": [0, 4, 0, 0]}]
    results = ran(PUMP, "rolling", grid=grid, load=load, forecast={"load": "persistence"})
    # In the third step it wrongly expects that load again.
    assert results.steps.heat_pump_kw.tolist() == pytest.approx([2, 1, 2, 2], abs=0.02)
    assert results.summary["violating_steps"] == 0


@pytest.mark.parametrize(("max_kw", "floor_kw"), [(11, 4.2), (20, 8)])
@pytest.mark.parametrize("when", [{"windows": [["01:00", "02:00"]]}, {"on_violation": True}])
def test_dimming_leaves_a_large_pump_two_fifths_of_its_rating(ran, max_kw, floor_kw, when):
    pump, grid = PUMP | {"heat_kw": [27, 30, 6, 6], "max_kw": max_kw}, {"max_import_kw": 9.5}
    results = ran(pump, "uncontrolled", grid=PRICES | grid, dimming={"floor_kw": 4.2} | when)
    assert drawn(results) == [9, floor_kw, 2, 2]
    assert not [text for text in results.summary["warnings"] if "dimming" in text]


@PATHS
def test_a_plan_fills_the_store_before_a_dimming_window(ran, path):
    dimming = {"floor_kw": 0, "windows": [["01:00", "03:00"]]}
    results = ran(WITH_STORE, path=path, grid={"import_price": [4, 1, 1, 2]}, dimming=dimming)
    assert drawn(results) == [4, 0, 0, 4]


def test_an_island_sheds_heat_with_ordinary_load_and_before_critical_load(ran):
    outage = [{"start": "2025-01-06 01:00", "hours": 1}]
    load = [{"power_kw": 3, "critical_share": 1 / 3}]
    summary = ran(PUMP, "uncontrolled", load=load, storage=[BATTERY], outage=outage).summary
    assert summary["lost_critical_kwh"] == pytest.approx(0)
    assert summary["lost_ordinary_kwh"] == pytest.approx(1)
    assert summary["heat_unmet_kwh"] == pytest.approx(3)


def test_an_outage_trial_counts_the_heat_that_the_store_cannot_give(make_scenario):
    scenario = make_scenario(heat_pump=[WITH_STORE], dispatch={"strategy": "uncontrolled"})
    assert Trials(scenario).outage(3)["heat_unmet_kwh"] == pytest.approx(12)


def test_a_users_strategy_sets_the_pump_and_its_run_can_be_replayed(make_scenario, tmp_path):
    class FillWhenCheap:
        def decide(self, seen):
            pumps = seen.units["heat_pump"]
            power_kw = pumps["max_kw" if seen.import_price[0] < 0.2 else "urgent_kw"]
            return Action(0.0, unit_kw={"heat_pump": power_kw})

    scenario = make_scenario(heat_pump=[WITH_STORE], grid=PRICES)
    results = run(scenario, strategy=FillWhenCheap())
    assert drawn(results) == [4, 0, 0, 5]
    results.write(tmp_path / "run")
    again = run(scenario, schedule=tmp_path / "run")
    assert drawn(again) == [4, 0, 0, 5]
    assert again.passed


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_both_solver_paths_agree_on_random_pumps_and_vehicles(make_scenario, seed):
    rng = np.random.default_rng(seed)

    def series(low, high):
        return rng.uniform(low, high, 12).round(3).tolist()

    size, at = (1, {}) if seed % 3 else (12, {"bus": 17})
    grid = {"import_price": series(-0.05 * (seed % 2), 0.4), "export_price": -0.1}
    grid |= {"max_import_kw": rng.uniform(9, 16)} if seed % 3 else {}
    grid |= {"network": "case33bw", "load_scale": 0.5, "vm_min_pu": 0.945} if at else {}
    pumps = [
        {"heat_kw": series(0, 9 * size), "outdoor_temperature": series(-8, 12), **at}
        | {"max_kw": rng.uniform(1.5, 5) * size, "store_kwh": store * size}
        | {"soc_initial": rng.uniform(), "standing_loss_kw": 0.1 * size}
        for store in (0, 8, 25)
    ]
    car = {"capacity_kwh": 50 * size, "max_charge_kw": 11 * size, "soc_arrival": 0.3, **at}
    cars = [car | {"arrival": n, "max_discharge_kw": 5 * n * size} for n in range(2)]
    tables = {"time": {"hours": 12}, "grid": grid, "heat_pump": pumps, "sessions": cars}
    exact, fast = (
        run(make_scenario(**tables, dispatch={"path": path}), recheck=False).summary
        for path in ("general", "decomposition")
    )
    pumps = make_scenario(**tables).units.of(HeatPumps)
    lacks_power = exact["heat_unmet_kwh"] > pumps.as_batteries(12).unmet_kwh.sum() + 1e-3
    # Only the general path shares a shortage out among heat pumps.
    assert fast["solver_path"] == "decomposition" or lacks_power, fast["solver_reason"]
    assert fast["violating_steps"] == exact["violating_steps"] == 0
    assert fast["heat_unmet_kwh"] == pytest.approx(exact["heat_unmet_kwh"], abs=1e-3)
    assert fast["ev_unmet_kwh"] == pytest.approx(exact["ev_unmet_kwh"], abs=0.1 * size)
    short = exact["ev_unmet_kwh"] > 1e-3 or len(exact["given_up"]) > 1
    assert fast["cost_total"] == pytest.approx(exact["cost_total"], rel=5e-3 if short else 2e-4)


def test_a_search_that_stops_after_the_heat_reports_what_drivers_really_lack(ran, monkeypatch):
    search = Lexicographic._search

    def stopping(self, *arguments, **options):
        """Time runs out after the heat, at a point where the later slack variables are loose."""
        if Need.ORDINARY_LOAD not in self.missed:
            return search(self, *arguments, **options)
        if Need.DRIVERS not in self.unfinished:
            self.found.point[self.blocks.drivers.missing.columns] = 45
            self.found.point[self.blocks.drivers.evenly.columns] = 3
        self.search.bound = -np.inf
        return None

    monkeypatch.setattr(Lexicographic, "_search", stopping)
    monkeypatch.setattr(Starts, "best", None)
    summary = ran(PUMP, grid={"max_import_kw": 1}, sessions=[{}]).summary
    assert summary["ev_unmet_kwh"] == pytest.approx(15)
    assert "15.000 kWh of drivers' energy" in summary["given_up"][1]
    assert summary["solver_unmet_gap_kwh"] == pytest.approx(15)
    assert summary["solver_worst_share_gap"] == pytest.approx(1)


@pytest.mark.parametrize("grid", [{}, {"max_import_kw": 0, "max_export_kw": 0}])
def test_siting_counts_the_power_that_an_island_denies_a_pump_as_lost_load(make_scenario, grid):
    battery = {"name": "b", "storage": BATTERY | {"threshold_kw": 100}, "max_units": 2}
    tables = {
        "candidate": [battery | {"investment_per_unit": 1}],
        "given_plans": {str(n): [{"candidate": "b", "bus": 0, "units": n}] for n in (1, 2)},
        "search": False,
    }
    load = [{"power_kw": 2, "critical_share": 1}]
    scenario = make_scenario(
        heat_pump=[PUMP], load=load, grid=grid, dispatch={"strategy": "even"}, plan=tables
    )
    plans = plan(scenario)["plans"].set_index("plan").loc[["1", "2"]]
    assert plans.worst_lost_load_share.tolist() == pytest.approx([1 / 4, 0])  # 3 and 6 kW for 4
    assert plans.feasible.all()


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal"])
def test_an_island_empties_a_heat_store_before_the_battery_that_critical_load_needs(ran, strategy):
    battery = BATTERY | {"capacity_kwh": 8, "max_charge_kw": 20, "soc_min": 0}
    results = ran(
        PUMP | {"store_kwh": 24, "soc_initial": 1},
        strategy,
        load=[{"power_kw": 2, "critical_share": 1}],
        storage=[battery | {"discharge_efficiency": 1}],
        outage=[{"start": "2025-01-06 00:00", "hours": 4}],
    )
    assert drawn(results) == [0, 0, 0, 0]
    assert results.passed


@pytest.mark.parametrize(("ignore", "vehicles"), [([], 4), (["unmet_heat"], 6)])
def test_hosting_takes_no_vehicle_on_the_heat_that_the_stores_began_with(
    make_scenario, ignore, vehicles
):
    car = {"arrival": "2025-01-06 00:00", "departure": "2025-01-06 04:00", "energy_kwh": [1]}
    scenario = make_scenario(heat_pump=[WITH_STORE], grid={"max_import_kw": 3})
    fleet = {"sessions": pd.DataFrame(car), "max_charge_kw": 11}
    # The connection has 4 kWh to spare, and the store begins with the heat of 2 kWh.
    study = hosting(load_scenario(scenario, {"fleet.0": fleet}), draws=1, ignore=ignore)
    found = study["capacity"].iloc[0]
    assert (found.vehicles, found.element) == (vehicles, "connection")
