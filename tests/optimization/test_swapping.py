"""Stations whose vehicles give up their points when they are done."""

import itertools
from itertools import islice

import numpy as np
import pytest

from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.devices.vehicles import fleet_run
from mosaik_ev.optimization.swapping import search
from mosaik_ev.plant.window import window
from mosaik_ev.world import run

PRICES = {"import_price": [0.3, 0.1, 0.2, 0.4]}
NEEDS = {"a": 7.5, "b": 12.5, "c": 10}
STRATEGIES = ["uncontrolled", "even", "off_peak", "cheapest", "optimal", "rolling"]


def yard(points=1, swap_minutes=0, **keys):
    return [{"name": "yard", "points": points, "swap_minutes": swap_minutes, **keys}]


def visit(name, arrival, kwh, departure=4, **keys):
    times = {"arrival": arrival, "departure": departure}
    return {"vehicle": name, "station": "yard", "soc_target": 0.5 + kwh / 50, **times, **keys}


def drawn(make_scenario, seed, count, points, grid=None, **tables):
    """Visits at whole minutes of twelve hours, with prices that change every hour."""
    draw = np.random.default_rng(seed)
    arrivals = np.sort(draw.choice(420, count, replace=False)) / 60
    sessions = [
        visit(f"v{n}", at, int(draw.integers(2, 20)), min(at + int(draw.integers(2, 9)), 12))
        for n, at in enumerate(arrivals.tolist())
    ]
    return make_scenario(
        time={"hours": 12},
        grid={"import_price": draw.uniform(0.1, 0.4, 12).round(2).tolist()} | (grid or {}),
        station=yard(points, int(draw.choice([0, 10, 45]))),
        sessions=sessions,
        **tables,
    )


def replayed(scenario, power_kw):
    """The queue as events in continuous time, from each hour's energy alone.

    A vehicle takes the point that is free first, and draws each step's energy at full power.
    Returns when each was plugged in, and fails if one draws more than its time at a point allows.
    """
    fleet, station = scenario.fleet, scenario.stations[0]
    sessions, free_h, plugged_h = fleet.sessions, [0.0] * station.points, {}
    for session in np.argsort(sessions.arrival_h, kind="stable"):
        point = int(np.argmin(free_h))
        start_h = plugged_h[session] = max(free_h[point], sessions.arrival_h[session])
        end_h, kwh = start_h, sessions.start_kwh[session]
        for slot in np.flatnonzero((fleet.slots.session == session) & (np.abs(power_kw) > 1e-4)):
            step = fleet.slots.step[slot]
            end_h = max(start_h, step) + abs(power_kw[slot]) / sessions.max_charge_kw[session]
            assert end_h <= min(step + 1, sessions.departure_h[session]) + 1e-4, "it has no point"
            kwh += power_kw[slot]
        done = kwh >= sessions.target_kwh[session] - 1e-3
        leaves_h = min(
            end_h + station.swap_hours if done else np.inf, sessions.departure_h[session]
        )
        free_h[point] = max(free_h[point], leaves_h)
    return np.minimum(
        [plugged_h[session] for session in range(len(sessions))], sessions.departure_h
    )


def test_a_swap_takes_its_time_within_a_step(make_scenario):
    # a is done at 0:30 and swapped by 0:45; b is done at 1:45 and swapped by 2:00.
    sessions = [visit("a", 0, 5), visit("b", 0.25, 10), visit("c", 0.5, 2)]
    results = run(make_scenario(station=yard(1, 15), sessions=sessions), "uncontrolled")
    assert list(results.steps.ev_kw) == pytest.approx([5 + 2.5, 7.5, 2, 0])
    assert list(results.sessions.waiting_hours) == pytest.approx([0, 0.5, 1.5])
    assert [f"{time:%H:%M}" for time in results.sessions.unplugged] == ["00:45", "02:00", "02:27"]
    assert list(results.steps.points_in_use) == pytest.approx([1, 1, 0.45, 0])
    assert list(results.steps.vehicles_waiting) == pytest.approx([1, 1, 0, 0])
    assert results.stations.utilisation[0] == pytest.approx(2.45 / 4)


