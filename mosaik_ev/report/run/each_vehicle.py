"""Every vehicle, to be looked up with its sessions, power and state of charge."""

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.report import palette
from mosaik_ev.report.page import Curves, Lookup, Table
from mosaik_ev.report.quantities import CHARGE, POWER
from mosaik_ev.report.run.view import BATTERY_AGEING, VEHICLES, Run, with_values
from mosaik_ev.report.time_plot import CurvesPlot

_MOST_VALUES = 1_000_000  # of power in all curves, which is 10,000 vehicles in 96 steps
_MOST_HELD = 5_000_000  # steps by vehicles, before they are thinned
_MOST_SESSIONS = 40_000
_AMOUNTS = (
    *("discharged_kwh", "stranded_kwh", "waiting_hours", "dimmed_hours", "deferred_kwh", "bill"),
)
_RENAMED = {"energy_kwh": "charged_kwh"}


def vehicle_lookup(run: Run) -> Lookup:
    vehicles = run.vehicles
    fleet = ["fleet"] * (vehicles["fleet"].nunique() > 1)
    columns = ["vehicle", "energy_kwh", "unmet_kwh", *with_values(vehicles, _AMOUNTS), "sessions"]
    ageing = with_values(vehicles, BATTERY_AGEING)
    frame = vehicles[[*columns, *ageing, *fleet]].rename(columns=_RENAMED)
    count = max(int((vehicles["sessions"].cumsum() <= _MOST_SESSIONS).sum()), 1)
    note = "Those with unmet energy come first, then those that wait or are dimmed longest."
    note += f" Sessions are kept for the first {count:,}." * (count < len(vehicles))
    if ageing:
        note += (
            " Capacity loss is that of a new nickel manganese cobalt (NMC) battery "
            "in the horizon, for comparing runs."
        )
    curves, sessions = _curves(run, count), _sessions(run, count)
    return Lookup(VEHICLES, "Look up a vehicle", frame, curves, note, sessions)


def _sessions(run: Run, count: int) -> Table:
    sessions = run.sessions[run.sessions["in_horizon"] & (run.sessions["rank"] < count)]
    sessions = sessions.sort_values("arrival", kind="stable")
    optional = ("soc_arrival", "soc_target", "soc_departure", *_AMOUNTS)
    columns = ["arrival", "departure", "energy_kwh", "unmet_kwh", *with_values(sessions, optional)]
    columns += ["bus"] * (len(run.buses) > 1)
    columns += [key for key in ("station", "reason") if (sessions[key] != "").any()]
    return Table("Its sessions", sessions.set_index("rank")[columns].rename(columns=_RENAMED))


def _curves(run: Run, count: int) -> Curves:
    timeline = run.timeline
    values = len(timeline.firsts) * (1 + timeline.is_thinned)
    most = min(_MOST_VALUES // values, _MOST_HELD // len(run.steps), count)
    power_kw, soc = _by_vehicle(run, max(most, 1))
    plot = run.with_outages(CurvesPlot(timeline, POWER))
    plot.extremes(
        "Power", timeline.lowest(power_kw), timeline.highest(power_kw), palette.VEHICLES, "away"
    )
    plot.layout["yaxis"]["rangemode"] = "tozero"
    note = "Power is the mean of each step, and negative while the vehicle discharges. "
    if not np.isnan(soc).all():
        plot.panel(CHARGE)
        ends = timeline.lowest(100 * soc), timeline.highest(100 * soc)
        plot.extremes("State of charge at the step's end", *ends, palette.LOSSES, "not known")
        plot.layout["yaxis2"] |= {"range": [0, 104], "dtick": 50}
    return plot.curves(note + timeline.note("the lowest and the highest"))


def _by_vehicle(run: Run, count: int) -> tuple[Floats, Floats]:
    """Power and state of charge, as steps by the first vehicles. Both are NaN while it is away."""
    sessions = run.sessions.set_index("session")
    shape = len(run.steps), min(count, len(run.vehicles))
    power_kw, soc = np.zeros(shape), np.full(shape, np.nan)
    # Of two sessions in one step, the later gives the state of charge at its end.
    arrivals = sessions["arrival"].rank(method="first").to_numpy(float)
    ranks, latest = sessions["rank"].to_numpy(float), np.zeros(shape)
    for block in run.results.blocks("schedule"):
        session = sessions.index.get_indexer(block["session"])
        rows = np.flatnonzero((session >= 0) & (ranks[session] < count))
        step = run.timeline.times.get_indexer(pd.DatetimeIndex(block["time"])[rows])
        cell = np.ravel_multi_index((step, ranks[session[rows]].astype(np.int64)), shape)
        arrival = arrivals[session[rows]]
        np.add.at(power_kw.ravel(), cell, block["power_kw"].to_numpy(float)[rows])
        np.maximum.at(latest.ravel(), cell, arrival)
        last = arrival == latest.take(cell)
        soc.put(cell[last], block["soc"].to_numpy(float)[rows[last]])
    return np.where(latest > 0, power_kw, np.nan), soc
