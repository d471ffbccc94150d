"""Check a recorded run by unbalanced power flow, against the limits of each phase."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.grid.limits import Violations
from mosaik_ev.grid.unbalanced import (
    PHASES,
    PhaseFlows,
    UnbalancedFlow,
    own_phase_power,
    phase_violations,
)
from mosaik_ev.results.network import Extreme, NetworkFigures, slots_in, step_blocks
from mosaik_ev.results.recording import Recording

PHASE_NAMES = ("L1", "L2", "L3")
_BLOCK_CELLS = 200_000
_NAME_OF = dict(zip((*PHASES, ""), (*PHASE_NAMES, ""), strict=True))


@dataclass(frozen=True, eq=False)
class PhaseFigures:
    """An extreme's `per_step` and `element` have the three phases of each step in turn."""

    vm_min: Extreme
    vm_max: Extreme
    loading: Extreme
    unbalance: Extreme  # per step
    ev_kw: Floats  # steps by phases
    violations: Violations  # `point` is the step
    phase: Texts  # of each violation; empty if it belongs to no single phase
    violating_without_ev: Bools

    def joined_with(self, balanced: NetworkFigures) -> NetworkFigures:
        """A step violates if it does so in either power flow."""
        violating = balanced.violating.copy()
        violating[self.violations.point] = True
        without_ev = balanced.violating_without_ev | self.violating_without_ev
        return replace(balanced, violating=violating, violating_without_ev=without_ev)


def assess_phases(recording: Recording) -> PhaseFigures:
    scenario = recording.scenario
    network, steps = scenario.network, scenario.clock.steps
    vm_min, vm_max = (Extreme.none(3 * steps, network.bus_count, sign) for sign in (-1, 1))
    loading = Extreme.none(3 * steps, network.branch_count, 1)
    unbalance = Extreme.none(steps, network.bus_count, 1)
    ev_kw, without_ev = np.zeros((steps, 3)), np.zeros(steps, dtype=bool)
    found, phases = [], []
    for step, flow, others, vehicles in _replayed(recording):
        flows = _solve(recording, flow, step, others + vehicles)
        ev_kw[step] = vehicles.real.sum(axis=1)
        for phase in range(3):
            vm_min.note(3 * step + phase, flows.vm_pu[..., phase])
            vm_max.note(3 * step + phase, flows.vm_pu[..., phase])
            loading.note(3 * step + phase, flows.loading_percent[..., phase])
        unbalance.note(step, flows.unbalance_percent)
        broken, of_phase = phase_violations(flows, scenario.limits)
        found.append(replace(broken, point=step[broken.point]))
        phases += [_NAME_OF[name] for name in of_phase]
        if len(rows := np.unique(broken.point)):
            bare = _solve(recording, flow, step[rows], others[rows])
            without_ev[step[rows][phase_violations(bare, scenario.limits)[0].point]] = True
    every = Violations(
        **{c.name: np.concatenate([getattr(v, c.name) for v in found]) for c in fields(Violations)}
    )
    named = np.array(phases, dtype=object)
    return PhaseFigures(vm_min, vm_max, loading, unbalance, ev_kw, every, named, without_ev)


