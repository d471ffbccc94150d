"""A stationary battery in the optimisation model."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Sums, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.battery import plug_kw, stored_per_kw
from mosaik_ev.devices.block import Block, Model, energy_variables, initial_soc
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
    hours, start_kwh = model.hours, float(unit.initial.energy_kwh)
    live, (charge_kw, discharge_kw) = model.live[:, unit.bus], unit.island_limits_kw
    charge_kw = np.where(model.zone[:, unit.bus] > 0, charge_kw, unit.planned_limits_kw[0])
    charge = model.variables(f"{name}_charge_kw", 0, charge_kw * live)
    discharge = model.variables(f"{name}_discharge_kw", 0, discharge_kw * live)
    band_kwh = min(float(unit.min_kwh), start_kwh), max(float(unit.max_kwh), start_kwh)
    energy = energy_variables(model, name, start_kwh, *band_kwh)
    missing = model.variables(f"{name}_end_missing_kwh", 0, unit.keep_kwh)
    gain, drop = map(float, stored_per_kw(hours, unit.charge_efficiency, unit.discharge_efficiency))
    block = _Variables(charge, discharge, energy, missing, gain, drop)
    before, after = _around_steps(energy)
    model.require_rows(f"{name}_energy", after.equals(before + gain * charge - drop * discharge))
    if not model.cycles_units:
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
    backup = partial(_backup_kw, model, name, unit, block)
    return Block(charge, discharge, None, backup, initial_soc(energy, unit.capacity_kwh))


def _around_steps(state: Variables) -> tuple[Variables, Variables]:
    """Return a state before each step, and after it."""
    steps = np.arange(len(state) - 1)
    return state.take(steps), state.take(steps + 1)


def _overflows(block: _Variables, point: Floats) -> Bools:
    """Whether netting charge against discharge would overfill the battery."""
    both_kw = np.minimum(point[block.charge.columns], point[block.discharge.columns])
    netted_kwh = point[block.energy.columns[1:]] + np.cumsum(both_kw) * (block.drop - block.gain)
    return np.full(len(both_kw), (netted_kwh > block.energy.upper[1:] + 1e-6).any())


def _limit_ramps(model: Model, name: str, unit: StorageData, block: _Variables) -> None:
    """Add a soft ramp limit, except in islands. A full or empty battery may have to exceed it."""
    ramp_kw, first_kw = float(unit.ramp_kw_per_hour * model.hours), float(unit.initial.power_kw)
    rise = block.charge - block.charge.lagged() - block.discharge + block.discharge.lagged()
    rise = (rise - first_kw * (np.arange(model.steps) == 0)).where(model.zone[:, unit.bus] == 0)
    beyond = model.variables(f"{name}_beyond_ramp_kw", 0 * rise.constant, abs(first_kw))
    model.shortfalls[Need.RAMPS] += beyond.times(1)
    model.require_rows(f"{name}_ramp", *(sign * rise <= ramp_kw + beyond for sign in (1, -1)))


def _count_changes(model: Model, name: str, unit: StorageData, block: _Variables) -> None:
    """Price each change between the charging and the discharging mode.

    The energy is split between the two modes, as in a convex hull formulation. For integer modes
    the split is redundant. Without it, the LP relaxation is half in each mode all day and never
    pays for a change, which gives branch and bound a useless lower bound.
    """
    was, none = unit.initial.direction, np.zeros(model.steps)
    least, most = float(block.energy.lower[-1]), float(block.energy.upper[-1])
    charging = model.variables(
        f"{name}_charging", np.r_[was > 0, none], np.r_[was >= 0, none + 1], binary=True
    )
    held = model.variables(f"{name}_charging_kwh", np.r_[0, none], most)
    up, down = (model.variables(f"{name}_turns_{way}", none, 1) for way in ("up", "down"))
    up_kwh, down_kwh = (model.variables(f"{name}_{way}_kwh", none, most) for way in ("up", "down"))
    most_in_kw, most_out_kw = float(unit.max_charge_kw), float(unit.max_discharge_kw)
    (mode, next_mode), (held_kwh, next_held_kwh) = _around_steps(charging), _around_steps(held)
    before, after = _around_steps(block.energy)
    parts = (
        (up_kwh, up),
        (down_kwh, down),
        (held_kwh - down_kwh, mode - down),
        (before - held_kwh - up_kwh, 1 - mode - up),
    )
    model.require_rows(
        f"{name}_modes",
        block.charge <= most_in_kw * next_mode,
        block.discharge <= most_out_kw * (1 - next_mode),
        next_mode.equals(mode + up - down),
        next_held_kwh.equals(held_kwh + up_kwh - down_kwh + block.gain * block.charge),
        *(least * share <= kwh for kwh, share in parts),
        *(kwh <= most * share for kwh, share in parts),
        next_held_kwh <= most * next_mode,
        after - next_held_kwh >= least * (1 - next_mode),
    )
    ends = [
        held[0] == float(unit.initial.energy_kwh) * charging[0],
        block.energy[-1] - held[-1] + block.missing[0] >= float(unit.keep_kwh) * (1 - charging[-1]),
    ]
    if not model.cycles_units:
        model.require(f"{name}_mode_ends", ends)
    model.terms["cost"] += (up.times(1) + down.times(1)) * float(unit.cost_per_change)


def _hold_reserve(model: Model, name: str, unit: StorageData, block: _Variables) -> None:
    """Add the unit's spinning reserve, with the same limits as `battery.reserve_kw`."""
    least_kwh = float(block.energy.lower[-1])
    reserve = model.variables(f"{name}_reserve_kw", 0, block.charge.upper + block.discharge.upper)
    model.reserve_kw.add(np.arange(model.steps), reserve)
    per_kwh = -float(plug_kw(-1.0, model.reserve_hours, 1.0, unit.discharge_efficiency))
    most_kw = float(unit.max_discharge_kw) + block.charge - block.discharge
    usable_kwh = _around_steps(block.energy)[1] - least_kwh
    model.require_rows(f"{name}_reserve_power", reserve <= most_kw)
    model.require_rows(f"{name}_reserve_energy", reserve <= per_kwh * usable_kwh)


def _backup_kw(
    model: Model, name: str, unit: StorageData, block: _Variables, start: Ints, since: Ints
) -> list[Any]:
    """Each outage may draw on the energy that the plan holds as it begins."""
    name = f"{name}_ride_through"
    given = model.variables(f"{name}_kw", np.zeros(len(start)), unit.max_discharge_kw)
    drawn, least_kwh = Sums(model.steps + 1), float(block.energy.lower[-1])
    drawn.add(start, given, block.drop)
    model.require(name, (drawn[t] <= block.energy[t] - least_kwh for t in drawn.used.tolist()))
    return given.items