@pytest.mark.parametrize("strategy", ["uncontrolled", "optimal"])
def test_without_swapping_the_next_waits_for_a_departure(make_scenario, strategy):
    sessions = [visit("a", 0, 5, 2.5), visit("b", 0.25, 10), visit("c", 1, 2, 3)]
    results = run(
        make_scenario(station=[{"name": "yard", "points": 1}], sessions=sessions), strategy
    )
    assert list(results.sessions.waiting_hours) == pytest.approx([0, 2.25, 2])
    assert list(results.steps.vehicles_plugged) == [1, 1, 1, 1]
    assert results.stations.utilisation[0] == 1


def test_a_vehicle_that_needs_nothing_takes_no_point(make_scenario):
    sessions = [visit("full", 0, 0), visit("b", 0.25, 10)]
    results = run(make_scenario(station=yard(1, 60), sessions=sessions), "uncontrolled")
    assert list(results.sessions.waiting_hours) == [0, 0]
    assert results.sessions.plugged.isna().tolist() == [True, False]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_nobody_is_swapped_before_being_done(make_scenario, strategy):
    # a is done at 1:00 and swapped by 2:00, which leaves b half an hour.
    sessions = [visit("a", 0, 10, 2.5), visit("b", 0.1, 10, 2.5)]
    results = run(make_scenario(grid=PRICES, station=yard(1, 60), sessions=sessions), strategy)
    assert list(results.sessions.unmet_kwh) == pytest.approx([0, 5], abs=2e-3)
    assert "wait for a free point" in results.summary["findings"][0]


def test_dimming_and_tapering_keep_a_point_longer(make_scenario):
    sessions, dimming = [visit("a", 0, 2), visit("b", 0, 5)], {"windows": [["00:00", "01:00"]]}
    dimmed = make_scenario(station=yard(), sessions=sessions, dimming=dimming | {"floor_kw": 4})
    results = run(dimmed, "uncontrolled")
    assert list(results.sessions.waiting_hours) == pytest.approx([0, 2 / 4])
    assert list(results.sessions.dimmed_hours) == pytest.approx([0.5, 0.5])
    # From 10 kW at 25 kWh to 5 kW at 50: the power is 15 - E / 5, so 5 kWh take 5 ln(10 / 9) h.
    sessions, taper = [visit("a", 0, 5), visit("b", 0, 5)], {"taper_end_share": 0.5}
    tapered = make_scenario(station=yard(), sessions=sessions, fleet=taper | {"taper_soc": 0.5})
    waiting_hours = run(tapered, "uncontrolled").sessions.waiting_hours
    assert waiting_hours[1] == pytest.approx(5 * np.log(10 / 9))


def test_a_schedule_cannot_use_a_point_that_is_taken(make_scenario, tmp_path):
    scenario = make_scenario(station=yard(), sessions=[visit("a", 0, 10), visit("b", 0, 10)])
    rows = "time,vehicle,power_kw\n2025-01-06 00:00,a,10\n2025-01-06 00:00,b,10\n"
    (tmp_path / "both.csv").write_text(rows)
    results = run(scenario, schedule=tmp_path / "both.csv")
    assert list(results.steps.ev_kw) == pytest.approx([10, 0, 0, 0])
    assert "setpoint" in results.summary["failures"]
    assert "no charge point" in results.violations.name[0]


