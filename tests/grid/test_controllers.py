"""Tap controllers and inverters' curves, on a feeder whose voltages pandapower gives directly."""

import copy
from dataclasses import replace

import mosaik
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController import QModels
from pandapower.timeseries import DFData
from scipy.optimize import brentq

import mosaik_ev
from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.flows import Quantity
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import INTACT
from mosaik_ev.plant.grid import operating_point
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Setpoints

BUSBAR, END = 1, 2
IEEE = [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]
RISING, FALLING = [[0.93, 0], [0.97, 1]], [[1.03, 1], [1.07, 0]]


@pytest.fixture(scope="module")
def feeder(empty_net):
    net = empty_net()
    for vn_kv in (20, 0.4, 0.4):
        pp.create_bus(net, vn_kv)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, BUSBAR, "0.25 MVA 20/0.4 kV")
    net.trafo[["vk_percent", "vkr_percent"]] = 8.0, 4.0
    pp.create_line_from_parameters(net, BUSBAR, END, 0.3, 0.2, 0.08, 0, 1.0)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def document(net, hours=1, grid=None, **tables):
    time = {"start": "2030-01-07 00:00", "timezone": "UTC", "step_minutes": 60, "hours": hours}
    return {"time": time, "grid": {"network": net} | (grid or {}), **tables}


def truck(energy_kwh, hours=1, **keys):
    times = {"arrival": ["2030-01-07 00:00"], "departure": [f"2030-01-07 {hours:02}:00"]}
    sessions = pd.DataFrame({"vehicle": ["truck"], **times, "energy_kwh": [energy_kwh]})
    return [{"sessions": sessions, "bus": END, "max_charge_kw": 200, **keys}]


def voltages(net, p_kw, q_kvar=0.0, tap=0):
    net = copy.deepcopy(net)
    pp.create_load(net, END, p_kw / 1000, q_kvar / 1000)
    net.trafo["tap_pos"] = tap
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu


def test_a_tap_stays_where_the_last_step_left_it(net):
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    assert voltages(net, 150)[BUSBAR] < 0.98 < voltages(net, 60)[BUSBAR]
    assert 0.98 < voltages(net, 150, tap=-1)[BUSBAR] < voltages(net, 60, tap=-1)[BUSBAR] < 1.02
    load = [{"bus": END, "power_kw": [60, 150, 60, 0], "power_factor": 1.0}]
    scenario = mosaik_ev.load_scenario(document(net, 4, load=load))
    results = mosaik_ev.run(scenario, "uncontrolled")
    assert results.tap_positions["trafo 0"].tolist() == [0, -1, -1, 0]
    assert results.summary["tap_operations"] == results.controllers.operations[0] == 2
    assert not results.summary["exact"]
    dispatcher = Dispatcher(scenario, "uncontrolled")
    states = [state for state, _ in closed_loop(dispatcher, dispatcher.plant.initial)]
    assert [state.positions[0] for state in states] == [0, -1, -1, 0]
    stopped = mosaik_ev.load_scenario(scenario, {"grid.controllers": False})
    assert stopped.network.controllers is None


def test_simbench_taps_and_added_ones_hold_their_setpoints(net, feeder):
    load = [{"bus": END, "power_kw": 150, "power_factor": 1.0}]
    added = {"transformer": 0, "vm_pu": 1.03, "step_percent": 1.0, "steps": 8}
    results = mosaik_ev.run(
        document(net, grid={"tap_controller": [added]}, load=load), recheck=False
    )
    assert results.bus_vm_pu["1"][0] == pytest.approx(1.03, abs=0.006)
    net.trafo[["autoTap", "autoTapSide", "autoTapSetp", "tap_changer_type"]] = 1, "LV", 1.025, None
    results = mosaik_ev.run(document(net, load=load), recheck=False)
    assert results.bus_vm_pu["1"][0] == pytest.approx(voltages(feeder, 150, tap=-2)[BUSBAR])


