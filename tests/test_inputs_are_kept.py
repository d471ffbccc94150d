"""Results and exports replace neither an input nor an edit, also after they have been stored."""

import openpyxl
import pytest

from mosaik_ev import OutputError, Results, Study, compare, export, run

PRICE = {"import_price": [0.3, 0.1, 0.2, 0.4]}


@pytest.fixture
def scenario(make_scenario):
    return make_scenario(sessions=[{}], grid=PRICE)


@pytest.fixture
def plan(scenario, tmp_path):
    return run(scenario, "even").write(tmp_path / "plan", report=False)


@pytest.mark.parametrize("is_stored", [False, True])
def test_an_export_does_not_replace_a_workbook_that_the_run_has_read(
    make_scenario, plan, tmp_path, is_stored
):
    workbook = export(plan, "xlsx", tmp_path / "plan.xlsx")
    before, series = workbook.read_bytes(), {"file": str(workbook), "sheet": "steps"}
    results = run(make_scenario(load=[{"power_kw": series | {"column": "ev_kw"}}]), "even")
    results = results.write(tmp_path / "next", report=False) if is_stored else results
    with pytest.raises(OutputError, match=r"plan\.xlsx is an input"):
        export(results, "xlsx", workbook)
    export(results, "xlsx", tmp_path / "beside.xlsx")
    assert workbook.read_bytes() == before


def test_an_export_replaces_an_earlier_one_only_until_the_user_adds_to_it(plan, tmp_path):
    for _ in range(2):
        workbook = export(plan, "xlsx", tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(workbook)
    book.create_sheet("mine")
    book.save(workbook)
    with pytest.raises(OutputError, match=r"plan\.xlsx was changed"):
        export(plan, "xlsx", workbook)
    assert "mine" in openpyxl.load_workbook(workbook).sheetnames


def test_stored_results_do_not_replace_the_schedule_that_they_checked(scenario, plan, tmp_path):
    schedule = plan / "schedule.csv"
    schedule.write_text(edited := schedule.read_text() + "\n")
    checked = run(scenario, schedule=plan).write(tmp_path / "checked", report=False)
    with pytest.raises(OutputError, match=r"schedule\.csv is an input"):
        Results.load(checked).write(plan, report=False)
    assert schedule.read_text() == edited


def test_a_result_that_equals_an_input_may_be_written_again(scenario, plan, tmp_path):
    results = run(scenario, schedule=plan)
    checked = results.write(tmp_path / "checked", report=False)
    assert (checked / "schedule.csv").read_bytes() == (plan / "schedule.csv").read_bytes()
    Results.load(checked).write(checked, report=False)
    results.write(checked, report=False, table_format="parquet")
    assert not (checked / "schedule.csv").exists()


def test_a_stored_study_does_not_replace_a_variants_file(scenario, plan, tmp_path):
    load = [{"power_kw": {"file": str(plan / "steps.csv"), "column": "ev_kw"}}]
    study = compare(scenario, strategies=["even"], variants={"more": {"load": load}})
    stored = Study.load(study.write(tmp_path / "study", report=False))
    with pytest.raises(OutputError, match=r"steps\.csv is an input"):
        stored.write(plan, report=False)
