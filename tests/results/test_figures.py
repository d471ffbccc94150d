"""Every expected value is worked out by hand, for a given schedule or a simple rule."""

import numpy as np
import pandas as pd
import pytest

from mosaik_ev.plant.signals import Overload
from mosaik_ev.results.assess import assess
from mosaik_ev.scenario.settings import FIGURES
from mosaik_ev.world import run

PRICE = [0.3, 0.1, 0.2, 0.4]
V2G = {"max_discharge_kw": 10}
STORE = {"capacity_kwh": 40, "max_charge_kw": 20, "max_discharge_kw": 20, "soc_min": 0}
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}


@pytest.fixture
def simulate(tmp_path):
    def run_given(scenario, vehicle_kw=(), **device_kw):
        times = [time.isoformat() for time in scenario.clock.times]
        for name, column, powers in (
            ("schedule", "vehicle", {"v0": vehicle_kw}),
            ("devices", "device", device_kw),
        ):
            rows = [
                (t, who, p) for who, kw in powers.items() for t, p in zip(times, kw, strict=False)
            ]
            table = pd.DataFrame(rows, columns=["time", column, "power_kw"])
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        return run(scenario, schedule=tmp_path)

    return run_given


def has(results, **expected):
    assert {key: results.summary[key] for key in expected} == pytest.approx(expected, abs=1e-6)


def test_cost_is_energy_bought_less_sold_plus_the_demand_charge_and_wear(make_scenario, simulate):
    scenario = make_scenario(
        grid={
            "import_price": PRICE,
            "export_price": 0.05,
            "price_slope_per_kw": 0.01,
            "demand_charge_per_kw": 2,
        },
        fleet={
            "wear_cost_per_kwh": 0.03,
            "charge_wear_cost_per_kwh": 0.01,
            "wear_cost_per_kw2_hour": 0.001,
            "wear_cost_per_change_kw2": 0.0001,
        },
        sessions=[V2G],
    )
    bought = 10 * 0.1 + 10 * 0.2 + 2 * 0.01 * 10**2 / 2
    wear = 5 * 0.03 + 20 * 0.01 + 0.001 * (25 + 100 + 100) + 0.0001 * (15**2 + 0 + 10**2)
    total = bought - 0.25 + 20 + wear
    results = simulate(scenario, [-5, 10, 10, 0])
    has(results, cost_energy_bought=bought, revenue_energy_sold=0.25, cost_demand_charge=20)
    has(results, cost_wear=wear, cost_total=total, cost_adjusted=total - 15 * 0.25)
    assert results.steps.cost.sum() == pytest.approx(total - 20)


def test_every_objective_has_its_figure_in_every_run(make_scenario, simulate):
    scenario = make_scenario(
        grid={"import_price": PRICE, "emission_kg_per_kwh": 0.5},
        load=[{"power_kw": [4, 0, 2, 6]}],
        renewable=[{"name": "pv", "power_kw": [0, 0, 20, 0]}],
        fleet={"tariff": {"import_price": 0.5, "export_price": 0.2}},
        sessions=[V2G],
    )
    results = simulate(scenario, [-2, 10, 7, 0], pv=[0, 0, 12, 0])
    load, exchange = np.array([2, 10, -11, 6]), np.array([2, 10, -3, 6])
    unknown = [key for key in FIGURES.values() if results.summary[key] is None]
    assert unknown == ["losses_kwh"]  # a single bus has no power flow
    has(results, peak_load_kw=10, load_range_kw=21, load_variance_kw2=load.var())
    has(results, exchange_variance_kw2=exchange.var(), emissions_kg=9, curtailed_kwh=8)
    has(results, owners_bill=17 * 0.5 - 2 * 0.2, peak_import_kw=10, peak_export_kw=3)
    # Left alone, the vehicle would take 10, 5, 0 and 0 kW.
    assert results.steps.satisfaction.tolist() == pytest.approx([0.4, 0.75, 0.65, 1])


def test_generators_pay_for_running_and_for_hot_and_cold_starts(make_scenario, simulate):
    unit = {"name": "diesel", "min_kw": 5, "max_kw": 30, "cost_per_hour": 1, "cost_per_kwh": 0.2}
    unit |= {"cost_per_kw2_hour": 0.01, "hot_start_cost": 3, "cold_start_cost": 7}
    unit |= {"cold_start_hours": 1, "initial_hours": -5, "emission_kg_per_kwh": 0.8}
    results = simulate(
        make_scenario(load=[{"power_kw": 25}], generator=[unit]), diesel=[10, 0, 20, 20]
    )
    has(results, cost_generation=4 + 9 + 9, cost_starts=7 + 3, generator_starts=2)
    has(results, generation_kwh=50, emissions_units_kg=40, import_kwh=50)
    assert results.units.cost.tolist() == pytest.approx([32])


