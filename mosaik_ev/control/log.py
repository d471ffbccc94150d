"""A record of what the dispatcher did and why, which the results report."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.plan import BindingLimit, Plan, SolverReport
from mosaik_ev.scenario.model import Scenario

_MOST_GIVEN_UP = 20  # later plans repeat one another in other words


@dataclass(frozen=True)
class Refusal:
    """A setpoint of a given schedule that its device could not deliver."""

    step: int
    device: str
    asked_kw: float
    possible_kw: float
    reason: str


@dataclass(eq=False)
class Log:
    """Steps count from the start of the run."""

    correction_rounds: Ints  # per step
    solves: list[SolverReport] = field(default_factory=list)
    generator_solves: int = 0  # how many of them planned nothing but the generators
    # Why the plans' gaps say nothing about the whole run, if that is so.
    piecewise: Literal["windowed", "replanned"] | None = None
    marginal_price: Floats | None = None  # steps by buses, NaN where unknown
    binding: list[BindingLimit] = field(default_factory=list)
    given_up: list[str] = field(default_factory=list)
    insurance_cost: float | None = None
    fallbacks: list[tuple[int, str]] = field(default_factory=list)
    refused: list[Refusal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # How prorated sessions fail after the end. It is None if that was not checked.
    after_end: dict[str, str] | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> "Log":
        return cls(np.zeros(scenario.clock.steps, dtype=np.int64))

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def explain(self, plan: Plan, until: int) -> None:
        """Keep a plan's duals for the steps in which it is followed, in place of earlier ones."""
        first = plan.first_step
        if self.marginal_price is not None:
            self.marginal_price[first:until] = np.nan
        if plan.marginal_price is not None:
            if self.marginal_price is None:
                shape = len(self.correction_rounds), plan.marginal_price.shape[1]
                self.marginal_price = np.full(shape, np.nan)
            self.marginal_price[first:until] = plan.marginal_price[: until - first]
        while self.binding and self.binding[-1].step >= first:
            self.binding.pop()
        self.binding += [
            BindingLimit(first + limit.step, limit.kind, limit.element, limit.value_per_unit)
            for limit in sorted(plan.binding, key=lambda limit: limit.step)
            if first + limit.step < until
        ]

    def give_up(self, sentences: tuple[str, ...], planned_at: str | None = None) -> None:
        """Record what a plan could not meet. `planned_at` is its time, unless it is the first."""
        for sentence in sentences:
            if planned_at is None:
                self.given_up.append(sentence)
            elif len(self.given_up) < _MOST_GIVEN_UP and not any(
                known.endswith(sentence) for known in self.given_up
            ):
                self.given_up.append(f"As planned at {planned_at}: {sentence}")
