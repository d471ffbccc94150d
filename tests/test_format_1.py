"""What was written for format 1 still works. The files in format_1/ are never edited."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import mosaik_ev

FROZEN = Path(__file__).parent / "format_1"
# The car takes 10 kWh at 0.10 and 5 at 0.20. The battery gives 5 kWh at 0.30, takes 5 at 0.10 and
# 5 at 0.20, and gives 5 at 0.40. The diesel gives 4 kWh in the last hour, at 0.35.
IMPORT_KW = [10 - 5, 10 + 10 + 5, 10 + 5 + 5 - 4, 10 - 5 - 4]
COST = 5 * 0.3 + 25 * 0.1 + 16 * 0.2 + 1 * 0.4 + 4 * 0.35 + 25 * 0.01


@pytest.fixture(scope="module")
def stored():
    return mosaik_ev.Results.load(FROZEN / "results")


def test_the_scenario_gives_its_figures_and_all_that_format_1_reported(stored):
    results = mosaik_ev.run(FROZEN)
    assert results.steps.import_kw.tolist() == pytest.approx(IMPORT_KW, abs=1e-5)
    assert results.summary["cost_total"] == pytest.approx(COST, abs=1e-5)
    assert set(stored.summary) <= set(results.summary)
    for name in stored.table_names:
        assert set(stored.table(name).columns) <= set(results.table(name).columns), name


def test_stored_results_open_whole(stored):
    assert stored.summary["cost_total"] == pytest.approx(COST, abs=1e-5)
    assert stored.sessions.vehicle.tolist() == ["007"]
    for path in (FROZEN / "results").glob("*.csv"):
        written = pd.read_csv(path)
        assert stored.table(path.stem)[written.columns].shape == written.shape
    assert stored.figures


def test_a_stored_schedule_validates():
    results = mosaik_ev.run(FROZEN, schedule=FROZEN / "results")
    assert results.passed
    assert results.summary["cost_total"] == pytest.approx(COST, abs=1e-5)


def test_a_stored_study_opens():
    study = mosaik_ev.Study.load(FROZEN / "compare")
    assert any(pytest.approx(cost, abs=1e-5) == COST for cost in study.tables["runs"].cost_total)


@pytest.mark.parametrize(("folder", "kind"), [("results", "Results"), ("compare", "Study")])
def test_a_newer_format_is_refused(folder, kind, tmp_path):
    summary = shutil.copytree(FROZEN / folder, tmp_path / folder) / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format": 1000}))
    with pytest.raises(mosaik_ev.InputError, match="newer"):
        getattr(mosaik_ev, kind).load(summary.parent)


def test_the_mosaik_script_runs():
    command = [sys.executable, FROZEN / "script.py"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    # Baran and Wu's feeder draws 3,715 kW and loses 202.68 kW. The car adds 10 kW at the slack.
    expected = {"Vm[pu]": 0.91309, "P[MW]": 3.92768, "cost_total": COST}
    assert found == pytest.approx(expected, abs=1e-5)
