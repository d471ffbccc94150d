"""Check the recorded power flows: extremes, violations, and the same steps without vehicles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import concatenated
from mosaik_ev.grid.flows import Differences, Flows, Phases
from mosaik_ev.grid.limits import Limits, Violations, limit_table, violating, violations
from mosaik_ev.grid.power_flow import power_flow_for, solve_in_turn
from mosaik_ev.grid.topology import Topology, find_zones, live_buses
from mosaik_ev.results.recording import Recording

_SAMPLE_STEPS = 3
_STEADY = 1e-3  # tolerances
_TIE = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class Extreme:
    """The lowest or highest of a table of steps by elements. NaN where nothing was measured."""

    per_step: Floats
    element: Ints  # per step
    per_element: Floats
    sign: int  # 1 for the highest

    @classmethod
    def none(cls, steps: int, elements: int, sign: int) -> "Extreme":
        return cls(
            np.full(steps, np.nan), np.zeros(steps, np.int64), np.full(elements, np.nan), sign
        )

    def note(self, steps: Ints, values: Floats) -> None:
        if values.size:
            extreme_of = np.fmax if self.sign > 0 else np.fmin
            self.per_step[steps] = extreme_of.reduce(values, axis=1)
            self.element[steps] = _first_highest(self.sign * values)
            extreme_of(self.per_element, extreme_of.reduce(values), out=self.per_element)

    @property
    def step(self) -> int | None:
        """When the extreme of the whole run is reached."""
        measured = ~np.isnan(self.per_step)
        return int(_first_highest(self.sign * self.per_step)) if measured.any() else None


def _first_highest(values: Floats) -> Ints:
    """Return the first place of each row's highest value, so that no rounding error picks it."""
    highest = np.fmax.reduce(values, axis=-1, keepdims=True)
    return np.asarray((values >= highest - _TIE * np.maximum(np.abs(highest), 1)).argmax(axis=-1))


@dataclass(frozen=True, eq=False)
class NetworkFigures:
    vm_min: Extreme
    vm_max: Extreme
    loading: Extreme
    violations: Violations  # `point` is the step
    violating: Bools  # per step
    violating_without_ev: Bools


def assess_network(recording: Recording) -> NetworkFigures:
    scenario = recording.scenario
    network, steps = scenario.network, scenario.clock.steps
    vm_min, vm_max = (Extreme.none(steps, network.whole.bus_count, sign) for sign in (-1, 1))
    loading = Extreme.none(steps, network.branch_count, 1)
    found, without_ev = [], np.zeros(steps, dtype=bool)
    spans = step_blocks(steps, network.bus_count + network.branch_count)
    reacts = scenario.has_local_controls or scenario.manages_currents
    reacts = reacts and bool(recording.vehicle_kw.any())
    controlled = _controlled_without_vehicles(recording, spans if reacts else [])
    for span in spans:
        ev_kw, ev_kvar = _vehicles_at_buses(recording, span)
        unloaded = next(controlled, {})
        for topology, limits, rows, flows in _under_limits(recording, span):
            step = span.start + rows
            if not network.is_single_bus:
                low_pu, high_pu = _voltage_range_pu(flows.vm_pu, flows.phases)
                vm_min.note(step, low_pu)
                vm_max.note(step, high_pu)
                loading.note(step, flows.loading_percent)
            broken = violations(flows, limits)
            found.append(replace(broken, point=step[broken.point]))
            without_ev[step[broken.point]] = True
            charging = np.flatnonzero(ev_kw[rows].any(axis=1))
            if reacts:
                own, bare = unloaded[topology]
                without_ev[step] = violating(bare.select(np.searchsorted(own, rows)), limits)
            elif len(charging):
                points, own = flows.points.select(charging), rows[charging]
                points = replace(
                    points, p_kw=points.p_kw - ev_kw[own], q_kvar=points.q_kvar - ev_kvar[own]
                )
                bare = power_flow_for(network, topology).solve(points)
                without_ev[step[charging]] = violating(bare, limits)
    every = concatenated(found)
    violates = np.zeros(steps, dtype=bool)
    violates[every.point] = True
    for at in {overload.step for overload in recording.overloads}:
        violates[at] = True
        without_ev[at] |= not recording.vehicle_kw[scenario.fleet.slots_at(at)].any()
    return NetworkFigures(vm_min, vm_max, loading, every, violates, without_ev)


