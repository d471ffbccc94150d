"""A first guess of the optimum, from ADMM on a relaxation of the problem.

Column generation spends most of its rounds on finding the prices. Where the features that ADMM
lacks move them little, it finds them in a fraction of that time. A guess only ever adds columns
and bounds, which hold however poor it is.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.fleet_run import reachable_kwh
from mosaik_ev.optimization.decomposition import GaveUp, obstacle
from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.iteration import Iteration
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.requirements import Stage
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.search import Candidate, Search
from mosaik_ev.optimization.decomposition.shortage.stages import Shortage
from mosaik_ev.optimization.decomposition.split import SplitProblem
from mosaik_ev.optimization.problem import Problem

_SHARE_OF_GAP = 0.3
_SHARE_OF_TIME, _SHARE_OF_TIME_IF_SHORT = 0.1, 0.4
_FULL, _SCARCE_SHARE_OF_STEPS = 0.99, 1 / 3
# What ranks below the drivers cannot change how little they may miss.
_ONLY_COST = {"objective": "cost", "caps": {}, "min_satisfaction": 0.0, "reserve_share": 0.0}


@dataclass(frozen=True, eq=False)
class Guess:
    vehicle_kw: Floats  # per slot of the whole fleet
    price: Floats  # of a kW in each slot
    is_scarce: bool = False  # under shortage, or where generators must relieve a full connection
    # Under shortage only
    unmet_prices: tuple[float, float] = (0.0, 0.0)  # per kWh of a target, and of energy to keep
    least: dict[Stage, "Least"] = field(default_factory=dict)  # in the order of the searches


@dataclass(frozen=True, eq=False)
class Least:
    """The result of the search for one measure of shortage."""

    guess: Guess
    bound_kwh: float  # for plans that keep each earlier measure at most at its `held_kwh`
    held_kwh: float
    accuracy_kwh: float  # to which it was sought


def guess_optimum(problem: Problem, only_if_short: bool = False) -> Guess | None:
    """Return None where ADMM cannot plan the relaxation, or does not finish.

    On a network there is a guess only where supply is scarce or vehicles discharge, and for other
    objectives than the cost only under shortage. Elsewhere it is not worth its time.
    """
    relaxed = _relaxed(problem)
    if obstacle(replace(relaxed, units=problem.units.select(~problem.units.is_switched))):
        return None
    on_network = not problem.network.is_single_bus
    may_be_scarce = problem.units.is_switched.any() and np.isfinite(problem.limits.max_import_kw)
    gives = problem.fleet.sessions.max_discharge_kw.any()
    only_if_short |= not _is_only_cost(problem) or (on_network and not (may_be_scarce or gives))
    try:
        split = SplitProblem(relaxed)
        deadline = split.began + _SHARE_OF_TIME * problem.dispatch.time_limit_seconds
        with Responses(split.units, split.network.cells) as responses:
            coordinator = split.coordinator(responses, Meter(problem.prices, split.hours), None)
            iteration = Iteration(responses, coordinator, split.price_scale)
            share = 1e6 if only_if_short else _SHARE_OF_GAP  # any plan shows that nothing is short
            search = Search(iteration, lambda value: share * split.allowed(value))
            ending = search.run(deadline)
        if ending == "impossible":
            return _under_shortage(split, coordinator)
    except GaveUp:
        return None
    if ending != "optimal" or search.best is None or only_if_short:
        return None
    guess = _guess(split, search.best, coordinator.bound()[0], (0.0, 0.0))
    if not on_network:
        return guess
    is_full = search.best.point.import_kw > _FULL * problem.limits.max_import_kw
    is_scarce = bool(may_be_scarce and is_full.mean() >= _SCARCE_SHARE_OF_STEPS)
    return replace(guess, is_scarce=is_scarce) if is_scarce or gives else None


def _is_only_cost(problem: Problem) -> bool:
    settings = problem.dispatch
    asks_more = settings.caps or settings.min_satisfaction or settings.reserve_share
    return settings.stages == [{"cost": 1.0}] and not asks_more


def _relaxed(problem: Problem) -> Problem:
    """Return the problem with ideal chargers, which need give no more than the real ones can."""
    sessions, most_kwh = problem.fleet.sessions, reachable_kwh(problem.fleet)
    ideal = replace(
        sessions,
        min_power_kw=np.zeros(len(sessions)),
        taper_fall_per_kwh=np.zeros(len(sessions)),
        target_kwh=np.minimum(sessions.target_kwh, most_kwh),
        keep_kwh=np.minimum(sessions.keep_kwh, most_kwh),
    )
    seconds = {"time_limit_seconds": _SHARE_OF_TIME_IF_SHORT * problem.dispatch.time_limit_seconds}
    return replace(
        problem,
        fleet=replace(problem.fleet, sessions=ideal),
        units=problem.units.changed(lambda kind: kind.continuous()),
        dispatch=problem.dispatch.model_copy(update=_ONLY_COST | seconds),
    )


def _under_shortage(split: SplitProblem, failed: Coordinator) -> Guess:
    split.is_large = True  # so that its searches end soon, and an open gap is no failure
    shortage, hours = Shortage(split, failed, 0.0), split.hours
    result = shortage.share_out()
    least = {}
    for stage, each in shortage.minima.items():
        unmet_prices = float(stage == Stage.TOTAL), float(stage == Stage.KEEP)
        guess = _guess(split, each.found, each.prices, unmet_prices)
        least[stage] = Least(guess, each.bound * hours, each.held * hours, each.gap * hours)
    worth = shortage.worth(Stage.TOTAL), shortage.worth(Stage.KEEP)
    prices = result.search.coordinator.bound()[0]
    return replace(_guess(split, result.found, prices, worth), is_scarce=True, least=least)


def _guess(
    split: SplitProblem, found: Candidate, prices: Floats, unmet_prices: tuple[float, float]
) -> Guess:
    own = slice(len(split.problem.fleet.slots))
    price = prices.ravel()[split.units.cell[own]] * split.hours
    return Guess(found.power_kw[own], price, unmet_prices=unmet_prices)
