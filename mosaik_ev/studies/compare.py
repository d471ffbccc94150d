"""Strategies, or named variants, side by side on the same vehicles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev import world
from mosaik_ev.core.errors import InputError
from mosaik_ev.results.provenance import describe_limits
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import (
    Case,
    CaseSettings,
    Tally,
    list_cases,
    row_of,
    run_columns,
    verdict_count,
)
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner
from mosaik_ev.studies.settings import read_settings

DEFAULT_STRATEGIES = ["uncontrolled", "off_peak", "even", "cheapest", "optimal"]
RANKED_BY = "cost_adjusted"


def compare(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Run every strategy and variant of [compare], and rank them by `cost_adjusted`.

    Keyword arguments replace the table's keys: `strategies`, `variants`.

    `scenario` is a `Scenario` or what `load_scenario` takes. `runner` says where the runs are done;
    by default in this process. Returns a `Study` whose first table is `runs`. Raises `InputError`
    for invalid settings.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "compare", CaseSettings, given)
    if not settings.strategies and not settings.variants:
        settings = settings.model_copy(update={"strategies": DEFAULT_STRATEGIES})
    cases = prepare(scenario, settings)
    with (runner or IN_PROCESS).session(scenario, [case.scenario for case in cases]) as session:
        outcomes = list(session.map(_simulate, [case.overrides for case in cases]))
    finished = list(zip(cases, outcomes, strict=True))
    runs = _ranked(pd.DataFrame([case.labels | run_columns(run) for case, run in finished]))
    passing = runs[runs["verdict"] == "pass"]
    summary = {
        "headline": _headline(runs, scenario.currency),
        "best": passing["case"].iloc[0] if len(passing) else None,
        "ranking": runs["case"].tolist(),
        "failing": runs["case"][runs["verdict"] != "pass"].tolist(),
        "limits": describe_limits(scenario),
        "case_limits": {case.name: describe_limits(case.scenario) for case in cases},
        **Tally(outcomes).summary(settings),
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
    return Study.of("compare", scenario, summary, tables)


def prepare(scenario: Scenario, settings: CaseSettings) -> list[Case]:
    cases = list_cases(scenario, settings, "compare")
    if len(currencies := {case.scenario.currency for case in cases} | {scenario.currency}) > 1:
        raise InputError(
            f"[compare] cannot rank costs in {' and '.join(map(repr, sorted(currencies)))}. "
            "Leave currency out of the variants."
        )
    return cases


def _simulate(scenario: Scenario, overrides: Mapping[str, Any]) -> dict[str, Any]:
    results = world.run(vary(scenario, overrides))
    steps = results.table("steps").select_dtypes(["number", "bool"])
    return row_of(results.summary) | {"steps": steps.to_dict("list")}


def _ranked(runs: pd.DataFrame) -> pd.DataFrame:
    """Best first. A run with no cost has no rank."""
    if RANKED_BY not in runs:
        runs[RANKED_BY] = np.nan
    runs.insert(0, "rank", runs[RANKED_BY].round(6).rank(method="min").astype("Int64"))
    return runs.sort_values("rank", kind="stable", ignore_index=True)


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
    return f'{count}. Of those that pass, "{best["case"]}" has the least adjusted cost: {cost}.'
