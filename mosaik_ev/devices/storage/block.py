"""A stationary battery in the optimisation model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Sums, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.battery import plug_kw, stored_per_kw
from mosaik_ev.devices.block import Block, Model
from mosaik_ev.devices.storage.physics import StorageData


@dataclass(frozen=True, eq=False)
class _Variables:
    charge: Variables
    discharge: Variables
    energy: Variables  # at the start, then after each step
    missing: Variables  # at the end
    gain: float  # the kWh that a step stores for each kW charged
    drop: float  # and takes for each kW discharged


def add_storage_unit(model: Model, name: str, unit: StorageData) -> Block:
    """Add one storage unit's power, energy balance, costs and reserve to the model."""
    steps, hours, start_kwh = range(model.steps), model.hours, float(unit.initial.energy_kwh)
    live, (charge_kw, discharge_kw) = model.live[:, unit.bus], unit.island_limits_kw
    charge_kw = np.where(model.zone[:, unit.bus] > 0, charge_kw, unit.planned_limits_kw[0])
    charge = model.variables(f"{name}_charge_kw", 0, charge_kw * live)
    discharge = model.variables(f"{name}_discharge_kw", 0, discharge_kw * live)
    energy = model.variables(
        f"{name}_kwh",
        [start_kwh] + [min(float(unit.min_kwh), start_kwh)] * model.steps,
        [start_kwh] + [max(float(unit.max_kwh), start_kwh)] * model.steps,
    )
    missing = model.variables(f"{name}_end_missing_kwh", 0, unit.keep_kwh)
    gain, drop = map(float, stored_per_kw(hours, unit.charge_efficiency, unit.discharge_efficiency))
    block = _Variables(charge, discharge, energy, missing, gain, drop)
    model.require(
        f"{name}_energy",
        (energy[t + 1] == energy[t] + gain * charge[t] - drop * discharge[t] for t in steps),
    )
    model.require(f"{name}_end_energy", [energy[-1] + missing[0] >= float(unit.keep_kwh)])
    model.shortfalls[Need.END_ENERGY] += missing.times(1)

    for power in (charge, discharge):
        model.terms["cost"] += power.times(unit.cost_per_kwh * hours)
        model.tie_break += power.times(1)
    model.exclude(charge, discharge, partial(_overflows, block))
    if math.isfinite(unit.ramp_kw_per_hour):
        _limit_ramps(model, name, unit, block)
    if unit.cost_per_change:
        _count_changes(model, name, unit, block)
    if unit.key in model.reserve_from:
        _hold_reserve(model, name, unit, block)
    return Block(charge, discharge, backup=partial(_backup_kw, model, name, unit, block))


def _overflows(block: _Variables, point: Floats) -> Bools:
    """Whether netting charge against discharge would overfill the battery."""
    both_kw = np.minimum(point[block.charge.columns], point[block.discharge.columns])
    netted_kwh = point[block.energy.columns[1:]] + np.cumsum(both_kw) * (block.drop - block.gain)
    return np.full(len(both_kw), (netted_kwh > block.energy.upper[1:] + 1e-6).any())


def _limit_ramps(model: Model, name: str, unit: StorageData, block: _Variables) -> None:
    """Add a soft ramp limit, except in islands. A full or empty battery may have to exceed it."""
    ramp_kw, first_kw = float(unit.ramp_kw_per_hour * model.hours), float(unit.initial.power_kw)
    power = [first_kw, *(c - d for c, d in zip(block.charge, block.discharge, strict=True))]
    steps = np.flatnonzero(model.zone[:, unit.bus] == 0).tolist()
    beyond = model.variables(f"{name}_beyond_ramp_kw", np.zeros(len(steps)), abs(first_kw))
    model.shortfalls[Need.RAMPS] += beyond.times(1)
    model.require(
        f"{name}_ramp",
        (
            sign * (power[t + 1] - power[t]) <= ramp_kw + more
            for t, more in zip(steps, beyond, strict=True)
            for sign in (1, -1)
        ),
    )


