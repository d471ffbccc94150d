"""What a run's report says, without a browser."""

import json
import re
import subprocess
import sys
from html import unescape

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from mosaik_ev import Results, report, world
from mosaik_ev.cli.app import app
from mosaik_ev.cli.summary import print_summary
from mosaik_ev.core.errors import InputError
from mosaik_ev.report import palette
from mosaik_ev.report.page import Table
from mosaik_ev.report.run.view import Run


def charts(results):
    return {chart.name: chart.figure for chart in report.describe_run(results).charts()}


def titles(results):
    return [section.title for section in report.describe_run(results).sections]


def traces(figure, name):
    return [trace for trace in figure["data"] if trace["name"] == name]


def table(results, title):
    blocks = [b for section in report.describe_run(results).sections for b in section.blocks]
    return next(b.frame for b in blocks if isinstance(b, Table) and b.title == title)


def test_a_section_appears_only_with_its_subject(make_scenario, feeder, microgrid):
    assert titles(world.run(make_scenario(load=[{"power_kw": 5}]))) == ["Power", "Inputs"]
    assert {"Voltage", "Loading", "Network", "Vehicles", "Cost"} < set(titles(feeder))
    assert not {"Violations", "Outages", "Units"} & set(titles(feeder))
    assert {"Violations", "Outages", "Units"} < set(titles(microgrid))


def test_a_pass_names_its_tightest_limit(make_scenario):
    scenario = make_scenario(grid={"max_import_kw": 20}, load=[{"power_kw": [5, 18, 7, 5]}])
    page = report.describe_run(world.run(scenario))
    assert page.tone == "pass"
    assert page.reasons == [
        "The tightest limit is the connection's import: 18.0 kW against 20.0 kW "
        "at 2025-01-06 01:00."
    ]


def test_a_fuse_can_be_the_tightest_limit(make_scenario):
    """3.6 kW at 400 V over the root of 3 are 15.6 A, but only 90% of the limit in kW."""
    scenario = make_scenario(
        grid={"max_import_kw": 4, "max_current_a": 16},
        fleet={"phases": 1, "phase": 2},
        sessions=[{"arrival": 2, "energy_kwh": 3.6, "max_charge_kw": 3.6}],
    )
    results = world.run(scenario, "uncontrolled")
    assert report.describe_run(results).reasons == [
        "The tightest limit is the connection's current on L2: 15.6 A against 16 A "
        "at 2025-01-06 02:00."
    ]
    assert Run(results).tightness.tolist() == pytest.approx([0, 0, 3.6 * 3**0.5 / 0.4 / 16, 0])
    figures = table(results, "All figures").set_index("In summary.json")
    assert figures.loc["peak_current_a"].tolist() == ["Peak current", "15.6", "A"]


def test_the_stacked_powers_add_up_to_the_import(microgrid):
    figure = charts(microgrid)["power"]
    stacked = [t["y"] for t in figure["data"] if "stackgroup" in t and t["name"] != "Lost load"]
    assert len(stacked) >= 6
    assert np.sum(stacked, axis=0)[:-1] == pytest.approx(microgrid.steps["import_kw"], abs=1e-3)


def test_an_outage_is_shaded_over_the_hours_that_elapse(microgrid):
    (shape,) = (s for s in charts(microgrid)["power"]["layout"]["shapes"] if s["name"] == "Outage")
    assert pd.Timestamp(shape["x1"]) - pd.Timestamp(shape["x0"]) == pd.Timedelta(hours=2)
    assert shape["x0"] == "2025-10-26 02:00"


def test_the_network_marks_what_the_verdict_found(microgrid):
    figure, broken = charts(microgrid)["network"], microgrid.violations
    names = [trace["name"] for trace in figure["data"]]
    assert {"voltage", "loading"} <= set(broken["kind"])
    for time, frame in zip(microgrid.steps["time"], figure["frames"], strict=True):
        now = broken[broken["time"] == time]
        branches = now["element"][now["kind"] == "loading"]
        for name, points in (
            ("Outside its band", (now["kind"] == "voltage").sum()),
            # A branch has two ends, and a transformer its mark between them.
            ("Overloaded", 2 * len(branches) + branches.str.startswith("trafo").sum()),
        ):
            assert sum(x is not None for x in frame["data"][names.index(name)]["x"]) == points


