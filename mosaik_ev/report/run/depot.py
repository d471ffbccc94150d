"""Vehicles against time: their trips, their wait for a point, the plug, and charging."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.report import palette
from mosaik_ev.report.page import Block, Chart
from mosaik_ev.report.plots import leading_to, literal
from mosaik_ev.report.quantities import POWER, Quantity, duration, quantity, time_spans
from mosaik_ev.report.run.view import VEHICLES, Run
from mosaik_ev.report.time_plot import TimePlot
from mosaik_ev.report.timeline import Timeline
from mosaik_ev.results.files import joined

_MOST_ROWS = 100
_MOST_ROWS_ELSEWHERE = 30  # a fleet with no station and no timetable is drawn only if it is small
_MOST_HOURS = 7 * 24
_MOST_STEPS = 1440
_ROW_HEIGHT = 17
_LEAST_KW = 1e-3


def depot_chart(run: Run) -> Iterator[Block]:
    is_depot = _has_timetable(run) or len(run.table("stations"))
    if not (is_depot or len(run.vehicles) <= _MOST_ROWS_ELSEWHERE):
        return
    hours = min(_MOST_HOURS, _MOST_STEPS * run.timeline.step_minutes / 60)
    steps = run.close_up(hours)
    timeline = run.timeline.part(steps)
    ranks = pd.Index(run.sessions["rank"].dropna().unique().astype(int))  # in the input's order
    ranks = ranks[ranks < _MOST_ROWS]
    sessions = run.sessions.assign(row=ranks.get_indexer(run.sessions["rank"])).query("row >= 0")
    names = run.vehicles["vehicle"][ranks].tolist()
    plot = TimePlot(timeline, Quantity(""), height=130 + _ROW_HEIGHT * len(names))
    plot.name_rows(names, most=len(names))
    plot.layout["xaxis"] |= {"showgrid": True}
    if not run.steps["outage"].all():
        plot.shade("Outage", run.steps["outage"].iloc[steps])
    power = _power(run, sessions, timeline)
    for name, spans, colour, width, hatched in (
        ("Trip or away", _trips(sessions), palette.LOSSES, 0.16, False),
        ("Waiting for a point", _waiting(run, sessions), palette.RENEWABLES, 0.72, False),
        ("Parked", _parked(run, sessions), palette.RULE, 0.72, False),
        ("At a point", _at_a_point(sessions), palette.AT_A_POINT, 0.72, False),
        ("Charging", _stretches(power, 1), palette.VEHICLES, 0.72, False),
        ("Discharging", _stretches(power, -1), palette.VEHICLES, 0.72, True),
    ):
        shown = _shown(spans, name, names, timeline)
        if len(shown):
            bars = plot.spans(name, shown, colour, width, hatched=hatched)
            bars |= leading_to(VEHICLES, ranks[shown["row"]])
    note = f"The {len(names)} of {len(run.vehicles):,} vehicles that matter most. " * (
        len(names) < len(run.vehicles)
    )
    note += f"The {duration(60 * hours)} around the tightest step or the peak import. " * (
        len(timeline.times) < len(run.steps)
    )
    note += "Charging is known step by step. A point is held until it is free for the next vehicle."
    yield Chart("depot", "Each vehicle over time", plot.figure(), note)


def _has_timetable(run: Run) -> bool:
    return any("trips" in fleet for fleet in run.results.inputs["document"].get("fleet", ()))


def _spans(rows: pd.Series, start: pd.Series, end: pd.Series) -> pd.DataFrame:
    """A time that is NaT lies beyond the horizon."""
    return pd.DataFrame({"row": rows, "start": start, "end": end, "detail": ""})


def _trips(sessions: pd.DataFrame) -> pd.DataFrame:
    """Before, between and after a vehicle's sessions."""
    ordered = sessions.sort_values(["row", "arrival"], kind="stable")
    left = ordered.groupby("row")["departure"].cummax()
    before = _spans(ordered["row"], left.groupby(ordered["row"]).shift(), ordered["arrival"])
    last = ~ordered["row"].duplicated(keep="last")
    after = _spans(ordered["row"], left, left.where(~last))[last]
    return pd.concat([before, after])


