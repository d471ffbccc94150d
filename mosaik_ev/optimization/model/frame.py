"""The container that every block of the model adds to: variables, constraints, sums and terms."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import pyomo.kernel as pmo
from numpy.typing import ArrayLike
from scipy import sparse

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import NOTHING, Linear, Relations, Sums, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.model.zoning import Zoning
from mosaik_ev.optimization.problem import Problem
from mosaik_ev.optimization.solvers.curves import Curves
from mosaik_ev.optimization.solvers.pairs import Pairs
from mosaik_ev.scenario.settings import Weights


class Model:
    def __init__(self, problem: Problem, zoning: Zoning) -> None:
        self.problem, self.zoning = problem, zoning
        self.steps, self.hours = problem.clock.steps, problem.clock.step_hours
        self.zone, self.live = zoning.zone, zoning.live
        self.reserve_from: Collection[str] = problem.dispatch.reserve_from
        self.reserve_hours = problem.dispatch.reserve_hours
        self.cycles_units = problem.cycles_units
        self.pyomo = pmo.block()
        self.pyomo.variables, self.pyomo.constraints = pmo.variable_dict(), pmo.constraint_dict()
        cells = self.steps * problem.network.bus_count
        self.bus_kw, self.bus_kvar = Sums(cells), Sums(cells)  # consumed, by `cell`
        self.supply_kw = Sums(cells)  # from sources that need a grid-forming unit
        self.vehicle_kw, self.reserve_kw = Sums(self.steps), Sums(self.steps)
        self.shifted_kw = Sums(self.steps)  # consumed by the units that shift load
        self.customer_kw = Sums(self.steps)  # by those of them that belong to customers
        self.terms: dict[str, Linear] = defaultdict(lambda: NOTHING)
        self.shortfalls: dict[Need, Linear] = defaultdict(lambda: NOTHING)
        # By need and service: the part of the need's shortfall that is due to that service, in kW.
        self.lacking: dict[Need, dict[str, Linear]] = defaultdict(dict)
        self.tie_break = NOTHING  # in kW; of equally good plans, it picks the least active
        self.pairs: list[Pairs] = []
        self.derivations: list[Callable[[Floats], None]] = []  # each recomputes dependent variables
        self.first_step = int(problem.clock.start.timestamp()) // problem.clock.step_seconds
        self.keys: dict[str, tuple[Ints, Ints]] = {}  # columns, and their keys across windows
        self._curves: list[list[Any]] = []
        self._items: list[Any] = []  # the variable of each column

    def wants(self, objective: str) -> bool:
        return self.problem.wants(objective)

    def objective(self, weights: Weights) -> Linear:
        """Return the weighted sum of these terms."""
        return sum((self.terms[name] * weight for name, weight in weights.items()), NOTHING)

    def cell(self, step: Ints, bus: Ints | int) -> Ints:
        return step * self.problem.network.bus_count + bus

    def key(self, owner: Ints | int, step: Ints | None = None) -> Ints:
        """Return a key that identifies a session's or a bus's variable in every window."""
        return np.asarray(owner * 2**32 + (0 if step is None else self.first_step + step))

    def variables(
        self,
        name: str,
        lower: ArrayLike,
        upper: ArrayLike,
        binary: bool = False,
        key: Ints | None = None,
    ) -> Variables:
        """Add variables. A `key`, by default the step, lets the next window reuse their values."""
        low, high = (np.array(b, dtype=float).ravel() for b in np.broadcast_arrays(lower, upper))
        assert name not in self.pyomo.variables
        domain = pmo.IntegerSet if binary else pmo.RealSet
        bounds = zip(low.tolist(), high.tolist(), strict=True)
        items = [pmo.variable(domain, None, least, most) for least, most in bounds]
        self.pyomo.variables[name] = pmo.variable_tuple(items)
        columns = len(self._items) + np.arange(len(items))
        self._items += items
        if key is not None or len(items) - self.steps in (0, 1):
            self.keys[name] = columns, self.key(0, np.arange(len(items))) if key is None else key
        return Variables(items, columns, low, high)

    def continue_after(self, width: int) -> None:
        """Number further variables from `width`, because the program has added its own columns."""
        self._items += [None] * (width - len(self._items))

    def require(self, name: str, relations: Iterable[Any]) -> None:
        """Add constraints. Their rows are `Program.rows[name]`, in this order."""
        assert name not in self.pyomo.constraints
        self.pyomo.constraints[name] = pmo.constraint_tuple(map(pmo.constraint, relations))

    def require_rows(self, name: str, *relations: Relations) -> None:
        """Add constraints as one matrix. Their rows are `Program.rows[name]`, in this order."""
        assert name not in self.pyomo.constraints
        parts, height = [], 0
        for each in relations:
            body = each.body
            bounds = each.lower - body.constant, each.upper - body.constant
            parts.append((height + body.row, body.column, body.weight, *bounds))
            height += len(body.constant)
        if not height:
            self.require(name, ())
            return
        row, column, weight, lower, upper = map(np.concatenate, zip(*parts, strict=True))
        used, place = np.unique(column, return_inverse=True)
        order, ends = np.argsort(row, kind="stable"), np.bincount(row + 1, minlength=height + 1)
        matrix = sparse.csr_array((weight[order], place[order], ends.cumsum()), (height, len(used)))
        items = [self._items[column] for column in used.tolist()]
        self.pyomo.constraints[name] = pmo.matrix_constraint(matrix, lower, upper, x=items)

    def may_lack(self, need: Need, service: str, lacking_kw: Variables, weight: float) -> None:
        """Add a service's unmet power to the shortfall of `need`, multiplied by `weight`."""
        self.shortfalls[need] += lacking_kw.times(weight * self.hours)
        self.lacking[need][service] = self.lacking[need].get(service, NOTHING) + lacking_kw.times(1)

    def exclude(
        self, first: Variables, second: Variables, harmful: Callable[[Floats], Bools]
    ) -> None:
        """Allow only one of each pair to be positive, wherever `harmful` says that it matters."""
        self.pairs.append(Pairs(first.columns, second.columns, harmful))

    def inject(
        self,
        step: Ints,
        bus: Ints | int,
        variables: Variables,
        sign: float,
        kvar_per_kw: ArrayLike = 0.0,
    ) -> None:
        """Connect powers to buses. `sign` is 1 for consumption and -1 for supply."""
        cell = self.cell(step, bus)
        self.bus_kw.add(cell, variables, sign)
        self.bus_kvar.add(cell, variables, sign * np.asarray(kvar_per_kw, dtype=float))

    def polynomial(
        self,
        name: str,
        argument: Variables,
        square: ArrayLike,
        cube: ArrayLike = 0.0,
        switch: Variables | None = None,
    ) -> Linear:
        """The sum of `square x^2 + cube x^3` over the arguments."""
        scale = _scale(argument)
        at_scale = np.asarray(square) * scale**2, np.asarray(cube) * scale**3
        weight = np.abs(at_scale).sum(axis=0)
        shape = [part / np.where(weight > 0, weight, 1) for part in at_scale]
        return self._curve(name, argument, weight, switch, *shape, 0 * scale)

    def exponential(
        self, name: str, argument: Variables, factor: float, rate: float, switch: Variables
    ) -> Linear:
        """The sum of `factor x exp(rate x)` over the arguments whose switch is on."""
        if rate == 0:
            return switch.times(factor)
        scale = _scale(argument)
        none = 0 * scale
        return self._curve(name, argument, none + factor, switch, none, none, rate * scale)

    @property
    def curves(self) -> Curves:
        empty = [np.zeros(0, np.int64 if c.type == Ints else float) for c in fields(Curves)]
        return Curves(*(np.concatenate(parts) for parts in zip(empty, *self._curves, strict=True)))

    def _curve(
        self,
        name: str,
        argument: Variables,
        weight: Floats,
        switch: Variables | None,
        *shape: Floats,
    ) -> Linear:
        rows = np.flatnonzero(weight)
        least = np.where(shape[1][rows] > 0, -np.inf, 0)
        height = self.variables(name, least, np.inf)
        switches = np.full(len(rows), -1) if switch is None else switch.columns[rows]
        numbers = [part[rows] for part in (_scale(argument), *shape)]
        self._curves.append([height.columns, argument.columns[rows], switches, *numbers])
        return height.times(weight[rows])


def _scale(argument: Variables) -> Floats:
    size = np.maximum(np.abs(argument.lower), np.abs(argument.upper))
    return np.where(size > 1e-6, size, 1.0)
