"""The keys of [[fleet]]."""

import math
from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mosaik_ev.devices.inverter import InverterKeys
from mosaik_ev.devices.placement import Buses
from mosaik_ev.devices.vehicles.travel_tables import (
    AggregateTable,
    DistributionTable,
    Draw,
    GenerateTable,
    distribution,
)
from mosaik_ev.io.options import LogOptions
from mosaik_ev.io.schema import Amount, Element, Fraction, Name, Number, Positive, Share, Table
from mosaik_ev.io.series import Series

RANGES = {
    "capacity_kwh": (1e-3, math.inf),
    "max_charge_kw": (0.0, math.inf),
    "max_discharge_kw": (0.0, math.inf),
    "soc_arrival": (0.0, 1.0),
    "soc_initial": (0.0, 1.0),
    "soc_target": (0.0, 1.0),
}
"""The keys that may be drawn for generated vehicles, and what they can be."""

_FILE_KEYS = ("station_buses", *LogOptions.model_fields)
_PER_VEHICLE_KEYS = (
    *("station", "min_power_kw", "taper_soc", "taper_end_share"),
    *("phases", "phase", "departure_error_hours", "soc_arrival", "ready_minutes"),
)


class TariffTable(Table):
    """What this fleet's owners pay, in place of [tariff]."""

    import_price: Series | None = Field(
        None, description="The price that they pay per kWh charged."
    )
    export_price: Series | None = Field(
        None, description="The price that they get per kWh discharged."
    )


class FleetKeys(Table):
    name: Name | None = Field(None, description="Its name in results and in `--set`.")
    sessions: Name | None = Field(None, description="A file with one row per charging session.")
    trips: Name | None = Field(
        None,
        description="A file with one row per trip. Each vehicle keeps its battery from one "
        "session to the next.",
    )
    generate: GenerateTable | None = Field(None, description="Vehicles drawn by seed.")
    aggregate: AggregateTable | None = Field(None, description="The fleet as one battery.")
    strategy: Name | None = Field(
        None,
        description="A strategy for this fleet, instead of `dispatch.strategy`. Plans reserve "
        "none of a station's limit for fleets with another strategy.",
    )
    tariff: TariffTable | None = Field(None, description="Its own, in place of [tariff].")

    bus: Element | None = Field(
        None, description="The bus of the vehicles that have none in the file."
    )
    buses: Buses | None = Field(
        None,
        description="Instead of `bus`, a placement, or a list of buses that are assigned in turn "
        "to stations or else to vehicles. Generated and aggregate fleets use all load "
        "buses by default.",
    )
    station: Name | None = Field(
        None, description="Instead of `bus`, the name of the `[[station]]` that the vehicles use."
    )
    station_buses: Name | None = Field(
        None,
        description="A file with the columns `station` and `bus`, which places a log's stations "
        "in the network.",
    )

    capacity_kwh: Draw | None = Field(
        None, description="The battery capacity. The default for generated fleets is 60."
    )
    max_charge_kw: Draw | None = Field(
        None,
        description="The highest charging power. The default for generated fleets is 11. Without "
        "it, a metered session keeps its mean power and cannot be shifted.",
    )
    max_discharge_kw: Draw | None = Field(
        None,
        description="The highest discharging power. The default is 0, or the charging power if "
        "`v2g_share` is given.",
    )
    soc_arrival: Draw | None = Field(
        None,
        description="The state of charge on arrival, for logged sessions and the pattern `visits`.",
    )
    soc_initial: Draw | None = Field(
        None,
        description="The state of charge at the start of the horizon, for vehicles with trips "
        "and for aggregates. The default is what charging on the days before would leave. An "
        "aggregate then begins at the higher of 0.5 and `soc_target`, less the driving that it "
        "has not yet recharged.",
    )
    soc_target: Draw | None = Field(
        None,
        description="The state of charge required at departure. The default is `soc_max` for "
        "generated fleets, and what the trips need for a timetable.",
    )
    energy_kwh: Amount | None = Field(
        None, description="The energy that a metered session draws at the plug."
    )
    kwh_per_km: Positive | None = Field(
        None, description="The energy used for driving. The default for generated fleets is 0.18."
    )
    priority: Number = Field(
        0.0, description="Vehicles with a higher priority are served first when not all can be."
    )
    soc_min: Share = Field(
        0.2,
        description="The lowest state of charge allowed. A session that arrives lower may start "
        "there.",
    )
    soc_max: Fraction = Field(1.0, description="The highest state of charge allowed.")
    charge_efficiency: Fraction = Field(0.95, description="The stored share of the energy drawn.")
    discharge_efficiency: Fraction = Field(
        0.95, description="The delivered share of the energy taken from the battery."
    )
    v2g_share: Share | None = Field(
        None,
        description="The share of the vehicles that may discharge into the network (vehicle to "
        "grid). They are chosen at random.",
    )
    departure_error_hours: Amount = Field(
        0.0,
        description="The standard deviation of the difference between declared and real "
        "departures.",
    )
    ready_minutes: Amount = Field(
        0.0, description="Charging ends this long before the declared departure."
    )

    charger: Literal["continuous", "on_off"] = Field(
        "continuous", description="An `on_off` charger runs at full power or not at all."
    )
    min_power_kw: Amount = Field(
        0.0,
        description="The lowest power at which a charger can run without pausing. 6 A on three "
        "phases is 4.14 kW.",
    )
    power_factor: Fraction = Field(
        1.0, description="The charger's power factor, which is lagging while it charges."
    )
    taper_soc: Share | None = Field(
        None,
        lt=1,
        description="Above this state of charge, the charging power limit falls linearly.",
    )
    taper_end_share: Share = Field(
        0.1, lt=1, description="The share of the rated power that is left at a full battery."
    )
    phases: Literal[1, 2, 3] = Field(3, description="How many phases a charger uses.")
    phase: Literal[1, 2, 3] | None = Field(
        None,
        description="The phase of a single-phase charger. A two-phase charger also uses the next. "
        "By default, the chargers at each bus take the phases in turn.",
    )

    wear_cost_per_kwh: Amount = Field(
        0.0, description="The cost of battery wear per kWh discharged."
    )
    charge_wear_cost_per_kwh: Amount = Field(
        0.0, description="The cost of battery wear per kWh charged."
    )
    wear_cost_per_kw2_hour: Amount = Field(
        0.0,
        description="An hourly wear cost, which is this amount times the square of each vehicle's "
        "power.",
    )
    wear_cost_per_change_kw2: Amount = Field(
        0.0,
        description="A wear cost, which is this amount times the square of each change in a "
        "vehicle's power between steps.",
    )
    island_delay_soc: Share = Field(
        0.0,
        description="In an island, vehicles above this state of charge agree to delay their "
        "charging.",
    )
    island_discharge_soc: Share = Field(
        0.0,
        description="In an island, vehicles discharge down to this state of charge, but not below "
        "`soc_min`.",
    )
    island_delay_payment_per_kwh: Amount = Field(
        0.0,
        description="The payment to owners for charging that an island delays. Plans ignore it.",
    )
    island_discharge_payment_per_kwh: Amount = Field(
        0.0, description="The payment to owners for energy that they discharge in an island."
    )
    forms_grid: bool = Field(
        False, description="Whether its vehicles can be an island's grid-forming units."
    )


