"""Stationary batteries."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.store import Store
from mosaik_ev.dispatch.model.frame import Model, Need, Variables
from mosaik_ev.dispatch.solvers.pairs import Pairs


@dataclass(frozen=True, eq=False)
class StoreBlock:
    charge: Variables
    discharge: Variables
    energy: Variables  # at the start, then after each step
    missing: Variables  # at the end

    def power_kw(self, point: Floats) -> Floats:
        return point[self.charge.columns] - point[self.discharge.columns]


def add_store(model: Model, name: str, store: Store) -> StoreBlock:
    steps, hours, start_kwh = np.arange(model.steps), model.hours, store.initial.energy_kwh
    live = model.zoning.live[:, store.bus]
    charge = model.variables(f"{name}_charge_kw", 0, store.max_charge_kw * live)
    discharge = model.variables(f"{name}_discharge_kw", 0, store.max_discharge_kw * live)
    energy = model.variables(
        f"{name}_kwh",
        [start_kwh] + [min(store.min_kwh, start_kwh)] * model.steps,
        [start_kwh] + [max(store.max_kwh, start_kwh)] * model.steps,
    )
    missing = model.variables(f"{name}_end_missing_kwh", 0, store.keep_kwh)
    block = StoreBlock(charge, discharge, energy, missing)
    gain, drop = hours * store.charge_efficiency, hours / store.discharge_efficiency
    model.require(
        f"{name}_energy",
        (energy[t + 1] == energy[t] + gain * charge[t] - drop * discharge[t] for t in steps),
    )
    model.require(f"{name}_end_energy", [energy[-1] + missing[0] >= store.keep_kwh])
    model.shortfalls[Need.END_ENERGY] += missing.times(1)

    for power, sign in ((charge, 1), (discharge, -1)):
        model.inject(steps, store.bus, power, sign)
        model.store_kw.add(steps, power, sign)
        model.terms["cost"] += power.times(store.cost_per_kwh * hours)
        model.tie_break += power.times(1)
    model.supply_kw.add(model.cell(steps, store.bus), discharge)
    model.pairs.append(
        Pairs(charge.columns, discharge.columns, partial(_overflows, block, drop - gain))
    )
    if math.isfinite(store.ramp_kw_per_hour):
        _limit_ramps(model, name, store, block)
    if store.cost_per_change:
        _count_changes(model, name, store, block)
    if "storage" in model.scenario.dispatch.reserve_from:
        _hold_reserve(model, name, store, block)
    return block


def _overflows(block: StoreBlock, waste_kwh_per_kw: float, point: Floats) -> Bools:
    """Whether netting charge against discharge would overfill the store."""
    both_kw = np.minimum(point[block.charge.columns], point[block.discharge.columns])
    netted_kwh = point[block.energy.columns[1:]] + np.cumsum(both_kw) * waste_kwh_per_kw
    return np.full(len(both_kw), (netted_kwh > block.energy.upper[1:] + 1e-6).any())


def _limit_ramps(model: Model, name: str, store: Store, block: StoreBlock) -> None:
    """The limit yields in an island, and to a store that runs full or empty while slowing down."""
    ramp_kw, first_kw = store.ramp_kw_per_hour * model.hours, store.initial.power_kw
    power = [first_kw, *(c - d for c, d in zip(block.charge, block.discharge, strict=True))]
    steps = np.flatnonzero(model.zoning.zone[:, store.bus] == 0).tolist()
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


def _count_changes(model: Model, name: str, store: Store, block: StoreBlock) -> None:
    """The store is in one of two modes, and its energy is split between them as they are.

    For whole modes the split says nothing new. Without it, a relaxed store is half in each mode
    all day and never pays for a change, which leaves the search with a useless bound.
    """
    steps, was, none = range(model.steps), store.initial.direction, np.zeros(model.steps)
    least, most = float(block.energy.lower[-1]), float(block.energy.upper[-1])
    charging = model.variables(
        f"{name}_charging", np.r_[was > 0, none], np.r_[was >= 0, none + 1], binary=True
    )
    held = model.variables(f"{name}_charging_kwh", np.r_[0, none], most)
    up, down = (model.variables(f"{name}_turns_{way}", none, 1) for way in ("up", "down"))
    up_kwh, down_kwh = (model.variables(f"{name}_{way}_kwh", none, most) for way in ("up", "down"))
    gain = model.hours * store.charge_efficiency

    def step(t: int) -> Iterator[Any]:
        yield block.charge[t] <= store.max_charge_kw * charging[t + 1]
        yield block.discharge[t] <= store.max_discharge_kw * (1 - charging[t + 1])
        yield charging[t + 1] == charging[t] + up[t] - down[t]
        yield held[t + 1] == held[t] + up_kwh[t] - down_kwh[t] + gain * block.charge[t]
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
        held[0] == store.initial.energy_kwh * charging[0],
        block.energy[-1] - held[-1] + block.missing[0] >= store.keep_kwh * (1 - charging[-1]),
    ]
    model.require(f"{name}_modes", [*ends, *(relation for t in steps for relation in step(t))])
    model.terms["cost"] += (up.times(1) + down.times(1)) * store.cost_per_change


def _hold_reserve(model: Model, name: str, store: Store, block: StoreBlock) -> None:
    """As `battery.reserve_kw`."""
    steps, least_kwh = range(model.steps), float(block.energy.lower[-1])
    reserve = model.variables(f"{name}_reserve_kw", 0, block.charge.upper + block.discharge.upper)
    model.reserve_kw.add(np.arange(model.steps), reserve)
    per_kwh = store.discharge_efficiency / model.scenario.dispatch.reserve_hours
    model.require(
        f"{name}_reserve_power",
        (
            reserve[t] <= store.max_discharge_kw + block.charge[t] - block.discharge[t]
            for t in steps
        ),
    )
    model.require(
        f"{name}_reserve_energy",
        (reserve[t] <= per_kwh * (block.energy[t + 1] - least_kwh) for t in steps),
    )
