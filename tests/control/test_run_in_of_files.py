"""A horizon that cuts the nights of a log or a timetable shows what a longer run shows.

Ten cars come home at 16:00, 16:30 and so on until 20:30, need 11 kWh at 11 kW, and leave at 07:00.
"""

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mosaik_ev import InputError, run
from mosaik_ev.studies.hosting import hosting
from mosaik_ev.studies.pareto import pareto

PRICES = {"default": 0.3, "periods": [{"start": "02:00", "end": "03:00", "value": 0.1}]}
HOME_H = 16 + np.arange(10) / 2
DAYS = range(-4, 4)
FILES = ["log", "timetable"]


@pytest.fixture
def street(make_scenario):
    def make(kind, cars=10, name="car {}", fleet=(), grid=(), start=0, hours=24, on=DAYS, **tables):
        days = [
            (name.format(car), 24 * day - start, HOME_H[car]) for day in on for car in range(cars)
        ]
        if kind == "log":
            rows = [
                {"vehicle": car, "arrival": day + home, "departure": day + 31, "energy_kwh": 11}
                for car, day, home in days
            ]
            source = {"sessions": rows, "fleet": {"max_charge_kw": 11, **dict(fleet)}}
        else:
            rows = [
                {"vehicle": car, "departure": day + 7, "arrival": day + home, "trip_kwh": 11}
                for car, day, home in days
            ]
            bus = {"capacity_kwh": 30, "max_charge_kw": 11, "soc_target": 1.0}
            source = {"trips": rows, "fleet": bus | dict(fleet)}
        time = {"start": f"2025-01-15 {start:02}:00", "hours": hours, "step_minutes": 30}
        grid = {"import_price": PRICES, **dict(grid)}
        return make_scenario(time=time, grid=grid, **source, **tables)

    return make


def power_kw(scenario, strategy):
    results = run(scenario, strategy, recheck=False)
    assert results.summary["ev_unmet_kwh"] == pytest.approx(0, abs=1e-3)
    return results.steps.ev_kw.to_numpy()


@pytest.mark.parametrize("kind", FILES)
def test_cars_that_filled_up_last_evening_draw_nothing_at_midnight(street, kind):
    expected_kw = np.r_[np.zeros(32), 11, np.full(9, 22), 11, np.zeros(5)]
    assert_allclose(power_kw(street(kind), "uncontrolled"), expected_kw, atol=1e-6)


@pytest.mark.parametrize("kind", FILES)
def test_all_cars_wait_for_the_cheap_hour_and_break_the_limit_in_it(street, kind):
    results = run(street(kind, grid={"max_import_kw": 80}), "cheapest", recheck=False)
    assert_allclose(results.steps.ev_kw, np.r_[np.zeros(4), 110, 110, np.zeros(42)], atol=0.01)
    assert not results.passed


@pytest.mark.parametrize("kind", FILES)
def test_even_charging_continues_through_midnight(street, kind):
    night_kw = power_kw(street(kind), "even")[:14]
    assert_allclose(night_kw, (11 / (31 - HOME_H)).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fleet"), [("log", {}), ("timetable", {}), ("timetable", {"soc_target": 0.8})]
)
def test_the_least_peak_spreads_a_whole_nights_energy_over_the_night(street, kind, fleet):
    scenario = street(kind, fleet=fleet, dispatch={"objective": "peak"})
    assert power_kw(scenario, "optimal").max() == pytest.approx(110 / 15, rel=0.01)


