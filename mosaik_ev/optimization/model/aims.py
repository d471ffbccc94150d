"""The optimality gap that each search of the general path must reach."""

from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.linear import Linear
from mosaik_ev.optimization import accuracy
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.modes import ChargerModes
from mosaik_ev.optimization.model.units import commands
from mosaik_ev.optimization.solvers.refinement import Found, Gap, Refinement

TOLERANCE_FOR_CURVES = 2e-6  # cuts cannot locate a smooth optimum more precisely
_FEW_INTEGERS = 100
_SHARE_BEFORE_OTHERS = 0.9  # of the gap; the rest is left for the objectives that follow


class Aims:
    def __init__(self, blocks: Blocks, refinement: Refinement, modes: ChargerModes) -> None:
        self._blocks, self._refinement, self._modes = blocks, refinement, modes
        self._problem = problem = blocks.model.problem
        self._exact = accuracy.is_small(problem) and problem.dispatch.gap is None

    def for_need(self, found: Found) -> Gap:
        share = self._problem.dispatch.gap or (accuracy.EXACT if self._is_exact() else 1e-3)
        aim = max(share * abs(found.value), 1e-4)
        return Gap(aim, max(aim, 1e-2 * abs(found.value), 1e-2), share_of_time=0.75)

    def for_objective(self, total: Linear, scale: float, found: Found, last: bool) -> Gap:
        value = total.at(found.point)
        uncontrolled, revenue = self._uncontrolled(value, scale, found), self._revenue(total, found)
        allowed = accuracy.allowed_gap(self._problem, value, uncontrolled, revenue)
        allowed *= 1 if last else _SHARE_BEFORE_OTHERS
        enough = max(allowed, 10 * accuracy.EXACT * max(abs(value), scale))
        aim = enough
        if self._is_exact():
            lossless = self._problem.network.is_single_bus
            aim = accuracy.EXACT * max(abs(value), scale) if lossless else allowed / 50
            if self.has_curves(total) and self._integer_count():
                aim = max(aim, TOLERANCE_FOR_CURVES * max(abs(value), scale))
        return Gap(
            aim / scale,
            max(3 * aim if self._is_exact() else aim, enough) / scale,
            share_of_time=0.9 if last else 0.75,
        )

    def needs_strict_limits(self, measure: Linear) -> bool:
        """The drivers' total does on a network, unless integers leave a wider gap."""
        refinement = self._refinement
        if measure is not self._blocks.drivers.by_priority or self._problem.network.is_single_bus:
            return False
        has_integers = (refinement.free_integers & ~refinement.switches).any()
        is_pending = self._modes.are_pending and self._modes.count
        return not (has_integers or is_pending)

    def has_curves(self, total: Linear) -> bool:
        return bool(np.isin(total.columns, self._refinement.curves.height).any())

    def _revenue(self, total: Linear, found: Found) -> float:
        """Return what `total` receives at the meter and at the chargers, if it widens the gap.

        Only an integer search cannot close a gap that is a share of nearly nothing.
        """
        if not (self._integer_count() or self._problem.fleet.sessions.min_power_kw.any()):
            return 0.0
        balance, vehicles = self._blocks.balance, self._blocks.vehicles
        traded = balance.bought, balance.sold, vehicles.charge, vehicles.discharge
        columns = np.concatenate([power.columns for power in traded])
        paid = total.dense(len(found.point))[columns] * found.point[columns]
        return float(-paid.clip(max=0).sum())

    def _uncontrolled(self, value: float, scale: float, found: Found) -> float | None:
        """Estimate the objective under uncontrolled charging from the duals of the balances.

        This first-order estimate understates the saving. Without vehicles, the saving also includes
        that over idle storage units.
        """
        blocks, fleet, zoning = self._blocks, self._problem.fleet, self._blocks.model.zoning
        moved_kw = blocks.uncontrolled_kw - fleet.total_kw(blocks.vehicles.power_kw(found.point))
        units = self._problem.units
        if (counted := units.is_load if len(fleet.slots) else units.shifts_load).any():
            unit_kw = commands(blocks.model, blocks.units, found.point).power_kw
            moved_kw = moved_kw + (self._left_alone_kw - unit_kw) @ (units.sign * counted)
        supplied = (zoning.balance_zone > 0) | zoning.connected[zoning.balance_step]
        duals = found.duals[self._refinement.program.rows["balance"]] * supplied
        saving = float(np.bincount(zoning.balance_step, duals, fleet.steps) @ moved_kw) * scale
        return value + saving if abs(saving) > 0 else None

    @cached_property
    def _left_alone_kw(self) -> Floats:
        return self._problem.units.loads_left_alone_kw(self._problem.clock.steps)

    def _is_exact(self) -> bool:
        return self._exact and self._integer_count() <= _FEW_INTEGERS

    def _integer_count(self) -> int:
        pending = self._modes.count * self._modes.are_pending
        return int(self._refinement.free_integers.sum()) + pending
