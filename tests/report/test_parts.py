"""Thinning, local time, number formats, the network's layout, and a page made by hand."""

import base64
import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_ev.report.page import Chart, Page, Section, Table
from mosaik_ev.report.palette import Style
from mosaik_ev.report.plots import Plot
from mosaik_ev.report.positions import crosses, given_positions, tree_positions
from mosaik_ev.report.quantities import POWER, Quantity, local_time, printable, quantity
from mosaik_ev.report.rendering import page_html
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline, time_axis

ZONES = ("Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kolkata")


def steps(start, count, minutes, zone="Europe/Berlin"):
    first = pd.Timestamp(start, tz="UTC")
    return pd.date_range(first, periods=count, freq=f"{minutes}min").tz_convert(zone)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 40_000), st.sampled_from([1, 7, 15, 60]), st.sampled_from(ZONES))
def test_thinning_keeps_the_extremes_and_the_energy(count, minutes, zone):
    timeline = Timeline(steps("2025-03-20 05:00", count, minutes, zone), minutes)
    values = np.random.default_rng(count).normal(size=count)
    assert len(timeline.firsts) <= 1.01 * timeline.most_intervals
    assert timeline.lowest(values).min() == values.min()
    assert timeline.highest(values).max() == values.max()
    lengths = np.diff(timeline.edges) / pd.Timedelta(minutes=minutes)
    assert timeline.mean(values) @ lengths.astype(float) == pytest.approx(values.sum(), abs=1e-6)
    plot = TimePlot(timeline, POWER)
    plot.series("Load", values, "#000000")
    x = plot.figure()["data"][0]["x"]
    assert x == sorted(set(x))


def test_the_days_of_a_year_begin_at_local_midnight():
    edges = Timeline(steps("2024-12-31 23:00", 35_040, 15), 15).edges
    assert (len(edges), set(edges.hour)) == (366, {0})
    assert sorted(set(np.diff(edges) / pd.Timedelta(hours=1))) == [23, 24, 25]


def test_the_hour_that_the_clocks_skip_has_no_place_on_the_axis():
    figure = TimePlot(Timeline(steps("2025-03-29 23:00", 4, 60), 60), POWER).figure()
    axis = figure["layout"]["xaxis"]
    assert [text[:5] for text in axis["ticktext"]] == ["00:00", "01:00", "03:00", "04:00", "05:00"]
    assert list(np.diff(pd.to_datetime(axis["tickvals"]))) == [np.timedelta64(1, "h")] * 4


def test_only_a_repeated_hour_names_its_zone():
    times = ["2025-10-26T00:30Z", "2025-10-26T01:30Z", "2025-10-26T02:30Z"]
    shown = [local_time(time, "Europe/Berlin")[11:] for time in times]
    assert shown == ["02:30 CEST", "02:30 CET", "03:30"]


@pytest.mark.parametrize(
    ("key", "value", "title", "text"),
    [
        ("cost_total", 1234.5, "Total cost (CHF)", "1,234.50"),
        ("cost_total", -1e-9, "Total cost (CHF)", "0.00"),
        ("ev_unmet_kwh", 0.0021, "Unmet energy (kWh)", "0.0021"),
        ("vm_min_pu", 0.94996, "Lowest voltage (pu)", "0.9500"),
        ("soc_departure", 0.805, "State of charge at departure (%)", "80.5"),
        ("import_price", 0.3, "Import price (CHF/kWh)", "0.3000"),
        ("bus", 1234, "Bus", "1234"),
        ("losses_kwh", None, "Losses (kWh)", "\N{EN DASH}"),
        ("Fuel ($/h)", 600.1114, "Fuel ($/h)", "600.1114"),
        ("Emission (t/h)", 0.194203, "Emission (t/h)", "0.194203"),
    ],
)
def test_a_name_gives_its_label_unit_and_decimals(key, value, title, text):
    assert (quantity(key, "CHF").title, quantity(key, "CHF").text(value)) == (title, text)


def test_text_cannot_reorder_a_line_or_break_the_encoding():
    assert printable("a\u202eb\ud800\nc").encode().decode() == "a\ufffdb\ufffd c"


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=60))
def test_a_tree_is_laid_out_with_no_crossing_and_no_two_buses_on_one_spot(choices):
    ends = np.array([(choice % (bus + 1), bus + 1) for bus, choice in enumerate(choices)])
    xy = tree_positions(len(ends) + 1, ends, np.array([0]))
    assert len(np.unique(xy, axis=0)) == len(xy)
    assert (xy[ends[:, 1], 0] == xy[ends[:, 0], 0] + 1).all()
    assert not crosses(xy, ends)


