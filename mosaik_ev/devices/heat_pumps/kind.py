"""The flexibility and figures of heat pumps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.listing import number, power_in_words, span
from mosaik_ev.devices.block import Block, Model
from mosaik_ev.devices.flexibility import Batteries, Offer, Resource
from mosaik_ev.devices.heat_pumps.physics import HeatPumpData, HeatPumpState
from mosaik_ev.devices.heat_pumps.planning import add_heat_pump, as_batteries
from mosaik_ev.devices.heat_pumps.table import HeatPumpTable, read_heat_pumps
from mosaik_ev.devices.interface import Figures

_DRIFT_KWH = 5e-4  # half of what the verdict calls unmet


class HeatPumps(HeatPumpData):
    table, read = HeatPumpTable, staticmethod(read_heat_pumps)

    def described(self) -> list[str]:
        return [
            f"{number(self.rated_kw[row])} kW at a COP of {span(self.cop[:, row])}, for heat of "
            f"{power_in_words(self.demand_kw[:, row], self.step_hours)}, "
            + (f"storing up to {number(kwh)} kWh" if kwh else "with no thermal storage")
            for row, kwh in enumerate(self.capacity_kwh)
        ]

    def observed(self, step: int, state: HeatPumpState) -> Mapping[str, Floats]:
        return {
            "stored_kwh": state.stored_kwh,
            "store_kwh": self.capacity_kwh,
            "heat_kw": self.demand_kw[step],
            "cop": self.cop[step],
            "urgent_kw": self.reaching_kw(step, state, 0.0),
            "max_kw": self.reaching_kw(step, state, self.capacity_kwh),
        }

    def offers(self, step: int, state: HeatPumpState, on: Bools, islanded: Bools) -> list[Offer]:
        """Offer the thermal storage's flexibility first. Less power than that leaves heat unmet."""
        off_kw, most_kw = self.range_kw(step, state, islanded)
        urgent_kw = self.reaching_kw(step, state, 0.0)
        return [Offer(Resource.STORED, urgent_kw, most_kw), Offer(Resource.LOAD, off_kw, urgent_kw)]

    def add_to(self, model: Model, name: str) -> Block:
        return add_heat_pump(model, name, self)

    def as_batteries(self, steps: int) -> Batteries:
        return as_batteries(self)

    def follow_kw(self, step: int, state: HeatPumpState, planned: HeatPumpState) -> Floats:
        """Follow the plan. The storage absorbs forecast errors, and the pump covers the rest.

        Where the plan leaves heat unmet, some limit binds, so the planned power is not exceeded.
        """
        gives_up = planned.lacking_kw * self.step_hours > _DRIFT_KWH
        least_kw = np.where(gives_up, 0.0, self.reaching_kw(step, state, 0.0))
        return planned.power_kw.clip(least_kw, self.reaching_kw(step, state, self.capacity_kwh))

    def strays(self, planned: HeatPumpState, found: HeatPumpState) -> Bools:
        return np.abs(found.stored_kwh - planned.stored_kwh) > _DRIFT_KWH

    def at_soc(self, soc: Floats) -> HeatPumpState:
        kwh = np.where(np.isnan(soc), self.initial.stored_kwh, soc * self.capacity_kwh)
        return replace(self.initial, stored_kwh=kwh)

    def keeping_initial(self) -> Self:
        return replace(self, keep_kwh=self.initial.stored_kwh)

    def stored_kwh(self, state: HeatPumpState) -> Floats:
        return state.stored_kwh / self.mean_cop

    def unmet_kwh(self, after: HeatPumpState) -> Floats:
        return after.unmet_kw * self.step_hours

    def withheld_kw(self, after: HeatPumpState) -> Floats:
        return after.withheld_kw

    def columns(self, after: HeatPumpState) -> Mapping[str, Floats]:
        return {
            "soc": after.stored_kwh / np.where(self.capacity_kwh, self.capacity_kwh, np.nan),
            "heat_kw": after.heat_kw,
            "heat_unmet_kw": after.unmet_kw,
        }

    def figures(self, before: HeatPumpState, after: HeatPumpState) -> Figures:
        drawn_kwh, heat_kwh, unmet_kwh = (
            power_kw.sum(axis=0) * self.step_hours
            for power_kw in (after.power_kw, after.heat_kw, after.unmet_kw)
        )
        return Figures(
            summary={"heat_pump_kwh": drawn_kwh.sum(), "heat_kwh": heat_kwh.sum()},
            steps={
                "heat_kw": after.heat_kw.sum(axis=1),
                "heat_unmet_kw": after.unmet_kw.sum(axis=1),
            },
            devices={"cop": self.cop},
            units={
                "rated_kw": self.rated_kw,
                "capacity_kwh": self.capacity_kwh,
                "heat_kwh": heat_kwh,
                "heat_unmet_kwh": unmet_kwh,
            },
        )
