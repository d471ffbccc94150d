"""The sessions of [fleet.generate]."""

import math
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.distributions import mean
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.battery import storing_kw
from mosaik_ev.devices.vehicles.fleet import step_spans
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.linked import linked_sessions
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.unlinked import after_uncontrolled, battery_columns
from mosaik_ev.devices.vehicles.table import RANGES
from mosaik_ev.devices.vehicles.travel import USUAL_HABITS, Diary, Habits, Parking, draw_parking
from mosaik_ev.devices.vehicles.travel_energy import Chains, tapered_kwh, within_range
from mosaik_ev.devices.vehicles.travel_tables import (
    GenerateTable,
    distribution,
    hour_distribution,
)
from mosaik_ev.io.schema import WEEK

_USUAL_CAR = {"capacity_kwh": 60.0, "max_charge_kw": 11.0, "max_discharge_kw": 0.0}
_USUAL_KWH_PER_KM = 0.18
_MOST_DAYS_BEFORE = 14
_MOST_CUT_SHARE = 0.1
_RARE_SHARE = 0.02


def generated_sessions(generate: GenerateTable, fleet: FleetReading) -> tuple[Sessions, float]:
    """Draw a fleet's sessions from its seed.

    Returns the sessions, and the kWh driven in the horizon by vehicles that have no session in it.
    Raises an `InputError` if the travel pattern does not fit the horizon or the batteries.
    """
    clock, habits = fleet.inputs.clock, habits_of(generate)
    if clock.cyclic:
        _check_cycle(habits, clock)
    days = drawn_days(habits, clock, fleet.inputs.earlier_days)
    dates = [_date(day, clock) for day in days]
    diary = Diary(fleet.chance, generate.vehicles, dates, clock.country)
    if holidays := [str(day) for day in changed_by_holidays(habits, clock)]:
        text = f"the public holidays of {clock.country} count as Sundays: {listed(holidays)}"
        fleet.inputs.notes.add(fleet.name, text)
    parking = _in_elapsed_hours(draw_parking(habits, diary), days, clock)
    _doubt_times(parking, fleet)
    cars = {key: _per_vehicle(key, generate.vehicles, fleet) for key in RANGES}
    names = np.array([f"{fleet.name}-{n + 1}" for n in range(generate.vehicles)], dtype=object)
    cars["backlog_kwh"] = fleet.backlog_of(names)
    if habits.pattern == "visits":
        (parking, columns), away_kwh = _visits(parking, cars, diary, fleet), 0.0
    else:
        parking, columns, away_kwh = _linked(parking, cars, generate, fleet)
    columns["vehicle"] = names[parking.vehicle]
    sessions = _sessions(parking, cars, columns, generate, fleet)
    uniform = partial(diary.per_session, parking=parking)
    sessions = fleet.equip(sessions, parking.vehicle, diary.vehicles, uniform)
    if habits.pattern == "visits":
        sessions = after_uncontrolled(sessions, cars["backlog_kwh"][parking.vehicle], clock)
    return sessions, away_kwh


def habits_of(generate: GenerateTable) -> Habits:
    given: dict[str, Any] = {"charge_share": generate.charge_share, "speed_kmh": generate.speed_kmh}
    for key in generate.given("arrival_hour", "departure_hour"):
        given[key] = hour_distribution(getattr(generate, key))
    for key in generate.given("stay_hours", "distance_km"):
        given[key] = distribution(getattr(generate, key))
    if generate.daytime_buses is not None:
        given["daytime_parked_share"] = 1.0
    for key in generate.given("stay_home_share", "daytime_parked_share"):
        given[key] = getattr(generate, key)
    if generate.days:
        given["weekdays"] = tuple({WEEK.index(day) for day in generate.days})
    return replace(USUAL_HABITS[generate.pattern], **given)


def _check_cycle(habits: Habits, clock: Clock) -> None:
    if clock.steps * clock.step_seconds % 86400:
        raise InputError("on a cyclic horizon, time.hours must be a multiple of 24")
    if habits.charge_share < 1 and habits.pattern != "visits":
        raise InputError(
            "a vehicle that does not charge cannot repeat its day on a cyclic horizon; "
            'with charge_share, use pattern = "visits"'
        )


