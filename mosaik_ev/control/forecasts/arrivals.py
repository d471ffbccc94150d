"""The vehicles that a controller without foresight knows of, or expects."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_ev.control.following import planned_kwh
from mosaik_ev.control.forecasts.deadlines import as_declared, in_turn
from mosaik_ev.control.forecasts.record import Record
from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import concatenated
from mosaik_ev.devices.vehicles.fleet import Fleet, step_spans
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.scenario.fleets.assembly import queued_h
from mosaik_ev.scenario.model import Scenario

RECENT_HOURS = 3.0
_DAY_HOURS = 24.0
_SHARE_DOUBLES_HOURS = 6.0
_LEAST_SHARE = 0.1
_SHORT_KWH = 0.01
_INSTANT_HOURS = 1e-9


def on_timetable(scenario: Scenario) -> Bools:
    """Return which sessions are known from the start."""
    sessions, forecast = scenario.fleet.sessions, scenario.forecast
    is_given = sessions.is_timetabled & (forecast.arrivals != "none")
    return is_given | (_is_linked(sessions) & (forecast.arrivals == "timetable"))


class Arrivals:
    """The known and the expected charging sessions. Call `notice` in every step.

    Sessions that are only expected have higher numbers than all real ones.
    """

    def __init__(self, record: Record) -> None:
        rest, scenario, self._record = record.scenario, record.scenario.whole, record
        sessions, clock = scenario.fleet.sessions, scenario.clock
        self._declared, self._stations = as_declared(rest.fleet), scenario.stations
        # Guesses repeat the sessions as they began, so these are not cut at a measured start.
        self._history = as_declared(scenario.fleet) if rest.resumes else self._declared
        self._before_h = rest.steps_before * clock.step_hours
        self._expects = scenario.forecast.arrivals
        returns = (record.before >= 0) | (record.is_earlier & _is_linked(sessions))
        self._is_timetabled = on_timetable(scenario) | (returns & (self._expects == "timetable"))
        self._is_return = returns & (self._expects != "none")
        self.unforeseen = ~(self._is_timetabled | self._is_return) & record.counts
        first, count = step_spans(
            sessions.arrival_h, sessions.departure_h, clock.steps, clock.step_hours
        )
        has_begun = record.is_earlier | ((count > 0) & (first < rest.steps_before))
        self._arrived_kwh = np.where(has_begun, sessions.start_kwh, np.nan)
        self._last_kw = np.full(len(sessions), np.nan)  # each session's power in the step before
        self._last_step = np.zeros(0, dtype=np.int64), np.zeros(0)  # its sessions and energies
        self.has_news = False  # a session has just begun that was at best a guess before
        self._expected_share = 1.0  # the share of the expected vehicles' energy that plans include
        local = clock.times.tz_localize(None)
        elapsed_h = np.arange(clock.steps) * clock.step_hours
        self._clocks_ahead_h = np.asarray((local - local[0]).total_seconds()) / 3600 - elapsed_h

    def notice(self, now: StepContext) -> None:
        new = now.session[np.isnan(self._arrived_kwh[now.session])]
        self._arrived_kwh[new] = now.state.vehicle_kwh[new]
        self.has_news = not self._is_timetabled[new].all()
        fleet, (session, began_kwh) = self._declared, self._last_step
        gain_kwh = now.state.vehicle_kwh[session] - began_kwh
        self._last_kw[session] = fleet.sessions.plug_kw(gain_kwh, fleet.step_hours, session)
        drain_kwh = now.batteries.fleet.slots.drain_kwh[now.slot]
        self._last_step = now.session, now.state.vehicle_kwh[now.session] - drain_kwh
        self._expected_share = min(
            self._expected_share * 2 ** (self._declared.step_hours / _SHARE_DOUBLES_HOURS), 1.0
        )

    def scaled_down(self, fleet: Fleet) -> Fleet:
        """Scale the expected vehicles' required energy to what recent plans could meet."""
        sessions = fleet.sessions
        expected = sessions.number >= len(self._arrived_kwh)
        if self._expected_share == 1 or not expected.any():
            return fleet
        share = self._expected_share if self._expected_share >= _LEAST_SHARE else 0.0
        target_kwh = sessions.start_kwh + share * (sessions.target_kwh - sessions.start_kwh)
        sessions = replace(sessions, target_kwh=np.where(expected, target_kwh, sessions.target_kwh))
        return replace(fleet, sessions=sessions)

    def expects_less_after(self, plan: Plan) -> bool:
        """Halve that share, and return True, if the plan leaves an expected vehicle short."""
        sessions, slots = plan.fleet.sessions, plan.fleet.slots
        expected = np.flatnonzero((sessions.number >= len(self._arrived_kwh)) & (slots.count > 0))
        if not len(expected) or self._expected_share < _LEAST_SHARE:
            return False
        ends_kwh = planned_kwh(plan)[slots.last[expected]]
        if not (plan.given_up and (ends_kwh < sessions.target_kwh[expected] - _SHORT_KWH).any()):
            return False
        self._expected_share /= 2
        return True

    def fleet(self, now: StepContext, steps: range) -> Fleet:
        """Return the known and expected sessions as declared, with times from the run's start."""
        whole, hours = self._declared.sessions, self._declared.step_hours
        from_h, until_h = now.step * hours, (now.step + 1) * hours
        rows = np.union1d(now.session, self._timetabled(now, steps))
        sessions, here = whole.select(rows), np.isin(rows, now.session)
        is_guessed = ~self._is_timetabled[rows] & np.isnan(self._arrived_kwh[rows])
        if is_guessed.any():
            sessions = self._as_the_day_before(sessions, is_guessed)
        overdue = sessions.departure_h <= from_h + _INSTANT_HOURS
        begins = np.where(here, now.state.vehicle_kwh[rows], sessions.start_kwh)
        gone = ~here & (sessions.arrival_h < from_h)
        departure_h = np.where(here & overdue, until_h, sessions.departure_h)
        departure_h[gone] = departure_h[gone].clip(max=from_h)
        sessions = in_turn(replace(sessions, departure_h=departure_h, start_kwh=begins))
        sessions = replace(sessions, before_kw=self._last_kw[rows])
        if self._expects == "recent":
            # Unlike `Sessions.join`, this keeps their numbers. Expected sessions have no links.
            before_h = self._before_h
            expected = self._like_the_recent(before_h + until_h, before_h + steps.stop * hours)
            sessions = concatenated([sessions, expected.earlier_by(before_h)])
        # The waiting time in a queue depends on the real departures, so it is estimated too.
        waiting = sessions.plugged_h >= until_h - _INSTANT_HOURS
        queueing = waiting & (sessions.station >= 0)
        if queueing.any() and len(present := np.flatnonzero(sessions.departure_h > from_h)):
            plugged_h = sessions.plugged_h.copy()
            plugged_h[present] = queued_h(sessions.select(present), self._stations).clip(until_h)
            sessions = replace(
                sessions, plugged_h=np.where(queueing, plugged_h, sessions.plugged_h)
            )
        return replace(self._declared, sessions=sessions)

    def _timetabled(self, now: StepContext, steps: range) -> Ints:
        """Return the sessions that are due, and their predecessors, which give the initial energy.

        Without a timetable, only the return from the trip after a session that has begun is known.
        """
        whole, hours = self._declared.sessions, self._declared.step_hours
        is_declared = self._is_return & ~np.isnan(self._arrived_kwh[self._record.before])
        coming = (whole.arrival_h >= now.step * hours) & (whole.arrival_h < steps.stop * hours)
        rows = np.flatnonzero((self._is_timetabled | is_declared) & coming)
        previous = whole.previous[rows]
        return np.union1d(rows, previous[previous >= 0])

    def _as_the_day_before(self, sessions: Sessions, rows: Bools) -> Sessions:
        """Assume that vehicles which return make the same trip again, at the same time of day."""
        whole, number = self._history.sessions, sessions.number[rows]
        before, end_h = (
            self._record.before[number],
            self._declared.steps * self._declared.step_hours,
        )
        left_h = np.minimum(whole.departure_h[before] - self._before_h, sessions.arrival_h[rows])
        days = (sessions.arrival_h[rows] - left_h) // _DAY_HOURS + 1
        departure_h = left_h + days * _DAY_HOURS
        is_last = departure_h >= end_h
        first_kwh = (whole.start_kwh + whole.approach_kwh)[whole.battery[number]]
        assumed = {
            "departure_h": departure_h,
            "declared_departure_h": departure_h,
            "target_kwh": np.where(is_last, sessions.min_kwh[rows], whole.target_kwh[before]),
            "wanted_kwh": whole.wanted_kwh[before],
            "enough_kwh": whole.enough_kwh[before],
            "trip_kwh": whole.trip_kwh[before] * ~is_last,
            "keep_kwh": first_kwh.clip(max=whole.wanted_kwh[before]) * is_last,
        }
        columns: dict[str, Any] = {name: getattr(sessions, name).copy() for name in assumed}
        for name, values in assumed.items():
            columns[name][rows] = values
        return replace(sessions, **columns)

    def _a_day_later_h(self, time_h: Floats) -> Floats:
        """Return when the local clock next shows these times, which is 23 to 25 hours later."""
        step = np.array([time_h, time_h + _DAY_HOURS]) // self._declared.step_hours
        before_h, after_h = self._clocks_ahead_h.take(step.astype(np.int64), mode="clip")
        return np.asarray(time_h + _DAY_HOURS - np.round(after_h - before_h, 6))

    def _like_the_recent(self, from_h: float, until_h: float) -> Sessions:
        """Repeat yesterday's arrivals. Without a yesterday, repeat those of the last few hours.

        All times count from the start of the whole scenario.
        """
        whole, has_yesterday = self._history.sessions, self._record.is_drawn
        is_seen = ~np.isnan(self._arrived_kwh) & ((whole.arrival_h > 0) | has_yesterday)
        seen = np.flatnonzero(is_seen & self.unforeseen)
        arrival_h = whole.arrival_h[seen]
        lately = (arrival_h >= from_h - RECENT_HOURS) & (arrival_h + RECENT_HOURS < _DAY_HOURS)
        lately &= ~has_yesterday[seen]
        yesterday = self._a_day_later_h(arrival_h) >= from_h
        rows = np.r_[seen[lately], seen[yesterday]]
        daily = np.arange(len(rows)) >= lately.sum()
        arrival_h, departure_h = whole.arrival_h[rows], whole.departure_h[rows]
        arrival_h = np.where(daily, self._a_day_later_h(arrival_h), arrival_h + RECENT_HOURS)
        departure_h = np.where(daily, self._a_day_later_h(departure_h), departure_h)
        kept = np.flatnonzero((arrival_h < until_h) & (arrival_h < departure_h))
        sessions, start_kwh = whole.select(rows[kept]), self._arrived_kwh[rows[kept]]
        arrival_h, departure_h = arrival_h[kept], departure_h[kept]
        # Each needs as much as the session that it repeats, as far as its time and charger allow.
        inside_h = departure_h.clip(max=self._history.steps * self._history.step_hours) - arrival_h
        need_kwh = (sessions.target_kwh - start_kwh).clip(0)
        share = np.where(daily[kept], inside_h / (departure_h - arrival_h), 1.0)
        most_kwh = sessions.stored_kwh(sessions.max_charge_kw, inside_h)
        return replace(
            sessions,
            number=len(whole) * (1 + daily[kept]) + sessions.number,
            previous=np.full(len(kept), -1),
            arrival_h=arrival_h,
            plugged_h=arrival_h,
            departure_h=departure_h,
            declared_departure_h=departure_h,
            start_kwh=start_kwh,
            min_kwh=sessions.min_kwh.clip(max=start_kwh),
            target_kwh=start_kwh + np.minimum(need_kwh * share, most_kwh),
            keep_kwh=np.zeros(len(kept)),
            trip_kwh=np.zeros(len(kept)),
            max_discharge_kw=np.zeros(len(kept)),  # the vehicle might not come
        )


def _is_linked(sessions: Sessions) -> Bools:
    """Return which sessions share their battery with another, or are followed by a trip."""
    linked: Bools = (sessions.previous >= 0) | (sessions.trip_kwh > 0)
    linked[sessions.previous[sessions.previous >= 0]] = True
    return linked
