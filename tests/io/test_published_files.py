"""Files as their publishers wrote them, against check values computed separately with pandas."""

from pathlib import Path

import pandas as pd
import pytest

from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.vehicles.sources.session_log import read_sessions
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions
from mosaik_ev.io.series import Kind, SeriesFile, read_columns, read_series

REAL = Path(__file__).resolve().parents[3] / "shared" / "real"
pytestmark = pytest.mark.skipif(not REAL.is_dir(), reason="the publishers' files are not here")

DE, ENTSOE = "Deutschland/Luxemburg", "Day-ahead Price"
EST = {"timezone": "Etc/GMT+5"}


def clock(first_utc, zone, steps=24, minutes=60):
    return Clock(pd.Timestamp(first_utc, tz="UTC").tz_convert(zone), minutes * 60, steps)


@pytest.mark.parametrize(
    ("file", "column", "keys", "first", "hours", "total"),
    [
        ("entsoe_de_lu_2024_spring", ENTSOE, {}, "2024-03-27 23:00", 167, 8450.57),
        ("entsoe_fr_2022_autumn", ENTSOE, {}, "2022-10-26 22:00", 169, 19248.08),
        ("smard_2024_spring", DE, {"timezone": "Europe/Berlin"}, "2024-03-27 23:00", 167, 8450.57),
        ("smard_2019_autumn", DE, {"timezone": "Europe/Berlin"}, "2019-10-23 22:00", 169, 6123.28),
        (
            "energinet_dk2_2021_autumn",
            "SpotPriceEUR",
            {"unit": "EUR/MWh"},
            "2021-10-27 22:00",
            169,
            16742.429932,
        ),
        (
            "energinet_dk2_2021_autumn",
            "SpotPriceDKK",
            {"unit": "DKK/MWh", "time_column": "HourDK", "timezone": "Europe/Copenhagen"},
            "2021-10-27 22:00",
            169,
            124552.049942,
        ),
        ("ieso_hoep_2023", "HOEP", {"unit": "CAD/MWh", **EST}, "2023-03-09 05:00", 168, 4662.29),
    ],
)
def test_price_files_sum_to_their_check_values(file, column, keys, first, hours, total):
    spec, notes = SeriesFile(file=f"prices/{file}.csv", column=column, **keys), Notes()
    prices = read_series(spec, Kind.PRICE, clock(first, "Asia/Tokyo", hours), REAL, notes, key="p")
    assert prices.sum() * 1000 == pytest.approx(total, abs=1e-5)
    assert [note for note in notes.items if note.warning] == []


@pytest.mark.parametrize(
    ("file", "column", "keys", "first", "steps", "minutes", "kwh", "peak_kw"),
    [
        (
            "ieso_zonal_demand_2024",
            "Ontario Demand",
            {"unit": "MW", **EST},
            "2024-03-07 05:00",
            168,
            60,
            2_529_176e3,
            17_546e3,
        ),
        ("ninja_wind_berlin_2014", "electricity", {}, "2014-10-23", 168, 60, 28.149, 0.442),
        ("ninja_pv_berlin_2014", "electricity", {}, "2014-03-27", 168, 60, 27.676, 0.745),
        (
            "pvgis_glasgow_2023",
            "P",
            {"timezone": "UTC"},
            "2023-06-05 00:11",
            168,
            60,
            142.5344,
            3.00604,
        ),
        (
            "smard_load_2024_autumn",
            "Netzlast",
            {},
            "2024-10-24 22:00",
            484,
            15,
            6_074_597.5e3,
            63_643e3,
        ),
        ("mosaik_pv_10kw", "P", {"scale": -1}, "2013-12-31 23:00", 4320, 1, 33.0894, 6.40033),
        ("mosaik_household", None, {}, "2013-12-31 23:00", 480, 15, 259.306 / 4, 1.01259),
    ],
)
def test_profiles_keep_their_energy_and_peak(
    file, column, keys, first, steps, minutes, kwh, peak_kw
):
    spec = SeriesFile(file=f"profiles/{file}.csv", column=column, **keys)
    steps = clock(first, "Europe/Berlin", steps, minutes)
    power = read_series(spec, Kind.POWER, steps, REAL, Notes(), key="p")
    assert power.sum() * minutes / 60 == pytest.approx(kwh, rel=3e-6)
    assert power.max() == pytest.approx(peak_kw, rel=3e-6)


def test_a_zone_is_found_by_name_among_the_columns():
    spec = SeriesFile(file="profiles/ieso_zonal_demand_2024.csv", unit="MW", **EST)
    week = clock("2024-03-07 05:00", "America/Toronto", 168)
    zones = read_columns(spec, ["toronto", "Paris"], Kind.POWER, week, REAL, Notes(), key="p")
    assert {name: power.sum() for name, power in zones.items()} == {"toronto": 916_879e3}


def read_log(file, zone, **keys):
    notes = Notes()
    options = LogOptions(on_bad_rows="skip", **keys)
    sessions = read_sessions(
        REAL / "sessions" / file, options, clock("2020-01-01", zone), notes,
        defaults={"max_charge_kw": 7}, find_buses=None,
    )  # fmt: skip
    return sessions, " ".join(note.text for note in notes.items if note.warning)


UK, UNDO = "Europe/London", {"swapped_dates": True}


@pytest.mark.parametrize(
    ("file", "zone", "keys", "first", "count", "kwh", "hours"),
    [
        (
            "acn_caltech_2021.json",
            "America/Los_Angeles",
            {},
            "2021-05-01 20:42:47",
            200,
            2822.772,
            577.53,
        ),
        (
            "norway_residential_2019_autumn.csv",
            "Europe/Oslo",
            {},
            "2019-10-22 06:40",
            320,
            3761.77,
            3453.67,
        ),
        ("asensio_workplace.csv", "UTC", {}, "2014-11-18 15:01:17", 395, 2132.18, 1128.87),
        ("boulder_2018.csv", "America/Denver", {}, "2018-01-23 15:08", 316, 2204.384, 1561.30),
        ("dundee_2018_march.csv", UK, {}, "2018-01-03 03:00", 425, 4049.701, None),
        ("dundee_2018_march.csv", UK, UNDO, "2018-02-27 00:26", 449, 4338.596, 3827.92),
        ("dundee_2018_september.csv", UK, {}, "2018-09-05 15:30", 292, 3095.016, 982.13),
        ("perth_kinross_2017.csv", UK, {}, "2017-01-08 07:20", 358, 3861.978, None),
        ("perth_kinross_2017.csv", UK, UNDO, "2017-07-29 05:21", 360, 3881.246, 499.25),
    ],
)
def test_logs_are_read_without_a_column_map(file, zone, keys, first, count, kwh, hours):
    sessions, warnings = read_log(file, zone, **keys)
    assert sessions.arrival.min() == pd.Timestamp(first, tz="UTC")
    # The check values leave out stays without length or energy, which are valid here.
    counted = sessions[(sessions.departure > sessions.arrival) & (sessions.energy_kwh > 0)]
    assert len(counted) == count
    assert counted.energy_kwh.sum() == pytest.approx(kwh, abs=1e-3)
    assert ("swapped_dates" in warnings) == (hours is None)
    if hours:
        plugged = (counted.departure - counted.arrival).dt.total_seconds().sum() / 3600
        assert plugged == pytest.approx(hours, abs=0.006)


def test_acn_data_gives_stations_and_declared_departures():
    sessions, _ = read_log("acn_caltech_2021.json", "America/Los_Angeles")
    assert sessions.station.nunique() == 24
    assert sessions.declared_departure.isna().sum() == 11
