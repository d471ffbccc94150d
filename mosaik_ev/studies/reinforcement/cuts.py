"""From what a run violates, or lacks the headroom for, to cuts on the choice of measures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.collapse import back_off
from mosaik_ev.grid.flows import Flows, OperatingPoints
from mosaik_ev.grid.limits import RELATIVE_TOLERANCE, VOLTAGE_TOLERANCE_PU
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import Topology
from mosaik_ev.results.network import step_blocks
from mosaik_ev.studies.reinforcement.selection import Cut
from mosaik_ev.studies.reinforcement.sensitivities import Graph, Point, Sensitivities
from mosaik_ev.studies.reinforcement.shortage import undimmed
from mosaik_ev.studies.reinforcement.sites import Sites
from mosaik_ev.studies.reinforcement.trials import (
    SHORTAGE,
    Trial,
    adapts_to_network,
    plans_for_network,
)

_PER_PU = 10.0  # weighs a voltage like a loading, as its band is a tenth of nominal
_NO_EFFECT = 1e-5
_MOST_BUSES = 60  # of more that are outside their band, only the feeders' ends get a cut
_MOST_STEPS = 400
_PROBE_SHARE = 0.1  # of the extra power, which in full might collapse the voltage


@dataclass(frozen=True, eq=False)
class Need:
    """A limit, with the value that a power flow gives it."""

    kind: str
    element: str
    value: float
    limit: float
    is_upper: bool
    step: int
    failure: tuple[str, str]
    point: Floats | None = None  # the buses' kW, kvar and pu, if not the step's own
    is_guess: bool = False


class Cutter:
    def __init__(
        self, trial: Trial, sites: Sites, graph_of: Callable[[int, Topology], Graph]
    ) -> None:
        self._trial, self._sites, self._graph_of = trial, sites, graph_of
        self._recording, self._scenario = trial.recording, trial.recording.scenario
        # The power flows here look at small changes, so no tap may jump.
        network = self._scenario.network
        self._network = (
            network.held_at(network.controllers.saved) if network.controllers else network
        )
        self._buses = {f"bus {index}": at for at, index in enumerate(self._network.net.bus.index)}
        self._models: dict[Topology, Sensitivities] = {}
        self._points: dict[int, Point] = {}

    def cuts(self) -> list[Cut]:
        needs = [*self._violated(), *self._collapsed(), *self._short()]
        # A strategy that adapts might cope with a tap that these forbid, or choose to be at one.
        adapts = adapts_to_network(self._scenario)
        if needs and not (adapts and self._trial.choice != self._sites.nothing):
            needs += (replace(need, is_guess=adapts) for need in self._extremes())
        return [self._cut(need) for need in self._thinned(needs)]

    def _violated(self) -> Iterator[Need]:
        for row in self._trial.violations.itertuples():
            if row.kind in ("voltage", "loading", "unbalance"):
                place = row.kind, row.element
                yield Need(*place, row.value, row.limit, row.is_upper, row.step, place)

    def _extremes(self) -> Iterator[Need]:
        """Each area's voltages that are nearest to their limits, which a tap must not break."""
        limits, size = self._scenario.limits, len(self._buses)
        area, labels = self._model(0).graph.area, list(self._buses)
        for is_upper, limit in ((False, limits.vm_min_pu[:size]), (True, limits.vm_max_pu[:size])):
            excess, step = np.full(size, -np.inf), np.zeros(size, dtype=np.int64)
            for span in step_blocks(self._scenario.clock.steps, size):
                beyond = (self._recording.vm_pu.rows(span)[:, :size] - limit) * (2 * is_upper - 1)
                beyond = np.nan_to_num(beyond, nan=-np.inf)
                step = np.where(
                    beyond.max(axis=0) > excess, span.start + beyond.argmax(axis=0), step
                )
                excess = np.maximum(excess, beyond.max(axis=0))
            for bus in pd.Series(excess).groupby(area).idxmax():
                if -1 < excess[bus] <= 0:
                    value, place = limit[bus] + excess[bus] * (2 * is_upper - 1), labels[bus]
                    failure = "voltage", place
                    yield Need(*failure, value, limit[bus], is_upper, int(step[bus]), failure)

    def _collapsed(self) -> Iterator[Need]:
        """Where no power flow exists, extrapolate from a share of the load that has one."""
        steps = np.flatnonzero(~self._recording.converged)
        if len(steps) == 0:
            return
        step = int(steps[np.abs(self._recording.import_kw[steps]).argmax()])
        points = self._recording.points(range(step, step + 1))

        def flows_at(share: Any) -> Flows:
            less = OperatingPoints(share * points.p_kw, share * points.q_kvar, points.slack_vm_pu)
            return power_flow_for(self._network, self._recording.topology_at(step)).solve(
                less, fallback=False
            )

        share = back_off(lambda s: flows_at(s).converged, np.ones(1), np.zeros(1))[0] / 4
        idle, light = self._values(flows_at(0.0)), self._values(flows_at(share))
        values = (idle + (light - idle) / max(share, 1e-9))[0]
        drawn = self._network.per_whole_bus(np.vstack([points.p_kw, points.q_kvar]))
        point = np.vstack([drawn, np.ones(len(self._buses))])
        for column in np.flatnonzero(values > self._bounds):
            need = self._need(column, values[column], step, None, point)
            yield replace(need, failure=(need.kind, need.element))

    def _short(self) -> Iterator[Need]:
        """Add the power that was withheld, and find the limits that leave no headroom for it.

        A strategy can move that power between steps, so a limit stands in its way only if it is
        exceeded on average over those steps. Failing such a limit, any that is exceeded counts.
        """
        shortage, recording = self._trial.shortage, self._recording
        if not shortage.total_kwh:
            return
        if not plans_for_network(self._scenario):
            yield from self._dimmed() if adapts_to_network(self._scenario) else ()
            return
        steps, extra_kw = shortage.worst_steps(_MOST_STEPS)
        usable = recording.converged[steps]
        for number in np.unique(recording.topology_number[steps[usable]]):
            rows = usable & (recording.topology_number[steps] == number)
            values, rise, tables = self._raised(steps[rows], extra_kw[rows])
            weights = rise.clip(0) / rise.clip(0).sum(axis=0).clip(1e-12)
            rises = rise.max(axis=0) > 1e-9
            is_guess = not (rises & ((weights * values).sum(axis=0) > self._bounds)).any()
            if is_guess:
                weights = (np.arange(rows.sum())[:, None] == values.argmax(axis=0)) * 1.0
            means = (weights * values).sum(axis=0)
            for column in np.flatnonzero(rises & (means > self._bounds)):
                point = weights[:, column] @ tables
                need = self._need(column, means[column], steps[rows][0], (SHORTAGE, ""), point)
                yield replace(need, is_guess=is_guess)

    def _dimmed(self) -> Iterator[Need]:
        """Find the limits because of which a driver who lacks energy was dimmed.

        Dimming takes all devices behind a limit at once, so that limit must hold without it.
        """
        for step, *tables_kw in zip(*undimmed(self._recording), strict=True):
            if self._recording.converged[step]:
                values, rise, tables = self._raised(np.full(2, step), np.array(tables_kw))
                per_kw = rise / np.sum(tables_kw, axis=1, keepdims=True)
                is_behind = (per_kw[1] > 0) & (per_kw[1] >= per_kw[0] / 2)
                for column in np.flatnonzero(is_behind & (values[0] > self._bounds)):
                    yield self._need(column, values[0, column], step, (SHORTAGE, ""), tables[:, 0])

    def _raised(self, steps: Ints, extra_kw: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the values in some steps with extra power, and how far that has raised them.

        Also returns the buses' kW, kvar and pu in those steps.
        """
        recording, spans = self._recording, [range(step, step + 1) for step in steps]
        p_kw, q_kvar = (
            np.vstack([getattr(recording.points(span), name) for span in spans])
            for name in ("p_kw", "q_kvar")
        )
        vm_pu, loading = (
            np.vstack([spool.rows(span) for span in spans])
            for spool in (recording.vm_pu, recording.loading_percent)
        )
        power_flow = power_flow_for(self._network, self._recording.topology_at(steps[0]))
        before, after = (
            self._values(power_flow.solve(OperatingPoints(power_kw, q_kvar), fallback=False))
            for power_kw in (p_kw, p_kw + _PROBE_SHARE * extra_kw)
        )
        rise = np.nan_to_num((after - before) / _PROBE_SHARE)
        values = np.nan_to_num(np.hstack([-vm_pu, loading])) + rise
        drawn = map(self._network.per_whole_bus, (p_kw + extra_kw, q_kvar))
        return values, rise, np.array([*drawn, np.nan_to_num(vm_pu, nan=1.0)])

    @cached_property
    def _bounds(self) -> Floats:
        """The limits that more load can break, in the order of `_values`."""
        limits = self._scenario.limits
        loading = np.full(self._network.branch_count, limits.max_loading_percent)
        return np.concatenate([-limits.vm_min_pu[: len(self._buses)], loading])

    def _values(self, flows: Flows) -> Floats:
        size = len(self._buses)
        if flows.phases is None:
            return np.hstack([-flows.vm_pu, flows.loading_percent])
        lowest_pu = flows.phases.vm_pu.reshape(len(flows), size, 3).min(axis=2)
        return np.hstack([-lowest_pu, flows.loading_percent])

    def _mean_vm_pu(self, step: int) -> Floats:
        if (phases := self._recording.phases(range(step, step + 1))) is None:
            return np.asarray(self._recording.vm_pu.rows(range(step, step + 1))[0])
        return np.asarray(phases.vm_pu.reshape(-1, 3).mean(axis=1))

    def _need(self, column: Any, value: float, step: int, failure: Any, point: Any) -> Need:
        network, bound = self._network.whole, self._bounds[column]
        if column < network.bus_count:
            label = f"bus {network.bus_index[column]}"
            return Need("voltage", label, -value, -bound, False, step, failure, point)
        label = network.branch_labels[column - network.bus_count]
        label = self._trial.added.get(label, label)
        return Need("loading", label, value, bound, True, step, failure, point)

    def _thinned(self, needs: list[Need]) -> list[Need]:
        """Leave out a voltage if the next bus is further beyond the same limit."""
        voltages = [need for need in needs if need.kind == "voltage"]
        if len(voltages) <= _MOST_BUSES:
            return needs
        graph, excess = self._model(0).graph, np.full((2, len(self._buses)), -np.inf)
        for need in voltages:
            at = int(need.is_upper), self._buses[need.element]
            excess[at] = max(excess[at], (need.value - need.limit) * (2 * need.is_upper - 1))
        start, end = graph.start[~graph.is_transformer], graph.end[~graph.is_transformer]
        rank = excess.argsort(axis=1, kind="stable").argsort(axis=1)
        outdone = np.zeros(excess.shape, dtype=bool)
        for side in (0, 1):
            outdone[side, np.where(rank[side, start] < rank[side, end], start, end)] = True
        return [
            need
            for need in needs
            if need.kind != "voltage" or not outdone[int(need.is_upper), self._buses[need.element]]
        ]

    def _cut(self, need: Need) -> Cut:
        model, point = self._model(need.step), self._point(need)
        # A strategy that keeps the limits aims at them, and not at their tolerance.
        tolerated = need.failure[0] != SHORTAGE
        options, exact = np.zeros(0, dtype=np.int64), np.zeros(0)
        if need.kind == "voltage":
            bus, sign = self._buses[need.element], _PER_PU * (2 * need.is_upper - 1)
            options, rise_pu, removed = model.voltage(point, bus)
            excess = sign * (need.value - need.limit) - _PER_PU * VOLTAGE_TOLERANCE_PU * tolerated
            # The division adds the lower current at the new voltage. One phase may be worse off.
            of_phase_pu = (need.value - point.vm_pu[bus]) * (need.point is None)
            estimate, exact = sign * (rise_pu / need.limit - of_phase_pu * removed), 0 * removed
        elif need.kind == "unbalance":
            options, _, removed = model.voltage(point, self._buses[need.element])
            excess, estimate, exact = 1 - need.limit / need.value, -removed, 0 * removed
        else:
            excess = np.log(need.value / need.limit / (1 + RELATIVE_TOLERANCE * tolerated))
            estimate = exact
            if need.element in model.graph.edges:
                options, estimate, rating = model.loading(point, model.graph.edges[need.element])
                exact = -rating
        kept = np.abs(estimate + exact) > _NO_EFFECT
        effect, doubt = (estimate + exact)[kept], np.abs(estimate[kept])
        if not tolerated:  # how far a strategy can shift its power is itself an estimate
            doubt = np.abs(effect)
        failure = self._trial.stage, *need.failure
        return Cut(failure, float(excess), options[kept], effect, doubt, need.is_guess)

    def _model(self, step: int) -> Sensitivities:
        if (topology := self._recording.topology_at(step)) not in self._models:
            graph = self._graph_of(self._trial.stage, topology)
            self._models[topology] = Sensitivities(graph, self._sites, self._trial.choice)
        return self._models[topology]

    def _point(self, need: Need) -> Point:
        model, span = self._model(need.step), range(need.step, need.step + 1)
        if need.point is not None:
            return model.point(*need.point)
        if need.step not in self._points:
            points = self._recording.points(span)
            p_kw, q_kvar = self._network.per_whole_bus(np.vstack([points.p_kw, points.q_kvar]))
            self._points[need.step] = model.point(p_kw, q_kvar, self._mean_vm_pu(need.step))
        return self._points[need.step]