def test_a_failed_line_and_the_buses_behind_it_are_drawn_dead(make_scenario):
    outage = {"start": "2025-01-06 01:00", "hours": 1, "lines": [15]}  # from bus 15 to 16 and 17
    scenario = make_scenario(grid={"network": "case33bw", "load_scale": 0.5}, outage=[outage])
    figure = charts(world.run(scenario, "uncontrolled"))["network"]
    names = [trace["name"] for trace in figure["data"]]

    def marked(name):
        changes = [frame["data"][names.index(name)] for frame in figure["frames"]]
        return [sum(x is not None for x in change["x"]) for change in changes]

    assert marked("No supply") == [0, 2, 0, 0]
    assert marked("Open or de-energised") == [
        10,
        14,
        10,
        10,
    ]  # the ends of five tie lines, and two more


@pytest.mark.slow
def test_the_share_of_load_lost_includes_that_of_other_simulators(make_scenario):
    outage = {"start": "2025-01-06 01:00", "hours": 1}
    results = world.run(make_scenario(grid={"network": "case33bw"}, outage=[outage]), "even")
    results.steps[["load_kw", "foreign_kw"]] = results.steps[["foreign_kw", "load_kw"]]
    assert "of load lost (100.0%)" in charts(results)["network"]["frames"][1]["name"]


def test_an_island_shows_its_grid_forming_unit_and_the_load_that_it_sheds(make_scenario):
    battery = {
        "name": "cell",
        "bus": 5,
        "capacity_kwh": 900,
        "max_charge_kw": 100,
        "soc_initial": 1,
    }
    scenario = make_scenario(
        grid={"network": "case33bw", "critical_share": 0.5},
        storage=[battery],
        outage=[{"start": "2025-01-06 01:00", "hours": 2}],
    )
    results = world.run(scenario, "uncontrolled")
    (island,) = table(results, "Islands").to_dict("records")
    assert (island["former"], island["start"].hour, island["end"].hour) == ("cell", 1, 3)
    # Baran and Wu's load is 3,715 kW, of which the battery serves 100 kW less the losses.
    assert (island["load_kwh"], island["lost_load_kwh"]) == pytest.approx((7430, 7230), abs=1)
    outages = next(s for s in report.describe_run(results).sections if s.title == "Outages")
    facts = {fact.key: fact.value for fact in outages.blocks[0].items}
    assert (facts["lost_load_kwh"], facts["lost_ordinary_kwh"]) == pytest.approx(
        (7230, 3715), abs=1
    )
    figure = charts(results)["network"]
    before, during = (
        {
            trace["name"]: change.get("x")
            for trace, change in zip(figure["data"], f["data"], strict=False)
        }
        for f in figure["frames"][:2]
    )
    assert before["Load shed"] == before["Connection lost"] == during["Connection"] == [None]
    assert (len(during["Load shed"]), during["Connection lost"]) == (32, before["Connection"])
    buses = next(trace for trace in figure["data"] if "colorbar" in trace.get("marker", {}))
    assert during["Grid-forming unit"] == [buses["x"][5]]
    assert re.search(r"connection.*\(97.3%\) · grid formed by cell", figure["frames"][1]["name"])


def test_a_heading_is_not_repeated_in_its_sentences(make_scenario, tmp_path, capsys):
    results = world.run(make_scenario(grid={"max_import_kw": 1}, sessions=[{}]), "optimal")
    print_summary(results.summary, tmp_path)
    for text in (capsys.readouterr().out, report.run_page(results).partition("<footer>")[0]):
        assert text.count("Not met by the plan") == 1 and "Given up" not in text
        assert "11.000 kWh of drivers" in text  # 15 kWh wanted, and four hours of 1 kW


def test_steps_with_no_power_flow_are_gaps(make_scenario):
    grid = {"network": "case33bw", "load_scale": [1, 30, 1, 1]}
    figures = charts(world.run(make_scenario(grid=grid), "uncontrolled"))
    (lowest,) = traces(figures["voltage"], "All buses, lowest")
    # Baran and Wu's 0.9131 pu holds up to the end of the first step, and then nothing is drawn.
    assert lowest["y"][:3] == [pytest.approx(0.9131, abs=1e-4)] * 2 + [None]
    assert "no power flow" in figures["network"]["frames"][1]["name"]
    never = world.run(make_scenario(grid=grid | {"load_scale": 30}), "uncontrolled")
    assert titles(never) == ["Power", "Violations", "Inputs"]


