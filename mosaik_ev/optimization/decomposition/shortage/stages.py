"""Lexicographic optimisation: one search for each measure of shortage, and a last for the cost.

On a network, the last search prices the totals at their exchange rates instead of limiting them.
`tolerance` then keeps the drivers' total near its minimum.
"""

import time
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.accuracy import (
    TOLERANCE_IN_TRADE,
    UNMET_TOLERANCE,
    exchange_rates,
    most_unmet,
    widest_shares,
    worst_share_tolerance,
)
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.curtailment import least_curtailed, least_reactive
from mosaik_ev.optimization.decomposition.cycling import least_cycled
from mosaik_ev.optimization.decomposition.envelope import bound_everywhere
from mosaik_ev.optimization.decomposition.headroom import priced
from mosaik_ev.optimization.decomposition.iteration import Iteration
from mosaik_ev.optimization.decomposition.meter import Meter, free_energy
from mosaik_ev.optimization.decomposition.plans import binding_limits
from mosaik_ev.optimization.decomposition.requirements import Stage, list_requirements
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.scope import GaveUp
from mosaik_ev.optimization.decomposition.search import Candidate, Ending, Result, Search
from mosaik_ev.optimization.decomposition.shortage.sentences import given_up
from mosaik_ev.optimization.decomposition.shortage.tolerance import Traded, mixed, on_either_side
from mosaik_ev.optimization.decomposition.shortage.top_up import topped_up
from mosaik_ev.optimization.decomposition.shortfall import Held, Shortfall
from mosaik_ev.optimization.decomposition.split import SplitProblem
from mosaik_ev.optimization.decomposition.units import SIZE, WEAR_IN, WEAR_OUT, BatteryTable
from mosaik_ev.optimization.plan import UNFINISHED
from mosaik_ev.scenario.prices import Prices

_AIM = {Stage.WORST: 1e-4, Stage.TOTAL: 5e-4, Stage.KEEP: 1e-3}  # as a share of all needs
_SHARE_OF_SHORTAGE = 0.02
_FINEST_SHARE_OF_NEED = 1e-6
_PATIENCE, _AIM_DOUBLES_EVERY = 300, 100  # iterations
_WIDEST_AIM, _WIDEST_COST_AIM = 10, 100  # times the first
_ALLOWANCE = 2  # what the later stages may add to a shortage, in units of its accuracy
# Each stage leaves a very thin feasible set, so each search may use a little more of the
# verdict's tolerance than the one before. The search for the cost has its limits widened too.
_TOLERATED = (0.02, 0.1, 0.2)
_FOR_HELD_COST = 0.6, 0.2  # by how much they are widened, and what is tolerated beyond that
_FOR_TRADED_COST = TOLERANCE_IN_TRADE, 0.06
_GAPS_FOR_MIX = 10  # what a mix of two searches' plans may lose, in gaps of one
_LEAST_SCARCITY = 0.03  # of the mean
_FAIR_LEVELS = 20
_SETTLING_ROUNDS, _SETTLING_ROUND = 8, 12  # of iterations
_NOTHING = 1e-7
_TRADED = {Need.DRIVERS: Stage.TOTAL, Need.END_ENERGY: Stage.KEEP}


@dataclass(frozen=True, eq=False)
class Minimum:
    """The result of the search for one measure of shortage."""

    found: Candidate
    prices: Floats  # per cell
    bound: float
    gap: float  # that was accepted
    held: float  # the most that the next search allows


