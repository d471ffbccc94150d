"""The data, state and equations of heat pumps. Power is electrical, and stored energy is heat."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.devices.interface import Command, Kind, UnitState

# Section 14a of the German Energy Industry Act leaves a large heat pump a share of its rating.
_LARGE_KW, _SHARE_OF_LARGE = 11.0, 0.4


@dataclass(frozen=True, eq=False)
class HeatPumpState(UnitState):
    stored_kwh: Floats
    heat_kw: Floats = field(metadata={"usual": 0.0})  # delivered to the building
    unmet_kw: Floats = field(metadata={"usual": 0.0})  # wanted by it, and not delivered
    lacking_kw: Floats = field(metadata={"usual": 0.0})  # of the demand and the standing loss
    withheld_kw: Floats = field(metadata={"usual": 0.0})  # electrical; it would have met more


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatPumpData(Kind[HeatPumpState]):
    key, label, sign, state_type = "heat_pump", "heat_pump", 1, HeatPumpState
    entity, entity_attributes = "HeatPump", ("soc", "heat_kw", "heat_unmet_kw")
    shifts_load, is_load, service = True, True, "heat"
    forecast: ClassVar = {"load": "demand_kw"}
    limits_in_words = "it is beyond the heat pump's power, or the heat has nowhere to go"
    fast_path_fields = (
        "demand_kw cop max_kw rated_kw mean_cop capacity_kwh keep_kwh standing_loss_kw"
    )

    demand_kw: Floats = field(metadata={"per_step": True})  # of heat
    cop: Floats = field(metadata={"per_step": True})
    max_kw: Floats = field(metadata={"per_step": True})  # the rating, or less while it is dimmed
    rated_kw: Floats
    mean_cop: Floats  # over the whole horizon; it values heat as electricity
    capacity_kwh: Floats
    keep_kwh: Floats  # the level that it returns to, and that an optimiser ends with where it can
    standing_loss_kw: Floats

    @cached_property
    def drain_kw(self) -> Floats:
        """The heat that leaves the storage in each step."""
        return self.demand_kw + self.standing_loss_kw

    def reaching_kw(self, step: int, state: HeatPumpState, level_kwh: Floats | float) -> Floats:
        """Return the possible power that comes nearest to ending the step at this level."""
        heat_kw = self.drain_kw[step] + (level_kwh - state.stored_kwh) / self.step_hours
        return np.asarray((heat_kw / self.cop[step]).clip(0, self.max_kw[step]))

    def range_kw(self, step: int, state: HeatPumpState, islanded: Bools) -> tuple[Floats, Floats]:
        return np.zeros(len(self)), self.reaching_kw(step, state, self.capacity_kwh)

    def advance(self, step: int, state: HeatPumpState, delivered: Command) -> HeatPumpState:
        """The storage gives what the pump does not. Heat that neither gives is not made up."""
        gain_kw = delivered.power_kw * self.cop[step] - self.drain_kw[step]
        level_kwh = state.stored_kwh + gain_kw * self.step_hours
        lacking_kw = (-level_kwh).clip(0) / self.step_hours
        unmet_kw = np.minimum(lacking_kw, self.demand_kw[step])
        stored_kwh, heat_kw = level_kwh.clip(0, self.capacity_kwh), self.demand_kw[step] - unmet_kw
        power_kw = delivered.power_kw
        withheld_kw = np.minimum(unmet_kw / self.cop[step], self.max_kw[step] - power_kw).clip(0)
        return HeatPumpState(power_kw, stored_kwh, heat_kw, unmet_kw, lacking_kw, withheld_kw)

    def left_alone_kw(self, step: int, state: HeatPumpState) -> Floats:
        """Return the power that meets the demand and refills the thermal storage to `keep_kwh`."""
        return self.reaching_kw(step, state, self.keep_kwh)

    def to_keep_kw(self, step: int, state: HeatPumpState, steps_left: int) -> Floats:
        return self.reaching_kw(step, state, self._least_levels_kwh[step])

    @cached_property
    def _least_levels_kwh(self) -> Floats:
        """The least heat after each step from which full power can meet demand and refill."""
        spare_kwh = (self.max_kw * self.cop - self.drain_kw) * self.step_hours
        levels_kwh = np.tile(self.keep_kwh, (len(spare_kwh), 1))
        for step in range(len(spare_kwh) - 1, 0, -1):
            levels_kwh[step - 1] = (levels_kwh[step] - spare_kwh[step]).clip(0, self.capacity_kwh)
        return levels_kwh

    def dimmed_kw(self, floor_kw: Floats | float) -> Floats:
        return np.maximum(floor_kw, _SHARE_OF_LARGE * self.rated_kw * (self.rated_kw > _LARGE_KW))

    def window_cap_kw(self, step: int) -> Floats:
        cap_kw = self.max_kw[step]
        could_run = (cap_kw > 0) | (self.drain_kw[step] > 0)
        return np.where((cap_kw < self.rated_kw) & could_run, cap_kw, np.inf)

    def dimmed(self, floor_kw: Floats) -> Self:
        return replace(self, max_kw=np.minimum(self.max_kw, self.dimmed_kw(floor_kw[:, None])))
