"""Real chargers under shortage, against ideal ones, the exact program and hand calculations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from mosaik_ev import run
from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.devices.vehicles import fleet_run
from tests.optimization.test_decomposition_agreement import shortage, with_settings

CHARGERS = {
    "ideal": {},
    "minimum": {"min_power_kw": 4.14},
    "on_off": {"charger": "on_off"},
    "taper": {"taper_soc": 0.7},
    "both": {"min_power_kw": 4.14, "taper_soc": 0.7},
}
PLACES = {
    "bus": ({"max_import_kw": 150}, None),
    "connection": ({"network": "case33bw", "load_scale": 0.01, "max_import_kw": 190}, [5, 17, 24]),
    "voltage": ({"network": "case33bw", "load_scale": 0.01, "vm_min_pu": 0.9905}, [13, 15, 17]),
}
GENERATOR = {"max_kw": 60, "min_kw": 25, "cost_per_kwh": 0.27, "cost_per_hour": 6}


def depot(make_scenario, place, charger, cars=80, **tables):
    """The cars need about 1,400 kWh within 8 hours, and 150 kW give 1,200."""
    rng, (grid, buses) = np.random.default_rng(0), PLACES[place]
    car = {"capacity_kwh": 50, "soc_target": 0.9, "max_charge_kw": 7.4}
    sessions = [
        car
        | {"arrival": rng.integers(5) / 4, "departure": 8, "soc_arrival": rng.uniform(0.4, 0.7)}
        | ({"bus": buses[number % len(buses)]} if buses else {})
        for number in range(cars)
    ]
    return make_scenario(
        time={"hours": 8, "step_minutes": 15},
        grid=grid | {"import_price": np.linspace(0.3, 0.2, 32).tolist()} | tables.pop("grid", {}),
        fleet=CHARGERS[charger],
        sessions=sessions,
        dispatch={"strategy": "optimal", "time_limit_seconds": 1000},
        **tables,
    )


def delivered(scenario):
    """Return the report, the energy that the simulated chargers deliver, and what is missed."""
    results = run(scenario, recheck=False)
    assert results.summary["violating_steps"] == 0
    (report,) = results.recording.log.solves
    missed = shortage(scenario, results.sessions["unmet_kwh"].to_numpy())
    return report, results.summary["ev_energy_kwh"], *missed


def cases():
    usual = {"bus": ("on_off", "both"), "connection": ("minimum",), "voltage": ("on_off", "taper")}
    for place in PLACES:
        for charger in list(CHARGERS)[1:]:
            tier = pytest.mark.slow if charger in usual[place] else pytest.mark.exhaustive
            yield pytest.param(place, charger, marks=tier)


@pytest.mark.parametrize(("place", "charger"), list(cases()))
@pytest.mark.usefixtures("keeps_every_plan")
def test_real_chargers_deliver_nearly_what_ideal_ones_do(make_scenario, place, charger):
    ideal = with_settings(depot(make_scenario, place, "ideal"), path="decomposition")
    _, most_kwh, least_share, least_kwh = delivered(ideal)
    scenario = with_settings(depot(make_scenario, place, charger), path="decomposition")
    report, energy_kwh, share, unmet_kwh = delivered(scenario)
    assert "column generation" in report.solver, report.reason
    assert least_kwh > 100
    # On/off chargers leave half of one's power unused in a step, and a step is 18% of a need.
    unused_kwh, step_share = (8 * 7.4 / 2, 0.18) if charger == "on_off" else (0, 0.05)
    assert energy_kwh >= 0.99 * most_kwh - unused_kwh
    assert share <= least_share + step_share
    if "taper_soc" not in CHARGERS[charger]:  # a taper raises the true minimum
        assert unmet_kwh - report.unmet_gap_kwh <= least_kwh * 1.001
        assert share - report.worst_share_gap <= least_share + 1e-3


@pytest.mark.slow
def test_a_small_fleet_of_on_off_chargers_fills_every_step(make_scenario):
    """30 kW feed four chargers of 7.4 kW for 8 hours. The exact search would take minutes."""
    scenario = depot(make_scenario, "bus", "on_off", cars=20, grid={"max_import_kw": 30})
    report, energy_kwh, share, _ = delivered(scenario)
    assert "column generation" in report.solver, report.reason
    assert energy_kwh >= 0.98 * 4 * 7.4 * 8
    need_kwh = scenario.fleet.sessions.target_kwh - scenario.fleet.sessions.start_kwh
    assert share <= 1 - energy_kwh / need_kwh.sum() + 7.4 / 4 / need_kwh.min()


@pytest.mark.slow
@pytest.mark.parametrize("charger", ["minimum", "on_off"])
def test_rounding_is_within_a_step_of_the_exact_program(make_scenario, monkeypatch, charger):
    cars = [
        {"capacity_kwh": 50, "soc_arrival": soc, "soc_target": 0.9, "max_charge_kw": 7.4}
        for soc in (0.62, 0.67, 0.71, 0.76)
    ]
    scenario = make_scenario(
        time={"hours": 2, "step_minutes": 20},
        grid={"import_price": 0.2, "max_import_kw": 15},
        fleet=CHARGERS[charger],
        sessions=[car | {"departure": 2} for car in cars],
        dispatch={"strategy": "optimal"},
    )
    exact, most_kwh, least_share, _ = delivered(scenario)
    assert (exact.path, exact.status) == ("general", "optimal")
    monkeypatch.setattr("mosaik_ev.optimization.pools.solve.LARGE_SLOTS", 0)
    report, energy_kwh, share, _ = delivered(with_settings(scenario, path="decomposition"))
    assert "column generation" in report.solver, report.reason
    assert least_share - 1e-6 <= share <= least_share + 0.06
    assert energy_kwh >= most_kwh - 7.4 / 3


def exact_shortage(need_kwh, present, floor_kw, limit_kw):
    """Return the least worst share and then the least total, for 11 kW chargers and hourly steps.

    The variables are each slot's power, whether it runs, whether it is the last, and the share.
    """
    car, step = np.nonzero(present)
    one, none, zero = np.eye(len(car)), np.zeros((len(car),) * 2), np.zeros((len(car), 1))
    of_car, of_step = (1.0 * (np.unique(key)[:, None] == key) for key in (car, step))
    earlier, need = np.tril(of_car.T @ of_car), need_kwh[:, None]
    rows = [
        ([one, -11 * one, -11 * one, zero], -np.inf, 0),
        ([one, -floor_kw * one, none, zero], 0, np.inf),
        ([none, one, earlier, zero], 0, 1),
        ([of_car, 0 * of_car, -need * of_car, 0 * need], 0, np.inf),  # the last meets the need
        ([of_car, 0 * of_car, 0 * of_car, need], need_kwh, np.inf),
        ([of_car, 0 * of_car, 0 * of_car, 0 * need], 0, need_kwh),
        ([of_step, 0 * of_step, 0 * of_step, 0 * of_step[:, :1]], 0, limit_kw),
    ]
    rows = [LinearConstraint(np.hstack(parts), *ends) for parts, *ends in rows]
    kind = np.repeat(range(4), [len(car)] * 3 + [1])
    given = {"constraints": rows, "integrality": np.isin(kind, (1, 2))}
    share = milp(1.0 * (kind == 3), **given, bounds=Bounds(0, np.array([11, 1, 1, 1])[kind])).fun
    bounds = Bounds(0, np.array([11, 1, 1, share + 1e-6])[kind])
    return share, need_kwh.sum() + milp(-1.0 * (kind == 0), **given, bounds=bounds).fun


@pytest.mark.usefixtures("keeps_every_plan")
@pytest.mark.parametrize("charger", ["minimum", "on_off"])
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(n, marks=pytest.mark.slow if n < 3 else pytest.mark.exhaustive)
        for n in range(12)
    ],
)
def test_rounding_shares_a_shortage_nearly_as_the_exact_optimum_does(make_scenario, charger, seed):
    rng = np.random.default_rng(seed)
    arrival, need_kwh = rng.integers(2, size=8), rng.uniform(9, 21, 8).round(1)
    departure = rng.integers(arrival + 2, 5)
    car = {"capacity_kwh": 50, "soc_target": 0.9, "max_charge_kw": 11}
    scenario = make_scenario(
        time={"hours": 4},
        grid={"import_price": [0.3, 0.2, 0.25, 0.1], "max_import_kw": 25},
        fleet=CHARGERS[charger] | {"charge_efficiency": 1},
        sessions=[
            car | {"arrival": begin, "departure": end, "soc_arrival": 0.9 - kwh / 50}
            for begin, end, kwh in zip(arrival, departure, need_kwh, strict=True)
        ],
        dispatch={"strategy": "optimal", "path": "decomposition"},
    )
    report, _, share, unmet_kwh = delivered(scenario)
    assert "column generation" in report.solver, report.reason
    present = (arrival[:, None] <= np.arange(4)) & (np.arange(4) < departure[:, None])
    floor_kw = 11 if charger == "on_off" else 4.14
    least_share, least_kwh = exact_shortage(need_kwh, present, floor_kw, 25)
    assert least_share - 1e-4 <= share <= least_share + 0.02
    assert unmet_kwh <= least_kwh + 11 / 4  # a quarter of one step


@pytest.mark.slow
def test_ideal_chargers_take_what_is_too_little_for_on_off_ones(make_scenario):
    """Four on/off chargers leave 5.4 of the 35 kW."""
    scenario = depot(make_scenario, "bus", "on_off", cars=24, grid={"max_import_kw": 35})
    sessions, is_ideal = scenario.fleet.sessions, np.arange(24) % 3 == 0
    sessions = replace(sessions, min_power_kw=np.where(is_ideal, 0.0, sessions.min_power_kw))
    plan = solving.plan(replace(scenario, fleet=replace(scenario.fleet, sessions=sessions)))
    total_kw = np.bincount(plan.fleet.slots.step, plan.vehicle_kw)
    assert total_kw[4:] == pytest.approx(35, abs=0.05)  # once all have arrived


@pytest.fixture(params=["connection", "station"])
def thirty_at_a_time(request, make_scenario):
    """The summary of 90 cars that need two hours each, where 30 can charge for four hours."""
    car = {"capacity_kwh": 50, "soc_arrival": 0.4, "soc_target": 0.8, "max_charge_kw": 10}
    grid, fleet = {"import_price": 0.2}, {"charger": "on_off", "charge_efficiency": 1}
    tables = {"grid": grid | {"max_import_kw": 300}, "fleet": fleet}
    if request.param == "station":
        tables = {
            "grid": grid | {"network": "case33bw", "load_scale": 0.1},
            "fleet": fleet | {"station": "yard"},
            "station": [{"name": "yard", "bus": 5, "max_kw": 300}],
        }
    scenario = make_scenario(
        time={"hours": 4, "step_minutes": 60},
        sessions=[car | {"departure": 4}] * 90,
        dispatch={"strategy": "optimal"},
        **tables,
    )
    return run(scenario, recheck=False).summary


@pytest.mark.slow
def test_the_charger_that_just_fits_under_a_limit_runs(thirty_at_a_time):
    assert thirty_at_a_time["ev_energy_kwh"] == pytest.approx(4 * 300)


@pytest.mark.slow
def test_a_worst_share_far_from_its_bound_is_not_called_optimal(thirty_at_a_time):
    """Ideal chargers would all miss a third, and one of two hours is a half."""
    assert thirty_at_a_time["solver_status"] == "iteration_limit"
    gap = thirty_at_a_time["solver_worst_share_gap"]
    assert gap == pytest.approx(1 / 2 - 1 / 3, abs=5e-3)
    assert f"{100 * gap:.1f} percentage points too high" in thirty_at_a_time["warnings"][-1]


@pytest.mark.slow
def test_a_higher_priority_loses_nothing_to_rounding(make_scenario):
    scenario = depot(make_scenario, "bus", "on_off")
    sessions, is_first = scenario.fleet.sessions, np.arange(80) % 4 == 0
    fleet = replace(scenario.fleet, sessions=replace(sessions, priority=1 * is_first))
    plan = solving.plan(with_settings(replace(scenario, fleet=fleet), path="decomposition"))
    missed_kwh = sessions.target_kwh - fleet_run.simulate(fleet, plan.vehicle_kw).departure_kwh
    assert missed_kwh[is_first].max() < 1e-3 < missed_kwh[~is_first].max()


@pytest.mark.slow
@pytest.mark.usefixtures("keeps_every_plan")
@pytest.mark.parametrize("limit_kw", [130, pytest.param(185, marks=pytest.mark.exhaustive)])
def test_a_committed_generator_relieves_a_full_connection(make_scenario, limit_kw):
    """The bound has ideal chargers, and a generator that runs at any power for its mean cost."""
    grid, free = {"max_import_kw": limit_kw}, {"max_kw": 60, "cost_per_kwh": 0.27 + 6 / 60}
    real, ideal = (
        run(
            with_settings(
                depot(
                    make_scenario, "connection", charger, grid=grid, generator=[unit | {"bus": 5}]
                ),
                path="decomposition",
            ),
            recheck=False,
        ).summary
        for charger, unit in (("minimum", GENERATOR), ("ideal", free))
    )
    assert real["violating_steps"] == 0
    assert real["generation_kwh"] > 100
    assert real["ev_energy_kwh"] >= 0.99 * ideal["ev_energy_kwh"]
    assert real["cost_total"] == pytest.approx(ideal["cost_total"], rel=0.015)


@pytest.fixture
def keeps_every_plan(monkeypatch):
    """A small problem whose gap stays open would otherwise go on to the general path."""
    monkeypatch.setattr("mosaik_ev.optimization.pools.solve.LARGE_SLOTS", 0)