def test_a_feeder_of_thousands_of_buses_in_a_row_is_a_straight_line():
    ends = np.c_[np.arange(5000), np.arange(5000) + 1]
    assert tree_positions(5001, ends, np.array([0])).tolist() == [[x, 0] for x in range(5001)]


def test_coordinates_are_used_unless_they_are_missing_or_a_tangle():
    path = np.array([[0, 1], [1, 2], [2, 3]])
    square = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    assert given_positions(square, path).tolist() == square.tolist()
    assert given_positions(square[[0, 2, 1, 3]], path) is None
    assert given_positions(square * np.nan, path) is None
    assert given_positions(square * 0, path) is None
    at_60_north = given_positions(square / 100 + [10, 60], path)
    assert np.ptp(at_60_north, axis=0) == pytest.approx([0.005, 0.01], rel=1e-3)


def test_a_page_is_made_of_titled_tables_and_charts():
    plot = Plot(Quantity("Hour", "h"), Quantity("Load", "MW"))
    plot.line("Computed", [1, 2], [3.0, np.nan], Style("#0072b2"))
    frame = pd.DataFrame({"quantity": ["fuel", None], "Published": [600.1114, np.nan]})
    blocks = [Table("Table 5", frame), Chart("load", "Figure 3", plot.figure())]
    sections = [Section("Results", blocks), Section("Nothing", [])]
    html = page_html(Page("A paper", "It is reproduced.", sections)).partition("<footer>")[0]
    assert re.findall("<h[123]>(.*?)<", html) == ["A paper", "Results", "Table 5", "Figure 3"]
    assert re.findall("<td.*?>(.*?)<", html) == ["fuel", "600.1114", *"\N{EN DASH}" * 2]
    packed = re.search("<script.*?>(.*?)<", html)[1]
    (line,) = json.loads(gzip.decompress(base64.b64decode(packed)))["data"]
    assert line["y"] == [3.0, None]
    assert line["hovertext"][0] == "Computed<br>Hour: 1.0 h<br>Load: 3.0 MW"


def test_a_hover_names_the_step_of_each_case_whatever_its_length():
    hours, halves = (Timeline(steps("2025-01-05 23:00", n, 120 // n), 120 // n) for n in (2, 4))
    plot = TimePlot(hours, POWER)
    plot.steps("a", [1, 2], "#000000")
    plot.follow(halves)
    plot.steps("b", [3, np.nan, 5, 6.04], "#000000")
    (texts,) = plot.figure()["data"][-1]["text"]
    assert [re.sub("<span.*?span> ", "", text) for text in texts[1::2]] == [
        "2025-01-06 00:30 to 01:00<br>a: 1.0 kW<br>b: no value",
        "2025-01-06 01:30 to 02:00<br>a: 2.0 kW<br>b: 6.0 kW",
    ]


def test_a_thinned_hover_says_what_it_kept():
    plot = TimePlot(Timeline(steps("2025-01-05 23:00", 4, 30), 30, most_intervals=2), POWER)
    plot.series("Load", [1, 3, 5, 5], "#000000")
    assert re.sub("<span.*?span> ", "", plot.figure()["data"][-1]["text"][0][0]).split("<br>") == [
        *("2025-01-06 00:00 to 01:00", "Load, mean: 2.0 kW"),
        *("Load, highest: 3.0 kW", "Load, lowest: 1.0 kW"),
    ]


def test_a_page_without_charts_carries_no_script():
    assert "<script" not in page_html(Page("A paper", "It is reproduced.", []))


@pytest.mark.parametrize(
    ("start", "hours"),
    [("2025-10-26 01:00", 3), ("2025-10-22", 168), ("2025-10-01", 2400), ("2025-01-15", 8760)],
)
def test_a_phone_has_two_ticks_or_more_where_the_clocks_change(start, hours):
    edges = pd.date_range(start, periods=hours + 1, freq="h", tz="Europe/Berlin")
    counts = [len(level["tickvals"]) for level in time_axis(edges, edges[0])[1]]
    assert next(count for count in counts if count <= 3) >= 2  # a phone has room for three


def test_the_same_hours_in_another_zone_have_that_zone_on_their_ticks():
    edges = pd.date_range("2025-10-25 22:00", periods=6, freq="h", tz="UTC")
    berlin, london = (edges.tz_convert(f"Europe/{city}") for city in ("Berlin", "London"))
    firsts = [time_axis(own, own[0])[1][0]["ticktext"][0] for own in (berlin, london)]
    assert firsts == ["00:00 CEST<br>26 Oct", "23:00 BST<br>25 Oct"]
