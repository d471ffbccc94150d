"""Inverters' reactive power, against the closed form of a feeder with one line."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from mosaik_ev import run
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.control.strategies.planning import solving
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.inverter import apparent_kva
from mosaik_ev.grid.phase_data import complete
from mosaik_ev.grid.topology import INTACT
from mosaik_ev.plant.plant import Plant

KV, R_OHM, X_OHM, KVA = 0.4, 0.08, 0.06, 150
DISPATCH = {"rated_kva": KVA, "reactive": "dispatch"}
TRUCK = {
    "bus": 1,
    "capacity_kwh": 1000,
    "soc_arrival": 0.1,
    "soc_target": 0.9,
    "max_charge_kw": KVA,
}
PATHS = pytest.mark.parametrize("path", ["general", "decomposition"])


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, KV)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, R_OHM, X_OHM, 0, max_i_ka=10)
    return net


@pytest.fixture
def on_feeder(make_scenario, feeder):
    def make(path="general", hours=2, grid=None, dispatch=None, **tables):
        usual = {"network": feeder, "vm_min_pu": 0.95, "vm_max_pu": 1.05, "import_price": 0.2}
        return make_scenario(
            time={"hours": hours},
            grid=usual | (grid or {}),
            dispatch={"strategy": "optimal", "path": path} | (dispatch or {}),
            **tables,
        )

    return make


def at_the_limit(vm_pu, kva=KVA):
    """The kW and kvar, consumed, of the most active power at full rating and this voltage.

    V1^2 = V2^2 + 2 (R P + X Q) + Z^2 S^2 / V2^2 is a line, which cuts the circle of the rating.
    """
    z_ohm, end_kv = math.hypot(R_OHM, X_OHM), vm_pu * KV
    along_kva = 500 * (KV**2 - end_kv**2 - (z_ohm * kva / 1000 / end_kv) ** 2) / z_ohm
    angle = math.atan2(X_OHM, R_OHM) - math.acos(abs(along_kva) / kva)
    return math.copysign(kva, along_kva) * np.array([math.cos(angle), math.sin(angle)])


def test_the_closed_form_is_that_of_pandapower(feeder):
    net = pp.from_json_string(pp.to_json(feeder))
    pp.create_load(net, 1, *at_the_limit(0.95) / 1000)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[1] == pytest.approx(0.95, abs=1e-7)


@pytest.mark.slow
@PATHS
def test_a_charger_trades_active_for_reactive_power(on_feeder, path):
    results = run(on_feeder(path, sessions=[TRUCK], fleet=DISPATCH))
    kw, kvar = at_the_limit(0.95)
    assert results.summary["solver_path"] == path
    assert results.schedule.power_kw.tolist() == pytest.approx([kw] * 2, rel=2e-3)
    assert results.steps.ev_kvar.tolist() == pytest.approx([kvar] * 2, rel=1e-2)
    assert results.summary["failures"] == ["unmet_energy"]
    assert results.summary["correction_rounds"] == 0


@PATHS
def test_pv_absorbs_reactive_power_to_export_more(on_feeder, path):
    plant = {"bus": 1, "power_kw": 200} | DISPATCH
    results = run(on_feeder(path, grid={"export_price": 0.1}, renewable=[plant]))
    kw, kvar = -at_the_limit(1.05)
    assert results.devices.available_kw.tolist() == [KVA] * 2
    assert results.devices.power_kw.tolist() == pytest.approx([kw] * 2, rel=2e-3)
    assert results.devices.reactive_kvar.tolist() == pytest.approx([kvar] * 2, rel=2e-2)
    assert results.summary["violating_steps"] == results.summary["correction_rounds"] == 0


@PATHS
def test_a_charger_supplies_only_while_a_vehicle_is_plugged_in(on_feeder, path):
    car = TRUCK | {"soc_target": 0.1, "arrival": 0, "departure": 1.25}
    load = {"bus": 1, "power_kw": 12, "power_factor": 0.6}  # 16 kvar, which cause losses
    fleet = DISPATCH | {"rated_kva": 10}
    scenario = on_feeder(path, 3, None, {"gap": 1e-6}, sessions=[car], fleet=fleet, load=[load])
    assert run(scenario).steps.ev_kvar.tolist() == pytest.approx([-10, -2.5, 0], abs=0.05)


@PATHS
@pytest.mark.parametrize(
    "device",
    [
        {"storage": [{"bus": 1, "capacity_kwh": 0, "max_charge_kw": 0} | DISPATCH]},
        {"renewable": [{"bus": 1, "power_kw": 0, "curtailable": False} | DISPATCH]},
    ],
)
def test_free_losses_leave_only_the_reactive_power_that_a_limit_needs(on_feeder, path, device):
    kw, kvar = at_the_limit(0.95)
    load = {"bus": 1, "power_kw": [kw, 20], "power_factor": 1}
    results = run(on_feeder(path, grid={"import_price": 0}, load=[load], **device))
    assert results.devices.reactive_kvar.abs().tolist() == pytest.approx([-kvar, 0], abs=0.3)
    assert results.summary["violating_steps"] == 0


def test_drivers_rank_above_a_violation_that_they_did_not_cause(on_feeder):
    car = TRUCK | {"soc_target": 0.12}
    load = {"bus": 1, "power_kw": 200}
    fleet = DISPATCH | {"rated_kva": 50}
    results = run(on_feeder(sessions=[car], fleet=fleet, load=[load]))
    assert results.summary["ev_energy_kwh"] == pytest.approx(20, abs=1e-3)
    assert results.schedule.reactive_kvar.tolist() == pytest.approx([-(2400**0.5)] * 2, abs=0.5)


def test_rolling_control_dispatches_it_too(on_feeder):
    results = run(on_feeder(dispatch={"strategy": "rolling"}, sessions=[TRUCK], fleet=DISPATCH))
    assert results.steps.ev_kw.tolist() == pytest.approx([at_the_limit(0.95)[0]] * 2, rel=2e-3)


@pytest.mark.parametrize("planned_kw", [100, KVA])
def test_redispatch_uses_reactive_power_before_it_curtails(on_feeder, planned_kw):
    """The plan expects the load to take the power, but that load is not there."""
    pv, load = {"bus": 1, "power_kw": planned_kw} | DISPATCH, {"bus": 1, "power_kw": 100}
    grid = {"export_price": 0.1, "vm_max_pu": 1.04}
    scenario = on_feeder(hours=1, grid=grid, renewable=[pv], load=[load])
    dispatcher, plant = Dispatcher(scenario), Plant(on_feeder(hours=1, grid=grid, renewable=[pv]))
    outcome = plant.step(plant.initial, dispatcher.decide(plant.initial, INTACT))[1]
    assert outcome.measurement.violated
    state, outcome = plant.step(plant.initial, dispatcher.correct(outcome.measurement))
    assert outcome.grid.vm_pu[1] == pytest.approx(1.04, abs=1e-4)
    most_kw = min(planned_kw, -at_the_limit(1.04)[0])
    assert state.units["renewable"].power_kw[0] == pytest.approx(most_kw, rel=3e-3)


def test_a_written_schedule_carries_its_reactive_power(on_feeder, tmp_path):
    storage = {"bus": 1, "capacity_kwh": 0, "max_charge_kw": 0} | DISPATCH | {"rated_kva": 20}
    scenario = on_feeder(sessions=[TRUCK], fleet=DISPATCH, storage=[storage])
    planned = run(scenario)
    planned.write(tmp_path / "plan", report=False)
    again = run(scenario, schedule=tmp_path / "plan")
    assert again.steps.storage_kvar.tolist() == pytest.approx([-20, -20], abs=0.01)
    assert again.steps.vm_min_pu.tolist() == pytest.approx([0.95] * 2, abs=1e-4)
    assert again.summary["failures"] == ["unmet_energy"]


def test_the_plant_clips_what_the_rating_does_not_allow(on_feeder):
    scenario = on_feeder(sessions=[TRUCK], fleet=DISPATCH)
    asked = {"power_kw": [90, 0], "reactive_kvar": [-130, -100]}
    results = run(
        scenario, schedule=pd.DataFrame({"time": scenario.clock.times, "vehicle": "v0"} | asked)
    )
    assert results.schedule.power_kw.tolist() == [90, 0]
    assert results.schedule.reactive_kvar.tolist() == pytest.approx([-120, -100])
    assert len(results.violations) == 1
    assert "exceeds its rating of 150 kVA" in str(results.summary["findings"])


def test_a_rating_limits_active_power_at_a_power_factor(make_scenario):
    inverter = {"rated_kva": 5, "power_factor": 0.8}
    tables = {"sessions": [{}], "fleet": inverter, "renewable": [{"power_kw": 9} | inverter]}
    first = run(make_scenario(**tables, dispatch={"strategy": "uncontrolled"})).steps.iloc[0]
    assert [first.ev_kw, first.ev_kvar] == pytest.approx([4, 3])
    assert [first.renewable_kw, first.renewable_kvar] == pytest.approx([4, -3])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reactive": "dispatch"}, "needs rated_kva"),
        (DISPATCH | {"power_factor": 0.9}, "no effect"),
    ],
)
def test_contradictory_keys_are_refused(make_scenario, keys, message):
    with pytest.raises(InputError, match=message):
        make_scenario(sessions=[{}], fleet=keys)


@pytest.mark.parametrize(
    "unit",
    [
        {"storage": [{"capacity_kwh": 1000, "max_charge_kw": 100, "rated_kva": 50}]},
        {"generator": [{"max_kw": 100, "min_kw": 5, "cost_per_kwh": 0.3, "rated_kva": 50}]},
    ],
)
def test_a_plan_keeps_the_rating_of_a_grid_forming_unit(make_scenario, unit):
    """Beside 30 kvar of load, 50 kVA leave 40 kW, all for the load. The car charges later."""
    scenario = make_scenario(
        time={"hours": 2},
        grid={"import_price": 5.0},
        load=[{"power_kw": 40, "power_factor": 0.8}],
        sessions=[{"soc_target": 0.7}],
        outage=[{"start": "2025-01-06 00:00", "hours": 1, "announced": True}],
        **unit,
    )
    plan = solving.plan(scenario)
    assert plan.vehicle_kw == pytest.approx([0, 10], abs=0.02)
    assert abs(plan.commands.power_kw[0, 0]) == pytest.approx(40, abs=0.02)


def test_a_rule_dispatches_none_and_says_so(on_feeder):
    results = run(
        on_feeder(dispatch={"strategy": "even", "path": "auto"}, sessions=[TRUCK], fleet=DISPATCH)
    )
    assert not results.steps.ev_kvar.any()
    assert "fleet.0.reactive has no effect under even" in str(results.summary)


@pytest.mark.parametrize("strategy", ["even", "optimal"])
@pytest.mark.parametrize(
    ("discharge_kw", "served_kw"),
    [
        ([10], 9 * 0.8),
        # The car that cannot discharge gives 9 kvar, and the other its 9 kW and the remaining kvar.
        ([10, 0], 9),
    ],
)
def test_load_is_shed_to_keep_a_grid_forming_fleets_rating(
    make_scenario, strategy, discharge_kw, served_kw
):
    scenario = make_scenario(
        time={"hours": 1},
        load=[{"power_kw": 12, "power_factor": 0.8}],
        sessions=[{"soc_target": 0.1, "max_discharge_kw": kw} for kw in discharge_kw],
        fleet={"forms_grid": True, "rated_kva": 9},
        outage=[{"start": "2025-01-06 00:00", "hours": 1, "announced": True}],
    )
    results = run(scenario, strategy)
    assert results.summary["lost_load_kwh"] == pytest.approx(12 - served_kw, abs=0.02)
    assert results.violations.empty
    assert np.hypot(results.schedule.power_kw, results.schedule.reactive_kvar).max() <= 9.01
    if strategy == "optimal":
        assert solving.plan(scenario).vehicle_kw[0] == pytest.approx(-served_kw, abs=0.02)


def test_the_rating_that_several_inverters_need_and_its_slopes():
    """At 10 kVA each, 6 and 8 kW leave 8 + 6 kvar."""
    power_kw, rated_kva, nudge = np.array([6.0, -8.0]), np.array([1.0, 1.0]), 1e-5
    kva, by_kw, by_kvar = apparent_kva(power_kw, rated_kva, -14)
    assert kva == pytest.approx(20)
    nudged = [apparent_kva(power_kw + step, rated_kva, -14)[0] for step in nudge * np.eye(2)]
    nudged.append(apparent_kva(power_kw, rated_kva, nudge - 14)[0])
    assert [*by_kw, by_kvar] == pytest.approx((np.array(nudged) - kva) / nudge, rel=1e-3)


@PATHS
@pytest.mark.parametrize("soc_target", [0.15, 0.9])
def test_at_a_negative_price_there_is_reactive_power_only_for_a_limit(on_feeder, path, soc_target):
    truck = TRUCK | {"soc_target": soc_target, "max_charge_kw": 50 if soc_target < 0.5 else KVA}
    scenario = on_feeder(path, 1, {"import_price": -0.2}, sessions=[truck], fleet=DISPATCH)
    steps = run(scenario, recheck=False).steps
    if soc_target < 0.5:
        assert (steps.ev_kw[0], steps.ev_kvar[0]) == pytest.approx((50, 0), abs=0.01)
    else:  # without it, the voltage would allow less than 0.05 x 0.95 x V^2 / R = 95 kW
        assert steps.ev_kw[0] > 120
        assert steps.vm_min_pu[0] == pytest.approx(0.95, abs=2e-4)


@pytest.mark.slow
@PATHS
def test_single_phase_chargers_hold_each_phase_with_reactive_power(on_feeder, feeder, path):
    car = TRUCK | {"max_charge_kw": 20, "phases": 1, "phase": 2}
    grid = {"max_unbalance_percent": 5}
    plain, results = (
        run(on_feeder(path, 1, grid, sessions=[car], fleet=fleet), recheck=False)
        for fleet in ({}, {"rated_kva": 20, "reactive": "dispatch"})
    )
    (kw,), (kvar,) = results.steps.ev_kw, results.steps.ev_kvar
    net = copy.deepcopy(feeder)
    complete(net)
    pp.create_asymmetric_load(net, 1, p_b_mw=kw / 1000, q_b_mvar=kvar / 1000)
    pp.runpp_3ph(net, numba=False)
    vm_pu = net.res_bus_3ph.loc[1, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    assert vm_pu.vm_b_pu == pytest.approx(0.95, abs=2e-4)
    assert vm_pu.between(0.9499, 1.0501).all() and math.hypot(kw, kvar) <= 20 + 1e-6
    assert kw > 1.03 * plain.steps.ev_kw[0]
    assert plain.summary["solver_proven"] is False


def test_rolling_keeps_the_reactive_power_of_a_plan_with_margins(on_feeder):
    truck = TRUCK | {"soc_target": 0.3}
    scenario = on_feeder(hours=4, sessions=[truck], fleet=DISPATCH, dispatch={"path": "auto"})
    results = run(scenario, "rolling", recheck=False)
    assert results.passed
    assert results.steps.ev_kvar[0] < -1
