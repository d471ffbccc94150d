"""What holds for random fleets under every strategy."""

import numpy as np
import pandas as pd
import pytest

from mosaik_ev.control.strategies import STRATEGIES
from mosaik_ev.devices.storage import Storage
from mosaik_ev.world import run

SEEDS = range(6)
HOURS = 6
FIGURES = (
    *("cost_total", "cost_adjusted", "owners_bill", "peak_import_kw", "losses_kwh", "vm_min_pu"),
    *("ev_energy_kwh", "ev_discharged_kwh", "ev_unmet_kwh", "violating_steps", "curtailed_kwh"),
)


def draw(make_scenario, seed):
    """Odd seeds are on the 33-bus feeder, and every third has PV and a store."""
    rng = np.random.default_rng(seed)
    minutes = int(rng.choice([30, 60]))
    steps, networked = HOURS * 60 // minutes, seed % 2 == 1
    sessions = []
    for _ in range(rng.integers(2, 8)):
        arrival, power_kw = rng.integers(0, 18) / 6, float(rng.choice([7.4, 11, 22]))
        sessions.append(
            {
                "arrival": arrival,
                "departure": min(arrival + rng.integers(12, 40) / 6, HOURS),
                "capacity_kwh": float(rng.choice([30, 50])),
                "soc_arrival": round(rng.uniform(0.15, 0.6), 2),
                "soc_target": round(rng.uniform(0.5, 0.8), 2),
                "max_charge_kw": power_kw,
                "max_discharge_kw": power_kw * rng.integers(2),
            }
            | ({"bus": int(rng.integers(8, 18))} if networked else {})
        )
    price = rng.uniform(-0.05, 0.4, steps).round(3)
    grid = {"import_price": price.tolist(), "export_price": (price - 0.04).tolist()}
    tables, bus = {}, {"bus": 12} if networked else {}
    if networked:
        scale = rng.uniform(0.4, 0.57, steps).round(3).tolist()
        grid |= {"network": "case33bw", "vm_min_pu": 0.95, "load_scale": scale}
    else:
        grid["max_import_kw"] = float(rng.choice([35, 200]))
        tables["load"] = [{"power_kw": rng.uniform(0, 15, steps).round(1).tolist()}]
    if seed % 3 == 0:
        tables["renewable"] = [bus | {"power_kw": rng.uniform(0, 25, steps).round(1).tolist()}]
        store = {"capacity_kwh": 20, "max_charge_kw": 8, "max_discharge_kw": 8, "soc_initial": 0.1}
        tables["storage"] = [bus | store]
    fleet = {"charge_efficiency": 0.92, "discharge_efficiency": 0.88, "soc_min": 0.2}
    return make_scenario(
        time={"hours": HOURS, "step_minutes": minutes},
        grid=grid,
        fleet=fleet | {"wear_cost_per_kwh": 0.02},
        sessions=sessions,
        **tables,
    ), pd.DataFrame(sessions)


@pytest.fixture(scope="module", params=SEEDS)
def case(request, make_scenario):
    scenario, sessions = draw(make_scenario, request.param)
    return scenario, sessions, {name: run(scenario, name, recheck=False) for name in STRATEGIES}


def test_every_battery_holds_what_went_in_less_what_came_out(case):
    scenario, given, runs = case
    for results in runs.values():
        for session, rows in results.schedule.groupby("session"):
            own, power = given.iloc[session - 1], rows.power_kw.to_numpy()
            gain_kwh = np.where(power > 0, power * 0.92, power / 0.88) * scenario.clock.step_hours
            soc = own.soc_arrival + gain_kwh.cumsum() / own.capacity_kwh
            assert rows.soc.to_numpy() == pytest.approx(soc, abs=1e-9)
            assert soc.min() >= min(0.2, own.soc_arrival) - 1e-9
            assert soc.max() <= 1 + 1e-9
            missing_kwh = max(own.soc_target - soc[-1], 0) * own.capacity_kwh
            assert results.sessions.unmet_kwh[session - 1] == pytest.approx(missing_kwh, abs=1e-7)


def test_the_connection_carries_what_the_devices_and_lines_take(case):
    for results in case[2].values():
        s, by_time = results.steps, results.schedule.groupby("time").power_kw.sum()
        ev_kw = by_time.reindex(s.time, fill_value=0).to_numpy()
        taken_kw = s.load_kw + ev_kw + s.storage_kw + s.losses_kw - s.renewable_kw
        assert s.import_kw.to_numpy() == pytest.approx(taken_kw.to_numpy(), abs=1e-6)
        assert (s.losses_kw >= -1e-9).all()


def test_power_stays_within_the_part_of_a_step_that_is_plugged_in(case):
    scenario, given, runs = case
    hours = scenario.clock.step_hours
    for results in runs.values():
        rows = results.schedule
        own = given.iloc[rows.session - 1].reset_index()
        begins = (rows.time - scenario.clock.start).dt.total_seconds() / 3600
        plugged = np.minimum(own.departure, begins + hours) - np.maximum(own.arrival, begins)
        assert (plugged > 0).all()
        assert (rows.power_kw <= own.max_charge_kw * plugged / hours + 1e-6).all()
        assert (-rows.power_kw <= own.max_discharge_kw * plugged / hours + 1e-6).all()