def test_a_vehicle_left_short_is_listed_with_its_reason_before_an_unreachable_one(
    microgrid, hostile
):
    short = table(microgrid, "Vehicles with unmet energy")
    assert short["vehicle"].tolist() == [hostile[1], hostile[0]]
    assert short["reason"].tolist() == microgrid.sessions["reason"].tolist()[::-1]
    assert all(short["reason"])


def test_each_generator_has_its_own_row(make_scenario):
    generators = [
        {"name": "dear", "max_kw": 10, "cost_per_kwh": 2, "cost_per_hour": 1},
        {"name": "cheap", "max_kw": 20, "cost_per_kwh": 1, "cost_per_hour": 1},
    ]
    scenario = make_scenario(
        grid={"max_import_kw": 0, "max_export_kw": 0},
        load=[{"power_kw": [10, 25, 20, 15]}],
        generator=generators,
    )
    figure = charts(world.run(scenario))["commitment"]
    assert figure["layout"]["yaxis"]["ticktext"] == ["dear", "cheap"]
    assert figure["data"][0]["z"] == [[None, 50, None, None], [50, 100, 100, 75]]


@pytest.mark.parametrize("run", ["feeder", "microgrid"])
def test_every_axis_with_numbers_has_a_unit(request, run):
    for name, figure in charts(request.getfixturevalue(run)).items():
        for key, axis in figure["layout"].items():
            if key[1:5] == "axis" and axis.get("visible", True):
                title = axis["title"]["text"]
                named = "ticktext" in axis and key != "xaxis"
                assert named or re.search(r"\(.+\)|/kWh|^Vehicles$", title), (name, key)


def test_vehicles_have_one_colour_throughout(microgrid):
    figures = charts(microgrid)
    own = [
        ("power", "Vehicles charging"),
        ("vehicle_power", "Charging"),
        ("state_of_charge", "Mean"),
    ]
    assert {traces(figures[n], name)[0]["line"]["color"] for n, name in own} == {palette.VEHICLES}


def test_hostile_names_never_reach_the_page_as_markup(microgrid, hostile):
    page = report.describe_run(microgrid)
    html = report.page_html(page).partition("<footer>")[0]
    for text in (html, microgrid._repr_html_()):
        assert hostile[0] in unescape(text)
        assert not re.search("<img|<a href=.x|<b>€|<!--", text)
    figures = json.dumps([chart.figure for chart in page.charts()])
    assert not re.search(r"<img|<a |<b>|%\{x\} \$", figures)


def test_results_give_valid_plotly_figures(microgrid):
    figures = microgrid.figures  # plotly refuses any attribute that it does not know
    assert list(figures) == list(charts(microgrid))
    assert len(figures["network"].frames) == len(figures["network"].layout.sliders[0].steps) == 6


@pytest.mark.slow
@pytest.mark.parametrize("table_format", ["csv", "parquet"])
def test_the_command_rebuilds_the_report_from_the_tables(microgrid, tmp_path, table_format):
    microgrid.write(tmp_path / "out", report=False, table_format=table_format)
    assert CliRunner().invoke(app, ["report", str(tmp_path / "out")]).exit_code == 0
    rebuilt = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert rebuilt.splitlines() == report.page_html(report.describe_run(microgrid)).splitlines()
    microgrid.write(tmp_path / "out", report=False)  # the report is ours, so it may be removed
    assert not (tmp_path / "out" / "report.html").exists()


@pytest.mark.parametrize("damage", ["no folder", "no table", "no column", "no rows"])
def test_the_command_refuses_a_damaged_folder(feeder, tmp_path, damage):
    feeder.write(tmp_path / "out", report=False)
    steps = tmp_path / "out" / "steps.csv"
    if damage == "no table":
        steps.unlink()
    elif damage == "no column":
        steps.write_text(steps.read_text().replace("import_kw", "imported"))
    elif damage == "no rows":
        steps.write_text("\n".join(steps.read_text().splitlines()[:3]))
    folder = tmp_path / ("elsewhere" if damage == "no folder" else "out")
    error = CliRunner().invoke(app, ["report", str(folder)]).exception
    assert isinstance(error, InputError)
    assert str(folder) in str(error)


