"""The stores of many plans, as one `Store` whose numbers are arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.devices.generator import Renewable
from mosaik_ev.devices.store import Store, StoreState
from mosaik_ev.studies.siting.catalogue import Layout

_ABSENT = Store("", 0, 0, 0, 0, 1, 1, 0, 0, StoreState(0), 0, forms_grid=False)
_SCALED = (
    *("capacity_kwh", "min_kwh", "max_kwh", "keep_kwh", "max_charge_kw", "max_discharge_kw"),
    *("ramp_kw_per_hour", "rated_kva"),
)


@dataclass(frozen=True, eq=False)
class Stores:
    """Arrays are plans by stores, in a built scenario's order. Absent ones fill the rows up."""

    store: Any
    bus: Ints
    candidate: Ints  # -1 for the scenario's own

    @classmethod
    def of(
        cls, own: Sequence[Store], units: Sequence[Renewable | Store], layouts: Sequence[Layout]
    ) -> "Stores":
        kinds = [*(u if isinstance(u, Store) else _ABSENT for u in units), *own, _ABSENT]
        existing = [(len(units) + index, store.bus, 1) for index, store in enumerate(own)]
        rows = [
            existing + [site for site in layout if isinstance(units[site[0]], Store)]
            for layout in layouts
        ]
        width = max(*map(len, rows), 1)
        filled = np.array([row + [(len(kinds) - 1, 0, 1)] * (width - len(row)) for row in rows])
        kind, bus, count = np.moveaxis(filled, 2, 0)

        def spread(records: Sequence[Any], name: str, scaled: bool) -> Any:
            values = np.array([getattr(record, name) for record in records])[kind]
            return values * count if scaled else values

        states = [store.initial for store in kinds]
        initial = (spread(states, f.name, f.name != "direction") for f in fields(StoreState))
        numbers = {
            column.name: spread(kinds, column.name, column.name in _SCALED)
            for column in fields(Store)
            if column.name != "initial"
        }
        store = Store(**numbers, initial=StoreState(*initial))
        return cls(store, bus, np.where(kind < len(units), kind, -1))

    def at_buses(self, power_kw: Floats, bus_count: int) -> Floats:
        """Sum plans by steps by stores into plans by steps by buses."""
        return np.asarray(power_kw @ (self.bus[..., None] == np.arange(bus_count)))
