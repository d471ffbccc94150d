"""Turns the mix of plans into one plan that every charger can deliver, within all limits.

A mix can ask a charger for less than its minimum power, and its net power can differ from the
model's where it mixes charging with discharging. So the batteries are rounded one after another,
each making up for the error so far. Then the pools are fixed, and the model plans the rest again.
Where it cannot, the duals give a row that the next rounding must keep (a feasibility cut).
"""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.model.mode_rules import UNUSABLE, ModeRules
from mosaik_ev.optimization.model.whole_plans import SAME, Terms
from mosaik_ev.optimization.pools.batteries import TARGET, Schedule
from mosaik_ev.optimization.pools.cheapest import OPEN
from mosaik_ev.optimization.pools.columns import Columns
from mosaik_ev.optimization.pools.whole import Rows, Tracking, round_plans

_PENALTY = 0.05  # of the mean price, for an error of one charger's power
_MARGIN_KW = 0.02  # for the curvature of what a row stands for
_NEGLIGIBLE = 1e-2  # of a row's steepest slope


class Rounded:
    """The batteries' plans on their way from a mix to a deliverable plan."""

    def __init__(self, columns: Columns, point: Floats, prices: Floats) -> None:
        """`prices` are those of the links at `point`."""
        self._pools, self._batteries = pools, batteries = columns.pools, columns.pools.batteries
        mixed, slots = columns.mixed(point), batteries.slots
        self._start_kwh, self.power_kw = mixed.start_kwh, batteries.power_kw(mixed.gain_kwh)
        first, end = batteries.chains.edges[:-1], batteries.chains.edges[1:] - 1
        floors_kw = np.maximum(slots.least_charge_kw, slots.least_discharge_kw)
        self._has_floor: Bools = np.maximum.reduceat(floors_kw, first) > 0

        # No battery needs more than the mix gives it. One that the mix leaves short may lose more.
        after_kwh = batteries.after_kwh(mixed)
        levels_kwh = np.minimum(batteries.levels_kwh, after_kwh)
        required_kwh = np.maximum(batteries.floor_kwh, levels_kwh.max(axis=0))
        is_met = batteries.levels_kwh < after_kwh + SAME
        self._is_short = self._has_floor & np.logical_or.reduceat(~is_met.all(axis=0), first)
        self._least_kwh = np.maximum(batteries.floor_kwh, (levels_kwh * is_met).max(axis=0))
        back_kwh = (mixed.start_kwh + slots.trip_kwh[end]) * (batteries.chains.ending != OPEN)
        for energy_kwh in (required_kwh, self._least_kwh):
            energy_kwh[end] = np.maximum(energy_kwh[end], back_kwh)
        offers = columns.responses.offers(prices)
        # Of two states with nearly the same energy the cheaper is kept, so energy needs its value.
        in_kw = self.power_kw.clip(0) + SAME
        paid, gained_kwh = (
            np.add.reduceat(x * in_kw, first) for x in (offers.buy, slots.gain_kwh_per_kw)
        )
        worth = (paid / gained_kwh)[batteries.battery]
        self._terms = Terms(
            offers.buy - worth * slots.gain_kwh_per_kw,
            worth * slots.drop_kwh_per_kw - offers.sell,
            worth * np.isin(np.arange(len(worth)), end),
            required_kwh - SAME / 10,
        )
        penalty = _PENALTY * max(np.abs(offers.buy).mean(), 1e-3) / batteries.rated_kw
        error_kw = np.zeros(pools.problem.clock.steps)
        self._tracking = Tracking(batteries.step, pools.pool, penalty, offers.square, error_kw)
        self._step = np.zeros(0, dtype=np.int64)
        self._slopes, self._headroom = np.zeros((0, len(pools.sessions))), np.zeros(0)
        self._round(np.flatnonzero(self._has_floor))

    @property
    def schedule(self) -> Schedule:
        return Schedule(self._batteries.gain_kwh(self.power_kw), self._start_kwh)

    @property
    def is_deliverable(self) -> bool:
        """Whether every charger can do what its plan asks, which a failed rounding leaves open."""
        batteries, schedule = self._batteries, self.schedule
        if not self._has_floor.any():
            return True
        before_kwh = batteries.after_kwh(schedule) - schedule.gain_kwh
        rules = ModeRules(self._pools.whole.fleet)
        return UNUSABLE not in rules.mode_of(batteries.slot, before_kwh, self.power_kw)

    def repair(self, price: Floats, excess_kw: Floats) -> bool:
        """Move power until the given excess is gone. Returns whether any plan has changed.

        Both arrays are per cell. `excess_kw` is the power that the model could not take, and
        `price` is the rise of its total with each cell's power.
        """
        pools = self._pools
        slots, steps = pools.problem.fleet.slots, pools.problem.clock.steps
        step, pool = slots.step[pools.cells], slots.session[pools.cells] - pools.sessions[0]
        slopes = np.zeros((steps, len(pools.sessions)))
        slopes[step, pool] = price * (np.abs(price) > _NEGLIGIBLE)
        total_kw = np.bincount(step, excess_kw, steps).astype(float)
        broken = np.flatnonzero(total_kw > SAME)
        self._add_rows(broken, slopes[broken], -total_kw[broken] - _MARGIN_KW)
        before_kw = self.power_kw.copy()
        if self._is_short.any():
            self._trim()
        self._move()
        return bool(np.abs(self.power_kw - before_kw).max() > SAME)

    def _add_rows(self, step: Ints, slopes: Floats, headroom: Floats) -> Bools:
        """Add rows in the order of their steps. Returns which of all rows are the new ones."""
        order = np.argsort(np.r_[self._step, step], kind="stable")
        self._step = np.r_[self._step, step][order]
        self._slopes = np.vstack([self._slopes, slopes])[order]
        self._headroom = np.r_[self._headroom, headroom][order]
        return order >= len(order) - len(step)

    def _trim(self) -> None:
        """Take each row's excess from those who are short anyway, and least so.

        The steps in which they could charge are full, so no power is moved there.
        """
        batteries, may_lose = self._batteries, self._is_short[self._batteries.battery]
        first, full = batteries.chains.edges[:-1], np.unique(batteries.step[may_lose])
        ones = np.ones((len(full), len(self._pools.sessions)))
        is_closing = self._add_rows(full, ones, (-self._tracking.error_kw[full]).clip(0))
        # One row at a time, or the first battery would give way in all of them.
        waiting_kw = self._headroom.clip(max=0)
        self._headroom -= waiting_kw
        step_kwh = batteries.gain_kwh(batteries.rated_kw)
        for row in np.flatnonzero(waiting_kw).tolist():
            self._headroom[row] += waiting_kw[row]
            own = np.flatnonzero(may_lose & (batteries.step == self._step[row]))
            own = own[self._slopes[row, self._pools.pool[own]] * self.power_kw[own] > 0]
            missed_kwh = batteries.levels_kwh[TARGET] - batteries.after_kwh(self.schedule)
            share = (missed_kwh + step_kwh) / batteries.need_kwh.clip(SAME)
            share = np.maximum.reduceat(share * (batteries.need_kwh > 0), first)
            turns = batteries.battery[own]
            for turn in turns[np.argsort(share[turns], kind="stable")]:
                if self._headroom[row] > -_MARGIN_KW / 2:
                    break
                self._round(np.array([turn]))
            waiting_kw[row] = min(self._headroom[row], 0)
            self._headroom[row] -= waiting_kw[row]
        self._step, self._slopes = self._step[~is_closing], self._slopes[~is_closing]
        self._headroom = (self._headroom + waiting_kw)[~is_closing]

    def _move(self) -> None:
        """Round again the batteries that add most to the violated rows, while that helps."""
        pools, batteries = self._pools, self._batteries
        while (violated := np.flatnonzero(self._headroom < -_MARGIN_KW / 2)).size:
            slopes = np.zeros((pools.problem.clock.steps, len(pools.sessions)))
            np.add.at(slopes, self._step[violated], self._slopes[violated])
            blame = slopes[batteries.step, pools.pool] * self.power_kw
            blame = np.maximum.reduceat(blame, batteries.chains.edges[:-1]) * self._has_floor
            turns, was = np.argsort(-blame)[: np.count_nonzero(blame > 0)], self._violation
            for part in np.split(turns, [2**k for k in range(2, 12)]):
                self._round(part)
                if self._violation < _MARGIN_KW / 2:
                    break
            if self._violation > was - _MARGIN_KW / 2:
                break

    @property
    def _violation(self) -> float:
        return float(-self._headroom.clip(max=0).sum())

    def _round(self, turns: Ints) -> None:
        if not len(turns):
            return
        batteries, steps = self._batteries, len(self._tracking.error_kw)
        rows = Rows(np.searchsorted(self._step, np.arange(steps + 1)), self._slopes, self._headroom)
        given = batteries.chains.edges, batteries.slots, self._terms, self._start_kwh
        round_plans(turns, *given, self._least_kwh, self._tracking, rows, self.power_kw)
