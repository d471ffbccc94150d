"""Public holidays in standard load profiles, and SimBench's profiles in other years and zones."""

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


@pytest.mark.parametrize("year", [2010, 2016, 2025])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", "America/New_York", "Asia/Kolkata"])
def test_simbench_profiles_keep_weekday_and_clock_time_in_any_year_and_zone(year, zone):
    times = pd.date_range(str(year), str(year + 1), freq="15min", tz=zone)[:-1]
    found = YEAR[rows_at(PROFILES, times)]
    assert (found.weekday == times.weekday).all()
    # Only the hour that Berlin's clocks skipped in 2016 has to be borrowed.
    assert np.count_nonzero(found.time != times.time) <= 4
    assert np.abs(found.dayofyear - times.dayofyear).max() <= 8


def test_simbenchs_own_year_gets_every_row_once():
    assert (rows_at(PROFILES, YEAR) == np.arange(len(YEAR))).all()