def test_a_controller_that_hunts_leaves_the_step_without_a_power_flow(net):
    control.DiscreteTapControl(net, 0, 1.005, 1.01)
    assert mosaik_ev.run(document(net), recheck=False).summary["not_converged_steps"] == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tap_controller": [{"transformer": 0, "band_pu": 0.02}]}, "wider than one step"),
        ({"tap_controller": [{"transformer": 0, "side": "mv"}]}, "no mv side"),
        ({"tap_controller": [{"transformer": 0}, {"transformer": 0}]}, "earlier table"),
        ({"feed_in_volt_var": [[0.9, -0.4], [1.1, 0.4]]}, "must not rise"),
        ({"feed_in_volt_var": "vde"}, "vde4105"),
        ({"feed_in_volt_var": "vde4105"}, "no static generator"),
    ],
)
def test_controls_that_cannot_work_are_refused(net, keys, message):
    with pytest.raises(InputError, match=message):
        mosaik_ev.load_scenario(document(net, grid=keys))


def test_a_der_controller_that_lost_its_curve_in_a_file_is_refused(net, tmp_path):
    pp.create_sgen(net, END, 0.1, sn_mva=0.12)
    control.DERController(net, 0, q_model=QModels.QModelCosphiP(0.9))
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match=r"controller 0 of net\.json lost its q_model"):
        mosaik_ev.load_scenario(document(str(tmp_path / "net.json")))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["renewable", "fleet", "own"])
def test_volt_var_settles_where_its_curve_meets_the_network(net, kind):
    p_kw, keys = 150 if kind == "fleet" else -150, {"rated_kva": 250, "volt_var": "ieee1547"}
    supplied_kvar = brentq(
        lambda q: q - 250 * np.interp(voltages(net, p_kw, -q)[END], *IEEE), -110, 110, xtol=1e-4
    )
    expected_pu = voltages(net, p_kw, -supplied_kvar)[END]
    tables = {"renewable": [{"bus": END, "power_kw": 150, **keys}]}
    if kind == "fleet":
        tables = {"fleet": truck(150, **keys)}
    if kind == "own":
        pp.create_sgen(net, END, 0.15, 0.02, sn_mva=0.25)
        tables = {"grid": {"feed_in_volt_var": "ieee1547"}}
    results = mosaik_ev.run(document(net, **tables), "uncontrolled")
    assert results.bus_vm_pu["2"][0] == pytest.approx(expected_pu, abs=1e-6)
    recorded_kvar = results.steps.renewable_kvar[0] - results.steps.ev_kvar[0]
    assert recorded_kvar == pytest.approx(0 if kind == "own" else supplied_kvar, abs=1e-2)
    assert not results.summary["exact"]


@pytest.mark.slow
def test_volt_watt_takes_energy_from_pv_chargers_and_batteries(net):
    def allowed_kw(sign, curve):
        def share(p_kw):
            return np.interp(voltages(net, sign * p_kw)[END], *np.array(curve).T)

        return brentq(lambda p_kw: p_kw - 200 * share(p_kw), 0, 200, xtol=1e-4)

    fed_kw, drawn_kw = allowed_kw(-1, FALLING), allowed_kw(1, RISING)
    pv = [{"bus": END, "power_kw": 200, "volt_watt": FALLING}]
    summary = mosaik_ev.run(document(net, renewable=pv), "uncontrolled").summary
    assert summary["renewable_kwh"] == pytest.approx(fed_kw, abs=1e-2)
    assert summary["curtailed_kwh"] == pytest.approx(200 - fed_kw, abs=1e-2)
    results = mosaik_ev.run(document(net, fleet=truck(200, volt_watt=RISING)), "uncontrolled")
    assert results.sessions.unmet_kwh[0] == pytest.approx(200 - drawn_kw, abs=1e-2)
    # A plan knows the curve, and so uses the dearer hour for the rest.
    prices, need_kwh = {"import_price": [0.3, 0.1]}, drawn_kw + 40
    results = mosaik_ev.run(
        document(net, 2, prices, fleet=truck(need_kwh, 2, volt_watt=RISING)), "optimal"
    )
    assert results.passed
    assert results.steps.ev_kw.tolist() == pytest.approx([40, drawn_kw], abs=0.1)
    battery = {"bus": END, "capacity_kwh": 1000, "max_charge_kw": 200, "volt_watt": FALLING}
    prices = {"import_price": [0.5, 0.1], "export_price": [0.5, 0.1]}
    results = mosaik_ev.run(document(net, 2, prices, storage=[battery]), "optimal")
    assert results.devices.power_kw[0] == pytest.approx(-fed_kw, abs=0.1)
    assert results.devices.soc[1] == pytest.approx(0.5, abs=1e-4)


