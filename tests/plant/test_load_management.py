"""A station allots amperes: a full one draws its limit, whatever the voltage."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.grid.load_management import LoadManagement
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.scenario.model import System
from mosaik_ev.world import run
from tests.results.test_phases import KW_PER_A, PRICES, VOLTAGES
from tests.results.test_station_currents import (
    DISPATCH,
    LIMIT_A,
    VOLT_VAR,
    by_pandapower_a,
    weak_feeder,
)

CAR = {"departure": 4, "max_charge_kw": 11, "soc_target": 0.72, "station": "yard"}


@pytest.fixture
def yard(make_scenario):
    def make(cars, vm_pu=None, station=None, prices=PRICES, time=None, **tables):
        """With `vm_pu` the station is at the slack, and has that voltage."""
        net, limits = weak_feeder(), {"vm_min_pu": 0.8, "max_unbalance_percent": 9}
        net.ext_grid["vm_pu"] = vm_pu or 1.0
        place = {"name": "yard", "bus": 0 if vm_pu else 2, "max_current_a": LIMIT_A}
        return make_scenario(
            time=time or {"hours": 4},
            grid={"network": net, "import_price": prices} | limits,
            station=[place | (station or {})],
            sessions=[CAR | car for car in cars],
            **tables,
        )

    return make


def first_step(scenario, command_kw):
    plant, session = Plant(scenario), scenario.fleet.sessions_at(0)
    none = Setpoints.none(scenario, 0)
    setpoints = Setpoints(session, command_kw + 0.0 * session, none.units, none.topology)
    after, outcome = plant.step(plant.initial, setpoints)
    power_kw = outcome.devices.vehicles.delivery.power_kw
    at = np.unique(scenario.fleet.sessions.bus)
    assert outcome.grid.p_kw[at].sum() == pytest.approx(power_kw.sum(), abs=1e-6)
    stored_kwh = scenario.fleet.sessions.stored_kwh(power_kw, 1.0, session)
    assert (after.vehicle_kwh - plant.initial.vehicle_kwh)[session] == pytest.approx(stored_kwh)
    assert not outcome.measurement.violated
    return outcome


KW = 3 * KW_PER_A  # per A on three phases
FULL = {"soc_target": 1}
ON_OFF = {"charger": "on_off"}


@pytest.mark.parametrize(
    ("vm_pu", "cars", "fleet", "station", "expected_kw"),
    [
        (1.05, [{}] * 3, {}, {}, [32 * KW * 1.05 / 3] * 3),
        (1.05, [{}] * 3, {}, {"max_kw": 21}, [7] * 3),
        (1.05, [{}] * 3, {}, {"max_kw": 22.5}, [7.5] * 3),
        (0.95, [{}] * 3, {"power_factor": 0.9}, {}, [32 * KW * 0.95 * 0.3] * 3),
        (0.95, [{"priority": 1}, {}, {}], {}, {}, [11, *[(32 * KW * 0.95 - 11) / 2] * 2]),
        # Two on/off chargers of just under 16 A both run, and the third waits.
        (0.95, [{}] * 3, ON_OFF, {}, [0, 10.45, 32 * KW * 0.95 - 10.45]),
        (1.05, [{}] * 3, ON_OFF, {}, [0, 11, 11]),
        # The marginal charger has its 6 A, and the other the remaining 16 A.
        (0.9, [{}] * 2, {"min_power_kw": 6 * KW}, {"max_current_a": 22}, [5.4 * KW, 14.4 * KW]),
    ],
)
def test_chargers_share_the_amperes_at_the_actual_voltage(
    yard, vm_pu, cars, fleet, station, expected_kw
):
    outcome = first_step(yard([FULL | car for car in cars], vm_pu, station, fleet=fleet), 11)
    assert outcome.devices.vehicles.delivery.power_kw == pytest.approx(expected_kw, abs=2e-3)


def mixed_cars(seed):
    """Four cars on one to three phases, which need about half of what their chargers can give."""
    rng = np.random.default_rng(seed)
    return [
        {"phases": count, "phase": rng.integers(1, 4) if count < 3 else 1}
        | {"max_charge_kw": 3.7 * count, "soc_target": 0.5 + count * rng.uniform(0.04, 0.07)}
        | {"priority": rng.integers(2)}
        for count in rng.integers(1, 4, 4)
    ]


@pytest.mark.parametrize("fleet", [{}, ON_OFF, {"min_power_kw": 2}])
@pytest.mark.parametrize("seed", range(3))
def test_at_nominal_voltage_the_shares_are_those_without_a_power_flow(
    yard, fleet, seed, monkeypatch
):
    scenario = yard(
        [car | FULL for car in mixed_cars(seed)], 1.0, {"max_current_a": 24}, fleet=fleet
    )
    managed_kw = first_step(scenario, 11).devices.vehicles.delivery.power_kw
    assert managed_kw.sum() < scenario.fleet.sessions.max_charge_kw.sum() - 1
    monkeypatch.setattr(System, "manages_currents", False)
    nominal_kw = first_step(scenario, 11).devices.vehicles.delivery.power_kw
    assert managed_kw == pytest.approx(nominal_kw, abs=2e-3)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(n, marks=pytest.mark.slow if n < 4 else pytest.mark.exhaustive)
        for n in range(30)
    ],
)
def test_a_station_that_is_full_in_the_last_hour_delivers_all_of_the_plan(yard, seed):
    falling = [0.4, 0.3, 0.2, 0.1]
    scenario = yard(mixed_cars(seed), None, {"max_current_a": 24}, falling, fleet=DISPATCH)
    results = run(scenario, "optimal", recheck=False)
    assert results.passed and results.sessions.unmet_kwh.max() < 1e-5
    assert results.recording.phases(range(4)).station_a[-1].max() == pytest.approx(24, rel=1e-3)


def test_feeding_in_is_held_to_the_same_current(yard):
    scenario = yard([{"max_discharge_kw": 11, "soc_arrival": 0.9}] * 3)
    fed_kw = first_step(scenario, -11).devices.vehicles.delivery.power_kw.sum()
    assert fed_kw < -LIMIT_A * KW
    assert by_pandapower([fed_kw / 3] * 3) == pytest.approx([LIMIT_A] * 3, rel=1e-4)


def by_pandapower(phase_kw):
    net = weak_feeder()
    pp.create_asymmetric_load(net, 2, *np.divide(phase_kw, 1000))
    pp.runpp_3ph(net, numba=False)
    return np.abs(phase_kw) / net.res_bus_3ph.loc[2, VOLTAGES].to_numpy(float) / KW_PER_A


def test_a_three_phase_charger_is_held_by_the_fullest_phase(yard):
    scenario = yard([FULL, FULL | {"phases": 1, "phase": 2, "max_charge_kw": 7.4}])
    three, one = first_step(scenario, 11).devices.vehicles.delivery.power_kw
    assert three / one == pytest.approx(11 / 7.4)
    currents_a = by_pandapower(three / 3 + np.array([0, one, 0]))
    assert currents_a[1] == pytest.approx(LIMIT_A, rel=1e-4)


def test_reactive_power_gets_the_current_that_active_power_leaves():
    third, one = np.array([1 / 3]), np.array([1])
    managed = LoadManagement(one, third, third, third, one, 0 * third, 5.0 * one, np.inf * one)
    given = managed.reactive_kvar(10.8 * one, -12.0 * one, 0 * third, np.full(4, 0.9))
    assert given == pytest.approx([-8.1])  # 13.5 kVA in all


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "phases", "keys"),
    [
        ("uncontrolled", 3, {}),
        ("uncontrolled", 1, {}),
        ("uncontrolled", 3, {"fleet": VOLT_VAR}),
        ("uncontrolled", 3, {"fleet": ON_OFF}),
        ("cheapest", 3, {}),
        ("cheapest", 3, {"prices": [0.4, 0.3, 0.2, 0.1]}),
    ],
)
def test_a_full_station_passes_at_its_limit(yard, strategy, phases, keys):
    cars = [{}] * 3 if phases == 3 else [{"phases": 1, "phase": 2}]
    results = run(yard(cars, **keys), strategy)
    assert results.passed and not results.summary["exact"]
    assert results.summary["recheck"] is not None
    fullest = results.steps.loc[results.steps.ev_kw.idxmax()]
    found_a = by_pandapower_a(fullest.ev_kw, fullest.ev_kvar, phases)
    assert found_a == pytest.approx(LIMIT_A, rel=1e-4 if strategy == "uncontrolled" else 0.01)
    if keys == {} and strategy == "uncontrolled":
        direct = first_step(yard(cars), 11).devices.vehicles.delivery.power_kw.sum()
        assert results.steps.ev_kw[0] == pytest.approx(direct, abs=1e-7)


@pytest.mark.slow
def test_a_swapping_station_keeps_its_current_and_its_energy(yard):
    scenario = yard([{}] * 4, station={"points": 3, "swap_minutes": 6})
    results = run(scenario, "uncontrolled")
    assert results.passed
    assert by_pandapower_a(results.steps.ev_kw[0]) == pytest.approx(LIMIT_A, rel=1e-4)
    drawn_kw = results.steps.import_kw - results.steps.losses_kw - 12
    assert drawn_kw.tolist() == pytest.approx(results.steps.ev_kw.tolist(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal", "least_laxity", "cheapest"])
def test_a_high_voltage_serves_more_than_the_nominal_power_could(yard, strategy, tmp_path):
    scenario = yard([{"soc_arrival": 0.2, "soc_target": 0.8}] * 3, 1.05)
    results = run(scenario, strategy, recheck=False, out=tmp_path / "out", report=False)
    assert results.passed and results.steps.ev_kw.sum() == pytest.approx(90, abs=0.01)
    assert results.steps.ev_kw[0] == pytest.approx(LIMIT_A * KW * 1.05, abs=0.02)
    assert run(scenario, schedule=tmp_path / "out" / "schedule.csv", recheck=False).passed
    lower = yard([{"soc_arrival": 0.2, "soc_target": 0.8}] * 3, 1.03)
    replayed = run(lower, schedule=tmp_path / "out" / "schedule.csv", recheck=False)
    assert "setpoint" in replayed.summary["failures"]


@pytest.mark.slow
def test_a_cycle_delivers_all_of_its_energy_through_a_full_station(yard):
    car = {"arrival": 23, "departure": 30, "soc_arrival": 0.2, "soc_target": 0.8}
    scenario = yard([car] * 3, prices=0.2, time={"hours": 24, "cyclic": True})
    results = run(scenario, "uncontrolled", recheck=False)
    assert results.passed and results.steps.ev_kw.sum() == pytest.approx(90, abs=1e-3)


@pytest.mark.slow
def test_the_power_that_a_station_withholds_is_no_load_without_the_vehicles(yard):
    scenario = yard([{}] * 9)
    limits = replace(scenario.limits, max_import_kw=20)  # the neighbour draws 12 kW
    results = run(replace(scenario, limits=limits), "uncontrolled", recheck=False)
    assert not results.passed and results.summary["violating_steps_without_ev"] == 0


def test_a_full_phase_leaves_the_reactive_power_of_the_others():
    on_l1, on_l3, ones = np.array([1.0, 0]), np.array([0, 1.0]), np.ones(2, dtype=np.int64)
    managed = LoadManagement(
        ones, on_l1, 0 * on_l1, on_l3, ones, 0 * on_l1, 5.0 * ones, 99.0 * ones
    )
    given = managed.reactive_kvar(np.array([5.0, 1]), -3.0 * ones, 0 * on_l1, np.ones(4))
    assert given == pytest.approx([0, -3], abs=1e-6)
