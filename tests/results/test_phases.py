"""Runs that are planned, controlled and checked per phase."""

import copy
import json
from dataclasses import replace

import mosaik
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.control import DiscreteTapControl
from typer.testing import CliRunner

from mosaik_ev.cli.app import app
from mosaik_ev.core.errors import InputError
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import BusPower, Measurement, Setpoints
from mosaik_ev.results.assess import assess
from mosaik_ev.simulators.grid import GridSimulator
from mosaik_ev.simulators.messages import from_message, to_message
from mosaik_ev.studies.hosting import hosting
from mosaik_ev.world import add_scenario, run

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table")  # from pandapower's feeder

FEEDER = "ieee_european_lv_asymmetric"
VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
KW_PER_A = 0.4 / 3**0.5  # on one phase
EMPTY = pp.create_empty_network()
PRICES = [0.1, 0.2, 0.3, 0.4]


def cable(length_km=0.1):
    """Two cables of 142 A in a row, from a strong source."""
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 3, vn_kv=0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_lines(net, [0, 1], [1, 2], length_km / 2, "NAYY 4x50 SE")
    net.line = net.line.assign(r0_ohm_per_km=2.568, x0_ohm_per_km=0.332, c0_nf_per_km=210.0)
    return net


def cars(*phase, **more):
    """Cars of 7.4 kW that each need 7.4 kWh within four hours."""
    car = {"departure": 4, "max_charge_kw": 7.4, "soc_target": 0.648, "phases": 1}
    return [car | {"phase": number} | more for number in phase]


@pytest.fixture
def street(make_scenario):
    def make(sessions, length_km=0.1, net=None, grid=None, **more):
        network = cable(length_km) if net is None else net
        grid = {"network": network, "import_price": PRICES} | (grid or {})
        sessions = [{"bus": 2} | session for session in sessions]
        return make_scenario(time={"hours": 4}, grid=grid, sessions=sessions, **more)

    return make


def by_pandapower(net, kw_by_phase):
    net = copy.deepcopy(net)
    pp.create_asymmetric_load(net, 2, *np.divide(kw_by_phase, 1000))
    pp.runpp_3ph(net, numba=False)
    return net


@pytest.mark.slow
def test_one_overloaded_phase_fails_by_default_and_passes_when_balanced(street):
    results = run(street(cars(2, 2, 2, 2, 2)), "uncontrolled")
    summary, net = results.summary, by_pandapower(cable(), [0, 37, 0])
    assert summary["power_flow"] == "unbalanced" and summary["assumptions"] == []
    assert summary["failures"] == ["loading"]
    assert (summary["vm_min_phase"], summary["max_loading_phase"]) == ("L2", "L2")
    assert summary["vm_min_pu"] == pytest.approx(net.res_bus_3ph.vm_b_pu.min(), abs=1e-5)
    expected = net.res_line_3ph.loading_b_percent.max()
    assert summary["max_loading_percent"] == pytest.approx(expected, abs=0.01)
    assert (summary["violating_steps"], summary["violating_steps_without_ev"]) == (1, 0)
    assert not summary["exact"] and summary["recheck"]["max_vm_difference_pu"] < 1e-5
    assert set(results.violations.phase) == {"L2"}
    assert list(results.phases.ev_kw[:3]) == pytest.approx([0, 37, 0])
    assert list(results.buses.ev_energy_kwh) == pytest.approx([0, 0, 37])
    recorded = results.recording.phases(range(1))
    np.testing.assert_allclose(recorded.vm_pu.reshape(3, 3), net.res_bus_3ph[VOLTAGES], atol=1e-5)
    expected = net.res_bus_3ph.unbalance_percent
    np.testing.assert_allclose(recorded.unbalance_percent[0], expected, atol=1e-3)

    forced = street(cars(2, 2, 2, 2, 2), grid={"power_flow": "balanced"})
    summary = run(forced, "uncontrolled", recheck=False).summary
    assert summary["verdict"] == "pass" and summary["max_unbalance_percent"] is None
    assert any(text.startswith("Each phase") for text in summary["not_checked"])
    assert not run(forced, "uncontrolled", recheck=False, unbalanced=True).passed