def _count_changes(model: Model, name: str, unit: StorageData, block: _Variables) -> None:
    """Price each change between the charging and the discharging mode.

    The energy is split between the two modes, as in a convex hull formulation. For integer modes
    the split is redundant. Without it, the LP relaxation is half in each mode all day and never
    pays for a change, which gives branch and bound a useless lower bound.
    """
    steps, was, none = range(model.steps), unit.initial.direction, np.zeros(model.steps)
    least, most = float(block.energy.lower[-1]), float(block.energy.upper[-1])
    charging = model.variables(
        f"{name}_charging", np.r_[was > 0, none], np.r_[was >= 0, none + 1], binary=True
    )
    held = model.variables(f"{name}_charging_kwh", np.r_[0, none], most)
    up, down = (model.variables(f"{name}_turns_{way}", none, 1) for way in ("up", "down"))
    up_kwh, down_kwh = (model.variables(f"{name}_{way}_kwh", none, most) for way in ("up", "down"))
    most_in_kw, most_out_kw = float(unit.max_charge_kw), float(unit.max_discharge_kw)

    def step(t: int) -> Iterator[Any]:
        yield block.charge[t] <= most_in_kw * charging[t + 1]
        yield block.discharge[t] <= most_out_kw * (1 - charging[t + 1])
        yield charging[t + 1] == charging[t] + up[t] - down[t]
        yield held[t + 1] == held[t] + up_kwh[t] - down_kwh[t] + block.gain * block.charge[t]
        for kwh, share in (
            (up_kwh[t], up[t]),
            (down_kwh[t], down[t]),
            (held[t] - down_kwh[t], charging[t] - down[t]),
            (block.energy[t] - held[t] - up_kwh[t], 1 - charging[t] - up[t]),
        ):
            yield least * share <= kwh
            yield kwh <= most * share
        yield held[t + 1] <= most * charging[t + 1]
        yield block.energy[t + 1] - held[t + 1] >= least * (1 - charging[t + 1])

    ends = [
        held[0] == float(unit.initial.energy_kwh) * charging[0],
        block.energy[-1] - held[-1] + block.missing[0] >= float(unit.keep_kwh) * (1 - charging[-1]),
    ]
    model.require(f"{name}_modes", [*ends, *(relation for t in steps for relation in step(t))])
    model.terms["cost"] += (up.times(1) + down.times(1)) * float(unit.cost_per_change)


def _hold_reserve(model: Model, name: str, unit: StorageData, block: _Variables) -> None:
    """Add the unit's spinning reserve, with the same limits as `battery.reserve_kw`."""
    steps, least_kwh = range(model.steps), float(block.energy.lower[-1])
    reserve = model.variables(f"{name}_reserve_kw", 0, block.charge.upper + block.discharge.upper)
    model.reserve_kw.add(np.arange(model.steps), reserve)
    per_kwh = -float(plug_kw(-1.0, model.reserve_hours, 1.0, unit.discharge_efficiency))
    model.require(
        f"{name}_reserve_power",
        (
            reserve[t] <= float(unit.max_discharge_kw) + block.charge[t] - block.discharge[t]
            for t in steps
        ),
    )
    model.require(
        f"{name}_reserve_energy",
        (reserve[t] <= per_kwh * (block.energy[t + 1] - least_kwh) for t in steps),
    )


def _backup_kw(
    model: Model, name: str, unit: StorageData, block: _Variables, start: Ints, since: Ints
) -> list[Any]:
    """Each outage may draw on the energy that the plan holds as it begins."""
    name = f"{name}_ride_through"
    given = model.variables(f"{name}_kw", np.zeros(len(start)), unit.max_discharge_kw)
    drawn, least_kwh = Sums(model.steps), float(block.energy.lower[-1])
    drawn.add(start, given, block.drop)
    model.require(name, (drawn[t] <= block.energy[t] - least_kwh for t in drawn.used.tolist()))
    return given.items
