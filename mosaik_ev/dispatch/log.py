"""What the dispatcher did and why, for the results to tell."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.dispatch.plan import BindingLimit, Plan, SolverReport
from mosaik_ev.scenario.model import Scenario

SUPPORT_KINDS = ("generators", "storage", "renewables", "delay", "discharge")
_MOST_GIVEN_UP = 20  # later plans repeat one another in other words


@dataclass(frozen=True)
class Refusal:
    """A given schedule asked what a device could not do."""

    step: int
    device: str
    asked_kw: float
    possible_kw: float
    reason: str


@dataclass(eq=False)
class Log:
    """Steps count from the start of the run."""

    correction_rounds: Ints  # per step
    support_kw: dict[str, Floats]  # per kind and step, in islands
    delayed_kwh: Floats  # steps by fleets, in islands
    discharged_kwh: Floats
    island_payments: Floats  # per step
    dimmed_hours: Floats  # per stay
    deferred_kwh: Floats
    solves: list[SolverReport] = field(default_factory=list)
    marginal_price: Floats | None = None  # steps by buses, NaN where unknown
    binding: list[BindingLimit] = field(default_factory=list)
    given_up: list[str] = field(default_factory=list)
    insurance_cost: float | None = None
    fallbacks: list[tuple[int, str]] = field(default_factory=list)
    refused: list[Refusal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, scenario: Scenario) -> "Log":
        steps, stays = scenario.clock.steps, len(scenario.fleet.stays)
        return cls(
            correction_rounds=np.zeros(steps, dtype=np.int64),
            support_kw={kind: np.zeros(steps) for kind in SUPPORT_KINDS},
            delayed_kwh=np.zeros((steps, len(scenario.fleets))),
            discharged_kwh=np.zeros((steps, len(scenario.fleets))),
            island_payments=np.zeros(steps),
            dimmed_hours=np.zeros(stays),
            deferred_kwh=np.zeros(stays),
        )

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
        """`planned_at` is the time of a plan that is not the run's first."""
        for sentence in sentences:
            if planned_at is None:
                self.given_up.append(sentence)
            elif len(self.given_up) < _MOST_GIVEN_UP and not any(
                known.endswith(sentence) for known in self.given_up
            ):
                self.given_up.append(f"As planned at {planned_at}: {sentence}")

    def to_json(self) -> dict[str, Any]:
        """Plain lists, numbers and text, to pass between processes."""
        data: dict[str, Any] = _plain(asdict(self))
        return data

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Log":
        def floats(values: Any) -> Floats:
            return np.array(values, dtype=float)

        prices = data["marginal_price"]
        return cls(
            correction_rounds=np.array(data["correction_rounds"], dtype=np.int64),
            support_kw={kind: floats(power) for kind, power in data["support_kw"].items()},
            delayed_kwh=floats(data["delayed_kwh"]),
            discharged_kwh=floats(data["discharged_kwh"]),
            island_payments=floats(data["island_payments"]),
            dimmed_hours=floats(data["dimmed_hours"]),
            deferred_kwh=floats(data["deferred_kwh"]),
            solves=[SolverReport(**report) for report in data["solves"]],
            marginal_price=None if prices is None else floats(prices),
            binding=[BindingLimit(**limit) for limit in data["binding"]],
            given_up=list(data["given_up"]),
            insurance_cost=data["insurance_cost"],
            fallbacks=[(step, sentence) for step, sentence in data["fallbacks"]],
            refused=[Refusal(**refusal) for refusal in data["refused"]],
            notes=list(data["notes"]),
        )


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.array(None), value).tolist()
    return value.item() if isinstance(value, np.generic) else value
