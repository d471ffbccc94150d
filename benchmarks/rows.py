"""What is compared with what, what counts as the same answer, and the targets."""

import csv
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.features import features
from benchmarks.jobs import Jobs, Measured, measure
from benchmarks.versions import RELEASE, REPOSITORY

CONIC, PYPSA = "conic model, cvxpy + Clarabel", "PyPSA + HiGHS"
FEATURES = [name for name in features() if name != "plain"]
VILLAGE = "a year of 50 cars on `1-LV-semiurb4--0-sw`"
TOWN = "10,000 cars and 2,000 heat pumps on `1-MVLV-urban-all-0-sw`"
PYPSA_SMALL = f"{PYPSA} on 1,000"


@dataclass(frozen=True)
class Row:
    work: str
    ours: Measured
    against: str
    theirs: Measured
    target: str
    met: bool
    check: str
    agrees: bool

    @property
    def ratio(self) -> float:
        return self.theirs.seconds / self.ours.seconds


def _faster(
    work: str, ours: Measured, against: str, theirs: Measured, times: float, check: tuple[str, bool]
) -> Row:
    target = "less time" if times == 1 else f"{times:g}x"
    return Row(work, ours, against, theirs, target, theirs.seconds >= times * ours.seconds, *check)


def _within_memory(row: Row, most_gb: float) -> Row:
    met = row.met and row.ours.peak_gb <= most_gb
    return replace(row, target=f"{row.target}, {most_gb:g} GB", met=met)


def _solved(ours: Measured, path: str = "decomposition") -> bool:
    ended_well = ours["status"] == "optimal" and not ours["given_up"]
    return bool(ended_well and ours["path"] == path and ours["binding"])


def _same_cost(ours: Measured, theirs: Measured, gap: float, path: str) -> tuple[str, bool]:
    """Each is within `gap` of the optimum, and the peer may be on either side of it."""
    close = abs(ours["cost"] - theirs["cost"]) <= 2 * gap * theirs["cost"]
    return f"cost {ours['cost']:,.2f} and {theirs['cost']:,.2f}", close and _solved(ours, path)


def feeder(name: str, jobs: Jobs) -> Row:
    ours, theirs = jobs.dispatch(name), jobs.peer("conic", name)
    check = _same_cost(ours, theirs, 1e-4, "decomposition")
    return _faster(f"dispatch of `{name}`", ours, CONIC, theirs, 150, check)


def general(jobs: Jobs) -> Row:
    ours, theirs = jobs.dispatch("feeder33_v2g", "general"), jobs.peer("conic", "feeder33_v2g")
    check = _same_cost(ours, theirs, 1e-4, "general")
    return _faster("`feeder33_v2g` on the general path", ours, CONIC, theirs, 5, check)


def thousand(jobs: Jobs) -> Row:
    ours, theirs = jobs.dispatch("bus-1000-1"), jobs.peer("with_pypsa", "bus-1000-1")
    check = _same_cost(ours, theirs, 1e-3, "decomposition")
    return _faster("1,000 V2G vehicles under one limit", ours, PYPSA, theirs, 100, check)


def hundred_thousand(jobs: Jobs) -> Row:
    ours, theirs = jobs.dispatch("bus-100000-1"), jobs.peer("with_pypsa", "bus-1000-1")
    check = f"proven gap {ours['gap']:.3%}", _solved(ours) and ours["gap"] <= 1e-3
    return _within_memory(_faster("100,000 such vehicles", ours, PYPSA_SMALL, theirs, 1, check), 2)


def city(jobs: Jobs) -> Row:
    jobs.dispatch("feeder33")  # so that the compiled code is cached
    out = jobs.folder / "city-results"
    ours = measure(jobs.command, "run", jobs.scenario("city"), "--out", out)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    binding = len((out / "binding_limits.csv").read_text(encoding="utf-8").splitlines()) - 1
    check = (
        f"{summary['violating_steps']} violating steps, {binding} binding limits",
        summary["verdict"] == "pass" and summary["solver_status"] == "optimal" and binding > 0,
    )
    work = "10,000 V2G vehicles on `mv_oberrhein`, whole command"
    return _faster(work, ours, PYPSA_SMALL, jobs.peer("with_pypsa", "bus-1000-1"), 1, check)


