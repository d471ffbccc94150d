"""Dimming on a violation caps the devices whose consumption adds to the violated limit."""

from dataclasses import replace
from itertools import product

import numpy as np

from mosaik_ev.control.dimming_floors import Floors
from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.grid.flows import Flows, Quantity
from mosaik_ev.grid.limits import limit_table
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.grid import operating_point
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.model import Dimming, Scenario

# A device's effect on a limit is its sensitivity, as a share of that of the most sensitive bus.
# The devices of each turn are dimmed in these stages, for as long as the limit is still violated.
_STAGES = (0.5, 0.25, 0.1, 0.02)
# Load on another feeder changes a current by a few percent of this measure, through the voltage.
_LEAST_EFFECT_ON_FLOW = 0.1
_MOST_TRIALS = 64  # power flows in one round
_SCALES = 0.7 ** np.arange(1, 13)  # of all power, to find a point near one with no power flow


class Dimmer:
    """Dims as section 14a of the German Energy Industry Act allows: only where it helps."""

    def __init__(self, dimming: Dimming, scenario: Scenario) -> None:
        self._floor_kw, self._floors = dimming.floor_kw, Floors(dimming, scenario)
        self._on_violation, self._homes = dimming.on_violation, scenario.homes

    def in_windows(self, now: StepContext, setpoints: Setpoints) -> Setpoints:
        """Return the setpoints within each home's joint floor, if the step is in a window."""
        if self._homes is None or not self._homes.is_dimmed[now.step]:
            return setpoints
        if np.isinf(cap_kw := self._floors.caps_kw(now, setpoints)).all():
            return setpoints
        return replace(_capped(setpoints, cap_kw), dimmed_kw=self._floor_kw)

    def react(
        self, now: StepContext, setpoints: Setpoints, measurement: Measurement, foreign: Floats
    ) -> Setpoints | None:
        """Return setpoints that dim further devices against the measured violations, or None.

        `foreign` is the kW and kvar at each bus beyond the scenario's own devices.
        """
        if not self._on_violation or np.isinf(cap_kw := self._floors.caps_kw(now, setpoints)).all():
            return None
        selection = _Selection(now, setpoints, cap_kw, self._floors.turns(now, cap_kw), foreign)
        selection.reduce(measurement)
        if not selection.dimmed.any():
            return None
        return replace(selection.setpoints(selection.dimmed), dimmed_kw=self._floor_kw)


def within_unit_caps(setpoints: Setpoints) -> Setpoints:
    """Return the setpoints with no dimmed unit above its cap."""
    cap_kw, asked = setpoints.unit_cap_kw, setpoints.units
    if cap_kw is None:
        return setpoints
    power_kw = np.where(np.isfinite(cap_kw), np.fmin(asked.power_kw, cap_kw), asked.power_kw)
    return replace(setpoints, units=replace(asked, power_kw=power_kw))


def _capped(given: Setpoints, cap_kw: Floats) -> Setpoints:
    """Add the caps of the step's vehicles, and then of all units, to those that are given."""
    caps = np.split(cap_kw, [len(given.session)])
    vehicles, units = (
        new if old is None else np.minimum(new, old)
        for new, old in zip(caps, (given.vehicle_cap_kw, given.unit_cap_kw), strict=True)
    )
    return within_unit_caps(replace(given, vehicle_cap_kw=vehicles, unit_cap_kw=units))