def phase_summary(recording: Recording, phases: PhaseFigures) -> dict[str, Any]:
    """The summary's extremes, as those of the worst phase."""
    network, clock = recording.scenario.network, recording.scenario.clock
    figures: dict[str, Any] = {}
    for name, unit, place, extreme, labels in (
        ("vm_min", "pu", "bus", phases.vm_min, network.bus_index),
        ("vm_max", "pu", "bus", phases.vm_max, network.bus_index),
        ("max_loading", "percent", "element", phases.loading, network.branch_labels),
        ("max_unbalance", "percent", "bus", phases.unbalance, network.bus_index),
    ):
        values: list[Any] = [None] * 4
        if (row := extreme.step) is not None:
            step, phase = divmod(row, len(extreme.per_step) // clock.steps)
            where = labels[extreme.element[row]], clock.time_of(step), PHASE_NAMES[phase]
            values = [extreme.per_step[row], *where]
        keys = [unit, place, "time"] + ["phase"] * (extreme is not phases.unbalance)
        figures |= {f"{name}_{key}": value for key, value in zip(keys, values, strict=False)}
    unsolved = ~recording.converged
    unsolved[phases.violations.point[phases.violations.kind == "not_converged"]] = True
    return figures | {"power_flow": "unbalanced", "not_converged_steps": unsolved.sum()}


def phase_table(recording: Recording, phases: PhaseFigures | None) -> pd.DataFrame:
    """Return a row per step and phase, or no rows if no unbalanced power flow was solved."""
    network, clock = recording.scenario.network, recording.scenario.clock
    steps = 0 if phases is None else clock.steps
    nothing = Extreme.none(0, 0, 1)
    vm_min, vm_max, loading, unbalance = (
        getattr(phases, name, nothing) for name in ("vm_min", "vm_max", "loading", "unbalance")
    )
    rated = ~np.isnan(loading.per_step)
    busiest = np.full(3 * steps, "", dtype=object)
    busiest[rated] = network.branch_labels[loading.element[rated]]
    return pd.DataFrame(
        {
            "time": clock.times[:steps].repeat(3),
            "phase": np.array(PHASE_NAMES * steps, dtype=object),
            "ev_kw": np.zeros(0) if phases is None else phases.ev_kw.ravel(),
            "vm_min_pu": vm_min.per_step,
            "vm_max_pu": vm_max.per_step,
            "max_loading_percent": loading.per_step,
            "max_loading_element": busiest,
            "max_unbalance_percent": unbalance.per_step.repeat(3),
        }
    )


def _solve(recording: Recording, flow: UnbalancedFlow, step: Ints, kva: Any) -> PhaseFlows:
    """Solve the unbalanced power flow of these steps. Identical steps are solved once."""
    slack_vm_pu = recording.scenario.slack_vm_pu
    slack = np.ones(len(step)) if slack_vm_pu is None else slack_vm_pu[step]
    seen: dict[tuple[bytes, float], int] = {}
    same = [seen.setdefault((kva[row].tobytes(), slack[row]), row) for row in range(len(step))]
    rows, back = np.unique(same, return_inverse=True)
    flows = flow.solve(kva[rows].real, kva[rows].imag, None if slack_vm_pu is None else slack[rows])
    return PhaseFlows(**{c.name: getattr(flows, c.name)[back] for c in fields(flows)})


def _replayed(recording: Recording) -> Iterator[tuple[Ints, UnbalancedFlow, Any, Any]]:
    """Yield steps of one topology, its power flow, and the other and the vehicles' kVA by phase."""
    network = recording.scenario.network
    flows = [UnbalancedFlow(network, topology) for topology in recording.topologies]
    width = 3 * (network.bus_count + network.branch_count)
    for span in step_blocks(recording.scenario.clock.steps, width, _BLOCK_CELLS):
        points, vehicles = recording.points(span), _vehicles_kva(recording, span)
        rest = points.p_kw + 1j * points.q_kvar - vehicles.sum(axis=2)
        others = rest[..., None] / 3 + _own_imbalance_kva(recording, span)
        number = recording.topology_number[span.start : span.stop]
        for which in np.unique(number):
            rows = np.flatnonzero(number == which)
            yield span.start + rows, flows[which], others[rows], vehicles[rows]


def _vehicles_kva(recording: Recording, span: range) -> Any:
    fleet, slot = recording.scenario.fleet, slots_in(recording, span)
    sessions, session = fleet.sessions, fleet.slots.session[slot]
    split = np.where(
        (sessions.phases[session] == 1)[:, None], np.eye(3)[sessions.phase[session]], 1 / 3
    )
    kva = recording.vehicle_kw[slot] + 1j * recording.vehicle_kvar[slot]
    total = np.zeros((len(span), recording.scenario.network.bus_count, 3), dtype=complex)
    np.add.at(
        total, (fleet.slots.step[slot] - span.start, sessions.bus[session]), kva[:, None] * split
    )
    return total


def _own_imbalance_kva(recording: Recording, span: range) -> Any:
    """Return each phase's deviation from a third of the asymmetric elements' served power."""
    scenario = recording.scenario
    network, own = scenario.network, scenario.network.own
    total = np.zeros((len(span), network.bus_count, 3), dtype=complex)
    saved = own_phase_power(network)
    for profiles, rows in ((scenario.loads, own.is_load), (scenario.feed_in, ~own.is_load)):
        count = int(rows.sum())  # the network's own come first
        factors = profiles.factors[span.start : span.stop][:, profiles.p_column[:count]]
        part = np.zeros(total.shape, dtype=complex)
        for unit, now, by_phase in zip((1, 1j), profiles.power(span), saved, strict=True):
            whole = by_phase[rows].sum(axis=1)
            scale = np.divide(now[:, :count], whole, out=factors.copy(), where=np.abs(whole) > 1e-9)
            beyond = scale[..., None] * (by_phase[rows] - whole[:, None] / 3)
            np.add.at(part.swapaxes(0, 1), own.bus[rows], unit * beyond.swapaxes(0, 1))
        for step in set(span) & set(recording.islands):
            asked_kw, ordinary_kw, critical_kw, fed_kw = recording.island_buses(step)
            given_kw = asked_kw - ordinary_kw - critical_kw
            if profiles is scenario.feed_in:
                given_kw, asked_kw = fed_kw, -scenario.demand(range(step, step + 1)).feed_in_kw[0]
            served = np.divide(given_kw, asked_kw, out=np.ones(len(asked_kw)), where=asked_kw != 0)
            part[step - span.start] *= served[:, None]
        total += part
    return total
