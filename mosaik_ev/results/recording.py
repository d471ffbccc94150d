"""What the simulators put out in each step, and all of that for a run."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.charging import Delivery
from mosaik_ev.devices.generator import GeneratorState
from mosaik_ev.devices.store import StoreState
from mosaik_ev.dispatch.log import Log
from mosaik_ev.grid.flows import OperatingPoints
from mosaik_ev.grid.topology import INTACT, Topology, live_buses
from mosaik_ev.results.spool import Spool
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.window import State
from mosaik_ev.scenario.zones import Former


@dataclass(frozen=True)
class Overload:
    """An island asked more of its forming unit than that can give, or take."""

    step: int
    device: str
    value: float
    limit: float
    unit: str


@dataclass(frozen=True, eq=False)
class FleetOutput:
    delivery: Delivery
    overloads: tuple[Overload, ...] = ()


@dataclass(frozen=True, eq=False)
class UnitsOutput:
    """The states at the step's end, which hold its powers."""

    stores: tuple[StoreState, ...]
    generators: tuple[GeneratorState, ...]
    overloads: tuple[Overload, ...] = ()


@dataclass(frozen=True, eq=False)
class ProfilesOutput:
    load_kw: float  # asked for
    renewable_kw: Floats  # per unit
    feed_in_kw: Floats  # per bus, as is the rest; generation is positive
    asked_kw: Floats
    lost_ordinary_kw: Floats
    lost_critical_kw: Floats


@dataclass(frozen=True, eq=False)
class GridOutput:
    """Where no power flow exists, the exchange is the lossless sum and the rest is NaN."""

    topology: Topology
    formers: tuple[Former, ...]
    converged: bool
    p_kw: Floats  # per bus
    q_kvar: Floats
    vm_pu: Floats
    loading_percent: Floats
    exchange_kw: Floats  # per zone
    losses_kw: Floats
    own_kw: Floats | None = None  # per bus, where the network's own loads follow the voltage
    own_kvar: Floats | None = None
    foreign_kw: Floats | None = None  # per bus, from other people's simulators
    foreign_kvar: Floats | None = None


@dataclass(frozen=True, eq=False)
class IslandStep:
    formers: tuple[Former, ...]
    losses_kw: Floats  # per zone
    row: int  # in the recording's tables of island steps


