"""A stated limit comes first, then the one that the network saves, then the default."""

import numpy as np
import pandapower as pp
import pytest

import mosaik_ev
from mosaik_ev.core.errors import InputError


@pytest.fixture
def feeders():
    """Two feeders of 1 ohm and 100 A at 1 kV. The first carries 80 kW, and ends at 0.912 pu."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 2], 1.0, 1.0, 1e-6, 0.0, 0.1)
    pp.create_load(net, 1, 0.08)
    return net


@pytest.fixture
def on(make_scenario):
    def make(net, grid=None, **tables):
        grid = {"network": "net.json"} | (grid or {})
        return make_scenario(grid=grid, files={"net.json": pp.to_json(net)}, **tables)

    return make


@pytest.mark.parametrize(
    ("grid", "low", "high"),
    [
        ({}, [0.9, 0.9, 0.95], [1.1, 1.1, 1.04]),
        ({"vm_min_pu": 0.9}, [0.9] * 3, [1.1, 1.1, 1.04]),
        ({"level": [{"vn_kv": 1, "vm_max_pu": 1.07}]}, [0.9, 0.9, 0.95], [1.07] * 3),
        ({"vm_min_pu": 1.05}, [1.05] * 3, [1.1] * 3),
    ],
)
def test_each_side_of_a_band_is_stated_or_saved_or_the_default(feeders, on, grid, low, high):
    feeders.bus["min_vm_pu"], feeders.bus["max_vm_pu"] = [1.0, 0.0, 0.95], [1.0, 2.0, 1.04]
    limits = on(feeders, grid).limits
    assert (limits.vm_min_pu.tolist(), limits.vm_max_pu.tolist()) == (low, high)


def test_a_saved_band_that_is_upside_down_is_refused_unless_it_is_replaced(feeders, on):
    feeders.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = 1.05, 0.95
    with pytest.raises(InputError, match="no voltage at bus 2"):
        on(feeders)
    assert on(feeders, {"vm_min_pu": 0.9, "vm_max_pu": 1.1}).limits.vm_max_pu[2] == 1.1


@pytest.mark.parametrize(
    ("grid", "percent"),
    [
        ({}, [100, 50, 70, 80, 100]),
        ({"max_loading_percent": 100}, 100),
        ({"max_line_loading_percent": 60}, [60, 60, 70, 80, 100]),
        (
            {"max_loading_percent": 90, "max_transformer_loading_percent": 130},
            [90, 90, 130, 130, 90],
        ),
    ],
)
def test_lines_and_transformers_have_limits_of_their_own(feeders, on, grid, percent):
    feeders.line["max_loading_percent"] = [0.0, 50.0]
    high, middle, low, lowest = pp.create_buses(feeders, 4, [110, 20, 10, 0.4])
    pp.create_ext_grid(feeders, high)
    pp.create_transformer(feeders, middle, lowest, "0.4 MVA 20/0.4 kV", max_loading_percent=70)
    kind = "63/25/38 MVA 110/20/10 kV"
    pp.create_transformer3w(feeders, high, middle, low, kind, max_loading_percent=80)
    pp.create_switch(feeders, 0, 0, "l", in_ka=0.2)
    np.testing.assert_array_equal(on(feeders, grid).limits.max_loading_percent, percent)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["decomposition", "general"])
@pytest.mark.parametrize("element", ["line 1", "switch 0", "bus 2"])
def test_a_plan_stops_at_a_limit_that_is_not_on_the_worst_element(feeders, on, element, solver):
    """Each limit allows 20 A in the second feeder, which then loses 3 x 20^2 x 1 W."""
    drop_pu = np.sqrt(3) * 20 / 1000
    if element == "line 1":
        feeders.line["max_loading_percent"] = [np.nan, 20.0]
    elif element == "switch 0":
        pp.create_switch(feeders, 0, 1, "l", in_ka=0.02)
    else:
        feeders.bus["min_vm_pu"] = [np.nan, np.nan, 1 - drop_pu]
    truck = {"bus": 2, "capacity_kwh": 400, "soc_arrival": 0.2, "soc_target": 0.6}
    dispatch = {"strategy": "optimal", "path": solver}
    results = mosaik_ev.run(
        on(feeders, sessions=[truck | {"max_charge_kw": 60}], dispatch=dispatch)
    )
    assert results.summary["violating_steps"] == 0
    assert results.summary["ev_energy_kwh"] == pytest.approx(4 * (np.sqrt(3) * 20 - 1.2), rel=4e-3)
    assert results.table("sessions")["reason"][0].endswith(element)


@pytest.mark.slow
def test_the_verdict_and_the_report_use_each_elements_own_limit(feeders, on, tmp_path):
    feeders.line["max_loading_percent"] = [np.nan, 10.0]
    pp.create_load(feeders, 2, 0.02)  # 11.8 A, where the first feeder has 50.6 A
    pp.create_switch(feeders, 0, 0, "l", in_ka=0.2)
    results = mosaik_ev.run(on(feeders))
    assert results.summary["max_loading_element"] == "line 0"
    assert set(results.table("violations")["element"]) == {"line 1"}
    assert results.table("branches")["limit_percent"].tolist() == [100, 10, 100]

    feeders.line.loc[1, "max_loading_percent"] = 12.5
    mosaik_ev.run(on(feeders)).write(tmp_path / "out")
    assert "line 1: 11.8% against 12.5%" in (tmp_path / "out" / "report.html").read_text("utf-8")