def drawn_days(habits: Habits, clock: Clock, earlier_days: int = 0) -> range:
    """Return the days to draw, counted from the start's date.

    Days before the horizon set the initial energies, and days after it set the last targets.
    A run-in begins `earlier_days` before the scenario's own horizon.
    """
    before = 2 + 7 - len(habits.weekdays)
    if habits.pattern == "visits" and habits.departure_hour is None:
        before = 1 + math.ceil(habits.stay_hours.quantile(np.array([0.999]))[0] / 24)
    last = (clock.end.date() - clock.start.date()).days
    after = 2
    if habits.pattern != "visits" and not clock.cyclic:  # up to the trip that ends the last session
        idle = _idle_days(habits.stay_home_share)
        before, after = before + max(idle - 2, 0), after + 7 - len(habits.weekdays) + idle
    elif habits.departure_hour is None and not clock.cyclic:  # the next visit may end a long one
        after = min(max(before, after), _MOST_DAYS_BEFORE)
    if habits.pattern != "visits":
        before = past_holidays(habits, clock, range(-1, -1 - before, -1))
        after = after if clock.cyclic else past_holidays(habits, clock, range(last, last + after))
    if habits.pattern != "visits" and habits.charge_share < 1:
        # Who must plug in depends on all days since the first, so a run-in has the same first day.
        before = max(_MOST_DAYS_BEFORE - earlier_days, 2)
    return range(-min(before, _MOST_DAYS_BEFORE), last + after)


def past_holidays(habits: Habits, clock: Clock, days: range) -> int:
    """Return how long `days` must be to hold as many driving days as they would with no holidays.

    They are counted from the start's date, and may run backwards.
    """
    dates = [_date(days.start + n * days.step, clock) for n in range(len(days) + _MOST_DAYS_BEFORE)]
    usual = sum(habits.drives_on(day) for day in dates[: len(days)])
    driven = np.cumsum([habits.drives_on(day, clock.country) for day in dates])
    return min(max(int(np.searchsorted(driven, usual)) + 1, len(days)), len(dates))


def changed_by_holidays(habits: Habits, clock: Clock) -> list[date]:
    """Return the horizon's public holidays on which a fleet departs from its usual week."""
    first, last = clock.start.date(), clock.time_of(clock.steps - 1).date()
    dates = (first + timedelta(days=day) for day in range((last - first).days + 1))
    return [day for day in dates if habits.drives_on(day, clock.country) != habits.drives_on(day)]


def _idle_days(stay_home_share: float) -> int:
    """Return a number of days in a row for which few vehicles stay at home."""
    if not stay_home_share:
        return 0
    days = math.log(_RARE_SHARE) / math.log(min(stay_home_share, 0.99))
    return min(max(math.ceil(days), 2), _MOST_DAYS_BEFORE)


def _date(day: int, clock: Clock) -> date:
    cycle = max(round(clock.hours / 24), 1)  # a shorter one is refused, but is sized before that
    first: date = clock.start.date()
    return first + timedelta(days=day % cycle if clock.cyclic else day)


def _in_elapsed_hours(parking: Parking, days: range, clock: Clock) -> Parking:
    """Drivers keep to the wall clock when it changes, but a cycle's days all have 24 hours."""
    start = clock.start.tz_localize(None)
    wall_h = np.arange(-48.0, 24 * len(days) + 96)
    wall = start.normalize() + pd.to_timedelta(wall_h + 24 * days.start, unit="h")
    if clock.cyclic:
        elapsed_h = np.asarray((wall - start).total_seconds() / 3600)
    else:
        summer = np.ones(len(wall), dtype=bool)
        local = wall.tz_localize(clock.timezone, ambiguous=summer, nonexistent="shift_forward")
        elapsed_h = clock.hours_from_start(local)
    return replace(
        parking,
        arrival_h=np.interp(parking.arrival_h, wall_h, elapsed_h),
        departure_h=np.interp(parking.departure_h, wall_h, elapsed_h),
    )


def _doubt_times(parking: Parking, fleet: FleetReading) -> None:
    """Warn if many sessions were shortened because their independently drawn times conflict."""
    meets_next = np.zeros(len(parking.day), dtype=bool)
    meets_next[:-1] = (parking.departure_h[:-1] == parking.arrival_h[1:]) & (
        np.diff(parking.vehicle) == 0
    )
    inside = (parking.arrival_h >= 0) & (parking.arrival_h < fleet.inputs.clock.hours)
    cut = inside & (meets_next | (parking.departure_h == parking.arrival_h))
    if cut.sum() > max(_MOST_CUT_SHARE * inside.sum(), 1):
        fleet.inputs.notes.warn(
            fleet.name,
            f"{cut.sum():,} of {inside.sum():,} sessions are cut, because they would end before "
            "they begin or after the vehicle's next arrival; check the hours of [fleet.generate]",
        )


