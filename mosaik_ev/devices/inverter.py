"""The rating that an inverter's active and reactive power share: P^2 + Q^2 <= S^2."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.io.schema import Positive, Table


class InverterKeys(Table):
    """The keys of every device that is connected through an inverter."""

    rated_kva: Positive | None = Field(
        None, description="The inverter's rating, which active and reactive power share."
    )
    reactive: Literal["dispatch"] | None = Field(
        None, description="With `dispatch`, an optimiser sets reactive power within `rated_kva`."
    )

    @model_validator(mode="after")
    def _check_inverter(self) -> Self:
        if self.dispatches_kvar:
            if self.rated_kva is None:
                raise ValueError('reactive = "dispatch" needs rated_kva, the inverter\'s rating')
            self.refuse(["power_factor"], 'with reactive = "dispatch"')
        return self

    @property
    def dispatches_kvar(self) -> bool:
        return self.reactive == "dispatch"

    def inverter_kw(self, power_factor: float = 1.0) -> float:
        """Return the most active power that the rating allows at a power factor."""
        return (self.rated_kva or math.inf) * power_factor


def spare_kvar(rated_kva: Floats, power_kw: Floats) -> Floats:
    """Return the reactive power, in either direction, that a rating leaves beside `power_kw`."""
    return np.asarray(np.sqrt(np.maximum(rated_kva**2 - power_kw**2, 0)))


def delivered_kvar(
    power_kw: Floats, kvar_per_kw: Floats, rated_kva: Floats, asked_kvar: Floats
) -> Floats:
    """Return the reactive power of inverters that give priority to their active power.

    One with no setpoint (NaN) or no rating (infinite) keeps its power factor.
    """
    follows = np.isfinite(rated_kva) & ~np.isnan(asked_kvar)
    most_kvar = spare_kvar(rated_kva, power_kw)
    return np.where(follows, asked_kvar.clip(-most_kvar, most_kvar), power_kw * kvar_per_kw)


def shared_kvar(total_kvar: Floats, group: Ints, spare: Floats) -> Floats:
    """Share each group's reactive power among its inverters, by and within their `spare` kvar."""
    used = total_kvar / np.bincount(group, spare, len(total_kvar)).clip(1e-12)
    return np.asarray(used.clip(-1, 1)[group] * spare)
