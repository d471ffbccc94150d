"""What carried the load while the grid was down, and what was lost."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Fact, Facts, Table
from mosaik_ev.report.quantities import POWER
from mosaik_ev.report.run.islands import island_periods
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.support import stack_support, support_keys
from mosaik_ev.report.time_plot import TimePlot

_MOST_ROWS = 12


def outages(run: Run) -> Iterator[Block]:
    down = np.flatnonzero(run.steps["outage"] | (run.steps["lost_load_kw"] > 1e-6))
    if not len(down):
        return
    yield Facts(list(_facts(run)))
    margin = max((down[-1] - down[0]) // 4, 2)
    yield _support(run, slice(max(down[0] - margin, 0), down[-1] + 1 + margin))
    events = pd.DataFrame(run.outages, columns=["start", "end", "opened", "announced"])
    failed = [", ".join(opened) or "the connection" for opened in events.pop("opened")]
    frame = events.assign(what=failed)[["what", *events]]
    yield Table("What fails", frame, most_rows=_MOST_ROWS, links=run.links(failed))
    if len(run.table("islands")):
        yield Table("Islands", island_periods(run), most_rows=_MOST_ROWS)
    if len(run.buses) > 1:
        yield _by_bus(run)


def _facts(run: Run) -> Iterator[Fact]:
    summary, steps = run.summary, run.steps
    detail = ""
    if run.has("lost_load_kwh") and (asked_kw := steps["load_kw"][steps["outage"]].sum()) > 0:
        share = steps["lost_load_kw"][steps["outage"]].sum() / asked_kw
        detail = f"{share:.1%} of the load during outages"
    yield Fact(
        "lost_load_kwh", summary["lost_load_kwh"], detail, "lost_load" in summary["failures"]
    )
    yield from (Fact(key, summary[key]) for key in ("lost_ordinary_kwh", "lost_critical_kwh"))
    yield Fact("lpsp", summary["lpsp"], "over the whole horizon")
    keys = ["outage_hours", "loss_of_load_hours", *filter(run.has, support_keys(summary))]
    yield from (Fact(key, summary[key]) for key in keys)


def _support(run: Run, span: slice) -> Chart:
    steps, timeline = run.steps.iloc[span], run.timeline.part(span)
    plot = TimePlot(timeline, POWER)
    stack_support(plot, steps)
    ordinary_kw = steps["lost_load_kw"] - steps["lost_critical_kw"]
    plot.stack("Ordinary load lost", ordinary_kw, palette.FAILURE, hatched=True)
    plot.stack("Critical load lost", steps["lost_critical_kw"], palette.FAILURE)
    if timeline.is_thinned:
        plot.steps("Most lost", steps["lost_load_kw"], palette.FAILURE, width=1, kept="highest")
    plot.series("All load", steps["load_kw"], palette.MUTED, dash="dot")
    plot.shade_outages(steps["outage"])
    return Chart("outages", "Support and lost load", plot.figure(), timeline.note("the mean"))


def _by_bus(run: Run) -> Table:
    buses = run.buses[run.buses["lost_load_kwh"] > 1e-6].round(6)
    buses = buses.sort_values("lost_load_kwh", ascending=False, kind="stable")
    frame = buses[["label", "lost_load_kwh", "lost_critical_kwh"]].rename(
        columns={"label": "where"}
    )
    links = run.links(f"bus {bus}" for bus in buses["bus"])
    return Table("Where load is lost", frame, most_rows=_MOST_ROWS, links=links)
