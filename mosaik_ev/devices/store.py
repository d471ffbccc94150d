"""A stationary battery."""

import math
from dataclasses import dataclass

from mosaik_ev.devices.battery import plug_kw, stored_kwh

IDLE_KW = 1e-3  # less than this is no change between charging and discharging


@dataclass(frozen=True)
class StoreState:
    energy_kwh: float
    power_kw: float = 0.0  # in the last step; charging is positive
    direction: int = 0  # 1 if it last charged, -1 if it last discharged, 0 if it never did


@dataclass(frozen=True)
class Store:
    name: str
    bus: int
    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    min_kwh: float
    max_kwh: float
    initial: StoreState
    keep_kwh: float  # an optimiser ends with this much where it can
    ramp_kw_per_hour: float = math.inf
    cost_per_kwh: float = 0.0  # at the plug, in either direction
    cost_per_change: float = 0.0  # for each turn between charging and discharging
    threshold_kw: float = 0.0  # under a rule, it rests while the deficit is below this
    forms_grid: bool = True
    rated_kva: float = math.inf

    def range_kw(
        self, state: StoreState, hours: float, islanded: bool = False
    ) -> tuple[float, float]:
        """The least and most power of the next step. The ramp limit yields in an island."""
        efficiencies = self.charge_efficiency, self.discharge_efficiency
        emptying_kw = float(plug_kw(self.min_kwh - state.energy_kwh, hours, *efficiencies))
        filling_kw = float(plug_kw(self.max_kwh - state.energy_kwh, hours, *efficiencies))
        least_kw = min(max(-self.max_discharge_kw, emptying_kw), 0.0)
        most_kw = max(min(self.max_charge_kw, filling_kw), 0.0)
        ramp_kw = math.inf if islanded else self.ramp_kw_per_hour * hours
        return (
            min(max(state.power_kw - ramp_kw, least_kw), most_kw),
            max(min(state.power_kw + ramp_kw, most_kw), least_kw),
        )

    def after(self, state: StoreState, power_kw: float, hours: float) -> StoreState:
        gain_kwh = stored_kwh(power_kw, hours, self.charge_efficiency, self.discharge_efficiency)
        direction = state.direction if abs(power_kw) < IDLE_KW else int(math.copysign(1, power_kw))
        return StoreState(state.energy_kwh + float(gain_kwh), power_kw, direction)

    def cost(self, before: StoreState, after: StoreState, hours: float) -> float:
        turned = before.direction * after.direction < 0
        return self.cost_per_kwh * abs(after.power_kw) * hours + self.cost_per_change * turned
