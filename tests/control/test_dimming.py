"""Dimming on a violation reaches the devices that add to it, and no others."""

import json
from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev import run
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.grid.topology import INTACT
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.report.run import describe_run
from mosaik_ev.scenario.homes import joint_floor_kw
from mosaik_ev.simulators.messages import from_message, to_message

DIMMING = {"floor_kw": 4.2, "on_violation": True}
IN_WINDOW = {"floor_kw": 4.2, "joint_floor": True, "windows": [["00:00", "01:00"]]}
NORTH, SOUTH = 2, 3
PUMP = {"heat_kw": 27, "cop": 3, "max_kw": 10}  # it draws 9 kW


def two_feeders(north_km=0.05, south_km=0.05, trafo="0.4 MVA 20/0.4 kV"):
    """A transformer with two cables that carry 98 kW each."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, trafo)
    for bus, length_km in ((NORTH, north_km), (SOUTH, south_km)):
        pp.create_line(net, 1, bus, length_km, "NAYY 4x50 SE")
    return net


def cars(bus, count):
    return [{"bus": bus, "max_charge_kw": 11, "soc_target": 1}] * count


@pytest.fixture
def scenario_on(make_scenario):
    def make(net=None, grid=None, dimming=DIMMING, hours=1, **tables):
        grid = {"import_price": 0.3} | ({"network": net} if net else {}) | (grid or {})
        return make_scenario(time={"hours": hours}, grid=grid, dimming=dimming, **tables)

    return make


def solved(net, kw_by_bus):
    net = deepcopy(net)
    for bus, power_kw in kw_by_bus.items():
        pp.create_load(net, bus, power_kw / 1000)
    pp.runpp(net, numba=False)
    return net


@pytest.mark.parametrize("north", [10, 30])  # with 30, the floors alone overload the cable
def test_an_overloaded_cable_leaves_the_other_feeder_alone(scenario_on, north):
    net = two_feeders()
    results = run(scenario_on(net, sessions=cars(NORTH, north) + cars(SOUTH, 2)), "uncontrolled")
    assert results.sessions.dimmed_hours.tolist() == [1] * north + [0, 0]
    expected = solved(net, {NORTH: north * 4.2, SOUTH: 22}).res_line.loading_percent.max()
    assert results.summary["max_loading_percent"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("vm_min_pu", "south_kw"), [(0.95, 11), (0.968, 4.2)])
def test_a_low_voltage_reaches_other_feeders_only_if_it_must(scenario_on, vm_min_pu, south_kw):
    net = two_feeders(north_km=0.3, trafo="0.25 MVA 20/0.4 kV")
    holds = solved(net, {NORTH: 21, SOUTH: 88}).res_bus.vm_pu.min() > vm_min_pu
    assert holds == (south_kw == 11)
    sessions = cars(NORTH, 5) + cars(SOUTH, 8)
    results = run(scenario_on(net, {"vm_min_pu": vm_min_pu}, sessions=sessions), "uncontrolled")
    assert results.sessions.energy_kwh.tolist() == pytest.approx([4.2] * 5 + [south_kw] * 8)
    assert results.summary["violating_steps"] == 0


def test_cars_that_absorb_an_export_are_spared_while_others_are_dimmed(scenario_on):
    pv, sessions = [{"bus": SOUTH, "power_kw": 170}], cars(NORTH, 10) + cars(SOUTH, 5)
    results = run(scenario_on(two_feeders(), renewable=pv, sessions=sessions), "uncontrolled")
    assert results.sessions.dimmed_hours.tolist() == [1] * 10 + [0] * 5


def test_dimming_causes_no_new_violation(scenario_on):
    # The import is 150 + 55 - 140 = 65 kW. With all five dimmed, the south cable would export 119.
    scenario = scenario_on(
        two_feeders(),
        {"max_import_kw": 63},
        load=[{"bus": 1, "power_kw": 150}],
        renewable=[{"bus": SOUTH, "power_kw": 140}],
        sessions=cars(SOUTH, 5),
    )
    results = run(scenario, "uncontrolled")
    assert results.summary["violating_steps"] == 0
    assert results.summary["dimmed_hours"] in (1, 2)


@pytest.mark.slow
def test_a_collapse_dims_its_own_feeder(scenario_on):
    scenario = scenario_on(two_feeders(north_km=1), sessions=cars(NORTH, 7) + cars(SOUTH, 2))
    with pytest.raises(pp.LoadflowNotConverged):
        solved(two_feeders(north_km=1), {NORTH: 77, SOUTH: 22})
    results = run(scenario, "uncontrolled")
    assert results.sessions.dimmed_hours.tolist() == [1] * 7 + [0, 0]
    assert results.summary["not_converged_steps"] == 0


def test_heat_pumps_are_dimmed_by_feeder_and_their_hours_count(scenario_on):
    large = {"bus": NORTH, "heat_kw": 54, "cop": 3, "max_kw": 20}
    pumps = [PUMP | {"bus": NORTH}, large, PUMP | {"bus": SOUTH}]
    pumps = [pump | {"name": f"pump{row}"} for row, pump in enumerate(pumps)]
    load = [{"bus": NORTH, "power_kw": 80}]
    results = run(scenario_on(two_feeders(), heat_pump=pumps, load=load), "uncontrolled")
    assert results.units.energy_kwh.tolist() == pytest.approx([4.2, 8, 9])
    assert results.units.dimmed_hours.tolist() == [1, 1, 0]
    assert results.summary["dimmed_hours"] == 2
    assert "Dimming" in [section.title for section in describe_run(results).sections]


@pytest.mark.parametrize("on_network", [False, True])
@pytest.mark.parametrize(("limit_kw", "pump_kw"), [(30, 9), (20, 4.2)])
def test_a_heat_pump_is_dimmed_only_if_dimming_the_cars_is_not_enough(
    scenario_on, on_network, limit_kw, pump_kw
):
    net, sessions, pump = None, [{"max_charge_kw": 11}] * 3, PUMP
    if on_network:
        net, sessions, pump = two_feeders(), cars(SOUTH, 3), PUMP | {"bus": NORTH}
    scenario = scenario_on(net, {"max_import_kw": limit_kw}, sessions=sessions, heat_pump=[pump])
    steps = run(scenario, "uncontrolled").steps
    assert (steps.ev_kw.iloc[0], steps.heat_pump_kw.iloc[0]) == pytest.approx((3 * 4.2, pump_kw))


def test_a_storage_unit_is_dimmed_before_a_car(scenario_on):
    # Its rule stores the surplus of 95 kW, which overloads the north cable together with the car.
    scenario = scenario_on(
        two_feeders(),
        storage=[{"bus": NORTH, "capacity_kwh": 500, "max_charge_kw": 95}],
        renewable=[{"bus": SOUTH, "power_kw": 50}, {"bus": 1, "power_kw": 56}],
        sessions=cars(NORTH, 1),
    )
    results = run(scenario, "uncontrolled")
    assert (results.steps.ev_kw.iloc[0], results.summary["dimmed_hours"]) == pytest.approx((11, 1))


def test_a_car_is_spared_if_the_heat_pumps_must_be_dimmed_anyway_and_that_is_enough(scenario_on):
    pumps = [PUMP | {"name": f"pump{row}"} for row in range(4)]  # 36 kW, or 16.8 when dimmed
    scenario = scenario_on(
        grid={"max_import_kw": 30}, sessions=[{"max_charge_kw": 11}], heat_pump=pumps
    )
    steps = run(scenario, "uncontrolled").steps
    assert (steps.ev_kw.iloc[0], steps.heat_pump_kw.iloc[0]) == pytest.approx((11, 16.8))


def test_a_window_counts_the_hours_of_a_pump_at_its_cap(scenario_on):
    dimming = {"floor_kw": 4.2, "windows": [["00:00", "02:00"]]}
    scenario = scenario_on(dimming=dimming, hours=3, heat_pump=[PUMP | {"heat_kw": [27, 6, 27]}])
    assert run(scenario, "uncontrolled").summary["dimmed_hours"] == 1


def test_a_charging_storage_unit_is_dimmed(scenario_on):
    # Its rule stores the south's surplus of 120 kW, which is too much for the north cable.
    scenario = scenario_on(
        two_feeders(),
        storage=[{"bus": NORTH, "capacity_kwh": 500, "max_charge_kw": 120}],
        renewable=[{"bus": 1, "power_kw": 120}],
    )
    results = run(scenario, "even")
    assert results.steps.storage_kw.tolist() == pytest.approx([4.2])
    assert (results.summary["dimmed_hours"], results.summary["violating_steps"]) == (1, 0)
    assert not [text for text in results.summary["warnings"] if "dimming" in text]


def test_the_joint_floor_follows_the_regulators_coincidence_factors():
    expected = [4.2, 7.56, 10.5, 4.2 + 8 * 0.45 * 4.2, 4.2 + 11 * 0.45 * 4.2]
    assert joint_floor_kw(4.2, np.array([1, 2, 3, 9, 12])).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("count", "pump", "pv_kw", "ev_kw", "pump_kw", "hours"),
    [
        (2, None, 0, 7.56, 0, 2),
        (2, PUMP, 0, 10.5 - 9, 9, 2),
        (1, PUMP, 0, 0, 7.56, 2),
        (1, PUMP | {"heat_kw": 0}, 0, 7.56, 0, 1),
        (1, PUMP, 5, 7.56 + 5 - 9, 9, 1),
        (1, PUMP | {"max_kw": 20}, 0, 8 + 3.36 - 9, 9, 1),
    ],
)
@pytest.mark.parametrize("by_clock", [False, True])
def test_a_home_shares_its_joint_floor(
    scenario_on, count, pump, pv_kw, ev_kw, pump_kw, hours, by_clock
):
    scenario = scenario_on(
        grid={} if by_clock else {"max_import_kw": 10.6},
        dimming=IN_WINDOW if by_clock else DIMMING | {"joint_floor": True},
        sessions=cars(0, count),
        heat_pump=[pump] if pump else [],
        renewable=[{"power_kw": pv_kw}] if pv_kw else [],
    )
    results = run(scenario, "uncontrolled")
    assert (results.steps.ev_kw[0], results.steps.heat_pump_kw[0]) == pytest.approx(
        (ev_kw, pump_kw)
    )
    assert results.summary["dimmed_hours"] == hours


@pytest.mark.parametrize("strategy", ["optimal", "cheapest", "rolling"])
@pytest.mark.slow
def test_plans_use_each_homes_joint_floor_in_a_window(scenario_on, strategy):
    # The cheap hour is dimmed. Two cars keep 7.56 kW, of which one may take all, and one car 4.2.
    car = {"max_charge_kw": 11, "soc_target": 0.7, "departure": 2}
    sessions = [
        car | {"bus": NORTH},
        car | {"bus": NORTH, "soc_target": 0.52},
        car | {"bus": SOUTH},
    ]
    grid = {"import_price": [0.1, 0.3]}
    scenario = scenario_on(two_feeders(), grid, IN_WINDOW, hours=2, sessions=sessions)
    results = run(scenario, strategy, recheck=False)
    assert results.passed
    assert results.steps.ev_kw.tolist() == pytest.approx([7.56 + 4.2, 21 - 11.76], abs=1e-3)
    assert results.summary["ev_deferred_kwh"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal"])
@pytest.mark.parametrize("fleet", [{"charger": "on_off"}, {"min_power_kw": 6}])
@pytest.mark.parametrize(("count", "each_kwh"), [(1, 2 * 4.2), (2, 7.56)])
def test_under_a_joint_floor_chargers_run_at_no_less_than_the_floor_of_one(
    scenario_on, strategy, fleet, count, each_kwh
):
    # Half of 7.56 kW is less than 4.2 kW, so two cars charge for one hour each.
    dimming = IN_WINDOW | {"windows": [["00:00", "02:00"]]}
    scenario = scenario_on(dimming=dimming, hours=2, fleet=fleet, sessions=cars(0, count))
    results = run(scenario, strategy)
    assert results.sessions.unmet_kwh.tolist() == pytest.approx([25 - each_kwh] * count, abs=1e-3)
    power_kw = results.recording.vehicle_kw
    assert power_kw[power_kw > 1e-3].tolist() == pytest.approx([each_kwh * count / 2] * 2, abs=1e-3)


def test_a_plan_charges_before_a_window_what_the_heat_pump_leaves_no_room_for(scenario_on):
    # The pump's 6 kW leave 1.56 kW of the floor, and PV adds 2 kW.
    scenario = scenario_on(
        grid={"import_price": [0.3, 0.1]},
        dimming=IN_WINDOW | {"windows": [["01:00", "02:00"]]},
        hours=2,
        sessions=[{"max_charge_kw": 11, "soc_target": 0.7, "departure": 2}],
        heat_pump=[PUMP | {"heat_kw": 18}],
        renewable=[{"power_kw": 2}],
    )
    results = run(scenario, "optimal")
    assert results.passed
    assert results.steps.ev_kw.tolist() == pytest.approx([10 - 3.56, 3.56], abs=1e-3)


def test_a_late_measurement_dims_that_feeder_in_the_next_step_also_as_a_message(scenario_on):
    sessions, pumps = cars(NORTH, 10) + cars(SOUTH, 2), [PUMP | {"bus": NORTH}]
    load = [{"bus": NORTH, "power_kw": 49}]  # with 42 kW of dimmed cars, 9 more are too many
    scenario = scenario_on(two_feeders(), hours=2, sessions=sessions, heat_pump=pumps, load=load)
    dispatcher = Dispatcher(scenario, "uncontrolled")
    plant = dispatcher.plant
    state, outcome = plant.step(plant.initial, dispatcher.decide(plant.initial, INTACT))
    dispatcher.remember(outcome.measurement)
    message = json.loads(json.dumps(to_message(dispatcher.decide(state, INTACT), scenario.units)))
    assert (message["dimmed_kw"], message["heat_pump_kw"]) == (4.2, [4.2])
    _, outcome = plant.step(state, from_message(Setpoints, message, scenario.units))
    assert outcome.measurement.p_kw[[NORTH, SOUTH]].tolist() == pytest.approx([49 + 11 * 4.2, 22])
    assert outcome.devices.units.dimmed.tolist() == [True]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_on_random_networks_dimming_makes_no_limit_worse_in_pandapower(scenario_on, seed):
    random, net = np.random.default_rng(seed), two_feeders(trafo="0.25 MVA 20/0.4 kV")
    for bus in pp.create_buses(net, 4, 0.4):
        pp.create_line(
            net, random.integers(1, bus), bus, random.uniform(0.03, 0.12), "NAYY 4x50 SE"
        )
    if seed % 2:
        pp.create_line(net, NORTH, 7, 0.1, "NAYY 4x50 SE")
    buses, pv_bus = random.integers(2, 8, 24), int(random.integers(2, 8))
    pv_kw = random.uniform(0, 250)
    scenario = scenario_on(
        net,
        {"vm_min_pu": 0.95, "vm_max_pu": 1.05},
        sessions=[cars(bus, 1)[0] for bus in buses],
        renewable=[{"bus": pv_bus, "power_kw": pv_kw}],
    )
    sessions = run(scenario, "uncontrolled").sessions
    assert sessions.energy_kwh.tolist() == pytest.approx(np.where(sessions.dimmed_hours, 4.2, 11))

    def excess(power_kw):
        net_kw = np.bincount(buses, power_kw, 8) - pv_kw * (np.arange(8) == pv_bus)
        flow = solved(net, dict(enumerate(net_kw)))
        loading = np.r_[flow.res_line.loading_percent, flow.res_trafo.loading_percent]
        return np.r_[(loading - 100) / 0.1, (abs(flow.res_bus.vm_pu - 1) - 0.05) / 1e-4].clip(0)

    before, after = excess(np.full(24, 11.0)), excess(sessions.energy_kwh)  # in tolerances
    assert (after <= before + 1).all()
    assert (after.sum() < before.sum() - 1) == sessions.dimmed_hours.any()


@pytest.mark.parametrize("path", ["general", "decomposition"])
def test_a_plan_charges_a_storage_unit_within_a_windows_cap(scenario_on, path):
    """It needs 20 kWh for the dear hour, and gets 4.2 kWh of them in the cheapest one."""
    storage = {"capacity_kwh": 30, "max_charge_kw": 30, "soc_min": 0, "soc_initial": 0}
    scenario = scenario_on(
        grid={"import_price": [0.1, 0.2, 0.9]},
        dimming={"floor_kw": 4.2, "windows": [["00:00", "01:00"]]},
        hours=3,
        load=[{"power_kw": [0, 0, 20]}],
        storage=[storage | {"charge_efficiency": 1, "discharge_efficiency": 1}],
        dispatch={"strategy": "optimal", "path": path},
    )
    results = run(scenario)
    assert results.steps.storage_kw.tolist() == pytest.approx([4.2, 15.8, -20], abs=0.01)
    assert (results.summary["dimmed_hours"], results.summary["solves"]) == (1, 1)
    assert not [text for text in results.summary["warnings"] if "dimming" in text]


def test_a_window_caps_a_storage_unit_on_the_grid_but_not_in_an_island(scenario_on):
    scenario = scenario_on(
        dimming={"floor_kw": 4.2, "windows": [["00:00", "02:00"]]},
        hours=3,
        renewable=[{"power_kw": 10}],
        storage=[{"capacity_kwh": 100, "max_charge_kw": 30}],
        outage=[{"start": "2025-01-06 01:00", "hours": 1}],
    )
    results = run(scenario, "even")
    assert results.steps.storage_kw.tolist() == pytest.approx([4.2, 10, 10])
    assert results.summary["dimmed_hours"] == 1


@pytest.mark.parametrize("vm_max_pu", [1.035, 1.047])  # violated before dimming, or only after
def test_an_overload_is_relieved_although_the_voltage_then_rises_too_far(scenario_on, vm_max_pu):
    net = two_feeders()
    net.trafo["tap_pos"] = -2
    before, after = solved(net, {NORTH: 198}), solved(net, {NORTH: 18 * 4.2})
    assert before.res_line.loading_percent[0] > 200
    assert (before.res_bus.vm_pu.max() > vm_max_pu) == (vm_max_pu == 1.035)
    assert after.res_bus.vm_pu.max() > vm_max_pu
    scenario = scenario_on(net, {"vm_max_pu": vm_max_pu}, sessions=cars(NORTH, 18))
    summary = run(scenario, "uncontrolled").summary
    expected = after.res_line.loading_percent[0]
    assert summary["max_loading_percent"] == pytest.approx(expected, abs=0.01)
    assert {"voltage", "loading"} & set(summary["failures"]) == {"voltage"}


@pytest.mark.slow
def test_a_collapse_is_relieved_beside_an_overvoltage(scenario_on):
    net = two_feeders(north_km=1)
    net.trafo["tap_pos"] = -2
    scenario = scenario_on(net, {"vm_max_pu": 1.03}, sessions=cars(NORTH, 8))
    summary = run(scenario, "uncontrolled").summary
    assert (summary["not_converged_steps"], summary["dimmed_hours"]) == (0, 8)


def test_a_large_overload_is_relieved_at_the_price_of_a_smaller_one(scenario_on):
    """The cable falls from 200% to 80%. The transformer's export rises from 105% to 135%."""
    net, pv = two_feeders(), [{"bus": 1, "power_kw": 630}]
    summary = run(scenario_on(net, renewable=pv, sessions=cars(NORTH, 18)), "uncontrolled").summary
    assert solved(net, {1: -630, NORTH: 198}).res_trafo.loading_percent[0] > 101
    expected = solved(net, {1: -630, NORTH: 18 * 4.2}).res_trafo.loading_percent[0]
    assert summary["max_loading_percent"] == pytest.approx(expected, abs=0.01)