def _per_vehicle(key: str, count: int, fleet: FleetReading) -> Floats:
    draw = getattr(fleet.table, key)
    if draw is None:
        return np.full(count, (_USUAL_CAR | {"soc_target": fleet.table.soc_max}).get(key, np.nan))
    return distribution(draw, *RANGES[key]).quantile(fleet.chance.uniform(key, count))


def _visits(
    parking: Parking, cars: dict[str, Floats], diary: Diary, fleet: FleetReading
) -> tuple[Parking, dict[str, Any]]:
    table, clock = fleet.table, fleet.inputs.clock
    spans = step_spans(parking.arrival_h, parking.departure_h, clock.steps, clock.step_hours)
    parking = parking.select((spans[1] > 0) & ((parking.arrival_h >= 0) | (not clock.cyclic)))
    capacity_kwh, soc_target = (
        cars[key][parking.vehicle] for key in ("capacity_kwh", "soc_target")
    )
    if table.soc_arrival is None:
        used = parking.distance_km * (table.kwh_per_km or _USUAL_KWH_PER_KM) / capacity_kwh
        soc_arrival = np.maximum(soc_target - used, soc_target.clip(max=table.soc_min))
    else:
        drawn = diary.draw("soc_arrival", distribution(table.soc_arrival, 0, 1))
        soc_arrival = drawn[parking.vehicle, parking.day]
    latest_h = parking.arrival_h + (clock.hours if clock.cyclic else np.inf)
    times = {"arrival_h": parking.arrival_h, "departure_h": parking.departure_h.clip(max=latest_h)}
    return parking, times | battery_columns(table, capacity_kwh, soc_arrival, soc_target)


def _linked(
    parking: Parking, cars: dict[str, Floats], generate: GenerateTable, fleet: FleetReading
) -> tuple[Parking, dict[str, Any], float]:
    clock = fleet.inputs.clock
    drawn = _chains(parking, cars, generate, fleet)
    if generate.charge_share < 1:
        drawn = _desynchronised(drawn, generate, fleet)
    leaves_inside = (drawn.departure_h >= 0) & (drawn.departure_h < clock.hours)
    chains = _sustainable(drawn, clock) if clock.cyclic else drawn
    chains, plugs = within_range(chains, parking.willing)
    driven_kwh, cut_kwh = (own.trip_kwh[leaves_inside].sum() for own in (drawn, chains))
    if (elsewhere_kwh := driven_kwh - cut_kwh) > 1e-3:
        note = fleet.inputs.notes.warn if cut_kwh < 0.9 * driven_kwh else fleet.inputs.notes.add
        note(
            fleet.name,
            f"{elsewhere_kwh:,.1f} of the {driven_kwh:,.1f} kWh driven are beyond what battery and "
            "charger can supply, and are taken to be charged outside this network",
        )
    initial_kwh = (cars["soc_initial"] * cars["capacity_kwh"])[parking.vehicle]
    backlog_kwh = cars["backlog_kwh"][parking.vehicle]
    linked = linked_sessions(chains, initial_kwh, clock, plugs, backlog_kwh)
    parking = parking.select(linked.rows)
    capacity_kwh = cars["capacity_kwh"][parking.vehicle]
    return parking, linked.columns | {"capacity_kwh": capacity_kwh}, linked.away_kwh


def _desynchronised(chains: Chains, generate: GenerateTable, fleet: FleetReading) -> Chains:
    """Add to each first trip the driving of the days since the vehicle last plugged in.

    If all began full, those who plug in only when they must would all do so on the same day.
    """
    first, vehicle = chains.is_first, chains.vehicle[chains.is_first]
    chance = fleet.chance.uniform("days since charging", generate.vehicles)[vehicle]
    days = np.floor(np.log1p(-chance) / math.log1p(-max(generate.charge_share, 1e-3)))
    daily_kwh = mean(habits_of(generate).distance_km) * (
        fleet.table.kwh_per_km or _USUAL_KWH_PER_KM
    )
    usable_kwh = (chains.level_kwh - chains.floor_kwh - chains.reserve_kwh)[first]
    days_per_charge = np.floor(usable_kwh / max(daily_kwh, 1e-6)).clip(1)
    trip_kwh = chains.trip_kwh.copy()
    trip_kwh[first] += (days % days_per_charge) * daily_kwh * (chains.departure_h[first] < -24)
    return replace(chains, trip_kwh=trip_kwh)


