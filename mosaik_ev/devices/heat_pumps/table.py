"""[[heat_pump]], and the units that it stands for."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.heat_pumps.cop import Sink, Source, cop_of
from mosaik_ev.devices.heat_pumps.standard import (
    StandardHeat,
    is_whole_year,
    standard_heat_per_hour,
)
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.placement import Several, kvar_per_kw, name_of, placed
from mosaik_ev.io.schema import Amount, Fraction, Share
from mosaik_ev.io.series import Kind, Series

_COP_RANGE = 0.5, 15.0
_CELSIUS_RANGE = -90, 60


class HeatPumpTable(Several):
    """A [heat pump](heat-pumps.md), with its building's heat demand and any thermal storage."""

    max_kw: Amount = Field(description="The highest electrical power.")
    heat_kw: Series | None = Field(None, description="The heat demand.")
    standard: StandardHeat | None = Field(
        None,
        description="In place of `heat_kw`, a BDEW standard profile: a house (efh), a block of "
        "flats (mfh), businesses in general (ghd) or one trade.",
    )
    annual_kwh: Amount | None = Field(
        None,
        description="The annual heat demand including hot water, which scales the standard "
        "profile. It is heat, not electricity.",
    )
    annual_mean_temperature: float = Field(
        10.0,
        ge=-10,
        le=25,
        description="The mean outdoor temperature of the year that `annual_kwh` refers to, in "
        "degrees Celsius. That year's daily temperature is a cosine with an amplitude of 9 K, "
        "plus random weather with a standard deviation of 3 K.",
    )
    outdoor_temperature: Series | None = Field(
        None,
        description="The outdoor temperature in degrees Celsius. A standard profile and the "
        "default `cop` need it.",
    )
    cop: Series | None = Field(
        None,
        description="The coefficient of performance (COP): heat per unit of electricity. By "
        "default, it follows the temperatures.",
    )
    source: Source = Field("air", description="The heat source.")
    sink: Sink = Field(
        "radiator",
        description="The heating system. At an outdoor temperature T, a radiator runs at 40 - T "
        "degrees Celsius, and a floor at 30 - T / 2.",
    )
    brine_temperature: Series = Field(
        5.0, description="The temperature of a ground source, in degrees Celsius."
    )
    store_kwh: Amount = Field(0.0, description="The capacity of the thermal storage.")
    soc_initial: Share = Field(
        0.5, description="The state of charge at which the thermal storage begins, and should end."
    )
    standing_loss_kw: Amount = Field(
        0.0, description="The constant heat loss of the thermal storage."
    )
    power_factor: Fraction = Field(1.0, description="Its lagging power factor.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.one_of("heat_kw", "standard") == "heat_kw":
            self.refuse(["annual_kwh", "annual_mean_temperature"], "without standard")
        elif self.annual_kwh is None or self.outdoor_temperature is None:
            raise ValueError("a standard profile needs annual_kwh and outdoor_temperature")
        if self.cop is not None:
            self.refuse(["source", "sink", "brine_temperature"], "with cop")
            if self.standard is None:
                self.refuse(["outdoor_temperature"], "with heat_kw and cop")
        elif self.outdoor_temperature is None:
            raise ValueError("give cop, or outdoor_temperature for a COP that follows the weather")
        if self.source == "air":
            self.refuse(["brine_temperature"], 'unless source is "ground"')
        if not self.given("store_kwh"):
            self.refuse(["soc_initial", "standing_loss_kw"], "without store_kwh")
        return self


def read_heat_pumps(
    table: HeatPumpTable, key: tuple[str, int], inputs: Inputs
) -> list[dict[str, Any]]:
    def series(name: str, kind: Kind, *span: float) -> Floats:
        return inputs.series(getattr(table, name), kind, (*key, name), *span)

    outdoor = np.zeros(inputs.clock.steps)
    if table.outdoor_temperature is not None:
        outdoor = series("outdoor_temperature", Kind.TEMPERATURE, *_CELSIUS_RANGE)
    if table.cop is not None:
        cop = series("cop", Kind.FACTOR, *_COP_RANGE)
    else:
        brine = series("brine_temperature", Kind.TEMPERATURE, *_CELSIUS_RANGE)
        cop = cop_of(table.source, table.sink, outdoor, outdoor if table.source == "air" else brine)
    initial_kwh = table.store_kwh * table.soc_initial
    unit = {
        "demand_kw": _standard_kw(table, name_of(table.name, *key), outdoor, inputs)
        if table.standard
        else series("heat_kw", Kind.POWER, 0),
        "cop": cop,
        "mean_cop": cop.mean(),
        "rated_kw": table.max_kw,
        "max_kw": table.max_kw,
        "capacity_kwh": table.store_kwh,
        "stored_kwh": initial_kwh,
        "keep_kwh": initial_kwh,
        "standing_loss_kw": table.standing_loss_kw * (table.store_kwh > 0),
        "kvar_per_kw": kvar_per_kw(table.power_factor),
    }
    if table.store_kwh and table.standing_loss_kw * 24 > 2 * table.store_kwh:
        text = "its thermal storage is drained within 12 hours; standing_loss_kw is in kW, not W"
        inputs.notes.warn(name_of(table.name, *key), text)
    return [unit | place for place in placed(table, key, inputs)]


def _standard_kw(table: HeatPumpTable, name: str, outdoor: Floats, inputs: Inputs) -> Floats:
    assert table.standard is not None
    assert table.annual_kwh is not None
    clock, mean_celsius = inputs.clock, table.annual_mean_temperature
    basis = f"a reference year with a mean of {mean_celsius:g} degrees Celsius"
    if is_whole_year(clock):
        basis = "the horizon's own weather"
        if table.given("annual_mean_temperature"):
            inputs.notes.warn(name, "annual_mean_temperature has no effect over a year or more")
    inputs.notes.add(name, f"annual_kwh is the heat for {basis}")
    return table.annual_kwh * standard_heat_per_hour(table.standard, clock, outdoor, mean_celsius)
