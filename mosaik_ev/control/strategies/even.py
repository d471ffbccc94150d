"""One constant power, which reaches the target at the declared departure."""

import numpy as np

from mosaik_ev.control.forecasts.deadlines import running_kw
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.devices.vehicles.charging import charging_to
from mosaik_ev.devices.vehicles.fleet import Fleet

_GOLDEN, _SILVER = 0.6180339887498949, 0.41421356237309515  # their multiples spread evenly


class Even(Strategy):
    is_separable = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._at_once = charging_to(task.scenario.fleet, task.scenario.fleet.sessions.wanted_kwh)

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        fleet, deadlines = self.scenario.fleet, self.deadlines
        sessions, session = fleet.sessions, fleet.slots.session[slot]
        missing_kwh = sessions.wanted_kwh[session] - energy_kwh + deadlines.drain_left_kwh[slot]
        rate_kw = sessions.plug_kw(missing_kwh, deadlines.hours_left[slot].clip(1e-9), session)
        even_kw = (rate_kw * fleet.slots.share[slot]).clip(0, self._at_once(slot, energy_kwh))
        even_kw = pulsed_kw(fleet, slot, energy_kwh, even_kw)
        return np.maximum(even_kw, deadlines.urgent_kw(slot, energy_kwh))


def pulsed_kw(fleet: Fleet, slot: Ints, energy_kwh: Floats, mean_kw: Floats) -> Floats:
    """Pulse a charger whose minimum power is above `mean_kw`, so that its mean power matches.

    The pulses of different chargers are staggered.
    """
    session = fleet.slots.session[slot]
    if not fleet.sessions.min_power_kw[session].any():
        return mean_kw
    phase = (fleet.slots.step[slot] * _GOLDEN + fleet.sessions.number[session] * _SILVER) % 1
    runs = phase * power_floors_kw(fleet, slot)[0] < mean_kw
    return running_kw(fleet, slot, energy_kwh, mean_kw * runs)
