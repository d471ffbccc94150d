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
        "forms_grid charge_cap_kw discharge_cap_kw window_kw"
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
    window_kw: Floats | None = None  # steps by units: the cap of dimming by the clock, or inf

    @property
    def planned_limits_kw(self) -> tuple[Floats, Floats]:
        """The most that a plan may charge and discharge on the grid, in every step or in each."""
        charge_kw, discharge_kw = self.island_limits_kw
        if self.window_kw is not None:
            charge_kw = np.minimum(charge_kw, self.window_kw)
        return charge_kw, discharge_kw

    @property
    def island_limits_kw(self) -> tuple[Floats, Floats]:
        """The same in an island, where it is not dimmed."""
        if self.charge_cap_kw is None or self.discharge_cap_kw is None:
            return self.max_charge_kw, self.max_discharge_kw
        return self.charge_cap_kw, self.discharge_cap_kw

    def inverter_ratings(self, step: int) -> Floats:
        return np.array([self.max_charge_kw, self.max_discharge_kw, self.rated_kva])

    def capped(self, drawn_kw: Floats, fed_kw: Floats) -> Self:
        return replace(
            self,
            charge_cap_kw=np.minimum(self.island_limits_kw[0], drawn_kw),
            discharge_cap_kw=np.minimum(self.island_limits_kw[1], fed_kw),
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

    def dimmed(self, floor_kw: Floats) -> Self:
        return replace(self, window_kw=floor_kw[:, None].repeat(len(self), axis=1))

    def window_cap_kw(self, step: int) -> Floats:
        cap_kw = np.inf if self.window_kw is None else self.window_kw[step]
        return np.where(cap_kw < self.max_charge_kw, cap_kw, np.inf)

    def firm_kw(self) -> Floats:
        return self.max_discharge_kw

    def _reaching_kw(self, level_kwh: Floats, state: StorageState) -> Floats:
        gain_kwh = level_kwh - state.energy_kwh
        return plug_kw(gain_kwh, self.step_hours, self.charge_efficiency, self.discharge_efficiency)

    def range_kw(self, step: int, state: StorageState, islanded: Bools) -> tuple[Floats, Floats]:
        """Return the least and the most power. An island knows no ramp limit and no dimming."""
        least_kw = self._reaching_kw(self.min_kwh, state).clip(-self.max_discharge_kw, 0.0)
        most_kw = self._reaching_kw(self.max_kwh, state).clip(0.0, self.max_charge_kw)
        if self.window_kw is not None:
            most_kw = np.where(islanded, most_kw, np.minimum(most_kw, self.window_kw[step]))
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
        later_kw = self.max_charge_kw * steps_left
        if self.window_kw is not None:
            caps_kw = self.window_kw[step + 1 : step + 1 + steps_left]
            later_kw = np.minimum(caps_kw, self.max_charge_kw).sum(axis=0)
        later_kwh = stored_kwh(later_kw, self.step_hours, self.charge_efficiency, 1.0)
        return self._reaching_kw(self.keep_kwh - later_kwh, state)

    def is_charged(self, state: StorageState) -> Bools:
        return state.energy_kwh > self.min_kwh + _EMPTY_KWH
