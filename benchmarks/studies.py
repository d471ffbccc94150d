"""Measure the studies, and write the table in docs/studies/running.md.

python -m benchmarks.studies [--no-write]
"""

import argparse
import gc
import time

import pandapower
import psutil

from benchmarks.pages import DOCS, write_table
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.studies.monte_carlo import monte_carlo
from mosaik_ev.studies.plan import plan
from mosaik_ev.studies.runner import Progress, Runner

RUNPP_CALLS = 3000
RUNPP_SAMPLE = 200
WORKER_DRAWS = 160
MEMORY_DRAWS = 240

Row = tuple[str, str, str]


def plan_against_runpp() -> list[Row]:
    scenario = load_scenario("siting")
    net = pandapower.from_json_string(pandapower.to_json(scenario.network.net))
    pandapower.runpp(net)  # compiles
    began = time.process_time()
    for _ in range(RUNPP_SAMPLE):
        pandapower.runpp(net)
    call_seconds = (time.process_time() - began) / RUNPP_SAMPLE
    began = time.process_time()
    summary = plan(scenario, population=100, generations=100).summary
    seconds = time.process_time() - began
    if not summary["agrees"]:
        raise SystemExit("The chosen plan's figures in mosaik differ from the batch's.")
    return [
        (
            f"`plan siting`: {summary['evaluations']:,} plans on 14 buses, 24 hours with an island "
            "in each, and the check in mosaik",
            f"{seconds:.1f} CPU-s; a `runpp` takes {1000 * call_seconds:.1f} ms",
            f"{seconds / call_seconds:,.0f} `runpp` calls, "
            f"{seconds / call_seconds / RUNPP_CALLS:.2f} of {RUNPP_CALLS:,}",
        )
    ]


def two_workers_against_one() -> list[Row]:
    scenario = load_scenario("village")
    monte_carlo(scenario, draws=1, strategies=["even"])
    whole, steady, tables = {}, {}, {}
    for workers in (1, 2):
        stamps: list[float] = []
        runner = Runner(workers, progress=lambda _, s=stamps: s.append(time.perf_counter()))
        began = time.perf_counter()
        tables[workers] = monte_carlo(scenario, runner, draws=WORKER_DRAWS, strategies=["even"])
        whole[workers] = time.perf_counter() - began
        steady[workers] = stamps[-1] - stamps[-1 - WORKER_DRAWS // 2]
    if not tables[1]["runs"].equals(tables[2]["runs"]):
        raise SystemExit("One worker and two give different results.")
    return [
        (label, f"{seconds[1]:.1f} s on one, {seconds[2]:.1f} s on two", f"{ratio:.2f} x as fast")
        for label, seconds in (
            (f"Two workers: {WORKER_DRAWS} draws of `village`, with the workers' start", whole),
            (f"The same, the last {WORKER_DRAWS // 2} draws alone", steady),
        )
        for ratio in [seconds[1] / seconds[2]]
    ]


def memory_against_draws() -> list[Row]:
    resident_mb = {}
    early = MEMORY_DRAWS // 4

    def measure(state: Progress) -> None:
        if state.done in (early, MEMORY_DRAWS):
            gc.collect()
            resident_mb[state.done] = psutil.Process().memory_info().rss / 1e6

    runner = Runner(workers=1, progress=measure)
    monte_carlo(load_scenario("village"), runner, draws=MEMORY_DRAWS, strategies=["uncontrolled"])
    first, last = resident_mb[early], resident_mb[MEMORY_DRAWS]
    return [
        (
            "Memory of a Monte Carlo of `village`, in one process",
            f"{first:.1f} MB after {early} draws, {last:.1f} MB after {MEMORY_DRAWS}",
            f"{last / first:.3f} x",
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-write", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    # Memory comes first, so that what the others have freed cannot hide its growth.
    rows: list[Row] = []
    for measure in (memory_against_draws, plan_against_runpp, two_workers_against_one):
        for row in measure():
            print(*row, sep="\n  ", flush=True)
            rows.append(row)
    if not options.no_write:
        lines = [f"| {' | '.join(row)} |" for row in rows]
        header = ["| what | measured | ratio |", "|---|---|---|"]
        write_table(DOCS / "studies" / "running.md", header + lines)


if __name__ == "__main__":
    main()
