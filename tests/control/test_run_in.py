"""A short horizon shows the same load as those hours of a longer run, under any strategy."""

import threading
from itertools import islice, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mosaik_ev import InputError, pareto, run
from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.run_in import run_in_dispatcher
from mosaik_ev.control.strategies.external import external
from mosaik_ev.core import sizes
from mosaik_ev.env import ChargingEnv
from mosaik_ev.scenario.days_around import days_around
from mosaik_ev.scenario.loading import vary

PRICES = {
    "default": 0.3,
    "periods": [
        {"start": "01:00", "end": "04:00", "value": 0.1},
        {"start": "22:00", "end": "01:00", "value": 0.2},
    ],
}
WARNING = "they begin as uncontrolled charging left them"


@pytest.fixture
def street(make_scenario):
    """Two cars need 12 kWh a night, from 18:00 to 06:00. The hour from 02:00 is the cheapest."""
    habits = {"vehicles": 2, "arrival_hour": 18, "departure_hour": 6}
    habits |= {"distance_km": 60, "stay_home_share": 0}
    cars = {"max_charge_kw": 12, "kwh_per_km": 0.2, "charge_efficiency": 1, "generate": habits}
    prices = [0.1 if hour == 2 else 0.2 if hour == 22 else 0.3 for hour in range(24)]
    time = {"start": "2025-01-08 00:00", "hours": 24}
    return make_scenario(time=time, grid={"import_price": prices}, fleet=[cars])


@pytest.mark.parametrize(
    ("strategy", "limit_kw", "expected"),
    [
        ("cheapest", None, {2: 24}),
        ("optimal", None, {2: 24}),
        ("optimal", 15, {2: 15, 22: 9}),
        ("even", None, dict.fromkeys([*range(6), *range(18, 24)], 2)),
    ],
)
def test_a_day_from_midnight_holds_one_whole_night(street, strategy, limit_kw, expected):
    results = run(vary(street, {"grid.max_import_kw": limit_kw}), strategy, recheck=False)
    assert_allclose(results.steps.ev_kw, [expected.get(hour, 0) for hour in range(24)], atol=0.01)
    assert_allclose(results.steps.ev_uncontrolled_kw, [24 * (h == 18) for h in range(24)])
    assert results.summary["stored_change_kwh"] == pytest.approx(0, abs=0.01)
    assert (results.passed, results.summary["given_up"]) == (True, [])


def test_a_night_that_the_connection_cannot_serve_fails_in_its_first_half_too(street):
    evening = {"time.start": "2025-01-08 12:00", "time.hours": 12, "grid.import_price": 0.3}
    results = run(vary(street, evening | {"grid.max_import_kw": 1}), "optimal", recheck=False)
    assert results.summary["failures"] == ["unmet_energy"]


WEEKDAYS = ["mon", "tue", "wed", "thu", "fri"]
PATTERNS = {
    "home": {},
    "weekday depot": {"pattern": "depot", "days": WEEKDAYS},
    "airport": {"pattern": "visits", "stay_hours": {"min": 24, "max": 96}, "stay_home_share": 0.7},
    "visits": {"pattern": "visits"},
    "night shift": {"pattern": "workplace", "arrival_hour": 21, "departure_hour": 6},
    "seldom driven": {"stay_home_share": 0.6},
    "seldom plugged in": {"charge_share": 0.4},
    "by day too": {"daytime_parked_share": 0.88},
}
MONDAY, SATURDAY = "2025-01-13 00:00", "2025-01-11 00:00"


def in_a_day_and_a_fortnight(make_scenario, generate, strategy, start, **cars):
    """Return the fleet's power in one day, and in that day of a run that has no run-in."""
    grid = {"import_price": PRICES, "max_import_kw": 30}

    def power_kw(first, hours, run_in):
        time = {"start": f"{first:%Y-%m-%d %H:%M}", "hours": hours}
        fleet = {"generate": {"vehicles": 12, **generate}, **cars}
        scenario = make_scenario(time=time, grid=grid, fleet=fleet, dispatch={"run_in": run_in})
        dispatcher = run_in_dispatcher(scenario, strategy)
        outcomes = islice(closed_loop(dispatcher, dispatcher.plant.initial), 8 * 24)
        return np.array([each.devices.vehicles.delivery.power_kw.sum() for _, each in outcomes])

    start = pd.Timestamp(start)
    return power_kw(start, 24, True), power_kw(start - pd.Timedelta(days=7), 14 * 24, False)[-24:]


