"""The least change of a step's setpoints that removes the connected network's violations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.control.redispatch.cheapest_moves import TOLERATED_WEIGHT, CheapestMoves
from mosaik_ev.control.redispatch.reactive import ReactiveControls, ReactiveMargins
from mosaik_ev.control.redispatch.variables import (
    Adjustment,
    ControlVariables,
    UnitOffers,
    delivered,
    moves,
)
from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.shortage import Need, weights
from mosaik_ev.devices.flexibility import Resource
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.scenario.model import Scenario

_NOISE_KW = 1e-6
_BISECTIONS = 12
_SPARED_SHARE = 0.4  # of the verdict's tolerance; a smaller excess is not worth any unmet energy
# Costlier than a violation that exists without vehicles, cheaper than one that they cause.
_RISKY_WEIGHT = 10 * TOLERATED_WEIGHT
_NEED_WEIGHTS = weights({Need.DRIVERS, Need.ORDINARY_LOAD}, least=10 * _RISKY_WEIGHT, ratio=100)
_UNIT_WEIGHTS = {
    Resource.STORED: 1.5,
    Resource.FUEL: 2.5,
    Resource.RENEWABLE: 3.0,
    Resource.LOAD: _NEED_WEIGHTS[Need.ORDINARY_LOAD],
}


class Correction:
    """One round of corrective redispatch in one step.

    `least_kw` is the least power with which each vehicle still meets its targets. It is NaN for a
    vehicle that may not be corrected.
    """

    def __init__(
        self,
        scenario: Scenario,
        now: StepContext,
        controls: ControlVariables,
        setpoints: Setpoints,
        least_kw: Floats,
        runs_units: bool,
    ) -> None:
        self._scenario, self._now, self._controls = scenario, now, controls
        self._setpoints, self._least_kw, self._runs_units = setpoints, least_kw, runs_units
        on, self._base = delivered(now, setpoints)
        self._offers = UnitOffers(now, on)
        self._connected = now.zone[controls.bus] == MAIN_GRID
        self._own = ~np.isnan(least_kw) & self._connected[controls.vehicles]
        power_flow = power_flow_for(scenario.network, replace(setpoints.topology, forming=()))
        is_own = self._connected & runs_units
        is_own[controls.vehicles] = self._own
        self._reactive = reactive = ReactiveControls(now, controls, is_own)
        kvar, self._units_kvar = reactive.delivered(setpoints, self._base)
        self._controls, self._base = reactive.controls, np.r_[self._base, kvar]
        self._margins = ReactiveMargins(power_flow, scenario.limits, reactive)

    def setpoints(
        self,
        measurement: Measurement,
        was_planned: Callable[[Floats], bool],
        informed_kw: Callable[[], Floats],
    ) -> Setpoints | None:
        """Return corrected setpoints, or None if no change helps.

        If the plan knew this step (`was_planned`), a violation that it could not avoid is left.
        Drivers' energy ranks above a violation that exists without any vehicle. Against such a
        violation vehicles discharge only as far as `informed_kw`, the power in a plan that knows of
        it and recharges them later.
        """
        margins, base = self._margins, self._base
        flows = margins.solve(base)
        if measurement.converged and flows.converged[0]:
            measured = margins.measured_excess(measurement)
            if (measured <= margins.tolerance).all():
                return None
            both = np.isfinite(measured) & np.isfinite(modelled := margins.excess(flows, base))
            margins.shift(np.where(both, measured, 0) - np.where(both, modelled, 0))
        idle = base.copy()
        idle[self._controls.vehicles[self._own]] = 0
        idle[self._reactive.control] = self._units_kvar
        loads, off_kw = self._offered(Resource.LOAD, -1)
        idle[loads] = off_kw
        without = margins.solve(idle)
        is_broken_anyway, vehicles = not margins.holds(without, idle), self._controls.vehicles
        # A plan only assumes what local controls will do, so it may not have known this violation.
        if (
            is_broken_anyway
            and not self._scenario.has_local_controls
            and was_planned(base[vehicles])
        ):
            return None
        start, flows = (base, flows) if flows.converged[0] else margins.back_off(base, idle)
        if not flows.converged[0]:
            return None
        tolerated = margins.excess(without, idle).clip(0) + _SPARED_SHARE * margins.tolerance
        on_target_kw, highest_kw = self._vehicle_range_kw()
        controls = self._controls
        own = vehicles[self._own]
        spare_kw = on_target_kw
        origin = base.copy()
        if is_broken_anyway and (on_target_kw < 0).any():
            spare_kw = np.maximum(on_target_kw, informed_kw()[self._own].clip(max=0))
            origin[own] = np.maximum(base[own], spare_kw.clip(max=0))
        less, more = self._adjustments(on_target_kw, spare_kw, highest_kw)
        steps = [*moves(controls, origin, less, -1), *moves(controls, origin, more, 1)]
        values = CheapestMoves(margins, origin, steps, tolerated).find(start)
        has_taps = self._scenario.network.controllers is not None and not is_broken_anyway
        if has_taps and (values is None or not margins.holds(margins.solve(values), values)):
            values = self._short_of_tap_change(idle)
        if values is None or np.abs(values - base).max() < _NOISE_KW:
            return None
        return self._commanding(values)

    def _short_of_tap_change(self, idle: Floats) -> Floats:
        """Scale all power down until the limits hold, since no gradient shows a tap's jump."""
        good, bad = idle, self._base
        for _ in range(_BISECTIONS):
            middle = (good + bad) / 2
            holds = self._margins.holds(self._margins.solve(middle), middle)
            good, bad = (middle, bad) if holds else (good, middle)
        return good

    def _vehicle_range_kw(self) -> tuple[Floats, Floats]:
        """Return each own vehicle's least power that still meets its targets, and its highest."""
        now, own, cap_kw = self._now, self._own, self._setpoints.vehicle_cap_kw
        lowest_kw, highest_kw = (
            now.batteries.deliver(now.step, np.where(own, far, 0.0), cap_kw).power_kw[own]
            for far in (-1e12, 1e12)
        )
        return np.maximum(self._least_kw[own], lowest_kw), highest_kw

    def _adjustments(
        self, on_target_kw: Floats, spare_kw: Floats, highest_kw: Floats
    ) -> tuple[list[Adjustment], list[Adjustment]]:
        """Return the adjustments that lower consumption, and those that raise it."""
        vehicles = self._controls.vehicles[self._own]
        less = [
            Adjustment(vehicles, on_target_kw.clip(0), 1.0),
            Adjustment(vehicles, spare_kw, 2.0),
            Adjustment(vehicles, on_target_kw, _RISKY_WEIGHT),
            Adjustment(vehicles, 0.0, _NEED_WEIGHTS[Need.DRIVERS]),
        ]
        more = [Adjustment(vehicles, 0.0, 1.0), Adjustment(vehicles, highest_kw, 1.5)]
        less.append(self._reactive.adjustment(-1))
        more.append(self._reactive.adjustment(1))
        for resource, weight in _UNIT_WEIGHTS.items():
            for adjustments, direction in ((less, -1), (more, 1)):
                rows, target_kw = self._offered(resource, direction)
                # Generators at one bus can be adjusted separately.
                groups = (
                    np.arange(len(rows))[:, None] if resource is Resource.FUEL else [slice(None)]
                )
                adjustments += [
                    Adjustment(rows[group], target_kw[group], weight) for group in groups
                ]
        return less, more

    def _offered(self, resource: Resource, direction: int) -> tuple[Ints, Floats]:
        """The offers of the connected units, if the strategy that corrects runs them."""
        rows, target_kw = self._offers.of(resource, direction)
        usable = self._connected[rows] & self._runs_units
        return rows[usable], target_kw[usable]

    def _commanding(self, values: Floats) -> Setpoints:
        controls, setpoints = self._controls, self._setpoints
        values[controls.vehicles] = self._in_whole_chargers(values[controls.vehicles])
        moved = np.abs(values - self._base) > _NOISE_KW

        def changed(control: Ints, asked: Floats) -> Floats:
            return np.where(moved[control], values[control], asked)

        return replace(
            self._reactive.commanding(setpoints, values),
            vehicle_kw=changed(controls.vehicles, setpoints.vehicle_kw),
            units=replace(
                setpoints.units, power_kw=changed(controls.units, setpoints.units.power_kw)
            ),
        )

    def _in_whole_chargers(self, power_kw: Floats) -> Floats:
        """Allot each bus's change to chargers with a minimum power, the least urgent first."""
        fleet, now = self._scenario.fleet, self._now
        before_kw, bus = self._base[self._controls.vehicles], fleet.sessions.bus[now.session]
        stepped: Bools = (fleet.sessions.min_power_kw[now.session] > 0) & (
            np.abs(power_kw - before_kw) > _NOISE_KW
        )
        floors_kw = power_floors_kw(fleet, now.slot)
        for direction in (-1.0, 1.0):
            rows = np.flatnonzero(stepped & (direction * (power_kw - before_kw) > 0))
            required_kw = np.bincount(bus[rows], direction * (power_kw - before_kw)[rows]).astype(
                float
            )
            for row in rows[np.argsort(-direction * self._least_kw[rows], kind="stable")]:
                # It stops at zero, unless the redispatch itself reversed its direction.
                furthest_kw = max(direction * power_kw[row], 0.0)
                start_kw = direction * before_kw[row]
                level_kw = min(start_kw + max(required_kw[bus[row]], 0.0), furthest_kw)
                if required_kw[bus[row]] > _NOISE_KW:
                    floor_kw = floors_kw[int(direction * level_kw < 0)][row]
                    if _NOISE_KW < abs(level_kw) < floor_kw:
                        level_kw = floor_kw if level_kw > 0 else 0.0
                required_kw[bus[row]] -= level_kw - start_kw
                power_kw[row] = direction * level_kw
        return power_kw
