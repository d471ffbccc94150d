"""Each figure against a swept key, with a curve per case."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report.page import Block, Chart, Section
from mosaik_ev.report.plots import Plot
from mosaik_ev.report.quantities import Quantity
from mosaik_ev.report.studies.view import FAILING, StudyView, first_cases, main_figures, runs_table


def sweep(study: StudyView) -> Iterator[Section]:
    runs, keys = study.tables["runs"], study.summary["keys"]
    combine = study.summary["settings"]["combine"]
    if combine == "separately":
        for number, key in enumerate(keys):
            own = runs[runs["swept"] == key]
            yield Section(f"Against {key}", list(_curves(study, own, key, [], f"_{number + 1}")))
    else:
        # Of a grid, the key with the most values makes the longest curves.
        key = max(keys, key=lambda key: runs[key].nunique()) if combine == "grid" else keys[0]
        others = [other for other in keys if other != key]
        blocks = list(_curves(study, runs, key, others if combine == "grid" else [], ""))
        if combine == "together" and others:
            blocks.insert(0, f"{', '.join(others)} changed together with it.")
        yield Section(f"Against {key}", blocks)
    yield Section("Runs", [runs_table("Every run", runs, ["case", *keys])])


def _curves(
    study: StudyView, runs: pd.DataFrame, key: str, others: list[str], suffix: str
) -> Iterator[Block]:
    parts = [[f"{k.rpartition('.')[2]} {value}" for value in runs[k]] for k in others]
    if runs["case"].nunique() > 1 or not others:
        parts.insert(0, runs["case"].tolist())
    values = pd.to_numeric(runs[key], errors="coerce")
    is_numeric = values.notna().all() and not runs[key].map(pd.api.types.is_bool).any()
    places, names = pd.factorize(runs[key].astype(str))
    runs = runs.assign(
        curve=[", ".join(part) for part in zip(*parts, strict=True)],
        place=values if is_numeric else places,
    )
    styles, note = first_cases(runs["curve"])
    runs = runs[runs["curve"].isin(styles)].sort_values("place", kind="stable")
    failing = runs[runs["verdict"] == "fail"]
    for figure in main_figures(runs):
        kind = study.quantity(figure)
        plot = Plot(Quantity(key), kind, height=280)
        if not is_numeric:
            plot.name_places(names.tolist())
        for curve, style in styles.items():
            own = runs[runs["curve"] == curve]
            plot.line(curve, own["place"], study.shown(own, figure), style)
        if len(failing):
            place = failing["place"], study.shown(failing, figure)
            crosses = plot.points("Fails", *place, FAILING, size=11, labels=failing["failures"])
            crosses["marker"]["line"] = {"width": 1.5}
        if is_numeric and (np.mod(runs["place"], 1) == 0).all() and np.ptp(runs["place"]) < 8:
            plot.layout["xaxis"]["dtick"] = 1
        yield Chart(figure + suffix, kind.label, plot.figure(), note)