def year(jobs: Jobs) -> Row:
    ours = jobs.ours("simulate", jobs.scenario("year-365"), "our")
    our_week, week = (jobs.ours("simulate", jobs.scenario("year-7"), g) for g in ("our", "their"))
    theirs = replace(week, seconds=week.seconds * ours["steps"] / week["steps"])
    apart_pu = abs(our_week["vm_min_pu"] - week["vm_min_pu"])
    same_cost = abs(our_week["cost_total"] / week["cost_total"] - 1) < 1e-6
    check = f"lowest voltages {apart_pu:.0e} pu apart", apart_pu < 1e-6 and same_cost
    work = "a year of 200 vehicles in mosaik, `uncontrolled`"
    against = "mosaik-pandapower-2, from a week"
    return _within_memory(_faster(work, ours, against, theirs, 20, check), 1)


def taps(jobs: Jobs) -> Row:
    files = {side: jobs.folder / f"taps-{side}.npy" for side in ("ours", "theirs")}
    ours, theirs = (measure(sys.executable, "-m", "benchmarks.taps", *s) for s in files.items())
    apart_pu = float(np.abs(np.subtract(*map(np.load, files.values()))).max())
    check = f"voltages at most {apart_pu:.0e} pu apart", apart_pu < 1e-4
    work = "a week's power flows on `1-MV-rural--2-sw`, with automatic taps"
    return _faster(work, ours, "pandapower's `run_timeseries`", theirs, 20, check)


def rolling(jobs: Jobs) -> Row:
    ours = jobs.ours("rolling", jobs.scenario("feeder33_v2g"))
    share = ours["share_of_saving"]
    check = f"{share:.2%} of the optimal saving", share >= 0.98 and ours["verdict"] == "pass"
    work = f"`rolling` on `feeder33_v2g`, all {ours['solves']} solves"
    return _faster(work, ours, "one conic solve", jobs.peer("conic", "feeder33_v2g"), 10, check)


def environment(episodes: int, times: float, jobs: Jobs) -> Row:
    ours, theirs = jobs.ours("environment", str(episodes)), jobs.peer("with_sustaingym")
    check = (
        f"rewards add up to `cost_total`; {theirs['unprojected'] / ours.seconds:.2g}x with the "
        "peer's projection off",
        abs(ours["cost"] / ours["checked"] - 1) < 1e-6,
    )
    work = "1,000 Gymnasium steps on `feeder33`" + f", {episodes} at once" * (episodes > 1)
    return _faster(work, ours, "SustainGym's EV environment", theirs, times, check)


def phases(jobs: Jobs) -> Row:
    ours = jobs.ours("phases", jobs.scenario("street"))
    theirs = replace(ours, seconds=ours["their_seconds"])
    planned = ours["verdict"] == "pass" and ours["solver_status"] == "optimal" and ours["binding"]
    check = f"voltages {ours['apart_pu']:.0e} pu apart", bool(planned and ours["apart_pu"] < 1e-4)
    work = "a day of 55 single-phase cars on the European LV feeder, planned and checked per phase"
    return _faster(work, ours, "`runpp_3ph` on its 96 steps", theirs, 1, check)


def tenfold(work: str, small: str, large: str, jobs: Jobs) -> Row:
    less, more = jobs.dispatch(small), jobs.dispatch(large)
    time, memory = more.seconds / less.seconds, more.peak_gb / less.peak_gb
    check = f"{time:.1f}x the time, {memory:.1f}x the memory", _solved(less) and _solved(more)
    target, met = "at most 15x the time, 10x the memory", time <= 15 and memory <= 10
    return Row(work, more, "a tenth of that", less, target, met, *check)


def _reinforcement(job: str) -> Measured:
    return measure(sys.executable, "-m", "benchmarks.reinforcement", job)


def against_rule(_: Jobs) -> Row:
    ours, theirs = _reinforcement("study"), _reinforcement("rule")
    total, by_rule = (sum(each["costs"].values()) for each in (ours, theirs))
    met = total < by_rule and all(c <= theirs["costs"][k] + 0.01 for k, c in ours["costs"].items())
    check = f"investment {total:,.0f} and {by_rule:,.0f}", all(ours["passes"].values())
    work, target = "`reinforce`, a week on six SimBench LV networks", "none dearer, less in total"
    return Row(work, ours, "a rule like eDisGo's", theirs, target, met, *check)


def reinforce_large(_: Jobs) -> Row:
    ours, theirs = _reinforcement("large_study"), _reinforcement("large_run")
    check = f"fails, and passes for {ours['cost']:,.0f}", ours["passes"] and not theirs["passes"]
    work, met = "`reinforce`, 5,000 cars on 5,477 nodes", ours.seconds <= 10 * theirs.seconds
    return Row(work, ours, "one run", theirs, "at most 10x the time", met, *check)


