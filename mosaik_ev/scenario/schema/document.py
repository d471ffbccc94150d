"""The file as a whole, with [time], [grid] and [tariff]."""

from types import GenericAlias
from typing import Annotated, Any, Literal, Self

from pydantic import Field, create_model, model_validator

from mosaik_ev.devices.inverter import VoltVar
from mosaik_ev.devices.loads.standard import StandardLoad
from mosaik_ev.devices.loads.table import LoadTable
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.devices.units import AnyKind
from mosaik_ev.devices.vehicles.table import FleetTable
from mosaik_ev.io.schema import Amount, Count, Moment, Name, Positive, Share, Table, Voltage
from mosaik_ev.io.series import Series, SeriesFile
from mosaik_ev.scenario.forecast import ForecastTable
from mosaik_ev.scenario.measured_file import MeasuredTable
from mosaik_ev.scenario.schema.devices import DimmingTable, OutageTable, StationTable
from mosaik_ev.scenario.settings import DispatchSettings

FORMAT = 1
STUDY_TABLES = (
    *("compare", "sweep", "monte_carlo", "pareto", "outages"),
    *("hosting", "reinforce", "plan", "tariff_design"),
)
"""Each study checks its own table."""


class TimeTable(Table):
    """Equal steps of elapsed time, so a local day may have 23 or 25 hours."""

    start: Moment = Field(description="Local time, unless it has an offset.")
    timezone: Name = Field(description='An IANA name, such as "Europe/Berlin" or "UTC".')
    step_minutes: Positive = Field(description="A whole number of seconds.")
    hours: Positive = Field(description="A whole number of steps.")
    cyclic: bool = Field(False, description="Sessions that pass the end continue at the start.")
    country: Name | None = Field(
        None,
        description="The public holidays of standard load profiles: an ISO 3166 code such as "
        '"DE" or "DE-BY", or "none". By default the country of the time zone.',
    )


class LevelTable(Table):
    """A voltage band for all buses of one nominal voltage."""

    vn_kv: Positive = Field(description="That voltage.")
    vm_min_pu: Voltage | None = Field(None, description="By default as if this table were absent.")
    vm_max_pu: Voltage | None = Field(None, description="Likewise.")


class TapControllerTable(Table):
    """A controller that moves a transformer's tap, one step at a time, into a voltage band."""

    transformer: int | Name = Field(description='A name, an index, or such as "trafo3w 0".')
    vm_pu: Voltage = Field(1.0, description="The middle of the band.")
    band_pu: Positive | None = Field(
        None, description="Its whole width. By default one step of the tap, plus 0.002."
    )
    side: Literal["lv", "mv", "hv"] = Field("lv", description="Whose bus's voltage is held.")
    step_percent: Annotated[float, Field(gt=0, le=10)] | None = Field(
        None, description="With `steps`, a new tap changer in place of the transformer's own."
    )
    steps: Annotated[int, Field(ge=1, le=30)] | None = Field(
        None, description="Its positions to each side of neutral."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.step_percent is None) != (self.steps is None):
            raise ValueError("give both step_percent and steps, or neither")
        if (self.step_percent or 0) * (self.steps or 0) > 50:
            raise ValueError("step_percent times steps must be at most 50")
        return self


