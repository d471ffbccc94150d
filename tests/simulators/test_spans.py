"""`run` simulates spans of steps at once. Stepping the plant one step at a time is the check."""

import numpy as np
import pandas as pd
import pytest

from mosaik_ev import world
from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.run_in import run_in_dispatcher
from mosaik_ev.control.strategies import optimal
from mosaik_ev.devices.vehicles import spans
from mosaik_ev.devices.vehicles.charging import Batteries, charging_to
from mosaik_ev.devices.vehicles.fleet_run import simulate
from mosaik_ev.results.assess import assess
from mosaik_ev.results.recording import Recording
from mosaik_ev.world import run

TIME = {"start": "2025-01-06 12:00", "hours": 48}
PRICE = (0.3 + 0.1 * np.sin(np.arange(48) / 4)).round(3).tolist()
GRID = {"network": "create_cigre_network_lv", "load_scale": 0.4, "import_price": PRICE}
CARS = {"generate": {"vehicles": 12}, "power_factor": 0.97}
PV = {"bus": 16, "power_kw": (30 * np.sin(np.arange(48) / 4) ** 2).tolist()}
STORAGE = {"bus": 12, "capacity_kwh": 60, "max_charge_kw": 20}
TAP = {"transformer": 0, "vm_pu": 1.0, "step_percent": 1.0, "steps": 8}
DIESEL = {"bus": 17, "min_kw": 20, "max_kw": 60, "cost_per_kwh": 0.28, "hot_start_cost": 2}
DIESEL |= {"min_up_hours": 3, "ramp_kw_per_hour": 25}
CASES = {
    "uncontrolled with PV": ("uncontrolled", {"renewable": [PV]}),
    "a timer at 6 A or more": ("off_peak", {"fleet": CARS | {"min_power_kw": 4.1}}),
    "even, at a station": (
        "even",
        {"fleet": CARS | {"station": "s"}, "station": [{"name": "s", "bus": 12, "max_kw": 6}]},
    ),
    "single-phase cars": ("uncontrolled", {"fleet": CARS | {"phases": 1, "max_charge_kw": 3.7}}),
    "no power flow in one step": (
        "uncontrolled",
        {"grid": GRID | {"load_scale": [0.4] * 9 + [30] + [0.4] * 38}},
    ),
    "cheapest": ("cheapest", {}),
    "optimal with units and a demand charge": (
        "optimal",
        {"renewable": [PV], "storage": [STORAGE], "grid": GRID | {"demand_charge_per_kw": 1}},
    ),
    "optimal with a committed generator": ("optimal", {"generator": [DIESEL]}),
    "a fleet on a timer, with the units optimised": (
        "optimal",
        {"fleet": CARS | {"strategy": "off_peak"}, "generator": [DIESEL], "storage": [STORAGE]},
    ),
    "three fleets with a strategy each": (
        "optimal",
        {
            "fleet": [
                CARS | {"name": "planned"},
                CARS | {"name": "timed", "strategy": "off_peak"},
                CARS | {"name": "plain", "strategy": "uncontrolled"},
            ]
        },
    ),
    "optimal in windows, with a demand charge": (
        "optimal",
        {
            "dispatch": {"window_hours": 24, "overlap_hours": 8},
            "grid": {"import_price": PRICE, "demand_charge_per_kw": 1},
        },
    ),
}


@pytest.fixture
def lengths(monkeypatch):
    """The lengths of the spans that are recorded."""
    found, add_span = [], Recording.add_span

    def counted(self, flows, **parts):
        found.append(len(flows))
        add_span(self, flows, **parts)

    monkeypatch.setattr(Recording, "add_span", counted)
    monkeypatch.setattr(world, "_LONG_RUN_STEPS", 0)
    return found


def assert_as_step_by_step(scenario, strategy):
    progress = []
    results = run(scenario, strategy, recheck=False, progress=lambda done, _: progress.append(done))
    dispatcher = run_in_dispatcher(scenario, strategy)
    recording = Recording(dispatcher.scenario, dispatcher.name)
    for _, outcome in closed_loop(dispatcher, dispatcher.plant.initial):
        recording.add(outcome.devices, outcome.grid)
    recording.log, recording.left_alone = dispatcher.log, results.recording.left_alone
    directly = assess(recording, recheck=False)
    for name in results.table_names:
        pd.testing.assert_frame_equal(
            directly.table(name), results.table(name), rtol=1e-7, atol=1e-7, obj=name
        )
    for key in ("verdict", "cost_total", "cost_adjusted", "solves"):
        assert directly.summary[key] == pytest.approx(results.summary[key])
    assert progress == list(range(1, scenario.clock.steps + 1))
    return recording