def _command(jobs: Jobs, job: str, name: str, vehicles: int = 1000) -> Measured:
    out = jobs.folder / f"{name}-{vehicles}"
    return jobs.once(sys.executable, "-m", "benchmarks.features", job, name, str(vehicles), out)


def _served(name: str, ours: Measured) -> tuple[str, bool]:
    """An outage with no source leaves load unserved, so the verdict itself cannot be the check."""
    if ours["solver_gap"] is None:
        return "no gap is stated", False
    has_choices = name in ("minimum_power", "on_off", "committed_generator", "real_microgrid")
    close = ours["solver_proven"] and ours["solver_gap"] <= (5e-3 if has_choices else 1e-3)
    holds = ours["violating_steps"] == 0 and ours["unmet_kwh"] < 1e-3
    return f"proven gap {ours['solver_gap']:.3%}", bool(close and holds)


def with_feature(name: str, jobs: Jobs) -> Row:
    ours, plain = (_command(jobs, "command", each) for each in (name, "plain"))
    work, met = f"1,000 cars with `{name}`, whole command", ours.seconds <= 3 * plain.seconds
    return Row(work, ours, "no feature", plain, "at most 3x the time", met, *_served(name, ours))


def tenfold_with_feature(name: str, jobs: Jobs) -> Row:
    more, less = (
        replace(run := _command(jobs, "command", name, count), seconds=run["planning_seconds"])
        for count in (10_000, 1000)
    )
    work, met = f"planning 10,000 cars with `{name}`", more.seconds <= 15 * less.seconds
    row = Row(work, more, "1,000", less, "at most 15x the time", met, *_served(name, more))
    return _within_memory(row, 2)


def example(name: str, jobs: Jobs) -> Row:
    ours, theirs = (_command(jobs, "example", each) for each in (name, "feeder33"))
    check = f"verdict {ours['verdict']}", ours["verdict"] == "pass"
    work, met = f"the example `{name}`, whole command", ours.seconds <= 2 * theirs.seconds
    return Row(work, ours, "`feeder33`", theirs, "at most 2x the time", met, *check)


def _rechecked(out: Path) -> tuple[str, bool]:
    """The recheck has solved the run's worst steps again with pandapower, and its controllers."""
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    verdict, apart_pu = summary["verdict"], summary["recheck"]["max_vm_difference_pu"]
    agrees = verdict == "pass" and apart_pu < 1e-6
    return f"verdict {verdict}, {apart_pu:.0e} pu from pandapower", agrees


def town(jobs: Jobs) -> Row:
    theirs = _command(jobs, "example", "feeder33")
    out, command = jobs.folder / "town-results", (sys.executable, "-m", "benchmarks.features")
    ours = jobs.once(*command, "example", jobs.scenario("town"), "0", out)
    work, met = f"{TOWN}, whole command", ours.seconds <= 6 * theirs.seconds
    row = Row(work, ours, "`feeder33`", theirs, "at most 6x the time", met, *_rechecked(out))
    return _within_memory(row, 2)


def _village(jobs: Jobs, root: Path, strategy: str) -> tuple[Measured, Path]:
    out = jobs.folder / f"village-{strategy}-{'release' if root == jobs.release else 'ours'}"
    run = jobs.version(root, "command", "run", jobs.scenario(f"village-{strategy}"), "--out", out)
    return replace(run, seconds=run.cpu_seconds), out


def _later_steps(out: Path) -> dict[str, Any]:
    """Read some columns from day 2 on. pandas would count towards every child's peak memory."""
    names = "load_kw", "ev_kw", "import_kw", "vm_min_pu", "max_loading_percent", "cost"
    with (out / "steps.csv").open(encoding="utf-8") as stream:
        cells = (row[name] for row in csv.DictReader(stream) for name in names)
        values = np.fromiter(map(float, cells), float).reshape(-1, len(names))
    return dict(zip(names, values[96:].T, strict=True))


