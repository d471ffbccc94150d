"""Write results into the papers' pages and the scoreboard: `python write_results.py FOLDER...`.

Make each folder with a command such as `mosaik-ev reproduce siting_sizing --vary --out FOLDER`.
"""

import sys
import textwrap
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from mosaik_ev.studies.reproduce.paper import CASE, load_paper
from mosaik_ev.studies.result import Study

MARK = "<!-- The rest of this page is written by write_results.py. -->"
BOARD = "<!-- write_results.py writes the scoreboard between these marks. -->"
COUNTS = (
    *("tested claims that hold", "under variations"),
    *("true by construction", "wall times", "exact figures within 0.1%"),
)
GROUPS = {
    "tested": "Tested claims",
    "construction": "Claims that hold by construction",
    "timing": "Claims about wall times",
    "check": "Checks that the paper does not make",
}


def number(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00") if abs(value) >= 100 else f"{round(value, 8):.5g}"


def table(heads: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    heads = list(heads)
    top, *body = (f"| {' | '.join(map(str, row))} |" for row in (heads, *rows))
    return "\n".join([top, "|" + "---|" * len(heads), *body])


def bullets(sentences: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(f"- {text}", 100, subsequent_indent="  ") for text in sentences)


def grouped(study: Study) -> dict[str, list[Any]]:
    rows = list(study["orderings"].itertuples())
    return {
        kind: [row for row in rows if (row.kind if row.published else "check") == kind]
        for kind in GROUPS
    }


def quantities(study: Study) -> Iterator[list[str]]:
    """Yield a row for each quantity, with all of its cases."""
    rows = study["comparison"].itertuples()
    for quantity in load_paper(study.summary["name"]).contents.quantity:
        cases = list(islice(rows, len(quantity.each_case())))
        names = [quantity.name.replace(CASE, case) for case in quantity.each_case()]
        if names != [row.quantity for row in cases]:
            sys.exit(f"The results are older than the paper's file: {quantity.name} differs.")
        published = "; ".join(number(row.published) for row in cases)
        yield [
            quantity.name.replace(CASE, "; ".join(quantity.cases))
            + f", *{quantity.basis}*" * (quantity.basis != "assumed"),
            published if quantity.published is not None else "none",
            "; ".join(number(row.computed) for row in cases),
        ]


def claims(study: Study) -> Iterator[str]:
    groups = grouped(study)
    place = {row.claim: n for n, row in enumerate(chain(*groups.values()), start=1)}
    for kind, rows in groups.items():
        heads = ["claim", "holds", "computed"]
        cells = [
            [f"{place[row.claim]}. {row.claim}", "yes" if row.holds else "**no**", row.computed]
            for row in rows
        ]
        is_varied = kind == "tested" and "variations" in study.tables
        if is_varied:
            heads.append("under variations")
            for line, row in zip(cells, rows, strict=True):
                line.append(f"{row.variations_holding} of {row.variations}" * bool(row.variations))
        if rows:
            yield f"### {GROUPS[kind]}"
            yield table(heads, cells)
            yield bullets(f"Claim {place[r.claim]} fails. {r.reason}" for r in rows if not r.holds)
        if is_varied:
            heads = ["input", "variations, with the claims whose outcome changes"]
            yield table(heads, changes(study, place))


def changes(study: Study, place: dict[str, int]) -> Iterator[list[str]]:
    """Yield a row for each varied input. A variation's title is "Input: value"."""
    usual = study["orderings"].set_index("claim")["holds"]
    values: dict[str, list[str]] = {}
    for title in load_paper(study.summary["name"]).contents.variation:
        rows = study["variations"][study["variations"]["variation"] == title]
        changed = [str(place[r.claim]) for r in rows.itertuples() if r.holds != usual[r.claim]]
        note = f" (**{', '.join(changed)}**)" * bool(changed)
        if rows.empty:
            if not any(f'"{title}"' in warning for warning in study.summary["warnings"]):
                sys.exit(f"The results are older than the paper's file: {title} is missing.")
            note = " (changes no number)"
        name, value = title.split(": ")
        values.setdefault(name, []).append(value + note)
    yield from ([name, "; ".join(each)] for name, each in values.items())


def write_scoreboard(study: Study, page: Path) -> None:
    """Replace the study's row in index.md, and add up the rows."""
    groups, exact = grouped(study), study["comparison"].query("basis == 'exact'").dropna()
    tested, built_in, timed = (
        [row.holds for row in groups[kind]] for kind in ("tested", "construction", "timing")
    )
    varied = list(study["variations"]["holds"]) if "variations" in study.tables else []
    agrees = list((exact["computed"] / exact["published"] - 1).abs() <= 1e-3)
    counts = [f"{sum(c)} of {len(c)}" * bool(c) for c in (tested, varied, built_in, timed, agrees)]
    extent = "**reduced**" if study.summary["settings"] else "full"
    extent += "" if varied else ", unvaried"

    index = page.with_name("index.md")
    before, board, after = index.read_text(encoding="utf-8").split(BOARD)
    lines = [line.split("|")[1:-1] for line in board.splitlines() if line.startswith("| [")]
    rows = {line[0].strip(): [cell.strip() for cell in line[1:]] for line in lines}
    rows[f"[`{study.summary['name']}`]({page.name})"] = [*counts, extent]
    totals = []
    for cells in list(zip(*rows.values(), strict=True))[:-1]:
        pairs = [[int(number) for number in cell.split(" of ")] for cell in cells if cell]
        totals.append(" of ".join(str(sum(side)) for side in zip(*pairs, strict=True)))
    body = [*([name, *rows[name]] for name in sorted(rows)), ["all", *totals, ""]]
    board = table(["study", *COUNTS, "run"], body)
    index.write_text(f"{before}{BOARD}\n\n{board}\n\n{BOARD}{after}", encoding="utf-8")


def paragraphs(study: Study) -> Iterator[str]:
    summary = study.summary
    changed = "".join(f" --set {key}={value}" for key, value in summary["settings"].items())
    extent = "**Not the full study.** These are" if changed else "These are"
    changed += " --vary" * ("variations" in study.tables)
    yield "## Results"
    yield f"{extent} the results of `mosaik-ev reproduce {summary['name']}{changed}`."
    yield table(["quantity", "published", "computed"], quantities(study))
    yield bullets(summary["remarks"])
    yield from claims(study)
    verdicts = list(study["verdicts"].fillna("").itertuples())
    yield "### Verdicts in mosaik"
    passed, runs = study["verdicts"][["passed", "runs"]].sum()
    failing = [row for row in verdicts if row.passed < row.runs]
    yield f"Of {runs:,} simulated schedules, {passed:,} pass." + " These do not:" * bool(failing)
    if failing:
        yield table(
            ["experiment", "pass", "failures"],
            ((row.experiment, f"{row.passed:,} of {row.runs:,}", row.failures) for row in failing),
        )


def write(folder: str) -> None:
    study = Study.load(folder)
    if study.summary["quick"]:
        sys.exit(f"{folder} is a quick run. The pages show full ones.")
    page = Path(__file__).with_name(f"{study.summary['name'].replace('_', '-')}.md")
    own = page.read_text(encoding="utf-8").partition(MARK)[0]
    text = "\n\n".join(filter(None, paragraphs(study)))
    page.write_text(f"{own}{MARK}\n\n{text}\n", encoding="utf-8")
    write_scoreboard(study, page)


if __name__ == "__main__":
    for results in sys.argv[1:]:
        write(results)
