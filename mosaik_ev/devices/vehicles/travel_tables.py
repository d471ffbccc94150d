"""[fleet.generate] and [fleet.aggregate], and the distributions that they draw from."""

import math
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, Tag, model_validator

from mosaik_ev.core.distributions import Choice, Distribution, Lognormal, Normal, Uniform
from mosaik_ev.devices.placement import Buses
from mosaik_ev.devices.vehicles.travel import Pattern
from mosaik_ev.io.schema import (
    Amount,
    Count,
    Number,
    Positive,
    Share,
    Table,
    Weekdays,
)
from mosaik_ev.io.series import Series

_SHAPES = ({"mean", "sd"}, {"log_mean", "log_sd"}, {"values"}, {"values", "weights"})


class DistributionTable(Table):
    """Written inline wherever a key takes a distribution."""

    min: Number | None = Field(
        None, description="The lower bound. With only `min` and `max`, the distribution is uniform."
    )
    max: Number | None = Field(
        None,
        description="The upper bound. Both bounds also truncate a normal or lognormal "
        "distribution.",
    )
    mean: Number | None = Field(
        None, description="The mean. With `sd`, the distribution is normal."
    )
    sd: Positive | None = Field(None, description="The standard deviation.")
    lognormal: bool = Field(
        False,
        description="Whether the distribution with that `mean` and `sd` is lognormal instead.",
    )
    log_mean: Number | None = Field(
        None, ge=-30, le=30, description="The mean of the logarithm, for a lognormal distribution."
    )
    log_sd: Positive | None = Field(
        None, le=10, description="The standard deviation of the logarithm."
    )
    values: list[Number] | None = Field(
        None, min_length=1, description="A list of values to draw from."
    )
    weights: list[Amount] | None = Field(
        None, description="The relative frequencies of `values`. They are equal by default."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        shape = self.model_fields_set - {"min", "max", "lognormal"}
        if shape not in _SHAPES and (shape or self.min is None or self.max is None):
            raise ValueError("give min and max, mean and sd, log_mean and log_sd, or values")
        self.in_order("min", "max")
        if self.mean is None:
            self.refuse(["lognormal"], "without mean and sd")
        elif self.lognormal and self.mean <= 0:
            raise ValueError("a lognormal's mean must be above 0")
        if self.values:
            self.refuse(["min", "max"], "with values")
            weights = [1.0] * len(self.values) if self.weights is None else self.weights
            if len(weights) != len(self.values) or not any(weights):
                raise ValueError("give a weight for each value, not all 0")
        return self


def _number_or_table(value: Any) -> str:
    return "<distribution>" if isinstance(value, dict | DistributionTable) else "<number>"


Draw = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[DistributionTable, Tag("<distribution>")],
    Discriminator(_number_or_table),
]


def distribution(
    draw: float | DistributionTable, least: float = 0.0, most: float = math.inf
) -> Distribution:
    """What the user asked for. A normal or lognormal is truncated to what the quantity can be."""
    if not isinstance(draw, DistributionTable):
        draw = DistributionTable.model_construct(values=[draw])
    stated = [value for value in (draw.min, draw.max, *(draw.values or ())) if value is not None]
    for value in (*stated, *([] if draw.mean is None else [draw.mean])):
        if not least <= value <= most:
            side = f"at least {least:g}" if value < least else f"at most {most:g}"
            raise ValueError(f"must be {side}, not {value:g}")
    low, high = least if draw.min is None else draw.min, most if draw.max is None else draw.max
    if draw.values:
        return Choice(tuple(draw.values), tuple(draw.weights or [1.0] * len(draw.values)))
    if draw.log_mean is not None and draw.log_sd is not None:
        return Lognormal(draw.log_mean, draw.log_sd, low, high)
    if draw.mean is None or draw.sd is None:
        return Uniform(low, high)
    if draw.lognormal:
        return Lognormal.of_moments(draw.mean, draw.sd, low, high)
    return Normal(draw.mean, draw.sd, low, high)


def hour_distribution(draw: float | DistributionTable) -> Distribution:
    """Hours from midnight. A normal reaches 12 hours to either side, and so into other days."""
    if isinstance(draw, DistributionTable) and draw.mean is not None and not draw.lognormal:
        distribution(draw, -24, 48)
        low = draw.mean - 12 if draw.min is None else draw.min
        high = draw.mean + 12 if draw.max is None else draw.max
        return Normal(draw.mean, draw.sd or 0.0, min(low, high), high)
    return distribution(draw, 0, 48)


class GenerateTable(Table):
    """Randomly generated vehicles. The [pattern](generated-inputs.md) sets the defaults."""

    vehicles: Count = Field(
        description="The number of vehicles. Adding vehicles leaves the existing ones unchanged."
    )
    pattern: Pattern = Field(
        "home",
        description="Where the vehicles charge. Under `visits`, every session is a new vehicle.",
    )
    days: Weekdays | None = Field(
        None,
        description='The driving days, like ["sat", "sun"] or "mon-fri". Public holidays count as '
        "Sundays.",
    )
    stay_home_share: Share | None = Field(
        None, description="The share of the vehicles that does not drive on such a day."
    )
    departure_hour: Draw | None = Field(
        None, description="The local hour at which they leave the charger."
    )
    arrival_hour: Draw | None = Field(
        None, description="The local hour at which they arrive at the charger."
    )
    stay_hours: Draw | None = Field(
        None, description="For `visits`, how long they park. It replaces `departure_hour`."
    )
    distance_km: Draw | None = Field(None, description="The distance driven in a day.")
    speed_kmh: Positive = Field(
        40.0, description="The mean speed, which decides how long the trips take."
    )
    reserve_km: Amount = Field(
        0.0,
        description="The range that drivers require at departure, beyond their trip and `soc_min`.",
    )
    charge_share: Share = Field(
        1.0,
        description="The daily probability of plugging in. A vehicle also plugs in whenever its "
        "next trip needs it.",
    )
    daytime_parked_share: Share | None = Field(
        None,
        description="For `home` and `depot`, the chance of being plugged in for each half hour "
        "between the day's first and last trip. By default 1 with `daytime_buses`, else 0.",
    )
    daytime_buses: Buses | None = Field(
        None,
        description="The buses at which they plug in during the day. The default is their own bus.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pattern in ("workplace", "visits"):
            away = ["daytime_parked_share", "daytime_buses", "speed_kmh"]
            self.refuse(away, f"in the {self.pattern} pattern")
        if self.pattern == "visits":
            self.refuse(["reserve_km"], "on visits, which have no trips between them")
            if self.stay_hours is not None:
                self.refuse(["departure_hour"], "with stay_hours")
        else:
            self.refuse(["stay_hours"], 'unless pattern = "visits"')
        for key in self.given("departure_hour", "arrival_hour", "stay_hours", "distance_km"):
            try:
                (hour_distribution if key.endswith("_hour") else distribution)(getattr(self, key))
            except ValueError as error:
                raise ValueError(f"{key} {error}") from None
        return self


class AggregateTable(Table):
    """A fleet as one battery. The keys of [[fleet]] describe one of its vehicles."""

    vehicles: Count = Field(description="The number of vehicles that the battery stands for.")
    parked_share: Series = Field(1.0, description="The share of the vehicles that is plugged in.")
    speed_kmh: Amount | None = Field(
        None, description="The speed of the vehicles that are not parked. They use `kwh_per_km`."
    )
    drain_kw: Series | None = Field(
        None,
        description="Instead of `speed_kmh`, the power used for driving, as a mean over all "
        "vehicles.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.drain_kw is not None:
            self.refuse(["speed_kmh"], "with drain_kw")
        return self
