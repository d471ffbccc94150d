"""A generator in the optimisation model.

Starts and stops follow the formulation of Rajan and Takriti (2005). In an island a unit may
trip early or ramp down faster, as in the simulation, but only so that load and drivers are served.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.block import Block, Model, whole_steps
from mosaik_ev.devices.generators.physics import GeneratorData


@dataclass(frozen=True, eq=False)
class _Variables:
    on: Variables
    power: Variables
    start: Variables
    stop: Variables


def add_generator(model: Model, name: str, unit: GeneratorData) -> Block:
    """Add one generator's unit commitment, ramp limits, costs and emissions to the model."""
    live = model.live[:, unit.bus]
    block = _Variables(
        on=model.variables(f"{name}_on", *_commitment_bounds(model, unit), binary=True),
        power=model.variables(f"{name}_kw", 0, unit.max_kw * live),
        start=model.variables(f"{name}_start", np.zeros(model.steps), 1),
        stop=model.variables(f"{name}_stop", np.zeros(model.steps), 1),
    )
    on, power, min_kw, max_kw = block.on, block.power, float(unit.min_kw), float(unit.max_kw)
    model.require_rows(f"{name}_least", (power - min_kw * on).where(live) >= 0)
    model.require_rows(f"{name}_most", power <= max_kw * on)
    _commit(model, name, unit, block)
    _limit_ramps(model, name, unit, block)
    _add_costs(model, name, unit, block)
    if model.wants("emissions"):
        _add_emissions(model, name, unit, block)
    _hold_reserve(model, name, unit, block)
    return Block(supplied_kw=power, on=on, backup=partial(_backup_kw, model, unit, block))


def _hold_reserve(model: Model, name: str, unit: GeneratorData, block: _Variables) -> None:
    steps, on, power = np.arange(model.steps), block.on, block.power
    if unit.max_reserve_kw >= unit.max_kw - unit.min_kw:
        model.reserve_kw.add(steps, on, power.upper)
        model.reserve_kw.add(steps, power, -1)
        return
    held = model.variables(f"{name}_reserve_kw", 0, np.minimum(power.upper, unit.max_reserve_kw))
    max_kw, most_kw = float(unit.max_kw), float(unit.max_reserve_kw)
    model.require_rows(f"{name}_headroom", held <= max_kw * on - power)
    model.require_rows(f"{name}_most_reserve", held <= most_kw * on)
    model.reserve_kw.add(steps, held)


def _commitment_bounds(model: Model, unit: GeneratorData) -> tuple[Floats, Floats]:
    state = unit.initial
    free_to_idle = not (
        unit.min_kw
        or unit.hot_start_cost
        or unit.cold_start_cost
        or unit.cost_per_hour + max((at for at, _ in unit.cost_lines), default=0)
        or unit.emission_kg_per_hour + unit.emission_exp_kg_per_hour
    )
    lower = np.full(model.steps, float(unit.must_run or free_to_idle))
    upper = np.ones(model.steps)
    if state.on:
        lower[_still_up(model, unit) & ~_may_have_tripped(model, unit)] = 1
        lower[0] = max(lower[0], not (unit.may_rest(state) or _islanded(model, unit)[0]))
    else:
        upper[: whole_steps(unit.min_down_hours + state.hours, model.hours)] = 0
    return np.minimum(lower, upper), upper


def _islanded(model: Model, unit: GeneratorData) -> Bools:
    return np.asarray(model.live[:, unit.bus] & (model.zone[:, unit.bus] > 0))


def _still_up(model: Model, unit: GeneratorData) -> Bools:
    """Return the steps within the minimum up time of a start before the horizon."""
    left_h = unit.min_up_hours - unit.initial.hours if unit.initial.on else 0.0
    return np.arange(model.steps) < whole_steps(left_h, model.hours)


def _may_have_tripped(model: Model, unit: GeneratorData) -> Bools:
    """Return the steps in which a unit may be off within its minimum up time, due to an island."""
    up = whole_steps(unit.min_up_hours, model.hours)
    trips = _islanded(model, unit) & bool(unit.min_kw and not unit.must_run)
    if up < 2 and not _still_up(model, unit).any():
        return np.zeros_like(trips)
    return np.convolve(trips, np.ones(up))[: model.steps] > 0


def _commit(model: Model, name: str, unit: GeneratorData, block: _Variables) -> None:
    on, start, stop = block.on, block.start, block.stop
    was = on.lagged() + (np.arange(model.steps) == 0) * float(unit.initial.on)
    up = max(whole_steps(unit.min_up_hours, model.hours), 1)
    down = max(whole_steps(unit.min_down_hours, model.hours), 1)
    model.require_rows(f"{name}_switches", (start - stop).equals(on - was))
    if (tripped := _may_have_tripped(model, unit)).any():
        min_kw, still_up = float(unit.min_kw), _still_up(model, unit) * 1.0
        short = model.variables(f"{name}_tripped_kw", 0, min_kw * up * tripped)
        what = "output in the generators' minimum up times"
        model.may_lack(Need.GENERATOR_LIMITS, what, short, 1.0)
        due = start.lagged(range(up)) + still_up
        model.require_rows(f"{name}_min_up", due <= on + (1 / min_kw) * short)
        # Back on the main grid it may stay off, but cannot trip.
        is_back = tripped & ~_islanded(model, unit)
        both = [stop + still_up, *(stop + start.lagged(range(k, k + 1)) for k in range(1, up))]
        model.require_rows(f"{name}_no_trip", *(each.where(is_back) <= 1 for each in both))
    else:
        model.require_rows(f"{name}_min_up", start.lagged(range(up)) <= on)
    model.require_rows(f"{name}_min_down", stop.lagged(range(down)) <= 1 - on)


