"""Turns the mix of plans into one plan that every charger can deliver, within all limits.

A mix can ask a charger for less than its minimum power, and its net power can differ from the
model's where it mixes charging with discharging. So the batteries are rounded one after another,
each making up for the error so far. Then the pools are fixed, and the model plans the rest again.
Where it cannot, the duals give a row that the next rounding must keep (a feasibility cut).

Under shortage the full steps have no room for rounding, so it costs some drivers energy. A local
search then shares that loss, and fills the gaps that are left.
"""

from collections.abc import Iterator
from contextlib import contextmanager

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
_BISECTIONS, _BOLDNESS = 6, 0.35  # where a share is tried, between one that failed and the best
_SAME_SHARE = 0.004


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
        priority = pools.whole.fleet.sessions.priority[batteries.session[first]]
        self._rank = np.unique(priority, return_inverse=True)[1]
        self._mixed_kwh = levels_kwh[TARGET]
        self._mixed_share = float(self._shares().max())
        # Where a short battery could take more, the step is full.
        could_take = self.power_kw < slots.charge_kw - SAME
        self._full = np.unique(batteries.step[self._is_short[batteries.battery] & could_take])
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
        # A plain sum has no curvature, and a margin would shut out the charger that just fits.
        is_sum = np.isin(np.abs(slopes).round(6), (0, 1)).all(axis=1) & (total_kw > _MARGIN_KW)
        headroom_kw = np.where(is_sum, SAME / 100, -_MARGIN_KW) - total_kw
        self._add_rows(broken, slopes[broken], headroom_kw[broken])
        before_kw = self.power_kw.copy()
        if self._is_short.any():
            with self._within_totals():
                self._trim(float(self._shares()[self._is_short].max()), must_stop=True)
        self._move()
        return bool(np.abs(self.power_kw - before_kw).max() > SAME)

    def _add_rows(self, step: Ints, slopes: Floats, headroom: Floats) -> Bools:
        """Add rows in the order of their steps. Returns which of all rows are the new ones."""
        order = np.argsort(np.r_[self._step, step], kind="stable")
        self._step = np.r_[self._step, step][order]
        self._slopes = np.vstack([self._slopes, slopes])[order]
        self._headroom = np.r_[self._headroom, headroom][order]
        return order >= len(order) - len(step)

    @property
    def missed(self) -> tuple[float, ...]:
        """The drivers' worst share missed and their total, in the order in which they count."""
        missed_kwh = self._missed_kwh().clip(0)
        total = float(missed_kwh @ (1 + self._rank[self._batteries.battery]))
        return (total,) if self._rank.any() else (round(float(self._shares().max()), 3), total)

    def share_out(self) -> bool:
        """Even out what rounding has cost the drivers, and give them the power that is left over.

        Returns whether any plan has changed.
        """
        batteries, before_kw = self._batteries, self.power_kw.copy()
        turns = np.flatnonzero(self._is_short)
        if not (self._shares()[turns] > SAME).any():
            return False
        with self._within_totals():
            self._fill(turns, self._mixed_kwh)
            self._even_out()
            self._fill(turns, batteries.levels_kwh[TARGET])
        return bool(np.abs(self.power_kw - before_kw).max() > SAME)

    def concede(self) -> bool:
        """Let drivers whom the mix serves in full be short too. Returns whether there are any."""
        batteries = self._batteries
        is_new = self._has_floor & ~self._is_short
        own = is_new[batteries.battery] & (batteries.levels_kwh.max(axis=0) > 0)
        own &= (batteries.chains.ending == OPEN)[batteries.battery]
        self._least_kwh[own], self._is_short = batteries.floor_kwh[own], self._has_floor
        return bool(own.any())

    def _even_out(self) -> None:
        """Find the least worst share by bisection. Those above it take from those below it."""
        least_kwh, batteries = self._least_kwh, self._batteries
        low, high = self._mixed_share, float(self._shares()[self._is_short].max())
        for _ in range(0 if self._rank.any() else _BISECTIONS):
            if high - low < _SAME_SHARE:
                break
            share, violation = low + _BOLDNESS * (high - low), self._violation
            kept = [(now, now.copy()) for now in (self.power_kw, self._tracking.error_kw)]
            kept.append((self._headroom, self._headroom.copy()))
            fair_kwh = batteries.levels_kwh[TARGET] - share * batteries.need_kwh
            self._least_kwh = np.maximum(least_kwh, fair_kwh)
            above = np.flatnonzero(self._is_short & (self._shares() > share + SAME))
            spare_kw = np.zeros((len(self._tracking.error_kw), len(self._pools.sessions)))
            np.add.at(
                spare_kw, (batteries.step, self._pools.pool), self._spare_kw(share).max(axis=0)
            )
            lent = (self._slopes.clip(0) * spare_kw[self._step]).sum(axis=1)
            self._headroom += lent
            self._round(above, self._least_kwh)
            self._headroom -= lent
            self._trim(share, must_stop=False)
            self._move()
            worst = float(self._shares()[self._is_short].max())
            if self._violation < violation + _MARGIN_KW and worst < share + _SAME_SHARE:
                high = min(worst, share)
            else:
                low = share
                for now, before in kept:
                    now[:] = before
        self._least_kwh = least_kwh

    def _fill(self, turns: Ints, goal_kwh: Floats) -> None:
        """Bring these batteries as near to a goal as the rows allow, the most needy first."""
        batteries, least_kwh = self._batteries, self._least_kwh
        after_kwh, first = batteries.after_kwh(self.schedule), batteries.chains.edges[:-1]
        turns = turns[np.logical_or.reduceat(after_kwh < goal_kwh - SAME, first)[turns]]
        held_kwh = np.minimum(batteries.levels_kwh, after_kwh).max(axis=0)
        self._least_kwh = np.maximum(least_kwh, held_kwh)
        turns = turns[np.lexsort((-self._shares()[turns], -self._rank[turns]))]
        self._round(turns, np.maximum(self._least_kwh, goal_kwh))
        self._least_kwh = least_kwh

    def _spare_kw(self, share: float) -> Floats:
        """Return what each slot could give up before its driver misses `share`.

        There is a row for charging more slowly, and one for stopping.
        """
        batteries, slots, power_kw = self._batteries, self._batteries.slots, self.power_kw
        spare_kwh = share * batteries.need_kwh - self._missed_kwh()
        spare_kwh[batteries.need_kwh == 0] = np.inf
        spare_kwh = np.minimum.reduceat(spare_kwh, batteries.chains.edges[:-1])
        spare_kw = np.where(self._is_short, spare_kwh, 0)[batteries.battery] / slots.gain_kwh_per_kw
        slower_kw = np.minimum(power_kw - slots.least_charge_kw, spare_kw)
        return np.array([slower_kw, power_kw * (power_kw <= spare_kw + SAME)]).clip(0)

    def _missed_kwh(self) -> Floats:
        batteries = self._batteries
        missed_kwh = batteries.levels_kwh[TARGET] - batteries.after_kwh(self.schedule)
        return np.asarray(missed_kwh * (batteries.need_kwh > 0))

    def _shares(self, more_kwh: Floats | float = 0.0) -> Floats:
        """Return each battery's worst share missed, if each session missed `more_kwh` more."""
        need_kwh = self._batteries.need_kwh
        share = (self._missed_kwh() + more_kwh) / need_kwh.clip(SAME) * (need_kwh > 0)
        return np.asarray(np.maximum.reduceat(share, self._batteries.chains.edges[:-1]))

    @contextmanager
    def _within_totals(self) -> Iterator[None]:
        """Add rows so that no step that is full in the mix takes any more than there, or now."""
        ones = np.ones((len(self._full), len(self._pools.sessions)))
        added = self._add_rows(self._full, ones, (-self._tracking.error_kw[self._full]).clip(0))
        yield
        self._step, self._slopes = self._step[~added], self._slopes[~added]
        self._headroom = self._headroom[~added]

    def _trim(self, share: float, must_stop: bool) -> None:
        """Take each row's excess from those who are short anyway, and least so.

        Chargers that can give less without stopping go first, until their drivers miss `share`.
        Only with `must_stop` does one stop although its driver then misses more.
        """
        batteries, may_lose = self._batteries, self._is_short[self._batteries.battery]
        # One row at a time, or the first battery would give way in all of them.
        waiting_kw = self._headroom.clip(max=0)
        self._headroom -= waiting_kw
        for row in np.flatnonzero(waiting_kw < -SAME).tolist():
            own = np.flatnonzero(may_lose & (batteries.step == self._step[row]))
            slope = self._slopes[row, self._pools.pool[own]]
            own, slope = (each[slope * self.power_kw[own] > 0] for each in (own, slope))
            turns, lowered_kw = batteries.battery[own], self._spare_kw(share)[0, own]
            stopped_kwh = np.zeros(len(batteries))
            stopped_kwh[turns] = self.power_kw[own] * batteries.slots.gain_kwh_per_kw[own]
            shares = self._shares(stopped_kwh[batteries.battery])[turns]
            order = np.lexsort((shares, self._rank[turns]))
            lowest = order[
                self._rank[turns[order]] == self._rank[turns].min(initial=len(batteries))
            ]
            offers = [(turns[k], slope[k] * lowered_kw[k]) for k in lowest if lowered_kw[k] > 1e-3]
            stops = order[(shares[order] <= share + SAME) | must_stop]
            for turn, most in [*offers, *((turn, np.inf) for turn in turns[stops])]:
                if waiting_kw[row] > -_MARGIN_KW / 2:
                    break
                asked_kw = min(-waiting_kw[row], most)
                self._headroom[row] -= asked_kw
                self._round(np.array([turn]))
                left_kw = waiting_kw[row] + asked_kw + self._headroom[row]
                waiting_kw[row], self._headroom[row] = min(left_kw, 0), max(left_kw, 0)
        self._headroom += waiting_kw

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

    def _round(self, turns: Ints, required_kwh: Floats | None = None) -> None:
        """Plan these batteries again, for this energy or else for that of the mix."""
        if not len(turns):
            return
        terms = self._terms
        if required_kwh is not None:
            terms = terms._replace(required_kwh=required_kwh - SAME / 10)
        batteries, steps = self._batteries, len(self._tracking.error_kw)
        rows = Rows(np.searchsorted(self._step, np.arange(steps + 1)), self._slopes, self._headroom)
        given = batteries.chains.edges, batteries.slots, terms, self._start_kwh
        round_plans(turns, *given, self._least_kwh, self._tracking, rows, self.power_kw)
