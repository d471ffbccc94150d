"""Dates and times in their many spellings, and what settles the ambiguous ones."""

import pandas as pd
import pytest

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io import read_table
from mosaik_ev.io.moments import read_times
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import TableOptions


@pytest.fixture
def read(tmp_path):
    def read(*cells, header="time", start="2025-01-06", zone="Europe/Berlin", notes=None, **keys):
        path = tmp_path / "data.csv"
        path.write_text(f"{header};x\n" + "".join(f"{cell};1\n" for cell in cells), "utf-8")
        clock = Clock(pd.Timestamp(start, tz=zone), 3600, 24)
        table = read_table(path, notes or Notes(), TableOptions(**keys), expected=["x"])
        return list(read_times(table, header, clock).tz_convert("UTC").strftime("%Y-%m-%d %H:%M"))

    return read


@pytest.mark.parametrize(
    "cell",
    [
        "2025-01-16 18:30", "2025-01-16T18:30:00", "2025-01-16T17:30:00Z", "2025/1/16 18:30",
        "2025-01-16T12:30:00.000-05:00", "2025-01-16 17:30:00+00", "2025-01-16 23:00 +0530",
        "2025-01-16 17:30:00 UTC", "2025-01-16 10:30 MST", "16.01.2025 18:30", "16.1.25 18.30",
        "16.01.2025, 18:30 Uhr", "16/01/2025 18:30", "1/16/2025 6:30 PM", "1/16/25 6:30:00\u202fpm",
        "16-01-2025 18:30", "16 Jan 2025 18:30", "16-Jan-25 18:30", "16JAN2025:18:30:00",
        "January 16, 2025 6:30 p.m.", "Thu, 16 Jan 2025 17:30:00 GMT", "Do, 16. Januar 2025 18:30",
        "Thu Jan 16 18:30:00 2025", "20250116:1830", "20250116T173000Z", "202501161830",
        "0025-01-16 18:30:00", "1737048600", "1737048600000", "45673.77083", "45673,7708333333",
        "16.01.2025 18:30 - 16.01.2025 18:45", "16.01.2025 18:30 - 18:45", "16.01.2025 18:30-18:45",
        "16/01/2025 18:30:00 (CET) - 16/01/2025 18:45:00 (CET)", "2025年1月16日 18:30",
        "2025-01-16T17:30Z/2025-01-16T17:45Z", "2025-01-16T18:30+01:00[Europe/Berlin]",
        "Thu Jan 16 2025 18:30:00 GMT+0100 (CET)", "2025-01-16 Kl. 18.30",
        "Thu Jan 16 2025 09:30:00 GMT-0800 (Pacific Standard Time)", "2025-01-16 18:30 +0100 CET",
        "2025-01-17 02:30 Asia/Tokyo", "2025-01-17 02:30 KST", "January 16th, 2025 at 6:30 PM",
    ],
)  # fmt: skip
def test_one_moment_has_many_spellings(read, cell):
    assert read(cell) == ["2025-01-16 17:30"]


def test_midnight_and_noon_are_told_apart(read):
    cells = ("1/16/2025 12:00 AM", "1/16/2025 12:00 PM", "1/16/2025 24:00")
    assert read(*cells, timezone="UTC") == [
        "2025-01-16 00:00", "2025-01-16 12:00", "2025-01-17 00:00",
    ]  # fmt: skip


@pytest.mark.parametrize(
    "cell",
    ["2025-02-30 10:00", "2025-01-16 25:00", "2025-01-16 13:00 PM", "18:30", "soon", "7",
     "9999-12-31 00:00", "2025-01-16 10:00 XYZ"],
)  # fmt: skip
def test_what_is_no_time_is_refused_with_its_line(read, cell):
    with pytest.raises(InputError, match=r"data\.csv, line 3: time is"):
        read("2025-01-16 10:00", cell, "2025-01-16 11:00")


