"""The control variables of one step as one vector, and the adjustments that change them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.battery import Values
from mosaik_ev.devices.flexibility import Resource
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.grid.flows import OperatingPoints
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant import inverters
from mosaik_ev.plant.grid import controlled
from mosaik_ev.plant.profiles import served_shares
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.zones import FLEET, GridFormingUnit, supply
from mosaik_ev.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class ControlVariables:
    """Each variable is a device's power in kW, or the share of a bus's load that is served."""

    bus: Ints
    kw: Floats  # consumed per unit of its value
    kvar: Floats
    units: Ints  # where each group lies in the vector. A unit's place is its row in the scenario
    vehicles: Ints
    ordinary: Ints
    critical: Ints
    feed_in: Ints
    demand: Demand
    slack_vm_pu: Floats | None
    foreign_kw: Floats  # per bus: measured, but none of the scenario's
    foreign_kvar: Floats
    now: StepContext
    reactive: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # inverters' kvar

    @classmethod
    def of(cls, scenario: Scenario, now: StepContext) -> "ControlVariables":
        demand, sessions = scenario.demand(range(now.step, now.step + 1)), scenario.fleet.sessions
        every = np.arange(scenario.network.bus_count)
        units = scenario.units
        kinds: list[tuple[Ints, Values, Values]] = [
            (units.bus, units.sign, units.sign * units.kvar_per_kw),
            (sessions.bus[now.session], 1.0, sessions.kvar_per_kw[now.session]),
            (every, demand.ordinary_kw[0], demand.ordinary_kvar[0]),
            (every, demand.critical_kw[0], demand.critical_kvar[0]),
            (every, demand.feed_in_kw[0], demand.feed_in_kvar[0]),
        ]
        bus = np.concatenate([bus for bus, _, _ in kinds])
        parts = np.split(np.arange(len(bus)), np.cumsum([len(kind[0]) for kind in kinds[:-1]]))
        kw, kvar = np.zeros((2, len(bus)))
        for part, (_, part_kw, part_kvar) in zip(parts, kinds, strict=True):
            kw[part], kvar[part] = part_kw, part_kvar
        vm_pu = scenario.slack_vm_pu
        of_units, vehicles, ordinary, critical, feed_in = parts
        return cls(
            *(bus, kw, kvar, of_units, vehicles, ordinary, critical, feed_in),
            demand=demand,
            slack_vm_pu=None if vm_pu is None else vm_pu[now.step : now.step + 1],
            foreign_kw=np.zeros(len(every)),
            foreign_kvar=np.zeros(len(every)),
            now=now,
        )

    def forming(self, forming_unit: GridFormingUnit) -> tuple[Ints, Floats]:
        """Return the variables of a grid-forming unit's inverters, and their ratings in kVA."""
        scenario, now = self.now.plant.scenario, self.now
        if forming_unit.kind == FLEET:
            rated_kva = scenario.fleet.rated_kva(now.slot)
            own = forming_unit.includes(scenario.fleet.sessions, now.session) & (rated_kva > 0)
            return self.vehicles[own], rated_kva[own]
        row = np.array([scenario.units.row_of(forming_unit.kind, forming_unit.index)])
        return row, scenario.units.rated_kva[row]

    def with_free_kvar(self, control: Ints) -> "ControlVariables":
        """A grid-forming unit's reactive power is whatever its island needs."""
        kvar = self.kvar.copy()
        kvar[control] = 0
        return replace(self, kvar=kvar)

    def points(self, values: Floats, buses: Bools) -> OperatingPoints:
        """Return the consumption at `buses`, and zero elsewhere so that no other zone diverges."""
        demand = self.demand
        p_kw = np.bincount(self.bus, values * self.kw) + self.foreign_kw
        q_kvar = np.bincount(self.bus, values * self.kvar) + self.foreign_kvar
        load_kw = demand.ordinary_kw + demand.critical_kw
        critical_share = demand.critical_kw / np.where(load_kw > 0, load_kw, 1)
        served = (
            values[self.ordinary] * (1 - critical_share) + values[self.critical] * critical_share
        )
        point = OperatingPoints(
            p_kw[None] * buses,
            q_kvar[None] * buses,
            self.slack_vm_pu,
            demand.own_kw * served * buses,
            demand.own_kvar * served * buses,
        )
        scenario, step, responding = self.now.plant.scenario, self.now.step, None
        if scenario.has_curves:
            power = values[self.vehicles], values[self.units], values[self.feed_in]
            responding = inverters.of_all(scenario, step, *power)
            assert responding is not None
            responding = responding.select(buses[responding.bus])
        return controlled(scenario, point, step, self.now.state, responding)


