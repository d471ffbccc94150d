"""The output of the devices and the grid in each step of a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.control import live
from mosaik_ev.control.log import Log
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.units import UnitStates
from mosaik_ev.grid.flows import Differences, Flows, OperatingPoints, Phases
from mosaik_ev.grid.inverters import Inverters
from mosaik_ev.grid.limits import Limits
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.ties import unmeasured_ties
from mosaik_ev.grid.topology import INTACT, Topology, live_buses
from mosaik_ev.plant.grid import GridOutput, exchange_of, positions_of
from mosaik_ev.plant.plant import DeviceOutputs
from mosaik_ev.plant.signals import Overload
from mosaik_ev.plant.spans import SpanOutput
from mosaik_ev.plant.units import with_entities
from mosaik_ev.plant.vehicles import VehicleOutput
from mosaik_ev.plant.zones import GridFormingUnit
from mosaik_ev.results.island_support import SUPPORT, island_support
from mosaik_ev.results.spool import Spool
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.phases import with_power_flow


@dataclass(frozen=True, eq=False)
class IslandStep:
    forming_units: tuple[GridFormingUnit, ...]
    losses_kw: Floats  # per zone
    row: int  # in the recording's tables of island steps


class Recording:
    """A run's output. Tables are steps by devices, or by buses; those by buses may be on disk."""

    def __init__(self, scenario: Scenario, strategy: str) -> None:
        self.scenario, self.strategy = scenario, strategy
        self.log = Log.of(scenario)
        self.steps_done = 0
        self.left_alone = False  # every vehicle charged uncontrolled, and nothing limited it
        # "ours", or "pandapower" in every step, or "theirs": another simulator
        controllers = scenario.network.controllers
        self.solved_by = "pandapower" if controllers and controllers.others else "ours"
        self.overruled_by: Differences | None = None  # the recheck that led to `solve_again`
        self.foreseen_foreign_kw: Floats | float = 0.0
        self.live: Floats | None = None  # the live prices and limits, if they differ from the input
        self.extra_files: dict[str, str] = {}  # inputs beyond the scenario's, with their SHA-256
        self.unmeasured = unmeasured_ties(scenario.network, (o.closed for o in scenario.outages))

        fleet, steps, buses = scenario.fleet, scenario.clock.steps, scenario.network.bus_count
        self.vehicle_kw, self.vehicle_kwh = np.zeros((2, len(fleet.slots)))  # at the step's end
        self.vehicle_kvar = np.zeros(len(fleet.slots))  # consumed
        self.unit_kvar = np.zeros((steps, len(scenario.units)))  # in the direction of its power
        self._has_entity = with_entities(scenario)
        self.arrival_kwh = fleet.sessions.start_kwh.copy()
        self.done_h = fleet.sessions.done_h.copy()
        self.lacking_drain_kwh = np.zeros(len(fleet.sessions))
        self.dimmed_hours, self.deferred_kwh, self._behind_kwh = np.zeros((3, len(fleet.sessions)))
        self.unit_dimmed_hours = np.zeros(len(scenario.units))
        has_islands = scenario.outages or scenario.off_grid
        self.delayed_kw = np.zeros(len(fleet.slots)) if has_islands else None  # by an island
        self.support_kw, self.island_payments = np.zeros((steps, len(SUPPORT))), np.zeros(steps)
        self.shed_charging_kw = np.zeros(steps)
        self.unit_states: list[UnitStates] = []  # at each step's end
        self.overloads: list[Overload] = []

        self.load_kw, self.feed_in_kw, self.foreign_kw = np.zeros((3, steps))
        self.lost_ordinary_kw, self.lost_critical_kw = np.zeros((2, steps))
        self.import_kw, self.import_kvar, self.losses_kw = np.zeros((3, steps))
        self.converged: Bools = np.zeros(steps, dtype=bool)
        self.topologies: dict[Topology, int] = {INTACT: 0}
        self.topology_number: Ints = np.zeros(steps, dtype=np.int64)
        self._clear_flows()
        self._points = Spool(buses * (4 if scenario.network.has_voltage_dependent_loads else 2))
        self.foreign: dict[int, tuple[Ints, Floats, Floats]] = {}  # by step: buses, kW and kvar
        self.islands: dict[int, IslandStep] = {}
        # Of the network's controllers: as the run begins, and then at the end of each step.
        self.positions: Floats = np.tile(scenario.first_positions, (steps + 1, 1))
        self._inverters: list[Inverters] = []
        self._island_buses = Spool(4 * buses)

    @property
    def complete(self) -> bool:
        return self.steps_done == self.scenario.clock.steps

    @property
    def departure_kwh(self) -> Floats:
        """Per session, the energy at its last moment in the horizon."""
        slots, energy_kwh = self.scenario.fleet.slots, self.arrival_kwh.copy()
        energy_kwh[slots.count > 0] = self.vehicle_kwh[slots.last[slots.count > 0]]
        return energy_kwh

    def add(self, devices: DeviceOutputs, grid: GridOutput) -> None:
        """Record the next step."""
        step, profiles = self.steps_done, devices.profiles
        self._add_fleet(step, devices.vehicles)
        if len(self.scenario.units):
            self.unit_states.append(devices.unit_states)
            self.unit_kvar[step, self._has_entity] = devices.units.reactive_kvar
            self.unit_kvar[step, ~self._has_entity] = profiles.units.reactive_kvar
            if self.scenario.dimming is not None:
                self._add_dimmed_units(devices)
        self.overloads += devices.vehicles.overloads + devices.units.overloads
        self.load_kw[step], self.feed_in_kw[step] = (
            profiles.asked_kw.sum(),
            profiles.feed_in_kw.sum() - grid.moved_kw,
        )
        self._add_grid(step, grid)
        if len(grid.exchange_kw) > 1:
            self._add_islands(step, devices, grid)
        self.steps_done += 1

    def add_span(
        self,
        flows: Flows,
        profiles: SpanOutput,
        fleet: SpanOutput | None = None,
        units: SpanOutput | None = None,
    ) -> None:
        """Record the next steps, from their power flows and the output of the plant's parts."""
        steps, slots = profiles.steps, self.scenario.fleet.slots
        rows, points, settled = slice(steps.start, steps.stop), flows.points, flows.settled
        if fleet is not None and (made := fleet.vehicles) is not None:
            slot, session = made.slot, slots.session[made.slot]
            self.vehicle_kw[slot], self.vehicle_kwh[slot] = made.power_kw, made.after_kwh
            if fleet.vehicle_kvar is not None and fleet.vehicle_kvar.any():
                self.vehicle_kvar[slot] = fleet.vehicle_kvar  # zeros would only take memory
            arrives = slots.first[session] == slot
            self.arrival_kwh[session[arrives]] = made.before_kwh[arrives]
        self.unit_states += [{} for _ in steps] if len(self.scenario.units) else []
        for part, own in ((units, self._has_entity), (profiles, ~self._has_entity)):
            for step, output in enumerate(part.units if part else (), steps.start):
                self.unit_states[step] = {**self.unit_states[step], **output.states}
                self.unit_kvar[step, own] = output.reactive_kvar
        self.load_kw[rows], self.feed_in_kw[rows] = profiles.load_kw, profiles.feed_in_kw
        if settled is not None:
            self.feed_in_kw[rows] -= settled.moved_kva[:, flows.live].real.sum(axis=1)
            self.positions[steps.start + 1 : steps.stop + 1] = settled.positions
        lossless_kw = points.p_kw[:, flows.live].sum(axis=1)
        self.import_kw[rows] = np.where(flows.converged, flows.exchange_kw[:, 0], lossless_kw)
        self.import_kvar[rows] = flows.exchange_kvar[:, 0]
        self.converged[rows], self.losses_kw[rows] = flows.converged, flows.losses_kw.sum(axis=1)
        self._add_flow(rows, flows.vm_pu, flows.loading_percent, flows.phases)
        given = (points.p_kw, points.q_kvar, points.own_kw, points.own_kvar)
        self._points.append(np.hstack([table for table in given if table is not None]))
        self.steps_done = steps.stop

    def take_live(self, table: Floats) -> None:
        """Bill and check the run with live prices and limits, in the form of `live.stated`."""
        if not np.array_equal(table, live.stated(self.scenario)):
            self.live, self.scenario = table, live.with_prices(self.scenario, table)

    @property
    def max_import_kw(self) -> Floats:
        """Per step, the limit of the connection."""
        return (live.stated(self.scenario) if self.live is None else self.live)[:, 2]

    def limits_in(self, steps: Ints) -> Iterator[tuple[Limits, Ints]]:
        """Yield the limits that held in some steps, each with its positions among them."""
        if self.live is None:
            yield self.scenario.limits, np.arange(len(steps))
            return
        table = self.live[steps]
        _, firsts, group = np.unique(table[:, 2:], axis=0, return_index=True, return_inverse=True)
        for number, first in enumerate(firsts):
            limits = live.limits_of(self.scenario.limits, table[first])
            yield limits, np.flatnonzero(group == number)

    def topology_at(self, step: int) -> Topology:
        return list(self.topologies)[int(self.topology_number[step])]

    def points(self, steps: range) -> OperatingPoints:
        """Return the bus powers with which the power flows of these steps were solved."""
        count, slack_vm_pu = self.scenario.network.bus_count, self.scenario.slack_vm_pu
        rows = self._points.rows(steps)
        p_kw, q_kvar, *own = (rows[:, at : at + count] for at in range(0, rows.shape[1], count))
        slack = None if slack_vm_pu is None else slack_vm_pu[steps.start : steps.stop]
        at = slice(steps.start, steps.stop)
        points = OperatingPoints(p_kw, q_kvar, slack, *own)
        points = self.scenario.with_controls(points, at)
        return replace(
            points,
            controls=points.controls and replace(points.controls, positions=self.positions[at]),
            inverters=Inverters.stacked(self._inverters[at]) if self._inverters else None,
        )

    def phases(self, steps: range) -> Phases | None:
        """Return each phase's voltage and loading and each bus's unbalance, if they were solved."""
        if not self.scenario.network.per_phase:
            return None
        vm_pu, loading, unbalance, station_a = (spool.rows(steps) for spool in self._phases)
        current_a = self.current_a[steps.start : steps.stop]
        return Phases(vm_pu, loading, unbalance, current_a, station_a)

    def solve_per_phase(self) -> None:
        """Solve a run in which everything is symmetric again, per phase."""
        if not self.scenario.network.per_phase:
            self.scenario = with_power_flow(self.scenario, "unbalanced")
            self._solve_all(self.solved_by == "pandapower")

    def solve_again(self, rechecked: Differences) -> None:
        """Replace every step's power flow with pandapower's, because the recheck disagrees."""
        self._solve_all(exact=True)
        self.solved_by, self.overruled_by = "pandapower", rechecked

    def _solve_all(self, exact: bool) -> None:
        self._clear_flows()  # and fill them anew
        for step in range(self.scenario.clock.steps):
            power_flow = power_flow_for(self.scenario.network, self.topology_at(step), exact)
            flows = power_flow.solve(self.points(range(step, step + 1)))
            if (positions := positions_of(flows)) is not None:
                self.positions[step + 1] = positions
            self.converged[step] = flows.converged[0]
            exchange = exchange_of(step, flows)
            self.import_kw[step], self.import_kvar[step] = exchange.p_kw[0], exchange.q_kvar[0]
            self.losses_kw[step] = flows.losses_kw.sum()
            phases = flows.phases and flows.phases.select(0)
            self._add_flow(step, flows.vm_pu[0], flows.loading_percent[0], phases)
            if step in self.islands:
                self.islands[step] = replace(self.islands[step], losses_kw=flows.losses_kw[0])

    def _clear_flows(self) -> None:
        network, steps = self.scenario.network, self.scenario.clock.steps
        buses, branches = network.whole.bus_count, network.branch_count
        self.vm_pu, self.loading_percent = Spool(buses), Spool(branches)  # of the worst phase
        widths = 3 * buses, 3 * branches, buses, 3 * len(self.scenario.limits.max_station_a)
        self._phases = [Spool(width) for width in widths if network.per_phase]
        self.current_a = np.zeros((steps * network.per_phase, 3))  # at the connection

    def _add_flow(
        self, step: int | slice, vm_pu: Floats, loading: Floats, phases: Phases | None
    ) -> None:
        if phases is not None:
            parts = phases.vm_pu, phases.loading_percent, phases.unbalance_percent, phases.station_a
            for spool, values in zip(self._phases, parts, strict=True):
                spool.append(values)
            self.current_a[step], limits = phases.current_a, self.scenario.limits
            each = phases.vm_pu.reshape(*vm_pu.shape[:-1], -1, 3)
            low, high = each.min(axis=-1), each.max(axis=-1)
            vm_pu = np.where(low - limits.vm_min_pu <= limits.vm_max_pu - high, low, high)
        self.vm_pu.append(vm_pu)
        self.loading_percent.append(loading)

    def island_buses(self, step: int) -> Floats:
        """Return an island step's kW per bus: demand, lost ordinary, lost critical and feed-in."""
        row = self.islands[step].row
        return self._island_buses.rows(range(row, row + 1)).reshape(4, -1)

    def _add_fleet(self, step: int, output: VehicleOutput) -> None:
        fleet, delivery = self.scenario.fleet, output.delivery
        slot = fleet.slots_at(step)
        session = fleet.slots.session[slot]
        self.vehicle_kw[slot], self.vehicle_kwh[slot] = delivery.power_kw, delivery.after_kwh
        if output.reactive_kvar is not None:
            self.vehicle_kvar[slot] = output.reactive_kvar
        arrives = fleet.slots.first[session] == slot
        self.arrival_kwh[session[arrives]] = delivery.before_kwh[arrives]
        if delivery.done_h is not None:
            self.done_h[session] = delivery.done_h
        if fleet.driving:
            self.lacking_drain_kwh[session] += delivery.lacking_kwh * (
                fleet.slots.drain_kwh[slot] > 0
            )
        if self.delayed_kw is not None and output.delayed_kw is not None:
            self.delayed_kw[slot] = output.delayed_kw
        if self.scenario.dimming is not None:
            self._add_dimming(session, output)

    def _add_dimming(self, session: Ints, output: VehicleOutput) -> None:
        """Energy counts as deferred once, and only if it is still missing when dimming ends."""
        sessions, hours = self.scenario.fleet.sessions, self.scenario.clock.step_hours
        behind_kwh = self._behind_kwh[session]  # at the plug
        withheld_kwh = 0.0 if output.withheld_kw is None else output.withheld_kw * hours
        # Without dimming, a vehicle would have charged more, but only up to the energy it wants.
        wanted_kwh = (sessions.wanted_kwh[session] - output.delivery.after_kwh).clip(0)
        later_kwh = np.minimum(
            behind_kwh + withheld_kwh, sessions.plug_kw(wanted_kwh, 1.0, session)
        )
        if output.dimmed_share is not None:
            self.dimmed_hours[session] += output.dimmed_share * hours
            self.deferred_kwh[session] = (self.deferred_kwh[session] + later_kwh - behind_kwh).clip(
                0
            )
        self._behind_kwh[session] = later_kwh

    def _add_dimmed_units(self, devices: DeviceOutputs) -> None:
        has_entity, hours = self._has_entity, self.scenario.clock.step_hours
        for rows, output in ((has_entity, devices.units), (~has_entity, devices.profiles.units)):
            if output.dimmed is not None:
                self.unit_dimmed_hours[rows] += output.dimmed * hours

    def _add_grid(self, step: int, output: GridOutput) -> None:
        self.converged[step] = output.converged
        if output.positions is not None:
            self.positions[step + 1] = output.positions
        if output.inverters is not None:
            self._inverters.append(output.inverters.select(output.inverters.responds))
        self.import_kw[step], self.losses_kw[step] = output.exchange_kw[0], output.losses_kw.sum()
        self.import_kvar[step] = output.import_kvar
        number = self.topologies.setdefault(output.topology, len(self.topologies))
        self.topology_number[step] = number
        self._add_flow(step, output.vm_pu, output.loading_percent, output.phases)
        given = (output.p_kw, output.q_kvar, output.own_kw, output.own_kvar)
        self._points.append(np.concatenate([part for part in given if part is not None]))
        if output.foreign_kw is not None and output.foreign_kvar is not None:
            buses = np.flatnonzero((output.foreign_kw != 0) | (output.foreign_kvar != 0))
            self.foreign[step] = buses, output.foreign_kw[buses], output.foreign_kvar[buses]
            self.foreign_kw[step] = output.foreign_kw.sum()

    def _add_islands(self, step: int, devices: DeviceOutputs, grid: GridOutput) -> None:
        profiles, support = (
            devices.profiles,
            island_support(self.scenario, step, devices, grid.topology),
        )
        self.support_kw[step], self.island_payments[step] = support
        self.shed_charging_kw[step] = devices.vehicles.shed_kw
        foreign_kw = 0.0 if grid.foreign_kw is None else grid.foreign_kw
        de_energised = ~live_buses(self.scenario.network, grid.topology)
        ordinary_kw = profiles.lost_ordinary_kw + de_energised * foreign_kw
        self.lost_ordinary_kw[step] = ordinary_kw.sum()
        self.lost_critical_kw[step] = profiles.lost_critical_kw.sum()
        self.islands[step] = IslandStep(grid.forming_units, grid.losses_kw, len(self._island_buses))
        asked_kw = profiles.asked_kw + foreign_kw
        parts = asked_kw, ordinary_kw, profiles.lost_critical_kw, profiles.feed_in_kw
        self._island_buses.append(np.concatenate(parts))
