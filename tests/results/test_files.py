import csv
import json
import pickle
import re
import resource
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mosaik_ev.core.errors import InputError, OutputError
from mosaik_ev.results import files
from mosaik_ev.results.spool import Spool
from mosaik_ev.run_results import Results
from mosaik_ev.world import run

NAMES = ["=1+1", "-5", "@home", 'a,"b"', "007", "NA", "Zoë"]


@pytest.fixture(scope="module")
def scenario(make_scenario):
    store = {"name": "+b", "bus": 8, "capacity_kwh": 40, "max_charge_kw": 9, "max_discharge_kw": 9}
    return make_scenario(
        time={"start": "2025-10-26 01:00"},  # the clock goes back at 03:00
        grid={"network": "case33bw", "load_scale": 0.5, "import_price": [0.3, 0.1, 0.2, 0.4]},
        sessions=[{"vehicle": name, "bus": 17} for name in NAMES],
        storage=[store | {"soc_initial": 0.5}],
        outage=[{"start": "2025-10-26 01:00", "hours": 1, "lines": [17]}],
    )


@pytest.fixture(scope="module")
def results(scenario):
    return run(scenario, "even")


@pytest.mark.parametrize("table_format", files.TABLE_FORMATS)
def test_a_folder_reads_back_as_it_was_written(results, tmp_path, table_format):
    loaded = Results.load(results.write(tmp_path / "out", report=False, table_format=table_format))
    assert (loaded.summary, loaded.inputs) == (results.summary, results.inputs)
    for name in results.table_names:
        pd.testing.assert_frame_equal(
            loaded.table(name), results.table(name), check_dtype=False, atol=1e-9
        )


@pytest.mark.parametrize("table_format", files.TABLE_FORMATS)
def test_awkward_names_survive_a_round_trip_as_a_schedule(
    scenario, results, tmp_path, table_format
):
    again = run(scenario, schedule=results.write(tmp_path, report=False, table_format=table_format))
    assert again.sessions.vehicle.tolist() == NAMES
    assert again.summary["cost_total"] == pytest.approx(results.summary["cost_total"], abs=1e-6)


def test_no_name_becomes_a_formula_in_a_spreadsheet(results, tmp_path):
    results.write(tmp_path, report=False)
    for table, column in (("sessions", "vehicle"), ("schedule", "vehicle"), ("devices", "device")):
        with (tmp_path / f"{table}.csv").open(encoding="utf-8", newline="") as stream:
            assert not [row for row in csv.DictReader(stream) if row[column][0] in "=+@"]


def test_the_repeated_hour_is_told_apart_by_its_offset(results, tmp_path):
    times = pd.read_csv(results.write(tmp_path, report=False) / "steps.csv").time.tolist()
    assert times[1:3] == ["2025-10-26T02:00:00+02:00", "2025-10-26T02:00:00+01:00"]


