"""A scenario with days added at each end, in which the horizon's series repeat."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.fingerprint import fingerprint
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.scenario.cut_sessions import Cuts, elapsed_shares, optional_sessions
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.loading import as_measured, fleet_on, outages_on, vary, with_fleet
from mosaik_ev.scenario.model import Scenario

INSTANT_HOURS = 1e-9
_MOST_DAYS = 14  # at each end; the generator draws no more before a horizon
_COVERED_SHARE = 0.96  # of the cut sessions; the few longest would add days and change little
_DAYTIME_HOURS = 16
_WITH_SERIES = ("prices", "tariff_price", "guide_price", "fleets", "loads", "feed_in", "units")
_EARLY_LEAVERS_HOURS = 96  # one in sixteen drivers leaves early on four days in a row


def steps_a_day(clock: Clock) -> int:
    return math.ceil(24 / clock.step_hours)


def days_around(scenario: Scenario) -> tuple[int, int]:
    """Return how many days before and after the horizon hold the sessions that it cuts."""
    sessions, cuts = scenario.fleet.sessions, Cuts.of(scenario)
    at_start, at_end = cuts.at_start & cuts.matters, cuts.at_end & cuts.matters
    is_drawn = at_start & (sessions.generated > 0)
    before_h = -sessions.arrival_h[is_drawn].min(initial=0)
    if before_h > 48:  # that may be where the drawn days begin, and the real arrival is earlier
        before_h = max(before_h, _parked_h(scenario, is_drawn))
    before_h = max(before_h, _most_h(-sessions.arrival_h[at_start & ~is_drawn]))
    if optional_sessions(scenario).any():  # a vehicle comes home with what it charged by day
        before_h += _DAYTIME_HOURS
    # A linked vehicle that leaves earlier than declared comes home with less.
    if (cuts.matters & sessions.is_declared & (sessions.keep_kwh > 0)).any():
        before_h += _EARLY_LEAVERS_HOURS
    after_h = _most_h(sessions.departure_h[at_end] - scenario.clock.hours)
    if skipped_h := _skipped_h(scenario, cuts):
        before_h, after_h = before_h + skipped_h, after_h + skipped_h
    before, after = np.ceil(np.array([before_h, after_h]) / 24).clip(1, _MOST_DAYS)
    return int(before), int(after)


def _skipped_h(scenario: Scenario, cuts: Cuts) -> float:
    """Return how long all but a few vehicles go without plugging in for the night.

    It counts for fleets that also park by day, since what they charge then depends on their last
    and their next night at a charger.
    """
    sessions, tables = scenario.fleet.sessions, scenario.source.document["fleet"]
    by_day = np.unique(sessions.fleet[cuts.matters & optional_sessions(scenario)])
    share = min((tables[n]["generate"].get("charge_share", 1) for n in by_day), default=1)
    if share >= 1:
        return 0.0
    return 24 * math.log(1 - _COVERED_SHARE) / math.log(1 - max(share, 0.01))


def _parked_h(scenario: Scenario, at_start: Bools) -> float:
    """Return how long all but a few of the vehicles have been parked, from a longer draw."""
    earlier_h = 24 * _MOST_DAYS // 2
    start = scenario.clock.start - pd.Timedelta(hours=earlier_h)
    days = Clock(start, 86_400, earlier_h // 24 + 1, country=scenario.clock.country)
    sessions = fleet_on(days, scenario).sessions
    is_cut = (sessions.arrival_h < earlier_h) & (sessions.departure_h > earlier_h)
    is_cut &= np.isin(sessions.fleet, scenario.fleet.sessions.fleet[at_start])
    return _most_h(earlier_h - sessions.arrival_h[is_cut])


def _most_h(hours: Floats) -> float:
    return float(np.quantile(np.append(hours, 0), _COVERED_SHARE, method="higher"))


def rows_around(clock: Clock, days_before: int = 1, days_after: int = 1) -> Ints:
    """Return the step of the horizon that each step of the longer scenario repeats.

    The days before repeat the horizon's first day, and the days after its last. Hours that a
    shorter horizon does not cover take its nearest step.
    """
    day = steps_a_day(clock)
    before, after = np.arange(day), np.arange(clock.steps - day, clock.steps)
    before[before >= clock.steps], after[after < 0] = 0, clock.steps - 1
    return np.concatenate([*[before] * days_before, np.arange(clock.steps), *[after] * days_after])


def _series_on(longer: Clock, scenario: Scenario, earlier: int) -> dict[str, Any]:
    """Return the parts of a scenario whose series its inputs also give on a longer horizon.

    A part that a study has changed since it was read is left out.
    """
    try:
        wide = vary(scenario, {"time.start": longer.start.isoformat(), "time.hours": longer.hours})
    except InputError:
        return {}
    inside = wide.with_series_at(slice(earlier, earlier + scenario.clock.steps))
    inside = replace(inside, prices=replace(inside.prices, demand=scenario.prices.demand))
    return {
        name: getattr(wide, name)
        for name in _WITH_SERIES
        if fingerprint(getattr(inside, name), True) == fingerprint(getattr(scenario, name), True)
    }


def _times_the_charging(scenario: Scenario, fleet: Fleet, longer: Clock) -> float:
    """Return how many times the horizon's charging a plan of the longer one can move.

    A peak must weigh as much against that, and the sessions that its own ends cut are settled.
    """
    sessions, (before, upto) = fleet.sessions, elapsed_shares(scenario)
    whole = np.count_nonzero((sessions.arrival_h >= 0) & (sessions.departure_h <= longer.hours))
    inside = max(float((upto - before).sum()), 1e-9)
    return float(np.clip(whole / inside, 1, longer.steps / scenario.clock.steps))


def with_days_around(scenario: Scenario, days_before: int, days_after: int) -> Scenario:
    """Return the longer scenario, with no caps.

    Its series are foreseen, and it has the vehicles' own days. A part of a day cannot be repeated,
    so then it has the series' own days too, where the inputs give them.
    """
    clock = scenario.clock
    earlier, rows = days_before * steps_a_day(clock), rows_around(clock, days_before, days_after)
    return _lengthened(scenario, earlier, rows, reads=not clock.covers_a_day)[0]


def until_left(scenario: Scenario, rows: Bools) -> tuple[Scenario, bool]:
    """Return the scenario with no caps, lengthened until most of these sessions have left.

    Also returns whether its inputs give the later series. Otherwise its last day's repeat.
    """
    whole, clock = scenario.whole, scenario.clock
    after_h = min(_most_h(scenario.fleet.sessions.departure_h[rows] - clock.hours), 24 * _MOST_DAYS)
    steps = whole.clock.steps + math.ceil(after_h / clock.step_hours)
    longer, has_series = _lengthened(whole, 0, rows_after(whole.clock, steps), reads=True)
    if any(outage.steps.stop == whole.clock.steps for outage in whole.outages):
        longer = replace(longer, outages=outages_on(longer.clock, whole))
    return (as_measured(longer, scenario.source) if scenario.resumes else longer), has_series


def rows_after(clock: Clock, steps: int) -> Ints:
    """Return `rows_around` for a horizon that begins as this one does, and has more steps."""
    return rows_around(clock, 0, math.ceil((steps - clock.steps) / steps_a_day(clock)))[:steps]


def _lengthened(scenario: Scenario, earlier: int, rows: Ints, reads: bool) -> tuple[Scenario, bool]:
    """Return the longer scenario, and whether it `reads` its own series from the inputs."""
    clock, demand = scenario.clock, scenario.prices.demand
    longer = replace(clock, start=clock.time_of(-earlier), steps=len(rows))
    series = _series_on(longer, scenario, earlier) if reads else {}
    repeated = replace(scenario.with_series_at(rows), **series)
    fleet = fleet_on(longer, scenario)
    demand = demand.stretched(len(rows), _times_the_charging(scenario, fleet, longer))
    repeated = replace(
        repeated,
        clock=longer,
        prices=replace(repeated.prices, demand=demand),
        outages=tuple(outage.later_by(earlier) for outage in scenario.outages),
        dispatch=scenario.dispatch.model_copy(update={"caps": {}}),
        forecast=Forecast(arrivals=scenario.forecast.arrivals, risk=scenario.forecast.risk),
    )
    return with_fleet(repeated, fleet), bool(series)


def same_sessions(sessions: Sessions, around: Sessions, earlier_h: float) -> Ints:
    """Return each session's row in a horizon that begins earlier, or -1.

    An arrival before the horizon is not compared, since it may precede the days that were drawn.
    """

    def keys(of: Sessions, start_h: float) -> pd.MultiIndex:
        arrival_h = (of.arrival_h - start_h).clip(0).round(6)
        arrival_h[(of.departure_h < start_h + INSTANT_HOURS) & (of.arrival_h < start_h)] = -1
        alike = pd.DataFrame({"fleet": of.fleet, "vehicle": of.vehicle, "arrival_h": arrival_h})
        # A log may have several metered sessions at a time under one name.
        return pd.MultiIndex.from_frame(alike.assign(turn=alike.groupby([*alike]).cumcount()))

    return np.asarray(keys(around, earlier_h).get_indexer(keys(sessions, 0.0)), dtype=np.int64)
