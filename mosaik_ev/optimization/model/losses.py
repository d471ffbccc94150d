"""The network's losses in the program.

Losses are convex in the bus powers, so a plan that pays for them lies on the highest of their cuts.
Where it would gain from losses that do not exist (a negative price, a binding export limit, an
island with a surplus), the balance is *pinned*: its losses must equal their latest linearisation.
"""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.optimization.model.ac import Observed
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.cuts import Cuts
from mosaik_ev.optimization.solvers.program import Program

_NOISE = 1e-9  # of the power that could flow
_WORTH_A_ROW = 0.02  # of the largest error
_SETTLING_REACH = 5  # how far each power may move, per kW of error
_FREE_MOVES = 3  # after these, a pinned step that does not converge gets a trust region


class Losses:
    def __init__(self, blocks: Blocks, program: Program, buses: Ints, columns: Ints) -> None:
        self._blocks, self._program = blocks, program
        self._buses, self._columns = buses, columns
        zoning, self._height = blocks.model.zoning, blocks.balance.losses.columns
        self._step = zoning.balance_step
        self.lossy = (blocks.balance.losses.upper > 0) & ~blocks.ac.unsolvable[self._step]
        program.lower[self._height[~self.lossy]] = program.upper[self._height[~self.lossy]] = 0
        self._noise_kw = _NOISE * blocks.balance.size_kw + 1e-7
        self._bounds = program.lower[columns], program.upper[columns]
        self.cuts = Cuts(program, columns)
        self.pinned = np.zeros(len(self._step), dtype=bool)
        self._settling = np.zeros(len(self._step), dtype=bool)  # pinned only to converge
        self.was_not_convex = False
        self._last_power = np.zeros(columns.shape)
        self._radius_kw = np.full(len(columns), np.inf)
        self.reset()
        self._add(blocks.ac.first, self.lossy)

    def reset(self) -> None:
        """Unpin every balance, since another objective may pay for losses again."""
        self.cuts.restore(self.cuts.kept)
        self.pinned[:] = False
        self._moves = np.zeros(len(self._step), dtype=np.int64)
        self._last_error_kw = np.full(len(self._step), np.inf)
        self.drop_trust_regions()

    def drop_trust_regions(self) -> bool:
        had_regions = bool(np.isfinite(self._radius_kw).any())
        self._radius_kw[:] = np.inf
        self.cuts.restore(self._settling[self.cuts.subject])
        self.pinned &= ~self._settling
        self._settling[:] = False
        self._set_trust_regions(self._last_power)
        return had_regions

    def tighten(self, observed: Observed, power: Floats, planned_kw: Floats, gains: Bools) -> int:
        """Add cuts where the losses are wrong, and return how many.

        `gains` marks the balances in which overstated losses would improve the plan.
        """
        cuts, true_kw = self.cuts, observed.losses_kw
        assessed = self.lossy & observed.solved[self._step]
        exact = assessed & ~observed.backed_off[self._step]
        error_kw = planned_kw - true_kw
        values = cuts.values(power)
        subject = cuts.subject

        excess_kw = values - true_kw[subject]
        invalid = cuts.kept & exact[subject] & (excess_kw > 100 * self._noise_kw[subject])
        self.was_not_convex |= bool((invalid & ~self.pinned[subject]).any())
        highest_kw = self._highest_kw(power)
        cuts.drop(invalid)

        inflated = planned_kw > np.maximum(highest_kw, true_kw) + self._noise_kw
        newly = exact & gains & inflated & ~self.pinned
        is_inexact = self.pinned & assessed & (np.abs(error_kw) > self._noise_kw)
        self.pinned |= newly
        self._shrink_trust_regions(is_inexact, np.abs(error_kw), power)
        renewed = np.isin(np.arange(len(true_kw)), subject[invalid])
        wanted = assessed & ((error_kw < -self._noise_kw) | ~exact | newly | is_inexact | renewed)
        self._add(observed, wanted)
        return int(wanted.sum())

    @property
    def is_convex(self) -> bool:
        return not (self.was_not_convex or (self.pinned & ~self._settling).any())

    def settle(self, observed: Observed, power: Floats, off_kw: Floats) -> bool:
        """Remove the remaining error of some balances by Newton steps in a small trust region.

        Cuts alone do not converge where the objective hardly depends on the losses.
        """
        which = self.lossy & (off_kw > 0) & (observed.solved & ~observed.backed_off)[self._step]
        self._settling |= which & ~self.pinned
        self.pinned |= which
        np.minimum.at(self._radius_kw, self._step[which], _SETTLING_REACH * off_kw[which])
        self._set_trust_regions(power)
        self._add(observed, which)
        return bool(which.any())

    def deepen(self, observed: Observed, power: Floats) -> None:
        """Add cuts in the balances whose losses are underestimated most at this point."""
        exact = self.lossy & (observed.solved & ~observed.backed_off)[self._step]
        error_kw = np.where(exact, observed.losses_kw - self._highest_kw(power), 0)
        self._add(observed, error_kw > np.maximum(self._noise_kw, _WORTH_A_ROW * error_kw.max()))

    def _highest_kw(self, power: Floats) -> Floats:
        cuts, highest_kw = self.cuts, np.full(len(self._step), -np.inf)
        kept = cuts.kept
        np.maximum.at(highest_kw, cuts.subject[kept], cuts.values(power)[kept])
        return highest_kw

    def add_everywhere(self, observed: Observed) -> None:
        self._add(observed, self.lossy & observed.solved[self._step])

    def pin_again(self, observed: Observed) -> None:
        self._add(observed, self.pinned & observed.solved[self._step])

    def _add(self, observed: Observed, which: Bools) -> None:
        blocks, buses, cuts = self._blocks, self._buses, self.cuts
        balance = np.flatnonzero(which)
        step = self._step[balance]
        slopes = blocks.ac.exchange_gradients(observed, balance, buses)
        zoning = blocks.model.zoning
        slopes[:, : len(buses)] -= zoning.zone[step][:, buses] == zoning.balance_zone[balance, None]
        at = observed.power[:, np.r_[buses, buses + blocks.ac.buses]]
        cuts.suspend((which & self.pinned)[cuts.subject])
        value = observed.losses_kw[balance]
        added = cuts.add(step, balance, self._height[balance], value, slopes, at)
        cuts.make_exact(added[self.pinned[balance]])

    def _shrink_trust_regions(self, is_inexact: Bools, error_kw: Floats, power: Floats) -> None:
        self._moves += is_inexact
        oscillates = is_inexact & (self._moves > _FREE_MOVES) & (error_kw > self._last_error_kw / 2)
        step = self._step[oscillates]
        self._radius_kw[step] = np.abs(power - self._last_power)[step].max(axis=1, initial=0) / 2
        self._last_error_kw, self._last_power = error_kw, power
        self._set_trust_regions(power)

    def _set_trust_regions(self, centre: Floats) -> None:
        used, (lower, upper) = self._columns >= 0, self._bounds
        radius_kw = self._radius_kw[:, None]
        self._program.lower[self._columns[used]] = np.clip(centre - radius_kw, lower, upper)[used]
        self._program.upper[self._columns[used]] = np.clip(centre + radius_kw, lower, upper)[used]
