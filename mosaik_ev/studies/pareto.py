"""The trade-off between two or three objectives, and its best compromise."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from mosaik_ev import world
from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError, SolverError
from mosaik_ev.core.listing import counted
from mosaik_ev.io.schema import Amount, Count
from mosaik_ev.report.quantities import quantity
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.cut_sessions import Cuts
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.neutral_ends import MADE_CYCLIC, as_cycle, unknown_start
from mosaik_ev.scenario.settings import FIGURES, Objective, Weights
from mosaik_ev.studies.bundle import scenario_folder
from mosaik_ev.studies.cases import STRATEGY_KEY, Tally, checked, figures_of, run_columns, simulate
from mosaik_ev.studies.fronts import membership, on_front
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner, Session
from mosaik_ev.studies.schedule_search import check_searchable, search_schedules, simulate_genome
from mosaik_ev.studies.settings import StudySettings, distinct, read_settings

_SAME = 1e-6  # relative; figures this close are one point
_TIP_WEIGHT = 1e-4
_TIP_REACH = 0.05  # of an objective's range; a larger move means that a tie was broken badly
_STAGE_KEPT = 1e-3  # relative; how much of an earlier stage's optimum a point may give up


class ParetoSettings(StudySettings):
    objectives: list[Objective] = Field(
        min_length=2,
        max_length=3,
        description="Two or three objectives. `emissions` needs every emission factor, and "
        "`losses` needs a network.",
    )
    weights: list[Amount] | None = Field(
        None, description="The objectives' weights in the compromise. They are equal by default."
    )
    method: Literal["epsilon", "nsga2"] = Field(
        "epsilon",
        description="The epsilon-constraint method, or the genetic algorithm NSGA-II. NSGA-II "
        "takes at most 20,000 power values, and no `ride_through_hours`.",
    )
    points: Count = Field(
        11,
        ge=2,
        le=200,
        description="For `epsilon`, the number of limits on each objective but the first. Three "
        "objectives take about its square in runs.",
    )
    first: list[Objective | Weights] = Field(
        [],
        description="For `epsilon`, objectives that are minimised in this order before the "
        "trade-off.",
    )
    population: Count = Field(40, ge=4, le=10_000, description="For `nsga2`, the population size.")
    generations: Count = Field(
        100, ge=1, le=100_000, description="For `nsga2`, the number of generations."
    )

    _distinct = field_validator("objectives")(distinct)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse(self.unused, f'with method = "{self.method}"')
        if self.weights is not None and len(self.weights) != len(self.objectives):
            raise ValueError("give as many weights as objectives")
        if self.weights is not None and not any(self.weights):
            raise ValueError("at least one weight must be above 0")
        if both := [name for name in self.objectives if name in self.first]:
            raise ValueError(f"{both[0]} cannot be traded once `first` has minimised it")
        return self

    @property
    def unused(self) -> list[str]:
        return ["population", "generations"] if self.method == "epsilon" else ["points", "first"]

    @property
    def figures(self) -> list[str]:
        return [FIGURES[objective] for objective in self.objectives]


def pareto(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Find the Pareto front of two or three objectives, and choose a compromise.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[pareto]`.

    Returns
    -------
    A `Study` that keeps the run `compromise` in full. With "epsilon", its folder `scenario` gives
    that point. The summary has `compromise`, and in `extremes` the point at which each figure is
    lowest.

    Tables
    ------
    front
        One row per point: `point`, each objective's figure, `verdict`, `membership` and `chosen`.
    runs
        One row per run: `point`, `on_front`, the verdict, every figure, and its caps.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    SolverError
        If no point of the front can be found.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "pareto", ParetoSettings, given)
    prepare(scenario, settings)
    given_clock, scenario = scenario.clock, _with_common_ends(scenario, settings)
    remarks = [MADE_CYCLIC] * (scenario.clock.cyclic != given_clock.cyclic)
    with (runner or IN_PROCESS).session(scenario) as session:
        if settings.method == "epsilon":
            outcomes, run_count = _epsilon_constraint(scenario, settings, session)
        else:
            size = settings.population, settings.generations
            outcomes, run_count = search_schedules(scenario, session, settings.objectives, *size)
    tally = Tally(outcomes)
    tally.runs = run_count  # a search keeps only its best and its unfinished runs
    runs = _runs_table(outcomes, settings)
    front = runs.loc[runs["on_front"], ["point", *settings.figures, "verdict"]]
    front = front.sort_values(settings.figures, ignore_index=True)
    share = membership(front[settings.figures].to_numpy(float), settings.weights)
    front = front.assign(membership=share, chosen=np.arange(len(front)) == share.argmax())
    point = int(front["point"].iloc[share.argmax()])
    compromise, files = _run_compromise(scenario, settings, outcomes[point - 1].job)
    figures = {key: compromise.summary[key] for key in (*settings.figures, "verdict")}
    shown = {key: quantity(key, scenario.currency) for key in settings.figures}
    values = "; ".join(f"{q.label.lower()} {q.with_unit(figures[key])}" for key, q in shown.items())
    summary = {
        "headline": f"The front has {counted(len(front), 'point')}. The compromise "
        f"{'passes' if compromise.passed else 'fails'}: {values}.",
        "method": settings.method,
        "figures": settings.figures,
        "compromise": {"point": point, **figures},
        "extremes": {
            key: front.loc[front[key].idxmin(), settings.figures].to_dict()
            for key in settings.figures
        },
        **tally.summary(settings, [*remarks, *_warnings(front, outcomes, settings)]),
        "settings": settings.model_dump(mode="json", exclude=set(settings.unused)),
    }
    tables = {"front": front, "runs": runs}
    kept = {"compromise": compromise}
    return Study.of("pareto", scenario, summary, tables, kept, files)


def prepare(scenario: Scenario, settings: ParetoSettings) -> None:
    if settings.method == "nsga2":
        check_searchable(scenario)
        checked(scenario, {"dispatch.objective": settings.objectives}, "[pareto]")
    else:
        checked(scenario, _job(scenario, settings, settings.objectives), "[pareto]")


def _with_common_ends(scenario: Scenario, settings: ParetoSettings) -> Scenario:
    """Return a scenario in which all points charge the same energy, and whole sessions."""
    if not ((cuts := Cuts.of(scenario)).matters.any() and scenario.dispatch.run_in):
        return scenario
    if cycle := as_cycle(scenario):
        return cycle
    # Without a run-in, a log's sessions would be prorated, and a timetable's would begin full.
    if (unknown := cuts.needs_earlier_day | (cuts.is_filed & cuts.has_many & cuts.at_start)).any():
        cause = "The points of a front must share a start, and this horizon cannot be cyclic."
        raise unknown_start(scenario, cause, unknown)
    # Only for these would `optimal` give each point a run-in of its own.
    has_run_in = settings.method == "epsilon" and (cuts.has_many | cuts.is_filed).any()
    return vary(scenario, {"dispatch.run_in": False}) if has_run_in else scenario


def _epsilon_constraint(
    scenario: Scenario, settings: ParetoSettings, session: Session
) -> tuple[list[Outcome], int]:
    """Return the runs of the epsilon-constraint method (Haimes et al., 1971), and their number.

    It finds the ends of the front, then minimises the first objective under caps that span the
    others' ranges. The remaining objectives break ties, so no point is only weakly Pareto optimal.
    """
    objectives = settings.objectives
    inner = settings.points - 2 if len(objectives) == 2 else settings.points**2 - 1
    session.expect("Runs", 2 * len(objectives) + inner + 1)
    ends, count = _ends(scenario, settings, session)
    payoff = figures_of(ends[: len(objectives)], settings.figures)
    levels = [
        np.linspace(most, least, settings.points if most - least > same else 1).tolist()
        for least, most, same in zip(payoff.min(0), payoff.max(0), _tolerance(payoff), strict=True)
    ]
    grid = list(itertools.product(*levels[1:]))
    # The loosest caps give the first end again, and with one cap the tightest gives the other.
    grid = grid[1:-1] if len(objectives) == 2 else grid[1:]
    caps = [dict(zip(objectives[1:], level, strict=True)) for level in grid]
    jobs = [_job(scenario, settings, objectives, capped) for capped in caps]
    # Membership falls linearly with each figure, so this weighted sum finds its very maximum,
    # which mostly lies between two caps. With a weight of 0 it could be only weakly optimal.
    weights, spans = np.array(settings.weights or [1.0] * len(objectives)), np.ptp(payoff, axis=0)
    if weights.all() and (spans > _TIP_WEIGHT * np.abs(payoff).max(axis=0)).all():
        slopes = (weights / spans * spans[0] / weights[0]).tolist()
        jobs.append(_job(scenario, settings, [dict(zip(objectives, slopes, strict=True))]))
    session.expect("Runs", len(jobs))
    return [*ends, *session.map(simulate, jobs)], count + len(jobs)


def _ends(
    scenario: Scenario, settings: ParetoSettings, session: Session
) -> tuple[list[Outcome], int]:
    """The best run for each objective, and how many runs finding them took."""
    objectives = settings.objectives
    orders = [sorted(objectives, key=lambda name: name != leading) for leading in objectives]
    ends = list(session.map(simulate, [_job(scenario, settings, order) for order in orders]))
    for objective, end in zip(objectives, ends, strict=True):
        if end.error is not None:
            raise SolverError(f"The end of the front with the least {objective}: {end.error}")
    payoff = figures_of(ends, settings.figures)
    if np.isnan(payoff).any():
        missing = settings.figures[int(np.isnan(payoff).any(axis=0).argmax())]
        raise InputError(f"[pareto] a run of this scenario has no {missing} to trade.")
    spans = np.ptp(payoff, axis=0)
    if (spans <= _TIP_WEIGHT * np.abs(payoff).max(axis=0)).any():
        return ends, len(ends)
    # A later lexicographic stage may worsen the first by the solver's tolerance, which on a curved
    # front moves the point far from the end. A small weight on the others breaks ties without that.
    weights = np.where(np.eye(len(spans)), 1.0, _TIP_WEIGHT * spans[:, None] / spans)
    stages = [dict(zip(objectives, row, strict=True)) for row in weights.tolist()]
    tips = list(session.map(simulate, [_job(scenario, settings, [stage]) for stage in stages]))
    moved = (figures_of(tips, settings.figures) - payoff) / spans
    better = (moved.diagonal() < 0) & (moved.max(axis=1) < _TIP_REACH)
    best = [
        tip if sharper and tip.value["verdict"] == end.value["verdict"] else end
        for end, tip, sharper in zip(ends, tips, better, strict=True)
    ]
    return [*best, *(tip for tip in tips if tip.error is not None)], len(ends) + len(tips)


def _job(
    scenario: Scenario,
    settings: ParetoSettings,
    stages: Sequence[Objective | Weights],
    caps: Mapping[Objective, float] | None = None,
) -> dict[str, Any]:
    return {
        STRATEGY_KEY: "optimal",
        "dispatch.objective": [*settings.first, *stages],
        "dispatch.caps": {**scenario.dispatch.caps, **(caps or {})},
    }


def _tolerance(points: Floats) -> Floats:
    return np.asarray(_SAME * np.fmax(np.nanmax(np.abs(points), axis=0), 1.0))


def _runs_table(outcomes: list[Outcome], settings: ParetoSettings) -> pd.DataFrame:
    """Return every run and whether it is on the front. Failing runs count only if none passes."""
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


def _run_compromise(
    scenario: Scenario, settings: ParetoSettings, job: Any
) -> tuple[Results, dict[str, bytes]]:
    """Return the chosen point's run, and the files of a scenario that gives it."""
    if settings.method == "nsga2":
        return simulate_genome(scenario, job), {}
    chosen = vary(scenario, job)
    return world.run(chosen), scenario_folder(chosen, without=["pareto"])


def _warnings(
    front: pd.DataFrame, outcomes: list[Outcome], settings: ParetoSettings
) -> Iterator[str]:
    if (front["verdict"] != "pass").all():
        yield "No point passes. The front is that of the runs that fail; see their failures."
    elif failing := sum(run.error is None and run.value["verdict"] != "pass" for run in outcomes):
        yield f"{failing} of {len(outcomes)} runs fail, and are left off the front."
    if settings.method == "nsga2":
        yield 'NSGA-II does not prove optimality; method = "epsilon" gives the exact front.'
        return
    if len(front) == 1 and all(run.value and run.value["verdict"] == "pass" for run in outcomes):
        yield "These objectives do not conflict here: one plan is the best in all of them."
    if local := sum(run.error is None and run.value["local"] for run in outcomes):
        yield f"{local} of {len(outcomes)} plans are only locally optimal: better points may exist."
