"""Column generation: each plan of a block is a column, whose value is its weight in the mix.

The links' duals are the prices at which the batteries plan, and any prices give a Lagrangian bound.
They are averaged with the best so far (Wentges, 1997), because those of a vertex jump about. Each
round adds the cheapest plans, and the plans of a proximal step from the present mix.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization.accuracy import LARGE_SLOTS
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.pools.batteries import Schedule
from mosaik_ev.optimization.pools.descent import Descent
from mosaik_ev.optimization.pools.guess import Guess
from mosaik_ev.optimization.pools.links import CHARGE, DISCHARGE, Links
from mosaik_ev.optimization.pools.pooling import Pools, gains_from_waste
from mosaik_ev.optimization.pools.responses import Responses
from mosaik_ev.optimization.pools.seeds import first_plans, guessed_plan, short_plan
from mosaik_ev.optimization.solvers.highs import Highs
from mosaik_ev.optimization.solvers.program import Program, Solution

_PENALTIES = (1e2, 1e4, 1e6)  # on a kW that the mix lacks, in typical prices
_SMOOTHING = 0.2
_MISLEADING = 1.1
_SHARES_MISSED = (0.0, 0.1, 0.25, 0.5, 1.0)
_PULL = 3.0  # times what the cheapest plans gain per kW
_KEPT_PRICES = 6
_ROUNDING_KW = 1e-5


@dataclass(frozen=True, eq=False)
class _Priced:
    """The Lagrangian at one set of prices."""

    prices: Floats  # per link
    rest: float  # the rest of the model adds at least this
    least: Floats  # and so do the batteries of each block
    duals: Floats | None = None  # of the program's rows, if the prices are not from its solutions
    point: Floats | None = None  # and where the rest of the model then has its optimum

    @property
    def bound(self) -> float:
        return self.rest + float(self.least.sum())


class Columns:
    """The model's `Pricing`."""

    def __init__(self, pools: Pools, blocks: Blocks, program: Program, guess: Guess | None) -> None:
        self.pools, self._program, self._vehicles = pools, program, blocks.vehicles
        is_wide = guess.is_scarce if guess else len(pools.cell) < LARGE_SLOTS
        self.links = links = Links(pools, blocks, program, is_wide)
        self.responses = Responses(pools, links)
        none = np.full((pools.mixed_blocks, 1), -1)
        self._mixes = program.add_rows(none, 0.0 * none, 1, 1)  # a block's weights add up to 1
        self._weights, self._owner = np.zeros((2, 0), dtype=np.int64)  # per plan: column, block
        self._figures = sparse.csr_array((0, len(links.rows)))  # plans by links
        self._plans = sparse.csr_array((0, len(pools.cell) + len(pools.block)))
        self._waiting: list[tuple[Schedule, Ints]] = []
        self._best: _Priced | None = None
        self._earlier: list[_Priced] = []
        self._strictness, self._has_changed, self._is_engaged = 0, False, True
        self._guess, drivers = guess, blocks.drivers
        self._unmet = drivers.by_priority, drivers.kept[1].times(1)
        self._scale: float | None = None  # of the objective, while the guess's prices apply
        self._guessed: _Priced | None = None
        self._descent: Descent | None = None
        self._rounds_left = np.inf  # in which plans are sought
        for schedule in first_plans(pools) if guess is None else [guessed_plan(pools, guess)]:
            self._add(schedule, np.arange(pools.mixed_blocks))

    def add_short_plans(self) -> None:
        """Add plans in which all drivers miss the same share, as they tend to in a shortage."""
        for share in _SHARES_MISSED:
            self._add(short_plan(self.pools, share), np.arange(self.pools.mixed_blocks))

    @property
    def penalty(self) -> Linear:
        return self.links.slack_kw * _PENALTIES[self._strictness]

    def holds(self, point: Floats) -> bool:
        return self.links.holds(point)

    def forget(self) -> None:
        if self._best is not None:
            self._earlier = [*self._earlier, self._best][-_KEPT_PRICES:]
        self._best, self._waiting = None, []

    def use_guess(self, scale: float) -> None:
        """Try the guess's prices first, for an objective that is the cost over `scale`."""
        self._scale = scale if self._guess else None

    def use_descent(self, descent: Descent) -> None:
        """Improve one plan at a time, from the levelled one, for as long as that closes the gap.

        With no plans to mix, the program stays at the point of its last cuts. So it is solved in
        a few pivots, and its duals are the objective's exact gradient.
        """
        self._descent, count = descent, self.pools.mixed_blocks
        self._program.upper[np.delete(self._weights, np.s_[count : 2 * count])] = 0

    def drop_guess(self) -> None:
        self._scale = None
        self._end_descent()

    def keep(self, point: Floats) -> None:
        """Keep the mix of this point, and seek no further plans."""
        known = self._weights[self._weights < len(point)]
        self._program.lower[known], self._is_engaged = (point[known] - 1e-12).clip(0), False

    def stop_after(self, rounds: int) -> None:
        """Seek plans only for so many more rounds. Later bounds hold only for the known plans."""
        self._rounds_left = rounds

    def _end_descent(self) -> None:
        self._descent, self._program.upper[self._weights] = None, np.inf

    def engage(self, is_engaged: bool) -> None:
        """Tie the pools to the plans, or else let them take any power within their limits."""
        self._is_engaged, self._best, self._earlier = is_engaged, None, []
        self.links.widen()
        self.links.engage(is_engaged)

    def prepare(self, latest: Floats) -> None:
        if self._descent:
            self._descent.linearise_at(latest)

    def priced(self, solution: Solution, objective: Linear, enough: float) -> Solution:
        self._has_changed |= solution.status == "infeasible" and self.links.widen()
        if not self._is_engaged or solution.point is None:
            return solution
        point, value, holds = solution.point, solution.bound, self.holds(solution.point)
        self._rounds_left -= 1
        if self._rounds_left < 0 and holds:
            self._is_engaged, self._strictness = False, len(_PENALTIES) - 1
            return solution
        if self._best and self._best.bound > value + 1e-9 * (1 + abs(value)):
            self._best = None  # cuts were taken back
        if self._best is None and self._scale is not None:
            self._best = self._at_guess(objective, self._scale)
            if holds and self._best and not enough:  # the gap is not known yet, and may be met
                self._has_changed = True
                return replace(solution, bound=self._best.bound)
        if self._descent and holds and not enough:  # the first cuts give no gradient
            return replace(solution, bound=-np.inf)
        good_enough = value - enough if holds else np.inf
        if not (self._best and self._best.bound >= good_enough):
            self._seek(solution, good_enough)
        assert self._best is not None
        bound = min(self._best.bound, value)
        if self._descent and (not holds or self._descent.has_stalled(value - bound, enough)):
            self._waiting = []
            if not (holds and gains_from_waste(self.pools.whole)):  # mixes would only waste more
                self._end_descent()
                self._has_changed = True
            return replace(solution, bound=bound)
        # No further plans could remove even half of the slack.
        if not holds and (value - bound < self.penalty.at(point) / 2 or not self._waiting):
            self._strictness = (self._strictness + 1) % len(_PENALTIES)
            if self._strictness == 0:
                self._waiting = []
                return Solution("infeasible")
            self._has_changed = True
        return replace(solution, bound=bound)

    def _at_guess(self, objective: Linear, scale: float) -> _Priced | None:
        """Return the Lagrangian at which each cell's power costs the guess's price and its wear."""
        links, program = self.links, self._free_of_plans()
        if self._guessed is None:
            assert self._guess is not None
            price = np.zeros(len(self.pools.cells))
            price[self.pools.cell] = self._guess.price[self.pools.batteries.slot] / scale
            prices = np.append(objective.dense(program.width), 0)[links.variables]
            prices[: 2 * len(price)] += np.r_[price, -price]
            prices *= links.kind <= DISCHARGE
            for unmet, per_kwh in zip(self._unmet, self._guess.unmet_prices, strict=True):
                weights = np.append(unmet.dense(program.width), 0)[links.variables]
                prices += weights * per_kwh / scale
            prices *= links.is_tied
            self._guessed = _Priced(prices, -np.inf, self.responses.cheapest(prices)[1])
        paid = Linear(links.variables[links.is_tied], -self._guessed.prices[links.is_tied])
        rest = Highs(program).solve(objective + paid, np.inf)
        if rest.point is None:
            return None
        rest.duals[links.rows[links.is_tied]] = -paid.weights
        return replace(self._guessed, rest=rest.bound, duals=rest.duals, point=rest.point)

    def with_duals(self, solution: Solution) -> Solution:
        if self._best is None or self._best.duals is None or solution.point is None:
            return solution
        duals = self._best.duals
        return replace(solution, duals=np.r_[duals, np.zeros(len(solution.duals) - len(duals))])

    def _free_of_plans(self) -> Program:
        """Return a copy of the program in which the pools take any power within their limits."""
        program = self._program.copy()
        self.links.engage(False, program)
        program.retire(self._mixes)
        program.upper[np.r_[self._weights, self.links.slack_kw.columns]] = 0
        return program

    def _seek(self, solution: Solution, good_enough: float) -> None:
        """Raise the bound, and unless it is `good_enough`, find plans that improve the solution."""
        assert solution.point is not None
        pools, weights = self.pools, solution.point[self._weights]
        prices, noise = self.links.prices(solution.duals), 1e-9 * (1 + abs(solution.bound))
        costs = weights * (self._figures @ prices)
        now = np.bincount(self._owner, costs, pools.blocks).astype(float)
        own = _Priced(prices, solution.bound - float(now.sum()), now)
        precision = max(solution.bound - (self._best.bound if self._best else -np.inf), noise) / 5
        for share in (0.0,) if self._descent else (_SMOOTHING, 0.0):
            best = self._best or own
            mean = prices + share * (best.prices - prices)
            cheapest, least = self.responses.cheapest(mean, precision)
            tried = _Priced(mean, own.rest + share * (best.rest - own.rest), least)
            self._best = tried if best is own or tried.bound > best.bound else best
            if self._best.bound >= good_enough:
                return
            if self._descent:
                continue
            if solution.bound - tried.bound < _MISLEADING * share * (solution.bound - best.bound):
                continue  # what is left of the gap comes from the earlier prices
            gain_kwh = self.mixed(solution.point).gain_kwh
            regret = max(float(weights @ (self._figures @ mean) - least.sum()), noise)
            moved_kw = max(np.abs(pools.batteries.power_kw(gain_kwh)).sum(), 1e-3)
            near = self.responses.near(mean, gain_kwh, _PULL * regret / moved_kw)
            for schedule in (cheapest, near):
                gains = (now - self.links.figures(schedule) @ prices)[: pools.mixed_blocks]
                if (better := np.flatnonzero(gains > noise / pools.blocks)).size:
                    self._waiting.append((schedule, better))
            if self._waiting:
                return
            precision = noise
        if self._descent:
            mix, offers = self.mixed(solution.point), self.responses.offers(prices)
            self._waiting = [(self._descent.improved(mix, offers), np.arange(pools.blocks))]

    def extend(self) -> int:
        waiting, changes = self._waiting, int(self._has_changed)
        self._waiting, self._has_changed = [], False
        if waiting and self._descent:
            self._program.upper[self._weights] = 0
        for schedule, blocks in waiting:
            self._add(schedule, blocks)
        return changes + len(waiting)

    def _add(self, schedule: Schedule, blocks: Ints) -> None:
        """Add these blocks' plans to the program."""
        pools, figures, count = self.pools, self.links.figures(schedule)[blocks], len(blocks)
        own = figures.tocoo()
        rows = np.r_[self.links.rows[own.col], self._mixes[blocks]]
        entries = np.r_[-own.data, np.ones(count)], (rows, np.r_[own.row, :count])
        added = self._program.add_entries(sparse.coo_array(entries, (self._program.height, count)))
        values = np.r_[schedule.gain_kwh, schedule.start_kwh]
        place = np.flatnonzero(values)
        owner = np.r_[pools.slot_block, pools.block][place]
        plans = sparse.csr_array((values[place], (owner, place)), (pools.blocks, len(values)))
        self._plans = sparse.vstack([self._plans, plans[blocks]], format="csr")
        self._figures = sparse.vstack([self._figures, figures], format="csr")
        self._weights, self._owner = np.r_[self._weights, added], np.r_[self._owner, blocks]

    def mixed(self, point: Floats) -> Schedule:
        """Return the batteries' plans at a point. Mixing their energies keeps their limits."""
        pools, batteries, slots = self.pools, self.pools.batteries, self.pools.batteries.slots
        weights = point[self._weights[self._weights < len(point)]]
        used = np.flatnonzero(weights > 1e-12)
        weights = weights[used] / np.bincount(self._owner[used], weights[used])[self._owner[used]]
        gain_kwh, start_kwh = np.split(weights @ self._plans[used], [len(pools.cell)])
        own = np.flatnonzero(pools.is_sample[batteries.battery])
        in_kw, out_kw = self._vehicles.both_ways(point)[:, pools.cells[pools.cell[own]]]
        gain_kwh[own] = in_kw * slots.gain_kwh_per_kw[own] - out_kw * slots.drop_kwh_per_kw[own]
        first = pools.sessions[pools.pool[batteries.chains.edges[:-1][pools.is_sample]]]
        start_kwh[pools.is_sample] = point[self._vehicles.start.columns[first]]
        return Schedule(gain_kwh, start_kwh)

    def fix(self, schedule: Schedule) -> None:
        """Put one schedule in place of the mix, for good."""
        self._program.lower[self._weights] = self._program.upper[self._weights] = 0
        self._program.retire(self._mixes)
        self.links.fix(schedule)

    def relaxed(self) -> Program:
        """Return a program in which cuts stand for the plans, so that its bounds hold for all.

        At any prices, the figures of all plans cost at least what the cheapest do (Benders, 1962).
        """
        self.forget()
        if not self._is_engaged:
            return self._program.copy()
        program, links = self._free_of_plans(), self.links
        net = links.is_tied * (1.0 * (links.kind == CHARGE) - (links.kind == DISCHARGE))
        cuts = [(priced.prices, priced.least) for priced in self._earlier]
        cuts += [(prices, self.responses.cheapest(prices)[1]) for prices in (net, -net)]
        # Blocks that share a variable share a cut.
        _, part = sparse.csgraph.connected_components(links.touches @ links.touches.T)
        members = sparse.csr_array((np.ones(len(part)), (part, np.arange(len(part)))))
        touched = (members @ links.touches).toarray() > 0
        table = np.broadcast_to(links.variables, touched.shape)
        for prices, least in cuts:
            # Where the prices are penalties, the rounding in `least` exceeds a solver's tolerance.
            size = np.abs(touched * prices).max(axis=1).clip(1)
            lower = members @ least / size - _ROUNDING_KW
            program.add_rows(table, touched * prices / size[:, None], lower, np.inf)
        return program
