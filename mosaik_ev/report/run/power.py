"""Power by source and use, with the price."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart
from mosaik_ev.report.quantities import POWER, price
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline

_CLOSE_UP_AFTER_DAYS = 7


def power(run: Run) -> Iterator[Block]:
    note = "Consumption is stacked above zero, and local supply below it. "
    note += "The import makes up the difference, and is negative while power is exported. " * (
        run.has("import_kwh") or run.has("export_kwh")
    )
    note += run.timeline.note("the mean, with a band out to the extremes of each line")
    plot = _balance(run, run.steps, run.timeline)
    yield Chart("power", "Power by source and use", plot.figure(), note)
    if len(run.steps) * run.timeline.step_minutes > _CLOSE_UP_AFTER_DAYS * 1440:
        day = run.close_up(hours=24)
        timeline = run.timeline.part(day)
        around = "tightest step" if run.tightness.any() else "peak import"
        figure = _balance(run, run.steps.iloc[day], timeline).figure()
        yield Chart(
            "tightest_day", f"The 24 hours around the {around}", figure, timeline.note("the mean")
        )
    yield run.facts(
        *("load_kwh", "import_kwh", "export_kwh", "peak_export_kw", "renewable_kwh"),
        *("generation_kwh", "storage_discharged_kwh", "ev_discharged_kwh", "losses_kwh"),
        *("curtailed_kwh", "emissions_kg"),
    )


def _balance(run: Run, steps: pd.DataFrame, timeline: Timeline) -> TimePlot:
    plot = TimePlot(timeline, POWER, height=340)
    plot.stack(
        "Load served" if run.has("lost_load_kwh") else "Load",
        steps["load_kw"] - steps["lost_load_kw"],
        palette.LOAD,
    )
    for kind, name in run.further_kinds.items():
        plot.stack(name, steps[f"{kind}_kw"], palette.CUSTOMERS)
    plot.stack("Other simulators", steps["foreign_kw"], palette.OTHER)
    plot.stack(
        "Network's own generation",
        steps["feed_in_kw"],
        palette.RENEWABLES,
        hatched=True,
        below=True,
    )
    plot.stack("Renewables", steps["renewable_kw"], palette.RENEWABLES, below=True)
    plot.stack("Generators", steps["generator_kw"], palette.GENERATORS, below=True)
    for name, colour, charging_kw, discharging_kw in (
        ("Vehicles", palette.VEHICLES, steps["ev_charge_kw"], steps["ev_discharge_kw"]),
        ("Storage", palette.STORAGE, steps["storage_kw"], -steps["storage_kw"]),
    ):
        plot.stack(f"{name} charging", charging_kw.clip(lower=0), colour)
        plot.stack(
            f"{name} discharging", discharging_kw.clip(lower=0), colour, hatched=True, below=True
        )
    plot.stack("Losses", steps["losses_kw"], palette.LOSSES)
    plot.stack("Lost load", steps["lost_load_kw"], palette.FAILURE, hatched=True)
    if steps["import_kw"].abs().max() > 1e-3:
        plot.series("Import", steps["import_kw"], palette.GRID)
    for way, sign in (("import", 1), ("export", -1)):
        limit_kw = run.limits[f"max_{way}_kw"]
        if limit_kw and (sign * steps["import_kw"]).max() > limit_kw / 2:  # else it dwarfs the rest
            plot.limit("Connection's limit", sign * limit_kw)
    live_kw = run.import_limit_kw[steps.index]
    live_kw = live_kw.where(live_kw < (run.limits["max_import_kw"] or float("inf")) - 1e-6)
    if run.limits["max_import_kw"] != 0 and live_kw.notna().any():
        plot.steps("Live limit", live_kw, palette.FAILURE, "dash", kept="lowest")
    plot.shade_outages(steps["outage"])
    if steps["import_price"].any() or steps["export_price"].any():
        plot.panel(price(run.currency))
        plot.series("Import price", steps["import_price"], palette.PRICE)
        if run.has("export_kwh"):
            plot.series("Export price", steps["export_price"], palette.PRICE, dash="dot")
    return plot
