"""When not every battery can be served: one search for each priority, and last the cost."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.arrays import Floats
from mosaik_ev.dispatch.decomposition.coordinator import Coordinator
from mosaik_ev.dispatch.decomposition.curtailment import least_curtailed
from mosaik_ev.dispatch.decomposition.iteration import Iteration
from mosaik_ev.dispatch.decomposition.meter import Meter, free_energy
from mosaik_ev.dispatch.decomposition.plans import binding_limits
from mosaik_ev.dispatch.decomposition.problem import Problem
from mosaik_ev.dispatch.decomposition.responses import Responses
from mosaik_ev.dispatch.decomposition.scope import GaveUp
from mosaik_ev.dispatch.decomposition.search import Candidate, Ending, Search
from mosaik_ev.dispatch.decomposition.shortfall import Shortfall, Stage, with_gaps
from mosaik_ev.dispatch.decomposition.top_up import topped_up
from mosaik_ev.dispatch.decomposition.units import SIZE, STORED, Units, needs

SHARE_OF_NEED = 1e-3  # how near to the least a shortage must be
_SHARE_OF_SHORTAGE = 0.02
_FINEST_SHARE_OF_NEED = 1e-6
_ROOM = 2  # what the later stages may add to a shortage, in units of its accuracy
_LEAST_SCARCITY = 0.03  # of the mean
_NAMED = 5
_FAIR_LEVELS = 20
_NOTHING = 1e-9
_MOST_FORGIVEN = (0.2, 0.4, 0.6, 0.8)  # by stage: each has a little more room than the one before


@dataclass(frozen=True, eq=False)
class Result:
    search: Search
    ending: Ending
    found: Candidate  # with a power per slot of the problem's own units
    bound: float  # under shortage, for plans that leave no battery with less than `found` does
    is_convex: bool  # in every search that led here
    given_up: tuple[str, ...] = ()


class Shortage:
    def __init__(self, problem: Problem, failed: Coordinator) -> None:
        self._problem = problem
        self._needs = needs(problem.scenario, problem.units)
        self._units, self._gaps = with_gaps(problem.units, self._needs, problem.network.cells)
        self._worst_share, self._is_convex = 0.0, True
        self._before, self._power_kw = failed, np.zeros(len(self._units.cell))
        self._held: dict[Stage, float] = {}
        self._slack, self._is_a_plan = np.inf, False
        self._causes: dict[Stage, str] = {}
        self._ending: Ending = "optimal"
        self._owed = self._gaps.stage == Stage.TOTAL

    def share_out(self) -> Result:
        if self._owed.any() and self._limit_the_worst_share():
            self._hold(Stage.TOTAL)
            self._keep_the_served()
        if not self._owed.all():
            self._hold(Stage.KEEP)
        search, ending, found = self._search(Stage.COST)
        units, coordinator = self._problem.units, search.coordinator
        found = replace(found, power_kw=np.delete(found.power_kw, self._gaps.slot))
        found = least_curtailed(found, units, coordinator)
        # The least worst share is in this range. Small steps keep like drivers alike.
        shares = self._worst_share - np.linspace(0, SHARE_OF_NEED, _FAIR_LEVELS)
        fair = [units.target - share * self._needs for share in shares[shares > 0]]
        found = topped_up(found, units, coordinator, fair)
        ending = self._ending if ending == "optimal" else ending
        found, bound, settled = self._settle(found, search)
        ending = settled if ending == "optimal" else ending
        given_up = self._sentences(units.final_energy(found.power_kw))
        return Result(search, ending, found, bound, self._is_convex, given_up)

    def _keep_the_served(self) -> None:
        """The room that later stages have must not come from a driver who is served in full."""
        slot, most_in = self._gaps.slot[self._owed], self._units.most_in.copy()
        most_in[slot[self._power_kw[slot] <= _NOTHING]] = 0
        self._units = replace(self._units, most_in=most_in)

    def _settle(self, found: Candidate, last: Search) -> tuple[Candidate, float, Ending]:
        """The top-up has moved the cost. Bound it anew, among plans that give each battery as
        much of what it is owed, and search those if the gap has grown too wide."""
        problem, units, before = self._problem, self._problem.units, last.coordinator
        floor, end = units.floor.copy(), units.edges[1:] - 1
        floor[end] = np.minimum(floor[end], units.final_energy(found.power_kw))
        units = replace(units, floor=floor)
        with Responses(units, problem.network.cells, found.power_kw) as responses:
            at_ports, constant = before.bound()
            price = at_ports.ravel()
            cheapest = responses.cheapest(price, price)
            responses.unmix(cheapest, price, price)
            bound = max(last.bound, constant + float(cheapest.cost.sum()))
            if found.value - bound <= problem.allowed(found.value):
                return found, bound, "optimal"
            meter = Meter(problem.scenario.prices, problem.hours)
            coordinator = problem.coordinator(responses, meter, before.tangents)
            iteration = Iteration(responses, coordinator, problem.price_scale)
            search = Search(iteration, problem.allowed, _MOST_FORGIVEN[Stage.COST])
            search.best = found
            ending = search.run(problem.deadline)
        self._is_convex &= search.is_convex
        return search.best, max(bound, search.bound), ending

    def _limit_the_worst_share(self) -> bool:
        """Returns whether drivers go short. They do only where that is proven."""
        search, found = self._minimise(Stage.WORST)
        need, share = self._need(Stage.WORST), 0.0
        if search.bound > 0:
            self._refuse_other_priorities()
            self._worst_share = found.value / need
            share = (found.value + self._allowed(found.value, need) * _ROOM) / need
        most_in = self._units.most_in.copy()
        gaps, slot = self._gaps, self._gaps.slot[self._owed]
        need_kw = (gaps.need / self._units.terms[gaps.battery, STORED])[self._owed]
        most_in[slot] = np.minimum(most_in[slot], share * need_kw)
        self._units = replace(self._units, most_in=most_in)
        self._is_a_plan = share > 0
        return share > 0

    def _hold(self, stage: Stage) -> None:
        _, found = self._minimise(stage)
        allowed = self._allowed(found.value, self._need(stage))
        self._held[stage] = found.value + allowed * _ROOM
        self._slack = min(self._slack, allowed)

    def _minimise(self, stage: Stage) -> tuple[Search, Candidate]:
        search, ending, found = self._search(stage)
        if ending == "iteration_limit" and not self._problem.is_large:
            raise GaveUp("the least shortage was not found")
        self._ending = ending if ending != "optimal" else self._ending
        counts = Counter(limit.element for limit in binding_limits(search.coordinator))
        names = " and ".join(name for name, _ in counts.most_common(2))
        self._causes[stage] = f"the limits of {names or 'the network'}"
        return search, found

    def _search(self, stage: Stage) -> tuple[Search, Ending, Candidate]:
        problem, network, gaps = self._problem, self._problem.network, self._gaps
        priced, need = stage == Stage.COST, self._need(stage)
        units = self._stiffened(self._units if priced else self._units.without_wear())
        prices = problem.scenario.prices if priced else free_energy(problem.scenario.prices)
        shortfall = Shortfall(units, gaps, stage, dict(self._held), self._slack)
        tangents = self._before.tangents
        tangents = replace(tangents, multiplier=np.zeros(len(tangents.step)))
        with Responses(units, network.cells + len(gaps.slot), self._power_kw) as responses:
            coordinator = problem.coordinator(responses, Meter(prices, problem.hours), tangents)
            price_scale = problem.price_scale if priced else 1.0
            search = Search(
                Iteration(responses, coordinator, price_scale, shortfall),
                problem.allowed if priced else lambda value: self._allowed(value, need),
                _MOST_FORGIVEN[stage],
            )
            if self._is_a_plan:
                search.judge(self._power_kw, _MOST_FORGIVEN[stage])
            ending = search.run(problem.deadline)
        if search.best is None:
            raise GaveUp("no plan within the limits was found")
        self._before, self._power_kw = coordinator, search.best.power_kw
        self._is_a_plan = True
        self._is_convex &= search.is_convex
        return search, ending, search.best

    def _stiffened(self, units: Units) -> Units:
        """Scarcity prices differ by orders of magnitude along a feeder. A battery that meets high
        ones should take a small share of each correction."""
        own = self._problem.units
        scarcity = np.abs(self._before.limit_prices()).ravel()[own.cell]
        scarcity = np.add.reduceat(scarcity, own.edges[:-1]) / own.count
        if not scarcity.any():
            return units
        terms = units.terms.copy()
        terms[:, SIZE] /= np.maximum(scarcity / scarcity.mean(), _LEAST_SCARCITY)
        return replace(units, terms=terms)

    def _need(self, stage: Stage) -> float:
        return float(self._gaps.need[self._owed != (stage == Stage.KEEP)].sum())

    @staticmethod
    def _allowed(value: float, need: float) -> float:
        allowed = min(SHARE_OF_NEED * need, _SHARE_OF_SHORTAGE * value)
        return max(allowed, _FINEST_SHARE_OF_NEED * need)

    def _refuse_other_priorities(self) -> None:
        problem = self._problem
        if problem.network.must_relieve.any():
            raise GaveUp(
                "a limit is broken without vehicles, and relieving it leaves drivers short"
            )
        if problem.units.owes_on_the_way.any():
            raise GaveUp("vehicles with several stays go short")
        if np.ptp(problem.scenario.fleet.stays.priority):
            raise GaveUp("drivers of different priority go short")
        if problem.scenario.fleet.stays.keep_kwh.any():
            raise GaveUp("vehicles that should end as full as they began go short")

    def _sentences(self, final: Floats) -> tuple[str, ...]:
        gaps, hours, units = self._gaps, self._problem.hours, self._problem.units
        owed = (units.target - final).clip(0)
        lacking = (units.floor[units.edges[1:] - 1] - final).clip(0) - owed
        missed = np.where(self._owed, owed[gaps.battery], lacking[gaps.battery])
        short = missed * hours > 1e-3
        sentences = []
        if (drivers := np.flatnonzero(short & self._owed)).size:
            stay = self._units.last_stay[gaps.battery[drivers[np.argsort(-missed[drivers])]]]
            names = ", ".join(self._problem.scenario.fleet.stays.vehicle[stay[:_NAMED]])
            more = f" and {len(stay) - _NAMED} more" if len(stay) > _NAMED else ""
            worst = (missed[drivers] / gaps.need[drivers]).max()
            sentences.append(
                f"Given up: {missed[drivers].sum() * hours:,.3f} kWh of drivers' energy ({names}"
                f"{more}), at most {worst:.1%} of a need, held back by {self._causes[Stage.TOTAL]}."
            )
        if (kept := short & ~self._owed).any():
            sentences.append(
                f"Given up: {missed[kept].sum() * hours:,.3f} kWh of what batteries held at the "
                f"start, held back by {self._causes[Stage.KEEP]}."
            )
        return tuple(sentences)