def test_gradients_include_volt_var_and_continuous_taps(net):
    control.ContinuousTapControl(net, 0, 1.0, tol=1e-9)
    pv = [{"bus": END, "power_kw": 120, "rated_kva": 250, "volt_var": "ieee1547"}]
    scenario = mosaik_ev.load_scenario(document(net, renewable=pv))
    plant, flow = Plant(scenario), power_flow_for(scenario.network)
    point = operating_point(
        scenario, 0, plant.deliver(plant.initial, Setpoints.none(scenario, 0))[0]
    )
    flows, nudged = flow.solve(point), flow.solve(point.plus(np.array([[0, 0, 0.01 + 0j]])))
    asked = [0, 0], [Quantity.VOLTAGE, Quantity.LOADING], [END, 1], [END]
    changes = (
        (nudged.vm_pu - flows.vm_pu)[0, END],
        (nudged.loading_percent - flows.loading_percent)[0, 1],
    )
    assert flow.gradients(flows, *asked)[0][:, 0] == pytest.approx(
        np.array(changes) / 0.01, rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_plan_counts_on_the_tap_that_its_own_load_moves(net, path, continuous):
    # At the idle tap the limit is reached before the busbar leaves the controller's band.
    assert voltages(net, 100)[END] < 0.95 and voltages(net, 100)[BUSBAR] > 0.98
    assert voltages(net, 124)[BUSBAR] < 0.98 and voltages(net, 124, tap=-1)[END] > 0.95
    if continuous:
        control.ContinuousTapControl(net, 0, 1.0, tol=1e-5)
    else:
        control.DiscreteTapControl(net, 0, 0.98, 1.02)
    grid = {"vm_min_pu": 0.95, "import_price": [0.1, 0.2]}
    scenario = document(net, 2, grid, fleet=truck(240, 2), dispatch={"path": path})
    results = mosaik_ev.run(scenario, "optimal", recheck=False)
    assert results.passed
    assert results.summary["correction_rounds"] == 0
    assert results.steps.vm_min_pu[0] == pytest.approx(0.95, abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_plans_and_corrections_stop_before_a_tap_lifts_another_feeder_too_far(net, is_foreseen):
    sunny = pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, BUSBAR, sunny, 0.5, 0.4, 0.08, 0, 1.0)
    pp.create_sgen(net, sunny, 0.05)
    net.trafo["tap_step_percent"] = 4.0
    control.DiscreteTapControl(net, 0, 0.99, 1.04)
    assert voltages(net, 150)[BUSBAR] < 0.99 < voltages(net, 80)[BUSBAR]
    assert voltages(net, 0)[sunny] < 1.07 < voltages(net, 150, tap=-1)[sunny]
    grid = {"vm_max_pu": 1.07, "import_price": [0.1, 0.2]}
    scenario = mosaik_ev.load_scenario(document(net, 2, grid, fleet=truck(160, 2)))
    if not is_foreseen:  # a setpoint that ignores the tap is corrected within the step
        dispatcher = Dispatcher(scenario, "optimal")
        state = dispatcher.plant.initial
        setpoints = replace(dispatcher.decide(state, INTACT), vehicle_kw=np.array([160.0]))
        dispatcher._open_step.setpoints = setpoints
        measured = dispatcher.plant.step(state, setpoints)[1].measurement
        corrected = dispatcher.plant.step(state, dispatcher.correct(measured))[1].measurement
        assert measured.violated and not corrected.violated
        assert corrected.vm_pu[BUSBAR] == pytest.approx(0.99, abs=1e-4)
        return
    results = mosaik_ev.run(scenario, "optimal", recheck=False)
    assert results.summary["correction_rounds"] == 0
    assert results.passed
    assert results.bus_vm_pu["1"][0] == pytest.approx(0.99, abs=1e-4)


@pytest.mark.slow
def test_nothing_is_dimmed_where_the_tap_removes_the_violation(net):
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    assert voltages(net, 124)[END] < 0.95 < voltages(net, 124, tap=-1)[END]
    tables = {"fleet": truck(124), "dimming": {"on_violation": True, "floor_kw": 4.2}}
    results = mosaik_ev.run(document(net, 1, {"vm_min_pu": 0.95}, **tables), "uncontrolled")
    assert results.passed
    assert results.summary["dimmed_hours"] == 0


@pytest.mark.slow
def test_a_misread_profile_is_caught_and_the_plan_is_made_again(net):
    pp.create_load(net, END, 0.0)
    control.ConstControl(net, "load", "p_mw", 0, "x", DFData(pd.DataFrame({"x": [0.08, 0.001]})))
    grid = {"vm_min_pu": 0.95, "import_price": [0.1, 0.2]}
    scenario = mosaik_ev.load_scenario(document(net, 2, grid, fleet=truck(80, 2)))
    # As if the first row had been read as a tenth of its value.
    wrong = scenario.loads.factors * np.array([[0.1], [1]])
    own = replace(scenario.controls.own, factors=wrong)
    scenario = replace(
        scenario,
        loads=replace(scenario.loads, factors=wrong),
        controls=replace(scenario.controls, own=own),
    )
    results = mosaik_ev.run(scenario, "optimal")
    most_kw = brentq(lambda p_kw: voltages(net, p_kw)[END] - 0.95, 0, 200, xtol=1e-3)
    assert results.summary["exact"] and results.passed
    assert results.steps.ev_kw[0] == pytest.approx(most_kw - 80, abs=0.3)


def test_a_simbench_generator_and_storage_can_have_profiles_of_one_name(net):
    pp.create_sgen(net, END, 0.1, profile="rural")
    pp.create_storage(net, END, 0.01, 1.0, profile="rural")
    time = pd.date_range("2030-01-06", periods=72, freq="h").strftime("%d.%m.%Y %H:%M")
    shares = {"renewables": 0.5, "storage": 0.2}
    net["profiles"] = {k: pd.DataFrame({"time": time, "rural": v}) for k, v in shares.items()}
    results = mosaik_ev.run(document(net))
    assert results.steps.feed_in_kw[0] == pytest.approx(50 - 2)
    assert not results.summary["exact"]


@pytest.mark.slow
def test_controls_act_alike_through_plain_messages_an_outage_and_rolling_plans(net):
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    curves = {"rated_kva": 220, "volt_var": "vde4105", "volt_watt": RISING + FALLING}
    tables = {
        "fleet": truck(250, 3, **curves),
        "renewable": [{"bus": END, "power_kw": [0, 30, 200], **curves}],
        "storage": [{"bus": BUSBAR, "capacity_kwh": 50, "max_charge_kw": 20, **curves}],
        "outage": [{"start": "2030-01-07 01:00", "hours": 1, "transformers": [0]}],
    }
    scenario = mosaik_ev.load_scenario(
        document(net, 3, {"import_price": [0.1, 0.2, 0.3]}, **tables)
    )
    with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
        results = mosaik_ev.add_scenario(world, scenario, "rolling").run()
    assert results.passed and not results.summary["exact"]
    dispatcher = Dispatcher(scenario, "rolling")
    direct = [outcome.grid for _, outcome in closed_loop(dispatcher, dispatcher.plant.initial)]
    assert results.steps.import_kw.tolist() == pytest.approx([g.exchange_kw[0] for g in direct])
    assert results.tap_positions["trafo 0"].tolist() == [g.positions[0] for g in direct]


@pytest.mark.slow
def test_a_tap_follows_the_mean_of_the_phases(net):
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    assert voltages(net, 150)[BUSBAR] < 0.98
    load = [{"bus": END, "power_kw": 140, "power_factor": 1.0}]
    fleet = truck(7, phases=1, max_charge_kw=7, rated_kva=8, volt_var="vde4105")
    results = mosaik_ev.run(document(net, fleet=fleet, load=load), "uncontrolled")
    assert results.summary["power_flow"] == "unbalanced" and not results.summary["exact"]
    assert results.tap_positions["trafo 0"][0] == -1
    assert results.steps.ev_kvar[0] < 0


@pytest.mark.slow
def test_the_recheck_takes_the_step_in_which_a_line_is_nearest_its_own_limit(net):
    side = pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, BUSBAR, side, 0.01, 0.2, 0.08, 0, 1.0)
    net.line["max_loading_percent"] = 100.0, 3.0
    source = DFData(pd.DataFrame({"x": np.where(np.arange(12) == 5, 0.02, 0.001)}))
    control.ConstControl(net, "load", "p_mw", pp.create_load(net, side, 0), "x", source)
    load = [{"bus": END, "power_kw": [120] + [30] * 11}]
    scenario = mosaik_ev.load_scenario(document(net, 12, load=load))
    # Step 5 has no extreme of the run. Only there is the profile counted wrongly.
    own = scenario.controls.own
    own = replace(own, factors=own.factors * np.where(np.arange(12) == 5, 0.9, 1)[:, None])
    results = mosaik_ev.run(replace(scenario, controls=replace(scenario.controls, own=own)))
    assert results.summary["exact"]
    assert results.summary["failures"] == ["loading"]


