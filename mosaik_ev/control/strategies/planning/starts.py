"""The rules' plans as starting points, so that a search that stops early is never worse."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mosaik_ev.control.forecasts.cycle import repeated
from mosaik_ev.control.forecasts.deadlines import Deadlines, running_kw
from mosaik_ev.control.forecasts.fixed_load import as_profiles
from mosaik_ev.control.forecasts.headroom import firm_supply_kw
from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.control.strategies.by_urgency import EarliestDeadline, LeastLaxity
from mosaik_ev.control.strategies.equal_allocation import EqualAllocation
from mosaik_ev.control.strategies.even import Even
from mosaik_ev.control.strategies.off_peak import OffPeak
from mosaik_ev.control.strategies.planning.outage_runs import (
    RuleRun,
    as_dispatched,
    through_outages,
)
from mosaik_ev.control.strategies.uncontrolled import Uncontrolled
from mosaik_ev.control.unit_rules import foreseen_kw
from mosaik_ev.control.urgency import served_in_turn, wanted_kw
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.flexibility import Resource
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.units import UnitStates
from mosaik_ev.devices.vehicles.charging import Rule
from mosaik_ev.devices.vehicles.fleet_run import simulate
from mosaik_ev.grid.flows import OperatingPoints
from mosaik_ev.grid.limits import limit_table
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.starts import Start
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.model import Scenario

_RULES = {
    "even": Even,
    "off_peak": OffPeak,
    "uncontrolled": Uncontrolled,
    "equal_allocation": EqualAllocation,
}
_HALVINGS = 16


def rule_starts(origin: Scenario, problem: Problem) -> Iterator[Start]:
    """Yield each different plan that the rules make. There is none without a battery.

    `origin` is the scenario that the problem was made from. The rules draw from its seed.
    """
    if not (len(problem.fleet.slots) or problem.units.shifts_load.any()):
        return
    scenario = replace(origin, **problem.parts(), forecast=Forecast())  # it is a forecast already
    known: list[Floats] = []
    for name, settled, rule, given in _rules(scenario):
        start = (through_outages if scenario.outages else _simulated)(settled, name, rule, given)
        if not any(np.array_equal(start.vehicle_kw, power_kw) for power_kw in known):
            known += [] if given else [start.vehicle_kw]
            yield replace(start, is_further=name in _further_rules(scenario))
    if scenario.off_grid or (scenario.outages and scenario.units.is_switched.any()):
        yield replace(start, is_further=True)  # a finished search reads no further than this
        for start in as_dispatched(_rules(scenario)):
            if not any(np.array_equal(start.vehicle_kw, power_kw) for power_kw in known):
                known.append(start.vehicle_kw)
                yield replace(start, is_further=True)


def _simulated(scenario: Scenario, name: str, rule: Rule, given: Command | None) -> Start:
    fleet, steps = scenario.fleet, range(scenario.clock.steps)
    simulated = simulate(fleet, rule)
    load = as_profiles(fleet, np.arange(len(fleet.slots)), simulated.power_kw, steps)
    unit_kw = foreseen_kw(scenario, scenario.units.initial, steps, load, given)
    return Start(name, simulated.power_kw, fleet.sessions.start_kwh, simulated.done_h, unit_kw)


def _rules(scenario: Scenario) -> Iterator[RuleRun]:
    """Yield each rule's name, its scenario with cyclic initial energies, the rule and its command.

    The command is for the stationary units. Time may run out before all rules are tried, so the one
    that rations customers' units comes first.
    """
    own, log = np.ones(len(scenario.fleet.sessions), dtype=bool), Log.of(scenario)
    rule = _MostUrgentFirst(scenario)
    if rule.rationed:
        yield "most urgent first", repeated(scenario, own, rule, log), rule, rule.rationed
    for name, make in _RULES.items():
        strategy = make(Task(scenario, own, log))
        yield name, strategy.start(), strategy.rule, None
    if not rule.rationed:
        yield "most urgent first", repeated(scenario, own, rule, log), rule, None
    for name, make in _further_rules(scenario).items():
        strategy = make(Task(scenario, own, log))
        yield name, strategy.start(), strategy.rule, None


def _further_rules(scenario: Scenario) -> dict[str, type[Strategy]]:
    """Return the rules that only a limit or a minimum power sets apart from the others."""
    fleet, sessions = scenario.fleet, scenario.fleet.sessions
    rules: dict[str, type[Strategy]] = {}
    if np.isfinite(np.r_[scenario.limits.max_import_kw, fleet.station_max_kw]).any():
        rules |= {"least_laxity": LeastLaxity, "earliest_deadline": EarliestDeadline}
    if sessions.min_power_kw[sessions.departure_h > scenario.clock.hours].any():
        rules["even without lag"] = _EvenWithoutLag
    return rules


class _EvenWithoutLag(Even):
    """Keeps the sessions that the horizon's end cuts on pace for their targets there.

    Pulsing chargers fall behind, and under `even` they all catch up in the last step. That one step
    would rule out a plan that keeps the limits everywhere else.
    """

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        fleet = self.scenario.fleet
        sessions, slots, session = fleet.sessions, fleet.slots, fleet.slots.session[slot]
        need_kwh = (sessions.target_kwh[session] - sessions.start_kwh[session]).clip(0)
        later_kwh = need_kwh * (slots.last[session] - slot) / slots.count[session]
        lag_kwh = sessions.target_kwh[session] - later_kwh - energy_kwh
        is_cut = sessions.departure_h[session] > self.scenario.clock.hours
        lag_kw = sessions.plug_kw(lag_kwh.clip(0) * is_cut, fleet.step_hours, session)
        pace_kw = running_kw(fleet, slot, energy_kwh, lag_kw.clip(max=slots.charge_kw[slot]))
        return np.maximum(super().power_kw(slot, energy_kwh), pace_kw)


class _MostUrgentFirst:
    """Least laxity first: full power for as many vehicles as the limits allow.

    It is the starting point where every other rule violates a limit. Customers' units come before
    vehicles.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, fleet = scenario, scenario.fleet
        self._deadlines, self._power_flow = Deadlines(fleet), power_flow_for(scenario.network)
        self._given_kw = np.zeros(len(fleet.slots))
        self._idle = scenario.base_points()
        limits = replace(scenario.limits, max_import_kw=firm_supply_kw(scenario))
        self._limits = limit_table(limits, scenario.network.branch_count).against_load
        self.rationed: Command | None = None
        if (units := scenario.units).is_load.any():
            unit_kw = units.loads_left_alone_kw(scenario.clock.steps)
            if not all(self._takes(step, power_kw) for step, power_kw in enumerate(unit_kw)):
                unit_kw = self._rationed_kw()
                self.rationed = Command(np.where(units.is_load, unit_kw, np.nan), unit_kw > 0)
            self._idle = self._with_units(self._idle, unit_kw)

    def _with_units(self, points: OperatingPoints, unit_kw: Floats) -> OperatingPoints:
        p_kw, q_kvar = self._scenario.units.at_buses(unit_kw, self._scenario.network.bus_count)
        return points.plus(p_kw + 1j * q_kvar)

    def _takes(self, step: int, unit_kw: Floats) -> bool:
        """Whether the units can draw this without breaking a limit, or making a violation worse."""
        idle = self._idle.select(np.array([step]))
        excess = self._excess_at(self._with_units(idle, unit_kw[None]))
        return not ((excess > 0).any() and (excess > np.fmax(self._excess_at(idle), 0)).any())

    def _rationed_kw(self) -> Floats:
        """Give customers' units equal shares of their urgent power, then all they can store."""
        units, steps = self._scenario.units, range(self._scenario.clock.steps)
        on, connected = units.is_load, np.zeros(self._scenario.network.bus_count, dtype=bool)

        def command(step: int, states: UnitStates) -> Command:
            urgent_kw = np.zeros(len(units))
            most_kw = units.range_kw(step, states, on, connected)[1]
            for rows, offer in units.offers(step, states, on, connected):
                if offer.resource is Resource.LOAD:
                    urgent_kw[rows] = offer.more_kw

            def power_kw(level: float) -> Floats:
                return on * (min(level, 1) * urgent_kw + max(level - 1, 0) * (most_kw - urgent_kw))

            return Command(power_kw(_most(lambda level: self._takes(step, power_kw(level)), 2)), on)

        return units.simulate(steps, units.initial, command).power_kw * on

    def __call__(self, slot: Ints, energy_kwh: Floats) -> Floats:
        fleet = self._scenario.fleet
        # Power that a tapering battery cannot take must not be set aside for it.
        asked_kw = wanted_kw(fleet, slot, energy_kwh, fleet.sessions.wanted_kwh)
        self._given_kw[slot] = 0
        if not asked_kw.any():
            return asked_kw
        session, step = fleet.slots.session[slot], int(fleet.slots.step[slot[0]])
        rated_kw = fleet.sessions.max_charge_kw[session].clip(1e-9)
        urgency = self._deadlines.least_kw(slot, energy_kwh) / rated_kw
        order = np.lexsort((-urgency, -fleet.sessions.priority[session]))
        allowed, unlimited = np.fmax(self._excess(step), 0), fleet.station_max_kw + np.inf

        def holds(total_kw: float) -> bool:
            given_kw = served_in_turn(fleet, slot, asked_kw, order, total_kw, unlimited)
            self._given_kw[slot] = given_kw
            return not (self._excess(step) > allowed).any()

        all_kw = float(asked_kw.sum()) + 1
        if (total_kw := _most(holds, all_kw)) < all_kw:
            holds(total_kw)
        return self._given_kw[slot]

    def _excess(self, step: int) -> Floats:
        """Return the excess over each limit that load can violate, then 1 if no flow exists."""
        fleet = self._scenario.fleet
        slot, idle = fleet.slots_at(step), self._idle.select(np.array([step]))
        session, buses = fleet.slots.session[slot], self._scenario.network.bus_count
        p_kw, q_kvar = (
            np.bincount(fleet.sessions.bus[session], self._given_kw[slot] * per_kw, buses)
            for per_kw in (1, fleet.sessions.kvar_per_kw[session])
        )
        return self._excess_at(idle.plus(p_kw + 1j * q_kvar))

    def _excess_at(self, points: OperatingPoints) -> Floats:
        flows = self._power_flow.solve(points, fallback=False)
        return np.append(self._limits.excess(flows), 1.0 - flows.converged)


def _most(holds: Callable[[float], bool], high: float) -> float:
    """Return the largest value from 0 to `high` that holds, by bisection."""
    if holds(high):
        return high
    low = 0.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