@pytest.mark.parametrize("strategy", ["uncontrolled", "earliest_deadline"])
@pytest.mark.parametrize("kind", FILES)
def test_a_full_station_is_still_working_off_the_evenings_queue(street, kind, strategy):
    yard = {"station": [{"name": "yard", "max_kw": 10}], "fleet": {"station": "yard"}}
    # From 16:00, 110 kWh at 10 kW take until 03:00.
    expected_kw = np.r_[np.full(6, 10), np.zeros(26), np.full(16, 10)]
    assert_allclose(power_kw(street(kind, **yard), strategy), expected_kw, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(("start", "hours", "nights"), [(0, 36, 2), (1, 8, 1), (12, 12, 0)])
def test_any_part_of_the_week_holds_the_cheap_hours_that_lie_in_it(
    street, kind, start, hours, nights
):
    scenario = street(kind, start=start, hours=hours)
    summary = run(scenario, "optimal", recheck=False).summary
    assert summary["ev_energy_kwh"] == pytest.approx(110 * nights, abs=0.01)
    assert summary["cost_total"] == pytest.approx(11 * nights, abs=0.01)


def test_cars_that_still_queue_at_the_end_but_are_served_by_morning_are_not_short(street):
    yard = {"station": [{"name": "yard", "points": 1, "swap_minutes": 15}]}
    scenario = street("log", fleet={"station": "yard"}, **yard)
    # Each takes 75 minutes, so the last has finished at 04:15.
    assert power_kw(scenario, "uncontrolled").sum() / 2 == pytest.approx(110)


@pytest.mark.parametrize("kind", FILES)
def test_a_runs_own_schedule_gives_the_same_figures(street, kind, tmp_path):
    scenario = street(kind)
    first = run(scenario, "even", out=tmp_path / "run", report=False, recheck=False)
    again = run(scenario, schedule=tmp_path / "run", recheck=False)
    assert again.passed
    assert_allclose(again.steps.ev_kw, first.steps.ev_kw, atol=1e-3)


def test_a_run_that_leaves_the_night_until_after_its_end_says_so(street):
    evening, day = (run(street("log", start=h, hours=24 - h), "cheapest") for h in (12, 0))
    assert "Much of the charging may wait" in evening.summary["warnings"][0]
    assert day.summary["warnings"] == []


def test_a_log_of_one_evening_must_charge_its_share_and_is_warned_of(street):
    summary = run(street("log", on=[0]), "cheapest", recheck=False).summary
    assert summary["ev_energy_kwh"] == pytest.approx((11 * (24 - HOME_H) / (31 - HOME_H)).sum())
    assert "ends during 10 sessions" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("on", "repeats"),
    [([0], ["first", "last"]), ([0, 1], ["first"]), ([-1, 0], ["last"]), ([-1, 0, 1], [])],
)
def test_a_timetable_that_lacks_the_days_around_has_a_whole_nights_peak(street, on, repeats):
    results = run(street("timetable", on=on), "cheapest", recheck=False)
    assert_allclose(results.steps.ev_kw, np.r_[np.zeros(4), 110, 110, np.zeros(42)], atol=0.01)
    assert results.lasts
    warned = " ".join(results.summary["warnings"])
    assert [day for day in ("first", "last") if f"its {day} day" in warned] == repeats
    assert bool(warned) == bool(repeats)


@pytest.mark.parametrize(
    "keys",
    [
        {"fleet": {"soc_initial": 1}},
        {"dispatch": {"run_in": False}},
        {"hours": 48},
        {"start": 12, "hours": 12},
    ],
    ids=str,
)
def test_a_timetable_is_not_repeated_where_it_says_enough_or_no_night_is_cut(street, keys):
    results = run(street("timetable", on=[0], **keys), "optimal", recheck=False)
    assert results.summary["ev_energy_kwh"] == pytest.approx(110)
    assert "repeats" not in " ".join(results.summary["warnings"])


@pytest.fixture
def buses(make_scenario):
    """Four buses drive 150 kWh from 06:00 to 18:00, so their night needs 50 kW."""

    def make(limit_kw, others=(), days=(0,), start="2025-01-15 00:00", hours=24, shift_h=0):
        service = [(f"bus {n}", 6, 18, 150) for n in range(4)] + list(others)
        trips = [
            {
                "vehicle": name,
                "departure": 24 * day + leaves_h - shift_h,
                "arrival": 24 * day + back_h - shift_h,
                "trip_kwh": kwh,
            }
            for day in days
            for name, leaves_h, back_h, kwh in service
        ]
        return make_scenario(
            time={"start": start, "hours": hours},
            trips=trips,
            fleet={"capacity_kwh": 300, "max_charge_kw": 100, "soc_min": 0.1},
            grid={"max_import_kw": limit_kw, "import_price": PRICES},
        )

    return make


@pytest.mark.parametrize(
    ("keys", "driven_kwh"),
    [
        ({"others": [("night", 24.5, 29, 100)]}, 600),
        ({"others": [("night", 22, 28, 100)]}, 700),
        ({"others": [("night", 22, 28, 100)], "days": DAYS}, 700),
        ({"start": "2025-01-15 05:00", "shift_h": 5}, 600),
    ],
    ids=str,
)
def test_a_depot_with_enough_power_recharges_just_its_driving(buses, keys, driven_kwh):
    results = run(buses(52, **keys), "optimal")
    assert results.summary["ev_energy_kwh"] == pytest.approx(driven_kwh, abs=0.01)
    assert results.lasts


@pytest.mark.parametrize(
    ("service", "start_h", "needed_kw"),
    [
        ([("late", 4, 23, 240), ("early", 5, 14, 200)], 0, 240 / 5),
        ([("night", 23, 28, 100), ("split", 5, 10, 120), ("split", 15, 22, 120)], 12, 240 / 12),
    ],
)
def test_another_bus_cannot_make_up_for_one_that_is_parked_too_briefly(
    make_scenario, service, start_h, needed_kw
):
    trips = [
        {"vehicle": name, "departure": day + leaves_h, "arrival": day + back_h, "trip_kwh": kwh}
        for day in (-start_h, 24 - start_h)
        for name, leaves_h, back_h, kwh in service
    ]
    scenario = make_scenario(
        time={"start": f"2025-01-15 {start_h:02}:00", "hours": 24},
        trips=trips,
        fleet={"capacity_kwh": 300, "max_charge_kw": 100, "soc_min": 0.1},
        grid={"max_import_kw": 0.95 * needed_kw, "import_price": PRICES},
    )
    assert run(scenario, "optimal").lasts is False