@pytest.mark.slow
def test_a_written_schedule_validates_to_the_same_figures(case, tmp_path):
    scenario, _, runs = case
    for name, results in runs.items():
        again = run(scenario, schedule=results.write(tmp_path / name), recheck=False)
        assert again.summary["failures"] == results.summary["failures"], name
        for figure in FIGURES:
            assert again.summary[figure] == pytest.approx(results.summary[figure], abs=1e-5), name


def test_optimal_costs_no_more_than_any_strategy_that_holds_and_serves_everyone(case):
    scenario, _, runs = case
    best = runs["optimal"].summary
    for name, results in runs.items():
        other = results.summary
        strictly_within = (other["vm_min_pu"] or 1) >= 0.95 and (
            other["peak_import_kw"] <= scenario.limits.max_import_kw
        )
        if results.passed and strictly_within:
            slack = max(best["solver_gap"], 1e-6) * abs(best["cost_total"]) + 1e-4
            assert best["verdict"] == "pass"
            assert best["cost_total"] <= other["cost_total"] + slack, name


def test_the_same_input_gives_the_same_output(case):
    scenario, _, runs = case
    for name, results in runs.items():
        again = run(scenario, name, recheck=False)
        untimed = {"solver_seconds": None}
        assert again.summary | untimed == results.summary | untimed
        pd.testing.assert_frame_equal(again.schedule, results.schedule, check_exact=True)


def timetable(rng):
    """Trips that the horizon's start and end cut, and one that spans the whole of it."""
    trips = [{"vehicle": "coach", "departure": -2, "arrival": HOURS + 4, "trip_kwh": 24}]
    for van in range(4):
        times = np.sort(rng.choice(np.arange(-12, 4 * HOURS + 12), 6, replace=False)) / 4
        trips += [
            {"vehicle": f"van{van}", "departure": out, "arrival": back}
            | {"trip_kwh": round(rng.uniform(1, 8), 2)}
            for out, back in times.reshape(3, 2).tolist()
        ]
    return pd.DataFrame(trips)


@pytest.mark.parametrize("strategy", ["uncontrolled", "even", "optimal"])
@pytest.mark.parametrize("seed", range(3))
def test_start_plus_charged_less_discharged_and_driven_is_the_end(make_scenario, seed, strategy):
    rng = np.random.default_rng(seed)
    trips, price = timetable(rng), rng.uniform(0.05, 0.5, HOURS).round(3).tolist()
    fleet = {"charge_efficiency": 0.92, "discharge_efficiency": 0.88, "max_discharge_kw": 10}
    scenario = make_scenario(
        time={"hours": HOURS},
        grid={"import_price": price, "export_price": price},
        trips=trips.to_dict("records"),
        fleet=fleet | {"soc_initial": 0.7},
        storage=[{"capacity_kwh": 20, "max_charge_kw": 8}],
    )
    results = run(scenario, strategy, recheck=False)

    def driven_kwh(own, until_h):
        inside_h = own.arrival.clip(0, until_h) - own.departure.clip(0, until_h)
        return (own.trip_kwh * inside_h / (own.arrival - own.departure)).sum()

    store, store_kw = scenario.units.of(Storage).select(0), results.steps.storage_kw
    change_kwh = store_kw.clip(lower=0).sum() * store.charge_efficiency
    change_kwh += store_kw.clip(upper=0).sum() / store.discharge_efficiency
    for vehicle, own in trips.groupby("vehicle"):
        rows = results.schedule[results.schedule.vehicle == vehicle]
        gain_kwh = np.where(rows.power_kw > 0, rows.power_kw * 0.92, rows.power_kw / 0.88).sum()
        change_kwh += gain_kwh - driven_kwh(own, HOURS)
        if len(rows):
            session = rows.session.iloc[-1] - 1
            left_h = min(scenario.fleet.sessions.departure_h[session], HOURS)
            assert 50 * rows.soc.iloc[-1] == pytest.approx(35 + gain_kwh - driven_kwh(own, left_h))
    summary = results.summary
    assert summary["stored_change_kwh"] == pytest.approx(change_kwh, abs=1e-6)
    value = change_kwh * np.mean(price)
    assert summary["cost_adjusted"] == pytest.approx(summary["cost_total"] - value, abs=1e-6)


@pytest.mark.parametrize("hour", [0, 12, 19])
@pytest.mark.parametrize("charge_share", [1, 0.3])
@pytest.mark.parametrize("pattern", ["depot", "workplace"])
def test_a_generated_fleet_gains_what_it_charges_less_a_days_driving(
    make_scenario, pattern, charge_share, hour
):
    generate = {"vehicles": 20, "pattern": pattern, "charge_share": charge_share}
    generate |= {"distance_km": 50, "arrival_hour": 9, "departure_hour": 17, "days": "mon-sun"}
    time = {"start": f"2025-01-08 {hour:02}:00", "hours": 24}
    scenario = make_scenario(time=time, fleet={"generate": generate})
    summary = run(scenario, "uncontrolled", recheck=False).summary
    expected_kwh = 0.95 * summary["ev_energy_kwh"] - 20 * 50 * 0.18
    assert summary["stored_change_kwh"] == pytest.approx(expected_kwh, abs=1e-6)
