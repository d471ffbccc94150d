"""Generated fleets against their distributions and invariants, and generated profiles."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from mosaik_ev.core.distributions import Chance, Choice, Lognormal
from mosaik_ev.devices.renewables import Renewables
from mosaik_ev.devices.vehicles.charging import charging_to, stranded_kwh
from mosaik_ev.devices.vehicles.fleet_run import simulate, uncontrolled
from mosaik_ev.devices.vehicles.travel import USUAL_HABITS, Diary, draw_parking
from mosaik_ev.scenario.loading import vary

DAY = {"hours": 24}
MANY = 20_000


def follows(sample, distribution):
    return stats.kstest(sample, distribution.cdf).pvalue > 1e-3


def test_a_day_of_home_charging_follows_the_published_travel_model():
    diary = Diary(Chance(0, "homes"), MANY, [date(2025, 1, 6)])
    parking = draw_parking(USUAL_HABITS["home"], diary)
    leaving = np.flatnonzero(parking.distance_km > 0)
    assert len(leaving) / MANY == pytest.approx(0.86, abs=0.01)
    assert follows(parking.departure_h[leaving], stats.norm(7.2, 2.1))
    cap = (np.log(200) - 3.2) / 0.88
    assert follows(np.log(parking.distance_km[leaving]), stats.truncnorm(-np.inf, cap, 3.2, 0.88))
    # The 1% who would be back before their driving is done come later.
    assert stats.kstest(parking.arrival_h[leaving + 1], stats.norm(17.6, 3.4).cdf).statistic < 0.02


def test_a_repeating_day_drives_no_more_than_it_charges_by_the_ready_time(make_scenario):
    day = {"pattern": "depot", "arrival_hour": 18, "departure_hour": 6, "distance_km": 200}
    fleet = {"generate": day | {"vehicles": 1}, "max_charge_kw": 2, "ready_minutes": 120}
    fleet |= {"capacity_kwh": 200, "charge_efficiency": 1.0}
    sessions = make_scenario(time=DAY | {"cyclic": True}, fleet=[fleet]).fleet.sessions
    assert sessions.trip_kwh.sum() == pytest.approx(2 * (12 - 2))


def test_a_repeating_day_drives_no_more_than_a_tapering_charger_stores(make_scenario):
    day = {"pattern": "depot", "arrival_hour": 18, "departure_hour": 6, "distance_km": 200}
    fleet = {"generate": day | {"vehicles": 1, "reserve_km": 0}, "max_charge_kw": 2}
    fleet |= {"capacity_kwh": 200, "charge_efficiency": 1.0, "soc_min": 0}
    fleet |= {"taper_soc": 0.05, "taper_end_share": 0.0}
    sessions = make_scenario(time=DAY | {"cyclic": True}, fleet=[fleet]).fleet.sessions
    # From empty, 5 h reach the knee at 10 kWh. Then the other 190 kWh fill exponentially for 7 h.
    assert sessions.trip_kwh.sum() == pytest.approx(10 + 190 * (1 - np.exp(-2 * 7 / 190)))


@pytest.mark.parametrize("pattern", ["visits", "depot"])
def test_charging_before_the_horizon_ends_at_the_ready_time(make_scenario, pattern):
    def start_kwh(ready_minutes):
        day = {"pattern": pattern, "arrival_hour": 18, "departure_hour": 1, "distance_km": 200}
        fleet = {"generate": day | {"vehicles": 1}, "max_charge_kw": 2, "capacity_kwh": 50}
        fleet |= {"charge_efficiency": 1.0, "ready_minutes": ready_minutes}
        time = DAY | {"start": "2025-01-08 00:00"}
        return make_scenario(time=time, fleet=[fleet]).fleet.sessions.start_kwh[0]

    # Ready at 22:00 instead of 24:00, it has charged for 2 h less.
    assert start_kwh(60) - start_kwh(180) == pytest.approx(2 * 2)


def test_a_lognormal_given_by_its_moments_has_them():
    sample = Lognormal.of_moments(40, 25, 0, np.inf).quantile((np.arange(MANY) + 0.5) / MANY)
    assert (sample.mean(), sample.std()) == pytest.approx((40, 25), rel=0.005)


def test_a_choice_follows_its_weights():
    sample = Choice((3.7, 11, 22), (1, 0, 3)).quantile((np.arange(100) + 0.5) / 100)
    assert [(sample == value).sum() for value in (3.7, 11, 22)] == [25, 0, 75]


def test_visits_follow_their_distributions(make_scenario):
    generate = {
        "vehicles": MANY,
        "pattern": "visits",
        "charge_share": 0.2,
        "stay_hours": {"min": 4, "max": 12},
    }
    fleet = {"generate": generate, "departure_error_hours": 0.5, "soc_target": 0.9}
    fleet |= {"soc_arrival": {"min": 0, "max": 0.8}, "max_charge_kw": {"min": 2, "max": 3}}
    sessions = make_scenario(time=DAY | {"cyclic": True}, fleet=fleet).fleet.sessions
    sessions = sessions.select(np.flatnonzero(sessions.wraps_from < 0))
    assert len(sessions) / MANY == pytest.approx(0.2, abs=0.01)
    assert follows(sessions.departure_h - sessions.arrival_h, stats.uniform(4, 8))
    assert follows(sessions.start_kwh / 60, stats.uniform(0, 0.8))
    assert follows(sessions.max_charge_kw, stats.uniform(2, 1))
    assert follows(sessions.declared_departure_h - sessions.departure_h, stats.norm(0, 0.5))
    assert follows((sessions.arrival_h - 5.6) % 24 + 5.6, stats.norm(17.6, 3.4))


def test_daytime_half_hours_are_parked_with_their_chance(make_scenario):
    generate = {"vehicles": 2000, "departure_hour": 7, "arrival_hour": 19, "distance_km": 40}
    generate |= {"daytime_parked_share": 0.88, "stay_home_share": 0, "reserve_km": 32}
    fleet = {"generate": generate, "kwh_per_km": 0.2, "capacity_kwh": 50, "soc_min": 0.3}
    fleet = make_scenario(time=DAY | {"step_minutes": 30}, fleet=fleet).fleet
    parked = fleet.total_kw(fleet.slots.share) / 2000
    assert_allclose(parked[[13, 14, 37, 38]], [1, 0, 0, 1])
    assert parked[15:37].mean() == pytest.approx(0.88, abs=0.005)
    sessions = fleet.sessions
    assert sessions.trip_kwh.sum() == pytest.approx(2000 * 8)
    going_home = (sessions.trip_kwh > 0) & (sessions.arrival_h > 7)
    assert_allclose(sessions.target_kwh[going_home], 15 + 6.4 + 4)


def test_a_vehicle_can_park_at_another_bus_by_day(make_scenario):
    generate = {"vehicles": 30, "pattern": "depot", "daytime_buses": [20]}
    fleet = {"generate": generate, "bus": 5}
    sessions = make_scenario(time=DAY, grid={"network": "case33bw"}, fleet=fleet).fleet.sessions
    assert sessions.bus.tolist() == [5, 20, 5] * 30


def test_workplaces_are_empty_at_weekends(make_scenario):
    fleet = {"generate": {"vehicles": 50, "pattern": "workplace"}}
    fleet = make_scenario(time={"hours": 168}, fleet=fleet).fleet
    assert fleet.total_kw(fleet.slots.share)[12::24].round().tolist() == [50] * 5 + [0] * 2


def test_drivers_keep_to_the_wall_clock_when_it_changes(make_scenario):
    generate = {"vehicles": 1, "pattern": "depot", "departure_hour": 7, "arrival_hour": 18}
    time = {"start": "2025-03-29 00:00", "hours": 47}
    sessions = make_scenario(time=time, fleet={"generate": generate}).fleet.sessions
    assert_allclose(sessions.departure_h[:2], [7, 30])


def test_more_vehicles_days_or_fleets_leave_the_first_ones_as_they_were(make_scenario):
    fleet = {"generate": {"vehicles": 30, "daytime_parked_share": 0.9}}
    fleet |= {"capacity_kwh": {"min": 40, "max": 80}}
    scenario = make_scenario(time=DAY, grid={"network": "case33bw"}, fleet=fleet)
    few = scenario.fleet.sessions
    more = vary(scenario, {"fleet.0.generate.vehicles": 90, "fleet.1": fleet}).fleet.sessions
    for name in ("arrival_h", "bus", "capacity_kwh", "start_kwh", "target_kwh", "trip_kwh"):
        assert_allclose(getattr(more, name)[: len(few)], getattr(few, name))
    assert not set(more.arrival_h[more.fleet == 1]) >= set(few.arrival_h)
    assert set(vary(scenario, {"time.hours": 72}).fleet.sessions.arrival_h) > set(few.arrival_h)
    assert set(vary(scenario, {"seed": 1}).fleet.sessions.arrival_h) != set(few.arrival_h)


@pytest.mark.parametrize("charge_share", [1, 0.3])
def test_a_fleet_charges_what_it_drives(make_scenario, charge_share):
    generate = {"vehicles": 1000, "distance_km": 50, "charge_share": charge_share}
    time = {"start": "2025-01-06 12:00", "hours": 24 * 7}
    fleet = make_scenario(time=time, fleet={"generate": generate}).fleet
    drawn_kwh = uncontrolled(fleet).power_kw.sum()
    assert drawn_kwh == pytest.approx(1000 * 7 * 0.86 * 50 * 0.18 / 0.95, rel=0.03)


def test_driving_beyond_the_battery_is_cut_and_warned_of(make_scenario):
    generate = {"vehicles": 5, "pattern": "depot", "distance_km": 400}
    scenario = make_scenario(time=DAY, fleet={"generate": generate})
    assert scenario.fleet.sessions.trip_kwh.max() == pytest.approx(48)
    assert any(n.warning and "120.0 of the 360.0 kWh" in n.text for n in scenario.source.notes)


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    pattern=st.sampled_from(["home", "workplace", "depot"]),
    hour=st.integers(0, 23),
    days=st.integers(1, 3),
    cyclic=st.booleans(),
    power_kw=st.sampled_from([2, 11]),
    other=st.sampled_from([{}, {"charge_share": 0.4}, {"daytime_parked_share": 0.7}]),
    reserve_km=st.sampled_from([0, 30]),
    soc_target=st.sampled_from([0.3, 1.0]),
)
def test_generated_chains_are_sound_and_strand_nobody(
    make_scenario, pattern, hour, days, cyclic, power_kw, other, reserve_km, soc_target
):
    refused = "charge_share" if cyclic else "", "daytime_parked_share" * (pattern == "workplace")
    generate = {"vehicles": 60, "pattern": pattern, "reserve_km": reserve_km}
    generate |= {key: value for key, value in other.items() if key not in refused}
    keys = {"capacity_kwh": 30, "max_charge_kw": power_kw, "soc_target": soc_target}
    time = {"start": f"2025-01-06 {hour:02}:00", "hours": 24 * days, "cyclic": cyclic}
    fleet = make_scenario(time=time, fleet={"generate": generate} | keys).fleet
    sessions = fleet.sessions
    later = np.flatnonzero(sessions.previous >= 0)
    assert (fleet.slots.count > 0).all()
    assert (sessions.arrival_h <= sessions.departure_h).all()
    assert (sessions.departure_h[sessions.previous[later]] <= sessions.arrival_h[later]).all()
    assert (sessions.min_kwh[later] <= sessions.stranded_below_kwh[sessions.previous[later]]).all()
    for level_kwh in (
        sessions.start_kwh,
        sessions.target_kwh,
        sessions.wanted_kwh,
        sessions.keep_kwh,
    ):
        assert (level_kwh <= sessions.max_kwh + 1e-9).all()
    assert (sessions.wraps_from >= 0).sum() == cyclic * len(set(sessions.vehicle))
    for level_kwh in [sessions.max_kwh] if cyclic else [sessions.target_kwh, sessions.wanted_kwh]:
        left_kwh = simulate(fleet, charging_to(fleet, level_kwh)).departure_kwh
        assert stranded_kwh(fleet, left_kwh).max() < 1e-6
        spare_kwh = left_kwh - sessions.trip_kwh - sessions.stranded_below_kwh
        assert (spare_kwh[sessions.trip_kwh > 0] > 0.18 * reserve_km - 1e-6).all()


def test_pv_peaks_at_solar_noon_and_is_dark_at_night(make_scenario):
    # At 15 degrees east in mid June, the sun is highest at 13:00 summer time.
    pv = {"latitude": 52, "longitude": 15}
    time = {"start": "2025-06-14 00:30", "hours": 24}
    scenario = make_scenario(time=time, renewable=[{"rated_kw": 10, "pv": pv}])
    power_kw = scenario.units.of(Renewables).select(0).available_kw
    assert power_kw.argmax() == 12
    assert_allclose(power_kw[6:12], power_kw[18:12:-1], rtol=0.02)
    assert not power_kw[:3].any()
    east = vary(scenario, {"renewable.pv.azimuth": 90}).units.of(Renewables).select(0).available_kw
    assert east.argmax() < 12


def test_flat_pv_turns_measured_irradiance_into_power(make_scenario):
    pv = {"latitude": 0, "longitude": 15, "tilt": 0, "irradiance": 800, "air_temperature": 20}
    time = {"start": "2025-03-20 11:30", "hours": 1}
    scenario = make_scenario(time=time, renewable=[{"rated_kw": 10, "pv": pv}])
    cell_celsius = 20 + 800 / (25 + 6.84)  # Faiman, at 1 m/s
    expected_kw = 10 * 0.8 * (1 - 0.004 * (cell_celsius - 25)) * 0.86
    assert scenario.units.of(Renewables).select(0).available_kw[0] == pytest.approx(
        expected_kw, rel=2e-3
    )


def test_wind_power_follows_its_curve(make_scenario):
    scenario = make_scenario(renewable=[{"rated_kw": 1701, "wind": {"speed": [2, 6, 13, 26]}}])
    assert_allclose(scenario.units.of(Renewables).select(0).available_kw, [0, 216 - 27, 1701, 0])
    wind = {"speed": [1, 3, 5, 11], "power_curve": [[4, 0], [8, 0.5], [20, 0.5]]}
    wind |= {"measured_height_m": 10, "hub_height_m": 40, "shear_exponent": 0.5}
    raised = vary(scenario, {"renewable.wind": wind, "renewable.rated_kw": 100})
    assert_allclose(raised.units.of(Renewables).select(0).available_kw, [0, 25, 50, 0])


def test_a_standard_load_draws_its_annual_energy_and_peaks_in_the_evening(make_scenario):
    time = {"start": "2025-01-01 00:00", "hours": 8760}
    scenario = make_scenario(time=time, load=[{"standard": "h0", "annual_kwh": 3500}])
    power_kw = scenario.loads.total_kw
    assert power_kw.sum() == pytest.approx(3500, rel=1e-4)
    assert [power_kw[24 * day :][:24].argmax() for day in (14, 15)] == [19, 19]
    assert power_kw[:744].sum() > 1.2 * power_kw[4344:5088].sum()
