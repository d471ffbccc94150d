"""What a charger with a minimum power can do in a slot."""

from enum import IntEnum

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.optimization.model.whole_plans import SAME

REST, UNUSABLE = -1, -2


class Mode(IntEnum):
    """What a charger does in a slot in which it is not idle."""

    CHARGES = 0  # at its minimum or more
    DISCHARGES = 1
    FILLS = 2  # it stops by itself, within the step
    MEETS_TARGET = 3
    EMPTIES = 4
    TAPERS = 5  # the battery takes less than the minimum


class ModeRules:
    """The powers that a charger can deliver, by the same rules as `charging.Batteries`."""

    def __init__(self, fleet: Fleet, has_floor: Bools | bool = True) -> None:
        """`has_floor` is false in the slots in which a charger follows its island's load."""
        self.fleet = fleet
        sessions, every = fleet.sessions, np.arange(len(fleet.slots))
        self.floors_kw = np.array(power_floors_kw(fleet, every)) * has_floor
        self.stops_kwh = {
            Mode.FILLS: sessions.max_kwh,
            Mode.MEETS_TARGET: sessions.target_kwh,
            Mode.EMPTIES: sessions.min_kwh,
        }
        self._stops_kwh = np.array(list(self.stops_kwh.values()))
        tapers = sessions.taper_fall_per_kwh[fleet.slots.session] > 0
        self.taper = np.array([np.full(len(every), np.inf), np.zeros(len(every))])
        self.taper[:, tapers] = fleet.taper(every[tapers])

    def mode_of(self, slot: Ints, energy_kwh: Floats, power_kw: Floats) -> Ints:
        up, down = (floor_kw[slot] for floor_kw in self.floors_kw)
        full, target, empty, tapered = np.abs(power_kw - self._ends_kw(slot, energy_kwh)) < SAME
        charges = power_kw > 0
        tests = {
            REST: np.abs(power_kw) < SAME,
            Mode.CHARGES: charges & (power_kw > up - SAME),
            Mode.DISCHARGES: ~charges & (power_kw < SAME - down),
            Mode.FILLS: charges & full,
            Mode.MEETS_TARGET: charges & target,
            Mode.EMPTIES: ~charges & empty,
            Mode.TAPERS: charges & tapered,
        }
        return np.select(list(tests.values()), list(tests), UNUSABLE)

    def _ends_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        """Return the powers that end the slot full, at the target and empty, and the taper's."""
        fleet, sessions = self.fleet, self.fleet.sessions
        session = fleet.slots.session[slot]
        gains_kwh = self._stops_kwh[:, session] - energy_kwh + fleet.slots.drain_kwh[slot]
        tapered_kw = self.taper[0, slot] - self.taper[1, slot] * energy_kwh
        return np.concatenate(
            [sessions.plug_kw(gains_kwh, fleet.step_hours, session), [tapered_kw]]
        )