def village(strategy: str, times: float, jobs: Jobs) -> Row:
    """The release always runs `uncontrolled`. Its cars start less full, so day 1 is left out."""
    theirs, their_out = _village(jobs, jobs.release, "uncontrolled")
    _command(jobs, "example", "feeder33")  # so that the compiled code is cached
    ours, out = _village(jobs, REPOSITORY, strategy)
    new, old = _later_steps(out), _later_steps(their_out)
    if strategy == "uncontrolled":
        apart = np.abs([new[name] - old[name] for name in new]).max()
        words, agrees = f"steps {apart:.0e} apart after the first day", apart < 1e-6
    else:
        apart = abs(new["ev_kw"].sum() / old["ev_kw"].sum() - 1)
        saved = (old["cost"] - new["cost"]).sum()
        words = f"charged energy {apart:.2%} apart, for {saved:,.0f} less"
        agrees = apart < 0.005 and saved > 0 and np.allclose(new["load_kw"], old["load_kw"])
    recheck, holds = _rechecked(out)
    work, against = f"{VILLAGE}, `{strategy}`, whole command", f"{RELEASE}, `uncontrolled`"
    check = f"{recheck}; {words}", bool(holds and agrees)
    return _within_memory(_faster(work, ours, against, theirs, times, check), 2)


def with_choices(name: str, what: str, jobs: Jobs) -> Row:
    """The peer may stop at its time limit with no plan, and then only our gap checks the cost."""
    ours, theirs = jobs.dispatch(name), jobs.peer("with_pypsa", name)
    check = f"proven gap {ours['gap']:.3%}; the peer has no plan at its time limit"
    agrees = _solved(ours)
    if theirs["cost"] is not None:
        check = f"cost {ours['cost']:,.2f} and {theirs['cost']:,.2f}"
        agrees &= ours["cost"] * (1 - ours["gap"]) <= theirs["cost"] * (1 + 1e-6)
    work = f"1,000 vehicles under one limit, with {what}"
    return _faster(work, ours, PYPSA, theirs, 50, (check, agrees))


def random_days(jobs: Jobs) -> Row:
    """Both versions draw the same days, so their costs differ by no more than the larger gap.

    One of our days is also simulated again, step by step with pandapower.
    """
    theirs, ours = (jobs.version(root, "random_days", "10") for root in (jobs.release, REPOSITORY))
    new, old = ours["runs"], theirs["runs"]
    passed, gap = new["verdict"].count("pass"), np.max(new["solver_gap"])
    apart = np.abs(np.divide(new["cost_total"], old["cost_total"]) - 1)
    within_gaps = apart <= np.maximum(new["solver_gap"], old["solver_gap"]) + 1e-4
    check = (
        f"{passed} of {len(apart)} runs pass, gaps up to {gap:.2%}, costs {apart.max():.2%} "
        f"apart, and {ours['cost_apart']:.0e} from pandapower's",
        bool(passed == len(apart) and gap <= 0.01 and within_gaps.all())
        and ours["cost_apart"] < 1e-6,
    )
    return _faster("1,000 days of `microgrid_dispatch`, from 10", ours, RELEASE, theirs, 10, check)


def start_up(jobs: Jobs) -> Row:
    def fastest(*command: str) -> Measured:
        return min((measure(*command) for _ in range(3)), key=lambda run: run.seconds)

    ours = fastest(str(jobs.command), "--help")
    theirs = fastest(sys.executable, "-c", "import pandapower")
    return _faster("`mosaik-ev --help`", ours, "`import pandapower`", theirs, 4, ("", True))


ROWS: dict[str, Callable[[Jobs], Row]] = {
    "feeder33": partial(feeder, "feeder33"),
    "feeder33_v2g": partial(feeder, "feeder33_v2g"),
    "general": general,
    "thousand": thousand,
    "hundred_thousand": hundred_thousand,
    "city": city,
    "year": year,
    "village": partial(village, "uncontrolled", 4),
    "village_optimal": partial(village, "optimal", 1),
    "town": town,
    "taps": taps,
    "rolling": rolling,
    "phases": phases,
    "vehicles": partial(tenfold, "100,000 vehicles", "bus-10000-1", "bus-100000-1"),
    "steps": partial(tenfold, "960 steps of 1,000 vehicles", "bus-1000-1", "bus-1000-10"),
    "environment": partial(environment, 1, 10),
    "vector_environment": partial(environment, 64, 100),
    "reinforce": against_rule,
    "reinforce_large": reinforce_large,
    "help": start_up,
    **{name: partial(with_feature, name) for name in FEATURES},
    **{f"{name}_10000": partial(tenfold_with_feature, name) for name in FEATURES},
    "bus_committed": partial(with_choices, "committed-1000", "a committed generator"),
    "bus_minimum": partial(with_choices, "minimum-1000", "a minimum power"),
    "random_days": random_days,
    **{name: partial(example, name) for name in ("microgrid", "depot")},
}
