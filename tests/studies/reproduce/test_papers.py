"""The five papers' quick runs. Expected values are printed ones, or from independent solutions."""

import base64
import csv
import gzip
import json
import math
import re
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from mosaik_ev.core.shipped import SCENARIOS
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.studies.cases import dotted
from mosaik_ev.studies.plan import plan
from mosaik_ev.studies.reproduce import reproduce
from mosaik_ev.studies.reproduce.comparison import NO_REASON
from mosaik_ev.studies.reproduce.experiments import list_parts
from mosaik_ev.studies.reproduce.paper import load_paper
from mosaik_ev.studies.reproduce.variations import list_variations
from mosaik_ev.world import run

PAPERS = [
    "economic_emission",
    "local_scheduling",
    "microgrid_dispatch",
    "siting_sizing",
    "wind_demand_response",
]
slow = pytest.mark.slow


@cache
def quick(name):
    return reproduce(name, quick=True)


def computed(name, quantity):
    rows = quick(name)["comparison"]
    return rows.loc[rows["quantity"].str.startswith(quantity), "computed"].item()


def assert_come_out(name, *claims):
    rows = quick(name)["orderings"]
    for claim in claims:
        found = rows[rows["claim"].str.startswith(claim)]
        assert len(found), claim
        assert found["holds"].all(), found[["claim", "computed"]].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_every_experiment_of_a_full_run_loads(name):
    paper = load_paper(name)
    assert {part.name for part in list_parts(paper, False, {})} == set(paper.contents.experiment)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PAPERS)
def test_every_variation_loads_and_changes_a_scenario(name):
    paper = load_paper(name)
    parts = list_parts(paper, False, {})
    usual = {(part.name, part.case): part for part in parts}

    def document(part, varied):
        # The smaller size of a variation's run does not count as a change.
        sized = replace(part, changes=part.changes | dotted(varied, {}))
        return sized.scenario(paper, {}).source.document

    for title, again in list_variations(paper, parts).items():
        assert any(
            document(part, {}) != document(usual[part.name, part.case], part.experiment.varied)
            for part in again
        ), title


def page_rows(name, heading):
    """Return the cells of the first table with this first heading on a paper's page."""
    page = Path(__file__).parents[3] / "docs/papers" / f"{name.replace('_', '-')}.md"
    table = page.read_text(encoding="utf-8").split(f"\n| {heading} |")[1].split("\n\n")[0]
    return [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]


@pytest.mark.parametrize("name", PAPERS)
def test_every_assumed_input_is_varied_or_its_page_says_why_not(name):
    titles = [title.split(": ") for title in load_paper(name).contents.variation]
    varied = {varied_input.lower() for varied_input, _value in titles}
    rows = page_rows(name, "input")
    assert {basis for _, basis, _ in rows} <= {"printed", "derived", "assumed"}
    assumed = {each.lower(): value for each, basis, value in rows if basis == "assumed"}
    assert assumed
    excused = {each for each, value in assumed.items() if "not varied, because" in value}
    assert assumed.keys() - varied == excused


@pytest.mark.parametrize(("name", "last"), [*zip(PAPERS, [25, 27, 20, 41, 14], strict=True)])
def test_a_page_lists_each_numbered_equation_of_its_paper_once(name, last):
    numbers = []
    for equations, *_ in page_rows(name, "equation"):
        for span in equations.split(", "):
            ends = [int(end) for end in span.split(" to ")]
            numbers += range(ends[0], ends[-1] + 1)
    assert sorted(numbers) == list(range(1, last + 1))


def test_table_5_balances_and_scores_by_hand_as_it_does_in_the_comparison():
    folder = SCENARIOS / "economic_emission"
    units = {
        u["name"]: u for u in tomllib.loads((folder / "scenario.toml").read_text())["generator"]
    }
    rows = list(csv.DictReader((folder / "table5/devices.csv").read_text().splitlines()))
    cost = emitted_kg = 0
    for row in rows:
        unit, kw = units[row["device"]], float(row["power_kw"])
        cost += (
            unit["cost_per_hour"] + unit["cost_per_kwh"] * kw + unit["cost_per_kw2_hour"] * kw**2
        )
        emitted_kg += unit["emission_kg_per_hour"] + unit["emission_kg_per_kwh"] * kw
        emitted_kg += unit["emission_kg_per_kw2_hour"] * kw**2
        emitted_kg += unit["emission_exp_kg_per_hour"] * math.exp(unit["emission_exp_per_kw"] * kw)
    assert (round(cost, 2), round(emitted_kg, 1)) == (12_290.02, 3_643.1)
    for hour in csv.DictReader((folder / "table5/hours.csv").read_text().splitlines()):
        drawn_mw = sum(float(hour[key]) for key in ("load_mw", "vehicles_mw", "losses_mw"))
        output_kw = sum(float(row["power_kw"]) for row in rows if row["time"] == hour["time"])
        assert output_kw / 1000 == pytest.approx(drawn_mw, abs=0.003)


