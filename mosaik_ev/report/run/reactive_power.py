"""The reactive power of vehicles and units."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart, Table
from mosaik_ev.report.quantities import quantity
from mosaik_ev.report.run.view import Run, with_values

_SUPPLYING = ("generator", "renewable")  # their columns count what they supply
_KINDS = {
    "ev": ("Vehicles", palette.VEHICLES),
    "storage": ("Storage", palette.STORAGE),
    "generator": ("Generators", palette.GENERATORS),
    "renewable": ("Renewables", palette.RENEWABLES),
}
_MOST_ROWS = 12


def reactive_power(run: Run) -> Iterator[Block]:
    kinds = _KINDS | {kind: (name, palette.CUSTOMERS) for kind, name in run.further_kinds.items()}
    consumed_kvar = {
        kind: run.steps[f"{kind}_kvar"] * (-1 if kind in _SUPPLYING else 1)
        for kind in kinds
        if with_values(run.steps, [f"{kind}_kvar"])
    }
    if not consumed_kvar:
        return
    plot = run.time_plot(quantity("reactive_kvar"), height=260)
    for kind, kvar in consumed_kvar.items():
        name, colour = kinds[kind]
        plot.stack(f"{name} consuming", kvar.clip(lower=0), colour)
        plot.stack(f"{name} supplying", -kvar.clip(upper=0), colour, hatched=True, below=True)
    if run.timeline.is_thinned:
        net_kvar = sum(consumed_kvar.values())
        plot.band("Net consumption", net_kvar, net_kvar, palette.LOSSES)
    note = "Each kind is the sum of its devices. Consumption is above zero, and supply below it. "
    note += "Loads and the network's own elements are left out. "
    note += run.timeline.note("the mean, with a band out to the extremes")
    yield Chart("reactive_power", "Reactive power of vehicles and units", plot.figure(), note)
    if len(run.table("units")):
        yield _peaks(run)


def _peaks(run: Run) -> Table:
    parts = []
    for block in run.results.blocks("devices"):
        kvar = block["reactive_kvar"].mask(block["kind"].isin(_SUPPLYING), -block["reactive_kvar"])
        sides = block[["device", "kind"]].assign(most_consumed_kvar=kvar, most_supplied_kvar=-kvar)
        parts.append(sides.groupby(["device", "kind"], sort=False).max())
    peaks = pd.concat(parts).groupby(level=[0, 1], sort=False).max().clip(lower=0).round(6)
    largest = peaks.max(axis=1).sort_values(ascending=False, kind="stable")
    frame = peaks.loc[largest.index[largest > 0]].reset_index()
    return Table("Each unit's peak", frame, most_rows=_MOST_ROWS)
