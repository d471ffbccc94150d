"""The first plans to mix. They fill the valleys of the load, with more or less regard to the price.

Duals show only the few limits that bind at a vertex, so they would level a load one step at a time.
"""

from collections.abc import Iterator

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.pools.batteries import TARGET, Schedule
from mosaik_ev.optimization.pools.guess import Guess
from mosaik_ev.optimization.pools.pooling import Pools

# The weight of the tariff against the load, and the number of sweeps through the blocks.
_SEEDS = ((0.0, 4), (3.0, 2), (30.0, 2))


def guessed_plan(pools: Pools, guess: Guess) -> Schedule:
    """Return the plans nearest to a guess that keep all of the batteries' own limits."""
    batteries = pools.batteries
    near_kwh = batteries.gain_kwh(guess.vehicle_kw[batteries.slot])
    offers = batteries.offers(0 * near_kwh, 0 * near_kwh, 0.0)
    return batteries.cheapest(offers._replace(pull=0 * near_kwh + 1, near_kwh=near_kwh))[0]


def first_plans(pools: Pools) -> Iterator[Schedule]:
    return _levelled(pools, pools.batteries.levels_kwh, _SEEDS)


def short_plan(pools: Pools, share: float) -> Schedule:
    """Return level plans that miss this share of each driver's need, and keep no end energy."""
    levels_kwh = pools.batteries.levels_kwh[[TARGET]] - share * pools.batteries.need_kwh
    return list(_levelled(pools, levels_kwh, _SEEDS[:1]))[-1]


def _levelled(
    pools: Pools, levels_kwh: Floats, seeds: tuple[tuple[float, int], ...]
) -> Iterator[Schedule]:
    """Minimise the squared load plus a weighted tariff, by block coordinate descent."""
    batteries, problem = pools.batteries, pools.whole
    slots, step, steps = batteries.slots, batteries.step, problem.clock.steps
    buy, sell, near_kwh = np.zeros((3, len(step)))
    pull = np.bincount(pools.block)[pools.slot_block] / (2 * slots.gain_kwh_per_kw**2)
    offers = batteries.offers(buy, sell, 0.0)._replace(pull=pull, near_kwh=near_kwh)
    offers = offers._replace(floor_kwh=batteries.floor_for(levels_kwh))
    found, _ = batteries.cheapest(offers)
    yield found
    power_kw = batteries.power_kw(found.gain_kwh)
    load_kw = problem.base_net_load_kw + np.bincount(step, power_kw, steps)
    tariff = problem.prices.import_price / max(np.abs(problem.prices.import_price).mean(), 1e-9)
    mean_kw, edges = np.abs(power_kw).sum() / steps, batteries.chains.edges
    for weight, sweeps in seeds:
        found = Schedule(found.gain_kwh.copy(), found.start_kwh.copy())
        for first, end in sweeps * pools.block_ranges:
            own = slice(edges[first], edges[end])
            price = load_kw + weight * mean_kw * tariff
            price -= min(price.min(), 0.0)
            buy[own] = sell[own] = price[step[own]]
            near_kwh[own] = found.gain_kwh[own]
            new_kw = batteries.plan_again(first, end, offers, found)
            load_kw += np.bincount(step[own], new_kw - power_kw[own], steps)
            power_kw[own] = new_kw
        yield found
