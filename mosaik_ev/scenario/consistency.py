"""Checks across tables: contradictions are refused, and implausible values are warned of."""

import numpy as np

from mosaik_ev.scenario.inputs import Inputs
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.notes import Notes
from mosaik_ev.scenario.schema.document import Document
from mosaik_ev.scenario.units import name_of

_AT_THE_CONNECTION = (
    *("price_slope_per_kw", "price_curvature_per_kw2", "demand_charge_per_kw"),
    *("emission_kg_per_kwh", "slack_vm_pu"),
)
# Keys that act only if one of some others is set.
_NEEDS: dict[str, dict[str, tuple[str, ...]]] = {
    "generator": {
        "initial_kw": ("ramp_kw_per_hour",),
        "cold_start_hours": ("cold_start_cost",),
        "emission_exp_per_kw": ("emission_exp_kg_per_hour",),
        "rated_kva": ("forms_grid",),
        "vm_pu": ("forms_grid", "gen", "ext_grid"),
    },
    "storage": {"rated_kva": ("forms_grid",)},
    "dispatch": {"reserve_basis": ("reserve_share",)},
}
_PLAUSIBLE = {
    "capacity_kwh": (0.3, 2000),
    "max_charge_kw": (0.1, 1500),
    "max_discharge_kw": (0.1, 1500),
    "kwh_per_km": (0.005, 5),
}


def check_document(document: Document, inputs: Inputs) -> None:
    # Schedules name their devices, so these three share one set of names.
    for tables in (("renewable", "storage", "generator"), ("fleet",), ("station",), ("load",)):
        _check_names(document, tables, inputs)
    _check_connection(document, inputs)
    _check_idle_keys(document, inputs.notes)
    for index, fleet in enumerate(document.fleet):
        if document.time.cyclic and fleet.soc_initial is not None and not fleet.aggregate:
            text = "has no effect on a cyclic horizon, which begins as it ends"
            inputs.refuse(("fleet", index, "soc_initial"), text)
        if document.dimming and fleet.aggregate:
            text = (
                "[dimming] caps single chargers, so it cannot apply to a fleet that is one battery"
            )
            inputs.refuse(("fleet", index, "aggregate"), text)


def _check_idle_keys(document: Document, notes: Notes) -> None:
    for kind, needs in _NEEDS.items():
        tables = getattr(document, kind)
        listed = isinstance(tables, list)
        for index, table in enumerate(tables if listed else [tables]):
            for key in sorted(needs.keys() & table.model_fields_set):
                values = [getattr(table, other) for other in needs[key]]
                # An element's index may be 0; a share or a cost of 0 is as good as none.
                if getattr(table, key) and not any(v or type(v) is int for v in values):
                    where = f"{kind}.{index}" if listed else kind
                    notes.warn(f"{where}.{key}", f"has no effect without {needs[key][0]}")


def _check_names(document: Document, tables: tuple[str, ...], inputs: Inputs) -> None:
    seen = set()
    for table in tables:
        for index, device in enumerate(getattr(document, table)):
            name = name_of(device.name, table, index)
            if name in seen:
                inputs.refuse((table, index, "name"), f"{name!r} is taken; give it another name")
            seen.add(name)


def _check_connection(document: Document, inputs: Inputs) -> None:
    grid = document.grid
    slacks = [i for i, unit in enumerate(document.generator) if unit.ext_grid is not None]
    for index in slacks[1:]:
        inputs.refuse(("generator", index, "ext_grid"), "only one generator can be the slack")
    if slacks:
        for key in grid.given("max_import_kw", "max_export_kw", "slack_vm_pu"):
            if getattr(grid, key):
                inputs.refuse(("grid", key), "has no effect where a generator is the slack")
    if slacks or grid.max_import_kw == grid.max_export_kw == 0:
        for key in grid.given(*_AT_THE_CONNECTION):
            inputs.notes.warn(f"grid.{key}", "has no effect, because there is no main grid")


def review(scenario: Scenario, document: Document, notes: Notes) -> None:
    _review_fleets(scenario, document, notes)
    _review_units(scenario, notes)
    single = np.count_nonzero(scenario.fleet.stays.phases == 1)
    causes = [f"{single:,} single-phase stays"] * bool(single)
    causes += ["asymmetric loads or generators"] * scenario.network.has_asymmetric_elements
    if causes and not scenario.network.is_single_bus:
        notes.warn(
            "phases",
            f"there are {' and '.join(causes)}, and a balanced power flow can miss the overload "
            "of one phase; `mosaik-ev validate --unbalanced` checks each",
        )


def _review_fleets(scenario: Scenario, document: Document, notes: Notes) -> None:
    stays = scenario.fleet.stays
    for index, (table, terms) in enumerate(zip(document.fleet, scenario.fleets, strict=True)):
        own = stays.fleet == index
        for key, (least, most) in _PLAUSIBLE.items():
            value = getattr(table, key)
            if isinstance(value, float) and value and not least <= value <= most:
                notes.warn(terms.name, f"{key} is {value:,g}; is it in the unit of its name?")
        usable_kwh = stays.max_kwh - stays.stranded_below_kwh
        if too_long := np.count_nonzero(own & (stays.trip_kwh > usable_kwh + 1e-3)):
            notes.warn(terms.name, f"{too_long:,} trips need more than a full battery can give")
    used = np.bincount(stays.station + 1, minlength=len(scenario.stations) + 1)[1:]
    for station, count in zip(scenario.stations, used, strict=True):
        if not count:
            notes.warn(station.name, "no vehicle uses this station; name it in a fleet or a log")
    if scenario.dimming and len(stays) and scenario.dimming.floor_kw >= stays.max_charge_kw.max():
        notes.warn("dimming.floor_kw", "is not below any charger's power, so nothing is dimmed")


def _review_units(scenario: Scenario, notes: Notes) -> None:
    for store in scenario.stores:
        power_kw = max(store.max_charge_kw, store.max_discharge_kw)
        if power_kw and store.capacity_kwh and not 0.02 < store.capacity_kwh / power_kw < 200:
            hours = store.capacity_kwh / power_kw
            notes.warn(store.name, f"it holds {hours:,.3g} hours of its power; check kW and kWh")
    dearest = max(np.abs(scenario.prices.import_price).max(), 0.1)
    for unit in scenario.generators:
        if unit.cost_per_kwh > 100 * dearest:
            notes.warn(unit.name, f"cost_per_kwh is {unit.cost_per_kwh:g}; is that per MWh?")
    for index, outage in enumerate(scenario.outages):
        if scenario.off_grid and not outage.opened:
            notes.warn(f"outage.{index}", "has no effect, because there is no main grid to lose")
