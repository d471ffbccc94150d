"""Keys that no larger test turns: each does what the manual says."""

import numpy as np
import pandapower.networks
import pytest

from mosaik_ev import run
from mosaik_ev.devices.renewables import Renewables


def test_a_turbine_works_between_its_own_speeds(make_scenario):
    wind = {"speed": [1, 2, 4, 6], "cut_in_speed": 1, "rated_speed": 3, "cut_out_speed": 5}
    scenario = make_scenario(renewable=[{"rated_kw": 27 - 1, "wind": wind}])
    assert scenario.units.of(Renewables).select(0).available_kw == pytest.approx([0, 8 - 1, 26, 0])


def test_pv_loses_its_loss_share_and_gives_less_under_clouds(make_scenario):
    place = {"latitude": 0, "longitude": 15, "tilt": 0}
    keys = [{"loss_share": 0}, {"loss_share": 0.5}, {"loss_share": 0, "clearness": 0.5}]
    scenario = make_scenario(
        time={"start": "2025-03-20 11:00", "hours": 1},
        renewable=[{"rated_kw": 10, "pv": place | own} for own in keys],
    )
    whole_kw, lossy_kw, cloudy_kw = (unit.available_kw[0] for unit in scenario.units.of(Renewables))
    assert lossy_kw == pytest.approx(whole_kw / 2)
    assert 0.5 < cloudy_kw / whole_kw < 0.55  # half the light, on cooler cells


@pytest.mark.parametrize(("reactive", "q_mvar"), [("absorb", -0.075), ("supply", 0.075)])
def test_a_renewables_reactive_power_is_that_of_pandapower(make_scenario, reactive, q_mvar):
    unit = {"bus": 17, "power_kw": 100, "power_factor": 0.8, "reactive": reactive}
    scenario = make_scenario(time={"hours": 1}, grid={"network": "case33bw"}, renewable=[unit])
    net = pandapower.networks.case33bw()
    pandapower.create_sgen(net, 17, p_mw=0.1, q_mvar=q_mvar)
    pandapower.runpp(net, numba=False)
    found_pu = run(scenario, "uncontrolled").bus_vm_pu["17"][0]
    assert found_pu == pytest.approx(net.res_bus.vm_pu[17], abs=1e-6)


def test_a_networks_loads_can_follow_a_standard_profile_below_their_own_power(make_scenario):
    day = {"hours": 24}
    own = make_scenario(time=day, grid={"network": "case33bw", "load_standard": "h0"})
    added = make_scenario(time=day, load=[{"standard": "h0", "annual_kwh": 1000}])
    assert np.ptp(own.loads.total_kw / added.loads.total_kw) < 1e-6
    assert 0.7 * 3715 < own.loads.total_kw.max() <= 3715  # a January evening is near the peak


@pytest.mark.parametrize(("basis", "required_kw"), [("load", 10), ("net_load", 6)])
def test_reserve_is_a_share_of_its_basis(make_scenario, basis, required_kw):
    scenario = make_scenario(
        grid={"max_import_kw": 200},
        load=[{"power_kw": 100}],
        renewable=[{"power_kw": 40}],
        dispatch={"reserve_share": 0.1, "reserve_basis": basis},
    )
    steps = run(scenario, "uncontrolled").steps
    assert steps.reserve_required_kw.tolist() == pytest.approx([required_kw] * 4)


@pytest.mark.slow
def test_an_opened_switch_loses_the_load_behind_it_and_another_outage_adds_its_own(make_scenario):
    net = pandapower.networks.create_cigre_network_lv()
    switch = {"start": "2025-01-06 00:00", "hours": 2, "switches": ["S2"]}
    transformer = {"start": "2025-01-06 01:00", "hours": 2, "transformers": [0]}
    scenario = make_scenario(
        grid={"network": "create_cigre_network_lv"}, outage=[switch, transformer]
    )
    industry_kw, homes_kw = (
        1000 * net.load.p_mw[net.load.name.str.startswith(f"Load {feeder}")].sum()
        for feeder in "IR"
    )
    expected_kw = [industry_kw, industry_kw + homes_kw, homes_kw, 0]
    assert run(scenario, "uncontrolled").steps.lost_load_kw.tolist() == pytest.approx(expected_kw)
