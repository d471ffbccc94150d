"""Generators' commitment, storage, renewables and reserve."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.quantities import CHARGE, POWER, Quantity, quantity
from mosaik_ev.report.run.view import BATTERY_AGEING, Run, with_values
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.results.headline import unmet_services

_MOST_GENERATORS = 30
_MOST_ROWS = 30


def units(run: Run) -> Iterator[Block]:
    table = run.table("units")
    generators, storage = table[table["kind"] == "generator"], table[table["kind"] == "storage"]
    if len(generators):
        yield _commitment(run, generators)
    if len(storage):
        yield _storage(run, storage)
    for kind, name in run.further_kinds.items():
        yield _further_kind(run, kind, name, table[table["kind"] == kind])
    for key, service in unmet_services(run.summary).items():
        if run.has(key) or run.has(f"{service}_kwh"):
            yield _service(run, service)
    if run.has("curtailed_kwh"):
        yield _curtailment(run)
    if run.steps["reserve_required_kw"].max() > 0:
        yield _reserve(run)
    if len(table):
        shown = ["device", "kind", "bus", "rated_kw", "capacity_kwh", "energy_kwh", "cost"]
        shown += with_values(table, BATTERY_AGEING)
        frame = table[[*shown, *unmet_services(table.columns)]].dropna(axis=1, how="all")
        drawn_kwh = frame["energy_kwh"].where(table["kind"].isin(list(run.further_kinds)))
        frame = frame.rename(columns={"energy_kwh": "given_kwh"})
        if drawn_kwh.notna().any():
            frame["given_kwh"] = frame["given_kwh"].mask(drawn_kwh.notna())
            frame.insert(len(frame.columns) - 1, "drawn_kwh", drawn_kwh)
            frame = frame.dropna(axis=1, how="all")
        yield Table("All units", frame, most_rows=_MOST_ROWS)


def _by_unit(run: Run, kind: str, column: str) -> Floats:
    """Steps by the units of one kind. Every step lists them in the order of the table `units`."""
    parts = [block[column][block["kind"] == kind] for block in run.results.blocks("devices")]
    return np.concatenate(parts, dtype=float).reshape(len(run.steps), -1)


def _commitment(run: Run, generators: pd.DataFrame) -> Chart:
    rated_kw = generators["rated_kw"].to_numpy()
    chosen = np.sort(np.argsort(-rated_kw, kind="stable")[:_MOST_GENERATORS])
    percent = (
        100 * _by_unit(run, "generator", "power_kw") / np.where(rated_kw > 0, rated_kw, np.inf)
    )
    running = np.where(_by_unit(run, "generator", "on") > 0, percent, np.nan)[:, chosen]
    plot = run.with_outages(TimePlot(run.timeline, Quantity(""), 170 + 24 * len(chosen), "off"))
    names, values = generators["device"].iloc[chosen].tolist(), run.timeline.highest(running)
    colours = {"colorscale": palette.shades(palette.GENERATORS), "zmin": 0, "zmax": 100}
    plot.heat_map(Quantity("Output", "% of rated", 1), names, values, "highest", ygap=3, **colours)
    largest = f"The {len(chosen)} largest of {len(rated_kw):,}. " * (len(chosen) < len(rated_kw))
    note = f"Blank while a generator is off. {largest}{run.timeline.note('the highest')}"
    return Chart("commitment", "Generators", plot.figure(), note)


def _storage(run: Run, storage: pd.DataFrame) -> Chart:
    plot, capacity_kwh = run.time_plot(POWER, height=230), storage["capacity_kwh"].to_numpy()
    power_kw = _by_unit(run, "storage", "power_kw")
    plot.stack("Charging", power_kw.clip(min=0).sum(axis=1), palette.STORAGE)
    plot.stack(
        "Discharging", -power_kw.clip(max=0).sum(axis=1), palette.STORAGE, hatched=True, below=True
    )
    if run.timeline.is_thinned:
        plot.band("Net power", run.steps["storage_kw"], run.steps["storage_kw"], palette.STORAGE)
    _state_of_charge(plot, _by_unit(run, "storage", "soc"), capacity_kwh, palette.STORAGE)
    note = f"All {len(storage):,} storage units together. " * (len(storage) > 1)
    note += "The state of charge is that at the end of each step. "
    note += run.timeline.note("the mean, with bands out to the extremes")
    return Chart("storage", "Storage", plot.figure(), note)


def _state_of_charge(plot: TimePlot, soc: Floats, capacity_kwh: Floats, colour: str) -> None:
    plot.panel(CHARGE)
    stored_kwh = np.nan_to_num(soc) @ capacity_kwh
    plot.series("State of charge", 100 * stored_kwh / (capacity_kwh.sum() or np.inf), colour)
    plot.layout["yaxis2"]["range"] = [0, 104]


def _further_kind(run: Run, kind: str, name: str, own: pd.DataFrame) -> Chart:
    plot, capacity_kwh = run.time_plot(POWER, height=230), own["capacity_kwh"].fillna(0).to_numpy()
    plot.series("Electrical power", run.steps[f"{kind}_kw"], palette.CUSTOMERS)
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = f"All {len(own):,} together. " * (len(own) > 1)
    if capacity_kwh.any():
        _state_of_charge(plot, _by_unit(run, kind, "soc"), capacity_kwh, palette.STORAGE)
        note += "The state of charge is that at the end of each step. "
    note += run.timeline.note("the mean, with bands out to the extremes")
    return Chart(kind, name, plot.figure(), note)


def _service(run: Run, service: str) -> Chart:
    plot = run.time_plot(POWER, height=230)
    plot.stack("Delivered", run.steps[f"{service}_kw"], palette.LOAD)
    plot.stack("Not delivered", run.steps[f"{service}_unmet_kw"], palette.FAILURE, hatched=True)
    return Chart(service, service.capitalize(), plot.figure(), run.timeline.note("the mean"))


def _curtailment(run: Run) -> Chart:
    plot = run.time_plot(POWER, height=240)
    plot.stack("Used", run.steps["renewable_kw"], palette.RENEWABLES)
    plot.stack("Curtailed", run.steps["curtailed_kw"], palette.RENEWABLES, hatched=True)
    if run.timeline.is_thinned:
        plot.steps(
            "Most curtailed", run.steps["curtailed_kw"], palette.INK, width=1, kept="highest"
        )
    return Chart("curtailment", "Renewables", plot.figure(), run.timeline.note("the mean"))


def _reserve(run: Run) -> Chart:
    plot = run.time_plot(quantity("reserve_kw"), height=240)
    held_kw = run.steps["reserve_kw"].replace(np.inf, np.nan)
    plot.series("Held", held_kw, palette.GENERATORS)
    plot.series("Required", run.steps["reserve_required_kw"], palette.FAILURE, dash="dash")
    if run.has("emergency_reserve_mean_kw"):
        plot.series(
            "Vehicles' emergency reserve", run.steps["emergency_reserve_kw"], palette.VEHICLES
        )
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = "The connection has no limit, so the reserve is unlimited. " * int(held_kw.isna().any())
    note += run.timeline.note("the mean, with bands out to the extremes")
    return Chart("reserve", "Spinning reserve", plot.figure(), note)