@pytest.mark.parametrize(
    ("cells", "start", "first", "evidence"),
    [
        (["01/02/2025 10:00", "13/02/2025 10:00"], "2025-01-02", "2025-02-01", "no other way"),
        (["01/02/2025 10:00", "01/13/2025 10:00"], "2025-02-01", "2025-01-02", "no other way"),
        (["01/02/2025 10:00"], "2025-02-01", "2025-02-01", "horizon"),
        (["01/02/2025 10:00"], "2025-01-02", "2025-01-02", "horizon"),
        (["01/02/2025 10:00", "01/03/2025 10:00"], "2030-01-01", "2025-01-02", "days apart"),
    ],
)
def test_the_date_order_follows_the_evidence_and_says_so(read, cells, start, first, evidence):
    notes = Notes()
    assert read(*cells, start=start, notes=notes)[0] == f"{first} 09:00"
    assert any(evidence in note.text for note in notes.items)


@pytest.mark.parametrize(
    ("cells", "start"),
    [
        (["01/02/2025 10:00"], "2025-06-01"),
        (["13/01/2025 10:00", "01/14/2025 10:00"], "2025-01-13"),
        (["05/09/2025 10:00", "06/09/2025 10:00"], "2025-06-09"),
    ],
)
def test_no_evidence_or_conflicting_evidence_is_refused_naming_the_key(read, cells, start):
    with pytest.raises(InputError, match="date_order"):
        read(*cells, start=start)


def test_the_date_order_can_be_set(read):
    assert read("01/02/2025 10:00", date_order="month_first") == ["2025-01-02 09:00"]


@pytest.mark.parametrize(
    ("header", "timezone", "utc"),
    [
        ("time", None, "10:00"),
        ("HourUTC", None, "12:00"),
        ("time (UTC+1)", None, "11:00"),
        ("MTU (EET/EEST)", None, "09:00"),
        ("time [America/New_York]", None, "16:00"),
        ("time_est", None, "17:00"),
        ("HourUTC", "Asia/Tokyo", "03:00"),
    ],
)
def test_the_zone_is_the_keys_then_the_headers_then_the_scenarios(read, header, timezone, utc):
    assert read("2025-07-01 12:00", header=header, timezone=timezone) == [f"2025-07-01 {utc}"]


@pytest.mark.parametrize(
    ("header", "zone", "utc"),
    [
        ("Est. departure", "Europe/Berlin", "10:00"),
        ("EST. DEPARTURE", "Europe/Berlin", "10:00"),
        ("est_departure", "Europe/Berlin", "10:00"),
        ("West gate time", "Europe/Berlin", "10:00"),
        ("arrival (CST)", "Asia/Shanghai", "04:00"),
        ("arrival (CST)", "America/Chicago", "18:00"),
        ("arrival (IST)", "Asia/Kolkata", "06:30"),
        ("arrival (AST)", "Asia/Riyadh", "09:00"),
        ("arrival HKT", "Europe/Berlin", "04:00"),
        ("time (GMT/BST)", "Europe/London", "11:00"),
        ("time (AEST/AEDT)", "Australia/Sydney", "02:00"),
        ("time (Eastern Time)", "Europe/Berlin", "16:00"),
        ("time (+05:30)", "Europe/Berlin", "06:30"),
    ],
)
def test_a_header_names_a_zone_only_where_it_means_one(read, header, zone, utc):
    assert read("2025-07-01 12:00", header=header, zone=zone) == [f"2025-07-01 {utc}"]


@pytest.mark.parametrize(
    ("header", "tail"),
    [("arrival (CST)", ""), ("arrival (SGT)", ""), ("departure_est", ""), ("time", " IST")],
)
def test_an_abbreviation_with_several_meanings_or_none_needs_the_key(read, header, tail):
    with pytest.raises(InputError, match="`timezone`"):
        read(f"2025-07-01 12:00{tail}", header=header)
    assert read(f"2025-07-01 12:00{tail}", header=header, timezone="Asia/Kolkata") == [
        "2025-07-01 06:30"
    ]


