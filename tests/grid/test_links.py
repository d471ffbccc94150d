"""The ratings of impedances and DC lines, and the limits of a slack, against `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.world import run

CAR = {"bus": 2, "departure": 2, "max_charge_kw": 50, "capacity_kwh": 100, "soc_target": 1}
PRICES = [0.1, 0.2]
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def net(empty_net):
    net = empty_net()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.05, "NAYY 4x150 SE")
    pp.create_impedance(net, 1, 2, 0.01, 0.04, sn_mva=0.05)
    return net


@pytest.fixture
def on(make_scenario):
    def make(net, grid=None, **tables):
        grid = {"network": net, "import_price": PRICES} | (grid or {})
        return make_scenario(time={"hours": 2}, grid=grid, sessions=[CAR], **tables)

    return make


def solved(net, kw):
    net = copy.deepcopy(net)
    pp.create_load(net, 2, kw / 1000)
    pp.runpp(net, numba=False)
    return net


def impedance_percent(net, kw):
    return 100 * solved(net, kw).res_impedance.i_from_ka[0] / (0.05 / 0.4 / np.sqrt(3))


def test_an_impedances_base_alone_is_no_rating(net, on):
    results = run(on(net), "uncontrolled", recheck=False)
    assert results.passed and "impedance 0" in " ".join(results.summary["not_checked"])


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_an_impedance_with_a_loading_limit_is_checked_and_planned_for(net, on, exact):
    net.impedance["max_loading_percent"] = 80.0
    results = run(on(net), "uncontrolled", exact=exact)
    (row,) = results.violations.itertuples()
    assert (row.element, row.limit) == ("impedance 0", 80)
    assert row.value == pytest.approx(impedance_percent(net, 50))
    assert "impedance" not in " ".join(results.summary["not_checked"])
    assert results.branches.set_index("element").rated_kva["impedance 0"] == 50
    planned = run(on(net), "optimal", exact=exact)
    assert planned.passed
    assert impedance_percent(net, planned.steps.ev_kw[0]) == pytest.approx(80, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("enforced", [False, True])
def test_a_dc_line_keeps_its_rating_and_its_reactive_limits(net, on, exact, enforced):
    limits = {
        f"{m}_q_{e}_mvar": s * 0.002 for m, s in (("min", -1), ("max", 1)) for e in ("from", "to")
    }
    pp.create_dcline(net, 0, 2, 0.012, 0, 0, 1.0, 1.0, max_p_mw=0.01, **limits)
    pp.create_dcline(net, 0, 1, 0.012, 0, 0, 1.0, 1.0, max_p_mw=0.01, in_service=False)
    pp.set_user_pf_options(net, enforce_q_lims=enforced)
    results = run(on(net), "uncontrolled", exact=exact)
    assert set(results.violations.element) == {"dcline 0"}
    assert results.violations.value.tolist() == pytest.approx([120, 120])
    lowest_pu = solved(net, 50).res_bus.vm_pu.min()
    assert results.steps.vm_min_pu[0] == pytest.approx(lowest_pu, abs=1e-6)
    assert (lowest_pu < 0.995) == enforced


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(
    ("column", "result", "limit", "unit"),
    [("max_p_mw", "p_mw", 30, "kW"), ("max_q_mvar", "q_mvar", 1, "kvar")],
)
def test_a_slacks_limits_are_those_of_the_connection(net, on, path, column, result, limit, unit):
    net.ext_grid[column] = limit / 1000
    results = run(on(net), "uncontrolled")
    (row,) = results.violations.itertuples()
    assert (row.kind, row.unit, row.limit) == ("exchange", unit, limit)
    assert row.value == pytest.approx(1000 * solved(net, 50).res_ext_grid[result][0], rel=1e-5)
    assert f" {unit} against {limit:.1f} {unit}." in results.summary["findings"][0]
    planned = run(on(net, dispatch={"path": path}), "optimal")
    assert planned.passed and planned.summary["solver_path"] == path
    given = 1000 * solved(net, planned.steps.ev_kw[0]).res_ext_grid[result][0]
    assert given == pytest.approx(limit, abs=0.03)


def test_a_stated_limit_comes_first_and_a_power_plants_limits_are_none(net, on):
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -0.01, 0.03
    limits = on(net, {"max_import_kw": 70}).limits
    assert (limits.max_import_kw, limits.max_export_kw) == (70, 10)
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    scenario = on(net)
    assert scenario.limits.max_import_kw == scenario.limits.max_export_kw == np.inf
    assert "power plant" in " ".join(scenario.network.notes)


def test_a_limit_of_one_among_several_slacks_is_refused(net, on):
    pp.create_ext_grid(net, 1, max_p_mw=0.03)
    with pytest.raises(InputError, match="max_p_mw of ext_grid 1"):
        on(net)
    assert on(net, {"max_import_kw": 70}).limits.max_import_kw == 70
