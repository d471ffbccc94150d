"""What carried the load while the grid was down, and what was lost."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Fact, Facts, Table
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline

_SUPPORT = (  # the column, its name, its colour and whether it is hatched
    ("support_renewable_kw", "Renewables", palette.RENEWABLES, False),
    ("support_generator_kw", "Generators", palette.GENERATORS, False),
    ("support_storage_kw", "Storage", palette.STORAGE, False),
    ("support_ev_discharge_kw", "Vehicles discharging", palette.VEHICLES, False),
    ("support_ev_delay_kw", "Charging delayed", palette.VEHICLES, True),
)
_MOST_ROWS = 12


def outages(run: Run) -> Iterator[Block]:
    down = np.flatnonzero(run.steps["outage"] | (run.steps["lost_load_kw"] > 1e-6))
    if not len(down):
        return
    keys = ["outage_hours", "loss_of_load_hours", "lost_critical_kwh", "lpsp"]
    keys += [f"{column}h" for column, *_ in _SUPPORT if run.has(f"{column}h")]
    yield Facts([Fact(key, run.summary[key]) for key in keys])
    margin = max((down[-1] - down[0]) // 4, 2)
    yield _support(run, slice(max(down[0] - margin, 0), down[-1] + 1 + margin))
    events = pd.DataFrame(run.outages, columns=["start", "end", "opened", "announced"])
    failed = [", ".join(opened) or "the connection" for opened in events.pop("opened")]
    yield Table("What fails", events.assign(what=failed)[["what", *events]], most_rows=_MOST_ROWS)
    buses = run.buses[run.buses["lost_load_kwh"] > 1e-6].sort_values(
        "lost_load_kwh", ascending=False
    )
    if len(run.buses) > 1:
        frame = buses[["label", "lost_load_kwh", "lost_critical_kwh"]].rename(
            columns={"label": "where"}
        )
        yield Table("Where load is lost", frame, most_rows=_MOST_ROWS)


def _support(run: Run, span: slice) -> Chart:
    steps, timeline = (
        run.steps.iloc[span],
        Timeline(run.timeline.times[span], run.timeline.step_minutes),
    )
    plot = TimePlot(timeline, "Power (kW)")
    for column, name, colour, hatched in _SUPPORT:
        plot.stack(name, steps[column], colour, hatched=hatched)
    ordinary_kw = steps["lost_load_kw"] - steps["lost_critical_kw"]
    plot.stack("Ordinary load lost", ordinary_kw, palette.FAILURE, hatched=True)
    plot.stack("Critical load lost", steps["lost_critical_kw"], palette.FAILURE)
    if timeline.is_thinned:
        plot.steps("Most lost", timeline.highest(steps["lost_load_kw"]), palette.FAILURE, width=1)
    plot.series("All load", steps["load_kw"], palette.MUTED, dash="dot")
    if not steps["outage"].all():
        plot.shade("Outage", steps["outage"])
    return Chart("outages", "Support and lost load", plot.figure(), timeline.note("the mean"))
