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

    start: Moment = Field(
        description="The start of the horizon, in local time unless it has a UTC offset."
    )
    timezone: Name = Field(
        description='The time zone, as an IANA name such as "Europe/Berlin" or "UTC".'
    )
    step_minutes: Positive = Field(
        description="The length of a time step. It must be a whole number of seconds."
    )
    hours: Positive = Field(
        description="The length of the horizon. It must be a whole number of steps."
    )
    cyclic: bool = Field(
        False,
        description="Whether the end of the horizon joins its start, as for a typical day that "
        "repeats. Each battery and heat store then begins with the energy that it ends with. A "
        "session that passes the end continues at the start, as a second results row. Sessions "
        "must arrive, and trips leave, within the horizon. Generated fleets need whole days. An "
        "outage does not wrap.",
    )
    country: Name | None = Field(
        None,
        description="The country whose public holidays load profiles and generated fleets follow: "
        'an ISO 3166 code such as "DE" or "DE-BY", or "none". The default is the country of the '
        "time zone. A country has the holidays that two thirds of its regions keep.",
    )


class LevelTable(Table):
    """A voltage band for all buses of one nominal voltage."""

    vn_kv: Positive = Field(description="The nominal voltage of the buses that get this band.")
    vm_min_pu: Voltage | None = Field(
        None, description="The lowest voltage allowed there. By default, the general limit applies."
    )
    vm_max_pu: Voltage | None = Field(
        None,
        description="The highest voltage allowed there. By default, the general limit applies.",
    )