@pytest.mark.slow
def test_exact_gives_the_same_and_a_two_phase_charger_draws_half_on_each(street):
    scenario = street(cars(3, 3, phases=2))
    ours, exact = (run(scenario, "uncontrolled", exact=exact).phases for exact in (False, True))
    assert list(ours.ev_kw[:3]) == pytest.approx([7.4, 0, 7.4])
    expected = by_pandapower(cable(), [7.4, 0, 7.4]).res_bus_3ph[VOLTAGES].min()
    for table in (ours, exact):
        assert list(table.vm_min_pu[:3]) == pytest.approx(list(expected), abs=1e-5)
    np.testing.assert_allclose(ours.current_a, exact.current_a, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["general", "decomposition"])
@pytest.mark.parametrize(
    ("length_km", "grid", "figure", "limit"),
    [
        (0.02, {}, "max_loading_percent", 100),
        (0.2, {"max_unbalance_percent": 9}, "vm_min_pu", 0.9),
        (0.1, {"max_unbalance_percent": 1}, "max_unbalance_percent", 1),
        (0.1, {"max_current_a": 63}, "peak_current_a", 63),
    ],
)
def test_plans_fill_the_cheapest_hour_up_to_the_limit(street, path, length_km, grid, figure, limit):
    scenario = street(cars(1, 1, 1, 1, 1, 2), length_km, grid=grid, dispatch={"path": path})
    results = run(scenario, "optimal", recheck=False)
    assert results.passed and results.summary[figure] == pytest.approx(limit, rel=2e-3)
    assert results.summary["solver_path"] == path
    assert not results.steps.correction_rounds.any()
    assert results.steps.ev_kw.is_monotonic_decreasing or results.steps.ev_kw[3] < 1e-3


@pytest.mark.slow
def test_rolling_corrects_a_load_on_one_phase_that_it_did_not_foresee(street):
    net = cable(0.02)
    pp.create_asymmetric_load(net, 2, p_a_mw=0.01)
    forecast = {"load": {"series": 0}}
    scenario = street(cars(1, 1, 1, 1, 2), net=net, forecast=forecast)
    results = run(scenario, "rolling", recheck=False)
    assert results.passed and results.steps.correction_rounds[0] > 0
    assert results.phases.ev_kw[1] == pytest.approx(7.4, abs=0.01)  # L2 is left alone


