"""Plans for a smooth objective, by coordinate descent on a quadratic model of it.

Each battery in turn takes its best plan, given all the others (the Gauss-Seidel method). That finds
the least variance or losses in a few sweeps, where mixing plans needs many rounds of cuts.
"""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization.decomposition.kernels import kernel
from mosaik_ev.optimization.model.lexicographic import Lexicographic
from mosaik_ev.optimization.model.whole_plans import Slots
from mosaik_ev.optimization.pools.batteries import Schedule
from mosaik_ev.optimization.pools.cheapest import Chains, Offers, cheapest_plans
from mosaik_ev.optimization.pools.pooling import Pools

_SWEEPS, _SWEEPS_IN_TURNS = 8, 16
_SAME_CUT = 1e-6
_PATIENCE = 5  # rounds in which the gap must halve


class Descent:
    def __init__(self, pools: Pools, search: Lexicographic, total: Linear, scale: float) -> None:
        """The objective is the problem's first, which is `total`, divided by `scale`."""
        problem, self._pools, self._search, self._total = pools.problem, pools, search, total
        self._first_cut = search.program.height
        weights, sessions = problem.dispatch.stages[0], problem.fleet.sessions
        buses, place = np.unique(sessions.bus[pools.sessions], return_inverse=True)
        self._place = place[pools.pool]
        variance = weights.get("load_variance", 0.0) + weights.get("exchange_variance", 0.0)
        self._levelling = 2 * variance / problem.clock.steps / scale
        self._hessian = np.full((len(buses), len(buses)), self._levelling)
        if "losses" in weights and not problem.network.is_single_bus:
            resistance = search.blocks.ac.first.parts[0][0].impedance(buses)[0]
            kvar_per_kw = np.abs(sessions.kvar_per_kw[pools.sessions]).max()
            weight = 2 * weights["losses"] * problem.clock.step_hours * (1 + kvar_per_kw**2)
            self._hessian += weight / scale * resistance
        self._gaps: list[float] = []
        self._sweeps = 0

    def linearise_at(self, point: Floats) -> None:
        """Add cuts at this point, so that the program's duals are the objective's gradient there.

        They replace the cuts that the solver could not tell from them. With a large fleet, even
        that error in the prices would keep the gap open.
        """
        program, curves = self._search.program, self._search.refinement.curves
        point = np.r_[point, np.zeros(program.width - len(point))]
        rows, cuts = np.arange(self._first_cut, program.height), program.matrix(self._first_cut)
        lower, upper, values = program.row_lower[rows], program.row_upper[rows], cuts @ point
        is_own = (abs(cuts[:, self._total.columns]).sum(axis=1) > 0) & (lower < upper)
        program.retire(rows[is_own & (np.minimum(values - lower, upper - values) < _SAME_CUT)])
        if "losses" in self._pools.problem.dispatch.stages[0]:
            self._search.ac_check.linearise_at(point, rows[:0], rows[:0])
        point[curves.height] = -np.inf
        curves.add_cuts(program, point, np.isin(curves.height, self._total.columns))

    def has_stalled(self, gap: float, enough: float) -> bool:
        """Note a round's gap, and return whether it is closing too slowly."""
        gaps = self._gaps = [*self._gaps, gap] if gap > enough else []
        return len(gaps) > _PATIENCE and gap > gaps[-1 - _PATIENCE] / 2

    def improved(self, schedule: Schedule, offers: Offers) -> Schedule:
        """Return better plans. The prices of `offers` are the gradient at `schedule`."""
        batteries, steps = self._pools.batteries, self._pools.problem.clock.steps
        cell, size = batteries.step * len(self._hessian) + self._place, steps * len(self._hessian)
        pull = self._hessian.diagonal()[self._place] / (2 * batteries.slots.gain_kwh_per_kw**2)
        first_kw, start_kwh = batteries.power_kw(schedule.gain_kwh), schedule.start_kwh.copy()
        gain_kwh, turns = schedule.gain_kwh, (batteries.step + batteries.battery) % 2 == 0
        for _ in range(_SWEEPS):
            near_kwh = gain_kwh
            moved_kw = np.bincount(cell, batteries.power_kw(near_kwh) - first_kw, size)
            rise = moved_kw.reshape(steps, -1) @ self._hessian
            rise -= self._levelling * moved_kw.sum() / steps
            own = offers._replace(
                buy=offers.buy.copy(), sell=offers.sell.copy(), pull=pull, near_kwh=near_kwh
            )
            model = batteries.step, self._place, self._hessian, self._levelling / steps
            gain_kwh, self._sweeps = np.empty(len(pull)), self._sweeps + 1
            # At first all batteries only charge. To waste energy, they must take turns.
            gives = turns if self._sweeps <= _SWEEPS_IN_TURNS else near_kwh < 0
            _sweep(batteries.chains, batteries.slots, own, gives, *model, rise, gain_kwh, start_kwh)
        return Schedule(gain_kwh, start_kwh)


@kernel
def _sweep(
    chains: Chains,
    slots: Slots,
    offers: Offers,
    gives: Bools,
    step: Ints,
    place: Ints,
    hessian: Floats,
    levelling: float,
    rise: Floats,
    gain_kwh: Floats,
    start_kwh: Floats,
) -> None:
    """Fill in each battery's best plan, while the later ones have `offers.near_kwh`.

    `rise` is the change of the prices so far, as steps by buses. Each kW in any step lowers all
    prices by `levelling`, because it raises the mean.
    """
    fall, cost = 0.0, np.empty(1)
    for at in range(len(start_kwh)):
        first, end = chains.edges[at], chains.edges[at + 1]
        for k in range(first, end):
            offers.buy[k] += rise[step[k], place[k]] - fall
            offers.sell[k] += rise[step[k], place[k]] - fall
            # Where wasting energy pays, the cost is concave. Its present side overestimates it.
            ratio = slots.gain_kwh_per_kw[k] / slots.drop_kwh_per_kw[k]
            if offers.sell[k] * ratio > offers.buy[k]:
                if gives[k]:
                    offers.buy[k] = offers.sell[k] * ratio
                else:
                    offers.sell[k] = offers.buy[k] / ratio
        starts_kwh = chains.least_start_kwh[at : at + 1], chains.most_start_kwh[at : at + 1]
        own = Chains(chains.edges[at : at + 2], *starts_kwh, chains.ending[at : at + 1])
        cheapest_plans(own, slots, offers, gain_kwh, start_kwh[at : at + 1], cost)
        for k in range(first, end):
            moved_kw = _power_kw(slots, k, gain_kwh[k]) - _power_kw(slots, k, offers.near_kwh[k])
            if moved_kw:
                fall += levelling * moved_kw
                for other in range(len(hessian)):
                    rise[step[k], other] += hessian[place[k], other] * moved_kw


@kernel
def _power_kw(slots: Slots, k: int, gain_kwh: float) -> float:
    per_kw = slots.gain_kwh_per_kw[k] if gain_kwh > 0 else slots.drop_kwh_per_kw[k]
    return float(gain_kwh / per_kw)