class TapControllerTable(Table):
    """A controller that moves a transformer's tap, one step at a time, into a voltage band."""

    transformer: int | Name = Field(
        description='The transformer: its name, its index, or a label such as "trafo3w 0".'
    )
    vm_pu: Voltage = Field(1.0, description="The middle of the voltage band.")
    band_pu: Positive | None = Field(
        None, description="The full width of the band. The default is one tap step plus 0.002 pu."
    )
    side: Literal["lv", "mv", "hv"] = Field(
        "lv", description="The side of the transformer whose voltage is controlled."
    )
    step_percent: Annotated[float, Field(gt=0, le=10)] | None = Field(
        None,
        description="The voltage step of a new tap changer, which replaces the transformer's own. "
        "It needs `steps`.",
    )
    steps: Annotated[int, Field(ge=1, le=30)] | None = Field(
        None, description="The number of positions of that tap changer on each side of neutral."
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
        description="The network: a shipped one, a name in `pandapower.networks`, a SimBench code "
        "or a file. Without it, everything is at a single bus.",
    )
    vm_min_pu: Voltage = Field(
        0.9,
        description="The lowest voltage allowed. If you leave it out, a bus's saved `min_vm_pu` "
        "replaces the default.",
    )
    vm_max_pu: Voltage = Field(
        1.1,
        description="The highest voltage allowed. If you leave it out, a bus's saved `max_vm_pu` "
        "replaces the default.",
    )
    level: list[LevelTable] = Field([], description="Bands for single voltage levels.")
    max_loading_percent: Positive = Field(
        100.0,
        description="The loading limit of lines, transformers and rated switches. If you leave it "
        "out, a branch's saved `max_loading_percent` replaces the default.",
    )
    max_line_loading_percent: Positive | None = Field(
        None,
        description="The loading limit of lines. It replaces `max_loading_percent` and their "
        "saved limits.",
    )
    max_transformer_loading_percent: Positive | None = Field(
        None,
        description="The loading limit of two- and three-winding transformers. It replaces "
        "`max_loading_percent` and their saved limits.",
    )
    power_flow: Literal["auto", "balanced", "unbalanced"] = Field(
        "auto",
        description="The kind of power flow. `auto` solves each phase if any device is "
        "asymmetric. `unbalanced` always does, and `balanced` never.",
    )
    max_unbalance_percent: Positive = Field(
        2.0,
        description="The limit of negative-sequence over positive-sequence voltage, in an "
        "unbalanced power flow.",
    )
    max_current_a: Positive | None = Field(
        None, description="The grid connection's current limit on each phase, in both directions."
    )
    max_import_kw: Amount | None = Field(None, description="The grid connection's import limit.")
    max_export_kw: Amount | None = Field(
        None,
        description="The grid connection's export limit. With both limits at 0, the site is off "
        "grid.",
    )
    slack_vm_pu: Series | None = Field(
        None, description="The voltage at the grid connection. The default is the network's own."
    )
    ambient_temperature: Series = Field(
        20.0,
        description="The temperature around the transformers in degrees Celsius, for their "
        "hot-spot temperature.",
    )
    tap_positions: dict[str, int] = Field(
        {}, description="Fixed tap positions, by the transformer's name or index."
    )
    controllers: bool = Field(
        True,
        description="Whether to run the network's own controllers and SimBench's automatic taps.",
    )
    tap_controller: list[TapControllerTable] = Field([], description="Tap controllers to add.")
    generator_vm_pu: Voltage | None = Field(
        None, description="The voltage setpoint of all the network's own generators."
    )
    exclude: list[Name] = Field(
        [],
        description='Elements to remove from the network, each as a name or a pattern: "HLS_*", '
        '"load 3" or "sgen *". Patterns also match SimBench\'s profile names, and never reach a '
        'branch. A branch is named by its table and index, as in "line 4", or by its name.',
    )

    load_scale: Series = Field(
        1.0, description="A factor on the active and reactive power of the network's own loads."
    )
    load_standard: StandardLoad | None = Field(
        None,
        description="A BDEW standard profile for the network's own loads. Their saved power is "
        "taken as the year's peak.",
    )
    load_kw: SeriesFile | None = Field(
        None,
        description="A file with a column of power per load or bus, matched by name. It replaces "
        "the power of those loads, which keep their power factor.",
    )
    feed_in_scale: Series | None = Field(
        None,
        description="A factor on the active and reactive power of the network's own generation. "
        "It is required if PV is saved with power but no profile, unless the run has "
        "one step.",
    )
    feed_in_volt_var: VoltVar | None = Field(
        None,
        description="A `volt_var` curve for all of the network's own static generators. Their "
        "rating is `sn_mva`, or else their power divided by 0.9.",
    )
    own_profiles: bool = Field(
        True,
        description="Whether to use the profiles saved with the network, from SimBench or in "
        "`ConstControl`.",
    )
    critical_share: Share = Field(
        0.0, description="The share of the network's own loads that is critical, and is shed last."
    )

    import_price: Series = Field(
        0.0, description="The price of each kWh bought from the main grid."
    )
    export_price: Series = Field(0.0, description="The price of each kWh sold to the main grid.")
    price_slope_per_kw: Amount = Field(
        0.0, description="The import price rises by this amount times the import in kW."
    )
    price_curvature_per_kw2: Amount = Field(
        0.0,
        description="The import price also rises by this amount times the square of the import.",
    )
    demand_charge_per_kw: Amount = Field(0.0, description="The charge per kW of peak import.")
    demand_period: Literal["horizon", "month", "year"] = Field(
        "horizon",
        description="The billing period of the demand charge. Each calendar month or year is "
        "billed on its own peak, in proportion to the time simulated.",
    )
    demand_window_minutes: Positive | None = Field(
        None,
        description="The billed peak is the highest mean import over blocks of this length. The "
        "default is one step.",
    )
    peak_so_far_kw: Amount | None = Field(
        None,
        description="The peak already reached in the first billing period, which may be 0. Any "
        "rise above it costs the full charge, in that period and in later ones.",
    )
    emission_kg_per_kwh: Series | None = Field(
        None,
        description="The emission factor of imported energy. Without it, the import's emissions "
        "are unknown.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.in_order("vm_min_pu", "vm_max_pu")
        if self.network is None:
            needs_network = (
                *("level", "slack_vm_pu", "tap_positions", "generator_vm_pu", "exclude"),
                *("load_scale", "load_standard", "load_kw", "own_profiles"),
                *("max_line_loading_percent", "max_transformer_loading_percent"),
                *("feed_in_scale", "feed_in_volt_var", "tap_controller", "ambient_temperature"),
            )
            self.refuse(needs_network, "without a network")
            self.refuse(["critical_share"], "without a network; give each [[load]] its own")
        if not self.given("demand_charge_per_kw"):
            terms = ["demand_period", "demand_window_minutes", "peak_so_far_kw"]
            self.refuse(terms, "without demand_charge_per_kw")
        return self


class OwnersTariffTable(Table):
    """What the vehicles' owners pay. `cheapest` and the objective `bill` follow it."""

    import_price: Series | None = Field(
        None,
        description="The price that owners pay per kWh charged. The default is "
        "`grid.import_price`.",
    )
    export_price: Series | None = Field(
        None,
        description="The price that owners get per kWh discharged. The default is "
        "`grid.export_price`.",
    )
    price_slope_per_kw: Series | None = Field(
        None,
        description="A surcharge on both prices, which is this amount times the total load in kW.",
    )
    price_curvature_per_kw2: Series | None = Field(
        None,
        description="A further surcharge, which is this amount times the square of the total load.",
    )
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
    name: Name | None = Field(
        None, description="The scenario's name. The default is the name of its folder or file."
    )
    currency: Annotated[str, Field(max_length=20)] = Field(
        "", description='The currency of all prices, such as "EUR". Nothing is converted.'
    )
    seed: Count = Field(0, description="The seed of all random draws.")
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
