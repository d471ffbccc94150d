"""Generators, with the start and stop formulation of Rajan and Takriti (2005), and renewables."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.generator import Generator, Renewable
from mosaik_ev.dispatch.model.frame import Model, Variables

_CURTAILMENT_TIE_BREAK = 10  # against 1 for a battery's throughput


@dataclass(frozen=True, eq=False)
class GeneratorBlock:
    on: Variables
    power: Variables
    start: Variables
    stop: Variables


def add_generator(model: Model, name: str, unit: Generator) -> GeneratorBlock:
    steps = np.arange(model.steps)
    live = model.zoning.live[:, unit.bus]
    block = GeneratorBlock(
        on=model.variables(f"{name}_on", *_commitment_bounds(model, unit), binary=True),
        power=model.variables(f"{name}_kw", 0, unit.max_kw * live),
        start=model.variables(f"{name}_start", np.zeros(model.steps), 1),
        stop=model.variables(f"{name}_stop", np.zeros(model.steps), 1),
    )
    on, power = block.on, block.power
    model.require(f"{name}_least", (power[t] >= unit.min_kw * on[t] for t in steps[live]))
    model.require(f"{name}_most", (power[t] <= unit.max_kw * on[t] for t in steps))
    _commit(model, name, unit, block)
    _limit_ramps(model, name, unit, block)
    _add_costs(model, name, unit, block)
    if model.wants("emissions"):
        _add_emissions(model, name, unit, block)
    model.inject(steps, unit.bus, power, -1, unit.kvar_per_kw)
    model.supply_kw.add(model.cell(steps, unit.bus), power)
    model.reserve_kw.add(steps, on, power.upper)
    model.reserve_kw.add(steps, power, -1)
    return block


def add_renewable(model: Model, name: str, unit: Renewable) -> Variables:
    steps = np.arange(model.steps)
    available_kw = unit.available_kw * model.zoning.live[:, unit.bus]
    may_curtail = unit.curtailable | model.zoning.islanded[:, unit.bus]
    least_kw = np.where(may_curtail, np.minimum(available_kw, 0), available_kw)
    power = model.variables(f"{name}_kw", least_kw, available_kw)
    model.inject(steps, unit.bus, power, -1, unit.kvar_per_kw)
    model.supply_kw.add(model.cell(steps, unit.bus), power)
    model.tie_break += power.times(-_CURTAILMENT_TIE_BREAK)
    return power


def whole_steps(hours: float, step_hours: float) -> int:
    """How many steps it takes for `hours` to pass."""
    return max(math.ceil(max(hours, 0) / step_hours - 1e-9), 0)


def _commitment_bounds(model: Model, unit: Generator) -> tuple[Floats, Floats]:
    state = unit.initial
    free_to_idle = not (
        unit.min_kw
        or unit.hot_start_cost
        or unit.cold_start_cost
        or unit.running_cost_per_hour(0)
        or unit.emitted_kg_per_hour(0)
    )
    lower = np.full(model.steps, float(unit.must_run or free_to_idle))
    upper = np.ones(model.steps)
    if state.on:
        lower[: whole_steps(unit.min_up_hours - state.hours, model.hours)] = 1
        lower[0] = max(lower[0], not unit.may_rest(state, model.hours))
    else:
        upper[: whole_steps(unit.min_down_hours + state.hours, model.hours)] = 0
    return np.minimum(lower, upper), upper


def _commit(model: Model, name: str, unit: Generator, block: GeneratorBlock) -> None:
    steps, on, start, stop = range(model.steps), block.on, block.start, block.stop
    was = [float(unit.initial.on), *on]
    up = max(whole_steps(unit.min_up_hours, model.hours), 1)
    down = max(whole_steps(unit.min_down_hours, model.hours), 1)
    model.require(f"{name}_switches", (start[t] - stop[t] == on[t] - was[t] for t in steps))
    model.require(
        f"{name}_stays_up",
        (pyo.quicksum(start.items[max(t - up + 1, 0) : t + 1]) <= on[t] for t in steps),
    )
    model.require(
        f"{name}_stays_down",
        (pyo.quicksum(stop.items[max(t - down + 1, 0) : t + 1]) <= 1 - on[t] for t in steps),
    )


def _limit_ramps(model: Model, name: str, unit: Generator, block: GeneratorBlock) -> None:
    if not math.isfinite(unit.ramp_kw_per_hour):
        return
    on, power, live = block.on, block.power, model.zoning.live[:, unit.bus]
    ramp_kw, edge_kw = unit.ramp_kw_per_hour * model.hours, unit.switching_kw(model.hours)
    least_kw, most_kw = unit.range_kw(unit.initial, model.hours)
    if live[0]:
        model.require(f"{name}_first", [power[0] >= least_kw * on[0], power[0] <= most_kw])
    steps = (1 + np.flatnonzero(live[1:] & live[:-1])).tolist()
    model.require(
        f"{name}_ramp_up",
        (power[t] - power[t - 1] <= ramp_kw * on[t - 1] + edge_kw * block.start[t] for t in steps),
    )
    model.require(
        f"{name}_ramp_down",
        (power[t - 1] - power[t] <= ramp_kw * on[t] + edge_kw * block.stop[t] for t in steps),
    )


def _add_costs(model: Model, name: str, unit: Generator, block: GeneratorBlock) -> None:
    steps, hours, on, power = range(model.steps), model.hours, block.on, block.power
    running = on.times(unit.cost_per_hour) + power.times(unit.cost_per_kwh)
    running += model.polynomial(f"{name}_fuel", power, unit.cost_per_kw2_hour, switch=on)
    if unit.cost_curve:
        curve = model.variables(f"{name}_curve_cost", np.full(model.steps, -np.inf), np.inf)
        model.require(
            f"{name}_cost_curve",
            (
                curve[t] >= at * on[t] + slope * power[t]
                for at, slope in unit.cost_lines()
                for t in steps
            ),
        )
        running += curve.times(1)
    model.terms["cost"] += running * hours + block.start.times(unit.cold_start_cost)
    if unit.hot_start_cost == unit.cold_start_cost:
        return

    # A start is hot if the unit stopped within its hot hours, in the horizon or before it.
    hot = model.variables(f"{name}_hot_start", np.zeros(model.steps), 1)
    recent = int(unit.hot_hours / hours)
    still_warm = [
        t * hours - unit.initial.hours <= unit.hot_hours and not unit.initial.on for t in steps
    ]
    model.require(f"{name}_hot_is_a_start", (hot[t] <= block.start[t] for t in steps))
    model.require(
        f"{name}_hot_after_stop",
        (
            hot[t] <= pyo.quicksum(block.stop.items[max(t - recent, 0) : t])
            for t in steps
            if not still_warm[t]
        ),
    )
    model.terms["cost"] += hot.times(unit.hot_start_cost - unit.cold_start_cost)


def _add_emissions(model: Model, name: str, unit: Generator, block: GeneratorBlock) -> None:
    on, power = block.on, block.power
    per_hour = on.times(unit.emission_kg_per_hour) + power.times(unit.emission_kg_per_kwh)
    per_hour += model.polynomial(f"{name}_fumes", power, unit.emission_kg_per_kw2_hour, switch=on)
    per_hour += model.exponential(
        f"{name}_rising_fumes", power, unit.emission_exp_kg_per_hour, unit.emission_exp_per_kw, on
    )
    model.terms["emissions"] += per_hour * model.hours
