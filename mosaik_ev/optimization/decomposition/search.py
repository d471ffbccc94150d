"""Iterate until a plan is feasible in AC, and a lower bound shows that it is within the gap."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition.envelope import bound_everywhere
from mosaik_ev.optimization.decomposition.iteration import Iteration
from mosaik_ev.optimization.decomposition.network import Point
from mosaik_ev.optimization.decomposition.responses import Cheapest

Ending = Literal["optimal", "impossible", "iteration_limit", "time_limit"]

_ROUND = 6  # iterations between power flows, and twice that in a long search
_LONG_SEARCH = 120
_MOST_ITERATIONS = 2000
_MOST_JUMPS = 8
_JUMP_EVERY = 60
_JUMPING_SHARE = 0.6  # of those at the jump before
_WIDEST_MARGIN = 2.0  # in units of a limit's scale
_MARGIN_SHARE_OF_GAP = 0.4
_MOST_DISAGREEMENT = 0.7  # of the gap; it includes the margin
_FIRST_TOLERATED = 0.01  # of the verdict's tolerance; it doubles every 50 iterations


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan with its AC power flow and its objective value."""

    power_kw: Floats  # per slot
    point: Point
    value: float


class Search:
    """One ADMM run. Objective values are divided by the step's length in hours.

    `allowed` gives the absolute gap that is accepted at a value. The iteration tightens the limits
    slightly, so that its plans soon keep them strictly. Only a long search may use the share
    `most_tolerated` of the verdict's tolerance.
    """

    def __init__(
        self, iteration: Iteration, allowed: Callable[[float], float], most_tolerated: float = 0.5
    ) -> None:
        self.iteration, self._allowed, self._most_tolerated = iteration, allowed, most_tolerated
        self.responses, self.coordinator = iteration.responses, iteration.coordinator
        self.network, self._shortfall = self.coordinator.network, iteration.shortfall
        self.best: Candidate | None = None
        self.bound = -np.inf
        self.is_convex = False  # whether the bound holds for every plan, or only for those nearby
        self._jumps, self._next_bound = 0, 0
        self._latest_bound, self._regret = -np.inf, 0.0

    def run(self, deadline: float, overtime: Callable[[], float] = lambda: 0.0) -> Ending:
        """Iterate until the gap closes or a limit is reached, and return why the search ended.

        `deadline` is a time of `time.monotonic`. `overtime` gives the seconds beyond it that may be
        spent on finding a first feasible plan.
        """
        iteration, value = self.iteration, np.inf
        if self._starts_at_the_optimum():
            return "optimal"
        while iteration.count < _MOST_ITERATIONS and self._jumps <= _MOST_JUMPS:
            count = _ROUND if iteration.count < _LONG_SEARCH else 2 * _ROUND
            iteration.advance(count, self._margin(value))
            value = self.check(self.responses.power_kw)
            if self.best is not None:
                if iteration.count >= self._next_bound:
                    self._raise_bound()
                    self._steer(value)
                if self._is_done():
                    return "optimal"
            elif iteration.count % (4 * _ROUND) == 0 and self._is_impossible():
                return "impossible"
            if time.monotonic() > deadline:
                if self.best is not None:
                    return "time_limit"
                if time.monotonic() > deadline + overtime():
                    self._raise_bound()
                    return "time_limit"
        return "iteration_limit"

    def check(self, power_kw: Floats, tolerated_share: float | None = None) -> float:
        """Return a plan's value, and keep the plan if it is feasible and the best so far.

        After the start, only a plan that satisfies the cuts gets a power flow.
        """
        coordinator, network, cuts = self.coordinator, self.network, self.coordinator.cuts
        if tolerated_share is None:
            grown = _FIRST_TOLERATED * 2 ** (self.iteration.count / 50)
            tolerated_share = min(grown, self._most_tolerated)
        if self._shortfall:
            power_kw = self._shortfall.balanced(power_kw)
        sums_kw, value = self.responses.totals(power_kw)
        port_kw = sums_kw[: network.cells].reshape(network.shape)
        tolerated = network.tolerance * tolerated_share
        promising = (cuts.excess(port_kw) <= (tolerated / network.scale)[cuts.limit]).all()
        if self._shortfall:
            value += self._shortfall.cost(power_kw)
            promising &= self._shortfall.holds(power_kw)
        if promising or self.iteration.count == 0:
            point = network.at(port_kw, coordinator.point)
            holds = not (point.values > network.bounds + tolerated).any()
            if holds and point.flows.converged.all():
                value += coordinator.meter.cost(point.import_kw)
                if self.best is None or value < self.best.value:
                    self.best = Candidate(power_kw.copy(), point, value)
                return value
        return value + coordinator.meter.cost(coordinator.import_kw(port_kw))

    def _starts_at_the_optimum(self) -> bool:
        """On a single bus whose limits do not bind, each battery's cheapest plan is the answer."""
        if self._shortfall or not self.network.is_lossless:
            return False
        self.check(self._raise_bound().power_kw)
        return self._is_done()

    def true_bound(self) -> float:
        """Return a global lower bound, also where `bound` is only a local one."""
        if self.is_convex:
            return self.bound
        found = bound_everywhere(self.coordinator)
        if found is None:
            return -np.inf
        price, constant = self._with_shortfall(*found)
        return constant + self.responses.least_cost(price)

    def latest_true_bound(self) -> float:
        """Return the global lower bound at the present multipliers, which may not be the best."""
        if self.is_convex:
            self._raise_bound()
        return self._latest_bound if self.is_convex else self.true_bound()

    def _with_shortfall(self, at_ports: Floats, constant: float) -> tuple[Floats, float]:
        if not self._shortfall:
            return at_ports.ravel(), constant
        at_gaps, more = self._shortfall.bound()
        return np.concatenate([at_ports.ravel(), at_gaps]), constant + more

    def _is_done(self) -> bool:
        best = self.best
        spared = self._shortfall.worth_of_margin if self._shortfall else 0.0
        return best is not None and best.value - self.bound <= self._allowed(best.value) + spared

    def _steer(self, value: float) -> None:
        """Ask for a larger rho if the gap is mainly primal infeasibility.

        The gap has two parts. A small rho lowers the batteries' regret, which is their cost above
        their optimum at the prices. A large rho lowers their disagreement with the coordinators.
        """
        spared = self._shortfall.worth_of_margin if self._shortfall else 0.0
        disagreement = abs(value - self._latest_bound - self._regret - spared)
        lags = disagreement > max(self._regret, _MOST_DISAGREEMENT * self._allowed(value))
        self.iteration.must_raise_rho = lags

    def _margin(self, value: float) -> float:
        worth = self.coordinator.worth_of_headroom
        if not worth or not np.isfinite(value):
            return 0.0 if worth else _WIDEST_MARGIN
        return min(_WIDEST_MARGIN, _MARGIN_SHARE_OF_GAP * self._allowed(value) / worth)

    def _raise_bound(self) -> Cheapest:
        """Update the Lagrangian bound from every battery's exact optimum at the present prices."""
        price, bound = self._with_shortfall(*self.coordinator.bound())
        cheapest = self.responses.cheapest(price, price)
        if cheapest.mixed.any():
            self.responses.unmix(cheapest, price, price)
            self._jump(cheapest, price)
        sums_kw, wear = self.responses.totals(self.responses.power_kw)
        self._regret = float(price @ sums_kw) + wear - float(cheapest.cost.sum())
        self._latest_bound = bound = bound + float(cheapest.cost.sum())
        bound = max(bound, self._shortfall.least_cost) if self._shortfall else bound
        convex = self.coordinator.is_convex()
        self.bound = max(self.bound, bound) if convex and self.is_convex else bound
        self.is_convex = convex
        return cheapest

    def _jump(self, cheapest: Cheapest, price: Floats) -> None:
        """Give the batteries with the largest regret their optimal plans, fewer at each call.

        Where wasting energy pays, the problem is not convex, and the iteration may converge to any
        pattern of charging and discharging.
        """
        self._jumps += 1
        self._next_bound = self.iteration.count + _JUMP_EVERY
        regret = self.responses.costs(price) - cheapest.cost
        regret[cheapest.mixed] = 0
        threshold = np.quantile(regret, 1 - _JUMPING_SHARE ** (self._jumps - 1))
        chosen = (regret > 0) & (regret >= threshold)
        self.iteration.jump(np.repeat(chosen, self.responses.units.count), cheapest.power_kw)

    def _is_impossible(self) -> bool:
        """Whether the limits' multipliers prove infeasibility, by Farkas' lemma.

        They do if even the cheapest plans at these prices cost more than the priced bounds.
        """
        price = np.zeros(len(self.iteration.price))
        price[: self.network.cells] = self.coordinator.limit_prices().ravel()
        least = float(self.responses.cheapest(price, price, wear=False).cost.sum())
        tolerated = _FIRST_TOLERATED * self.coordinator.worth_of_headroom
        return least > self.coordinator.limits_worth() + tolerated


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of the last of one or more searches."""

    search: Search
    ending: Ending
    found: Candidate  # with a power per slot of the problem's own units
    bound: float  # under shortage, for plans that leave no battery with less than `found` does
    is_convex: bool  # in every search that led here
    given_up: tuple[str, ...] = ()
    rule: str | None = None  # the rule whose plan `found` is
    # Under shortage, a bound on the drivers' worst shares and one on their total.
    least_missed: tuple[float, float] | None = None
