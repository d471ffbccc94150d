"""The most loaded lines and transformers."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart
from mosaik_ev.report.plots import RowPlot
from mosaik_ev.report.run.view import Run


def loading(run: Run) -> Iterator[Block]:
    if not run.has_ratings:
        return
    branches = run.branches.iloc[run.busiest_branches]
    limit, highest = float(branches["limit_percent"].iloc[0]), branches["max_loading_percent"]
    broken = run.table("violations").query("kind == 'loading'")["element"].unique()
    bars = RowPlot("Highest loading (%)", branches["label"])
    colours = [
        palette.FAILURE if name in broken else palette.LOADING for name in branches["element"]
    ]
    bars.bars("", highest, colours, [f"{value:,.1f}" for value in highest])
    bars.limit("Limit", limit, upright=True)
    yield Chart("branch_loading", "The most loaded lines and transformers", bars.figure())

    plot = run.time_plot("Loading (%)", height=260)
    plot.steps(
        "Highest of all", run.timeline.highest(run.steps["max_loading_percent"]), palette.LOADING
    )
    for column, dash in zip(range(len(branches)), ("dot", "dash"), strict=False):
        name = branches["label"].iloc[column]
        plot.steps(name, run.loadings.highest[:, column], palette.LOADING_STEPS[1], dash, width=1.3)
    plot.limit("Limit", limit)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    yield Chart("loading", "Loading over time", plot.figure(), run.timeline.note("the highest"))