class Recording:
    """A run's output. Tables are steps by devices, or by buses; those by buses may be on disk."""

    def __init__(self, scenario: Scenario, strategy: str) -> None:
        self.scenario, self.strategy = scenario, strategy
        self.log = Log.of(scenario)
        self.steps_done = 0
        self.left_alone = False  # every vehicle charged uncontrolled, with nothing in its way
        self.solved_by = "ours"  # or "pandapower" in every step, or "theirs": another simulator
        self.foreseen_foreign_kw: Floats | float = 0.0
        self.extra_files: dict[str, str] = {}  # inputs beyond the scenario's, with their SHA-256
        self.unmeasured: list[str] = []  # sentences

        fleet, steps, buses = scenario.fleet, scenario.clock.steps, scenario.network.bus_count
        self.vehicle_kw, self.vehicle_kwh = np.zeros((2, len(fleet.slots)))  # at the step's end
        self.arrival_kwh = fleet.stays.start_kwh.copy()
        self.done_h = fleet.stays.done_h.copy()
        self.lacking_drain_kwh = np.zeros(len(fleet.stays))
        self.store_kw, self.store_kwh = np.zeros((2, steps, len(scenario.stores)))
        self.generator_kw = np.zeros((steps, len(scenario.generators)))
        self.generator_on: Bools = np.zeros(self.generator_kw.shape, dtype=bool)
        self.renewable_kw = np.zeros((steps, len(scenario.renewables)))
        self.unit_states: list[UnitsOutput] = []
        self.overloads: list[Overload] = []

        self.load_kw, self.feed_in_kw, self.foreign_kw = np.zeros((3, steps))
        self.lost_ordinary_kw, self.lost_critical_kw = np.zeros((2, steps))
        self.import_kw, self.losses_kw = np.zeros((2, steps))
        self.converged: Bools = np.zeros(steps, dtype=bool)
        self.topologies: dict[Topology, int] = {INTACT: 0}
        self.topology_number: Ints = np.zeros(steps, dtype=np.int64)
        self.vm_pu, self.loading_percent = Spool(buses), Spool(scenario.network.branch_count)
        self._points = Spool(buses * (4 if scenario.network.has_voltage_dependent_loads else 2))
        self.foreign: dict[int, tuple[Ints, Floats, Floats]] = {}  # by step: buses, kW and kvar
        self.islands: dict[int, IslandStep] = {}
        self._island_buses = Spool(4 * buses)

    @property
    def complete(self) -> bool:
        return self.steps_done == self.scenario.clock.steps

    @property
    def departure_kwh(self) -> Floats:
        """Per stay, the energy at its last moment in the horizon."""
        slots, energy_kwh = self.scenario.fleet.slots, self.arrival_kwh.copy()
        energy_kwh[slots.count > 0] = self.vehicle_kwh[slots.last[slots.count > 0]]
        return energy_kwh

    def add(
        self,
        fleet: FleetOutput | None,
        units: UnitsOutput | None,
        profiles: ProfilesOutput,
        grid: GridOutput,
    ) -> None:
        """Record the next step."""
        step = self.steps_done
        if fleet is not None:
            self._add_fleet(fleet)
        if units is not None:
            self._add_units(step, units)
        self.load_kw[step], self.feed_in_kw[step] = profiles.load_kw, profiles.feed_in_kw.sum()
        self.renewable_kw[step] = profiles.renewable_kw
        self._add_grid(step, grid)
        if len(grid.exchange_kw) > 1:
            self._add_islands(step, profiles, grid)
        self.steps_done += 1

    def points(self, steps: range) -> OperatingPoints:
        """What the grid was given."""
        count, slack_vm_pu = self.scenario.network.bus_count, self.scenario.slack_vm_pu
        rows = self._points.rows(steps)
        p_kw, q_kvar, *own = (rows[:, at : at + count] for at in range(0, rows.shape[1], count))
        slack = None if slack_vm_pu is None else slack_vm_pu[steps.start : steps.stop]
        return OperatingPoints(p_kw, q_kvar, slack, *own)

    def island_buses(self, step: int) -> Floats:
        """In a step with islands: asked, lost ordinary, lost critical and fed-in kW per bus."""
        row = self.islands[step].row
        return self._island_buses.rows(range(row, row + 1)).reshape(4, -1)

    def state_at(self, step: int) -> State:
        """The devices as `step` begins."""
        scenario, slots = self.scenario, self.scenario.fleet.slots
        initial = State.initial(scenario)
        if step == 0:
            return initial
        rows = np.flatnonzero(slots.count > 0)
        passed = np.minimum(step - slots.step[slots.first[rows]], slots.count[rows])
        rows, passed = rows[passed > 0], passed[passed > 0]
        vehicle_kwh = initial.vehicle_kwh
        vehicle_kwh[scenario.fleet.stays.number[rows]] = self.vehicle_kwh[
            slots.first[rows] + passed - 1
        ]
        units = self.unit_states[step - 1] if self.unit_states else initial
        demand = scenario.prices.demand.state_at(step, self.import_kw)
        done_h = np.where(self.done_h <= step * scenario.clock.step_hours, self.done_h, np.inf)
        return State(vehicle_kwh, units.stores, units.generators, demand, done_h)

    def _add_fleet(self, output: FleetOutput) -> None:
        fleet, delivery = self.scenario.fleet, output.delivery
        slot = fleet.slots_at(delivery.step)
        stay = fleet.slots.stay[slot]
        self.vehicle_kw[slot], self.vehicle_kwh[slot] = delivery.power_kw, delivery.after_kwh
        arrives = fleet.slots.first[stay] == slot
        self.arrival_kwh[stay[arrives]] = delivery.before_kwh[arrives]
        if delivery.done_h is not None:
            self.done_h[stay] = delivery.done_h
        if fleet.driving:
            self.lacking_drain_kwh[stay] += delivery.lacking_kwh * (fleet.slots.drain_kwh[slot] > 0)
        self.overloads += output.overloads

    def _add_units(self, step: int, output: UnitsOutput) -> None:
        self.store_kw[step] = [state.power_kw for state in output.stores]
        self.store_kwh[step] = [state.energy_kwh for state in output.stores]
        self.generator_on[step] = [state.on for state in output.generators]
        self.generator_kw[step] = [state.power_kw for state in output.generators]
        self.unit_states.append(output)
        self.overloads += output.overloads

    def _add_grid(self, step: int, output: GridOutput) -> None:
        self.converged[step] = output.converged
        self.import_kw[step], self.losses_kw[step] = output.exchange_kw[0], output.losses_kw.sum()
        number = self.topologies.setdefault(output.topology, len(self.topologies))
        self.topology_number[step] = number
        self.vm_pu.append(output.vm_pu)
        self.loading_percent.append(output.loading_percent)
        given = (output.p_kw, output.q_kvar, output.own_kw, output.own_kvar)
        self._points.append(np.concatenate([part for part in given if part is not None]))
        if output.foreign_kw is not None and output.foreign_kvar is not None:
            buses = np.flatnonzero((output.foreign_kw != 0) | (output.foreign_kvar != 0))
            self.foreign[step] = buses, output.foreign_kw[buses], output.foreign_kvar[buses]
            self.foreign_kw[step] = output.foreign_kw.sum()

    def _add_islands(self, step: int, profiles: ProfilesOutput, grid: GridOutput) -> None:
        foreign_kw = 0.0 if grid.foreign_kw is None else grid.foreign_kw
        dark = ~live_buses(self.scenario.network, grid.topology)
        ordinary_kw = profiles.lost_ordinary_kw + dark * foreign_kw
        self.lost_ordinary_kw[step] = ordinary_kw.sum()
        self.lost_critical_kw[step] = profiles.lost_critical_kw.sum()
        self.islands[step] = IslandStep(grid.formers, grid.losses_kw, len(self._island_buses))
        asked_kw = profiles.asked_kw + foreign_kw
        parts = asked_kw, ordinary_kw, profiles.lost_critical_kw, profiles.feed_in_kw
        self._island_buses.append(np.concatenate(parts))
