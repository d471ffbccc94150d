"""The batteries' subproblems: their best plans at given prices, in parallel for a large fleet."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from types import TracebackType

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.decomposition.inverters import ReactiveResponses
from mosaik_ev.optimization.decomposition.kernels.cheapest import cheapest_plans
from mosaik_ev.optimization.decomposition.kernels.nearest import (
    REMEMBERED,
    distances,
    nearest_plans,
    plan_sums,
)
from mosaik_ev.optimization.decomposition.kernels.one_way import one_way_plans
from mosaik_ev.optimization.decomposition.units import SIZE, WEAR_IN, WEAR_OUT, BatteryTable

_SLOTS_PER_PART = 20_000
_MOST_PARTS = 32
_MOST_CELLS_PER_SLOT = 4
_TIE_BREAK = 1e-10  # per kWh, so that no battery cycles without a gain


@dataclass(frozen=True, eq=False)
class Cheapest:
    power_kw: Floats  # per slot
    cost: Floats  # per battery, per hour of a step
    mixed: Bools  # per battery: it charges and discharges at once, so `cost` is only a bound


class Responses:
    """Holds each battery's plan. Threads live only inside a `with` block.

    The division into parts depends only on the fleet, so any number of cores gives one result.
    """

    def __init__(
        self,
        units: BatteryTable,
        cells: int,
        start_kw: Floats | None = None,
        near_kw: Floats | None = None,
    ) -> None:
        """Inverters start with the reactive power in `near_kw`, which is steps by ports."""
        self.units = units
        slots = len(units.cell)
        self.relaxed_kw = np.zeros(slots) if start_kw is None else start_kw.copy()
        self._anchor_kw, self.power_kw = self.relaxed_kw.copy(), np.zeros(slots)
        self._values = np.zeros((len(units.count), REMEMBERED))
        # Each part has its own sum per cell, which must not outweigh its slots.
        least_slots = max(_SLOTS_PER_PART, cells // _MOST_CELLS_PER_SLOT)
        parts = int(np.clip(slots // least_slots, 1, _MOST_PARTS))
        self._part_edges: Ints = np.searchsorted(units.edges, np.linspace(0, slots, parts + 1))
        self._sums = np.zeros((parts, cells))
        self._threads = min(parts, _cores())
        self._pool: ThreadPoolExecutor | None = None
        self.reactive: ReactiveResponses | None = None
        if inverters := units.inverters:
            near = np.zeros(cells) if near_kw is None else near_kw.ravel()
            kvar, sizes = inverters.shared_kvar(near, self.relaxed_kw), units.terms[:, SIZE]
            self.reactive = ReactiveResponses(inverters, units.edges, sizes, kvar, cells)

    def __enter__(self) -> "Responses":
        if self._threads > 1:
            self._pool = ThreadPoolExecutor(self._threads - 1, "mosaik-ev-batteries")
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def advance(
        self, shift: Floats, scaled_price: Floats, rho: float, anchor_weight: float
    ) -> tuple[Floats, float]:
        """Do the batteries' update of an iteration. Return the power per cell and the residual."""
        units = self.units
        inputs = units.edges, units.terms, *units.limits, shift, scaled_price, rho, anchor_weight
        state = self._anchor_kw, self._values, self.relaxed_kw, self.power_kw
        residuals, gain = np.zeros(len(self._sums)), units.gain if len(units.gain) else None
        circles = self.reactive.circles(shift, scaled_price) if self.reactive else None

        def move(part: int, begin: int, end: int) -> None:
            sums = self._sums[part]
            residuals[part] = nearest_plans(begin, end, *inputs, *state, sums, gain, circles)

        self._each(move)
        sums_kw, residual = self._sums.sum(axis=0), residuals.sum()
        if self.reactive:
            sums_kvar, more = self.reactive.finish(self.power_kw, rho, anchor_weight)
            sums_kw, residual = sums_kw + sums_kvar, residual + more
        return sums_kw, float(np.sqrt(residual))

    def set_anchor(self) -> None:
        self._anchor_kw[:] = self.relaxed_kw
        if self.reactive:
            self.reactive.set_anchor()

    def sizes(self) -> Floats:
        """Return the summed size of the batteries in each cell."""
        units, cells = self.units, self._sums.shape[1]
        sizes = units.cell_sums(np.repeat(units.terms[:, SIZE], units.count), cells)
        if self.reactive:
            sizes += self.reactive.slots.per_cell(self.reactive.size, cells)
        return sizes

    def distances(self, price_change: Floats) -> tuple[float, float]:
        """How far the powers are from their anchor, and the size of a change in price per cell."""
        units, powers = self.units, (self.relaxed_kw, self._anchor_kw)
        power, price = distances(units.edges, units.terms, units.cell, *powers, price_change)
        if self.reactive:
            power, price = np.hypot((power, price), self.reactive.distances(price_change))
        return power, price

    def costs(self, price: Floats) -> Floats:
        """Per battery: what its plan costs at these prices per cell."""
        units, power_kw = self.units, self.power_kw
        paid, taken, given = (
            np.add.reduceat(values, units.edges[:-1])
            for values in (price[units.cell] * power_kw, power_kw.clip(0), -power_kw.clip(max=0))
        )
        if self.reactive:
            paid += self.reactive.costs(price)
        return paid + taken * units.terms[:, WEAR_IN] + given * units.terms[:, WEAR_OUT]

    def totals(self, power_kw: Floats) -> tuple[Floats, float]:
        """A plan's power in each cell, and its wear per hour of a step."""
        inputs = self.units.edges, self.units.terms, self.units.cell, power_kw
        wear = np.zeros(len(self._sums))

        def add_up(part: int, begin: int, end: int) -> None:
            wear[part] = plan_sums(begin, end, *inputs, self._sums[part])

        self._each(add_up)
        sums_kw = self._sums.sum(axis=0)
        if self.reactive:
            sums_kw += self.reactive.totals(power_kw)
        return sums_kw, float(wear.sum())

    def cheapest(self, buy: Floats, sell: Floats, *, wear: bool = True) -> Cheapest:
        """Solve each battery's linear program at these prices per cell."""
        units, buy, sell = self._priced(wear, buy, sell)
        count = len(units.count)
        found = Cheapest(np.empty(len(units.cell)), np.empty(count), np.empty(count, dtype=bool))
        outputs = found.power_kw, found.cost, found.mixed
        arguments = units.edges, units.terms, *units.limits, buy, sell, *outputs, units.gain
        self._each(lambda _, begin, end: cheapest_plans(begin, end, *arguments))
        if self.reactive:
            found.cost[:] += self.reactive.least_costs(buy)
        return found

    def unmix(self, found: Cheapest, buy: Floats, sell: Floats) -> None:
        """Replace plans that charge and discharge at once by the best plans that do not."""
        if found.mixed.any():
            units, buy, sell = self._priced(True, buy, sell)
            of_kvar = self.reactive.least_costs(buy) if self.reactive else 0.0
            found.cost[:] -= of_kvar
            arguments = units.edges, units.terms, *units.limits, buy, sell, *vars(found).values()
            self._each(lambda _, *span: one_way_plans(*span, *arguments))
            found.cost[:] += of_kvar

    def least_cost(self, price: Floats) -> float:
        """Return a lower bound on the batteries' total cost at these prices per cell."""
        found = self.cheapest(price, price)
        self.unmix(found, price, price)
        return float(found.cost.sum())

    def _priced(self, wear: bool, buy: Floats, sell: Floats) -> tuple[BatteryTable, Floats, Floats]:
        """Give each slot with an inverter a cell of its own, whose prices include its rating's."""
        units = self.units.with_wear(wear, _TIE_BREAK)
        if not self.reactive:
            return units, buy, sell
        slot, cell, more = self.reactive.slots.slot, units.cell.copy(), self.reactive.rating_price
        own, cell[slot] = cell[slot], len(buy) + np.arange(len(slot))
        return replace(units, cell=cell), np.r_[buy, buy[own] + more], np.r_[sell, sell[own] + more]

    def _each(self, work: Callable[[int, int, int], None]) -> None:
        part_edges = self._part_edges.tolist()
        waiting = iter(range(len(part_edges) - 1))

        def drain() -> None:
            for part in waiting:
                work(part, part_edges[part], part_edges[part + 1])

        pool = self._pool
        others = [pool.submit(drain) for _ in range(self._threads - 1)] if pool else []
        drain()
        for other in others:
            other.result()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
