"""The stores of many plans, played by `Store` itself under the threshold rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.generator import Renewable
from mosaik_ev.devices.store import Store, StoreState
from mosaik_ev.dispatch.unit_rules.threshold import threshold_power_kw
from mosaik_ev.studies.siting.catalogue import Layout

_ABSENT = Store("", 0, 0, 0, 0, 1, 1, 0, 0, StoreState(0), 0, forms_grid=False)
_SCALED = (
    *("capacity_kwh", "min_kwh", "max_kwh", "keep_kwh", "max_charge_kw", "max_discharge_kw"),
    *("ramp_kw_per_hour", "rated_kva"),
)


@dataclass(frozen=True, eq=False)
class Stores:
    """Arrays are plans by stores, in a built scenario's order, or plans by steps by stores.

    Stores of no size fill up the rows of the plans that have fewer.
    """

    stores: list[list[Store]]
    bus: Ints
    candidate: Ints  # -1 for the scenario's own
    before_kwh: Floats  # as each step begins
    power_kw: Floats
    least_kw: Floats  # what it could do in an island instead
    most_kw: Floats
    cost: Floats  # per plan
    gain_kwh: Floats

    @classmethod
    def played(
        cls,
        own: Sequence[Store],
        units: Sequence[Renewable | Store],
        layouts: Sequence[Layout],
        deficit_kw: Floats,
        hours: float,
    ) -> "Stores":
        """`deficit_kw`, as plans by steps, is loads and vehicles less renewables."""
        rows = [[(store, store.bus, -1) for store in own] for _ in layouts]
        for row, layout in zip(rows, layouts, strict=True):
            for candidate, bus, count in layout:
                if isinstance(unit := units[candidate], Store):
                    row.append((_several(unit, count), bus, candidate))
        width = max(*map(len, rows), 1)
        rows = [row + [(_ABSENT, 0, -1)] * (width - len(row)) for row in rows]
        stores = [[store for store, _, _ in row] for row in rows]
        bus_of, candidate_of = np.array([[site[1:] for site in row] for row in rows]).transpose(
            2, 0, 1
        )
        course = np.zeros((4, *deficit_kw.shape, width))
        totals = np.zeros((2, len(layouts)))
        for at in range(width):  # each takes what those before it leave
            plans = [plan for plan, row in enumerate(stores) if row[at] is not _ABSENT]
            if plans:
                others_kw = course[1, plans].sum(axis=2)
                column = [stores[plan][at] for plan in plans]
                course[..., at][:, plans], sums = _follow(
                    column, deficit_kw[plans], others_kw, hours
                )
                totals[:, plans] += sums
        return cls(stores, bus_of, candidate_of, *course, *totals)

    def number(self, name: str) -> Floats:
        """A field of `Store`, as plans by stores."""
        return np.array([[getattr(store, name) for store in row] for row in self.stores], float)

    def at_buses(self, power_kw: Floats, bus_count: int) -> Floats:
        """Sum plans by steps by stores into plans by steps by buses."""
        return np.asarray(power_kw @ (self.bus[..., None] == np.arange(bus_count)))


@lru_cache(maxsize=1024)
def _several(unit: Store, count: int) -> Store:
    scaled = {name: getattr(unit, name) * count for name in _SCALED}
    return replace(unit, initial=StoreState(unit.initial.energy_kwh * count), **scaled)


def _follow(
    stores: list[Store], deficit_kw: Floats, others_kw: Floats, hours: float
) -> tuple[Floats, Floats]:
    """One store of each plan: its energy, power and island range by steps; its cost and gain."""
    states = [store.initial for store in stores]
    threshold_kw = np.array([store.threshold_kw for store in stores])
    course, cost = np.zeros((4, *deficit_kw.shape)), np.zeros(len(stores))
    for step in range(deficit_kw.shape[1]):
        pairs = list(zip(stores, states, strict=True))
        least_kw, most_kw, *islanded = np.array([_ranges_kw(*pair, hours) for pair in pairs]).T
        left_kw, taken_kw = deficit_kw[:, step] + others_kw[:, step], others_kw[:, step]
        power_kw = threshold_power_kw(left_kw, threshold_kw + taken_kw, least_kw, most_kw)
        course[:, :, step] = np.array([[s.energy_kwh for s in states], power_kw, *islanded])
        for row, ((store, state), kw) in enumerate(zip(pairs, power_kw.tolist(), strict=True)):
            if kw or state.power_kw:
                states[row] = store.after(state, kw, hours)
                cost[row] += store.cost(state, states[row], hours)
    gain_kwh = np.array([state.energy_kwh for state in states]) - course[0, :, 0]
    return course, np.array([cost, gain_kwh])


@lru_cache(maxsize=4096)  # most stores spend most steps full, empty or at rest
def _ranges_kw(store: Store, state: StoreState, hours: float) -> tuple[float, ...]:
    return (*store.range_kw(state, hours), *store.range_kw(state, hours, islanded=True))
