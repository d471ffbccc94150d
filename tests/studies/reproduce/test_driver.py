"""A paper of two hours and one vehicle, whose numbers follow by hand."""

import re

import pandas as pd
import pytest
from typer.testing import CliRunner

from mosaik_ev.cli.app import app
from mosaik_ev.core.errors import InputError
from mosaik_ev.run_results import Results
from mosaik_ev.studies.reproduce import reproduce
from mosaik_ev.studies.reproduce.formulas import check, check_formula, evaluate
from mosaik_ev.studies.result import Study
from tests.report.browsing import PHONE, browser, opened  # noqa: F401

# The vehicle needs 10 kWh: 3.00 in the first hour, or 1.00 in the second.
SCENARIO = """
time = { start = "2025-01-06 00:00", timezone = "UTC", step_minutes = 60, hours = 2 }
grid = { import_price = [0.3, 0.1] }
fleet = [{ sessions = "sessions.csv", charge_efficiency = 1 }]
dispatch = { strategy = "cheapest" }
"""
SESSIONS = """vehicle,arrival,departure,capacity_kwh,soc_arrival,soc_target,max_charge_kw
car,2025-01-06 00:00,2025-01-06 02:00,50,0.5,0.7,10
"""
PAPER = """
title = "Two hours"
source = "By hand."

[changes.early]
dispatch.strategy = "uncontrolled"

[changes.late]

[experiment.day]
title = "The day"
cases = ["early", "late"]

[experiment.prices]
title = "Prices"
study = "sweep"
set."sweep.values" = { "grid.import_price" = [0.1, 0.2, 0.4] }
quick."sweep.values" = { "grid.import_price" = [0.1, 0.2] }

[experiment.load]
title = "The vehicle as a load"
set.fleet = ""
take."load.0.power_kw" = "2 * day.early.steps.ev_kw"

[experiment.weak]
title = "On a weak connection"
replay = "day.late"
set.grid.max_import_kw = 5

[[quantity]]
name = "Cost, {case}"
cases = ["early", "late"]
published = [3.1, 0.9]
computed = "day[case].cost_total"
basis = "exact"

[[quantity]]
name = "Dearest"
computed = "max(prices.runs.cost_total)"
basis = "assumed"

[[quantity]]
name = "Twice the load"
computed = "load.cost_total"
basis = "exact"

[[ordering]]
claim = "Cost rises with the price"
holds = "rising(prices.runs.cost_total)"
reason = "Never shown."

[[ordering]]
claim = "Early is cheaper"
holds = "day.early.cost_total < day.late.cost_total"
reason = "The first hour is dearer, by {day.early.cost_total - day.late.cost_total}."

[[ordering]]
claim = "Charging {case} costs something"
cases = ["late"]
published = false
holds = "day[case].cost_total > 0"

[[table]]
title = "Costs"
cases = ["early", "late"]
columns.Cost = "day[case].cost_total"

[[figure]]
title = "Power by the hour"
kind = "steps"
x_title = "Hour"
y_title = "kW"
cases = ["early", "late"]
x = "hour(day[case].steps.time)"
curves."{case}" = "day[case].steps.ev_kw"
curves."half, {case}" = "day[case].steps.ev_kw / 2"

[[figure]]
title = "Cost by the hour, {case}"
kind = "bars"
x_title = "Hour"
y_title = "Cost"
cases = ["early", "late"]
curves.Cost = ["[0.5, 1.5]", "day[case].steps.cost"]
"""


def write_paper(folder, paper=PAPER):
    for name, text in {"scenario.toml": SCENARIO, "sessions.csv": SESSIONS}.items():
        (folder / name).write_text(text)
    (folder / "paper.toml").write_text(paper)
    return folder


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return reproduce(write_paper(tmp_path_factory.mktemp("paper")))


def test_the_comparison_sets_published_beside_computed(study):
    rows = study["comparison"]
    assert list(rows) == ["quantity", "published", "computed", "basis"]
    assert rows["quantity"].tolist() == ["Cost, early", "Cost, late", "Dearest", "Twice the load"]
    assert rows["computed"].tolist() == pytest.approx([3, 1, 4, 6])
    assert rows["published"].fillna(-1).tolist() == [3.1, 0.9, -1, -1]
    assert rows["basis"].tolist() == ["exact", "exact", "assumed", "exact"]


def test_an_ordering_that_does_not_come_out_is_reported_with_its_reason(study):
    rows = study["orderings"]
    assert rows["holds"].tolist() == [True, False, True]
    assert rows["computed"].tolist() == ["1 < 2 < 4", "3 > 1", "1 > 0"]
    assert rows["reason"].tolist() == ["", "The first hour is dearer, by 2.", ""]


