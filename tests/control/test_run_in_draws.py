"""The run-in and the horizon agree on each session's random choices and on its controller."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mosaik_ev import run
from mosaik_ev.control.closed_loop import closed_loop
from mosaik_ev.control.run_in import run_in_dispatcher
from mosaik_ev.scenario.loading import fleet_on

START = pd.Timestamp("2025-01-15")
BY_DAY = {"daytime_parked_share": 0.88}
LONG_VISITS = {"pattern": "visits", "stay_hours": {"min": 24, "max": 96}, "stay_home_share": 0.7}


class Late:
    def decide(self, seen):
        return seen.urgent_kw


class Shares:
    """Shares 6 kW among all the vehicles that it sees."""

    def decide(self, seen):
        wanted_kw = np.minimum(seen.needed_kwh / seen.step_hours, seen.max_charge_kw)
        return np.maximum(seen.urgent_kw, wanted_kw * min(1, 6 / max(wanted_kw.sum(), 1e-9)))


@pytest.fixture
def cars(make_scenario):
    def make(generate, days_before=0, days=1, seed=0, **fleet):
        start = f"{START - pd.Timedelta(days=days_before):%Y-%m-%d %H:%M}"
        return make_scenario(
            seed=seed,
            time={"start": start, "hours": 24 * days},
            fleet={"generate": {"vehicles": 30} | generate, **fleet},
            dispatch={"run_in": days == 1},
        )

    return make


def power_kw(scenario, strategy, steps=24):
    dispatcher = run_in_dispatcher(scenario, strategy)
    outcomes = islice(closed_loop(dispatcher, dispatcher.plant.initial), steps)
    return np.array([each.devices.vehicles.delivery.power_kw.sum() for _, each in outcomes])


def day_and_middle_kw(cars, strategy, generate, **fleet):
    middle_kw = power_kw(cars(generate, 7, 14, **fleet), strategy, 8 * 24)[-24:]
    return power_kw(cars(generate, **fleet), strategy), middle_kw


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "generate"),
    [
        (Late, BY_DAY),
        (Shares, BY_DAY),
        (Late, LONG_VISITS | {"vehicles": 100}),
        (Shares, {"pattern": "visits", "stay_home_share": 0.5}),
    ],
)
def test_a_users_strategy_controls_every_session_of_the_earlier_days(cars, strategy, generate):
    assert_allclose(*day_and_middle_kw(cars, strategy, generate), atol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(8))
def test_a_lone_cars_second_session_in_a_step_waits_for_its_place(cars, seed):
    assert_allclose(*day_and_middle_kw(cars, Late, BY_DAY | {"vehicles": 1}, seed=seed), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("generate", [BY_DAY, LONG_VISITS])
def test_a_copy_sees_the_horizons_own_vehicles_once_in_each_step(cars, generate):
    scenario = cars(generate | {"vehicles": 8})

    class Watches(Late):
        def decide(self, seen):
            self.names = list(seen.vehicles)
            return super().decide(seen)

    watches = Watches()
    expected_kw = power_kw(scenario, watches)

    class Indexes:
        def __init__(self):
            self.steps, self.factor = list(range(24)), np.ones(len(watches.names))

        def decide(self, seen):
            assert (self.steps.pop(0), list(seen.vehicles)) == (seen.step, watches.names)
            return seen.urgent_kw * self.factor

    assert_allclose(power_kw(scenario, Indexes), expected_kw)


@pytest.mark.parametrize("charger", [{"charger": "on_off"}, {"min_power_kw": 4.1}])
def test_pulsed_chargers_keep_their_rhythm_through_both_ends(cars, charger):
    assert_allclose(*day_and_middle_kw(cars, "even", {}, **charger), atol=0.01)


def test_pulses_are_staggered_however_many_sessions_a_vehicle_has(cars):
    # With 29 sessions each, a stagger by the row would switch all twenty on together.
    depot = {"vehicles": 20, "pattern": "depot", "distance_km": 100}
    pulsed_kw = power_kw(cars(depot, days=28, charger="on_off"), "even", 72)
    # The mean of a night is 30 kW, or under three chargers.
    assert pulsed_kw.max() <= 6 * 11


def by_departure(sessions, earlier_h, values):
    keys = zip(sessions.vehicle, (sessions.departure_h - earlier_h).round(6), strict=True)
    return dict(zip(keys, values, strict=True))


@pytest.mark.parametrize("generate", [{}, BY_DAY, {"pattern": "visits"}])
def test_a_driver_declares_the_same_departure_in_any_horizon(cars, generate):
    day, longer = (
        cars(generate, *days, departure_error_hours=0.5).fleet.sessions for days in ((0, 1), (3, 9))
    )
    ends = day.departure_h < 24
    declared_h = by_departure(longer, 72, longer.declared_departure_h - 72)
    own_h = by_departure(day.select(np.flatnonzero(ends)), 0, day.declared_departure_h[ends])
    assert len(own_h) > 20
    assert own_h == pytest.approx({key: declared_h[key] for key in own_h})


def test_a_drivers_errors_on_one_day_are_normal_and_unrelated(cars):
    sessions = cars(BY_DAY | {"vehicles": 2000}, departure_error_hours=0.01).fleet.sessions
    is_long = sessions.departure_h - sessions.arrival_h > 0.1  # nobody declares before arriving
    error = (sessions.declared_departure_h - sessions.departure_h)[is_long] / 0.01
    assert stats.kstest(error, "norm").pvalue > 0.01
    assert abs(np.corrcoef(error[:-1], error[1:])[0, 1]) < 0.04


@pytest.mark.parametrize("pattern", ["home", "workplace"])
@pytest.mark.parametrize("charge_share", [0, 0.1, 0.7])
def test_the_same_drivers_must_plug_in_with_days_added_at_each_end(cars, pattern, charge_share):
    scenario = cars({"vehicles": 200, "pattern": pattern, "charge_share": charge_share})
    clock, day = scenario.clock, scenario.fleet.sessions
    longer = fleet_on(replace(clock, start=clock.time_of(-96), steps=24 * 8), scenario).sessions
    longer = longer.select(np.flatnonzero((longer.departure_h > 96) & (longer.arrival_h < 120)))
    assert len(day) > 15
    assert list(longer.vehicle) == list(day.vehicle)
    assert_allclose(longer.arrival_h - 96, day.arrival_h)


@pytest.mark.parametrize("pattern", ["home", "visits"])
@pytest.mark.parametrize("strategy", ["even", pytest.param(Late, marks=pytest.mark.slow)])
def test_wrongly_declared_departures_cause_no_peak_at_the_ends(cars, strategy, pattern):
    generate = {"vehicles": 150, "pattern": pattern}
    day_kw, middle_kw = day_and_middle_kw(cars, strategy, generate, departure_error_hours=2)
    assert_allclose(day_kw, middle_kw, atol=0.002 * middle_kw.max())


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["even", Late])
def test_only_drivers_who_have_left_early_are_short(cars, strategy):
    scenario = cars({"vehicles": 60}, departure_error_hours=2)
    sessions = scenario.fleet.sessions
    has_left_early = sessions.departure_h < sessions.declared_departure_h.clip(max=24)
    is_short = run(scenario, strategy, recheck=False).sessions.unmet_kwh.to_numpy() > 0.01
    assert is_short.any()
    assert not (is_short & ~has_left_early).any()


def test_pulses_are_staggered_in_a_file_that_is_sorted_by_vehicle(make_scenario):
    nights = [
        {"vehicle": f"car{car}", "arrival": 24 * day, "departure": 24 * day + 12}
        | {"capacity_kwh": 100, "soc_arrival": 0.5, "soc_target": 0.7}
        for car in range(12)
        for day in range(29)
    ]
    scenario = make_scenario(time={"hours": 24}, sessions=nights, fleet={"charger": "on_off"})
    # Each needs two of its twelve hours at 10 kW, so two of the twelve run on average.
    assert run(scenario, "even", recheck=False).steps.ev_kw[:6].max() <= 4 * 10
