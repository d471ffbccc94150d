"""Local search: move one hand-over at a time, to lower a station's cost at a plan's prices."""

from collections.abc import Iterator

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.vehicles.fleet import Fleet, Swap
from mosaik_ev.optimization.plan import Plan
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.swapping.line import Line

_SWEEPS = 6
_LONGEST_CHAIN = 3
_MOST_EDGES = 12  # step boundaries that are tried for one hand-over
_MOST_WORK = 1_000_000  # sessions times slots at one station


def cheaper_handovers(problem: Problem, plan: Plan, done_h: Floats) -> Floats:
    """Return cheaper hand-over times. Every session keeps time for its energy in `plan`."""
    fleet, done_h = problem.fleet, done_h.copy()
    for swap in fleet.swaps:
        station = _Station(fleet, swap, _price(problem, plan), plan.vehicle_kw)
        if 0 < len(station.rows) * len(station.slot) <= _MOST_WORK:
            done_h[station.rows] = station.search_locally(done_h[station.rows])
    return done_h


def _price(problem: Problem, plan: Plan) -> Floats:
    """Per slot, what a kWh costs."""
    sessions, slots = problem.fleet.sessions, problem.fleet.slots
    if "bill" in problem.dispatch.stages[0]:
        tariffs = np.array([terms.tariff.import_price for terms in problem.fleets])
        return np.asarray(tariffs[sessions.fleet[slots.session], slots.step])
    price = problem.prices.import_price[slots.step]
    if plan.marginal_price is None:
        return price
    marginal = plan.marginal_price[slots.step, sessions.bus[slots.session]]
    return np.where(np.isnan(marginal), price, marginal)


class _Station(Line):
    """Each session's slots are sorted by price."""

    def __init__(self, fleet: Fleet, swap: Swap, price: Floats, power_kw: Floats) -> None:
        super().__init__(fleet, swap, price)
        self._price, self._first = price[self.slot], np.searchsorted(self.place, self.place)
        drawn_kw = np.bincount(self.place, power_kw[self.slot].clip(0), len(self.rows))
        self._need_kwh = drawn_kw * fleet.step_hours
        fastest_kw = np.maximum.reduceat(self.rate_kw, np.unique(self._first))
        self._hours = self._need_kwh / fastest_kw.clip(1e-9)
        self._penalty = 1e3 * (np.abs(self._price).max(initial=0) + 1)

    def search_locally(self, done_h: Floats) -> Floats:
        """Move one hand-over at a time. When that gains nothing, also move those that follow it."""
        movable = np.isposinf(self.fleet.sessions.done_h[self.rows]) & ~np.isneginf(done_h)
        least, takes_along = self._cost(done_h), False
        for sweep in range(_SWEEPS):
            before = least
            for place in np.flatnonzero(movable)[:: 1 if sweep % 2 else -1].tolist():
                behind = movable & (np.arange(len(movable)) > place) & takes_along
                for time_h in self._choices_h(place, done_h):
                    for tried_h in self._moved(done_h, place, time_h, behind):
                        if (cost := self._cost(tried_h)) < least - 1e-9:
                            least, done_h = cost, tried_h
            if least == before and takes_along:
                break
            takes_along = least == before
        return done_h

    def _moved(self, done_h: Floats, place: int, time_h: float, behind: Bools) -> Iterator[Floats]:
        """Yield the times with one changed. Those `behind` that it shifts end at the earliest."""
        moved_h = done_h.copy()
        moved_h[place] = time_h
        if not behind.any():
            yield moved_h
            return
        was_h = self.plugged_h(done_h)
        for _ in range(_LONGEST_CHAIN):
            plugged_h = self.plugged_h(moved_h)
            shifted = np.flatnonzero(behind & (plugged_h != was_h))
            if not len(shifted):
                return
            first, moved_h = shifted[0], moved_h.copy()
            moved_h[first] = max(plugged_h[first], 0) + self._hours[first]
            behind = behind & (np.arange(len(behind)) > first)
            yield moved_h

    def _choices_h(self, place: int, done_h: Floats) -> list[float]:
        """Return the hand-over times to try.

        They are the earliest that delivers the energy, and nearby step boundaries: as they are,
        less the time of a swap, and plus the part of a step that the charging needs.
        """
        own, sessions, session = self.place == place, self.fleet.sessions, self.rows[place]
        now_h = min(done_h[place], sessions.departure_h[session], self.begins_h[own].max())
        edges_h = self.begins_h[own]
        edges_h = edges_h[np.argsort(np.abs(edges_h - now_h), kind="stable")[:_MOST_EDGES]]
        hours = self._hours[place]
        soonest_h = max(self.plugged_h(done_h)[place], 0) + hours
        edges = [edges_h, edges_h - self.swap.hours, edges_h + hours % self.fleet.step_hours]
        choices_h = np.unique(np.r_[np.concatenate(edges), soonest_h])
        return [float(time_h) for time_h in choices_h[choices_h >= soonest_h]]

    def _cost(self, done_h: Floats) -> float:
        most_kwh = self.most_kwh(done_h)
        cheaper_kwh = np.cumsum(most_kwh) - most_kwh
        left_kwh = self._need_kwh[self.place] - (cheaper_kwh - cheaper_kwh[self._first])
        taken_kwh = np.clip(left_kwh, 0, most_kwh)
        missing_kwh = max(self._need_kwh.sum() - taken_kwh.sum() - 1e-6, 0)
        return float(taken_kwh @ self._price + self._penalty * missing_kwh)
