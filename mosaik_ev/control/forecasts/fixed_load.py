"""Vehicles and loads that a planner does not control, expressed as a fixed load."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.vehicles.charging import Batteries, Delivery, Rule, Separable
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.spans import SpanDelivery, deliver_span, span_from, takes_spans
from mosaik_ev.scenario.model import Scenario


def foreseen(
    fleet: Fleet, rule: Rule, energy_kwh: Floats, steps: range, sessions: Bools
) -> Profiles:
    """Return the load of `sessions` in `steps`, if all vehicles follow `rule` from `energy_kwh`."""
    slot, power_kw = [np.zeros(0, dtype=np.int64)], [np.zeros(0)]
    batteries, step = Batteries(fleet, energy_kwh), steps.start
    while step < steps.stop and sessions.any():
        made: Delivery | SpanDelivery
        if takes_spans(fleet) and isinstance(rule, Separable):
            span = span_from(fleet, step)[: steps.stop - step]
            made = deliver_span(batteries, span, rule)
            own, step = made.slot, span.stop
        else:
            (own, made), step = next(batteries.follow(rule, [step])), step + 1
        counted = sessions[fleet.slots.session[own]]
        slot.append(own[counted])
        power_kw.append(made.power_kw[counted])
    return as_profiles(fleet, np.concatenate(slot), np.concatenate(power_kw), steps)


def as_profiles(
    fleet: Fleet, slot: Ints, power_kw: Floats, steps: range, kvar: Floats | None = None
) -> Profiles:
    """Return the power of some slots as one load per bus. `kvar` are their reactive setpoints."""
    session = fleet.slots.session[slot]
    buses, column = np.unique(fleet.sessions.bus[session], return_inverse=True)
    p_kw, q_kvar = np.zeros((2, len(steps), len(buses)))
    cell = fleet.slots.step[slot] - steps.start, column
    np.add.at(p_kw, cell, power_kw)
    np.add.at(q_kvar, cell, power_kw * fleet.sessions.kvar_per_kw[session])
    if kvar is not None:
        np.add.at(q_kvar, cell, np.nan_to_num(kvar))
    return Profiles.of_series(["vehicles"] * len(buses), buses, p_kw, q_kvar)


def around(scenario: Scenario, kept: Bools, load: Profiles) -> Scenario:
    """Return the scenario with only the `kept` sessions, and `load` in place of the others."""
    fleet = scenario.fleet if kept.all() else scenario.fleet.select(np.flatnonzero(kept))
    return replace(
        scenario, fleet=fleet, loads=scenario.loads + load if len(load) else scenario.loads
    )


def with_foreign(local: Scenario, now: StepContext, at_once: bool = True) -> Scenario:
    """Add the measured foreign load to a window, assuming that it persists.

    It begins in this step, or without `at_once` in the next. A step that has been measured always
    has the measured power. Foreign generation is not assumed to persist.
    """
    if now.foreign is None:
        return local
    buses = np.flatnonzero(now.foreign.any(axis=0))
    power = now.foreign[:, None, buses]
    table = np.repeat(power * (power[0] > 0), local.clock.steps, axis=1)
    table[:, :1] = power if now.is_measured else table[:, :1] * at_once
    load = Profiles.of_series(["foreign load"] * len(buses), buses, table[0], table[1])
    return replace(local, loads=local.loads + load)
