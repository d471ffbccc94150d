"""Runs replayed with the three-phase power flow."""

import copy
import json

import pandapower as pp
import pandapower.networks
import pytest
from typer.testing import CliRunner

from mosaik_ev.cli.app import app
from mosaik_ev.core.errors import InputError
from mosaik_ev.world import run

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table")  # from pandapower's feeder

FEEDER = "ieee_european_lv_asymmetric"
VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


@pytest.fixture(scope="module")
def feeder():
    return pandapower.networks.ieee_european_lv_asymmetric()


def street(make_scenario, feeder, phases, **grid):
    """Twelve 7.4 kW chargers at houses, in the first of two hours."""
    buses = feeder.asymmetric_load.bus.iloc[2::4][:12]
    charger = {"departure": 1, "max_charge_kw": 7.4, "soc_target": 0.648, "phases": 1}
    sessions = [
        charger | {"bus": bus, "phase": phases[n % len(phases)]} for n, bus in enumerate(buses)
    ]
    grid = {"network": FEEDER, "load_scale": 0.5} | grid
    return make_scenario(time={"hours": 2}, grid=grid, sessions=sessions), buses


@pytest.mark.slow
def test_chargers_pass_when_spread_and_fail_when_all_on_one_phase(make_scenario, feeder):
    spread, _ = street(make_scenario, feeder, [1, 2, 3])
    assert run(spread, "uncontrolled", unbalanced=True, recheck=False).passed

    lopsided, buses = street(make_scenario, feeder, [2])
    balanced = run(lopsided, "uncontrolled", recheck=False).summary
    assert balanced["verdict"] == "pass" and balanced["max_unbalance_percent"] is None
    assert any("--unbalanced" in warning for warning in balanced["warnings"])
    results = run(lopsided, "uncontrolled", unbalanced=True, recheck=False)
    summary = results.summary
    assert "voltage" in summary["failures"] and summary["power_flow"] == "unbalanced"
    assert (summary["violating_steps"], summary["violating_steps_without_ev"]) == (1, 0)
    assert not any("--unbalanced" in warning for warning in summary["warnings"])
    assert list(results.phases.ev_kw) == pytest.approx([0, 12 * 7.4, 0, 0, 0, 0])

    net = copy.deepcopy(feeder)
    net.asymmetric_load["scaling"] *= 0.5
    for bus in buses:
        pp.create_asymmetric_load(net, bus, p_b_mw=0.0074)
    pp.runpp_3ph(net, numba=False)
    buses = net.res_bus_3ph
    assert list(results.phases.vm_min_pu[:3]) == pytest.approx(
        list(buses[VOLTAGES].min()), abs=1e-5
    )
    assert summary["vm_min_pu"] == pytest.approx(buses.vm_b_pu.min(), abs=1e-5)
    assert summary["vm_min_phase"] == "L2"
    assert summary["max_unbalance_percent"] == pytest.approx(
        buses.unbalance_percent.max(), abs=1e-3
    )


def test_the_command_fails_on_unbalance_and_reports_the_phases(make_scenario, feeder, tmp_path):
    scenario, _ = street(make_scenario, feeder, [2])
    (tmp_path / "scenario.toml").write_text(
        '[time]\nstart = "2025-01-06 00:00"\ntimezone = "Europe/Berlin"\n'
        f'step_minutes = 60\nhours = 1\n[grid]\nnetwork = "{FEEDER}"\nmax_unbalance_percent = 1\n'
        f"[[fleet]]\nsessions = '{scenario.source.folder / 'sessions.csv'}'\n"
    )
    arguments = ["validate", str(tmp_path), "--strategy", "uncontrolled", "--unbalanced"]
    ended = CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "out")])
    assert ended.exit_code == 1 and "phase L2" in " ".join(ended.output.split())
    assert "unbalance" in json.loads((tmp_path / "out/summary.json").read_text())["failures"]
    assert "Voltage unbalance" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_missing_zero_sequence_data_is_refused_before_the_run(make_scenario):
    scenario, steps = make_scenario(grid={"network": "case33bw"}), []
    with pytest.raises(InputError, match=r"zero-sequence.*r0_ohm_per_km.*to_json"):
        run(scenario, unbalanced=True, progress=lambda done, _: steps.append(done))
    assert not steps
