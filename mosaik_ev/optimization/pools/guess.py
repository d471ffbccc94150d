"""A first guess of the optimum on a single bus, from ADMM on a relaxation of the problem.

Column generation spends most of its rounds on finding the prices. Where the features that ADMM
lacks move them little, it finds them in a fraction of that time. A guess only ever adds a column
and a Lagrangian bound, which hold however poor it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.decomposition import GaveUp, obstacle
from mosaik_ev.optimization.decomposition.iteration import Iteration
from mosaik_ev.optimization.decomposition.meter import Meter
from mosaik_ev.optimization.decomposition.plans import marginal_prices
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.search import Search
from mosaik_ev.optimization.decomposition.split import SplitProblem
from mosaik_ev.optimization.problem import Problem

_SHARE_OF_GAP = 0.3
_SHARE_OF_TIME = 0.1


@dataclass(frozen=True, eq=False)
class Guess:
    vehicle_kw: Floats  # per slot of the whole fleet
    price: Floats  # of a kW for each step


def guess_optimum(problem: Problem) -> Guess | None:
    """Return None where ADMM cannot plan the relaxation, or finds no plan that serves everyone."""
    if not problem.network.is_single_bus or problem.dispatch.stages != [{"cost": 1.0}]:
        return None
    sessions = problem.fleet.sessions
    units = problem.units
    none = np.zeros(len(problem.fleet.sessions))
    ideal = replace(sessions, min_power_kw=none, taper_fall_per_kwh=none)
    relaxed = replace(problem, fleet=replace(problem.fleet, sessions=ideal))
    if obstacle(replace(relaxed, units=units.select(~units.is_switched))):
        return None
    try:
        split = SplitProblem(replace(relaxed, units=units.changed(lambda kind: kind.continuous())))
    except GaveUp:
        return None
    deadline = split.began + _SHARE_OF_TIME * problem.dispatch.time_limit_seconds
    with Responses(split.units, split.network.cells) as responses:
        coordinator = split.coordinator(responses, Meter(problem.prices, split.hours), None)
        iteration = Iteration(responses, coordinator, split.price_scale)
        search = Search(iteration, lambda value: _SHARE_OF_GAP * split.allowed(value))
        if search.run(deadline) != "optimal" or search.best is None:
            return None
    price = marginal_prices(coordinator)[:, 0] * split.hours
    return Guess(search.best.power_kw[: len(problem.fleet.slots)], price)