def _chains(
    parking: Parking, cars: dict[str, Floats], generate: GenerateTable, fleet: FleetReading
) -> Chains:
    table, own = fleet.table, parking.vehicle
    kwh_per_km = table.kwh_per_km or _USUAL_KWH_PER_KM
    capacity_kwh = cars["capacity_kwh"]
    highest = np.fmax(cars["soc_target"], cars["soc_initial"]).clip(min=table.soc_max)
    reserve_kwh = generate.reserve_km * kwh_per_km
    if (reserve_kwh >= capacity_kwh * (highest - table.soc_min)).any():
        raise InputError(f"soc_min and a reserve of {reserve_kwh:g} kWh leave nothing to drive on")
    level_kwh = (capacity_kwh * cars["soc_target"])[own]
    point_kw = fleet.point_kw(np.where(_away(parking, generate), -1, fleet.station))
    return Chains(
        vehicle=own,
        arrival_h=parking.arrival_h,
        departure_h=parking.departure_h,
        trip_kwh=parking.distance_km * kwh_per_km,
        floor_kwh=capacity_kwh[own] * table.soc_min,
        reserve_kwh=np.full(len(own), reserve_kwh),
        ready_hours=np.full(len(own), table.ready_minutes / 60),
        max_kwh=(capacity_kwh * highest)[own],
        goal_kwh=np.where(parking.daytime, 0.0, level_kwh),
        level_kwh=level_kwh,
        storing_kw=storing_kw(
            np.minimum(cars["max_charge_kw"][own], point_kw), table.charge_efficiency
        ),
        **fleet.taper(capacity_kwh[own]),
    )


def _sustainable(chains: Chains, clock: Clock) -> Chains:
    """Scale trips down, so that a repeating day uses no more than its sessions can charge."""
    ready_h = np.maximum(chains.departure_h - chains.ready_hours, chains.arrival_h)
    hours = ready_h.clip(0, clock.hours) - chains.arrival_h.clip(0, clock.hours)
    leaves = (chains.departure_h >= 0) & (chains.departure_h < clock.hours)
    rated_kwh = chains.storing_kw * hours
    # The session that the horizon's start cuts continues the one that its end cuts.
    tails = (chains.arrival_h < 0) & (hours > 0)
    heads = (chains.arrival_h < clock.hours) & (chains.departure_h > clock.hours)
    tail_kwh = np.bincount(chains.vehicle, rated_kwh * tails)[chains.vehicle]
    has_head = np.bincount(chains.vehicle, heads)[chains.vehicle] > 0
    rated_kwh = rated_kwh * ~(tails & has_head) + tail_kwh * heads
    # A tapering charger stores the most if the battery arrives as empty as it may be.
    least_kwh = chains.floor_kwh + chains.reserve_kwh
    full_kwh = tapered_kwh(least_kwh, rated_kwh, chains.taper_knee_kwh, chains.taper_fall_per_kwh)
    gain_kwh = np.bincount(chains.vehicle, full_kwh - least_kwh)
    used_kwh = np.bincount(chains.vehicle, chains.trip_kwh * leaves)
    share = np.divide(gain_kwh, used_kwh, out=np.ones(len(used_kwh)), where=used_kwh > gain_kwh)
    return replace(chains, trip_kwh=chains.trip_kwh * share[chains.vehicle])


def _away(parking: Parking, generate: GenerateTable) -> Any:
    return parking.daytime & (generate.daytime_buses is not None)


def _sessions(
    parking: Parking,
    cars: dict[str, Floats],
    columns: dict[str, Any],
    generate: GenerateTable,
    fleet: FleetReading,
) -> Sessions:
    table, own, count = fleet.table, parking.vehicle, generate.vehicles
    bus: Ints = fleet.own_buses(count)[own]
    away = _away(parking, generate)
    if generate.daytime_buses is not None:
        bus[away] = fleet.spread(generate.daytime_buses, count, "generate.daytime_buses")[own[away]]
    return Sessions.of(
        len(own),
        generated=own + 1,
        has_open_ends=table.soc_initial is None and not fleet.inputs.clock.cyclic,
        bus=bus,
        station=np.where(away, -1, fleet.station),
        max_charge_kw=cars["max_charge_kw"][own],
        max_discharge_kw=cars["max_discharge_kw"][own],
        priority=table.priority,
        phases=table.phases,
        phase=(table.phase or 0) - 1,
        **columns,
    )
