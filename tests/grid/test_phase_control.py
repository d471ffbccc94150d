"""A user's own controller in a run per phase, against pandapower's own loop around `runpp_3ph`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import run_control
from pandapower.control.basic_controller import Controller

from mosaik_ev.grid.phase_data import complete
from mosaik_ev.world import run

VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
pytestmark = pytest.mark.filterwarnings("ignore")


class LowestPhase(Controller):
    """Raises the voltage to 0.97 pu on the lowest phase, and changes two loads in each step."""

    def time_step(self, net, time):
        net.asymmetric_load.loc[0, "p_a_mw"] -= 0.002
        net.storage.loc[0, "p_mw"] += 0.001

    def is_converged(self, net):
        return self.voltage_pu(net) > 0.97

    def voltage_pu(self, net):
        return net.res_bus_3ph.loc[2, VOLTAGES].min()

    def control_step(self, net):
        net.trafo.loc[0, "tap_pos"] -= 1


class MeanOfPhases(LowestPhase):
    """It was written for the balanced power flow."""

    def voltage_pu(self, net):
        is_ours = len(net.res_bus)
        return (net.res_bus.vm_pu[2] if is_ours else net.res_bus_3ph.loc[2, VOLTAGES].mean()) - 0.03


def street(controller):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, 1, 2, 0.2, "NAYY 4x50 SE")
    pp.create_asymmetric_load(net, 2, p_a_mw=0.008)
    pp.create_storage(net, 2, 0.0, 1.0)
    complete(net)
    controller(net)
    return net


@pytest.mark.parametrize(
    "controller",
    [
        pytest.param(LowestPhase, marks=pytest.mark.slow),
        pytest.param(MeanOfPhases, marks=pytest.mark.exhaustive),
    ],
)
def test_a_users_controller_acts_on_each_phase(make_scenario, controller):
    net = street(controller)
    car = {"bus": 2, "departure": 2, "max_charge_kw": 7.4, "soc_target": 1, "phases": 1, "phase": 1}
    grid = {"network": net, "max_unbalance_percent": 9}
    scenario = make_scenario(time={"hours": 2}, grid=grid, sessions=[car | {"soc_target": 0.796}])
    results = run(scenario, "uncontrolled")
    assert results.summary["power_flow"] == "unbalanced" and results.passed
    assert results.summary["exact"] and results.summary["recheck"] is None

    net = copy.deepcopy(net)
    pp.create_asymmetric_load(net, 2, p_a_mw=0.0074)
    battery = pp.create_load(net, 2, 0.0)  # runpp_3ph does not read storage units
    for step in range(2):
        net.controller.object[0].time_step(net, step)
        net.load.loc[battery, "p_mw"] = net.storage.p_mw[0]
        run_control(net, run=lambda net, **_: pp.runpp_3ph(net, numba=False))
        ours = results.phases[3 * step : 3 * step + 3]
        np.testing.assert_allclose(ours.vm_min_pu, net.res_bus_3ph[VOLTAGES].min(), atol=1e-5)
        np.testing.assert_allclose(ours.vm_max_pu, net.res_bus_3ph[VOLTAGES].max(), atol=1e-5)
        line_kw = 1000 * net.res_line_3ph.filter(regex="^pl?_._?l?_mw").sum().sum()
        given_kw = 1000 * net.res_trafo_3ph.filter(regex="^p_._hv_mw").sum().sum()
        assert results.steps.import_kw[step] == pytest.approx(given_kw, abs=0.01)
        assert 0 < line_kw < results.steps.losses_kw[step] < line_kw + 1
    assert net.trafo.tap_pos[0] < 0


@pytest.mark.exhaustive
def test_a_plan_passes_with_a_users_controller(make_scenario):
    car = {"bus": 2, "departure": 2, "max_charge_kw": 7.4, "soc_target": 0.648, "phases": 1}
    grid = {"network": street(LowestPhase), "max_unbalance_percent": 9, "import_price": [0.3, 0.1]}
    results = run(make_scenario(time={"hours": 2}, grid=grid, sessions=[car]), "optimal")
    assert results.passed and results.steps.ev_kw.tolist() == pytest.approx([0, 7.4], abs=1e-3)
