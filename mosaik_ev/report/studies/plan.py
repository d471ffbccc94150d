"""The chosen plan on the network, its costs, and the front that it came from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Fact, Facts, Section, Table
from mosaik_ev.report.palette import Style
from mosaik_ev.report.plots import RowPlot, literal
from mosaik_ev.report.quantities import quantity
from mosaik_ev.report.run.elements import element_lookups
from mosaik_ev.report.run.network import Drawing
from mosaik_ev.report.run.power import power
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.studies.view import StudyView, first_cases, front_charts, verdict_of, verdicts
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline

_COSTS = (
    *("cost_investment", "cost_installation", "cost_maintenance", "cost_operation"),
    *("cost_stored_energy", "cost_discharge_payment", "cost_island_support"),
)
_RINGS = {"renewable": ("Renewables", palette.RENEWABLES), "storage": ("Storage", palette.STORAGE)}


def plan(study: StudyView) -> Iterator[Section]:
    study = _with_present_names(study)
    plans, units, run = study.tables["plans"], study.tables["units"], Run(study.runs["run"])
    figures, chosen = study.summary["figures"], units[units["plan"] == "chosen"]
    details = {
        "cost": "over the horizon",
        "worst_lost_load_share": f"in the worst island, of {study.summary['rated_kw']:,.0f} kW",
    }
    keys, scores = ("annual_cost", *figures), study.summary["chosen"]
    facts = Facts([Fact(key, scores[key], details.get(key, "")) for key in keys])
    built = chosen[["candidate", "bus", "units", "rated_kw", "capacity_kwh"]]
    built = built.assign(capacity_kwh=built["capacity_kwh"].where(built["capacity_kwh"] > 0))
    blocks = [facts, *_on_the_network(run, chosen), Table("What it builds", built), _costs(study)]
    yield Section("The chosen plan", blocks)
    given = plans[plans["plan"] != "chosen"].dropna(subset=figures)
    given = given.assign(
        tag=given["plan"], label=given["plan"] + np.where(given["feasible"], "", " (not feasible)")
    )
    others = {"Given plans": (given, Style(palette.MUTED, symbol="diamond-open"))}
    blocks = [
        *front_charts(study, study.tables["front"]["layout"].fillna(""), others),
        Table(
            "Plans",
            plans[["plan", *figures, "annual_cost", "feasible"]].assign(verdict=verdicts(plans)),
        ),
        *_islands(study),
    ]
    yield Section("Alternatives", blocks)
    blocks = [*verdict_of(run.results), *power(run), *element_lookups(run)]
    yield Section("The chosen plan, simulated", blocks)


def _with_present_names(study: StudyView) -> StudyView:
    """A stored study may call the worst island's share `lpsp`, which means another in a run."""
    names = {"lpsp": "worst_lost_load_share"}
    if "lpsp" not in study.summary["figures"]:
        return study
    summary = {
        **study.summary,
        "figures": [names.get(key, key) for key in study.summary["figures"]],
        "chosen": {names.get(key, key): value for key, value in study.summary["chosen"].items()},
    }
    tables = {name: table.rename(columns=names) for name, table in study.tables.items()}
    return StudyView(summary, tables, study.runs)


def _on_the_network(run: Run, chosen: pd.DataFrame) -> Iterator[Block]:
    if not run.has_voltages or len(run.buses) < 2:
        return
    drawing = Drawing(run)
    for number, (kind, units) in enumerate(chosen.groupby("kind")):
        name, colour = _RINGS.get(kind, (quantity(kind).label, palette.OTHER))
        sites = units.groupby("bus")["rated_kw"].sum()
        x, y = np.array([drawing.position(bus) for bus in sites.index]).T
        labels = [f"{name} at bus {bus}: {kw:,.0f} kW" for bus, kw in sites.items()]
        style = Style(colour, symbol="circle-open")
        rings = drawing.plot.points(name, x, y, style, size=24 + 9 * number)
        rings["hovertext"] = [literal(label, 80) for label in labels]
        rings["marker"]["line"] = {"width": 3.5}
    yield Chart("network", "The plan on the network", drawing.figure(), drawing.note)


def _costs(study: StudyView) -> Chart:
    chosen, money = study.summary["chosen"], study.quantity("cost")
    plot = RowPlot(
        replace(money, label="Cost over the horizon"),
        [study.quantity(key).label for key in _COSTS],
    )
    values = [chosen[key] for key in _COSTS]
    plot.bars("", values, palette.LOSSES, map(money.text, values))
    return Chart("cost", "Parts of its cost", plot.figure())


def _islands(study: StudyView) -> Iterator[Block]:
    islands = study.tables["islands"]
    styles, note = first_cases(islands["plan"])
    if not islands["lost_load_kw"].max() > 1e-6:
        return
    timeline = Timeline.of(islands["time"][islands["plan"] == "chosen"])
    plot = TimePlot(timeline, quantity("lost_load_kw"), height=280)
    for name, style in styles.items():
        lost_kw = islands["lost_load_kw"][islands["plan"] == name]
        plot.steps(name, lost_kw, style.colour, style.dash, kept="highest")
    note += timeline.note("the highest")
    yield Chart("islands", "Load lost if the connection fails in that step", plot.figure(), note)
