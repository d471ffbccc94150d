"""The strategies and variants that a study sets side by side, and one run of one of them."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from mosaik_ev import world
from mosaik_ev.control.strategies import STRATEGIES, check_name
from mosaik_ev.control.strategies.users import check_strategy, find_strategy
from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.io.schema import Name
from mosaik_ev.results.findings import NOT_RECHECKED, is_cut_short
from mosaik_ev.results.headline import unmet_services
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.overrides import overridden
from mosaik_ev.studies.jobs import Outcome
from mosaik_ev.studies.settings import StudySettings, distinct

STRATEGY_KEY = "dispatch.strategy"
MAX_RUNS = 1_000_000
_NOT_FIGURES = {"format", "seed", "steps", "step_minutes", "solver_seconds"}
_NOT_FIGURES |= {"en_50160", "en_50160_indicative"}
_NAMING_ENDS = ("_bus", "_time", "_element", "_phase")


class CaseSettings(StudySettings):
    strategies: list[Name] = Field(
        [],
        description="The strategies to run, as names or `file.py:Class`. The default is the "
        "scenario's own. A fleet with its own `strategy` keeps it.",
    )
    variants: dict[str, dict[str, Any]] = Field(
        {},
        description="Named sets of changed keys, each run with every strategy. A table under a "
        "bare key is merged with the scenario's, and one under a quoted dotted key "
        "replaces it.",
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
        strategy = str(self.scenario.dispatch.strategy)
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
            name = str(", ".join(filter(None, (variant, strategy))) or scenario.dispatch.strategy)
            varied = checked(scenario, overrides, f"[{table}] {name}")
            cases.append(Case(name, variant, overrides, varied))
    return cases


def checked(scenario: Scenario, overrides: Mapping[str, Any], where: str) -> Scenario:
    """The varied scenario, or an error that says which part of the study asked for it."""
    try:
        varied = vary(scenario, overrides)
        check_strategies(varied)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return varied


def check_strategies(scenario: Scenario) -> None:
    """Refuse a strategy that does not exist. None of the user's code is run."""
    for name in _own_strategies(scenario):
        check_name(name)
        check_strategy(name, scenario.source)


def import_strategies(scenario: Scenario) -> None:
    """Import the user's strategies, so that a faulty one costs a study no runs."""
    for name in _own_strategies(scenario):
        check_name(name)
        find_strategy(name, scenario.source)


def _own_strategies(scenario: Scenario) -> list[str]:
    names = (scenario.dispatch.strategy, *(terms.strategy for terms in scenario.fleets))
    return [name for name in names if name and name not in STRATEGIES]


def refuse_own_seeds(cases: Iterable[Case], table: str) -> None:
    if any("seed" in case.overrides for case in cases):
        raise InputError(f"[{table}] a variant cannot set the seed: all share the same draws.")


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
    return row_of(world.run(vary(scenario, overrides), recheck=False, spans=True).summary)


def row_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's verdict and figures. The solver's time is not reproducible, so it is apart."""
    figures = {
        key: value
        for key, value in summary.items()
        if (value is None or (isinstance(value, int | float) and not isinstance(value, bool)))
        and key not in _NOT_FIGURES
        and not key.endswith(_NAMING_ENDS)
        and ("_gap" in key or not key.startswith(("solver", "recheck", "worst")))
    }
    return {
        "verdict": summary["verdict"],
        "failures": summary["failures"],
        "figures": figures,
        "solver_seconds": summary["solver_seconds"],
        "local": summary["solver_proven"] is False,
        **remarks_of(summary),
    }


def remarks_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's warnings, what it did not check, and whether its solver stopped early."""
    return {
        "cut_short": is_cut_short(summary),
        "warnings": summary["warnings"],
        "not_checked": summary["not_checked"],
    }


def run_columns(outcome: Outcome) -> dict[str, Any]:
    """Return a run's columns in the table of runs, whether it finished or not."""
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