class Late:
    def decide(self, seen):
        return seen.urgent_kw


def cases(strategies, quick, slow):
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(slow, pytest.mark.slow)
    every = product(PATTERNS, strategies, [MONDAY, SATURDAY])
    return [pytest.param(*case, marks=marks.get(case, pytest.mark.exhaustive)) for case in every]


@pytest.mark.parametrize(
    ("pattern", "strategy", "start"),
    cases(
        ["even", "off_peak", "cheapest", "least_laxity", "earliest_deadline", Late],
        quick=[("home", "off_peak", MONDAY), ("weekday depot", Late, MONDAY)],
        slow=[
            ("home", Late, SATURDAY),
            ("weekday depot", "cheapest", SATURDAY),
            ("weekday depot", "least_laxity", SATURDAY),
            ("airport", "even", MONDAY),
            ("visits", "off_peak", MONDAY),
            ("seldom driven", "even", MONDAY),
            ("by day too", "cheapest", SATURDAY),
        ],
    ),
)
def test_a_day_charges_as_in_the_middle_of_a_longer_run(make_scenario, pattern, strategy, start):
    day_kw, middle_kw = in_a_day_and_a_fortnight(make_scenario, PATTERNS[pattern], strategy, start)
    assert np.abs(day_kw - middle_kw).sum() <= 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("pattern", "strategy", "share"),
    [
        *((pattern, "optimal", 0.001) for pattern in ("home", "weekday depot", "airport")),
        ("weekday depot", "rolling", 0.07),
        ("visits", "rolling", 0.01),
    ],
)
def test_a_planned_monday_is_that_of_a_longer_run(make_scenario, pattern, strategy, share):
    # Without this wear, nights of equal price could swap their load.
    day_kw, middle_kw = in_a_day_and_a_fortnight(
        make_scenario, PATTERNS[pattern], strategy, MONDAY, wear_cost_per_kw2_hour=0.002
    )
    assert_allclose(day_kw[:12], middle_kw[:12], atol=0.001 * middle_kw.max())
    # In the evening, the longer run's `rolling` sees the night that follows.
    assert_allclose(day_kw, middle_kw, atol=share * middle_kw.max())


@pytest.fixture
def weekend(street):
    """The street's cars drive on weekdays, so they are parked from Friday until Monday 06:00."""
    return vary(street, {"time.start": MONDAY, "fleet.generate.days": WEEKDAYS})


@pytest.mark.parametrize(("strategy", "hour", "kw"), [(Late, 5, 24), ("even", 0, 24 / 60)])
def test_monday_morning_holds_what_the_weekend_left(weekend, strategy, hour, kw):
    assert run(weekend, strategy, recheck=False).steps.ev_kw[hour] == pytest.approx(kw, abs=0.01)


def test_a_strategy_that_counts_its_steps_begins_each_earlier_day_anew(weekend):
    class Counts:
        left = list(range(24))  # noqa: RUF012

        def decide(self, seen):
            assert self.left.pop(0) == seen.step
            return seen.urgent_kw

    assert run(weekend, Counts, recheck=False).steps.ev_kw[5] == pytest.approx(24, abs=0.01)


def test_a_very_long_parking_time_has_a_run_in_of_two_weeks_at_most(make_scenario):
    generate = {"vehicles": 400, "pattern": "visits", "stay_hours": 5000, "stay_home_share": 0.95}
    scenario = make_scenario(time={"start": MONDAY, "hours": 24}, fleet={"generate": generate})
    assert days_around(scenario) == (14, 14)