def test_table_6_adds_up_to_the_ratings_of_table_7():
    changes = load_paper("siting_sizing").contents.changes
    plan = load_scenario("siting_sizing").source.document["plan"]
    wind, pv, storage = plan["candidate"]
    size = {
        "wind": wind["renewable"]["rated_kw"],
        "pv": pv["renewable"]["rated_kw"],
        "storage": storage["storage"]["capacity_kwh"],
    }
    printed = {
        "uncoordinated": [1170, 257.3, 2800],
        "coordinated": [1090, 381.8, 1840],
        "with V2G": [1020, 498.0, 1280],
    }
    for mode, ratings in printed.items():
        sites = changes[mode]["plan"]["given_plans"]["Table 6"]
        built = [sum(s["units"] for s in sites if s["candidate"] == k) * size[k] for k in size]
        assert built == pytest.approx(ratings)


@pytest.mark.slow
def test_local_scheduling_without_wear_gives_237_26_on_the_data_of_he_venkatesh_and_guan(shared):
    theirs = shared / "cases/microgrid/toronto_200"
    parts = list_parts(load_paper("local_scheduling"), False, {})
    without_wear = next(part for part in parts if part.folder == "unworn/global").changes
    drawn = ("generate", "soc_arrival", "v2g_share")
    data = {
        "time.start": "2009-08-21 00:00",
        "forecast": None,  # its history is of other days, and the global optimum needs none
        "load.power_kw": {"file": str(theirs / "load.csv"), "column": "base_load_kw"},
        "fleet.sessions": str(theirs / "sessions.csv"),
        **{f"fleet.{key}": None for key in drawn},
    }
    costs = [
        run(load_scenario("local_scheduling", without_wear | data | more)).summary["cost_total"]
        for more in ({}, {"fleet": None})
    ]
    assert costs[0] - costs[1] == pytest.approx(237.26, abs=0.005)


@slow
@pytest.mark.parametrize("name", PAPERS)
def test_a_quick_run_says_so_explains_each_miss_and_writes_its_report(name, tmp_path):
    study = quick(name)
    assert study.summary["error_count"] == 0, study.summary["warnings"]
    assert study.summary["headline"].startswith("This is a quick run")
    assert study["comparison"]["computed"].notna().all()
    assert NO_REASON not in study["orderings"]["reason"].tolist()
    study.write(tmp_path)
    assert (
        (tmp_path / "comparison.csv").read_text().startswith("quantity,published,computed,basis\n")
    )
    packed = re.findall(r'application/gzip">([^<]+)<', (tmp_path / "report.html").read_text())
    charts = "".join(gzip.decompress(base64.b64decode(chart)).decode() for chart in packed)
    assert json.dumps(study.summary["redrawn_figures"][-1]["x_title"]) in charts


@slow
@pytest.mark.parametrize("name", PAPERS)
def test_every_schedule_that_is_chosen_here_passes_in_mosaik(name):
    rows = quick(name)["verdicts"]
    own = rows[~rows["experiment"].str.contains("Table 5 |at case30's ratings|Table 6")]
    assert len(own)
    assert (own["passed"] == own["runs"]).all(), own.to_numpy()


@slow
@pytest.mark.parametrize(
    ("quantity", "value", "tolerance"),
    [
        ("Variance without wind", 50_190.97, 1e-7),
        ("Variance with wind (", 59_138.50, 1e-7),
        ("Commitment without wind", 563_937.7, 1e-4),
        ("Commitment with wind (", 499_062.2, 1e-4),
        ("Commitment with reserve on net load", 496_991.3, 1e-4),
    ],
)
def test_the_ten_units_reach_their_known_optima(quantity, value, tolerance):
    assert computed("wind_demand_response", quantity) == pytest.approx(value, rel=tolerance)


@slow
def test_vehicles_lower_the_variance_and_the_exact_schedule_beats_nsga2():
    claims = ("Wind ", "Vehicles lower the variance", "A wider spread lowers the compromise's bill")
    assert_come_out(
        "wind_demand_response", *claims, "At the bill of NSGA-II", "That exact", "The exact least"
    )
    # No schedule can beat the convex relaxation with every vehicle parked.
    assert 46_222 < computed("wind_demand_response", "Least variance") < 48_972


