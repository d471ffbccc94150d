"""Reactive power in the decomposition. It has ports of its own, which carry no active power.

A slot with an inverter has two powers, which the proximal step projects onto the circle of its
rating together. The lower bound prices that circle, so the batteries' problems stay linear.
"""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.inverter import shared_kvar
from mosaik_ev.grid.inverters import spare_kvar

_LEAST_SPARE = 1e-6  # of the rating


@dataclass(frozen=True, eq=False)
class InverterSlots:
    """The slots of a `BatteryTable` that have reactive power."""

    slot: Ints
    cell: Ints  # of its reactive power
    rated_kva: Floats
    centre_kw: Floats  # the slot's power at which the inverter carries no active power

    def with_slots_before(self, before: Ints) -> "InverterSlots":
        """Return these slots in a table that has a new slot before each of the sorted `before`."""
        return replace(self, slot=self.slot + np.searchsorted(before, self.slot, side="right"))

    def spare_kvar(self, power_kw: Floats) -> Floats:
        return spare_kvar(self.rated_kva, power_kw[self.slot] - self.centre_kw)

    def shared_kvar(self, per_cell: Floats, power_kw: Floats) -> Floats:
        """Share the cells' reactive power among their slots, as far as `power_kw` allows."""
        return shared_kvar(per_cell, self.cell, self.spare_kvar(power_kw))

    def per_cell(self, values: Floats, cells: int) -> Floats:
        return np.bincount(self.cell, values, cells).astype(float)


class ReactiveResponses:
    """The reactive half of the batteries' state in ADMM, with the steps of `nearest_plans`."""

    def __init__(
        self, slots: InverterSlots, edges: Ints, sizes: Floats, kvar: Floats, cells: int
    ) -> None:
        """`edges` and `sizes` are those of the batteries, and `kvar` is the starting plan."""
        self.slots, self._cells, self._batteries = slots, cells, len(sizes)
        self._battery = np.searchsorted(edges, slots.slot, side="right") - 1
        self.size, self.kvar = sizes[self._battery], kvar
        self._relaxed, self._anchor = kvar.copy(), kvar.copy()
        self.rating_price = np.zeros(len(kvar))  # what a kW costs by displacing reactive power
        self._circles = np.zeros((edges[-1], 3))
        self._circles[slots.slot, 0] = slots.rated_kva
        self._circles[slots.slot, 1] = slots.centre_kw

    def circles(self, shift: Floats, scaled_price: Floats) -> Floats:
        """Begin an iteration. Return, per slot, the rating or 0, the centre and the wanted kvar."""
        slots = self.slots
        self._relaxed += self.size * shift[slots.cell]
        self._circles[slots.slot, 2] = self._relaxed - self.size * scaled_price[slots.cell]
        return self._circles

    def finish(self, power_kw: Floats, rho: float, anchor_weight: float) -> tuple[Floats, float]:
        """End the iteration at this active power. Return the kvar per cell and the residual."""
        slots = self.slots
        wanted, spare = self._circles[slots.slot, 2], slots.spare_kvar(power_kw)
        self.kvar = wanted.clip(-spare, spare)
        pressure = np.abs(wanted - self.kvar) / np.maximum(spare, _LEAST_SPARE * slots.rated_kva)
        self.rating_price = pressure * (power_kw[slots.slot] - slots.centre_kw) * rho / self.size
        change = self.kvar - self._relaxed
        self._relaxed += 2 * change
        self._relaxed += anchor_weight * (self._anchor - self._relaxed)
        return slots.per_cell(self._relaxed, self._cells), float(change**2 @ (1 / self.size))

    def set_anchor(self) -> None:
        self._anchor[:] = self._relaxed

    def distances(self, price_change: Floats) -> tuple[float, float]:
        root = np.sqrt(self.size)
        moved = (self._relaxed - self._anchor) / root, price_change[self.slots.cell] * root
        return float(np.linalg.norm(moved[0])), float(np.linalg.norm(moved[1]))

    def totals(self, power_kw: Floats) -> Floats:
        """Return the present kvar per cell, as far as the ratings allow it beside `power_kw`."""
        slots, cells = self.slots, self._cells
        most_kvar = slots.per_cell(slots.spare_kvar(power_kw), cells)
        return slots.per_cell(self.kvar, cells).clip(-most_kvar, most_kvar)

    def costs(self, price: Floats) -> Floats:
        """Per battery: what its reactive power costs at these prices per cell."""
        return self._per_battery(price[self.slots.cell] * self.kvar)

    def least_costs(self, price: Floats) -> Floats:
        """Per battery: a bound on the cost of its kvar, less `rating_price` times its kW."""
        slots, own = self.slots, self.rating_price
        gain = slots.rated_kva * np.hypot(price[slots.cell], own) + own * slots.centre_kw
        return -self._per_battery(gain)

    def _per_battery(self, values: Floats) -> Floats:
        return np.bincount(self._battery, values, self._batteries).astype(float)
