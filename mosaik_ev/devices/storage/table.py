"""[[storage]], and the units that it stands for."""

from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.inverter import InverterKeys
from mosaik_ev.devices.placement import Several, name_of, placed
from mosaik_ev.io.schema import Amount, Fraction, Positive, Share


class StorageTable(InverterKeys, Several):
    """A stationary battery. An optimiser leaves it at least as full as it began."""

    rule_keys: ClassVar = ("threshold_kw",)

    capacity_kwh: Amount = Field(description="The energy between empty and full.")
    max_charge_kw: Amount = Field(description="The highest charging power.")
    max_discharge_kw: Amount | None = Field(
        None, description="The highest discharging power. The default is `max_charge_kw`."
    )
    charge_efficiency: Fraction = Field(0.95, description="The stored share of the energy drawn.")
    discharge_efficiency: Fraction = Field(
        0.95, description="The delivered share of the energy taken from the battery."
    )
    soc_initial: Share | None = Field(
        None,
        description="The state of charge at the start. The default is 0.5, or the nearest allowed "
        "value.",
    )
    soc_min: Share = Field(0.1, description="The lowest state of charge allowed.")
    soc_max: Share = Field(1.0, description="The highest state of charge allowed.")
    ramp_kw_per_hour: Positive | None = Field(None, description="How fast its power may change.")
    cost_per_kwh: Amount = Field(0.0, description="The cost of each kWh charged or discharged.")
    cost_per_change: Amount = Field(
        0.0, description="The cost of each change between charging and discharging."
    )
    threshold_kw: Amount = Field(
        0.0,
        description="Under a rule-based strategy, it stores surplus power, and discharges only "
        "when the deficit exceeds this.",
    )
    forms_grid: bool = Field(True, description="Whether it can be an island's grid-forming unit.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.in_order("soc_min", "soc_initial", "soc_max")
        return self


def read_storage(table: StorageTable, key: tuple[str, int], inputs: Inputs) -> list[dict[str, Any]]:
    middle = min(max(0.5, table.soc_min), table.soc_max)
    initial_kwh = table.capacity_kwh * (middle if table.soc_initial is None else table.soc_initial)
    unit: dict[str, Any] = dict(table) | {
        "min_kwh": table.capacity_kwh * table.soc_min,
        "max_kwh": table.capacity_kwh * table.soc_max,
        "energy_kwh": initial_kwh,
        "keep_kwh": initial_kwh,
        "curves": table.curves,
        "dispatches_kvar": table.dispatches_kvar,
    }
    if table.max_discharge_kw is None:
        unit["max_discharge_kw"] = table.max_charge_kw
    for limit in ("max_charge_kw", "max_discharge_kw"):
        unit[limit] = min(unit[limit], table.inverter_kw())
    power_kw = max(unit["max_charge_kw"], unit["max_discharge_kw"])
    if (
        power_kw
        and table.capacity_kwh
        and not 0.02 < (hours := table.capacity_kwh / power_kw) < 200
    ):
        text = f"it holds {hours:,.3g} hours of its power; check kW and kWh"
        inputs.notes.warn(name_of(table.name, *key), text)
    return [unit | place for place in placed(table, key, inputs)]