class Shortage:
    def __init__(self, split: SplitProblem, failed: Coordinator, overtime_seconds: float) -> None:
        """The searches for the least shortage may pass the time limit by `overtime_seconds`."""
        self._split, self._before, self._overtime_seconds = split, failed, overtime_seconds
        self._requirements = requirements = list_requirements(split.problem, split.units)
        self._most_missed = requirements.level - requirements.least[requirements.slot]
        self._power_kw, self._missed = np.zeros(len(split.units.cell)), self._most_missed
        self._port_kw = np.zeros(split.network.shape)
        self._held: dict[Stage, Held] = {}
        self.minima: dict[Stage, Minimum] = {}
        self._multipliers: dict[Stage, float] = {}  # of the held measures, in the latest search
        self._causes: dict[Stage, str] = {}
        wear_per_kwh = split.units.terms[:, [WEAR_IN, WEAR_OUT]].max(initial=0)
        rates = exchange_rates(split.problem, float(wear_per_kwh))
        self._rates = {_TRADED[need]: rate for need, rate in rates.items()}
        self._for_cost = _FOR_TRADED_COST if self._rates else _FOR_HELD_COST
        self._most_unmet = np.inf  # of the drivers' total, whatever its price
        self._is_convex = True
        self._ending: Ending = "optimal"

    def share_out(self) -> Result:
        """Minimise each measure of shortage in turn, and then the cost."""
        split, requirements = self._split, self._requirements
        for need in Need:
            for stage in requirements.stages.get(need, ()):
                if stage == Stage.KEEP and self._rates and self._held:
                    continue  # it is traded, and no gap is stated for it
                if self._most_missed[requirements.of_driver == (need is Need.DRIVERS)].any():
                    self._minimise(stage)
            if need is Need.DRIVERS:
                shares = requirements.worst_shares(self._missed)
                if not self._rates:
                    self._keep_served()
        prices = split.problem.prices
        search, found = self._trade(prices) if self._rates else self._search(Stage.COST, prices)
        self._causes.setdefault(Stage.KEEP, self._cause(search))
        found = self._topped_up(found, search.coordinator, shares)
        missed = requirements.missed(split.units.energy(found.power_kw))
        bound = self._cost_bound(search.iteration, found, missed)
        if np.isfinite(bound) and search.is_convex:
            bound = self._raised(bound, found, missed, search)
        sentences = given_up(split.problem, requirements, missed, self._causes)
        bounds = {stage: minimum.bound for stage, minimum in self.minima.items()}
        least = bounds.get(Stage.WORST, 0.0), bounds.get(Stage.TOTAL, 0.0)
        return Result(search, self._ending, found, bound, self._is_convex, sentences, None, least)

    def worth(self, stage: Stage) -> float:
        """Return the price of a kWh of this measure in the last search."""
        return self._rates.get(stage, 0.0) + self._multipliers.get(stage, 0.0)

    def _keep_served(self) -> None:
        """The later stages' allowance must not come from a driver who is served in full."""
        self._most_missed[self._requirements.of_driver & (self._missed <= _NOTHING)] = 0

    def _trade(self, prices: Prices) -> tuple[Search, Candidate]:
        """Let the exchange rates take the place of the limits on the totals.

        A demand charge or a rising price could outweigh a driver who can be served. So the totals
        are then found without them, and held again.
        """
        is_short, self._held = bool(self._held), {}
        if not is_short or not (prices.demand.applies or prices.slope_per_kw):
            return self._within_tolerance(prices)
        self._within_tolerance(replace(prices, slope_per_kw=0, demand=prices.demand.free()))
        self._keep_served()
        for need, stage in _TRADED.items():
            total = self._requirements.measure(stage, self._missed)
            if total > _FINEST_SHARE_OF_NEED * self._need(stage):
                allowance = _ALLOWANCE * self._aim(stage, total)
                self._held[stage] = Held(total + allowance, allowance / 3)
                self._for_cost = TOLERANCE_IN_TRADE, _FOR_HELD_COST[1]
            else:
                self._most_missed[self._requirements.of_driver == (need is Need.DRIVERS)] = 0
        return self._search(Stage.COST, prices)

    def _within_tolerance(self, prices: Prices) -> tuple[Search, Candidate]:
        """Minimise the cost at the exchange rates, raising the drivers' as far as they need."""
        split, requirements = self._split, self._requirements
        most = max(self._most_unmet, requirements.measure(Stage.TOTAL, self._missed))
        last, found = self._search(Stage.COST, prices)

        def traded(found: Candidate, rate: float) -> Traded:
            missed = requirements.missed(split.units.energy(found.power_kw))
            lacking = self._rates[Stage.KEEP] * requirements.measure(Stage.KEEP, missed)
            return Traded(
                found, found.value + lacking, requirements.measure(Stage.TOTAL, missed), rate
            )

        def search(rate: float) -> Traded | None:
            nonlocal last
            if time.monotonic() > split.deadline:
                self._ending = "time_limit"
                return None
            self._rates[Stage.TOTAL] = rate
            last, found = self._search(Stage.COST, prices)
            return traded(found, rate)

        over = traded(found, self._rates[Stage.TOTAL])
        if over.unmet <= most * (1 + _NOTHING) + _NOTHING:
            return last, found
        least = [*self.minima.values()][-1].found
        under = traded(priced(least.power_kw, least, split.units, last.coordinator), np.inf)
        sides = on_either_side(
            over, under, most, _GAPS_FOR_MIX * split.allowed(found.value), search
        )
        units = replace(split.units, floor=requirements.floor(self._most_missed))
        found = mixed(*sides, most, units, last.coordinator)
        self._power_kw, self._port_kw = found.power_kw, found.point.power_kw
        self._missed = requirements.missed(units.energy(found.power_kw))
        return last, found

    def _topped_up(self, found: Candidate, coordinator: Coordinator, shares: Floats) -> Candidate:
        units = self._split.units
        found = least_curtailed(least_cycled(found, units, coordinator), units, coordinator)
        # The optimal worst shares are in this range. Small steps treat equal drivers equally.
        reach = (1 + _ALLOWANCE) * _AIM[Stage.WORST] + worst_share_tolerance(self._split.problem)
        steps = np.linspace(0, reach, _FAIR_LEVELS)
        fair = [(shares - step).clip(0) for step in steps if shares.max() > step]
        found = topped_up(found, units, coordinator, self._requirements, fair)
        return least_reactive(found, coordinator)

    def _raised(self, bound: float, found: Candidate, missed: Floats, last: Search) -> float:
        """If the top-up has widened the gap, iterate briefly to find a tighter bound."""
        split = self._split
        if found.value - bound <= self._allowed(Stage.COST, last.iteration, found.value):
            return bound
        units = replace(split.units, floor=self._requirements.floor(missed))
        start = found.power_kw, found.point.power_kw
        with Responses(units, split.network.cells, *start) as responses:
            meter = Meter(split.problem.prices, split.hours)
            cuts = last.coordinator.cuts
            coordinator = split.coordinator(responses, meter, cuts, self._for_cost[0])
            iteration = Iteration(responses, coordinator, split.price_scale)
            for _ in range(_SETTLING_ROUNDS):
                iteration.advance(_SETTLING_ROUND, 0.0)
                bound = max(bound, self._cost_bound(iteration, found, missed))
                if found.value - bound <= split.allowed(found.value):
                    break
        return bound

    def _cost_bound(self, iteration: Iteration, found: Candidate, missed: Floats) -> float:
        """Bound the cost of plans with no more unmet energy or use of the tolerance than `found`.

        Within the strict limits there may be no such plan, and then a bound would say nothing.
        """
        coordinator, iterated = iteration.coordinator, iteration.responses.reactive
        at_ports = coordinator.bound() if coordinator.is_convex() else bound_everywhere(coordinator)
        if at_ports is None:
            return -np.inf
        units = replace(self._split.units, floor=self._requirements.floor(missed))
        with Responses(units, coordinator.network.cells) as responses:
            if responses.reactive and iterated:
                responses.reactive.rating_price = iterated.rating_price
            bound = at_ports[1] + responses.least_cost(at_ports[0].ravel())
        return bound - coordinator.worth_of_tolerance(found.point)

    def _minimise(self, stage: Stage) -> None:
        """Minimise one measure, and constrain the later stages to stay near that minimum."""
        requirements, split = self._requirements, self._split
        search, found = self._search(stage, free_energy(split.problem.prices))
        gap = self._allowed(stage, search.iteration, found.value)
        bound = float(search.true_bound())
        if stage == Stage.WORST and self._rates and Stage.TOTAL in self._held:
            bound = self._bound_within_tolerances(search)
        minimum = Minimum(found, search.coordinator.bound()[0], max(bound, 0.0), gap, 0.0)
        self.minima[stage], self._causes[stage] = minimum, self._cause(search)
        if found.value <= _FINEST_SHARE_OF_NEED * self._need(stage):  # nothing needs to be missed
            self._most_missed[requirements.of_driver != (stage == Stage.KEEP)] = 0
            return
        if stage != Stage.KEEP and split.network.must_be_eased.any():
            raise GaveUp(
                "a limit is broken without vehicles, and relieving it leaves drivers short"
            )
        allowance = _ALLOWANCE * gap
        if stage == Stage.WORST:
            shares = requirements.worst_shares(self._missed)
            if worst_share_tolerance(split.problem):
                shares = widest_shares(shares, found.value, search.bound)
            else:
                shares += allowance / requirements.needs.sum()
            most = np.minimum(self._most_missed, shares[requirements.rank] * requirements.need)
            self._most_missed = np.where(requirements.of_driver, most, self._most_missed)
        elif stage == Stage.TOTAL and self._rates:
            least = max(found.value, search.bound)  # a plan just past the limits can beat the bound
            self._most_unmet = most_unmet(least, search.bound)
            aim = most_unmet(least, search.bound, is_last=False)
            margin = (self._most_unmet - aim) / 6
            self._held[stage] = Held(aim + margin, margin)
        else:
            self._held[stage] = Held(found.value + allowance, allowance / 3)
        held = requirements.needs @ shares if stage == Stage.WORST else self._held[stage].most
        self.minima[stage] = replace(minimum, held=float(held))
        if stage == Stage.TOTAL:
            served = requirements.worst_shares(self._missed * (self._missed > _NOTHING)) == 0
            self._most_missed[requirements.of_driver & served[requirements.rank]] = 0

    def _bound_within_tolerances(self, search: Search) -> float:
        """Bound the worst shares of plans that use all that the last search may use.

        After the total, they depend steeply on its tolerance and on that of the network's limits.
        """
        least, cuts = self.minima[Stage.TOTAL].found.value, search.coordinator.cuts
        wider = max(most_unmet(least, least), self._most_unmet) - self._held[Stage.TOTAL].most
        looser = sum(_FOR_TRADED_COST) * search.network.tolerance / search.network.scale
        gain = self._multipliers[Stage.TOTAL] * wider + float(cuts.multiplier @ looser[cuts.limit])
        return search.latest_true_bound() - gain

    def _cause(self, search: Search) -> str:
        if self._ending != "optimal":
            return UNFINISHED
        counts = Counter(limit.element for limit in binding_limits(search.coordinator))
        names = " and ".join(name for name, _ in counts.most_common(2))
        return f", held back by the limits of {names or 'the network'}"

    def _search(self, stage: Stage, prices: Prices) -> tuple[Search, Candidate]:
        split, is_cost = self._split, stage == Stage.COST
        units = self._preconditioned(split.units.with_wear(is_cost))
        shortfall = Shortfall(
            units,
            split.network.cells,
            self._requirements,
            self._most_missed,
            stage,
            dict(self._held),
            self._rates if is_cost else {},
        )
        start_kw, cuts = shortfall.with_slacks(self._power_kw), self._before.cuts
        cuts = replace(cuts, multiplier=np.zeros(len(cuts.step)))
        loose, tolerated = self._for_cost if is_cost else (0.0, _TOLERATED[len(self.minima)])
        tolerated = _TOLERATED[0] if self._is_fine(stage) else tolerated
        with Responses(shortfall.units, shortfall.cells, start_kw, self._port_kw) as responses:
            coordinator = split.coordinator(responses, Meter(prices, split.hours), cuts, loose)
            price_scale = self._rates.get(Stage.TOTAL, split.price_scale) if is_cost else 1.0
            iteration = Iteration(responses, coordinator, price_scale, shortfall)

            def allowed(value: float) -> float:
                own = value - shortfall.penalty(responses.power_kw)
                return self._allowed(stage, iteration, own)

            search = Search(iteration, allowed, tolerated)
            search.check(start_kw, _TOLERATED[-1] if is_cost else tolerated)
            ending = search.run(split.deadline + self._overtime_seconds * (not is_cost))
        if search.best is None:
            raise GaveUp("no plan within the limits was found")
        if ending == "iteration_limit" and not split.is_large:
            raise GaveUp("a gap did not close under shortage")
        self._ending = ending if ending != "optimal" else self._ending
        self._before, self._missed = coordinator, shortfall.missed(search.best.power_kw)
        self._power_kw = shortfall.without_slacks(search.best.power_kw)
        self._port_kw = search.best.point.power_kw
        self._is_convex, self._multipliers = self._is_convex and search.is_convex, shortfall.worth
        value = search.best.value - shortfall.penalty(search.best.power_kw)
        return search, Candidate(self._power_kw, search.best.point, value)

    def _preconditioned(self, units: BatteryTable) -> BatteryTable:
        """Give a battery that faces high congestion prices a small share of each correction.

        This is a preconditioner: such prices differ by orders of magnitude along a feeder.
        """
        scarcity = np.abs(self._before.limit_prices()).ravel()[units.cell]
        scarcity = np.add.reduceat(scarcity, units.edges[:-1]) / units.count
        if not scarcity.any():
            return units
        terms = units.terms.copy()
        terms[:, SIZE] /= np.maximum(scarcity / scarcity.mean(), _LEAST_SCARCITY)
        return replace(units, terms=terms)

    def _allowed(self, stage: Stage, iteration: Iteration, value: float) -> float:
        """Return the accepted gap. It widens in a long search, since the last digits are slow."""
        patience = 0 if self._split.is_large else _PATIENCE
        widened = 2.0 ** (max(iteration.count - patience, 0) / _AIM_DOUBLES_EVERY)
        if stage == Stage.COST:
            return self._split.allowed(value) * min(widened, _WIDEST_COST_AIM)
        aim = self._aim(stage, value, min(widened, _WIDEST_AIM))
        if not self._is_fine(stage):
            return aim
        fine = max(UNMET_TOLERANCE / 2 * value, _FINEST_SHARE_OF_NEED * self._need(stage))
        return min(aim, fine * widened)

    def _is_fine(self, stage: Stage) -> bool:
        """The total's minimum must be known more closely than the tolerance that counts from it."""
        return stage == Stage.TOTAL and bool(self._rates) and not self._split.is_large

    def _aim(self, stage: Stage, value: float, widened: float = 1.0) -> float:
        need = self._need(stage)
        aim = min(_AIM[stage] * need, _SHARE_OF_SHORTAGE * value) * widened
        return max(aim, _FINEST_SHARE_OF_NEED * need)

    def _need(self, stage: Stage) -> float:
        requirements = self._requirements
        to_keep = (requirements.level - requirements.least[requirements.slot])[
            ~requirements.of_driver
        ]
        return float((to_keep if stage == Stage.KEEP else requirements.needs).sum())
