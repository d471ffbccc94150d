"""The [measured] table, and its file of readings."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.io.cells import shown
from mosaik_ev.io.files import File, MemoryFile
from mosaik_ev.io.log_columns import MEASURED_NAMES
from mosaik_ev.io.log_rows import LogRows
from mosaik_ev.io.moments import read_moments
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.objects import FileName, ObjectName
from mosaik_ev.io.options import LogOptions
from mosaik_ev.io.schema import Table


class MeasuredKeys(Table):
    """Measured states from which the run begins, as with `mosaik-ev run --measured`."""

    file: FileName = Field(
        description="A table of `time`, `vehicle` and `soc`. The run begins with the first step "
        "at or after the latest time. Each vehicle's latest row counts, and any charging between "
        "that row and the start is ignored. `vehicle` may also name a storage unit or a heat "
        "pump. For a metered session, give the `energy_kwh` charged so far in place of `soc`. "
        "The optional column `point` is the point that a vehicle occupies and keeps, counted "
        "from 1. A vehicle that is on a point before its arrival has returned early. The "
        "optional `peak_so_far_kw` is the billing period's peak, in any row."
    )


class MeasuredTable(LogOptions, MeasuredKeys):
    """The run begins from these [readings](jobs/depot.md#4-plan-again-from-measured-states)."""


def measured_overrides(given: Any) -> dict[str, Any]:
    """Return the overrides for a DataFrame, or a path that starts at the working directory.

    The file is carried in memory, so that the results name no local folder.
    """
    if not isinstance(given, str | Path):
        return {"measured.file": given}
    path = Path(given)
    try:
        file = MemoryFile(path.name, path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Name a table.") from None
    return {"measured.file": ObjectName.of(path.name, "table", file, path.name)}


def read_readings(path: File, options: LogOptions, clock: Clock, notes: Notes) -> pd.DataFrame:
    """Return each vehicle's latest row, with its time as `at_h` from the horizon's start.

    `soc` and `energy_kwh` are NaN where empty. `point` is 0 for a vehicle that is not plugged in,
    and NaN without that column. `peak_so_far_kw` is the file's highest, on every row.
    """
    rows = LogRows(path, options, clock, notes, MEASURED_NAMES, {})
    table, problems = rows.table, rows.problems
    for key, others in (("time", ()), ("vehicle", ()), ("soc", ("energy_kwh",))):
        if not any(map(rows.has, (key, *others))):
            raise InputError(
                f"{table.name} has no column for {key}. Rename it, or name it with "
                f"`--set measured.columns.{key}=NAME`. {table.columns_text}"
            )
    if not len(table):
        raise InputError(f"{table.name} has no readings. Add a row for each vehicle.")
    columns, unswap = {"time": rows.headers["time"]}, options.swapped_dates
    moments = read_moments(table, columns, clock, problems, unswap=unswap)["time"]
    problems.flag(moments.stamps["blank"], "time is empty")
    problems.flag(
        np.isnan(moments.stamps["seconds"]) & ~problems.bad & ~np.isnat(moments.walls),
        "time has no time of day",
    )
    problems.flag(moments.repeated, "clocks show this time twice; add its offset, such as +02:00")
    moments.flag_skipped(problems)
    times = moments.instants().tz_convert(clock.start.tz)
    at_h, last = clock.hours_from_start(times), clock.time_of(clock.steps - 1)
    outside = (
        f"the horizon's steps begin from {clock.start:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}. "
        "Change time.start or time.hours"
    )
    early = np.nanmax(at_h, initial=-np.inf) <= -clock.step_hours
    problems.flag(
        np.asarray(times > last) | (early & ~np.isnan(at_h)),
        lambda row: f"time is {times[row]:%Y-%m-%d %H:%M}, but {outside}",
    )
    vehicle, soc, energy_kwh = rows.text("vehicle"), rows.number("soc"), rows.number("energy_kwh")
    problems.flag(vehicle == "", "vehicle is empty")
    problems.flag(np.isnan(soc) & np.isnan(energy_kwh) & ~problems.bad, "soc is empty")
    point = rows.number("point", 0.0 if rows.has("point") else np.nan)
    problems.flag(
        (point < 0) | (point > 1e6) | (point % 1 > 0),
        lambda row: f"point is {point[row]:g}. Number the points from 1, and else leave it empty",
    )
    values = {
        "vehicle": vehicle,
        "at_h": at_h,
        "soc": soc,
        "energy_kwh": energy_kwh,
        "point": point,
    }
    frame = pd.DataFrame(values)
    problems.flag(
        (frame.duplicated(["vehicle", "at_h"]) & ~frame.duplicated()).to_numpy() & ~problems.bad,
        lambda row: f"{shown(vehicle[row])} has another reading at that time. Keep one of them",
    )
    readings = rows.usable(values | {"peak_so_far_kw": rows.number("peak_so_far_kw")})
    readings["peak_so_far_kw"] = readings["peak_so_far_kw"].max()
    readings = readings.sort_values("at_h", kind="stable").drop_duplicates("vehicle", keep="last")
    return readings.set_index("vehicle")
