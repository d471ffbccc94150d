"""Turns a rule's plan into a point of the model, so that it can be ranked like any other."""

import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.errors import SolverError
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.accuracy import OVERTIME_SECONDS
from mosaik_ev.optimization.model.build import Blocks
from mosaik_ev.optimization.model.lexicographic import NOTHING_MISSED, Lexicographic
from mosaik_ev.optimization.model.units import commands
from mosaik_ev.optimization.solvers.program import Program
from mosaik_ev.optimization.starts import Merit, Start, stored_value

_SETTLED = 1e-5  # kW or kWh; a rule closes a cyclic horizon only approximately


class AroundStart(Lexicographic):
    """Fixes the vehicles to a rule's schedule, and plans the other devices around it."""

    def __init__(
        self, blocks: Blocks, program: Program, seconds: float, start: Start, plans_units: bool
    ) -> None:
        super().__init__(blocks, program, seconds)
        self.start, vehicles = start, blocks.vehicles
        self.modes.are_pending = False  # the chargers have delivered these powers
        wraps = self.problem.fleet.sessions.wraps_from >= 0
        cyclic = np.full(len(start.vehicle_kw), wraps.any())
        self._fix(vehicles.charge.columns, start.vehicle_kw, cyclic)
        self._fix(vehicles.discharge.columns, -start.vehicle_kw[vehicles.giving], False)
        self._fix(vehicles.start.columns[wraps], start.start_kwh[wraps], True)
        units = self.problem.units
        for row in np.flatnonzero(units.shifts_load & (not plans_units)).tolist():
            block, consumed_kw = blocks.units[row], start.unit_kw[:, row] * units.sign[row]
            for power, sign in ((block.consumed_kw, 1), (block.supplied_kw, -1)):
                if power is not None:
                    self._fix(power.columns, sign * consumed_kw, False)

    def _fix(self, columns: Ints, values: Floats, nearly: Bools | bool) -> None:
        program, margin = self.program, _SETTLED * (nearly & (values > 0))
        bounds = program.lower[columns], program.upper[columns]
        program.lower[columns] = (values - margin).clip(*bounds)
        program.upper[columns] = (values + margin).clip(*bounds)

    def _keep_network_limits(self) -> None:
        self.ac_check.allow_idle_violations()
        if not (self._ease_violations() and self.found and self.found.feasible):
            raise SolverError(f"The rule {self.start.rule} breaks a limit.")


class Starts:
    """The best rule-based plan that keeps the limits. The rules are tried only on demand."""

    def __init__(self, blocks: Blocks, program: Program, starts: Iterable[Start]) -> None:
        self._blocks, self._program, self._starts = blocks, program.copy(), starts
        self._deadline = time.monotonic() + blocks.model.problem.dispatch.time_limit_seconds

    def complete_point(self) -> Floats | None:
        """Return the best rule's point in the program, if it serves everyone."""
        best = self.best
        if best is None or best.found is None or not merit(best).is_complete:
            return None
        return best.found.point[: self._program.width]

    @cached_property
    def best(self) -> AroundStart | None:
        best, deadline = None, max(self._deadline, time.monotonic() + OVERTIME_SECONDS)
        shifts = self._blocks.model.problem.units.shifts_load.any()
        for start in self._starts:
            for plans_units in (False, True) if shifts else (False,):
                seconds = max(deadline - time.monotonic(), 0) / 2
                tried = AroundStart(self._blocks, self._program.copy(), seconds, start, plans_units)
                with suppress(SolverError):
                    if tried.solve().feasible and (best is None or merit(tried).beats(merit(best))):
                        best = tried
        return best


def merit(solved: Lexicographic, most_gain: float = np.inf) -> Merit:
    assert solved.found is not None
    blocks, model, point = solved.blocks, solved.model, solved.found.point
    missed = {}
    for need in Need:
        is_missed = model.shortfalls[need].at(point) > NOTHING_MISSED
        missed[need] = tuple(measure.at(point) * is_missed for measure in solved.measures(need))
    unit_kw = commands(model, blocks.units, point).power_kw
    return Merit(
        missed,
        tuple(outcome.total.at(point) for outcome in solved.outcomes),
        stored_value(solved.problem, blocks.vehicles.power_kw(point), unit_kw),
        most_gain,
        violations=(float(not solved.found.feasible), solved.ac_check.violation_percent(point)),
        over_caps=tuple(
            max(model.terms[name].at(point) - cap, 0.0) * (name in solved.missed)
            for name, cap in solved.problem.dispatch.caps.items()
        ),
    )
