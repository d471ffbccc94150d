"""Write a paper's results into its page: `python docs/papers/write_results.py RESULTS_FOLDER`."""

import math
import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

from mosaik_ev.studies.result import Study

MARK = "<!-- The rest of this page is written by write_results.py. -->"


def number(value: float) -> str:
    if math.isnan(value):
        return "not printed"
    return f"{value:,.2f}".removesuffix(".00") if abs(value) >= 100 else f"{round(value, 8):.5g}"


def table(heads: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [list(heads), *([str(cell) for cell in row] for row in rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def bullets(sentences: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(f"- {text}", 100, subsequent_indent="  ") for text in sentences)


def paragraphs(study: Study) -> Iterator[str]:
    summary = study.summary
    changed = "".join(f" --set {key}={value}" for key, value in summary["settings"].items())
    extent = "**Not the full study.** These are" if changed else "These are"
    yield "## Published beside computed"
    yield f"{extent} the results of `mosaik-ev reproduce {summary['name']}{changed}`."
    yield table(
        ["quantity", "published", "computed", "basis"],
        (
            (row.quantity, number(row.published), number(row.computed), row.basis)
            for row in study["comparison"].itertuples()
        ),
    )
    yield bullets(summary["remarks"])
    for heading, published in (("The paper's orderings", True), ("Further checks", False)):
        if rows := [row for row in study["orderings"].itertuples() if row.published == published]:
            yield f"## {heading}"
            yield table(
                ["claim", "comes out", "computed"],
                ((row.claim, "yes" if row.holds else "**no**", row.computed) for row in rows),
            )
            yield bullets(f"**{row.claim}.** {row.reason}" for row in rows if not row.holds)
    verdicts = list(study["verdicts"].fillna("").itertuples())
    yield "## Verdicts in mosaik"
    passed, runs = study["verdicts"][["passed", "runs"]].sum()
    failing = [row for row in verdicts if row.passed < row.runs]
    yield f"Of {runs:,} simulated schedules, {passed:,} pass." + " These do not:" * bool(failing)
    if failing:
        yield table(
            ["experiment", "pass", "failures"],
            ((row.experiment, f"{row.passed:,} of {row.runs:,}", row.failures) for row in failing),
        )
    yield bullets(f"{row.experiment}: {row.finding}" for row in verdicts if row.finding)


def write(folder: str) -> None:
    study = Study.load(folder)
    if study.summary["quick"]:
        sys.exit(f"{folder} is a quick run. The pages show full ones.")
    page = Path(__file__).with_name(f"{study.summary['name'].replace('_', '-')}.md")
    own = page.read_text(encoding="utf-8").partition(MARK)[0]
    text = "\n\n".join(filter(None, paragraphs(study)))
    page.write_text(f"{own}{MARK}\n\n{text}\n", encoding="utf-8")


if __name__ == "__main__":
    for results in sys.argv[1:]:
        write(results)
