"""Random networks, on which a run must equal pandapower's own time series on the untouched net.

Loads keep their power at any voltage here, because voltage-dependent ones differ on purpose.
"""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController import PQVAreas, QModels
from pandapower.timeseries import DFData, run_timeseries

import mosaik_ev
from mosaik_ev.grid.inventory import KEPT_OPTIONS
from tests.grid.rare_elements import CABLE, RARE, profile

STEPS = 4
OPTIONS = {
    "trafo_model": "pi",
    "trafo_loading": "power",
    "trafo3w_losses": "star",
    "enforce_q_lims": True,
    "calculate_voltage_angles": False,
    "consider_line_temperature": True,
    "neglect_open_switch_branches": True,
    "switch_rx_ratio": 0.5,
}


class Creeping(control.basic_controller.Controller):
    """Charges a storage a little more in each step, so it needs what it remembers."""

    def __init__(self, net):
        super().__init__(net)
        self.seen = []

    def time_step(self, net, time):
        self.seen.append(time)

    def is_converged(self, net):
        return net.storage.p_mw[0] == 0.2 * len(self.seen)

    def control_step(self, net):
        net.storage.loc[0, "p_mw"] = 0.2 * len(self.seen)


def add_substation(net, rng):
    high, busbar = pp.create_bus(net, 110, index=40), pp.create_bus(net, 20, index=7)
    pp.create_ext_grid(net, high, vm_pu=rng.uniform(0.97, 1.04))
    table, side, count = "trafo", "lv", rng.integers(1, 3)
    if rng.random() < 0.3:
        table, side, count, third = "trafo3w", "mv", 1, pp.create_bus(net, 10)
        pp.create_transformer3w(net, high, busbar, third, "63/25/38 MVA 110/20/10 kV")
        pp.create_load(net, third, 8, 3)
    else:
        for _ in range(count):
            pp.create_transformer(net, high, busbar, "25 MVA 110/20 kV")
        net.trafo["tap_side"] = str(rng.choice(["hv", "lv"]))
    net[table]["tap_pos"] = float(rng.integers(-2, 3))
    where, set_pu = {"element": table, "side": side}, rng.uniform(0.99, 1.03)
    continuous, level = rng.random() < 0.35, int(rng.integers(2))
    for index in [[0, 1]] if count == 2 and rng.random() < 0.5 else range(count):
        if continuous:
            control.ContinuousTapControl(net, index, set_pu, level=level, **where)
        else:
            control.DiscreteTapControl(
                net, index, set_pu - 0.01, set_pu + 0.01, level=level, **where
            )
    return busbar


def add_elements(net, rng, buses):
    def bus():
        return int(rng.choice(buses[1:]))

    def sometimes(share=0.5):
        return rng.random() < share

    for at in buses[1:]:
        load = pp.create_load(net, at, 1.0, rng.uniform(0, 0.8), scaling=rng.uniform(0.6, 1.2))
        column = str(rng.choice(["p_mw", "p_mw", "q_mvar", "scaling"]))
        control.ConstControl(net, "load", column, load, "x", profile(rng, 0, 2.5))
    pp.create_storage(net, bus(), rng.uniform(-0.5, 0.5), 1.0, q_mvar=0.1)
    pp.create_load(net, bus(), 9.0, in_service=False)
    if sometimes():
        pp.create_motor(net, bus(), 0.3, 0.85, efficiency_percent=90, loading_percent=80)
    if sometimes():
        pp.create_ward(net, bus(), 0.2, 0.1, 0.1, -0.2)
    if sometimes(0.2):
        pp.create_xward(net, bus(), 0.2, 0.1, 0.1, 0.0, 20.0, 200.0, 1.0)
    if sometimes(0.3):
        pp.create_impedance(net, buses[1], buses[-1], 0.02, 0.04, sn_mva=1)
    if sometimes(0.35):
        pp.create_gen(net, buses[-1], 1.5, vm_pu=1.0, min_q_mvar=-0.5, max_q_mvar=0.5)
        control.ConstControl(net, "gen", "p_mw", 0, "x", profile(rng, 0, 2))
    elif sometimes(0.2):
        pp.create_dcline(net, 40, buses[-1], 1.0, 1.0, 0.01, net.ext_grid.vm_pu[0], 1.0)
    if sometimes(0.7):
        pp.create_shunt(net, bus(), float(rng.choice([-0.3, 0.3])), step=1, max_step=5)
        control.DiscreteShuntController(
            net, 0, 1.0, tol=0.012, reset_at_init=sometimes(0.3), level=int(rng.integers(3))
        )
    plants = [pp.create_sgen(net, bus(), 2.0, 0.1, sn_mva=3.0, scaling=0.9) for _ in range(2)]
    if sometimes(0.7):
        curve = {"vm_points_pu": [0.93, 0.99, 1.01, 1.07], "q_points_pu": [0.4, 0, 0, -0.4]}
        models = QModels.QModelQVCurve(curve), QModels.QModelCosphiP(-0.95), None
        control.DERController(
            net,
            plants,
            q_model=models[rng.integers(3)],
            pqv_area=PQVAreas.PQAreaSTATCOM(-0.15, 0.02) if sometimes() else None,
            saturate_sn_mva=2.4 if sometimes() else np.nan,
            data_source=DFData(pd.DataFrame(rng.uniform(0, 2.8, (STEPS, 2)), columns=["a", "b"])),
            p_profile=["a", "b"],
        )
    if sometimes(0.15):
        Creeping(net)
    elif sometimes(0.15):
        line = control.Characteristic(net, [0.9, 1.1], [-1.0, 1.0])
        control.CharacteristicControl(
            net, "storage", "p_mw", 0, "res_bus", "vm_pu", net.storage.bus[0], line.index
        )


