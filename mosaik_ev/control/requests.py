"""What the vehicles of a step need and can do, as a controller outside the dispatcher sees it."""

from dataclasses import dataclass

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.fleet import Fleet


@dataclass(frozen=True, eq=False)
class Requests:
    """A value for each of the step's slots, as the step begins."""

    energy_kwh: Floats
    needed_kwh: Floats  # at the plug, to reach the driver's target
    hours_left: Floats  # until the declared departure
    max_charge_kw: Floats  # means over the step
    max_discharge_kw: Floats

    @classmethod
    def of(cls, fleet: Fleet, step: int, slot: Ints, energy_kwh: Floats) -> "Requests":
        sessions, session = fleet.sessions, fleet.slots.session[slot]
        at_h = step * fleet.step_hours
        missing_kwh = np.maximum(sessions.wanted_kwh[session] - energy_kwh, 0)
        return cls(
            energy_kwh,
            sessions.plug_kw(missing_kwh, 1.0, session),
            np.maximum(sessions.told_departure_h(at_h, session) - at_h, 0),
            fleet.slots.charge_kw[slot],
            fleet.slots.discharge_kw[slot],
        )
