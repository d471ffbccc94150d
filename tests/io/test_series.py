"""Series from files and clock times, laid on the steps."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pydantic import TypeAdapter, ValidationError

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.series import Kind, Series, SeriesFile, onto_steps, read_columns, read_series


def clock(steps=4, minutes=60, start="2025-01-06"):
    return Clock(pd.Timestamp(start, tz="Europe/Berlin"), minutes * 60, steps)


def rows(values, header="x", start="2025-01-06", every="h"):
    times = pd.date_range(start, periods=len(values), freq=every)
    body = [f"{time},{v}\n" for time, v in zip(times, values, strict=True) if v is not None]
    return f"time,{header}\n" + "".join(body)


@pytest.fixture
def notes():
    return Notes()


@pytest.fixture
def read(tmp_path, notes):
    def read(text, steps=None, kind=Kind.POWER, **keys):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        spec = SeriesFile(file="data.csv", **keys)
        values = read_series(spec, kind, steps or clock(), tmp_path, notes, key="k", currency="EUR")
        return pytest.approx(list(values))

    return read


def warnings(notes):
    return " ".join(note.text for note in notes.items if note.warning)


def test_values_are_averaged_or_repeated_so_that_energy_is_kept(read):
    assert read(rows([1, 2, 3, 6], every="30min"), clock(2)) == [1.5, 4.5]
    assert read(rows([1, 2]), clock(4, 30)) == [1, 1, 2, 2]
    assert read(rows([4, 8, 0]), clock(2, start="2025-01-06 00:15")) == [5, 6]


@pytest.mark.parametrize(
    ("header", "kind", "keys", "value"),
    [
        ("x [W]", Kind.POWER, {}, 0.04),
        ("x (kWh)", Kind.POWER, {}, 160),
        ("x", Kind.POWER, {"unit": "MW", "scale": 0.5, "offset": 1}, 20001),
        ("x [€/MWh]", Kind.PRICE, {"offset": 0.2}, 0.24),
        ("x_ct", Kind.PRICE, {}, 0.4),
        ("x_per_mwh", Kind.PRICE, {}, 0.04),
        ("x (%)", Kind.FACTOR, {}, 0.4),
        ("x (km/h)", Kind.SPEED, {}, 40 / 3.6),
    ],
)
def test_units_are_converted(read, notes, header, kind, keys, value):
    assert read(rows([40] * 4, header, every="15min"), clock(1), kind, **keys) == [value]
    assert not warnings(notes)


def test_a_unit_may_stand_in_the_cells_a_row_a_column_or_the_title(read):
    assert read(rows(["2 MW"] * 4)) == [2000] * 4
    assert read(rows([2] * 4, "x\n,MW")) == [2000] * 4
    assert read(rows(["2,MW"] * 4, "x,unit")) == [2000] * 4
    assert read(rows([2] * 4, "x\n,Power (MW)")) == [2000] * 4
    assert read("Load in MW\n" + rows([2] * 4)) == [2000] * 4


def test_a_zone_and_unit_beside_the_table_are_used(read, notes):
    hourly = {"time": [f"2025-01-05T{hour}:00" for hour in (22, 23)], "x": [1, 2]}
    document = {"timezone": "GMT", "units": {"x": "MW"}, "hourly": hourly}
    assert read(json.dumps(document), clock(1)) == [2000]
    assert read(
        "place,timezone\nBerlin,GMT\n\n" + rows([1, 2], start="2025-01-05 22:00"), clock(1)
    ) == [2]
    assert not warnings(notes)
    read("Made at 12:00 UTC\n" + rows([1] * 4))
    assert "mentions UTC" in warnings(notes)


def test_a_unit_of_another_kind_is_refused(read):
    with pytest.raises(InputError, match="kvar, which does not fit k"):
        read(rows([1] * 4, "x [kvar]"))


@pytest.mark.parametrize(
    ("header", "value", "kind", "keys", "says"),
    [
        ("x", 85, Kind.PRICE, {}, "per MWh"),
        ("x", 0.3, Kind.PRICE, {"unit": "EUR/MWh"}, "1,000"),
        ("x [MW]", 5, Kind.POWER, {"unit": "kW"}, "`unit` says kW"),
        ("x [PS]", 5, Kind.POWER, {}, "not a known unit"),
        ("x", -5, Kind.POWER, {}, "scale = -1"),
        ("x", -999, Kind.PRICE, {}, "missing value"),
        ("x", 80, Kind.FACTOR, {}, "percent"),
        ("x [W]", 3000, Kind.FACTOR, {}, "plant of 1 kW"),
    ],
)
def test_implausible_values_are_warned_of(read, notes, header, value, kind, keys, says):
    read(rows([value] * 4, header), kind=kind, **keys)
    assert says in warnings(notes)


@pytest.mark.parametrize(
    ("header", "value"),
    [("x [DKK/MWh]", 900), ("x ($/MWh)", 900), ("x (per MWh),paid in", "900,PLN")],
)
def test_a_price_in_another_currency_needs_its_exchange_rate(read, header, value):
    with pytest.raises(InputError, match=r"currency is EUR.*`scale`"):
        read(rows([value] * 4, header), kind=Kind.PRICE)
    assert read(rows([value] * 4, header), kind=Kind.PRICE, scale=0.1) == [0.09] * 4


@pytest.mark.parametrize(
    ("header", "first"), [("x_kwh", 0), ("x_kwh", 81_000), ("x", 81_000), ("Zählerstand", 0)]
)
def test_a_meters_running_total_is_read_by_its_rises_once_that_is_settled(read, header, first):
    readings = first + np.cumsum([0, *[1, 2, 0, 3] * 4])
    text = rows(readings, header, every="30min")
    with pytest.raises(InputError, match="cumulative = true"):
        read(text)
    assert read(text, cumulative=True) == [3] * 4
    assert read(text, clock(1, 30), cumulative=False, unit="kW") == [first]


def test_a_running_total_spans_a_missing_reading_and_never_falls(read):
    assert read(rows([10, 11, None, 15, 16], "kWh"), cumulative=True) == [1, 2, 2, 1]
    assert read(rows([10, 11, 13, 16, 20], "kWh"), cumulative=True, stamps="end") == [1, 2, 3, 4]
    with pytest.raises(InputError, match="line 4: kWh falls"):
        read(rows([10, 11, 3, 4, 5], "kWh"), cumulative=True)


@pytest.mark.parametrize(
    ("above", "header", "cell", "kw"),
    [
        ("", "x,Eenheid", "{},kWh", 4),
        ("", "Yksikkö,meter,x", "Wh,7001,{}", 0.004),
        ("", "x,UOM,y,UOM 2", "{0},MW,{0},kWh", 1000),
        ("", "x,Read Type", "{},Active Import (kWh)", 4),
        ("", "w,unit,x,unit", "{0},kWh,{0},MW", 1000),
        ("Address,12 W Main St\n", "x", "{}", 1),
        ("meter,kind,step,Unite\n17,curve,15,W\n", "x", "{}", 0.001),
        ("", "x,quality", "{},A", 1),
        ("", "x,y [MW]", "{0},{0}", 1),
        ("Total Usage,4.0\nUOM,kWh\n", "x", "{}", 4),
        ("Enhet;MWh\n", "x", "{}", 4000),
        ("Consumption, kWh, site 7\n", "x", "{}", 4),
        ("All values are W\n", "x", "{}", 0.001),
        ("site,grid,measure\nA7,north,Wh\n\n", "x", "{}", 0.004),
        (",kWh,MW\n", "x,y", "{0},{0}", 4),
        ("PV plant of 10 kW\n", "x", "{}", 1),
        ("y: energy (kWh)\n", "x,y", "{0},{0}", 1),
    ],
)
def test_a_unit_is_known_by_being_one_wherever_it_stands(read, above, header, cell, kw):
    text = above + rows([cell.format(n) for n in (1, 3, 2, 2)], header, every="15min")
    assert read(text, clock(1), column="x") == [2 * kw]


@pytest.mark.parametrize(
    ("above", "header", "cell"),
    [
        ("Total: 8 kWh\n", "x", "{}"),
        ("Total usage (kWh),8\n", "x", "{}"),
        ("Energy in kWh and MWh\nPeak in MW\n", "x", "{}"),
        ("Unit: barrels\n", "x", "{}"),
        ("", "x,y,Eenheid", "{0},{0},kWh"),
        ("", "x [kWh],Eenheid", "{},Wh"),
        ("", "x,Eenheid", "{},m³"),
        ("", "x [hp]", "{}"),
    ],
)
def test_a_unit_that_cannot_be_tied_to_the_column_needs_the_key(read, above, header, cell):
    text = above + rows([cell.format(n) for n in (1, 3, 2, 2)], header, every="15min")
    with pytest.raises(InputError, match="`unit`"):
        read(text, clock(1), column="x")
    assert read(text, clock(1), column="x", unit="kWh") == [8]


def test_the_halves_of_a_prices_unit_may_stand_apart(read):
    assert read(rows([80] * 4, "x (EUR/MWh)\n,€"), kind=Kind.PRICE) == [0.08] * 4
    assert read("Prices per MWh\n" + rows([80] * 4, "x (EUR)"), kind=Kind.PRICE) == [0.08] * 4
    assert read(rows(["80,EUR,MWh"] * 4, "x,a,b"), kind=Kind.PRICE) == [0.08] * 4


@pytest.mark.parametrize(
    ("above", "first"),
    [
        ("lat,utc_offset_seconds,timezone,timezone_abbreviation\n50,7200,Europe/Berlin,GMT+2\n", 4),
        ("Source,Time Zone,Local Time Zone\nNSRDB,-1,3\n", 1),
        ("Tijdzone: UTC\n", 2),
        ("UTC offset,+03:00\n", 5),
        ("Meter export (Europe/Helsinki)\n", 4),
        ("Time zone: (UTC+01:00) Amsterdam, Berlin\n", 3),
        ("WEST SUBSTATION\n", 3),
        ("Zone: WEST\n", 3),
        ("Offset: +02:00\n", 4),
        ("All times are UTC\n", 2),
    ],
)
def test_a_zone_above_the_table_holds(read, above, first):
    assert read(above + rows(range(9), start="2025-01-05 21:00"), clock(1)) == [first]


@pytest.mark.parametrize("above", ["Time zone: Mars\n", "Timezone: Europe/Berlin (UTC+2)\n"])
def test_a_zone_above_the_table_that_is_unknown_or_contradictory_needs_the_key(read, above):
    with pytest.raises(InputError, match="`timezone`"):
        read(above + rows([1] * 4))


def beside(header, hours_apart):
    times = pd.date_range("2025-01-05 20:00", periods=9, freq="h")
    apart = pd.Timedelta(hours=hours_apart)
    return f"{header},x\n" + "".join(f"{t},{t + apart},{n}\n" for n, t in enumerate(times))


def test_a_second_column_of_times_shows_which_is_utc(read):
    assert read(beside("time,local_time", 1), clock(1)) == [3]
    assert read(beside("time,local_time", 0), clock(1)) == [4]
    assert read(beside("time,time_utc", -3), clock(1)) == [6]
    with pytest.raises(InputError, match="`timezone`"):
        read(beside("time,local_time", 5))


def test_a_column_of_zones_is_known_by_its_cells(read):
    text = rows([f"{n},Europe/Helsinki" for n in range(4)], "x,vyöhyke")
    assert read(text, clock(1)) == [1]
    assert read(rows([f"{n},WEST" for n in range(4)], "x,zone"), clock(1)) == [0]


SPANS = [("00:00", "02:00", 2), ("02:00", "02:30", 1), ("02:30", "06:30", 12)]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("From,To", "2025-01-06 {0},2025-01-06 {1}"),
        ("Alku,Loppu", "2025-01-06T{0}+01:00,2025-01-06T{1}+01:00"),
        ("Van datum,Van tijd,Tot datum,Tot tijd", "06-01-2025,{0},06-01-2025,{1}"),
        ("Date,Start,End", "2025-01-06,{0},{1}"),
        ("Date,Period", "2025-01-06,{0}-{1}"),
        ("MTU", "06.01.2025 {0} - 06.01.2025 {1}"),
        ("time,Duration (min)", "2025-01-06 {0},{2}"),
        ("time,Resoluutio", "2025-01-06 {0},PT{2}M"),
    ],
)
def test_a_row_lasts_until_the_end_that_it_states(read, header, form):
    lines = [
        f"{form.format(*span[:2], n)},{span[2]}"
        for span, n in zip(SPANS, (120, 30, 240), strict=True)
    ]
    text = "\n".join([f"{header},kWh", *lines])
    assert read(text, clock(13, 30), column="kWh") == [1] * 4 + [2] + [3] * 8
    with pytest.raises(InputError, match="no value for 2025-01-06 06:30"):
        read(text, clock(14, 30), column="kWh")


def test_an_end_may_be_the_last_minute_or_day_of_its_interval(read):
    quarters = "".join(f"2025-01-06,00:{m:02},00:{m + 14},1\n" for m in range(0, 60, 15))
    assert read("Date,Start,End,kWh\n" + quarters, clock(1)) == [4]
    bills = "From,To,kWh\n2025-01-01,2025-01-06,144\n2025-01-07,2025-01-08,96\n"
    assert read(bills, clock(72)) == [1] * 24 + [2] * 48


def test_rows_that_state_their_ends_leave_gaps_and_must_not_overlap(read):
    text = "From,To,kWh\n2025-01-06 00:00,2025-01-06 {},1\n2025-01-06 02:00,2025-01-06 04:00,4\n"
    assert read(text.format("01:00"), fill="zero") == [1, 0, 2, 2]
    with pytest.raises(InputError, match="line 2: the row ends after the next one begins"):
        read(text.format("03:00"))


@pytest.mark.parametrize(
    ("day", "spans"),
    [
        ("2024-10-27", ["00-01", "01-02", "02-02", "02-03", "03-04"]),
        ("2024-10-27", ["00-01", "01-02", "02-03", "02-03", "03-04"]),
        ("2024-03-31", ["00-01", "01-03", "03-04"]),
        ("2024-03-31", ["00-01", "01-02", "03-04"]),
    ],
)
def test_an_hour_at_a_clock_change_is_one_hour_however_its_end_is_written(read, day, spans):
    text = "Dato,kWh\n" + "".join(f"{day} Kl. {span},{n}\n" for n, span in enumerate(spans))
    assert read(text, clock(len(spans), start=day)) == list(range(len(spans)))


@pytest.mark.parametrize("meter", ["06512345", "20221114", "1234567890", "45123"])
def test_a_meters_number_is_no_time(read, meter):
    text = "Meter,Date,Start Time,x\n" + "".join(f"{meter},1/6/2025,{h}:00,{h}\n" for h in range(4))
    assert read(text, column="x") == [0, 1, 2, 3]


@pytest.mark.parametrize("date_format", ["%d%m%y", "%d%m%y %H:%M"])
def test_a_date_format_may_cover_a_date_column_with_or_without_its_clock(read, date_format):
    text = "Date,Time,x\n" + "".join(f"060125,{h:02}:00,{h}\n" for h in range(4))
    assert read(text, date_format=date_format) == [0, 1, 2, 3]


@pytest.mark.parametrize("hole", [None, "", "NA"])
def test_a_gap_is_an_error_unless_a_fill_is_chosen(read, notes, hole):
    text = rows([1, 2, hole, hole, 8, 9])
    with pytest.raises(InputError, match=r"data\.csv, line 4.*2025-01-06 02:00.*2 h.*fill"):
        read(text, clock(6))
    assert read(text, clock(2)) == [1, 2]
    assert read(text, clock(6), fill="hold") == [1, 2, 2, 2, 8, 9]
    assert read(text, clock(6), fill="zero") == [1, 2, 0, 0, 8, 9]
    assert read(text, clock(6), fill="linear") == [1, 2, 4, 6, 8, 9]
    assert "2 h are filled" in warnings(notes)


def test_the_last_value_holds_for_one_interval(read):
    with pytest.raises(InputError, match="no value for 2025-01-06 02:00"):
        read(rows([1, 2]))


def test_a_change_of_resolution_is_no_gap(read):
    text = rows([1] * 6, "x_kwh") + rows([1] * 40, start="2025-01-06 06:00", every="15min")[7:]
    assert read(text, clock(8)) == [1] * 6 + [4] * 2


def test_values_at_uneven_times_hold_until_the_next(read, notes):
    text = "time,x\n2025-01-06 00:00,1\n2025-01-06 06:00,2\n2025-01-06 22:00,3\n"
    assert read(text, clock(24)) == [1] * 6 + [2] * 16 + [3] * 2
    assert "held until the next" in warnings(notes)


def test_monthly_values_hold_for_their_month(read):
    text = "date,x\n" + "".join(f"2025-{month:02}-01,{month}\n" for month in (1, 2, 3))
    assert read(text, clock(2, start="2025-01-31 23:00")) == [1, 2]
    assert read(text, clock(1, start="2025-03-31 23:00")) == [3]


def test_two_values_for_one_time_are_refused_until_rows_are_chosen(read):
    text = rows(["1,DK1"] * 4, "x,area") + rows(["2,DK2"] * 4)[7:]
    with pytest.raises(InputError, match=r"line 6.*line 2.*where"):
        read(text)
    assert read(text, where={"area": "DK2"}) == [2] * 4


def test_a_shift_keeps_weekday_and_clock_time_across_seasons(read):
    text = rows(range(48), start="2024-07-01")
    with pytest.raises(InputError, match="shift_weeks = 27"):
        read(text)
    assert read(text, shift_weeks=27) == [0, 1, 2, 3]


def test_a_shift_of_a_file_in_utc_keeps_the_suns_time(read):
    text = rows(range(48), start="2024-07-01")
    assert read(text, clock(2, start="2025-01-06 13:00"), shift_weeks=27, timezone="UTC") == [
        12,
        13,
    ]


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("Date,Hour", lambda h: f"2025-01-06,{h + 1}"),
        ("Date,Hour", lambda h: f"2025-01-06,{h}"),
        ("Date,Hour Ending", lambda h: f"01/06/2025,{h + 1:02}:00"),
        ("Datum,Uhrzeit", lambda h: f"06.01.2025,{h:02}:00-{h + 1:02}:00"),
        ("Date,Hours", lambda h: f"06-01-2025,{h:02} - {h + 1:02}"),
        ("Datum,Uhrzeit", lambda h: f"06.01.2025,{(h + 1) % 24:02}:00"),
        ("Date,End,Start", lambda h: f"2025-01-06,{h + 1}:00,{h}:00"),
        ("Zeit von - bis", lambda h: f"06.01.2025 {h:02}:00 - {h + 1:02}:00"),
        ("period_end", lambda h: pd.Timestamp("2025-01-06 01:00") + pd.Timedelta(hours=h)),
        ("Year,Month,Day,Hour,Minute", lambda h: f"2025,1,6,{h},0"),
        ("Year,Month,Day,Hour", lambda h: f"2025,1,6,{h + 1}"),
        ("Date,Time", lambda h: f"20250106,{h:02}00"),
        ("", lambda h: f"2025-01-06 {h:02}:00:00+01:00"),
        ("id,epoch", lambda h: f"{h},{1736118000 + 3600 * h}"),
    ],
)
def test_a_day_of_hours_has_many_layouts(read, header, time):
    text = f"{header},x\n" + "".join(f"{time(hour)},{hour}\n" for hour in range(24))
    assert read(text, clock(24), column="x") == list(range(24))


@pytest.mark.parametrize(
    ("day", "numbers"),
    [
        ("2024-10-27", range(1, 26)),
        ("2024-10-27", [1, 2, 3, *range(3, 25)]),
        ("2024-03-31", range(1, 24)),
        ("2024-03-31", [1, 2, *range(4, 25)]),
        ("2024-03-31", [0, 1, *range(3, 24)]),
    ],
)
def test_numbered_hours_follow_a_clock_change(read, day, numbers):
    text = "Date,Hour,x\n" + "".join(f"{day},{n},{i}\n" for i, n in enumerate(numbers))
    assert read(text, clock(len(numbers), start=day)) == list(range(len(numbers)))


@pytest.mark.parametrize("ends", [(1, 2, 4, 5), (1, 3, 4, 5)])
def test_end_stamps_may_use_either_clock_at_a_change(read, ends):
    text = "time,x\n" + "".join(f"2024-03-31 {end:02}:00,{i}\n" for i, end in enumerate(ends))
    assert read(text, clock(start="2024-03-31"), stamps="end") == [0, 1, 2, 3]


def test_settlement_periods_are_half_hours(read):
    text = "Date,Settlement Period,x\n" + "".join(f"2025-01-06,{n},{n}\n" for n in range(1, 49))
    assert read(text, clock(2)) == [1.5, 3.5]


def test_hours_that_may_count_from_either_zero_or_one_are_refused(read):
    text = "Date,Hour,x\n" + "".join(f"2025-01-06,{n},{n}\n" for n in range(1, 6))
    with pytest.raises(InputError, match="stamps"):
        read(text)
    assert read(text, stamps="end") == [1, 2, 3, 4]


def test_values_are_never_matched_by_position(read):
    with pytest.raises(InputError, match="no column holds dates"):
        read("step,x\n0,1\n1,1\n2,1\n3,1\n", column="x")


def test_columns_are_matched_to_names_and_the_rest_is_reported(tmp_path, notes):
    (tmp_path / "a.csv").write_text(rows(["1,2,3"] * 4, "load 1.1 [MW],Load 11 [kW],Lod 2"))
    names, spec = ["Load 11", "Load 1.1", "Load 2"], SeriesFile(file="a.csv")
    found = read_columns(spec, names, Kind.POWER, clock(), tmp_path, notes, key="k")
    assert {name: values[0] for name, values in found.items()} == {"Load 11": 2, "Load 1.1": 1000}
    assert "'Lod 2'" in warnings(notes)


def written(value, steps):
    spec = TypeAdapter(Series).validate_python(value)
    return list(read_series(spec, Kind.PRICE, steps, None, Notes(), key="price"))


def test_a_list_has_one_value_per_step():
    assert written([1, 2], clock(2)) == [1, 2]
    assert written(3, clock(2)) == [3, 3]
    with pytest.raises(InputError, match="price lists 2 values, but the horizon has 4"):
        written([1, 2], clock())


def test_a_night_tariff_belongs_to_the_day_it_begins_on():
    night = {"start": "22:30", "end": "06:00", "days": "mon-fri", "value": 1}
    week = np.reshape(written({"default": 3, "periods": [night]}, clock(168)), (7, 24))
    assert list(week[:, 5]) == [3, 1, 1, 1, 1, 1, 3]
    assert list(week[:, 22]) == [2, 2, 2, 2, 2, 3, 3]


def test_a_tariff_follows_the_local_clock_and_the_later_period_holds():
    periods = [{"months": [10], "value": 2}, {"start": "2:00", "end": "3:00", "value": 1}]
    steps = clock(5, start="2024-10-27")
    assert written({"default": 3, "periods": periods}, steps) == [2, 2, 1, 1, 2]


@pytest.mark.parametrize(
    "value",
    ["prices.csv", True, float("nan"), {"file": "a", "unit": "hp"}, {"file": "a", "timezone": "x"},
     {"default": 1, "periods": [{"start": "25:00", "value": 1}]}],
)  # fmt: skip
def test_a_wrong_series_gives_one_error(value):
    with pytest.raises(ValidationError) as caught:
        TypeAdapter(Series).validate_python(value)
    assert caught.value.error_count() == 1


def test_generated_profiles_are_resampled_by_column_and_must_cover_the_horizon():
    stamps = pd.date_range("2025-01-05 23:00", periods=4, freq="30min", tz="UTC")
    values = np.array([[1, 0], [3, 0], [5, 2], [7, 2]])
    assert onto_steps(stamps, values, clock(2)).tolist() == [[2, 0], [6, 2]]
    with pytest.raises(InputError, match="series has no value for 2025-01-06 02:00"):
        onto_steps(stamps, values, clock(3))


def test_ends_are_known_by_their_times_under_any_header(read):
    day = "2025-01-06 0"
    spans = [("0:00", "0:30", 1), ("0:30", "1:00", 2), ("1:00", "1:30", 4), ("1:30", "2:00", 8)]
    lines = [f"{day}{end},{day}{start},{kwh}\n" for start, end, kwh in spans]
    assert read("Koniec,Początek,kWh\n" + "".join(lines), clock(2)) == [3, 12]
    assert read("Koniec,Początek,kWh\n" + "".join(lines[::-1]), clock(2)) == [3, 12]
    clocks = [f"2025-01-06,0{end},0{start},{kwh}\n" for start, end, kwh in spans]
    assert read("Dag,Loppu,Alku,kWh\n" + "".join(clocks), clock(2)) == [3, 12]
    halves = f"Alku,Loppu,kW\n{day}0:00,{day}0:30,2\n{day}1:00,{day}1:30,6\n"
    assert read(halves, clock(2), fill="zero") == [1, 3]


@pytest.mark.parametrize(
    ("header", "first", "fall"), [("x", 0, 0), ("kWh", 5e3, 4), ("x", 5e3, 4e3)]
)
def test_a_running_total_is_noticed_from_zero_and_despite_a_correction(read, header, first, fall):
    readings = first + np.cumsum([1, 2, 3, 1] * 12) - fall * (np.arange(48) > 20)
    with pytest.raises(InputError, match="`cumulative"):
        read(rows(readings, header))


@pytest.mark.parametrize("header", ["load.MW", "load=MW", "Puissance (mégawatts)"])
def test_a_unit_is_found_beside_any_punctuation(read, header):
    assert read(rows([2, 2], header), clock(1)) == [2000]


@pytest.mark.parametrize(
    ("header", "kind", "key"),
    [
        ("x (kilowattimmar)", Kind.POWER, "unit"),
        ("Watts Road", Kind.POWER, "unit"),
        ("x (vatios)", Kind.POWER, "unit"),
        ("Ár Ft/kWh", Kind.PRICE, "unit"),
        ("Cena Kč/kWh", Kind.PRICE, "scale"),
        ("price (₺)", Kind.PRICE, "scale"),
    ],
)
def test_a_foreign_unit_or_currency_is_not_taken_for_the_default(read, header, kind, key):
    with pytest.raises(InputError, match=f"`{key}`"):
        read(rows([2, 2], header), clock(1), kind)


def test_a_long_meter_number_is_not_a_column_of_values(read):
    assert read(rows(["590243876543210987,2"] * 2, "PPE,x"), clock(1)) == [2]


@pytest.mark.parametrize(
    ("number_format", "kw"),
    [('0.0 "kWh"', 4), (r"#,##0\ \M\W;[Red]-0", 2000), ('0.0, "MW"', 2), ('0 "approx."', 2)],
)
def test_a_workbook_may_show_the_unit_in_its_number_format(tmp_path, notes, number_format, kw):
    book = openpyxl.Workbook()
    for row in (["time", "x"], ["2025-01-06 00:00", 2], ["2025-01-06 00:30", 2]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = number_format
    book.save(tmp_path / "data.xlsx")
    spec = SeriesFile(file="data.xlsx")
    assert list(read_series(spec, Kind.POWER, clock(1), tmp_path, notes, key="k")) == [kw]


@pytest.mark.parametrize(
    ("above", "value"),
    [("Tidszon: +02:00", 1), ("All times are GMT + 3", 2), ("Phone: +1200", 0), ("Lag: -00:30", 0)],
)
def test_an_offset_above_the_table_is_known_by_its_form(read, above, value):
    assert read(f"{above}\n{rows([0, 1, 2, 3])}", clock(1)) == [value]