def delivered(now: StepContext, setpoints: Setpoints) -> tuple[Bools, Floats]:
    """Return which units run, and each control variable's value, under these `setpoints`."""
    scenario, state = now.plant.scenario, now.state
    live, islanded = supply(scenario.network, setpoints.topology)
    units = scenario.units.deliver(now.step, state.units, setpoints.units, live, islanded)
    vehicle_kw = now.plant.vehicles.deliver(state, setpoints)[1].delivery.power_kw
    return units.on, np.concatenate([units.power_kw, vehicle_kw, *served_shares(setpoints, live)])


class UnitOffers:
    """What the stationary units offer in one step, while those in `on` run."""

    def __init__(self, now: StepContext, on: Bools) -> None:
        self._units = units = now.plant.scenario.units
        self._offers = units.offers(now.step, now.state.units, on, now.zone > MAIN_GRID)

    def of(self, resource: Resource, direction: int) -> tuple[Ints, Floats]:
        """Return the units that offer a resource, from the cheapest, and where each can move to.

        `direction` is 1 to consume more, and -1 to consume less.
        """
        target_kw = np.full(len(self._units), np.nan)
        for rows, offer in self._offers:
            end_kw = offer.more_kw if direction > 0 else offer.less_kw
            if offer.resource is resource and end_kw is not None:
                target_kw[rows] = end_kw
        order = self._units.merit_order
        order = order[~np.isnan(target_kw[order])]
        return order, target_kw[order]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Control variables that move together, at most to their targets. `weight` is a cost per kW."""

    control: Ints
    target: Values
    weight: float


@dataclass(frozen=True, eq=False)
class Move:
    """The change of some control variables that one adjustment allows, and its cost per kW."""

    control: Ints
    change: Floats
    weight: float


def moves(
    controls: ControlVariables, values: Floats, adjustments: Sequence[Adjustment], direction: int
) -> list[Move]:
    """Return the change that each adjustment adds to those before it.

    `direction` is 1 to consume more, and -1 to consume less.
    """
    reached, made = values.copy(), []
    for adjustment in adjustments:
        change = adjustment.target - reached[adjustment.control]
        useful = (direction * change * controls.kw[adjustment.control] >= 0) & (change != 0)
        if useful.any():
            made.append(Move(adjustment.control[useful], change[useful], adjustment.weight))
            reached[adjustment.control[useful]] += change[useful]
    return made


def take_in_order(need_kw: Values, headrooms_kw: Floats) -> Floats:
    """Split `need_kw` over the headrooms along the last axis, using each up before the next."""
    before_kw = np.cumsum(headrooms_kw, axis=-1) - headrooms_kw
    return np.asarray(np.clip(np.asarray(need_kw)[..., None] - before_kw, 0, headrooms_kw))


class MeritOrder:
    """Moves in their order of use, from one starting point."""

    def __init__(self, controls: ControlVariables, values: Floats, steps: Sequence[Move]) -> None:
        self._values, self._moves = values, steps
        self._headrooms_kw = np.array(
            [abs(move.change @ controls.kw[move.control]) for move in steps]
        )
        self.headroom_kw = float(self._headrooms_kw.sum())

    def used_for(self, need_kw: float) -> Floats:
        """Return the values after a change of `need_kw`. A move's variables share in proportion."""
        values, left_kw = self._values.copy(), need_kw
        taken = take_in_order(need_kw, self._headrooms_kw)
        for move, headroom_kw, taken_kw in zip(self._moves, self._headrooms_kw, taken, strict=True):
            if left_kw <= 0:
                break
            values[move.control] += move.change * (
                taken_kw / headroom_kw if headroom_kw > 0 else 1.0
            )
            left_kw -= headroom_kw
        return values
