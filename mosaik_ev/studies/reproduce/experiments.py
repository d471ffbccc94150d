"""Running a paper's experiments in turn, and collecting their verdicts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from mosaik_ev import world
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.keys import named_path
from mosaik_ev.results.files import write_table
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import check_strategies, dotted
from mosaik_ev.studies.checking import STUDIES
from mosaik_ev.studies.reproduce.formulas import evaluate, find_run
from mosaik_ev.studies.reproduce.paper import RUN, Changes, Experiment, Paper, folder_name
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import Runner
from mosaik_ev.studies.settings import read_settings

Outcomes = dict[str, Any]
"""By experiment: its `Results` or `Study`, or a mapping of these by case."""


@dataclass(frozen=True, eq=False)
class Part:
    """One case of one experiment."""

    name: str
    case: str
    experiment: Experiment
    changes: Changes  # by the paper's file
    departures: Changes  # from the paper's file: those of a quick run, and the caller's
    variation: str = ""  # the one that it is run again for

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.variation, self.experiment.title, self.case)))

    @property
    def folder(self) -> str:
        return "/".join([self.name, *map(folder_name, filter(None, (self.case, self.variation)))])

    def scenario(self, paper: Paper, taken: Changes) -> Scenario:
        path = named_path(paper.source.folder, self.experiment.scenario)
        changes = {
            key: None if isinstance(value, str) and not value else value
            for key, value in (self.changes | taken | self.departures).items()
        }
        try:
            scenario = load_scenario(path, changes)
            check_strategies(scenario)
            self._check_study(scenario)
        except InputError as error:
            key = ("variation", self.variation) if self.variation else ("experiment", self.name)
            raise paper.refusal(key, error) from None
        return scenario

    def _check_study(self, scenario: Scenario) -> None:
        experiment, kind = self.experiment, self.experiment.study
        own = (*experiment.set, *experiment.take, *experiment.quick, *experiment.varied)
        for key in (*own, *self.departures):
            table = key.partition(".")[0]
            if table in STUDIES and table != kind:
                raise InputError(f'{key} has no effect without study = "{table}"')
        if kind != RUN:
            model, prepare = STUDIES[kind]
            prepare(scenario, read_settings(scenario, kind, model, {}))


def list_parts(paper: Paper, quick: bool, overrides: Mapping[str, Any]) -> list[Part]:
    """List every case of every experiment. Each is loaded now, so that bad input costs no runs."""
    contents = paper.contents
    given: dict[str, Changes] = {name: {} for name in contents.experiment}
    for key, value in overrides.items():
        name, _, rest = key.partition(".")
        if name not in given or not rest:
            raise InputError(
                f"cannot set {key}: begin the key with an experiment of {paper.name} "
                f"({', '.join(given)}) and a dot."
            )
        given[name][rest] = value
    parts = []
    for name, experiment in contents.experiment.items():
        departures = (dotted(experiment.quick, {}) if quick else {}) | given[name]
        for case in experiment.each_case():
            tables = [contents.changes[used] for used in (*experiment.use, case) if used]
            changes = {k: v for t in (*tables, experiment.set) for k, v in dotted(t, {}).items()}
            parts.append(Part(name, case, experiment, changes, departures))
            parts[-1].scenario(paper, {})
    return parts


def run_parts(
    paper: Paper,
    parts: list[Part],
    runner: Runner,
    announce: Callable[[str], object],
    before: Outcomes | None = None,
) -> tuple[Outcomes, dict[Part, Results | Study]]:
    """Run the parts in turn. Their outcomes replace those in a copy of `before`."""
    outcomes = dict(before or {})
    done: dict[Part, Results | Study] = {}
    for part in parts:
        announce(part.title)
        names, replay = outcomes | {"case": part.case}, part.experiment.replay
        try:
            earlier = find_run(replay, names) if replay else None
            taken = {key: evaluate(text, names) for key, text in part.experiment.take.items()}
        except InputError as error:
            raise paper.refusal(("experiment", part.name), error) from None
        scenario = part.scenario(paper, taken)
        done[part] = _replay(earlier, scenario) if earlier else _run(paper, part, scenario, runner)
        if part.case:
            outcomes[part.name] = outcomes.get(part.name, {}) | {part.case: done[part]}
        else:
            outcomes[part.name] = done[part]
    return outcomes, done


def _replay(earlier: Results, scenario: Scenario) -> Results:
    with TemporaryDirectory() as folder:
        for table in ("schedule", "devices", "lost_load"):
            write_table(earlier.blocks(table), Path(folder) / f"{table}.csv")
        return world.run(scenario, schedule=Path(folder))


def _run(paper: Paper, part: Part, scenario: Scenario, runner: Runner) -> Results | Study:
    kind, schedule = part.experiment.study, part.experiment.schedule
    if kind == RUN:
        path = named_path(paper.source.folder, schedule) if schedule else None
        return world.run(scenario, schedule=path)
    study: Callable[..., Study] = getattr(import_module(f"mosaik_ev.studies.{kind}"), kind)
    if kind == "tariff_design":  # it has no runs
        return study(scenario)
    if runner.checkpoints is not None:  # a study drops the saved runs of all other scenarios
        saved = Path(runner.checkpoints) / part.folder.replace("/", "-")
        runner = replace(runner, checkpoints=saved)
    return study(scenario, runner)


def verdicts(done: Mapping[Part, Results | Study]) -> pd.DataFrame:
    """How the schedules that the experiments chose, or were given, fared in mosaik."""
    rows = [
        (", ".join(filter(None, (part.title, label))), *verdict)
        for part, outcome in done.items()
        for label, verdict in _verdicts(outcome)
    ]
    return pd.DataFrame(rows, columns=["experiment", "runs", "passed", "failures", "finding"])


def _verdicts(outcome: Results | Study) -> Iterator[tuple[str, tuple[int, int, str, str]]]:
    if isinstance(outcome, Results):
        summary = outcome.summary
        failures, findings = (
            ", ".join(summary["failures"]),
            " ".join(summary["findings"][: len(summary["failures"])]),
        )
        yield "", (1, int(outcome.passed), failures, findings)
    elif outcome.runs:
        for results in outcome.runs.values():
            yield from (("as chosen", verdict) for _, verdict in _verdicts(results))
        for plan in outcome.tables.get("plans", pd.DataFrame()).iloc[1:].itertuples():
            yield f'plan "{plan.plan}"', (1, int(plan.verdict == "pass"), plan.failures, "")
    elif "case" in outcome.tables.get("runs", ()):
        for case, runs in outcome["runs"].groupby("case", sort=False):
            kinds = sorted({kind for text in runs["failures"] for kind in text.split(", ") if kind})
            passed = int((runs["verdict"] == "pass").sum())
            yield case, (len(runs), passed, ", ".join(kinds), max(runs["error"]))