def _under_limits(
    recording: Recording, span: range
) -> Iterator[tuple[Topology, Limits, Ints, Flows]]:
    """Split `recorded_flows` further, wherever a live limit changes."""
    for topology, rows, flows in recorded_flows(recording, span):
        for limits, own in recording.limits_in(span.start + rows):
            yield topology, limits, rows[own], flows if len(own) == len(rows) else flows.select(own)


def _controlled_without_vehicles(
    recording: Recording, spans: list[range]
) -> Iterator[dict[Topology, tuple[Ints, Flows]]]:
    """Yield each span's rows and flows by topology, for a run whose taps never saw a vehicle."""
    topologies, settled = list(recording.topologies), None
    for span in spans:
        ev_kw, ev_kvar = _vehicles_at_buses(recording, span)
        points = recording.points(span).plus(-(ev_kw + 1j * ev_kvar).astype(complex))
        if (given := points.inverters) is not None:
            others = replace(
                given,
                curve=np.where(given.is_vehicle, -1, given.curve),
                asked_kw=np.where(given.is_vehicle, given.p_kw, given.asked_kw),
                asked_kvar=np.where(given.is_vehicle, given.q_kvar, given.asked_kvar),
                managed=None,
            )
            points = replace(points, inverters=others)
        number = recording.topology_number[span]
        switched = [topologies[which] for which in number]
        parts = solve_in_turn(recording.scenario.network, switched, points.following(settled))
        settled, of_part = parts[-1].settled, number[np.diff(number, prepend=-1) != 0]
        found = {}
        for which in np.unique(number):
            rows = np.flatnonzero(number == which)
            own = [parts[place] for place in np.flatnonzero(of_part == which)]
            found[topologies[which]] = rows, Flows.joined(own, points.select(rows))
        yield found


def _nearest_steps(recording: Recording) -> list[int]:
    """Return, for each kind of limit, the step in which an element is nearest to its own."""
    scenario = recording.scenario
    table = limit_table(scenario.limits, scenario.network.branch_count)
    lowest, highest = np.full(len(table), np.inf), np.full(len(table), -np.inf)
    worst_step = np.zeros(len(table), dtype=np.int64)
    for span in step_blocks(scenario.clock.steps, len(table)):
        for _, rows, flows in recorded_flows(recording, span):
            excess = table.excess(flows) / table.tolerance
            higher = excess.max(axis=0) > highest
            worst_step[higher] = span.start + rows[excess.argmax(axis=0)[higher]]
            lowest, highest = np.minimum(lowest, excess.min(0)), np.maximum(highest, excess.max(0))
    # A slack's voltage never changes, and would hide the buses that come near a limit.
    highest[highest < lowest + _STEADY] = -np.inf
    kinds = np.unique(table.kind[highest > -np.inf])
    return [int(worst_step[np.where(table.kind == k, highest, -np.inf).argmax()]) for k in kinds]


def nearest_to_limits(recording: Recording) -> tuple[Extreme, Extreme]:
    """Return the least margin above a lower voltage limit in pu, and the most used loading limit.

    The second is a share of that limit. The connection's buses are left out: no load lowers them.
    """
    scenario = recording.scenario
    network, limits, steps = scenario.network, scenario.limits, scenario.clock.steps
    margin_pu = Extreme.none(steps, network.whole.bus_count, -1)
    share = Extreme.none(steps, network.branch_count, 1)
    if network.is_single_bus:
        return margin_pu, share
    lowest_pu = limits.vm_min_pu.copy()
    lowest_pu[network.connection_buses] = np.nan
    for span in step_blocks(steps, network.bus_count + network.branch_count):
        step = np.arange(span.start, span.stop)
        low_pu, _ = _voltage_range_pu(recording.vm_pu.rows(span), recording.phases(span))
        margin_pu.note(step, low_pu - lowest_pu)
        share.note(step, recording.loading_percent.rows(span) / limits.max_loading_percent)
    return margin_pu, share


