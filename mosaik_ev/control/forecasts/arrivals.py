"""The vehicles that a controller without foresight knows of, or expects."""

from dataclasses import fields, replace

import numpy as np

from mosaik_ev.control.following import planned_kwh
from mosaik_ev.control.forecasts.deadlines import as_declared, in_turn
from mosaik_ev.control.step_context import Situation
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet, Stays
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
        self._arrived_kwh = np.full(len(scenario.fleet.stays), np.nan)
        self._trust = 1.0  # the share of the expected vehicles' needs that is planned for
        clock = scenario.clock
        local = clock.times.tz_localize(None)
        elapsed_h = np.arange(clock.steps) * clock.step_hours
        self._clocks_ahead_h = np.asarray((local - local[0]).total_seconds()) / 3600 - elapsed_h

    def notice(self, now: Situation) -> None:
        new = now.stay[np.isnan(self._arrived_kwh[now.stay])]
        self._arrived_kwh[new] = now.state.vehicle_kwh[new]
        self._trust = min(
            self._trust * 2 ** (self._declared.step_hours / _TRUST_DOUBLES_HOURS), 1.0
        )

    def tempered(self, fleet: Fleet) -> Fleet:
        """Scale what the expected vehicles need down to what has lately fitted."""
        stays = fleet.stays
        expected = stays.number >= len(self._arrived_kwh)
        if self._trust == 1 or not expected.any():
            return fleet
        share = self._trust if self._trust >= _LEAST_TRUST else 0.0
        target_kwh = stays.start_kwh + share * (stays.target_kwh - stays.start_kwh)
        stays = replace(stays, target_kwh=np.where(expected, target_kwh, stays.target_kwh))
        return replace(fleet, stays=stays)

    def expects_less_after(self, plan: Plan) -> bool:
        """Halve the trust if the plan had to share out a shortage with expected vehicles."""
        stays, slots = plan.fleet.stays, plan.fleet.slots
        expected = np.flatnonzero((stays.number >= len(self._arrived_kwh)) & (slots.count > 0))
        if not len(expected) or self._trust < _LEAST_TRUST:
            return False
        ends_kwh = planned_kwh(plan)[slots.last[expected]]
        if not (plan.given_up and (ends_kwh < stays.target_kwh[expected] - _SHORT_KWH).any()):
            return False
        self._trust /= 2
        return True

    def fleet(self, now: Situation, steps: range) -> Fleet:
        """On the clock of the whole run, with each stay as its driver declared it."""
        whole, hours = self._declared.stays, self._declared.step_hours
        from_h, until_h = now.step * hours, (now.step + 1) * hours
        rows = np.union1d(now.stay, self._timetabled(now, steps))
        stays, here = whole.select(rows), np.isin(rows, now.stay)
        overdue = stays.departure_h <= from_h + _INSTANT_HOURS
        begins = np.where(here, now.state.vehicle_kwh[rows], stays.start_kwh)
        gone = ~here & (stays.arrival_h < from_h)
        departure_h = np.where(here & overdue, until_h, stays.departure_h)
        departure_h[gone] = departure_h[gone].clip(max=from_h)
        stays = in_turn(replace(stays, departure_h=departure_h, start_kwh=begins))
        if self._expects == "recent":
            stays = _joined(stays, self._like_the_recent(until_h, steps.stop * hours))
        # When a queue moves on depends on real departures, so that is estimated too.
        waiting = stays.plugged_h >= until_h - _INSTANT_HOURS
        queueing = waiting & (stays.station >= 0)
        if queueing.any() and len(present := np.flatnonzero(stays.departure_h > from_h)):
            plugged_h = stays.plugged_h.copy()
            plugged_h[present] = queued_h(stays.select(present), self._stations).clip(until_h)
            stays = replace(stays, plugged_h=np.where(queueing, plugged_h, stays.plugged_h))
        return replace(self._declared, stays=stays)

    def _timetabled(self, now: Situation, steps: range) -> Ints:
        """The stays that a timetable promises, and those before them, which hold their energy."""
        whole, hours = self._declared.stays, self._declared.step_hours
        if self._expects != "timetable":
            return now.stay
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

    def _like_the_recent(self, from_h: float, until_h: float) -> Stays:
        """Yesterday's arrivals again. On the first day, those of the last few hours again."""
        whole = self._declared.stays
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
        stays, start_kwh = whole.select(rows[kept]), self._arrived_kwh[rows[kept]]
        arrival_h, departure_h = arrival_h[kept], departure_h[kept]
        # Each asks for what its model did, as far as the horizon and its charger allow.
        inside_h = (
            departure_h.clip(max=self._declared.steps * self._declared.step_hours) - arrival_h
        )
        need_kwh = (stays.target_kwh - start_kwh).clip(0)
        share = np.where(daily[kept], inside_h / (departure_h - arrival_h), 1.0)
        most_kwh = stays.stored_kwh(stays.max_charge_kw, inside_h)
        return replace(
            stays,
            number=len(whole) * (1 + daily[kept]) + stays.number,
            previous=np.full(len(kept), -1),
            arrival_h=arrival_h,
            plugged_h=arrival_h,
            departure_h=departure_h,
            declared_departure_h=departure_h,
            start_kwh=start_kwh,
            min_kwh=stays.min_kwh.clip(max=start_kwh),
            target_kwh=start_kwh + np.minimum(need_kwh * share, most_kwh),
            keep_kwh=np.zeros(len(kept)),
            trip_kwh=np.zeros(len(kept)),
            max_discharge_kw=np.zeros(len(kept)),  # nothing may rely on one that might not come
        )


def _is_linked(stays: Stays) -> Bools:
    """Which stays share their battery with another, or have a trip after them."""
    linked: Bools = (stays.previous >= 0) | (stays.trip_kwh > 0)
    linked[stays.previous[stays.previous >= 0]] = True
    return linked


def _joined(real: Stays, expected: Stays) -> Stays:
    """Unlike `Stays.join`, this keeps their numbers. The expected stays have no links."""
    names = [column.name for column in fields(Stays)]
    return Stays(**{n: np.concatenate([getattr(real, n), getattr(expected, n)]) for n in names})
