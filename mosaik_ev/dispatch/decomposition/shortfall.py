"""Energy that a battery goes without, as extra slots at its end that draw from nowhere.

Each such slot has a cell of its own, after the network's. `Shortfall` is their coordinator: it
prices them so as to minimise one measure of shortage, and to hold the earlier ones.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from mosaik_ev.arrays import Bools, Floats, Ints
from mosaik_ev.dispatch.decomposition.meter import water_level
from mosaik_ev.dispatch.decomposition.units import SIZE, STORED, WEAR_IN, Units

_NOTHING = 1e-9


class Stage(IntEnum):
    """In order of priority."""

    WORST = 0  # the largest share of a driver's need that is missed
    TOTAL = 1  # all that drivers miss
    KEEP = 2  # what batteries lack of `keep_kwh`
    COST = 3


@dataclass(frozen=True, eq=False)
class Gaps:
    """A row per extra slot."""

    slot: Ints
    battery: Ints
    stage: Ints  # TOTAL or KEEP
    need: Floats  # the energy that a share refers to


def with_gaps(units: Units, needs: Floats, cells: int) -> tuple[Units, Gaps]:
    """Let every battery end below its target, and below what it should keep.

    `needs` is the energy, per battery, of which a missed share is counted. A driver who
    needs nothing keeps the target: any loss would be the worst share of all.
    """
    last = units.edges[1:] - 1
    lowest = np.where(needs > 0, units.empty, units.target)
    widths = np.stack([units.target - lowest, units.floor[last] - units.target], axis=1)
    battery, column = np.nonzero(widths > _NOTHING)
    before, closing = (
        last[battery] + 1,
        np.append(battery[1:] != battery[:-1], True)[: len(battery)],
    )
    floor = units.floor.copy()
    floor[last[battery]] = lowest[battery]
    most = widths[battery, column]
    extended = replace(
        units,
        count=units.count + np.bincount(battery, minlength=len(last)),
        cell=np.insert(units.cell, before, cells + np.arange(len(battery))),
        most_in=np.insert(units.most_in, before, most / units.terms[battery, STORED]),
        most_out=np.insert(units.most_out, before, 0.0),
        floor=np.insert(floor, before, np.where(closing, units.floor[before - 1], lowest[battery])),
        ceiling=np.insert(units.ceiling, before, units.ceiling[before - 1]),
    )
    stage = np.where(column == 0, Stage.TOTAL, Stage.KEEP)
    return extended, Gaps(
        before + np.arange(len(battery)),
        battery,
        stage,
        np.where(column == 0, needs[battery], most),
    )


class Shortfall:
    """Measures are energies. `held` may be exceeded by `slack`."""

    def __init__(
        self, units: Units, gaps: Gaps, stage: Stage, held: dict[Stage, float], slack: float
    ) -> None:
        self.stage, self.held, self._slack = stage, held, slack
        terms = units.terms[gaps.battery]
        self._size, self._stored, self._wear = terms[:, SIZE], terms[:, STORED], terms[:, WEAR_IN]
        self._members = {kind: gaps.stage == kind for kind in (Stage.TOTAL, Stage.KEEP)}
        self._owed: Bools = self._members[Stage.TOTAL] & (gaps.need > 0)
        self._need_kw = (gaps.need / self._stored)[self._owed]
        self._whole_need = float(gaps.need[self._owed].sum())
        # These slots wear nothing, so what their battery charges for them is given back.
        self._cost = self._stored * (gaps.stage == stage) - self._wear
        self.prices = self._cost.copy()
        self._constant = 0.0

    def measure(self, stage: Stage, power_kw: Floats) -> float:
        if stage == Stage.WORST:
            shares = power_kw[self._owed] / self._need_kw
            return float(shares.max(initial=0.0)) * self._whole_need
        return float((self._stored * power_kw)[self._members[stage]].sum())

    def cost(self, power_kw: Floats) -> float:
        worst = self.measure(Stage.WORST, power_kw) if self.stage == Stage.WORST else 0.0
        return float(self._cost @ power_kw) + worst

    def holds(self, power_kw: Floats) -> bool:
        held = self.held.items()
        return all(self.measure(kind, power_kw) <= most + self._slack for kind, most in held)

    def bound(self) -> tuple[Floats, float]:
        """Prices and a constant. No shortfall that keeps `held` costs less than they say."""
        return self.prices, self._constant

    def grant(self, asked_kw: Floats, shift: Floats, scaled_price: Floats, rho: float) -> None:
        """One iteration. The last two arrays are updated."""
        give = self._size / rho
        unpriced_kw = asked_kw + self._size * scaled_price - give * self._cost
        self.prices, self._constant = self._cost.copy(), 0.0
        if self.stage == Stage.WORST and self._whole_need:
            owed = self._owed
            shares, stiffness = unpriced_kw[owed] / self._need_kw, self._need_kw / give[owed]
            level = water_level(shares, stiffness * self._need_kw, self._whole_need)
            self.prices[owed] += stiffness * np.maximum(shares - max(level, 0.0), 0)
        for kind, most in self.held.items():
            stored = self._stored * self._members[kind]
            value = max(float(stored @ unpriced_kw) - most, 0.0) / float(stored**2 @ give)
            self.prices += value * stored
            self._constant -= value * most
        shift[:] = scaled_price - self.prices / rho
        scaled_price[:] = self.prices / rho
