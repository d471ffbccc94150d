"""The search for tap positions where only a line's current binds, against pandapower."""

import copy

import pandapower as pp
import pytest
from pandapower import control

from mosaik_ev.optimization import local_controls, planning
from mosaik_ev.optimization.problem import Problem


def flow(net, p_kw, tap):
    net = copy.deepcopy(net)
    pp.create_load(net, 2, p_kw / 1000)
    net.trafo["tap_pos"] = tap
    pp.runpp(net, numba=False)
    return net


def planned(make_scenario, tap_moves_at_kw):
    """Plan 102 kWh behind a line that carries 100 kW, or 102.7 kW with the next tap position."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    net.trafo[["vk_percent", "vkr_percent"]] = 8.0, 4.0
    pp.create_line_from_parameters(net, 1, 2, 0.05, 0.2, 0.08, 0, 1.0)
    net.line["max_i_ka"] = flow(net, 100, 0).res_line.i_ka[0]
    assert flow(net, 102, -1).res_line.loading_percent[0] < 100
    lower_pu = flow(net, tap_moves_at_kw, 0).res_bus.vm_pu[1]
    control.DiscreteTapControl(net, 0, lower_pu, lower_pu + 0.04)
    scenario = make_scenario(
        time={"hours": 2},
        grid={"network": net, "import_price": [0.1, 1.0], "vm_min_pu": 0.9, "vm_max_pu": 1.1},
        sessions=[{"energy_kwh": 102, "max_charge_kw": 200, "bus": 2}],
    )
    assumed = []

    def solve_held(held):
        assumed.append(held.controls.held[0, 0])
        return planning.solve(held, rules=lambda problem: ())

    return local_controls.solve(Problem.of(scenario), solve_held).vehicle_kw, assumed


def test_a_tap_that_no_allowed_load_moves_is_not_searched(make_scenario):
    power_kw, assumed = planned(make_scenario, tap_moves_at_kw=130)
    assert power_kw == pytest.approx([100, 2], abs=0.2)
    assert assumed == [0]


def test_a_tap_that_moves_just_past_a_current_limit_admits_more_power(make_scenario):
    power_kw, _ = planned(make_scenario, tap_moves_at_kw=101)
    assert power_kw == pytest.approx([102, 0], abs=0.2)
