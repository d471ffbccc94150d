import pytest
import threadpoolctl

from mosaik_ev.core.errors import InputError, SolverError
from mosaik_ev.scenario.loading import load_scenario, vary
from mosaik_ev.studies.bundle import Bundle, unpack
from mosaik_ev.studies.checkpoints import discard
from mosaik_ev.studies.runner import Runner

DONE = []


def priced(scenario, kwh):
    DONE.append(kwh)
    if kwh < 0:
        raise SolverError("nothing is sold here")
    return kwh * scenario.prices.import_price[0]


def mapped(scenario, jobs, **options):
    DONE.clear()
    with Runner(workers=1, **options).session(scenario) as session:
        return list(session.map(priced, jobs))


def test_a_failed_run_keeps_its_place_and_the_others_finish(car_park):
    outcomes = mapped(car_park, [10, -1, "x", 20])
    assert [outcome.value for outcome in outcomes] == [3, None, None, 6]
    assert outcomes[1].error == "nothing is sold here"
    assert outcomes[2].error.startswith("TypeError")


def test_only_unfinished_and_failed_runs_are_done_again(car_park, tmp_path):
    mapped(car_park, [10, -1], checkpoints=tmp_path / "saved")
    seen = []
    again = mapped(car_park, [10, -1, 20], checkpoints=tmp_path / "saved", progress=seen.append)
    assert DONE == [-1, 20]
    assert [outcome.value for outcome in again] == [3, None, 6]
    assert (seen[-1].done, seen[-1].total, seen[-1].resumed) == (3, 3, 1)


def test_a_changed_input_file_is_noticed(car_park_folder, tmp_path):
    mapped(load_scenario(car_park_folder), [10], checkpoints=tmp_path / "saved")
    prices = car_park_folder / "prices.csv"
    prices.write_text(prices.read_text().replace("0.3", "0.5"))
    seen = []
    changed = load_scenario(car_park_folder)
    assert mapped(changed, [10], checkpoints=tmp_path / "saved", progress=seen.append)[0].value == 5
    assert seen[-1].outdated == 1


@pytest.mark.parametrize("strategy", ["mine.py:Mine", "mine:Mine"])
def test_a_change_in_a_module_that_the_strategy_imports_is_noticed(
    car_park_folder, tmp_path, monkeypatch, strategy
):
    (car_park_folder / "mine.py").write_text("import numpy\nfrom my_rules import Mine\n")
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "my_rules.py").write_text("import my_limits\n")
    monkeypatch.syspath_prepend(tmp_path / "code")
    scenario = load_scenario(car_park_folder, {"dispatch.strategy": strategy})
    for limit_kw, done in ((3, [10]), (3, []), (4, [10])):
        (tmp_path / "code" / "my_limits.py").write_text(f"LIMIT_KW = {limit_kw}\n")
        mapped(scenario, [10], checkpoints=tmp_path / "saved")
        assert done == DONE


def test_a_changed_key_is_noticed_but_more_draws_build_on_the_earlier_ones(car_park, tmp_path):
    mapped(car_park, [10], checkpoints=tmp_path / "saved")
    mapped(vary(car_park, {"monte_carlo.draws": 500}), [10], checkpoints=tmp_path / "saved")
    assert DONE == []
    mapped(vary(car_park, {"grid.max_import_kw": 9}), [10], checkpoints=tmp_path / "saved")
    assert DONE == [10]


def test_a_checkpoint_that_was_cut_short_is_done_again(car_park, tmp_path):
    mapped(car_park, [10], checkpoints=tmp_path / "saved")
    (saved,) = (tmp_path / "saved").iterdir()
    saved.write_text(saved.read_text()[:-3])
    assert mapped(car_park, [10], checkpoints=tmp_path / "saved")[0].value == 3


def test_a_file_that_changes_after_loading_is_refused(car_park, car_park_folder):
    (car_park_folder / "prices.csv").write_text("time,price\n")
    with pytest.raises(InputError, match="has changed since it was read"):
        mapped(car_park, [10])


@pytest.mark.parametrize("written", ["../elsewhere/prices.csv", None])
def test_a_bundle_holds_files_from_outside_the_folder(car_park_folder, tmp_path, written):
    (tmp_path / "elsewhere").mkdir()
    moved = (car_park_folder / "prices.csv").rename(tmp_path / "elsewhere" / "prices.csv")
    scenario = load_scenario(car_park_folder, {"grid.import_price.file": written or str(moved)})
    contents = Bundle.of(scenario).contents()
    moved.unlink()
    unpack(contents, tmp_path / "far" / "away")
    prices = load_scenario(tmp_path / "far" / "away").prices
    assert prices.import_price.tolist() == [0.3, 0.1, 0.2, 0.4]


def test_a_strategys_file_is_an_input_too(car_park, car_park_folder, tmp_path):
    mine = vary(car_park, {"dispatch.strategy": "mine.py:Mine"})
    for code in ("first = 1", "second = 2"):
        (car_park_folder / "mine.py").write_text(code)
        assert Bundle.of(car_park, [mine]).contents()["mine.py"] == code.encode()
        mapped(mine, [10], checkpoints=tmp_path / "saved")
        assert DONE == [10]


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2, "scheduler": "127.0.0.1:1"}])
def test_impossible_workers_are_refused(options):
    with pytest.raises(InputError):
        Runner(**options)


def thread_counts(scenario, job):
    libraries = threadpoolctl.threadpool_info()
    return [library["num_threads"] for library in libraries if library["user_api"] == "blas"]


def test_a_job_computes_on_one_thread_as_it_would_on_a_worker(make_scenario):
    with threadpoolctl.threadpool_limits(2), Runner(workers=1).session(make_scenario()) as session:
        (outcome,) = session.map(thread_counts, [None])
    assert set(outcome.value) == {1}


def test_only_saved_runs_are_removed_from_their_folder(car_park, tmp_path):
    saved = tmp_path / "saved"
    mapped(car_park, [10], checkpoints=saved / "part")
    mine = saved / "monday.run.json"
    mine.write_text("{}")
    mapped(car_park, [10], checkpoints=saved)
    discard(saved)
    assert list(saved.iterdir()) == [mine]


def test_a_change_in_a_data_file_that_the_strategy_names_is_noticed(car_park_folder, tmp_path):
    code = "class Mine:\n def decide(self, seen):\n  return float(open('limit.txt').read())\n"
    (car_park_folder / "mine.py").write_text(code)
    scenario = load_scenario(car_park_folder, {"dispatch.strategy": "mine.py:Mine"})
    for limit_kw, done in ((3, [10]), (3, []), (4, [10])):
        (car_park_folder / "limit.txt").write_text(str(limit_kw))
        mapped(scenario, [10], checkpoints=tmp_path / "saved")
        assert done == DONE
