"""A station's limit in amperes holds for the real current, |S| / |V| on each phase."""

import numpy as np
import pandapower as pp
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.exports.site import Site
from mosaik_ev.grid.flows import Quantity
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.scenario.model import System
from mosaik_ev.world import run
from tests.results.test_phases import KW_PER_A, PRICES, VOLTAGES, cable

LIMIT_A = 32
VOLT_VAR = {"rated_kva": 14, "volt_var": [[0.9, 0.44], [1.0, 0.0]]}
DISPATCH = {"rated_kva": 14, "reactive": "dispatch"}


def weak_feeder():
    """A neighbour at the station's own bus lowers the voltage, and is not behind the fuse."""
    net = cable(0.4)
    pp.create_load(net, 2, 0.012, 0.004)
    return net


@pytest.fixture
def yard(make_scenario):
    def make(phases=3, grid=None, before=(), **tables):
        car = {"departure": 4, "max_charge_kw": 11, "soc_target": 0.72, "station": "yard"}
        cars = [car | {"phases": phases}] * 3 if phases == 3 else [car | {"phases": 1, "phase": 2}]
        limits = {"vm_min_pu": 0.8, "max_unbalance_percent": 9}
        return make_scenario(
            time={"hours": 4},
            grid={"network": weak_feeder(), "import_price": PRICES} | limits | (grid or {}),
            station=[*before, {"name": "yard", "bus": 2, "max_current_a": LIMIT_A}],
            sessions=cars,
            **tables,
        )

    return make


def by_pandapower_a(kw, kvar=0.0, phases=3):
    """Return the station's highest current. It is behind a very short line of its own."""
    net, share = weak_feeder(), [1 / 3] * 3 if phases == 3 else [0, 1, 0]
    line = pp.create_line(net, 2, pp.create_bus(net, 0.4), 1e-4, "NAYY 4x50 SE")
    net.line = net.line.assign(r0_ohm_per_km=2.568, x0_ohm_per_km=0.332, c0_nf_per_km=210.0)
    pp.create_asymmetric_load(net, 3, *np.outer([kw, kvar], share).ravel() / 1000)
    pp.runpp_3ph(net, numba=False)
    assert net.res_bus_3ph.loc[2, VOLTAGES].min() < 0.98
    return 1000 * net.res_line_3ph.loc[line, ["i_a_ka", "i_b_ka", "i_c_ka"]].max()


@pytest.mark.slow
@pytest.mark.parametrize("phases", [1, 3])
def test_the_check_finds_a_current_that_no_load_management_has_kept(yard, phases, monkeypatch):
    monkeypatch.setattr(System, "manages_currents", False)
    results = run(yard(phases), "uncontrolled")
    assert results.steps.ev_kw[0] == pytest.approx(phases * LIMIT_A * KW_PER_A)
    assert results.summary["failures"] == ["loading"]
    row = results.violations.iloc[0]
    assert (row.element, row.unit, row.limit) == ("station yard", "A", LIMIT_A)
    assert row.phase == ("L2" if phases == 1 else "L1")
    assert row.value == pytest.approx(by_pandapower_a(results.steps.ev_kw[0], 0, phases), rel=1e-4)
    assert "station yard" in " ".join(results.summary["findings"])
    with pytest.raises(InputError, match="current limit of station yard"):
        Site.of(results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "path", "phases", "fleet"),
    [
        ("optimal", "general", 1, {}),
        ("optimal", "decomposition", 3, {}),
        ("optimal", "general", 3, DISPATCH),
        ("optimal", "general", 3, VOLT_VAR),
        ("least_laxity", "auto", 1, {}),
        ("least_laxity", "auto", 3, VOLT_VAR),
    ],
)
def test_plans_fill_the_cheapest_hour_up_to_the_real_current(yard, strategy, path, phases, fleet):
    results = run(yard(phases, fleet=fleet, dispatch={"path": path}), strategy, recheck=False)
    assert results.passed and not results.steps.correction_rounds.any()
    assert path == "auto" or results.summary["solver_path"] == path
    first = results.steps.iloc[0]
    assert by_pandapower_a(first.ev_kw, first.ev_kvar, phases) == pytest.approx(LIMIT_A, rel=2e-3)
    assert fleet != VOLT_VAR or first.ev_kvar < -5
    # No charging profile may go beyond the plan, which is at the limit.
    site = Site.of(results)
    assert site.limit_kw[-2, 0] == pytest.approx(first.ev_kw / phases)


@pytest.mark.slow
def test_the_current_is_kept_after_an_unforeseen_fall_of_the_voltage(yard):
    scenario = yard(forecast={"load": {"series": 0}}, before=[{"name": "unused", "bus": 1}])
    results = run(scenario, "rolling", recheck=False)
    assert results.passed and not results.steps.correction_rounds.any()
    assert by_pandapower_a(results.steps.ev_kw[0]) == pytest.approx(LIMIT_A, rel=2e-3)


def test_the_gradients_of_a_stations_current_are_its_differences(yard):
    scenario = yard(1)
    power_flow, buses = power_flow_for(scenario.network), np.arange(scenario.network.bus_count)
    points = scenario.base_points(range(1)).plus(
        (6 + 2j) * (buses == scenario.fleet.sessions.bus[0])
    )
    asked = np.array([[0], [Quantity.STATION_CURRENT], [1]])
    slopes = power_flow.gradients(power_flow.solve(points), *asked, buses)
    for slope, way in zip(slopes, (0.01, 0.01j), strict=True):
        more, less = (
            [power_flow.solve(points.plus(by * (buses == b))).phases.station_a[0, 1] for b in buses]
            for by in (way, -way)
        )
        np.testing.assert_allclose(slope[0], np.subtract(more, less) / 0.02, atol=2e-4)


def test_without_a_network_the_current_includes_volt_var(make_scenario):
    # A charger of 14 kVA supplies 7 kvar, and 16 A are 11.09 kVA.
    scenario = make_scenario(
        station=[{"name": "yard", "max_current_a": 16}],
        sessions=[{"max_charge_kw": 11, "soc_target": 0.8, "station": "yard"}],
        fleet={"rated_kva": 14, "volt_var": [[0.9, 0.5], [1.1, 0.5]]},
    )
    results = run(scenario, "least_laxity")
    assert results.passed
    assert results.steps.ev_kw[0] == pytest.approx(((48 * KW_PER_A) ** 2 - 49) ** 0.5, abs=0.01)


def test_a_balanced_power_flow_is_refused_beside_a_stations_amperes(yard):
    with pytest.raises(InputError, match="cannot check a station's max_current_a"):
        yard(grid={"power_flow": "balanced"})
