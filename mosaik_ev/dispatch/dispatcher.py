"""The dispatcher: from what the devices report to setpoints, and again if the grid objects."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.charging import Batteries
from mosaik_ev.devices.profiles import Profiles
from mosaik_ev.dispatch.correction.dimming import Dimmer
from mosaik_ev.dispatch.correction.least_change import Correction
from mosaik_ev.dispatch.correction.levers import Levers
from mosaik_ev.dispatch.delivery import Supply, deliver_generators
from mosaik_ev.dispatch.islands.order import Order
from mosaik_ev.dispatch.islands.support import Support
from mosaik_ev.dispatch.islands.vehicles import Offers
from mosaik_ev.dispatch.log import Log
from mosaik_ev.dispatch.signals import Measurement, Reading, Setpoints
from mosaik_ev.dispatch.situation import Situation, UnitRequest, surprise_in
from mosaik_ev.dispatch.team import Choice, Team
from mosaik_ev.dispatch.unit_rules.least_cost import UnitRule
from mosaik_ev.grid.topology import MAIN_GRID, find_zones
from mosaik_ev.scenario.demand_charge import DemandCharge, DemandState
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.window import State
from mosaik_ev.scenario.zones import lay_out

MAX_ROUNDS = 8  # new setpoints in one step, after the first
_FOREIGN_KW = 1e-6
_FOREIGN_SHARE = 1e-9
_UNFORESEEN_KW = 1e-3  # above the rounding of a recorded series


class Dispatcher:
    """Call `decide` once in each step, then `correct` after every power flow until it gives None.

    `strategy` is a name, a user's object or a schedule; None takes the scenario's. `foreign` are
    loads that somebody else simulates, and that plans should allow for.
    """

    def __init__(
        self, scenario: Scenario, strategy: Choice | None = None, foreign: Profiles | None = None
    ) -> None:
        self._log = Log.of(scenario)
        known = scenario if foreign is None else replace(scenario, loads=scenario.loads + foreign)
        self._team = Team(
            known, scenario.dispatch.strategy if strategy is None else strategy, self._log, foreign
        )
        self._foreign = foreign
        self.name = self._team.name
        known = self._team.scenario
        self.scenario = scenario = (
            known if foreign is None else replace(known, loads=scenario.loads)
        )
        self._units = UnitRule(known, self._team.expected_kw, self._log, self._team.schedule)
        self._no_request = UnitRequest.open(scenario)
        self._batteries = Batteries(scenario.fleet)
        self._has_links = bool((scenario.fleet.stays.previous >= 0).any())
        self._dimmer = scenario.dimming and Dimmer(
            scenario.dimming, scenario.fleet, scenario.limits, self._log
        )
        self._meter = _DemandMeter(scenario.prices.demand)
        self._measurement: Measurement | None = None
        self._is_measured_late = False
        self._open_step: _Step | None = None

    @property
    def log(self) -> Log:
        """Read it after the last step, which this closes."""
        if self._open_step and self._open_step.now.step == self.scenario.clock.steps - 1:
            self._close_step()
        return self._log

    @property
    def situation(self) -> Situation:
        """What it knows of the step that it has last decided."""
        assert self._open_step is not None
        return self._open_step.now

    def decide(self, reading: Reading) -> Setpoints:
        last, late, foreign = self._open_step, self._measurement, None
        if self._team.learns_foreign and last and late and late.step == last.now.step:
            foreign = self._unforeseen(last.now, self._measured_levers(last, late))
        self._close_step()
        now, scenario = self._observe(reading, foreign), self.scenario
        asked = self._team.prepare(now) or self._no_request
        done_kwh = self._team.tell_when_done(now) if scenario.fleet.swaps else None
        if self._has_links:  # a vehicle's second stay in a step begins with what the first leaves
            vehicle_kw = self._batteries.deliver(now.step, self._team.power_kw).commanded_kw
        else:
            vehicle_kw = self._team.power_kw(now.slot, reading.vehicle_kwh)
        request = asked
        if np.isnan(asked.store_kw).any() or np.isnan(asked.generator_kw).any():
            drawn_kw = self._batteries.deliver(now.step, vehicle_kw).power_kw
            request = self._units.complete(now, asked, drawn_kw)
        setpoints = Setpoints(
            now.stay,
            vehicle_kw,
            request.store_kw,
            request.generator_on,
            request.generator_kw,
            request.renewable_kw,
            now.topology,
            done_kwh=done_kwh,
        )
        if scenario.generators:
            setpoints = self._with_running_units(now, setpoints)
        order = None
        if now.zone.max() > MAIN_GRID:
            team = self._team
            responds, given = team.responds[now.stay], asked.islands == "given"
            offers = Offers.of(scenario, now, vehicle_kw, team.firm_kw, responds, given)
            order = Order(scenario, now, Levers.of(scenario, now), offers, asked, request)
            setpoints = Support(order).apply(setpoints, self._log)
        self._open_step = step = _Step(now, setpoints, order)
        if self._dimmer and late and self._is_measured_late:
            step.setpoints = self._dimmer.react(now, setpoints, late) or setpoints
        return step.setpoints

    def remember(self, measurement: Measurement) -> None:
        """Take in the measurement of a step that is over. Dimming then acts a step late."""
        self._measurement, self._is_measured_late = measurement, True
        self._meter.measure(measurement)

    def correct(self, measurement: Measurement) -> Setpoints | None:
        """New setpoints for the step that was measured, or None if these stand."""
        step = self._open_step
        self.remember(measurement)
        if step is None or measurement.step != step.now.step:
            return None
        self._is_measured_late = False
        if self._log.correction_rounds[measurement.step] >= MAX_ROUNDS:
            return None
        remedies: tuple[Callable[[_Step, Measurement], Setpoints | None], ...]
        remedies = self._rebalanced, self._relieved, self._dimmed
        for remedy in remedies if measurement.violated or step.order else ():
            setpoints = remedy(step, measurement)
            if setpoints is not None:
                step.setpoints = setpoints
                self._log.correction_rounds[measurement.step] += 1
                return setpoints
        return None

    def _observe(self, reading: Reading, foreign: Floats | None) -> Situation:
        scenario, energy_kwh = self.scenario, self._batteries.energy_kwh
        energy_kwh[reading.stay] = reading.vehicle_kwh
        energy_kwh[reading.last_stay] = reading.last_vehicle_kwh
        done_h = self._batteries.done_h
        if reading.last_done_h is not None:
            done_h[reading.last_stay] = reading.last_done_h
        return Situation(
            step=reading.step,
            slot=scenario.fleet.slots_at(reading.step),
            stay=reading.stay,
            state=State(
                energy_kwh, reading.stores, reading.generators, self._meter.at(reading.step), done_h
            ),
            batteries=self._batteries,
            topology=reading.topology,
            zone=find_zones(scenario.network, reading.topology),
            surprise=surprise_in(scenario, reading.topology, reading.step),
            measurement=self._measurement,
            foreign=foreign,
            is_correctable=self._team.corrects and not self._is_measured_late,
        )

    def _with_running_units(self, now: Situation, setpoints: Setpoints) -> Setpoints:
        """Only the generators that really run control their voltage."""
        scenario = self.scenario
        supply = Supply(now.zone >= MAIN_GRID, now.zone > MAIN_GRID)
        on, _ = deliver_generators(
            scenario, now.state.generators, setpoints.generator_on, setpoints.generator_kw, supply
        )
        stores = [False] * len(scenario.stores)
        layout = lay_out(scenario, now.topology, on.tolist(), stores, now.stay[:0])
        return replace(setpoints, generator_on=on, topology=layout.topology)

    def _close_step(self) -> None:
        step, self._open_step = self._open_step, None
        if step is None:
            return
        if self._dimmer:
            self._dimmer.book(step.now, step.setpoints)
        self._team.close(step.now, step.setpoints, self._measurement)

    def _measured_levers(self, step: "_Step", measurement: Measurement) -> Levers:
        """The step's levers, with all that was measured beyond them as foreign load."""
        levers = Levers.of(self.scenario, step.now)
        _, values = levers.delivered(self.scenario, step.now, step.setpoints)
        live = Supply.of(self.scenario, step.setpoints).live
        ours = levers.formed_by(*step.setpoints.formers).points(values, live)

        def beyond(measured: Floats, expected: Floats) -> Floats:
            rest = np.nan_to_num(measured - expected) * live
            return rest * (np.abs(rest) > _FOREIGN_KW + _FOREIGN_SHARE * np.abs(expected))

        foreign_kvar = beyond(measurement.q_kvar, ours.q_kvar[0])
        foreign_kw = beyond(measurement.p_kw, ours.p_kw[0])
        return replace(levers, foreign_kw=foreign_kw, foreign_kvar=foreign_kvar)

    def _unforeseen(self, now: Situation, measured: Levers) -> Floats | None:
        """The kW and kvar on each connected bus that no plan was told of, if there are any."""
        power, known = np.array([measured.foreign_kw, measured.foreign_kvar]), self._foreign
        if known is not None:
            given = np.concatenate(known.power(range(now.step, now.step + 1)))
            power -= known.at_buses(given, len(now.zone))
        power *= (now.zone == MAIN_GRID) & (np.abs(power) > _UNFORESEEN_KW)
        return power if power.any() else None

    def _rebalanced(self, step: "_Step", measurement: Measurement) -> Setpoints | None:
        """An island must also carry the foreign loads that its power flow has revealed."""
        order, islanded = step.order, step.now.zone > MAIN_GRID
        if order is None or not step.setpoints.formers or step.is_rebalanced:
            return None
        balanced = np.abs(measurement.exchange_kw[1:]).max() < 10 * _FOREIGN_KW
        if balanced and not measurement.violated:
            return None
        levers = self._measured_levers(step, measurement)
        foreign = np.abs([levers.foreign_kw[islanded], levers.foreign_kvar[islanded]])
        if foreign.max() <= _FOREIGN_KW:
            return None
        step.is_rebalanced = True
        levers = replace(
            order.levers, foreign_kw=levers.foreign_kw, foreign_kvar=levers.foreign_kvar
        )
        return Support(replace(order, levers=levers)).apply(step.setpoints, self._log)

    def _relieved(self, step: "_Step", measurement: Measurement) -> Setpoints | None:
        team, now = self._team, step.now
        if not (measurement.violated and team.corrects and (now.zone == MAIN_GRID).any()):
            return None
        levers = self._measured_levers(step, measurement)
        least_kw = team.least_kw(now)
        correction = Correction(
            self.scenario, now, levers, step.setpoints, least_kw, team.corrects_units
        )
        now = replace(now, measurement=measurement, foreign=self._unforeseen(now, levers))
        step.informed_kw = step.informed_kw or cache(partial(team.informed_kw, now))
        return correction.setpoints(measurement, partial(team.has_planned, now), step.informed_kw)

    def _dimmed(self, step: "_Step", measurement: Measurement) -> Setpoints | None:
        return self._dimmer.react(step.now, step.setpoints, measurement) if self._dimmer else None


class _Step:
    """A step that is not over yet."""

    def __init__(self, now: Situation, setpoints: Setpoints, order: Order | None) -> None:
        self.now, self.setpoints, self.order = now, setpoints, order
        self.is_rebalanced = False
        self.informed_kw: Callable[[], Floats] | None = None  # plans at most once


class _DemandMeter:
    """The state of the demand charge, from the measured import."""

    def __init__(self, charge: DemandCharge) -> None:
        self._charge, self._state, self._step = charge, charge.initial, 0
        self._import_kw = np.zeros(len(charge.period))

    def measure(self, measurement: Measurement) -> None:
        """A step's later measurement replaces its earlier one."""
        if measurement.converged:
            self._import_kw[measurement.step] = measurement.exchange_kw[0]

    def at(self, step: int) -> DemandState:
        """The state as `step` begins. Steps must be asked for in order."""
        for passed in range(self._step, step):
            self._state = self._charge.after(self._state, passed, float(self._import_kw[passed]))
        self._step = step
        return self._state
