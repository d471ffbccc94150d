"""The rule, flexibility and figures of stationary batteries."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.listing import number
from mosaik_ev.devices.battery import reserve_kw
from mosaik_ev.devices.battery_ageing import ageing, mean_figures
from mosaik_ev.devices.block import Block, Model
from mosaik_ev.devices.flexibility import Batteries, GridFormingOffer, Offer, Resource
from mosaik_ev.devices.interface import Figures
from mosaik_ev.devices.storage.block import add_storage_unit
from mosaik_ev.devices.storage.physics import StorageData, StorageState
from mosaik_ev.devices.storage.table import StorageTable, read_storage
from mosaik_ev.devices.storage.threshold import share_deficit

_DRIFT_SHARE = 1e-3  # of its capacity: a grid-forming unit also gives the losses that a plan missed


class Storage(StorageData):
    table, read = StorageTable, staticmethod(read_storage)

    def described(self) -> list[str]:
        values = (
            self.capacity_kwh,
            self.max_charge_kw,
            self.max_discharge_kw,
            self.initial.energy_kwh,
        )
        phrase = "{} kWh, {} kW in and {} kW out, holding {} kWh"
        return [phrase.format(*map(number, unit)) for unit in zip(*values, strict=True)]

    def rule_kw(self, step: int, state: StorageState, zone: Ints, deficit_kw: Floats) -> Floats:
        least_kw, most_kw = self.range_kw(step, state, np.zeros(len(self), dtype=bool))
        return share_deficit(zone, deficit_kw, self.threshold_kw, least_kw, most_kw)

    def observed(self, step: int, state: StorageState) -> Mapping[str, Floats]:
        return {"kwh": state.energy_kwh}

    def offers(self, step: int, state: StorageState, on: Bools, islanded: Bools) -> list[Offer]:
        return [Offer(Resource.STORED, *self.range_kw(step, state, islanded))]

    def suitability(self, state: StorageState | None) -> Floats:
        """Return each unit's suitability as a grid-forming unit, or minus infinity for none.

        The largest charged unit is best. An empty one can hold the voltage if others supply power.
        """
        size = self.max_discharge_kw / (1 + self.max_discharge_kw.max(initial=0))
        charged = True if state is None else self.is_charged(state)
        return np.where(self.forms_grid, charged + size, -np.inf)

    def grid_forming(self, state: StorageState | None, on: Bools) -> list[GridFormingOffer]:
        """Offer the grid-forming storage units, which rank after all generators."""
        suits = self.suitability(state)
        return [
            GridFormingOffer((1, -suits[row]), row)
            for row in np.flatnonzero(self.forms_grid).tolist()
        ]

    def add_to(self, model: Model, name: str) -> Block:
        return add_storage_unit(model, name, self)

    def as_batteries(self, steps: int) -> Batteries | str:
        start_kwh, swing_kw = self.initial.energy_kwh, self.max_charge_kw + self.max_discharge_kw
        outside = np.maximum(self.min_kwh - start_kwh, start_kwh - self.max_kwh) > 1e-6
        for found, phrase in (
            (self.ramp_kw_per_hour * self.step_hours < swing_kw, "has a ramp limit"),
            (self.cost_per_change > 0, "pays for changes of direction"),
            (outside, "starts outside its band"),
        ):
            if found.any():
                return f"storage {self.name[found][0]} {phrase}"
        throughout = np.ones((steps, 1))
        return Batteries(
            rows=np.ones(len(self), dtype=bool),
            max_in_kw=throughout * self.planned_limits_kw[0],
            max_out_kw=throughout * self.planned_limits_kw[1],
            floor_kwh=throughout * (self.min_kwh - start_kwh).clip(max=0),
            ceiling_kwh=throughout * (self.max_kwh - start_kwh).clip(0),
            keep_kwh=self.keep_kwh - start_kwh,
            efficiency_in=self.charge_efficiency,
            efficiency_out=self.discharge_efficiency,
            cost_per_kwh=self.cost_per_kwh,
        )

    def strays(self, planned: StorageState, found: StorageState) -> Bools:
        return np.abs(found.energy_kwh - planned.energy_kwh) > _DRIFT_SHARE * self.capacity_kwh

    def costs(self, before: StorageState, after: StorageState) -> Mapping[str, Floats]:
        passed_kwh, turned = (
            np.abs(after.power_kw) * self.step_hours,
            before.direction * after.direction < 0,
        )
        return {"cost_storage": self.cost_per_kwh * passed_kwh + self.cost_per_change * turned}

    def at_soc(self, soc: Floats) -> StorageState:
        kwh = np.where(np.isnan(soc), self.initial.energy_kwh, soc * self.capacity_kwh)
        return replace(self.initial, energy_kwh=kwh)

    def soc_band(self) -> tuple[Floats, Floats]:
        capacity_kwh = np.where(self.capacity_kwh, self.capacity_kwh, 1.0)
        return self.min_kwh / capacity_kwh, self.max_kwh / capacity_kwh

    def keeping_initial(self) -> Self:
        return replace(self, keep_kwh=self.initial.energy_kwh)

    def stored_kwh(self, state: StorageState) -> Floats:
        return state.energy_kwh

    def reserve_kw(self, after: StorageState, sources: Collection[str], hours: float) -> Floats:
        usable_kwh = (after.energy_kwh - self.min_kwh) * (self.key in sources)
        return reserve_kw(
            after.power_kw, self.max_discharge_kw, usable_kwh, self.discharge_efficiency, hours
        )

    def columns(self, after: StorageState) -> Mapping[str, Floats]:
        return {"soc": after.energy_kwh / np.where(self.capacity_kwh, self.capacity_kwh, np.nan)}

    def figures(self, before: StorageState, after: StorageState) -> Figures:
        charged_kwh, discharged_kwh = (
            (way * after.power_kw).clip(0).sum(axis=0) * self.step_hours for way in (1, -1)
        )
        aged = self._ageing(np.vstack([before.energy_kwh[:1], after.energy_kwh]))
        return Figures(
            summary={
                "storage_charged_kwh": charged_kwh.sum(),
                "storage_discharged_kwh": discharged_kwh.sum(),
                **mean_figures("storage", aged),
            },
            units={
                "rated_kw": self.max_discharge_kw,
                "capacity_kwh": self.capacity_kwh,
                "energy_kwh": discharged_kwh,
                **aged,
            },
        )

    def _ageing(self, energy_kwh: Floats) -> dict[str, Floats]:
        """`energy_kwh` has a row for the start, and one for the end of each step."""
        hours, is_sized = np.arange(len(energy_kwh)) * self.step_hours, self.capacity_kwh > 0
        soc = (energy_kwh / np.where(is_sized, self.capacity_kwh, 1.0)).T.ravel()
        battery = np.arange(len(self)).repeat(len(hours))
        aged = ageing(battery, np.tile(hours, len(self)), soc, len(hours[1:]) * self.step_hours)
        return {name: np.where(is_sized, values, np.nan) for name, values in aged.items()}
