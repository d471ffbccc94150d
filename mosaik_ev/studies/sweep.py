"""A parameter sweep: runs over lists of values for any scenario keys."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from pydantic import Field, field_validator, model_validator

from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import (
    STRATEGY_KEY,
    Case,
    CaseSettings,
    Tally,
    checked,
    draining_in_words,
    list_cases,
    refuse_too_many,
    run_columns,
    simulate,
    verdict_count,
)
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner
from mosaik_ev.studies.settings import read_settings

Point = tuple[str, dict[str, Any]]  # the key that is swept on its own, if any, and the values


class SweepSettings(CaseSettings):
    values: dict[str, list[Any]] = Field(
        min_length=1,
        description="The keys to sweep, written as for `--set`, each with a list of values.",
    )
    combine: Literal["grid", "together", "separately"] = Field(
        "grid",
        description="`grid` runs every combination. `together` runs the first values of all keys, "
        "then the second, and so on. `separately` changes one key at a time.",
    )

    @field_validator("values", mode="before")
    @classmethod
    def _join_keys(cls, values: Any) -> Any:
        return dict(_leaves(values)) if isinstance(values, Mapping) else values

    @model_validator(mode="after")
    def _lists_fit(self) -> "SweepSettings":
        lengths = {len(values) for values in self.values.values()}
        if 0 in lengths:
            raise ValueError("every key in `values` needs at least one value")
        if self.combine == "together" and len(lengths) > 1:
            raise ValueError('with combine = "together", all lists must be equally long')
        return self


def sweep(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Run every case with several values of scenario keys.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[sweep]`.

    Returns
    -------
    A `Study`.

    Tables
    ------
    runs
        One row per run: `case`, `variant`, `strategy`, a column per key, `verdict`, `failures`,
        `error` and every figure of a run's summary. With "separately", `swept` names the changed
        key. If `dispatch.strategy` is swept, a case without a variant is named "scenario".
    timings
        Each run's `solver_seconds`.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "sweep", SweepSettings, given)
    cases, points, loaded = prepare(scenario, settings)
    wanted = list(itertools.product(cases, points))
    with (runner or IN_PROCESS).session(scenario, loaded) as session:
        jobs = [{**case.overrides, **values} for case, (_, values) in wanted]
        outcomes = list(session.map(simulate, jobs))
    labels = [
        case.labels
        | {"strategy": values.get(STRATEGY_KEY, case.labels["strategy"]), "swept": swept}
        | {key: _cell(values.get(key)) for key in settings.values}
        for case, (swept, values) in wanted
    ]
    runs = pd.DataFrame([row | run_columns(run) for row, run in zip(labels, outcomes, strict=True)])
    seconds = [run.value and run.value["solver_seconds"] for run in outcomes]
    summary = {
        "headline": f"Over {', '.join(settings.values)}, {verdict_count(runs['verdict'], 'run')}."
        + draining_in_words(runs),
        "keys": list(settings.values),
        "cases": [case.name for case in cases],
        **Tally(outcomes).summary(settings),
    }
    timings = pd.DataFrame(labels).assign(solver_seconds=pd.Series(seconds, dtype=float))
    return Study.of("sweep", scenario, summary, {"runs": runs, "timings": timings})


def prepare(
    scenario: Scenario, settings: SweepSettings
) -> tuple[list[Case], list[Point], Iterator[Scenario]]:
    """The cases, the points, and the scenarios that check each value as they are drawn."""
    cases = list_cases(scenario, settings, "sweep")
    for case in cases:
        if both := sorted(case.overrides.keys() & settings.values.keys()):
            raise InputError(f"[sweep] {case.name} sets {both[0]}, which is swept. Remove one.")
    if STRATEGY_KEY in settings.values:  # a case must not be named after a strategy it does not use
        cases = [replace(case, name=case.variant or "scenario") for case in cases]
    points = _points(settings, len(cases))
    return cases, points, _loaded(scenario, cases, points)


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _points(settings: SweepSettings, case_count: int) -> list[Point]:
    keys, lists = list(settings.values), list(settings.values.values())
    if settings.combine == "separately":
        return [(key, {key: value}) for key in keys for value in settings.values[key]]
    if settings.combine == "grid":
        refuse_too_many(case_count * math.prod(map(len, lists)), "sweep")
    rows = itertools.product(*lists) if settings.combine == "grid" else zip(*lists, strict=True)
    return [("", dict(zip(keys, row, strict=True))) for row in rows]


def _loaded(scenario: Scenario, cases: list[Case], points: list[Point]) -> Iterator[Scenario]:
    """Each case, and each value once, so that bad input is refused before any run."""
    yield from (case.scenario for case in cases)
    seen: set[str] = set()
    for _, values in points:
        named = [f"{key} = {_cell(value)}" for key, value in values.items()]
        if not seen.issuperset(named):
            seen.update(named)
            yield checked(scenario, {**cases[0].overrides, **values}, f"[sweep] {', '.join(named)}")


def _cell(value: Any) -> Any:
    plain = value is None or isinstance(value, str | int | float)
    return value if plain else json.dumps(value, default=str)
