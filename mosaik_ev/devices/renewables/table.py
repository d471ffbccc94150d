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

    latitude: float = Field(ge=-90, le=90, description="The latitude, in degrees north.")
    longitude: float = Field(ge=-180, le=180, description="The longitude, in degrees east.")
    tilt: float = Field(
        30.0, ge=0, le=90, description="The modules' tilt, in degrees from the horizontal."
    )
    azimuth: Amount | None = Field(
        None,
        le=360,
        description="The direction that they face, in degrees clockwise from north. The default "
        "is towards the equator.",
    )
    clearness: Series = Field(
        1.0, description="The irradiance, as a share of that under a clear sky."
    )
    irradiance: Series | None = Field(
        None, description="Measured global horizontal irradiance, in W/m2."
    )
    air_temperature: Series = Field(15.0, description="The air temperature, in degrees Celsius.")
    loss_share: Share = Field(
        0.14, description="The share of the power that is lost to wiring, soiling and the inverter."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.irradiance is not None:
            self.refuse(["clearness"], "with a measured irradiance")
        return self


class WindTable(Table):
    """A wind profile from speeds and a power curve. Speeds are in m/s."""

    speed: Series = Field(description="The wind speed.")
    measured_height_m: Positive | None = Field(
        None, description="The height at which the speed was measured."
    )
    hub_height_m: Positive | None = Field(
        None, description="The hub height, to which the speed is converted."
    )
    shear_exponent: Share = Field(
        0.143, description="The exponent of the power law between these two heights."
    )
    cut_in_speed: Amount = Field(
        3.0,
        description="The speed at which the turbine starts. Its power then rises with the cube of "
        "the speed.",
    )
    rated_speed: Positive = Field(
        12.0, description="The speed at which it reaches its rated power."
    )
    cut_out_speed: Positive = Field(25.0, description="The speed above which it stops.")
    power_curve: list[tuple[Amount, Share]] | None = Field(
        None,
        min_length=2,
        description="Instead of these three speeds, pairs of a speed and a share of the rated "
        "power. The turbine stops outside their range.",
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

    power_kw: Series | None = Field(None, description="The available power.")
    rated_kw: Amount | None = Field(
        None, description="The rated power, which multiplies the profile."
    )
    profile: Series | None = Field(None, description="Available power as a share of `rated_kw`.")
    pv: PvTable | None = Field(None, description="Generates the profile from place and date.")
    wind: WindTable | None = Field(None, description="Generates the profile from wind speeds.")
    power_factor: Fraction = Field(
        1.0, description="The power factor, which is the same at any output."
    )
    reactive: Literal["absorb", "supply", "dispatch"] = Field(  # type: ignore[assignment]
        "absorb",
        description="Whether it absorbs or supplies reactive power at its `power_factor`. "
        "Absorbing lowers the voltage. With `dispatch`, an optimiser sets the "
        "reactive power within `rated_kva`.",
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