class _Selection:
    """The choice of devices in one round. Arrays have the step's vehicles, and then all units."""

    def __init__(
        self, now: StepContext, setpoints: Setpoints, cap_kw: Floats, turn: Floats, foreign: Floats
    ) -> None:
        self._now, self._given, self._cap_kw, self._foreign = now, setpoints, cap_kw, foreign
        self._turns = turn == np.unique(turn[np.isfinite(cap_kw)])[:, None]  # turns by devices
        scenario = now.plant.scenario
        sessions, units, network = scenario.fleet.sessions, scenario.units, scenario.network
        self._bus = np.r_[sessions.bus[now.session], units.bus]
        self._kvar_per_kw = np.r_[sessions.kvar_per_kw[now.session], units.kvar_per_kw]
        self._power_flow = power_flow_for(network, setpoints.topology)
        table = limit_table(scenario.limits, network.branch_count)
        self._limits = table.of_zone(network, MAIN_GRID, now.zone)
        self.dimmed, self._trials = np.zeros(len(cap_kw), dtype=bool), 0
        self._is_flow = ~np.isin(self._limits.quantity, (Quantity.VOLTAGE, Quantity.UNBALANCE))
        self._flows = self._solve(self.dimmed)  # always that of the devices chosen so far

    def setpoints(self, dimmed: Bools) -> Setpoints:
        return _capped(self._given, np.where(dimmed, self._cap_kw, np.inf))

    def reduce(self, measurement: Measurement) -> None:
        """Choose the devices, first those that harm no limit, and then any that an overload needs.

        An overload trips a fuse and a collapse ends the supply, so both come before the voltage.
        """
        limits, near = self._limits, self._nearest_solution()
        is_solved = measurement.converged and self._flows.converged[0]
        violated = limits.broken(measurement) if is_solved else limits.broken(near)[0]
        # Without a power flow, nothing can become worse.
        excess = limits.excess(self._flows)[0] if self._flows.converged[0] else np.inf
        most_excess = np.where(excess > limits.tolerance, excess, 0.0) + limits.tolerance
        self._against(violated, near, most_excess, is_solved)
        if self._flows.converged[0]:
            urgent = self._still_violated(violated) & self._is_flow
        else:
            urgent = violated & limits.is_convex
        if urgent.any() or not self._flows.converged[0]:
            self._trials = 0
            self._against(urgent, near, None, is_solved)

    def _against(
        self, violated: Bools, near: Flows, most_excess: Floats | None, is_solved: bool
    ) -> None:
        """Dim further devices, turn by turn and from the most effective, until these limits hold.

        No limit may go beyond its `most_excess`. Without that, the sum of the overloads must fall.
        """
        limits, free = self._limits, np.isfinite(self._cap_kw) & ~self.dimmed
        if not is_solved and not violated.any():
            # No limit shows where the network collapses, so all load counts as its cause.
            if near.points.p_kw[0, self._now.zone == MAIN_GRID].sum() > 0:
                for own in self._turns[(self._turns & free).any(axis=1)]:
                    self._add(np.flatnonzero(free & own), most_excess, violated)
                    if self._flows.converged[0]:
                        break
            return
        rows = np.flatnonzero(violated)
        if not len(rows):
            return
        effect, is_voltage = self._effects(near, rows), limits.quantity[rows] == Quantity.VOLTAGE
        least = np.where(is_voltage, _STAGES[-1], _LEAST_EFFECT_ON_FLOW)
        if most_excess is not None:
            free &= ~(effect <= -least[:, None]).any(axis=0)
        remaining = np.ones(len(rows), dtype=bool)
        groups: list[tuple[int, float, Ints]] = []
        for (turn, own), stage in product(enumerate(self._turns), _STAGES):
            helps = (effect[remaining & (stage >= least)] >= stage).any(axis=0)
            if len(chosen := np.flatnonzero(free & own & helps)):
                groups.append((turn, stage, chosen))
                free[chosen] = False
                self._add(
                    chosen[np.argsort(self._bus[chosen], kind="stable")], most_excess, violated
                )
                remaining = self._still_violated(violated)[rows]
        # A later turn may have made an earlier one needless.
        for turn, _, chosen in sorted(groups, key=lambda group: (-group[0], group[1])):
            if turn < groups[-1][0] and not remaining.any():
                self._release(chosen)

    def _release(self, devices: Ints) -> None:
        """Stop dimming these devices, if that breaks no limit and worsens no violation."""
        dimmed, limits = self.dimmed.copy(), self._limits
        dimmed[devices] = False
        flows = self._solve(dimmed)
        is_worse = limits.broken(flows) & (limits.excess(flows) > limits.excess(self._flows))
        if flows.converged[0] and not is_worse.any():
            self.dimmed, self._flows = dimmed, flows

    def _add(self, devices: Ints, most_excess: Floats | None, violated: Bools) -> None:
        """Dim these devices. If that makes matters worse, try each half of them."""
        if self._trials >= _MOST_TRIALS:
            return
        self._trials += 1
        dimmed = self.dimmed.copy()
        dimmed[devices] = True
        flows = self._solve(dimmed)
        if most_excess is not None:
            is_worse = bool((self._limits.excess(flows)[0] > most_excess).any())
        else:
            is_worse = self._overload(flows) > self._overload(self._flows)
        if not is_worse and flows.converged[0] >= self._flows.converged[0]:
            self.dimmed, self._flows = dimmed, flows
        elif len(devices) > 1:
            for half in np.array_split(devices, 2):
                if self._still_violated(violated).any():
                    self._add(half, most_excess, violated)

    def _overload(self, flows: Flows) -> float:
        """Return the sum of the excesses over all limits of current and power, in tolerances."""
        limits = self._limits
        excess = (limits.excess(flows)[0] / limits.tolerance)[self._is_flow]
        return float(excess.clip(0).sum()) if flows.converged[0] else np.inf

    def _still_violated(self, violated: Bools) -> Bools:
        flows = self._flows
        return violated & self._limits.broken(flows)[0] if flows.converged[0] else violated

    def _effects(self, flows: Flows, rows: Ints) -> Floats:
        """Return how each device's consumption adds to these limits, as limits by devices."""
        limits, buses = self._limits, np.arange(len(self._now.zone))
        quantity = limits.quantity[rows]
        per_kw, per_kvar = self._power_flow.gradients(
            flows, np.zeros_like(rows), quantity, limits.element[rows], buses
        )
        # Against a current that is mostly reactive, active power has little effect at any bus.
        is_flow = (quantity != Quantity.VOLTAGE)[:, None]
        most = np.hypot(per_kw, per_kvar * is_flow).max(axis=1, keepdims=True)
        slope = per_kw[:, self._bus] + per_kvar[:, self._bus] * self._kvar_per_kw
        return np.asarray(limits.sign[rows, None] * slope / most.clip(1e-12))

    def _nearest_solution(self) -> Flows:
        """Return the step's power flow or, if it has none, that of its power scaled down."""
        flows, points = self._flows, self._flows.points
        for scale in _SCALES:
            if flows.converged[0]:
                break
            scaled = replace(points, p_kw=points.p_kw * scale, q_kvar=points.q_kvar * scale)
            flows = self._power_flow.solve(
                replace(scaled, own_kw=None, own_kvar=None, inverters=None)
            )
        return flows

    def _solve(self, dimmed: Bools) -> Flows:
        now = self._now
        powers, _ = now.plant.deliver(now.state, self.setpoints(dimmed))
        point = operating_point(now.plant.scenario, now.step, powers, now.state)
        return self._power_flow.solve(point.plus(self._foreign[0] + 1j * self._foreign[1]))
