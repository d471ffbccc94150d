"""A part of a scenario's horizon that begins in the middle of a run, from the devices' state."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.block import whole_steps
from mosaik_ev.devices.loads.profiles import CriticalLoad
from mosaik_ev.devices.vehicles.charging import arrival_kwh
from mosaik_ev.devices.vehicles.fleet import Fleet, step_spans
from mosaik_ev.plant.state import State
from mosaik_ev.scenario.model import Scenario, System

Windowed = TypeVar("Windowed", bound=System)


def window(scenario: Windowed, state: State, steps: range) -> Windowed:
    """Return a copy whose step 0 is `steps.start`, and whose devices begin in `state`."""
    local = scenario.with_series_at(slice(steps.start, steps.stop))
    if local.controls is not None and state.positions is not None:
        controls = replace(local.controls, positions=state.positions, memory=state.memory)
        local = replace(local, controls=controls)
    if later := whole_steps(scenario.dispatch.ride_through_hours, scenario.clock.step_hours):
        local = replace(local, load_after=critical_load(scenario, steps.stop + np.arange(later)))
    return replace(
        local,
        clock=scenario.clock.window(steps),
        prices=replace(local.prices, demand=scenario.prices.demand.window(steps, state.demand)),
        fleet=_fleet_window(scenario.fleet, state, steps),
        units=local.units.starting_in(state.units),
        outages=tuple(
            outage.later_by(-steps.start)
            for outage in scenario.outages
            if outage.steps.stop > steps.start and outage.steps.start < steps.stop
        ),
    )


def critical_load(system: System, steps: Ints) -> CriticalLoad:
    """Return the critical load in `steps`, which ascend and may lie past the last one.

    A window is followed by its `load_after`. A whole horizon repeats, with its steps before a
    measured start.
    """
    if isinstance(system, Scenario) and system.resumes:
        return critical_load(system.resumes, steps + system.steps_before)
    count, after = system.clock.steps, system.load_after
    rows = steps % count if after is None else steps[steps < count]
    own, each = system.with_series_at(rows), range(len(rows))
    demand = own.demand(each)
    renewable_kw = -own.units.baseline_kw(each) @ own.units.sign - own.feed_in.total_kw
    load = CriticalLoad(demand.critical_kw, demand.critical_kvar, renewable_kw)
    return load if after is None else load + after.select(steps[steps >= count] - count)


def _fleet_window(fleet: Fleet, state: State, steps: range) -> Fleet:
    whole, vehicle_kwh = fleet.sessions, state.vehicle_kwh
    begin, count = step_spans(whole.arrival_h, whole.departure_h, fleet.steps, fleet.step_hours)
    inside = (count > 0) & (begin + count > steps.start) & (begin < steps.stop)
    rows = np.flatnonzero(inside)
    sessions = whole.select(rows)
    start_h, stop_h = steps.start * fleet.step_hours, steps.stop * fleet.step_hours

    start_kwh = np.where(
        begin[rows] < steps.start, vehicle_kwh[sessions.number], sessions.start_kwh
    )
    previous = whole.previous[rows]
    returning = (previous >= 0) & ~inside[previous] & (begin[rows] >= steps.start)
    left = previous[returning]
    start_kwh[returning] = arrival_kwh(fleet, left, vehicle_kwh[whole.number[left]])

    # A session that outlasts the window requires the share of its energy that matches the time
    # inside.
    from_h = np.maximum(sessions.arrival_h, start_h)
    until_h = np.minimum(sessions.departure_h, fleet.steps * fleet.step_hours)
    outlasts = (begin + count)[rows] > steps.stop
    inside_share = np.ones(len(rows))
    inside_share[outlasts] = (stop_h - from_h[outlasts]) / (until_h - from_h)[outlasts]
    base_kwh = np.where(sessions.previous >= 0, sessions.min_kwh, start_kwh)

    done_h = sessions.done_h.copy()
    began = begin[rows] < steps.start
    done_h[began] = state.done_h[sessions.number[began]]

    def required(level_kwh: Floats) -> Floats:
        return level_kwh - np.maximum(level_kwh - base_kwh, 0) * (1 - inside_share)

    sessions = replace(
        replace(sessions, done_h=done_h).earlier_by(start_h),
        wraps_from=sessions.wraps_from if len(steps) == fleet.steps else np.full(len(rows), -1),
        start_kwh=start_kwh,
        min_kwh=np.where(
            sessions.previous >= 0, sessions.min_kwh, sessions.min_kwh.clip(max=start_kwh)
        ),
        target_kwh=required(sessions.target_kwh),
        keep_kwh=required(sessions.keep_kwh),
        trip_kwh=np.where(outlasts, 0.0, sessions.trip_kwh),
    )
    return fleet.in_steps(steps, sessions)
