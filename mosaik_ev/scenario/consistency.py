"""Checks across tables: contradictions are refused, and implausible values are warned of."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from mosaik_ev.core.listing import listed
from mosaik_ev.core.sizes import MAX_PROFILE_VALUES, check_size
from mosaik_ev.devices.inputs import UNKNOWN_EMISSIONS, Inputs
from mosaik_ev.devices.placement import most_placed, name_of
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.grid.caveats import look_like_chargers, may_emit
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.io.notes import Notes
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.schema.document import Document, tables_of

_PLAUSIBLE = {
    "capacity_kwh": (0.3, 2000),
    "max_charge_kw": (0.1, 1500),
    "max_discharge_kw": (0.1, 1500),
    "kwh_per_km": (0.005, 5),
}
_LOADING_LIMITS = (
    "max_loading_percent",
    "max_line_loading_percent",
    "max_transformer_loading_percent",
)
_MOST_KM_PER_KV = 10  # a line's usual reach is about 1 km per kV
_MOST_LOAD_OVER_RATINGS = 3


def check_series(
    document: Document, steps: int, own_profiles: int = 0, load_buses: int = 0
) -> None:
    """Refuse tables whose values per step are too many together.

    `own_profiles` counts those of the network. A load, and such a profile, has P and Q.
    A placement picks at most all of the network's `load_buses`.
    """
    series = 2 * (own_profiles + len(document.load))
    series += sum(most_placed(t, load_buses) for kind in KINDS for t in tables_of(document, kind))
    series += sum(2 * bool(f.tariff) + 2 * bool(f.aggregate) for f in document.fleet)
    what = f"values in {series:,} series"
    check_size(series * steps, MAX_PROFILE_VALUES, what, "use fewer steps, or join some devices")


def check_document(document: Document, inputs: Inputs) -> None:
    # Schedules name their units, so all kinds share one set of names.
    for tables in (tuple(kind.key for kind in KINDS), ("fleet",), ("station",), ("load",)):
        _check_names(document, tables, inputs)
    for index, fleet in enumerate(document.fleet):
        if document.time.cyclic and fleet.soc_initial is not None and not fleet.aggregate:
            text = "has no effect on a cyclic horizon, which begins as it ends"
            inputs.refuse(("fleet", index, "soc_initial"), text)
        if fleet.volt_watt and (fleet.min_power_kw or fleet.charger == "on_off"):
            text = "needs chargers that can run at any power; remove min_power_kw and charger"
            inputs.refuse(("fleet", index, "volt_watt"), text)
        if fleet.volt_watt and any(
            station.swap_minutes is not None for station in document.station
        ):
            text = "is not supported in a scenario whose stations swap vehicles"
            inputs.refuse(("fleet", index, "volt_watt"), text)
        if document.dimming and fleet.aggregate:
            text = "[dimming] limits individual chargers, so it cannot apply to an aggregate fleet"
            inputs.refuse(("fleet", index, "aggregate"), text)


def _check_names(document: Document, tables: tuple[str, ...], inputs: Inputs) -> None:
    seen = set()
    for table in tables:
        for index, device in enumerate(getattr(document, table)):
            name = name_of(device.name, table, index)
            if name in seen:
                inputs.refuse((table, index, "name"), f"{name!r} is taken; give it another name")
            seen.add(name)


def check_unit_names(scenario: Scenario, inputs: Inputs) -> None:
    """The numbered units of one table may take a name that another table has."""
    names, counts = np.unique(scenario.units.name, return_counts=True)
    if (counts > 1).any() and not inputs.problems:
        inputs.refuse(
            (), f"two units are named {names[counts > 1][0]!r}; give one table another name"
        )


def check_supply(scenario: Scenario, document: Document, inputs: Inputs) -> None:
    """Refuse sources that contradict each other, or whose unknown emissions would look clean."""
    settings, grid = scenario.dispatch, document.grid
    weighs_emissions = any("emissions" in named for named in (*settings.stages, settings.caps))
    can_import = not scenario.off_grid and scenario.limits.max_import_kw > 0
    if weighs_emissions and can_import and grid.emission_kg_per_kwh is None:
        text = UNKNOWN_EMISSIONS.format("the imported energy")
        inputs.refuse(("grid", "emission_kg_per_kwh"), text)
    own = scenario.network.own
    if weighs_emissions and (unknown := may_emit(own)).any() and scenario.feed_in.total_kw.any():
        inputs.refuse(
            ("grid", "network"),
            f"the emissions of {listed(own.labels[unknown])} are unknown, so they cannot be "
            "minimised or capped. List them in grid.exclude, and add [[generator]] tables",
        )
    for kind, _ in scenario.units.present:
        kind.check(tables_of(document, type(kind)), inputs, weighs_emissions)
        for name in grid.given("max_import_kw", "max_export_kw", "slack_vm_pu"):
            if kind.replaces_connection() and getattr(grid, name):
                inputs.refuse(("grid", name), f"has no effect where a {kind.key} is the slack")


def check_currencies(inputs: Inputs) -> None:
    """Refuse price files in different currencies, also where the scenario names none."""
    for (first, own), (second, other) in combinations(inputs.notes.currencies.items(), 2):
        if own.isdisjoint(other):
            text = f"{first} is in {' or '.join(sorted(own))}, but {second} is in "
            text += f"{' or '.join(sorted(other))}. Give one of them the exchange rate as `scale`"
            inputs.refuse((), text)
            return


def review(scenario: Scenario, document: Document, notes: Notes) -> None:
    _review_fleets(scenario, document, notes)
    _review_units(scenario, notes)
    _review_network(scenario, notes)
    if not scenario.network.is_single_bus:
        _review_magnitudes(scenario, notes)
    for text in shares_for_percent(document.grid, _LOADING_LIMITS):
        notes.warn("grid", text)


def shares_for_percent(table: object, keys: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each of these loading limits that looks like a share of the rating."""
    for key in keys:
        if (value := getattr(table, key)) and value <= 2:
            yield f"{key} is only {value:g}%. For {value:.0%}, write {value * 100:g}."