def test_a_depot_with_too_little_power_does_not_last_on_a_day_of_23_hours(buses):
    assert run(buses(45, days=DAYS, start="2025-03-30 00:00", hours=23), "optimal").lasts is False


def test_a_timetable_from_noon_is_not_repeated(buses):
    scenario = buses(52, days=(0, 1), start="2025-01-15 12:00", shift_h=12)
    assert not any(note.warning for note in scenario.source.notes)


def test_a_timetable_in_which_most_buses_have_no_next_trip_is_warned_of(buses):
    notes = buses(52, others=[("tomorrow", 30, 40, 10)]).source.notes
    assert any("most vehicles do not leave again" in note.text for note in notes)


def test_a_timetable_shows_whether_it_lasts_only_on_whole_days(street):
    """Fifteen hours at 7 kW give 105 of a night's 110 kWh."""
    keys = {"grid": {"max_import_kw": 7}, "fleet": {"soc_target": None}}
    assert run(street("timetable", **keys), "optimal").lasts is False
    assert not run(street("timetable", hours=36, **keys), "optimal").lasts
    with pytest.raises(InputError, match="not whole days"):
        hosting(street("timetable", hours=36, **keys), strategies=["optimal"])


@pytest.mark.slow
@pytest.mark.parametrize(("per_kw", "peak_kw"), [(0.19, 110), (0.21, 110 / 15)])
def test_a_demand_charge_is_weighed_against_one_nights_saving(street, per_kw, peak_kw):
    """A kW more moves one kWh into the cheap hour, which saves 0.2."""
    scenario = street("log", grid={"demand_charge_per_kw": per_kw})
    assert power_kw(scenario, "optimal").max() == pytest.approx(peak_kw, rel=0.01)


def test_the_capacity_for_a_log_of_one_evening_is_refused(street):
    with pytest.raises(InputError, match="ends during most sessions"):
        hosting(street("log", on=[0], grid={"max_import_kw": 40}))


def test_a_front_of_several_days_from_midnight_is_refused(street):
    with pytest.raises(InputError, match="must share a start"):
        pareto(street("log", hours=72), objectives=["cost", "peak"])


def test_metered_sessions_under_one_name_each_begin_with_their_own_energy(street):
    night_kw = power_kw(street("log", name="guest"), "even")[:14]
    assert_allclose(night_kw, (11 / (31 - HOME_H)).sum())


@pytest.mark.parametrize(("cars", "run_in"), [(2, True), (10, False)])
def test_a_few_sessions_or_no_run_in_leave_the_share_that_matches_the_time(street, cars, run_in):
    morning_kw = power_kw(street("log", cars, dispatch={"run_in": run_in}), "uncontrolled")[:14]
    assert morning_kw.sum() / 2 == pytest.approx((11 * 7 / (31 - HOME_H[:cars])).sum())


def test_a_bus_that_never_leaves_again_is_charged_for_one_day_only(make_scenario):
    trips = [
        {"vehicle": "bus", "departure": day + 7, "arrival": day + 22, "trip_kwh": 11}
        for day in (-48, -24, 0)
    ]
    scenario = make_scenario(
        time={"start": "2025-01-15 00:00", "hours": 24},
        grid={"import_price": PRICES},
        trips=trips,
        fleet={"capacity_kwh": 30, "max_charge_kw": 11},
    )
    assert_allclose(power_kw(scenario, "optimal"), 11.0 * (np.arange(24) == 2), atol=0.01)


def test_a_bus_with_soc_initial_keeps_it_beside_one_that_has_a_run_in(make_scenario):
    trips = [
        {"vehicle": bus, "departure": day + 7, "arrival": day + 18, "trip_kwh": 11} | own
        for bus, own in (("given", {"soc_initial": 1}), ("open", {"soc_initial": ""}))
        for day in (-48, -24, 0, 24)
    ]
    scenario = make_scenario(
        time={"start": "2025-01-15 00:00", "hours": 24},
        grid={"import_price": PRICES},
        trips=trips,
        fleet={"capacity_kwh": 30, "max_charge_kw": 11, "soc_target": 1.0},
    )
    first = run(scenario, "even", recheck=False).schedule.groupby("vehicle").power_kw.first()
    assert first.to_dict() == pytest.approx({"given": 0, "open": 11 / 13})


@pytest.mark.parametrize("kind", FILES)
def test_an_episode_from_midnight_is_refused_with_an_hour_at_which_all_are_away(street, kind):
    with pytest.raises(InputError, match=r"few are parked, such as at (0[7-9]|1[0-6]):00"):
        gymnasium.make("mosaik_ev.env:Charging-v0", scenario=street(kind))
