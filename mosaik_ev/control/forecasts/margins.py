"""Margins for drivers who leave early, and for vehicles that may still come.

Both bring forward the time by which a plan must have charged a vehicle. They are learnt from the
sessions seen so far, and `forecast.risk` is the accepted chance that one is too small.
"""

import heapq
from dataclasses import replace
from statistics import NormalDist

import numpy as np
from scipy.sparse import csc_array

from mosaik_ev.control.forecasts.arrivals import RECENT_HOURS
from mosaik_ev.control.forecasts.headroom import Headroom
from mosaik_ev.control.forecasts.record import REMEMBERED_HOURS, Record
from mosaik_ev.control.urgency import laxity_h, served_in_turn, wanted_kw
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.charging import Batteries
from mosaik_ev.devices.vehicles.fleet import Fleet, Swap
from mosaik_ev.devices.vehicles.queue import in_line, is_swapped, turn_h
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.scenario.model import Scenario

_DAY_HOURS = 24.0
_RECENT_REPEATS = 2
_DONE_KWH = 1e-6
_ROUNDING_STEPS = 1e-8


class Margins:
    """`unforeseen` marks the sessions that no plan knows of before they begin."""

    def __init__(self, record: Record, unforeseen: Bools) -> None:
        scenario, self._record = record.scenario.whole, record
        self._sessions = sessions = scenario.fleet.sessions
        self._risk, self._step_hours = scenario.forecast.risk, scenario.clock.step_hours
        self._deviations = -NormalDist().inv_cdf(min(self._risk, 1 - 1e-9))
        self._shares_limits = scenario.dispatch.groups is None
        gain_kwh = (sessions.wanted_kwh - sessions.start_kwh).clip(0)
        self._need_kwh = sessions.plug_kw(gain_kwh, 1.0) * unforeseen

    def earlier(self, local: Scenario, declared: Fleet, step: int) -> Fleet:
        """Return the fleet of a window with the departures to plan for.

        `declared` is that fleet before it was cut to the window, which begins at `step`. No
        departure is moved before the time at which least laxity first would finish the vehicle, so
        the margins cause no shortage.
        """
        fleet, hours = local.fleet, self._step_hours
        sessions = fleet.sessions
        movable = (sessions.arrival_h < hours) & (sessions.number < len(self._sessions))
        movable &= ~is_swapped(fleet) & ~np.isin(sessions.number, list(fleet.driving))
        if self._risk == 1 or not movable.any():
            return fleet
        step += self._record.scenario.steps_before  # as the record counts
        headroom = self._headroom(local, step)
        settings = local.dispatch
        holds_energy = settings.ride_through_hours or "vehicles" in settings.reserve_from
        if headroom.is_broken or local.outages or holds_energy:
            movable &= sessions.max_discharge_kw == 0  # support of the network comes first
        leaving_h = self._before_leaving_h(fleet, step)
        others_h = self._before_others_h(local, headroom, step) + hours / 2  # to the nearest step
        by_h = np.floor(np.minimum(leaving_h, others_h) / hours + 1e-9) * hours
        until_h = sessions.ready_h.clip(max=fleet.steps * hours)
        movable &= (leaving_h < until_h - 1e-9) | (others_h < until_h)
        if not movable.any():
            return fleet

        # A session that the window or the horizon cuts needs all its energy if it ends earlier.
        whole = declared.sessions
        rows = np.argsort(whole.number)
        rows = rows[np.searchsorted(whole.number, sessions.number, sorter=rows)]
        may_leave = sessions.is_declared & (sessions.previous < 0) & (sessions.trip_kwh == 0)
        target_kwh = np.where(may_leave, sessions.wanted_kwh, whole.target_kwh[rows])
        target_kwh = np.where(movable, target_kwh, sessions.target_kwh)
        goal_kwh = np.maximum(target_kwh, sessions.keep_kwh)
        finish_h = _finish_h(fleet, goal_kwh, headroom, movable)
        moved = movable & (np.maximum(by_h, finish_h) < until_h)
        # A vehicle that cannot have its whole margin has no energy to lend.
        is_tight = movable & (finish_h > by_h)
        sessions = replace(
            sessions,
            departure_h=np.where(moved, np.maximum(by_h, finish_h), sessions.departure_h),
            target_kwh=np.where(moved, target_kwh, sessions.target_kwh),
            max_discharge_kw=np.where(is_tight, 0.0, sessions.max_discharge_kw),
        )
        return replace(fleet, sessions=sessions)

    def before_queue_h(self, fleet: Fleet, step: int) -> Floats:
        """Return when each vehicle at a swapping point must have finished, or inf.

        A remembered arrival may come again at its time of day. That matters if it may find no free
        point, and had less time to spare than this vehicle still needs.
        """
        sessions, by_h = fleet.sessions, np.full(len(fleet.sessions), np.inf)
        step += self._record.scenario.steps_before
        need_kwh = sessions.plug_kw(sessions.wanted_kwh - sessions.start_kwh, 1.0)
        need_h = need_kwh / sessions.max_charge_kw.clip(1e-9)
        stays = (sessions.arrival_h < self._step_hours) & np.isposinf(sessions.done_h)
        for swap in fleet.swaps if self._risk < 1 else ():
            own = stays & (sessions.station == swap.station) & (need_kwh > _DONE_KWH)
            again_h, spare_h, was_full = self._queue_seen(swap, step)
            delays = spare_h < need_h[own, None] + swap.hours
            delays &= was_full | (own.sum() >= swap.points)
            by_h[own] = np.where(delays, again_h - swap.hours, np.inf).min(axis=1, initial=np.inf)
        return by_h

    def _queue_seen(self, swap: Swap, step: int) -> tuple[Floats, Floats, Bools]:
        """Replay a station's remembered arrivals at full power.

        Returns, for each, the hours until the queue that it was in would form again, the hours
        that it had to spare, and whether as many were parked as there are points.
        """
        seen, now_h = self._sessions, step * self._step_hours
        is_there = (seen.station == swap.station) & (self._need_kwh > 0)
        line = np.flatnonzero(self._seen(step)[0] & is_there)
        line = line[in_line(seen, line)]
        arrival_h, need_h = seen.arrival_h[line], self._need_kwh[line]
        need_h = need_h / seen.max_charge_kw[line].clip(1e-9)
        left_h = np.where(seen.departure_h <= now_h, seen.departure_h, seen.declared_departure_h)
        free_h, start_h = [-np.inf] * min(swap.points, len(line)), arrival_h.copy()
        for place, row in enumerate(line):
            start_h[place] = max(arrival_h[place], free_h[0])
            frees_h = min(start_h[place] + need_h[place] + swap.hours, left_h[row])
            heapq.heapreplace(free_h, max(free_h[0], frees_h))
        formed_h = np.maximum.accumulate(np.where(start_h == arrival_h, arrival_h, -np.inf))
        ahead_h = (arrival_h - now_h - self._step_hours) % _DAY_HOURS + self._step_hours
        spare_h = left_h[line] - seen.ready_hours[line] - start_h - need_h
        was_full = turn_h(seen, line, swap.points, left_h[line]) > arrival_h
        return ahead_h - (arrival_h - formed_h), spare_h, was_full

    def _before_leaving_h(self, fleet: Fleet, step: int) -> Floats:
        """Return the time before which each driver leaves only with the accepted chance.

        Of n drivers' shares of their declared time, the k-th smallest is undercut by the next with
        a chance of k / (n + 1). With few drivers seen, the share is therefore near 0.
        """
        seen, sessions = self._sessions, fleet.sessions
        declared_h = seen.declared_departure_h - seen.arrival_h
        left = seen.is_declared & (seen.departure_h <= step * self._step_hours) & (declared_h > 0)
        left &= self._record.counts
        shares = np.sort((seen.departure_h - seen.arrival_h)[left] / declared_h[left]).clip(max=1)
        rank = self._risk * (len(shares) + 1)
        share = np.interp(rank, np.arange(len(shares) + 2), np.r_[0.0, shares, 1.0])
        by_h = sessions.arrival_h + share * (sessions.departure_h - sessions.arrival_h)
        return np.where(sessions.is_declared, by_h, np.inf)

    def _before_others_h(self, local: Scenario, headroom: Headroom, step: int) -> Floats:
        """Return the times that leave, before each departure, the energy that newcomers may need.

        That holds for each limit that the vehicle's power counts against, and for its station.
        """
        fleet, hours, seen = local.fleet, self._step_hours, self._sessions
        sessions, edges_h = fleet.sessions, np.arange(fleet.steps + 1) * hours
        by_h = np.full(len(sessions), np.inf)
        ends_inside = (sessions.departure_h <= edges_h[-1]) | (not local.clock.ends_early)
        rows, mean_kwh, variance_kwh2 = self._newcomers(step, fleet.steps)
        stations = np.intersect1d(sessions.station, np.flatnonzero(fleet.station_max_kw < np.inf))

        def use_of(those: Sessions, rows: Ints | slice) -> Floats:
            return np.hstack([headroom.use[those.bus[rows]], those.station[rows, None] == stations])

        use, own_use = use_of(seen, rows), use_of(sessions, slice(None))
        deviation_kwh = np.sqrt(np.cumsum(variance_kwh2 @ use**2, axis=0))
        most_kwh = np.cumsum(mean_kwh @ use, axis=0) + self._deviations * deviation_kwh
        left_kw = np.hstack(
            [headroom.left_kw, np.tile(fleet.station_max_kw[stations], (fleet.steps, 1))]
        )
        for limit, limit_kw in enumerate(left_kw.T):
            own = ends_inside & (own_use[:, limit] > 0)
            possible_kwh = np.r_[0.0, np.cumsum(limit_kw.clip(1e-6)) * hours]
            left_kwh = possible_kwh - most_kwh[:-1, limit].clip(0)
            own_kwh = np.interp(sessions.ready_h[own], edges_h, left_kwh)
            by_h[own] = np.minimum(by_h[own], np.interp(own_kwh, possible_kwh, edges_h))
        return by_h

    def _seen(self, step: int) -> tuple[Bools, Floats]:
        """Return the arrivals that are remembered in a step, and the hours that each stands for."""
        until_h, arrival_h = (step + 1) * self._step_hours, self._sessions.arrival_h
        hours = np.minimum(until_h - self._record.from_h, REMEMBERED_HOURS)
        return self._record.counts & (arrival_h < until_h) & (arrival_h >= until_h - hours), hours

    def _newcomers(self, step: int, steps: int) -> tuple[Ints, csc_array, csc_array]:
        """Return the remembered sessions, and the mean and variance of their repeats' energy.

        Both are the coming steps' edges, and then all that is later, by those sessions.

        Arrivals are a compound Poisson process with the rate seen at that time of day. For a time
        of day that has not been seen, the rate of the last few hours is taken to go on for a while.
        """
        sessions, hours = self._sessions, self._step_hours
        seen, seen_h = self._seen(step)
        rows = np.flatnonzero(seen & (self._need_kwh > 0))
        need_kwh, ago_h = self._need_kwh[rows], (step + 1) * hours - sessions.arrival_h[rows]
        days, seen_h = np.arange(np.ceil(steps * hours / _DAY_HOURS))[:, None], seen_h[rows]
        ahead_h = -ago_h % _DAY_HOURS
        daily_weight = 1 / ((seen_h + ahead_h) // _DAY_HOURS).clip(1)
        recent_h = np.minimum(RECENT_HOURS, seen_h)
        again_h = RECENT_HOURS * np.arange(1, _RECENT_REPEATS + 1)[:, None] - ago_h
        is_recent = (ago_h <= recent_h) & (again_h < _DAY_HOURS - seen_h)
        weight = np.vstack([daily_weight + 0 * days, is_recent * RECENT_HOURS / recent_h])
        # A session's energy counts in the middle of its charging at full power.
        middle_h = need_kwh / sessions.max_charge_kw[rows].clip(1e-9) / 2
        at_h = np.vstack([ahead_h + _DAY_HOURS * days, again_h]) + middle_h
        edge = (at_h / hours + 2).clip(0, steps + 1).astype(np.int64).T.ravel()
        firsts = len(weight) * np.arange(len(rows) + 1)

        def table(values: Floats) -> csc_array:
            return csc_array((values.T.ravel(), edge, firsts), shape=(steps + 2, len(rows)))

        # The second term of the variance is the uncertainty of the rate itself.
        return rows, table(weight * need_kwh), table((weight + weight**2) * need_kwh**2)

    def _headroom(self, local: Scenario, step: int) -> Headroom:
        """Return the limits that the window's vehicles and a day's arrivals could reach."""
        if not self._shares_limits:
            return Headroom.unlimited(local)
        (seen, seen_h), known = self._seen(step), local.fleet.sessions
        daily_kw = self._sessions.max_charge_kw[seen] / (seen_h[seen] / _DAY_HOURS).clip(1)
        buses = np.r_[self._sessions.bus[seen], known.bus]
        rated_kw = np.r_[daily_kw, known.max_charge_kw]
        return Headroom.of(
            local, np.bincount(buses, rated_kw, local.network.bus_count).astype(float)
        )


def _finish_h(fleet: Fleet, goal_kwh: Floats, headroom: Headroom, watched: Bools) -> Floats:
    """Return when least laxity first brings the `watched` sessions to their goals, or inf."""
    sessions, slots, hours = fleet.sessions, fleet.slots, fleet.step_hours
    # What does not depend on the energy is worked out once, since a step has few values.
    of_slot, use = slots.session, headroom.use[sessions.bus]
    left_h, rank = sessions.ready_h[of_slot] - slots.step * hours, -sessions.priority[of_slot]

    def rule(slot: Ints, energy_kwh: Floats) -> Floats:
        session = of_slot[slot]
        spare_h = laxity_h(sessions, session, goal_kwh[session] - energy_kwh, left_h[slot])
        order = np.lexsort((spare_h, rank[slot]))
        asked_kw = wanted_kw(fleet, slot, energy_kwh, goal_kwh)
        shared = use[session], headroom.left_kw[slots.step[slot[0]] if len(slot) else 0]
        return served_in_turn(fleet, slot, asked_kw, order, np.inf, fleet.station_max_kw, shared)

    power_kw, is_done, waits = np.zeros(len(slots)), np.zeros(len(slots), bool), watched.copy()
    for slot, delivery in Batteries(fleet).follow(rule, range(fleet.steps)):
        session, power_kw[slot] = of_slot[slot], delivery.power_kw
        is_done[slot] = done = delivery.after_kwh >= goal_kwh[session] - _DONE_KWH
        waits[session[done]] = False
        if not waits[session].any():
            break
    slot = np.flatnonzero(is_done)
    is_linear = (sessions.min_power_kw == 0) & (sessions.taper_fall_per_kwh == 0)
    # The rest of the last step must not count, or a plan could move charging into it.
    rests = (1 - power_kw[slot] / slots.charge_kw[slot].clip(1e-9)) * slots.share[slot]
    rests *= is_linear[of_slot[slot]] & (power_kw[slot] > 0)
    at_h = (slots.step[slot] + 1 - (rests - _ROUNDING_STEPS).clip(0)) * hours
    finish_h = np.full(len(sessions), np.inf)
    np.minimum.at(finish_h, of_slot[slot], at_h)
    return finish_h
