"""[[load]], [[renewable]], [[storage]], [[generator]], [[station]], [[outage]] and [dimming]."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_ev.scenario.schema.base import (
    Amount,
    ClockTime,
    Count,
    Element,
    Fraction,
    Moment,
    Name,
    Number,
    Positive,
    Share,
    Table,
    Voltage,
)
from mosaik_ev.scenario.series import Series

StandardLoad = Literal["h0", "g0", "g1", "g2", "g3", "g4", "g5", "g6", "l0", "l1", "l2"]


class Device(Table):
    name: Name | None = Field(None, description="Its name in results and in `--set`.")
    bus: Element | None = Field(
        None, description="A pandapower index, or a bus name. Not needed without a network."
    )


class LoadTable(Device):
    """A consumer beside the network's own."""

    power_kw: Series | None = Field(None, description="What it draws.")
    standard: StandardLoad | None = Field(
        None,
        description="In place of `power_kw`, a BDEW standard profile: households (h0), "
        "businesses (g0-g6) or farms (l0-l2).",
    )
    annual_kwh: Amount | None = Field(None, description="A year's energy of that profile.")
    power_factor: Fraction = Field(1.0, description="Lagging.")
    critical_share: Share = Field(0.0, description="The part that an island sheds last.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.one_of("power_kw", "standard") == "power_kw":
            self.refuse(["annual_kwh"], "without standard")
        elif self.annual_kwh is None:
            raise ValueError("a standard profile needs annual_kwh")
        return self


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


class RenewableTable(Device):
    """PV or wind. Give `power_kw`, or `rated_kw` with one of `profile`, `pv` and `wind`."""

    power_kw: Series | None = Field(None, description="The power that is available.")
    rated_kw: Amount | None = Field(None, description="Multiplies the profile.")
    profile: Series | None = Field(None, description="Available power as a share of `rated_kw`.")
    pv: PvTable | None = Field(None, description="Generates the profile from place and date.")
    wind: WindTable | None = Field(None, description="Generates the profile from wind speeds.")
    power_factor: Fraction = Field(1.0, description="Kept at any output.")
    reactive: Literal["absorb", "supply"] = Field(
        "absorb", description="What it does with reactive power. Absorbing lowers the voltage."
    )
    curtailable: bool = Field(True, description="Whether a dispatcher may turn it down.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.one_of("power_kw", "profile", "pv", "wind") == "power_kw":
            self.refuse(["rated_kw"], "with power_kw; use profile for a share of it")
        elif self.rated_kw is None:
            raise ValueError("a profile needs rated_kw")
        if not self.given("power_factor"):
            self.refuse(["reactive"], "without a power_factor")
        return self


class StorageTable(Device):
    """A stationary battery. An optimiser leaves it at least as full as it began."""

    capacity_kwh: Amount = Field(description="The energy between empty and full.")
    max_charge_kw: Amount = Field(description="At the plug.")
    max_discharge_kw: Amount | None = Field(None, description="By default `max_charge_kw`.")
    charge_efficiency: Fraction = Field(0.95, description="Stored, of the energy drawn.")
    discharge_efficiency: Fraction = Field(0.95, description="Delivered, of the energy taken.")
    soc_initial: Share | None = Field(None, description="By default 0.5, held within the band.")
    soc_min: Share = Field(0.1, description="The least state of charge.")
    soc_max: Share = Field(1.0, description="The most.")
    ramp_kw_per_hour: Positive | None = Field(None, description="How fast its power may change.")
    cost_per_kwh: Amount = Field(0.0, description="At the plug, in either direction.")
    cost_per_change: Amount = Field(0.0, description="For a turn between the two directions.")
    threshold_kw: Amount = Field(
        0.0, description="Under a rule it stores surplus, and rests until the deficit exceeds this."
    )
    forms_grid: bool = Field(True, description="Whether it can hold an island's voltage.")
    rated_kva: Positive | None = Field(None, description="Its apparent power when it does.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.in_order("soc_min", "soc_initial", "soc_max")
        return self


class GeneratorTable(Device):
    """A dispatchable unit. While on at P kW it costs a + b P + c P^2 an hour."""

    min_kw: Amount = Field(0.0, description="The least output while it is on.")
    max_kw: Positive = Field(description="The most.")
    cost_per_hour: Amount = Field(0.0, description="The constant a.")
    cost_per_kwh: Number = Field(0.0, description="The factor b.")
    cost_per_kw2_hour: Amount = Field(0.0, description="The factor c.")
    cost_curve: list[tuple[Amount, Number]] | None = Field(
        None,
        min_length=2,
        description="Pairs of kW and cost per hour, convex and from `min_kw` to `max_kw`. "
        "It adds to the above.",
    )
    min_up_hours: Amount = Field(0.0, description="Once started, it runs this long.")
    min_down_hours: Amount = Field(0.0, description="Once stopped, it rests this long.")
    hot_start_cost: Amount = Field(0.0, description="For a start after a short rest.")
    cold_start_cost: Amount | None = Field(None, description="By default `hot_start_cost`.")
    cold_start_hours: Amount = Field(
        0.0, description="A start is hot after at most `min_down_hours` and this much rest."
    )
    initial_hours: Number | None = Field(
        None,
        description="How long it has been on (positive) or off (negative). By default it has "
        "long been off, or on if it must run.",
    )
    initial_kw: Amount | None = Field(None, description="Its output before the start, for ramps.")
    ramp_kw_per_hour: Positive | None = Field(None, description="How fast its output may change.")
    must_run: bool = Field(False, description="It is never switched off.")
    emission_kg_per_hour: Number = Field(0.0, description="Emitted while it is on.")
    emission_kg_per_kwh: Number = Field(
        0.0,
        description="Times P. If no emission factor is given, the unit's emissions are unknown; "
        "write 0 for a unit that emits nothing.",
    )
    emission_kg_per_kw2_hour: Amount = Field(0.0, description="Times P^2.")
    emission_exp_kg_per_hour: Amount = Field(0.0, description="Times the exponential below.")
    emission_exp_per_kw: Number = Field(0.0, description="The exponent is this times P.")
    power_factor: Fraction = Field(1.0, description="It supplies reactive power in this ratio.")
    forms_grid: bool = Field(True, description="Whether it can hold an island's voltage.")
    rated_kva: Positive | None = Field(None, description="Its apparent power when it does.")
    vm_pu: Voltage | None = Field(
        None,
        description="What it holds as the former of an island, or always with `gen` or `ext_grid`. "
        "By default 1, or that of what it takes over.",
    )
    gen: Element | None = Field(
        None,
        description="In place of `bus`, a `gen` of the network whose voltage control and reactive "
        "limits it takes over.",
    )
    ext_grid: Element | None = Field(
        None,
        description="In place of `bus`, the external grid that it replaces. It is then the slack, "
        "always runs, and nothing is bought or sold.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.in_order("min_kw", "max_kw")
        self.in_order("initial_kw", "max_kw")
        self.in_order("hot_start_cost", "cold_start_cost")
        if self.given("gen", "ext_grid"):
            self.one_of("bus", "gen", "ext_grid")
            self.refuse(["power_factor"], "on a unit that controls its voltage")
        if self.ext_grid is not None and not (self.forms_grid and self.always_on):
            raise ValueError("the slack always runs and forms the grid")
        if self.initial_hours == 0:
            raise ValueError("initial_hours is positive for on and negative for off, never 0")
        if self.initial_kw and not self.starts_on:
            raise ValueError("initial_kw needs a positive initial_hours")
        if self.emission_exp_per_kw * self.max_kw > 50:
            raise ValueError("emission_exp_per_kw x max_kw is over 50; the exponent is per kW")
        if self.cost_curve:
            self._check_curve(*np.array(self.cost_curve).T)
        return self

    def _check_curve(self, power_kw: np.ndarray, cost: np.ndarray) -> None:
        if (np.diff(power_kw) <= 0).any():
            raise ValueError("the powers of cost_curve must rise")
        if power_kw[0] > self.min_kw or power_kw[-1] < self.max_kw:
            raise ValueError("cost_curve must reach from min_kw to max_kw")
        slopes = np.diff(cost) / np.diff(power_kw)
        if (np.diff(slopes) < -1e-9 * np.abs(slopes).max()).any():
            raise ValueError("cost_curve must be convex: no piece flatter than the one before")

    @property
    def always_on(self) -> bool:
        return self.must_run if self.given("must_run") else self.ext_grid is not None

    @property
    def starts_on(self) -> bool:
        return self.always_on if self.initial_hours is None else self.initial_hours > 0


class StationTable(Device):
    """Charge points that sessions share. Vehicles queue in order of arrival."""

    name: Name = Field(description="What the sessions' `station` column calls it.")
    points: Count | None = Field(None, gt=0, description="By default one for every vehicle.")
    point_kw: Positive | None = Field(None, description="The limit of each point, both ways.")
    max_kw: Amount | None = Field(None, description="The limit of all points together.")
    swap_minutes: Amount | None = Field(
        None,
        description="A vehicle that is done gives up its point, which takes this long. By default "
        "it holds the point until it leaves.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.points is None:
            self.refuse(["swap_minutes"], "without points")
        return self


class OutageTable(Table):
    """With no element named, the connection to the main grid is lost."""

    name: Name | None = Field(None, description="Its name in `--set`.")
    start: Moment = Field(description="The start of a step.")
    hours: Positive = Field(description="A whole number of steps.")
    lines: list[Element] = Field([], description="Lines that fail, by index or name.")
    transformers: list[Element] = Field([], description='Transformers, likewise or as "trafo3w 0".')
    switches: list[Element] = Field([], description="Switches that open.")
    announced: bool = Field(False, description="Whether the dispatcher knows of it beforehand.")


class DimmingTable(Table):
    """The network operator caps every charger, on top of any strategy."""

    floor_kw: Amount = Field(description="What each charger may still draw.")
    windows: list[tuple[ClockTime, ClockTime]] = Field(
        [], description='Daily clock times, such as `[["17:00", "19:00"]]`. They may wrap midnight.'
    )
    on_violation: bool = Field(False, description="Also dim whenever the network is over a limit.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.windows and not self.on_violation:
            raise ValueError("nothing is dimmed: give windows, or on_violation = true")
        if any(start == end for start, end in self.windows):
            raise ValueError('a window ends as it starts; the whole day is ["00:00", "24:00"]')
        return self