def test_energy_taken_from_storage_is_charged_for_in_the_adjusted_cost(make_scenario, simulate):
    store = STORE | LOSSLESS | {"name": "b", "soc_initial": 0.5}
    store |= {"cost_per_kwh": 0.01, "cost_per_change": 0.5}
    scenario = make_scenario(grid={"import_price": 0.2}, load=[{"power_kw": 10}], storage=[store])
    results = simulate(scenario, b=[4, -10, -10, 0])
    has(results, cost_storage=0.24 + 0.5, stored_change_kwh=-16, cost_adjusted=40 * 0.2 + 0.74)
    assert results.devices.soc.tolist() == pytest.approx([0.6, 0.35, 0.1, 0.1])


def test_reserve_counts_the_connection_and_only_the_batteries_that_are_named(
    make_scenario, simulate
):
    def held(*sources):
        scenario = make_scenario(
            grid={"max_import_kw": 30},
            load=[{"power_kw": 20}],
            sessions=[{"max_discharge_kw": 4}],
            dispatch={"reserve_share": 0.25, "reserve_from": list(sources)},
        )
        return simulate(scenario, [10, 5, 0, 0])

    alone, helped = held(), held("vehicles")
    assert alone.steps.reserve_required_kw.tolist() == pytest.approx([7.5, 6.25, 5, 5])
    assert alone.steps.reserve_kw.tolist() == pytest.approx([0, 5, 10, 10])
    assert alone.steps.emergency_reserve_kw.tolist() == pytest.approx([14, 9, 4, 4])
    assert (alone.summary["failures"], alone.summary["reserve_short_steps"]) == (["reserve"], 2)
    assert helped.passed
    has(helped, reserve_margin_min_kw=6.5)


def test_a_figure_that_does_not_exist_is_none_and_said_to_be_unchecked(make_scenario):
    summary = run(make_scenario(load=[{"power_kw": 1}]), "uncontrolled").summary
    for key in ("vm_min_pu", "max_loading_percent", "reserve_margin_min_kw", "satisfaction_min"):
        assert summary[key] is None
    assert "no network" in summary["not_checked"][0]


def test_unreachable_energy_is_named_but_only_the_rest_is_a_failure(make_scenario, simulate):
    scenario = make_scenario(sessions=[{"departure": 1}])
    flat_out, slow = simulate(scenario, [10]), simulate(scenario, [6])
    has(flat_out, ev_unmet_kwh=5, ev_unreachable_kwh=5)
    assert flat_out.passed
    assert "v0 (5.0 kWh)" in flat_out.summary["findings"][0]
    has(slow, ev_unmet_kwh=9, ev_unreachable_kwh=5)
    assert slow.summary["failures"] == ["unmet_energy"]
    assert "schedule" in slow.sessions.reason[0]


def test_a_short_vehicle_is_told_which_limit_held_it_back(make_scenario):
    results = run(make_scenario(grid={"max_import_kw": 2}, sessions=[{}]))
    assert "import limit" in results.sessions.reason[0]
    assert "v0 (7.0 kWh)" in results.summary["findings"][0]


def test_a_stranded_vehicle_is_named_with_its_trip(make_scenario, simulate):
    trip = {"trip_kwh": 30, "soc_initial": 0.4}
    results = simulate(make_scenario(trips=[trip]), [4])
    has(results, ev_stranded_kwh=6, trips_stranded=1, stored_change_kwh=4 - 30)
    assert any(
        "v0 is stranded on its trip at 2025-01-06 01:00" in f for f in results.summary["findings"]
    )


@pytest.mark.parametrize("arrival", [3, 100], ids=["within the horizon", "cut by it"])
@pytest.mark.parametrize(
    ("power_kw", "short_kwh", "also"),
    [(10, 10, ""), (4, 16, "the schedule gives it too little, and ")],
)
def test_a_trip_beyond_the_battery_is_not_blamed_on_charging(
    make_scenario, simulate, arrival, power_kw, short_kwh, also
):
    scenario = make_scenario(trips=[{"trip_kwh": 60, "soc_initial": 0.8, "arrival": arrival}])
    results = simulate(scenario, [power_kw])
    has(results, ev_stranded_kwh=short_kwh)
    assert results.sessions.reason[0] == also + "its trip needs more than a full battery can give"
    assert any("more than a full battery" in text for text in results.summary["warnings"])


def test_a_step_with_no_power_flow_is_costed_without_losses(make_scenario):
    grid = {"network": "case33bw", "load_scale": [0.5, 6, 0.5, 0.5], "import_price": [0, 1, 0, 0]}
    results = run(make_scenario(grid=grid), "uncontrolled")
    has(results, cost_total=6 * 3715, violating_steps=1, violating_steps_without_ev=1)
    assert results.summary["peak_import_kw"] < 2000
    assert results.steps.losses_kw.isna().tolist() == [False, True, False, False]
    assert "without losses" in results.summary["findings"][0]


