"""Turns the mix of plans into one plan that every charger can deliver, within all limits.

A mix can ask a charger for less than its minimum power, and its net power can differ from the
model's where it mixes charging with discharging. So the batteries are rounded one after another,
each making up for the error so far. Then the pools are fixed, and the model plans the rest again.
Where it cannot, the duals give a row that the next rounding must keep (a feasibility cut).

Under shortage the full steps have no headroom for rounding, so it costs some drivers energy. A
local search then lowers the worst share missed and the total, in the drivers' order of shortage.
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
from mosaik_ev.optimization.pools.whole import Rows, Tracking, plan_at_row_prices, round_plans

_PENALTY = 0.05  # of the mean price, for an error of one charger's power
_PENALTY_WITHOUT_ROW = 0.01  # of that, while steps with rows are refilled
_MARGIN_KW = 0.02  # for the curvature of what a row stands for
_NEGLIGIBLE = 1e-2  # of a row's steepest slope
_BISECTIONS, _BOLDNESS = 6, 0.35  # where a share is tried, between one that failed and the best
_SAME_SHARE = 0.004
_PRICE_STEP = 0.1  # of the price of a kW beyond a row
# Large fleets have more ways to share, and each sweep or trial takes them longer.
_FEWEST_SWEEPS, _MOST_SWEEPS, _SWEPT_SLOTS = 8, 60, 300_000
_MOST_TRIALS, _TRIED_SLOTS = 60, 50_000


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
        self._mixed_kwh = levels_kwh
        self._mixed_share = self._worst_share()
        # Where a short battery could take more, the step is full.
        could_take = self.power_kw < slots.charge_kw - SAME
        self._full = np.unique(batteries.step[self._is_short[batteries.battery] & could_take])
        self._sweeps = min(max(_SWEPT_SLOTS // len(after_kwh), _FEWEST_SWEEPS), _MOST_SWEEPS)
        self._rng = np.random.default_rng(0)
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
                self._trim(float(self._shares()[self._is_short].max()))
        self._move()
        if self._is_short.any() and self._violation > _MARGIN_KW:
            self._negotiate(self._least_kwh, self._sweeps)
            with self._within_totals():
                self._settle(before_kw)
        return bool(np.abs(self.power_kw - before_kw).max() > SAME)

    def refill(self) -> bool:
        """Use the headroom that repairs have left in the rows. Returns whether there are any.

        A repair stops a whole charger for any excess, and no single move wins that back. So all
        are rounded again with loose rows, and each sweep aims lower by what the last one exceeded
        (the method of multipliers). The sessions' last, partial steps then fill the gaps.
        """
        if not (len(self._step) and self._has_floor.any()):
            return False
        tracking, loose_kw = self._tracking, self._batteries.rated_kw.max()
        weight = np.where(np.isin(tracking.step, self._step), 1.0, _PENALTY_WITHOUT_ROW)
        self._tracking = tracking._replace(penalty=tracking.penalty * weight)
        error_kw, lowered_kw = tracking.error_kw, np.zeros(len(tracking.error_kw))
        for _ in range(2 * self._sweeps):
            self._headroom += loose_kw
            self._round(self._rng.permutation(np.flatnonzero(self._has_floor)))
            self._headroom -= loose_kw
            if self._violation < SAME:
                break
            excess_kw = np.zeros(len(error_kw))
            np.maximum.at(excess_kw, self._step, -self._headroom)
            error_kw += excess_kw
            lowered_kw += excess_kw
        self._move()
        error_kw -= lowered_kw
        self._tracking = tracking
        return True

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
        total = round(float(missed_kwh @ (1 + self._rank[self._batteries.battery])), 4)
        share = round(self._lost_share(), 3)
        return (total, share) if self._rank.any() else (share, total)

    def share_out(self) -> bool:
        """Even out what rounding has cost the drivers, and give them the power that is left over.

        Returns whether any plan has changed.
        """
        before_kw = self.power_kw.copy()
        if not (self._shares()[self._is_short] > SAME).any():
            return False
        with self._within_totals():
            self._fill(self._mixed_kwh[TARGET])
            if not self._rank.any():
                self.concede()
            self._even_out()
            self._pack()
            self._settle(before_kw)
        return bool(np.abs(self.power_kw - before_kw).max() > SAME)

    def concede(self) -> bool:
        """Let drivers whom the mix serves in full be short too. Returns whether there are any.

        That includes those with ideal chargers, who can use what is too little for the others.
        """
        batteries = self._batteries
        is_open = (batteries.chains.ending == OPEN) & self._has_floor.any()
        own = is_open[batteries.battery] & (self._least_kwh > batteries.floor_kwh)
        self._least_kwh[own], self._is_short = batteries.floor_kwh[own], self._has_floor | is_open
        return bool(own.any())

    def _even_out(self) -> None:
        """Find the least worst share by bisection."""
        low, target_kwh = 0.0, self._batteries.levels_kwh[TARGET]
        for _ in range(_BISECTIONS):
            if (high := self._lost_share()) - low < _SAME_SHARE:
                break
            share = low + _BOLDNESS * (high - low)
            with self._undone_if_worse():
                self._negotiate(self._fair_kwh(self._mixed_share + share), self._sweeps)
                if self._rank.any():  # the total counts first
                    self._fill(target_kwh)
            if self._lost_share() > share + _SAME_SHARE:
                low = share

    def _pack(self) -> None:
        """Lower the total by serving one or two random drivers in full, at the same worst share.

        The last step of a session takes any power, so it can use what is too little for a charger.
        """
        batteries = self._batteries
        target_kwh = batteries.levels_kwh[TARGET]
        self._fill(target_kwh)
        enough_kwh = (1 + _SAME_SHARE) * (target_kwh - self._mixed_kwh[TARGET]).sum() + SAME
        for trial in range(min(_MOST_TRIALS, _TRIED_SLOTS // len(target_kwh))):
            short = np.flatnonzero(self._is_short & (self._shares() > SAME))
            if not len(short) or self._missed_kwh().clip(0).sum() <= enough_kwh:
                break
            is_other = ~np.isin(np.arange(len(batteries)), self._rng.choice(short, 1 + trial % 2))
            with self._undone_if_worse():
                self._negotiate(self._fair_kwh(self._worst_share() * is_other), _FEWEST_SWEEPS)
                self._fill(target_kwh)

    def _fair_kwh(self, share: Floats) -> Floats:
        """Return the energy per slot with which each battery misses its `share`."""
        batteries = self._batteries
        return np.asarray(
            batteries.levels_kwh[TARGET] - share[batteries.battery] * batteries.need_kwh
        )

    def _worst_share(self) -> Floats:
        """Return, for each battery, the worst share missed among those of its priority."""
        worst = np.zeros(self._rank.max() + 1)
        np.maximum.at(worst, self._rank, self._shares())
        return np.asarray(worst[self._rank])

    def _lost_share(self) -> float:
        """Return the most by which a priority's worst share exceeds that of the mix."""
        return float((self._worst_share() - self._mixed_share).max())

    @contextmanager
    def _undone_if_worse(self) -> Iterator[None]:
        missed, violation = self.missed, self._violation
        arrays = self.power_kw, self._tracking.error_kw, self._headroom
        kept = [now.copy() for now in arrays]
        yield
        if self.missed > missed or self._violation > violation + SAME:
            for now, before in zip(arrays, kept, strict=True):
                now[:] = before

    def _negotiate(self, goal_kwh: Floats, sweeps: int) -> None:
        """Give every battery its goal, and raise the violated rows' prices until enough give way.

        This is negotiated congestion (McMurchie and Ebeling, 1995). It finds chains of moves, in
        which each battery makes way for the next. Random prices break ties, and so prevent cycles.
        """
        batteries, rng, row_price = self._batteries, self._rng, np.zeros(len(self._step))
        required_kwh = np.maximum(self._least_kwh, goal_kwh) - SAME / 10
        given = batteries.chains.edges, batteries.slots, self._start_kwh, required_kwh
        is_due, state = self._is_below(required_kwh), (self._tracking, self._rows, self.power_kw)
        for _ in range(sweeps):
            turns = rng.permutation(np.flatnonzero(self._is_short | self._has_floor))
            price = _PRICE_STEP * (1 + rng.random(len(required_kwh)))
            plan_at_row_prices(turns, *given, is_due, price, row_price, *state)
            if self._violation < SAME:
                return
            is_due[:] = False
            row_price += _PRICE_STEP * (self._headroom < -SAME)
        self._move(required_kwh)

    def _settle(self, before_kw: Floats) -> None:
        """Plan the changed batteries for the prices and the energy to keep, unlike negotiation."""
        changed = np.unique(self._batteries.battery[self.power_kw != before_kw])
        self._fill(self._mixed_kwh.max(axis=0), changed)

    def _is_below(self, goal_kwh: Floats) -> Bools:
        is_below = self._batteries.after_kwh(self.schedule) < goal_kwh - SAME
        return np.logical_or.reduceat(is_below, self._batteries.chains.edges[:-1])

    def _fill(self, goal_kwh: Floats, turns: Ints | None = None) -> None:
        """Bring batteries as near to a goal as the rows allow, the most needy first."""
        batteries, least_kwh = self._batteries, self._least_kwh
        if turns is None:
            turns = np.flatnonzero(self._is_short & self._is_below(goal_kwh))
        held_kwh = np.minimum(batteries.levels_kwh, batteries.after_kwh(self.schedule)).max(axis=0)
        self._least_kwh = np.maximum(least_kwh, held_kwh)
        turns = turns[np.lexsort((-self._shares()[turns], -self._rank[turns]))]
        self._round(turns, np.maximum(self._least_kwh, goal_kwh))
        self._least_kwh = least_kwh

    def _spare_kw(self, share: float) -> Floats:
        """Return how much more slowly each slot could charge before its driver misses `share`."""
        batteries, slots = self._batteries, self._batteries.slots
        spare_kwh = share * batteries.need_kwh - self._missed_kwh()
        spare_kwh[batteries.need_kwh == 0] = np.inf
        spare_kwh = np.minimum.reduceat(spare_kwh, batteries.chains.edges[:-1])
        spare_kw = spare_kwh[batteries.battery] / slots.gain_kwh_per_kw
        return np.asarray(np.minimum(self.power_kw - slots.least_charge_kw, spare_kw).clip(0))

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

    def _trim(self, share: float) -> None:
        """Take each row's excess from those who are short anyway, and least so.

        Chargers that can give less without stopping go first, until their drivers miss `share`.
        """
        batteries, may_lose = self._batteries, self._is_short[self._batteries.battery]
        # One row at a time, or the first battery would give way in all of them.
        waiting_kw = self._headroom.clip(max=0)
        self._headroom -= waiting_kw
        for row in np.flatnonzero(waiting_kw < -SAME).tolist():
            own = np.flatnonzero(may_lose & (batteries.step == self._step[row]))
            slope = self._slopes[row, self._pools.pool[own]]
            own, slope = (each[slope * self.power_kw[own] > 0] for each in (own, slope))
            turns, lowered_kw = batteries.battery[own], self._spare_kw(share)[own]
            stopped_kwh = np.zeros(len(batteries))
            stopped_kwh[turns] = self.power_kw[own] * batteries.slots.gain_kwh_per_kw[own]
            shares = self._shares(stopped_kwh[batteries.battery])[turns]
            order = np.lexsort((shares, self._rank[turns]))
            lowest = order[
                self._rank[turns[order]] == self._rank[turns].min(initial=len(batteries))
            ]
            offers = [(turns[k], slope[k] * lowered_kw[k]) for k in lowest if lowered_kw[k] > 1e-3]
            for turn, most in [*offers, *((turn, np.inf) for turn in turns[order])]:
                if waiting_kw[row] > -_MARGIN_KW / 2:
                    break
                asked_kw = min(-waiting_kw[row], most)
                self._headroom[row] -= asked_kw
                self._round(np.array([turn]))
                left_kw = waiting_kw[row] + asked_kw + self._headroom[row]
                waiting_kw[row], self._headroom[row] = min(left_kw, 0), max(left_kw, 0)
        self._headroom += waiting_kw

    def _move(self, required_kwh: Floats | None = None) -> None:
        """Round again the batteries that add most to the violated rows, while that helps."""
        pools, batteries = self._pools, self._batteries
        while (violated := np.flatnonzero(self._headroom < -_MARGIN_KW / 2)).size:
            slopes = np.zeros((pools.problem.clock.steps, len(pools.sessions)))
            np.add.at(slopes, self._step[violated], self._slopes[violated])
            blame = slopes[batteries.step, pools.pool] * self.power_kw
            blame = np.maximum.reduceat(blame, batteries.chains.edges[:-1])
            blame *= self._has_floor | self._is_short
            turns, was = np.argsort(-blame)[: np.count_nonzero(blame > 0)], self._violation
            for part in np.split(turns, [2**k for k in range(2, 12)]):
                self._round(part, required_kwh)
                if self._violation < _MARGIN_KW / 2:
                    break
            if self._violation > was - _MARGIN_KW / 2:
                break

    @property
    def _rows(self) -> Rows:
        edges = np.searchsorted(self._step, np.arange(len(self._tracking.error_kw) + 1))
        return Rows(edges, self._slopes, self._headroom)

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
        given = self._batteries.chains.edges, self._batteries.slots, terms, self._start_kwh
        round_plans(turns, *given, self._least_kwh, self._tracking, self._rows, self.power_kw)
