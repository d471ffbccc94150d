"""PV and wind plants. Output is positive, and a setpoint is a cap on it."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.listing import power_in_words
from mosaik_ev.devices.block import Block, Model
from mosaik_ev.devices.flexibility import Batteries, Offer, Resource
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.interface import Command, Figures, Kind, UnitState
from mosaik_ev.devices.placement import kvar_per_kw, placed
from mosaik_ev.devices.renewables.table import RenewableTable
from mosaik_ev.devices.renewables.weather import available_kw

_CURTAILMENT_TIE_BREAK = 10  # against 1 for a battery's throughput


@dataclass(frozen=True, eq=False)
class RenewableState(UnitState):
    curtailed_kw: Floats = field(metadata={"usual": 0.0})


@dataclass(frozen=True, eq=False, kw_only=True)
class Renewables(Kind[RenewableState]):
    key, label, sign, state_type = "renewable", "renewable", -1, RenewableState
    table = RenewableTable
    forecast: ClassVar = {"renewables": "available_kw"}
    limits_in_words = "that much is not available, or the unit cannot be curtailed"
    fast_path_fields, runs_alone = "available_kw curtailable rated_kw peak_kw", True

    available_kw: Floats = field(metadata={"per_step": True})
    curtailable: Bools  # while connected; in an island every unit is curtailable
    rated_kw: Floats = field(metadata={"usual": np.nan})  # unknown where only the power was given
    peak_kw: Floats = field(metadata={"usual": 0.0})  # of which volt-watt allows a share

    @staticmethod
    def read(table: RenewableTable, key: tuple[str, int], inputs: Inputs) -> list[dict[str, Any]]:
        direction = 1 if table.reactive == "supply" else -1
        most_kw = table.inverter_kw(table.power_factor)
        power_kw = np.minimum(available_kw(table, key, inputs), most_kw)
        plant = {
            "available_kw": power_kw,
            "peak_kw": min(table.rated_kw or table.rated_kva or power_kw.max(), most_kw),
            "curves": table.curves,
            "rated_kva": table.rated_kva,
            "dispatches_kvar": table.dispatches_kvar,
            "kvar_per_kw": direction * kvar_per_kw(table.power_factor),
            "curtailable": table.curtailable,
            "rated_kw": table.rated_kw,
        }
        return [plant | place for place in placed(table, key, inputs)]

    def described(self) -> list[str]:
        return [f"{power_in_words(kw, self.step_hours)} available" for kw in self.available_kw.T]

    def range_kw(self, step: int, state: RenewableState, islanded: Bools) -> tuple[Floats, Floats]:
        available_kw = self.available_kw[step]
        return np.where(self.curtailable | islanded, 0.0, available_kw), available_kw

    def advance(self, step: int, state: RenewableState, delivered: Command) -> RenewableState:
        return RenewableState(delivered.power_kw, self.available_kw[step] - delivered.power_kw)

    def inverter_ratings(self, step: int) -> Floats:
        """With no sun or wind an inverter is off, and gives no reactive power."""
        rated_kva = np.where(self.available_kw[step] > 0, self.rated_kva, 0.0)
        return np.array([np.zeros(len(self)), self.peak_kw, rated_kva])

    def capped(self, drawn_kw: Floats, fed_kw: Floats) -> Self:
        return replace(self, available_kw=np.minimum(self.available_kw, fed_kw))

    def baseline_kw(self) -> Floats:
        return self.available_kw

    def left_alone_kw(self, step: int, state: RenewableState) -> Floats:
        return np.full(len(self), np.inf)

    def offers(self, step: int, state: RenewableState, on: Bools, islanded: Bools) -> list[Offer]:
        least_kw, most_kw = self.range_kw(step, state, islanded)
        return [Offer(Resource.RENEWABLE, less_kw=most_kw, more_kw=least_kw)]

    def add_to(self, model: Model, name: str) -> Block:
        available_kw = self.available_kw * model.live[:, self.bus]
        may_curtail = self.curtailable | (model.zone[:, self.bus] > 0)
        power = model.variables(f"{name}_kw", np.where(may_curtail, 0, available_kw), available_kw)
        model.tie_break += power.times(-_CURTAILMENT_TIE_BREAK)
        return Block(supplied_kw=power)

    def as_batteries(self, steps: int) -> Batteries:
        """Model curtailment as a battery that only charges, and is never full."""
        rows = self.curtailable | self.dispatches_kvar
        available_kw = (self.available_kw * self.curtailable)[:, rows]
        margin_kwh = np.full(available_kw.shape, self.step_hours)
        return Batteries(
            rows=rows,
            max_in_kw=available_kw,
            max_out_kw=0 * available_kw,
            floor_kwh=-margin_kwh,
            ceiling_kwh=available_kw.sum(axis=0) * self.step_hours + margin_kwh,
            keep_kwh=-margin_kwh[-1],
            is_curtailment=True,
        )

    def fixed(self, cap_kw: Floats | float = np.inf) -> Self:
        available_kw = np.fmin(self.available_kw, cap_kw)
        never = np.zeros(len(self), dtype=bool)
        return replace(self, available_kw=available_kw, curtailable=never, dispatches_kvar=never)

    def follow_kw(self, step: int, state: RenewableState, planned: RenewableState) -> Floats:
        """Cap only the units that the plan curtails. The others give all that is available."""
        is_curtailed = planned.curtailed_kw > 1e-6 + 1e-9 * planned.power_kw
        return np.where(is_curtailed, planned.power_kw, np.inf)

    def figures(self, before: RenewableState, after: RenewableState) -> Figures:
        energy_kwh = after.power_kw.sum(axis=0) * self.step_hours
        curtailed_kw = after.curtailed_kw.sum(axis=1)
        return Figures(
            summary={
                "renewable_kwh": energy_kwh.sum(),
                "curtailed_kwh": curtailed_kw.sum() * self.step_hours,
            },
            steps={"curtailed_kw": curtailed_kw},
            devices={"available_kw": self.available_kw},
            units={"rated_kw": self.rated_kw},
        )
