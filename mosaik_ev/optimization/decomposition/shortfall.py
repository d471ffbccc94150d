"""Energy that a battery goes without, as a loan: an extra slot that draws from nowhere.

If the battery has more to do after the claim, a second extra slot pays the loan back. Each such
slot has a cell of its own, after the network's. `Shortfall` is their coordinator: it prices them
so as to minimise one measure of shortage, to hold the earlier ones, and to have loans repaid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition.claims import Claims, Stage
from mosaik_ev.optimization.decomposition.meter import water_level
from mosaik_ev.optimization.decomposition.units import (
    DRAWN,
    SIZE,
    STORED,
    WEAR_IN,
    WEAR_OUT,
    BatteryTable,
)


@dataclass(frozen=True)
class Held:
    """A measure must stay at or below `most`. The iteration aims `slack` lower."""

    most: float
    slack: float


class Shortfall:
    """`units` has the extra slots. No claim is missed by more than its `most_missed`."""

    def __init__(
        self,
        own: BatteryTable,
        cells: int,
        claims: Claims,
        most_missed: Floats,
        stage: Stage,
        held: dict[Stage, Held],
    ) -> None:
        self._claims, self._stage, self._held = claims, stage, held
        self._own = replace(own, floor=claims.floor(most_missed))
        terms = own.terms[claims.battery]
        self._stored, self._drawn = terms[:, STORED], terms[:, DRAWN]
        is_last = np.diff(claims.slot, append=-1) != 0
        repaid = ~is_last | (claims.slot + 1 < own.edges[claims.battery + 1])
        # Per extra slot: its claim, and its power for a unit of energy that is lent.
        self._claim = claim = np.repeat(np.arange(len(repaid)), 1 + repaid)
        lends = np.diff(claim, prepend=-1) != 0
        self._kw = np.where(lends, 1 / self._stored[claim], -1 / self._drawn[claim])
        after = claims.slot[claim]
        self._slot, self._before = after + 1 + np.arange(len(claim)), after + 1
        self._loans = self._slot[lends]
        most_kw = most_missed[claim] * self._kw
        floor = np.where(lends, claims.level[claim], self._own.floor[after])
        self.units = replace(
            own,
            count=own.count + np.bincount(claims.battery[claim], minlength=len(own.count)),
            cell=np.insert(own.cell, self._before, cells + np.arange(len(claim))),
            most_in=np.insert(own.most_in, self._before, most_kw.clip(0)),
            most_out=np.insert(own.most_out, self._before, (-most_kw).clip(0)),
            floor=np.insert(self._own.floor, self._before, floor),
            ceiling=np.insert(own.ceiling, self._before, own.ceiling[after]),
            gain=np.insert(own.gain, self._before, 1.0) if len(own.gain) else own.gain,
        )
        self.cells = cells + len(claim)
        self._size, self._stiffness = terms[claim, SIZE], np.bincount(claim, self._kw**2)
        # These slots wear nothing, so what their battery charges for them is given back.
        wear = np.where(lends, terms[claim, WEAR_IN], terms[claim, WEAR_OUT])
        self._refund = np.bincount(claim, wear * np.abs(self._kw))
        self._cost = claims.weights.get(stage, 0) - self._refund
        self._ranks = [
            np.flatnonzero(claims.required & (claims.rank == r)) for r in range(len(claims.needs))
        ]
        self.prices = np.where(lends, self._cost[claim] / self._kw, 0)
        self.least_cost = -np.inf if stage == Stage.COST else 0.0
        self.worth = dict.fromkeys(held, 0.0)  # of each held measure

    def with_loans(self, own_kw: Floats) -> Floats:
        """From a power per own slot: the nearest that keeps the floors, and the loans it needs."""
        own_kw = self._own.within_band(own_kw)
        missed = self._claims.missed(self._own.energy(own_kw))
        return np.insert(own_kw, self._before, missed[self._claim] * self._kw)

    def without_loans(self, power_kw: Floats) -> Floats:
        return np.delete(power_kw, self._slot)

    def squared(self, power_kw: Floats) -> Floats:
        """The iteration repays loans only nearly. This plan does so exactly."""
        return self.with_loans(self.without_loans(power_kw))

    def missed(self, power_kw: Floats) -> Floats:
        return np.asarray(power_kw[self._loans] * self._stored)

    def cost(self, power_kw: Floats) -> float:
        missed = self.missed(power_kw)
        measure = 0.0 if self._stage == Stage.COST else self._claims.measure(self._stage, missed)
        return measure - float(self._refund @ missed)

    def holds(self, power_kw: Floats) -> bool:
        missed = self.missed(power_kw)
        return all(
            self._claims.measure(kind, missed) <= held.most for kind, held in self._held.items()
        )

    @property
    def worth_of_slack(self) -> float:
        return sum(self.worth[kind] * held.slack for kind, held in self._held.items())

    def bound(self) -> tuple[Floats, float]:
        """Prices and a constant. No shortfall that keeps what is held costs less than they say."""
        return self.prices, -sum(self.worth[kind] * held.most for kind, held in self._held.items())

    def grant(self, asked_kw: Floats, shift: Floats, scaled_price: Floats, rho: float) -> None:
        """One iteration. The last two arrays are updated."""
        unpriced_kw, give_kw = asked_kw + self._size * scaled_price, self._size / rho
        unpriced = np.bincount(self._claim, unpriced_kw * self._kw) / self._stiffness
        give = np.bincount(self._claim, give_kw * self._kw**2) / self._stiffness**2
        lent = unpriced - give * self._cost
        for kind, held in self._held.items():
            weights = self._claims.weights[kind]
            self.worth[kind] = self._worth(lent, give, weights, held.most - held.slack)
            lent -= give * weights * self.worth[kind]
        self.prices = (unpriced_kw - self._levelled(lent, give)[self._claim] * self._kw) / give_kw
        shift[:] = scaled_price - self.prices / rho
        scaled_price[:] = self.prices / rho

    def _levelled(self, lent: Floats, give: Floats) -> Floats:
        """Where the worst shares are minimised, cut each rank's highest until that is worth it."""
        if self._stage != Stage.WORST:
            return lent
        lent = lent.copy()
        for members in filter(len, self._ranks):
            need = self._claims.need[members]
            level = water_level(lent[members] / need, need**2 / give[members], need.sum())
            lent[members] = np.minimum(lent[members], max(level, 0.0) * need)
        return lent

    def _worth(self, lent: Floats, give: Floats, weights: Floats, most: float) -> float:
        """The least price at which a weighted sum of the loans is at `most`."""

        def excess(price: float) -> float:
            return float(weights @ self._levelled(lent - give * weights * price, give)) - most

        enough = max(float(weights @ lent) - most, 0.0) / float(weights**2 @ give)
        if self._stage != Stage.WORST or excess(enough) >= 0:
            return enough
        return float(brentq(excess, 0, enough, xtol=1e-9 * enough)) if excess(0) > 0 else 0.0
