"""The dispatcher turns the devices' state into setpoints, and corrects them after a violation."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mosaik_ev.control.dimming import Dimmer, within_unit_caps
from mosaik_ev.control.islands.order import Order
from mosaik_ev.control.islands.support import Support
from mosaik_ev.control.islands.vehicles import Offers
from mosaik_ev.control.live import revised
from mosaik_ev.control.log import Log
from mosaik_ev.control.open_units import UnitRule
from mosaik_ev.control.per_fleet import Choice, FleetStrategies
from mosaik_ev.control.redispatch.least_change import Correction
from mosaik_ev.control.redispatch.variables import ControlVariables
from mosaik_ev.control.step_context import StepContext, UnitRequest, unplanned_outages_in
from mosaik_ev.control.strategies.base import Course
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.grid.topology import MAIN_GRID, Topology, find_zones
from mosaik_ev.plant.plant import Plant
from mosaik_ev.plant.signals import Measurement, Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import supply
from mosaik_ev.scenario.model import Scenario

MAX_ROUNDS = 8  # new setpoints in one step, after the first
_FOREIGN_KW = 1e-6
_FOREIGN_SHARE = 1e-9
_UNFORESEEN_KW = 1e-3  # above the rounding of a recorded series


class Dispatcher:
    """Gives the setpoints of all devices in each step.

    Call `decide` once in each step, then `correct` after every power flow until it returns None.
    `strategy` is a name, a user's object or a schedule; None takes the scenario's. `foreign` are
    loads that another simulator models, and that plans must allow for.
    """

    def __init__(
        self, scenario: Scenario, strategy: Choice | None = None, foreign: Profiles | None = None
    ) -> None:
        self.log = Log.of(scenario)
        known = scenario if foreign is None else replace(scenario, loads=scenario.loads + foreign)
        self._strategies = FleetStrategies(
            known, scenario.dispatch.strategy if strategy is None else strategy, self.log, foreign
        )
        self._foreign = foreign
        self.name, self.responds = self._strategies.name, self._strategies.responds
        known = self._strategies.scenario
        self.scenario = scenario = (
            known if foreign is None else replace(known, loads=scenario.loads)
        )
        self._units = UnitRule(
            known, self._strategies.expected_kw, self.log, self._strategies.schedule
        )
        self._no_request = UnitRequest.open(scenario)
        self.plant, self._islands_only = Plant(scenario), False
        dimming = scenario.dimming
        is_decided = dimming and (dimming.on_violation or scenario.homes)
        self._dimmer = Dimmer(dimming, scenario) if dimming and is_decided else None
        self._measurement: Measurement | None = None
        self._is_measured_late = False
        self._open_step: _Step | None = None

    def fork(self, islands_only: bool = False) -> "Dispatcher":
        """Return a copy that continues from this step with another outage.

        With `islands_only` it plans and corrects nothing in the part that remains connected.
        """
        self._strategies.look_ahead()
        twin = deepcopy(self, {id(self.log): Log.of(self.scenario)})
        twin._islands_only = islands_only
        return twin

    def decide(self, state: State, topology: Topology) -> Setpoints:
        """Return the first setpoints of the step that begins in `state`, switched as `topology`."""
        last, late, foreign = self._open_step, self._measurement, None
        if self._strategies.learns_foreign and last and late and late.step == last.now.step:
            foreign = self._unforeseen(last.now, self._foreign_power(last, late))
        self._close_step()
        now, scenario = self._observe(state, topology, foreign), self.scenario
        asked = self._strategies.prepare(now) or self._no_request
        done_kwh = self._strategies.set_done_kwh(now) if scenario.fleet.swaps else None
        if now.batteries.has_links:  # a second session in a step begins with what the first leaves
            vehicle_kw = now.batteries.deliver(now.step, self._strategies.power_kw).commanded_kw
        else:
            vehicle_kw = self._strategies.power_kw(now.slot, state.vehicle_kwh[now.session])
        request = self._units.complete(now, asked, vehicle_kw)
        setpoints = Setpoints(now.session, vehicle_kw, request.command, topology, done_kwh=done_kwh)
        setpoints = self._with_reactive_power(now, setpoints, asked)
        if scenario.units.is_switched.any():
            setpoints = self._with_running_units(now, setpoints)
        order = None
        if now.zone.max() > MAIN_GRID:
            strategies = self._strategies
            responds = strategies.responds[now.session]
            offers = Offers.of(scenario, now, vehicle_kw, strategies.firm_kw, responds)
            order = Order(scenario, now, ControlVariables.of(scenario, now), offers, asked, request)
            setpoints = Support(order).apply(setpoints)
        if self._dimmer:
            setpoints = self._dimmer.in_windows(now, setpoints)
        self._open_step = step = _Step(now, setpoints, order)
        if self._dimmer and late and late.violated and self._is_measured_late:
            others = np.zeros((2, len(now.zone)))
            if last and late.step == last.now.step:
                others = self._foreign_power(last, late)
            step.setpoints = self._dimmer.react(now, setpoints, late, others) or setpoints
        return step.setpoints

    def course(self) -> Course | None:
        """Return what it will go on to command after `decide`, if that is known."""
        return self._strategies.course()

    def remember(self, measurement: Measurement) -> None:
        """Record the measurement of a step that is over. Dimming then acts one step late."""
        self._measurement, self._is_measured_late = measurement, True

    def settle(self, measurement: Measurement) -> None:
        """Replace the open step's measurement by one that comes too late to correct it."""
        self._measurement = measurement

    def revise(self, expected: Scenario) -> None:
        """Take the prices and the connection's limits of `expected`, before the next `decide`."""
        self.scenario = revised(self.scenario, expected)
        self.plant = copy(self.plant)
        self.plant.scenario = self.scenario
        self._strategies.revise(expected)
        self._units.revise(expected)

    def correct(self, measurement: Measurement) -> Setpoints | None:
        """Return corrected setpoints for the measured step, or None if the last ones are final."""
        step = self._open_step
        self.remember(measurement)
        if step is None or measurement.step != step.now.step:
            return None
        self._is_measured_late = False
        if self.log.correction_rounds[measurement.step] >= MAX_ROUNDS:
            return None
        remedies: tuple[Callable[[_Step, Measurement], Setpoints | None], ...]
        remedies = self._rebalanced, self._redispatched, self._dimmed
        for remedy in remedies if measurement.violated or step.order else ():
            setpoints = remedy(step, measurement)
            if setpoints is not None:
                step.setpoints = setpoints
                self.log.correction_rounds[measurement.step] += 1
                return setpoints
        return None

    def _observe(self, state: State, topology: Topology, foreign: Floats | None) -> StepContext:
        scenario = self.scenario
        return StepContext(
            step=state.step,
            slot=scenario.fleet.slots_at(state.step),
            session=scenario.fleet.sessions_at(state.step),
            state=state,
            plant=self.plant,
            batteries=self.plant.vehicles.batteries(state),
            topology=topology,
            zone=find_zones(scenario.network, topology),
            unplanned=unplanned_outages_in(scenario, topology, state.step),
            islands_only=self._islands_only,
            measurement=self._measurement,
            foreign=foreign,
            is_correctable=self._strategies.corrects and not self._is_measured_late,
        )

    def _with_reactive_power(
        self, now: StepContext, setpoints: Setpoints, asked: UnitRequest
    ) -> Setpoints:
        """Add the reactive setpoints. In an island the grid-forming unit supplies all of it."""
        vehicle_kvar, unit_kvar = self._strategies.reactive_kvar(now), asked.reactive_kvar
        if vehicle_kvar is None and unit_kvar is None:
            return setpoints

        def connected(kvar: Floats | None, bus: Ints) -> Floats | None:
            return None if kvar is None else np.where(now.zone[bus] == MAIN_GRID, kvar, np.nan)

        return replace(
            setpoints,
            vehicle_kvar=connected(vehicle_kvar, self.scenario.fleet.sessions.bus[now.session]),
            unit_kvar=connected(unit_kvar, self.scenario.units.bus),
        )

    def _with_running_units(self, now: StepContext, setpoints: Setpoints) -> Setpoints:
        """Return setpoints in which only the generators that really run control their voltage."""
        scenario, live, islanded = self.scenario, now.zone >= MAIN_GRID, now.zone > MAIN_GRID
        on = scenario.units.deliver(now.step, now.state.units, setpoints.units, live, islanded).on
        topology = replace(now.topology, idle_gens=scenario.units.idle_gens(on))
        return replace(setpoints, units=replace(setpoints.units, on=on), topology=topology)

    def _close_step(self) -> None:
        step, self._open_step = self._open_step, None
        if step is not None:
            self._strategies.close(step.now, step.setpoints, self._measurement)

    def _foreign_power(self, step: "_Step", measurement: Measurement) -> Floats:
        """Return the kW and kvar that were measured at each bus beyond the scenario's devices."""
        powers, _ = self.plant.deliver(step.now.state, step.setpoints)
        live, _ = supply(self.scenario.network, step.setpoints.topology)
        ours = np.sum([(power.p_kw, power.q_kvar) for power in powers], axis=0)
        ours += 0 if measurement.response is None else measurement.response
        rest = np.nan_to_num(np.array([measurement.p_kw, measurement.q_kvar]) - ours) * live
        return np.asarray(rest * (np.abs(rest) > _FOREIGN_KW + _FOREIGN_SHARE * np.abs(ours)))

    def _unforeseen(self, now: StepContext, foreign: Floats) -> Floats | None:
        """Return the kW and kvar at each connected bus that no plan included, or None."""
        power, known = foreign.copy(), self._foreign
        if known is not None:
            given = np.concatenate(known.power(range(now.step, now.step + 1)))
            power -= known.at_buses(given, len(now.zone))
        power *= (now.zone == MAIN_GRID) & (np.abs(power) > _UNFORESEEN_KW)
        return power if power.any() else None

    def _rebalanced(self, step: "_Step", measurement: Measurement) -> Setpoints | None:
        """Balance the islands again, with the foreign loads that the power flow has revealed."""
        order, islanded = step.order, step.now.zone > MAIN_GRID
        if order is None or not step.setpoints.forming_units or step.is_rebalanced:
            return None
        balanced = np.abs(measurement.exchange_kw[1:]).max() < 10 * _FOREIGN_KW
        if balanced and not measurement.violated:
            return None
        foreign = self._foreign_power(step, measurement)
        if np.abs(foreign[:, islanded]).max() <= _FOREIGN_KW:
            return None
        step.is_rebalanced = True
        controls = replace(order.controls, foreign_kw=foreign[0], foreign_kvar=foreign[1])
        return Support(replace(order, controls=controls)).apply(step.setpoints)

    def _redispatched(self, step: "_Step", measurement: Measurement) -> Setpoints | None:
        strategies, now = self._strategies, step.now
        is_connected = (now.zone == MAIN_GRID).any() and not now.islands_only
        if not (measurement.violated and strategies.corrects and is_connected):
            return None
        foreign = self._foreign_power(step, measurement)
        controls = ControlVariables.of(self.scenario, now)
        controls = replace(controls, foreign_kw=foreign[0], foreign_kvar=foreign[1])
        least_kw = strategies.least_kw(now)
        correction = Correction(
            self.scenario, now, controls, step.setpoints, least_kw, strategies.corrects_units
        )
        now = replace(now, measurement=measurement, foreign=self._unforeseen(now, foreign))
        step.informed_kw = step.informed_kw or cache(partial(strategies.informed_kw, now))
        corrected = correction.setpoints(
            measurement, partial(strategies.has_planned, now), step.informed_kw
        )
        if corrected and self._dimmer:
            corrected = self._dimmer.in_windows(now, within_unit_caps(corrected))
        return corrected

    def _dimmed(self, step: "_Step", measurement: Measurement) -> Setpoints | None:
        if not (self._dimmer and measurement.violated):
            return None
        foreign = self._foreign_power(step, measurement)
        return self._dimmer.react(step.now, step.setpoints, measurement, foreign)


class _Step:
    """A step that is not over yet."""

    def __init__(self, now: StepContext, setpoints: Setpoints, order: Order | None) -> None:
        self.now, self.setpoints, self.order = now, setpoints, order
        self.is_rebalanced = False
        self.informed_kw: Callable[[], Floats] | None = None  # plans at most once