def test_a_violation_is_put_down_to_the_vehicles_only_if_it_ends_without_them(make_scenario):
    # The far end is at 0.958 pu at half the load, and at 0.913 at all of it.
    grid = {"network": "case33bw", "vm_min_pu": 0.95, "load_scale": [0.5, 1, 0.5, 0.5]}
    lorry = {"bus": 17, "capacity_kwh": 2000, "max_charge_kw": 300}
    results = run(make_scenario(grid=grid, sessions=[lorry]), "uncontrolled")
    assert results.steps.violating.tolist() == [True, True, False, False]
    assert results.steps.violating_without_ev.tolist() == [False, True, False, False]
    worst = results.summary["worst_violation"]
    assert (worst["element"], worst["value"]) == ("bus 17", results.summary["vm_min_pu"])


def test_lost_load_adds_up_alike_per_step_bus_and_island(make_scenario):
    # Line 5 feeds buses 6-17, with 1,075 kW, and line 17 buses 18-21, with 360 kW.
    scenario = make_scenario(
        grid={"network": "case33bw", "load_scale": 0.5, "critical_share": 0.2},
        outage=[{"start": "2025-01-06 01:00", "hours": 2, "lines": [5, 17]}],
    )
    results = run(scenario, "uncontrolled")
    has(results, lost_load_kwh=1435, lost_critical_kwh=287, loss_of_load_hours=2)
    has(results, lpsp=1435 / (2 * 3715), outage_hours=2)
    assert results.islands.lost_load_kw.tolist() == pytest.approx([537.5, 180] * 2)
    assert results.lost_load.lost_load_kw.sum() == pytest.approx(1435)
    assert results.buses.lost_load_kwh[17] == pytest.approx(90)


def test_a_grid_forming_battery_is_drained_by_its_islands_load_and_losses(make_scenario):
    store = {"bus": 18, "capacity_kwh": 900, "max_charge_kw": 1, "max_discharge_kw": 400}
    scenario = make_scenario(
        time={"hours": 1},
        grid={"network": "case33bw"},
        storage=[store | {"soc_initial": 1, "discharge_efficiency": 0.8}],
        outage=[{"start": "2025-01-06 00:00", "hours": 1, "lines": [17]}],
    )
    results = run(scenario, "uncontrolled")
    island = results.islands.iloc[0]
    assert 0.5 < island.losses_kw < 2
    assert -island.storage_kw == pytest.approx(360 + island.losses_kw)
    assert results.devices.soc[0] == pytest.approx(1 + island.storage_kw / 0.8 / 900)
    assert results.devices.forming[0]


def test_an_overloaded_forming_unit_fails_the_run(make_scenario):
    recording = run(make_scenario(load=[{"power_kw": 1}]), "uncontrolled").recording
    recording.overloads.append(Overload(2, "diesel", 120.0, 100.0, "kVA"))
    summary = assess(recording).summary
    assert (summary["failures"], summary["violating_steps"]) == (["loading"], 1)
    assert summary["violating_steps_without_ev"] == 1
    assert "diesel" in summary["findings"][0]


def test_a_cap_that_a_rule_breaks_is_warned_of(make_scenario):
    scenario = make_scenario(sessions=[{}], dispatch={"caps": {"peak": 6}})
    warnings = run(scenario, "uncontrolled").summary["warnings"]
    assert warnings == ["peak_import_kw is 10, which is above its cap of 6."]
    assert run(scenario, "optimal").summary["warnings"] == []


@pytest.mark.parametrize(
    ("network", "rated"), [("case33bw", False), ("create_kerber_landnetz_kabel_1", True)]
)
def test_a_rating_that_stands_for_none_is_not_reported_as_kept(make_scenario, network, rated):
    scenario = make_scenario(time={"hours": 1}, grid={"network": network, "load_scale": 0.3})
    results = run(scenario, "uncontrolled")
    assert ("loading" in " ".join(results.summary["not_checked"])) != rated
    assert ("every limit holds" in repr(results)) == rated


def test_a_forecast_by_persistence_is_the_load_of_the_step_before(make_scenario):
    scenario = make_scenario(load=[{"power_kw": [4, 1, 2, 6]}], forecast={"load": "persistence"})
    assert run(scenario, "even").steps.load_forecast_kw.tolist() == [4, 4, 1, 2]


def test_one_optimal_fleet_gives_a_run_foresight(make_scenario):
    scenario = make_scenario(sessions=[{}], fleet={"strategy": "optimal"})
    assert run(scenario, "even").summary["foresight"] == "perfect"


def test_a_fleet_of_many_slots_counts_each_once_in_its_reserve_and_its_points(make_scenario):
    full = {"soc_arrival": 0.8, "max_discharge_kw": 4, "station": "yard", "departure": 96}
    scenario = make_scenario(
        time={"hours": 100},
        station=[{"name": "yard", "points": 1000}],
        sessions=[full] * 700,  # 67,200 slots
    )
    results = run(scenario, "uncontrolled")
    assert results.steps.emergency_reserve_kw.tolist() == pytest.approx([2800] * 96 + [0] * 4)
    assert results.stations.utilisation[0] == pytest.approx(0.7 * 0.96)