def test_a_run_in_beyond_the_size_limit_is_shortened_and_not_dropped(weekend, monkeypatch):
    # Five days have about 170 vehicle-steps, and three have 120. Friday is then out of reach.
    monkeypatch.setattr(sizes, "MAX_VEHICLE_STEPS", 130)
    assert days_around(weekend) == (3, 1)
    sessions = run_in_dispatcher(weekend, "cheapest").scenario.fleet.sessions
    # On Monday evening, the cars wait for 02:00 with the 48 kWh that they came home with.
    assert_allclose(sessions.target_kwh[sessions.departure_h > 24], 48, atol=1e-3)


def test_off_peak_delays_of_generated_cars_are_uniform_and_new_each_night(street):
    many = {"time.start": "2025-01-08 12:00", "time.hours": 48, "grid.import_price": 0.3}
    many |= {"fleet.generate.vehicles": 400, "dispatch.off_peak_spread_hours": 1}
    power_kw = run(vary(street, many), "off_peak", recheck=False).steps.ev_kw[[10, 34]]
    # With uniform starts, half of the first hour is used. The deviation is 69 kW.
    assert_allclose(power_kw, 400 * 12 / 2, atol=210)
    assert abs(power_kw.diff().iloc[1]) > 0.01


def test_rolling_leaves_a_cycles_night_for_its_cheapest_hour(street):
    results = run(vary(street, {"time.cyclic": True}), "rolling", recheck=False)
    assert_allclose(results.steps.ev_kw, [24 * (h == 2) for h in range(24)], atol=0.01)


def test_an_outside_controller_is_refused_on_a_cycle_from_midnight(street):
    cycle = vary(street, {"time.cyclic": True})
    with pytest.raises(InputError, match=r"cyclic horizon begins.*another simulator"):
        run_in_dispatcher(cycle, external(np.zeros(4)))
    for remedy in ({"time.start": "2025-01-08 12:00"}, {"dispatch.run_in": False}):
        assert run_in_dispatcher(vary(cycle, remedy), external(np.zeros(4))).name == "external"


def test_a_schedule_without_soc_is_told_how_its_vehicles_begin(street, tmp_path):
    run(street, "cheapest", out=tmp_path, report=False)
    pd.read_csv(tmp_path / "schedule.csv").drop(columns="soc").to_csv(tmp_path / "bare.csv")
    for name, warned in (("schedule.csv", False), ("bare.csv", True)):
        warnings = run(street, schedule=tmp_path / name, recheck=False).summary["warnings"]
        assert any(WARNING in text for text in warnings) == warned


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["optimal", Late])
def test_cars_on_the_road_at_the_ends_pass_and_replay(make_scenario, tmp_path, strategy):
    fleet = {"generate": {"vehicles": 20, "daytime_parked_share": 0.7}}
    time = {"start": "2025-01-14 12:00", "hours": 24}
    scenario = make_scenario(time=time, grid={"import_price": PRICES}, fleet=fleet)
    planned = run(scenario, strategy, out=tmp_path, report=False).summary
    replayed = run(scenario, schedule=tmp_path / "schedule.csv").summary
    for summary in (planned, replayed):
        assert summary["verdict"] == "pass"
        assert not any("drains" in text for text in summary["warnings"])
    assert replayed["stored_change_kwh"] == pytest.approx(planned["stored_change_kwh"], abs=0.01)


def test_the_written_schedule_validates_to_the_same_figures(street, tmp_path):
    planned = run(street, "cheapest", out=tmp_path, report=False).summary
    replayed = run(street, schedule=tmp_path / "schedule.csv").summary
    assert replayed["verdict"] == "pass"
    for key in ("cost_total", "stored_change_kwh", "peak_import_kw"):
        assert replayed[key] == pytest.approx(planned[key], abs=1e-3)