def recheck_network(recording: Recording, figures: NetworkFigures) -> Differences:
    """Solve the worst steps, and a sample of the others, again with `pandapower.runpp`."""
    scenario = recording.scenario
    worst = [extreme.step for extreme in (figures.vm_min, figures.vm_max, figures.loading)]
    worst += _nearest_steps(recording)
    if (moves := np.abs(np.diff(recording.positions, axis=0)).sum(axis=1)).any():
        worst.append(int(moves.argmax()))
    sample = np.random.default_rng(0).permutation(scenario.clock.steps)[:_SAMPLE_STEPS]
    chosen = {*worst, int(recording.import_kw.argmax()), *sample.tolist()}
    found = [
        power_flow_for(scenario.network, topology).recheck(flows.points, flows)
        for step in sorted(step for step in chosen if step is not None)
        for topology, _, flows in recorded_flows(recording, range(step, step + 1))
    ]
    return Differences(
        points=len(found),
        vm_pu=max(one.vm_pu for one in found),
        loading_percent=max(one.loading_percent for one in found),
        exchange_kw=max(one.exchange_kw for one in found),
        disagreements=sum(one.disagreements for one in found),
        agreement=found[0].agreement,
    )


def recorded_flows(recording: Recording, span: range) -> Iterator[tuple[Topology, Ints, Flows]]:
    """For each topology in these steps: its rows among them, and their flows."""
    network, own = recording.scenario.network, slice(span.start, span.stop)
    points, number = recording.points(span), recording.topology_number[own]
    vm_pu, loading = recording.vm_pu.rows(span), recording.loading_percent.rows(span)
    topologies, phases = list(recording.topologies), recording.phases(span)
    for which in np.unique(number):
        topology, rows = topologies[which], np.flatnonzero(number == which)
        zone, converged = find_zones(network, topology), recording.converged[own][rows]
        exchange_kw, exchange_kvar, unrecorded = np.full((3, len(rows), zone.max() + 1), np.nan)
        exchange_kw[converged, 0] = recording.import_kw[own][rows][converged]
        exchange_kvar[converged, 0] = recording.import_kvar[own][rows][converged]
        flows = Flows(
            converged=converged,
            vm_pu=vm_pu[rows],
            va_degree=np.full((len(rows), network.bus_count), np.nan),
            loading_percent=loading[rows],
            exchange_kw=exchange_kw,
            exchange_kvar=exchange_kvar,
            losses_kw=unrecorded,
            zone=zone,
            live=live_buses(network, topology),
            points=points.select(rows),
            node_voltage=np.zeros((len(rows), 0), dtype=complex),
            phases=phases and phases.select(rows),
        )
        yield topology, rows, flows


def step_blocks(steps: int, width: int, cells: int = 200_000) -> list[range]:
    """The horizon in pieces whose tables, of `width` columns, have about so many cells."""
    size = max(cells // max(width, 1), 1)
    return [range(first, min(first + size, steps)) for first in range(0, steps, size)]


def _voltage_range_pu(vm_pu: Floats, phases: Phases | None) -> tuple[Floats, Floats]:
    """Return the voltage of each bus's lowest phase, and that of its highest."""
    if phases is None:
        return vm_pu, vm_pu
    each = phases.vm_pu.reshape(len(vm_pu), -1, 3)
    return each.min(axis=2), each.max(axis=2)


def _vehicles_at_buses(recording: Recording, span: range) -> tuple[Floats, Floats]:
    fleet, buses = recording.scenario.fleet, recording.scenario.network.bus_count
    slot = fleet.slots_by_step(span)
    session, power_kw = fleet.slots.session[slot], recording.vehicle_kw[slot]
    cell = (fleet.slots.step[slot] - span.start) * buses + fleet.sessions.bus[session]
    p_kw, q_kvar = (
        np.bincount(cell, power, len(span) * buses).astype(float).reshape(len(span), buses)
        for power in (power_kw, recording.vehicle_kvar[slot])
    )
    return p_kw, q_kvar
