"""All of a scenario's stationary units, of whatever kind, in one common order."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.records import Immutable, concatenated, with_arrays
from mosaik_ev.devices.flexibility import Commitment, GridFormingOffer, Offer
from mosaik_ev.devices.interface import Command, Kind, UnitState
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.grid.inverters import NO_CURVES

AnyKind = Kind[Any]
SomeKind = TypeVar("SomeKind", bound=AnyKind)
UnitStates = Mapping[str, UnitState]
"""The state of each kind, by its key."""


@dataclass(frozen=True, eq=False)
class Units(Immutable):
    """Arrays have a value for each unit of the first kind, then of the second, and so on."""

    kinds: tuple[AnyKind, ...]  # every registered kind, also those of which there are no units

    def __len__(self) -> int:
        return len(self.bus)

    def __iter__(self) -> Iterator[AnyKind]:
        """Yield each unit alone."""
        return (unit for kind in self.kinds for unit in kind)

    def of(self, kind: type[SomeKind]) -> SomeKind:
        return next(own for own in self.kinds if isinstance(own, kind))

    @cached_property
    def rows(self) -> dict[str, slice]:
        """Where each kind lies in the arrays, by its key."""
        ends = np.cumsum([len(kind) for kind in self.kinds]).tolist()
        return {k.key: slice(end - len(k), end) for k, end in zip(self.kinds, ends, strict=True)}

    @cached_property
    def present(self) -> list[tuple[AnyKind, slice]]:
        """The kinds that have units, with their rows."""
        return [(kind, self.rows[kind.key]) for kind in self.kinds if len(kind)]

    def each(self, value: Callable[[AnyKind], Any], dtype: type = float) -> Any:
        """Join what `value` gives for each kind: one value for all of its units, or one each."""
        values: Any = np.zeros(sum(map(len, self.kinds)), dtype)
        for kind, rows in self.present:
            values[rows] = value(kind)
        return values

    @cached_property
    def name(self) -> Texts:
        return np.asarray(self.each(lambda kind: kind.name, object))

    @cached_property
    def bus(self) -> Ints:
        return np.asarray(self.each(lambda kind: kind.bus, np.int64))

    @cached_property
    def sign(self) -> Floats:
        """The kW that each unit consumes for a kW of its own power."""
        return np.asarray(self.each(lambda kind: kind.sign))

    @cached_property
    def kvar_per_kw(self) -> Floats:
        return np.asarray(self.each(lambda kind: kind.kvar_per_kw))

    @cached_property
    def rated_kva(self) -> Floats:
        return np.asarray(self.each(lambda kind: kind.rated_kva))

    @cached_property
    def dispatches_kvar(self) -> Bools:
        return np.asarray(self.each(lambda kind: kind.dispatches_kvar, bool))

    @cached_property
    def have_curves(self) -> bool:
        return any(one != NO_CURVES for kind, _ in self.present for one in kind.curves)

    @cached_property
    def is_switched(self) -> Bools:
        return np.asarray(self.each(lambda kind: kind.is_switched, bool))

    @cached_property
    def shifts_load(self) -> Bools:
        return np.asarray(self.each(lambda kind: kind.shifts_load, bool))

    @cached_property
    def is_load(self) -> Bools:
        return np.asarray(self.each(lambda kind: kind.is_load, bool))

    def dimmed_kw(self, floor_kw: float) -> Floats:
        return np.asarray(self.each(lambda kind: kind.dimmed_kw(floor_kw)))

    @cached_property
    def merit_order(self) -> Ints:
        """All rows, in order of rising cost per kWh."""
        return np.argsort(self.each(lambda kind: kind.merit()), kind="stable")

    @cached_property
    def replace_connection(self) -> bool:
        return any(kind.replaces_connection() for kind in self.kinds)

    @property
    def initial(self) -> UnitStates:
        return {kind.key: kind.initial for kind in self.kinds}

    def baseline_kw(self, steps: range) -> Floats:
        """Return the power that is there unless it is curtailed, as steps by units."""
        table = np.zeros((len(steps), len(self)))
        for kind, rows in self.present:
            if (baseline_kw := kind.baseline_kw()) is not None:
                table[:, rows] = baseline_kw[steps.start : steps.stop]
        return table

    def at_buses(self, power_kw: Floats, bus_count: int) -> tuple[Floats, Floats]:
        """Sum the units' own powers, as steps by units, into the kW and kvar that buses consume."""
        p_kw, q_kvar = np.zeros((2, bus_count, len(power_kw)))
        np.add.at(p_kw, self.bus, (power_kw * self.sign).T)
        np.add.at(q_kvar, self.bus, (power_kw * self.sign * self.kvar_per_kw).T)
        return p_kw.T, q_kvar.T

    def as_profiles(self, power_kw: Floats) -> Profiles:
        """Return the units as fixed loads, from their own powers as steps by units."""
        consumed_kw = power_kw * self.sign
        return Profiles.of_series(
            list(self.name), self.bus, consumed_kw, consumed_kw * self.kvar_per_kw
        )

    def changed(self, change: Callable[[AnyKind], AnyKind]) -> "Units":
        """Apply `change` to every kind that has units."""
        return Units(tuple(change(kind) if len(kind) else kind for kind in self.kinds))

    def select(self, kept: Bools) -> "Units":
        return self.changed(lambda kind: kind.select(kept[self.rows[kind.key]]))

    def at_steps(self, rows: slice | Ints) -> "Units":
        """Keep only these steps, also in the tables of the kinds that have no units."""
        return Units(tuple(kind.at_steps(rows) for kind in self.kinds))

    def starting_in(self, states: UnitStates) -> "Units":
        return self.changed(lambda kind: replace(kind, initial=states[kind.key]))

    def soc(self, states: UnitStates) -> Floats:
        """Return each unit's state of charge, or NaN if it stores nothing."""
        return np.asarray(self.each(lambda kind: kind.columns(states[kind.key]).get("soc", np.nan)))

    @property
    def soc_band(self) -> tuple[Floats, Floats]:
        return self.each(lambda k: k.soc_band()[0]), self.each(lambda k: k.soc_band()[1])

    def at_soc(self, soc: Floats) -> "Units":
        """Let the units begin with these states of charge, where they are not NaN."""
        return self.changed(lambda k: replace(k, initial=k.at_soc(soc[self.rows[k.key]])))

    def select_states(self, states: UnitStates, kept: Bools) -> UnitStates:
        """Return the states of the units that `select` keeps."""
        return {
            key: with_arrays(states[key], itemgetter(kept[rows])) for key, rows in self.rows.items()
        }

    def rows_of(self, some: "Units") -> Ints:
        """Return where a selection of these units lies among them."""
        return np.asarray(
            some.each(
                lambda kind: (
                    self.rows[kind.key].start
                    + np.searchsorted(self.of(type(kind)).number, kind.number)
                ),
                np.int64,
            )
        )

    def row_of(self, label: str, index: int) -> int:
        """Return the row of a unit that a message names by its kind's label and its index."""
        return int(next(rows.start for kind, rows in self.present if kind.label == label)) + index

    def power_kw(self, states: UnitStates) -> Floats:
        """Return each unit's power in the step that led to `states`."""
        return np.asarray(self.each(lambda kind: states[kind.key].power_kw))

    def left_alone_kw(self, step: int, states: UnitStates) -> Floats:
        return np.asarray(self.each(lambda kind: kind.left_alone_kw(step, states[kind.key])))

    def range_kw(
        self, step: int, states: UnitStates, on: Bools, islanded: Bools
    ) -> tuple[Floats, Floats]:
        """Return each unit's least and most power. `islanded` has a value per bus."""
        ends = np.zeros((2, len(self)))
        for kind, rows in self.present:
            ends[:, rows] = kind.range_kw(step, states[kind.key], islanded[kind.bus])
        least_kw, most_kw = ends * (on | ~self.is_switched)
        return least_kw, most_kw

    def deliver(
        self, step: int, states: UnitStates, command: Command, live: Bools, islanded: Bools
    ) -> Command:
        """Return what the units do with `command`. `live` and `islanded` have a value per bus."""
        done = Command.open(len(self))
        for kind, rows in self.present:
            state, asked = states[kind.key], command[rows]
            if (is_open := np.isnan(asked.power_kw)).any():
                alone_kw = kind.left_alone_kw(step, state)
                asked = Command(np.where(is_open, alone_kw, asked.power_kw), asked.on)
            own = kind.deliver(step, state, asked, live[kind.bus], islanded[kind.bus])
            done.power_kw[rows], done.on[rows] = own.power_kw, own.on
        return done

    def deliver_kvar(self, delivered: Command, asked_kvar: Floats | None) -> Floats:
        """Return each unit's reactive power beside `delivered`, in the direction of its power."""
        kvar = delivered.power_kw * self.kvar_per_kw
        if asked_kvar is not None:
            for kind, rows in self.present:
                kvar[rows] = kind.deliver_kvar(delivered[rows], asked_kvar[rows])
        return kvar

    def advance(self, step: int, states: UnitStates, delivered: Command) -> dict[str, UnitState]:
        """Return the next state of the kinds that have units."""
        return {
            kind.key: kind.advance(step, states[kind.key], delivered[rows])
            for kind, rows in self.present
        }

    def after(self, steps: range, states: UnitStates, delivered: Command) -> UnitStates:
        """Return the states after `steps`, in which the units did as the table `delivered` says."""
        for row, step in enumerate(steps if len(self) else ()):
            states = {**states, **self.advance(step, states, delivered[row])}
        return states

    def stored_kwh(self, states: UnitStates) -> Floats:
        return np.asarray(self.each(lambda kind: kind.stored_kwh(states[kind.key])))

    def cost(self, before: UnitStates, after: UnitStates) -> float:
        """Return what all units cost in the step between two states."""
        costs = (kind.costs(before[kind.key], after[kind.key]) for kind, _ in self.present)
        return float(sum(part.sum() for own in costs for part in own.values()))

    def stepped(
        self, steps: range, states: UnitStates, command: Callable[[int, UnitStates], Command]
    ) -> Iterator[tuple[Command, UnitStates]]:
        """Yield what the units do in each step while all are on the grid, and their next states."""
        live = np.ones(self.bus.max(initial=0) + 1, bool)
        for step in steps if len(self) else ():
            done = self.deliver(step, states, command(step, states), live, ~live)
            states = {**states, **self.advance(step, states, done)}
            yield done, states

    def simulate(
        self, steps: range, states: UnitStates, command: Callable[[int, UnitStates], Command]
    ) -> Command:
        """Return what the units do in `steps`, as steps by units, while all are on the grid."""
        done = Command.open(len(steps), len(self))
        for row, (own, _) in enumerate(self.stepped(steps, states, command)):
            done.power_kw[row], done.on[row] = own.power_kw, own.on
        return done

    def loads_left_alone_kw(self, steps: int) -> Floats:
        """Return the uncontrolled power of customers' units, as steps by units. Others have 0."""
        table, loads = np.zeros((steps, len(self))), self.select(self.is_load)
        alone = loads.simulate(range(steps), loads.initial, lambda *_: Command.open(len(loads)))
        table[:, self.is_load] = alone.power_kw
        return table

    def offers(
        self, step: int, states: UnitStates, on: Bools, islanded: Bools
    ) -> list[tuple[Ints, Offer]]:
        """Return every offer, with the rows that make it. `islanded` has a value per bus."""
        return [
            (np.arange(rows.start, rows.stop), offer)
            for kind, rows in self.present
            for offer in kind.offers(step, states[kind.key], on[rows], islanded[kind.bus])
        ]

    def commitment(self, states: UnitStates) -> Commitment:
        return concatenated([kind.commitment(states[kind.key]) for kind in self.kinds])

    def grid_forming(
        self, states: UnitStates | None, on: Bools
    ) -> list[tuple[AnyKind, GridFormingOffer]]:
        """Return the units that could form an island's grid, from the most suitable."""
        offers = [
            (kind, offer)
            for kind, rows in self.present
            for offer in kind.grid_forming(states[kind.key] if states else None, on[rows])
        ]
        return sorted(offers, key=lambda pair: pair[1])

    def idle_gens(self, on: Bools) -> frozenset[int]:
        """Return the network's voltage-controlling `gen`s whose unit is off."""
        gens = self.each(lambda kind: kind.network_gens(), np.int64)
        return frozenset(gens[(gens >= 0) & ~on].tolist())