def test_further_checks_are_counted_apart_from_the_papers_claims(study):
    assert study["orderings"]["published"].tolist() == [True, True, False]
    assert "come out: 1 of 2. Further checks that hold: 1 of 1." in study.summary["headline"]


VARIED = """
[[ordering]]
claim = "Twice the load costs more than 5"
holds = "load.cost_total > 5"

[[ordering]]
claim = "The cheapest plan costs no more"
kind = "construction"
holds = "day.late.cost_total <= day.early.cost_total"

[variation."A cheap first hour"]
experiments = ["day", "load"]
set.grid.import_price = [0.05, 0.1]

[variation."Losses in charging"]
experiments = ["day"]
cases = ["early"]
set.fleet.charge_efficiency = 0.8
"""


@pytest.mark.slow
def test_variations_give_the_share_in_which_each_claim_holds(tmp_path):
    begun = []
    study = reproduce(write_paper(tmp_path, PAPER + VARIED), vary=True, announce=begun.append)
    # With losses, 10 + 2.5 kWh are bought early. The later experiment takes them from that run.
    assert study["variations"].to_numpy().tolist() == [
        ["A cheap first hour", "Early is cheaper", False, "0.5 = 0.5"],
        ["A cheap first hour", "Twice the load costs more than 5", False, "1 < 5"],
        ["Losses in charging", "Early is cheaper", False, "3.25 > 1"],
        ["Losses in charging", "Twice the load costs more than 5", True, "6.5 > 5"],
    ]
    rows = study["orderings"]
    assert rows["variations"].tolist() == [0, 2, 0, 2, 0]
    assert rows["variations_holding"].tolist() == [0, 0, 0, 1, 0]
    assert not any("weak connection" in title for title in begun[5:])  # no claim needs it
    counts = "2 of 3. Under varied assumptions: 1 of 4. Counted apart, true by construction: 1 of 1"
    assert counts in study.summary["headline"]
    page = (study.write(tmp_path / "out") / "report.html").read_text()
    assert all(text in page for text in ("Losses in charging", "true by construction, or"))


SMALL = """
title = "Only claims"
changes.early.dispatch.strategy = "uncontrolled"
changes.late = {}
experiment.day = { title = "The day", cases = ["early", "late"] }
experiment.other = { title = "Again" }
ordering = [
    { claim = "Late is cheaper", holds = "day.late.cost_total < day.early.cost_total" },
    { claim = "Twice the same", holds = "day.late.cost_total == other.cost_total" },
]
[variation.It]
"""


def varied(folder, variation):
    return reproduce(write_paper(folder, SMALL + variation), vary=True)


@pytest.mark.slow
def test_a_variation_applies_to_every_experiment_but_leaves_a_case_its_own_keys(tmp_path):
    study = varied(tmp_path, 'set = { grid.import_price = [0.6, 0.2], dispatch.strategy = "even" }')
    assert study["variations"]["computed"].tolist() == ["4 < 6", "4 = 4"]
    assert "Only claims" in (study.write(tmp_path / "out") / "report.html").read_text()


def test_no_claim_sets_a_varied_scenario_against_its_unvaried_self(tmp_path):
    study = varied(tmp_path, 'experiments = ["day"]\nset.grid.import_price = [0.6, 0.2]')
    assert study["variations"].to_numpy().tolist() == [["It", "Late is cheaper", True, "2 < 6"]]


def test_a_variation_takes_keys_from_an_earlier_experiment(tmp_path):
    # The late schedule's 10 kWh become a load, which costs 1.00 more.
    keys = 'experiments = ["other"]\n'
    paper = SMALL.replace("day.late.cost_total == other.cost_total", "other.cost_total == 2") + keys
    take = 'take."load.0.power_kw" = "{}.steps.ev_kw"'
    study = reproduce(write_paper(tmp_path, paper + take.format("day.late")), vary=True)
    assert study["variations"].to_numpy().tolist() == [["It", "Twice the same", True, "2 = 2"]]
    with pytest.raises(InputError, match=r"line \d+: variation.It: in 'other.steps"):
        reproduce(write_paper(tmp_path, paper + take.format("other")), vary=True)
    with pytest.raises(InputError, match="give the keys that it changes"):
        reproduce(write_paper(tmp_path, paper), vary=True)


def test_a_variation_that_tests_nothing_or_breaks_a_limit_is_reported(tmp_path):
    study = varied(tmp_path, "set.grid.max_import_kw = 5")
    assert '"It" changes the numbers of no tested claim' in study.summary["warnings"][0]
    assert study["verdicts"].set_index("experiment").loc["It, The day, late", "passed"] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["day", "load"]', '["days"]', "there is no experiment 'days'"),
        ('cases = ["early"]', 'cases = ["noon"]', "has the case 'noon'"),
        ("charge_efficiency = 0.8", "charge_efficency = 0.8", "did you mean charge_efficiency"),
    ],
)
def test_a_faulty_variation_is_refused_with_its_line_before_any_run(tmp_path, old, new, message):
    begun, paper = [], write_paper(tmp_path, PAPER + VARIED.replace(old, new))
    with pytest.raises(InputError, match=rf"(?s)paper.toml, line \d+: .*{re.escape(message)}"):
        reproduce(paper, vary=True, announce=begun.append)
    assert not begun


