"""Keys that are valid but do nothing in this scenario, each named with the reason.

What can be told from one table alone is refused by its schema. These depend on other tables or on
the strategy, which studies and `--set` vary, so the scenario still runs.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mosaik_ev.devices.registry import KINDS
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.schema import Table
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.schema.document import STUDY_TABLES, Document

Idle = Iterator[tuple[list[str], str]]
"""Dotted keys, and what follows "has no effect"."""

_OWN = "your own strategy"
_PLANNERS = ("optimal", "rolling")
_SOLVERS = (*_PLANNERS, "cheapest")
_BY_THE_CLOCK = ("off_peak", "even", "equal_allocation", "least_laxity", "earliest_deadline")
_RULES_FOR_UNITS = ("uncontrolled", "cheapest", *_BY_THE_CLOCK, _OWN)
# The strategies that read a key.
_READERS: dict[str, dict[str, tuple[str, ...]]] = {
    "dispatch": {
        **dict.fromkeys(("objective", "correct"), _PLANNERS),
        **dict.fromkeys(("path", "gap", "time_limit_seconds"), _SOLVERS),
        **dict.fromkeys(
            ("off_peak_hour", "off_peak_hours", "off_peak_spread_hours"), ("off_peak",)
        ),
        "window_hours": (*_SOLVERS, _OWN),
        "overlap_hours": ("optimal", "cheapest"),
        "groups": ("rolling",),
    },
    "forecast": {
        "risk": ("rolling",),
        **dict.fromkeys(("load", "renewables", "arrivals"), ("rolling", _OWN)),
        **dict.fromkeys(("import_price", "export_price"), ("rolling", "equal_allocation", _OWN)),
    },
    "fleet": {"departure_error_hours": ("rolling", *_BY_THE_CLOCK, _OWN)},
    **{kind.key: dict.fromkeys(kind.table.rule_keys, _RULES_FOR_UNITS) for kind in KINDS},
    "outage": {"announced": _PLANNERS},
}
# Switched units are planned under every strategy.
_READ_FOR_SWITCHED = ("objective", "path", "gap", "time_limit_seconds", "announced")
# Keys that act only if one of some others is set.
_NEEDS: dict[str, Mapping[str, tuple[str, ...]]] = {
    **{kind.key: kind.table.needs for kind in KINDS},
    "dispatch": {"reserve_basis": ("reserve_share",)},
}


def warn_of_idle_keys(scenario: Scenario, document: Document, notes: Notes) -> None:
    for find in (_without_partner, _in_grid, _in_fleets, _in_dispatch, _without_devices):
        for keys, reason in find(scenario, document):
            for key in keys:
                notes.warn(key, f"has no effect {reason}")
    # One file serves several strategies, so only the one that it names itself has to fit.
    source = scenario.source
    varied = any(key == ("dispatch",) or "strategy" in key for key in source.overridden)
    varied |= not source.document.keys().isdisjoint(STUDY_TABLES)
    for keys, reason in (*_unread(scenario, document), *_undispatched(scenario, document)):
        for key in keys:
            (notes.add if varied else notes.warn)("strategy", f"{key} has no effect {reason}")


def _tables(document: Document, kind: str) -> list[tuple[str, Any]]:
    tables = getattr(document, kind)
    if isinstance(tables, list):
        return [(f"{kind}.{index}", table) for index, table in enumerate(tables)]
    return [(kind, tables)]


def _changed(place: str, table: Table, *keys: str) -> list[str]:
    """Those of these keys that are not at their default."""
    fields = type(table).model_fields
    return [
        f"{place}.{key}"
        for key in table.given(*keys)
        if getattr(table, key)
        != fields[key].get_default(call_default_factory=True, validated_data={})
    ]


def _unread(scenario: Scenario, document: Document) -> Idle:
    main = scenario.dispatch.strategy
    of_fleet = [terms.strategy or main for terms in scenario.fleets]
    for kind, keys in _READERS.items():
        for index, (place, table) in enumerate(_tables(document, kind)):
            used = {main, *of_fleet}
            if kind == "fleet" or kind in scenario.units.rows:
                used = {of_fleet[index] if kind == "fleet" else main}
            kinds = {_OWN if ":" in name else name for name in used}
            for key, readers in keys.items():
                is_read = not kinds.isdisjoint(readers)
                if not (
                    is_read or (scenario.units.is_switched.any() and key in _READ_FOR_SWITCHED)
                ):
                    reason = f"under {' and '.join(sorted(used))}; it is for {', '.join(readers)}"
                    yield _changed(place, table, key), reason


def _undispatched(scenario: Scenario, document: Document) -> Idle:
    for kind in ("fleet", *scenario.units.rows):
        for place, table in _tables(document, kind):
            strategy = getattr(table, "strategy", None) or scenario.dispatch.strategy
            if not getattr(table, "dispatches_kvar", False):
                continue
            if scenario.network.is_single_bus or scenario.off_grid:
                yield [f"{place}.reactive"], "without a network that is connected to the main grid"
            elif strategy not in _PLANNERS:
                yield [f"{place}.reactive"], f"under {strategy}; it is for {', '.join(_PLANNERS)}"


def _without_partner(scenario: Scenario, document: Document) -> Idle:
    for kind, needs in _NEEDS.items():
        for place, table in _tables(document, kind):
            for key, partners in needs.items():
                values = [getattr(table, other) for other in partners]
                # An element's index may be 0; a share or a cost of 0 is as good as none.
                if not any(value or type(value) is int for value in values):
                    yield _changed(place, table, key), f"without {partners[0]}"


def _in_grid(scenario: Scenario, document: Document) -> Idle:
    def grid(*keys: str) -> list[str]:
        return _changed("grid", document.grid, *keys)

    if scenario.network.is_single_bus:
        limits = grid("vm_min_pu", "vm_max_pu", "max_loading_percent", "max_unbalance_percent")
        yield limits, "without grid.network"
    else:
        tables = set(scenario.network.branch_tables)
        if "line" not in tables:
            yield grid("max_line_loading_percent"), "in a network with no line"
        if not tables & {"trafo", "trafo3w"}:
            keys = grid("max_transformer_loading_percent", "ambient_temperature")
            yield keys, "in a network with no transformer"
    if scenario.off_grid:
        prices = ("price_slope_per_kw", "price_curvature_per_kw2", "demand_charge_per_kw")
        yield grid(*prices, "emission_kg_per_kwh", "slack_vm_pu"), "with no main grid"
        lost = [f"outage.{i}" for i, outage in enumerate(scenario.outages) if not outage.opened]
        yield lost, "with no main grid to lose"
    elif not scenario.outages and "outages" not in scenario.source.document:
        for place, unit in (entry for kind in KINDS for entry in _tables(document, kind.key)):
            for key, reason in unit.island_keys().items():
                yield _changed(place, unit, key), f"without an outage: {reason}"


def _in_fleets(scenario: Scenario, document: Document) -> Idle:
    sessions = scenario.fleet.sessions
    for index, table in enumerate(document.fleet):
        place, own = f"fleet.{index}", sessions.fleet == index
        if own.any() and not sessions.max_discharge_kw[own].any() and table.v2g_share is None:
            keys = ("forms_grid", "island_discharge_soc", "island_discharge_payment_per_kwh")
            yield _changed(place, table, *keys), "without max_discharge_kw or v2g_share"
        if own.any() and (sessions.phases[own] == 3).all():
            yield _changed(place, table, "phase"), "without a single-phase charger"
        if table.generate and table.generate.daytime_parked_share == 0:
            keys_by_day = _changed(f"{place}.generate", table.generate, "daytime_buses")
            yield keys_by_day, "with daytime_parked_share = 0"


def _in_dispatch(scenario: Scenario, document: Document) -> Idle:
    settings = scenario.dispatch

    def dispatch(*keys: str) -> list[str]:
        return _changed("dispatch", settings, *keys)

    if not scenario.off_grid and math.isinf(scenario.limits.max_import_kw):
        reason = "without grid.max_import_kw, because the connection then holds any reserve"
        yield dispatch("reserve_share"), reason
    if not scenario.loads.critical_share.any():
        yield dispatch("ride_through_hours"), "without a critical_share of some load"
    for kind in scenario.units.kinds:
        if kind.key in settings.reserve_from and not len(kind):
            yield ["dispatch.reserve_from"], f'through "{kind.key}" without [[{kind.key}]]'
    if settings.groups == "station" and not scenario.stations:
        yield ["dispatch.groups"], 'beyond that of "bus" without [[station]]'
    emits = (scenario.prices.emission_kg_per_kwh > 0).any() or any(
        kind.may_emit() for kind, _ in scenario.units.present
    )
    for name, is_nothing, cause in (
        ("emissions", not emits, "an emission factor above 0"),
        ("losses", scenario.network.is_single_bus, "grid.network"),
        ("bill", not (scenario.fleets or scenario.units.is_load.any()), "[[fleet]]"),
    ):
        asked = ["dispatch.objective"] * any(name in stage for stage in settings.stages)
        asked += ["dispatch.caps"] * (name in settings.caps)
        yield asked * is_nothing, f'through "{name}", which is 0 without {cause}'


def _without_devices(scenario: Scenario, document: Document) -> Idle:
    has_loads, dimming = scenario.units.is_load.any(), scenario.dimming
    dims_units = np.isfinite(scenario.units.dimmed_kw(0.0)).any()
    if not scenario.fleets:
        keys = sorted(document.tariff.model_fields_set)
        idle = [key for key in keys if key == "export_price" or not has_loads]
        yield _changed("tariff", document.tariff, *idle), "without [[fleet]]"
        yield (
            _changed("dispatch", document.dispatch, "min_satisfaction", "groups"),
            "without [[fleet]]",
        )
        yield ["dimming"] * bool(dimming and not dims_units), "without [[fleet]]"
    read = {"load"}.union(*(kind.forecast for kind, _ in scenario.units.present))
    for kind in KINDS:
        unread = sorted(kind.forecast.keys() - read)
        yield _changed("forecast", document.forecast, *unread), f"without [[{kind.key}]]"
    sessions = scenario.fleet.sessions
    used = np.bincount(sessions.station + 1, minlength=len(scenario.stations) + 1)[1:]
    unused = [station.name for station, n in zip(scenario.stations, used, strict=True) if not n]
    yield unused, "while no vehicle uses this station; name it in a fleet or a log"
    dims_only_chargers = len(sessions) and not dims_units
    is_per_charger = dimming and dims_only_chargers and not dimming.joint_floor
    if dimming and is_per_charger and dimming.floor_kw >= sessions.max_charge_kw.max():
        yield ["dimming.floor_kw"], "unless it is below some charger's power"
