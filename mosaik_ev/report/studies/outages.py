"""Loss against the time at which an outage begins."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.listing import counted
from mosaik_ev.report import palette
from mosaik_ev.report.layout import Sketch
from mosaik_ev.report.page import Block, Chart, Fact, Facts, Lookup, Section, Table
from mosaik_ev.report.palette import Style
from mosaik_ev.report.quantities import LOADING, Quantity, local_time, quantity
from mosaik_ev.report.run.power import power
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.studies.view import StudyView, verdict_of, verdicts
from mosaik_ev.report.support import stack_support
from mosaik_ev.report.time_plot import StartsPlot
from mosaik_ev.report.timeline import Timeline

_LOST = quantity("lost_load_kwh")
_MOST_ELEMENTS = 40
_VERDICTS = {
    "fail": ("Fail", Style(palette.FAILURE, symbol="x")),
    "error": ("Unfinished", Style(palette.INK, symbol="diamond")),
    "pass": ("Pass", Style(palette.LOADING)),
}
_EMERGENCY = {
    "emergency_loading_percent": ("loading up to", "%"),
    "emergency_transformer_loading_percent": ("transformers up to", "%"),
    "emergency_vm_min_pu": ("voltage from", " pu"),
    "emergency_vm_max_pu": ("voltage up to", " pu"),
}
_WORST_FIRST = ["worst_lost_critical_kwh", "worst_lost_load_kwh"]


def outages(study: StudyView) -> Iterator[Section]:
    summary, trials = study.summary, study.tables["trials"]
    elements = study.tables["elements"].sort_values(_WORST_FIRST, ascending=False, kind="stable")
    if "verdict" in elements and (elements["element"] != "connection").any():
        yield Section("N-1", list(_n_minus_1(study, elements)))
    blocks: list[Block] = []
    if worst := summary["worst"]:
        blocks.append(Facts(list(_facts(study))))
        own = trials[trials["element"] == worst["element"]]
        blocks += [_loss(own, summary["settings"]["hours"]), *_support(own), *_hold(own)]
    if len(elements) > 1:
        blocks.append(_by_element(trials, elements["element"].tolist()))
        title = "The losses of each element, worst first"
        blocks.append(Table(title, _losses(elements), most_rows=_MOST_ELEMENTS))
    yield Section("Losses", blocks)
    results = study.runs["run"]
    yield Section("The run that they interrupt", [*verdict_of(results), *power(Run(results))])


def _losses(elements: pd.DataFrame) -> pd.DataFrame:
    """A loss of nothing has no worst time."""
    frame = elements.loc[:, :"least_hold_hours"].copy()
    for key, loss in zip(("worst_time", "worst_load_time"), _WORST_FIRST, strict=True):
        if key in frame:  # stored results may lack the column
            frame[key] = frame[key].where(frame[loss] > 1e-6)
    return frame


def _n_minus_1(study: StudyView, elements: pd.DataFrame) -> Iterator[Block]:
    run, settings = Run(study.runs["run"]), study.summary["settings"]
    names = run.branches.drop_duplicates("element").set_index("element")["label"]
    ranked = elements.assign(
        order=elements["verdict"].map({name: at for at, name in enumerate(_VERDICTS)}),
        label=elements["element"].map(names).fillna(elements["element"]),
        result=verdicts(elements),
    )
    keys = ["order", *_WORST_FIRST, "max_loading_percent"]
    order = ranked[keys].round(6).sort_values(keys, ascending=[True, False, False, False]).index
    ranked, counts = ranked.loc[order], elements["verdict"].value_counts()
    tally = ", ".join(f"{count:,} {_VERDICTS[key][0].lower()}" for key, count in counts.items())
    yield (
        f"Of {counted(len(elements), 'element')} lost in turn: {tally}. An element passes if, in "
        "every trial, the network keeps its limits, no load or heat is lost, and no vehicle that "
        "needs energy is de-energised."
    )
    limits = [
        f"{words} {settings[key]:g}{unit}"
        for key, (words, unit) in _EMERGENCY.items()
        if settings.get(key) is not None
    ]
    if limits:
        yield f"Emergency limits: {', '.join(limits)}."
    sketch = Sketch(run.buses, run.branches)
    for verdict, (name, style) in reversed(_VERDICTS.items()):
        own = ranked[ranked["verdict"] == verdict]
        sketch.mark(name, style, {row.element: _hover(row, run) for row in own.itertuples()})
    note = sketch.scale_note + "Point at a mark to see the effect of that element's loss."
    yield Chart("n_minus_1", "The verdict if a branch is lost", sketch.figure(), note)
    columns = ["element", "verdict", "failing_share", "worst_lost_load_kwh"]
    columns += ["ties_closed"] * bool(settings.get("restore"))
    columns += ["max_loading_percent", "max_loading_element"] * run.has_ratings
    frame = ranked.assign(
        element=ranked["label"], verdict=ranked["result"], ties_closed=ranked["closed"]
    )[[*columns, "vm_min_pu", "vm_max_pu"]]
    note = "Those that fail come first. Each figure is the worst of the element's trials."
    note += " A semicolon separates the ties of different trials." * bool(
        ranked["closed"].str.contains(";").any()
    )
    yield Lookup("elements", "Look up an element", frame, None, note)


def _hover(row: Any, run: Run) -> list[str]:
    lines = [f"Loss of {row.label}", row.result]
    if row.worst_lost_load_kwh > 1e-6:
        lines.append(f"Load lost: up to {_LOST.with_unit(row.worst_lost_load_kwh)}")
    if run.has_ratings and row.max_loading_element:
        lines.append(f"{row.max_loading_element}: {LOADING.with_unit(row.max_loading_percent)}")
    return lines + [f"Closes {row.closed}"] * bool(row.closed)


def _facts(study: StudyView) -> Iterator[Fact]:
    trials = study.tables["trials"].dropna(subset="hours")
    whole = int((trials["hours"] == trials["hours"].max()).sum())
    mean = f"the mean of {counted(whole, 'outage')}"
    mean += f"; {len(trials) - whole:,} cut short by the horizon left out" * (whole < len(trials))
    for key, other in permutations(("lost_load_kwh", "lost_critical_kwh")):
        # As in the headline, the other loss decides between equals.
        worst = trials.round(6).sort_values([key, other], ascending=False, kind="stable").iloc[0]
        where = f"{worst['element']}, from {local_time(worst['time'])}" * int(worst[key] > 1e-6)
        if whole < len(trials):
            where = f"a lower bound; {where}".removesuffix("; ")
        yield Fact(f"expected_{key}", study.summary[f"expected_{key}"], mean)
        yield Fact(f"worst_{key}", worst[key], where)
    if (hours := study.summary["least_hold_hours"]) is not None:
        yield Fact("least_hold_hours", hours)


def _loss(trials: pd.DataFrame, hours: float) -> Chart:
    timeline, element = Timeline.of(trials["time"]), trials["element"].iloc[0]
    plot = StartsPlot(timeline, _LOST, height=280)
    ordinary_kwh = trials["lost_load_kwh"] - trials["lost_critical_kwh"]
    plot.stack("Critical", trials["lost_critical_kwh"], palette.FAILURE)
    plot.stack("Ordinary", ordinary_kwh, palette.FAILURE, hatched=True)
    plot.steps("All", trials["lost_load_kwh"], palette.FAILURE, width=1.2, kept="highest")
    plot.layout["yaxis"]["rangemode"] = "nonnegative"
    plot.shade("Cut short by the horizon", trials["hours"] < hours - 1e-9)
    failing = f"the {element}" if element == "connection" else element
    title = f"Load lost if {failing} fails for {hours:g} h, by the time that it begins"
    return Chart("loss", title, plot.figure(), timeline.note("the mean, and as a line the highest"))


def _support(trials: pd.DataFrame) -> Iterator[Chart]:
    plot = StartsPlot(Timeline.of(trials["time"]), quantity("energy_kwh"), height=280)
    stack_support(plot, trials)
    if plot.traces:
        note = plot.timeline.note("the mean")
        yield Chart("support", "Support during that outage", plot.figure(), note)


def _hold(trials: pd.DataFrame) -> Iterator[Chart]:
    if trials["hold_hours"].isna().all():
        return
    timeline, unended = Timeline.of(trials["time"]), trials["hold_is_lower_bound"]
    plot = StartsPlot(timeline, quantity("time_held_hours"), height=260)
    plot.steps("Critical load supplied", trials["hold_hours"], palette.INK, kept="lowest")
    plot.shade("At least this long", unended)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = "Where shaded, it was still supplied when the trial ended. " * int(unended.any())
    note += timeline.note("the lowest")
    yield Chart("hold", "How long critical load alone can be supplied", plot.figure(), note)


def _by_element(trials: pd.DataFrame, elements: list[str]) -> Chart:
    names = elements[:_MOST_ELEMENTS]
    lost_load_kwh = trials.pivot(index="time", columns="element", values="lost_load_kwh")[names]
    timeline = Timeline.of(lost_load_kwh.index)
    plot = StartsPlot(timeline, Quantity(""), height=170 + 22 * len(names))
    values = timeline.highest(lost_load_kwh)
    most_kwh = float(np.nanmax(values, initial=1e-3))
    scale = palette.shades(palette.FAILURE, palest=0.0)
    plot.heat_map(_LOST, names, values, "highest", colorscale=scale, zmin=0, zmax=most_kwh, ygap=2)
    note = f"The worst {len(names)} of {len(elements):,}. " * (len(names) < len(elements))
    note += timeline.note("the highest")
    return Chart("loss_by_line", "Load lost, by element and time", plot.figure(), note)
