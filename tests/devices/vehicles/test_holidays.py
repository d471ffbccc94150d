"""A public holiday is a Sunday to generated fleets, in the horizon and in the days around it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mosaik_ev.control.forecasts.record import Record
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.scenario.days_around import days_around

OFFICE = {"vehicles": 20, "pattern": "workplace"}
VANS = {"vehicles": 20, "pattern": "depot", "days": "mon-fri"}
VISITS = VANS | {"pattern": "visits", "arrival_hour": 8, "stay_hours": 6}
GOOD_FRIDAY, TUESDAY = "2025-04-18", "2025-04-22"  # Easter Monday lies between them


def days_kw(make_scenario, tables, start, days, **time):
    fleet = make_scenario(tables, time={"start": start, "hours": 24 * days} | time).fleet
    return fleet.total_kw(uncontrolled(fleet).power_kw).reshape(days, 24)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize(
    ("days", "country", "driven"),
    [
        ("mon-fri", "DE", [1, 0, 0, 0, 0, 1, 1]),
        ("mon-fri", "IT", [1, 1, 0, 0, 0, 1, 1]),
        ("mon-fri", "none", [1, 1, 0, 0, 1, 1, 1]),
        ("weekend", "DE", [0, 1, 1, 1, 1, 0, 0]),
    ],
)
def test_a_fleet_drives_on_a_holiday_only_if_it_does_on_sundays(
    make_scenario, days, country, driven, cyclic
):
    tables = {"fleet": {"generate": OFFICE | {"days": days}}}
    power_kw = days_kw(make_scenario, tables, "2025-04-17", 7, country=country, cyclic=cyclic)
    assert list(power_kw.any(axis=1)) == driven


def test_a_cycle_of_one_holiday_has_no_commuters_and_a_note_says_why(make_scenario):
    time = {"start": GOOD_FRIDAY, "hours": 24, "cyclic": True}
    scenario = make_scenario(time=time, fleet={"generate": OFFICE})
    assert not len(scenario.fleet.sessions)
    assert any(f"Sundays: {GOOD_FRIDAY}" in note.text for note in scenario.source.notes)


@pytest.mark.parametrize(("generate", "days"), [({"vehicles": 20}, slice(None)), (VISITS, [0, 5])])
def test_holidays_leave_the_draws_of_other_days_and_of_daily_drivers_alone(
    make_scenario, generate, days
):
    german_kw, plain_kw = (
        days_kw(make_scenario, {"fleet": {"generate": generate}}, "2025-04-17", 6, country=country)
        for country in ("DE", "none")
    )
    assert german_kw[days].any()
    assert_allclose(german_kw[days], plain_kw[days])


@pytest.mark.parametrize("start", ["2025-04-17 12:00", "2025-04-21 12:00", f"{TUESDAY} 00:00"])
@pytest.mark.parametrize(
    "tables",
    [
        {"fleet": {"generate": OFFICE}},
        {"fleet": {"generate": VANS}},
        {  # The station is too weak to refill a day's driving, until the holidays.
            "fleet": {"generate": VANS | {"distance_km": 50}, "station": "yard"},
            "station": [{"name": "yard", "max_kw": 12}],
        },
    ],
)
def test_a_day_around_easter_is_the_same_alone_as_in_a_longer_horizon(make_scenario, tables, start):
    earlier = pd.Timestamp("2025-04-13" + start[10:])
    longer_kw = days_kw(make_scenario, tables, str(earlier), 12)
    alone_kw = days_kw(make_scenario, tables, start, 1)
    assert_allclose(alone_kw[0], longer_kw[(pd.Timestamp(start) - earlier).days], atol=1e-6)


@pytest.mark.parametrize(
    ("start", "before", "after"), [("04-17 22:00", 1, 4), ("04-22 00:00", 5, 1)]
)
def test_the_run_in_spans_the_holidays_for_which_vans_stay_parked(
    make_scenario, start, before, after
):
    # They are parked from Thursday 18:00 until Tuesday 06:00.
    vans = VANS | {"arrival_hour": 18, "departure_hour": 6}
    scenario = make_scenario(time={"start": f"2025-{start}", "hours": 24}, fleet={"generate": vans})
    assert days_around(scenario) == (before, after)


def test_what_a_weak_station_left_uncharged_on_thursday_is_missing_after_easter(make_scenario):
    # One car needs 10 kWh a day, and got 8 hours of 1 kW.
    commute = {"vehicles": 1, "arrival_hour": 8, "departure_hour": 16, "distance_km": 50}
    keys = {"station": "yard", "kwh_per_km": 0.2, "charge_efficiency": 1}
    tables = {"fleet": {"generate": OFFICE | commute} | keys}
    weak_kwh, strong_kwh = (
        make_scenario(
            tables, time={"start": TUESDAY, "hours": 24}, station=[{"name": "yard", "max_kw": kw}]
        ).fleet.sessions.start_kwh
        for kw in (1, 11)
    )
    assert_allclose(strong_kwh - weak_kwh, 2)


def test_the_week_that_a_forecast_remembers_had_its_holidays(make_scenario):
    record = Record.of(make_scenario(time={"start": TUESDAY}, fleet={"generate": OFFICE}))
    arrival_h = record.scenario.fleet.sessions.arrival_h[record.is_earlier]
    assert list(np.unique(arrival_h // 24)) == [-7, -6, -5]  # Tuesday to Thursday