@pytest.mark.parametrize(
    ("cells", "utc"),
    [
        (["08:00-05:00", "08:00-06:00", "08:00-08:00"], ["13:00", "14:00", "16:00"]),
        (["01:00-05:00", "02:00-06:00", "03:00-08:00"], ["06:00", "08:00", "11:00"]),
        (["03:00-04:00", "04:00-04:00", "05:00-04:00"], ["07:00", "08:00", "09:00"]),
        (["03:00-04:00", "04:00-05:00", "05:00-06:00"], ["02:00", "03:00", "04:00"]),
    ],
)
def test_a_tail_is_an_offset_unless_the_next_row_begins_then(read, cells, utc):
    assert read(*(f"2025-01-06 {cell}" for cell in cells)) == [f"2025-01-06 {t}" for t in utc]


def test_a_date_format_reads_what_is_not_recognised(read):
    assert read("2025|016 18h", date_format="%Y|%j %Hh") == ["2025-01-16 17:00"]
    assert read("16012025 1830+0000", date_format="%d%m%Y %H%M%z") == ["2025-01-16 18:30"]
    with pytest.raises(InputError, match=r"line 3: .* does not have the `date_format`"):
        read("16012025", "2025-01-17", date_format="%d%m%Y")
    with pytest.raises(ValueError, match="no year, month and day"):
        TableOptions(date_format="DD/MM/YYYY")


def test_a_two_digit_year_that_seems_to_come_first_needs_the_format(read):
    cells = ("25-01-24 10:00", "25-01-25 10:00")
    with pytest.raises(InputError, match="date_format"):
        read(*cells, start="2025-01-24")
    assert read(*cells, date_format="%y-%m-%d %H:%M") == ["2025-01-24 09:00", "2025-01-25 09:00"]


def test_a_repeated_hour_is_read_in_the_files_direction(read):
    cells = [
        f"2024-10-27 {time}" for time in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
    ]
    utc = list(pd.date_range("2024-10-26 23:30", periods=6, freq="30min").strftime("%F %H:%M"))
    assert read(*cells) == utc
    assert read(*cells[::-1]) == utc[::-1]
    assert read(*cells[2:]) == utc[2:]
    assert sorted(read(*sorted(cells))) == utc


def test_an_hour_that_does_not_exist_is_refused(read):
    with pytest.raises(InputError, match=r"line 2.*does not exist in Europe/Berlin.*timezone"):
        read("2024-03-31 02:30")


@pytest.mark.parametrize(
    ("header", "utc"),
    [
        ("time (GMT + 2)", "10:00"), ("time_utc_plus_2", "10:00"), ("time (UTC\u20133)", "15:00"),
        ("time (+0200)", "10:00"), ("time +02:00", "10:00"), ("time (Z)", "12:00"),
        ("time (Greenwich Mean Time)", "12:00"), ("time (europe/london)", "12:00"),
        ("time (Berlin)", "11:00"), ("time (Oslo time)", "11:00"), ("Start Time (ISO)", "11:00"),
        ("time (W. Europe Standard Time)", "11:00"),
    ],
)  # fmt: skip
def test_a_header_may_spell_its_zone_in_many_ways(read, header, utc):
    assert read("2025-01-06 12:00", header=header) == [f"2025-01-06 {utc}"]


@pytest.mark.parametrize("zone", ["TU", "London time", "Eastern", "India Standard Time"])
def test_a_zone_that_is_only_hinted_at_needs_the_key(read, zone):
    with pytest.raises(InputError, match="`timezone`"):
        read("2025-01-06 12:00", header=f"time ({zone})")
    assert read("2025-01-06 12:00", header=f"time ({zone})", timezone="UTC") == ["2025-01-06 12:00"]


@pytest.mark.parametrize(("zone", "utc"), [("Z", "12:00"), (" UTC", "12:00"), ("+03:00", "09:00")])
def test_a_zone_that_the_date_format_spells_out_holds(read, zone, utc):
    assert read(f"2501061200{zone}", date_format=f"%y%m%d%H%M{zone}") == [f"2025-01-06 {utc}"]
