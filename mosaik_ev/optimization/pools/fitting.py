"""Plans of real batteries whose totals follow those of a relaxation's plan under shortage.

A taper moves a battery's last kWh to earlier steps, which are full. Other batteries must then
move theirs to later steps, and all must do with a little less.
"""

from collections.abc import Iterator

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.optimization.pools.batteries import TARGET, Schedule
from mosaik_ev.optimization.pools.pooling import Pools

_SWEEPS = 4
_MOST_PLANS = 3
_LOWERING = 1.5  # times the energy by which a plan exceeds the totals
_NEGLIGIBLE = 1e-5  # of the drivers' needs


def fitted_plans(pools: Pools, vehicle_kw: Floats) -> Iterator[Schedule]:
    """Yield plans that give the drivers ever less, until one keeps within the guessed totals.

    Each minimises the squared deviations of the steps' and the cells' totals, by block coordinate
    descent.
    """
    batteries, steps = pools.batteries, pools.problem.clock.steps
    slots, step, edges = batteries.slots, batteries.step, batteries.chains.edges
    guessed_kw, need_kwh = vehicle_kw[batteries.slot], batteries.need_kwh
    found = Schedule(batteries.gain_kwh(guessed_kw), batteries.chains.most_start_kwh.copy())
    after_kwh, wished_kwh = batteries.after_kwh(found), batteries.levels_kwh.max(axis=0)
    levels_kwh, power_kw = np.minimum(batteries.levels_kwh, after_kwh), guessed_kw.copy()
    is_short = levels_kwh[TARGET] < batteries.levels_kwh[TARGET] - _NEGLIGIBLE
    price, near_kwh = np.zeros(len(step)), found.gain_kwh.copy()
    of_cells = float(not pools.whole.network.is_single_bus)
    pull = np.bincount(pools.block)[pools.slot_block] / (4 * slots.gain_kwh_per_kw**2)
    most_kwh = np.where(wished_kwh > 0, np.maximum(wished_kwh, after_kwh), np.inf)
    offers = batteries.offers(price, price, 0.0)._replace(
        pull=pull * (1 + of_cells),
        near_kwh=near_kwh,
        ceiling_kwh=np.minimum(batteries.ceiling_kwh, most_kwh),
    )
    step_kw, cell_kw = np.zeros(steps), np.zeros(len(pools.cells))
    for _ in range(_MOST_PLANS):
        offers = offers._replace(floor_kwh=batteries.floor_for(levels_kwh))
        for _ in range(_SWEEPS):
            for first, end in pools.block_ranges:
                own = slice(edges[first], edges[end])
                price[own] = step_kw[step[own]] + of_cells * cell_kw[pools.cell[own]]
                moved_kw = batteries.plan_again(first, end, offers, found) - power_kw[own]
                near_kwh[own] = found.gain_kwh[own]
                step_kw += np.bincount(step[own], moved_kw, steps)
                np.add.at(cell_kw, pools.cell[own], moved_kw)
                power_kw[own] += moved_kw
            excess_kwh = step_kw.clip(0).sum() * pools.problem.clock.step_hours
            is_within = excess_kwh <= _NEGLIGIBLE * need_kwh.sum()
            if is_within:
                break
        yield Schedule(found.gain_kwh.copy(), found.start_kwh.copy())
        if is_within or not is_short.any():
            return
        lower_kwh = _LOWERING * excess_kwh * is_short * need_kwh / (is_short @ need_kwh)
        levels_kwh = np.minimum(
            levels_kwh, np.where(is_short, levels_kwh[TARGET], np.inf) - lower_kwh
        )