def test_a_replayed_schedule_is_checked_against_the_new_limits(study):
    rows = study["verdicts"].set_index("experiment")
    assert rows.loc["The day, late", "passed"] == 1
    assert rows.loc["Prices, cheapest", ["runs", "passed"]].tolist() == [3, 3]
    assert rows.loc["On a weak connection", ["passed", "failures"]].tolist() == [0, "exchange"]


def test_tables_and_figures_are_redrawn_from_the_results(study):
    assert study["table1"]["Cost"].tolist() == pytest.approx([3, 1])
    lines = [line for line in study.figures["figure1"].data if line.mode != "markers"]
    early, late, half_early, _ = lines
    assert early.line.color == half_early.line.color != late.line.color
    assert early.line.dash != half_early.line.dash
    assert (list(early.x), list(early.y), list(late.y)) == ([0, 1, 2], [10, 0, 0], [0, 10, 10])


def test_a_case_in_the_title_gives_a_figure_for_each(study):
    titles = [figure["title"] for figure in study.summary["redrawn_figures"]]
    assert titles[1:] == ["Cost by the hour, early", "Cost by the hour, late"]
    assert [list(study.figures[f"figure{n}"].data[0].y) for n in (2, 3)] == [[3, 0], [0, 1]]


@pytest.mark.browser
@pytest.mark.slow
def test_the_report_shows_the_comparison_and_draws_every_figure(browser, study, tmp_path):  # noqa: F811
    with opened(browser, study.write(tmp_path / "out") / "report.html", PHONE) as page:
        assert page.text("#verdict") == study.summary["headline"]
        cells = page.texts("#comparison tbody tr:first-child td")
        assert cells == ["Cost, early", "3.1", "3", "0.9677", "exact"]
        assert "claims that do not" in page.texts("#orderings h3")[1]
        assert page.texts("#orderings .table:nth-of-type(2) td") == ["Early is cheaper", "3 > 1"]
        page.drawn("#chart-figure1")
        assert page.fits_the_screen()
        page.draw_all()
        assert len(page.all("figure[data-drawn]")) == 3


@pytest.mark.slow
def test_the_command_writes_a_whole_folder_and_a_quick_run_says_so(tmp_path):
    paper, out = write_paper(tmp_path), tmp_path / "out"
    for _ in range(2):  # the second replaces the first
        ran = CliRunner().invoke(app, ["reproduce", str(paper), "--quick", "--out", str(out)])
        assert ran.exit_code == 0, ran.exception
    assert "This is a quick run" in ran.output
    assert "Does not come out: Early is cheaper" in ran.output
    assert "Fails in mosaik: On a weak connection (exchange)" in ran.output
    assert pd.read_csv(out / "comparison.csv")["computed"].tolist() == pytest.approx([3, 1, 2, 6])
    assert Results.load(out / "day" / "early").summary["cost_total"] == pytest.approx(3)
    assert Study.load(out / "prices").kind == "sweep"
    assert "paper.toml" in Study.load(out).summary["input_hashes"]
    assert str(tmp_path) not in (out / "summary.json").read_text()
    assert not (tmp_path / "out.unfinished").exists()
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("This is a quick run", "Power by the hour", "is dearer"))
    assert CliRunner().invoke(app, ["report", str(out)]).exit_code == 0
    assert (out / "report.html").read_text() == page
    written = {file.relative_to(out) for file in out.rglob("*.csv")}
    for copy in (out, tmp_path / "copy"):
        Study.load(out).write(copy, report=False)
        assert {file.relative_to(copy) for file in copy.rglob("*.csv")} == written