def _limit_ramps(model: Model, name: str, unit: GeneratorData, block: _Variables) -> None:
    if not math.isfinite(unit.ramp_kw_per_hour):
        return
    on, power, live = block.on, block.power, model.live[:, unit.bus]
    ramp_kw, edge_kw = float(unit.ramp_kw_per_hour * model.hours), float(unit.switching_kw)
    least_kw, most_kw = map(float, unit.ramped_range_kw(unit.initial))
    islanded, beyond_first = _islanded(model, unit), 0.0
    follows, rise = np.r_[False, live[1:] & live[:-1]], power - power.lagged()
    most_up, most_down = (
        ramp_kw * on.lagged() + edge_kw * block.start,
        ramp_kw * on + edge_kw * block.stop,
    )
    if islanded.any():
        beyond = model.variables(f"{name}_beyond_ramp_kw", 0, unit.max_kw * islanded)
        what = "output within the generators' ramp-down limits"
        model.may_lack(Need.GENERATOR_LIMITS, what, beyond, 1.0)
        most_down, beyond_first = most_down + beyond, beyond[0]
    if live[0]:
        first = [power[0] + beyond_first >= least_kw * on[0], power[0] <= most_kw]
        if islanded[0] and (over_kw := float(unit.initial.power_kw) - edge_kw) > 0:
            first.append(beyond_first >= over_kw * (1 - on[0]))
        model.require(f"{name}_first", first)
    model.require_rows(f"{name}_ramp_up", (rise - most_up).where(follows) <= 0)
    model.require_rows(f"{name}_ramp_down", (rise + most_down).where(follows) >= 0)


def _add_costs(model: Model, name: str, unit: GeneratorData, block: _Variables) -> None:
    hours, on, power = model.hours, block.on, block.power
    running = on.times(unit.cost_per_hour) + power.times(unit.cost_per_kwh)
    running += model.polynomial(f"{name}_fuel", power, unit.cost_per_kw2_hour, switch=on)
    if unit.cost_lines:
        curve = model.variables(f"{name}_curve_cost", np.full(model.steps, -np.inf), np.inf)
        lines = (curve >= at * on + slope * power for at, slope in unit.cost_lines)
        model.require_rows(f"{name}_cost_curve", *lines)
        running += curve.times(1)
    model.terms["cost"] += running * hours + block.start.times(unit.cold_start_cost)
    if unit.hot_start_cost == unit.cold_start_cost:
        return

    # A start is hot if the unit stopped within its hot hours, in the horizon or before it.
    hot = model.variables(f"{name}_hot_start", np.zeros(model.steps), 1)
    stopped = block.stop.lagged(range(1, int(unit.hot_hours / hours) + 1))
    is_cold = np.arange(model.steps) * hours - unit.initial.hours > unit.hot_hours
    model.require_rows(f"{name}_hot_is_a_start", hot <= block.start)
    model.require_rows(
        f"{name}_hot_after_stop", (hot - stopped).where(is_cold | unit.initial.on) <= 0
    )
    model.terms["cost"] += hot.times(unit.hot_start_cost - unit.cold_start_cost)


def _add_emissions(model: Model, name: str, unit: GeneratorData, block: _Variables) -> None:
    on, power = block.on, block.power
    per_hour = on.times(unit.emission_kg_per_hour) + power.times(unit.emission_kg_per_kwh)
    per_hour += model.polynomial(
        f"{name}_emissions", power, unit.emission_kg_per_kw2_hour, switch=on
    )
    factor, rate = float(unit.emission_exp_kg_per_hour), float(unit.emission_exp_per_kw)
    per_hour += model.exponential(f"{name}_rising_emissions", power, factor, rate, on)
    model.terms["emissions"] += per_hour * model.hours


def _backup_kw(
    model: Model, unit: GeneratorData, block: _Variables, start: Ints, since: Ints
) -> list[Any]:
    """Return its power in an outage: it ramps up from zero once its minimum down time is over."""
    down = whole_steps(unit.min_down_hours, model.hours)
    ramp_kw = np.minimum(unit.ramp_kw_per_hour * model.hours, unit.max_kw)
    most_kw = np.minimum(unit.switching_kw + ramp_kw * since, unit.max_kw)
    may_run = np.append(block.on.upper, block.on.upper[-1])
    return [
        kw * (float(may_run[t]) - sum(block.stop.items[max(t - down + 1, 0) : t]))
        for t, kw in zip(start.tolist(), most_kw.tolist(), strict=True)
    ]
