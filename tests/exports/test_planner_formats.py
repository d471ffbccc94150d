"""Workbooks and GeoJSON, of runs and of studies."""

import json
from datetime import datetime
from pathlib import Path

import openpyxl
import pandapower as pp
import pytest

from mosaik_ev import InputError, Results, run
from mosaik_ev.cli.study_output import print_study
from mosaik_ev.exports import xlsx
from mosaik_ev.exports.formats import export
from mosaik_ev.studies.compare import compare
from mosaik_ev.studies.outages import outages
from mosaik_ev.studies.reinforce import reinforce
from mosaik_ev.studies.result import Study

PLACES = ((7.1, 50.7), (7.101, 50.7))
NAMES = ["=1+1", "007", "#N/A", "2025-01-01"]


def feeder(places=PLACES):
    net = pp.create_empty_network()
    for place in places:
        pp.create_bus(net, 0.4, geodata=place)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.05, "NAYY 4x50 SE")
    return net


@pytest.fixture
def on(make_scenario):
    def make(net, **tables):
        load, dispatch = [{"bus": 1, "power_kw": 120}], {"strategy": "uncontrolled"}
        return make_scenario(grid={"network": net}, load=load, dispatch=dispatch, **tables)

    return make


def sheets(results, folder):
    book = openpyxl.load_workbook(export(results, "xlsx", folder / "out.xlsx"))
    return {s.title: {column[0].value: column[1:] for column in s.columns} for s in book}


def layers(results, folder, **options):
    path = export(results, "geojson", folder / "out.geojson", **options)
    found = {}
    for feature in json.loads(path.read_text(encoding="utf-8"))["features"]:
        found.setdefault(feature["properties"]["layer"], []).append(feature)
    return found


def test_a_workbook_has_dates_numbers_and_names_that_stay_text(make_scenario, tmp_path):
    scenario = make_scenario(
        time={"start": "2025-10-26 01:00"},
        sessions=[{"vehicle": name, "energy_kwh": 5} for name in NAMES],
    )
    book = sheets(run(scenario, "uncontrolled").write(tmp_path / "run", report=False), tmp_path)
    assert [(c.value, c.data_type) for c in book["sessions"]["vehicle"]] == [
        (n, "s") for n in NAMES
    ]
    assert [cell.value for cell in book["sessions"]["energy_kwh"]] == [5] * 4
    times = [cell.value for cell in book["steps"]["time"]]
    assert times == [datetime(2025, 10, 26, hour) for hour in (1, 2, 2, 3)]
    assert [cell.value for cell in book["steps"]["time_utc_offset_hours"]] == [2, 2, 1, 1]
    summary = {k.value: v.value for k, v in zip(*book["summary"].values(), strict=True)}
    assert [summary[k] for k in ("start", "ev_energy_kwh", "vm_min_pu")] == [times[0], 20, None]


def test_a_table_that_does_not_fit_is_named(on, tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "MAX_ROWS", 3)
    book = sheets(run(on(feeder())), tmp_path)
    assert "steps" not in book
    assert "buses" in book
    assert "The table steps is too large" in book["summary"]["value"][1].value


@pytest.mark.slow
def test_results_of_the_first_release_have_a_workbook(tmp_path):
    stored = Path(__file__).parents[1] / "format_1"
    folders = [path.parent for path in sorted(stored.rglob("summary.json"))]
    assert folders
    for folder in folders:
        assert len(sheets(folder, tmp_path)) > 1


def test_a_map_has_the_buses_and_branches_with_their_figures(on, tmp_path):
    found = layers(run(on(feeder())), tmp_path)
    assert [tuple(bus["geometry"]["coordinates"]) for bus in found["bus"]] == list(PLACES)
    (line,) = found["branch"]
    assert line["geometry"] == {"type": "LineString", "coordinates": [*map(list, PLACES)]}
    assert line["properties"]["over_limit_hours"] == 4  # 120 kW on a cable for 98 kVA
    assert line["properties"]["hot_spot_celsius"] is None


def test_coordinates_must_exist_and_have_a_known_system(on, tmp_path):
    with pytest.raises(InputError, match="No bus has coordinates"):
        layers(run(on(feeder([None, None]))), tmp_path)
    projected = run(on(feeder([(365000, 5620000), (365050, 5620000)])))
    with pytest.raises(InputError, match="--crs"):
        layers(projected, tmp_path)
    assert len(layers(projected, tmp_path, crs="EPSG:25832")["bus"]) == 2
    assert "EPSG::25832" in (tmp_path / "out.geojson").read_text(encoding="utf-8")


def test_a_map_of_outages_has_each_line_s_verdict(on, tmp_path):
    (line,) = layers(outages(on(feeder()), lines="each", every_hours=4), tmp_path)["branch"]
    assert line["properties"]["outage_worst_lost_load_kwh"] == 120


@pytest.mark.slow
def test_a_map_of_a_reinforcement_has_its_measures(on, tmp_path):
    study = reinforce(on(feeder()), strategies=["uncontrolled"])
    folder = study.write(tmp_path / "study", report=False)
    found = layers(folder, tmp_path)
    (measure,) = found["measure"]
    assert measure["properties"]["cost"] == pytest.approx(study["reinforcement"].cost[0])
    assert measure["geometry"] == found["branch"][0]["geometry"]
    for branch in found["branch"]:  # the reinforced network, which carries its load
        assert branch["properties"]["case"] == "uncontrolled"
        assert 0 < branch["properties"]["max_loading_percent"] <= 100
    assert sheets(folder, tmp_path)["measures"]["element"][0].value == "line 0"


@pytest.mark.slow
def test_compare_shows_the_busiest_element_and_keeps_each_case(on, tmp_path, capsys):
    scenario = on(feeder(), sessions=[{"vehicle": "=1+1", "energy_kwh": 8, "bus": 1}])
    study = compare(scenario, strategies=["uncontrolled", "even"], keep_results=True)
    print_study(study, folder := study.write(tmp_path / "study"))
    assert "line 0" in capsys.readouterr().out
    kept, alone = Results.load(folder / "cases/even"), run(scenario, "even")
    assert list(kept.steps.import_kw) == pytest.approx(list(alone.steps.import_kw))
    assert list(kept.sessions.vehicle) == ["=1+1"]
    assert list(Study.load(folder).runs) == ["cases/uncontrolled", "cases/even"]
    assert len(layers(folder, tmp_path)["branch"]) == 2
    assert [c.value for c in sheets(folder, tmp_path)["runs"]["max_loading_element"]] == [
        "line 0"
    ] * 2
