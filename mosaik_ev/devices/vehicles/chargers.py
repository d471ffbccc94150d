"""The least power at which a charger runs, and how it gives a mean below that."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet

ROUNDING_KW = 1e-4  # solvers and files round; a command this close to a threshold meets it


def power_floors_kw(fleet: Fleet, slot: Ints) -> tuple[Floats, Floats]:
    """The least mean power at which each slot's charger charges, and discharges."""
    slots = fleet.slots
    minimum_kw = fleet.sessions.min_power_kw[slots.session[slot]]
    floor_kw = np.where(slots.share[slot] > 0, minimum_kw, 0) * slots.share[slot]
    most_kw = slots.charge_kw[slot]
    if fleet.joint_dimmed_kw is not None:  # as under its own cap, it can run at the dimming's floor
        dimmed_kw = fleet.joint_dimmed_kw[slots.step[slot]]
        most_kw = np.minimum(most_kw, dimmed_kw * slots.share[slot].clip(1e-12))
    return floor_kw.clip(max=most_kw), floor_kw.clip(max=slots.discharge_kw[slot])


def held_at(fleet: Fleet, slot: Ints, power_kw: Floats, held: Bools) -> tuple[Floats, Floats]:
    """Return the command and cap that give `power_kw` in the `held` slots, whatever their charger.

    A charger whose minimum power is higher runs for a part of the step.
    """
    floor_kw = np.where(power_kw > 0, *power_floors_kw(fleet, slot))
    pulsed = held & (np.abs(power_kw) < floor_kw)
    return (
        np.where(pulsed, np.sign(power_kw) * floor_kw, power_kw),
        np.where(pulsed, np.abs(power_kw), np.inf),
    )
