"""Monte Carlo study of a scenario's random inputs, with the same draws for every strategy."""

import difflib
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario, load_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import (
    Case,
    CaseSettings,
    Tally,
    draining_in_words,
    list_cases,
    refuse_own_seeds,
    refuse_too_many,
    simulate,
)
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner
from mosaik_ev.studies.settings import distinct, read_settings
from mosaik_ev.studies.statistics import describe, draw_seed, mean_interval, share_interval

DEFAULT_FIGURES = [
    "cost_adjusted",
    "cost_total",
    "ev_energy_kwh",
    "ev_unmet_kwh",
    "peak_import_kw",
    "vm_min_pu",
    "max_loading_percent",
    "violating_steps",
    "lost_load_kwh",
]
# Where one of these is null it is unknown, and the draws in which it is known are no fair sample.
_TOTALS = ("emissions_kg", "emissions_grid_kg", "emissions_units_kg", "losses_kwh")


class MonteCarloSettings(CaseSettings):
    draws: int = Field(100, ge=1, description="The number of random draws of each case.")
    confidence: float = Field(
        0.95, gt=0, lt=1, description="The confidence level of every interval."
    )
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        [0.05, 0.5, 0.95], description="The quantiles that are reported for every figure."
    )
    figures: list[str] = Field(
        DEFAULT_FIGURES,
        min_length=1,
        description="The figures to analyse, as keys of a run's summary.json.",
    )

    _distinct_figures = field_validator("figures")(distinct)


