"""A loaded scenario in words and totals, so that a user can see a misreading before a run."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.listing import counted, listed, number, power_in_words, span
from mosaik_ev.devices.vehicles.fleet import step_spans
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.scenario.model import Scenario

_MOST_SHOWN = 20


def describe(scenario: Scenario) -> list[tuple[str, list[str]]]:
    """Titled lists of lines. Warnings are left in `scenario.source.notes`."""
    by_source: dict[str, list[str]] = {}
    for note in scenario.source.notes:
        if not note.warning:
            by_source.setdefault(note.source, []).append(note.text)
    sections = {
        "Time": _time(scenario),
        "Network": _network(scenario),
        "Prices": _prices(scenario),
        "Vehicles": _vehicles(scenario),
        "Devices": _devices(scenario),
        "Outages": _outages(scenario),
        "Dispatch": [f"strategy {scenario.dispatch.strategy}, seed {scenario.seed}"],
    }
    return [(title, list(lines)) for title, lines in (*sections.items(), *by_source.items())]


def _at(bus: int, scenario: Scenario) -> str:
    return "" if scenario.network.is_single_bus else f" at {scenario.network.bus_label(bus)}"


def _time(scenario: Scenario) -> Iterator[str]:
    clock = scenario.clock
    start, end = (f"{time:%a %Y-%m-%d %H:%M %Z}" for time in (clock.start, clock.end))
    yield f"{start} to {end}, {clock.timezone}"
    steps = f"{counted(clock.steps, 'step')} of {clock.step_seconds / 60:g} min, {clock.hours:g} h"
    yield steps + ", cyclic" * clock.cyclic


def _network(scenario: Scenario) -> Iterator[str]:
    network, limits = scenario.network.whole, scenario.limits
    if np.isfinite(limits.max_current_a):
        yield f"up to {limits.max_current_a:g} A on each phase of the connection"
    if limits.per_phase and not network.is_single_bus:
        yield f"solved per phase, with an unbalance of up to {limits.max_unbalance_percent:g}%"
    if (controllers := network.controllers) is not None:
        running = [*controllers.regulators.labels]
        running += [f"{der.table} {index}" for der in controllers.ders for index in der.index]
        if running:
            yield f"controllers act on {listed(running)}"
        if controllers.others:
            yield f"pandapower solves every step, for {controllers.others}"
    if network.is_single_bus:
        yield "a single bus, so voltages and loadings are not checked"
    else:
        buses, branches = counted(network.bus_count, "bus"), counted(network.branch_count, "branch")
        yield f"{network.name}: {buses}, {branches}"
        for kv in np.unique(network.vn_kv)[::-1]:
            bands = np.c_[limits.vm_min_pu, limits.vm_max_pu][network.vn_kv == kv]
            distinct = [f"{low:g} to {high:g}" for low, high in np.unique(bands, axis=0)]
            yield f"{kv:g} kV: {listed(distinct)} pu allowed" + ", by bus" * (len(distinct) > 1)
        if isinstance(percent := limits.max_loading_percent, np.ndarray):
            tables = network.branch_tables
            for table in dict.fromkeys(tables):
                yield f"{table} loading up to {span(percent[tables == table])}%"
        else:
            yield f"loading up to {percent:g}%"
        if len(unrated := network.branch_labels[network.branch_unrated]):
            yield f"not checked, for lack of a rating: {listed(unrated)}"
        yield from (f"not checked: {text[0].lower()}{text[1:-1]}" for text in network.unchecked)
    if scenario.slack_vm_pu is not None:
        yield f"slack voltage {span(scenario.slack_vm_pu)} pu"
    if scenario.off_grid:
        yield "off grid: nothing is bought or sold"
        return
    for unit, way in product(("kW", "kvar"), ("import", "export")):
        if math.isfinite(limit := getattr(limits, f"max_{way}_{unit.lower()}")):
            yield f"{way} up to {number(limit)} {unit}"


def _prices(scenario: Scenario) -> Iterator[str]:
    prices, money = scenario.prices, f" {scenario.currency}".rstrip()
    yield f"import {span(prices.import_price)}{money} per kWh"
    yield f"export {span(prices.export_price)}{money} per kWh"
    if prices.slope_per_kw or prices.curvature_per_kw2:
        yield f"rising by {prices.slope_per_kw:g} per kW and {prices.curvature_per_kw2:g} per kW^2"
    if prices.demand.applies:
        yield from _demand_charge(scenario, money)
    for terms in scenario.fleets:
        if not np.array_equal(terms.tariff.import_price, prices.import_price):
            yield f"{terms.name} pays {span(terms.tariff.import_price)}{money} per kWh"


def _demand_charge(scenario: Scenario, money: str) -> Iterator[str]:
    demand = scenario.prices.demand
    periods = len(demand.rise_per_kw)
    covered = "this horizon" if periods == 1 else f"each of {periods} billing periods"
    yield (
        f"demand charge {span(demand.prorated_per_kw)}{money} per kW for {covered}, "
        f"on {'the' if periods == 1 else 'its own'} highest {demand.block_minutes:g}-minute mean"
    )
    if demand.initial.peak_kw or demand.rise_per_kw[0] != demand.prorated_per_kw[0]:
        yield (
            f"a rise above the peak so far of {number(demand.initial.peak_kw)} kW costs "
            f"{number(demand.rise_per_kw[0])}{money} per kW"
        )


def _vehicles(scenario: Scenario) -> Iterator[str]:
    sessions, clock = scenario.fleet.sessions, scenario.clock
    inside = (
        step_spans(sessions.arrival_h, sessions.departure_h, clock.steps, clock.step_hours)[1] > 0
    )
    for index, terms in enumerate(scenario.fleets):
        rows = np.flatnonzero(inside & (sessions.fleet == index))
        strategy = f", strategy {terms.strategy}" if terms.strategy else ""
        if not len(rows):
            yield f"{terms.name}: no session in the horizon"
            continue
        yield (
            f"{terms.name}: {counted(len(rows), 'session')} of "
            f"{counted(len(set(sessions.vehicle[rows])), 'vehicle')} at "
            f"{counted(len(set(sessions.bus[rows])), 'bus')}{strategy}"
        )
        yield from (f"  {line}" for line in _needs(sessions, rows, scenario))
    for index, station in enumerate(scenario.stations):
        own = inside & (sessions.station == index)
        points = "a point each" if station.points is None else counted(station.points, "point")
        waits = np.count_nonzero(own & (sessions.plugged_h > sessions.arrival_h))
        queue = f", of which {waits:,} must queue" * bool(waits)
        if station.swap_hours is not None:
            queue = f", swapped {station.swap_hours * 60:g} minutes after they are done"
        served = counted(int(own.sum()), "session")
        yield f"station {station.name}{_at(station.bus, scenario)}: {points}, {served}{queue}"
    if dimming := scenario.dimming:
        dimmed_kw = scenario.fleet.dimmed_kw
        is_dimmed = dimmed_kw is not None and np.isfinite(dimmed_kw)
        hours = np.sum(scenario.homes.is_dimmed if scenario.homes else is_dimmed) * clock.step_hours
        also = ", and whenever a limit is broken" * dimming.on_violation
        also += ", with a joint floor at each bus" * dimming.joint_floor
        yield f"dimmed to {dimming.floor_kw:g} kW for {hours:g} h{also}"


def _needs(sessions: Sessions, rows: Ints, scenario: Scenario) -> Iterator[str]:
    own = sessions.select(rows)
    able = len(set(own.vehicle[own.max_discharge_kw > 0]))
    yield f"chargers of {span(own.max_charge_kw)} kW" + f", {able:,} with V2G" * bool(able)
    if (own.phases < 3).any() or own.min_power_kw.any():
        yield _charger_limits(own)
    if not own.metered.all():
        yield f"batteries of {span(own.capacity_kwh[~own.metered])} kWh"
    driving = scenario.fleet.driving
    drives = [driving[row] for row in rows.tolist() if row in driving] if driving else []
    if drives:
        drain_kwh = sum(drive.drain_kwh.sum() for drive in drives)
        parked = span(drives[0].parked_share * 100)
        yield f"an aggregate, {parked}% parked; driving takes {number(drain_kwh)} kWh"
    elif own.trip_kwh.any() or own.approach_kwh.any() or (own.previous >= 0).any():
        driven = f"linked; trips use {number((own.trip_kwh + own.approach_kwh).sum())} kWh"
        before = f", {number(own.approach_kwh.sum())} kWh of it before a vehicle's first session"
        yield f"{driven} in the horizon" + before * bool(own.approach_kwh.any())
    else:
        came = np.where(own.wraps_from >= 0, own.wraps_from, np.arange(len(own)))
        required_kwh = np.maximum(own.target_kwh - own.start_kwh[came], 0).sum()
        yield f"{number(required_kwh)} kWh are required within the horizon"


def _charger_limits(own: Sessions) -> str:
    is_on_off = np.isinf(own.min_power_kw)
    least_kw = own.min_power_kw[~is_on_off]
    parts = [f"they use {span(own.phases.astype(float))} of 3 phases"]
    if least_kw.any():
        parts.append(f"run at {span(least_kw)} kW or more")
    if is_on_off.any():
        parts.append("are either on or off")
    return " and ".join(parts)


def _devices(scenario: Scenario) -> Iterator[str]:
    loads, feed_in, hours = scenario.loads, scenario.feed_in, scenario.clock.step_hours
    if len(loads):
        yield f"{counted(len(loads), 'load')}: {power_in_words(loads.total_kw, hours)}"
    if len(feed_in):
        own = counted(len(feed_in), "fixed injection")
        yield f"{own} of the network: {power_in_words(-feed_in.total_kw, hours)}"
    for kind, _ in scenario.units.present:
        units = list(zip(kind.name, kind.bus.tolist(), kind.described(), strict=True))
        yield from (
            f"{name}{_at(bus, scenario)}: {text}" for name, bus, text in units[:_MOST_SHOWN]
        )
        if len(units) > _MOST_SHOWN:
            yield f"and {len(units) - _MOST_SHOWN:,} more of [[{kind.key}]]"


def _outages(scenario: Scenario) -> Iterator[str]:
    clock = scenario.clock
    for outage in scenario.outages:
        lost = ", ".join(f"{table} {index}" for table, index in sorted(outage.opened))
        lost += "".join(f", closing {table} {index}" for table, index in sorted(outage.closed))
        yield (
            f"{clock.time_of(outage.steps.start):%Y-%m-%d %H:%M} for "
            f"{len(outage.steps) * clock.step_hours:g} h: {lost or 'the connection'}, "
            f"{'announced' if outage.announced else 'unannounced'}"
        )
