"""What the studies' reports show, without a browser."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from mosaik_ev import Study, load_scenario, report
from mosaik_ev.cli.app import app
from mosaik_ev.cli.study_output import print_study
from mosaik_ev.scenario.loading import vary
from mosaik_ev.studies.compare import compare
from mosaik_ev.studies.plan import plan


def charts(study):
    page = report.describe_study(study.summary, study.tables, study.runs)
    return {chart.name: chart.figure for chart in page.charts()}


def trace(figure, name):
    return next(trace for trace in figure["data"] if trace["name"] == name)


@pytest.mark.slow
def test_a_study_read_back_gives_the_same_report(studies, kind, tmp_path):
    study = studies(kind)
    study.write(tmp_path / "out")
    path = tmp_path / "out" / "report.html"
    first = path.read_text(encoding="utf-8")
    path.unlink()
    assert CliRunner().invoke(app, ["report", str(path.parent)]).exit_code == 0
    assert path.read_text(encoding="utf-8").splitlines() == first.splitlines()
    figures = report.study_figures(study.summary, study.tables, study.runs)
    assert list(figures) == list(charts(study))


def test_the_compromise_is_marked_on_the_front(studies):
    study = studies("pareto")
    figure, compromise = charts(study)["front_cost_total_emissions_kg"], study.summary["compromise"]
    assert trace(figure, "Chosen")["x"] == pytest.approx([compromise["cost_total"]])
    assert trace(figure, "Chosen")["y"] == pytest.approx([compromise["emissions_kg"]])
    front = trace(figure, "Front")
    assert (front["x"][0], front["y"][-1]) == pytest.approx((600.1114, 194.203), abs=0.05)  # Abido
    assert figure["layout"]["xaxis"]["title"]["text"] == "Total cost (USD)"


def test_a_comparison_shows_its_overrides_each_limit_and_what_is_paid(
    make_scenario, tmp_path, capsys
):
    scenario = make_scenario(grid={"import_price": [0.3, 0.1, 0.2, 0.4]}, sessions=[{}])
    variants = {"a": {}, "b": {"grid.max_import_kw": 8}, "c": {"grid.max_import_kw": 900}}
    study = compare(vary(scenario, {"grid.max_import_kw": 12}), variants=variants)
    lines = charts(study)["import_kw"]["layout"]["shapes"]
    assert {line["name"]: line["y0"] for line in lines} == {
        "Limit 8.0 kW of b": 8,
        "Limit 12.0 kW of a": 12,
    }
    html = report.study_page(study.summary, study.tables, study.runs).partition("<footer>")[0]
    assert "Limit 900.0 kW of c: far beyond" in html
    print_study(study, tmp_path)
    for text in (html, capsys.readouterr().out):
        assert "grid.max_import_kw = 12" in text
        assert re.search(r"\b2\.20?\b", text)  # "b" pays for 8 kWh at 0.1 and 7 at 0.2


@pytest.mark.parametrize("folder", ["results", "compare"])
def test_the_report_of_stored_results_is_built_again(folder, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "format_1" / folder, tmp_path / folder)
    assert CliRunner().invoke(app, ["report", str(tmp_path / folder)]).exit_code == 0
    html = (tmp_path / folder / "report.html").read_text(encoding="utf-8")
    assert {"results": "lookup-vehicles", "compare": "chart-cost_paid"}[folder] in html


def test_a_sweep_marks_the_runs_that_fail(studies):
    study = studies("sweep")
    failing = study["runs"].query("verdict == 'fail'")
    crosses = trace(charts(study)["peak_import_kw"], "Fails")
    assert crosses["x"] == failing["fleet.generate.vehicles"].tolist() != []
    assert crosses["y"] == pytest.approx(failing["peak_import_kw"].tolist())


@pytest.mark.parametrize(
    ("combine", "curves"), [("grid", [2]), ("together", [1]), ("separately", [1, 1])]
)
def test_a_sweep_over_two_keys_has_a_curve_per_fixed_value(studies, combine, curves):
    values = {"fleet.charger": ["continuous", "on_off"], "grid.max_import_kw": [80, 90]}
    study = studies("sweep", strategies=["uncontrolled"], values=values, combine=combine)
    figures = [figure for name, figure in charts(study).items() if name.startswith("cost_total")]
    assert [len(figure["data"]) for figure in figures] == curves
    assert figures[0]["layout"]["xaxis"]["ticktext"] == ["continuous", "on_off"]


@pytest.mark.slow
def test_a_distribution_climbs_from_the_least_draw_to_the_greatest(studies):
    study = studies("monte_carlo")
    curve = trace(charts(study)["cost_total"], "even")
    costs = sorted(study["runs"].query("case == 'even'")["cost_total"])
    assert curve["x"][1:] == pytest.approx(costs)
    assert curve["y"] == pytest.approx([0, 100 / 3, 200 / 3, 100], abs=1e-3)


@pytest.mark.slow
def test_a_strategy_keeps_its_colour_from_study_to_study(studies):
    swept, drawn = charts(studies("sweep"))["cost_adjusted"], charts(studies("hosting"))["curve"]
    assert trace(swept, "even")["line"]["color"] == trace(drawn, "even")["line"]["color"]
    assert trace(swept, "even")["line"]["color"] != trace(swept, "uncontrolled")["line"]["color"]


@pytest.mark.slow
def test_the_plan_is_drawn_at_its_buses(studies):
    study = studies("plan")
    figure = charts(study)["network"]
    buses = next(trace for trace in figure["data"] if "colorbar" in trace.get("marker", {}))
    places = zip(buses["x"], buses["y"], strict=True)
    bus_at = dict(zip(places, study.runs["run"].buses["bus"], strict=True))
    rings = [trace for trace in figure["data"] if trace["name"] in ("Renewables", "Storage")]
    ringed = {bus_at[place] for ring in rings for place in zip(ring["x"], ring["y"], strict=True)}
    assert ringed == set(study["units"].query("plan == 'chosen'")["bus"]) != set()


def test_loss_is_drawn_against_the_outages_start(studies):
    study = studies("outages")
    loss = trace(charts(study)["loss"], "All")
    assert loss["x"][:3] == ["2025-01-06 00:00", "2025-01-06 04:00", "2025-01-06 08:00"]
    assert max(loss["y"]) == pytest.approx(study["trials"]["lost_load_kwh"].max())


@pytest.mark.slow
def test_the_parts_of_a_plans_cost_add_up_to_it():
    site = {"candidate": "battery", "bus": 3, "units": 20}
    drains = load_scenario("siting", {"dispatch.run_in": False})
    study = plan(drains, search=False, given_plans={"store": [site]})
    assert study.summary["chosen"]["cost_stored_energy"] != 0
    parts = charts(study)["cost"]["data"][0]["x"]
    assert sum(parts) == pytest.approx(study.summary["chosen"]["cost"], rel=1e-5)


@pytest.mark.slow
def test_a_study_read_back_has_the_same_summary_and_tables(studies, kind, tmp_path):
    study = studies(kind)
    loaded = Study.load(study.write(tmp_path / "out", report=False))
    assert loaded.summary == study.summary
    assert (list(loaded.runs), loaded.files) == (list(study.runs), study.files)
    for name, table in study.tables.items():
        pd.testing.assert_frame_equal(loaded[name], table, check_dtype=False, atol=1e-8)


def test_a_study_keeps_the_keys_and_columns_of_its_first_release(studies, kind):
    released = json.loads(Path(__file__).with_name("released_names.json").read_text())[kind]
    study = studies(kind)
    for name, keys in released.items():
        assert set(keys.split()) <= set(study.summary if name == "summary" else study[name]), name
