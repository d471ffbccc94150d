"""Reactive power from inverters, within P^2 + Q^2 <= S^2.

Each circle is approximated from outside by cuts (Kelley, 1960), so the program's bound holds.
A point is checked with its reactive power clipped to the circles, as the plant would clip it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.linear import Sums, Variables
from mosaik_ev.devices.block import Block
from mosaik_ev.grid.inverters import spare_kvar
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.optimization.inverters import Inverters
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles
from mosaik_ev.optimization.solvers.program import Program

_FIRST_ANGLES = np.radians([5, 20, 40, 60, 80])
_NOISE_KVA = 2e-7  # twice the solver's tolerance
# At full power the circle is vertical, and that noise would be worth a noticeable reactive power.
_WIDER_KVA = 1e-5


@dataclass(frozen=True, eq=False)
class ReactivePower:
    inverters: Inverters
    active: Ints  # per inverter, the columns of its power in and out; -1 for none
    spare: Variables  # per inverter, the kvar that it holds ready
    consumed: Variables  # per group
    supplied: Variables

    @property
    def of_vehicles(self) -> Ints:
        """The columns without which no charger has reactive power."""
        return self.spare.columns[: len(self.inverters.slot)]

    def group_kvar(self, point: Floats) -> Floats:
        return np.asarray(point[self.consumed.columns] - point[self.supplied.columns])


def add_reactive_power(
    model: Model, vehicles: Vehicles, units: Sequence[Block]
) -> ReactivePower | None:
    inverters = Inverters.of(model.problem, model.zone == MAIN_GRID)
    if inverters is None:
        return None
    most_kvar = inverters.per_group(inverters.rated_kva)
    key = model.key(inverters.bus, inverters.step)
    spare = model.variables("inverter_spare_kvar", 0, inverters.rated_kva)
    consumed = model.variables("inverters_consume_kvar", 0, most_kvar, key=key)
    supplied = model.variables("inverters_supply_kvar", 0, most_kvar, key=key)
    ready = Sums(len(most_kvar))
    ready.add(inverters.group, spare)
    model.require("inverters", (consumed[g] + supplied[g] <= ready[g] for g in range(len(key))))
    for kvar, sign in ((consumed, 1), (supplied, -1)):
        model.bus_kvar.add(model.cell(inverters.step, inverters.bus), kvar, sign)
        model.tie_break += kvar.times(1)

    of_vehicles = vehicle_columns(vehicles)[inverters.slot]
    of_units = active_columns(model, units)[inverters.unit, inverters.unit_step]
    return ReactivePower(inverters, np.vstack([of_vehicles, of_units]), spare, consumed, supplied)


def vehicle_columns(vehicles: Vehicles) -> Ints:
    """Return the columns of the power in and out, as slots by 2, with -1 for none."""
    discharge = np.append(vehicles.discharge.columns, -1)[vehicles.discharge_of]
    return np.column_stack([vehicles.charge.columns, discharge])


def active_columns(model: Model, units: Sequence[Block]) -> Ints:
    """Return the columns of the power in and out, as units by steps by 2, with -1 for none."""
    columns = np.full((len(units), model.steps, 2), -1)
    for row, block in enumerate(units):
        for way, power in enumerate((block.consumed_kw, block.supplied_kw)):
            if power is not None:
                columns[row, :, way] = power.columns
    return columns


class Circles:
    """The inverters' ratings in one program. `bus_columns` are the kvar of steps by buses."""

    def __init__(self, reactive: ReactivePower, program: Program, bus_columns: Ints) -> None:
        self._reactive, self._program, inverters = reactive, program, reactive.inverters
        self._at_bus = bus_columns[inverters.step, inverters.bus]
        self._radius_kva = inverters.rated_kva + _WIDER_KVA
        every = np.arange(len(inverters.group))
        for angle in _FIRST_ANGLES:
            self._add(every, np.full(len(every), angle))
        self._outside, self._angle = every[:0], np.zeros(0)

    def clip(self, point: Floats) -> None:
        """Reduce the reactive power at `point`, in place, to what the ratings allow."""
        reactive, inverters = self._reactive, self._reactive.inverters
        power_kw = np.where(reactive.active >= 0, point[reactive.active], 0).sum(axis=1)
        spare = spare_kvar(self._radius_kva, power_kw)
        held_kvar = point[reactive.spare.columns]
        asked_kvar, most_kvar = reactive.group_kvar(point), inverters.per_group(spare)
        kvar = asked_kvar.clip(-most_kvar, most_kvar)
        outside = np.hypot(power_kw, held_kvar) > self._radius_kva + _NOISE_KVA
        self._outside = np.flatnonzero(outside & (kvar != asked_kvar)[inverters.group])
        self._angle = np.arctan2(held_kvar, power_kw)[self._outside]
        point[self._at_bus] += kvar - asked_kvar
        point[reactive.consumed.columns] = kvar.clip(0)
        point[reactive.supplied.columns] = (-kvar).clip(0)
        columns = reactive.spare.columns
        point[columns] = np.minimum(spare, self._program.upper[columns])

    def tighten(self) -> int:
        """Cut off the last point where it was clipped. Returns how many rows that took."""
        rows, self._outside = self._outside, self._outside[:0]
        if len(rows):
            self._add(rows, self._angle)
        return len(rows)

    def _add(self, rows: Ints, angle: Floats) -> None:
        reactive = self._reactive
        self._program.add_rows(
            np.column_stack([reactive.active[rows], reactive.spare.columns[rows]]),
            np.column_stack([np.cos(angle), np.cos(angle), np.sin(angle)]),
            -np.inf,
            self._radius_kva[rows],
        )
