"""[[renewable]], with its tables for PV and wind."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_ev.devices.inverter import InverterKeys
from mosaik_ev.devices.placement import Several
from mosaik_ev.io.schema import Amount, Fraction, Positive, Share, Table
from mosaik_ev.io.series import Series


class PvTable(Table):
    """A PV profile from place and date, under a clear sky unless `irradiance` is given."""

    latitude: float = Field(ge=-90, le=90, description="Degrees north.")
    longitude: float = Field(ge=-180, le=180, description="Degrees east.")
    tilt: float = Field(30.0, ge=0, le=90, description="Degrees from the horizontal.")
    azimuth: Amount | None = Field(
        None, le=360, description="Degrees clockwise from north. It faces the equator by default."
    )
    clearness: Series = Field(1.0, description="Irradiance as a share of the clear sky's.")
    irradiance: Series | None = Field(
        None, description="Measured global horizontal irradiance, in W/m2."
    )
    air_temperature: Series = Field(15.0, description="Degrees Celsius.")
    loss_share: Share = Field(0.14, description="Lost in wiring, soiling and the inverter.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.irradiance is not None:
            self.refuse(["clearness"], "with a measured irradiance")
        return self


class WindTable(Table):
    """A wind profile from speeds and a power curve. Speeds are in m/s."""

    speed: Series = Field(description="The wind speed.")
    measured_height_m: Positive | None = Field(None, description="Where it was measured.")
    hub_height_m: Positive | None = Field(None, description="The height to which it is raised.")
    shear_exponent: Share = Field(0.143, description="Of the power law between these heights.")
    cut_in_speed: Amount = Field(3.0, description="Power rises from here with the speed cubed.")
    rated_speed: Positive = Field(12.0, description="Where it reaches the rated power.")
    cut_out_speed: Positive = Field(25.0, description="Above this the turbine stops.")
    power_curve: list[tuple[Amount, Share]] | None = Field(
        None,
        min_length=2,
        description="In place of these three, pairs of speed and share of the rated power. "
        "Outside them the turbine stands still.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.measured_height_m is None) != (self.hub_height_m is None):
            raise ValueError("give both measured_height_m and hub_height_m, or neither")
        if self.hub_height_m is None:
            self.refuse(["shear_exponent"], "without hub_height_m")
        if self.power_curve:
            self.refuse(["cut_in_speed", "rated_speed", "cut_out_speed"], "with a power_curve")
            if (np.diff([speed for speed, _ in self.power_curve]) <= 0).any():
                raise ValueError("the speeds of power_curve must rise")
        elif not self.cut_in_speed < self.rated_speed <= self.cut_out_speed:
            raise ValueError("cut_in_speed, rated_speed and cut_out_speed must rise")
        return self


class RenewableTable(InverterKeys, Several):
    """PV or wind. Give `power_kw`, or `rated_kw` with one of `profile`, `pv` and `wind`."""

    power_kw: Series | None = Field(None, description="The power that is available.")
    rated_kw: Amount | None = Field(None, description="Multiplies the profile.")
    profile: Series | None = Field(None, description="Available power as a share of `rated_kw`.")
    pv: PvTable | None = Field(None, description="Generates the profile from place and date.")
    wind: WindTable | None = Field(None, description="Generates the profile from wind speeds.")
    power_factor: Fraction = Field(1.0, description="Kept at any output.")
    reactive: Literal["absorb", "supply", "dispatch"] = Field(  # type: ignore[assignment]
        "absorb",
        description="What it does with reactive power at its `power_factor`; absorbing lowers the "
        "voltage. With `dispatch`, an optimiser sets it within `rated_kva`.",
    )
    curtailable: bool = Field(True, description="Whether a dispatcher may curtail it.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.one_of("power_kw", "profile", "pv", "wind") == "power_kw":
            self.refuse(["rated_kw"], "with power_kw; use profile for a share of it")
        elif self.rated_kw is None:
            raise ValueError("a profile needs rated_kw")
        if not (self.given("power_factor") or self.dispatches_kvar):
            self.refuse(["reactive"], "without a power_factor")
        return self