@pytest.mark.parametrize(
    "case",
    [pytest.param(name, marks=[pytest.mark.slow] * (n > 1)) for n, name in enumerate(CASES)],
)
def test_spans_give_the_results_of_single_steps(make_scenario, monkeypatch, lengths, case):
    monkeypatch.setattr(spans, "_MOST_SLOTS", 150)
    strategy, tables = CASES[case]
    assert_as_step_by_step(
        make_scenario(time=TIME, **{"grid": GRID, "fleet": CARS} | tables), strategy
    )
    assert len(lengths) > 1
    assert sum(lengths) > 36


def test_a_short_cyclic_day_is_one_span_on_request(make_scenario, monkeypatch, lengths):
    monkeypatch.setattr(world, "_LONG_RUN_STEPS", 300)
    fleet = CARS | {"strategy": "uncontrolled", "charger": "on_off"}
    time = TIME | {"hours": 24, "cyclic": True}
    grid = {"import_price": PRICE[:24]}
    scenario = make_scenario(
        time=time,
        grid=grid,
        fleet=fleet,
        generator=[DIESEL | {"bus": 0, "min_kw": 1, "cost_per_kwh": 0.1, "hot_start_cost": 0.1}],
    )
    singly, at_once = (run(scenario, "optimal", spans=spans) for spans in (False, True))
    assert lengths == [24]
    assert singly.summary["generator_starts"] > 0
    for name in singly.table_names:
        pd.testing.assert_frame_equal(singly.table(name), at_once.table(name), obj=name)


def test_taps_carry_their_position_from_one_span_to_the_next(make_scenario, monkeypatch, lengths):
    monkeypatch.setattr(spans, "_MOST_SLOTS", 80)
    grid = {"network": "create_cigre_network_lv", "import_price": PRICE, "vm_min_pu": 0.8}
    grid |= {
        "load_scale": (0.6 + 0.5 * np.sin(np.arange(48) / 3)).tolist(),
        "tap_controller": [TAP],
    }
    scenario = make_scenario(time=TIME, grid=grid, fleet=CARS)
    recording = assert_as_step_by_step(scenario, "uncontrolled")
    assert len(lengths) > 1
    assert np.count_nonzero(np.diff(recording.positions, axis=0)) > 3


@pytest.mark.parametrize("spoilt", ["a limit is violated", "a battery strays"])
def test_a_span_ends_where_the_dispatcher_has_to_act(make_scenario, monkeypatch, lengths, spoilt):
    """The first plan is spoilt in step 20, by more than the connection or the charger allows."""
    follow = optimal.Optimal._follow

    def follow_spoilt(self, plan):
        if plan.first_step == 0:
            plan.vehicle_kw[[20, 30]] = (9, -0.0) if spoilt == "a limit is violated" else (14, 0)
        follow(self, plan)

    monkeypatch.setattr(optimal.Optimal, "_follow", follow_spoilt)
    limit = {"max_import_kw": 5} if spoilt == "a limit is violated" else {}
    session = {"capacity_kwh": 500, "soc_arrival": 0.5, "soc_target": 0.6}
    scenario = make_scenario(time=TIME, grid={"import_price": PRICE} | limit, sessions=[session])
    log = assert_as_step_by_step(scenario, "optimal").log
    assert len(log.solves) > 1
    assert np.flatnonzero(log.correction_rounds).tolist() == ([20] if limit else [])
    assert lengths[0] == (20 if limit else 21)


@pytest.mark.parametrize("max_charge_kw", [11, 0.4])
@pytest.mark.parametrize("by_rule", [True, False])
def test_batteries_end_a_span_exactly_as_after_single_steps(
    make_scenario, monkeypatch, by_rule, max_charge_kw
):
    """A weak charger never reaches the energy that is first guessed for a departure."""
    monkeypatch.setattr(spans, "_MOST_SLOTS", 500)
    cars = {"generate": {"vehicles": 8}, "max_charge_kw": max_charge_kw, "taper_soc": 0.7}
    fleet = make_scenario(time={"hours": 240}, fleet=cars).fleet
    assert (fleet.sessions.previous >= 0).sum() > 40
    at_random = np.random.default_rng(0).uniform(-3, 6, len(fleet.slots))
    command = charging_to(fleet, fleet.sessions.wanted_kwh) if by_rule else at_random
    at_once, batteries = simulate(fleet, command), Batteries(fleet)
    for slot, delivery in batteries.follow(command, range(fleet.steps)):
        assert delivery.power_kw.tolist() == at_once.power_kw[slot].tolist()
        assert delivery.after_kwh.tolist() == at_once.after_kwh[slot].tolist()
    assert batteries.energy_kwh.tolist() == at_once.departure_kwh.tolist()
