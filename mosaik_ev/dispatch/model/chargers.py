"""What real chargers add: tapers, minimum powers and limits that a station shares."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mosaik_ev.arrays import Floats, Ints
from mosaik_ev.devices.charging import power_floors_kw
from mosaik_ev.dispatch.model.frame import Model, Sums, Variables
from mosaik_ev.dispatch.model.vehicles import Vehicles, energy_before

_SAME_KWH = 1e-9


def add_tapers(model: Model, vehicles: Vehicles) -> None:
    slot, limits = _taper_limits(model, vehicles, np.arange(len(vehicles.charge)))
    model.require(
        "taper", (vehicles.charge[k] <= limit for k, limit in zip(slot, limits, strict=True))
    )


def add_stations(model: Model, vehicles: Vehicles) -> Ints:
    """Returns `station x steps + step` for each row of "station_limit"."""
    fleet = model.scenario.fleet
    station = fleet.stays.station[fleet.slots.stay]
    limited = np.isin(station, np.flatnonzero(np.isfinite(fleet.station_max_kw)))
    key = np.where(limited, station * model.steps + fleet.slots.step, 0)
    total = Sums(len(fleet.station_max_kw) * model.steps)
    total.add(key, vehicles.charge, limited)
    total.add(key[vehicles.giving], vehicles.discharge, -1.0 * limited[vehicles.giving])
    most_kw = fleet.station_max_kw[total.used // model.steps].tolist()
    model.require(
        "station_limit",
        ((-most, total[key], most) for key, most in zip(total.used.tolist(), most_kw, strict=True)),
    )
    return total.used


def add_minimum_powers(model: Model, vehicles: Vehicles) -> None:
    """In each slot such a charger rests, runs at its minimum or more, or stops by itself.

    It stops at its target and at either end of the band, and runs lower where it tapers.
    """
    fleet = model.scenario.fleet
    stays, slots = fleet.stays, fleet.slots
    floored = stays.min_power_kw[slots.stay] > 0
    charging = np.flatnonzero(floored & (vehicles.charge.upper > 0))
    giving = vehicles.giving[floored[vehicles.giving]]
    discharge = vehicles.discharge.take(vehicles.discharge_of[giving])
    full_kwh, target_kwh = stays.max_kwh[slots.stay], stays.target_kwh[slots.stay]
    lowest_kwh = np.where(stays.max_discharge_kw > 0, stays.min_kwh, vehicles.start.lower)
    has_target = (target_kwh < full_kwh - _SAME_KWH) & (target_kwh > lowest_kwh[slots.stay])

    up: dict[int, list[Any]] = defaultdict(list)
    down: dict[int, list[Any]] = defaultdict(list)
    charge = vehicles.charge.take(charging)
    _run(model, "charging", charging, charge, power_floors_kw(fleet, charging)[0], up)
    _run(model, "discharging", giving, discharge, power_floors_kw(fleet, giving)[1], down)
    _stop(model, vehicles, "stops_full", charging, full_kwh, up)
    _stop(model, vehicles, "stops_at_target", charging[has_target[charging]], target_kwh, up)
    _stop(model, vehicles, "stops_empty", giving, stays.min_kwh[slots.stay], down)
    _follow_taper(model, vehicles, charging, up)

    for name, slot, power, modes in (
        ("charge", charging, charge, up),
        ("discharge", giving, discharge, down),
    ):
        places = zip(slot.tolist(), power, power.upper.tolist(), strict=True)
        model.require(
            f"{name}_needs_a_mode", (kw <= most * pyo.quicksum(modes[k]) for k, kw, most in places)
        )
    model.require("one_mode", (pyo.quicksum(up[k] + down[k]) <= 1 for k in sorted(up | down)))


def _modes(model: Model, name: str, slot: Ints, modes: dict[int, list[Any]]) -> Variables:
    chosen = model.variables(name, np.zeros(len(slot)), 1, binary=True)
    for k, mode in zip(slot.tolist(), chosen, strict=True):
        modes[k].append(mode)
    return chosen


def _run(
    model: Model,
    name: str,
    slot: Ints,
    power: Variables,
    floor_kw: Floats,
    modes: dict[int, list[Any]],
) -> None:
    places = zip(power, floor_kw.tolist(), _modes(model, name, slot, modes), strict=True)
    model.require(f"{name}_minimum", (kw >= floor * runs for kw, floor, runs in places))


def _stop(
    model: Model,
    vehicles: Vehicles,
    name: str,
    slot: Ints,
    level_kwh: Floats,
    modes: dict[int, list[Any]],
) -> None:
    energy = vehicles.energy.take(vehicles.energy_of[slot])
    stops = _modes(model, name, slot, modes)
    for side, bound, sign in (("above", energy.lower, 1), ("below", energy.upper, -1)):
        places = zip(energy, bound.tolist(), (level_kwh[slot] - bound).tolist(), stops, strict=True)
        model.require(
            f"{name}_{side}",
            (sign * (kwh - end - way * stop) >= 0 for kwh, end, way, stop in places if way),
        )


def _follow_taper(
    model: Model, vehicles: Vehicles, charging: Ints, modes: dict[int, list[Any]]
) -> None:
    slot, limits = _taper_limits(model, vehicles, charging)
    largest_kw = model.scenario.fleet.taper(slot)[0].tolist()
    places = zip(slot, limits, largest_kw, _modes(model, "tapers", slot, modes), strict=True)
    model.require(
        "follows_taper",
        (vehicles.charge[k] >= limit - most * (1 - tapers) for k, limit, most, tapers in places),
    )


def _taper_limits(model: Model, vehicles: Vehicles, among: Ints) -> tuple[Ints, list[Any]]:
    fleet = model.scenario.fleet
    slot = among[fleet.stays.taper_fall_per_kwh[fleet.slots.stay[among]] > 0]
    before = energy_before(model, vehicles, slot)
    lines = zip(before, *(part.tolist() for part in fleet.taper(slot)), strict=True)
    return slot, [constant - slope * kwh for kwh, constant, slope in lines]
