"""The states of charge with which units begin a cycle, and end its windows if it is too long.

A window sees no use for the energy that is left at its end. So it must end with what the units'
rule holds at that time, from where the next window can do at least as well as the rule.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.unit_rules import foreseen_kw
from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.interface import Command
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.periodic import periodic
from mosaik_ev.devices.units import Units, UnitStates
from mosaik_ev.scenario.model import Scenario

_IDLE_SOC = 1e-3


def ending_at(units: Units, soc: Floats) -> Units:
    """Return the units with these states of charge as those that a plan must end with."""
    return units.at_soc(soc).changed(lambda kind: kind.keeping_initial()).starting_in(units.initial)


def cycling_from(scenario: Scenario, soc: Floats) -> Scenario:
    """Let the units begin and end with these states of charge, where they are not NaN."""
    return replace(scenario, units=ending_at(scenario.units.at_soc(soc), soc))


def ruled_soc(scenario: Scenario, vehicles: Profiles) -> Floats:
    """Return the states of charge as each step of the rule's cycle begins, as steps by units."""
    steps, path = range(scenario.clock.steps), list[UnitStates]()

    def ended(units: Units) -> UnitStates:
        power_kw = foreseen_kw(replace(scenario, units=units), units.initial, steps, vehicles)
        done = Command(power_kw, power_kw != 0)
        path[:] = [units.initial]
        for step in steps:
            path.append(units.after(range(step, step + 1), path[-1], done[step : step + 1]))
        return path[-1]

    periodic(scenario.units, ended)
    return np.array([scenario.units.soc(states) for states in path[:-1]])


def least_start_soc(ruled: Floats) -> Floats:
    """Return the start of the rule's cycle, or NaN for a unit that the rule does not use."""
    return np.where(np.ptp(ruled, axis=0) > _IDLE_SOC, ruled[0], np.nan)


def end_soc(units: Units, ruled: Floats) -> Floats:
    """Return the rule's states of charge, moved by as much as the units begin above them."""
    return np.asarray((ruled + units.soc(units.initial) - ruled[0]).clip(*units.soc_band))
