"""paper.toml: a published study's experiments, its printed numbers, and what to redraw."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.shipped import SCENARIOS
from mosaik_ev.io.keys import Key, Problem
from mosaik_ev.io.schema import Name, Number, Table
from mosaik_ev.scenario.model import Source
from mosaik_ev.scenario.problems import explain, refusal
from mosaik_ev.scenario.schema.document import STUDY_TABLES
from mosaik_ev.scenario.toml_file import FILE_NAME, read_document
from mosaik_ev.studies.reproduce.formulas import check_formula, formulas_in, names_in
from mosaik_ev.studies.settings import distinct

PAPER_FILE = "paper.toml"
RUN = "run"
CASE = "{case}"

Changes = dict[str, Any]
Formula = Annotated[str, Field(min_length=1, max_length=1000)]


class Repeated(Table):
    cases: list[Name] = Field(
        [],
        description="The entry is repeated for each of these. The current one is `case` in a "
        "formula, and `{case}` in a name.",
    )

    _distinct = field_validator("cases")(distinct)

    def each_case(self) -> list[str]:
        return self.cases or [""]

    def check_name(self, key: str, name: str) -> None:
        if (CASE in name) != bool(self.cases):
            raise ValueError(f"the {key} needs {CASE} if there are cases, and only then")


class Experiment(Repeated):
    """One run or study. With `cases`, there is one for each of those tables of [changes]."""

    title: Name = Field(description="It names the experiment in messages and results.")
    scenario: str = Field(FILE_NAME, description="The scenario file, beside the paper's file.")
    study: str = Field(RUN, description="`run`, or a study's table such as `monte_carlo`.")
    schedule: str | None = Field(None, description="For a run, a schedule to simulate.")
    replay: Formula | None = Field(
        None, description="A formula that names an earlier run, whose schedule is simulated."
    )
    use: list[Name] = Field(
        [], description="Tables of [changes]. They apply before the case, `set` and `take`."
    )
    set: Changes = Field({}, description='Scenario keys, as for `--set`. `""` removes a key.')
    take: dict[str, Formula] = Field(
        {}, description="Scenario keys, each with a formula over earlier experiments."
    )
    quick: Changes = Field({}, description="Keys that a quick run changes.")
    varied: Changes = Field({}, description="Keys that every variation changes, such as its size.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.study not in (RUN, *STUDY_TABLES):
            raise ValueError(f"study must be one of {', '.join((RUN, *STUDY_TABLES))}")
        if self.study != RUN:
            self.refuse(["schedule", "replay"], "in a study")
        if self.schedule is not None:
            self.refuse(["replay"], "with a schedule")
        return self

    @property
    def formulas(self) -> list[str]:
        return [*self.take.values(), *filter(None, [self.replay])]


class Variation(Repeated):
    """Another plausible value of an assumed input. With `cases`, only those are run again."""

    experiments: list[Name] = Field(
        [],
        description="The experiments that it applies to, or else all. Those that take keys "
        "from them run again too. A claim is left out if it also names an experiment on the same "
        "scenario file that does not run again.",
    )
    set: Changes = Field(
        {}, description="Scenario keys, as in an experiment. A case's own keys prevail."
    )
    take: dict[str, Formula] = Field(
        {}, description="Keys with formulas, which are added to those of its experiments."
    )

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not (self.set or self.take):
            raise ValueError("give the keys that it changes, in `set` or `take`")
        return self


class Quantity(Repeated):
    """A row of comparison.csv, or one for each case."""

    name: Name = Field(description="What the number is, with its unit.")
    published: Number | list[Number] | None = Field(
        None, description="The printed number, or one for each case, if the paper prints any."
    )
    computed: Formula = Field(description="A formula that gives one number.")
    basis: Literal["exact", "derived", "assumed"] = Field(
        "assumed",
        description="Whether all its inputs are known, one was derived from this very number, or "
        "one is assumed.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.printed) != len(self.each_case()):
            raise ValueError("give one published number for each case")
        self.check_name("name", self.name)
        return self

    @property
    def printed(self) -> list[float | None]:
        if self.published is None:
            return [None] * len(self.each_case())
        return [*self.published] if isinstance(self.published, list) else [self.published]


class Ordering(Repeated):
    """A claim that compares numbers. It is a row of orderings.csv, or one for each case."""

    claim: Name = Field(description="The claim in words.")
    holds: Formula = Field(description="A formula such as `a < b <= c` or `rising(column)`.")
    published: bool = Field(True, description="False for a check that is not the paper's claim.")
    kind: Literal["tested", "construction", "timing"] = Field(
        "tested", description="Claims that must hold, or compare wall times, are counted apart."
    )
    reason: str = Field(
        "", description="It is shown if the claim fails, with each `{formula}` as its value."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_name("claim", self.claim)
        return self


class Redrawn(Repeated):
    """A table. It has a row for each case, or else its formulas give whole columns."""

    title: Name = Field(description="The table's heading.")
    note: str = Field("", description="A note on the table.")
    columns: dict[Name, Formula] = Field(min_length=1, description="A formula for each heading.")


class Figure(Repeated):
    """A figure. `{case}` in its title repeats the figure, and in a curve's name the curve."""

    title: Name = Field(description="The figure's heading.")
    note: str = Field("", description="A note on the figure.")
    kind: Literal["lines", "points", "steps", "bars"] = Field(
        "lines", description="How the curves are drawn. Bars are stacked."
    )
    x_title: Name = Field(description="The title of the horizontal axis.")
    y_title: Name = Field(description="The title of the vertical axis.")
    x: Formula | None = Field(None, description="A formula for curves with no x of their own.")
    curves: dict[Name, Formula | tuple[Formula, Formula]] = Field(
        min_length=1, description="For each name, a formula for y or a pair for x and y."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.x is None) == any(isinstance(curve, str) for curve in self.curves.values()):
            raise ValueError("either give x, or write every curve as [x, y]")
        self.check_name("title or a curve's name", "\n".join([self.title, *self.curves]))
        return self

    def is_repeated(self, curve: str) -> bool:
        return CASE in self.title or CASE in curve

    def formulas(self) -> dict[str, tuple[str, str]]:
        return {
            name: (self.x or "", curve) if isinstance(curve, str) else curve
            for name, curve in self.curves.items()
        }


