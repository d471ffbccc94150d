"""Cases side by side, and overlaid in time."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report.page import Block, Chart, Section
from mosaik_ev.report.plots import RowPlot
from mosaik_ev.report.quantities import LOADING, POWER, VOLTAGE
from mosaik_ev.report.studies.view import StudyView, first_cases, main_figures, runs_table
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Statistic, Timeline

_OVERLAYS = (  # the column, the figure that says whether it matters, the title and the axis
    ("import_kw", "peak_import_kw", "Import from the main grid", POWER),
    ("ev_kw", "ev_energy_kwh", "Vehicles' power", POWER),
    ("vm_min_pu", "vm_min_pu", "Lowest voltage", VOLTAGE),
    ("max_loading_percent", "max_loading_percent", "Highest loading", LOADING),
    ("lost_load_kw", "lost_load_kwh", "Lost load", POWER),
)
_LIMITS = {  # by column: the key of each limit, its sign on the axis, and its name
    "import_kw": (("max_import_kw", 1, "Limit"), ("max_export_kw", -1, "Export limit")),
    "vm_min_pu": (("vm_min_pu", 1, "Limit"),),
    "max_loading_percent": (("max_loading_percent", 1, "Limit"),),
}
_FARTHEST_LIMIT = 4  # times the highest power


def compare(study: StudyView) -> Iterator[Section]:
    runs = study.tables["runs"]
    note = (
        "Ranked by adjusted cost, which values the energy left in batteries at the mean import "
        "price. A case that fails may be cheap because it violates a limit or leaves energy unmet."
    )
    table = runs_table("The cases", runs, ["case", "rank"], note)
    yield Section("Ranking", [table, *_costs(study, runs)])
    yield Section("Over time", list(_overlays(study, runs)))


def _costs(study: StudyView, runs: pd.DataFrame) -> Iterator[Block]:
    styles, note = first_cases(runs["case"])
    for name, key, title in (
        ("cost", "cost_adjusted", "Adjusted cost"),
        ("cost_paid", "cost_total", "What is paid"),
    ):
        if key not in main_figures(runs):
            continue
        shown, money = runs.head(len(styles)).dropna(subset=key), study.quantity(key)
        failing = (shown["verdict"] != "pass").tolist()
        texts = [
            money.text(cost) + ", fails" * fails
            for cost, fails in zip(shown[key], failing, strict=True)
        ]
        plot = RowPlot(money, shown["case"])
        bars = plot.bars("", shown[key], [styles[case].colour for case in shown["case"]], texts)
        bars["marker"]["opacity"] = [0.35 if fails else 1 for fails in failing]
        yield Chart(name, title, plot.figure(), note)


def _overlays(study: StudyView, runs: pd.DataFrame) -> Iterator[Block]:
    styles, note = first_cases(runs["case"])
    steps = {case: rows for case, rows in study.tables["steps"].groupby("case") if case in styles}
    timelines = {case: Timeline.of(steps[case]["time"]) for case in styles if case in steps}
    for column, figure, title, y in _OVERLAYS:
        if figure not in main_figures(runs) or not timelines:
            continue
        plot = TimePlot(next(iter(timelines.values())), y, height=290)
        side: Statistic = "lowest" if column == "vm_min_pu" else "highest"
        for case, timeline in timelines.items():
            plot.follow(timeline)
            style = styles[case]
            plot.steps(case, steps[case][column], style.colour, style.dash, width=2, kept=side)
        values = pd.concat(rows[column] for rows in steps.values())
        left_out = "".join(_limits(study, plot, column, list(timelines), values))
        # Outages are shaded only where all cases share them, as the shade stands behind them all.
        outages = [rows.loc[rows["outage"], "time"].tolist() for rows in steps.values()]
        if all(own == outages[0] for own in outages):
            plot.shade_outages(steps[case]["outage"])
        yield Chart(
            column, title, plot.figure(), note + left_out + plot.timeline.note(f"the {side}")
        )


def _limits(
    study: StudyView, plot: TimePlot, column: str, cases: list[str], values: pd.Series
) -> Iterator[str]:
    """Draw each case's own limits, and tell of those that would dwarf the curves."""
    own = study.summary.get("case_limits") or dict.fromkeys(cases, study.summary["limits"])
    if any(column in own[case].get("varying", ()) for case in cases):
        yield "Some elements have a tighter limit than the one drawn. "
    for key, sign, word in _LIMITS.get(column, ()):
        limits = pd.Series({case: own[case].get(key) for case in cases}, dtype=float)
        for limit, sharing in limits.groupby(limits):
            whose = f" of {', '.join(sharing.index)}" * (len(sharing) < len(cases))
            name = f"{word} {plot.y.with_unit(limit)}{whose}"
            if sign < 0 and values.min() >= 0:
                continue  # nothing is exported
            if column == "import_kw" and limit > _FARTHEST_LIMIT * values.abs().max():
                yield f"{name}: far beyond the curves, and not drawn. "
            else:
                plot.limit(name, sign * limit)
