import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mosaik_ev.cli.app import app
from mosaik_ev.core.errors import InputError, OutputError
from mosaik_ev.scenario.loading import load_scenario

COMMAND = [sys.executable, "-c", "import sys, mosaik_ev.cli as c; sys.exit(c.main())"]
SCENARIO = """format = 1
name = "yard"
[time]
start = "2025-01-06 00:00"
timezone = "Europe/Berlin"
step_minutes = 60
hours = 2
[grid]
import_price = [0.3, 0.1]
[[fleet]]
sessions = "sessions.csv"
[dispatch]
strategy = "even"
"""
SESSIONS = """vehicle,arrival,departure,energy_kwh,max_charge_kw
{},2025-01-06 00:00,2025-01-06 02:00,10,10
"""
SLOW = """
import pathlib, time
class Slow:
    def decide(self, observation):
        pathlib.Path("started").touch()
        time.sleep(60)
"""


@pytest.fixture(autouse=True)
def yard(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    (tmp_path / "sessions.csv").write_text(SESSIONS.format("van"))
    return tmp_path


def invoke(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def shell(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=120)


@pytest.mark.slow
def test_run_prints_the_cost_and_verdict_and_nothing_else_into_a_pipe(yard):
    done = shell("run", ".")
    assert (done.returncode, done.stderr) == (0, "")
    assert "2.00" in done.stdout
    assert "Pass" in done.stdout
    assert "\x1b" not in done.stdout
    assert (yard / "results" / "yard-even" / "report.html").exists()


@pytest.mark.slow
def test_measured_gives_the_file_for_the_scenarios_own_reading_keys(yard):
    (yard / "scenario.toml").write_text(SCENARIO + '[measured]\ncolumns = { vehicle = "Bay" }\n')
    (yard / "now.csv").write_text("time,Bay,energy_kwh\n2025-01-06 01:00,van,4\n")
    done = invoke("run", ".", "--measured", "now.csv", "--out", "rest", "--no-report")
    assert done.exit_code == 0, done.output
    summary = json.loads((yard / "rest" / "summary.json").read_text())
    assert summary["cost_total"] == pytest.approx(6 * 0.1)


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command, environment = [*COMMAND, "run", ".", "--no-report"], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # the terminal closes with the command
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert "━".encode() in shown


def test_only_validate_turns_a_failure_into_an_exit_status(yard):
    tight = (".", "--set", "grid.max_import_kw=2", "--no-report")
    assert invoke("run", *tight).exit_code == 0
    assert invoke("validate", *tight).exit_code == 1
    assert invoke("validate", ".", "--no-report").exit_code == 0


def test_options_choose_the_strategy_the_folder_and_the_tables(yard):
    invoke("run", ".", "--strategy", "uncontrolled", "--out", "o", "--parquet", "--no-report")
    assert json.loads((yard / "o" / "summary.json").read_text())["cost_total"] == pytest.approx(3)
    assert (yard / "o" / "steps.parquet").exists()
    assert not (yard / "o" / "report.html").exists()


@pytest.mark.parametrize("schedule", ["o", "o/schedule.csv"])
def test_a_schedule_is_not_replaced_by_the_results_of_its_validation(yard, schedule):
    invoke("run", ".", "--out", "o", "--no-report")
    before = {file: file.read_bytes() for file in (yard / "o").iterdir()}
    with pytest.raises(OutputError, match="is an input"):
        invoke("validate", ".", "--schedule", schedule, "--out", "o", "--no-report")
    assert {file: file.read_bytes() for file in (yard / "o").iterdir()} == before
    assert (
        invoke("validate", ".", "--schedule", schedule, "--out", "p", "--no-report").exit_code == 0
    )
    summary = json.loads((yard / "p" / "summary.json").read_text())
    assert (summary["strategy"], summary["cost_total"]) == ("schedule", pytest.approx(2))


def test_a_name_is_neither_markup_nor_a_terminal_command(yard):
    (yard / "sessions.csv").write_text(SESSIONS.format("[bold]van[/x]\x1b[2J"))
    tight = ("--strategy", "optimal", "--set", "grid.max_import_kw=2", "--no-report")
    said = invoke("run", ".", *tight).output
    assert "[bold]van[/x]" in said
    assert "\x1b" not in said


@pytest.mark.slow
def test_bad_input_exits_with_2_and_no_traceback():
    done = shell("run", ".", "--set", "grid.vm_min=0.9")
    assert done.returncode == 2
    assert "vm_min_pu" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_strategy_that_fails_exits_with_3_and_leaves_no_results(yard):
    (yard / "own.py").write_text(SLOW.replace("time.sleep(60)", "raise ValueError('oops')"))
    done = shell("run", ".", "--strategy", "own.py:Slow")
    assert done.returncode == 3
    assert "oops" in done.stderr
    assert "Traceback" not in done.stderr
    assert not (yard / "results").exists()


# A market split problem. As in its heuristics, HiGHS solves it without calling back to Python.
SOLVING = """
from pathlib import Path
import numpy as np
from mosaik_ev.optimization.solvers.highs import Highs

class Slow:
    def decide(self, seen):
        solver = Highs(None)
        choices = solver._highs.addBinaries(60)
        for row in np.random.default_rng(0).integers(100, size=(7, 60)):
            solver._highs.addConstr((choices * row).sum() == int(row.sum() // 2))
        Path("started").touch()
        solver._run(120)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "strategy"),
    [(signal.SIGINT, SLOW), (signal.SIGTERM, SLOW), (signal.SIGINT, SOLVING)],
    ids=["ctrl-c", "terminate", "ctrl-c in a solver"],
)
def test_an_interrupted_run_says_so_and_leaves_no_results(yard, number, strategy):
    (yard / "own.py").write_text(strategy)
    command = [*COMMAND, "run", ".", "--strategy", "own.py:Slow"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (yard / "started").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.2)  # for the solver to begin
        process.send_signal(number)
        said = process.communicate(timeout=50)[1]
    assert (process.returncode, said) == (130, "Interrupted: the command did not finish.\n")
    assert not (yard / "results").exists()


def test_help_imports_nothing_heavy():
    heavy = "{'numpy', 'pandas', 'pandapower', 'pydantic', 'mosaik', 'pyomo'}"
    code = f"import sys, mosaik_ev.cli as c; c.main(); sys.exit(len({heavy} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    assert done.returncode == 0
    assert "validate" in done.stdout


def test_version_names_the_program():
    assert invoke("--version").output.startswith("mosaik-ev 2.")


def test_a_listed_example_can_be_copied_but_not_over_a_users_files(yard):
    assert "feeder33_v2g" in invoke("examples").output
    invoke("init", "mine", "--example", "feeder33_v2g")
    assert len(load_scenario("mine").fleet.sessions) == 200
    with pytest.raises(OutputError, match="already exists"):
        invoke("init", ".")
    assert not (yard / "profiles.csv").exists()
    with pytest.raises(InputError, match="Did you mean feeder33"):
        invoke("init", "other", "--example", "feder33")


@pytest.mark.slow
def test_open_hands_the_report_to_the_users_browser(yard):
    browser = yard / "browser.sh"
    browser.write_text('#!/bin/sh\necho "$1" > opened\n')
    browser.chmod(0o755)
    environment = os.environ | {"BROWSER": str(browser)}
    subprocess.run([*COMMAND, "run", ".", "--out", "out", "--open"], env=environment, check=True)
    assert (yard / "opened").read_text().strip() == (yard / "out/report.html").resolve().as_uri()


@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_the_summary_says_whether_exact_was_asked_for(yard, flags):
    network = ["--set", "grid.network=case33bw", "--set", "fleet.bus=5"]
    CliRunner().invoke(app, ["run", ".", "--out", "out", "--no-report", *network, *flags])
    assert json.loads((yard / "out/summary.json").read_text())["exact"] == bool(flags)


@pytest.mark.slow
def test_a_pipe_that_nobody_reads_does_not_fail_a_gate():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "validate", ".", "--no-report"], stdout=writing, check=False)
    os.close(writing)
    assert done.returncode == 0


def test_output_to_a_full_disk_is_no_fault_of_the_program():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, "examples"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2
    assert b"Free some space" in done.stderr
