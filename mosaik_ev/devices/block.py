"""The interface between the optimisation model and each device's block of it."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Linear, Relations, Sums, Variables
from mosaik_ev.core.shortage import Need


class Model(Protocol):
    """The Pyomo model, as a block sees it. Names of variables and constraints must be unique."""

    steps: int
    hours: float  # of one step
    zone: Ints  # steps by buses: 0 on the main grid, 1 and up in islands
    live: Bools  # steps by buses: whether the bus is energised
    cycles_units: bool  # units end with the energy that they begin with, which the plan chooses
    reserve_from: Collection[str]
    reserve_hours: float
    reserve_kw: Sums  # per step, the spinning reserve that is held
    terms: dict[str, Linear]  # by objective, such as "cost"
    shortfalls: dict[Need, Linear]  # slack variables, which are minimised in the order of `Need`
    tie_break: Linear  # in kW; of equally good plans, the one with the least of this is taken

    def wants(self, objective: str) -> bool:
        """Whether an objective is minimised or capped."""

    def variables(
        self, name: str, lower: ArrayLike, upper: ArrayLike, binary: bool = False
    ) -> Variables:
        """Add a variable for each pair of bounds."""

    def require(self, name: str, relations: Iterable[Any]) -> None:
        """Add linear constraints, from Pyomo's expressions."""

    def require_rows(self, name: str, *relations: Relations) -> None:
        """Add linear constraints, from arithmetic on whole rows of variables."""

    def may_lack(self, need: Need, service: str, lacking_kw: Variables, weight: float) -> None:
        """Add slack variables for an unmet service, ranked with `need` and scaled by `weight`."""

    def exclude(
        self, first: Variables, second: Variables, harmful: Callable[[Floats], Bools]
    ) -> None:
        """Add complementarity: only one of each pair may be positive, where `harmful` is true."""

    def polynomial(
        self,
        name: str,
        argument: Variables,
        square: ArrayLike,
        cube: ArrayLike = 0.0,
        switch: Variables | None = None,
    ) -> Linear:
        """Return the sum of `square x^2 + cube x^3` over the arguments."""

    def exponential(
        self, name: str, argument: Variables, factor: float, rate: float, switch: Variables
    ) -> Linear:
        """Return the sum of `factor x exp(rate x)` over the arguments whose switch is on."""


@dataclass(frozen=True, eq=False)
class Block:
    """One unit in the model. The model connects its variables, one per step, to its bus.

    `backup` takes the first step of some outages and how many steps of each have passed, and
    returns the kW that the unit could then give. It is called only for ride-through, whose last
    outage begins at `Model.steps`.
    """

    consumed_kw: Variables | None = None
    supplied_kw: Variables | None = None
    on: Variables | None = None  # of a unit that is switched on and off
    backup: Callable[[Ints, Ints], Sequence[Any]] | None = None
    initial_soc: Linear | None = None  # of a unit that stores energy

    @property
    def powers(self) -> list[tuple[Variables, int]]:
        """The powers that it has, each with its sign as consumption."""
        both = (self.consumed_kw, 1), (self.supplied_kw, -1)
        return [(power, sign) for power, sign in both if power is not None]


def energy_variables(
    model: Model, name: str, start_kwh: float, least_kwh: float, most_kwh: float
) -> Variables:
    """Add the energy that a unit holds at the start, and then after each step.

    Where units cycle, the start is as near to `start_kwh` as the best plan allows.
    """
    is_given = (np.arange(model.steps + 1) == 0) & (not model.cycles_units)
    lower, upper = (np.where(is_given, start_kwh, kwh) for kwh in (least_kwh, most_kwh))
    energy = model.variables(f"{name}_kwh", lower, upper)
    if model.cycles_units:
        apart = model.variables(f"{name}_apart_kwh", 0, most_kwh - least_kwh)
        near = (sign * (energy[0] - start_kwh) <= apart[0] for sign in (1, -1))
        model.require(f"{name}_cycle", [energy[-1] == energy[0], *near])
        model.tie_break += apart.times(1 / model.hours)
    return energy


def initial_soc(energy: Variables, capacity_kwh: Floats | float) -> Linear | None:
    return energy.take(np.arange(1)).times(1 / float(capacity_kwh)) if capacity_kwh else None


def whole_steps(hours: Floats | float, step_hours: float) -> int:
    """Return how many steps it takes for `hours` to pass."""
    return max(math.ceil(max(float(hours), 0) / step_hours - 1e-9), 0)
