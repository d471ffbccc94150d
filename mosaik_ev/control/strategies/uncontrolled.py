"""Full power from arrival until the target."""

from mosaik_ev.control.strategies.base import Strategy, Task
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.vehicles.charging import charging_to


class Uncontrolled(Strategy):
    is_separable = True
    responds = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._rule = charging_to(task.scenario.fleet, task.scenario.fleet.sessions.wanted_kwh)

    def power_kw(self, slot: Ints, energy_kwh: Floats) -> Floats:
        return self._rule(slot, energy_kwh)
