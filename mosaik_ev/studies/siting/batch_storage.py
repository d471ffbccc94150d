"""The storage units of many plans, simulated side by side with each plan as a zone of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.periodic import periodic
from mosaik_ev.devices.storage import Storage
from mosaik_ev.devices.storage.physics import StorageState
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.studies.siting.catalogue import Layout


@dataclass(frozen=True, eq=False)
class BatchStorage:
    """The units are those of the first plan, then of the second. Tables are steps by units."""

    units: Storage
    plan: Ints  # per unit
    candidate: Ints  # per unit; -1 for the scenario's own
    history: UnitHistory
    before: StorageState  # as each step begins
    plans: int

    @classmethod
    def simulated(
        cls,
        types: Storage,
        rows: dict[int, int],
        layouts: Sequence[Layout],
        deficit_kw: Floats,
        repeats: bool,
    ) -> "BatchStorage":
        """Follow the threshold rule through the horizon.

        `types` holds the scenario's own units, and then one unit of each storage candidate. `rows`
        tells where each such candidate is in it. `deficit_kw`, as plans by steps, is loads and
        vehicles less renewables. If the horizon `repeats`, the units begin as they end.
        """
        own = [(row, types.bus[row], 1, -1) for row in range(len(types) - len(rows))]
        sites = [
            (plan, *site)
            for plan, layout in enumerate(layouts)
            for site in own + [(rows[c], bus, count, c) for c, bus, count in layout if c in rows]
        ]
        plan, row, bus, count, candidate = np.array(sites, dtype=np.int64).reshape(-1, 5).T
        units = replace(types.select(row).scaled(count.astype(float)), bus=bus)
        on = np.ones(len(units), dtype=bool)

        def rule(step: int, states: UnitStates) -> Command:
            state = cast(StorageState, states[units.key])
            return Command(units.rule_kw(step, state, plan, deficit_kw[:, step]), on)

        def ended(some: Units) -> UnitStates:
            *_, (_, states) = some.stepped(range(deficit_kw.shape[1]), some.initial, rule)
            return states

        every = Units((units,))
        if repeats and len(units):
            every = periodic(every, ended, group=plan)[0]
            units = every.of(Storage)
        history = UnitHistory.simulated(every, deficit_kw.shape[1], rule)
        before = cast(StorageState, history.kinds[0].before)
        return cls(units, plan, candidate, history, before, len(layouts))

    def per_plan(self, values: Floats) -> Floats:
        """Sum a value per unit."""
        return np.bincount(self.plan, values, self.plans).astype(float)

    def at_buses(self, power_kw: Floats, bus_count: int) -> Floats:
        """Sum a table of steps by units into plans by steps by buses."""
        sums = np.zeros((self.plans, bus_count, len(power_kw)))
        np.add.at(sums, (self.plan, self.units.bus), power_kw.T)
        return sums.transpose(0, 2, 1)

    def island_range_kw(self) -> tuple[Floats, Floats]:
        """Return the least and the most power that each could have in an island instead."""
        return self.units.range_kw(0, self.before, np.ones(len(self.units), dtype=bool))

    def grid_forming(self) -> tuple[Ints, Bools]:
        """Return, per plan and step, the unit that would form the grid and whether there is one."""
        suits = self.units.suitability(self.before)
        best = np.full((self.plans, len(suits)), -np.inf)
        np.maximum.at(best, self.plan, suits.T)
        row = np.full(best.shape, len(self.units))
        every = np.arange(len(self.units))[:, None]
        np.minimum.at(row, self.plan, np.where(best[self.plan] == suits.T, every, len(self.units)))
        return row.ravel(), np.isfinite(best).ravel()