class PaperTable(Table):
    """The file paper.toml, which `mosaik-ev reproduce` runs."""

    title: Name = Field(description="The paper's title.")
    source: str = Field("", description="Its authors, and where it was published.")
    remarks: list[str] = Field([], description="What a reader of the results should know.")
    changes: dict[Name, Changes] = Field(
        {}, description="Named tables of scenario keys, for the experiments' `use` and `cases`."
    )
    experiment: dict[Name, Experiment] = Field(min_length=1, description="They run in this order.")
    quantity: list[Quantity] = Field([], description="The paper's numbers.")
    ordering: list[Ordering] = Field([], description="The paper's claims.")
    variation: dict[Name, Variation] = Field({}, description="Other values of assumed inputs.")
    table: list[Redrawn] = Field([], description="Tables to redraw.")
    figure: list[Figure] = Field([], description="Figures to redraw.")


@dataclass(frozen=True)
class Paper:
    name: str
    source: Source
    contents: PaperTable

    def refusal(self, key: Key, error: Exception) -> InputError:
        return refusal([Problem(key, str(error))], self.source)


def shipped_papers() -> dict[str, Path]:
    return {file.parent.name: file for file in sorted(SCENARIOS.glob(f"*/{PAPER_FILE}"))}


def load_paper(given: str | Path) -> Paper:
    """Read a paper's file, the folder that holds one, or a shipped paper by its name."""
    path = _find(given).resolve()
    source = Source(path, read_document(path), folder=path.parent)
    if "time" in source.document and "experiment" not in source.document:
        raise InputError(f"{given} is a scenario. Name a {PAPER_FILE}, or the folder with one.")
    try:
        contents = PaperTable.model_validate(source.document)
    except ValidationError as error:
        raise explain(error, PaperTable, source) from None
    if problems := [*_name_problems(contents), *_formula_problems(contents)]:
        raise refusal(problems, source)
    return Paper(path.parent.name if path.name == PAPER_FILE else path.stem, source, contents)


