"""Unmet energy as a slack variable with its own price.

The slack is an extra slot that charges the battery without drawing from the network. If the battery
has further slots or requirements, a second extra slot withdraws that energy again. Each extra slot
has a cell of its own, after the network's cells. `Shortfall` is their coordinator in ADMM. Its
prices minimise one measure of shortage, keep the earlier measures within their bounds, and make
each withdrawal equal to its slack.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition.meter import water_level
from mosaik_ev.optimization.decomposition.requirements import Requirements, Stage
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
    """An upper bound `most` on a measure. The iteration aims `margin` below it."""

    most: float
    margin: float


class Shortfall:
    """The slacks' coordinator. `units` has the extra slots, and `most_missed` bounds each slack."""

    def __init__(
        self,
        own: BatteryTable,
        cells: int,
        requirements: Requirements,
        most_missed: Floats,
        stage: Stage,
        held: dict[Stage, Held],
        rates: dict[Stage, float],
    ) -> None:
        """`rates` are the prices of the measures that count in the search for the cost."""
        self._requirements, self._stage, self._held = requirements, stage, held
        self._own = replace(own, floor=requirements.floor(most_missed))
        terms = own.terms[requirements.battery]
        self._stored, self._drawn = terms[:, STORED], terms[:, DRAWN]
        is_last = np.diff(requirements.slot, append=-1) != 0
        withdrawn = ~is_last | (requirements.slot + 1 < own.edges[requirements.battery + 1])
        # Per extra slot: its requirement, and its power for a unit of unmet energy.
        self._requirement = requirement = np.repeat(np.arange(len(withdrawn)), 1 + withdrawn)
        supplies = np.diff(requirement, prepend=-1) != 0
        self._kw = np.where(supplies, 1 / self._stored[requirement], -1 / self._drawn[requirement])
        after = requirements.slot[requirement]
        self._slot, self._before = after + 1 + np.arange(len(requirement)), after + 1
        self._slack_slots = self._slot[supplies]
        most_kw = most_missed[requirement] * self._kw
        floor = np.where(supplies, requirements.level[requirement], self._own.floor[after])
        self.units = replace(
            own,
            count=own.count
            + np.bincount(requirements.battery[requirement], minlength=len(own.count)),
            cell=np.insert(own.cell, self._before, cells + np.arange(len(requirement))),
            most_in=np.insert(own.most_in, self._before, most_kw.clip(0)),
            most_out=np.insert(own.most_out, self._before, (-most_kw).clip(0)),
            floor=np.insert(self._own.floor, self._before, floor),
            ceiling=np.insert(own.ceiling, self._before, own.ceiling[after]),
            gain=np.insert(own.gain, self._before, 1.0) if len(own.gain) else own.gain,
            inverters=own.inverters and own.inverters.with_slots_before(self._before),
        )
        self.cells = cells + len(requirement)
        self._size = terms[requirement, SIZE]
        self._stiffness = np.bincount(requirement, self._kw**2)
        # These slots cause no wear, so the wear cost that their battery counts is refunded.
        wear = np.where(supplies, terms[requirement, WEAR_IN], terms[requirement, WEAR_OUT])
        self._refund = np.bincount(requirement, wear * np.abs(self._kw))
        self._penalty = sum(
            (rate * requirements.weights[kind] for kind, rate in rates.items()), 0 * self._refund
        )
        self._cost = requirements.weights.get(stage, self._penalty) - self._refund
        self._ranks = [
            np.flatnonzero(requirements.of_driver & (requirements.rank == r))
            for r in range(len(requirements.needs))
        ]
        self.prices = np.where(supplies, self._cost[requirement] / self._kw, 0)
        self.least_cost = -np.inf if stage == Stage.COST else 0.0
        self.worth = dict.fromkeys(held, 0.0)  # the multiplier of each bounded measure

    def with_slacks(self, own_kw: Floats) -> Floats:
        """Bring a plan within the energy limits, and insert the slacks that it then needs."""
        own_kw = self._own.within_band(own_kw)
        missed = self._requirements.missed(self._own.energy(own_kw))
        return np.insert(own_kw, self._before, missed[self._requirement] * self._kw)

    def without_slacks(self, power_kw: Floats) -> Floats:
        return np.delete(power_kw, self._slot)

    def balanced(self, power_kw: Floats) -> Floats:
        """Recompute the slacks exactly, since the iteration balances them only approximately."""
        return self.with_slacks(self.without_slacks(power_kw))

    def missed(self, power_kw: Floats) -> Floats:
        return np.asarray(power_kw[self._slack_slots] * self._stored)

    def cost(self, power_kw: Floats) -> float:
        missed = self.missed(power_kw)
        worst = self._requirements.measure(Stage.WORST, missed) if self._stage == Stage.WORST else 0
        return worst + float(self._cost @ missed)

    def penalty(self, power_kw: Floats) -> float:
        """Return the part of `cost` that is due to the rates."""
        return float(self._penalty @ self.missed(power_kw))

    def holds(self, power_kw: Floats) -> bool:
        missed = self.missed(power_kw)
        return all(
            self._requirements.measure(kind, missed) <= held.most
            for kind, held in self._held.items()
        )

    @property
    def worth_of_margin(self) -> float:
        return sum(self.worth[kind] * held.margin for kind, held in self._held.items())

    def bound(self) -> tuple[Floats, float]:
        """Return the slacks' part of the Lagrangian bound: a price per cell and a constant."""
        return self.prices, -sum(self.worth[kind] * held.most for kind, held in self._held.items())

    def grant(self, asked_kw: Floats, shift: Floats, scaled_price: Floats, rho: float) -> None:
        """Do the slacks' update of one iteration. `shift` and `scaled_price` change in place."""
        unpriced_kw, give_kw = asked_kw + self._size * scaled_price, self._size / rho
        unpriced = np.bincount(self._requirement, unpriced_kw * self._kw) / self._stiffness
        give = np.bincount(self._requirement, give_kw * self._kw**2) / self._stiffness**2
        unmet = unpriced - give * self._cost
        for kind, held in self._held.items():
            weights = self._requirements.weights[kind]
            self.worth[kind] = self._worth(unmet, give, weights, held.most - held.margin)
            unmet -= give * weights * self.worth[kind]
        self.prices = (
            unpriced_kw - self._levelled(unmet, give)[self._requirement] * self._kw
        ) / give_kw
        shift[:] = scaled_price - self.prices / rho
        scaled_price[:] = self.prices / rho

    def _levelled(self, unmet: Floats, give: Floats) -> Floats:
        """Apply the proximal step of the worst shares, which caps the highest in each rank."""
        if self._stage != Stage.WORST:
            return unmet
        unmet = unmet.copy()
        for members in filter(len, self._ranks):
            need = self._requirements.need[members]
            level = water_level(unmet[members] / need, need**2 / give[members], need.sum())
            unmet[members] = np.minimum(unmet[members], max(level, 0.0) * need)
        return unmet

    def _worth(self, unmet: Floats, give: Floats, weights: Floats, most: float) -> float:
        """Return the least multiplier at which the weighted sum of the slacks is within `most`."""

        def excess(price: float) -> float:
            return float(weights @ self._levelled(unmet - give * weights * price, give)) - most

        enough = max(float(weights @ unmet) - most, 0.0) / float(weights**2 @ give)
        if self._stage != Stage.WORST or excess(enough) >= 0:
            return enough
        return float(brentq(excess, 0, enough, xtol=1e-9 * enough)) if excess(0) > 0 else 0.0