class GridTable(Table):
    """The network, its limits, and the prices at its connection."""

    network: Name | None = Field(
        None,
        description="A shipped network, a name in `pandapower.networks`, a SimBench code or a "
        "file. Without it there is a single bus.",
    )
    vm_min_pu: Voltage = Field(
        0.9,
        description="The lowest voltage allowed. Unless this is set, a bus's "
        "saved `min_vm_pu` comes first.",
    )
    vm_max_pu: Voltage = Field(
        1.1, description="The highest voltage allowed. Likewise for `max_vm_pu`."
    )
    level: list[LevelTable] = Field([], description="Bands for single voltage levels.")
    max_loading_percent: Positive = Field(
        100.0,
        description="Of lines, transformers and rated switches. Unless this is set, a branch's "
        "saved `max_loading_percent` comes first.",
    )
    max_line_loading_percent: Positive | None = Field(
        None, description="Of lines, in place of `max_loading_percent` and their saved limits."
    )
    max_transformer_loading_percent: Positive | None = Field(
        None, description="Likewise, of transformers with two or three windings."
    )
    power_flow: Literal["auto", "balanced", "unbalanced"] = Field(
        "auto", description="`auto` solves each phase wherever a device is not symmetric."
    )
    max_unbalance_percent: Positive = Field(
        2.0, description="Negative- over positive-sequence voltage, in a power flow per phase."
    )
    max_current_a: Positive | None = Field(
        None, description="The connection's limit on each phase, in both directions."
    )
    max_import_kw: Amount | None = Field(None, description="The connection's import limit.")
    max_export_kw: Amount | None = Field(
        None, description="Its export limit. With both limits at 0 the site is off grid."
    )
    slack_vm_pu: Series | None = Field(None, description="By default the network's own.")
    ambient_temperature: Series = Field(
        20.0, description="Around the transformers, in degrees Celsius, for their hot spots."
    )
    tap_positions: dict[str, int] = Field({}, description="By transformer name or index.")
    controllers: bool = Field(
        True, description="Run the network's own controllers and SimBench's automatic taps."
    )
    tap_controller: list[TapControllerTable] = Field([], description="Tap controllers to add.")
    generator_vm_pu: Voltage | None = Field(
        None, description="For all of the network's generators."
    )
    exclude: list[Name] = Field(
        [],
        description='Elements to take out: a name, a pattern like "HLS_*", "load 3" or "sgen *".',
    )

    load_scale: Series = Field(1.0, description="Scales P and Q of the network's own loads.")
    load_standard: StandardLoad | None = Field(
        None, description="They follow this BDEW profile, with their power as the year's peak."
    )
    load_kw: SeriesFile | None = Field(
        None,
        description="A file with a column of power per load or bus, matched by name. It replaces "
        "the power of those loads, which keep their power factor.",
    )
    feed_in_scale: Series | None = Field(
        None,
        description="Scales P and Q of the network's own generation. Required where PV is saved "
        "with power but no profile, unless there is one step.",
    )
    feed_in_volt_var: VoltVar | None = Field(
        None, description="A `volt_var` curve for all of the network's own static generators."
    )
    own_profiles: bool = Field(
        True,
        description="Use the profiles that the network brings: SimBench's, or in `ConstControl`.",
    )
    critical_share: Share = Field(0.0, description="The part of its loads that is shed last.")

    import_price: Series = Field(0.0, description="Per kWh bought.")
    export_price: Series = Field(0.0, description="Per kWh sold.")
    price_slope_per_kw: Amount = Field(0.0, description="The price rises by this per kW bought.")
    price_curvature_per_kw2: Amount = Field(0.0, description="And by this times its square.")
    demand_charge_per_kw: Amount = Field(0.0, description="On the peak import.")
    demand_period: Literal["horizon", "month", "year"] = Field(
        "horizon",
        description="What the charge is for. Each calendar month or year is billed on its own "
        "peak, prorated by the time covered.",
    )
    demand_window_minutes: Positive | None = Field(
        None, description="The peak is the largest mean over such blocks. By default one step."
    )
    peak_so_far_kw: Amount | None = Field(
        None,
        description="The peak that the first period has already had, which may be 0. A rise above "
        "it costs the full charge, in that period and in later ones.",
    )
    emission_kg_per_kwh: Series | None = Field(
        None, description="Of imported energy. Without it, the import's emissions are unknown."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.in_order("vm_min_pu", "vm_max_pu")
        if self.network is None:
            needs_network = (
                *("level", "slack_vm_pu", "tap_positions", "generator_vm_pu", "exclude"),
                *("load_scale", "load_standard", "load_kw", "own_profiles", "critical_share"),
                *("max_line_loading_percent", "max_transformer_loading_percent"),
                *("feed_in_scale", "ambient_temperature"),
            )
            self.refuse(needs_network, "without a network")
        if not self.given("demand_charge_per_kw"):
            terms = ["demand_period", "demand_window_minutes", "peak_so_far_kw"]
            self.refuse(terms, "without demand_charge_per_kw")
        return self


class OwnersTariffTable(Table):
    """What the vehicles' owners pay. `cheapest` and the objective `bill` follow it."""

    import_price: Series | None = Field(None, description="By default that of [grid].")
    export_price: Series | None = Field(None, description="Likewise.")
    price_slope_per_kw: Series | None = Field(
        None, description="A surcharge in both directions, times the total load."
    )
    price_curvature_per_kw2: Series | None = Field(None, description="And times its square.")
    discharge_raises_price: bool = Field(
        False,
        description="The vehicles' net discharge adds to that load, as their charging does. The "
        "least bill is then only a [local optimum](equations.md#objectives).",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.given("price_slope_per_kw", "price_curvature_per_kw2"):
            self.refuse(["discharge_raises_price"], "without a price that follows the load")
        return self


class Document(Table):
    """The keys before the first table."""

    format: Literal[1] = Field(1, description="The version of this file format.")
    name: Name | None = Field(None, description="By default the name of its folder or file.")
    currency: Annotated[str, Field(max_length=20)] = Field(
        "", description='Such as "EUR". Nothing is converted.'
    )
    seed: Count = Field(0, description="For all random draws.")
    time: TimeTable = Field(description="The time grid.")
    grid: GridTable = Field(
        default_factory=GridTable.model_construct, description="The network and prices."
    )
    tariff: OwnersTariffTable = Field(
        default_factory=OwnersTariffTable.model_construct, description="For owners."
    )
    fleet: list[FleetTable] = Field([], description="Vehicles.")
    station: list[StationTable] = Field([], description="Shared charge points.")
    dimming: DimmingTable | None = Field(None, description="The operator's cap on chargers.")
    load: list[LoadTable] = Field([], description="Consumers.")
    outage: list[OutageTable] = Field([], description="Failures.")
    measured: MeasuredTable | None = Field(None, description="States to begin from.")
    dispatch: DispatchSettings = Field(
        default_factory=DispatchSettings.model_construct, description="Control."
    )
    forecast: ForecastTable = Field(
        default_factory=ForecastTable.model_construct, description="For `rolling`."
    )


_OF_KINDS: dict[str, Any] = {kind.key: (GenericAlias(list, kind.table), []) for kind in KINDS}
WHOLE_DOCUMENT = create_model("Document", __base__=Document, __doc__=Document.__doc__, **_OF_KINDS)
"""The document with an array of tables for each kind of unit."""


def tables_of(document: Document, kind: type[AnyKind]) -> list[Any]:
    tables: list[Any] = getattr(document, kind.key)
    return tables
