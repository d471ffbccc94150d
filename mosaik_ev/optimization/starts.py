"""The rules' plans for a problem. A search that is cut short never returns a worse one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.control.forecasts.cycle import repeated
from mosaik_ev.control.forecasts.deadlines import Deadlines
from mosaik_ev.control.forecasts.fixed_load import as_profiles
from mosaik_ev.control.log import Log
from mosaik_ev.control.strategies import STRATEGIES
from mosaik_ev.control.strategies.base import Task
from mosaik_ev.control.unit_rules.rules import foreseen_kw
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.battery import stored_kwh
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Rule, charging_to, play, power_floors_kw
from mosaik_ev.grid.power_flow import power_flow_for
from mosaik_ev.scenario.forecast import Forecast
from mosaik_ev.scenario.model import Scenario

_RULES = ("even", "off_peak", "uncontrolled", "equal_allocation")
_HALVINGS = 16
_SAME_LACK, _SAME_SHARE_OF_LACK = 1e-3, 1e-4


@dataclass(frozen=True, eq=False)
class Start:
    """What the batteries do under one rule."""

    rule: str
    vehicle_kw: Floats  # per slot
    start_kwh: Floats  # per session
    done_h: Floats  # per session
    unit_kw: Floats  # steps by units; it binds only those that shift load


@dataclass(frozen=True)
class Merit:
    """What plans are ranked by. Less is better throughout."""

    lacks: tuple[float, ...]  # violations and missed needs, the most important first
    end_lack_kwh: float  # what the batteries lack of their energy at the start
    objectives: tuple[float, ...]  # in rank
    stored_value: float  # what `cost_adjusted` takes off the first objective
    most_gain: float = np.inf  # how far a finished search could still lower the first objective

    @property
    def is_complete(self) -> bool:
        """Whether the plan keeps every limit and serves everyone."""
        return max(self.lacks, default=0.0) <= _SAME_LACK

    def beats(self, other: "Merit") -> bool:
        for own, theirs in zip(self.lacks, other.lacks, strict=True):
            if abs(own - theirs) > _SAME_LACK + _SAME_SHARE_OF_LACK * max(own, theirs):
                return own < theirs
        gain = other.objectives[0] - other.stored_value - self.objectives[0] + self.stored_value
        if gain <= other.most_gain:
            return (-gain, *self.objectives[1:]) < (0.0, *other.objectives[1:])
        # This plan would beat the optimum too, and so only by ending with other energies.
        refills = self.end_lack_kwh <= other.end_lack_kwh + _SAME_LACK
        return refills and self.objectives < other.objectives


def stored_value(problem: Scenario, vehicle_kw: Floats, unit_kw: Floats) -> float:
    """What the energy that these powers store is worth in the first objective."""
    stays, stay, hours = problem.fleet.stays, problem.fleet.slots.stay, problem.clock.step_hours
    efficiencies = stays.charge_efficiency[stay], stays.discharge_efficiency[stay]
    units, done = problem.units, Command(unit_kw, unit_kw != 0)
    ended = units.after(range(len(unit_kw)), units.initial, done)
    gain_kwh = stored_kwh(vehicle_kw, hours, *efficiencies).sum()
    gain_kwh += (units.stored_kwh(ended) - units.stored_kwh(units.initial)).sum()
    weight = problem.dispatch.stages[0].get("cost", 0.0)
    return float(weight * gain_kwh * problem.prices.import_price.mean())


def rule_starts(problem: Scenario) -> Iterator[Start]:
    """Yield each different plan that the rules make. There is none without a battery."""
    if not (len(problem.fleet.slots) or problem.units.shifts_load.any()):
        return
    problem = replace(problem, forecast=Forecast())  # its series are forecasts already
    steps, every = range(problem.clock.steps), np.arange(len(problem.fleet.slots))
    known: list[Floats] = []
    for name, settled, rule in _rules(problem):
        fleet = settled.fleet
        played = play(fleet, rule)
        if any(np.array_equal(played.power_kw, power_kw) for power_kw in known):
            continue
        known.append(played.power_kw)
        load = as_profiles(fleet, every, played.power_kw, steps)
        unit_kw = foreseen_kw(problem, problem.units.initial, steps, load)
        yield Start(name, played.power_kw, fleet.stays.start_kwh, played.done_h, unit_kw)


def _rules(problem: Scenario) -> Iterator[tuple[str, Scenario, Rule]]:
    """Each rule, and the problem with the energies at which it begins a cyclic horizon."""
    own, log = np.ones(len(problem.fleet.stays), dtype=bool), Log.of(problem)
    for name in _RULES:
        strategy = STRATEGIES[name](Task(problem, own, log))
        yield name, strategy.start(), strategy.power_kw
    rule = _MostUrgentFirst(problem)
    yield "most urgent first", repeated(problem, own, rule, log), rule


class _MostUrgentFirst:
    """Full power for as many vehicles as the limits take, in the order of their laxity.

    It is the start where every other rule breaks a limit.
    """

    def __init__(self, problem: Scenario) -> None:
        self._problem, fleet = problem, problem.fleet
        self._at_once = charging_to(fleet, fleet.stays.wanted_kwh)
        self._deadlines, self._power_flow = Deadlines(fleet), power_flow_for(problem.network)
        self._given_kw = np.zeros(len(fleet.slots))
        self._idle, firm_kw = problem.base_points(), problem.units.each(lambda kind: kind.firm_kw())
        bought_kw = 0.0 if problem.off_grid else problem.limits.max_import_kw
        self._supply_kw = bought_kw + firm_kw[problem.units.is_switched].sum()

    def __call__(self, slot: Ints, energy_kwh: Floats) -> Floats:
        fleet = self._problem.fleet
        wanted_kw = self._at_once(slot, energy_kwh)
        self._given_kw[slot] = 0
        if not wanted_kw.any():
            return wanted_kw
        stay, step = fleet.slots.stay[slot], int(fleet.slots.step[slot[0]])
        rated_kw = fleet.stays.max_charge_kw[stay].clip(1e-9)
        urgency = self._deadlines.least_kw(slot, energy_kwh) / rated_kw
        order = np.lexsort((-urgency, -fleet.stays.priority[stay]))
        ahead_kw = np.empty(len(slot))
        ahead_kw[order] = np.cumsum(wanted_kw[order]) - wanted_kw[order]
        floor_kw = np.minimum(power_floors_kw(fleet, slot)[0], wanted_kw)
        allowed = np.fmax(self._excess(step), 0)

        def holds(total_kw: float) -> bool:
            power_kw = (total_kw - ahead_kw).clip(0, wanted_kw)
            self._given_kw[slot] = power_kw * (power_kw >= floor_kw)
            return not (self._excess(step) > allowed).any()

        low_kw, high_kw = 0.0, float(wanted_kw.sum()) + 1
        if not holds(high_kw):
            for _ in range(_HALVINGS):
                middle_kw = (low_kw + high_kw) / 2
                low_kw, high_kw = (middle_kw, high_kw) if holds(middle_kw) else (low_kw, middle_kw)
            holds(low_kw)
        return self._given_kw[slot]

    def _excess(self, step: int) -> Floats:
        """How far each limit that charging strains is broken, and 1 if there is no power flow."""
        fleet, limits = self._problem.fleet, self._problem.limits
        slot, idle = fleet.slots_at(step), self._idle.select(np.array([step]))
        stay, buses = fleet.slots.stay[slot], self._problem.network.bus_count
        p_kw, q_kvar = (
            np.bincount(fleet.stays.bus[stay], self._given_kw[slot] * per_kw, buses)
            for per_kw in (1, fleet.stays.kvar_per_kw[stay])
        )
        points = replace(idle, p_kw=idle.p_kw + p_kw, q_kvar=idle.q_kvar + q_kvar)
        flows = self._power_flow.solve(points, fallback=False)
        return np.concatenate(
            [
                limits.vm_min_pu - flows.vm_pu[0],
                flows.loading_percent[0] - limits.max_loading_percent,
                flows.exchange_kw[0, :1] - self._supply_kw,
                1.0 - flows.converged,
            ]
        )
