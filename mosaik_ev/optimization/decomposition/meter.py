"""The cost of the import: energy bought and sold, and the demand charge.

Costs are divided by the step's length in hours. The demand charge couples the steps, so it is put
on a copy of the import, and an ADMM consensus constraint makes the two equal.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.scenario.prices import Prices


def water_level(heights: Floats, weights: Floats, volume: float) -> float:
    """Return the level above which the weighted heights add up to `volume` (water-filling)."""
    order = np.argsort(-heights)
    levels = (np.cumsum((weights * heights)[order]) - volume) / np.cumsum(weights[order])
    return float(levels.max())


def free_energy(prices: Prices) -> Prices:
    nothing = np.zeros_like(prices.import_price)
    return replace(
        prices,
        import_price=nothing,
        export_price=nothing,
        slope_per_kw=0,
        demand=prices.demand.free(),
    )


class Meter:
    def __init__(self, prices: Prices, hours: float) -> None:
        self.prices, self._demand, self._hours = prices, prices.demand, hours
        demand, steps = prices.demand, len(prices.import_price)
        # Past steps of the first block are fixed, so its remaining steps must fall further.
        self._leverage = demand.block_steps / np.bincount(demand.block)
        edges = np.searchsorted(demand.block_period, np.arange(len(demand.rise_per_kw) + 1))
        self._blocks_of_period = [slice(*ends) for ends in pairwise(edges.tolist())]
        self._terms = np.zeros((steps, 4))
        self._buy, self._sell = prices.import_price, prices.export_price
        self._pull, self._copy_kw = 0.0, np.zeros(steps)
        self.peak_price = np.zeros(steps)  # the part of each step's price that is for the peak
        # The same, but dual feasible: it adds up to at most each period's charge.
        self._fair_peak_price = np.zeros(steps)

    @property
    def has_demand_charge(self) -> bool:
        return self._demand.applies

    def cost(self, import_kw: Floats) -> float:
        return self.prices.cost(import_kw, self._hours) / self._hours

    def marginal(self, import_kw: Floats) -> Floats:
        buy = self.prices.import_price + self.prices.slope_per_kw * import_kw
        return np.where(import_kw >= 0, buy, self.prices.export_price)

    def take_sides(self, import_kw: Floats) -> None:
        """Where export pays more than import costs, price a step by its present direction."""
        buy, sell = self.prices.import_price, self.prices.export_price
        side = np.where(import_kw >= 0, buy, sell)
        self._buy, self._sell = np.where(sell > buy, side, buy), np.where(sell > buy, side, sell)

    def terms(self, import_kw: Floats, pull: float) -> Floats:
        """Return a row per step: the buying and selling prices at zero import, and their slopes.

        `pull` is the penalty parameter of the consensus constraint.
        """
        offset: Floats | float = 0.0
        self._pull = pull if self.has_demand_charge else 0.0
        if self.has_demand_charge:
            wanted_kw = import_kw + self.peak_price / pull
            above_kw = self._above_peak_kw(wanted_kw, pull)
            self._fair_peak_price = pull * above_kw
            self._copy_kw = wanted_kw - above_kw
            offset = self.peak_price - pull * self._copy_kw
        self._terms[:, 0], self._terms[:, 1] = self._buy + offset, self._sell + offset
        self._terms[:, 2], self._terms[:, 3] = self.prices.slope_per_kw + self._pull, self._pull
        return self._terms

    def _above_peak_kw(self, wanted_kw: Floats, pull: float) -> Floats:
        """Return how far the proximal step of the demand charge lowers the copy in each step."""
        demand = self._demand
        means_kw, weights = demand.block_means_kw(wanted_kw), demand.block_steps * self._leverage
        steep_kw, gentle_kw = (
            [
                water_level(means_kw[blocks], weights[blocks], price / (self._hours * pull))
                for blocks, price in zip(self._blocks_of_period, per_kw.tolist(), strict=True)
            ]
            for per_kw in (demand.rise_per_kw, demand.below_knee_per_kw)
        )
        levels_kw = demand.knee_kw.clip(steep_kw, gentle_kw)
        peaks_kw = np.maximum(levels_kw, demand.peak_so_far_kw)[demand.block_period]
        return np.asarray((np.maximum(means_kw - peaks_kw, 0) * self._leverage)[demand.block])

    def observe(self, import_kw: Floats) -> None:
        self.peak_price = self.peak_price + self._pull * (import_kw - self._copy_kw)

    def bound(self, price: Floats, least_kw: Floats, most_kw: Floats) -> tuple[Floats, float]:
        """Return a price per step near `price`, and a constant, that underestimate the cost.

        This holds for every import between `least_kw` and `most_kw`, as long as the steps keep the
        directions that `take_sides` gave them.
        """
        energy_price = price - self.peak_price
        sided = replace(self.prices, import_price=self._buy, export_price=self._sell)
        constant = _least_surplus(sided, energy_price, least_kw, most_kw)
        # The charge is at least that of the peak so far, plus the blocks' priced rises above it.
        demand, peak_price = self._demand, self._fair_peak_price
        idle_kw = demand.block_means_kw(np.zeros(len(price)))
        rise_kw = (idle_kw - demand.peak_so_far_kw[demand.block_period]) * self._leverage
        constant += float(peak_price @ rise_kw[demand.block])
        constant += float(demand.charges(demand.peak_so_far_kw).sum()) / self._hours
        priced = np.bincount(demand.period, peak_price * self._leverage[demand.block])
        gain = (priced - demand.below_knee_per_kw / self._hours).clip(0)
        constant -= float(gain @ (demand.knee_kw - demand.peak_so_far_kw))
        return energy_price + peak_price, constant

    def other_sides_gain(self, price: Floats, least_kw: Floats, most_kw: Floats) -> float:
        """Return how much lower `bound` is if steps may change between import and export."""
        if not (self.prices.export_price > self.prices.import_price).any():
            return 0.0
        sided = replace(self.prices, import_price=self._buy, export_price=self._sell)
        reach = price - self.peak_price, least_kw, most_kw
        return _least_surplus(sided, *reach) - _least_surplus(self.prices, *reach)


def _least_surplus(prices: Prices, price: Floats, least_kw: Floats, most_kw: Floats) -> float:
    """Return the minimum, over the imports in the range, of their cost less `price` times them."""
    turn_kw = np.zeros(len(price))
    if prices.slope_per_kw:
        turn_kw = np.maximum(price - prices.import_price, 0) / prices.slope_per_kw
    corners = np.clip([least_kw, most_kw, turn_kw, 0 * turn_kw], least_kw, most_kw)
    costs = prices.traded_per_hour(corners)
    return float((costs - price * corners).min(axis=0).sum())
