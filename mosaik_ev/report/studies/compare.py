"""Cases side by side, and overlaid in time."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report.page import Block, Chart, Section
from mosaik_ev.report.plots import RowPlot
from mosaik_ev.report.studies.view import StudyView, first_cases, main_figures, runs_table
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline

_OVERLAYS = (  # the column, the figure that says whether it matters, the title and the axis
    ("import_kw", "peak_import_kw", "Import from the main grid", "Power (kW)"),
    ("ev_kw", "ev_energy_kwh", "Vehicles' power", "Power (kW)"),
    ("vm_min_pu", "vm_min_pu", "Lowest voltage", "Voltage (pu)"),
    ("max_loading_percent", "max_loading_percent", "Highest loading", "Loading (%)"),
    ("lost_load_kw", "lost_load_kwh", "Lost load", "Power (kW)"),
)


def compare(study: StudyView) -> Iterator[Section]:
    runs = study.tables["runs"]
    note = (
        "Ranked by adjusted cost, which values the energy left in batteries at the mean import "
        "price. A case that fails may be cheap because it breaks a limit or leaves drivers short."
    )
    table = runs_table("The cases", runs, ["rank", "case"], note)
    yield Section("Ranking", [table, *_costs(study, runs)])
    yield Section("Over time", list(_overlays(study, runs)))


def _costs(study: StudyView, runs: pd.DataFrame) -> Iterator[Block]:
    if "cost_adjusted" not in main_figures(runs):
        return
    styles, note = first_cases(runs["case"])
    shown = runs.head(len(styles)).dropna(subset="cost_adjusted")
    money = study.quantity("cost_adjusted")
    failing = (shown["verdict"] != "pass").tolist()
    texts = [
        money.text(cost) + ", fails" * fails
        for cost, fails in zip(shown["cost_adjusted"], failing, strict=True)
    ]
    plot = RowPlot(money.title, shown["case"])
    bars = plot.bars(
        "", shown["cost_adjusted"], [styles[case].colour for case in shown["case"]], texts
    )
    bars["marker"]["opacity"] = [0.35 if fails else 1 for fails in failing]
    yield Chart("cost", "Adjusted cost", plot.figure(), note)


def _overlays(study: StudyView, runs: pd.DataFrame) -> Iterator[Block]:
    styles, note = first_cases(runs["case"])
    steps = {case: rows for case, rows in study.tables["steps"].groupby("case") if case in styles}
    timelines = {case: Timeline.of(steps[case]["time"]) for case in styles if case in steps}
    for column, figure, title, y_title in _OVERLAYS:
        if figure not in main_figures(runs) or not timelines:
            continue
        plot = TimePlot(next(iter(timelines.values())), y_title, height=290)
        side = "lowest" if column == "vm_min_pu" else "highest"
        for case, timeline in timelines.items():
            plot.follow(timeline)
            values = getattr(timeline, side)(steps[case][column])
            plot.steps(case, values, styles[case].colour, styles[case].dash, width=2)
        if (limit := study.summary["limits"].get(column)) is not None:
            plot.limit("The scenario's limit", limit)
        plot.shade("Outage", steps[case]["outage"] & (not steps[case]["outage"].all()))
        yield Chart(column, title, plot.figure(), note + plot.timeline.note(f"the {side}"))
