"""Checks each point of the program by AC power flow, and adds cuts where the two disagree.

Every limit may be violated by its *allowance*, which is 0 unless no plan can keep the limit.

A point is accepted once it keeps the limits to a tenth of the verdict's tolerance. If its voltage
collapses, the cut is taken on the way back to a point that has a power flow.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Linear
from mosaik_ev.grid.limits import EXCHANGE_TOLERANCE_KW, RELATIVE_TOLERANCE, VOLTAGE
from mosaik_ev.optimization.model.ac import Observed
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.cuts import Cuts
from mosaik_ev.optimization.model.forming_ratings import FormingRatings
from mosaik_ev.optimization.model.inverters import Circles
from mosaik_ev.optimization.model.losses import Losses
from mosaik_ev.optimization.model.units import switches
from mosaik_ev.optimization.solvers.conic import Hessian
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.solvers.refinement import Found

_SHARE_OF_TOLERANCE = 0.1  # of the verdict's
_EXCHANGE_TOLERANCE = _SHARE_OF_TOLERANCE * RELATIVE_TOLERANCE  # of the limit
_BALANCE_TOLERANCE = 1e-6  # of the power that could flow
_RESERVE_TOLERANCE_KW = 5e-3
_WORST_PER_STEP = 4
_EASED_PER_STEP = 40
_ROUNDS_OF_DROPPING = 20
_MOST_HESSIAN_ENTRIES = 1_000_000
_NEAR = 50  # tolerances; a Newton step does not reach a limit that is further off
_RECENTRINGS = 3
_MOST_ROUNDING = 5  # tolerances; each stage can add one


class AcCheck:
    def __init__(self, blocks: Blocks, program: Program) -> None:
        self._blocks, self._program, self.ac = blocks, program, blocks.ac
        balance = blocks.balance
        self._all_columns = np.hstack([balance.p_columns, balance.q_columns])
        self._buses = np.flatnonzero(
            ((balance.p_columns >= 0) | (balance.q_columns >= 0)).any(axis=0)
        )
        self._controlled = np.r_[self._buses, self._buses + self.ac.buses]
        columns = self._all_columns[:, self._controlled]
        self.losses = Losses(blocks, program, self._buses, columns)
        self.cuts = Cuts(program, columns)
        self._circles = blocks.reactive and Circles(blocks.reactive, program, balance.q_columns)
        self._ratings = FormingRatings(blocks, program, self._buses, columns)
        self._tolerance = _SHARE_OF_TOLERANCE * self.ac.limits.tolerance
        self._percent = np.where(self.ac.limits.on(VOLTAGE), 100.0, 1.0)  # per unit of a limit
        self._allowance = np.zeros(self.ac.idle.excess.shape)
        self._slack = np.full(self._allowance.shape, -1)  # its column, once a limit has a cut
        self._beyond = np.r_[balance.over.columns, balance.under.columns]
        limit_kw = np.nan_to_num(np.abs(np.r_[balance.most_kw, balance.least_kw]), posinf=0)
        size_kw = np.tile(balance.size_kw, 2)
        self._exchange_size_kw = np.maximum(np.where(limit_kw > 0, limit_kw, size_kw), 1e-3)
        self._exchange_tolerance_kw = np.where(
            limit_kw > 0, _EXCHANGE_TOLERANCE * limit_kw, _BALANCE_TOLERANCE * size_kw.clip(max=1e3)
        ).clip(1e-4)
        self._reserve = program.matrix()[program.rows["reserve"]]
        self._easing = self._is_evened = False
        self._incumbent: Floats | None = None
        self._rounds = self._recentrings = 0
        self.was_not_convex = False

    def begin_stage(self, incumbent: Floats | None, easing: bool = False) -> None:
        """Begin a search. `incumbent` is known to be feasible; `easing` minimises `violation`."""
        self._incumbent, self._easing = incumbent, easing
        self._rounds = self._recentrings = 0
        self.losses.reset()

    def linearise_at(self, point: Floats, step: Ints, limit: Ints) -> None:
        """Add cuts for the losses and for these limits, at a guess of the optimum."""
        self.observe(point)
        observed = self._observed
        self.losses.add_everywhere(observed)
        measured = np.isfinite(observed.excess[step, limit])
        self._add(observed, step[measured], limit[measured])

    def allow_idle_violations(self) -> None:
        """Allow each limit to be violated as far as it is when every device is idle."""
        idle, zoning, balance = self.ac.idle, self._blocks.model.zoning, self._blocks.balance
        demand_kw = self._blocks.model.problem.demand().p_kw
        exchange_kw = (
            zoning.per_balance(demand_kw + idle.power[:, : self.ac.buses]) + idle.losses_kw
        )
        excess = np.where(idle.solved[:, None], idle.excess, np.inf)
        self._allow(excess, np.r_[exchange_kw - balance.most_kw, balance.least_kw - exchange_kw])

    def allow_any_violation(self) -> None:
        self._allow(np.full(self._slack.shape, np.inf), np.full(len(self._beyond), np.inf))

    def allow_violations_of(self, point: Floats, at_least_as_before: bool = False) -> None:
        """Allow each limit to be broken as far as it is at this point."""
        beyond_kw = self.observe(point)[0][self._beyond]
        excess = self._observed.excess
        if at_least_as_before:
            excess = np.maximum(excess, self._allowance)
            beyond_kw = np.maximum(beyond_kw, self._program.upper[self._beyond])
        self._allow(excess, beyond_kw)

    def allow_evenly(self, share: float) -> None:
        """Allow this share of the verdict's tolerance, in place of the earlier stages' rounding.

        `loosen` allows that rounding again, if an earlier result depends on it.
        """
        excess = np.where(self._is_rounding(), share * self.ac.limits.tolerance, self._allowance)
        self._allow(excess, self._program.upper[self._beyond])
        self._is_evened = True

    def allows_violations(self, but_for: Sequence[int] = ()) -> bool:
        """Whether more than the stages' rounding is allowed, in any but these slack columns."""
        rounding_kw = np.maximum(2 * self._exchange_tolerance_kw, EXCHANGE_TOLERANCE_KW / 2)
        beyond = (self._program.upper[self._beyond] > rounding_kw) & ~np.isin(self._beyond, but_for)
        return bool(beyond.any() or not self._is_rounding().all())

    def violation(self, point: Floats | None) -> Linear:
        """The sum of violations in percent, after adding the worst at `point` to the program."""
        observed = self.ac.first
        if point is not None:
            self.observe(point)
            observed = self._observed
        step, limit = _worst(observed.excess / self._tolerance, _EASED_PER_STEP)
        self._add(observed, step, limit)
        step, limit = np.nonzero(self._slack >= 0)
        branches = Linear(self._slack[step, limit], self._percent[limit])
        return branches + Linear(self._beyond, 100 / self._exchange_size_kw)

    def violation_percent(self, point: Floats) -> float:
        """The sum of all violations at `point` that are more than rounding."""
        beyond_kw = self.observe(point)[0][self._beyond]
        beyond_kw *= beyond_kw > 2 * self._exchange_tolerance_kw
        excess = self._observed.excess
        excess = np.where(excess > 2 * self._tolerance, excess, 0) * self._percent
        return float(excess.sum() + 100 * (beyond_kw / self._exchange_size_kw).sum())

    def has_unwatched_violations(self, point: Floats, violation: Linear) -> bool:
        """Whether one of the worst violations at `point` is missing from the sum."""
        self.observe(point)
        step, limit = _worst(self._observed.excess / self._tolerance, _EASED_PER_STEP)
        return not np.isin(self._slack[step, limit], violation.columns).all()

    def observe(self, point: Floats) -> tuple[Floats, bool]:
        blocks, balance = self._blocks, self._blocks.balance
        self._point = point = np.r_[point, np.zeros(self._program.width - len(point))]
        if self._circles:
            self._circles.clip(point)
        power = np.where(self._all_columns >= 0, point[self._all_columns], 0.0)
        running = switches(blocks.model, blocks.units, point) > 1e-6
        # The losses that de-energising saves are those with every generator on.
        running |= blocks.de_energising.buses(point)[:, blocks.model.problem.units.bus]
        self._observed = observed = self.ac.observe(power, running)
        self._power = power[:, self._controlled]

        settled = point.copy()
        error_kw = (observed.losses_kw - point[balance.losses.columns]) * self.losses.lossy
        settled[balance.losses.columns] += error_kw
        settled[balance.exchange.columns] += error_kw
        self._exchange_kw = exchange_kw = settled[balance.exchange.columns]
        beyond_kw = np.r_[exchange_kw - balance.most_kw, balance.least_kw - exchange_kw].clip(0)
        settled[self._beyond] = beyond_kw
        self._off_kw = beyond_kw - self._program.upper[self._beyond]
        watched = self._slack >= 0
        settled[self._slack[watched]] = observed.excess[watched].clip(0)
        for derive in blocks.model.derivations:
            derive(settled)

        rows = self._program.rows["reserve"]
        reserve_lacks_kw = (
            self._reserve @ settled[: self._reserve.shape[1]] - self._program.row_upper[rows]
        )
        return settled, bool(
            self._ratings.hold(point, observed)
            and (observed.solved & ~observed.backed_off | self.ac.unsolvable).all()
            and (observed.excess <= self._allowance + self._tolerance).all()
            and (self._off_kw <= self._exchange_tolerance_kw).all()
            and (reserve_lacks_kw <= _RESERVE_TOLERANCE_KW).all()
        )

    def is_stale(self) -> bool:
        return bool(self._stale(binding_only=True).any())

    def tighten(self) -> int:
        observed, balance = self._observed, self._blocks.balance
        self._rounds += 1
        planned_kw = self._point[balance.losses.columns]
        changes = self.losses.tighten(observed, self._power, planned_kw, self._gains_from_losses())
        changes += self._ratings.tighten() + (self._circles.tighten() if self._circles else 0)

        allowed = self._allowance
        if self._easing:
            allowed = np.where(self._slack >= 0, self._point[self._slack], allowed)
        # Half the tolerance, so that a limit gets a cut before it makes the point infeasible.
        with np.errstate(invalid="ignore"):
            broken = np.nan_to_num(2 * (observed.excess - allowed) / self._tolerance, nan=0)
        step, limit = _worst(broken, _EASED_PER_STEP if self._easing else _WORST_PER_STEP)
        self._add(observed, step, limit)
        collapses = self._cut_collapse(observed.backed_off & ~np.isin(np.arange(len(broken)), step))
        return changes + len(step) + collapses + self._renew(self._stale(binding_only=True))

    def settle(self) -> bool:
        off_kw = np.where(self._off_kw > self._exchange_tolerance_kw, self._off_kw, 0)
        return self.losses.settle(self._observed, self._power, off_kw.reshape(2, -1).max(axis=0))

    def is_steady(self) -> bool:
        return bool(self.losses.lossy.any() and not self.losses.pinned.any())

    def deepen(self) -> None:
        observed = self._observed
        self.losses.deepen(observed, self._power)
        if self._circles:
            self._circles.tighten()
        broken = 2 * (observed.excess - self._allowance.clip(max=1e9)) / self._tolerance
        self._add(observed, *_worst(broken, _WORST_PER_STEP))

    def hessian(self, duals: Floats) -> Hessian | None:
        """Approximate the Hessian of the Lagrangian, for a step of sequential QP.

        The Hessians of the losses and limits are approximated by the bus impedance matrix, and
        weighted by their duals. Returns None if the matrix would be too large.
        """
        columns = self._all_columns[:, self._controlled]
        if ((columns >= 0).sum(axis=1) ** 2).sum() > _MOST_HESSIAN_ENTRIES:
            return None
        losses, limits = self.losses.cuts, self.cuts
        on_losses = np.bincount(losses.step, losses.prices(duals).clip(0), len(columns))
        on_limits = np.bincount(limits.step, limits.prices(duals) * limits.scale, len(columns))
        entries = []
        for power_flow, steps, _ in self._observed.parts:
            r, x = (np.kron(np.eye(2), _semidefinite(z)) for z in power_flow.impedance(self._buses))
            for step in steps:
                used = np.flatnonzero(columns[step] >= 0)
                block = 2 * (on_losses[step] + on_limits[step]) * r + 2 * on_limits[step] * x
                places = np.meshgrid(columns[step, used], columns[step, used])
                entries.append([block[np.ix_(used, used)].ravel(), *(p.ravel() for p in places)])
        values, row, column = (np.concatenate(part) for part in zip(*entries, strict=True))

        older = losses.row.copy()
        self.losses.add_everywhere(self._observed)
        far = limits.values(self._power) < -_NEAR * self._tolerance[limits.subject]
        width = self._program.width
        centre = np.r_[self._point, np.zeros(width - len(self._point))]
        matrix = sparse.csr_array((values, (row, column)), (width, width))
        return Hessian(matrix, centre, np.r_[older, limits.row[far]])

    def drop_trust_regions(self) -> bool:
        return self.losses.drop_trust_regions()

    def loosen(self) -> bool:
        """Renew the cuts that exclude the incumbent, where the AC model is not convex."""
        if self.drop_trust_regions():
            return True
        if self._is_evened and self._incumbent is not None:
            self._is_evened = False
            self.allow_violations_of(self._incumbent, at_least_as_before=True)
            return True
        if self._incumbent is None or self._recentrings >= _RECENTRINGS:
            return False
        self._recentrings += 1
        self.observe(self._incumbent)
        self.losses.pin_again(self._observed)
        return bool(self._renew(self._stale(binding_only=False)) or self.losses.pinned.any())

    @property
    def is_convex(self) -> bool:
        """Whether every cut was valid, so that the program's bound holds for the AC problem."""
        network = self._blocks.model.problem.network
        if network.is_single_bus:
            return True
        cuts_hold = self.ac.limits.is_convex[self.cuts.subject].all() and self.losses.is_convex
        cuts_hold = cuts_hold and self._ratings.is_convex
        # A tie that an outage closes may form a mesh.
        closes = any(outage.closed for outage in self._blocks.model.problem.outages)
        return bool(network.is_radial and not closes and cuts_hold and not self.was_not_convex)

    def marginal_prices(self, point: Floats, duals: Floats, balance_duals: Floats) -> Floats:
        """Return the objective's rise per kW of load, with losses and limits, as steps by buses."""
        self.observe(point)
        zoning, every = self._blocks.model.zoning, np.arange(self.ac.buses)
        balances = np.arange(len(balance_duals))
        inside = zoning.zone[zoning.balance_step] == zoning.balance_zone[:, None]
        slopes = self.ac.exchange_gradients(self._observed, balances, every)[:, : len(every)]
        slopes = np.where(self.losses.lossy[:, None], slopes, inside)
        prices = np.zeros(zoning.zone.shape)
        np.add.at(prices, zoning.balance_step, balance_duals[:, None] * slopes)
        step, limit, value = self.binding(duals)
        slopes = self.ac.limit_gradients(self._observed, step, limit, every)[:, : len(every)]
        np.add.at(prices, step, value[:, None] * slopes)
        return np.where(zoning.live & ~self.ac.unsolvable[:, None], prices, np.nan)

    def binding(self, duals: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the step, number and shadow price of each binding limit."""
        worth = np.zeros(self._slack.shape)
        np.add.at(worth, (self.cuts.step, self.cuts.subject), self.cuts.prices(duals))
        step, limit = np.nonzero(worth > 0)
        return step, limit, worth[step, limit]

    def cut_rounding(self, found: Found, negligible: float) -> bool:
        """Cut a point off if passing the limits gains it more than this. Returns whether it did."""
        self.observe(found.point)
        step, limit, worth = self.binding(found.duals)
        passed = self._observed.excess[step, limit] - self._allowance[step, limit]
        if gains := bool(negligible < worth @ passed < np.inf):
            self._add(self._observed, step, limit)
        return gains

    def _is_rounding(self) -> Bools:
        return self._allowance <= _MOST_ROUNDING * self._tolerance

    def _allow(self, excess: Floats, beyond_kw: Floats) -> None:
        self._allowance = excess.clip(0)
        watched = self._slack >= 0
        self._program.upper[self._slack[watched]] = self._allowance[watched]
        self._program.upper[self._beyond] = beyond_kw.clip(0)

    def _add(self, observed: Observed, step: Ints, limit: Ints) -> None:
        new = self._slack[step, limit] < 0
        allowance = self._allowance[step[new], limit[new]]
        self._slack[step[new], limit[new]] = self._program.add_columns(
            np.zeros(len(allowance)), allowance
        )
        slopes = self.ac.limit_gradients(observed, step, limit, self._buses)
        at = observed.power[:, self._controlled]
        self.cuts.add(
            step, limit, self._slack[step, limit], observed.excess[step, limit], slopes, at
        )

    def _cut_collapse(self, collapsing: Bools) -> int:
        """Where the voltage collapses before any limit is reached, cut off the unsolvable side.

        At the edge, the gradient of the lowest voltage is normal to it. Powers that have no part
        in the collapse, such as the grid-forming unit's, thus stay free.
        """
        observed, step = self._observed, np.flatnonzero(collapsing & self._observed.solved)
        at = observed.power[step][:, self._controlled]
        beyond, falling = self._power[step] - at, self.ac.voltage_fall(observed, step, self._buses)
        towards = np.where((falling * beyond).sum(axis=1, keepdims=True) > 0, falling, beyond)
        towards /= np.abs(towards).max(axis=1, keepdims=True, initial=1e-12)
        columns = self._all_columns[step][:, self._controlled]
        self._program.add_rows(columns, towards, -np.inf, (towards * at).sum(axis=1))
        self.was_not_convex |= len(step) > 0
        return len(step)

    def _stale(self, binding_only: bool) -> Bools:
        """Return the cuts that lie above the AC value at the observed point."""
        cuts, observed = self.cuts, self._observed
        step, limit = cuts.step, cuts.subject
        values, tolerance = cuts.values(self._power), self._tolerance[limit]
        exact = (observed.solved & ~observed.backed_off)[step] & (cuts.height < len(self._point))
        stale = cuts.kept & exact & (values > observed.excess[step, limit] + tolerance)
        if binding_only:
            allowed = self._allowance[step, limit]
            if self._easing:
                allowed = self._point[cuts.height.clip(max=len(self._point) - 1)]
            stale &= values > allowed - tolerance / 10
        return np.asarray(stale)

    def _renew(self, stale: Bools) -> int:
        cuts, observed = self.cuts, self._observed
        step, limit = np.unique([cuts.step[stale], cuts.subject[stale]], axis=1)
        above = cuts.values(self._power) - observed.excess[cuts.step, cuts.subject]
        # Dropping cuts can cycle. Lowering them keeps their information, and so terminates.
        lowered = stale & np.isfinite(above) & (self._rounds > _ROUNDS_OF_DROPPING)
        cuts.lower_by(lowered, above)
        cuts.drop(stale & ~lowered)
        measured = np.isfinite(observed.excess[step, limit])
        self._add(observed, step[measured], limit[measured])
        self.was_not_convex |= bool(stale.any())
        return len(step)

    def _gains_from_losses(self) -> Bools:
        model, balance = self._blocks.model, self._blocks.balance
        prices, step = model.problem.prices, model.zoning.balance_step
        exchange_kw, main = self._exchange_kw, model.zoning.balance_zone == 0
        paid = (prices.import_price[step] < 0) | (
            (prices.export_price[step] < 0) & (exchange_kw < 0)
        )
        paid |= model.wants("exchange_variance")
        return np.asarray((main & paid) | (exchange_kw < balance.least_kw))


def _semidefinite(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * values.clip(0) @ vectors.T)


def _worst(score: Floats, count: int) -> tuple[Ints, Ints]:
    """The step and limit of each step's highest scores above 1."""
    steps = np.flatnonzero((score > 1).any(axis=1))
    limit = np.argsort(-score[steps], axis=1, kind="stable")[:, :count]
    step = np.broadcast_to(steps[:, None], limit.shape)
    chosen = score[step, limit] > 1
    return step[chosen], limit[chosen]