class FleetTable(LogOptions, InverterKeys, FleetKeys):
    """Vehicles from exactly one of `sessions`, `trips`, `generate` and `aggregate`.

    A key that is also a column of the file fills that column's empty cells.
    """

    @field_validator(*RANGES)
    @classmethod
    def _check_range(cls, draw: Draw | None, info: ValidationInfo) -> Draw | None:
        if draw is not None:
            distribution(draw, *RANGES[str(info.field_name)])
        return draw

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        source = self.one_of("sessions", "trips", "generate", "aggregate")
        if source != "sessions":
            self.refuse(["energy_kwh"], "without sessions")
        if source in ("generate", "aggregate"):
            self.refuse(_FILE_KEYS, "without a file of sessions or trips")
        if source != "generate":
            for key in RANGES:
                if isinstance(getattr(self, key), DistributionTable):
                    raise ValueError(f"{key} can be a distribution only with [fleet.generate]")
        if source == "sessions":
            self.refuse(["soc_initial", "kwh_per_km"], "on sessions, which have no trips")
        elif self.generate and self.generate.pattern == "visits":
            self.refuse(["soc_initial"], "on visits; give soc_arrival")
            if self.soc_arrival is not None:
                self.refuse(["kwh_per_km"], "with soc_arrival")
                self.generate.refuse(["distance_km"], "with soc_arrival")
        else:
            self.refuse(["soc_arrival"], "where driving sets it; give soc_initial")
        if self.aggregate:
            self._check_aggregate(self.aggregate)
        return self

    def _check_aggregate(self, aggregate: AggregateTable) -> None:
        self.refuse(_PER_VEHICLE_KEYS, "on an aggregate fleet")
        if self.charger != "continuous":
            raise ValueError("an aggregate fleet has a continuous charger")
        if self.capacity_kwh is None or self.max_charge_kw is None:
            raise ValueError("[fleet.aggregate] needs one vehicle's capacity_kwh and max_charge_kw")
        if (aggregate.speed_kmh is None) != (self.kwh_per_km is None):
            raise ValueError("give both aggregate.speed_kmh and kwh_per_km, or neither")

    @model_validator(mode="after")
    def _check_chargers(self) -> Self:
        self.in_order("soc_min", "soc_max")
        if self.given("bus", "buses", "station"):
            self.one_of("bus", "buses", "station")
        if self.charger == "on_off":
            self.refuse(["min_power_kw"], "on an on_off charger")
        self.in_order("min_power_kw", "max_charge_kw")
        self.in_order("min_power_kw", "rated_kva")
        if self.taper_soc is None:
            self.refuse(["taper_end_share"], "without taper_soc")
        if self.phases == 3 and (self.generate or self.given("phases")):
            self.refuse(["phase"], "unless phases is 1 or 2")
        if self.v2g_share and self.max_discharge_kw == 0:
            raise ValueError("v2g_share has no effect with max_discharge_kw = 0")
        return self
