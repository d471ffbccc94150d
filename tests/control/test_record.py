"""With generated fleets, `rolling` begins with what the week before has shown it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mosaik_ev import run
from mosaik_ev.control.forecasts.record import Record
from mosaik_ev.scenario.loading import vary

EVENINGS = {
    "home": {"departure_hour": 22, "stay_home_share": 0},
    "visits": {"pattern": "visits", "stay_hours": 4},
}


@pytest.mark.parametrize(
    ("pattern", "keys"),
    [
        ("home", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("visits", {}),
                ("home", {"time.cyclic": True, "time.hours": 24, "forecast.risk": 1}),
                ("home", {"forecast.arrivals": "none"}),
                ("home", {"forecast.arrivals": "timetable"}),
                ("visits", {"forecast.arrivals": "recent", "forecast.risk": 1}),
            ]
        ),
    ],
)
def test_the_first_evening_is_kept_free_for_those_who_come_every_day(make_scenario, pattern, keys):
    """Two cars need the whole connection in the cheap hours, so the parked one charges before."""
    habits = {"vehicles": 2, "arrival_hour": 18, "distance_km": 60} | EVENINGS[pattern]
    cars = {"kwh_per_km": 0.2, "charge_efficiency": 1, "generate": habits}
    prices = {"default": 0.3, "periods": [{"start": "18:00", "end": "22:00", "value": 0.1}]}
    # A car that arrives in the horizon would itself warn of more to come. A cycle has no other.
    parked = {"energy_kwh": 12} if "time.cyclic" in keys else {"arrival": -2, "energy_kwh": 14.4}
    scenario = make_scenario(
        time={"start": "2025-01-08 12:00", "hours": 11},
        grid={"import_price": prices, "max_import_kw": 6},
        sessions=[{"departure": 10} | parked],
        fleet=[{}, cars],
    )
    scenario = vary(scenario, keys)
    results = run(scenario, "rolling", recheck=False)
    assert_allclose(results.steps.ev_kw[:11], [6, 6, 0, 0, 0, 0, 6, 6, 6, 6, 0], atol=0.01)
    if not keys:
        unwarned = run(vary(scenario, {"dispatch.run_in": False}), "rolling", recheck=False)
        assert unwarned.summary["ev_energy_kwh"] == pytest.approx(24, abs=0.01)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("pattern", ["home", "visits"])
def test_the_record_holds_the_earlier_dates_and_nothing_later(make_scenario, pattern, cyclic):
    fleet = {"generate": {"vehicles": 10, "pattern": pattern}}
    time = {"start": "2025-01-15 00:00", "hours": 24, "cyclic": cyclic}
    record = Record.of(make_scenario(time=time, fleet=fleet))
    longer = make_scenario(time={"start": "2025-01-01 00:00", "hours": 24 * 21}, fleet=fleet)
    arrival_h = longer.fleet.sessions.arrival_h - 24 * 14
    seen_h = record.scenario.fleet.sessions.arrival_h[record.is_earlier]
    assert_allclose(
        np.sort(seen_h[seen_h > -168]), np.sort(arrival_h[(arrival_h > -168) & (arrival_h < 0)])
    )


def test_a_log_beside_a_generated_fleet_is_not_taken_to_cover_its_week(make_scenario):
    scenario = make_scenario(sessions=[{}], fleet=[{}, {"generate": {"vehicles": 2}}])
    assert list(Record.of(scenario).from_h[[0, -1]]) == [0, -168]
