"""The most loaded lines and transformers."""

from collections.abc import Iterator

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.plots import RowPlot, leading_to
from mosaik_ev.report.quantities import LOADING, quantity
from mosaik_ev.report.run.view import BRANCHES, Run, with_values

_MOST_ROWS = 12


def loading(run: Run) -> Iterator[Block]:
    if not run.has_ratings:
        return
    branches = run.branches.iloc[run.branch_order[:_MOST_ROWS]].dropna(subset="max_loading_percent")
    limit, highest = float(branches["limit_percent"].iloc[0]), branches["max_loading_percent"]
    broken = run.table("violations").query("kind == 'loading'")["element"].unique()
    labels, title, note = branches["label"], "The most loaded lines and transformers", ""
    if not run.has_one_loading_limit:
        labels = labels + branches["limit_percent"].map(", limit {:g}%".format)
        title = "The branches nearest to their limits"
        note = f"The branches have different limits; that of {branches['label'].iloc[0]} is drawn. "
    bars = RowPlot(quantity("max_loading_percent"), labels)
    colours = [
        palette.FAILURE if name in broken else palette.LOADING for name in branches["element"]
    ]
    trace = bars.bars("", highest, colours, map(LOADING.text, highest))
    trace |= leading_to(BRANCHES, branches.index)
    if run.has_one_loading_limit:
        bars.limit("Limit", limit, upright=True)
    yield Chart("branch_loading", title, bars.figure())
    if with_values(run.branches, ["over_limit_hours"]):
        yield _over_the_limit(run)

    plot = run.flow_plot(LOADING, height=260)
    plot.steps("Highest of all", run.steps["max_loading_percent"], palette.LOADING, kept="highest")
    for column, dash in zip(range(len(branches)), ("dot", "dash"), strict=False):
        name = branches["label"].iloc[column]
        plot.intervals(
            name, run.loadings.highest[:, column], palette.LOADING_STEPS[1], dash, 1.3, "highest"
        )
    plot.limit("Limit", limit)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    yield Chart(
        "loading", "Loading over time", plot.figure(), note + run.timeline.note("the highest")
    )


def _over_the_limit(run: Run) -> Table:
    over = run.branches[run.branches["over_limit_hours"] > 0].round({"over_limit_kvah": 6})
    over = over.sort_values(["over_limit_hours", "over_limit_kvah"], ascending=False, kind="stable")
    columns = ["over_limit_hours", "over_limit_kvah", "max_loading_percent", "limit_percent"]
    frame = over.assign(branch=over["label"])[["branch", *columns, "rated_kva", "std_type"]]
    note = "The energy is the loading above the limit, times the rating and the time."
    links = run.links(over["element"])
    return Table("Longest over the limit", frame, note, _MOST_ROWS, links=links)
