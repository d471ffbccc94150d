"""Fleets begin as their earlier days would have left them, and end without a burst of power."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.scenario.loading import vary
from mosaik_ev.world import run

NO_RUN_IN = {"dispatch.run_in": False}  # as at the end of a long horizon


def fleet_of(vehicles=30, keys=None, **generate):
    return {"fleet": {"generate": {"vehicles": vehicles, **generate}} | (keys or {})}


def at_station(*patterns, **station):
    fleets = [{"generate": {"vehicles": 10, "pattern": p}, "station": "yard"} for p in patterns]
    return {"fleet": fleets, "station": [{"name": "yard", **station}]}


def day_kw(make_scenario, tables, start, days_before):
    """The uncontrolled power of the day from `start`, in a horizon that begins earlier."""
    begins = pd.Timestamp(start) - pd.Timedelta(days=days_before)
    time = {"start": str(begins), "hours": 24 * (days_before + 1)}
    fleet = make_scenario(tables, time=time).fleet
    return fleet.total_kw(uncontrolled(fleet).power_kw)[-24:]


FLEETS = {
    **{name: fleet_of(pattern=name) for name in ("home", "workplace", "depot", "visits")},
    "daytime parking": fleet_of(daytime_parked_share=0.5),
    "taper": fleet_of(keys={"taper_soc": 0.6}),
    "tapering visits": fleet_of(keys={"taper_soc": 0.6}, pattern="visits", charge_share=0.7),
    "shared limit": at_station("depot", "visits", max_kw=32),
    "swapping": at_station("depot", points=3, swap_minutes=10),
    "dimming": fleet_of(pattern="depot")
    | {"dimming": {"floor_kw": 2, "windows": [["17:00", "23:00"]]}},
}


@pytest.mark.parametrize("start", ["2025-01-16 00:00", "2025-01-13 09:00", "2025-01-14 20:00"])
@pytest.mark.parametrize("name", FLEETS)
def test_a_day_is_the_same_with_or_without_days_before_it(make_scenario, name, start):
    cold_kw, warm_kw = (day_kw(make_scenario, FLEETS[name], start, days) for days in (0, 3))
    assert warm_kw.max() > 10
    # The days before follow a taper exactly, and a simulated step that crosses its knee does not.
    assert_allclose(cold_kw, warm_kw, atol=0.01 * warm_kw.max() if "taper" in name else 1e-6)


@pytest.mark.parametrize("charge_share", [0, 0.1, 0.5])
def test_drivers_who_skip_days_charge_a_days_driving_each_day(make_scenario, charge_share):
    tables = fleet_of(3000, pattern="depot", distance_km=50, charge_share=charge_share)
    fleet = make_scenario(tables, time={"start": "2025-01-06 12:00", "hours": 72}).fleet
    daily_kwh = fleet.total_kw(uncontrolled(fleet).power_kw).reshape(3, 24).sum(axis=1)
    assert_allclose(daily_kwh, 3000 * 50 * 0.18 / 0.95, rtol=0.1)


def test_a_timetable_without_soc_initial_has_charged_since_its_last_trip(make_scenario):
    # Back two hours early with 20 of 50 kWh, it has charged 20 since and lacks 10.
    trips = [{"departure": -5, "arrival": -2, "trip_kwh": 30}, {"departure": 3, "arrival": 4}]
    fleet = make_scenario(trips=trips).fleet
    assert_allclose(fleet.total_kw(uncontrolled(fleet).power_kw), [10, 0, 0, 0])


def test_an_aggregate_begins_at_its_target_less_the_driving_not_yet_made_up(make_scenario):
    # All ten are away for the last two hours of each day, and use 2 kW each meanwhile.
    away = [0] * 22 + [1] * 2
    aggregate = {"vehicles": 10, "parked_share": [1 - a for a in away]}
    aggregate["drain_kw"] = [2 * a for a in away]
    keys = {"capacity_kwh": 50, "max_charge_kw": 3, "soc_target": 0.9, "charge_efficiency": 1}
    fleet = make_scenario(time={"hours": 24}, fleet={"aggregate": aggregate} | keys).fleet
    assert_allclose(fleet.sessions.start_kwh, 450 - 40)
    assert_allclose(fleet.total_kw(uncontrolled(fleet).power_kw), [30, 10] + [0] * 22)


def test_a_late_arrival_need_not_be_full_by_midnight(make_scenario):
    # It is home from 23:00 to 07:00 and needs 8 kWh, so 1 kWh falls before midnight.
    keys = {"charge_efficiency": 1, "kwh_per_km": 0.2}
    hours = {"arrival_hour": 23, "departure_hour": 7}
    tables = fleet_of(1, keys, pattern="depot", distance_km=40, **hours)
    scenario = make_scenario(tables, time={"hours": 24}, grid={"import_price": 0.3})
    assert_allclose(
        run(vary(scenario, NO_RUN_IN), "optimal").steps.ev_kw, [0] * 23 + [1], atol=1e-5
    )


@pytest.mark.parametrize("strategy", ["optimal", "cheapest"])
@pytest.mark.parametrize("pattern", ["depot", "visits"])
def test_equal_prices_do_not_gather_the_last_evenings_charging_at_the_end(
    make_scenario, pattern, strategy
):
    # Each is parked from 18:00 to 06:00 and needs 8 kWh. The half before midnight takes two steps.
    keys = {"charge_efficiency": 1, "kwh_per_km": 0.2, "max_charge_kw": 8}
    tables = fleet_of(3, keys, pattern=pattern, distance_km=40, arrival_hour=18, departure_hour=6)
    time = {"hours": 24, "step_minutes": 15}
    scenario = make_scenario(tables, time=time, grid={"import_price": 0.3})
    power_kw = run(vary(scenario, NO_RUN_IN), strategy).steps.ev_kw
    assert_allclose(power_kw, [0] * 72 + [24] * 2 + [0] * 22, atol=1e-4)


def test_the_least_peak_from_midnight_is_near_that_of_a_longer_horizon(make_scenario):
    def peak_kw(hours):
        scenario = make_scenario(fleet_of(), time={"hours": hours}, dispatch={"objective": "peak"})
        return run(scenario, "optimal", recheck=False).summary["peak_import_kw"]

    assert peak_kw(24) <= 1.2 * peak_kw(60)
