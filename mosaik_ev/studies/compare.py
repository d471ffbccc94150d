"""Strategies, or named variants, side by side on the same vehicles."""

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import Field

from mosaik_ev import world
from mosaik_ev.core.errors import InputError
from mosaik_ev.results.headline import in_words
from mosaik_ev.results.provenance import describe_limits
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.cut_sessions import Cuts, open_sessions
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.neutral_ends import CYCLIC, MADE_CYCLIC, as_cycle
from mosaik_ev.studies.bundle import unpack
from mosaik_ev.studies.cases import (
    Case,
    CaseSettings,
    Tally,
    draining_in_words,
    list_cases,
    row_of,
    run_columns,
    verdict_count,
)
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.networks import file_names
from mosaik_ev.studies.ranking import RANKED_BY, beats_optimum, doubtful_leads, ranked
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner, Session
from mosaik_ev.studies.settings import read_settings

DEFAULT_STRATEGIES = ["uncontrolled", "off_peak", "even", "cheapest", "optimal"]
_TEXTS = ("max_loading_element", "en_50160")


class CompareSettings(CaseSettings):
    keep_results: bool = Field(
        False, description="Whether to keep each case's full results, in cases/NAME."
    )


def compare(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Run every case with the same vehicles, and rank the cases by `cost_adjusted`.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[compare]`.

    Returns
    -------
    A `Study`. In its summary, `best` is the cheapest case that passes, or None. `ranking` and
    `failing` list cases, and `limits` and `case_limits` give the limits of the scenario and of each
    case.

    Tables
    ------
    runs
        One row per case, best first: `rank`, `case`, `variant`, `strategy`, `verdict`, `failures`,
        `error`, every figure of a run's summary, and the `folder` of kept results.
    steps
        One row per case and step, with the numbers of a run's table `steps`.
    timings
        Each case's `solver_seconds`.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "compare", CompareSettings, given)
    if not settings.strategies and not settings.variants:
        settings = settings.model_copy(update={"strategies": DEFAULT_STRATEGIES})
    cases = prepare(scenario, settings)
    with (runner or IN_PROCESS).session(scenario, [case.scenario for case in cases]) as session:
        cases, outcomes, remarks = _run_fairly(cases, session, settings.keep_results)
    finished = list(zip(cases, outcomes, strict=True))
    rows = []
    kept: dict[str, Results] = {}
    for (case, run), name in zip(finished, file_names([c.name for c in cases]), strict=True):
        texts = {key: (run.value or {}).get(key) or "" for key in _TEXTS}
        rows.append(case.labels | run_columns(run) | texts)
        if settings.keep_results and run.error is None:
            rows[-1]["folder"] = folder = f"cases/{name}"
            kept[folder] = _results_of(run.value["files"])
    runs = pd.DataFrame(rows)
    doubtful = doubtful_leads(runs, [case.scenario for case in cases])
    if doubtful.any():
        names = runs["case"][doubtful.any(axis=0) | doubtful.any(axis=1)].tolist()
        remarks.append(
            f"The order of {in_words(names, len(names))} depends on the price of the energy that "
            "they leave in the batteries. Cases whose order is open share a rank."
        )
    runs = ranked(runs, doubtful)
    passing = runs[runs["verdict"] == "pass"]
    summary = {
        "headline": _headline(runs, scenario.currency) + draining_in_words(runs),
        "best": passing["case"].iloc[0] if len(passing) else None,
        "ranking": runs["case"].tolist(),
        "failing": runs["case"][runs["verdict"] != "pass"].tolist(),
        "limits": describe_limits(scenario),
        "case_limits": {case.name: describe_limits(case.scenario) for case in cases},
        **Tally(outcomes).summary(settings, remarks),
    }
    timings = [
        {"case": case.name, "solver_seconds": run.value and run.value["solver_seconds"]}
        for case, run in finished
    ]
    tables = {
        "runs": runs,
        "steps": _steps(finished, scenario),
        "timings": pd.DataFrame(timings).astype({"solver_seconds": float}),
    }
    return Study.of("compare", scenario, summary, tables, kept)


def prepare(scenario: Scenario, settings: CaseSettings) -> list[Case]:
    cases = list_cases(scenario, settings, "compare")
    if len(currencies := {case.scenario.currency for case in cases} | {scenario.currency}) > 1:
        raise InputError(
            f"[compare] cannot rank costs in {' and '.join(map(repr, sorted(currencies)))}. "
            "Leave currency out of the variants."
        )
    return cases


def _run_fairly(
    cases: list[Case], session: Session, keep: bool
) -> tuple[list[Case], list[Outcome], list[str]]:
    """Run the cases, on a cyclic horizon if generated vehicles' stored energy could decide.

    Returns the cases as they were run, their outcomes, and what to tell the user of that.
    """

    def outcomes_of(some: list[Case]) -> list[Outcome]:
        return list(
            session.map(_simulate, [{"overrides": c.overrides, "keep": keep} for c in some])
        )

    scenarios, outcomes = [case.scenario for case in cases], None
    if len(cases) == 1 or not any(Cuts.of(scenario).is_much.any() for scenario in scenarios):
        outcomes = outcomes_of(cases)
        pairs = zip(cases, outcomes, strict=True)
        runs = pd.DataFrame([case.labels | run_columns(run) for case, run in pairs])
        if not (doubtful_leads(runs, scenarios).any() or beats_optimum(runs, scenarios)):
            return cases, outcomes, []
    cycles = []
    for case in cases:
        has_ends = open_sessions(case.scenario).any()
        if (cycle := as_cycle(case.scenario) if has_ends else case.scenario) is None:
            return cases, outcomes or outcomes_of(cases), []
        overrides = {**case.overrides, **CYCLIC}
        cycles.append(replace(case, overrides=overrides, scenario=cycle) if has_ends else case)
    if all(cycle is case for cycle, case in zip(cycles, cases, strict=True)):
        return cases, outcomes or outcomes_of(cases), []
    return cycles, outcomes_of(cycles), [MADE_CYCLIC]


def _simulate(scenario: Scenario, job: Mapping[str, Any]) -> dict[str, Any]:
    results = world.run(vary(scenario, job["overrides"]))
    steps = results.table("steps").select_dtypes(["number", "bool"])
    value = row_of(results.summary) | {key: results.summary[key] for key in _TEXTS}
    if job["keep"]:  # a worker on another machine can return only text
        with tempfile.TemporaryDirectory() as folder:
            results.write_files(Path(folder))
            value["files"] = {f.name: f.read_bytes().decode() for f in Path(folder).iterdir()}
    return value | {"steps": steps.to_dict("list")}


def _results_of(files: Mapping[str, str]) -> Results:
    with tempfile.TemporaryDirectory() as folder:
        unpack({name: text.encode() for name, text in files.items()}, Path(folder))
        stored = Results.load(folder)
        tables = {name: partial(_copied, stored.table(name)) for name in stored.table_names}
    return Results(stored.summary, stored.inputs, tables)


def _copied(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    yield table.copy()


def _steps(finished: list[tuple[Case, Outcome]], scenario: Scenario) -> pd.DataFrame:
    zone = scenario.clock.timezone
    parts = [
        pd.DataFrame(
            {"case": case.name, "time": case.scenario.clock.times.tz_convert(zone)}
            | run.value["steps"]
        )
        for case, run in finished
        if run.error is None
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["case", "time"])


def _headline(runs: pd.DataFrame, currency: str) -> str:
    passing = runs[runs["verdict"] == "pass"]
    count = verdict_count(runs["verdict"], "case")
    if passing.empty:
        return f"{count}."
    best = passing.iloc[0]
    cost, paid = (f"{best[key]:,.2f} {currency}".strip() for key in (RANKED_BY, "cost_total"))
    cost += f" ({paid} is paid)" * (paid != cost)
    if len(passing) == 1:
        return f'{count}. "{best["case"]}" passes, at an adjusted cost of {cost}.'
    if best[RANKED_BY] > passing[RANKED_BY].min() + 1e-6:
        return f'{count}. Of those that pass, "{best["case"]}" shares the first rank, at {cost}.'
    return f'{count}. Of those that pass, "{best["case"]}" has the least adjusted cost: {cost}.'
