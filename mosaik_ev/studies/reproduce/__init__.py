"""A published study, run from its paper.toml and set beside what it printed."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mosaik_ev.io.files import sha256_of
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.input_files import input_files
from mosaik_ev.studies.reproduce.comparison import compared
from mosaik_ev.studies.reproduce.experiments import Part, list_parts, run_parts, verdicts
from mosaik_ev.studies.reproduce.paper import Paper, load_paper
from mosaik_ev.studies.reproduce.variations import (
    idle_variations,
    list_variations,
    run_variations,
    with_shares,
)
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner

__all__ = ["reproduce"]

QUICK = "This is a quick run, with fewer draws, points and generations than the paper's."


def reproduce(
    paper: str | Path | Paper,
    runner: Runner | None = None,
    *,
    quick: bool = False,
    vary: bool = False,
    overrides: Mapping[str, Any] | None = None,
    announce: Callable[[str], object] = lambda title: None,
) -> Study:
    """Run the experiments of a published study, and compare them with the paper.

    It writes these tables:

    - `comparison.csv`: Each `quantity`, `published` and `computed`. Its `basis` is `exact`,
      `derived` or `assumed`.
    - `orderings.csv`: Each `claim`, its `kind`, whether it `holds`, the `computed` numbers, and the
      `reason` if it fails. `published` is false for a check that the paper does not make. With
      `--vary`, it holds in `variations_holding` of its `variations`.
    - `variations.csv`: The outcome for each `variation` and `claim`.
    - `verdicts.csv`: How many schedules of each experiment pass in mosaik, and what fails.
    - `table1.csv` and so on, `curves.csv`: The redrawn tables, and the points of the redrawn
      figures.

    Parameters
    ----------
    paper
        The name of a shipped paper, or a folder with a paper.toml.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    quick
        Whether to use fewer draws, points and generations.
    vary
        Whether to test the paper's claims with other values of the assumed inputs too.
    overrides
        Keys that begin with an experiment's name, as in `{"days.monte_carlo.draws": 100}`.

    Returns
    -------
    A `Study` whose tables show the computed results beside the published ones.

    Raises
    ------
    InputError
        If the paper is unknown, or its file is invalid.
    """
    paper = paper if isinstance(paper, Paper) else load_paper(paper)
    contents, parts = paper.contents, list_parts(paper, quick, overrides or {})
    variations, runner = list_variations(paper, parts) if vary else {}, runner or IN_PROCESS
    outcomes, done = run_parts(paper, parts, runner, announce)
    tables, figures = compared(paper, outcomes)
    varied, again = run_variations(paper, variations, outcomes, runner, announce)
    done |= again
    if variations:
        tables["variations"] = varied
        tables["orderings"] = with_shares(tables["orderings"], tables["variations"])
    tables["verdicts"] = verdicts(done)
    studies = [outcome for outcome in done.values() if isinstance(outcome, Study)]
    settings = {f"{p.name}.{key}": value for p in parts for key, value in p.departures.items()}
    summary = {
        "headline": " ".join([QUICK] * quick + [_headline(tables)]),
        "title": contents.title,
        "source": contents.source,
        "remarks": [" ".join(remark.split()) for remark in contents.remarks],
        "quick": quick,
        "settings": settings,
        "overrides": {},  # each experiment has a scenario of its own
        "scenario": {},
        "experiments": {part.folder: part.title for part in parts},
        "redrawn_tables": [table.model_dump(include={"title", "note"}) for table in contents.table],
        "redrawn_figures": figures,
        "run_count": len(done) + sum(study.summary.get("run_count", 1) - 1 for study in studies),
        "error_count": sum(study.summary.get("error_count", 0) for study in studies),
        "warnings": [
            *_departure(settings),
            *(idle_variations(paper, varied) if vary else ()),
            *_gathered(done, "warnings"),
        ],
        "not_checked": list(_gathered(done, "not_checked")),
    }
    made = Study.of("reproduce", parts[0].scenario(paper, {}), summary, tables)
    whole = made.summary | {"name": paper.name, "input_hashes": _inputs(paper, done)}
    read = input_files(paper.source).union(
        (paper.source.folder / name for name in whole["input_hashes"]),
        *(outcome.input_files for outcome in done.values()),
    )
    experiments = {part.folder: done[part] for part in parts}
    return Study(whole, tables, input_files=read, experiments=experiments)


def _headline(tables: Mapping[str, pd.DataFrame]) -> str:
    orderings, simulated = tables["orderings"], tables["verdicts"]
    is_own, holds = orderings["published"].astype(bool), orderings["holds"]
    claims, built_in, timed = (
        holds[is_own & (orderings["kind"] == kind)] for kind in ("tested", "construction", "timing")
    )
    checks, varied = holds[~is_own], tables["variations"]["holds"] if "variations" in tables else []
    is_exact = tables["comparison"]["basis"] == "exact"
    counts = {
        "The paper's orderings that come out": (claims.sum(), len(claims)),
        "Under varied assumptions": (sum(varied), len(varied)),
        "Counted apart, true by construction": (built_in.sum(), len(built_in)),
        "Counted apart, wall times": (timed.sum(), len(timed)),
        "Further checks that hold": (checks.sum(), len(checks)),
        "Quantities from printed inputs alone": (is_exact.sum(), len(is_exact)),
        "Schedules that pass in mosaik": (simulated["passed"].sum(), simulated["runs"].sum()),
    }
    return " ".join(f"{what}: {part:,} of {n:,}." for what, (part, n) in counts.items() if n)


def _departure(settings: Mapping[str, Any]) -> Iterator[str]:
    if settings:
        changed = ", ".join(f"{key} = {value}" for key, value in settings.items())
        yield f"This run departs from the paper's file: {changed}."


def _gathered(done: Mapping[Part, Results | Study], key: str) -> Iterator[str]:
    """Each sentence of the experiments' summaries once, with those that it is from."""
    sources: dict[str, dict[str, None]] = {}
    for part, outcome in done.items():
        for sentence in outcome.summary[key]:
            names = sources.setdefault(sentence, {})
            if part.name not in names:  # a variation is named only for what it adds
                names[part.name + f" ({part.variation})" * bool(part.variation)] = None
    everywhere = {part.name for part in done}
    for sentence, names in sources.items():
        yield sentence if names.keys() == everywhere else f"{', '.join(names)}: {sentence}"


def _inputs(paper: Paper, done: Mapping[Part, Results | Study]) -> dict[str, str]:
    assert paper.source.path is not None
    hashes = {paper.source.path.name: sha256_of(paper.source.path)}
    for outcome in done.values():
        hashes |= outcome.summary["input_hashes"]
    # A replayed schedule is no input, and its file is gone.
    return {name: sha for name, sha in hashes.items() if (paper.source.folder / name).exists()}