def test_an_override_changes_one_experiment_and_is_declared(tmp_path):
    changed = reproduce(write_paper(tmp_path), overrides={"load.grid.import_price": 1})
    assert changed["comparison"]["computed"].tolist() == pytest.approx([3, 1, 4, 20])
    assert "load.grid.import_price = 1" in changed.summary["warnings"][0]
    with pytest.raises(InputError, match="begin the key with an experiment"):
        reproduce(tmp_path, overrides={"grid.import_price": 1})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('basis = "assumed"', 'basis = "guessed"', "quantity.1.basis"),
        ("[3.1, 0.9]", "[3.1]", "one published number for each case"),
        ("max(prices.", "max(price.", "the nearest is 'prices'"),
        ("2 * day.early", "2 * weak.early", "there is no 'weak'"),
        ("[changes.late]", "", "no table 'late'"),
        ('study = "sweep"', 'study = "swept"', "study must be one of"),
        ("max_import_kw", "max_imprt_kw", "did you mean max_import_kw"),
        ('"load.cost_total"', '"load.cost_total ** 2"', "more than look-ups"),
        ('study = "sweep"', "", 'has no effect without study = "sweep"'),
        ('"uncontrolled"', '"Uncontrolled"', "there is no strategy"),
        ("[0.1, 0.2, 0.4]", "[]", "needs at least one value"),
        ("[changes.late]", "[changes.late]\n[changes.never]", "no experiment names it"),
        ("rising(prices.runs.cost_total)", "prices.runs.cost_total", "is no ordering"),
        ("by {day.early", "by {dy.early", "the nearest is 'day'"),
        ("Charging {case} costs", "Charging costs", "the claim needs {case}"),
        ('name = "Dearest"', 'name = "Dearest {case}"', "the name needs {case}"),
        ('"half, {case}"', "half", "is not repeated for any cases"),
        ('y_title = "Cost"', 'y_title = "Cost"\nx = "[1, 2]"', "either give x"),
    ],
)
def test_a_faulty_paper_is_refused_with_its_line_before_any_run(tmp_path, old, new, message):
    begun = []
    with pytest.raises(InputError, match=rf"(?s)paper.toml, line \d+: .*{re.escape(message)}"):
        reproduce(write_paper(tmp_path, PAPER.replace(old, new)), announce=begun.append)
    assert not begun


def test_an_unknown_paper_is_refused_with_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean siting_sizing"):
        reproduce("siting")


def test_a_scenario_is_refused_as_a_paper(tmp_path):
    with pytest.raises(InputError, match="is a scenario"):
        reproduce(write_paper(tmp_path) / "scenario.toml")


def test_a_copied_paper_is_to_be_reproduced(tmp_path):
    ran = CliRunner().invoke(app, ["init", str(tmp_path / "copy"), "-e", "siting_sizing"])
    assert "mosaik-ev reproduce" in ran.output


def test_a_formula_that_omits_the_case_is_told_the_cases(study):
    day = {case: study.experiments[f"day/{case}"] for case in ("early", "late")}
    with pytest.raises(InputError, match="first name one of early, late"):
        evaluate("day.cost_total", {"day": day})


NAMES = {"runs": pd.DataFrame({"case": ["a", "b", "b"], "cost": [1.0, 2.0, 4.0]}), "case": "b"}
NAMES["scenario"] = {"fleet": [{"capacity_kwh": 50}]}


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("runs(case='a').cost", 1),
        ("mean(runs(case=case).cost) / 2 - -1", 2.5),
        ("scenario.fleet[0].capacity_kwh", 50),
        ("count(runs(case='a')['cost'])", 1),
        ("sum([1, 2, 3] * runs.cost)", 17),
        ("sum(runs.cost == [1, 2, 3])", 2),
        ("sum(runs.cost[runs.cost > 1])", 6),
        ("sum(runs.cost[runs.cost <= 1.9999999])", 3),
    ],
)
def test_a_formula_picks_rows_and_does_arithmetic(formula, value):
    assert evaluate(formula, NAMES) == value


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("runs.costs", "the nearest is 'cost'"),
        ("runs.shape", "there is no 'shape'"),
        ("runs.cost.size", "a value has no 'size'"),
        ("runs(case='c').cost", "no row has case = 'c'"),
        ("runs", "ends at a result or a table"),
        ("case * 3", "cannot be worked out"),
    ],
)
def test_a_formula_reaches_only_the_results(formula, message):
    with pytest.raises(InputError, match=message):
        evaluate(formula, NAMES)


def test_text_that_is_no_formula_is_refused():
    with pytest.raises(ValueError, match="is not a formula"):
        check_formula("1 +", [])


@pytest.mark.parametrize(
    ("ordering", "holds"),
    [
        ("1 < 2 <= 2", True),
        ("1 < 2 < 2", False),
        ("1.0000001 <= 1", True),
        ("1 < 1.0000001", False),
        ("0 / 0 <= 1", False),
        ("rising(runs.cost)", True),
        ("falling(runs.cost)", False),
        ("falling([3, 2, 2])", False),
    ],
)
def test_an_ordering_holds_only_beyond_rounding(ordering, holds):
    assert check(ordering, NAMES).holds is holds


def test_an_ordering_shows_as_many_digits_as_tell_its_numbers_apart():
    assert check("1 / 3 < 499062.2", NAMES).text == "0.33333 < 499,062"
    assert check("1000.001 < 1000.004", NAMES).text == "1,000.001 < 1,000.004"


def test_one_number_is_no_ordering():
    with pytest.raises(InputError, match="at least two numbers"):
        check("rising(runs(case='a').cost)", NAMES)
