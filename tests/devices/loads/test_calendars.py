"""Public holidays in standard load profiles, and SimBench's profiles in other years and zones."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.public_holidays import country_of, public_holidays
from mosaik_ev.devices.heat_pumps import HeatPumps
from mosaik_ev.grid.network import OwnProfiles
from mosaik_ev.grid.own_profiles import rows_at

SHOP = [{"standard": "g0", "annual_kwh": 50_000}]


@pytest.mark.parametrize(
    ("time", "holiday"),
    [
        ({"start": "2025-10-03"}, True),
        ({"start": "2025-10-03", "timezone": "Europe/Paris"}, False),
        ({"start": "2025-10-03", "timezone": "UTC"}, False),
        ({"start": "2025-10-03", "timezone": "UTC", "country": "DE"}, True),
        ({"start": "2025-10-03", "country": "none"}, False),
        ({"start": "2025-07-04", "timezone": "US/Eastern"}, True),
        ({"start": "2025-08-15"}, False),
        ({"start": "2025-08-15", "country": "DE-SL"}, True),
        ({"start": "2025-04-18", "timezone": "Europe/Zurich"}, True),  # in all but two cantons
        ({"start": "2025-04-18", "country": "CH-TI"}, False),
    ],
)
def test_a_friday_that_is_a_public_holiday_has_sundays_load(make_scenario, time, holiday):
    scenario = make_scenario(time=time | {"hours": 192}, load=SHOP)
    days_kw = scenario.loads.total_kw.reshape(8, 24)
    assert days_kw[2].sum() < 0.7 * days_kw[7].sum()
    assert_allclose(days_kw[0], days_kw[2 if holiday else 7])
    assert any(time["start"] in note.text for note in scenario.source.notes) == holiday


@pytest.mark.parametrize(
    ("time", "like"),
    [
        ({"start": "2025-12-24"}, "2025-12-20"),
        ({"start": "2020-12-31", "country": "DE-BY"}, "2020-12-19"),
        ({"start": "2023-12-24"}, "2023-12-17"),  # a Sunday
        ({"start": "2025-12-24", "country": "none"}, "2025-12-17"),
        ({"start": "2025-12-31", "timezone": "US/Eastern"}, "2025-12-17"),
    ],
)
def test_24_and_31_december_are_saturdays_in_germany_unless_they_are_sundays(
    make_scenario, time, like
):
    pump = {"standard": "gko", "annual_kwh": 20_000, "cop": 3, "max_kw": 9}
    tables = {"load": SHOP, "heat_pump": [pump | {"outdoor_temperature": 2}]}
    eve, other = (
        make_scenario(time=time | {"start": start, "hours": 24}, **tables)
        for start in (time["start"], like)
    )
    assert_allclose(eve.loads.total_kw, other.loads.total_kw)
    assert_allclose(eve.units.of(HeatPumps).demand_kw, other.units.of(HeatPumps).demand_kw)


def test_households_keep_the_seasonal_factor_of_christmas_eve(make_scenario):
    time, homes = {"start": "2025-12-20", "hours": 120}, [{"standard": "h0", "annual_kwh": 3500}]
    days_kw = make_scenario(time=time, load=homes).loads.total_kw.reshape(5, 24)
    saturday, eve = np.polyval([-3.92e-10, 3.2e-7, -7.02e-5, 2.1e-3, 1.24], [354, 358])  # BDEW's
    assert_allclose(days_kw[4] / days_kw[0], eve / saturday, rtol=1e-3)


def test_new_years_eve_neither_exceeds_a_networks_own_power_nor_rescales_other_days(make_scenario):
    grid, time = {"network": "case33bw", "load_standard": "h0"}, {"step_minutes": 15, "hours": 120}
    german_kw, plain_kw = (
        make_scenario(time=time | {"start": "2025-12-27", "country": c}, grid=grid).loads.total_kw
        for c in ("DE", "none")
    )
    assert_allclose(german_kw[:-96], plain_kw[:-96])
    assert german_kw[-96:].max() == pytest.approx(3715)


def test_a_country_has_the_holidays_that_most_of_its_regions_keep():
    assert date(2025, 4, 21) in public_holidays("GB", 2025)  # Easter Monday, except in Scotland
    assert date(2025, 4, 21) not in public_holidays("GB-SCT", 2025)
    assert date(2025, 10, 31) not in public_holidays("DE", 2025)  # in nine of sixteen states


def test_a_networks_standard_loads_keep_the_holidays_too(make_scenario):
    grid = {"network": "case33bw", "load_standard": "g0"}
    load_kw = make_scenario(time={"start": "2025-10-03", "hours": 72}, grid=grid).loads.total_kw
    assert_allclose(load_kw[:24], load_kw[48:])


@pytest.mark.parametrize(
    ("zone", "country"),
    [("Europe/Oslo", "NO"), ("Asia/Calcutta", "IN"), ("CET", "none"), ("Etc/GMT-1", "none")],
)
def test_a_time_zone_implies_its_country(zone, country):
    assert country_of(zone) == country


@pytest.mark.parametrize(("country", "said"), [("Germany", "ISO 3166"), ("DE-XX", "regions are")])
def test_an_unknown_country_is_refused(make_scenario, country, said):
    with pytest.raises(InputError, match=rf"time\.country.*{said}"):
        make_scenario(time={"country": country})


YEAR = pd.date_range("2016-01-01", "2017-01-01", freq="15min", tz="Europe/Berlin")[:-1]
ONES = np.ones((len(YEAR), 1))
PROFILES = OwnProfiles(
    YEAR.tz_convert(None).to_numpy("datetime64[s]"), "Europe/Berlin", ONES, ONES, np.zeros(1, int)
)


# North Rhine-Westphalia's, which the last test below finds in the profiles.
DAYS_OFF = pd.DatetimeIndex(public_holidays("DE-NW", 2016))
ALL_SAINTS = pd.Timestamp("2016-11-01")


@pytest.mark.parametrize("year", [2010, 2016, 2025])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", "America/New_York", "Asia/Kolkata"])
def test_simbench_profiles_keep_weekday_and_clock_time_in_any_year_and_zone(year, zone):
    times = pd.date_range(str(year), str(year + 1), freq="15min", tz=zone)[:-1]
    found = YEAR[rows_at(PROFILES, times)]
    assert (found.weekday == times.weekday).all()
    # Only the hour that Berlin's clocks skipped in 2016 has to be borrowed.
    assert np.count_nonzero(found.time != times.time) <= 4
    # At the year's end, the nearest Monday is a holiday and the one after it is missing.
    assert np.abs(found.dayofyear - times.dayofyear)[times.dayofyear < 360].max() <= 8
    assert np.abs(found.dayofyear - times.dayofyear).max() <= 12


@pytest.mark.parametrize("country", ["DE", "DE-BY", "none"])
def test_simbenchs_own_year_gets_every_row_once(country):
    assert (rows_at(PROFILES, YEAR, country) == np.arange(len(YEAR))).all()


@pytest.mark.parametrize(
    ("country", "first"), [("DE", 2017), ("DE-BY", 2017), ("none", 2017), ("US", 2010)]
)
def test_simbenchs_days_off_go_to_the_scenarios_days_off_and_to_no_other(country, first):
    noons = pd.date_range(f"{first}-01-01 12:00", "2030-12-31 12:00", tz="Europe/Berlin")
    found = YEAR[rows_at(PROFILES, noons, country)].tz_localize(None).normalize()
    holidays = {day for year in range(first, 2031) for day in public_holidays(country, year)}
    is_holiday = np.array([day in holidays for day in noons.date])
    is_off = found.isin(DAYS_OFF) | (found.weekday == 6)
    assert (is_off == (is_holiday | (noons.weekday == 6))).all()
    assert (found.weekday == noons.weekday)[~is_holiday].all()
    assert ALL_SAINTS not in found


def part_of_the_year(first, last):
    kept = (first <= YEAR) & (last > YEAR)
    return replace(PROFILES, times=PROFILES.times[kept]), YEAR[kept]


@pytest.mark.parametrize(
    ("day", "like"),
    [
        ("2025-05-08", "2016-05-12"),  # not Ascension Day, 5 May
        ("2025-05-29", "2016-05-29"),  # Ascension Day gets a Sunday
        ("2025-10-03", "2016-10-03"),
        ("2025-03-28", "2016-04-01"),  # not Good Friday, 25 March
    ],
)
def test_a_day_gets_the_nearest_of_its_type_also_from_profiles_cut_to_that_day(day, like):
    noon = pd.DatetimeIndex([f"{day} 12:00"], tz="Europe/Berlin")
    for profiles, times in ((PROFILES, YEAR), part_of_the_year(like, f"{like} 23:59")):
        assert str(times[rows_at(profiles, noon, "DE")[0]].date()) == like


def test_profiles_cut_to_a_holiday_do_not_stand_for_the_working_day_a_week_later():
    profiles, _ = part_of_the_year("2016-05-04", "2016-05-07")
    with pytest.raises(InputError, match="cover only"):
        rows_at(profiles, pd.DatetimeIndex(["2025-05-08 12:00"], tz="Europe/Berlin"), "DE")


@pytest.mark.slow
def test_simbenchs_businesses_close_on_the_holidays_of_north_rhine_westphalia(make_scenario):
    def daytime_kw(start, days, **time):
        time |= {"start": start, "hours": 24 * days, "timezone": "UTC"}
        scenario = make_scenario(time=time, grid={"network": "1-LV-urban6--0-sw"})
        own = scenario.network.own
        is_business = np.char.startswith(own.profile[own.is_load].astype(str), "G")
        loads = scenario.loads.select(is_business)
        return loads.total_kw.reshape(days, 24)[:, 8:16].mean(axis=1)

    year_kw, days = daytime_kw("2016-01-01", 366), pd.date_range("2016-01-01", "2016-12-31")
    is_weekday = days.weekday < 5
    closed_kw = (np.median(year_kw[is_weekday]) + np.median(year_kw[days.weekday == 6])) / 2
    assert set(days[is_weekday & (year_kw < closed_kw)]) == set(DAYS_OFF[DAYS_OFF.weekday < 5])
    thursdays_kw = daytime_kw("2025-05-01", 29, country="DE")[::7]
    assert list(thursdays_kw < closed_kw) == [True, False, False, False, True]
