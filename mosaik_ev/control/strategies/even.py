"""One constant power, which reaches the target at the declared departure."""

from functools import cached_property

import numpy as np

from mosaik_ev.control.forecasts.deadlines import running_kw
from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.chargers import power_floors_kw
from mosaik_ev.devices.vehicles.charging import charging_to

# The multiples of these spread evenly between whole numbers.
_GOLDEN, _SILVER, _BRONZE = 0.6180339887498949, 0.41421356237309515, 0.30277563773199456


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
        even_kw = self._pulsed_kw(slot, energy_kwh, even_kw)
        return np.maximum(even_kw, deadlines.urgent_kw(slot, energy_kwh))

    def _pulsed_kw(self, slot: Ints, energy_kwh: Floats, mean_kw: Floats) -> Floats:
        """Pulse a charger whose minimum power is above `mean_kw`, so that its mean matches."""
        fleet = self.scenario.fleet
        session = fleet.slots.session[slot]
        if not fleet.sessions.min_power_kw[session].any():
            return mean_kw
        phase = (fleet.slots.step[slot] * _GOLDEN + self._stagger[session]) % 1
        runs = phase * power_floors_kw(fleet, slot)[0] < mean_kw
        return running_kw(fleet, slot, energy_kwh, mean_kw * runs)

    @cached_property
    def _stagger(self) -> Floats:
        """Each session's offset, which keeps the pulses of chargers apart.

        It follows the order of arrival, or a generated vehicle's number and the date.
        """
        sessions, clock = self.scenario.fleet.sessions, self.scenario.clock
        dated = clock.start.timestamp() // clock.step_seconds * _GOLDEN
        by_date = dated + sessions.generated * _SILVER + sessions.fleet * _BRONZE
        passed = self.scenario.steps_before * _GOLDEN
        turn = sessions.arrival_h.argsort(kind="stable").argsort()
        return np.where(sessions.generated * (not clock.cyclic), by_date, turn * _SILVER + passed)
