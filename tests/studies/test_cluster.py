"""Real Dask processes, all on loopback."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

from mosaik_ev.studies.monte_carlo import monte_carlo
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import Runner

pytestmark = pytest.mark.slow

MOSAIK_EV = ["-c", "import sys, mosaik_ev.cli; sys.exit(mosaik_ev.cli.main())"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def started(*arguments, cwd):
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_same(study, expected):
    assert study.summary["error_count"] == 0
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(study[name], table, check_exact=True)


def test_a_cluster_with_none_of_the_files_loses_a_worker_and_gives_the_serial_results(
    car_park, car_park_folder, tmp_path
):
    import distributed

    other = car_park_folder.parent / "dearer.csv"
    other.write_text((car_park_folder / "prices.csv").read_text().replace("0.", "1."))
    variants = {"cheap": {}, "dear": {"grid.import_price.file": str(other)}}
    serial = monte_carlo(car_park, draws=12, variants=variants)
    contact = tmp_path / "scheduler.json"
    with contextlib.ExitStack() as stack:
        module = "distributed.cli.dask_scheduler"
        options = [*LOOPBACK, "--port", 0, "--scheduler-file", contact]
        scheduler = stack.enter_context(started("-m", module, *options, cwd=tmp_path))
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
        address = json.loads(contact.read_text())["address"]
        options = [address, *LOOPBACK, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path]
        workers = [
            stack.enter_context(
                started("-m", "distributed.cli.dask_worker", *options, cwd=tmp_path)
            )
            for _ in range(2)
        ]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=600)

        def disturb(state):
            if state.done == 0:
                shutil.rmtree(car_park_folder)
                other.unlink()
            if state.done == 6:
                workers[0].kill()

        runner = Runner(scheduler=address, progress=disturb)
        study = monte_carlo(car_park, runner, draws=12, variants=variants)
        assert workers[0].wait() != 0
    assert_same(study, serial)


def test_a_killed_study_resumes_with_the_same_results(car_park, car_park_folder, tmp_path):
    monte_carlo(car_park, draws=40).write(tmp_path / "whole", report=False)
    out, saved = tmp_path / "out", tmp_path / "out.unfinished"
    command = [*MOSAIK_EV, "monte-carlo", car_park_folder, "--draws", 40, "--workers", 1]
    command += ["--out", out, "--no-report"]
    with started(*command, cwd=tmp_path) as process:
        wait_until(lambda: len(list(saved.glob("*.json"))) >= 5, process)
    assert not out.exists()
    again = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True)
    assert again.returncode == 0, again.stderr
    assert "Resuming" in again.stderr
    assert_same(Study.load(out), Study.load(tmp_path / "whole"))
    assert not saved.exists()


def listening(scenario, job):
    if job == "crash":
        os._exit(1)
    return [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]


def test_local_workers_listen_on_loopback_only_and_match_the_serial_results(car_park):
    from mosaik_ev.studies.cases import simulate

    jobs = [{"seed": seed} for seed in range(6)]
    with Runner(workers=2).session(car_park) as session:
        addresses = [ip for run in session.map(listening, range(4)) for ip in run.value]
        addresses += listening(car_park, None)
        parallel = [run.value["figures"] for run in session.map(simulate, jobs)]
    assert set(addresses) == {"127.0.0.1"}
    assert parallel == [simulate(car_park, job)["figures"] for job in jobs]


def test_a_run_that_kills_its_workers_is_recorded_and_the_others_finish(car_park):
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Runner(workers=2).session(car_park) as session,
    ):
        outcomes = list(session.map(listening, ["crash", 1, 2, 3]))  # one queues behind it
    assert [outcome.error is None for outcome in outcomes] == [False, True, True, True]
    assert "died" in outcomes[0].error
