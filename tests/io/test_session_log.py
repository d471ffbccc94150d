"""Session logs, timetables and station tables, to checked rows."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.sources.session_log import read_sessions
from mosaik_ev.devices.vehicles.sources.timetable import read_station_buses, read_trips
from mosaik_ev.io.log_columns import SESSION_NAMES
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions

CLOCK = Clock(pd.Timestamp("2025-01-06", tz="Europe/Berlin"), 3600, 48)
BATTERY = {"capacity_kwh": 50, "soc_arrival": 0.5, "soc_target": 0.8, "max_charge_kw": 11}
SESSION = "2025-01-06 08:00,2025-01-06 10:00"


def local(text):
    return pd.Timestamp(text, tz="Europe/Berlin")


def find_buses(texts):
    known = {"5": 0, "north": 1}
    faults = {text: f"bus {text} is not in the network" for text in texts if text not in known}
    return np.array([known.get(text, -1) for text in texts]), faults


@pytest.fixture
def notes():
    return Notes()


@pytest.fixture
def read(tmp_path, notes):
    def read(text, defaults=BATTERY, reader=read_sessions, stations=None, **keys):
        path = tmp_path / "log.csv"
        path.write_text(text, "utf-8")
        return reader(
            path, LogOptions(**keys), CLOCK, notes,
            defaults=defaults, find_buses=find_buses, stations=stations,
        )  # fmt: skip

    return read


def warnings(notes):
    return " ".join(note.text for note in notes.items if note.warning)


def test_empty_cells_and_absent_columns_take_the_fleets_default(read):
    text = f"vehicle,bus,arrival,departure,soc_arrival\n007,5.0,{SESSION},20%\nb,north,{SESSION},\n"
    sessions = read(text)
    assert set(sessions) == {"line", *SESSION_NAMES} - {"stay_hours"}
    chosen = sessions[["line", "vehicle", "bus", "soc_arrival", "max_discharge_kw"]]
    assert chosen.values.tolist() == [
        [2, "007", 0, 0.2, 0], [3, "b", 1, 0.5, 0],
    ]  # fmt: skip
    assert sessions.energy_kwh.isna().all()


def test_usual_headers_and_their_units_need_no_map(read):
    sessions = read(
        "Charge Point;RFID;Start Date;Start Time;End Date;End Time;Energy (Wh);Capacity (kW)\n"
        "CP1;0042;06.01.2025;22:00;07.01.2025;6:30;7500;22\n"
    )
    row = sessions.iloc[0]
    assert (row.station, row.vehicle, row.energy_kwh) == ("CP1", "0042", 7.5)
    assert (row.arrival, row.departure) == (local("2025-01-06 22:00"), local("2025-01-07 06:30"))
    assert np.isnan(row.capacity_kwh)


def test_a_map_names_other_headers_and_can_leave_one_unread(read):
    columns = {"vehicle": "Bus", "arrival": "In", "departure": "Out", "phase": ""}
    row = read(f"Bus,In,Out,Phase\n12,{SESSION},pilot\n", columns=columns).iloc[0]
    assert (row.vehicle, row.bus, row.phase) == ("12", -1, 0)
    with pytest.raises(InputError, match="Did you mean arrival"):
        read(f"Bus,In,Out\n12,{SESSION}\n", columns={"arival": "In"})
    with pytest.raises(InputError, match=r"no column for arrival, departure.*'In', 'Out'"):
        read(f"Bus,In,Out\n12,{SESSION}\n")


def test_with_one_date_an_earlier_departure_is_on_the_next_day(read):
    row = read("vehicle,date,arrival,departure\na,2025-01-06,18:00,07:00\n").iloc[0]
    assert row.departure == local("2025-01-07 07:00")


def test_a_column_of_zones_applies_to_times_without_an_offset(read):
    text = "Start,Start Time Zone,End,End Time Zone\n2025-03-09 01:00,PST,2025-03-09 04:00,PDT\n"
    row = read(text).iloc[0]
    assert (row.arrival, row.departure) == (local("2025-03-09 10:00"), local("2025-03-09 12:00"))


def test_a_stay_within_a_repeated_hour_does_not_run_backwards(read):
    row = read("arrival,departure\n2024-10-27 02:50,2024-10-27 02:10\n").iloc[0]
    assert row.departure - row.arrival == pd.Timedelta(minutes=20)


BAD = f"""vehicle,bus,station,arrival,departure,soc_arrival
a,5,,{SESSION},0.5
b,99,,{SESSION},0.5
c,5,,2025-01-06 10:00,2025-01-06 08:00,0.5
d,,yard,{SESSION},0.5
e,5,,{SESSION},80
a,5,,2025-01-06 09:00,2025-01-06 11:00,0.5
f,5,,{SESSION},0,5
g,5,,never,,half
h,,depot,{SESSION},0.5
"""


def test_all_bad_rows_are_named_in_one_message(read):
    with pytest.raises(InputError) as caught:
        read(BAD, stations={"depot": 1})
    *lines, remedy = str(caught.value).splitlines()
    causes = ["bus 99", "before arrival", "'yard'", "80%", "in line 2", "more cells", "'half'"]
    for number, (line, cause) in enumerate(zip(lines, causes, strict=True), 3):
        assert line.startswith(f"log.csv, line {number}: ")
        assert cause in line
    assert "7 of 9 rows" in remedy


def test_bad_rows_can_be_skipped_and_are_then_counted_and_listed(read, notes):
    sessions = read(BAD, stations={"depot": 1}, on_bad_rows="skip")
    assert sessions[["vehicle", "bus"]].values.tolist() == [["a", 0], ["h", 1]]
    assert "7 of 9 rows are skipped" in warnings(notes)
    assert all(f"line {number}:" in warnings(notes) for number in range(3, 10))


def test_percent_without_a_sign_is_read_once_it_is_declared(read):
    assert read(f"arrival,departure,soc_arrival (%)\n{SESSION},35\n").soc_arrival[
        0
    ] == pytest.approx(0.35)
    text = f"arrival,departure,soc_target\n{SESSION},100\n"
    assert read(text, units={"soc_target": "%"}).soc_target[0] == 1


def test_metered_stays_may_overlap_or_have_no_length_or_energy(read):
    instant = "2025-01-06 09:00,2025-01-06 09:00"
    text = f"vehicle,arrival,departure,kWh\na,{SESSION},5\na,{SESSION},0\na,{instant},0.01\n"
    assert list(read(text).energy_kwh) == [5, 0, 0.01]


def test_a_stay_may_begin_as_the_vehicles_last_one_ends(read):
    assert (
        len(read(f"vehicle,arrival,departure\na,2025-01-06 10:00,2025-01-06 12:00\na,{SESSION}\n"))
        == 2
    )


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("arrival,departure\n2024-01-06 08:00,2024-01-06 10:00\n", "no session of log.csv"),
        ("arrival,departure\n", "no sessions"),
        (f"arrival,departure,energy\n{SESSION},7500\n", "factor of 1,000"),
        (f"arrival,departure,max_dischrge_kw\n{SESSION},11\n", "If it is max_discharge_kw"),
        ("arrival,departure\n2025-01-06,2025-01-07\n", "no time of day"),
    ],
)
def test_a_doubtful_log_is_warned_of(read, notes, text, says):
    read(text)
    assert says in warnings(notes)


@pytest.mark.parametrize("header", ["card", "station"])
def test_a_session_that_is_there_twice_needs_a_choice(read, header):
    text = f"{header},arrival,departure,kWh\na,{SESSION},5\nb,{SESSION},5\na,{SESSION},5\n"
    with pytest.raises(InputError, match=r"line 4: .*duplicates"):
        read(text)
    assert list(read(text, duplicates="drop").line) == [2, 3]
    assert list(read(text, duplicates="keep").line) == [2, 3, 4]


def test_a_repeated_trip_can_be_read_once(read):
    defaults = {"kwh_per_km": 2, "max_charge_kw": 50}
    trips = read(TRIPS + TRIPS.splitlines()[1], defaults, read_trips, duplicates="drop")
    assert list(trips.line) == [2, 3]


def test_equal_rows_without_names_are_several_vehicles(read):
    assert len(read(f"arrival,departure,kWh\n{SESSION},5\n{SESSION},5\n")) == 2


@pytest.mark.parametrize("key", ["soc_initial", "soc_min", "charge_efficiency"])
def test_a_known_column_that_is_not_read_here_is_refused_until_it_is_set_aside(read, key):
    text = f"arrival,departure,soc_arrival,{key}\n{SESSION},0.2,0.4\n"
    with pytest.raises(InputError, match=f'columns = {{ {key} = "" }}'):
        read(text)
    assert read(text, columns={key: ""}).soc_arrival[0] == 0.2


def test_a_logs_unit_may_stand_in_a_column_or_above_it(read):
    assert read(f"arrival,departure,energy,UOM\n{SESSION},900,Wh\n").energy_kwh[0] == 0.9
    assert read(f"Energy in Wh\narrival,departure,energy\n{SESSION},900\n").energy_kwh[0] == 0.9
    with pytest.raises(InputError, match="`units`"):
        read(f"Total 0.9 MWh\narrival,departure,energy\n{SESSION},900\n")


def test_partly_swapped_dates_are_flagged_and_can_be_undone(read, notes):
    text = (
        "arrival,departure\n2025-11-01 20:00,2025-12-01 06:00\n"
        "2025-12-01 20:00,2025-01-13 06:00\n2025-01-13 20:00,2025-01-14 06:00\n"
    )
    with pytest.raises(InputError, match="swapped_dates = true"):
        read(text)
    sessions = read(text, swapped_dates=True)
    assert list(sessions.arrival) == [local(f"2025-01-{day} 20:00") for day in (11, 12, 13)]


ACN = {
    "connectionTime": "Mon, 06 Jan 2025 07:00:00 GMT",
    "disconnectTime": "Mon, 06 Jan 2025 09:00:00 GMT",
    "kWhDelivered": 1.234,
    "stationID": "1-2-3",
    "timezone": "America/Los_Angeles",
    "userID": "000000017",
    "userInputs": [
        {"requestedDeparture": "Mon, 06 Jan 2025 10:00:00 GMT", "kWhRequested": 9},
        {"requestedDeparture": "Mon, 06 Jan 2025 11:00:00 GMT", "kWhRequested": 8},
    ],
}
WRAPPED = json.dumps({"_meta": {"site": "x"}, "_items": [ACN]})


@pytest.mark.parametrize("text", [json.dumps([ACN]), WRAPPED, WRAPPED[:-2] + ",\n"])
def test_acn_data_is_read_as_exported(read, text):
    row = read(text).iloc[0]
    assert (row.vehicle, row.station, row.energy_kwh) == ("000000017", "1-2-3", 1.234)
    assert (row.arrival.hour, row.departure.hour, row.declared_departure.hour) == (8, 10, 12)


def test_a_named_phase_makes_a_charger_single_phase(read):
    sessions = read(f"arrival,departure,phase\n{SESSION},L2\n{SESSION},\n")
    assert sessions[["phases", "phase"]].values.tolist() == [[1, 2], [3, 0]]


TRIPS = f"""vehicle,departure,arrival,distance (mi),trip_kwh,capacity_kwh
a,{SESSION},10,,300
a,2025-01-06 12:00,2025-01-06 14:00,10,7,
"""


def test_trips_use_their_own_energy_or_their_distance(read):
    trips = read(TRIPS, {"kwh_per_km": 2, "max_charge_kw": 50, "capacity_kwh": 1}, read_trips)
    assert list(trips.trip_kwh) == pytest.approx([32.18688, 7])
    assert list(trips.capacity_kwh) == [300, 300]


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ("a,2025-01-06 13:00,2025-01-06 15:00,,1,", "overlaps the one in line 3"),
        ("a,2025-01-06 18:00,2025-01-06 19:00,,1,200", "capacity_kwh differs"),
        ("b,2025-01-06 18:00,2025-01-06 17:00,,1,200", "arrival .* is before departure"),
        (f"b,{SESSION},,,200", "no trip_kwh"),
    ],
)
def test_an_impossible_trip_is_refused(read, row, says):
    with pytest.raises(InputError, match=f"line 4: .*{says}"):
        read(TRIPS + row, {"kwh_per_km": 2, "max_charge_kw": 50}, read_trips)


def test_a_station_has_one_known_bus(tmp_path, notes):
    path = tmp_path / "stations.csv"
    path.write_text("Where they are\nStation;Bus\nyard;north\n01;5\n")
    assert read_station_buses(path, notes, find_buses=find_buses) == {"yard": 1, "01": 0}
    path.write_text("station,bus\nyard,north\nyard,5\nx,9\n")
    with pytest.raises(InputError, match=r"(?s)line 3.*another bus.*line 4: bus 9"):
        read_station_buses(path, Notes(), find_buses=find_buses)


def test_a_zone_in_only_one_header_is_refused_unless_the_other_is_called_local(read):
    text = f"bus,arrival (UTC),departure\n5,{SESSION}\n"
    with pytest.raises(InputError, match="`timezone`"):
        read(text)
    assert read(text, timezone="UTC")["departure"][0] == local("2025-01-06 11:00")
    session = read(text.replace("departure", "departure (local)")).iloc[0]
    assert session["departure"] - session["arrival"] == pd.Timedelta(hours=1)


BUS = {"capacity_kwh": 300, "max_charge_kw": 50}


@pytest.mark.parametrize("reader", [read_sessions, read_trips])
@pytest.mark.parametrize("key", ["vehicle", "station"])
@pytest.mark.parametrize("name", ["Lkw 4", "LKW4", "LKW  4", "LKW\u00a04", "LKW 5"])
def test_names_that_differ_in_case_or_spaces_are_warned_of(read, notes, reader, key, name):
    times = (
        "arrival,departure,energy_kwh" if reader is read_sessions else "departure,arrival,trip_kwh"
    )
    other = "station" if key == "vehicle" else "vehicle"
    rows = [
        f"{own},x,2025-01-06 0{hour}:00,2025-01-06 0{hour}:30,5"
        for hour, own in enumerate([name, "LKW 4", "LKW 4"])
    ]
    found = read("\n".join([f"{key},{other},{times}", *rows]), BUS, reader)
    doubted = re.search(rf"different {key}s: .* \(line 2\) beside .LKW 4.\.", warnings(notes))
    assert bool(doubted) is (name != "LKW 5" and found[key].nunique() == 2)


@pytest.mark.parametrize(
    "text",
    [
        "vehicle,date,departure,arrival,trip_kwh\na,16.01.2025,08:00,24:20,5\n"
        "b,16.01.2025,25:10:00,26:00:00,5",
        "vehicle,departure,arrival,trip_kwh\na,2025-01-16 08:00,2025-01-16 24:20,5\n"
        "b,2025-01-16 25:10,2025-01-17 02:00,5",
    ],
)
def test_a_timetables_hours_past_24_are_on_the_next_day(read, text):
    trips = read(text, BUS, read_trips)
    assert list(trips.departure) == [local("2025-01-16 08:00"), local("2025-01-17 01:10")]
    assert list(trips.arrival) == [local("2025-01-17 00:20"), local("2025-01-17 02:00")]
    with pytest.raises(InputError, match="line 2: arrival"):
        read(text.replace("24:20", "48:20"), BUS, read_trips)


@pytest.mark.parametrize("keys", [{}, {"date_format": "%Y-%m-%d %H:%M"}], ids=str)
def test_a_logs_hour_past_24_is_refused_with_the_time_to_write(read, keys):
    with pytest.raises(InputError, match=r"line 2: .* past midnight. Write 01:20 of the next day"):
        read("arrival,departure\n2025-01-06 08:00,2025-01-06 25:20", **keys)
