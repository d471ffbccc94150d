"""The data, state and equations of stationary batteries. Charging is positive."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.battery import plug_kw, stored_kwh
from mosaik_ev.devices.interface import Command, Kind, UnitState

_IDLE_KW = 1e-3  # less than this is no change between charging and discharging
_EMPTY_KWH = 1e-9
_SCALED = (
    *("capacity_kwh", "min_kwh", "max_kwh", "keep_kwh", "max_charge_kw", "max_discharge_kw"),
    *("ramp_kw_per_hour", "rated_kva"),
)


@dataclass(frozen=True, eq=False)
class StorageState(UnitState):
    energy_kwh: Floats
    direction: Ints = field(metadata={"usual": 0})  # of its last power, 1 or -1; 0 if it had none


@dataclass(frozen=True, eq=False, kw_only=True)
class StorageData(Kind[StorageState]):
    key, label, sign, state_type = "storage", "store", 1, StorageState
    entity, entity_attributes = "Storage", ("soc",)
    shifts_load = True
    limits_in_words = "it is beyond the storage unit's power, ramp or energy"
    fast_path_fields = (
        "capacity_kwh max_charge_kw max_discharge_kw charge_efficiency discharge_efficiency "
        "min_kwh max_kwh keep_kwh ramp_kw_per_hour cost_per_kwh cost_per_change threshold_kw "
        "forms_grid charge_cap_kw discharge_cap_kw"
    )

    capacity_kwh: Floats
    max_charge_kw: Floats
    max_discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    min_kwh: Floats
    max_kwh: Floats
    keep_kwh: Floats  # an optimiser ends with this much where it can
    ramp_kw_per_hour: Floats = field(metadata={"usual": np.inf})
    cost_per_kwh: Floats  # at the plug, in either direction
    cost_per_change: Floats  # for each change between charging and discharging
    threshold_kw: Floats  # under a rule, it is idle while the deficit is below this
    forms_grid: Bools
    charge_cap_kw: Floats | None = None  # steps by units: what a plan expects volt-watt to allow
    discharge_cap_kw: Floats | None = None

    @property
    def planned_limits_kw(self) -> tuple[Floats, Floats]:
        """The most that a plan may charge and discharge, in every step or in each."""
        if self.charge_cap_kw is None or self.discharge_cap_kw is None:
            return self.max_charge_kw, self.max_discharge_kw
        return self.charge_cap_kw, self.discharge_cap_kw

    def inverter_ratings(self, step: int) -> Floats:
        return np.array([self.max_charge_kw, self.max_discharge_kw, self.rated_kva])

    def capped(self, drawn_kw: Floats, fed_kw: Floats) -> Self:
        return replace(
            self,
            charge_cap_kw=np.minimum(self.planned_limits_kw[0], drawn_kw),
            discharge_cap_kw=np.minimum(self.planned_limits_kw[1], fed_kw),
        )

    def scaled(self, count: Floats) -> Self:
        """Return each unit scaled up to `count` identical units in parallel."""
        initial = replace(self.initial, energy_kwh=self.initial.energy_kwh * count)
        return replace(self, initial=initial, **{n: getattr(self, n) * count for n in _SCALED})

    def holding_back(self, share: float) -> Self:
        usable_kwh = (self.initial.energy_kwh - self.min_kwh).clip(0)
        return replace(self, min_kwh=self.min_kwh + share * usable_kwh)

    def dimmed_kw(self, floor_kw: float) -> Floats:
        return np.full(len(self), floor_kw)

    def firm_kw(self) -> Floats:
        return self.max_discharge_kw

    def _reaching_kw(self, level_kwh: Floats, state: StorageState) -> Floats:
        gain_kwh = level_kwh - state.energy_kwh
        return plug_kw(gain_kwh, self.step_hours, self.charge_efficiency, self.discharge_efficiency)

    def range_kw(self, step: int, state: StorageState, islanded: Bools) -> tuple[Floats, Floats]:
        """Return the least and the most power. In an island the ramp limit does not apply."""
        least_kw = self._reaching_kw(self.min_kwh, state).clip(-self.max_discharge_kw, 0.0)
        most_kw = self._reaching_kw(self.max_kwh, state).clip(0.0, self.max_charge_kw)
        ramp_kw = np.where(islanded, np.inf, self.ramp_kw_per_hour * self.step_hours)
        return (
            (state.power_kw - ramp_kw).clip(least_kw, most_kw),
            (state.power_kw + ramp_kw).clip(least_kw, most_kw),
        )

    def advance(self, step: int, state: StorageState, delivered: Command) -> StorageState:
        power_kw, efficiencies = (
            delivered.power_kw,
            (self.charge_efficiency, self.discharge_efficiency),
        )
        energy_kwh = state.energy_kwh + stored_kwh(power_kw, self.step_hours, *efficiencies)
        direction = np.where(np.abs(power_kw) < _IDLE_KW, state.direction, np.sign(power_kw))
        return StorageState(power_kw, energy_kwh, direction.astype(np.int64))

    def to_keep_kw(self, step: int, state: StorageState, steps_left: int) -> Floats:
        step_kwh = stored_kwh(self.max_charge_kw, self.step_hours, self.charge_efficiency, 1.0)
        return self._reaching_kw(self.keep_kwh - step_kwh * steps_left, state)

    def is_charged(self, state: StorageState) -> Bools:
        return state.energy_kwh > self.min_kwh + _EMPTY_KWH