def verdict_count(verdicts: Iterable[str], noun: str) -> str:
    """Say how many runs pass. A run that did not finish has neither passed nor failed."""
    count = Counter(verdicts)
    passing = (
        f"{count['pass']:,} of {counted(count.total(), noun)} pass{'es' * (count['pass'] == 1)}"
    )
    return passing + f", and {count['error']:,} did not finish" * bool(count["error"])


def draining_in_words(runs: pd.DataFrame) -> str:
    """Return a sentence to append if some runs pass on the energy that they began with."""
    if "drained_kwh" not in runs:
        return ""
    count = int(((runs["verdict"] == "pass") & (runs["drained_kwh"] > 0)).sum())
    return (
        f" But {counted(count, 'passing run')} drain{'s' * (count == 1)} the batteries, and may "
        "not pass day after day."
    ) * bool(count)


def figures_of(outcomes: list[Outcome], names: list[str]) -> Floats:
    """Runs by figures; NaN where a run has none."""
    rows = [run_columns(outcome) for outcome in outcomes]
    return np.array([[row.get(name, np.nan) for name in names] for row in rows], dtype=float)


def distance_from_passing(results: Results, excused: Sequence[str] = ()) -> float:
    """Return a run's constraint violation: 0 for a pass, and more for a larger failure.

    It guides a search among runs that fail. The failures in `excused` alone give 0.
    """
    summary = results.summary
    failures = [failure for failure in summary["failures"] if failure not in excused]
    if not failures:
        return 0.0
    broken = results.table("violations")
    excess = (broken["excess"].abs() / broken["limit"].abs().clip(lower=1.0)).fillna(1.0).sum()
    short_kwh = summary["ev_unmet_kwh"] - summary["ev_unreachable_kwh"] + summary["lost_load_kwh"]
    short_kwh += sum(summary[key] for key in unmet_services(summary))
    energy_kwh = summary["load_kwh"] + summary["ev_energy_kwh"]
    return float(len(failures) + excess + max(short_kwh, 0) / max(energy_kwh, 1.0))


class Tally:
    """Counts a study's runs, and keeps what they warned of and what they did not check."""

    MOST_SENTENCES = 10
    THE_FIRST = " did not finish. The first: "

    def __init__(self, outcomes: Iterable[Outcome] = ()) -> None:
        self.runs = self.errors = self.cut_short = 0
        self.first_error = ""
        self._sentences: dict[str, list[str]] = {"warnings": [], "not_checked": []}
        for outcome in outcomes:
            self.add(outcome)

    def add(self, outcome: Outcome) -> None:
        self.runs += 1
        if outcome.error is not None:
            self.add_error(outcome.error)
            return
        self.cut_short += outcome.value.get("cut_short", False)
        self.add_remarks(outcome.value)

    def add_error(self, error: str) -> None:
        self.errors += 1
        self.first_error = self.first_error or error

    def add_remarks(self, run: Mapping[str, Any]) -> None:
        """Keep the first sentences, and one more to show that there were others."""
        for key, kept in self._sentences.items():
            new = [text for text in run.get(key, ()) if text not in (*kept, NOT_RECHECKED)]
            kept += new[: self.MOST_SENTENCES + 1 - len(kept)]

    def summary(self, settings: StudySettings, warnings: Iterable[str] = ()) -> dict[str, Any]:
        own, of_all = [], f"of {counted(self.runs, 'run')}"
        if self.errors:
            own.append(f"{self.errors:,} {of_all}{self.THE_FIRST}{self.first_error}")
        if self.cut_short:
            own.append(
                f"In {self.cut_short:,} {of_all} a solver missed its requested gap or was "
                "replaced by a rule, so better plans may exist."
            )
        remarks = {
            key: kept[: self.MOST_SENTENCES]
            + ["The runs have more remarks. Run one alone to see them all."]
            * (len(kept) > self.MOST_SENTENCES)
            for key, kept in self._sentences.items()
        }
        return {
            "settings": settings.model_dump(mode="json"),
            "run_count": self.runs,
            "error_count": self.errors,
            "warnings": [*own, *warnings, *remarks["warnings"]],
            "not_checked": remarks["not_checked"],
        }
