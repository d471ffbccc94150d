"""What the fast paths support, field by field.

The fast paths are the decomposition, spans of steps, the world with no dispatcher, and the batches
of siting plans, schedules and episodes.
A field is listed for one of them if that path models it, declines the values that it cannot model,
or gives the same result for any value. While a field is not listed, the path declines every
scenario that has it, so a new feature takes the general path until somebody lists it.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any

from pydantic import BaseModel

from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.interface import Kind
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.vehicles.fleet import Fleet, Station
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.grid.limits import Limits
from mosaik_ev.scenario.demand_charge import DemandCharge
from mosaik_ev.scenario.model import Dimming, FleetTerms, Scenario, System
from mosaik_ev.scenario.prices import GuidePrice, Prices, Tariff
from mosaik_ev.scenario.settings import DispatchSettings

# For each class, the names of its listed fields, with spaces between them.
_ON_EVERY_PATH: dict[type, str] = {
    System: "clock network limits prices loads feed_in fleet units fleets stations outages "
    "guide_price tariff_price slack_vm_pu controls homes idle_kvar load_after dispatch "
    "cycles_units",
    Scenario: "name currency seed dimming ambient_celsius forecast source resumes",
    Clock: "start step_seconds steps cyclic country ends_early",
    Limits: "vm_min_pu vm_max_pu max_loading_percent max_import_kw max_export_kw "
    "max_unbalance_percent max_current_a per_phase max_station_a max_import_kvar max_export_kvar",
    Prices: "import_price export_price emission_kg_per_kwh demand slope_per_kw curvature_per_kw2",
    DemandCharge: "period block prorated_per_kw rise_per_kw block_minutes initial expected_peak_kw "
    "usual_peak_kw",
    Tariff: "import_price export_price",
    GuidePrice: "slope_per_kw curvature_per_kw2 discharge_raises discharge_kw",
    Profiles: "name bus p_kw q_kvar p_column q_column critical_share own factors",
    Fleet: "sessions steps step_hours driving caps_kw dimmed_kw station_max_kw "
    "station_phase_kva swaps away_kwh joint_dimmed_kw",
    Sessions: "generated ready_hours point logged_station logged_point "
    "number vehicle fleet bus station previous wraps_from arrival_h plugged_h done_h "
    "departure_h declared_departure_h metered capacity_kwh min_kwh max_kwh start_kwh target_kwh "
    "has_open_ends backlog_kwh held_back_kwh head_start_kwh deferred_kwh "
    "wanted_kwh enough_kwh keep_kwh approach_kwh trip_kwh onward_kwh stranded_below_kwh "
    "is_declared is_timetabled never_leaves before_kw delay_cost_per_kwh delay_bill_per_kwh "
    "max_charge_kw max_discharge_kw min_power_kw charge_efficiency discharge_efficiency "
    "rated_kva dispatches_kvar kvar_per_kw taper_knee_kwh taper_fall_per_kwh priority phases phase",
    FleetTerms: "name tariff strategy curves wear_cost_per_kwh charge_wear_cost_per_kwh "
    "wear_cost_per_kw2_hour wear_cost_per_change_kw2 island_delay_soc island_discharge_soc "
    "island_delay_payment_per_kwh island_discharge_payment_per_kwh forms_grid",
    Station: "name bus points point_kw max_kw phase_kva swap_hours swaps_at_once",
    Dimming: "floor_kw on_violation joint_floor",
    DispatchSettings: "strategy objective caps min_satisfaction reserve_share reserve_basis "
    "reserve_from reserve_hours ride_through_hours path gap time_limit_seconds off_peak_hour "
    "off_peak_hours off_peak_spread_hours window_hours overlap_hours groups correct run_in",
    Kind: "step_hours number name bus curves initial kvar_per_kw rated_kva dispatches_kvar",
}


def unlisted(system: System) -> str | None:
    """Return why a fast path must decline a scenario or problem, if some field is not listed.

    A kind of device lists its fields in `fast_path_fields`.
    """
    kinds = [kind for kind, _ in system.units.present]
    listings = _ON_EVERY_PATH, {type(kind): kind.fast_path_fields for kind in kinds}
    entries = tuple(entry for listing in listings for entry in listing.items())
    names = (name for record in (system, *kinds) for name in _unlisted_in(record, _lookup(entries)))
    return next((f"{name} is supported only on the general path" for name in names), None)


@cache
def _lookup(entries: tuple[tuple[type, str], ...]) -> Callable[[type], dict[str, bool]]:
    """Return a function that says, for each field of a listed class, whether it is listed."""

    @cache
    def fields_of(kind: Any) -> dict[str, bool]:
        known = " ".join(names for owner, names in entries if issubclass(kind, owner)).split()
        if not known:
            return {}
        names = kind.model_fields if issubclass(kind, BaseModel) else [f.name for f in fields(kind)]
        return {name: name in known for name in names}

    return fields_of


def _unlisted_in(record: Any, fields_of: Callable[[type], dict[str, bool]]) -> Iterator[str]:
    """Look through a record of a listed class, and through those that it holds."""
    if isinstance(record, tuple) and record:
        record = record[0]  # the others are of the same class
    for name, is_listed in fields_of(type(record)).items():
        if is_listed:
            yield from _unlisted_in(getattr(record, name), fields_of)
        else:
            yield f"{type(record).__name__}.{name}"
