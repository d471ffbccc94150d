"""The [dispatch] table."""

from typing import Any, Literal

from pydantic import (
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
)

from mosaik_ev.io.schema import Name, Table

Objective = Literal[
    "cost",
    "bill",
    "emissions",
    "peak",
    "peak_load",
    "range",
    "load_variance",
    "exchange_variance",
    "losses",
]
Weights = dict[Objective, PositiveFloat]

FIGURES: dict[Objective, str] = {
    "cost": "cost_total",
    "bill": "owners_bill",
    "emissions": "emissions_kg",
    "peak": "peak_import_kw",
    "peak_load": "peak_load_kw",
    "range": "load_range_kw",
    "load_variance": "load_variance_kw2",
    "exchange_variance": "exchange_variance_kw2",
    "losses": "losses_kwh",
}
"""The figure in summary.json that each objective minimises."""


class DispatchSettings(Table):
    """How the devices are controlled. [Strategies](strategies.md) says which reads what."""

    strategy: Name = Field(
        "optimal",
        description="The name of a strategy, or your own as `file.py:Class`. A scenario that "
        "names a file runs its code, so use only scenarios that you trust.",
    )
    objective: Objective | Weights | list[Objective | Weights] = Field(
        "cost",
        description="What the optimiser minimises: one name, a table of weights, or a list of "
        "these in order of priority.",
    )
    caps: dict[Objective, float] = Field(
        {},
        description="Upper limits on objectives, each in its own unit, as in `{ emissions = 500 "
        "}`.",
    )
    min_satisfaction: float = Field(
        0.0,
        ge=0,
        le=1,
        description="The lowest drivers' satisfaction allowed in any step. It is 1 when the fleet "
        "charges as if uncontrolled.",
    )
    reserve_share: float = Field(
        0.0, ge=0, description="The required spinning reserve, as a share of the load."
    )
    reserve_basis: Literal["load", "net_load"] = Field(
        "load",
        description="The load that `reserve_share` refers to. `load` is loads plus vehicles, and "
        "`net_load` subtracts the available renewable power.",
    )
    reserve_from: frozenset[Literal["storage", "vehicles"]] = Field(
        frozenset(),
        description="The devices that may provide reserve, besides running generators and the "
        "grid connection.",
    )
    reserve_hours: float = Field(
        1.0, gt=0, description="How long a battery must be able to deliver its reserve."
    )
    ride_through_hours: float = Field(
        0.0,
        ge=0,
        description="The optimiser always holds enough energy to supply the critical load for "
        "this long in an island.",
    )
    path: Literal["auto", "general", "decomposition"] = Field(
        "auto",
        description="The solution method. `general` solves one model of everything. "
        "`decomposition` plans battery by battery wherever it can. `auto` does the "
        "same, except for small problems.",
    )
    gap: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="The relative optimality gap at which the solver stops. The default is 0.01% "
        "of the cost, or 0.5% of the saving over `uncontrolled` if that is less. Small problems "
        "are solved exactly. Large fleets and costs near zero have [wider gaps](solvers.md#gaps).",
    )
    time_limit_seconds: float = Field(
        300.0,
        gt=0,
        description="The time allowed for one plan. The best plan found by then is used, or a "
        "rule's plan if that is better. A plan that ends at this limit depends on the computer's "
        "speed.",
    )
    off_peak_hour: float = Field(
        22.0,
        ge=0,
        lt=24,
        description="The local hour at which the off-peak period of the strategy `off_peak` "
        "begins.",
    )
    off_peak_hours: float = Field(8.0, gt=0, le=24, description="The length of that period.")
    off_peak_spread_hours: float = Field(
        1.0, ge=0, le=24, description="Each session starts after a random delay of up to this long."
    )
    window_hours: float | None = Field(
        None,
        gt=0,
        description="How far one plan looks ahead. `rolling` takes 24 by default. `optimal` and "
        "`cheapest` take the whole horizon, or 96 hours if that is too large for one solve. They "
        "do not split a cycle of up to eight days.",
    )
    overlap_hours: float = Field(
        24.0,
        ge=0,
        description="How much of each window of `optimal` or `cheapest` is planned again in the "
        "next. It is at most half of the window.",
    )
    groups: Literal["station", "bus"] | PositiveInt | None = Field(
        None,
        description="Splits `rolling` into local controllers: one per `station`, one per `bus`, "
        "or one for each given number of vehicles.",
    )
    run_in: bool = Field(
        True,
        description="Whether vehicles that are parked as a short horizon begins or ends, and "
        "storage on a cyclic horizon, have the energy that the strategy would leave them with. If "
        "not, logged sessions count in proportion to their time, other vehicles begin as "
        "uncontrolled charging left them, and storage begins at `soc_initial`.",
    )
    correct: bool = Field(
        True,
        description="Whether `optimal` and `rolling` change their setpoints within a step when "
        "the grid reports a violation.",
    )

    @field_validator("*", mode="before")
    @classmethod
    def _is_no_flag(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and info.field_name not in ("correct", "run_in"):
            raise ValueError("this is not a key for true or false")
        return value

    @field_validator("objective")
    @classmethod
    def _names_something(cls, objective: Any) -> Any:
        if not objective or (isinstance(objective, list) and not all(objective)):
            raise ValueError('name at least one objective, such as "cost"')
        return objective

    @property
    def stages(self) -> list[Weights]:
        """The objective as weighted sums, in the order in which they are minimised."""
        ranked = self.objective if isinstance(self.objective, list) else [self.objective]
        return [dict(stage) if isinstance(stage, dict) else {stage: 1.0} for stage in ranked]
