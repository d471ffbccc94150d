"""A paper's claims under other values of its assumed inputs, one input at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from mosaik_ev.run_results import Results
from mosaik_ev.studies.cases import dotted
from mosaik_ev.studies.reproduce.experiments import Outcomes, Part, run_parts
from mosaik_ev.studies.reproduce.formulas import check, names_in
from mosaik_ev.studies.reproduce.paper import CASE, Changes, Ordering, Paper
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import Runner


def list_variations(paper: Paper, parts: list[Part]) -> dict[str, list[Part]]:
    """List the parts that each variation runs again, and load each, so bad input costs no runs.

    These are its own experiments and those that take keys from them, as far as a claim needs them.
    """
    needed = _named_in(claim.holds for claim in _tested(paper))
    for name, experiment in reversed(paper.contents.experiment.items()):
        if name in needed:
            needed |= _named_in(experiment.formulas)
    listed: dict[str, list[Part]] = {}
    for title, variation in paper.contents.variation.items():
        again = listed[title] = []
        for part in (part for part in parts if part.name in needed):
            is_own = part.name in (variation.experiments or needed)
            follows = _named_in(part.experiment.formulas) & {earlier.name for earlier in again}
            is_left_out = part.case and variation.cases and part.case not in variation.cases
            if (is_own or follows) and not is_left_out:
                changes = part.changes | dotted(part.experiment.varied, {})
                changes |= _beside_case(paper, part.case, variation.set) if is_own else {}
                take = part.experiment.take | (variation.take if is_own else {})
                experiment = part.experiment.model_copy(update={"take": take})
                again.append(replace(part, experiment=experiment, changes=changes, variation=title))
                again[-1].scenario(paper, {})
    return listed


def run_variations(
    paper: Paper,
    variations: Mapping[str, list[Part]],
    outcomes: Outcomes,
    runner: Runner,
    announce: Callable[[str], object],
) -> tuple[pd.DataFrame, dict[Part, Results | Study]]:
    """Return a row for each variation and tested claim whose numbers it changes, and the runs."""
    rows = []
    done: dict[Part, Results | Study] = {}
    for title, parts in variations.items():
        varied, again = run_parts(paper, parts, runner, announce, outcomes)
        done |= again
        for ordering in _comparable(paper, title, parts):
            for case in ordering.each_case():
                usual, found = (
                    check(ordering.holds, of | {"case": case}) for of in (outcomes, varied)
                )
                if found != usual:
                    rows.append(
                        (title, ordering.claim.replace(CASE, case), found.holds, found.text)
                    )
    return pd.DataFrame(rows, columns=["variation", "claim", "holds", "computed"]), done


def idle_variations(paper: Paper, rows: pd.DataFrame) -> Iterator[str]:
    """Yield a warning for each variation that tested no claim."""
    if not paper.contents.variation:
        yield "Nothing was varied, because the paper's file has no [variation] table."
    for title in paper.contents.variation:
        if not rows["variation"].eq(title).any():
            yield (
                f'The variation "{title}" changes the numbers of no tested claim. Check its keys, '
                "and that it applies to every experiment that a claim compares."
            )


def with_shares(orderings: pd.DataFrame, variations: pd.DataFrame) -> pd.DataFrame:
    """Add to each claim how many variations bear on it, and in how many of them it holds."""
    counts = {"variations": variations, "variations_holding": variations[variations["holds"].eq(1)]}
    return orderings.assign(
        **{
            column: rows["claim"]
            .value_counts()
            .reindex(orderings["claim"], fill_value=0)
            .to_numpy()
            for column, rows in counts.items()
        }
    )


def _tested(paper: Paper) -> list[Ordering]:
    return [each for each in paper.contents.ordering if each.published and each.kind == "tested"]


def _beside_case(paper: Paper, case: str, changes: Changes) -> Changes:
    """Leave out the keys that define the case, such as an exact forecast."""
    own = tuple(f"{key}." for key in dotted(paper.contents.changes.get(case, {}), {}))
    return {k: value for k, value in dotted(changes, {}).items() if not f"{k}.".startswith(own)}


def _comparable(paper: Paper, title: str, parts: list[Part]) -> list[Ordering]:
    """Return the tested claims that do not set a varied scenario against its unvaried self."""
    experiments = paper.contents.experiment
    files = {experiments[name].scenario for name in paper.contents.variation[title].experiments}
    unvaried = {name for name, each in experiments.items() if each.scenario in files}
    unvaried -= {part.name for part in parts}
    return [claim for claim in _tested(paper) if not names_in(claim.holds) & unvaried]


def _named_in(formulas: Iterable[str]) -> set[str]:
    return {name for formula in formulas for name in names_in(formula)}
