"""Loss against the time at which an outage begins."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Fact, Facts, Section, Table
from mosaik_ev.report.quantities import Quantity, local_time, quantity
from mosaik_ev.report.run.power import power
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.studies.view import StudyView, verdict_of
from mosaik_ev.report.support import stack_support
from mosaik_ev.report.time_plot import StartsPlot
from mosaik_ev.report.timeline import Timeline
from mosaik_ev.results.headline import counted

_LOST = quantity("lost_load_kwh")
_MOST_ELEMENTS = 40
_WORST_FIRST = ["worst_lost_critical_kwh", "worst_lost_load_kwh"]


def outages(study: StudyView) -> Iterator[Section]:
    summary, trials = study.summary, study.tables["trials"]
    elements = study.tables["elements"].sort_values(_WORST_FIRST, ascending=False, kind="stable")
    blocks: list[Block] = []
    if worst := summary["worst"]:
        blocks.append(Facts(list(_facts(study))))
        own = trials[trials["element"] == worst["element"]]
        blocks += [_loss(own, summary["settings"]["hours"]), *_support(own), *_hold(own)]
    if len(elements) > 1:
        blocks.append(_by_element(trials, elements["element"].tolist()))
        blocks.append(Table("What fails, worst first", elements, most_rows=_MOST_ELEMENTS))
    yield Section("Losses", blocks)
    results = study.runs["run"]
    yield Section("The run that they interrupt", [*verdict_of(results), *power(Run(results))])


def _facts(study: StudyView) -> Iterator[Fact]:
    trials = study.tables["trials"].dropna(subset="hours")
    whole = int((trials["hours"] == trials["hours"].max()).sum())
    mean = f"the mean of {counted(whole, 'outage')}"
    mean += f"; {len(trials) - whole:,} cut short by the horizon left out" * (whole < len(trials))
    for key, other in permutations(("lost_load_kwh", "lost_critical_kwh")):
        # As in the headline, the other loss decides between equals.
        worst = trials.round(6).sort_values([key, other], ascending=False, kind="stable").iloc[0]
        where = f"{worst['element']}, from {local_time(worst['time'])}" * int(worst[key] > 1e-6)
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
    plot.steps("Critical load held", trials["hold_hours"], palette.INK, kept="lowest")
    plot.shade("At least this long", unended)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = "Where shaded, it still held when the trial or the horizon ended. " * int(unended.any())
    note += timeline.note("the lowest")
    yield Chart("hold", "How long critical load alone can be held", plot.figure(), note)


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
    return Chart("loss_by_line", "Load lost, by line and time", plot.figure(), note)
