"""The problem that plans the generators around vehicles and units that follow their rules."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.forecasts.fixed_load import around, foreseen
from mosaik_ev.control.unit_rules import foreseen_kw
from mosaik_ev.core.arrays import Bools
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.vehicles.charging import Rule
from mosaik_ev.plant.state import State
from mosaik_ev.plant.window import window
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.settings import DispatchSettings, Objective

_OF_GENERATORS: tuple[Objective, ...] = ("cost", "emissions")


def generators_alone(
    known: Scenario, state: State, steps: range, switched: Bools, rule: Rule, given: Command
) -> Scenario:
    """Return a window in which everything but the `switched` units is a fixed power.

    The vehicles follow `rule`. `given` is a command for the units, as `steps` by units.
    """
    every = np.ones(len(known.fleet.sessions), dtype=bool)
    vehicles = foreseen(known.fleet, rule, state.vehicle_kwh, steps, every)
    local = window(known, state, steps)
    local = around(local, np.zeros(len(local.fleet.sessions), dtype=bool), vehicles)
    units = local.units
    fixed = units.shifts_load | (units.is_switched & ~switched)
    power_kw = given.power_kw
    if units.shifts_load.any():
        by_rule_kw = foreseen_kw(known, state.units, steps, vehicles, given)
        power_kw = np.where(np.isnan(power_kw), by_rule_kw, power_kw)
    capped = units.changed(lambda kind: kind.fixed(given.power_kw[:, units.rows[kind.key]]))
    return replace(
        local,
        feed_in=local.feed_in + units.select(fixed).as_profiles(power_kw[:, fixed]),
        units=capped.select(~fixed),
        dispatch=_for_generators(local.dispatch),
    )


def _for_generators(settings: DispatchSettings) -> DispatchSettings:
    """Least cost, or the trade-off with emissions where the scenario asks for one."""
    stages = [
        {name: weight for name, weight in stage.items() if name in _OF_GENERATORS}
        for stage in settings.stages
    ]
    return settings.model_copy(
        update={
            "objective": [stage for stage in stages if stage] or "cost",
            "caps": {name: cap for name, cap in settings.caps.items() if name == "emissions"},
            "min_satisfaction": 0.0,
            "ride_through_hours": 0.0,
        }
    )