@slow
def test_table_5_scores_12290_02_and_3_6431_tonnes_and_can_be_beaten():
    def figure(quantity):
        return computed("economic_emission", quantity)

    assert figure("Fuel cost of Table 5") == pytest.approx(12_290.02, abs=0.005)
    assert figure("Emissions of Table 5") == pytest.approx(3.6431, abs=5e-5)
    assert figure("Least fuel cost at the same") == pytest.approx(11_997.46, rel=1e-5)


@slow
def test_table_5_breaks_its_own_ramps_and_case30s_ratings_but_not_the_raised_ones():
    runs = quick("economic_emission").experiments
    assert runs["ramps"].summary["failures"] == ["setpoint"]
    assert runs["played/case30_s_ratings"].summary["failures"] == ["loading"]
    assert runs["played/1_75_times_case30_s_ratings"].passed
    assert computed("economic_emission", "Highest loading by Table 5") == pytest.approx(149, abs=1)
    assert runs["original/v2g_with_satisfaction"].summary["failures"] == ["loading"]


@slow
def test_v2g_flattens_the_load_and_exact_schedules_beat_nsga2():
    claims = (
        "The peak rises",
        "Range: ",
        "Peak: ",
        "Satisfaction falls",
        "Required satisfaction",
        "The compromise balances",
        "At Table 5's totals",
        "Compromise's emissions",
        "Least emissions",
        "With lossless",
    )
    genetic = ("At the emissions of NSGA-II", "That exact", "The exact range", "The exact least")
    assert_come_out("economic_emission", *claims, *genetic)


@slow
def test_global_costs_no_more_than_local_and_local_less_than_equal_allocation():
    sweeps = (
        "With global control",
        "The cost falls as the groups",
        "The cost rises",
        "At every fleet size",
        "With local control and an exact forecast",
        "One group's load is nearer",
        "The more vehicles, the flatter",
    )
    schemes = (
        "Global costs no more",
        "Local costs less",
        "One group with an exact",
        "Cost without",
    )
    assert_come_out("local_scheduling", *schemes, *sweeps)


@slow
def test_the_forecast_has_the_printed_mean_error():
    assert computed("local_scheduling", "Mean relative error") == pytest.approx(0.040, abs=1e-5)


@slow
def test_dispatched_is_cheaper_than_off_peak_and_off_peak_than_on_arrival():
    assert_come_out("microgrid_dispatch", "Mean cost", "Every dispatched day")


@slow
def test_dispatched_vehicles_keep_their_32_km_in_every_step():
    schedule = quick("microgrid_dispatch").experiments["day/dispatched"].table("schedule")
    assert (50 * schedule["soc"] - 15).min() == pytest.approx(32 * 0.2)


@slow
def test_no_island_is_de_energised_for_lack_of_storage():
    # Eq. 38: the worst hour is 09:00, when 1,200 kW of wind at 31% leave 408 of 780 kW unmet.
    wind = [{"candidate": "wind", "bus": bus, "units": 40} for bus in (3, 4, 10)]
    no_vehicles = load_scenario(
        "siting_sizing", {"fleet": None, "dispatch.strategy": "uncontrolled"}
    )
    study = plan(no_vehicles, search=False, given_plans={"wind alone": wind})
    assert study.summary["chosen"]["lpsp"] == pytest.approx(0.408, abs=0.001)


@slow
@pytest.mark.parametrize("name", PAPERS)
def test_every_claim_that_holds_by_construction_comes_out(name):
    rows = quick(name)["orderings"].query("kind == 'construction'")
    assert rows["holds"].all(), rows[["claim", "computed"]].to_numpy()


@slow
def test_the_derived_inputs_give_back_the_figures_that_they_come_from():
    rows = quick("siting_sizing")["comparison"].query("basis == 'derived'")
    assert len(rows) == 6
    assert rows["computed"].tolist() == pytest.approx(rows["published"].tolist(), rel=1e-4)


@slow
def test_the_bill_and_the_lpsp_of_table_6_fall_from_mode_to_mode():
    claims = ("The owners' bill", "The LPSP of Table 6", "If discharging lowers the price")
    assert_come_out("siting_sizing", *claims)
    studies = quick("siting_sizing").experiments
    assert all(s.summary["agrees"] for name, s in studies.items() if name.startswith("plans/"))