@pytest.mark.slow
def test_a_der_controller_acts_on_the_scaled_power_in_both_power_flows(net):
    pp.create_load(net, END, 0.02)
    pp.create_sgen(net, BUSBAR, 0.01)
    plant = pp.create_sgen(net, END, 0.1, sn_mva=0.12)
    control.DERController(net, plant, q_model=QModels.QModelCosphiPQ(-0.8))
    results = mosaik_ev.run(document(net, grid={"feed_in_scale": 0.5, "load_scale": 2}))
    assert not results.summary["exact"]
    net.load["p_mw"], net.sgen["p_mw"] = 0.04, [0.005, 0.05]
    assert results.bus_vm_pu["2"][0] == pytest.approx(voltages(net, 0, 0.75 * 50)[END], abs=1e-5)


class Heating(control.basic_controller.Controller):
    """Raises a load once, and then leaves it."""

    def time_step(self, net, time):
        if time == 0:
            net.load.loc[0, "p_mw"] = 0.06

    def is_converged(self, net):
        return True


@pytest.mark.slow
def test_power_that_a_controller_set_in_an_earlier_step_is_no_loss_and_is_planned_for(net):
    pp.create_load(net, END, 0.01)
    Heating(net)
    grid = {"vm_min_pu": 0.95, "import_price": [0.2, 0.1]}
    results = mosaik_ev.run(document(net, 2, grid, fleet=truck(40, 2)), "optimal", recheck=False)
    steps = results.steps
    assert steps.losses_kw.tolist() == pytest.approx((steps.import_kw - steps.ev_kw - 60).tolist())
    assert (results.passed, results.summary["correction_rounds"]) == (True, 0)
    assert steps.vm_min_pu[1] == pytest.approx(0.95, abs=3e-4)


