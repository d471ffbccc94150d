"""The vehicles that a controller without foresight knows of, or expects."""

from dataclasses import fields, replace

import numpy as np

from mosaik_ev.control.following import planned_kwh
from mosaik_ev.control.forecasts.deadlines import as_declared, in_turn
from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Sessions
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.scenario.fleets.assembly import queued_h
from mosaik_ev.scenario.model import Scenario

RECENT_HOURS = 3.0
_DAY_HOURS = 24.0
_TRUST_DOUBLES_HOURS = 6.0
_LEAST_TRUST = 0.1
_SHORT_KWH = 0.01
_INSTANT_HOURS = 1e-9


class Arrivals:
    """Call `notice` in every step. Stays that are only expected have numbers above the real."""

    def __init__(self, scenario: Scenario) -> None:
        self._declared, self._stations = as_declared(scenario.fleet), scenario.stations
        self._expects = scenario.forecast.arrivals
        self._arrived_kwh = np.full(len(scenario.fleet.sessions), np.nan)
        self._trust = 1.0  # the share of the expected vehicles' needs that is planned for
        clock = scenario.clock
        local = clock.times.tz_localize(None)
        elapsed_h = np.arange(clock.steps) * clock.step_hours
        self._clocks_ahead_h = np.asarray((local - local[0]).total_seconds()) / 3600 - elapsed_h

    def notice(self, now: StepContext) -> None:
        new = now.session[np.isnan(self._arrived_kwh[now.session])]
        self._arrived_kwh[new] = now.state.vehicle_kwh[new]
        self._trust = min(
            self._trust * 2 ** (self._declared.step_hours / _TRUST_DOUBLES_HOURS), 1.0
        )

    def tempered(self, fleet: Fleet) -> Fleet:
        """Scale what the expected vehicles need down to what has lately fitted."""
        sessions = fleet.sessions
        expected = sessions.number >= len(self._arrived_kwh)
        if self._trust == 1 or not expected.any():
            return fleet
        share = self._trust if self._trust >= _LEAST_TRUST else 0.0
        target_kwh = sessions.start_kwh + share * (sessions.target_kwh - sessions.start_kwh)
        sessions = replace(sessions, target_kwh=np.where(expected, target_kwh, sessions.target_kwh))
        return replace(fleet, sessions=sessions)

    def expects_less_after(self, plan: Plan) -> bool:
        """Halve the trust if the plan had to share out a shortage with expected vehicles."""
        sessions, slots = plan.fleet.sessions, plan.fleet.slots
        expected = np.flatnonzero((sessions.number >= len(self._arrived_kwh)) & (slots.count > 0))
        if not len(expected) or self._trust < _LEAST_TRUST:
            return False
        ends_kwh = planned_kwh(plan)[slots.last[expected]]
        if not (plan.given_up and (ends_kwh < sessions.target_kwh[expected] - _SHORT_KWH).any()):
            return False
        self._trust /= 2
        return True

    def fleet(self, now: StepContext, steps: range) -> Fleet:
        """On the clock of the whole run, with each stay as its driver declared it."""
        whole, hours = self._declared.sessions, self._declared.step_hours
        from_h, until_h = now.step * hours, (now.step + 1) * hours
        rows = np.union1d(now.session, self._timetabled(now, steps))
        sessions, here = whole.select(rows), np.isin(rows, now.session)
        overdue = sessions.departure_h <= from_h + _INSTANT_HOURS
        begins = np.where(here, now.state.vehicle_kwh[rows], sessions.start_kwh)
        gone = ~here & (sessions.arrival_h < from_h)
        departure_h = np.where(here & overdue, until_h, sessions.departure_h)
        departure_h[gone] = departure_h[gone].clip(max=from_h)
        sessions = in_turn(replace(sessions, departure_h=departure_h, start_kwh=begins))
        if self._expects == "recent":
            sessions = _joined(sessions, self._like_the_recent(until_h, steps.stop * hours))
        # When a queue moves on depends on real departures, so that is estimated too.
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
        """The stays that a timetable promises, and those before them, which hold their energy."""
        whole, hours = self._declared.sessions, self._declared.step_hours
        if self._expects != "timetable":
            return now.session
        # One that is on the road as the horizon begins has no earlier stay in it.
        linked = _is_linked(whole)
        coming = (whole.arrival_h >= now.step * hours) & (whole.arrival_h < steps.stop * hours)
        rows = np.flatnonzero(linked & coming)
        previous = whole.previous[rows]
        return np.union1d(rows, previous[previous >= 0])

    def _a_day_later_h(self, time_h: Floats) -> Floats:
        """When the local clock shows these times again, which is 23 to 25 hours later."""
        step = np.array([time_h, time_h + _DAY_HOURS]) // self._declared.step_hours
        before_h, after_h = self._clocks_ahead_h.take(step.astype(np.int64), mode="clip")
        return np.asarray(time_h + _DAY_HOURS - np.round(after_h - before_h, 6))

    def _like_the_recent(self, from_h: float, until_h: float) -> Sessions:
        """Yesterday's arrivals again. On the first day, those of the last few hours again."""
        whole = self._declared.sessions
        seen = np.flatnonzero(~np.isnan(self._arrived_kwh) & (whole.arrival_h > 0))
        arrival_h = whole.arrival_h[seen]
        lately = (arrival_h >= from_h - RECENT_HOURS) & (arrival_h + RECENT_HOURS < _DAY_HOURS)
        yesterday = self._a_day_later_h(arrival_h) >= from_h
        rows = np.r_[seen[lately], seen[yesterday]]
        daily = np.arange(len(rows)) >= lately.sum()
        arrival_h, departure_h = whole.arrival_h[rows], whole.departure_h[rows]
        arrival_h = np.where(daily, self._a_day_later_h(arrival_h), arrival_h + RECENT_HOURS)
        departure_h = np.where(daily, self._a_day_later_h(departure_h), departure_h)
        kept = np.flatnonzero((arrival_h < until_h) & (arrival_h < departure_h))
        sessions, start_kwh = whole.select(rows[kept]), self._arrived_kwh[rows[kept]]
        arrival_h, departure_h = arrival_h[kept], departure_h[kept]
        # Each asks for what its model did, as far as the horizon and its charger allow.
        inside_h = (
            departure_h.clip(max=self._declared.steps * self._declared.step_hours) - arrival_h
        )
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
            max_discharge_kw=np.zeros(len(kept)),  # nothing may rely on one that might not come
        )


def _is_linked(sessions: Sessions) -> Bools:
    """Which stays share their battery with another, or have a trip after them."""
    linked: Bools = (sessions.previous >= 0) | (sessions.trip_kwh > 0)
    linked[sessions.previous[sessions.previous >= 0]] = True
    return linked


def _joined(real: Sessions, expected: Sessions) -> Sessions:
    """Unlike `Sessions.join`, this keeps their numbers. The expected stays have no links."""
    names = [column.name for column in fields(Sessions)]
    return Sessions(**{n: np.concatenate([getattr(real, n), getattr(expected, n)]) for n in names})
