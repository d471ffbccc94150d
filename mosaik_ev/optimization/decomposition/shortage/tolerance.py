"""The cheapest plan whose unmet energy is within the drivers' tolerance.

As a constraint, that limit is so close to the least unmet energy that ADMM finds its multiplier
very slowly. So each search has a fixed exchange rate, which is raised until the limit holds. The
plans on either side of the limit are then mixed. The least cost is convex in the unmet energy, so
the chord between them gives the next rate, and their rates bound what it could gain.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.optimization.decomposition.coordinator import Coordinator
from mosaik_ev.optimization.decomposition.headroom import priced
from mosaik_ev.optimization.decomposition.search import Candidate
from mosaik_ev.optimization.decomposition.units import BatteryTable

_MOST_SEARCHES = 5
_RISE = 5.0  # of the rate, until a search keeps the limit
_TOLERATED = 0.5  # of the verdict's tolerance


@dataclass(frozen=True, eq=False)
class Traded:
    found: Candidate
    value: float  # the cost, with the missing end energy at its rate
    unmet: float  # of the drivers' energy
    rate: float  # at which the plan is the best one


def on_either_side(
    over: Traded, under: Traded, most: float, gap: float, search: Callable[[float], Traded | None]
) -> tuple[Traded, Traded]:
    """Return a plan that misses more than `most` and one that does not, whose mix is within `gap`.

    `under` may have an infinite rate. `search` plans at a rate, or gives None if time is up.
    """
    for _ in range(_MOST_SEARCHES):
        slope = (under.value - over.value) / (over.unmet - under.unmet)
        gains = (
            (slope - over.rate) * (over.unmet - most),
            (under.rate - slope) * (most - under.unmet),
        )
        if not gains[0] > gap < gains[1]:
            break
        if not (tried := search(slope if np.isfinite(under.rate) else _RISE * over.rate)):
            break
        over, under = (tried, under) if tried.unmet > most else (over, tried)
    return over, under


def mixed(
    over: Traded, under: Traded, most: float, units: BatteryTable, coordinator: Coordinator
) -> Candidate:
    """Return the mix that misses at most `most`, or `under` if the mix would violate a limit."""
    share, network = (most - under.unmet) / (over.unmet - under.unmet), coordinator.network
    one, other = under.found, over.found
    port_kw = one.point.power_kw + share * (other.point.power_kw - one.point.power_kw)
    power_kw = units.within_band(one.power_kw + share * (other.power_kw - one.power_kw))
    mix = priced(
        power_kw, replace(one, point=replace(one.point, power_kw=port_kw)), units, coordinator
    )
    is_broken = (mix.point.values > network.strict_bounds + _TOLERATED * network.tolerance).any()
    return one if is_broken or not mix.point.flows.converged.all() else mix
