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

    strategy: Name = Field("optimal", description="How the devices are controlled.")
    objective: Objective | Weights | list[Objective | Weights] = Field(
        "cost",
        description="What is minimised: a name, a table of weights, or a list of these in "
        "lexicographic order.",
    )
    caps: dict[Objective, float] = Field(
        {}, description="Upper limits on objectives, in the units of their figures."
    )
    min_satisfaction: float = Field(
        0.0, ge=0, le=1, description="The least drivers' satisfaction in any step."
    )
    reserve_share: float = Field(0.0, ge=0, description="Spinning reserve, as a share of load.")
    reserve_basis: Literal["load", "net_load"] = Field(
        "load", description="Loads plus vehicles, or that less the available renewable power."
    )
    reserve_from: frozenset[Literal["storage", "vehicles"]] = Field(
        frozenset(), description="What holds reserve besides running units and the connection."
    )
    reserve_hours: float = Field(1.0, gt=0, description="How long a battery's reserve must last.")
    ride_through_hours: float = Field(
        0.0, ge=0, description="Always hold enough to carry critical load this long in an island."
    )
    path: Literal["auto", "general", "decomposition"] = Field(
        "auto",
        description="`general` always solves the full model. `decomposition` is used wherever it "
        "applies, and `auto` uses it there unless the problem is small.",
    )
    gap: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="The relative gap at which to stop. By default 0.01% of the cost, or 0.5% of "
        "the saving over `uncontrolled` where that is less; small problems are solved exactly.",
    )
    time_limit_seconds: float = Field(
        300.0,
        gt=0,
        description="For one plan. The best found by then is kept, with its gap, unless a "
        "rule's plan is better.",
    )
    off_peak_hour: float = Field(
        22.0, ge=0, lt=24, description="When `off_peak` starts each day, by the local clock."
    )
    off_peak_hours: float = Field(8.0, gt=0, le=24, description="How long its period lasts.")
    off_peak_spread_hours: float = Field(
        1.0, ge=0, le=24, description="Each session starts later by a seeded share of this."
    )
    window_hours: float | None = Field(
        None,
        gt=0,
        description="How far one plan looks ahead. `rolling` takes 24 by default. `optimal` and "
        "`cheapest` take the whole horizon, or 96 hours if that is too large for one solve.",
    )
    overlap_hours: float = Field(
        24.0,
        ge=0,
        description="The end of a window of `optimal` or `cheapest` that the next plans again; "
        "at most half of the window.",
    )
    groups: Literal["station", "bus"] | PositiveInt | None = Field(
        None,
        description="Split `rolling` into local controllers: one per station, one per bus, or "
        "one for every so many vehicles.",
    )
    run_in: bool = Field(
        True,
        description="Whether generated vehicles that are parked as a short horizon begins or ends "
        "have the energy that the strategy would leave them with. If not, all strategies begin "
        "as uncontrolled charging left them.",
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
