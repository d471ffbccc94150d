"""The trade-off between two or three objectives, and its best compromise."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from mosaik_ev import world
from mosaik_ev.arrays import Floats
from mosaik_ev.errors import InputError, SolverError
from mosaik_ev.results import Results
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.schema.base import Amount, Count
from mosaik_ev.scenario.settings import FIGURES, Objective, Weights
from mosaik_ev.studies.bundle import Bundle
from mosaik_ev.studies.cases import STRATEGY_KEY, Tally, checked, figures_of, run_columns, simulate
from mosaik_ev.studies.fronts import membership, on_front
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner, Session
from mosaik_ev.studies.schedule_search import search_schedules, simulate_genome
from mosaik_ev.studies.settings import StudySettings, distinct, read_settings

_SAME = 1e-6  # relative; figures this close are one point
_STAGE_KEPT = 1e-3  # relative; how much of an earlier stage's optimum a point may give up


class ParetoSettings(StudySettings):
    objectives: list[Objective] = Field(
        min_length=2, max_length=3, description="The objectives that are traded."
    )
    weights: list[Amount] | None = Field(
        None, description="Their weights in the compromise. Equal by default."
    )
    method: Literal["epsilon", "nsga2"] = Field(
        "epsilon", description="Exact solves under caps, or a genetic search over schedules."
    )
    points: Count = Field(
        11, ge=2, le=200, description="For `epsilon`, the levels of each objective but the first."
    )
    first: list[Objective | Weights] = Field(
        [], description="For `epsilon`, ranked objectives that are minimised before any trade."
    )
    population: Count = Field(40, ge=4, le=10_000, description="For `nsga2`, its size.")
    generations: Count = Field(100, ge=1, le=100_000, description="For `nsga2`, how many.")

    _distinct = field_validator("objectives")(distinct)

    @model_validator(mode="after")
    def _check(self) -> Self:
        others = ["population", "generations"] if self.method == "epsilon" else ["points", "first"]
        self.refuse(others, f'with method = "{self.method}"')
        if self.weights is not None and len(self.weights) != len(self.objectives):
            raise ValueError("give as many weights as objectives")
        if self.weights is not None and not any(self.weights):
            raise ValueError("at least one weight must be above 0")
        if both := [name for name in self.objectives if name in self.first]:
            raise ValueError(f"{both[0]} cannot be traded once `first` has minimised it")
        return self

    @property
    def figures(self) -> list[str]:
        return [FIGURES[objective] for objective in self.objectives]


@dataclass(frozen=True)
class _Compromise:
    results: Results
    files: dict[str, bytes]


def pareto(scenario: Scenario, runner: Runner | None = None, **given: Any) -> Study:
    """Find the front of [pareto]'s objectives. Every point on it is a run in mosaik.

    Keyword arguments replace the table's keys: `objectives`, `weights`, `method`, `points`,
    `first`, `population`, `generations`.
    """
    settings = read_settings(scenario, "pareto", ParetoSettings, given)
    with (runner or IN_PROCESS).session(scenario) as session:
        if settings.method == "epsilon":
            outcomes = _under_caps(scenario, settings, session)
            run_count = len(outcomes)
        else:
            size = settings.population, settings.generations
            outcomes, run_count = search_schedules(scenario, session, settings.objectives, *size)
    tally = Tally(outcomes)
    tally.runs = run_count  # a search keeps only its best and its unfinished runs
    runs = _judged(outcomes, settings)
    front = runs.loc[runs["on_front"], ["point", *settings.figures, "verdict"]]
    front = front.sort_values(settings.figures, ignore_index=True)
    share = membership(front[settings.figures].to_numpy(float), settings.weights)
    front = front.assign(membership=share, chosen=np.arange(len(front)) == share.argmax())
    point = int(front["point"].iloc[share.argmax()])
    compromise = _in_full(scenario, settings, outcomes[point - 1].job)
    figures = {key: compromise.results.summary[key] for key in (*settings.figures, "verdict")}
    values = ", ".join(f"{key} {figures[key]:,.6g}" for key in settings.figures)
    summary = {
        "headline": f"The front has {len(front)} point{'s' * (len(front) > 1)}. The compromise, "
        f"with {values}, {'passes' if compromise.results.passed else 'fails'}.",
        "method": settings.method,
        "figures": settings.figures,
        "compromise": {"point": point, **figures},
        "extremes": {
            key: front.loc[front[key].idxmin(), settings.figures].to_dict()
            for key in settings.figures
        },
        **tally.summary(settings, _warnings(front, outcomes, settings)),
    }
    tables = {"front": front, "runs": runs}
    kept = {"compromise": compromise.results}
    return Study.of("pareto", scenario, summary, tables, kept, compromise.files)


def _under_caps(scenario: Scenario, settings: ParetoSettings, session: Session) -> list[Outcome]:
    """Minimise each objective in turn; then the first, under caps that span the others' ranges.

    Ties are always broken by the remaining objectives, so no point is merely weakly optimal.
    """
    objectives = settings.objectives

    def job(leading: Objective, caps: Mapping[Objective, float]) -> dict[str, Any]:
        rest = [objective for objective in objectives if objective != leading]
        return {
            STRATEGY_KEY: "optimal",
            "dispatch.objective": [*settings.first, leading, *rest],
            "dispatch.caps": {**scenario.dispatch.caps, **caps},
        }

    checked(scenario, job(objectives[0], {}), "[pareto]")
    inner = settings.points - 2 if len(objectives) == 2 else settings.points**2
    session.expect("Runs", len(objectives) + inner)
    ends = list(session.map(simulate, [job(objective, {}) for objective in objectives]))
    for objective, end in zip(objectives, ends, strict=True):
        if end.error is not None:
            raise SolverError(f"The end of the front with the least {objective}: {end.error}")
    payoff = figures_of(ends, settings.figures)
    if np.isnan(payoff).any():
        missing = settings.figures[int(np.isnan(payoff).any(axis=0).argmax())]
        raise InputError(
            f"[pareto] a run of this scenario has no {missing}, so it cannot be traded."
        )
    levels = [
        np.linspace(least, most, settings.points if most - least > same else 1)[::-1].tolist()
        for least, most, same in zip(payoff.min(0), payoff.max(0), _tolerance(payoff), strict=True)
    ][1:]
    grid = list(itertools.product(*levels))
    # The loosest caps give the first end again, and with one cap the tightest gives the other.
    grid = grid[1:-1] if len(objectives) == 2 else grid[1:]
    jobs = [job(objectives[0], dict(zip(objectives[1:], caps, strict=True))) for caps in grid]
    session.expect("Runs", len(jobs))
    return ends + list(session.map(simulate, jobs))


def _tolerance(points: Floats) -> Floats:
    return np.asarray(_SAME * np.fmax(np.nanmax(np.abs(points), axis=0), 1.0))


def _judged(outcomes: list[Outcome], settings: ParetoSettings) -> pd.DataFrame:
    """Every run, and whether it is on the front. One that fails is only where none passes."""
    runs = pd.DataFrame([run_columns(outcome) for outcome in outcomes])
    points = figures_of(outcomes, settings.figures)
    eligible = ~np.isnan(points).any(axis=1)
    if not eligible.any():
        raise SolverError(f"No point of the front could be simulated. {runs['error'].iloc[0]}")
    for stage in settings.first:
        weights = stage if isinstance(stage, dict) else {stage: 1.0}
        value = figures_of(outcomes, [FIGURES[name] for name in weights]) @ list(weights.values())
        reached = value[: len(settings.objectives)].max()
        eligible &= value <= reached + _STAGE_KEPT * max(abs(reached), 1.0)
    passing = eligible & (runs["verdict"] == "pass").to_numpy()
    points[~(passing if passing.any() else eligible)] = np.nan
    runs.insert(0, "point", np.arange(len(runs)) + 1)
    runs.insert(1, "on_front", on_front(points, _tolerance(points)))
    for objective in settings.objectives[1:] if settings.method == "epsilon" else ():
        caps = [outcome.job["dispatch.caps"].get(objective, np.nan) for outcome in outcomes]
        runs[f"cap_{FIGURES[objective]}"] = caps
    return runs


def _in_full(scenario: Scenario, settings: ParetoSettings, job: Any) -> _Compromise:
    if settings.method == "nsga2":
        return _Compromise(simulate_genome(scenario, job), {})
    chosen = vary(scenario, job)
    contents = Bundle.of(chosen).contents(without=["pareto"])
    return _Compromise(world.run(chosen), {f"scenario/{k}": data for k, data in contents.items()})


def _warnings(
    front: pd.DataFrame, outcomes: list[Outcome], settings: ParetoSettings
) -> Iterator[str]:
    if (front["verdict"] != "pass").all():
        yield "No point passes. The front is that of the runs that fail; see their failures."
    elif failing := sum(run.error is None and run.value["verdict"] != "pass" for run in outcomes):
        yield f"{failing} of {len(outcomes)} runs fail, and are left off the front."
    if settings.method == "nsga2":
        yield 'NSGA-II proves nothing: method = "epsilon" gives the exact front.'
        return
    if len(front) == 1:
        yield "These objectives do not conflict here: one plan is the best in all of them."
    if unproven := sum(run.error is None and not run.value["exact"] for run in outcomes):
        yield (
            f"{unproven} of {len(outcomes)} solves were cut short or are only locally optimal, so "
            "better points may exist."
        )
