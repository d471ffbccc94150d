"""The front, with the compromise marked and then shown in full."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Fact, Facts, Section, Table
from mosaik_ev.report.palette import Style
from mosaik_ev.report.run.power import power
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.studies.view import FAILING, StudyView, front_charts, verdict_of


def pareto(study: StudyView) -> Iterator[Section]:
    front, runs, figures = study.tables["front"], study.tables["runs"], study.summary["figures"]
    off = runs[~runs["on_front"]].dropna(subset=figures)
    off = off.assign(label=[f"point {point}" for point in off["point"]])
    others = {
        "Dominated": (off[off["verdict"] == "pass"], Style(palette.FAINT)),
        "Fails": (off[off["verdict"] != "pass"], FAILING),
    }
    compromise = study.summary["compromise"]
    note = "The compromise is the point with the highest fuzzy membership."
    blocks: list[Block] = [
        Facts([Fact(key, compromise[key], "the compromise") for key in figures]),
        *front_charts(study, (f"point {point}" for point in front["point"]), others),
        Table("Points of the front", front, note, folded=len(front) > 25),
    ]
    yield Section("Front", blocks)
    results = study.runs["compromise"]
    yield Section("The compromise, simulated", [*verdict_of(results), *power(Run(results))])