def test_zones_west_of_greenwich_and_half_hours_are_written_right(tmp_path):
    time = pd.DatetimeIndex(["2025-01-06 12:00"], tz="America/St_Johns")
    files.write_table(pd.DataFrame({"time": time}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "time\n2025-01-06T12:00:00-03:30\n"


def test_numbers_have_nine_decimals_and_large_ones_keep_every_digit(tmp_path):
    values = [2 / 3, -1e-12, np.nan, -np.inf, 1e6 + 2**-32, 1e300]
    files.write_table(pd.DataFrame({"a": values, "b": values}), tmp_path / "t.csv")
    cells = ["0.666666667", "0", "", "-inf", "1000000.0000000002", "1e+300"]
    assert (tmp_path / "t.csv").read_text().split() == ["a,b", *(f"{c},{c}" for c in cells)]


def test_a_long_table_reads_back_whole_if_only_its_last_name_needs_quotes(tmp_path):
    table = pd.DataFrame(np.arange(300_000).reshape(-1, 10) + 0.5, columns=list("abcdefghij"))
    table["name"] = ["plain"] * (len(table) - 1) + ['a,"b"']
    files.write_table(table, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), table)


def test_json_has_null_where_a_number_does_not_exist(tmp_path):
    files.write_json({"a": np.float64("nan"), "b": [np.inf, np.int64(2)]}, tmp_path / "s.json")
    assert json.loads((tmp_path / "s.json").read_text()) == {"a": None, "b": [None, 2]}


def test_a_newer_format_is_refused(results, tmp_path):
    path = results.write(tmp_path, report=False) / "summary.json"
    path.write_text(json.dumps(results.summary | {"format": 2}))
    with pytest.raises(InputError, match=r"format 2, which is newer.*Upgrade"):
        Results.load(tmp_path)


def test_a_folder_without_results_or_with_a_table_missing_says_so(results, tmp_path):
    with pytest.raises(InputError, match="holds no results"):
        Results.load(tmp_path)
    (results.write(tmp_path, report=False) / "steps.csv").unlink()
    with pytest.raises(InputError, match=r"steps\.csv cannot be read"):
        Results.load(tmp_path).table("steps")


@pytest.mark.parametrize("table_format", files.TABLE_FORMATS)
def test_a_table_may_begin_with_an_empty_piece(tmp_path, table_format):
    table = pd.DataFrame({"vehicle": ["a", "b,c"], "power_kw": [1.5, np.nan]})
    files.write_table([table[:0], table[:1], table[1:]], tmp_path / f"t.{table_format}")
    pd.testing.assert_frame_equal(files.read_table(tmp_path / f"t.{table_format}"), table)


def test_a_spool_gives_back_its_rows_after_it_has_moved_to_disk():
    rows, spool = np.random.default_rng(0).random((2500, 1000)), Spool(1000)
    for row in rows:
        spool.append(row)
    assert np.array_equal(spool.rows(range(2000, 2400)), rows[2000:2400])
    assert np.array_equal(pickle.loads(pickle.dumps(spool)).rows(range(2500)), rows)
    with pytest.raises(IndexError, match="2500 rows"):
        spool.rows(range(2499, 2501))


@pytest.mark.slow
def test_python_writes_the_folder_that_a_run_writes(scenario, results, tmp_path):
    run(scenario, "even", out=tmp_path / "run")
    written = {path.name: path.read_bytes() for path in results.write(tmp_path / "own").iterdir()}
    assert "report.html" in written
    assert written == {path.name: path.read_bytes() for path in (tmp_path / "run").iterdir()}


def test_a_folder_names_no_path_of_this_machine(make_scenario, tmp_path):
    rows = "time,price\n" + "".join(f"2025-01-06 0{hour}:00,0.{hour}\n" for hour in range(4))
    prices = {}
    for key in ("import_price", "export_price"):
        (tmp_path / key).mkdir()
        (tmp_path / key / "prices.csv").write_text(rows + "\n" * len(prices))
        prices[key] = {"file": f"../{tmp_path.name}/{key}/prices.csv", "column": "price"}
    scenario = make_scenario(grid=prices, sessions=[{}])
    results = run(scenario, "even", out=tmp_path / "out")
    assert len(set(results.summary["input_hashes"].values())) == 3
    for path in (tmp_path / "out").iterdir():
        assert str(tmp_path.parent) not in path.read_text(encoding="utf-8"), path.name


@pytest.mark.slow
def test_a_table_of_a_later_run_is_not_passed_off_under_an_earlier_summary(results, tmp_path):
    loaded = Results.load(results.write(tmp_path, report=False))
    loaded.write(tmp_path, report=False)
    assert len(loaded.steps) == 4
    results.write(tmp_path, report=False)
    with pytest.raises(InputError, match="Load it again"):
        loaded.table("sessions")


def test_the_manual_names_every_key_and_column(results):
    page = (Path(__file__).parents[2] / "docs" / "results.md").read_text("utf-8")
    wide = ("bus_vm_pu", "branch_loading_percent", "marginal_prices")
    tables = [results.table(name) for name in results.table_names if name not in wide]
    names = {*results.summary, *results.table_names, *(key for table in tables for key in table)}
    assert names - set(re.findall(r"`(\w+)`", page)) == set()


@pytest.mark.filterwarnings("error")
def test_a_spool_on_a_full_disk_says_where_to_free_space(monkeypatch):
    monkeypatch.setattr("mosaik_ev.results.spool._IN_MEMORY_BYTES", 100)
    spool, limits = Spool(100), resource.getrlimit(resource.RLIMIT_FSIZE)
    spool.append(np.ones(100))
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OutputError, match="TMPDIR"):
            spool.append(np.ones(100))
        del spool
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
