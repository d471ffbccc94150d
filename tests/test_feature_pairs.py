"""Any mix of features runs, and balances its energy."""

import numpy as np
import pytest

from mosaik_ev import run
from mosaik_ev.devices.heat_pumps import HeatPumps
from mosaik_ev.devices.storage import Storage
from tests.feature_draws import draw_operated_tables, draw_tables

SEEDS = [*range(25), *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(25, 200))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_scenario_balances_its_energy(make_scenario, seed):
    check_run(make_scenario, draw_tables(seed))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(s, marks=pytest.mark.slow if s < 5 else pytest.mark.exhaustive)
        for s in range(40)
    ],
)
def test_so_does_one_with_phases_local_controls_and_dimming(make_scenario, seed):
    check_run(make_scenario, draw_operated_tables(seed))


def check_run(make_scenario, tables):
    scenario = make_scenario(**tables)
    results = run(scenario, recheck=False)
    check_connection(results)
    check_vehicles(scenario, results)
    check_stores(scenario, results)
    check_heat(scenario, results)
    check_ratings(scenario, results)
    summary = results.summary
    assert summary["fallbacks"] == 0
    if tables["dispatch"]["strategy"] == "optimal" and summary["violating_steps_without_ev"] == 0:
        assert summary["violating_steps"] == 0 or summary["given_up"], summary["findings"]


def check_connection(results):
    s = results.steps[results.steps.converged]
    given_kw = s.import_kw.fillna(0) + s.generator_kw + s.renewable_kw + s.feed_in_kw
    taken_kw = s.load_kw - s.lost_load_kw + s.ev_kw + s.storage_kw + s.heat_pump_kw + s.losses_kw
    assert given_kw.to_numpy() == pytest.approx(taken_kw.to_numpy(), abs=1e-3)
    assert (s.losses_kw >= -1e-4).all()
    assert (s.lost_critical_kw <= s.lost_load_kw + 1e-9).all()


def check_vehicles(scenario, results):
    sessions, rows = scenario.fleet.sessions, results.sessions
    gain_kwh = rows.energy_kwh * 0.92 - rows.discharged_kwh / 0.9
    held_kwh = (rows.soc_departure - rows.soc_arrival) * sessions.capacity_kwh
    assert held_kwh.to_numpy() == pytest.approx(gain_kwh.to_numpy(), abs=1e-6)
    assert results.schedule.soc.between(0.1 - 1e-9, 1 + 1e-9).all()
    later = np.flatnonzero(sessions.previous >= 0)
    earlier = sessions.previous[later]
    left_kwh = rows.soc_departure * sessions.capacity_kwh - sessions.trip_kwh + rows.stranded_kwh
    back_kwh = rows.soc_arrival * sessions.capacity_kwh
    assert back_kwh[later].to_numpy() == pytest.approx(left_kwh[earlier].to_numpy(), abs=1e-6)


def check_stores(scenario, results):
    for store in scenario.units.of(Storage):
        rows = results.devices[results.devices.device == store.name]
        power_kw = rows.power_kw.to_numpy()
        gain_kwh = np.where(power_kw > 0, power_kw * 0.95, power_kw / 0.95)
        soc = 0.6 + gain_kwh.cumsum() * scenario.clock.step_hours / store.capacity_kwh
        assert rows.soc.to_numpy() == pytest.approx(soc, abs=1e-6)
        assert 0.1 - 1e-6 <= soc.min() <= soc.max() <= 1 + 1e-6


def check_ratings(scenario, results):
    rows, devices = results.schedule, results.devices[~results.devices.forming]
    rated_kva = scenario.fleet.sessions.rated_kva[rows.session - 1]
    assert (np.hypot(rows.power_kw, rows.get("reactive_kvar", 0)) <= rated_kva + 1e-6).all()
    rated_kva = devices.device.map(
        dict(zip(scenario.units.name, scenario.units.rated_kva, strict=True))
    )
    assert (np.hypot(devices.power_kw, devices.reactive_kvar) <= rated_kva + 1e-6).all()


def check_heat(scenario, results):
    for pump in scenario.units.of(HeatPumps):
        rows = results.devices[results.devices.device == pump.name]
        assert (rows.heat_kw + rows.heat_unmet_kw).to_numpy() == pytest.approx(pump.demand_kw)
        assert rows.power_kw.between(0, pump.rated_kw).all()
        stored_kwh = rows.soc.fillna(0).to_numpy() * pump.capacity_kwh
        gain_kw = np.diff(stored_kwh, prepend=pump.initial.stored_kwh) / scenario.clock.step_hours
        lost_kw = (rows.power_kw * rows.cop - rows.heat_kw).to_numpy() - gain_kw
        assert lost_kw[stored_kwh > 0] == pytest.approx(pump.standing_loss_kw, abs=1e-6)
        assert -1e-6 <= lost_kw.min() <= lost_kw.max() <= pump.standing_loss_kw + 1e-6
        assert not rows.heat_unmet_kw[stored_kwh > 0].any()