def _waited_until(run: Run, sessions: pd.DataFrame) -> pd.Series:
    waited = pd.to_timedelta((sessions["waiting_hours"] * 3600).round(), unit="s")
    return sessions["plugged"].fillna(
        sessions["arrival"].clip(lower=run.timeline.times[0]) + waited
    )


def _waiting(run: Run, sessions: pd.DataFrame) -> pd.DataFrame:
    waits = sessions[sessions["waiting_hours"] > 1e-6]
    spans = _spans(waits["row"], waits["arrival"], _waited_until(run, waits))
    return spans.assign(detail=quantity("waiting_hours").hovers(waits["waiting_hours"]))


def _at_a_point(sessions: pd.DataFrame) -> pd.DataFrame:
    plugged = sessions.dropna(subset="plugged")
    return _spans(plugged["row"], plugged["plugged"], plugged["unplugged"])


def _parked(run: Run, sessions: pd.DataFrame) -> pd.DataFrame:
    """Without a point, and waiting for none."""
    start = sessions["unplugged"].where(sessions["plugged"].notna(), _waited_until(run, sessions))
    return _spans(sessions["row"], start, sessions["departure"]).dropna(subset="start")


def _power(run: Run, sessions: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    """The schedule's rows, each with the part of its step that the vehicle spent at a point."""
    step = pd.Timedelta(minutes=timeline.step_minutes)
    parts = [
        block[block["session"].isin(sessions["session"]) & block["time"].isin(timeline.times)]
        for block in run.results.blocks("schedule")
    ]
    own = sessions[["session", "row", "plugged", "unplugged", "departure"]]
    rows = joined(parts).merge(own, on="session").sort_values(["session", "time"])
    end = rows["time"] + step
    for limit in (rows["unplugged"], rows["departure"]):
        end = end.mask(limit < end, limit)
    return rows.assign(
        step=(rows["time"] - timeline.times[0]) // step,
        start=rows["time"].mask(rows["plugged"] > rows["time"], rows["plugged"]),
        end=end,
        energy_kwh=rows["power_kw"] * timeline.step_minutes / 60,
    )


def _stretches(power: pd.DataFrame, sign: int) -> pd.DataFrame:
    """Steps in a row in which a session's power has this sign."""
    rows = power[sign * power["power_kw"] >= _LEAST_KW]
    stretch = ((rows["session"].diff() != 0) | (rows["step"].diff() != 1)).cumsum()
    groups = rows.assign(power_kw=sign * rows["power_kw"]).groupby(stretch)
    spans = groups.agg({"row": "first", "start": "first", "end": "last"})
    energies = quantity("energy_kwh").hovers(sign * groups["energy_kwh"].sum())
    return spans.assign(detail=energies + ", at up to " + POWER.hovers(groups["power_kw"].max()))


def _shown(spans: pd.DataFrame, state: str, names: list[str], timeline: Timeline) -> pd.DataFrame:
    """The part of each span that is in the chart, with a hover that gives the whole of it."""
    first, last = timeline.edges[0], timeline.edges[-1]
    start, end = spans["start"].fillna(first), spans["end"].fillna(last)
    cut = spans.assign(start=start.clip(first, last), end=end.clip(first, last))
    inside = np.asarray(cut["end"] > cut["start"])
    times = time_spans(*(pd.DatetimeIndex(spans[key][inside]) for key in ("start", "end")))
    hovers = [
        "<br>".join(filter(None, (literal(names[row], 80), state, when, detail)))
        for row, when, detail in zip(
            spans["row"][inside], times, spans["detail"][inside], strict=True
        )
    ]
    return cut[inside].assign(hover=hovers)
