"""The batteries' best plans at the links' prices."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.pools.batteries import TARGET, Schedule
from mosaik_ev.optimization.pools.cheapest import Offers
from mosaik_ev.optimization.pools.links import SHARE, Links
from mosaik_ev.optimization.pools.pooling import Pools

_TIE_BREAK = 1e-9  # so that no battery cycles without a gain
_MOST_MOVES = 12
_FIRST_REACH, _LEAST_REACH = 0.1, 1e-5  # of a need


class Responses:
    def __init__(self, pools: Pools, links: Links) -> None:
        self._pools, self._links, self._batteries = pools, links, pools.batteries
        self.most_moves = _MOST_MOVES
        self._least = self._worst_share(pools.batteries.attainable_kwh)
        self._widest = self._worst_share(pools.batteries.floor_kwh)
        # Per block: the worst share missed that is best so far, and how far from it to look next.
        self._share, self._reach = self._least, np.full(pools.blocks, _FIRST_REACH)

    def _worst_share(self, energy_kwh: Floats) -> Floats:
        """Return each block's worst share missed if its batteries hold this energy."""
        batteries, worst = self._batteries, np.zeros(self._pools.blocks)
        needy = np.flatnonzero(batteries.need_kwh)
        missed_kwh = (batteries.levels_kwh[TARGET] - energy_kwh)[needy]
        np.maximum.at(worst, self._pools.slot_block[needy], missed_kwh / batteries.need_kwh[needy])
        return worst

    def offers(self, prices: Floats, share: Floats | None = None) -> Offers:
        """Return the prices slot by slot, where each block may miss `share` of a driver's need."""
        batteries, pool, cell = self._batteries, self._pools.pool, self._pools.cell
        buy, sell, wear, *unmet, _ = self._links.split(prices)
        buy, sell = (buy + _TIE_BREAK)[cell], (-sell - _TIE_BREAK)[cell]
        offers = batteries.offers(buy, sell, wear.clip(0)[pool])
        if not (may_miss := self._links.may_miss()).any():
            return offers
        share = (self._share if share is None else share)[self._pools.slot_block]
        may_miss = may_miss[:, pool] & (batteries.levels_kwh > 0)
        required_kwh = batteries.levels_kwh * ~may_miss
        required_kwh[TARGET] = batteries.levels_kwh[TARGET]
        required_kwh[TARGET] -= may_miss[TARGET] * share * batteries.need_kwh
        return offers._replace(
            floor_kwh=batteries.floor_for(required_kwh),
            level_prices=np.ascontiguousarray(np.clip(unmet, 0, None)[:, pool] * may_miss),
        )

    def near(self, prices: Floats, gain_kwh: Floats, pull: float) -> Schedule:
        """Return the cheapest plans near these gains (a proximal step).

        A move by a charger's whole power costs `pull` for each kW.
        """
        batteries, slots = self._batteries, self._batteries.slots
        step_kwh = batteries.rated_kw * slots.gain_kwh_per_kw
        pulls = pull / (slots.gain_kwh_per_kw * step_kwh)
        return batteries.cheapest(self.offers(prices)._replace(pull=pulls, near_kwh=gain_kwh))[0]

    def cheapest(self, prices: Floats, precision: float = np.inf) -> tuple[Schedule, Floats]:
        """Return the best plans that are found, and for each block a cost that none is below.

        The search for the worst shares goes on while it could lower the total by `precision`.
        """
        if not self._links.may_miss()[TARGET].any():
            return self._at(prices, self._least)
        if not self._links.split(prices)[SHARE].any():
            self._share = self._widest.clip(max=self._links.most_shares()).clip(self._least)
            return self._at(prices, self._share)
        for _ in range(self.most_moves):
            schedule, cost, least = self._move_shares(prices)
            if (cost - least).sum() <= precision:
                break
        return schedule, least

    def _at(self, prices: Floats, share: Floats) -> tuple[Schedule, Floats]:
        schedule, cost = self._batteries.cheapest(self.offers(prices, share))
        cost[self._pools.is_sample] = 0
        share_price = self._links.split(prices)[SHARE].clip(0)
        return schedule, np.bincount(self._pools.block, cost) + share_price * share

    def _move_shares(self, prices: Floats) -> tuple[Schedule, Floats, Floats]:
        """Try three worst shares in each block. Return the best plans, their cost and a bound.

        The cost is convex in the share, so the lines through the three bound it.
        """
        pools, least, widest, reach = self._pools, self._least, self._widest, self._reach
        middle = self._share.clip(least + reach, np.maximum(widest, least + reach))
        tried = (self._at(prices, middle + side * reach) for side in (-1, 0, 1))
        schedules, costs = zip(*tried, strict=True)
        left, right = np.diff(costs, axis=0) / reach
        below, above = middle - least, (widest - middle).clip(0)
        ends = left * reach, -right * reach, -left * below, right * above
        best = np.argmin(costs, axis=0)
        self._share = middle + (best - 1) * reach
        goes_on = (best != 1) & (self._share > least + 1e-12) & (self._share < widest)
        self._reach = (reach * np.where(goes_on, 2, 0.5)).clip(_LEAST_REACH, 0.5)
        schedule = Schedule(
            np.choose(best[pools.slot_block], [each.gain_kwh for each in schedules]),
            np.choose(best[pools.block], [each.start_kwh for each in schedules]),
        )
        return schedule, np.min(costs, axis=0), costs[1] + np.min(ends, axis=0).clip(max=0)
