"""The positions of tap changers and switched shunts, and how often they moved."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Curves, Fact, Facts, Lookup
from mosaik_ev.report.quantities import VOLTAGE, Quantity
from mosaik_ev.report.run.view import Run, labels_of
from mosaik_ev.report.time_plot import CurvesPlot

_MOST_TICKS = 8
_COLUMNS = [
    *("operations", "first_position", "min_position", "max_position", "steps_at_end_stop"),
    *("held_bus", "band_min_pu", "band_max_pu", "control"),
]


def controllers(run: Run) -> Iterator[Block]:
    table = run.table_if_written("controllers")
    if table.empty:
        return
    is_shunt = table["element"].str.startswith("shunt")
    counts = {"tap_operations": (~is_shunt).sum(), "shunt_operations": is_shunt.sum()}
    yield Facts([Fact(key, run.summary[key]) for key, count in counts.items() if count])
    table = table.sort_values(
        "operations", ascending=False, kind="stable", key=lambda n: n.round(6)
    )
    table = table.assign(label=labels_of(table), held_bus=table["bus"].astype("Int64"))
    frame = table[["label", *_COLUMNS]].rename(columns={"label": "element"})
    note = "Those that move most come first. An operation is a move by one position."
    yield Lookup("controllers", "Look up a tap changer or shunt", frame, _curves(run, table), note)


def _curves(run: Run, table: pd.DataFrame) -> Curves:
    position = Quantity("Position", decimals=0 if (table["control"] == "discrete").all() else 2)
    kept = table.head(run.most_curves(copies=2))
    positions = run.digest("tap_positions", kept["element"].tolist())
    plot = run.with_outages(CurvesPlot(run.timeline, position))
    plot.extremes("Position", positions.lowest, positions.highest, palette.INK, "no value")
    if (kept["max_position"] - kept["min_position"]).max() <= _MOST_TICKS and not position.decimals:
        plot.layout["yaxis"]["dtick"] = 1
    # Per phase the table has the worst phase's voltage, which is not what a controller holds.
    if not run.is_per_phase and table["held_bus"].notna().any():
        held = run.digest("bus_vm_pu", kept["held_bus"].astype(str).tolist())
        plot.panel(VOLTAGE)
        plot.extremes("Voltage held", held.lowest, held.highest, palette.VOLTAGE, "no value")
        plot.limits("Top of the band", kept["band_max_pu"])
        plot.limits("Bottom of the band", kept["band_min_pu"])
    return plot.curves(run.timeline.note("the lowest and the highest"))
