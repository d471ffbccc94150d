"""The strategies and variants that a study sets side by side, and one run of one of them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from mosaik_ev import world
from mosaik_ev.arrays import Floats
from mosaik_ev.dispatch.strategies import check_name
from mosaik_ev.dispatch.strategies.users import find_strategy
from mosaik_ev.errors import InputError
from mosaik_ev.results import Results
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.overrides import overridden
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.settings import StudySettings, distinct

STRATEGY_KEY = "dispatch.strategy"
MAX_RUNS = 1_000_000
_NOT_FIGURES = {"format", "seed", "steps", "step_minutes", "solver_seconds"}
_NAMING_ENDS = ("_bus", "_time", "_element", "_phase")


class CaseSettings(StudySettings):
    strategies: list[str] = Field(
        [], description="The strategies to run. By default, the scenario's own."
    )
    variants: dict[str, dict[str, Any]] = Field(
        {}, description="Named sets of changed scenario keys. Each is run with every strategy."
    )

    _distinct = field_validator("strategies")(distinct)


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    variant: str
    overrides: Mapping[str, Any]
    scenario: Scenario

    @property
    def labels(self) -> dict[str, str]:
        strategy = self.scenario.dispatch.strategy
        return {"case": self.name, "variant": self.variant, "strategy": strategy}


def list_cases(scenario: Scenario, settings: CaseSettings, table: str) -> list[Case]:
    """Every variant with every strategy. Each is loaded now, so that bad input costs no runs."""
    cases = []
    for variant, changes in (settings.variants or {"": {}}).items():
        changes = dotted(changes, scenario.source.document)
        if settings.strategies and STRATEGY_KEY in changes:
            raise InputError(
                f"[{table}] variant {variant!r} sets the strategy, and so does `strategies`. "
                "Remove one of them."
            )
        for strategy in settings.strategies or [""]:
            overrides = changes | ({STRATEGY_KEY: strategy} if strategy else {})
            name = ", ".join(filter(None, (variant, strategy))) or scenario.dispatch.strategy
            varied = checked(scenario, overrides, f"[{table}] {name}")
            cases.append(Case(name, variant, overrides, varied))
    return cases


def checked(scenario: Scenario, overrides: Mapping[str, Any], where: str) -> Scenario:
    """The varied scenario, or an error that says which part of the study asked for it."""
    try:
        varied = vary(scenario, overrides)
        for name in (varied.dispatch.strategy, *filter(None, (f.strategy for f in varied.fleets))):
            check_name(name)
            if ":" in name:
                find_strategy(name, varied.source)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return varied


def dotted(
    changes: Mapping[str, Any], document: Mapping[str, Any], prefix: str = ""
) -> dict[str, Any]:
    """Turn `grid = {vm_min_pu = 0.9}`, which is how TOML reads a bare dotted key, into that key.

    The value of a quoted dotted key replaces the old one whole.
    """
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and "." not in key
        if nested and (not prefix or _takes_keys(document, prefix + key)):
            flat |= dotted(value, document, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _takes_keys(document: Mapping[str, Any], key: str) -> bool:
    try:
        overridden(document, {f"{key}.any": None})
    except InputError:
        return False
    return True


def refuse_too_many(count: int, table: str) -> None:
    if count > MAX_RUNS:
        raise InputError(f"[{table}] asks for {count:,} runs; the most is {MAX_RUNS:,}.")


def simulate(scenario: Scenario, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """One run in mosaik, as a row of a table."""
    return row_of(world.run(vary(scenario, overrides), recheck=False).summary)


def row_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A run's verdict and figures, with its solver's time apart: that is no result."""
    figures = {
        key: value
        for key, value in summary.items()
        if (value is None or (isinstance(value, int | float) and not isinstance(value, bool)))
        and key not in _NOT_FIGURES
        and not key.endswith(_NAMING_ENDS)
        and (key == "solver_gap" or not key.startswith(("solver", "recheck", "worst")))
    }
    return {
        "verdict": summary["verdict"],
        "failures": summary["failures"],
        "figures": figures,
        "solver_seconds": summary["solver_seconds"],
        "exact": summary["solver_status"] == "optimal" and bool(summary["solver_proven"]),
        "warnings": summary["warnings"],
    }


def run_columns(outcome: Outcome) -> dict[str, Any]:
    """What the table of runs says of one, whether it finished or not."""
    if outcome.error is not None:
        return {"verdict": "error", "failures": "", "error": outcome.error}
    run = outcome.value
    figures = {key: math.nan if value is None else value for key, value in run["figures"].items()}
    return {
        "verdict": run["verdict"],
        "failures": ", ".join(run["failures"]),
        "error": "",
        **figures,
    }


def figures_of(outcomes: list[Outcome], names: list[str]) -> Floats:
    """Runs by figures; NaN where a run has none."""
    rows = [run_columns(outcome) for outcome in outcomes]
    return np.array([[row.get(name, np.nan) for name in names] for row in rows], dtype=float)


def distance_from_passing(results: Results, excused: Sequence[str] = ()) -> float:
    """0 for a pass. Among runs that fail, it leads a search towards the smaller failures."""
    summary = results.summary
    failures = [failure for failure in summary["failures"] if failure not in excused]
    if not failures:
        return 0.0
    broken = results.table("violations")
    excess = (broken["excess"].abs() / broken["limit"].abs().clip(lower=1.0)).fillna(1.0).sum()
    short_kwh = summary["ev_unmet_kwh"] - summary["ev_unreachable_kwh"] + summary["lost_load_kwh"]
    energy_kwh = summary["load_kwh"] + summary["ev_energy_kwh"]
    return float(len(failures) + excess + max(short_kwh, 0) / max(energy_kwh, 1.0))


class Tally:
    """Counts a study's runs, and keeps what they warned of."""

    MOST_WARNINGS = 10

    def __init__(self, outcomes: Iterable[Outcome] = ()) -> None:
        self.runs = self.errors = 0
        self.first_error = ""
        self._warnings: dict[str, None] = {}
        for outcome in outcomes:
            self.add(outcome)

    def add(self, outcome: Outcome) -> None:
        self.runs += 1
        if outcome.error is not None:
            self.errors += 1
            self.first_error = self.first_error or outcome.error
            return
        for warning in outcome.value["warnings"]:
            if len(self._warnings) < self.MOST_WARNINGS:
                self._warnings[warning] = None

    def summary(self, settings: StudySettings, warnings: Iterable[str] = ()) -> dict[str, Any]:
        lost = f"{self.errors} of {self.runs} runs did not finish. The first: {self.first_error}"
        return {
            "settings": settings.model_dump(mode="json"),
            "run_count": self.runs,
            "error_count": self.errors,
            "warnings": [*([lost] if self.errors else []), *warnings, *self._warnings],
        }
