import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

import mosaik_ev
from mosaik_ev.cli import study_output
from mosaik_ev.cli.app import app
from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.scenario.schema.document import STUDY_TABLES
from mosaik_ev.studies.checking import STUDIES, check_studies
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import Progress
from mosaik_ev.studies.siting.settings import CandidateTable

DOCS = Path(__file__).parents[2] / "docs"
BATTERY = (
    "{name='b', max_units=2, investment_per_unit=1, storage={capacity_kwh=9, max_charge_kw=3}}"
)
LOAD = "load=[{power_kw=[1, 2, 9, 4], critical_share=0.5}]"
COMMANDS = {
    "compare": ["--strategy", "even,uncontrolled"],
    "sweep": ["--set", "sweep.values.seed=[1, 2]"],
    "monte-carlo": ["--draws", "2"],
    "pareto": ["--objective", "cost", "--objective", "peak", "--set", "pareto.points=2"],
    "outages": ["--hours", "1", "--set", LOAD],
    "hosting": ["--draws", "1"],
    "plan": ["--set", f"plan={{population=4, generations=2, candidate=[{BATTERY}]}}"],
    "tariff-design": ["--set", LOAD],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_prints_its_answer_and_leaves_a_whole_folder(command, car_park_folder, tmp_path):
    out = tmp_path / "results" / "study"
    workers = [] if command == "tariff-design" else ["--workers", "1"]
    arguments = [command, str(car_park_folder), "--out", str(out), *workers, *COMMANDS[command]]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    study = Study.load(out)
    assert done.exit_code == 0
    assert study.kind == command.replace("-", "_")
    assert study.summary["headline"] in done.output
    assert (out / "report.html").is_file()
    assert list(out.parent.iterdir()) == [out]


def test_unfinished_runs_fail_the_command_after_the_others_are_written(car_park_folder, tmp_path):
    code = "class Broken:\n    def decide(self, observation):\n        return 1 / 0\n"
    (car_park_folder / "mine.py").write_text(code)
    arguments = ["compare", str(car_park_folder), "--strategy", "even,mine.py:Broken"]
    done = CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "out"), "--workers", "1"])
    assert isinstance(done.exception, SimulationError)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["error_count"] == 1
    assert len(list((tmp_path / "out.unfinished").iterdir())) == 1


@pytest.mark.parametrize(("flags", "resumes"), [([], True), (["--fresh"], False)])
def test_a_study_resumes_from_saved_runs_unless_told_not_to(
    car_park_folder, tmp_path, flags, resumes
):
    runner = mosaik_ev.Runner(workers=1, checkpoints=tmp_path / "out.unfinished")
    mosaik_ev.monte_carlo(car_park_folder, runner, draws=1)
    arguments = ["monte-carlo", str(car_park_folder), "--draws", "2", "--workers", "1", *flags]
    done = CliRunner().invoke(app, [*arguments, "--no-report", "--out", str(tmp_path / "out")])
    assert done.exit_code == 0
    assert ("Resuming" in done.output) == resumes


@pytest.mark.parametrize("study", STUDY_TABLES)
def test_a_study_looks_for_a_scenario_by_its_name(study):
    with pytest.raises(InputError, match="no_such_scenario"):
        getattr(mosaik_ev, study)("no_such_scenario")


def test_a_study_of_a_folder_names_its_inputs_as_a_run_does(car_park_folder):
    study = mosaik_ev.compare(car_park_folder, strategies=["uncontrolled"])
    hashes = mosaik_ev.run(car_park_folder).summary["input_hashes"]
    assert study.summary["input_hashes"] == hashes
    assert set(hashes) == {"scenario.toml", "prices.csv"}


def test_the_table_of_runs_has_figures_and_not_their_places(car_park):
    runs = mosaik_ev.compare(car_park, strategies=["uncontrolled"])["runs"]
    assert [column for column in runs if column.startswith("vm_min")] == ["vm_min_pu"]


EXAMPLES = {"pareto": "cost_emission", "plan": "siting", "outages": "island"}
EXAMPLES |= {"reinforce": "reinforcement"}


@pytest.mark.parametrize(
    "table",  # the example of reinforce reads a SimBench network
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "reinforce")) for name in STUDY_TABLES],
)
def test_a_study_has_an_example_and_the_reference_names_every_key(table):
    assert dict(check_studies(load_scenario(EXAMPLES.get(table, "village"))))[table] == ""
    keys = {
        *STUDIES[table][0].model_fields,
        *(CandidateTable.model_fields if table == "plan" else ()),
    }
    listed = (DOCS / "scenario.md").read_text("utf-8").partition(f"### `[{table}]`")[2]
    assert keys <= set(re.findall(r"[`.](\w+)[`\]]", listed))


def check(folder, *settings):
    return CliRunner().invoke(app, ["check", str(folder), *(f"--set={text}" for text in settings)])


@pytest.mark.parametrize("table", STUDY_TABLES)
def test_check_refuses_an_unknown_key_in_a_studys_table(car_park_folder, table):
    error = check(car_park_folder, f"{table}.colour=1").exception
    assert isinstance(error, InputError)
    assert f"{table}.colour" in str(error)


@pytest.mark.parametrize(
    ("setting", "says"),
    [
        ("compare.strategies=['optimum']", "`compare` would be refused"),
        ("sweep.values.grid.max_imprt_kw=[1]", "did you mean max_import_kw"),
        ("monte_carlo.figures=['loses_kwh']", "the nearest is 'losses_kwh'"),
        ("outages.hours=1.5", "whole number of steps"),
        ("hosting.fleet='vans'", "must name the fleet"),
        ("tariff_design.key='grid.load_scale'", "which is no price"),
        ("pareto.points=3", "valid: pareto"),  # its objectives may come from --objective
    ],
)
def test_check_says_whether_a_study_fits_the_scenario(car_park_folder, setting, says):
    done = check(car_park_folder, setting)
    assert done.exit_code == 0
    assert says in done.output


def test_check_looks_for_a_strategys_file(car_park_folder):
    assert "absent.py" in str(check(car_park_folder, "dispatch.strategy=absent.py:Mine").exception)


def test_a_log_is_told_the_time_left_at_the_pace_after_the_first_run(monkeypatch, capsys):
    # The first run takes 100 s, with the workers' start. Each later one takes 20 s.
    clock = SimpleNamespace(monotonic=iter([0, 0, 100, 120, 140, 160]).__next__)
    monkeypatch.setattr(study_output, "time", clock)
    progress = study_output.StudyProgress(lambda done, total: None)
    for done in (5, 6, 7, 8, 9):
        progress(Progress("Runs", done, 20, resumed=5, outdated=0))
    assert capsys.readouterr().err.splitlines() == [
        "Resuming from the runs that were saved.",
        "Runs: 7 of 20, about 5 min left.",
        "Runs: 9 of 20, about 4 min left.",
    ]
