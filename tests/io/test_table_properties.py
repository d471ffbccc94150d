"""Whatever a file holds, the readers give a clean result or an input error."""

import csv
import io
import os
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.vehicles.sources.session_log import read_sessions
from mosaik_ev.devices.vehicles.sources.timetable import read_trips
from mosaik_ev.io import escape_cell, unescape_cell
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import LogOptions
from mosaik_ev.io.series import Kind, SeriesFile, onto_steps, read_series

pytestmark = pytest.mark.filterwarnings("error")
EXAMPLES = int(os.environ.get("TABLE_EXAMPLES", "100"))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=EXAMPLES)

CLOCK = Clock(pd.Timestamp("2024-10-27", tz="Europe/Berlin"), 3600, 3)
DEFAULTS = {"capacity_kwh": 50, "soc_target": 0.8, "max_charge_kw": 11, "trip_kwh": 1}
SAMPLES = [
    "time,x [kWh]\n2024-10-27 00:00,1\n2024-10-27 01:00,2.5\n2024-10-27 02:00,3\n",
    "Date,Hour,x\n27/10/2024,1,1\n27/10/2024,2,2\n27/10/2024,3,3\n27/10/2024,24,3\n",
    "Datum,bis,x\n27.10.2024,01:00,1\n27.10.2024,02:00,2\n27.10.2024,03:00,3\n",
    "vehicle,arrival,departure,soc_arrival,kWh,phase\na,2024-10-27 00:00,2024-10-27 02:30,0.5,,1\n"
    "a,2024-10-27 03:00,2024-10-27 04:00,,7,\n",
    "vehicle,date,departure,arrival\na,10/27/2024,1:00 AM,2:00 PM\nb,10/27/2024,23:00,0:10\n",
]
ODD_CELLS = st.sampled_from(
    ["", "NA", "-", "0", "-1", "1e308", "1e-320", "1.234", "1,234", "5%", "3 kW", '"', "\n", "#",
     "x", "time", "Total", "[kW]", "24:00", "2024-03-31 02:30", "2024-10-27 02:00", "01/02/03",
     "1900-01-01 00:00", "2200-12-31 24:00", "9" * 19, "45592.5", "1730000000", "\u0663", "²",
     "2024-10-27T00:00+99:99", "31.02.2024", "2024-10-27", "year", "timezone", "unit"]
) | st.text(max_size=6)  # fmt: skip


@st.composite
def damaged_tables(draw):
    rows = [line.split(",") for line in draw(st.sampled_from(SAMPLES)).splitlines()]
    rows = rows[: draw(st.sampled_from([9, 9, 9, 2, 1]))]
    for _ in range(draw(st.integers(0, 4))):
        row = draw(st.sampled_from(rows))
        place = draw(st.integers(0, len(row)))
        row[place : place + draw(st.sampled_from([1, 1, 1, 0, 2]))] = [draw(ODD_CELLS)]
    return "\n".join(map(draw(st.sampled_from(",;\t")).join, rows)).encode()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "data.csv"


@pytest.mark.slow
@settings(seeded, max_examples=2 * EXAMPLES)
@given(
    damaged_tables() | damaged_tables() | st.binary(max_size=40), st.sampled_from([None, "linear"])
)
def test_a_damaged_file_gives_a_clean_result_or_an_input_error(path, content, fill):
    path.write_bytes(content)
    with suppress(InputError):
        spec = SeriesFile(file=path.name, fill=fill)
        values = read_series(spec, Kind.POWER, CLOCK, path.parent, Notes(), key="k")
        assert values.shape == (3,)
        assert np.isfinite(values).all()
    options = LogOptions(on_bad_rows="skip")
    with suppress(InputError):
        sessions = read_sessions(path, options, CLOCK, Notes(), defaults=DEFAULTS, find_buses=None)
        assert (sessions.arrival <= sessions.departure).all()
        assert (sessions.soc_arrival.between(0, 1) ^ (sessions.energy_kwh >= 0)).all()
    with suppress(InputError):
        trips = read_trips(path, options, CLOCK, Notes(), defaults=DEFAULTS, find_buses=None)
        assert ((trips.departure <= trips.arrival) & (trips.trip_kwh >= 0)).all()


@pytest.mark.slow
@seeded
@given(
    values=st.lists(st.integers(-(10**8), 10**8), min_size=6, max_size=12),
    start=st.sampled_from(["2024-10-26 22:00", "2024-03-30 23:00", "2025-01-01 20:00"]),
    form=st.sampled_from(
        ["%Y-%m-%d %H:%M", "%FT%T%z", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]
    ),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Zählerwerte; März, 2024\r\n\r\n"]),
    direction=st.sampled_from([1, -1]),
)
def test_a_series_reads_back_however_it_was_saved(
    path, values, start, form, separator, marks, encoding, title, direction
):
    clock = Clock(pd.Timestamp(start, tz="UTC").tz_convert("Europe/Berlin"), 3600, len(values))
    spelling = str.maketrans({",": marks[0], ".": marks[1]})
    cells = [f"{value / 100:,.2f}".translate(spelling) for value in values]
    text = io.StringIO()
    rows = list(zip(clock.times.strftime(form), cells, strict=True))[::direction]
    csv.writer(text, delimiter=separator).writerows([("Zeit", "Last"), *rows])
    path.write_bytes((title + text.getvalue()).encode(encoding))
    spec = SeriesFile(file=path.name, column="last")
    read = read_series(spec, Kind.POWER, clock, path.parent, Notes(), key="k")
    assert list(read) == [value / 100 for value in values]


@seeded
@given(
    st.lists(st.floats(-1e4, 1e4), min_size=60, max_size=60), st.sampled_from([1, 4, 15, 35, 60])
)
def test_resampling_keeps_energy(values, minutes):
    stamps = pd.date_range(CLOCK.start, periods=60, freq="7min")
    means = onto_steps(stamps, np.array(values), Clock(CLOCK.start, minutes * 60, 420 // minutes))
    assert means.sum() * minutes == pytest.approx(sum(values) * 7, abs=1e-5)


@seeded
@given(st.text("'=+-@\t a1", max_size=5))
def test_escaping_is_undone_exactly(name):
    assert unescape_cell(escape_cell(name)) == name
    assert not escape_cell(name).lstrip(" ").startswith(tuple("=+-@\t"))