def _review_magnitudes(scenario: Scenario, notes: Notes) -> None:
    """Warn of lengths and loads that look a thousand times too large."""
    network = scenario.network
    net, line = network.net, network.net.line
    line_kv = network.vn_kv[network.branch_from[: len(line)]]
    if len(long := line[(line.length_km > _MOST_KM_PER_KV * line_kv) & line.in_service]):
        notes.warn(
            network.name,
            f"Lines of up to {long.length_km.max():,g} km are too long for their voltage; is "
            f"length_km in metres? See line {listed(long.index)}.",
        )
    line_mva = np.sqrt(3) * line_kv * line.max_i_ka * line.parallel
    mva = np.concatenate([line_mva, net.trafo.sn_mva * net.trafo.parallel, net.trafo3w.sn_hv_mva])
    if not len(mva) or network.branch_unrated.any():
        return
    loads, rated_kva = scenario.loads, mva.sum() * KW_PER_MW
    peak_kw = loads.select(~np.isin(loads.bus, network.connection_buses)).total_kw.max()
    if peak_kw > _MOST_LOAD_OVER_RATINGS * rated_kva:
        notes.warn(
            network.name,
            f"The loads draw up to {peak_kw:,.0f} kW, but all lines and transformers together are "
            f"rated for {rated_kva:,.0f} kVA; is the network's p_mw in kW, or a load in watts?",
        )


def _review_network(scenario: Scenario, notes: Notes) -> None:
    network, own = scenario.network, scenario.network.own
    if (chargers := look_like_chargers(own)).any():
        (notes.warn if scenario.fleets else notes.add)(
            network.name,
            f"The network already holds what look like chargers, of {own.p_kw[chargers].sum():,.1f}"
            " kW in all; they remain as load unless grid.exclude names them: "
            f"{listed(own.names_or_labels[chargers])}.",
        )
    if network.has_voltage_dependent_loads:
        notes.add(
            network.name,
            "Some loads depend on voltage. What they draw beyond their nominal power is counted "
            "with the losses.",
        )


def _review_fleets(scenario: Scenario, document: Document, notes: Notes) -> None:
    sessions = scenario.fleet.sessions
    for index, (table, terms) in enumerate(zip(document.fleet, scenario.fleets, strict=True)):
        own = sessions.fleet == index
        for key, (least, most) in _PLAUSIBLE.items():
            value = getattr(table, key)
            if isinstance(value, float) and value and not least <= value <= most:
                notes.warn(terms.name, f"{key} is {value:,g}; is it in the unit of its name?")
        if too_long := np.count_nonzero(own & sessions.trip_is_too_long):
            notes.warn(terms.name, f"{too_long:,} trips need more than a full battery can give")


def _review_units(scenario: Scenario, notes: Notes) -> None:
    highest_price = max(np.abs(scenario.prices.import_price).max(), 0.1)
    for kind in scenario.units.kinds:
        for name, text in kind.doubts(highest_price):
            notes.warn(name, text)