@pytest.mark.parametrize(
    ("strategy", "overrides", "warned"),
    [
        ("even", {"dispatch.run_in": False}, True),
        ("even", {}, False),
        ("uncontrolled", {"dispatch.run_in": False}, False),
        ("even", {"dispatch.run_in": False, "time.start": "2025-01-08 12:00"}, False),
        ("even", {"dispatch.run_in": False, "time.cyclic": True}, False),
    ],
)
def test_half_a_night_without_the_run_in_is_warned_of(street, strategy, overrides, warned):
    warnings = run(vary(street, overrides), strategy, recheck=False).summary["warnings"]
    assert any(WARNING in text for text in warnings) == warned


class AtTheLeastPrice:
    def decide(self, seen):
        is_cheapest = seen.import_price[0] <= seen.import_price.min()
        return np.maximum(seen.urgent_kw, is_cheapest * seen.needed_kwh / seen.step_hours)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize(("own", "hour"), [(Late, 5), (AtTheLeastPrice(), 2)])
def test_a_users_strategy_meets_the_whole_night_and_fails_on_it(street, own, hour, cyclic):
    results = run(vary(street, {"grid.max_import_kw": 20, "time.cyclic": cyclic}), own)
    assert_allclose(results.steps.ev_kw, [24 * (h == hour) for h in range(24)], atol=0.01)
    assert results.summary["failures"] == ["exchange"]
    assert not any(WARNING in text for text in results.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(("start", "hours"), [(0, 24), (3, 24), (22, 8)])
@pytest.mark.parametrize("of_fleet", [False, True])
def test_a_users_strategy_charges_as_in_a_longer_run(make_scenario, start, hours, of_fleet):
    code = "class Steady:\n def decide(self, seen):\n"
    code += "  return seen.needed_kwh / seen.hours_left.clip(seen.step_hours)\n"
    generate = {"vehicles": 20, "arrival_hour": {"min": 15, "max": 23}, "stay_home_share": 0}
    fleet = {"generate": generate | {"departure_hour": {"min": 5, "max": 9}}}
    fleet |= {"strategy": "own.py:Steady"} if of_fleet else {}

    def power_kw(**time):
        scenario = make_scenario(time=time, fleet=fleet, files={"own.py": code})
        return run(scenario, "uncontrolled" if of_fleet else "own.py:Steady").steps.ev_kw

    longer_kw = power_kw(start="2025-01-06 12:00", hours=120)[60 + start :][:hours]
    assert_allclose(power_kw(start=f"2025-01-09 {start:02}:00", hours=hours), longer_kw, atol=0.01)


CALLS = []


def test_the_run_in_leaves_no_trace_in_what_a_strategy_remembers(street):
    closed = []

    class Remembers:
        count, shared = 0, []

        def __init__(self):
            self.steps, self.by_time = [], dict.fromkeys(street.clock.times, 1.0)

        def decide(self, seen, default=[]):  # noqa: B006
            type(self).count += 1
            for memory in (self.steps, self.shared, closed, default, CALLS):
                memory.append(seen.step)
            return seen.urgent_kw * self.by_time[seen.time] * np.ones((24, 2))[seen.step]

    own = Remembers()
    assert run(street, own, recheck=False).steps.ev_kw[5] == pytest.approx(24, abs=0.01)
    for memory in (own.steps, own.shared, closed, Remembers.decide.__defaults__[0], CALLS):
        assert memory == list(range(24))
    assert Remembers.count == 24


def test_a_strategy_that_cannot_be_copied_is_refused_but_its_class_is_not(street):
    class Locked(Late):
        def __init__(self):
            self.lock = threading.Lock()

    with pytest.raises(InputError, match=r"cannot be copied.*Give its class"):
        run(street, Locked())
    assert run(street, Locked, recheck=False).steps.ev_kw.max() == pytest.approx(24, abs=0.01)


def test_an_outside_controller_is_refused_from_midnight_and_told_when_to_start(street):
    with pytest.raises(InputError, match=r"another simulator.*such as at 06:00"):
        run_in_dispatcher(street, external(np.zeros(4)))
    for remedy in ({"time.start": "2025-01-08 06:00"}, {"dispatch.run_in": False}):
        assert run_in_dispatcher(vary(street, remedy), external(np.zeros(4))).name == "external"


def homes(make_scenario, start, vehicles, seed=0):
    time = {"start": f"2025-01-14 {start}", "hours": 24, "timezone": "Europe/Berlin"}
    return make_scenario(time=time, seed=seed, fleet={"generate": {"vehicles": vehicles}})


def test_the_advised_start_is_by_day_and_needs_no_warning(make_scenario):
    # In this draw, all cars happen to come home after 20:00.
    with pytest.raises(InputError, match=r"such as at (09|1[0-4]):00") as refusal:
        run_in_dispatcher(homes(make_scenario, "00:00", 12), external(np.zeros(0)))
    advised = homes(make_scenario, str(refusal.value).split("such as at ")[1][:5], 12)
    assert not any(WARNING in text for text in run_in_dispatcher(advised, external([])).log.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("vehicles", "seed"), [(12, 0), (3, 0), (3, 1), (3, 2)])
def test_episodes_begin_by_the_fleets_pattern_and_not_by_one_draw(make_scenario, vehicles, seed):
    def first_hour(start):
        env = ChargingEnv(homes(make_scenario, start, vehicles, seed))
        return env.reset(seed=0)[0][env.fields["hour_of_day"]][0]

    # The cars leave at 07:12 and return at 17:36, with deviations of 2.1 and 3.4 hours.
    assert 9 <= first_hour("00:00") <= 14
    assert first_hour("12:00") == 12


def test_what_is_urgent_before_a_cycles_end_allows_for_the_departure_just_after_it(street):
    # From 05:30, half an hour of the night is left, which gives 6 of each car's 12 kWh.
    time = {"time.start": "2025-01-08 05:30", "time.step_minutes": 30, "time.cyclic": True}
    results = run(vary(street, time | {"grid.import_price": 0.3}), Late, recheck=False)
    assert_allclose(results.steps.ev_kw, [24, *[0] * 46, 24], atol=0.01)
    assert results.passed


def test_a_schedule_cannot_begin_full_and_leave_its_evening_for_later(street, tmp_path):
    run(street, "uncontrolled", out=tmp_path, report=False)
    table = pd.read_csv(tmp_path / "schedule.csv").assign(power_kw=0.0)
    table.to_csv(tmp_path / "idle.csv", index=False)
    assert run(street, schedule=tmp_path / "idle.csv").summary["failures"] == ["unmet_energy"]


@pytest.mark.parametrize("first_hour", [18, 2])
def test_an_episode_from_midnight_holds_the_whole_night_of_any_policy(street, first_hour):
    env = ChargingEnv(street)
    seen, is_over = env.reset(seed=0)[0], False
    while not is_over:
        is_due = seen[env.fields["hour_of_day"]] == first_hour
        seen, _, is_over, _, _ = env.step(np.full(2, float(is_due[0])))
    results = env.results()
    steps = results.steps.set_index(results.steps.time.dt.hour).sort_index()
    assert_allclose(steps.ev_kw, [24 * (h == first_hour) for h in range(24)], atol=0.01)
    assert results.passed
    assert results.summary["cost_total"] == pytest.approx(24 * {18: 0.3, 2: 0.1}[first_hour])


def test_half_a_night_is_refused_as_an_episode_and_as_a_front(street):
    morning = vary(street, {"time.hours": 8, "grid.import_price": 0.3})
    with pytest.raises(InputError, match="An episode cannot"):
        ChargingEnv(morning)
    with pytest.raises(InputError, match="must share a start"):
        pareto(morning, objectives=["cost", "peak"])


@pytest.mark.slow
def test_a_front_from_midnight_trades_the_whole_night(street):
    front = pareto(street, objectives=["cost", "peak"], points=2).tables["front"]
    ends = front[["cost_total", "peak_import_kw"]].iloc[[0, -1]]
    # All 24 kWh in the cheapest hour, or 2 kW in each of the twelve.
    assert_allclose(ends, [[2.4, 24], [2 * (0.1 + 0.2 + 10 * 0.3), 2]], rtol=0.01)
