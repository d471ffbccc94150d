"""What was cut off from the main grid, what formed its grid, and which load was lost."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.report.run.view import Run
from mosaik_ev.results.files import joined

_NO_FORMING_UNIT = "none: de-energised"


@dataclass(frozen=True, eq=False)
class Supply:
    """The state of one step."""

    connection_lost: bool
    opened: list[str]  # the elements that have failed
    closed: list[str]  # the ties that resupply meanwhile
    forming_units: list[str]  # the names of the grid-forming units
    forming: Bools  # per bus. A fleet that forms a grid has no one bus
    lost_kw: Floats  # per bus

    @classmethod
    def at(cls, run: Run, times: pd.DatetimeIndex) -> list["Supply"]:
        islands, lost = (
            table[table["time"].isin(times)] for table in map(run.table, ("islands", "lost_load"))
        )
        buses, formed = run.buses["bus"], _forming_units(run, times)
        supplies, nowhere, cut_off = [], np.zeros(len(buses)), {*islands["time"], *lost["time"]}
        for time in times:
            active = [event for event in run.outages if event["start"] <= time < event["end"]]
            if not (active or time in cut_off):
                supplies.append(cls(False, [], [], [], nowhere > 0, nowhere))
                continue
            forming_units = islands["former"][(islands["time"] == time) & (islands["former"] != "")]
            lost_kw = lost[lost["time"] == time].set_index("bus")["lost_load_kw"]
            supplies.append(
                cls(
                    connection_lost=any(not event["opened"] for event in active),
                    opened=[element for event in active for element in event["opened"]],
                    closed=[element for event in active for element in event.get("closed", ())],
                    forming_units=forming_units.tolist(),
                    forming=buses.isin(formed["bus"][formed["time"] == time]).to_numpy(),
                    lost_kw=lost_kw.reindex(buses, fill_value=0.0).to_numpy(float),
                )
            )
        return supplies


def _forming_units(run: Run, times: pd.DatetimeIndex) -> pd.DataFrame:
    """The `time` and `bus` of each unit that forms a grid, whatever its kind."""
    if run.table("islands").empty:
        return pd.DataFrame({"time": times[:0], "bus": []})
    parts = [
        block[block["forming"].astype(bool) & block["time"].isin(times)]
        for block in run.results.blocks("devices")
    ]
    return joined(parts).merge(run.table("units"), on=["device", "kind"])[["time", "bus"]]


def island_periods(run: Run) -> pd.DataFrame:
    """A row for each stretch of steps in which an island keeps its size and grid-forming unit."""
    islands, step = run.table("islands"), pd.Timedelta(minutes=run.timeline.step_minutes)
    rows = islands.sort_values(["island", "time"], kind="stable")
    same = rows[["island", "buses", "former"]]
    period = np.cumsum((same != same.shift()).any(axis=1) | (rows["time"].diff() != step))
    groups = rows.groupby(period)
    energies = groups[["load_kw", "lost_load_kw", "lost_critical_kw"]].sum().add_suffix("h")
    periods = pd.DataFrame(
        {
            "former": groups["former"].first().replace("", _NO_FORMING_UNIT),
            "start": groups["time"].first(),
            "end": groups["time"].last() + step,
            "buses": groups["buses"].first(),
        }
    )
    periods = periods.join(energies * run.timeline.step_minutes / 60)
    return periods.sort_values("start", kind="stable")