@pytest.mark.slow
def test_a_report_does_not_wait_for_plotly_to_load(feeder, tmp_path):
    feeder.write(tmp_path / "out", report=False)
    script = (
        "import sys, mosaik_ev; mosaik_ev.Results.load('out').write('again');"
        "sys.exit(bool({'plotly', 'mosaik', 'pyomo'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_a_year_stays_small_and_keeps_its_extremes(microgrid):
    """The six steps, repeated over the 35,040 quarter hours of a year, with one deep dip."""
    count, dip = 35_040, 20_001
    times = pd.date_range("2025-01-01", periods=count, freq="15min", tz="Europe/Berlin")
    tables = {name: microgrid.table(name) for name in microgrid.table_names}
    for name in ("steps", "bus_vm_pu", "branch_loading_percent", "marginal_prices", "devices"):
        rows = len(tables[name]) // 6
        year = tables[name].iloc[np.arange(count * rows) % (6 * rows)]
        tables[name] = year.assign(time=times.repeat(rows)).reset_index(drop=True)
    tables["steps"].loc[dip, ["vm_min_pu", "import_kw"]] = 0.61, 987.0
    tables["bus_vm_pu"].loc[dip, "9"] = 0.61

    def pieces(frame):  # of a length that no day ends on
        return lambda: (frame.iloc[at : at + 9973] for at in range(0, len(frame) or 1, 9973))

    summary = microgrid.summary | {"steps": count, "step_minutes": 15}
    year = Results(summary, microgrid.inputs, {name: pieces(t) for name, t in tables.items()})
    page = report.describe_run(year)
    figures = {chart.name: chart.figure for chart in page.charts()}
    assert len(report.page_html(page).encode()) < 8e6
    assert min(traces(figures["voltage"], "Live buses, lowest")[0]["y"]) == 0.61
    assert max(traces(figures["power"], "Import, highest")[0]["y"]) == 987
    assert max(traces(figures["tightest_day"], "Import")[0]["y"]) == 987
    by_day = figures["bus_voltages"]["data"][0]["z"][9]
    assert (len(by_day), by_day.index(0.61)) == (365, times[dip].dayofyear - 1)
    network = figures["network"]
    start = network["frames"][network["layout"]["sliders"][0]["active"]]
    assert start["name"].startswith(f"{times[dip]:%Y-%m-%d %H:%M}")


def test_a_line_behind_an_open_switch_is_drawn_open(make_scenario):
    # The three tie lines of CIGRE's medium-voltage network are in service, with a switch open.
    scenario = make_scenario(time={"hours": 1}, grid={"network": "create_cigre_network_mv"})
    results = world.run(scenario, "uncontrolled")
    opened = results.branches.query("open and in_service")
    assert opened["name"].tolist() == ["Line 6-7", "Line 11-4", "Line 14-8"]
    assert len(traces(charts(results)["network"], "Open or de-energised")[0]["x"]) == 3 * 3


def test_a_step_in_which_several_phases_break_a_limit_counts_once(feeder):
    first, second = feeder.steps["time"][:2]
    rows = [(first, ""), (first, "L1"), (first, "L2"), (second, "L1")]
    broken = pd.DataFrame(rows, columns=["time", "phase"]).assign(
        kind="voltage", element="bus 5", name="", value=0.8, limit=0.9, excess=0.1, unit="pu"
    )
    sources = {**feeder.sources, "violations": lambda: iter([broken[:2], broken[2:]])}
    results = Results(feeder.summary, feeder.inputs, sources)
    assert table(results, "Where limits are violated")["Steps"].tolist() == [2]


def test_the_tightest_voltage_is_that_of_the_worst_phase(feeder):
    results = Results(feeder.summary | {"vm_min_pu": 0.9002}, feeder.inputs, feeder.sources)
    assert "0.9002 pu against 0.9" in report.describe_run(results).reasons[0]