def folder_name(case: str) -> str:
    return re.sub(r"\W+", "_", case.lower()).strip("_") or "case"


def _find(given: str | Path) -> Path:
    papers = shipped_papers()
    try:
        for file in (Path(given), Path(given) / PAPER_FILE):
            if file.is_file():
                return file
    except (OSError, ValueError) as error:
        raise InputError(f"{str(given)[:200]!r} is not a usable path: {error}") from None
    if str(given) in papers:
        return papers[str(given)]
    near = "".join(f"Did you mean {n}? " for n in difflib.get_close_matches(str(given), papers, 1))
    raise InputError(
        f"{given} is no paper. {near}Name a folder with a {PAPER_FILE}, or one of "
        f"{', '.join(papers)}."
    )


def _name_problems(paper: PaperTable) -> Iterator[Problem]:
    used = {name for each in paper.experiment.values() for name in (*each.use, *each.cases)}
    for name in (name for name in paper.changes if name not in used):
        yield Problem(("changes", name), "no experiment names it in `use` or `cases`")
    for name, experiment in paper.experiment.items():
        key = ("experiment", name)
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name == "case":
            yield Problem(key, "name it with small letters, digits and _, and not `case`")
        for changes in (*experiment.use, *experiment.cases):
            if changes not in paper.changes:
                yield Problem(key, f"there is no table {changes!r} in [changes]")
        if len({folder_name(case) for case in experiment.cases}) < len(experiment.cases):
            yield Problem(key, "its cases name folders, so they must differ in a letter or digit")
    for title, variation in paper.variation.items():
        key, known = ("variation", title), paper.experiment
        named = variation.experiments or list(known)
        for name in (name for name in named if name not in known):
            yield Problem(key, f"there is no experiment {name!r}; name one of {', '.join(known)}")
        cases = {case for n in named if n in known for case in known[n].cases}
        for case in (case for case in variation.cases if case not in cases):
            yield Problem(key, f"none of its experiments has the case {case!r}")


def _formula_problems(paper: PaperTable) -> Iterator[Problem]:
    names = list(paper.experiment)
    key: Key
    for number, (name, experiment) in enumerate(paper.experiment.items()):
        key, has_case = ("experiment", name), bool(experiment.cases)
        yield from _problems(key, experiment.formulas, names[:number], has_case)
    for title, variation in paper.variation.items():
        own = [name for name in names if name in (variation.experiments or names)]
        earlier = names[: names.index(own[0])] if own else names
        has_case = all(paper.experiment[name].cases for name in own)
        yield from _problems(("variation", title), variation.take.values(), earlier, has_case)
    for number, quantity in enumerate(paper.quantity):
        yield from _problems(("quantity", number), [quantity.computed], names, bool(quantity.cases))
    for number, ordering in enumerate(paper.ordering):
        key, has_case = ("ordering", number), bool(ordering.cases)
        yield from _problems(key, [ordering.holds], names, has_case, is_ordering=True)
        yield from _problems(key, formulas_in(ordering.reason), names, has_case)
    for number, table in enumerate(paper.table):
        yield from _problems(("table", number), table.columns.values(), names, bool(table.cases))
    for number, figure in enumerate(paper.figure):
        for curve, pair in figure.formulas().items():
            yield from _problems(("figure", number), pair, names, figure.is_repeated(curve))


def _problems(
    key: Key, formulas: Iterable[str], names: list[str], has_case: bool, is_ordering: bool = False
) -> Iterator[Problem]:
    for formula in formulas:
        try:
            check_formula(formula, [*names, "case"], is_ordering)
            if not has_case and "case" in names_in(formula):
                raise ValueError(f"{formula!r} uses `case`, but is not repeated for any cases")
        except ValueError as error:
            yield Problem(key, str(error))