def random_network(rng, empty_net, is_plain=False):
    net = empty_net()
    buses = [add_substation(net, rng)]
    # A coupler without impedance, which carries exactly the current of line 0.
    coupled = pp.create_bus(net, 20)
    pp.create_switch(net, buses[0], coupled, "b", in_ka=rng.uniform(0.15, 0.5))
    for number in range(5):
        start = coupled if number == 0 else int(rng.choice(buses))
        buses.append(pp.create_bus(net, 20))
        pp.create_line(net, start, buses[-1], rng.uniform(2, 7), CABLE)
    ring = pp.create_line(net, buses[2], buses[-1], 4, CABLE)
    pp.create_switch(net, buses[2], ring, "l", closed=rng.random() < 0.5)
    pp.create_switch(net, net.line.from_bus[1], 1, "l", in_ka=rng.uniform(0.1, 0.4))
    beyond, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_switch(net, buses[3], beyond, "b", z_ohm=0.1 * rng.integers(2))
    local = pp.create_transformer(net, beyond, low, "0.63 MVA 20/0.4 kV")
    pp.create_load(net, low, rng.uniform(0.1, 0.6), 0.1)
    if rng.random() < 0.5:
        control.DiscreteTapControl(net, int(local), 0.98, 1.02)
    if not is_plain:
        add_elements(net, rng, buses)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = rng.uniform(0.9, 0.98), rng.uniform(1.03, 1.1)
    net.line["max_loading_percent"] = rng.uniform(50, 100, len(net.line))
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    pp.set_user_pf_options(net, **{k: v for k, v in OPTIONS.items() if rng.random() < 0.2})
    return net, buses[-1]


def time_series(net, bus, added_kw):
    """Return pandapower's figures for each step, up to the first that it cannot solve."""
    net, rows = copy.deepcopy(net), []
    source = DFData(pd.DataFrame({"x": added_kw / 1000}))
    control.ConstControl(net, "load", "p_mw", pp.create_load(net, bus, 0), "x", source)

    def note(net, step, has_flow, has_settled, _):
        if not (has_flow and has_settled) or len(rows) < step:
            return
        vm_pu, lines = net.res_bus.vm_pu, net.res_line.loading_percent
        switches = 100 * np.array([net.res_line.i_from_ka[0], net.res_switch.i_ka[2]])
        others = [*(switches / net.switch.in_ka[[0, 2]]), *net.res_trafo.loading_percent]
        others += [*net.res_trafo3w.loading_percent, *net.res_line_dc.loading_percent.dropna()]
        outside = (vm_pu < net.bus.min_vm_pu - 1e-4) | (vm_pu > net.bus.max_vm_pu + 1e-4)
        over = (lines > 1.001 * net.line.max_loading_percent).any() or max(others) > 100.1
        saved_percent = net.trafo.get("max_loading_percent", np.inf)
        over |= (net.res_trafo.loading_percent > 1.001 * saved_percent).any()
        rows.append(
            {
                "vm_min_pu": vm_pu.min(),
                "vm_max_pu": vm_pu.max(),
                "max_loading_percent": max(lines.max(), *others),
                "import_kw": 1000
                * (net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw @ net.gen.slack),
                "voltage": outside.any(),
                "loading": over,
            }
        )

    quiet = {"verbose": False, "continue_on_divergence": True, "output_writer_fct": note}
    run_timeseries(net, range(STEPS), recycle=False, numba=False, **quiet)
    return pd.DataFrame(rows)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(s, marks=pytest.mark.slow if s < 3 else pytest.mark.exhaustive)
        for s in range(80)
    ],
)
def test_verdict_and_extremes_equal_pandapowers_time_series(seed, empty_net):
    rng = np.random.default_rng(seed)
    # One seed in five also tests the reference, which the recheck relies on.
    compare(*random_network(rng, empty_net), rng.uniform(0, 3000, STEPS), exact=seed % 5 == 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "add",
    [
        pytest.param(
            add, marks=pytest.mark.slow if "table" in add.__name__ else pytest.mark.exhaustive
        )
        for add in RARE
    ],
)
def test_so_do_those_of_networks_with_a_rare_element(add, empty_net):
    rng = np.random.default_rng(RARE.index(add))
    net, bus = random_network(rng, empty_net, is_plain=True)
    add(net, rng, bus)
    assert compare(net, bus, rng.uniform(0, 3000, STEPS)) == STEPS


def test_every_saved_option_is_drawn():
    assert sorted(OPTIONS) == sorted(KEPT_OPTIONS)


def compare(net, bus, added_kw, exact=False):
    """Compare a run with pandapower's time series, and return how many steps that solved."""
    expected = time_series(net, bus, added_kw)
    time = {"start": "2030-06-03 10:00", "timezone": "UTC", "step_minutes": 60, "hours": STEPS}
    load = {"bus": bus, "power_kw": added_kw.tolist(), "power_factor": 1.0}
    scenario = {"time": time, "grid": {"network": net, "power_flow": "balanced"}, "load": [load]}
    results = mosaik_ev.run(scenario, "uncontrolled", exact=exact, recheck=False)

    steps = results.steps[: len(expected)]
    tolerances = {
        "vm_min_pu": 1e-5,
        "vm_max_pu": 1e-5,
        "max_loading_percent": 0.02,
        "import_kw": 0.1,
    }
    for column, tolerance in tolerances.items() if len(expected) else ():
        assert steps[column].tolist() == pytest.approx(expected[column].tolist(), abs=tolerance)
    if len(expected) < STEPS:
        assert np.isnan(results.steps.vm_min_pu[len(expected)])
        assert not results.passed
    else:
        assert results.summary["failures"] == [
            k for k in ("voltage", "loading") if expected[k].any()
        ]
    return len(expected)