@pytest.mark.parametrize("seed", range(12))
def test_uncontrolled_waiting_equals_an_event_replay(make_scenario, seed):
    scenario = drawn(make_scenario, seed, 14, 1 + seed % 3)
    results = run(scenario, "uncontrolled")
    waiting_h = replayed(scenario, results.recording.vehicle_kw) - scenario.fleet.sessions.arrival_h
    assert list(results.sessions.waiting_hours) == pytest.approx(waiting_h, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_no_command_gets_more_points_than_exist(make_scenario, seed):
    scenario = drawn(make_scenario, seed, 14, 2)
    asked_kw = np.random.default_rng(seed).uniform(-5, 25, len(scenario.fleet.slots))
    replayed(scenario, fleet_run.simulate(scenario.fleet, asked_kw).power_kw)


@pytest.mark.parametrize(("seed", "strategy"), list(enumerate(STRATEGIES[1:])))
def test_no_strategy_uses_more_points_than_exist(make_scenario, seed, strategy):
    scenario = drawn(make_scenario, seed, 9, 2)
    results = run(scenario, strategy)
    replayed(scenario, results.recording.vehicle_kw)
    assert results.steps.points_in_use.max() <= 2 + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_optimal_serves_all_that_uncontrolled_does_within_its_peak(make_scenario, seed):
    free = run(drawn(make_scenario, seed, 10, 3), "uncontrolled").summary
    grid = {"max_import_kw": free["peak_import_kw"]}
    best = run(drawn(make_scenario, seed, 10, 3, grid), "optimal").summary
    assert best["violating_steps"] == 0 and best["solves"] == 1
    assert best["sessions_short"] <= free["sessions_short"]
    assert best["ev_unmet_kwh"] <= free["ev_unmet_kwh"] + 5e-3
    assert best["cost_total"] <= free["cost_total"] + 1e-3


def test_the_exact_plan_equals_an_enumeration_of_hand_overs(make_scenario):
    prices = [0.3, 0.12, 0.25, 0.4, 0.1, 0.2]
    sessions = [visit(name, 0.25 * n, kwh, 6) for n, (name, kwh) in enumerate(NEEDS.items())]
    tables = {"time": {"hours": 6}, "grid": {"import_price": prices}, "station": yard(1, 30)}
    summary = run(make_scenario(sessions=sessions, **tables), "optimal").summary

    def cost(begin, end, kwh):  # in quarter hours of 2.5 kWh
        cheapest = sorted(np.repeat(prices, 4)[begin:end])[: round(kwh / 2.5)]
        return 2.5 * sum(cheapest) if 2.5 * len(cheapest) == kwh else np.inf

    least = min(
        cost(0, a, NEEDS["a"]) + cost(a + 2, b, NEEDS["b"]) + cost(b + 2, 24, NEEDS["c"])
        for a, b in itertools.combinations(range(25), 2)
    )
    assert summary["cost_total"] == pytest.approx(least)
    assert summary["solver_proven"] and summary["solver_status"] == "optimal"


@pytest.mark.parametrize("seed", range(4))
def test_the_search_claims_no_gap_that_it_does_not_have(make_scenario, seed, monkeypatch):
    scenario = drawn(make_scenario, seed, 5, 2)
    exact = run(scenario, "optimal").summary
    monkeypatch.setattr(search, "EXACT_SESSIONS", 0)
    found = run(scenario, "optimal").summary
    assert found["ev_unmet_kwh"] == pytest.approx(exact["ev_unmet_kwh"], abs=5e-3)
    assert found["cost_total"] >= exact["cost_total"] - 2e-3
    if found["solver_gap"] is not None:
        assert found["cost_total"] * (1 - found["solver_gap"]) <= exact["cost_total"] + 2e-3
    assert found["solver_proven"] == (found["solver_gap"] is not None)  # one bus is convex
    if found["solver_status"] == "optimal":
        assert found["cost_total"] == pytest.approx(exact["cost_total"], abs=2e-3)


@pytest.mark.slow
def test_the_search_moves_a_hand_over_together_with_those_behind_it(make_scenario, monkeypatch):
    scenario = drawn(make_scenario, 24, 6, 2)  # no single move gains anything here
    exact = run(scenario, "optimal").summary["cost_total"]
    monkeypatch.setattr(search, "EXACT_SESSIONS", 0)
    assert run(scenario, "optimal").summary["cost_total"] == pytest.approx(exact, abs=2e-3)


def tight_night(make_scenario, seed):
    """Six vehicles at two points, behind a connection with at most a tenth to spare."""
    draw = np.random.default_rng(seed)
    arrivals = np.sort(draw.choice(240, 6, replace=False)) / 60
    needs, leaves = draw.integers(8, 24, 6), draw.integers(32, 49, 6) / 4
    limit_kw = needs.sum() / (leaves.max() - arrivals[0]) * draw.uniform(1, 1.1)
    rows = zip("abcdef", arrivals.tolist(), needs.tolist(), leaves.tolist(), strict=True)
    return make_scenario(
        time={"hours": 12},
        grid={"import_price": 0.3, "max_import_kw": limit_kw},
        station=yard(2, 15, point_kw=round(0.7 * limit_kw)),
        sessions=[visit(*row) for row in rows],
    )


def worst_shares(scenario, monkeypatch):
    """The largest share that a driver misses in the exact plan, and in the search's."""
    exact = run(scenario, "optimal")
    assert exact.summary["solver_status"] == "optimal"
    with monkeypatch.context() as patched:
        patched.setattr(search, "EXACT_SESSIONS", 0)
        found = run(scenario, "optimal")
    replayed(scenario, found.recording.vehicle_kw)
    assert found.summary["violating_steps"] == 0
    tables = exact.sessions, found.sessions
    missed = [(own.unmet_kwh - own.unreachable_kwh, own.energy_kwh) for own in tables]
    return [(kwh / (kwh + charged_kwh)).max() for kwh, charged_kwh in missed]


@pytest.mark.slow
def test_the_search_shares_a_shortage_as_the_exact_plan_does(make_scenario, monkeypatch):
    exact, found = worst_shares(tight_night(make_scenario, 9), monkeypatch)
    assert exact > 0.1 and found == pytest.approx(exact, abs=0.01)


@pytest.mark.exhaustive
def test_the_search_mostly_finds_the_least_worst_share(make_scenario, monkeypatch):
    shares = [worst_shares(tight_night(make_scenario, seed), monkeypatch) for seed in range(14)]
    above = np.diff(shares).ravel()
    assert above.min() > -1e-3 and np.count_nonzero(above > 0.01) <= 1


@pytest.mark.parametrize("exact_sessions", [6, pytest.param(0, marks=pytest.mark.slow)])
def test_a_priority_gets_a_point_even_if_others_lose_more(
    make_scenario, monkeypatch, exact_sessions
):
    # c gets a point only if a is finished first. Of the 15 kWh until b leaves, that leaves it 4.
    sessions = [visit("a", 0, 10), visit("b", 0, 15, 1.5), visit("c", 0.1, 1, 1.25)]
    scenario = make_scenario(
        time={"step_minutes": 15},
        grid={"import_price": 0.3, "max_import_kw": 10},
        station=yard(2),
        sessions=[row | {"priority": int(row["vehicle"] == "c")} for row in sessions],
    )
    monkeypatch.setattr(search, "EXACT_SESSIONS", exact_sessions)
    assert list(run(scenario, "optimal").sessions.unmet_kwh) == pytest.approx([0, 11, 0], abs=0.01)


def test_a_planned_bus_is_swapped_with_what_its_trip_needs(make_scenario):
    # Each needs 20 kWh. Filling the first takes the three hours that both have.
    trips = [
        {"vehicle": name, "station": "yard", "departure": 3, "arrival": 5, "trip_kwh": 20}
        for name in "ab"
    ]
    fleet = {"capacity_kwh": 60, "soc_initial": 0, "max_charge_kw": 20}
    scenario = make_scenario(grid=PRICES, station=yard(), trips=trips, fleet=fleet)
    assert "stranded" in run(scenario, "uncontrolled").summary["failures"]
    best = run(scenario, "optimal").summary
    assert best["verdict"] == "pass" and best["cost_total"] == pytest.approx(20 * 0.1 + 20 * 0.2)


def test_a_vehicle_that_still_has_to_discharge_is_not_done(make_scenario):
    # a buys at 0.1 and sells at 0.5; then b buys at 0.2.
    prices = [0.1, 0.5, 0.2, 0.3]
    sessions = [visit("a", 0, 0, max_discharge_kw=10), visit("b", 0.5, 10)]
    grid = {"import_price": prices, "export_price": prices}
    results = run(make_scenario(grid=grid, station=yard(), sessions=sessions), "optimal")
    assert list(results.steps.ev_kw) == pytest.approx([10, -10, 10, 0], abs=1e-4)


def test_optimal_plans_the_queue_again_after_an_outage(make_scenario):
    sessions, outage = [visit("a", 0, 10), visit("b", 0.5, 10)], {"hours": 1}
    outages = [outage | {"start": "2025-01-06 01:00"}]
    scenario = make_scenario(grid=PRICES, station=yard(), sessions=sessions, outage=outages)
    results = run(scenario, "optimal")
    assert list(results.steps.ev_kw) == pytest.approx([0, 0, 10, 10], abs=1e-4)
    assert list(results.sessions.waiting_hours) == pytest.approx([0, 2.5], abs=1e-4)


def test_a_saved_queue_goes_on_as_it_would_have(make_scenario):
    scenario = drawn(make_scenario, 1, 14, 2)
    recording = run(scenario, "uncontrolled").recording
    dispatcher = Dispatcher(scenario, "uncontrolled")
    for state, _ in islice(closed_loop(dispatcher, dispatcher.plant.initial), 11):
        step = state.step
        rest = window(scenario, state, range(step, 12)).fleet
        whole_kw = scenario.fleet.total_kw(recording.vehicle_kw)[step:]
        assert rest.total_kw(fleet_run.uncontrolled(rest).power_kw) == pytest.approx(whole_kw)


@pytest.mark.slow
def test_a_written_plan_validates_to_the_same_queue(make_scenario, tmp_path):
    scenario = drawn(make_scenario, 3, 9, 2)
    planned = run(scenario, "optimal", out=tmp_path / "plan", report=False)
    again = run(scenario, schedule=tmp_path / "plan")
    assert "setpoint" not in again.summary["failures"]
    waiting_hours = list(planned.sessions.waiting_hours)
    assert list(again.sessions.waiting_hours) == pytest.approx(waiting_hours, abs=1e-5)


def test_a_planner_charges_at_once_in_a_queue_that_it_shares(make_scenario):
    others = "vehicle,station,arrival,departure,energy_kwh,max_charge_kw\n"
    others += "b,yard,2025-01-06 00:30,2025-01-06 02:00,10,10\n"
    results = run(
        make_scenario(
            grid=PRICES,
            station=yard(),
            sessions=[visit("a", 0, 10)],
            fleet=[{}, {"sessions": "others.csv", "strategy": "uncontrolled"}],
            files={"others.csv": others},
        ),
        "optimal",
    )
    assert list(results.steps.ev_kw) == pytest.approx([10, 10, 0, 0])
    assert any("not planned together" in text for text in results.summary["warnings"])


@pytest.mark.parametrize("strategy", ["rolling", "optimal", "cheapest"])
def test_a_short_window_leaves_the_point_to_a_waiting_car_in_time(make_scenario, strategy):
    # Each needs five of the twelve hours, and the price falls throughout.
    scenario = make_scenario(
        time={"hours": 12},
        grid={"import_price": [0.4 - 0.02 * hour for hour in range(12)]},
        station=yard(),
        fleet={"max_charge_kw": 4},
        sessions=[visit("a", 0, 20, 12), visit("b", 0, 20, 12)],
        forecast={"risk": 1},
        dispatch={"window_hours": 4},
    )
    assert run(scenario, strategy).summary["ev_unmet_kwh"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("limit_kw", "power_kw"), [(100, [10, 0, 0, 10, 10, 10]), (8, [8, 2, 0, 8, 8, 8])]
)
def test_rolling_lets_no_car_pause_while_another_waits(make_scenario, limit_kw, power_kw):
    # Nobody waits for b at first, so it holds out for the cheap hours, and c still finds time.
    needs_kwh = 3 * min(limit_kw, 10) - 10
    scenario = make_scenario(
        time={"hours": 6},
        grid={"import_price": [0.4, 0.3, 0.3, 0.2, 0.1, 0.1], "max_import_kw": limit_kw},
        station=yard(),
        sessions=[visit("a", 0, 10, 6), visit("b", 0, 10, 6), visit("c", 3, needs_kwh, 6)],
    )
    results = run(scenario, "rolling")
    assert list(results.steps.ev_kw) == pytest.approx(power_kw, abs=1e-2)
    assert results.summary["failures"] == []


def test_the_search_sheds_no_load_to_free_a_point_sooner(make_scenario, monkeypatch):
    # a must keep the point to supply the island. Of the 25 kWh in all, only 20 can be cheap.
    monkeypatch.setattr(search, "EXACT_SESSIONS", 0)
    scenario = make_scenario(
        time={"hours": 8},
        grid={"import_price": [0.1] * 2 + [0.3] * 6},
        station=yard(),
        load=[{"power_kw": [0, 0, 5, 5, 0, 0, 0, 0]}],
        outage=[{"start": "2025-01-06 02:00", "hours": 2, "announced": True}],
        fleet={"forms_grid": True},
        sessions=[
            visit("a", 0, 5, 8, max_discharge_kw=10),
            visit("b", 0, 10, 8, max_discharge_kw=0),
        ],
    )
    summary = run(scenario, "optimal").summary
    assert summary["failures"] == []
    bound = summary["cost_total"] * (1 - summary["solver_gap"])
    assert bound == pytest.approx(20 * 0.1 + 5 * 0.3, abs=1e-3)