def test_dimming_caps_only_the_chargers_on_the_overloaded_phase(street):
    dimming = {"floor_kw": 4.2, "on_violation": True}
    scenario = street(cars(1, 1, 1, 1, 1, 2), 0.02, dimming=dimming)
    results = run(scenario, "uncontrolled", recheck=False)
    assert results.passed
    assert list(results.phases.ev_kw[:3]) == pytest.approx([5 * 4.2, 7.4, 0])


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal", "least_laxity"])
def test_a_site_without_a_network_has_a_limit_in_amperes(make_scenario, strategy):
    grid = {"max_current_a": 35, "import_price": PRICES}
    scenario = make_scenario(time={"hours": 4}, grid=grid, sessions=cars(1, 1, 2))
    results = run(scenario, strategy)
    if strategy == "uncontrolled":
        (row,) = results.violations.itertuples()
        assert (row.kind, row.phase, row.unit, row.limit) == ("exchange", "L1", "A", 35)
        assert row.value == pytest.approx(14.8 / KW_PER_A)
    else:
        assert results.passed
        assert list(results.phases.ev_kw[:3]) == pytest.approx([35 * KW_PER_A, 7.4, 0], abs=0.01)


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal", "least_laxity"])
def test_a_station_keeps_each_phase_within_its_amperes(make_scenario, strategy):
    scenario = make_scenario(
        time={"hours": 4},
        grid={"import_price": PRICES},
        station=[{"name": "yard", "max_current_a": 35}],
        sessions=cars(1, 1, 2, station="yard"),
    )
    results = run(scenario, strategy)
    assert results.passed
    assert results.steps.ev_kw[0] == pytest.approx(35 * KW_PER_A + 7.4, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal"])
def test_an_island_serves_its_asymmetric_load_per_phase(street, strategy):
    net = cable()
    pp.create_asymmetric_load(net, 2, p_a_mw=0.006, p_c_mw=0.002)
    unit = {"bus": 1, "max_kw": 6, "min_kw": 0, "cost_per_kwh": 1}
    outage = {"start": "2025-01-06 02:00", "hours": 1, "lines": [0], "announced": True}
    results = run(street(cars(2), net=net, generator=[unit], outage=[outage]), strategy)
    assert results.summary["failures"] == ["lost_load"]
    (lost,) = results.lost_load.itertuples()
    assert lost.bus == 2 and lost.lost_load_kw == pytest.approx(2, abs=0.15)  # and the losses
    assert results.summary["recheck"]["disagreements"] == 0 and not results.summary["exact"]


@pytest.mark.slow
def test_the_european_feeder_follows_its_scaled_loads(make_scenario):
    net = pandapower.networks.ieee_european_lv_asymmetric()
    buses = net.asymmetric_load.bus.iloc[2::4][:12]
    sessions = [cars(2, bus=bus, departure=1)[0] for bus in buses]
    grid = {"network": FEEDER, "load_scale": 0.5}
    results = run(make_scenario(time={"hours": 2}, grid=grid, sessions=sessions), "uncontrolled")
    net.asymmetric_load["scaling"] *= 0.5
    net.sn_mva = 1  # runpp_3ph stops at a share of this
    for bus in buses:
        pp.create_asymmetric_load(net, bus, p_b_mw=0.0074)
    pp.runpp_3ph(net, numba=False)
    expected = list(net.res_bus_3ph[VOLTAGES].min())
    assert list(results.phases.vm_min_pu[:3]) == pytest.approx(expected, abs=1e-5)
    assert {"voltage", "unbalance"} <= set(results.summary["failures"])
    assert not results.summary["exact"] and results.bus_vm_pu.shape == (2, 1 + len(net.bus))


@pytest.mark.slow
def test_the_command_names_the_phase_and_the_assumptions(make_scenario, tmp_path):
    sessions = cars(2, 2, 2, 2, 2, 2, 2, 2, bus=17)
    scenario = make_scenario(time={"hours": 4}, grid={"network": "case33bw"}, sessions=sessions)
    (tmp_path / "scenario.toml").write_text(
        '[time]\nstart = "2025-01-06 00:00"\ntimezone = "Europe/Berlin"\nstep_minutes = 60\n'
        'hours = 1\n[grid]\nnetwork = "case33bw"\nmax_unbalance_percent = 0.1\n'
        f"max_current_a = 900\n[[fleet]]\nsessions = '{scenario.source.folder / 'sessions.csv'}'\n"
    )
    arguments = ["validate", str(tmp_path), "--strategy", "uncontrolled"]
    ended = CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "out")])
    said = " ".join(ended.output.split())
    assert ended.exit_code == 1 and "per phase" in said and "Typical values" in said
    assert "unbalance" in json.loads((tmp_path / "out/summary.json").read_text())["failures"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Voltage unbalance" in page and "Current at the connection" in page


def test_what_cannot_be_solved_per_phase_is_refused_with_the_key(make_scenario, street):
    with pytest.raises(InputError, match=r'type gen.*grid\.power_flow = "balanced"'):
        make_scenario(grid={"network": "case9"}, sessions=cars(1, bus=4))
    make_scenario(grid={"network": "case9", "power_flow": "balanced"}, sessions=cars(1, bus=4))
    with pytest.raises(InputError, match="needs a network"):
        run(make_scenario(), unbalanced=True)
    net = cable()
    net.ext_grid["bus"] = pp.create_bus(net, 20.0)
    pp.create_transformer(net, 3, 0, "0.25 MVA 20/0.4 kV", vector_group="Yd5")
    net.trafo["vector_group"] = "Yd5"
    with pytest.raises(InputError, match=r"vector_group of trafo 0.*grid\.power_flow"):
        street(cars(1), net=net)


@pytest.mark.slow
def test_volt_watt_follows_its_own_phase_behind_a_tap_controller(street):
    net = cable(0.15)
    net.ext_grid["bus"], net.ext_grid["vm_pu"] = pp.create_bus(net, 20.0), 0.96
    pp.create_transformer(net, 3, 0, "0.63 MVA 20/0.4 kV")
    DiscreteTapControl(net, 0, vm_lower_pu=0.99, vm_upper_pu=1.02)
    fleet = [{"sessions": "sessions.csv", "volt_watt": [[0.9, 0], [1.0, 1]], "rated_kva": 7.4}]
    results = run(street(cars(1, 1, 1, 2), net=net, fleet=fleet), "uncontrolled")
    ev_kw, vm_pu = results.phases.ev_kw, results.recording.phases(range(1)).vm_pu.reshape(4, 3)
    assert 0.99 < vm_pu[0].mean() < 1.02 and not results.summary["exact"]
    share = ((vm_pu[2, :2] - 0.9) / 0.1).clip(0, 1)
    assert share[0] < 0.8 and list(ev_kw[:2]) == pytest.approx(share * [22.2, 7.4], abs=1e-3)


@pytest.mark.slow
def test_hosting_counts_the_vehicles_that_one_phase_can_take(make_scenario):
    """At 0.99 pu, four cars of 7.4 kW draw 129 A and five 162 A, in a cable of 142 A."""
    generate = {"vehicles": 1, "pattern": "visits", "arrival_hour": 0, "departure_hour": 4}
    car = {"phases": 1, "phase": 1, "max_charge_kw": 7.4, "soc_arrival": 0.6, "soc_target": 0.8}
    scenario = make_scenario(
        grid={"network": cable(0.02)}, fleet=[{"generate": generate, "bus": 2} | car]
    )
    study = hosting(scenario, strategies=["uncontrolled"], draws=1, max_vehicles=16)
    (row,) = study.tables["capacity"].itertuples()
    assert (row.vehicles, row.failure) == (4, "loading")


@pytest.mark.slow
def test_hosting_names_the_bus_whose_unbalance_is_too_high(street):
    percent = by_pandapower(cable(), [7.4, 0, 0]).res_bus_3ph.unbalance_percent[2]
    # The connection is just within its limit, and is not the cause.
    scenario = street(cars(1), grid={"max_unbalance_percent": percent / 2, "max_import_kw": 7.55})
    study = hosting(scenario, strategies=["uncontrolled"], draws=1, max_vehicles=1)
    (row,) = study["capacity"].itertuples()
    assert study["runs"]["failures"].tolist() == ["", "unbalance"]
    assert (row.vehicles, row.failure, row.element) == (0, "unbalance", "bus 2")
    assert "too unbalanced (bus 2)" in study.summary["headline"]


def test_messages_carry_the_phases_and_a_grid_refuses_those_of_another_scenario(street):
    scenario = street(cars(1))
    plant, units = Plant(scenario), scenario.units
    setpoints = replace(Setpoints.none(scenario, 0), vehicle_kw=np.array([7.4]))
    sent = plant.step(plant.initial, setpoints)[1].measurement
    received = from_message(Measurement, json.loads(json.dumps(to_message(sent, units))), units)
    np.testing.assert_array_equal(received.phases.vm_pu, sent.phases.vm_pu)

    message = json.loads(
        json.dumps(to_message(plant.deliver(plant.initial, setpoints)[0][0], units))
    )
    grid, power = GridSimulator(), from_message(BusPower, message, units)
    grid.sid, grid.scenario = "grid", scenario
    assert grid._on_terminals(power).p_kw.tolist() == [0, 0, 0, 7.4]
    grid.scenario = street(cars(2))
    with pytest.raises(InputError, match="phases that its own scenario does not use"):
        grid._on_terminals(power)


@pytest.mark.slow
def test_another_grid_simulator_needs_the_balanced_power_flow(street):
    world = mosaik.World({}, skip_greetings=True, configure_logging=False)
    with world, pytest.raises(InputError, match=r'grid\.power_flow = "balanced"'):
        add_scenario(world, street(cars(1)), "uncontrolled", grid=lambda world, net: [])


@pytest.mark.slow
def test_a_step_with_no_power_flow_keeps_its_cost_when_the_run_is_solved_again(make_scenario):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1.0, "NAYY 4x50 SE")
    grid, load = {"network": net, "import_price": 0.3}, [{"bus": 1, "power_kw": 500}]
    scenario = make_scenario(grid=grid, load=load, time={"hours": 1})
    summary = assess(run(scenario, "uncontrolled").recording, False, unbalanced=True).summary
    assert summary["failures"] == ["not_converged"]
    assert summary["cost_total"] == pytest.approx(500 * 0.3)  # without losses
