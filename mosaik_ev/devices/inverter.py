"""The rating that an inverter's active and reactive power share: P^2 + Q^2 <= S^2."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.grid.inverters import Curve, Curves, spare_kvar
from mosaik_ev.io.schema import Positive, Table

_BISECTIONS, _LEAST_KVA = 50, 1e-9
USUAL_POWER_FACTOR = 0.9  # which an inverter of unknown rating reaches at full power
VOLT_VAR = {
    "ieee1547": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),  # its category B
    "vde4105": ((0.93, 0.4359), (0.97, 0.0), (1.03, 0.0), (1.07, -0.4359)),  # cos phi 0.9
}


def _curve(given: Any, named: dict[str, Any], least: float) -> Curve:
    if isinstance(given, str) and given in named:
        given = named[given]
    try:
        at, share = np.array(given, dtype=float).reshape(len(given), 2).T
    except (TypeError, ValueError):
        names = "".join(f', or "{name}"' for name in named)
        raise ValueError(f"give pairs of a voltage in pu and a share{names}") from None
    if len(at) < 2 or not ((np.diff(at) > 0).all() and at[0] >= 0.5 and at[-1] <= 1.5):
        raise ValueError("needs at least two voltages, which rise and are from 0.5 to 1.5 pu")
    if not ((least <= share) & (share <= 1)).all():
        raise ValueError(f"its shares must be from {least:g} to 1")
    return tuple(zip(at.tolist(), share.tolist(), strict=True))


def _volt_var(given: Any) -> Curve:
    curve = _curve(given, VOLT_VAR, -1)
    if (np.diff(np.array(curve)[:, 1]) > 0).any():
        raise ValueError(
            "its shares must not rise with the voltage, or it would add to every deviation. A "
            "positive share supplies reactive power, and a negative one absorbs it"
        )
    return curve


def _volt_watt(given: Any) -> Curve:
    curve = _curve(given, {}, 0)
    share = np.array(curve)[:, 1]
    change, peak = np.diff(share), share.argmax()
    if share[peak] < 1 or (change[:peak] < 0).any() or (change[peak:] > 0).any():
        raise ValueError("its shares must rise to 1, fall from 1, or do the one and then the other")
    return curve


VoltVar = Annotated[Curve, BeforeValidator(_volt_var)]
VoltWatt = Annotated[Curve, BeforeValidator(_volt_watt)]


class InverterKeys(Table):
    """The keys of every device that is connected through an inverter."""

    rated_kva: Positive | None = Field(
        None,
        description="The inverter's apparent power rating, which limits active and reactive power "
        "together.",
    )
    reactive: Literal["dispatch"] | None = Field(
        None, description="With `dispatch`, an optimiser sets reactive power within `rated_kva`."
    )
    volt_var: VoltVar | None = Field(
        None,
        description='A volt-var curve: `"ieee1547"`, `"vde4105"`, or pairs of a voltage in pu and '
        "the reactive power supplied, as a share of `rated_kva`.",
    )
    volt_watt: VoltWatt | None = Field(
        None,
        description="A volt-watt curve: pairs of a voltage in pu and the allowed share of the "
        "rated power. A falling curve limits feed-in, and a rising curve limits "
        "charging.",
    )

    @model_validator(mode="after")
    def _check_inverter(self) -> Self:
        if self.dispatches_kvar:
            if self.rated_kva is None:
                raise ValueError('reactive = "dispatch" needs rated_kva, the inverter\'s rating')
            self.refuse(["power_factor", "volt_var", "volt_watt"], 'with reactive = "dispatch"')
        if self.volt_var:
            if self.rated_kva is None:
                raise ValueError("volt_var needs rated_kva, the inverter's rating")
            self.refuse(["power_factor"], "with volt_var")
        return self

    @property
    def dispatches_kvar(self) -> bool:
        return self.reactive == "dispatch"

    @property
    def curves(self) -> Curves:
        return Curves(self.volt_var or (), self.volt_watt or ())

    def inverter_kw(self, power_factor: float = 1.0) -> float:
        """Return the most active power that the rating allows at a power factor."""
        return (self.rated_kva or math.inf) * power_factor


def apparent_kva(power_kw: Floats, rated_kva: Floats, kvar: float) -> tuple[float, Floats, float]:
    """Return the rating that inverters need in all to share `kvar` beside their active powers.

    That is the sum of `rated_kva`, scaled until the spare ratings just add up to `kvar`. For one
    inverter it is the apparent power. Its slopes by each power and by `kvar` are returned too.
    """
    part = rated_kva / rated_kva.sum()
    low = float(np.abs(power_kw / part).max())
    high = math.hypot(low, kvar)
    for _ in range(_BISECTIONS * (len(part) > 1)):
        middle = (low + high) / 2
        is_enough = spare_kvar(middle * part, power_kw).sum() >= abs(kvar)
        low, high = (low, middle) if is_enough else (middle, high)
    kva = max(high, _LEAST_KVA)
    spare = spare_kvar(kva * part, power_kw).clip(_LEAST_KVA * kva)
    growth = (kva * part**2 / spare).sum()  # of the spare ratings' sum, per kVA
    return high, power_kw / spare / growth, float(np.sign(kvar) / growth)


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
