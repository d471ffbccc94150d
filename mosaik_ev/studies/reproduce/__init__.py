"""A published study, run from its paper.toml and set beside what it printed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_ev.results import Results
from mosaik_ev.results.folder import MANIFEST, whole_folder
from mosaik_ev.scenario.notes import Notes
from mosaik_ev.studies.reproduce.comparison import compared
from mosaik_ev.studies.reproduce.experiments import Part, list_parts, run_parts, verdicts
from mosaik_ev.studies.reproduce.paper import Paper, load_paper
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner

__all__ = ["Reproduction", "reproduce"]

QUICK = "This is a quick run, with fewer draws, points and generations than the paper's."


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Study):
    experiments: dict[str, Results | Study] = field(default_factory=dict)  # by their subfolder

    def write(self, folder: str | Path, report: bool = True) -> None:
        with whole_folder(folder) as staging:
            super().write(staging, report)
            (staging / MANIFEST).unlink()  # the whole folder gets its own
            for name, outcome in self.experiments.items():
                if isinstance(outcome, Study):
                    outcome.write(staging / name, report=False)
                else:
                    outcome.write(staging / name)


def reproduce(
    paper: str | Path | Paper,
    runner: Runner | None = None,
    *,
    quick: bool = False,
    overrides: Mapping[str, Any] | None = None,
    announce: Callable[[str], object] = lambda title: None,
) -> Reproduction:
    """Run the experiments of a shipped paper, or of a folder with a paper.toml.

    `overrides` has scenario keys that begin with an experiment's name, such as
    `{"days.monte_carlo.draws": 100}`. `announce` gets the title of each experiment as it begins.
    """
    paper = paper if isinstance(paper, Paper) else load_paper(paper)
    contents, parts = paper.contents, list_parts(paper, quick, overrides or {})
    outcomes, done = run_parts(paper, parts, runner or IN_PROCESS, announce)
    tables = compared(paper, outcomes) | {"verdicts": verdicts(done)}
    studies = [outcome for outcome in done.values() if isinstance(outcome, Study)]
    settings = {f"{p.name}.{key}": value for p in parts for key, value in p.departures.items()}
    summary = {
        "headline": " ".join([QUICK] * quick + [_headline(tables)]),
        "title": contents.title,
        "source": contents.source,
        "remarks": [" ".join(remark.split()) for remark in contents.remarks],
        "quick": quick,
        "settings": settings,
        "experiments": {part.folder: part.title for part in parts},
        "redrawn_tables": [table.model_dump(include={"title", "note"}) for table in contents.table],
        "redrawn_figures": [
            figure.model_dump(exclude={"cases", "x", "curves"}) for figure in contents.figure
        ],
        "run_count": len(done) + sum(study.summary.get("run_count", 1) - 1 for study in studies),
        "error_count": sum(study.summary.get("error_count", 0) for study in studies),
        "warnings": list(_warnings(done, settings)),
    }
    made = Study.of("reproduce", parts[0].scenario(paper, {}), summary, tables)
    whole = made.summary | {"name": paper.name, "input_hashes": _inputs(paper, done)}
    return Reproduction(whole, tables, experiments={p.folder: done[p] for p in parts})


def _headline(tables: Mapping[str, pd.DataFrame]) -> str:
    basis, holds, played = (
        tables["comparison"]["basis"],
        tables["orderings"]["holds"],
        tables["verdicts"],
    )
    return (
        f"Orderings that come out: {holds.sum()} of {len(holds)}. "
        f"Quantities from printed inputs alone: {(basis == 'exact').sum()} of {len(basis)}. "
        f"Schedules that pass in mosaik: {played['passed'].sum():,} of {played['runs'].sum():,}."
    )


def _warnings(done: Mapping[Part, Results | Study], settings: Mapping[str, Any]) -> Iterator[str]:
    if settings:
        changed = ", ".join(f"{key} = {value}" for key, value in settings.items())
        yield f"This run departs from the paper's file: {changed}."
    titles: dict[str, list[str]] = {}
    for part, outcome in done.items():
        for warning in outcome.summary["warnings"]:
            titles.setdefault(warning, []).append(part.folder)
    yield from (f"{', '.join(where)}: {warning}" for warning, where in titles.items())


def _inputs(paper: Paper, done: Mapping[Part, Results | Study]) -> dict[str, str]:
    notes = Notes()
    assert paper.source.path is not None
    notes.read(paper.source.path)
    hashes = {str(path): sha256 for path, sha256 in notes.files.items()}
    for outcome in done.values():
        named = outcome.summary["input_hashes"]
        hashes |= {str(paper.source.folder / name): sha256 for name, sha256 in named.items()}
    # A replayed schedule is no input, and its file is gone.
    return {name: sha256 for name, sha256 in hashes.items() if Path(name).exists()}
