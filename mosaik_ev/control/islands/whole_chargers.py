"""Keeps the minimum power of chargers in an island, by choosing which of them run.

The merit order shares power as if every charger were ideal. Those that it leaves below their
minimum are switched off or held at it, and the island is balanced again. Power that this frees
goes to the chargers that can take it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.control.islands.freed_power import FreedPower
from mosaik_ev.control.islands.order import Order
from mosaik_ev.core.arrays import Bools, Floats, Ints

_NOISE_KW = 1e-6
_TOLERATED_KW = 5e-3  # in all; the grid-forming unit takes it, within the verdict's tolerance
_ROUNDS = 3  # the last one decides every charger


@dataclass(frozen=True, eq=False)
class Balanced:
    """Control values that balance an island, and the figures by which they are ranked."""

    values: Floats
    violation: float  # of the network's limits, in tolerances
    storage_kw: float  # what storage units supply beyond their request
    shortage_weight: float  # the weighted power that vehicles and loads give up


Settle = Callable[[Floats], Balanced | None]
"""Balances the island within bounds: rows of each control variable's least and greatest value."""

TopUp = Callable[[Balanced, Floats], Balanced | None]
"""Raises each vehicle of a balanced island to a power, as far as its sources can supply that."""


class WholeChargers:
    """Arrays have a value for each of the island's chargers with a minimum power, by turn."""

    def __init__(self, order: Order, zone: int, settle: Settle, top_up: TopUp) -> None:
        self._order, self._zone, self._top_up = order, zone, top_up
        controls, offers, now = order.controls, order.offers, order.now
        self._controls, self._settle = controls, settle
        inside = now.zone[controls.bus[controls.vehicles]] == zone
        # The first is the first to charge, and the last to discharge.
        rows = offers.turn[(inside & offers.floors_kw.any(axis=0))[offers.turn]]
        self._control, self._floors_kw = controls.vehicles[rows], offers.floors_kw[:, rows]
        self._asked_kw = offers.asked_kw[rows]
        self._ends_kw = np.array([offers.highest_kw[rows], offers.lowest_kw[rows]])
        heat = controls.units[order.scenario.units.is_load]
        self._loads = np.r_[controls.ordinary, controls.critical, heat]

    def balanced(self) -> Balanced | None:
        """Return a balance that every charger can deliver, or None if none is found."""
        bounds = unbounded(len(self._controls.bus))
        ideal = self._settle(bounds)
        if ideal is None or not len(self._control):
            return ideal
        found = self._rounded(ideal, bounds, _ROUNDS)
        bounds[:, self._control] = 0
        found = found or self._settle(bounds)
        return found and self._with_freed_power(ideal, found)

    def _with_freed_power(self, ideal: Balanced, found: Balanced) -> Balanced:
        """Let vehicles charge with what `ideal` supplies beyond `found`."""
        controls, vehicles = self._controls, self._controls.vehicles
        less_kw = (ideal.values.clip(0) - found.values.clip(0)) * controls.kw
        freed_kw = less_kw[vehicles].sum() + less_kw[self._loads].sum()
        if freed_kw <= _TOLERATED_KW:
            return found
        freed = FreedPower(self._order, self._zone, found.values[vehicles])
        for power_kw in freed.shared(freed_kw):
            tried = self._top_up(found, power_kw)
            holds = tried and tried.violation <= found.violation
            if tried and holds and not freed.refused(tried.values[vehicles]).any():
                return tried
        return found

    def _rounded(self, ideal: Balanced, bounds: Floats, rounds: int) -> Balanced | None:
        """Return the first choice that serves the load as well as `ideal`, or else the best."""
        values = ideal.values.copy()
        power_kw = values[self._control]
        values[self._control] = usable_kw = self._nearest_usable_kw(power_kw)
        apart_kw = np.abs(usable_kw - power_kw)
        if apart_kw.sum() <= _TOLERATED_KW or not rounds:
            return replace(ideal, values=values)
        is_open, found = apart_kw > _NOISE_KW, []
        decided = is_open | (rounds == 1)
        for choice in self._choices(np.where(is_open, power_kw, usable_kw), is_open):
            within = bounds.copy()
            within[:, self._control[decided]] = choice[:, decided]
            tried = self._settle(within)
            if tried := tried and self._rounded(tried, within, rounds - 1):
                lost_kw = (ideal.values - tried.values) * self._controls.kw
                if tried.violation <= ideal.violation and lost_kw[self._loads].max() < _NOISE_KW:
                    return tried
                found.append(tried)
        return min(found, key=lambda each: (each.violation, each.shortage_weight), default=None)

    def _nearest_usable_kw(self, power_kw: Floats) -> Floats:
        """Below its minimum, a charger can only rest or stop by itself within the step."""
        floor_kw = np.where(power_kw > 0, *self._floors_kw)
        running_kw = np.sign(power_kw) * np.maximum(np.abs(power_kw), floor_kw)
        usable_kw = np.array([running_kw, 0 * power_kw, self._asked_kw, *self._ends_kw])
        nearest = np.abs(usable_kw - power_kw).argmin(axis=0)
        return np.asarray(usable_kw[nearest, np.arange(len(nearest))])

    def _choices(self, power_kw: Floats, is_open: Bools) -> Iterator[Floats]:
        """Yield bounds that decide which of the open chargers run. Others stay as they are.

        Less charging and more discharging come first, because they shed no load. Power moves
        between buses unless the network's limits forbid it.
        """
        sign, size_kw = np.where(power_kw < 0, -1.0, 1.0), np.abs(power_kw)
        floor_kw, asked_kw = np.where(sign > 0, *self._floors_kw), sign * self._asked_kw
        is_raised = size_kw > asked_kw
        rest_kw = np.where(is_open, asked_kw.clip(0) * is_raised, size_kw)
        most_kw = np.where(is_raised, sign * np.where(sign > 0, *self._ends_kw), asked_kw)
        least_kw = np.where(is_open, np.minimum(floor_kw, most_kw), floor_kw)
        running_kw = np.array([least_kw, np.where(least_kw < floor_kw, least_kw, np.inf)])
        bus, known = self._controls.bus[self._control], set()
        for rounds_up in ((False, True), (False, False), (True, True), (True, False)):
            for pool in (0 * bus, bus):
                runs = ~is_open & (size_kw >= floor_kw) & (size_kw > 0)
                for direction, up in zip((1, -1), rounds_up, strict=True):
                    rows = np.flatnonzero(is_open & (sign == direction))[::direction]
                    taken_kw = (most_kw if up else least_kw) - rest_kw
                    runs[rows] = _in_turn(pool[rows], (size_kw - rest_kw)[rows], taken_kw[rows], up)
                if runs.tobytes() not in known:
                    known.add(runs.tobytes())
                    yield np.sort(sign * np.where(runs, running_kw, rest_kw), axis=0)


def unbounded(count: int) -> Floats:
    """Return bounds that leave `count` control variables free."""
    return np.array([[-np.inf], [np.inf]]).repeat(count, axis=1)


def _in_turn(pool: Ints, share_kw: Floats, taken_kw: Floats, rounds_up: bool) -> Bools:
    """Return the chargers that cover their pool's shares or, rounding down, that fit into them."""
    left_kw, runs = np.bincount(pool, share_kw), np.zeros(len(pool), dtype=bool)
    for row, own in enumerate(pool):
        runs[row] = left_kw[own] > (_NOISE_KW if rounds_up else taken_kw[row] - _NOISE_KW)
        left_kw[own] -= taken_kw[row] * runs[row]
    return runs
