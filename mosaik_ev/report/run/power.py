"""Power by source and use, with the price."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart
from mosaik_ev.report.quantities import per_kwh
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline

_CLOSE_UP_AFTER_DAYS = 7


def power(run: Run) -> Iterator[Block]:
    note = "Use is stacked above zero, and local supply below it. "
    note += "The import makes up the difference. " * (
        run.has("import_kwh") or run.has("export_kwh")
    )
    note += run.timeline.note("the mean, with a band out to the extremes of each line")
    plot = _balance(run, run.steps, run.timeline)
    yield Chart("power", "Power by source and use", plot.figure(), note)
    day = max(round(1440 / run.timeline.step_minutes), 1)
    if len(run.steps) > _CLOSE_UP_AFTER_DAYS * day:
        tight = run.tightness.any()
        step = run.tightness.argmax() if tight else run.steps["import_kw"].argmax()
        first = min(max(step - day // 2, 0), len(run.steps) - day)
        steps = run.steps.iloc[first : first + day]
        timeline = Timeline(run.timeline.times[first : first + day], run.timeline.step_minutes)
        title = f"The 24 hours around the {'tightest step' if tight else 'peak import'}"
        note = timeline.note("the mean")
        yield Chart("tightest_day", title, _balance(run, steps, timeline).figure(), note)
    yield run.facts(
        *("load_kwh", "import_kwh", "export_kwh", "peak_export_kw", "renewable_kwh"),
        *("generation_kwh", "storage_discharged_kwh", "ev_discharged_kwh", "losses_kwh"),
        *("curtailed_kwh", "emissions_kg"),
    )


def _balance(run: Run, steps: pd.DataFrame, timeline: Timeline) -> TimePlot:
    plot = TimePlot(timeline, "Power (kW)", height=340)
    plot.stack("Load", steps["load_kw"] - steps["lost_load_kw"], palette.LOAD)
    plot.stack("Other simulators", steps["foreign_kw"], palette.OTHER)
    plot.stack("Network's own generation", -steps["feed_in_kw"], palette.RENEWABLES, hatched=True)
    plot.stack("Renewables", -steps["renewable_kw"], palette.RENEWABLES)
    plot.stack("Generators", -steps["generator_kw"], palette.GENERATORS)
    plot.stack("Vehicles", steps["ev_charge_kw"], palette.VEHICLES)
    plot.stack("Vehicles", -steps["ev_discharge_kw"], palette.VEHICLES)
    plot.stack("Storage", steps["storage_kw"], palette.STORAGE)
    plot.stack("Losses", steps["losses_kw"], palette.LOSSES)
    plot.stack("Lost load", steps["lost_load_kw"], palette.FAILURE, hatched=True)
    if steps["import_kw"].abs().max() > 1e-3:
        plot.series("Import", steps["import_kw"], palette.GRID)
    for way, sign in (("import", 1), ("export", -1)):
        limit_kw = run.limits[f"max_{way}_kw"]
        if limit_kw and (sign * steps["import_kw"]).max() > limit_kw / 2:  # else it dwarfs the rest
            plot.limit("Connection's limit", sign * limit_kw)
    if not steps["outage"].all():
        plot.shade("Outage", steps["outage"])
    if steps["import_price"].any() or steps["export_price"].any():
        plot.panel(per_kwh(run.currency))
        plot.series("Import price", steps["import_price"], palette.PRICE)
        if run.has("export_kwh"):
            plot.series("Export price", steps["export_price"], palette.PRICE, dash="dot")
    return plot