def monte_carlo(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Run every case with the same random draws, and estimate risks and distributions.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[monte_carlo]`.

    Returns
    -------
    A `Study`.

    Tables
    ------
    risk
        One row per case: `draws`, `error_count`, `violation_count`, `violation_probability`, and
        its interval from `violation_low` to `violation_high`. The last four also exist for
        `failure`.
    statistics
        One row per case and figure: `count` of finished draws, `min`, `mean`, `max`, `std`,
        `mean_low`, `mean_high`, and quantiles such as `q05`, `q50` and `q95`. A figure that is
        unknown in a finished draw has no statistics.
    differences
        Each later case less the first, paired by draw: `mean`, `mean_low` and `mean_high`.
    runs
        One row per draw and case: `draw`, `seed`, `case`, `verdict`, `failures`, `error` and the
        figures. Nothing else of a run stays in memory.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "monte_carlo", MonteCarloSettings, given)
    cases = prepare(scenario, settings)
    jobs = (
        {**case.overrides, "seed": draw_seed(scenario.seed, draw)}
        for draw in range(settings.draws)
        for case in cases
    )
    draws = _Draws([case.name for case in cases], settings)
    with (runner or IN_PROCESS).session(scenario, [case.scenario for case in cases]) as session:
        draws.fill(session.map(simulate, jobs, count=settings.draws * len(cases)))
    risk = pd.DataFrame(draws.risks())
    runs = draws.table(scenario.seed)
    draining = draining_in_words(runs.assign(drained_kwh=draws.drained_kwh.ravel()))
    summary = {
        "headline": _headline(risk) + draining,
        "draws": settings.draws,
        "cases": draws.cases,
        "figures": settings.figures,
        "confidence": settings.confidence,
        **draws.tally.summary(settings, draws.warnings()),
    }
    paired = ["case", "baseline", "figure", "count", "mean", "mean_low", "mean_high"]
    tables = {
        "risk": risk,
        "statistics": pd.DataFrame(draws.statistics()),
        "differences": pd.DataFrame(draws.differences(), columns=paired),
        "runs": runs,
    }
    return Study.of("monte_carlo", scenario, summary, tables)


def prepare(scenario: Scenario, settings: MonteCarloSettings) -> list[Case]:
    cases = list_cases(scenario, settings, "monte_carlo")
    refuse_too_many(settings.draws * len(cases), "monte_carlo")
    refuse_own_seeds(cases, "monte_carlo")
    for name in settings.figures:
        if name not in DEFAULT_FIGURES and name not in _known_figures():
            nearest = difflib.get_close_matches(name, _known_figures(), n=1, cutoff=0)[0]
            raise InputError(
                f"[monte_carlo] figures: a run has no {name!r}; the nearest is {nearest!r}."
            )
    return cases


class _Draws:
    """The few numbers that are kept of each run, as draws by cases."""

    def __init__(self, cases: list[str], settings: MonteCarloSettings) -> None:
        self.cases, self.settings, self.tally = cases, settings, Tally()
        shape = settings.draws, len(cases)
        self.values: Floats = np.full((*shape, len(settings.figures)), np.nan)
        self.drained_kwh = np.zeros(shape)
        self.violated, self.failed, self.unfinished = np.zeros((3, *shape), dtype=bool)
        self.failures, self.errors = np.full((2, *shape), "", dtype=object)

    def fill(self, outcomes: Iterable[Outcome]) -> None:
        for number, outcome in enumerate(outcomes):
            at = divmod(number, len(self.cases))
            self.tally.add(outcome)
            if outcome.error is not None:
                self.unfinished[at], self.errors[at] = True, outcome.error
                continue
            figures = outcome.value["figures"]
            self.values[at] = np.array([figures[name] for name in self.settings.figures], float)
            self.drained_kwh[at] = figures["drained_kwh"]
            self.violated[at] = figures["violating_steps"] > 0
            self.failed[at] = outcome.value["verdict"] != "pass"
            self.failures[at] = ", ".join(outcome.value["failures"])

    def risks(self) -> Iterator[dict[str, Any]]:
        draws = self.settings.draws
        for column, case in enumerate(self.cases):
            errors = int(self.unfinished[:, column].sum())
            row: dict[str, Any] = {"case": case, "draws": draws, "error_count": errors}
            for event, happened in (("violation", self.violated), ("failure", self.failed)):
                hits = int(happened[:, column].sum())
                low, high = share_interval(hits, draws, self.settings.confidence, errors)
                row |= {
                    f"{event}_count": hits,
                    f"{event}_probability": hits / (draws - errors) if errors < draws else np.nan,
                    f"{event}_low": low,
                    f"{event}_high": high,
                }
            yield row

    def _sample(self, column: int) -> Floats:
        """One case's draws by figures, without any total that a finished draw does not know."""
        values = self.values[:, column]
        has_unknown = np.isnan(values[~self.unfinished[:, column]]).any(axis=0)
        return np.where(has_unknown & np.isin(self.settings.figures, _TOTALS), np.nan, values)

    def statistics(self) -> Iterator[dict[str, Any]]:
        confidence, quantiles = self.settings.confidence, self.settings.quantiles
        for column, case in enumerate(self.cases):
            for values, figure in zip(self._sample(column).T, self.settings.figures, strict=True):
                yield {"case": case, "figure": figure} | describe(values, confidence, quantiles)

    def differences(self) -> Iterator[tuple[Any, ...]]:
        """Yield the differences from the first case, paired by draw for narrower intervals."""
        for column, case in enumerate(self.cases[1:], start=1):
            gaps = self._sample(column) - self._sample(0)
            for values, figure in zip(gaps.T, self.settings.figures, strict=True):
                known = values[~np.isnan(values)]
                mean = known.mean() if len(known) else np.nan
                interval = mean_interval(known, self.settings.confidence)
                yield case, self.cases[0], figure, len(known), mean, *interval

    def table(self, seed: int) -> pd.DataFrame:
        draws, width = self.settings.draws, len(self.cases)
        verdict = np.select([self.unfinished, self.failed], ["error", "fail"], "pass")
        columns = {
            "draw": np.repeat(np.arange(draws) + 1, width),
            "seed": np.repeat([draw_seed(seed, draw) for draw in range(draws)], width),
            "case": self.cases * draws,
            "verdict": verdict.ravel(),
            "failures": self.failures.ravel(),
            "error": self.errors.ravel(),
        }
        figures = self.values.reshape(draws * width, -1).T
        return pd.DataFrame(columns | dict(zip(self.settings.figures, figures, strict=True)))

    def warnings(self) -> Iterator[str]:
        first = np.broadcast_to(self.values[0], self.values.shape)
        same = np.array_equal(self.values, first, equal_nan=True)
        if same and self.settings.draws > 1 and not self.unfinished.any():
            yield (
                "Every draw gave the same figures, so the intervals mean nothing. Only generated "
                "fleets, sessions spread over buses and forecast errors follow the seed."
            )


@cache
def _known_figures() -> list[str]:
    """Return the names of a run's figures. All runs have the same, so an empty one is used."""
    time = {"start": "2025-01-01 00:00", "timezone": "UTC", "step_minutes": 60, "hours": 1}
    empty = load_scenario({"time": time, "dispatch": {"strategy": "uncontrolled"}})
    return list(simulate(empty, {})["figures"])


def _headline(risk: pd.DataFrame) -> str:
    counts = ", ".join(
        f'{row.violation_count:,} of {row.draws:,} draws with "{row.case}"'
        + (f" ({row.error_count} unknown)" if row.error_count else "")
        for row in risk.itertuples()
    )
    others = ", ".join(
        f'{row.failure_count - row.violation_count:,} with "{row.case}"'
        for row in risk.itertuples()
        if row.failure_count > row.violation_count
    )
    also = f" Further draws fail for other reasons, such as unmet energy: {others}." * bool(others)
    return f"The network violates a limit in {counts}.{also}"
