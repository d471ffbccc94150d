import pandas as pd
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.loading import load_scenario, vary
from mosaik_ev.studies.cases import CaseSettings, Tally
from mosaik_ev.studies.compare import compare
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.sweep import sweep


@pytest.fixture
def two_cars(make_scenario):
    """Each needs 15 kWh at up to 10 kW, and together they may draw 15 kW."""
    grid = {"import_price": [0.3, 0.1, 0.2, 0.4], "max_import_kw": 15}
    return make_scenario(grid=grid, sessions=[{}, {}])


def test_strategies_are_ranked_by_cost_and_the_best_is_the_cheapest_that_passes(two_cars):
    study = compare(two_cars, strategies=["uncontrolled", "even", "cheapest", "optimal"])
    runs = study["runs"]
    assert runs["case"].tolist() == ["cheapest", "optimal", "uncontrolled", "even"]
    assert runs["cost_total"].tolist() == pytest.approx([2 + 2, 1.5 + 3, 6 + 1, 7.5])
    assert runs["cost_adjusted"].to_numpy() == pytest.approx(runs["cost_total"] - 30 * 0.25)
    assert runs["failures"].tolist() == ["exchange", "", "exchange", ""]
    assert study.summary["best"] == "optimal"
    assert study.summary["failing"] == ["cheapest", "uncontrolled"]
    steps = study["steps"]
    assert steps["ev_kw"][steps["case"] == "uncontrolled"].tolist() == [20, 10, 0, 0]


def test_the_summary_holds_the_scenario_its_overrides_and_what_is_paid(two_cars):
    changed = vary(two_cars, {"grid.max_import_kw": 25, "fleet.soc_min": None})
    summary = compare(changed, variants={"a": {}, "b": {"grid.max_import_kw": 5}}).summary
    assert summary["overrides"] == {
        "grid.max_import_kw": 25,
        "fleet.0.soc_min": None,
    }
    assert summary["scenario"]["grid"]["import_price"] == [0.3, 0.1, 0.2, 0.4]
    assert [summary["case_limits"][case]["max_import_kw"] for case in "ab"] == [25, 5]
    # 20 kWh at 0.1 and 10 at 0.2; the 30 kWh in the batteries are worth 0.25 each.
    assert summary["headline"].endswith("an adjusted cost of -3.50 (4.00 is paid).")


def test_variants_may_use_bare_dotted_keys_and_leave_the_other_keys_alone(car_park_folder):
    with (car_park_folder / "scenario.toml").open("a") as file:
        file.write(
            "[compare.variants]\nbase = {}\n"
            "double.grid.import_price.scale = 2\nempty.fleet.generate.vehicles = 0\n"
        )
    cost = compare(load_scenario(car_park_folder))["runs"].set_index("case")["cost_total"]
    assert cost["double"] == pytest.approx(2 * cost["base"])
    assert cost["empty"] == 0 < cost["base"]


def test_a_written_study_reads_back(two_cars, tmp_path):
    study = compare(two_cars, strategies=["even"], variants={"=1+1": {}, "007": {}})
    study.write(tmp_path / "out", report=False)
    loaded = Study.load(tmp_path / "out")
    assert loaded.summary["ranking"] == ["=1+1, even", "007, even"]
    assert loaded["runs"]["variant"].tolist() == ["=1+1", "007"]
    columns = ["case", "time", "ev_kw"]
    pd.testing.assert_frame_equal(
        loaded["steps"][columns], study["steps"][columns], check_dtype=False
    )


def test_a_strategy_that_crashes_is_listed_last_and_counted(car_park_folder):
    code = "class Broken:\n    def decide(self, observation):\n        return 1 / 0\n"
    (car_park_folder / "mine.py").write_text(code)
    study = compare(load_scenario(car_park_folder), strategies=["mine.py:Broken", "even"])
    assert study["runs"]["verdict"].tolist() == ["pass", "error"]
    assert study.summary["error_count"] == 1
    assert study.summary["headline"].startswith("1 of 2 cases passes, and 1 did not finish.")
    assert "1 of 2 runs did not finish" in study.summary["warnings"][0]


@pytest.mark.parametrize(
    ("combine", "costs"),
    [("grid", [1, 2, 2, 4]), ("together", [1, 4]), ("separately", [0.5, 1, 3, 6])],
)
def test_a_sweep_combines_its_keys_as_asked(make_scenario, combine, costs):
    scenario = make_scenario(time={"hours": 1}, grid={"import_price": 0.3}, load=[{"power_kw": 5}])
    values = {"grid": {"import_price": [0.1, 0.2]}, "load.power_kw": [10, 20]}
    study = sweep(scenario, values=values, combine=combine, strategies=["uncontrolled"])
    assert study["runs"]["cost_total"].tolist() == pytest.approx(costs)
    assert study.summary["keys"] == ["grid.import_price", "load.power_kw"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"values": {"grid.max_imprt_kw": [1]}}, "did you mean max_import_kw"),
        ({"values": {"fleet.soc_min": [0.1, 20]}}, "fleet.soc_min = 20"),
        ({"values": {"seed": []}}, "at least one value"),
        ({"values": {"seed": [1]}, "strategies": ["optimum"]}, "optimal"),
        ({"values": {"seed": [1]}, "strategies": ["even", "even"]}, "twice"),
        ({"values": {"seed": [1]}, "variants": {"a": {"seed": 2}}}, "which is swept"),
        ({"values": {"seed": [1, 2], "name": ["a"]}, "combine": "together"}, "equally long"),
        ({"values": {key: list(range(200)) for key in "abc"}}, "8,000,000 runs"),
        ({"values": {"seed": [1]}, "strategies": ["absent.py:Mine"]}, "absent.py is not in"),
        ({}, "values: is missing"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(two_cars, table, message):
    with pytest.raises(InputError, match=message):
        sweep(vary(two_cars, {"sweep": table}))


def test_a_misspelt_key_of_a_study_names_its_line(car_park_folder):
    path = car_park_folder / "scenario.toml"
    path.write_text(path.read_text() + '[compare]\nstrategys = ["even"]\n')
    line = len(path.read_text().splitlines())
    with pytest.raises(InputError, match=f"scenario.toml, line {line}: .*did you mean strategies"):
        compare(load_scenario(car_park_folder))


def test_a_run_is_labelled_with_the_strategy_that_was_swept(two_cars):
    runs = sweep(two_cars, values={"dispatch.strategy": ["even", "uncontrolled"]})["runs"]
    assert runs["strategy"].tolist() == ["even", "uncontrolled"]
    assert runs["case"].tolist() == ["scenario"] * 2


def test_costs_in_two_currencies_are_not_ranked(two_cars):
    with pytest.raises(InputError, match="cannot rank"):
        compare(two_cars, variants={"here": {}, "there": {"currency": "CHF"}})


def test_solves_that_were_cut_short_are_counted_however_much_else_the_runs_warn_of():
    runs = [{"warnings": [f"warning {n}"], "cut_short": n >= 28} for n in range(30)]
    warnings = Tally(Outcome(None, run) for run in runs).summary(CaseSettings())["warnings"]
    assert warnings[0].startswith("In 2 of 30 runs a solver missed")
    assert warnings[-2:] == [
        "warning 9",
        "The runs have more remarks. Run one alone to see them all.",
    ]