@pytest.mark.slow
def test_the_cost_of_insurance_compares_two_plans_with_the_tap_running(net):
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    grid = {"vm_min_pu": 0.95, "import_price": [0.1, 0.5, 0.1]}
    load = [{"bus": END, "power_kw": 30, "critical_share": 0.5}]
    storage = [{"bus": END, "capacity_kwh": 40, "max_charge_kw": 40, "soc_initial": 1}]
    tables = {"fleet": truck(140, 3), "load": load, "storage": storage}
    plain, insured = (
        mosaik_ev.run(
            document(net, 3, grid, dispatch={"ride_through_hours": hours}, **tables),
            "optimal",
            recheck=False,
        ).summary
        for hours in (0, 1)
    )
    difference = insured["cost_total"] - plain["cost_total"]
    assert difference > 1
    # Where no limit binds, a plan's losses may be those of a neighbouring tap position.
    assert insured["cost_insurance"] == pytest.approx(difference, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_a_tap_rests_while_an_island_feeds_its_transformer_from_below(net, exact):
    """It cannot raise the busbar, and at its end stop the side above would be at 0.92 pu."""
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    tables = {
        "load": [{"bus": BUSBAR, "power_kw": 70}],
        "storage": [{"bus": END, "capacity_kwh": 400, "max_charge_kw": 100}],
        "outage": [{"start": "2030-01-07 00:00", "hours": 1}],
    }
    results = mosaik_ev.run(document(net, 1, {"vm_min_pu": 0.95}, **tables), "even", exact=exact)
    assert 0.95 < results.bus_vm_pu[str(BUSBAR)][0] < 0.98
    assert (results.summary["lost_load_kwh"], results.summary["tap_operations"]) == (0, 0)
    assert results.passed
